//! Decides from recent predictions whether the profile may be relied on.

use std::fmt;

/// Trust is kept or lost on this many reads: at 45 a second, 13 bad ones end it in 0.3 s.
const WINDOW: u32 = 32;
/// It is regained on this many, so that a lucky streak does not bring it back.
const LONG_WINDOW: u32 = u64::BITS;
/// Trust is first given after this many.
const FIRST_VERDICT: u32 = 12;
/// A wrong profile is right by chance about one time in ten, a right one over nine times in ten.
const LOSE_BELOW: f64 = 0.6;
const GAIN_FROM: f64 = 0.83;

/// Why predictions are not relied on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Distrust {
    Inaccurate,
    Unmapped,
    Untried,
}

impl fmt::Display for Distrust {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Inaccurate => {
                "predictions are failing: a wrong profile, a shingled drive or a noisy host"
            }
            Self::Unmapped => "the load is outside the calibrated regions",
            Self::Untried => "waiting for enough scattered reads to check the profile",
        })
    }
}

/// The latest outcomes, as bits, with a verdict that is slow to flip.
#[derive(Clone, Copy, Debug, Default)]
struct Record {
    bits: u64,
    count: u32,
    good: bool,
}

impl Record {
    fn push(&mut self, good: bool) {
        self.bits = self.bits << 1 | u64::from(good);
        self.count = LONG_WINDOW.min(self.count + 1);
        let (window, needed) =
            if self.good { (WINDOW, LOSE_BELOW) } else { (LONG_WINDOW, GAIN_FROM) };
        self.good = self.count >= FIRST_VERDICT && self.share(window) >= Some(needed);
    }

    fn share(&self, window: u32) -> Option<f64> {
        let latest = self.bits << (LONG_WINDOW - window);
        (self.count > 0).then(|| f64::from(latest.count_ones()) / f64::from(self.count.min(window)))
    }
}

#[derive(Clone, Debug, Default)]
pub struct PredictionMonitor {
    accurate: Record,
    mapped: Record,
}

impl PredictionMonitor {
    pub fn note_prediction(&mut self, accurate: bool) {
        self.accurate.push(accurate);
    }

    pub fn note_access(&mut self, mapped: bool) {
        self.mapped.push(mapped);
    }

    pub fn accuracy(&self) -> Option<f64> {
        self.accurate.share(LONG_WINDOW)
    }

    pub fn distrust(&self) -> Option<Distrust> {
        if self.mapped.count >= FIRST_VERDICT && !self.mapped.good {
            Some(Distrust::Unmapped)
        } else if self.accurate.count < FIRST_VERDICT {
            Some(Distrust::Untried)
        } else {
            (!self.accurate.good).then_some(Distrust::Inaccurate)
        }
    }
}
