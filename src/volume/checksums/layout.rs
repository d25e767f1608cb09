//! Groups, stripes and checksums, and their places in the files. See docs/state.md.

use std::ops::Range;
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::drive::DeviceShape;
use crate::units::{BLOCK, Block, BlockRange, Size};

/// The blocks that one page of checksums describes, and over which stripes interleave: 3 MiB.
pub const GROUP_BLOCKS: u64 = 768;
pub const PAGE: usize = BLOCK.as_usize();
/// The room for each of the header's two copies.
pub const HEADER_COPY: Size = Size::kib(32);
/// The groups that one page of the summary describes.
pub const SUMMARY_ENTRIES: usize = PAGE / 4 - 2;
/// The most pages of the summary that are read or written at once.
const PAGES_AT_ONCE: usize = 256;
/// A quarter of a group.
pub const MOST_STRIPES: usize = 192;

/// XXH3 cut to 32 bits. Under CRC32C every version of a block that ends in its own CRC32C, as
/// much of ext4's metadata does, would have the same checksum, and a lost write would pass.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Sum(pub u32);

impl Sum {
    /// A device's short last block counts as padded with zeros.
    pub fn of(block: &[u8]) -> Self {
        if block.len() == PAGE {
            return Self(XxHash3_64::oneshot(block) as u32);
        }
        let mut padded = [0; PAGE];
        padded[..block.len()].copy_from_slice(block);
        Self::of(&padded)
    }

    pub fn of_each(blocks: &[u8]) -> Vec<Self> {
        blocks.chunks(PAGE).map(Self::of).collect()
    }

