//! The start of each stored file. That of the checksums says what a crash leaves in doubt.

use bytes::{Buf, BufMut, Bytes};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::chore::File;
use super::fingerprint::Print;
use super::layout::{HEADER_COPY, Stripes};
use crate::units::{MOST_COUNTED, Size, Time};

const VERSION: u32 = 1;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Header {
    /// Goes up with each commit.
    pub sequence: u64,
    pub id: u64,
    pub size: Size,
    pub parity: ParityHeader,
    /// The runs of groups that may have been written since their pages were, each as its first
    /// and last group.
    pub marks: Vec<(u32, u32)>,
    /// Every print that the disk may bear, unless someone else has written to it.
    pub prints: Vec<Print>,
    /// Where an XFS log ended when the volume was opened.
    pub log_head: Option<u64>,
    pub stale_since: Option<Time>,
    /// The least that `Summary::age` can be.
    pub summary_age: u64,
    /// The boot of the machine in which the volume is open. None once it has been closed.
    pub boot: Option<String>,
    /// How many passes must end before a mismatch may be rebuilt unasked. If the machine went down
    /// while the state folder hung, writes were made of which nothing here knows.
    pub passes_in_doubt: u8,
}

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
    /// Two copies, which one write commits. Were they written in turn, damage to the later would
    /// bring back the earlier, which lacks marks that writes have since relied on.
    pub fn encode(&self) -> Bytes {
        let copy = encode_as(File::Checksums, VERSION, self);
        assert!(Size::of(&copy) <= HEADER_COPY, "marks and prints are bounded");
        let mut bytes = copy.clone();
        bytes.resize(HEADER_COPY.as_usize(), 0);
        bytes.extend(copy);
        bytes.into()
    }

    /// Its counters have room to go on counting.
    fn is_possible(&self) -> bool {
        self.sequence.max(self.summary_age) <= MOST_COUNTED
    }

    /// Also says whether both copies were whole.
    pub fn decode(bytes: &[u8]) -> Result<(Self, bool), Unreadable> {
        let second = bytes.get(HEADER_COPY.as_usize()..).unwrap_or_default();
        let vet = |own: Self| own.is_possible().then_some(own).ok_or(Unreadable::Damaged);
        match [bytes, second].map(|copy| decode(File::Checksums, copy).and_then(vet)) {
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
