//! A stream's two tasks in the scheduler. Ranges here count the device's blocks.

use crate::sched::{TaskId, Tasks, Work};
use crate::units::{BlockRange, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    Usual,
    /// Before other background work, but within the budget.
    First,
    /// Whatever the budget.
    Promoted,
}

#[derive(Clone, Copy, Debug)]
pub struct TaskPair {
    /// Wants every block of data.
    pub usual: TaskId,
    /// Wants those that go first as well, and the pages of a volume's map.
    pub first: TaskId,
}

impl TaskPair {
    pub fn open(now: Time, tasks: &mut Tasks) -> Self {
        let [usual, first] = [Work::Endless, Work::Finite].map(|work| tasks.open(now, work));
        Self { usual, first }
    }

    pub fn both(self) -> [TaskId; 2] {
        [self.usual, self.first]
    }

    pub fn read(self, blocks: BlockRange, urgency: Urgency, tasks: &mut Tasks) {
        tasks.read(self.usual, blocks);
        match urgency {
            Urgency::Usual => {}
            Urgency::First => drop(tasks.read(self.first, blocks)),
            Urgency::Promoted => tasks.promote(self.usual, blocks),
        }
    }

    pub fn abort(self, blocks: BlockRange, tasks: &mut Tasks) {
        self.both().into_iter().for_each(|task| tasks.abort(task, blocks));
    }
}
