//! The start of each stored file. That of the checksums says how far they can be believed.

use bytes::{Buf, BufMut, Bytes};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::doubt::Lapse;
use super::fingerprint::Print;
use super::layout::{HEADER_COPY, Layout, Stripes};
use super::metadata::File;
use crate::drive::DeviceShape;
use crate::units::{MOST_COUNTED, Size, Time};

const VERSION: u32 = 1;
/// Its summary takes 1.4 GiB.
const LARGEST_DISK: Size = Size::gib(1 << 20);

/// The fields with a default were added within version 1. A release that does not know them sees
/// `marks` over all that is in doubt, or a `size` that does not fit, and learns that again.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Header {
    /// Goes up with each commit.
    pub sequence: u64,
    pub id: u64,
    /// That of the disk when the checksums were begun, and now if it is another.
    pub size: Size,
    #[serde(default)]
    pub resized_to: Option<Size>,
    pub parity: ParityHeader,
    /// The runs of groups that may have been written since their pages were, each as its first
    /// and last group.
    pub marks: Vec<(u32, u32)>,
    /// The prints that the disk bears, unless it has been written since.
    pub prints: Vec<Print>,
    /// Where an XFS log ended when the volume was opened.
    pub log_head: Option<u64>,
    pub stale_since: Option<Time>,
    /// The least that `Summary::age` can be.
    pub summary_age: u64,
    /// Set while the volume is open.
    pub boot: Option<String>,
    /// Not zero if, in the first release, writes may have gone unrecorded before a power cut.
    pub passes_in_doubt: u8,
    /// The mount that wrote it last. None if that was of the first release.
    #[serde(default)]
    pub session: Option<Session>,
    #[serde(default)]
    pub lapses: Vec<Lapse>,
}

/// One mount. Its times are by the wall clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Session {
    /// A random number, which its write-intent log bears too.
    pub id: u64,
    pub opened: Time,
    /// Every write before this is on the disk, and has its checksum stored.
    pub current_at: Time,
    /// Tells the folder from a copy that has been put in its place.
    pub seal: Seal,
    /// Whether flushes may have been answered before the write-intent log was durable.
    pub is_lossy: bool,
}

