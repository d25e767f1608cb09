//! Reasons for background work to hold back.

use std::fmt;

use rustix::io::Errno;

use crate::text::cause;
use crate::units::{Span, Time};

/// Work waits this long after the last traffic that bypassed the mount.
const FOREIGN_PAUSE: Span = Span::secs(1);

/// Why background work is not running.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    Foreign,
    Asleep,
    Hot,
    DeviceFailing(Errno),
    /// It has owed an answer for this long.
    Silent(Span),
    /// Reads that fail or crawl have had their share of the time.
    Retries,
    Foreground,
    /// There is no foreground to share reads with.
    NoIdleWindows,
}

impl fmt::Display for Hold {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Foreign => formatter.write_str("something else is using the same disk"),
            Self::Asleep => formatter.write_str("the disk is asleep, and no deadline needs it yet"),
            Self::DeviceFailing(Errno::TIMEDOUT) => {
                formatter.write_str("the device does not answer")
            }
            Self::DeviceFailing(errno) => {
                write!(formatter, "the device fails every read: {}", cause(*errno))
            }
            Self::Silent(span) => {
                write!(formatter, "the device has not answered for {:.0} s", span.as_secs_f64())
            }
            Self::Retries => formatter.write_str(
                "reads of a damaged area fail or crawl, and may take only 5% of the time",
            ),
            Self::Hot => formatter.write_str("the disk is hotter than max_temperature"),
            Self::Foreground => {
                formatter.write_str("the foreground leaves no room within the slowdown")
            }
            Self::NoIdleWindows => {
                formatter.write_str("with idle=off it advances only beside foreground I/O")
            }
        }
    }
}

#[derive(Debug, Default)]
pub struct BackOff {
    foreign_until: Time,
    asleep_until: Time,
    hot_until: Time,
    /// When the last background command ended, and how long it took.
    last_command: (Time, Span),
}

impl BackOff {
    pub fn note_foreign(&mut self, now: Time) {
        self.foreign_until = now + FOREIGN_PAUSE;
        self.note_awake();
    }

    pub fn note_awake(&mut self) {
        self.asleep_until = Time(0);
    }

    pub fn let_sleep(&mut self, until: Time) {
        self.asleep_until = until;
    }

    pub fn let_cool(&mut self, until: Time) {
        self.hot_until = until;
    }

    pub fn note_command(&mut self, now: Time, took: Span) {
        self.last_command = (now, took);
    }

    /// The hold at `now`, and its end. The delay to foreign traffic cannot be measured, so a
    /// deadline that has `raised` the slowdown takes that share of the disk's time from it.
    pub fn hold(&self, now: Time, raised: Option<f64>) -> Option<(Hold, Time)> {
        let (ended, took) = self.last_command;
        let turn = raised.map(|share| ended + Span::from_secs_f64(took.as_secs_f64() / share));
        let foreign_until = turn.map_or(self.foreign_until, |turn| turn.min(self.foreign_until));
        [
            (Hold::Hot, self.hot_until),
            (Hold::Asleep, self.asleep_until),
            (Hold::Foreign, foreign_until),
        ]
        .into_iter()
        .find(|(_, until)| now < *until)
    }
}
