//! The commands that the device holds.

use rustix::io::Errno;
use smallvec::SmallVec;

use crate::drive::{CommandId, DeviceShape, Kind, Operation};
use crate::sched::idle::Step;
use crate::sched::queue::{Job, is_write_back, timeout};
use crate::sched::suspects::Ended;
use crate::sched::write_buffer::Overlay;
use crate::sched::{Source, TaskId};
use crate::units::{BlockRange, Extent, Size, Span, Time};

/// The most that writes may take of the device's queue, so that a read finds room and a short line.
const WRITE_ROOM: (usize, Size) = (24, Size::mib(3));

/// The kernel merges write-back of a file into writes of at least this size.
const LARGE_WRITE: Size = Size::kib(128);

/// A foreground job's gap was filled.
#[derive(Clone, Copy, Debug)]
pub struct Filled {
    pub at: Time,
    /// How long after the command before the gap the job would have completed, left alone.
    pub expected: Span,
    pub commands: u32,
}

#[derive(Clone, Debug)]
pub enum Purpose {
    /// A read may start before its job does, for the blocks in the gap.
    Foreground(Job, Option<Filled>),
    Background {
        task: TaskId,
        source: Source,
        step: Option<Step>,
    },
    Canary,
    /// A write or a flush for the write buffer.
    WriteBack,
    /// A read of a burst, with which the drive is learnt.
    Probe {
        index: usize,
        source: Source,
    },
}

#[derive(Debug)]
pub struct Flight {
    pub id: CommandId,
    pub sent: Time,
    pub kind: Kind,
    pub extent: Extent,
    pub purpose: Purpose,
    /// Covers the blocks of a read that were being written while it was in flight.
    pub stale: Option<BlockRange>,
    /// What the write buffer had of a read as it was sent.
    pub overlay: Overlay,
    /// The writes that were sent later and completed first. Small ones, which the drive's cache
    /// takes for nothing, count only once it is halfway to overdue.
    overtaken_by: (usize, Size),
}

impl Flight {
    fn mark_stale(&mut self, written: BlockRange) {
        if self.kind == Kind::Read && self.extent.touched_blocks().overlaps(written) {
            self.stale = Some(self.stale.map_or(written, |stale| stale.hull(written)));
        }
    }

    /// The whole blocks of a read that no write has touched meanwhile: those before and after one.
    pub fn fresh_blocks(&self, shape: DeviceShape) -> [BlockRange; 2] {
        let whole = shape.blocks_within(self.extent);
        let stale = self.stale.unwrap_or(BlockRange::at(whole.end, 0));
        [BlockRange::new(whole.start, stale.start), BlockRange::new(stale.end, whole.end)]
            .map(|part| part.intersect(whole))
    }

    pub fn ended(&self, result: Result<(), Errno>, took: Span) -> Ended {
        let (kind, blocks) = (self.kind, self.extent.touched_blocks());
        let is_merged = matches!(&self.purpose, Purpose::Foreground(job, _)
            if job.members.len() > 1 || job.extent != self.extent);
        let is_evidence = self.stale.is_none() && !is_merged;
        Ended { kind, blocks, result, took, is_background: self.is_background(), is_evidence }
    }

    fn is_background(&self) -> bool {
        !matches!(self.purpose, Purpose::Foreground(..) | Purpose::WriteBack)
    }
}

#[derive(Debug, Default)]
pub struct Flights {
    /// In the order sent.
    flights: Vec<Flight>,
    sent: u64,
}

impl Flights {
    pub fn count(&self) -> usize {
        self.flights.len()
    }

    pub fn first_sent(&self) -> Option<Time> {
        self.flights.first().map(|flight| flight.sent)
    }

    pub fn has_background(&self) -> bool {
        self.flights.iter().any(Flight::is_background)
    }

    /// Whether a background command is in flight that must keep its place in the order.
    pub fn has_cut_in(&self) -> bool {
        let is_idle = |flight: &Flight| {
            matches!(flight.purpose, Purpose::Background { source: Source::Idle, .. })
        };
        self.flights.iter().any(|flight| flight.is_background() && !is_idle(flight))
    }