/// When a file of the state folder that each mount makes anew was last changed. No copy keeps that.
pub type Seal = Option<Time>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ParityHeader {
    pub id: u64,
    pub stripes: Stripes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unreadable {
    Damaged,
    Newer(u32),
}

fn magic(file: File) -> u64 {
    u64::from_le_bytes(if file == File::Checksums { *b"lullfsCK" } else { *b"lullfsPA" })
}

fn hash(bytes: &[u8]) -> u32 {
    XxHash3_64::oneshot(bytes) as u32
}

fn encode_as(file: File, version: u32, body: &impl Serialize) -> Vec<u8> {
    let (mut bytes, body) = (Vec::new(), serde_json::to_vec(body).expect("it is plain data"));
    bytes.put_u64_le(magic(file));
    bytes.put_u32_le(version);
    bytes.put_u32_le(hash(&bytes));
    bytes.put_u32_le(body.len() as u32);
    bytes.put_u32_le(hash(&body));
    bytes.extend(body);
    bytes
}

fn decode<Body: DeserializeOwned>(file: File, bytes: &[u8]) -> Result<Body, Unreadable> {
    let (mut fields, rest) = bytes.split_at_checked(24).ok_or(Unreadable::Damaged)?;
    let (found, version) = (fields.get_u64_le(), fields.get_u32_le());
    if found != magic(file) || fields.get_u32_le() != hash(&bytes[..12]) {
        return Err(Unreadable::Damaged);
    } else if version > VERSION {
        return Err(Unreadable::Newer(version));
    }
    let body = rest.get(..fields.get_u32_le() as usize);
    let body = body.filter(|body| hash(body) == fields.get_u32_le());
    body.and_then(|body| serde_json::from_slice(body).ok()).ok_or(Unreadable::Damaged)
}

impl Header {
    pub fn disk_size(&self) -> Size {
        self.resized_to.unwrap_or(self.size)
    }

    pub fn set_disk_size(&mut self, size: Size) {
        self.resized_to = Some(size).filter(|size| *size != self.size);
    }

    pub fn layout(&self, sector: Size) -> Layout {
        let shape = DeviceShape { size: self.disk_size(), sector };
        Layout::new(shape, self.size, self.parity.stripes, self.id)
    }

    pub fn is_open(&self) -> bool {
        self.boot.is_some()
    }

    pub fn set_open(&mut self, is_open: bool) {
        self.boot = is_open.then(String::new);
    }

    /// Counts a commit, and gives its bytes.
    pub fn next_commit(&mut self) -> Bytes {
        self.sequence += 1;
        let is_current = !self.is_open() && self.lapses.is_empty();
        self.marks = if is_current { Vec::new() } else { vec![(0, u32::MAX - 1)] };
        self.encode()
    }

    /// Two copies, which one write commits. Were they written in turn, damage to the later would
    /// bring back the earlier, which may say that the volume is closed.
    fn encode(&self) -> Bytes {
        let copy = encode_as(File::Checksums, VERSION, self);
        assert!(Size::of(&copy) <= HEADER_COPY, "lapses and prints are bounded");
        let mut bytes = copy.clone();
        bytes.resize(HEADER_COPY.as_usize(), 0);
        bytes.extend(copy);
        bytes.into()
    }

    /// Its numbers have room to be added to, and it fits in its place again.
    fn is_possible(&self) -> bool {
        let times = self.session.iter().flat_map(|session| [session.opened, session.current_at]);
        self.sequence.max(self.summary_age) <= MOST_COUNTED
            && self.size.max(self.disk_size()) <= LARGEST_DISK
            && times.into_iter().all(|time| time.0.unsigned_abs() < i64::MAX as u64 / 4 * 3)
            && Lapse::are_storable(&self.lapses)
    }

    /// Also says whether both copies were whole.
    pub fn decode(bytes: &[u8]) -> Result<(Self, bool), Unreadable> {
        let second = bytes.get(HEADER_COPY.as_usize()..).unwrap_or_default();
        let validate = |own: Self| own.is_possible().then_some(own).ok_or(Unreadable::Damaged);
        match [bytes, second].map(|copy| decode(File::Checksums, copy).and_then(validate)) {
            [Err(newer @ Unreadable::Newer(_)), _] | [_, Err(newer @ Unreadable::Newer(_))] => {
                Err(newer)
            }
            [Ok(first), Ok(second)] => {
                Ok((std::cmp::max_by_key(first, second, |copy| copy.sequence), true))
            }
            [Ok(only), _] | [_, Ok(only)] => Ok((only, false)),
            [Err(_), Err(_)] => Err(Unreadable::Damaged),
        }
    }
}

impl ParityHeader {
    pub fn encode(&self) -> Bytes {
        encode_as(File::Parity, VERSION, self).into()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Unreadable> {
        decode(File::Parity, bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_damaged_byte_anywhere_loses_nothing_and_is_no_newer_version() {
        let header = Header { sequence: 7, marks: vec![(1, 5)], ..Header::default() };
        let bytes = header.encode();
        let copy = bytes.len() - HEADER_COPY.as_usize();
        for index in (0..copy).chain(HEADER_COPY.as_usize()..bytes.len()) {
            let mut damaged = bytes.to_vec();
            damaged[index] ^= 0x12;
            assert_eq!(Header::decode(&damaged), Ok((header.clone(), false)), "byte {index}");
        }
    }

    #[test]
    fn impossible_numbers_are_damage() {
        let with = |field: &str, value: u64| {
            let mut header = serde_json::to_value(Header::default()).unwrap();
            *header.pointer_mut(field).unwrap() = value.into();
            Header::decode(&encode_as(File::Checksums, VERSION, &header)).map(drop)
        };
        assert_eq!(with("/parity/stripes", 192), Ok(()));
        assert_eq!(with("/parity/stripes", 193), Err(Unreadable::Damaged));
        assert_eq!(with("/sequence", u64::MAX), Err(Unreadable::Damaged));
        assert_eq!(with("/summary_age", u64::MAX), Err(Unreadable::Damaged));
    }

    #[test]
    fn a_newer_file_is_told_from_a_damaged_one() {
        let newer = encode_as(File::Checksums, VERSION + 1, &"anything");
        assert_eq!(Header::decode(&newer), Err(Unreadable::Newer(VERSION + 1)));
        assert_eq!(Header::decode(&newer[..20]), Err(Unreadable::Damaged));
    }
}
