//! The superblock, and where everything lies on the device. See docs/format.md.

use std::ops::Range;

use bytes::{Buf, BufMut};

use super::LogError;
use super::record::{BLOCK_LEN, ENTRY_LEN, SUMMARY_HEADER, is_sealed, seal};
use crate::units::{BLOCK, Block, BlockRange, Size, VolumeOffset};

const MAGIC: &[u8; 8] = b"lullfsLG";
const VERSION: u32 = 1;
pub const SMALLEST_DEVICE: Size = Size::mib(32);
pub const LARGEST_DEVICE: Size = Size::gib(256 << 10);
/// The margin of every volume that `format` makes: 1 MiB.
pub const MARGIN: u64 = 256;
/// A page's slot, presence and checksum.
pub const REFERENCE_LEN: usize = 5;
/// A segment's live count, stamp and digests.
pub const USAGE_LEN: usize = 14;
pub const REFERENCES_PER_PAGE: u64 = (BLOCK_LEN / REFERENCE_LEN) as u64;
pub const USAGES_PER_PAGE: u64 = (BLOCK_LEN / USAGE_LEN) as u64;
/// The two slots of a page alternate in groups of this many, so that neighbours stay together.
const GROUP: u64 = 256;
/// 12 MiB in a checkpoint, and about 30 MiB in memory.
const LARGEST_OVERLAY: u64 = 768 << 10;

/// The number of a 4 KiB block of the volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VolumeBlock(pub u64);

impl VolumeBlock {
    pub fn offset(self) -> VolumeOffset {
        VolumeOffset(self.0 * BLOCK.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Segment(pub u32);

/// A page of metadata. The directory's pages come first, then the usage table's, then the map's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Page(pub u64);

/// The choices that are fixed when a volume is made. Sizes are in blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Superblock {
    /// Random, so that nothing left by an earlier format passes for part of this one.
    pub id: u128,
    pub device_blocks: u64,
    pub volume_blocks: u64,
    /// At each end of the device, holding a superblock and nothing else.
    pub margin: u64,
    pub segment_blocks: u64,
    pub parity_blocks: u64,
    pub page_entries: u64,
    pub overlay_capacity: u64,
}

impl Superblock {
    /// The usual choices for a device of `size`.
    pub fn for_device(size: Size, id: u128) -> Result<Self, LogError> {
        if !(SMALLEST_DEVICE..=LARGEST_DEVICE).contains(&size) {
            return Err(LogError::UnfitSize);
        }
        // Small segments clean better; large ones keep the usage table and recovery small.
        let steps = [Size::mib(256), Size::gib(1), Size::gib(512), Size::gib(4096)];
        let segment_blocks = 128 << steps.iter().filter(|step| size >= **step).count();
        let superblock = Self {
            id,
            device_blocks: size.blocks(),
            volume_blocks: size.blocks(),
            margin: MARGIN,
            segment_blocks,
            // A burst of 64 KiB touches up to 17 blocks.
            parity_blocks: (segment_blocks / 32).max(17),
            page_entries: (BLOCK_LEN / ENTRY_LEN) as u64,
            overlay_capacity: (size.blocks() / 2).min(LARGEST_OVERLAY),
        };
        Ok(superblock.sized())
    }

    /// The same, with a volume of nine tenths of what the segments could hold.
    pub fn sized(self) -> Self {
        let most =
            Layout::derive(Self { volume_blocks: self.device_blocks, ..self }).most_volume_blocks();
        Self { volume_blocks: most * 9 / 10 / 256 * 256, ..self }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        bytes.put_u32_le(VERSION);
        bytes.put_u128_le(self.id);
        let sizes = [self.device_blocks, self.volume_blocks, self.margin, self.segment_blocks];
        let more = [self.parity_blocks, self.page_entries, self.overlay_capacity];
        sizes.into_iter().chain(more).for_each(|number| bytes.put_u64_le(number));
        seal(bytes)
    }

    /// The version that `block` claims, whole or not, if it is one that this lullfs does not know.
    pub fn unknown_version(block: &[u8]) -> Option<u32> {
        Some(block.strip_prefix(MAGIC)?.get_u32_le()).filter(|version| *version != VERSION)
    }

    /// None if `block` is not meant as a superblock.
    pub fn decode(block: &[u8]) -> Option<Result<Self, LogError>> {
        let mut bytes = block.strip_prefix(MAGIC)?;
        if !is_sealed(block) {
            return Some(Err(LogError::Damaged("superblock")));
        }
        Some(match bytes.get_u32_le() {
            VERSION => Ok(Self {
                id: bytes.get_u128_le(),
                device_blocks: bytes.get_u64_le(),
                volume_blocks: bytes.get_u64_le(),
                margin: bytes.get_u64_le(),
                segment_blocks: bytes.get_u64_le(),
                parity_blocks: bytes.get_u64_le(),
                page_entries: bytes.get_u64_le(),
                overlay_capacity: bytes.get_u64_le(),
            }),
            other => Err(LogError::Newer(other)),
        })
    }
}

/// A superblock, and what follows from it.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub superblock: Superblock,
    pub segments: u32,
    /// The blocks of a segment that come before its summary.
    pub payload: u64,
    pub summary_blocks: u64,
    pub directory_pages: u64,
    /// The directory's and the usage table's.
    pub table_pages: u64,
    pub map_pages: u64,
    /// The room for a checkpoint, and one block more.
    pub root_blocks: u64,
    /// The length of one of the two copies of the checkpoint and the pages.
    area: u64,
    group: u64,
}

impl Layout {
    /// Refuses numbers that would overflow, leave the cleaner no room, or take undue memory.
    pub fn new(superblock: Superblock) -> Result<Self, LogError> {
        let Superblock { device_blocks, segment_blocks, .. } = superblock;
        let sane = device_blocks <= LARGEST_DEVICE.blocks()
            && (1..=device_blocks).contains(&superblock.volume_blocks)
            && (1..=device_blocks).contains(&superblock.margin)
            && (8..=4096).contains(&segment_blocks)
            && (1..=segment_blocks / 4).contains(&superblock.parity_blocks)
            && superblock.parity_blocks * 64 >= segment_blocks
            && (1..=(BLOCK_LEN / ENTRY_LEN) as u64).contains(&superblock.page_entries)
            && (8 * segment_blocks..=LARGEST_OVERLAY).contains(&superblock.overlay_capacity)
            && device_blocks / segment_blocks <= (1 << 20) + (device_blocks >> 11)
            && superblock.volume_blocks / superblock.page_entries <= 1024 + (device_blocks >> 8);
        sane.then(|| Self::derive(superblock))
            .filter(|layout| superblock.volume_blocks < layout.most_volume_blocks())
            .ok_or(LogError::Damaged("superblock"))
    }

