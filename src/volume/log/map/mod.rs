//! The block map: pages on the device behind a bounded cache, under an overlay of recent changes.
//!
//! A change goes to the overlay and needs no page. The entry that it hides stays counted in its
//! segment until the page is next at hand, when the change is *settled*. So every change to a
//! page that is at hand is settled, and a live count is never too low.

mod tables;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use bytes::Bytes;

pub use self::tables::{Reference, Tables, Usage};
use super::Tuning;
use super::layout::{Layout, Page, Segment, VolumeBlock};
use super::record::{BLOCK_LEN, ENTRY_LEN, Entry};
use crate::units::Block;

/// An `Entry` and a flag, flattened to take 16 bytes.
#[derive(Clone, Copy, Debug)]
pub struct Recent {
    block: Block,
    checksum: u32,
    pub settled: bool,
}

impl Recent {
    pub fn new(entry: Entry, settled: bool) -> Self {
        Self { block: entry.block, checksum: entry.checksum, settled }
    }

    pub fn entry(self) -> Entry {
        Entry { block: self.block, checksum: self.checksum }
    }
}

pub type Overlay = BTreeMap<VolumeBlock, Recent>;

pub struct Map {
    layout: Layout,
    tables: Tables,
    overlay: Overlay,
    /// Pages as they are on the device, each with whether it was used since the clock last passed.
    clean: HashMap<Page, (Bytes, bool)>,
    clock: VecDeque<Page>,
    cache_pages: usize,
    dirty: BTreeMap<Page, Bytes>,
    dirty_pages: usize,
    /// The pages that a checkpoint is writing, the tables' too.
    frozen: BTreeMap<Page, Bytes>,
    /// Blocks that have stopped being counted, for the owner to take.
    dead: Vec<Block>,
    /// Pages of which neither copy could be read when last tried.
    broken: BTreeSet<Page>,
}

pub fn entries(page: &[u8]) -> impl Iterator<Item = Entry> {
    page.chunks_exact(ENTRY_LEN).map(Entry::of)
}

