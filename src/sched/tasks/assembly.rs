//! Puts units of several blocks together from pieces that arrive in any order.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::device::DeviceShape;
use crate::units::{Block, BlockRange, Size};

/// The memory for one task's unfinished units. From `CROWDED` on, their missing blocks are promoted.
const LIMIT: Size = Size::mib(32);
const CROWDED: Size = Size::mib(24);

#[derive(Debug)]
struct Partial {
    unit: BlockRange,
    buffer: Vec<u8>,
    missing: u64,
}

pub enum Progress {
    Whole(Bytes),
    Kept,
    /// There is no room: the piece must be read again.
    Refused,
}

#[derive(Debug)]
pub struct Assembly {
    shape: DeviceShape,
    unit_blocks: u64,
    /// The end of each registered range by its start, from which its units are counted.
    ranges: BTreeMap<Block, Block>,
    partial: BTreeMap<Block, Partial>,
    held: Size,
}

impl Assembly {
    pub fn new(shape: DeviceShape, unit_blocks: u64) -> Self {
        Self {
            shape,
            unit_blocks,
            ranges: BTreeMap::new(),
            partial: BTreeMap::new(),
            held: Size::ZERO,
        }
    }

    /// `range` must have been passed to `forget`.
    pub fn register(&mut self, range: BlockRange) {
        self.ranges.insert(range.start, range.end);
    }

    pub fn unit_of(&self, block: Block) -> Option<BlockRange> {
        let (&start, &end) =
            self.ranges.range(..=block).next_back().filter(|(_, end)| block < **end)?;
        let first = block.minus((block.0 - start.0) % self.unit_blocks);
        Some(BlockRange::new(first, end.min(first.plus(self.unit_blocks))))
    }

    /// `range`, widened to whole units.
    pub fn widen(&self, range: BlockRange) -> BlockRange {
        let ends = [range.start, range.end.minus(1)].map(|block| self.unit_of(block));
        ends.into_iter().flatten().fold(range, BlockRange::hull)
    }

    /// Forgets the units that `range` touches, and returns it widened to them.
    pub fn forget(&mut self, range: BlockRange) -> BlockRange {
        let range = self.widen(range);
        self.drop_pieces(range);
        while let Some((&start, &end)) =
            self.ranges.range(..range.end).next_back().filter(|(_, end)| **end > range.start)
        {
            self.ranges.remove(&start);
            let kept = [BlockRange::new(start, range.start), BlockRange::new(range.end, end)];
            kept.into_iter().filter(|part| !part.is_empty()).for_each(|part| self.register(part));
        }
        range
    }

    /// Drops the pieces held of units that `range` touches, and returns those units.
    pub fn drop_pieces(&mut self, range: BlockRange) -> Vec<BlockRange> {
        let range = self.widen(range);
        let units: Vec<_> =
            self.partial.range(range.start..range.end).map(|(_, part)| part.unit).collect();
        for unit in &units {
            self.partial.remove(&unit.start);
            self.held -= self.shape.extent_of(*unit).len;
        }
        units
    }

    /// Takes `piece` of `unit`. No block may be given twice.
    pub fn add(&mut self, unit: BlockRange, piece: BlockRange, data: Bytes) -> Progress {
        if piece == unit {
            return Progress::Whole(data);
        }
        let extent = self.shape.extent_of(unit);
        if !self.partial.contains_key(&unit.start) {
            if self.held + extent.len > LIMIT {
                return Progress::Refused;
            }
            self.held += extent.len;
        }
        let empty =
            || Partial { unit, buffer: vec![0; extent.len.as_usize()], missing: unit.count() };
        let partial = self.partial.entry(unit.start).or_insert_with(empty);
        partial.buffer[extent.index_of(self.shape.extent_of(piece))].copy_from_slice(&data);
        partial.missing -= piece.count();
        if partial.missing > 0 {
            return Progress::Kept;
        }
        let whole = std::mem::take(&mut partial.buffer);
        self.drop_pieces(unit);
        Progress::Whole(whole.into())
    }

    /// The unit nearest to being whole, if room is short.
    pub fn most_urgent(&self) -> Option<BlockRange> {
        let crowded = Some(&self.partial).filter(|_| self.held > CROWDED)?;
        crowded.values().min_by_key(|partial| partial.missing).map(|partial| partial.unit)
    }
}
