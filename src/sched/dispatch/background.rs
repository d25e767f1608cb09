//! Background commands outside gaps: in idle windows, and ahead of waiting requests.

use super::Scheduler;
use super::flight::Purpose;
use crate::drive::{Command, Kind, Operation};
use crate::sched::average::Average;
use crate::sched::idle::{Step, Turn};
use crate::sched::pick::{Offer, STREAM_GAP, nearest_by_address, nearest_in_time, next_ahead};
use crate::sched::tasks::Task;
use crate::sched::{IdleMode, Source, TaskId};
use crate::units::{Block, BlockRange, Size, Span, Time};

/// A forced read takes about this long, to be worth its two seeks, and is at most this large.
const FORCED: (Span, Size) = (Span::millis(25), Size::mib(4));
/// A promoted command, and any background write, is at most this large.
const PROMOTED: Size = Size::kib(512);
/// Reads are forced only while idle windows have less than this share of the disk's time.
/// Otherwise they would use up the budget and add next to nothing.
const STARVED: f64 = 0.1;
const STARVED_OVER: Span = Span::secs(5);
/// An idle read is held back, rather than left to wait in the drive, if it has this to spare.
const HOLD_BACK: Span = Span::micros(600);

type Transfer = (TaskId, Kind, BlockRange);

pub enum Cut {
    In(Command),
    /// A forced read waits for the device's queue to run down.
    Draining,
    No,
}

#[derive(Debug, Default)]
pub struct Forcing {
    /// How many foreground commands have been sent since the last forced one.
    foreground_since: u32,
    /// The seconds that a forced read holds the disk.
    duration: Average<16>,
    draining: bool,
    /// The recent share of time in idle reads, and when that was last brought up to date.
    idle_share: (f64, Time),
    /// The yield that a forced read must promise, as a share of the media rate.
    bar: f64,
}

impl Forcing {
    pub fn note_foreground(&mut self) {
        self.foreground_since = self.foreground_since.saturating_add(1);
    }

    pub fn note_done(&mut self, now: Time, source: Source, took: Span) {
        match source {
            Source::Forced => self.duration.add(took.as_secs_f64()),
            Source::Idle => self.idle_share = (self.idle_share(now) + took / STARVED_OVER, now),
            Source::Gap | Source::Shared => {}
        }
    }

    fn idle_share(&self, now: Time) -> f64 {
        self.idle_share.0 / (1.0 + (now - self.idle_share.1) / STARVED_OVER)
    }
}

impl Scheduler {
    /// Each active task's writes and reads, in order of their claim on the disk.
    pub(super) fn lanes(&self) -> impl Iterator<Item = (&Task, Kind)> {
        let lanes = self
            .tasks
            .by_claim()
            .into_iter()
            .flat_map(|task| [(task, Kind::Write), (task, Kind::Read)]);
        lanes.filter(|(task, kind)| task.leads() && !task.wanted(*kind).set().is_empty())
    }

    /// Until when background commands must wait, if they must.
    pub(super) fn background_hold(&self, now: Time) -> Option<Time> {
        if !self.has_work() {
            return Some(now + Span::FOREVER);
        }
        let manners = self.manners.hold(now, self.raised).map(|(_, until)| until);
        manners.max(Some(self.suspects.resume_at()).filter(|resume| now < *resume))
    }

    pub(super) fn poll_idle(&mut self, now: Time) -> Option<Command> {
        self.forcing.draining = false;
        // One short read at a time: an arriving request waits only for what is left of it.
        if self.flights.count() > 0 || !self.has_work() {
            return None;
        }
        if now < self.suspects.resume_at() {
            self.wake_at(self.suspects.resume_at());
        } else if let Some(command) = self.send_promoted(now) {
            return Some(command);
        }
        let turn = self
            .background_hold(now)
            .map_or_else(|| self.idle.turn(now, self.policy.idle), Turn::Wait);
        let size = match turn {
            Turn::Read(size) => size,
            Turn::Wait(until) => {
                self.wake_at(until);
                return None;
            }
            Turn::Closed => return None,
        };
        let (transfer, spare, coasted) = match self.coast(now, size) {
            Some((transfer, distance, spare)) => (transfer, spare, Some(distance)),
            None => {
                let (transfer, _, spare) = self.nearest(now, size, self.idle.typical_window())?;
                (transfer, spare, None)
            }
        };
        let jumps = !self.streams_to(transfer.2.start);
        let distance = transfer.2.start.offset().distance(self.position.0);
        if !self.idle.admit(
            now,
            if jumps && coasted.is_none() { distance } else { Size::ZERO },
            self.policy.idle,
        ) {
            return self.poll_idle(now);
        }
        if spare > HOLD_BACK {
            self.wake_at(now + spare - HOLD_BACK * 0.5);
            return None;
        }
        let step = self.idle.note_sent(jumps, coasted);
        Some(self.send_for_task(now, transfer, Source::Idle, Some(step)))
    }

    /// A read that look-ahead is on its way to, how far ahead it is, and how long that will take.
    fn coast(&mut self, now: Time, size: Size) -> Option<(Transfer, Size, Span)> {
        let (position, reading) = self.position;
        let reading = reading && self.policy.idle == IdleMode::Adaptive && self.trusted().is_none();
        let (task, kind) =
            self.lanes().next().filter(|(_, kind)| reading && *kind == Kind::Read)?;
        let offer = Offer::new(kind, task.wanted(kind), &self.suspects.blocks, &[]);
        let start = next_ahead(&offer, position).filter(|start| !self.streams_to(*start))?;
        let (transfer, distance) =
            ((task.id, kind, offer.from(start, size)?), start.offset() - position);
        let needed = self.idle.coasting_time(now, distance)?;
        Some((transfer, distance, self.last_completion + needed - now))
    }

