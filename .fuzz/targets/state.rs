//! The state folder's other files, with their CRCs made right, and the file systems' superblocks.
//! The first byte says which.

#![no_main]

use std::fs;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime};

use libfuzzer_sys::fuzz_target;
use lullfs::client::Action;
use lullfs::engine::Protect;
use lullfs::engine::Settings;
use lullfs::host::device::{Access, DeviceFile};
use lullfs::host::probe::Contents;
use lullfs::host::state_folder::{Identity, VolumeFolder};
use lullfs::service::journal::Journal;
use lullfs::service::mirror::Interrupted;
use lullfs::service::options::Options;
use lullfs::service::scan::scanner::verdicts::Verdicts;
use lullfs::service::scan::state::ScanState;
use lullfs::service::scan::store;
use lullfs::sim::Media;
use lullfs::sim::SimFolder;
use lullfs::units::{Block, DeviceOffset, Size};
use lullfs::volume::checksums::{Fingerprint, Stripes};
use lullfs_fuzz::*;

/// That of the stored samples.
const SIZE: Size = Size::mib(16);

static DEVICE: LazyLock<DeviceFile> = LazyLock::new(|| {
    fs::File::create(scratch().join("disk")).unwrap().set_len(SIZE.0).unwrap();
    DeviceFile::open(&scratch().join("disk"), Access::Shared).unwrap()
});
static FOLDER: LazyLock<Arc<VolumeFolder>> = LazyLock::new(|| {
    Arc::new(VolumeFolder::open(scratch(), &Identity::of(&DEVICE, None)).unwrap())
});

fn put(name: &str, bytes: impl AsRef<[u8]>) {
    fs::write(FOLDER.file(name), bytes).unwrap();
}

fn words(numbers: &[u64]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_le_bytes()).collect()
}

fn progress(input: &[u8]) {
    let sealed = |bytes: Vec<u8>| [&bytes[..], &words(&[crc32c::crc32c(&bytes).into()])].concat();
    let entry = |record: &[u8], blocks: &[u8]| {
        let record = with_extremes(record);
        sealed([&words(&[record.len() as u64]), &record[..], blocks].concat())
    };
    let [record, set, later, ranges] = split(input);
    let header = sealed([&b"lullfsPG"[..], &words(&[1])].concat());
    put("progress", [header, entry(record, set), entry(later, ranges)].concat());
    let (size, mut warnings) = (Size::kib(256), Vec::new());
    let disk = shape(size).whole().touched_blocks();
    let (_, saved) = Journal::load(FOLDER.clone(), disk, &mut warnings).unwrap();
    if warnings.is_empty() {
        let mut rig = rig(size, Media::Blank, None, saved);
        if input.len().is_multiple_of(2) {
            (rig, _) = rig.with_checksums(SimFolder::on_ssd(), Stripes::NONE, Protect::default());
        }
        rig.engine.set(rig.now, Settings::default());
        serde_json::to_vec(&rig.engine.status(rig.now)).unwrap();
        scrub(&mut rig);
    }
}

fn mirror(input: &[u8]) {
    let [record, set, testimony, touched] = split(input);
    let file = [&with_extremes(record), &b"\n"[..], set].concat();
    put("mirror", [&file[..], &crc32c::crc32c(&file).to_le_bytes()].concat());
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap();
    let testimony = String::from_utf8_lossy(&with_extremes(testimony))
        .replace("00000000-0000-4000-8000-000000000000", boot.trim());
    put("mirror.crash", [testimony.as_bytes(), b"\n", touched].concat());
    let _ = Interrupted::refuse_newer(&FOLDER).map(|()| Interrupted::find(&FOLDER, &DEVICE, SIZE));
}

