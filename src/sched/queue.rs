//! Foreground operations that wait to be sent, and the order in which they go.

use std::collections::VecDeque;

use smallvec::{SmallVec, smallvec};

use super::{Order, Ticket};
use crate::drive::{Head, Kind, Operation, Pieces, Predictor};
use crate::units::{BlockSet, DeviceOffset, Extent, Size, Span, Time};

const MERGE_SIZE: Size = Size::mib(1);
const MERGE_COUNT: usize = 128;
/// Positioning times are predicted for this many of the oldest operations.
const CANDIDATES: usize = 64;
/// While any operation is overdue, every this-many-th command takes the most overdue. Taking
/// them all in turn would make an overloaded disk slower still.
const OVERDUE_TURN: u32 = 4;

/// How long an operation waits before it is overdue.
pub fn timeout(kind: Kind) -> Span {
    if kind == Kind::Read { Span::millis(300) } else { Span::millis(1000) }
}

/// Whether this many writes of this total size are write-back, rather than a few clients'.
pub fn is_write_back(count: usize, size: Size) -> bool {
    count > 12 || size > Size::mib(1)
}

#[derive(Clone, Debug)]
pub struct Waiting {
    pub ticket: Ticket,
    pub operation: Operation,
    pub arrived: Time,
    /// It failed as part of a larger command, so it goes by itself.
    pub alone: bool,
}

/// Adjacent operations of one kind, in address order, that go as one command.
#[derive(Clone, Debug)]
pub struct Job {
    pub kind: Kind,
    pub extent: Extent,
    pub members: SmallVec<[Waiting; 1]>,
}

impl Job {
    pub fn operation(&self) -> Operation {
        match self.kind {
            Kind::Read => Operation::Read(self.extent),
            Kind::Write => {
                let mut pieces = Pieces::new();
                for member in &self.members {
                    if let Operation::Write(_, own) = &member.operation {
                        pieces.extend(own.iter().cloned());
                    }
                }
                Operation::Write(self.extent, pieces)
            }
            Kind::Zero => Operation::Zero(self.extent),
            Kind::Flush => Operation::Flush,
        }
    }
}

/// What the order may go by.
#[derive(Clone, Copy)]
pub struct Origin<'a> {
    pub now: Time,
    /// The end of the latest command.
    pub position: DeviceOffset,
    pub prediction: Option<(&'a Predictor, Head)>,
}

#[derive(Debug, Default)]
pub struct Queue {
    /// Oldest first.
    waiting: VecDeque<Waiting>,
    since_overdue: u32,
    wrote_last: bool,
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn push(&mut self, waiting: Waiting) {
        let place = self.waiting.partition_point(|other| other.arrived <= waiting.arrived);
        self.waiting.insert(place, waiting);
    }

    pub fn has_one_at(&self, position: DeviceOffset) -> bool {
        self.waiting.iter().any(|waiting| waiting.operation.extent().start == position)
    }

    pub fn has(&self, is_sought: impl Fn(&Operation) -> bool) -> bool {
        self.waiting.iter().any(|waiting| is_sought(&waiting.operation))
    }

    /// Takes the next job among the operations that `may_go` lets through.
    pub fn take(
        &mut self,
        order: Order,
        origin: Origin<'_>,
        suspects: &BlockSet,
        may_go: impl Fn(&Operation) -> bool,
    ) -> Option<Job> {
        let index = self.choose(order, origin, &may_go)?;
        let first = self.waiting.remove(index)?;
        let (kind, extent) = (first.operation.kind(), first.operation.extent());
        self.wrote_last = kind.changes_data();
        let merges = |waiting: &Waiting| {
            waiting.operation.kind() == kind
                && matches!(kind, Kind::Read | Kind::Write)
                && !waiting.alone
                // A drive cannot write part of a bad physical sector.
                && (kind == Kind::Write
                    || !suspects.overlaps(waiting.operation.extent().touched_blocks()))
                && may_go(&waiting.operation)
        };
        let mut job = Job { kind, extent, members: smallvec![first] };
        while job.members.len() < MERGE_COUNT && merges(&job.members[0]) {
            let neighbour = self.waiting.iter().position(|waiting| {
                let other = waiting.operation.extent();
                (other.start == job.extent.end() || other.end() == job.extent.start)
                    && job.extent.len + other.len <= MERGE_SIZE
                    && merges(waiting)
            });
            let Some(waiting) = neighbour.and_then(|index| self.waiting.remove(index)) else {
                break;
            };
            let other = waiting.operation.extent();
            let place = if other.start < job.extent.start { 0 } else { job.members.len() };
            job.members.insert(place, waiting);
            job.extent = Extent::new(job.extent.start.min(other.start), job.extent.len + other.len);
        }
        Some(job)
    }

