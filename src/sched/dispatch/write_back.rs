//! Decides when writes are held, and when and in what order they go to the drive.
//!
//! They go in *bursts*: a chain of writes, each the soonest that the head can reach from the one
//! before, and then a flush. The drive's cache takes the chain and orders it as well as it can, and
//! after the flush it has nothing left to move the head for. It needs no forced unit access, which
//! SATA drives seldom get from Linux.

use super::drive_state::DriveState;
use super::flight::{Flight, Flights, Purpose};
use crate::drive::{Forecast, Kind, Operation, Outcome};
use crate::sched::Depth;
use crate::sched::write_buffer::WriteBuffer;
use crate::units::{Extent, Size, Span, Time};

/// A burst goes when this many writes are held, or half the room is taken. With so many to choose
/// from, a write takes under 2 ms, which is what nearline drives are rated at with their cache on.
const POOL: usize = 512;
/// With this many the drive is not keeping up, and is better left to itself.
const MOST_HELD: usize = 4096;
/// And it is then left to itself for this long, which outlasts the pauses within a large write-back.
const OVERRUN: Span = Span::secs(2);
/// Each spell of holding begins with a flush and ends by handing everything over. One shorter than
/// this, as on a noisy host, has not earned that back, and the pause before the next doubles.
const BRIEF: Span = Span::secs(10);
/// No write is held for longer: the time for which Linux keeps a dirty page.
const OLDEST: Span = Span::secs(30);
/// A burst costs about half a turn more than its writes, which is a tenth of this. In an idle
/// period, where a read may come at any time, it takes one turn.
const BURST: Span = Span::millis(40);
/// Of a full pool, no write further along by address than this is within a turn's reach.
const CANDIDATES: usize = 16;

/// A drive may take this long over each write that it is handed, with reads in between.
const HANDED_OVER: Span = Span::millis(5);

/// What the dispatcher is to do for write-back.
pub enum Need {
    Send(Operation),
    /// Send nothing else until a command has ended.
    Wait,
    Nothing,
}

#[derive(Debug, Default)]
pub struct WriteBack {
    pub buffer: WriteBuffer,
    /// Whether the device says that it loses writes unless it is flushed.
    pub is_volatile: bool,
    /// Whether a task must see each write reach the device before it is answered.
    pub is_watched: bool,
    is_holding: bool,
    /// When the drive was last given a write, unless a flush has been sent since that ended.
    dirtied: Option<Time>,
    is_flushing: bool,
    overrun_until: Time,
    holding_since: Time,
    /// How long the drive was last left to itself after a brief spell of holding.
    pause: Span,
    /// No held write is overdue before this.
    due: Option<Time>,
}

impl WriteBack {
    /// Whether writes could be held, with this much `room`.
    pub fn can_hold(&self, now: Time, room: Size) -> bool {
        let is_safe = self.is_volatile && !self.is_watched && !self.buffer.has_failed();
        is_safe && room > Size::ZERO && now >= self.overrun_until
    }

    /// Whether the drive has had time to write back by itself all that it was given.
    pub fn is_drive_clean(&self, now: Time) -> bool {
        self.dirtied.is_none_or(|at| now - at > OVERRUN)
    }

    pub fn is_holding(&self) -> bool {
        self.is_holding
    }

    /// Returns how long the drive may be busy with what it is handed because of that.
    pub fn set_holding(&mut self, now: Time, is_holding: bool) -> Span {
        if is_holding && !self.is_holding {
            self.holding_since = now;
        } else if self.is_holding && !is_holding {
            let was_brief = now - self.holding_since < BRIEF;
            self.pause = if was_brief {
                (self.pause * 2.0).clamp(OVERRUN, OLDEST * 4.0)
            } else {
                Span::ZERO
            };
            self.overrun_until = self.overrun_until.max(now + self.pause);
        }
        self.is_holding = is_holding;
        let released = if is_holding { 0 } else { self.buffer.count() };
        if released > 0 {
            self.buffer.release_all();
        }
        HANDED_OVER * released as f64
    }

    /// Takes a write, if writes are being held and there is `room`.
    pub fn hold(&mut self, now: Time, operation: &Operation, room: Size) -> bool {
        let (Operation::Write(extent, pieces), true) = (operation, self.is_holding) else {
            return false;
        };
        if self.buffer.size() + extent.len > room || self.buffer.count() >= MOST_HELD {
            self.overrun_until = now + OVERRUN;
            self.set_holding(now, false);
            return false;
        }
        self.buffer.hold(now, extent.start, pieces);
        self.due.get_or_insert(now + OLDEST);
        true
    }

