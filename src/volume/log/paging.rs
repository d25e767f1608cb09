//! Reading the map's pages, and the sweep that moves the overlay into them.

use std::collections::{BTreeSet, HashMap};

use super::change::Wait;
use super::layout::{Page, VolumeBlock};
use super::read::Part;
use super::{Log, Purpose};
use crate::device::{Operation, Outcome};
use crate::units::BlockRange;
use crate::volume::RequestId;

/// The sweep, the cleaner and the scrub start no reading of pages while this many are being read.
const PAGES_IN_FLIGHT: usize = 32;
/// Pages read along with one whose neighbours are likely to be needed: 114 MiB of the volume.
const READ_AHEAD: usize = 64;
/// The most pages that wait to be merged out of turn.
const RIPE_LIMIT: usize = 4096;

#[derive(Default)]
pub struct Paging {
    /// The pages being read, with the reads that wait for each.
    loading: HashMap<Page, Vec<Part>>,
    /// Pages to merge as soon as they are at hand.
    ripe: BTreeSet<Page>,
    /// Pages of which neither copy could be read when last tried.
    pub broken: BTreeSet<Page>,
    /// Pages whose second copy is being read because the first could not be.
    first_unreadable: BTreeSet<Page>,
    /// The latest broken page that was tried again, and for which change.
    retried: Option<(Page, RequestId)>,
    /// Where the sweep goes on.
    cursor: u64,
}

impl Log {
    /// Has `page` read. Returns the list of those who wait for it.
    pub(super) fn load_page(&mut self, page: Page) -> &mut Vec<Part> {
        if !self.paging.loading.contains_key(&page) {
            self.read_copy(page, 0);
            self.read_ahead(page);
        }
        self.paging.loading.entry(page).or_default()
    }

    /// Saves a stream, or a small volume, a seek to the map and back for every page.
    fn read_ahead(&mut self, page: Page) {
        let (first, cache) = (self.layout.table_pages, self.tuning.cache_pages);
        let streams = page.0 > first && self.map.is_cached(Page(page.0 - 1));
        let fits = self.layout.map_pages <= cache as u64;
        if !(streams || fits) || self.paging.loading.len() >= PAGES_IN_FLIGHT {
            return;
        }
        for next in
            (page.0 + 1..first + self.layout.map_pages).take(READ_AHEAD.min(cache / 4)).map(Page)
        {
            if self.map.at_hand(next).is_none()
                && !self.paging.broken.contains(&next)
                && !self.paging.loading.contains_key(&next)
            {
                self.read_copy(next, 0);
                self.paging.loading.insert(next, Vec::new());
            }
        }
    }

    /// Has `page` read, unless too many are being read. Returns whether it will be.
    pub(super) fn try_load_page(&mut self, page: Page) -> bool {
        let loading = &self.paging.loading;
        let may = loading.len() < PAGES_IN_FLIGHT || loading.contains_key(&page);
        if may {
            self.load_page(page);
        }
        may
    }

    /// Gives a broken page one more try for each change, since the fault may have passed.
    /// Returns whether that try is under way.
    pub(super) fn retry_page(&mut self, page: Page, change: RequestId) -> bool {
        if self.paging.retried.replace((page, change)) != Some((page, change)) {
            self.load_page(page);
        }
        self.paging.loading.contains_key(&page)
    }

    fn read_copy(&mut self, page: Page, copy: usize) {
        let slot = self.map.tables.reference(page).slot().expect("a blank page is at hand");
        let block = BlockRange::at(self.layout.page_at(page, slot, copy), 1);
        self.send(Operation::Read(block.extent()), Purpose::Page(page, copy));
    }

