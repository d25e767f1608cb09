//! Finds what is live in segments whose summaries are lost, by going through the whole map.

use std::collections::{BTreeMap, BTreeSet};

use crate::volume::log::layout::{Page, Segment, VolumeBlock};
use crate::volume::log::map::{Map, entries};
use crate::volume::log::parity::Roll;
use crate::volume::log::record::{Entry, Written};
use crate::volume::log::store::Store;

/// One walk through the map serves this many segments, and this many results are kept.
const SEGMENTS_AT_ONCE: usize = 256;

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
    /// segment is repaired again afterwards.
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

    /// Returns the segments whose count has ended. Earlier results must be used before they can
    /// make way, so a new walk starts only if `may_begin`.
    pub fn advance(&mut self, may_begin: bool, store: &mut Store) -> Vec<Segment> {
        if self.counting.is_empty() {
            if self.due.is_empty() || !may_begin {
                return Vec::new();
            }
            let next = std::iter::from_fn(|| self.due.pop_first()).take(SEGMENTS_AT_ONCE);
            (self.counting, self.done) = (next.map(|own| (own, Roll::new())).collect(), 0);
            self.results.clear();
        }
        while self.done < store.layout.map_pages {
            let page = Page(store.layout.table_pages + self.done);
            if !self.count_page(page, &store.map) && !store.map.is_broken(page) {
                store.try_load(page);
                return Vec::new();
            }
            self.done += 1;
        }
        for (segment, roll) in std::mem::take(&mut self.counting) {
            let is_whole = roll.len() as u64 >= store.map.live(segment);
            self.results.insert(segment, is_whole.then_some(roll));
        }
        self.results.keys().copied().collect()
    }

    /// Returns false if the page is not at hand.
    fn count_page(&mut self, page: Page, map: &Map) -> bool {
        if map.is_blank(page) {
            return true;
        }
        let Some(bytes) = map.at_hand(page) else { return false };
        let blocks = map.layout().mapped_by(page);
        let stored = (blocks.start.0..blocks.end.0).map(VolumeBlock).zip(entries(bytes));
        let recent = map.overlay().range(blocks).map(|(owner, own)| (*owner, own.entry()));
        for (owner, entry @ Entry { block, checksum }) in stored.chain(recent) {
            if let Some((segment, _)) = map.layout().locate(block)
                && let Some(roll) = self.counting.get_mut(&segment)
                && map.get(owner) == Some(entry)
            {
                roll.insert(block, Written { owner: Some(owner), checksum });
            }
        }
        true
    }
}