impl Map {
    pub fn new(layout: Layout, tables: Tables, overlay: Overlay, tuning: Tuning) -> Self {
        let Tuning { cache_pages, dirty_pages, .. } = tuning;
        let (clean, clock, dirty, frozen, dead, broken) = Default::default();
        Self {
            layout,
            tables,
            overlay,
            clean,
            clock,
            cache_pages,
            dirty,
            dirty_pages,
            frozen,
            dead,
            broken,
        }
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    pub fn overlay(&self) -> &Overlay {
        &self.overlay
    }

    pub fn usage(&self, segment: Segment) -> Usage {
        self.tables.usage(segment)
    }

    pub fn live(&self, segment: Segment) -> u64 {
        self.usage(segment).live.into()
    }

    pub fn set_usage(&mut self, segment: Segment, usage: Usage) {
        self.tables.set_usage(segment, usage);
    }

    pub fn reference(&self, page: Page) -> Reference {
        self.tables.reference(page)
    }

    pub fn table_references(&self) -> &[Reference] {
        self.tables.references()
    }

    /// Where a page is stored. None if it is blank.
    pub fn copies(&self, page: Page) -> Option<[Block; 2]> {
        let slot = self.reference(page).slot()?;
        Some([0, 1].map(|copy| self.layout.page_at(page, slot, copy)))
    }

    pub fn cache_pages(&self) -> usize {
        self.cache_pages
    }

    pub fn fits_cache(&self) -> bool {
        self.layout.map_pages <= self.cache_pages as u64
    }

    pub fn is_broken(&self, page: Page) -> bool {
        self.broken.contains(&page)
    }

    pub fn broken_pages(&self) -> usize {
        self.broken.len()
    }

    pub fn set_broken(&mut self, page: Page, is_broken: bool) {
        _ = if is_broken { self.broken.insert(page) } else { self.broken.remove(&page) };
    }

    pub fn pop_dead(&mut self) -> Option<Block> {
        self.dead.pop()
    }

    /// The page, if it needs no reading.
    pub fn at_hand(&self, page: Page) -> Option<&[u8]> {
        let held = (self.dirty.get(&page).or_else(|| self.frozen.get(&page)))
            .or_else(|| self.clean.get(&page).map(|(bytes, _)| bytes));
        match held {
            Some(bytes) => Some(bytes),
            None => self.tables.reference(page).slot().is_none().then_some(&[0; BLOCK_LEN]),
        }
    }

    /// Whether no block of the page has data, as far as can be told without reading.
    pub fn is_blank(&self, page: Page) -> bool {
        self.tables.reference(page).slot().is_none()
            && !self.dirty.contains_key(&page)
            && self.overlay.range(self.layout.mapped_by(page)).next().is_none()
    }

    pub fn is_cached(&self, page: Page) -> bool {
        self.clean.contains_key(&page)
    }

    pub fn touch(&mut self, page: Page) {
        self.clean.entry(page).and_modify(|(_, used)| *used = true);
    }

    fn place(&self, block: VolumeBlock) -> usize {
        (block.0 % self.layout.superblock.page_entries) as usize * ENTRY_LEN
    }

    fn stored(&self, block: VolumeBlock) -> Option<Entry> {
        Some(Entry::of(&self.at_hand(self.layout.page_of(block))?[self.place(block)..]))
    }

    /// None if the block's page must be read first.
    pub fn get(&self, block: VolumeBlock) -> Option<Entry> {
        self.overlay.get(&block).map(|recent| recent.entry()).or_else(|| self.stored(block))
    }

    /// None also if the entry that a change hides is still counted.
    pub fn settled(&self, block: VolumeBlock) -> Option<Entry> {
        self.get(block).filter(|_| self.overlay.get(&block).is_none_or(|recent| recent.settled))
    }

    pub fn set(&mut self, block: VolumeBlock, entry: Entry) {
        let replaced = match self.overlay.get(&block) {
            Some(recent) => Some((recent.entry(), recent.settled)),
            None => self.stored(block).map(|stored| (stored, true)),
        };
        self.overlay
            .insert(block, Recent::new(entry, replaced.is_some_and(|(_, settled)| settled)));
        self.dead
            .extend(replaced.map(|(old, _)| old).filter(|old| !old.is_hole()).map(|old| old.block));
    }

    /// Whether `counted`, which is known to be counted as the data of `block`, still is its data.
    /// If so the overlay now says that, and if not it is settled. Neither needs the page.
    pub fn confirm(&mut self, block: VolumeBlock, counted: Entry) -> bool {
        let recent = self.overlay.entry(block).or_insert(Recent::new(counted, true));
        if recent.block != counted.block && !std::mem::replace(&mut recent.settled, true) {
            self.dead.push(counted.block);
        }
        recent.block == counted.block
    }

    /// Whether `bytes` is what the checkpoint says `page` holds.
    pub fn is_genuine(&self, page: Page, bytes: &[u8]) -> bool {
        self.tables.reference(page).matches(bytes)
            && (page.0 < self.layout.table_pages
                || entries(bytes).all(|entry| entry.is_possible(&self.layout)))
    }

    /// Takes in a genuine page that was not at hand.
    pub fn admit(&mut self, page: Page, bytes: &[u8]) {
        let blocks = self.layout.mapped_by(page);
        for (block, recent) in self.overlay.range_mut(blocks.clone()) {
            let stored = Entry::of(&bytes[(block.0 - blocks.start.0) as usize * ENTRY_LEN..]);
            if !std::mem::replace(&mut recent.settled, true) && !stored.is_hole() {
                self.dead.push(stored.block);
            }
        }
        self.cache(page, Bytes::copy_from_slice(bytes));
    }

    fn cache(&mut self, page: Page, bytes: Bytes) {
        if let Some(held) = self.clean.get_mut(&page) {
            held.0 = bytes;
            return;
        }
        while self.clean.len() >= self.cache_pages
            && let Some(oldest) = self.clock.pop_front()
        {
            match self.clean.get_mut(&oldest) {
                Some((_, used)) if *used => {
                    *used = false;
                    self.clock.push_back(oldest);
                }
                _ => drop(self.clean.remove(&oldest)),
            }
        }
        self.clean.insert(page, (bytes, false));
        self.clock.push_back(page);
    }

    /// Moves the overlay's changes into `page`, for the next checkpoint to write. Returns false
    /// if the page is not at hand.
    pub fn merge(&mut self, page: Page) -> bool {
        let Some(mut bytes) = self.at_hand(page).map(<[u8]>::to_vec) else { return false };
        let changed = self.overlay.range(self.layout.mapped_by(page));
        for (block, entry) in changed.map(|(at, recent)| (*at, recent.entry())).collect::<Vec<_>>()
        {
            entry.put(&mut &mut bytes[self.place(block)..]);
            self.overlay.remove(&block);
        }
        self.dirty.insert(page, bytes.into());
        true
    }

    /// Has the next checkpoint write `page` afresh. Returns false if it is not at hand.
    pub fn make_dirty(&mut self, page: Page) -> bool {
        if page.0 >= self.layout.table_pages {
            return self.merge(page);
        }
        self.tables.make_dirty(page);
        true
    }

    pub fn has_dirty_pages(&self) -> bool {
        !self.dirty.is_empty() || self.tables.is_dirty()
    }

    pub fn has_dirty_room(&self) -> bool {
        self.dirty.len() < self.dirty_pages
    }

    pub fn frozen(&self) -> &BTreeMap<Page, Bytes> {
        &self.frozen
    }

    /// Fixes the pages that a checkpoint will write.
    pub fn freeze(&mut self) {
        self.frozen = std::mem::take(&mut self.dirty);
        self.frozen.iter().for_each(|(page, bytes)| self.tables.renew(*page, bytes));
        self.frozen.extend(self.tables.freeze());
    }

    /// The checkpoint is durable.
    pub fn thaw(&mut self) {
        let pages = std::mem::take(&mut self.frozen).split_off(&Page(self.layout.table_pages));
        pages.into_iter().for_each(|(page, bytes)| self.cache(page, bytes));
    }
}