    pub(super) fn page_read(&mut self, page: Page, copy: usize, outcome: Outcome) {
        let genuine = outcome.as_ref().ok().filter(|bytes| self.map.is_genuine(page, bytes));
        let slot = self.map.tables.reference(page).slot() == Some(true);
        let [first, block] = [0, copy].map(|copy| self.layout.page_at(page, slot, copy));
        let first_was_readable = !self.paging.first_unreadable.remove(&page);
        if let Some(bytes) = genuine {
            self.findings.note_repaired(block);
            if copy == 1 {
                self.findings.note_flaw(first, first_was_readable);
                self.restorer.order(first);
            }
            self.paging.broken.remove(&page);
            self.map.admit(page, bytes);
            self.bury();
        } else {
            if outcome.is_ok() {
                self.findings.note_flaw(block, true);
            }
            if copy == 0 {
                self.paging.first_unreadable.extend(outcome.is_err().then_some(page));
                return self.read_copy(page, 1);
            }
            self.paging.broken.insert(page);
            self.paging.ripe.remove(&page);
        }
        for part in self.paging.loading.remove(&page).unwrap_or_default() {
            if genuine.is_some() { self.read_part(part) } else { self.fail_part(part) }
        }
        self.sift_with(page);
        self.judge_suspects();
        if self.has_dirty_room() && self.paging.ripe.remove(&page) {
            self.map.merge(page);
        }
    }

    /// Called once `block` has changed.
    pub(super) fn note_change(&mut self, block: VolumeBlock) {
        let page = self.layout.page_of(block);
        let blocks = self.layout.mapped_by(page);
        let half = self.layout.superblock.page_entries as usize / 2;
        // A run of changes has just passed through the page, so it is as ready as it will be.
        if block.0 + 1 == blocks.end.0
            && self.paging.ripe.len() < RIPE_LIMIT
            && self.map.overlay.range(blocks).nth(half).is_some()
        {
            self.paging.ripe.insert(page);
        }
        // A map that fits the cache is read once, and from then on every live count is exact.
        // And a lost block that has been overwritten should not go on being reported.
        let fits = self.layout.map_pages <= self.tuning.cache_pages as u64;
        if (fits || !self.findings.lost.is_empty()) && self.map.at_hand(page).is_none() {
            self.try_load_page(page);
        }
    }

    pub(super) fn has_dirty_room(&self) -> bool {
        self.map.dirty_pages() < self.tuning.dirty_pages
    }

    /// Merges pages in address order while the overlay is too large. Going round and round, it
    /// finds each page with twice the mean number of changes, and reads and writes in one sweep.
    pub(super) fn sweep(&mut self) {
        let superblock = self.layout.superblock;
        // Unsettled changes may hide all the dead blocks there are.
        let hidden = self.wait == Some(Wait::Segment) && self.cleaner.is_at_a_loss();
        let usual = (superblock.overlay_capacity / 2).min(superblock.volume_blocks / 12);
        let target = if hidden { 0 } else { usual as usize };
        let mut from = Page(0);
        while self.has_dirty_room()
            && let Some(&page) = self.paging.ripe.range(from..).next()
        {
            if self.map.merge(page) {
                self.paging.ripe.remove(&page);
            } else if !self.try_load_page(page) {
                return;
            }
            from = Page(page.0 + 1);
        }
        let mut passed_over = 0;
        while self.map.overlay.len() > target
            && self.has_dirty_room()
            && passed_over <= self.paging.broken.len() + self.paging.ripe.len()
        {
            let overlay = &self.map.overlay;
            let ahead = overlay.range(VolumeBlock(self.paging.cursor)..).next();
            let Some((&block, _)) = ahead.or(overlay.first_key_value()) else { return };
            let page = self.layout.page_of(block);
            if self.paging.broken.contains(&page) || self.paging.ripe.contains(&page) {
                passed_over += 1;
            } else if !self.map.merge(page) {
                if !self.try_load_page(page) {
                    return;
                }
                self.paging.ripe.insert(page);
            }
            self.paging.cursor = self.layout.mapped_by(page).end.0;
        }
    }
}
