//! Finds what is live in segments whose summaries are lost, by going through the whole map.

use std::collections::{BTreeMap, BTreeSet};

use super::Log;
use super::layout::{Page, Segment, VolumeBlock};
use super::map::entries;
use super::record::{Entry, Written};
use crate::units::Block;

/// One walk through the map serves this many segments, and this many results are kept.
const SEGMENTS_AT_ONCE: usize = 256;

/// The live blocks of a segment.
pub type Roll = BTreeMap<Block, Written>;

#[derive(Default)]
pub struct Census {
    due: BTreeSet<Segment>,
    counting: BTreeMap<Segment, Roll>,
    /// How many pages of the map have been gone through.
    done: u64,
    /// None where part of the map could not be read.
    results: BTreeMap<Segment, Option<Roll>>,
}

impl Census {
    pub fn is_busy(&self) -> bool {
        !(self.due.is_empty() && self.counting.is_empty())
    }

    /// What was found for `segment`. If it has yet to be counted, that is ordered, and the
    /// segment is mended again afterwards.
    pub fn result(&mut self, segment: Segment) -> Option<Option<Roll>> {
        let result = self.results.get(&segment).cloned();
        match result {
            None if !self.counting.contains_key(&segment) => _ = self.due.insert(segment),
            Some(None) => self.forget(segment),
            _ => {}
        }
        result
    }

    pub fn forget(&mut self, segment: Segment) {
        self.due.remove(&segment);
        self.counting.remove(&segment);
        self.results.remove(&segment);
    }
}

impl Log {
    pub(super) fn advance_census(&mut self) {
        let census = &mut self.census;
        if census.counting.is_empty() {
            // Earlier results must be used before they can make way.
            if census.due.is_empty() || self.mender.is_busy() {
                return;
            }
            let next = std::iter::from_fn(|| census.due.pop_first()).take(SEGMENTS_AT_ONCE);
            (census.counting, census.done) = (next.map(|own| (own, Roll::new())).collect(), 0);
            census.results.clear();
        }
        while self.census.done < self.layout.map_pages {
            let page = Page(self.layout.table_pages + self.census.done);
            if !self.count_page(page) && !self.paging.broken.contains(&page) {
                self.try_load_page(page);
                return;
            }
            self.census.done += 1;
        }
        for (segment, roll) in std::mem::take(&mut self.census.counting) {
            let is_whole = roll.len() as u64 >= self.map.tables.live(segment);
            self.census.results.insert(segment, is_whole.then_some(roll));
            self.mender.order(segment);
        }
    }

    /// Returns false if the page is not at hand.
    fn count_page(&mut self, page: Page) -> bool {
        if self.map.is_blank(page) {
            return true;
        }
        let Some(bytes) = self.map.at_hand(page) else { return false };
        let blocks = self.layout.mapped_by(page);
        let stored = (blocks.start.0..blocks.end.0).map(VolumeBlock).zip(entries(bytes));
        let recent = self.map.overlay.range(blocks).map(|(owner, own)| (*owner, own.entry()));
        for (owner, entry @ Entry { block, checksum }) in stored.chain(recent) {
            if let Some((segment, _)) = self.layout.locate(block)
                && let Some(roll) = self.census.counting.get_mut(&segment)
                && self.map.get(owner) == Some(entry)
            {
                roll.insert(block, Written { owner: Some(owner), checksum });
            }
        }
        true
    }
}
