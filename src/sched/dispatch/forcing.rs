//! Decides when a background read goes ahead of waiting requests, paid for from savings.

use crate::sched::Source;
use crate::sched::average::Average;
use crate::units::{Size, Span, Time};

/// A forced read takes about this long, to be worth its two seeks, and is at most this large.
pub const FORCED: (Span, Size) = (Span::millis(25), Size::mib(4));
/// Reads are forced only while idle windows have less than this share of the disk's time.
/// Otherwise they would use up the budget and add next to nothing.
const STARVED: f64 = 0.1;
const STARVED_OVER: Span = Span::secs(5);
#[derive(Debug, Default)]
pub struct Forcing {
    /// How many foreground commands have been sent since the last forced one.
    foreground_since: u32,
    /// The seconds that a forced read holds the disk.
    duration: Average<16>,
    /// The recent share of time in idle reads, and when that was last brought up to date.
    idle_share: (f64, Time),
    /// The yield that a forced read must promise, as a share of the media rate.
    bar: f64,
}

impl Forcing {
    pub fn note_foreground(&mut self) {
        self.foreground_since = self.foreground_since.saturating_add(1);
    }

    pub fn note_forced(&mut self) {
        self.foreground_since = 0;
    }

    /// Forced commands take turns with the foreground's.
    pub fn has_turn(&self) -> bool {
        self.foreground_since > 0
    }

    pub fn is_starved(&self, now: Time) -> bool {
        self.idle_share(now) < STARVED
    }

    /// How long a forced read holds the disk.
    pub fn duration(&self) -> Span {
        self.duration.known().map_or(FORCED.0, Span::from_secs_f64)
    }

    /// Whether a read that promises this yield is worth forcing. The bar settles where the budget
    /// just covers the chances that clear it.
    pub fn accepts(&mut self, promise: f64, savings: f64) -> bool {
        if promise < self.bar {
            self.bar *= 1.0 - (0.004 * savings * savings).min(0.2);
            return false;
        }
        self.bar = (self.bar * 1.2).max(promise * 0.5);
        true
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
