//! What the targets share: their seeds, and ways to read an input as a structure.

use std::fs;
use std::path::Path;
use std::process::Command;

use lullfs::client::TaskState;
use lullfs::drive::DeviceShape;
use lullfs::drive::Profile;
use lullfs::engine::{Engine, Saved, Settings};
use lullfs::sim::Rig;
use lullfs::sim::{DiskSpec, Media, SimDisk};
use lullfs::task::Control;
use lullfs::units::{Size, Span, Time};
use twox_hash::XxHash3_64;

pub const BLOCK: usize = 4096;
/// In 2030.
pub const NOW: Time = Time(1_900_000_000_000_000_000);
const SEPARATOR: &[u8] = b"\n--\n";
const EXTREMES: [&str; 8] = [
    "18446744073709551615",
    "9223372036854775807",
    "-9223372036854775808",
    "4294967295",
    "4503599627370496",
    "255",
    "1e308",
    "0",
];

/// Puts valid inputs into a target's corpus, before libFuzzer reads it.
pub fn seed(target: &str, inputs: impl IntoIterator<Item = impl AsRef<[u8]>>) {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    fs::create_dir_all(&corpus).unwrap();
    for (index, input) in inputs.into_iter().enumerate() {
        fs::write(corpus.join(format!("seed-{index}")), input).unwrap();
    }
}

/// The file that matches `pattern` in one of the tests' stored samples.
pub fn stored(sample: &str, pattern: &str) -> Vec<u8> {
    let archive = format!("{}/../tests/fixtures/v1/{sample}.tar.gz", env!("CARGO_MANIFEST_DIR"));
    let output = Command::new("tar").args(["--wildcards", "-xOf", &archive, pattern]).output();
    Some(output.unwrap().stdout).filter(|bytes| !bytes.is_empty()).expect(pattern)
}

/// A folder in memory, which lasts as long as the process.
pub fn scratch() -> &'static Path {
    static FOLDER: std::sync::OnceLock<std::path::PathBuf> = std::sync::OnceLock::new();
    FOLDER.get_or_init(|| {
        let folder = Path::new("/dev/shm").join(format!("lullfs-fuzz-{}", std::process::id()));
        fs::create_dir(&folder).map(|()| folder).unwrap()
    })
}

pub fn join(parts: &[&[u8]]) -> Vec<u8> {
    parts.join(SEPARATOR)
}

/// Undoes `join`. Missing parts are empty.
pub fn split<const COUNT: usize>(mut input: &[u8]) -> [&[u8]; COUNT] {
    std::array::from_fn(|_| {
        let end = input.windows(SEPARATOR.len()).position(|window| window == SEPARATOR);
        let (part, rest) = input.split_at(end.unwrap_or(input.len()));
        input = rest.get(SEPARATOR.len()..).unwrap_or_default();
        part
    })
}

/// Replaces each number that touches a byte from 0x80 to 0xbf by an extreme one, which puts
/// overflows within one mutation's reach.
pub fn with_extremes(text: &[u8]) -> Vec<u8> {
    let is_sign = |byte: &u8| (0x80..0xc0).contains(byte);
    let is_numeric = |byte: &u8| byte.is_ascii_digit() || is_sign(byte);
    let words = text.chunk_by(|one, other| is_numeric(one) == is_numeric(other)).map(|word| {
        let sign = word.iter().find(|byte| is_sign(byte) && word.iter().any(u8::is_ascii_digit));
        sign.map_or(word, |sign| EXTREMES[usize::from(*sign) % EXTREMES.len()].as_bytes())
    });
    words.collect::<Vec<_>>().concat()
}

pub fn checksum(bytes: &[u8]) -> [u8; 4] {
    (XxHash3_64::oneshot(bytes) as u32).to_le_bytes()
}

/// A change to a few bytes of one of the structures of some kind.
#[derive(Clone, Copy)]
pub struct Edit<'a> {
    pub kind: u8,
    pub which: usize,
    place: usize,
    bytes: &'a [u8],
}

impl<'a> Edit<'a> {
    /// Each takes nine bytes of `input`.
    pub fn all(input: &'a [u8]) -> impl Iterator<Item = Self> {
        input.chunks_exact(9).take(12).map(|own| Self {
            kind: own[0],
            which: own[1].into(),
            place: u16::from_le_bytes([own[2], own[3]]).into(),
            bytes: &own[5..6 + usize::from(own[4] % 4)],
        })
    }

    /// It falls in the part of `body` that is in use, or just after it.
    pub fn apply(self, body: &mut [u8]) {
        let used = body.iter().rposition(|byte| *byte != 0).unwrap_or(0) + 32;
        let start = self.place % used.min(body.len());
        body[start..].iter_mut().zip(self.bytes).for_each(|(old, new)| *old = *new);
    }
}

pub fn shape(size: Size) -> DeviceShape {
    DeviceShape { size, sector: Size(512) }
}

/// An engine on a simulated disk, whose scrub starts only when it is told to.
pub fn rig(size: Size, media: Media, profile: Option<Profile>, saved: Saved) -> Rig {
    let settings = Settings { scrub: None, ..Settings::default() };
    let engine = Engine::new(NOW, shape(size), settings, profile, saved);
    let mut rig = Rig::of(engine, SimDisk::new(DiskSpec::desktop(shape(size)), media, 1));
    rig.now = NOW;
    rig
}

/// Runs a pass, which must end, and shows and saves what it found.
pub fn scrub(rig: &mut Rig) {
    rig.control_scrub(Control::Start);
    let limit = rig.now + Span::secs(3600);
    while rig.scrub_status().state == TaskState::Running {
        assert!(rig.now < limit, "the pass does not end: {:?}", rig.engine.status(rig.now));
        rig.rest(Span::millis(500));
    }
    serde_json::to_vec(&rig.engine.status(rig.now)).unwrap();
    rig.engine.take_save(true).unwrap();
}
