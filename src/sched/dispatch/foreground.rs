//! Sending foreground jobs.

use super::Scheduler;
use super::background::Cut;
use crate::drive::{Command, Kind, Operation};
use crate::sched::queue::Outset;
use crate::units::{Span, Time};

/// The second command is sent this long before the drive needs it: time for the host to wake
/// and to search the gap. Until then, each arrival widens the choice.
const LEAD: Span = Span::micros(500);

impl Scheduler {
    pub(super) fn poll_foreground(&mut self, now: Time) -> Option<Command> {
        if self.flights.count() >= self.depth() as usize || self.flights.is_neglecting(now) {
            return None;
        }
        if let Some((job, filled)) = self.pinned.take() {
            return Some(self.send_job(now, job, Some(filled)));
        }
        if self.queue.is_empty() {
            return None;
        }
        let leaving = self.trusted().filter(|_| self.depth() <= 2).and_then(|predictor| {
            let (head, _) = predictor.leaving(now)?;
            Some((head, head.at - predictor.model.profile.overhead - LEAD))
        });
        if let Some((head, due)) = leaving
            && now < due
            && !head.doubtful
            && self.flights.count() > 0
            && !self.queue.has_one_at(self.position.0)
        {
            self.wake_at(due);
            return None;
        }
        match self.cut_in(now) {
            Cut::In(command) => return Some(command),
            Cut::Draining => return None,
            Cut::No => {}
        }
        let order = self.order();
        let prediction = self.predictor.as_ref().zip(leaving.map(|(head, _)| head));
        let outset = Outset { now, position: self.position.0, prediction };
        let admits_writes = self.flights.admits_writes();
        let job =
            self.queue.take(order, outset, &self.suspects.blocks, |operation: &Operation| {
                let kind = operation.kind();
                (kind != Kind::Write || admits_writes)
                    && !(kind.changes_data()
                        && self.flights.races_background_write(operation.extent()))
            })?;
        self.forcing.note_foreground();
        if matches!(job.kind, Kind::Read | Kind::Write) {
            self.read_share.add(f64::from(job.kind == Kind::Read));
        }
        Some(self.send_job(now, job, None))
    }
}