    pub fn has(&self, kind: Kind) -> bool {
        self.flights.iter().any(|flight| flight.kind == kind)
    }

    pub fn is_changing(&self, extent: Extent) -> bool {
        self.flights
            .iter()
            .any(|flight| flight.kind.changes_data() && flight.extent.overlaps(extent))
    }

    /// Notes a write that was answered without a command.
    pub fn note_held(&mut self, extent: Extent) {
        self.flights.iter_mut().for_each(|flight| flight.mark_stale(extent.touched_blocks()));
    }

    /// For the command that was added last.
    pub fn set_overlay(&mut self, overlay: Overlay) {
        self.flights.last_mut().expect("a command was added").overlay = overlay;
    }

    pub fn blocks(&self) -> SmallVec<[BlockRange; 4]> {
        self.flights.iter().map(|flight| flight.extent.touched_blocks()).collect()
    }

    pub fn add(&mut self, now: Time, kind: Kind, extent: Extent, purpose: Purpose) -> CommandId {
        self.sent += 1;
        let (id, (stale, overlay, overtaken_by)) = (CommandId(self.sent), Default::default());
        let mut new = Flight { id, sent: now, kind, extent, purpose, stale, overlay, overtaken_by };
        for flight in &mut self.flights {
            if kind.changes_data() {
                flight.mark_stale(extent.touched_blocks());
            } else if flight.kind.changes_data() {
                new.mark_stale(flight.extent.touched_blocks());
            }
        }
        self.flights.push(new);
        id
    }

    pub fn remove(&mut self, id: CommandId) -> Option<Flight> {
        let index = self.flights.iter().position(|flight| flight.id == id)?;
        let done = self.flights.remove(index);
        if done.kind == Kind::Write {
            let is_kept_waiting = |flight: &&mut Flight| {
                done.extent.len >= LARGE_WRITE
                    || done.sent - flight.sent > timeout(Kind::Read) * 0.5
            };
            for Flight { overtaken_by, .. } in
                self.flights[..index].iter_mut().filter(is_kept_waiting)
            {
                *overtaken_by = (overtaken_by.0 + 1, overtaken_by.1 + done.extent.len);
            }
        }
        Some(done)
    }

    fn background_writes(&self) -> impl Iterator<Item = &Flight> {
        self.flights.iter().filter(|flight| flight.is_background() && flight.kind == Kind::Write)
    }

    pub fn has_background_write(&self) -> bool {
        self.background_writes().next().is_some()
    }

    /// Whether a foreground write to `extent` could be overwritten by an older background one.
    fn races_background_write(&self, extent: Extent) -> bool {
        self.background_writes().any(|flight| flight.extent.overlaps(extent))
    }

    /// A drive serves what is near for as long as it is fed, so it is fed no more while it
    /// starves a command.
    pub fn is_starving_a_command(&self, now: Time) -> bool {
        self.flights.first().is_some_and(|oldest| {
            oldest.id.0 + (self.flights.len() as u64) <= self.sent
                && now - oldest.sent > timeout(oldest.kind)
        })
    }

    /// Tells which foreground operations may be sent now.
    pub fn admission(&self) -> impl Fn(&Operation) -> bool {
        let admits_writes = self.admits_writes();
        move |operation| {
            let kind = operation.kind();
            (kind != Kind::Write || admits_writes)
                && !(kind.changes_data() && self.races_background_write(operation.extent()))
        }
    }

    /// False while writes fill their share of the queue, or write-back keeps passing a read.
    fn admits_writes(&self) -> bool {
        let writes = self.flights.iter().filter(|flight| flight.kind == Kind::Write);
        let starved = |flight: &Flight| {
            flight.kind == Kind::Read && is_write_back(flight.overtaken_by.0, flight.overtaken_by.1)
        };
        writes.clone().count() < WRITE_ROOM.0
            && writes.map(|flight| flight.extent.len).sum::<Size>() < WRITE_ROOM.1
            && !self.flights.iter().any(starved)
    }
}
