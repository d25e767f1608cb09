//! Follows the commands that a drive is sent, and keeps the model in step with their completions.

use std::collections::VecDeque;

use super::monitor::{Distrust, PredictionMonitor};
use super::{Forecast, Head, Model, Profile};
use crate::drive::geometry::Track;
use crate::drive::{CommandId, Kind};
use crate::units::{Extent, Size, Span, Time, Turns};

/// A completion this near the predicted angle counts as predicted.
const ON_ANGLE: Span = Span::micros(300);
/// With more doubt about the phase than this, nothing is predicted until the next sample.
const LOCKED: Span = Span::micros(150);
/// How many recent transfers the drive is assumed to have cached.
const CACHED_TRANSFERS: usize = 32;
/// How long after a cached write an idle drive may still be writing it back.
const WRITE_BACK: Span = Span::millis(100);
/// How much longer a busy drive may keep it, and write it back on its way to any command.
const LINGERS: Span = Span::secs(2);
/// A seek with less to spare than this tests the margin.
const TIGHT: Span = Span::micros(250);
/// A lost or gained turn is put down to the margin only with less to spare than this.
const NEAR: Span = Span::micros(1200);
/// The margin rises by this after a lost turn, and sinks so that `TIGHT_MISSES` of tight seeks lose one.
const MARGIN_STEP: Span = Span::micros(40);
const TIGHT_MISSES: f64 = 0.03;
const MARGIN_LIMITS: (Span, Span) = (Span::micros(-300), Span::millis(2));

#[derive(Clone, Copy, Debug)]
struct Sent {
    id: CommandId,
    at: Time,
    kind: Kind,
    extent: Extent,
    may_skip: bool,
    tests_margin: bool,
}

#[derive(Clone, Debug)]
pub struct Predictor {
    pub model: Model,
    monitor: PredictionMonitor,
    /// After the latest completion.
    head: Option<Head>,
    last_completion: Time,
    in_flight: Vec<Sent>,
    cached: VecDeque<Extent>,
    /// Added to the seeks of reads and of writes. A profile knows nothing of a write's settling.
    margins: [Span; 2],
    /// The recent share of writes that ended too soon to have reached the platter.
    quick_writes: f64,
    dirty_until: Time,
    /// The track of the latest cached write, until the next command is sent.
    unwritten: Option<Track>,
}

impl Predictor {
    pub fn new(profile: Profile) -> Self {
        Self {
            model: Model::new(profile),
            monitor: PredictionMonitor::default(),
            head: None,
            last_completion: Time(0),
            in_flight: Vec::new(),
            cached: VecDeque::new(),
            margins: [Span::micros(80), Span::micros(500)],
            quick_writes: 0.0,
            dirty_until: Time(0),
            unwritten: None,
        }
    }

    pub fn distrust(&self) -> Option<Distrust> {
        self.monitor.distrust()
    }

    pub fn accuracy(&self) -> Option<f64> {
        self.monitor.accuracy()
    }

    pub fn knows_phase(&self, now: Time) -> bool {
        self.model.phase.uncertainty(now) <= LOCKED
    }

    pub fn margin(&self, kind: Kind) -> Span {
        self.margins[usize::from(kind != Kind::Read)]
    }

    pub fn caches_writes(&self) -> bool {
        self.quick_writes > 0.25
    }

    /// Whether the drive may answer without going to `extent`.
    pub fn may_skip_platter(&self, kind: Kind, extent: Extent) -> bool {
        match kind {
            Kind::Read => {
                let first = Extent::new(extent.start, Size(1));
                self.cached.iter().any(|cached| cached.covers(first))
            }
            Kind::Write => self.caches_writes(),
            Kind::Zero | Kind::Flush => true,
        }
    }

