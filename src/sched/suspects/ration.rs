//! Holds background reads that fail or crawl to 5% of the time, at their real duration.

use crate::units::{Size, Span, Time};

/// Such a read uses up this many times its duration. That is a little more than 20, so that the
/// share holds over a few of them too.
const COST: f64 = 22.0;
/// The foreground counts as present for this long after its last request.
const PRESENT: Span = Span::secs(10);
/// The share shown is a mean over about this long.
const RECENT: Span = Span::secs(1800);

/// The background reads that have failed or crawled since the mount.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Retries {
    pub reads: u64,
    pub time: Span,
    /// Of the recent time.
    pub share: f64,
    /// What lies around failures, and is left for later.
    pub skipped: Size,
}

#[derive(Debug)]
pub struct Ration {
    opened: Time,
    /// Whether there has been a request since the time was last known.
    is_loaded: bool,
    present_until: Time,
    /// When all of them are paid for, and all but the last.
    paid_at: Time,
    earlier_paid_at: Time,
    /// What the latest command wasted, unless that has been charged.
    latest: Span,
    reads: u64,
    time: Span,
    /// The seconds of a past that fades, as of that time.
    recent: (f64, Time),
}

impl Ration {
    pub fn new(now: Time) -> Self {
        let (is_loaded, present_until, paid_at, earlier_paid_at, latest, reads, time) =
            Default::default();
        Self {
            opened: now,
            is_loaded,
            present_until,
            paid_at,
            earlier_paid_at,
            latest,
            reads,
            time,
            recent: (0.0, now),
        }
    }

    pub fn note_load(&mut self) {
        self.is_loaded = true;
    }

    pub fn advance(&mut self, now: Time) {
        if std::mem::take(&mut self.is_loaded) {
            self.present_until = now + PRESENT;
        }
    }

    pub fn has_load(&self, now: Time) -> bool {
        now < self.present_until
    }

    pub fn note_ended(&mut self, now: Time, wasted: Span) {
        self.advance(now);
        self.latest = wasted;
    }

    /// With no foreground, no debt piles up.
    pub fn charge_latest(&mut self, now: Time) {
        let took = std::mem::take(&mut self.latest);
        if took > Span::ZERO {
            let began = now - took;
            self.earlier_paid_at = if self.has_load(now) { self.paid_at.max(began) } else { began };
            self.paid_at = self.earlier_paid_at + took * COST;
            (self.reads, self.time) = (self.reads + 1, self.time + took);
            self.recent = (self.recent_seconds(now) + took.as_secs_f64(), now);
        }
    }

    pub fn is_rested(&self, now: Time) -> bool {
        self.paid_at <= now
    }

    /// Until when no read that may well fail is made. That waits for the foreground's sake, or while
    /// there are `healthy` blocks to read.
    pub fn rests_until(&self, now: Time, healthy: bool) -> Option<Time> {
        let until = if healthy { self.paid_at } else { self.paid_at.min(self.present_until) };
        (now < until).then_some(until)
    }

    /// Until when all background reads wait. One failure holds up no healthy block, but where they
    /// come one after another, any read may be the next.
    pub fn hold_until(&self) -> Time {
        self.earlier_paid_at.min(self.present_until)
    }

    fn recent_seconds(&self, now: Time) -> f64 {
        self.recent.0 * (-((now - self.recent.1) / RECENT)).exp()
    }

    pub fn retries(&self, now: Time) -> Retries {
        let window = RECENT.as_secs_f64() * (1.0 - (-((now - self.opened) / RECENT)).exp());
        let share = (self.recent_seconds(now) / window.max(1e-3)).min(1.0);
        Retries { reads: self.reads, time: self.time, share, skipped: Size::ZERO }
    }
}