    fn derive(superblock: Superblock) -> Self {
        let Superblock { device_blocks, segment_blocks, margin, .. } = superblock;
        let before_parity = segment_blocks - superblock.parity_blocks;
        let summary_len = SUMMARY_HEADER as u64 + before_parity * ENTRY_LEN as u64;
        let summary_blocks = summary_len.div_ceil(BLOCK.0);
        let map_pages = superblock.volume_blocks.div_ceil(superblock.page_entries);
        let directory_pages = map_pages.div_ceil(REFERENCES_PER_PAGE);
        let table_pages =
            directory_pages + (device_blocks / segment_blocks).div_ceil(USAGES_PER_PAGE);
        let root_len = 128
            + table_pages * REFERENCE_LEN as u64
            + 2 * summary_len
            + superblock.overlay_capacity * 15;
        let root_blocks = root_len.div_ceil(BLOCK.0) + 1;
        let group = GROUP.min(table_pages + map_pages);
        let area = margin.max(root_blocks + 2 * (table_pages + map_pages).next_multiple_of(group));
        Self {
            superblock,
            segments: (device_blocks.saturating_sub(2 * (margin + area)) / segment_blocks) as u32,
            payload: before_parity - summary_blocks,
            summary_blocks,
            directory_pages,
            table_pages,
            map_pages,
            root_blocks,
            area,
            group,
        }
    }

    /// The free segments that only the cleaner may take.
    pub fn reserve(&self) -> u64 {
        (u64::from(self.segments) / 64).clamp(2, 32)
    }

    /// With less than this live, some closed segment has a dead block even when only the reserve
    /// is free and three segments are open.
    fn most_volume_blocks(&self) -> u64 {
        u64::from(self.segments).saturating_sub(self.reserve() + 4) * self.payload
    }

    /// Devices of nearly one size have the same, and then only the number of segments differs.
    pub fn places(&self) -> [u64; 6] {
        let Self { root_blocks, area, group, directory_pages, table_pages, .. } = *self;
        [root_blocks, area, group, directory_pages, table_pages, self.superblock.segment_blocks]
    }

    pub fn size(&self) -> Size {
        Size(self.superblock.volume_blocks * BLOCK.0)
    }

    pub fn superblocks(&self) -> [Block; 2] {
        [Block(0), Block(self.superblock.device_blocks - 1)]
    }

    pub fn root(&self, copy: usize) -> Block {
        Block(self.superblock.margin + copy as u64 * self.area)
    }

