//! Looks blocks up for background readers, which fetch the map's pages and the data themselves.

use super::layout::VolumeBlock;
use super::record::{ENTRY_LEN, Entry};
use super::store::Store;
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

/// `blocks` are the volume's, and share a page.
pub(super) fn look_up<'a>(
    store: &'a Store,
    blocks: BlockRange,
    fetched: Option<&[u8]>,
) -> Lookup<'a> {
    let page = store.layout.page_of(VolumeBlock(blocks.start.0));
    if store.map.is_blank(page) {
        return Lookup::Holes;
    }
    let fetched = fetched
        .filter(|bytes| store.map.at_hand(page).is_none() && store.map.is_genuine(page, bytes));
    let first = store.layout.mapped_by(page).start.0;
    let place = |block: Block| {
        let stored = || Some(Entry::of(&fetched?[(block.0 - first) as usize * ENTRY_LEN..]));
        let entry = store.map.get(VolumeBlock(block.0)).or_else(stored)?;
        Some(match store.writer.buffered(entry.block) {
            _ if entry.is_hole() => Place::Hole,
            Some(bytes) => Place::Memory(bytes),
            None => Place::Device(entry.block, Seal(entry.checksum)),
        })
    };
    match blocks.blocks().map(place).collect() {
        Some(places) => Lookup::Places(places),
        None => Lookup::Unpaged(store.map.copies(page).expect("a blank page is at hand")[0]),
    }
}
