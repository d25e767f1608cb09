//! All that the calibrator may do to a drive.

use rustix::io::Errno;

use crate::device::sim::{DiskSpec, Media, SimDisk};
use crate::device::{Command, CommandId, DeviceShape, Operation};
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

/// A simulated disk in virtual time.
pub struct SimProbe {
    pub disk: SimDisk,
    now: Time,
}

impl SimProbe {
    /// What a host takes between a completion and its next command.
    const TURNAROUND: Span = Span::micros(20);

    pub fn new(spec: DiskSpec, seed: u64) -> Self {
        Self { disk: SimDisk::new(spec, Media::Blank, seed), now: Time(0) }
    }
}

impl Probe for SimProbe {
    fn shape(&self) -> DeviceShape {
        self.disk.spec.shape
    }

    fn now(&self) -> Time {
        self.now
    }

    fn wait_until(&mut self, time: Time) {
        self.now = self.now.max(time);
    }

    fn read(&mut self, extent: Extent) -> Result<Timing, Errno> {
        let sent = self.now;
        self.disk.submit(sent, Command { id: CommandId(0), operation: Operation::Read(extent) });
        loop {
            let done = self.disk.next_event().expect("a command is in flight");
            if let Some(completion) = self.disk.poll_completion(done) {
                self.now = done + Self::TURNAROUND;
                return completion.outcome.map(|_| Timing { sent, done });
            }
        }
    }
}