    /// Holds a head with no records, which tells of the latest flush.
    pub fn commit_marker(&self) -> Block {
        self.root(0).plus(self.root_blocks - 1)
    }

    pub fn page_at(&self, page: Page, slot: bool, copy: usize) -> Block {
        let group = page.0 / self.group * 2 + u64::from(slot);
        self.root(copy).plus(self.root_blocks + group * self.group + page.0 % self.group)
    }

    /// The other copy of a block of a checkpoint or a page.
    pub fn twin(&self, block: Block) -> Block {
        if block < self.root(1) { block.plus(self.area) } else { block.minus(self.area) }
    }

    /// How far into the room for either checkpoint `block` is.
    pub fn place_in_root(&self, block: Block) -> Option<u64> {
        let inside = block.0.checked_sub(self.root(0).0).filter(|_| block < self.root(2))?;
        Some(inside % self.area).filter(|place| *place < self.root_blocks)
    }

    /// The page and slot that `block` is a copy of.
    pub fn page_in(&self, block: Block) -> Option<(Page, bool)> {
        let inside = block.0.checked_sub(self.root(0).0).filter(|_| block < self.root(2))?;
        let index = (inside % self.area).checked_sub(self.root_blocks)?;
        let page = Page(index / self.group / 2 * self.group + index % self.group);
        (page.0 < self.table_pages + self.map_pages).then_some((page, index / self.group % 2 == 1))
    }

    pub fn page_of(&self, block: VolumeBlock) -> Page {
        Page(self.table_pages + block.0 / self.superblock.page_entries)
    }

    /// The blocks of the volume that a page of the map describes.
    pub fn mapped_by(&self, page: Page) -> Range<VolumeBlock> {
        let Superblock { page_entries, volume_blocks, .. } = self.superblock;
        let first = (page.0 - self.table_pages) * page_entries;
        VolumeBlock(first)..VolumeBlock((first + page_entries).min(volume_blocks))
    }

    pub fn start_of(&self, segment: Segment) -> Block {
        self.root(2).plus(u64::from(segment.0) * self.superblock.segment_blocks)
    }

    /// A segment's payload and summary.
    pub fn contents(&self, segment: Segment) -> BlockRange {
        BlockRange::at(self.start_of(segment), self.payload + self.summary_blocks)
    }

    pub fn summary(&self, segment: Segment) -> BlockRange {
        BlockRange::at(self.start_of(segment).plus(self.payload), self.summary_blocks)
    }

    pub fn parity(&self, segment: Segment) -> BlockRange {
        BlockRange::at(self.contents(segment).end, self.superblock.parity_blocks)
    }

    pub fn whole(&self, segment: Segment) -> BlockRange {
        BlockRange::at(self.start_of(segment), self.superblock.segment_blocks)
    }

    /// Which of a segment's blocks of parity goes with `place`.
    pub fn column(&self, place: u64) -> u64 {
        let Superblock { segment_blocks, parity_blocks, .. } = self.superblock;
        (place + parity_blocks - segment_blocks % parity_blocks) % parity_blocks
    }

    /// The segment that holds `block`, and its place in it.
    pub fn locate(&self, block: Block) -> Option<(Segment, u64)> {
        let (inside, len) = (block.0.checked_sub(self.root(2).0)?, self.superblock.segment_blocks);
        (inside / len < self.segments.into())
            .then(|| (Segment((inside / len) as u32), inside % len))
    }

    pub fn is_payload(&self, block: Block) -> bool {
        self.locate(block).is_some_and(|(_, place)| place < self.payload)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_of_device_gets_a_layout_that_fits_it() {
        let smallest = Layout::new(Superblock::for_device(SMALLEST_DEVICE, 1).unwrap()).unwrap();
        assert_eq!(smallest.size(), Size::mib(19));
        let sizes = std::iter::successors(Some(SMALLEST_DEVICE), |size| Some(*size * 1.07));
        for size in sizes.take_while(|size| *size < LARGEST_DEVICE).chain([LARGEST_DEVICE]) {
            let layout = Layout::new(Superblock::for_device(size, 1).unwrap()).unwrap();
            assert!(layout.start_of(Segment(layout.segments)) < layout.superblocks()[1]);
            let least = if size >= Size::gib(1) { 0.8 } else { 0.55 };
            assert!(layout.size() / size > least, "{size:?}: {:?}", layout.size());
            let last = Page(layout.table_pages + layout.map_pages - 1);
            for (page, slot, copy) in [(Page(0), false, 0), (last, true, 0), (last, true, 1)] {
                assert_eq!(layout.page_in(layout.page_at(page, slot, copy)), Some((page, slot)));
            }
        }
    }
}
