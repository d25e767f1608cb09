//! Where the blocks of a volume with a map lie, for a task that reads the device in the background.

use super::log::Log;
pub use super::log::locate::{Lookup, Place, Seal};
use crate::units::{Block, BlockRange};

/// Says where a volume's blocks lie on the device. Its ranges count the volume's blocks.
#[derive(Clone, Copy)]
pub struct BlockMap<'a>(pub(super) &'a Log);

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
