//! Looks blocks up for background readers, which fetch the map's pages and the data themselves.

use super::Log;
use super::layout::VolumeBlock;
use super::record::{ENTRY_LEN, Entry};
use crate::units::{Block, BlockRange};

/// What a block's bytes must agree with, wherever the cleaner moves them.
#[derive(Clone, Copy, Debug)]
pub struct Seal(u32);

impl Seal {
    pub fn matches(self, bytes: &[u8]) -> bool {
        Entry { checksum: self.0, ..Entry::HOLE }.matches(bytes)
    }
}

/// Where a block of the volume is now.
pub enum Place<'a> {
    Hole,
    /// It has yet to reach the device.
    Memory(&'a [u8]),
    Device(Block, Seal),
}

pub enum Lookup<'a> {
    Holes,
    /// One for each block asked about.
    Places(Vec<Place<'a>>),
    /// The page of the map in this block of the device must be read first.
    Unpaged(Block),
}

/// Ranges here count the volume's blocks.
impl Log {
    /// The blocks that share `block`'s page of the map.
    pub fn page_around(&self, block: Block) -> BlockRange {
        let mapped = self.layout.mapped_by(self.layout.page_of(VolumeBlock(block.0)));
        BlockRange::new(Block(mapped.start.0), Block(mapped.end.0))
    }

    /// Looks up `blocks`, which share a page. `fetched` is what was once read where that page
    /// lay: it is used only if it is still the page, and stays out of the foreground's cache.
    pub fn look_up(&self, blocks: BlockRange, fetched: Option<&[u8]>) -> Lookup<'_> {
        let page = self.layout.page_of(VolumeBlock(blocks.start.0));
        if self.map.is_blank(page) {
            return Lookup::Holes;
        }
        let fetched = fetched
            .filter(|bytes| self.map.at_hand(page).is_none() && self.map.is_genuine(page, bytes));
        let first = self.layout.mapped_by(page).start.0;
        let place = |block: Block| {
            let stored = || Some(Entry::of(&fetched?[(block.0 - first) as usize * ENTRY_LEN..]));
            let entry = self.map.get(VolumeBlock(block.0)).or_else(stored)?;
            Some(match self.buffered(entry.block) {
                _ if entry.is_hole() => Place::Hole,
                Some(bytes) => Place::Memory(bytes),
                None => Place::Device(entry.block, Seal(entry.checksum)),
            })
        };
        blocks.blocks().map(place).collect::<Option<_>>().map_or_else(
            || {
                let slot = self.map.tables.reference(page).slot().expect("a blank page is at hand");
                Lookup::Unpaged(self.layout.page_at(page, slot, 0))
            },
            Lookup::Places,
        )
    }
}
