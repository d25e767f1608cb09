//! The record of unreadable blocks, and the rereading that keeps it true.

use serde::{Deserialize, Serialize};

use crate::sched::{BlockSet, Scheduler, TaskId, TaskSpec, Work};
use crate::units::{BlockRange, Time};

/// How many repaired ranges are remembered.
const REPAIRED_LIMIT: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Damage {
    pub blocks: BlockRange,
    pub repaired: bool,
}

#[derive(Debug)]
pub struct DamageLog {
    /// Reads the blocks that a foreground request failed on, or wrote over.
    pub probe: TaskId,
    bad: BlockSet,
    repaired: BlockSet,
}

impl DamageLog {
    pub fn new(now: Time, saved: &[Damage], scheduler: &mut Scheduler) -> Self {
        let probe = scheduler.tasks.open(now, TaskSpec::blocks(Work::Finite));
        let mut log = Self { probe, bad: BlockSet::default(), repaired: BlockSet::default() };
        for damage in saved {
            let blocks = damage.blocks.intersect(scheduler.tasks.disk());
            if damage.repaired {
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

    /// Has the blocks of a failed read tried singly, apart from those already known to be bad.
    pub fn suspected(&mut self, blocks: BlockRange, scheduler: &mut Scheduler) {
        scheduler.tasks.read(self.probe, blocks);
        self.bad.runs_in(blocks).for_each(|known| scheduler.tasks.abort(self.probe, known));
    }

    pub fn rewritten(&mut self, blocks: BlockRange, scheduler: &mut Scheduler) {
        for known in self.bad.runs_in(blocks) {
            scheduler.tasks.read(self.probe, known);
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

    /// In address order, unrepaired ranges first.
    pub fn list(&self) -> impl Iterator<Item = Damage> + '_ {
        let bad = self.bad.runs().map(|blocks| Damage { blocks, repaired: false });
        bad.chain(self.repaired.runs().map(|blocks| Damage { blocks, repaired: true }))
    }
}
