//! Wakes a thread that waits for a device.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};

/// Any number of threads may wake; one waits.
#[derive(Clone)]
pub struct Waker(Arc<Signal>);

struct Signal {
    event: OwnedFd,
    /// Saves a system call for every wake-up after the first.
    raised: AtomicBool,
}

impl Waker {
    pub fn new() -> io::Result<Self> {
        let event = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Self(Arc::new(Signal { event, raised: AtomicBool::new(false) })))
    }

    /// Ends the present wait, or else the next.
    pub fn wake(&self) {
        if !self.0.raised.swap(true, Ordering::AcqRel) {
            let _ = rustix::io::write(&self.0.event, &1u64.to_ne_bytes());
        }
    }

    /// Returns when woken, when `other` is readable, after `limit`, or for no reason.
    pub(super) fn wait(&self, other: Option<BorrowedFd<'_>>, limit: Duration) {
        let event = self.0.event.as_fd();
        let mut watched =
            [event, other.unwrap_or(event)].map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
        let woken = poll(&mut watched, Timespec::try_from(limit).ok().as_ref()).is_ok()
            && !watched[0].revents().is_empty();
        if woken {
            let _ = rustix::io::read(event, &mut [0; 8]);
            self.0.raised.swap(false, Ordering::AcqRel);
        }
    }
}
