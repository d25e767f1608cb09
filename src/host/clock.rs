//! The real time, for the parts that read no clock themselves.

use std::time::SystemTime;

use rustix::time::{ClockId, clock_gettime};

use crate::units::{Span, Time};

/// Never steps, and goes on counting while the machine is suspended.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    at_boot: Time,
}

fn since_boot() -> Span {
    let time = clock_gettime(ClockId::Boottime);
    Span::secs(time.tv_sec) + Span(time.tv_nsec)
}

impl Clock {
    pub fn starting_at(start: Time) -> Self {
        Self { at_boot: start - since_boot() }
    }

    /// Starts from the Unix time.
    pub fn unix() -> Self {
        Self::starting_at(
            Time(0) + Span::from(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()),
        )
    }

    pub fn now(self) -> Time {
        self.at_boot + since_boot()
    }
}
