//! I/O leases. What a helper reads through the file system reaches the daemon as foreground
//! requests. So it asks for a short lease first, and its waits are charged to the slowdown.

use std::time::{Duration, Instant};
use std::{fs, io};

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

use super::helper::Line;

/// Less than this was not a wait for a disk.
const LEAST_WAIT: Duration = Duration::from_millis(1);

/// What the holder tells the daemon.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Message {
    Ask,
    /// With the time that the holder spent waiting for the disk.
    End {
        waited: Duration,
    },
}

/// To `Message::Ask`: how long the lease lasts, or else how long to wait before asking again.
pub type Answer = Result<Duration, Duration>;

/// A lease that has been granted, on the thread that uses it.
pub struct Lease {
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

impl Lease {
    pub fn begin(length: Duration) -> Self {
        Self { length, runnable: runnable(), began: Instant::now() }
    }

    pub fn is_over(&self) -> bool {
        self.began.elapsed() >= self.length
    }

    /// Returns what to tell the daemon.
    pub fn end(self) -> Message {
        let waited = self.began.elapsed().saturating_sub(runnable().saturating_sub(self.runnable));
        Message::End { waited: if waited < LEAST_WAIT { Duration::ZERO } else { waited } }
    }
}

/// Paces a helper that somebody may be waiting for: its first few seconds need no leases.
pub struct Pacer(Instant);

impl Pacer {
    const UNPACED: Duration = Duration::from_secs(5);
    const UNPACED_LEASE: Duration = Duration::from_millis(30);

    pub fn start() -> Self {
        Self(Instant::now())
    }

    /// Does `work` within one lease. `wrap` makes the helper's own kind of message.
    pub fn lease<Report: Serialize, T>(
        &self,
        line: &mut Line,
        wrap: fn(Message) -> Report,
        work: impl FnOnce(&Lease) -> T,
    ) -> io::Result<T> {
        if self.0.elapsed() < Self::UNPACED {
            return Ok(work(&Lease::begin(Self::UNPACED_LEASE)));
        }
        loop {
            line.say(&wrap(Message::Ask))?;
            match line.hear::<Answer>()? {
                Ok(length) => {
                    let lease = Lease::begin(length);
                    let result = work(&lease);
                    return line.say(&wrap(lease.end())).map(|()| result);
                }
                Err(wait) => std::thread::sleep(wait),
            }
        }
    }
}
