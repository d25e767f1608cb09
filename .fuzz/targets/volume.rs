//! Edits the metadata of a small log volume, makes its checksums right again as docs/format.md
//! gives them, and then checks, mounts, reads, writes and scrubs it.

#![no_main]

use std::collections::BTreeMap;
use std::sync::LazyLock;

use libfuzzer_sys::fuzz_target;
use lullfs::engine::Request;
use lullfs::sim::Media;
use lullfs::sim::Rig;
use lullfs::units::{Block, BlockRange, Size, VolumeOffset};
use lullfs::volume::log::{self, Layout, Log, Page, Segment, Superblock, Tuning};
use lullfs_fuzz::{BLOCK, Edit, checksum, rig, scrub, seed, shape};

const SUPERBLOCK: Superblock = Superblock {
    id: 7,
    device_blocks: 200,
    volume_blocks: 64,
    margin: 1,
    segment_blocks: 12,
    parity_blocks: 2,
    page_entries: 16,
    overlay_capacity: 96,
};
const SIZE: Size = Size(SUPERBLOCK.device_blocks * BLOCK as u64);
const KINDS: u8 = 10;

static LAYOUT: LazyLock<Layout> = LazyLock::new(|| Layout::new(SUPERBLOCK).unwrap());
/// Volumes that were closed, and that lost their daemon, at several ages.
static IMAGES: LazyLock<Vec<Image>> = LazyLock::new(|| {
    let ages = [(30, false), (200, true), (207, false), (331, false)];
    Vec::from(ages.map(|(writes, is_closed)| {
        let mut media = Media::memory();
        log::format(&mut |command| media.apply(&command), SUPERBLOCK).unwrap();
        let mut rig = mount(media, true).unwrap();
        assert_eq!(churn(&mut rig, writes), 0);
        if is_closed {
            rig.unmount();
        }
        let Media::Memory(blocks) = rig.disk.media else { unreachable!() };
        Image(blocks)
    }))
});

fn tuning() -> Tuning {
    let tail = Size::kib(160);
    Tuning { cache_pages: 2, dirty_pages: 2, tail, chunk_blocks: 4, ..Tuning::default() }
}

fn mount(mut media: Media, writable: bool) -> Option<Rig> {
    let opened = Log::open(&mut |command| media.apply(&command), shape(SIZE), tuning(), writable);
    let mut rig = rig(SIZE, media, None, Default::default());
    rig.engine = rig.engine.with_volume(rig.now, opened.ok()?.0);
    Some(rig)
}

/// Returns how many requests failed.
fn churn(rig: &mut Rig, writes: u64) -> usize {
    let mut random = fastrand::Rng::with_seed(writes);
    let blocks = rig.engine.size().blocks();
    let requests = (0..writes).flat_map(|index| {
        let offset = VolumeOffset(random.u64(..blocks) * BLOCK as u64);
        let change = match index % 11 {
            0 => Request::Zero { offset, len: Size(BLOCK as u64) },
            _ => Request::Write { offset, data: vec![random.u8(1..); BLOCK].into() },
        };
        [Some(change), (index % 5 == 4).then_some(Request::Flush)]
    });
    requests.flatten().chain([Request::Flush]).filter(|own| rig.call(own.clone()).is_err()).count()
}

#[derive(Clone)]
struct Image(BTreeMap<Block, Vec<u8>>);

impl Image {
    fn block(&mut self, block: Block) -> &mut Vec<u8> {
        self.0.entry(block).or_insert_with(|| vec![0; BLOCK])
    }

    fn sealed(&mut self, copies: &[Block], change: impl FnOnce(&mut [u8])) {
        let mut bytes = self.block(copies[0])[..BLOCK - 4].to_vec();
        change(&mut bytes);
        bytes.extend(checksum(&bytes));
        self.0.extend(copies.iter().map(|block| (*block, bytes.clone())));
    }

    fn root(&mut self, change: impl FnOnce(&mut [u8])) {
        self.sealed(&[LAYOUT.root(0), LAYOUT.root(1)], change);
    }

    /// Changes a page, and the references that lead to it. The directory is page 0.
    fn page(&mut self, page: u64, change: &mut dyn FnMut(&mut [u8])) {
        let root = self.block(LAYOUT.root(0)).clone();
        let filled = usize::from(root[68]) + usize::from(root[76]);
        let in_root = |page: u64| (80 + 9 * filled + 5 * page as usize).min(BLOCK - 9);
        let (holder, at) = match page.checked_sub(LAYOUT.table_pages) {
            None => (root.clone(), in_root(page)),
            Some(index) => {
                let directory = LAYOUT.page_at(Page(0), root[in_root(0)] == 2, 0);
                (self.block(directory).clone(), 5 * index as usize)
            }
        };
        let copies = [0, 1].map(|copy| LAYOUT.page_at(Page(page), holder[at] == 2, copy));
        let mut bytes = self.block(copies[0]).clone();
        change(&mut bytes);
        let reference = [&[holder[at].max(1)][..], &checksum(&bytes)].concat();
        self.0.extend(copies.map(|block| (block, bytes.clone())));
        let mut refer = |holder: &mut [u8]| holder[at..][..5].copy_from_slice(&reference);
        if page < LAYOUT.table_pages { self.root(refer) } else { self.page(0, &mut refer) }
    }