    /// What becomes of a command sent at `sent`, behind one that leaves the head at `head`.
    pub fn forecast(
        &self,
        head: &Head,
        sent: Time,
        kind: Kind,
        extent: Extent,
    ) -> Option<Forecast> {
        match kind {
            Kind::Write if self.caches_writes() => {
                let start = head.at.max(sent + self.model.profile.overhead);
                let done = start + self.model.bus_time(extent.len);
                let leaving = Head { at: done, reading_on: false, doubtful: true, ..*head };
                Some(Forecast { seek: Span::ZERO, wait: Span::ZERO, start, done, leaving })
            }
            Kind::Read | Kind::Write => {
                self.model.forecast(head, sent, (extent, kind == Kind::Read), self.margin(kind))
            }
            Kind::Zero | Kind::Flush => None,
        }
    }

    /// Where the head will be after everything in flight, if that is served in order, and when the
    /// first of those commands will be seen to complete. None while head or phase is unknown.
    pub fn leaving(&self, now: Time) -> Option<(Head, Time)> {
        if !self.knows_phase(now) {
            return None;
        }
        let (mut head, mut first_done) = (self.head?, None);
        head.doubtful |= self.in_flight.is_empty() && head.at < self.dirty_until;
        for sent in &self.in_flight {
            let forecast = self.forecast(&head, sent.at, sent.kind, sent.extent)?;
            let doubtful = head.doubtful || (sent.may_skip && !head.streams_to(sent.extent));
            head = Head { doubtful, ..forecast.leaving };
            first_done.get_or_insert(forecast.done);
        }
        Some((head, first_done.unwrap_or(now)))
    }

    pub fn sent(&mut self, now: Time, id: CommandId, kind: Kind, extent: Extent) {
        if let Some(head) = self.head.as_mut().filter(|_| self.in_flight.is_empty()) {
            head.doubtful |= head.at < self.dirty_until;
            // A drive that was left idle has gone to write back.
            let idle = now - head.at > self.model.period();
            head.track = self.unwritten.filter(|_| idle).unwrap_or(head.track);
        }
        self.unwritten = None;
        let may_skip = self.may_skip_platter(kind, extent);
        self.in_flight.push(Sent { id, at: now, kind, extent, may_skip, tests_margin: true });
    }

    /// Notes that the latest command was timed with a conservatism of its own, so that its
    /// success says nothing about the margin.
    pub fn padded_latest(&mut self) {
        self.in_flight.iter_mut().rev().take(1).for_each(|sent| sent.tests_margin = false);
    }