fn scan(input: &[u8]) {
    put("scan.jsonl", with_extremes(input));
    let Ok(Some(stored)) = store::load(&FOLDER) else { return };
    store::save(&FOLDER, &stored).unwrap();
    let options = Options::parse(&["rules=/rules".into()]).unwrap().scan;
    let now = SystemTime::UNIX_EPOCH + Duration::from_nanos(NOW.0 as u64);
    let mut scan = ScanState::new(now, "/srv".into(), options, stored.0);
    stored.1.into_iter().for_each(|(name, entry)| _ = scan.listing.put(name.0, Some(entry)));
    for action in [Action::Resume, Action::Cancel, Action::Start] {
        let _ = (scan.verdict(), scan.plan(), scan.report(2, None), scan.task(now, None));
        scan.control(now, action);
        scan.tick(now);
    }
}

fn verdicts(input: &[u8]) {
    put("scan-verdicts", input);
    let mut verdicts = Verdicts::load(Some(FOLDER.file("scan-verdicts")));
    verdicts.end_sweep();
    verdicts.flush();
}

fn origin(input: &[u8]) {
    put("origin.json", with_extremes(input));
    let _ = FOLDER.adopt(&Identity::of(&DEVICE, None));
}

/// Every block of this disk holds `input`.
fn superblock(input: &[u8]) {
    let mut block = input.to_vec();
    block.resize(BLOCK, 0);
    let block = bytes::Bytes::from(block);
    let contents = Contents::read_by(|_: DeviceOffset| Ok(block.clone()));
    let is_plain = |letter: char| letter.is_ascii_hexdigit() || letter == '-';
    assert!(contents.uuid().is_none_or(|uuid| uuid.chars().all(is_plain)));
    let _ = contents.fstype("disk".as_ref(), None);
    Fingerprint::take(|at: Block| Ok(block.slice(..if at.0 % 7 == 6 { 512 } else { BLOCK })));
    Fingerprint::is_of_damaged_superblock(input);
}

const KINDS: [fn(&[u8]); 6] = [progress, mirror, scan, verdicts, origin, superblock];

fn seeds() -> Vec<Vec<u8>> {
    let record = br#"{"scrub":{"passes":3,"paused":false,"latest":{"started":1899999999000000000,
"end":null,"tally":{"gap":1,"idle":2,"shared":3,"forced":4,"unreadable":5}},"last_end":"complete",
"last_duration":5},"damage":[{"blocks":{"start":3,"end":5},"repaired":false},{"blocks":{"start":9,
"end":10},"repaired":false,"mismatch":true}],"wrong_sums":[[9,7]],"suspects":[{"start":1,"end":2}]}"#;
    let mut set = words(&[1]);
    lullfs::units::BlockSet::from(lullfs::units::BlockRange::at(Block(2), 50))
        .write_to(&mut set)
        .unwrap();
    let line_and_rest = |sample, pattern, trailer: usize| {
        let file = stored(sample, pattern);
        let end = file.iter().position(|byte| *byte == b'\n').unwrap();
        join(&[&file[..end], &file[end + 1..file.len() - trailer]])
    };
    let crash = line_and_rest("plain-crashed", "*/mirror.crash", 0);
    let mut xfs = [&b"XFSB\0\0\x10\0"[..], &[0; 504]].concat();
    (xfs[55], xfs[86], xfs[99], xfs[102], xfs[124]) = (4, 16, 64, 2, 12);
    let mut seeds = vec![
        (0, join(&[record, &set])),
        (0, join(&[record, &set, record, &words(&[2, 1, 4, 9])])),
        (3, stored("plain-closed", "*/scan-verdicts")),
        (4, stored("plain-closed", "*/origin.json")),
        (5, stored("plain-closed", "disk")[..2048].to_vec()),
        (5, xfs),
        (5, [&[1; 0x40][..], b"_BHRfS_M", &[0; 0x40], &[1]].concat()),
    ];
    for sample in ["plain-closed", "plain-crashed"] {
        seeds.push((1, join(&[&line_and_rest(sample, "*/mirror", 4), &crash])));
        seeds.push((2, stored(sample, "*/scan.jsonl")));
    }
    seeds.into_iter().map(|(kind, input)| [vec![kind], input].concat()).collect()
}

fuzz_target!(init: seed("state", seeds()), |input: &[u8]| {
    if let Some((kind, input)) = input.split_first() {
        KINDS[usize::from(*kind) % KINDS.len()](input);
    }
});