    /// Changes a summary, and its segment's parity and digests.
    fn summary(&mut self, segment: Segment, edit: Edit) {
        let (summary, start) = (LAYOUT.summary(segment).start, LAYOUT.start_of(segment));
        let before = self.block(summary).clone();
        edit.apply(self.block(summary));
        let after = self.block(summary).clone();
        let parity = self.block(LAYOUT.parity(segment).start.plus(LAYOUT.column(LAYOUT.payload)));
        (0..BLOCK).for_each(|at| parity[at] ^= before[at] ^ after[at]);
        let term = |block: Block, sum: &[u8]| {
            let place = ((block.0 - start.0) as u32).wrapping_mul(0x9e37_79b9);
            let sum = u32::from_le_bytes(sum.try_into().unwrap());
            let mixed = (sum ^ place).wrapping_mul(0x85eb_ca6b);
            (mixed ^ (mixed >> 15)).wrapping_mul(0xc2b2_ae35)
        };
        let listed = BlockRange::new(start, summary).blocks().zip(after[32..].chunks(9));
        let contents = listed.map(|(block, entry)| term(block, &entry[5..]));
        let contents = contents.fold(term(summary, &checksum(&after)), u32::wrapping_add);
        let parity = LAYOUT.parity(segment).blocks().map(|at| term(at, &checksum(self.block(at))));
        let digests = [contents, parity.fold(0, u32::wrapping_add)].map(u32::to_le_bytes).concat();
        let at = 14 * segment.0 as usize + 6;
        self.page(1, &mut |usage| usage[at..][..8].copy_from_slice(&digests));
    }

    fn edit(&mut self, edit: Edit, unreadable: &mut Vec<Block>) {
        let (which, mut apply) = (edit.which as u64, |bytes: &mut [u8]| edit.apply(bytes));
        let anywhere = Block(which % SUPERBLOCK.device_blocks);
        match edit.kind % KINDS {
            0 => self.sealed(&LAYOUT.superblocks(), apply),
            1 => self.root(apply),
            2 => self.sealed(&[LAYOUT.root(edit.which % 2)], apply),
            3 => {
                let heads = self.0.iter().filter(|(_, bytes)| bytes.starts_with(b"lullfsHD"));
                let mut heads: Vec<_> = heads.map(|(at, bytes)| (bytes[40], *at)).collect();
                heads.sort();
                let head = heads.iter().rev().cycle().nth(edit.which % 16);
                head.inspect(|(_, at)| self.sealed(&[*at], apply));
            }
            4 => self.page(which % LAYOUT.table_pages, &mut apply),
            5 => self.page(LAYOUT.table_pages + which % LAYOUT.map_pages, &mut apply),
            6 => self.summary(Segment(edit.which as u32 % LAYOUT.segments), edit),
            7 => apply(self.block(anywhere)),
            8 => drop(self.0.remove(&anywhere)),
            _ => unreadable.push(anywhere),
        }
    }
}

fn check(media: &mut Media, unreadable: &[Block]) -> Option<usize> {
    let device = &mut |command: lullfs::drive::Operation| {
        let blocks = command.extent().touched_blocks();
        assert!(command.kind() == lullfs::drive::Kind::Read, "a check writes nothing");
        assert!(blocks.end.0 <= SUPERBLOCK.device_blocks, "it reads past the device");
        match unreadable.iter().any(|block| blocks.contains(*block)) {
            true => Err(rustix::io::Errno::IO),
            false => media.apply(&command),
        }
    };
    let (mut log, _) = Log::open(device, shape(SIZE), tuning(), false).ok()?;
    let mut faults = 0;
    log.check(device, &mut |_| faults += 1, &mut |_| {});
    let _ = log.read_offline(device, VolumeOffset(0), log.size());
    Some(faults)
}

fn run(input: &[u8]) -> Option<()> {
    let ([age, manner], edits) = input.split_first_chunk()?;
    let (mut image, mut unreadable) = (IMAGES[usize::from(*age) % IMAGES.len()].clone(), vec![]);
    Edit::all(edits).for_each(|edit| image.edit(edit, &mut unreadable));
    let mut media = Media::Memory(image.0);
    check(&mut media, &unreadable)?;
    let mut rig = mount(media, manner % 8 != 0)?;
    unreadable.iter().for_each(|block| rig.disk.spoil(BlockRange::at(*block, 1).extent()));
    if manner & 8 != 0 {
        scrub(&mut rig);
    }
    if manner & 16 != 0 {
        for offset in (0..rig.engine.size().0).step_by(4 * BLOCK).map(VolumeOffset) {
            let _ = rig.call(Request::Read { offset, len: Size::kib(16) });
        }
    }
    churn(&mut rig, u64::from(manner >> 5) * 12);
    rig.unmount();
    check(&mut rig.disk.media, &[]).map(drop)
}

fn seeds() -> Vec<Vec<u8>> {
    // An edit that changes nothing must leave every checksum right.
    let mut image = IMAGES[1].clone();
    (0..LAYOUT.table_pages).for_each(|page| image.page(page, &mut |_| {}));
    let same = Edit::all(b"\0\0\0\0\0l\0\0\0").next().unwrap();
    image.summary(Segment(3), same);
    assert_eq!(check(&mut Media::Memory(image.0), &[]), Some(0));
    let of_age = |age| (0..KINDS).map(move |kind| vec![age, 0xff, kind, 1, 41, 0, 0, 1, 0, 0, 0]);
    (0..IMAGES.len() as u8).flat_map(of_age).collect()
}

fuzz_target!(init: seed("volume", seeds()), |input: &[u8]| {
    run(input);
});
