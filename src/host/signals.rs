//! Turns the signals that ask a process to end into something that it can wait for.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use rustix::thread::futex;

static CAUGHT: AtomicU32 = AtomicU32::new(0);

extern "C" fn note(_signal: libc::c_int) {
    CAUGHT.store(1, Ordering::SeqCst);
    let _ = futex::wake(&CAUGHT, futex::Flags::PRIVATE, i32::MAX as u32);
}

/// Proof that SIGINT, SIGTERM and SIGHUP no longer end the process.
#[derive(Clone, Copy, Debug)]
pub struct Termination(());

impl Termination {
    pub fn catch() -> Self {
        for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
            // SAFETY: the handler stores to an atomic and makes one raw system call.
            unsafe { libc::signal(signal, note as *const () as libc::sighandler_t) };
        }
        Self(())
    }

    pub fn is_requested(self) -> bool {
        CAUGHT.load(Ordering::SeqCst) != 0
    }

    /// Returns whether one of the signals has come, as soon as it has or after about `limit`.
    pub fn wait_for(self, limit: Duration) -> bool {
        let limit = futex::Timespec::try_from(limit).ok();
        let _ = futex::wait(&CAUGHT, futex::Flags::PRIVATE, 0, limit.as_ref());
        self.is_requested()
    }

    pub fn wait(self) {
        while !self.wait_for(Duration::MAX) {}
    }
}
