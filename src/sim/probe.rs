//! The simulated disk as the calibrator sees a drive.

use rustix::io::Errno;

use super::{DiskSpec, Media, SimDisk};
use crate::drive::calibrate::{Probe, Timing};
use crate::drive::{Command, CommandId, DeviceShape, Operation};
use crate::units::{Extent, Span, Time};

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