    /// Begins a burst if one is due. One always is while the foreground `is_idle`.
    pub fn plan(&mut self, now: Time, drive: &DriveState, room: Size, is_idle: bool) {
        if self.buffer.count() == 0
            || self.buffer.is_writing()
            || self.is_flushing
            || self.dirtied.is_some()
        {
            return;
        }
        if self.due.is_some_and(|due| due <= now) {
            let (since, oldest) = self.buffer.oldest().expect("a write is held");
            self.due = Some(since + OLDEST);
            if since + OLDEST <= now {
                return self.release_chain(now, drive, Some(oldest), BURST);
            }
        }
        if self.buffer.count() >= POOL || self.buffer.size() >= room * 0.5 {
            self.release_chain(now, drive, None, BURST);
        } else if let Some(predictor) = drive.predictor().filter(|_| is_idle) {
            self.release_chain(now, drive, None, predictor.model.period());
        }
    }

    /// Releases the writes that the head can do in `length`, and at least one.
    fn release_chain(
        &mut self,
        now: Time,
        drive: &DriveState,
        mut first: Option<Extent>,
        length: Span,
    ) {
        let Some(predictor) = drive.predictor() else { return self.buffer.release_all() };
        let (mut head, mut position) =
            (predictor.leaving(now).map(|(head, _)| head), drive.position());
        let end = head.map_or(now, |head| head.at.max(now)) + length;
        for link in 0..Depth::DEVICE_QUEUE {
            let forecast = |extent| {
                predictor.model.forecast(
                    &head?,
                    now,
                    (extent, false),
                    predictor.margin(Kind::Write),
                )
            };
            let near = self.buffer.around(position, if first.is_some() { 0 } else { CANDIDATES });
            let candidates = near.chain(first.take()).map(|extent| (extent, forecast(extent)));
            // With no forecast the nearest must do.
            let soonest = candidates.min_by_key(|(extent, forecast)| {
                (
                    forecast.map_or(now + Span::FOREVER, |own| own.start),
                    extent.start.distance(position),
                )
            });
            let is_late =
                |forecast: Option<Forecast>| forecast.map_or(length < BURST, |own| own.start > end);
            let Some((extent, forecast)) = soonest.filter(|(_, own)| link == 0 || !is_late(*own))
            else {
                return;
            };
            self.buffer.release(extent);
            (head, position) = (forecast.map(|own| own.leaving), extent.end());
        }
    }

    /// `has_flush` if a foreground flush is waiting, which ends a burst as well as lullfs's own.
    pub fn need(&mut self, flights: &Flights, depth: usize, has_flush: bool) -> Need {
        let must_flush = self.is_holding && self.dirtied.is_some() && !has_flush;
        if !self.is_flushing && !self.buffer.is_writing() && !must_flush {
            return Need::Nothing;
        } else if self.is_flushing || flights.count() >= depth {
            return Need::Wait;
        }
        if let Some(write) = self.buffer.take_write(|extent| flights.is_changing(extent)) {
            Need::Send(write)
        } else if self.buffer.is_writing() || flights.has(Kind::Write) || flights.has(Kind::Flush) {
            Need::Wait
        } else {
            self.is_flushing = true;
            Need::Send(Operation::Flush)
        }
    }

    /// Sees every command as it is sent.
    pub fn note_sent(&mut self, kind: Kind, extent: Extent) {
        match kind {
            Kind::Flush => self.dirtied = None,
            Kind::Write | Kind::Zero => self.buffer.note_changing(extent),
            Kind::Read => {}
        }
    }

    /// Sees every command's end. Returns its outcome as those above the buffer must see it.
    pub fn amend(&mut self, now: Time, flight: &Flight, outcome: Outcome) -> Outcome {
        let result = outcome.as_ref().map(drop).map_err(|errno| *errno);
        if flight.kind == Kind::Write {
            self.dirtied = Some(now);
        }
        match (flight.kind, &flight.purpose) {
            (Kind::Read, _) => return outcome.map(|data| flight.overlay.over(flight.extent, data)),
            (Kind::Write, Purpose::WriteBack) => self.buffer.written(flight.extent, result),
            (Kind::Flush, Purpose::WriteBack) => {
                self.is_flushing = false;
                result.unwrap_or_else(|errno| self.buffer.note_failure(errno));
            }
            (Kind::Flush, _) => return self.buffer.take_failure().map_or(outcome, Err),
            (Kind::Write | Kind::Zero, _) => {}
        }
        outcome
    }
}
