//! Reasons outside the mount for background work to hold back.

use std::fmt;

use rustix::io::Errno;

use crate::units::{Span, Time};

/// Work waits this long after the last traffic that bypassed the mount.
const FOREIGN_PAUSE: Span = Span::secs(1);

/// Why background work is not running.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    Foreign,
    Asleep,
    DeviceFailing(Errno),
}

impl fmt::Display for Hold {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Foreign => formatter.write_str("something else is using the same disk"),
            Self::Asleep => formatter.write_str("the disk is asleep, and no deadline needs it yet"),
            Self::DeviceFailing(errno) => write!(formatter, "the device fails every read: {errno}"),
        }
    }
}

#[derive(Debug, Default)]
pub struct BackOff {
    foreign_until: Time,
    asleep_until: Time,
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

    pub fn note_command(&mut self, now: Time, took: Span) {
        self.last_command = (now, took);
    }

    /// The hold at `now`, and its end. The delay to foreign traffic cannot be measured, so a
    /// deadline that has `raised` the slowdown takes that share of the disk's time from it.
    pub fn hold(&self, now: Time, raised: Option<f64>) -> Option<(Hold, Time)> {
        let (ended, took) = self.last_command;
        let turn = raised.map(|share| ended + Span::from_secs_f64(took.as_secs_f64() / share));
        let foreign_until = turn.map_or(self.foreign_until, |turn| turn.min(self.foreign_until));
        [(Hold::Asleep, self.asleep_until), (Hold::Foreign, foreign_until)]
            .into_iter()
            .find(|(_, until)| now < *until)
    }
}
