// MOVED: old names, until their callers are updated.
use super::*;
use crate::task::Scrub;
use crate::volume::checksums::{self, ChecksummedVolume};

impl dyn Volume {
    pub fn guard(&self) -> Option<&ChecksummedVolume> {
        self.downcast()
    }
}

impl Engine {
    pub fn control_scrub(&mut self, now: Time, control: Control) {
        self.control(now, Scrub::NAME, control)
    }
    pub fn scrub_status(&self, now: Time) -> status::TaskStatus {
        self.task_status(now, Scrub::NAME).unwrap()
    }
    pub fn remedy(&mut self, now: Time, order: checksums::Order) {
        self.repair(now, order)
    }
    pub fn has_remedied(&self) -> bool {
        !self.volume.is_repairing()
    }
}

impl Plain {
    pub fn submit(&mut self, now: Time, id: RequestId, request: Request, to: &mut Scheduler) {
        Volume::submit(self, now, id, request, to)
    }
    pub fn done(
        &mut self,
        now: Time,
        ticket: crate::sched::Ticket,
        outcome: Outcome,
        to: &mut Scheduler,
    ) {
        Volume::done(self, now, ticket, outcome, to)
    }
    pub fn poll_reply(&mut self) -> Option<(RequestId, Outcome)> {
        Volume::poll_reply(self)
    }
}
