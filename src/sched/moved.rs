// MOVED: the old names of methods.

use super::{Scheduler, TaskId, Tasks};
use crate::units::{Span, Time};

impl Scheduler {
    pub fn begin_errand(&mut self, now: Time) -> Result<(), Time> {
        self.begin_lease(now)
    }

    pub fn errand_length(&self) -> Span {
        self.lease_length()
    }

    pub fn end_errand(&mut self, now: Time, waited: Span) {
        self.end_lease(now, waited);
    }
}

impl Tasks {
    pub fn follow_until(&mut self, task: TaskId, until: Time) {
        self.share_reads_until(task, until);
    }
}
