//! The record of damaged blocks, and the rereading that keeps it true.

use serde::{Deserialize, Serialize};

use crate::sched::{Scheduler, TaskId, Work};
use crate::units::{BlockRange, BlockSet, Time};

/// How many repaired ranges are remembered.
const REPAIRED_LIMIT: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Damage {
    pub blocks: BlockRange,
    pub repaired: bool,
    /// Whether the blocks read with a wrong checksum, rather than not at all.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub mismatch: bool,
}

#[derive(Debug)]
pub struct DamageLog {
    /// Reads the blocks that a foreground request failed on, or wrote over.
    pub probe: TaskId,
    bad: BlockSet,
    repaired: BlockSet,
    mismatched: BlockSet,
    cured: BlockSet,
}

impl DamageLog {
    pub fn new(now: Time, saved: &[Damage], scheduler: &mut Scheduler) -> Self {
        let probe = scheduler.tasks.open(now, Work::Finite);
        let (bad, repaired, mismatched, cured) = Default::default();
        let mut log = Self { probe, bad, repaired, mismatched, cured };
        for damage in saved {
            let blocks = damage.blocks.intersect(scheduler.tasks.disk());
            if damage.mismatch {
                if damage.repaired { &mut log.cured } else { &mut log.mismatched }.insert(blocks);
            } else if damage.repaired {
                log.repaired.insert(blocks);
            } else {
                log.bad.insert(blocks);
                scheduler.suspect(blocks);
            }
        }
        log
    }

    /// Returns whether this is news.
    pub fn unreadable(&mut self, blocks: BlockRange) -> bool {
        self.repaired.remove(blocks);
        self.bad.insert(blocks) > 0
    }

    /// Has the blocks of a failed read tried singly and at once, apart from those known to be bad.
    pub fn suspected(&mut self, blocks: BlockRange, scheduler: &mut Scheduler) {
        scheduler.tasks.read(self.probe, blocks);
        self.bad.runs_in(blocks).for_each(|known| scheduler.tasks.abort(self.probe, known));
        scheduler.tasks.promote(self.probe, blocks);
    }

    pub fn rewritten(&mut self, blocks: BlockRange, scheduler: &mut Scheduler) {
        for known in self.bad.runs_in(blocks) {
            scheduler.tasks.read(self.probe, known);
            scheduler.tasks.promote(self.probe, known);
        }
    }

    /// Returns whether any of `blocks` was bad.
    pub fn recovered(&mut self, blocks: BlockRange) -> bool {
        for known in self.bad.runs_in(blocks) {
            self.repaired.insert(known);
        }
        for surplus in self.repaired.runs().skip(REPAIRED_LIMIT).collect::<Vec<_>>() {
            self.repaired.remove(surplus);
        }
        self.bad.remove(blocks) > 0
    }

    /// Returns whether this is news.
    pub fn mismatch(&mut self, blocks: BlockRange) -> bool {
        self.cured.remove(blocks);
        self.mismatched.insert(blocks) > 0
    }

    /// Blocks that mismatched have read well, or are no longer needed.
    pub fn cured(&mut self, blocks: BlockRange) {
        for known in self.mismatched.runs_in(blocks) {
            if self.cured.runs().nth(REPAIRED_LIMIT).is_none() {
                self.cured.insert(known);
            }
        }
        self.mismatched.remove(blocks);
    }

    pub fn has_mismatch_in(&self, blocks: BlockRange) -> bool {
        self.mismatched.overlaps(blocks)
    }

    pub fn is_unreadable(&self, blocks: BlockRange) -> bool {
        self.bad.count_in(blocks) == blocks.count()
    }

    pub fn unreadables(&self) -> impl Iterator<Item = BlockRange> + '_ {
        self.bad.runs()
    }

    pub fn mismatches(&self) -> impl Iterator<Item = BlockRange> + '_ {
        self.mismatched.runs()
    }

    /// Unrepaired ranges first, and each kind in address order.
    pub fn list(&self) -> impl Iterator<Item = Damage> + '_ {
        let sets = [
            (&self.bad, false, false),
            (&self.mismatched, false, true),
            (&self.repaired, true, false),
            (&self.cured, true, true),
        ];
        sets.into_iter().flat_map(|(set, repaired, mismatch)| {
            set.runs().map(move |blocks| Damage { blocks, repaired, mismatch })
        })
    }
}