    /// Lets a background command go before the waiting foreground, if it is promoted or paid for.
    pub(super) fn cut_in(&mut self, now: Time) -> Cut {
        if self.forcing.foreground_since == 0 || self.flights.has_background() || !self.has_work() {
            return Cut::No;
        }
        let promoted = now >= self.suspects.resume_at()
            && (self.suspects.canary().is_some()
                || self.tasks.active().any(|task| !task.promoted.is_empty()));
        let savings = self.savings(now);
        if !promoted && savings < 1.0 && !self.forcing.draining {
            return Cut::No;
        }
        if self.trusted().is_none() {
            self.meter.crowd_out(self.meter.outstanding() + 1);
        }
        self.forcing.draining = self.flights.count() > 1 && self.depth() > 2;
        if self.forcing.draining {
            return Cut::Draining;
        }
        let command = self.send_promoted(now).or_else(|| self.send_forced(now, savings));
        command.map_or(Cut::No, |command| {
            self.forcing.foreground_since = 0;
            Cut::In(command)
        })
    }

    /// How many forced reads the budget would pay for.
    fn savings(&mut self, now: Time) -> f64 {
        let starved = self.raised.is_some() || self.forcing.idle_share(now) < STARVED;
        if !self.policy.force || !starved || self.background_hold(now).is_some() {
            return 0.0;
        }
        let duration = self.forcing.duration.known().map_or(FORCED.0, Span::from_secs_f64);
        // An open load passes a delay on until it next pauses, which may be at any price. It does
        // pause, though, or the disk could not carry it. So only a deadline forces reads into it.
        let guess = self.raised.map(|_| 2 * self.meter.outstanding() as u32 + 2);
        let Some(reach) = self.meter.clients().or(guess) else { return 0.0 };
        self.budget.savings_for(duration * f64::from(reach))
    }

    fn send_forced(&mut self, now: Time, savings: f64) -> Option<Command> {
        if self.background_hold(now).is_some() {
            return None;
        }
        let size = self.idle.bytes_in(FORCED.0).min(FORCED.1);
        let (transfer, promise, _) = self.nearest(now, size, size)?;
        // The bar settles where the budget just covers the chances that clear it.
        if let Some(promise) = promise {
            let bar = &mut self.forcing.bar;
            if promise < *bar {
                *bar *= 1.0 - (0.004 * savings * savings).min(0.2);
                return None;
            }
            *bar = (*bar * 1.2).max(promise * 0.5);
        }
        if self.trusted().is_some() {
            self.meter.crowd_out(self.flights.count() + 1);
        }
        Some(self.send_for_task(now, transfer, Source::Forced, None))
    }

    /// The canary and promoted blocks, which go whatever the budget.
    fn send_promoted(&mut self, now: Time) -> Option<Command> {
        if now < self.suspects.resume_at() {
            return None;
        }
        if let Some(canary) = self.suspects.canary() {
            let extent = self.shape.extent_of(BlockRange::at(canary, 1));
            return Some(self.send(now, Operation::Read(extent), Purpose::Canary));
        }
        let here = self.position.0.block();
        let tasks = self.tasks.by_claim();
        let (task, run) = tasks.iter().find_map(|task| {
            Some((
                *task,
                task.promoted.run_from(here).or_else(|| task.promoted.run_from(Block(0)))?,
            ))
        })?;
        let kind = if task.writes.set().contains(run.start) { Kind::Write } else { Kind::Read };
        let busy = self.flights.blocks();
        let offer = Offer::new(kind, task.wanted(kind), &self.suspects.blocks, &busy);
        let transfer = (task.id, kind, offer.from(run.start, run.extent().len.min(PROMOTED))?);
        drop(tasks);
        Some(self.send_for_task(now, transfer, Source::Forced, None))
    }

    fn streams_to(&self, start: Block) -> bool {
        let (position, reading) = self.position;
        reading && (position..=position + STREAM_GAP).contains(&start.offset())
    }

    /// Up to `size` of the nearest work of the first task that has any, where about `horizon` is
    /// likely to follow. With a profile it also gives the promised yield, and the time to spare.
    fn nearest(
        &self,
        now: Time,
        size: Size,
        horizon: Size,
    ) -> Option<(Transfer, Option<f64>, Span)> {
        let busy = self.flights.blocks();
        self.lanes().find_map(|(task, kind)| {
            let offer = Offer::new(kind, task.wanted(kind), &self.suspects.blocks, &busy);
            let by_address = nearest_by_address(&offer, self.position.0)?;
            let idle_stream = self.flights.count() == 0 && self.streams_to(by_address);
            let timed = self.trusted().filter(|_| !idle_stream).and_then(|predictor| {
                let head = predictor.model.ready(&predictor.leaving(now)?.0, now);
                let margin = predictor.margin(kind) + self.gaps.conservatism;
                nearest_in_time(&offer, &predictor.model, &head, margin, (horizon, self.shape.size))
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

    pub(super) fn send_for_task(
        &mut self,
        now: Time,
        transfer: Transfer,
        source: Source,
        step: Option<Step>,
    ) -> Command {
        let (task, kind, blocks) = transfer;
        let operation = if kind == Kind::Read {
            Operation::Read(self.shape.extent_of(self.suspects.readable_part(blocks)))
        } else {
            Operation::Write(self.shape.extent_of(blocks), self.tasks.take_write(task, blocks))
        };
        self.send(now, operation, Purpose::Background { task, source, step })
    }
}
