//! When the scanner may touch the file system: in errands that the daemon grants and charges for.

use std::fs;
use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

use crate::scan::gate::{Gate, Root};

/// Less than this was not a wait for a disk.
const LEAST_WAIT: Duration = Duration::from_millis(1);
/// Copying a mount makes it busy for some microseconds, and one `umount` often follows another.
const AFTER_A_CHANGE: Duration = Duration::from_millis(200);
const BETWEEN_VISITS: Duration = Duration::from_millis(60);
const WHILE_UNMOUNTED: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Grant {
    NotBefore(Instant),
    Asked,
    Given(Duration),
}

pub struct Access {
    gate: Gate,
    root: Option<Rc<Root>>,
    grant: Grant,
    stays_out_until: Instant,
}

pub struct Errand {
    began: Instant,
    length: Duration,
    runnable: Duration,
}

/// How long this thread has run or waited for a processor, as against being blocked.
fn runnable() -> Duration {
    let ran = Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
    let counts = fs::read_to_string("/proc/thread-self/schedstat").unwrap_or_default();
    let queued = counts.split(' ').nth(1).and_then(|nanos| nanos.parse().ok());
    ran + Duration::from_nanos(queued.unwrap_or(0))
}

impl Errand {
    pub fn begin(length: Duration) -> Self {
        Self { length, runnable: runnable(), began: Instant::now() }
    }

    pub fn is_over(&self) -> bool {
        self.began.elapsed() >= self.length
    }

    /// The time that it has spent waiting for the disk.
    pub fn waited(&self) -> Duration {
        let waited = self.began.elapsed().saturating_sub(runnable().saturating_sub(self.runnable));
        if waited < LEAST_WAIT { Duration::ZERO } else { waited }
    }
}

impl Access {
    pub fn new(gate: Gate) -> Self {
        let now = Instant::now();
        Self { gate, root: None, grant: Grant::NotBefore(now), stays_out_until: now }
    }

    /// Returns whether to ask the daemon now.
    pub fn ask(&mut self, now: Instant) -> bool {
        let asks = self.next_ask().is_some_and(|time| time <= now);
        self.grant = if asks { Grant::Asked } else { self.grant };
        asks
    }

    pub fn next_ask(&self) -> Option<Instant> {
        let Grant::NotBefore(time) = self.grant else { return None };
        Some(time.max(self.stays_out_until))
    }

    /// Whether an errand has been asked for, and not refused.
    pub fn expects_errand(&self) -> bool {
        self.next_ask().is_none()
    }

    pub fn note_answer(&mut self, answer: Result<Duration, Duration>) {
        self.grant =
            answer.map_or_else(|wait| Grant::NotBefore(Instant::now() + wait), Grant::Given);
    }

    /// Uses up the grant, if there is one, and returns its length.
    pub fn take_grant(&mut self, now: Instant) -> Option<Duration> {
        let Grant::Given(length) = self.grant else { return None };
        self.grant = Grant::NotBefore(now);
        Some(length)
    }

    /// None while the file system is not mounted.
    pub fn enter(&mut self) -> io::Result<Option<Rc<Root>>> {
        if self.root.is_none() && Instant::now() >= self.stays_out_until {
            self.root = self.gate.enter()?.map(Rc::new);
        }
        if self.root.is_none() {
            self.grant = Grant::NotBefore(Instant::now() + WHILE_UNMOUNTED);
        }
        Ok(self.root.clone())
    }

    pub fn is_inside(&self) -> bool {
        self.root.is_some()
    }

    pub fn keeps_busy(&self) -> bool {
        self.root.as_ref().is_some_and(|root| root.keeps_busy())
    }

    /// Whether it is inside, and the file system may have been unmounted.
    pub fn must_leave(&mut self) -> bool {
        let must = self.is_inside() && !self.gate.is_current();
        if must {
            self.stays_out_until = Instant::now() + AFTER_A_CHANGE;
        }
        must
    }

    pub fn leave(&mut self) {
        if self.root.take().is_some() {
            self.stays_out_until = self.stays_out_until.max(Instant::now() + BETWEEN_VISITS);
        }
    }
}
