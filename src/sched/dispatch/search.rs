//! Finds the next background transfer, among the tasks in order of their claim on the disk.

use super::drive_state::DriveState;
use crate::drive::Kind;
use crate::sched::pick::{Offer, nearest_by_address, nearest_in_time, start_behind};
use crate::sched::tasks::Task;
use crate::sched::{Policy, TaskId, Tasks};
use crate::units::{Block, BlockRange, BlockSet, DeviceOffset, Size, Span, Time};

/// A promoted command, and any background write, is at most this large.
const PROMOTED: Size = Size::kib(512);

/// To read through a larger hole takes longer than a turn, in which a seek gets anywhere near.
const LONGEST_HOLE: Size = Size::mib(2);

pub type Transfer = (TaskId, Kind, BlockRange);

/// Where a task's nearest work starts.
#[derive(Clone, Copy, Debug)]
pub struct Found {
    task: TaskId,
    kind: Kind,
    start: Block,
    /// The root of the distance as a share of the disk, unless the drive reads on to it.
    pub jump: Option<f64>,
    /// With a profile: the seek, and how long the command could be held back and still catch it.
    pub timing: Option<(Span, Span)>,
}

/// All that a search goes by. It changes nothing.
pub struct Search<'a> {
    pub now: Time,
    pub policy: &'a Policy,
    pub disk: Size,
    pub drive: &'a DriveState,
    pub tasks: &'a Tasks,
    /// Where the foreground's sequential read has got to, if it is making one.
    pub stream: Option<DeviceOffset>,
    /// What a seek is allowed beyond the predictor's margin.
    pub conservatism: Span,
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

    /// The nearest work of the first task that has any, where about `horizon` is likely to follow.
    pub fn nearest(&self, horizon: Size) -> Option<Found> {
        let (now, busy, position) =
            (self.now, self.drive.flights().blocks(), self.drive.position());
        self.candidates().find_map(|(task, kind)| {
            let offer = self.offer(task, kind, &busy);
            let mut start = nearest_by_address(&offer, position)?;
            let reads_on = self.drive.streams_to(start) && self.stream != Some(position);
            let is_ours =
                self.drive.flights().count() == 0 || self.drive.flights().has_background();
            let mut timing = None;
            if let Some(stream) = self.stream.filter(|_| kind == Kind::Read && !reads_on) {
                // What lies ahead of a stream will be read for nothing, so it is left until last.
                let end = DeviceOffset(0) + self.disk;
                start = start_behind(&offer, stream).or_else(|| start_behind(&offer, end))?;
            } else if !(reads_on && is_ours)
                && let Some(predictor) = self.drive.trusted(self.policy)
                && let Some((head, _)) = predictor.leaving(now).filter(|(head, _)| !head.doubtful)
            {
                let (model, margin) =
                    (&predictor.model, predictor.margin(kind) + self.conservatism);
                let limits = (horizon, self.disk);
                if let Some(best) =
                    nearest_in_time(&offer, model, &model.ready(&head, now), margin, limits)
                {
                    (start, timing) = (best.0, Some(best.1));
                }
            }
            let jumps = kind != Kind::Read || !self.drive.streams_to(start);
            let jump = jumps.then(|| (start.offset().distance(position) / self.disk).sqrt());
            offer.from(start, Size::ZERO)?;
            Some(Found { task: task.id, kind, start, jump, timing })
        })
    }

    /// Up to `size` of what was found.
    pub fn transfer(&self, found: &Found, size: Size) -> Option<Transfer> {
        let (busy, Found { task, kind, start, .. }) = (self.drive.flights().blocks(), *found);
        let own = self.tasks.active().find(|own| own.id == task)?;
        let size = if kind == Kind::Read { size } else { size.min(PROMOTED) };
        Some((task, kind, self.offer(own, kind, &busy).from(start, size)?))
    }

    /// The next wanted blocks that the drive would reach by reading on, and the hole before them.
    pub fn ahead(&self) -> Option<(Found, Size)> {
        let (task, kind) = self.candidates().next().filter(|(_, kind)| *kind == Kind::Read)?;
        let here = self.drive.position().next_block();
        let start = task.reads.open().run_from(here).filter(|_| self.drive.streams_to(here))?.start;
        let hole =
            if self.drive.streams_to(start) { Size::ZERO } else { start.offset() - here.offset() };
        let is_clear = hole == Size::ZERO
            || (hole <= LONGEST_HOLE && !self.suspects.overlaps(BlockRange::new(here, start)));
        let found = Found { task: task.id, kind, start, jump: None, timing: None };
        (is_clear && self.stream != Some(self.drive.position())).then_some((found, hole))
    }

    /// Up to `size` towards what `ahead` found, through the hole if there is one.
    pub fn read_on(&self, found: &Found, hole: Size, size: Size) -> Option<Transfer> {
        let through = BlockRange::at(self.drive.position().next_block(), size.min(hole).blocks());
        if through.is_empty() {
            self.transfer(found, size)
        } else {
            Some((found.task, found.kind, through))
        }
    }
}
