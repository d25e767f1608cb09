//! When the scanner may touch the file system: under I/O leases that the daemon grants and charges for.

use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::host::gate::{Gate, Root};
use crate::host::lease;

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

    /// Whether a lease has been asked for, and not refused.
    pub fn expects_lease(&self) -> bool {
        self.next_ask().is_none()
    }

    pub fn note_answer(&mut self, answer: lease::Answer) {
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
