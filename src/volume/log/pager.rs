//! Reading the map's pages, and the sweep that moves the overlay into them.

use std::collections::{BTreeSet, HashSet};

use super::commands::{Commands, Purpose};
use super::findings::Findings;
use super::layout::{Page, VolumeBlock};
use super::map::Map;
use crate::drive::Outcome;
use crate::units::{Block, BlockRange};
use crate::volume::RequestId;

/// The sweep, the cleaner and the scrub start no reading of pages while this many are being read.
const PAGES_IN_FLIGHT: usize = 32;
/// Pages read along with one whose neighbours are likely to be needed: 114 MiB of the volume.
const READ_AHEAD: usize = 64;
/// The most pages that wait to be merged out of turn.
const RIPE_LIMIT: usize = 4096;

/// How the reading of a page ended.
pub enum Loaded {
    /// With where its first copy is, if that is bad.
    Good(Option<Block>),
    Broken,
}

#[derive(Default)]
pub struct Pager {
    loading: HashSet<Page>,
    /// Pages to merge as soon as they are at hand.
    ripe: BTreeSet<Page>,
    /// Pages whose second copy is being read because the first could not be.
    first_unreadable: BTreeSet<Page>,
    /// The latest broken page that was tried again, and for which change.
    retried: Option<(Page, RequestId)>,
    /// Where the sweep goes on.
    cursor: u64,
}

fn read_copy(page: Page, copy: usize, map: &Map, commands: &mut Commands) {
    let block = map.copies(page).expect("a blank page is at hand")[copy];
    commands.read(BlockRange::at(block, 1), Purpose::Page(page, copy));
}

impl Pager {
    pub fn load(&mut self, page: Page, map: &Map, commands: &mut Commands) {
        if !self.loading.contains(&page) {
            read_copy(page, 0, map, commands);
            self.read_ahead(page, map, commands);
            self.loading.insert(page);
        }
    }

    /// Saves a stream, or a small volume, a seek to the map and back for every page.
    fn read_ahead(&mut self, page: Page, map: &Map, commands: &mut Commands) {
        let first = map.layout().table_pages;
        let streams = page.0 > first && map.is_cached(Page(page.0 - 1));
        if !(streams || map.fits_cache()) || self.loading.len() >= PAGES_IN_FLIGHT {
            return;
        }
        let later = (page.0 + 1..first + map.layout().map_pages).map(Page);
        for next in later.take(READ_AHEAD.min(map.cache_pages() / 4)) {
            if map.at_hand(next).is_none() && !map.is_broken(next) && self.loading.insert(next) {
                read_copy(next, 0, map, commands);
            }
        }
    }

    /// Has `page` read, unless too many are being read. Returns whether it will be.
    pub fn try_load(&mut self, page: Page, map: &Map, commands: &mut Commands) -> bool {
        if self.loading.len() < PAGES_IN_FLIGHT {
            self.load(page, map, commands);
        }
        self.loading.contains(&page)
    }

    /// Gives a broken page one more try for each change, since the fault may have passed.
    /// Returns whether that try is under way.
    pub fn retry(&mut self, page: Page, id: RequestId, map: &Map, commands: &mut Commands) -> bool {
        if self.retried.replace((page, id)) != Some((page, id)) {
            self.load(page, map, commands);
        }
        self.loading.contains(&page)
    }

    /// Takes a copy of a page. None if the other copy is now being read.
    pub fn read_done(
        &mut self,
        (page, copy): (Page, usize),
        outcome: Outcome,
        map: &mut Map,
        findings: &mut Findings,
        commands: &mut Commands,
    ) -> Option<Loaded> {
        let slot = map.reference(page).slot() == Some(true);
        let [first, block] = [0, copy].map(|copy| map.layout().page_at(page, slot, copy));
        let first_was_readable = !self.first_unreadable.remove(&page);
        let genuine = outcome.as_ref().ok().filter(|bytes| map.is_genuine(page, bytes));
        if let Some(bytes) = genuine {
            findings.note_repaired(block);
            if copy == 1 {
                findings.note_flaw(first, first_was_readable);
            }
            map.admit(page, bytes);
        } else {
            if outcome.is_ok() {
                findings.note_flaw(block, true);
            }
            if copy == 0 {
                self.first_unreadable.extend(outcome.is_err().then_some(page));
                read_copy(page, 1, map, commands);
                return None;
            }
            self.ripe.remove(&page);
        }
        map.set_broken(page, genuine.is_none());
        self.loading.remove(&page);
        Some(genuine.map_or(Loaded::Broken, |_| Loaded::Good((copy == 1).then_some(first))))
    }

    pub fn merge_if_ripe(&mut self, page: Page, map: &mut Map) {
        if map.has_dirty_room() && self.ripe.remove(&page) {
            map.merge(page);
        }
    }

    /// If a run of changes has just passed through a page, it is as ready to merge as it will be.
    pub fn note_change(&mut self, block: VolumeBlock, map: &Map) {
        let page = map.layout().page_of(block);
        let blocks = map.layout().mapped_by(page);
        let half = map.layout().superblock.page_entries as usize / 2;
        if block.0 + 1 == blocks.end.0
            && self.ripe.len() < RIPE_LIMIT
            && map.overlay().range(blocks).nth(half).is_some()
        {
            self.ripe.insert(page);
        }
    }

    /// Merges pages in address order while the overlay is too large, or until it is empty if `all`.
    /// Going round and round, it finds each page with twice the mean number of changes, and reads
    /// and writes in one sweep.
    pub fn sweep(&mut self, all: bool, map: &mut Map, commands: &mut Commands) {
        let superblock = map.layout().superblock;
        let usual = (superblock.overlay_capacity / 2).min(superblock.volume_blocks / 12);
        let target = if all { 0 } else { usual as usize };
        let mut from = Page(0);
        while map.has_dirty_room()
            && let Some(&page) = self.ripe.range(from..).next()
        {
            if map.merge(page) {
                self.ripe.remove(&page);
            } else if !self.try_load(page, map, commands) {
                return;
            }
            from = Page(page.0 + 1);
        }
        let mut passed_over = 0;
        while map.overlay().len() > target
            && map.has_dirty_room()
            && passed_over <= map.broken_pages() + self.ripe.len()
        {
            let ahead = map.overlay().range(VolumeBlock(self.cursor)..).next();
            let Some((&block, _)) = ahead.or(map.overlay().first_key_value()) else { return };
            let page = map.layout().page_of(block);
            if map.is_broken(page) || self.ripe.contains(&page) {
                passed_over += 1;
            } else if !map.merge(page) {
                if !self.try_load(page, map, commands) {
                    return;
                }
                self.ripe.insert(page);
            }
            self.cursor = map.layout().mapped_by(page).end.0;
        }
    }
}
