//! All that the calibrator may do to a drive.

use rustix::io::Errno;

use crate::drive::DeviceShape;
use crate::units::{Extent, Span, Time};

#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub sent: Time,
    pub done: Time,
}

impl Timing {
    pub fn took(self) -> Span {
        self.done - self.sent
    }
}

/// Reads that go to the drive in order, with nothing else sent between them.
#[derive(Clone, Debug, Default)]
pub struct Burst {
    pub reads: Vec<Extent>,
    /// How many of them the drive may hold at once.
    pub overlap: usize,
}

/// One for each read of a burst. A read that was left out, after one that failed, is `CANCELED`.
pub type Timings = Vec<Result<Timing, Errno>>;

/// A read or write of a mount's own that has succeeded.
#[derive(Clone, Copy, Debug)]
pub struct Overheard {
    pub extent: Extent,
    pub is_read: bool,
    pub timing: Timing,
}

/// A drive and a clock. One read is in flight at a time.
pub trait Probe {
    fn shape(&self) -> DeviceShape;
    fn now(&self) -> Time;
    /// May return late, but not early.
    fn wait_until(&mut self, time: Time);
    /// Reads at most `LONGEST_READ`, past any cache of the host's.
    fn read(&mut self, extent: Extent) -> Result<Timing, Errno>;
}
