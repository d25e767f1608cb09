//! What all parts of the volume work on: the disk, the state folder, and what is known of each block.

use super::cache::{Cache, Change};
use super::doubt::Doubt;
use super::flaws::Flaws;
use super::layout::{Group, Layout, PAGE, Sum};
use super::metadata::MetadataQueue;
use super::page::Page;
use super::transfers::Transfers;
use crate::sched::Caution;
use crate::units::{BlockRange, BlockSet, Time};

#[derive(Debug)]
pub struct Shared {
    pub now: Time,
    pub layout: Layout,
    pub disk: Transfers,
    pub folder: MetadataQueue,
    pub cache: Cache,
    pub flaws: Flaws,
    pub doubt: Doubt,
    /// As of the latest `advance`.
    pub caution: Caution,
}

impl Shared {
    pub fn has_checksums(&self) -> bool {
        self.cache.summary().is_some()
    }

    pub fn has_parity(&self) -> bool {
        self.layout.stripes.count() > 0
    }

    pub fn may_rebuild(&self, blocks: BlockRange) -> bool {
        self.has_parity() || self.flaws.has_spare_in(blocks)
    }

    pub fn is_crowded(&self) -> bool {
        self.cache.is_crowded(&self.folder)
    }

    /// None until it has been loaded.
    pub fn page(&mut self, group: Group) -> Option<&Page> {
        self.cache.page(group, &mut self.folder)
    }

    /// Whether the pages of `blocks` are at hand, or past waiting for. If not, they are on their way.
    pub fn has_pages(&mut self, blocks: BlockRange) -> bool {
        let mut has =
            |group| self.page(group).is_some() || self.cache.is_overdue(group, &self.folder);
        Group::span(blocks).filter(|group| !has(Group(*group))).count() == 0
    }

    pub fn apply(&mut self, group: Group, change: Change) {
        self.cache.apply(group, change, &mut self.folder);
    }

    /// The blocks hold what they should.
    pub fn clear(&mut self, blocks: BlockRange) {
        self.flaws.clear(blocks);
        self.doubt.clear(blocks);
    }

    pub fn note_unreadable(&mut self, blocks: BlockRange) {
        self.flaws.unreadable.insert(blocks);
        self.doubt.note_differing(blocks);
    }

    /// Those of `blocks` that are known to be damaged, or that differ from a page in memory though
    /// they are not in doubt.
    pub fn suspects(&mut self, blocks: BlockRange, data: &[u8]) -> BlockSet {
        let mut suspects = BlockSet::default();
        self.flaws.mismatches_in(blocks).for_each(|run| _ = suspects.insert(run));
        for (group, part) in Group::split(blocks) {
            let Some(page) = self.cache.page(group, &mut self.folder) else { continue };
            let pieces = self.layout.slice(data, blocks, part).chunks(PAGE);
            for (block, bytes) in part.blocks().zip(pieces) {
                let differs = page.sum(block).is_some_and(|sum| sum != Sum::of(bytes));
                if differs && !suspects.contains(block) && !self.doubt.excuses(block) {
                    suspects.insert(BlockRange::at(block, 1));
                }
            }
        }
        suspects
    }

    /// Has `sums`, which are those of `blocks` as they were read, compared or learnt. Known damage
    /// is left out, so that it is never learnt.
    pub fn compare(&mut self, group: Group, blocks: BlockRange, sums: &[Sum]) {
        let (mut start, ends) = (blocks.start, [BlockRange::at(blocks.end, 0)]);
        for damaged in self.flaws.mismatches_in(blocks).chain(ends) {
            let part = &sums
                [(start.0 - blocks.start.0) as usize..(damaged.start.0 - blocks.start.0) as usize];
            if !part.is_empty() {
                self.cache.apply(group, Change::Check(start, part.to_vec()), &mut self.folder);
            }
            start = damaged.end;
        }
    }
}
