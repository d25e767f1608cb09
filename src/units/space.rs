//! Sizes, and addresses on the device and in the volume.

unit! {
    /// A number of bytes.
    Size(u64)
}
unit! {
    /// A byte address on the device.
    DeviceOffset(u64)
}
unit! {
    /// A byte address in the volume that the file system sees.
    VolumeOffset(u64)
}
unit! {
    /// The number of a 4 KiB block of the device: the grain of background work.
    Block(u64)
}
amount!(Size);
point!(DeviceOffset, Size);
difference!(DeviceOffset, Size);
point!(VolumeOffset, Size);
difference!(VolumeOffset, Size);

/// The size of a `Block`. A device's last block may be shorter.
pub const BLOCK: Size = Size::kib(4);

impl Size {
    pub const ZERO: Self = Self(0);

    pub const fn kib(count: u64) -> Self {
        Self(count << 10)
    }

    pub const fn mib(count: u64) -> Self {
        Self(count << 20)
    }

    pub const fn gib(count: u64) -> Self {
        Self(count << 30)
    }

    pub const fn of(bytes: &[u8]) -> Self {
        Self(bytes.len() as u64)
    }

    pub const fn as_usize(self) -> usize {
        self.0 as usize
    }

    /// How many whole blocks fit.
    pub const fn blocks(self) -> u64 {
        self.0 / BLOCK.0
    }
}

impl DeviceOffset {
    /// The block that holds this byte.
    pub const fn block(self) -> Block {
        Block(self.0 / BLOCK.0)
    }

    /// The first block that starts at or after this byte.
    pub const fn next_block(self) -> Block {
        Block(self.0.div_ceil(BLOCK.0))
    }

    pub const fn distance(self, other: Self) -> Size {
        Size(self.0.abs_diff(other.0))
    }
}

impl Block {
    pub const fn offset(self) -> DeviceOffset {
        DeviceOffset(self.0 * BLOCK.0)
    }

    pub const fn plus(self, blocks: u64) -> Self {
        Self(self.0 + blocks)
    }

    /// Stops at the first block.
    pub const fn minus(self, blocks: u64) -> Self {
        Self(self.0.saturating_sub(blocks))
    }
}

/// Consecutive bytes of the device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extent {
    pub start: DeviceOffset,
    pub len: Size,
}

impl Extent {
    pub const fn new(start: DeviceOffset, len: Size) -> Self {
        Self { start, len }
    }

    /// Empty if `end` is not after `start`.
    pub fn between(start: DeviceOffset, end: DeviceOffset) -> Self {
        Self::new(start, end.max(start) - start)
    }

    pub fn end(self) -> DeviceOffset {
        self.start + self.len
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.start < other.end() && other.start < self.end()
    }

    pub fn covers(self, other: Self) -> bool {
        self.start <= other.start && other.end() <= self.end()
    }

    /// Every block with a byte in the extent.
    pub fn touched_blocks(self) -> BlockRange {
        BlockRange::new(self.start.block(), self.end().next_block())
    }

    /// The blocks that lie wholly in the extent.
    pub fn whole_blocks(self) -> BlockRange {
        BlockRange::new(self.start.next_block(), self.end().block())
    }

    /// Where `part` lies in a buffer that holds this extent.
    pub fn index_of(self, part: Self) -> std::ops::Range<usize> {
        (part.start - self.start).as_usize()..(part.end() - self.start).as_usize()
    }
}

/// The blocks from `start` up to, but without, `end`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct BlockRange {
    pub start: Block,
    pub end: Block,
}

impl BlockRange {
    /// Empty if `end` is not after `start`.
    pub fn new(start: Block, end: Block) -> Self {
        let end = end.max(start);
        Self { start, end }
    }

    pub fn at(start: Block, count: u64) -> Self {
        Self::new(start, start.plus(count))
    }

    pub fn count(self) -> u64 {
        self.end.0 - self.start.0
    }

    pub fn is_empty(self) -> bool {
        self.start >= self.end
    }

    pub fn contains(self, block: Block) -> bool {
        self.start <= block && block < self.end
    }

    pub fn intersect(self, other: Self) -> Self {
        Self::new(self.start.max(other.start), self.end.min(other.end))
    }

    pub fn overlaps(self, other: Self) -> bool {
        !self.intersect(other).is_empty()
    }

    /// The smallest range that holds both.
    pub fn hull(self, other: Self) -> Self {
        Self::new(self.start.min(other.start), self.end.max(other.end))
    }

    pub fn extent(self) -> Extent {
        Extent::between(self.start.offset(), self.end.offset())
    }

    pub fn blocks(self) -> impl Iterator<Item = Block> {
        (self.start.0..self.end.0).map(Block)
    }
}
