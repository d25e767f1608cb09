//! Prices background work that reaches the disk as foreground requests, such as a walk of the
//! file system. Its requests cannot be told from the others, so it runs under short I/O leases,
//! and the real load is measured between them.

use crate::units::{Span, Time};

/// The load is a mean over about this much time between leases.
const MEMORY: Span = Span::secs(3);
/// The pause after a lease is at least this share of its length.
const PAUSE: f64 = 0.25;
/// With no request for this long between leases, the load has gone.
const QUIET: Span = Span::secs(1);
/// A lease that has not been heard of for this long is over.
const LONGEST: Span = Span::secs(5);
/// A lease waits for a pause of an open load for the first at most, and looks this often.
const LULL: (Span, Span) = (Span::millis(100), Span::millis(2));
/// A load of more than this many requests outstanding is worth short leases.
const LIGHT: f64 = 0.15;

#[derive(Debug, Default)]
pub struct Leases {
    began: Option<Time>,
    next: Time,
    awaits_lull_since: Option<Time>,
    changed_at: Time,
    /// The mean number of requests outstanding.
    load: f64,
    quiet_for: Span,
}

impl Leases {
    /// Called before `outstanding` changes.
    pub fn advance(&mut self, now: Time, outstanding: usize) {
        let elapsed = now - std::mem::replace(&mut self.changed_at, now);
        self.began.take_if(|began| now - *began > LONGEST);
        if self.began.is_none() {
            self.load += (outstanding as f64 - self.load) * (1.0 - (-(elapsed / MEMORY)).exp());
            self.quiet_for = if outstanding > 0 { Span::ZERO } else { self.quiet_for + elapsed };
        }
    }

    /// Whether the requests that now end are surely a lease's own.
    pub fn is_alone(&self) -> bool {
        self.began.is_some() && self.quiet_for >= QUIET
    }

    pub fn has_load(&self) -> bool {
        self.load > LIGHT && self.quiet_for < QUIET
    }

    /// Otherwise returns the earliest time worth asking again. A request that is sent in a pause
    /// delays only those that arrive during it, so it is not sent `before_lull`.
    pub fn begin(&mut self, now: Time, affordable: bool, before_lull: bool) -> Result<(), Time> {
        if now < self.next {
            return Err(self.next);
        } else if self.began.is_some() || !(affordable || self.quiet_for >= QUIET) {
            return Err(now + Span::millis(50));
        } else if before_lull && now - *self.awaits_lull_since.get_or_insert(now) < LULL.0 {
            return Err(now + LULL.1);
        }
        (self.began, self.awaits_lull_since) = (Some(now), None);
        Ok(())
    }

    /// The delay to the load, if any, from a lease that spent `waited` waiting for the disk.
    ///
    /// With a mean of L requests outstanding, a part 1 / (1 + L) of that wait was service. Service
    /// of S delays a closed load by S L in all, and an open one, which passes it on, by S L (1 + L).
    pub fn end(&mut self, now: Time, waited: Span, closed: bool) -> Option<Span> {
        let waited = self.began.take().map_or(waited.min(LONGEST), |began| waited.min(now - began));
        self.next = now + waited * PAUSE;
        let delay = waited * (self.load / if closed { 1.0 + self.load } else { 1.0 });
        (self.quiet_for < QUIET).then_some(delay)
    }
}
