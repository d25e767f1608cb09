//! Gives stored checksums a new header, edits their pages and seals them again as docs/state.md
//! gives it. Then it mounts, reads, writes, scrubs and repairs a disk with a damaged block.

#![no_main]

use std::collections::BTreeMap;
use std::sync::LazyLock;

use libfuzzer_sys::fuzz_target;
use lullfs::engine::Protect;
use lullfs::engine::Request;
use lullfs::sim::Media;
use lullfs::sim::Rig;
use lullfs::sim::SimFolder;
use lullfs::units::{Block, Size, Span, VolumeOffset};
use lullfs::volume::checksums::{File, Headers, Order, Stripes};
use lullfs_fuzz::*;
use twox_hash::XxHash3_64;

/// One short group.
const SIZE: Size = Size(100 * BLOCK as u64 + 512);
const SUMMARY: u64 = 16;

static LEARNT: LazyLock<(SimFolder, BTreeMap<Block, Vec<u8>>)> = LazyLock::new(|| {
    let blocks = (0..100).map(|block| (Block(block), vec![block as u8; BLOCK]));
    let rig = rig(SIZE, Media::Memory(blocks.collect()), None, Default::default());
    let (mut rig, _) =
        rig.with_checksums(SimFolder::on_ssd(), Stripes::DEFAULT, Protect::default());
    scrub(&mut rig);
    rig.unmount();
    let Media::Memory(blocks) = rig.disk.media else { unreachable!() };
    (rig.folder, blocks)
});

fn header(magic: &[u8], json: &[u8]) -> Vec<u8> {
    let start = [magic, &1_u32.to_le_bytes()].concat();
    let length = (json.len() as u32).to_le_bytes();
    [&start[..], &checksum(&start), &length, &checksum(json), json].concat()
}

fn json_of(file: File) -> Vec<u8> {
    let page = LEARNT.0.clone().pages(file)[&0].clone();
    page[24..].split(|byte| *byte == 0).next().unwrap().to_vec()
}

/// With as many stripes as are stored.
fn open_as_stored(rig: &mut Rig, folder: &mut SimFolder) {
    let stripes = Headers::load(&mut |request| folder.perform(request)).unwrap().stripes();
    let opened = folder.open(rig.now, shape(SIZE), stripes, &mut rig.disk.media);
    let protect = Protect { checksums: Some(opened.unwrap()), ..Protect::default() };
    let spare = lullfs_fuzz::rig(SIZE, Media::Blank, None, Default::default()).engine;
    rig.engine = std::mem::replace(&mut rig.engine, spare).protected(rig.now, protect);
}

fn run(input: &[u8]) {
    let ([json, parity, edits], (mut folder, mut blocks)) = (split(input), LEARNT.clone());
    let [json, parity] = [json, parity].map(with_extremes);
    let fields: serde_json::Value = serde_json::from_slice(&json).unwrap_or_default();
    folder.pages(File::Parity).insert(0, header(b"lullfsPA", &parity).into());
    let pages = folder.pages(File::Checksums);
    pages.extend([0, 8].map(|page| (page, header(b"lullfsCK", &json).into())));
    pages.values_mut().for_each(|page| page.truncate(BLOCK));
    for edit in Edit::all(edits) {
        let number = SUMMARY + u64::from(edit.kind % 2);
        let mut page = pages[&number][..BLOCK - 4].to_vec();
        edit.apply(&mut page);
        let seed = fields["id"].as_u64().unwrap_or(0) ^ (number * BLOCK as u64);
        page.extend((XxHash3_64::oneshot_with_seed(seed, &page) as u32).to_le_bytes());
        pages.insert(number, page.into());
    }
    blocks.insert(Block(40), vec![0xa5; BLOCK]);
    let mut rig = rig(SIZE, Media::Memory(blocks), None, Default::default());
    open_as_stored(&mut rig, &mut folder);
    rig.folder = folder;
    serde_json::to_vec(&rig.engine.status(rig.now)).unwrap();
    let _ = rig.call(Request::Read { offset: VolumeOffset(0), len: SIZE });
    let _ = rig.call(Request::Write { offset: VolumeOffset(9000), data: vec![1; 9000].into() });
    scrub(&mut rig);
    rig.engine.repair(rig.now, Order::Rebuild);
    rig.rest(Span::secs(20));
    assert!(!rig.engine.volume.is_repairing(), "the repair does not end");
    rig.unmount();
}

fn seeds() -> [Vec<u8>; 3] {
    let [json, parity] = [File::Checksums, File::Parity].map(json_of);
    let crashed = String::from_utf8_lossy(&json)
        .replace(r#""marks":[]"#, r#""marks":[[0,0]]"#)
        .replace(r#""boot":null"#, r#""boot":"1""#);
    let stale = String::from_utf8_lossy(&json).replace(r#"since":null"#, r#"since":1"#);
    let edits = b"\0\0\x04\0\0\x07\0\0\0\x01\0\x09\0\0\x01\0\0\0";
    [(&json[..], &b""[..]), (crashed.as_bytes(), b""), (stale.as_bytes(), edits)]
        .map(|(json, edits)| join(&[json, &parity, edits]))
}

fuzz_target!(init: seed("checksums", seeds()), |input: &[u8]| run(input));