    pub fn of_zeros() -> Self {
        static ZEROS: LazyLock<Sum> = LazyLock::new(|| Sum::of(&[]));
        *ZEROS
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Group(pub u32);

impl Group {
    pub fn of(block: Block) -> Self {
        Self((block.0 / GROUP_BLOCKS) as u32)
    }

    /// The numbers of the groups that `blocks` touches.
    pub fn span(blocks: BlockRange) -> Range<u32> {
        Self::of(blocks.start).0..blocks.end.0.div_ceil(GROUP_BLOCKS) as u32
    }

    /// Each group that `blocks` touches, with its part of them.
    pub fn split(blocks: BlockRange) -> impl Iterator<Item = (Self, BlockRange)> {
        let part = move |group: Self| BlockRange::at(group.start(), GROUP_BLOCKS).intersect(blocks);
        Self::span(blocks).map(Self).map(move |group| (group, part(group)))
    }

    pub fn start(self) -> Block {
        Block(u64::from(self.0) * GROUP_BLOCKS)
    }
}

/// Where `block` is in its group.
pub fn place(block: Block) -> usize {
    (block.0 % GROUP_BLOCKS) as usize
}

/// How many parity blocks each group has. A block's stripe is its place modulo that number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u8")]
pub struct Stripes(u8);

impl TryFrom<u8> for Stripes {
    type Error = &'static str;

    fn try_from(count: u8) -> Result<Self, Self::Error> {
        (usize::from(count) <= MOST_STRIPES).then_some(Self(count)).ok_or("too many stripes")
    }
}

impl Stripes {
    pub const NONE: Self = Self(0);
    /// 3%.
    pub const DEFAULT: Self = Self(23);

    /// As many as `overhead` pays for, if it is from 0.5% to 25%.
    pub fn within(overhead: f64) -> Option<Self> {
        (0.005..=0.25).contains(&overhead).then_some(Self((overhead * GROUP_BLOCKS as f64) as u8))
    }

    pub fn count(self) -> usize {
        self.0.into()
    }

    pub fn overhead(self) -> f64 {
        f64::from(self.0) / GROUP_BLOCKS as f64
    }

    /// The longest run of bad bytes that touches no stripe twice, wherever it starts.
    pub fn burst(self) -> Size {
        Size(u64::from(self.0.saturating_sub(1)) * BLOCK.0)
    }

    /// None without parity.
    pub fn of(self, block: Block) -> Option<usize> {
        place(block).checked_rem(self.count())
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub shape: DeviceShape,
    pub stripes: Stripes,
    /// Chosen when the checksums are begun, so that no page of another file passes for theirs.
    pub id: u64,
    /// The pages of the summary that lie at the start of the file. If the disk has grown since,
    /// each further one lies before the pages of its groups, so that nothing has to move.
    leading_pages: usize,
}

impl Layout {
    /// `first_size` is that of the disk when the checksums were begun.
    pub fn new(shape: DeviceShape, first_size: Size, stripes: Stripes, id: u64) -> Self {
        let groups = first_size.0.div_ceil(GROUP_BLOCKS * BLOCK.0) as usize;
        Self { shape, stripes, id, leading_pages: groups.div_ceil(SUMMARY_ENTRIES) }
    }

    /// The most that the files of checksums and of parity come to take.
    pub fn room(disk: Size, stripes: Stripes) -> [Size; 2] {
        let layout = Self::new(DeviceShape { size: disk, sector: BLOCK }, disk, stripes, 0);
        let end = Group(layout.groups());
        let checksums =
            layout.summary_at(0) + ((layout.summary_pages() + end.0 as usize) * PAGE) as u64;
        [Size(checksums), Size(if stripes == Stripes::NONE { 0 } else { layout.parity_at(end, 0) })]
    }

    pub fn disk(&self) -> BlockRange {
        self.shape.whole().touched_blocks()
    }

    pub fn groups(&self) -> u32 {
        Group::span(self.disk()).end
    }

    pub fn blocks_of(&self, group: Group) -> BlockRange {
        BlockRange::at(group.start(), GROUP_BLOCKS).intersect(self.disk())
    }

    /// The blocks that the last group gains or loses, or whose length changes, with a new `shape`.
    pub fn changed_by_resizing(&self, shape: DeviceShape) -> BlockRange {
        let shared = self.shape.size.min(shape.size).0;
        let end = if shape.size == self.shape.size { 0 } else { shared.div_ceil(BLOCK.0) };
        BlockRange::new(Block(shared / BLOCK.0), Block(end.next_multiple_of(GROUP_BLOCKS)))
    }

    pub fn members(&self, group: Group, stripe: usize) -> impl Iterator<Item = Block> + use<> {
        self.blocks_of(group).blocks().skip(stripe).step_by(self.stripes.count())
    }

    /// The bytes of `part` in `data`, which holds `whole`.
    pub fn slice<'a>(&self, data: &'a [u8], whole: BlockRange, part: BlockRange) -> &'a [u8] {
        &data[self.shape.extent_of(whole).index_of(self.shape.extent_of(part))]
    }

    pub fn summary_pages(&self) -> usize {
        (self.groups() as usize).div_ceil(SUMMARY_ENTRIES)
    }

    /// The groups that a page of the summary describes.
    pub fn groups_in(&self, page: usize) -> Range<u32> {
        let start = |page: usize| self.groups().min((page * SUMMARY_ENTRIES) as u32);
        start(page)..start(page + 1)
    }

    /// The pages of the summary from `first` on that can be read or written at once.
    pub fn summary_run(&self, first: usize) -> Range<usize> {
        first..self.leading_pages.min(self.summary_pages()).clamp(first + 1, first + PAGES_AT_ONCE)
    }

    pub fn summary_at(&self, page: usize) -> u64 {
        let before = if page < self.leading_pages { page } else { page * (SUMMARY_ENTRIES + 1) };
        2 * HEADER_COPY.0 + (before * PAGE) as u64
    }

    pub fn page_at(&self, group: Group) -> u64 {
        let summaries = self.leading_pages.max(group.0 as usize / SUMMARY_ENTRIES + 1);
        2 * HEADER_COPY.0 + ((summaries + group.0 as usize) * PAGE) as u64
    }

    pub fn parity_at(&self, group: Group, stripe: usize) -> u64 {
        ((1 + group.0 as usize * self.stripes.count() + stripe) * PAGE) as u64
    }

    fn own_sum(&self, at: u64, body: &[u8]) -> [u8; 4] {
        (XxHash3_64::oneshot_with_seed(self.id ^ at, body) as u32).to_le_bytes()
    }

    /// Pads `body` to a page that ends in a checksum of itself, its place and its file.
    pub fn close_page(&self, at: u64, mut body: Vec<u8>) -> Vec<u8> {
        body.resize(PAGE - 4, 0);
        body.extend(self.own_sum(at, &body));
        body
    }

    /// The body of `page`, unless it is damaged or belongs elsewhere.
    pub fn open_page<'a>(&self, at: u64, page: &'a [u8]) -> Option<&'a [u8]> {
        let (body, sum) = page.get(..PAGE)?.split_at(PAGE - 4);
        (self.own_sum(at, body) == sum).then_some(body)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_overhead_repairs_a_burst_of_88_kib() {
        assert_eq!(Stripes::within(0.03), Some(Stripes::DEFAULT));
        assert_eq!(Stripes::DEFAULT.burst(), Size::kib(88));
        assert_eq!(Stripes::within(0.25).map(Stripes::count), Some(MOST_STRIPES));
    }

    #[test]
    fn no_page_moves_or_shares_its_place_when_the_disk_grows() {
        let of_size = |gib| {
            let shape = DeviceShape { size: Size::gib(gib), sector: BLOCK };
            Layout::new(shape, Size::gib(4), Stripes::NONE, 0)
        };
        let (small, large) = (of_size(4), of_size(20));
        assert!((0..small.groups()).map(Group).all(|at| small.page_at(at) == large.page_at(at)));
        let pages = (0..large.groups()).map(|group| large.page_at(Group(group)));
        let summary = (0..large.summary_pages()).map(|page| large.summary_at(page));
        let mut places: Vec<_> = pages.chain(summary).collect();
        places.sort();
        assert!(places.windows(2).all(|pair| pair[1] - pair[0] == BLOCK.0));
    }

    #[test]
    fn versions_of_a_block_that_ends_in_its_own_crc_differ() {
        let version = |byte| {
            let mut block = vec![byte; PAGE - 4];
            block.extend(crc32c::crc32c(&block).to_le_bytes());
            block
        };
        assert_eq!(crc32c::crc32c(&version(1)), crc32c::crc32c(&version(2)));
        assert_ne!(Sum::of(&version(1)), Sum::of(&version(2)));
    }
}
