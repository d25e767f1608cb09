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

/// A drive and a clock. One read is in flight at a time.
pub trait Probe {
    fn shape(&self) -> DeviceShape;
    fn now(&self) -> Time;
    /// May return late, but not early.
    fn wait_until(&mut self, time: Time);
    /// Reads at most `LONGEST_READ`, past any cache of the host's.
    fn read(&mut self, extent: Extent) -> Result<Timing, Errno>;
}
