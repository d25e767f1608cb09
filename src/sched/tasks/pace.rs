//! A task's rate of progress, and the slowdown that it needs to meet its deadline.

use crate::sched::Policy;
use crate::units::{Size, Span, Time};

/// The rate shown to users is a mean over about this long.
const RECENT: Span = Span::secs(10);
/// The rate that a deadline is judged by is a mean over this share of the task's time: for a
/// month that is a day and a half, so a busy afternoon raises nothing.
const HORIZON_SHARE: f64 = 1.0 / 20.0;
const REVIEWS_PER_HORIZON: f64 = 3.0;
const SHORTEST_HORIZON: Span = Span::millis(500);
/// The end of a pass is its slowest part, so it aims to be this much faster than it must.
const HEADROOM: f64 = 1.15;
/// Where a raise starts from when the user's own slowdown is lower.
const LEAST_RAISE: f64 = 0.005;

/// Bytes a second, over a past that fades.
#[derive(Clone, Copy, Debug, Default)]
struct Rate {
    bytes: f64,
    seconds: f64,
}

impl Rate {
    fn advance(&mut self, elapsed: Span, bytes: Size, horizon: Span) {
        let fade = (-(elapsed / horizon)).exp();
        let weight = (1.0 - fade) / (elapsed / horizon);
        self.bytes = self.bytes * fade + bytes.0 as f64 * weight;
        self.seconds = self.seconds * fade + elapsed.as_secs_f64() * weight;
    }

    fn per_second(&self) -> f64 {
        if self.seconds > 0.0 { self.bytes / self.seconds } else { 0.0 }
    }
}

/// How a task is doing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Outlook {
    pub bytes_per_second: f64,
    pub time_left: Option<Span>,
    pub late: bool,
    pub since_progress: Span,
}

#[derive(Clone, Debug)]
pub struct Pace {
    due: Option<Time>,
    horizon: Span,
    /// It aims to end this long before it is due, since work pauses for control periods.
    spare: Span,
    recent: Rate,
    long: Rate,
    /// Bytes done since `counted_at`, and not yet in the rates.
    uncounted: Size,
    counted_at: Time,
    progress_at: Time,
    review_at: Time,
    /// The slowdown that the deadline needs, when that is above the user's.
    raised: Option<f64>,
}

impl Pace {
    pub fn new(now: Time, due: Option<Time>) -> Self {
        let horizon = due.map_or(RECENT, |due| ((due - now) * HORIZON_SHARE).max(SHORTEST_HORIZON));
        Self {
            due,
            horizon,
            spare: horizon * 0.5,
            recent: Rate::default(),
            long: Rate::default(),
            uncounted: Size::ZERO,
            counted_at: now,
            progress_at: now,
            review_at: now + horizon * 0.5,
            raised: None,
        }
    }

    pub fn due(&self) -> Option<Time> {
        self.due
    }

    pub fn raised(&self) -> Option<f64> {
        self.raised
    }

    pub fn review_at(&self) -> Option<Time> {
        self.due.map(|_| self.review_at)
    }

    pub fn note(&mut self, now: Time, bytes: Size) {
        self.uncounted += bytes;
        self.progress_at = now;
        if now - self.counted_at > Span::millis(100) {
            self.count(now);
        }
    }

    fn count(&mut self, now: Time) {
        let elapsed = now - self.counted_at;
        if elapsed > Span::ZERO {
            let bytes = std::mem::take(&mut self.uncounted);
            self.recent.advance(elapsed, bytes, RECENT);
            self.long.advance(elapsed, bytes, self.horizon);
            self.counted_at = now;
        }
    }

    /// Moves the raise a step towards the least that finishes `left` in time.
    pub fn review(&mut self, now: Time, left: Size, policy: &Policy) {
        let Some(due) = self.due.filter(|_| now >= self.review_at) else { return };
        self.count(now);
        // Reviews come closer together as the deadline nears, and while it is past.
        self.horizon = self.horizon.min((due - now) * 0.25).max(SHORTEST_HORIZON);
        self.review_at = now + self.horizon * (1.0 / REVIEWS_PER_HORIZON);
        let needed = left.0 as f64 * HEADROOM / (due - now - self.spare).as_secs_f64().max(1e-3);
        let shortfall = needed / self.long.per_second().max(1.0);
        // The rate answers a raise only over the horizon, so a full correction would overshoot.
        let step = shortfall.powf(1.0 / REVIEWS_PER_HORIZON).clamp(0.7, 1.5);
        let present = self.raised.unwrap_or(policy.slowdown.max(LEAST_RAISE));
        let next = (present * step).min(policy.max_slowdown);
        self.raised = Some(next)
            .filter(|next| *next > policy.slowdown && (step > 1.0 || *next > LEAST_RAISE));
    }

    pub fn outlook(&self, now: Time, left: Size, policy: &Policy) -> Outlook {
        let mut pace = self.clone();
        pace.count(now);
        let rate = pace.long.per_second();
        let time_left = (rate >= 1.0).then(|| Span::from_secs_f64(left.0 as f64 / rate));
        let at_limit = self.raised.unwrap_or(policy.slowdown) >= policy.max_slowdown;
        let misses = |due| now + time_left.unwrap_or(Span::FOREVER) > due;
        let judged = pace.long.seconds >= (self.horizon * 0.25).min(RECENT * 0.5).as_secs_f64();
        Outlook {
            bytes_per_second: pace.recent.per_second(),
            time_left,
            late: self.due.is_some_and(|due| now > due || (at_limit && judged && misses(due))),
            since_progress: now - self.progress_at,
        }
    }
}
