//! A trace as a load that repeats.

use lullfs::sim::load::{Access, Load};
use lullfs::units::{Span, Time};

use crate::trace::Trace;

/// More requests outstanding than this, some minutes' worth, is a disk that has lost the race.
const MOST_OUTSTANDING: u64 = 20_000;
/// No request arrives after this, so that times cannot overflow.
const HORIZON: Time = Time(Span::secs(20 * 365 * 86_400).0);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pace {
    /// At the trace's own times, however slowly requests are served.
    Timed { speed: f64, longest_pause: Span },
    /// Each request as the one before it completes.
    InTurn,
}

pub struct Playback<'trace> {
    trace: &'trace Trace,
    pace: Pace,
    arrival: Time,
    sent: u64,
    outstanding: u64,
    busy_since: Time,
    /// The time with a request outstanding.
    pub busy: Span,
    /// Whether the load gave up on the disk.
    pub swamped: bool,
}

impl<'trace> Playback<'trace> {
    pub fn new(trace: &'trace Trace, pace: Pace) -> Self {
        Self {
            trace,
            pace,
            arrival: Time(0),
            sent: 0,
            outstanding: 0,
            busy_since: Time(0),
            busy: Span::ZERO,
            swamped: false,
        }
    }

    /// The trace's last request is followed by its first after the mean pause.
    fn pause_after(&self, index: usize) -> Span {
        let requests = &self.trace.requests;
        match requests.get(index + 1) {
            Some((next, _)) => *next - requests[index].0,
            None => self.trace.duration() * (1.0 / index.max(1) as f64),
        }
    }
}

impl Load for Playback<'_> {
    fn next_arrival(&mut self) -> Option<Time> {
        let waits = self.pace == Pace::InTurn && self.outstanding > 0;
        (!waits && !self.swamped && self.arrival < HORIZON).then_some(self.arrival)
    }

    fn take(&mut self) -> Access {
        let index = (self.sent % self.trace.requests.len() as u64) as usize;
        if self.outstanding == 0 {
            self.busy_since = self.arrival;
        }
        self.sent += 1;
        self.outstanding += 1;
        self.swamped = self.outstanding > MOST_OUTSTANDING;
        if let Pace::Timed { speed, longest_pause } = self.pace {
            self.arrival += (self.pause_after(index) * (1.0 / speed)).min(longest_pause);
        }
        self.trace.requests[index].1
    }

    fn completed(&mut self, now: Time) {
        self.outstanding -= 1;
        if self.outstanding == 0 {
            self.busy += now - self.busy_since;
        }
        if self.pace == Pace::InTurn {
            self.arrival = now;
        }
    }
}