    /// Completions may come in any order. Where there was a forecast, returns how much later it came.
    pub fn completed(&mut self, now: Time, id: CommandId, succeeded: bool) -> Option<Span> {
        let sent = self.in_flight.remove(self.in_flight.iter().position(|sent| sent.id == id)?);
        let began = sent.at.max(std::mem::replace(&mut self.last_completion, now));
        let before = self.head.take();
        if succeeded && sent.kind == Kind::Flush && self.in_flight.is_empty() {
            (self.dirty_until, self.unwritten) = (Time(0), None);
        }
        if !succeeded || !matches!(sent.kind, Kind::Read | Kind::Write) {
            return None;
        }
        let may_skip = self.may_skip_platter(sent.kind, sent.extent);
        self.remember(sent);
        let ending = self.model.ending(sent.extent);
        self.monitor.note_access(ending.is_some());
        let (track, angle, delay) = ending?;
        let (seen, is_read) = (now - delay, sent.kind == Kind::Read);
        let locked = self.knows_phase(now);
        let margin = self.margin(sent.kind);
        let forecast = before
            .filter(|_| locked)
            .and_then(|head| self.model.forecast(&head, sent.at, (sent.extent, is_read), margin));

        let phase = &self.model.phase;
        // Lateness is far likelier than earliness, so the turn is split unevenly between them.
        let late =
            phase.time_for((phase.angle_at(seen) - angle + Turns(0.1)).wrapped() - Turns(0.1));
        let on_angle = late.abs() < ON_ANGLE;
        let from_cache =
            self.model.profile.overhead + self.model.bus_time(sent.extent.len) + ON_ANGLE;
        let early = forecast.is_some_and(|forecast| now < forecast.done - ON_ANGLE);
        let quick =
            (seen - began < from_cache && (early || forecast.is_none())) || (early && !on_angle);
        let as_forecast = forecast.filter(|forecast| (now - forecast.done).abs() < ON_ANGLE);
        let overtaken = forecast.filter(|forecast| forecast.leaving.at < began);
        let reading_on = is_read && self.model.profile.look_ahead > Size::ZERO;
        let ended = if locked { seen - late } else { seen };
        let here =
            Head { track, position: sent.extent.end(), at: ended, reading_on, doubtful: false };

        let streams = is_read && before.is_some_and(|head| head.streams_to(sent.extent));
        if !is_read {
            self.quick_writes += (f64::from(u8::from(quick)) - self.quick_writes) / 16.0;
        }
        self.head = if !is_read && (quick || self.caches_writes()) {
            self.dirty_until = now + WRITE_BACK;
            self.unwritten = self.in_flight.is_empty().then_some(track);
            before.map(|head| Head { at: now, reading_on: false, doubtful: true, ..head })
        } else if let Some(forecast) = forecast.filter(|_| streams) {
            // Look-ahead stops when it is far enough ahead, so the head is never further behind.
            let behind = self.model.time_for(&track, self.model.profile.look_ahead);
            Some(Head {
                at: forecast.leaving.at.clamp(ended.min(now) - behind, now),
                ..forecast.leaving
            })
        } else if quick && may_skip {
            before
        } else if let Some(forecast) = as_forecast.or(overtaken) {
            // Zero-latency access and reads from look-ahead end away from their last sector.
            Some(forecast.leaving)
        } else {
            Some(here)
        };

        let certain = before.is_some_and(|head| !head.doubtful) && !may_skip && !quick;
        let turns_lost = forecast
            .filter(|_| certain && as_forecast.is_none())
            .map_or(0.0, |forecast| ((ended - forecast.leaving.at) / self.model.period()).round());
        let explained = match forecast.filter(|_| certain) {
            Some(forecast) => self.adapt_margin(sent, &forecast, turns_lost),
            None => true,
        } || (turns_lost > 0.0 && now < self.dirty_until + LINGERS);
        if is_read && !may_skip {
            if locked || self.monitor.accuracy().is_some() {
                self.monitor.note_prediction((on_angle || as_forecast.is_some()) && explained);
                // A wrong seek curve shows only in the reads that it costs a turn, so those count twice.
                if on_angle && !explained {
                    self.monitor.note_prediction(false);
                }
            }
            if on_angle || as_forecast.is_none() {
                self.model.phase.observe(angle, seen);
            }
        }

        forecast.map(|forecast| now - forecast.done)
    }

    fn remember(&mut self, sent: Sent) {
        let ahead =
            if sent.kind == Kind::Read { self.model.profile.look_ahead } else { Size::ZERO };
        let held = Extent::new(sent.extent.start, sent.extent.len + ahead + Size(1));
        // A stream takes one place in the cache, however many reads it is made of.
        self.cached.retain(|cached| !(cached.start <= held.start && cached.overlaps(held)));
        self.cached.push_front(held);
        self.cached.truncate(CACHED_TRANSFERS);
    }

    /// Returns whether the outcome is one that a slightly different seek explains.
    fn adapt_margin(&mut self, sent: Sent, forecast: &Forecast, turns_lost: f64) -> bool {
        let spare = self.model.period() - forecast.wait;
        let (steps, explained) = match turns_lost as i64 {
            0 if forecast.wait < TIGHT => (-TIGHT_MISSES / (1.0 - TIGHT_MISSES), true),
            0 => (0.0, true),
            1 if forecast.wait < NEAR => (1.0, true),
            // Gaining a turn by less than the margin is what a margin is for.
            -1 if spare < NEAR => (if spare > TIGHT { -1.0 } else { 0.0 }, true),
            _ => (0.0, false),
        };
        if forecast.seek > Span::ZERO && sent.tests_margin {
            let margin = &mut self.margins[usize::from(sent.kind != Kind::Read)];
            *margin = (*margin + MARGIN_STEP * steps).clamp(MARGIN_LIMITS.0, MARGIN_LIMITS.1);
        }
        explained
    }
}
