//! Finds the next background transfer, among the tasks in order of their claim on the disk.

use super::drive_state::DriveState;
use crate::drive::Kind;
use crate::sched::pick::{Offer, nearest_by_address, nearest_in_time, next_ahead};
use crate::sched::tasks::Task;
use crate::sched::{Policy, TaskId, Tasks};
use crate::units::{Block, BlockRange, BlockSet, Size, Span, Time};

/// A promoted command, and any background write, is at most this large.
const PROMOTED: Size = Size::kib(512);

pub type Transfer = (TaskId, Kind, BlockRange);

/// All that a search goes by. It changes nothing.
pub struct Search<'a> {
    pub now: Time,
    pub policy: &'a Policy,
    pub disk: Size,
    pub drive: &'a DriveState,
    pub tasks: &'a Tasks,
    pub suspects: &'a BlockSet,
}

impl Search<'_> {
    /// Each active task's writes and reads.
    pub fn candidates(&self) -> impl Iterator<Item = (&Task, Kind)> {
        let tasks = self.tasks.by_claim().into_iter();
        tasks
            .flat_map(|task| [(task, Kind::Write), (task, Kind::Read)])
            .filter(|(task, kind)| task.leads() && !task.wanted(*kind).open().is_empty())
    }

    pub fn offer<'a>(&'a self, task: &'a Task, kind: Kind, busy: &'a [BlockRange]) -> Offer<'a> {
        Offer::new(kind, task.wanted(kind), self.suspects, busy)
    }

    /// With no trusted profile: a read that look-ahead is on its way to, and how far ahead it is.
    pub fn ahead(&self, size: Size) -> Option<(Transfer, Size)> {
        let position = self.drive.position();
        let reading = self.drive.is_reading() && self.drive.trusted(self.policy).is_none();
        let (task, kind) =
            self.candidates().next().filter(|(_, kind)| reading && *kind == Kind::Read)?;
        let offer = self.offer(task, kind, &[]);
        let start = next_ahead(&offer, position).filter(|start| !self.drive.streams_to(*start))?;
        Some(((task.id, kind, offer.from(start, size)?), start.offset() - position))
    }

    pub fn promoted(&self) -> Option<Transfer> {
        let here = self.drive.position().block();
        let (task, run) = self.tasks.by_claim().into_iter().find_map(|task| {
            Some((task, task.promoted.run_from(here).or_else(|| task.promoted.run_from(Block(0)))?))
        })?;
        let kind = if task.writes.set().contains(run.start) { Kind::Write } else { Kind::Read };
        let busy = self.drive.flights().blocks();
        let offer = self.offer(task, kind, &busy).whole(task.wanted(kind));
        let blocks = offer.from(run.start, run.extent().len.min(PROMOTED))?;
        Some((task.id, kind, blocks))
    }

    /// Up to `size` of the nearest work of the first task that has any, where about `horizon` is
    /// likely to follow. With a profile it also gives the promised yield, and the time to spare.
    pub fn nearest(
        &self,
        size: Size,
        horizon: Size,
        conservatism: Span,
    ) -> Option<(Transfer, Option<f64>, Span)> {
        let (now, busy) = (self.now, self.drive.flights().blocks());
        self.candidates().find_map(|(task, kind)| {
            let offer = self.offer(task, kind, &busy);
            let by_address = nearest_by_address(&offer, self.drive.position())?;
            let idle_stream =
                self.drive.flights().count() == 0 && self.drive.streams_to(by_address);
            let timed =
                self.drive.trusted(self.policy).filter(|_| !idle_stream).and_then(|predictor| {
                    let head = predictor.model.ready(&predictor.leaving(now)?.0, now);
                    let margin = predictor.margin(kind) + conservatism;
                    nearest_in_time(&offer, &predictor.model, &head, margin, (horizon, self.disk))
                });
            let (start, size) = match timed {
                Some((pick, _)) => (pick.blocks.start, size.min(pick.blocks.extent().len)),
                None => (by_address, size),
            };
            let blocks =
                offer.from(start, if kind == Kind::Read { size } else { size.min(PROMOTED) })?;
            let (promise, spare) =
                timed.map_or((None, Span::ZERO), |(pick, spare)| (Some(pick.value), spare));
            Some(((task.id, kind, blocks), promise, spare))
        })
    }
}
