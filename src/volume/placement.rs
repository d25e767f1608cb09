//! What a task that reads the device in the background must know of the volume on it.

use super::Volume;
use super::log::Log;
pub use super::log::locate::{Lookup, Place, Seal};
use crate::units::{Block, BlockRange, Time};

/// Says where a volume's blocks lie on the device. Its ranges count the volume's blocks.
#[derive(Clone, Copy)]
pub struct BlockMap<'a>(&'a Log);

impl<'a> BlockMap<'a> {
    /// The blocks that share `block`'s page of the map.
    pub fn page_around(self, block: Block) -> BlockRange {
        self.0.page_around(block)
    }

    /// Looks up `blocks`, which share a page. `fetched` is what was once read where that page lay.
    pub fn look_up(self, blocks: BlockRange, fetched: Option<&[u8]>) -> Lookup<'a> {
        self.0.look_up(blocks, fetched)
    }
}

impl Volume {
    /// None if each block of the volume is the same block of the device.
    pub fn block_map(&self) -> Option<BlockMap<'_>> {
        self.log().map(BlockMap)
    }

    /// The volume's blocks that change when `blocks` of the device are written in the background.
    /// A volume with a map only moves or restores its blocks that way.
    pub fn changed_by(&self, blocks: BlockRange) -> Option<BlockRange> {
        self.block_map().is_none().then_some(blocks)
    }

    /// Whether `validate` can judge `blocks` of the device yet. If not, it is getting ready to.
    pub fn can_validate(&mut self, now: Time, blocks: BlockRange) -> bool {
        self.guard_mut().is_none_or(|guard| guard.can_validate(now, blocks))
    }

    /// The runs of a background read that are known to be wrong, and must not be passed on. An
    /// ordinary read of them gives the right bytes or an error.
    pub fn validate(&mut self, now: Time, blocks: BlockRange, data: &[u8]) -> Vec<BlockRange> {
        self.guard_mut().map(|guard| guard.validate(now, blocks, data)).unwrap_or_default()
    }

    /// Whether an ordinary read may succeed where a background read has failed.
    pub fn repairs_on_read(&self) -> bool {
        !matches!(self, Self::Plain(_))
    }

    /// Whether it answers a write before the device has it.
    pub fn buffers_writes(&self) -> bool {
        matches!(self, Self::Log(_))
    }
}