    fn choose(
        &mut self,
        order: Order,
        origin: Origin<'_>,
        may_go: &impl Fn(&Operation) -> bool,
    ) -> Option<usize> {
        let free =
            self.waiting.iter().enumerate().filter(|(_, waiting)| may_go(&waiting.operation));
        let of_kind =
            |kind| free.clone().filter(move |(_, waiting)| waiting.operation.kind() == kind);
        let due = |waiting: &Waiting| waiting.arrived + timeout(waiting.operation.kind());
        let (oldest, most_due) = free.clone().min_by_key(|(_, waiting)| due(waiting))?;
        self.since_overdue = self.since_overdue.saturating_add(1);
        if due(most_due) <= origin.now && self.since_overdue >= OVERDUE_TURN {
            self.since_overdue = 0;
            return Some(oldest);
        }
        // A flush covers only writes that have completed, so nothing waiting need go before it.
        if let Some((flush, _)) = of_kind(Kind::Flush).next() {
            return Some(flush);
        }
        let written = of_kind(Kind::Write).map(|(_, waiting)| waiting.operation.extent().len).sum();
        let reads_only = self.wrote_last
            && is_write_back(of_kind(Kind::Write).count(), written)
            && of_kind(Kind::Read).next().is_some();
        let candidates = free
            .map(|(index, waiting)| (index, waiting.operation.kind(), waiting.operation.extent()))
            .filter(|(_, kind, _)| !reads_only || *kind == Kind::Read);
        best(order, origin, candidates)
    }
}

fn best(
    order: Order,
    origin: Origin<'_>,
    mut candidates: impl Iterator<Item = (usize, Kind, Extent)> + Clone,
) -> Option<usize> {
    let position = origin.position;
    let within = match order {
        Order::Fcfs => return candidates.next().map(|(index, ..)| index),
        Order::CLook => {
            let next =
                candidates.min_by_key(|(_, _, extent)| (extent.start < position, extent.start));
            return next.map(|(index, ..)| index);
        }
        Order::Sstf => None,
        Order::Sptf => Some(0),
        Order::SptfSw(percent) => Some(percent),
    };
    let predicted = within.zip(origin.prediction).and_then(|(percent, (predictor, head))| {
        let ready = predictor.model.ready(&head, origin.now).at;
        let timed: SmallVec<[(usize, Span, Span); 16]> = (candidates.clone().take(CANDIDATES))
            .filter_map(|(index, kind, extent)| {
                let forecast = predictor.forecast(&head, origin.now, kind, extent)?;
                Some((index, forecast.seek, (forecast.start - ready).max(Span::ZERO)))
            })
            .collect();
        let shortest = timed.iter().map(|(_, _, positioning)| *positioning).min()?;
        let limit = shortest + shortest * (f64::from(percent) / 100.0);
        let near = timed.iter().filter(|(_, _, positioning)| *positioning <= limit);
        near.min_by_key(|(_, seek, positioning)| (*seek, *positioning)).map(|(index, ..)| *index)
    });
    predicted.or_else(|| {
        let nearest = candidates.min_by_key(|(_, _, extent)| extent.start.distance(position));
        nearest.map(|(index, ..)| index)
    })
}
