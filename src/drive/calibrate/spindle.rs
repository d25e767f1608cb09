//! Turns completion times into angles, by returning to one reference sector again and again.

use std::collections::VecDeque;

use super::Refusal;
use super::probe::Timing;
use super::reader::{Reader, quantile};
use crate::drive::geometry::Track;
use crate::drive::phase::Phase;
use crate::units::{DeviceOffset, Span, Time, Turns};

const REFERENCE_EVERY: Span = Span::millis(90);
/// How far apart two prompt samples of a sector may be, on the quietest and the noisiest host.
const TOLERANCES: (Span, Span) = (Span::micros(45), Span::micros(160));
/// How far the measured period may be from the truth, as a share of it.
const PERIOD_DOUBT: f64 = 2e-4;
const REMEMBERED_ERRORS: usize = 32;

pub struct Spindle {
    pub phase: Phase,
    /// Its end is angle zero.
    reference: DeviceOffset,
    due: Time,
    errors: VecDeque<Span>,
}

impl Spindle {
    pub fn lock_on(reader: &mut Reader, period: Span) -> Result<Self, Refusal> {
        let mut spindle = Self {
            phase: Phase::with_speed_doubt(period, PERIOD_DOUBT),
            reference: reader.anywhere(),
            due: reader.now(),
            errors: VecDeque::new(),
        };
        // The first of these also show whether the reference can be read.
        for _ in 0..12 {
            while reader.may_be_cached(spindle.reference) {
                reader.displace()?;
            }
            match reader.sector(spindle.reference)? {
                Some(timing) if reader.cache.answered(timing) => reader.displace()?,
                Some(timing) => spindle.observe_reference(timing.done),
                None => spindle.reference = reader.anywhere(),
            }
        }
        Ok(spindle)
    }

    /// Reads the reference if that is due. It yields for a while to `wanted` sectors near it.
    pub fn keep_up(
        &mut self,
        reader: &mut Reader,
        mut wanted: impl Iterator<Item = DeviceOffset>,
    ) -> Result<(), Refusal> {
        let now = reader.now();
        let overdue = now > self.due + REFERENCE_EVERY * (1.0 + reader.cache.entries as f64 / 8.0);
        if overdue {
            while reader.may_be_cached(self.reference) {
                reader.displace()?;
            }
        } else if wanted.any(|offset| reader.shadows(self.reference, offset)) {
            return Ok(());
        }
        if now >= self.due
            && !reader.may_be_cached(self.reference)
            && let Some(timing) = reader.uncached_sector(self.reference)?
        {
            self.observe_reference(timing.done);
        }
        Ok(())
    }

    fn observe_reference(&mut self, time: Time) {
        self.errors.push_front(self.phase.time_for(self.phase.angle_at(time).centred()).abs());
        self.errors.truncate(REMEMBERED_ERRORS);
        self.phase.observe(Turns(0.0), time);
        self.due = time + REFERENCE_EVERY;
    }

    pub fn tolerance(&self) -> Turns {
        let usual = quantile(self.errors.iter().copied(), 0.4).unwrap_or(TOLERANCES.1);
        self.phase.turns_in((usual * 4.0).clamp(TOLERANCES.0, TOLERANCES.1))
    }

    /// How long after `end` of `track` passed the read was seen to complete.
    pub fn lateness(&self, track: &Track, end: DeviceOffset, timing: Timing) -> Span {
        let late = self.phase.angle_at(timing.done) - track.angle_of(end);
        self.phase.time_for((late + Turns(0.25)).wrapped() - Turns(0.25))
    }
}
