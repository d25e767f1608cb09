//! Notices I/O that reaches the disk without passing through lullfs.
//!
//! The kernel counts the sectors that the whole disk has moved. At any moment our share of that
//! count lies between what we have seen completed and what we have sent, however commands are
//! merged or split. So the rest of it is known within bounds, and has surely grown once its lower
//! bound passes an earlier upper bound.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::drive::{Command, CommandId};
use crate::host::device::DeviceFile;
use crate::units::{Size, Span, Time};

const INTERVAL: Span = Span::millis(200);

pub struct ForeignWatch {
    statistics: File,
    counts: Counts,
    next_sample: Time,
}

#[derive(Default)]
struct Counts {
    in_flight: HashMap<CommandId, Size>,
    sent: Size,
    completed: Size,
    /// The least upper bound on foreign bytes since they were last seen to grow.
    ceiling: Option<i128>,
}

impl Counts {
    fn has_grown(&mut self, disk_total: Size) -> bool {
        let beyond = |own: Size| i128::from(disk_total.0) - i128::from(own.0);
        let (least, most) = (beyond(self.sent), beyond(self.completed));
        let grown = self.ceiling.is_some_and(|ceiling| least > ceiling);
        // Failed commands and discards may go uncounted by the kernel, which lowers both bounds.
        self.ceiling = Some(self.ceiling.filter(|_| !grown).map_or(most, |old| old.min(most)));
        grown
    }
}

impl ForeignWatch {
    /// None for an image.
    pub fn new(device: &DeviceFile) -> Option<Self> {
        let statistics = File::open(device.sys()?.whole_disk().attribute("stat")).ok()?;
        Some(Self { statistics, counts: Counts::default(), next_sample: Time(0) })
    }

    pub fn note_sent(&mut self, command: &Command) {
        let len = command.operation.extent().len;
        self.counts.in_flight.insert(command.id, len);
        self.counts.sent += len;
    }

    pub fn note_completed(&mut self, id: CommandId) {
        self.counts.completed += self.counts.in_flight.remove(&id).unwrap_or_default();
    }

    pub fn next_sample(&self) -> Time {
        self.next_sample
    }

    /// Returns whether there has been foreign I/O since the last sample.
    pub fn sample(&mut self, now: Time) -> bool {
        self.next_sample = now + INTERVAL;
        self.disk_total().is_some_and(|total| self.counts.has_grown(total))
    }

    fn disk_total(&self) -> Option<Size> {
        let mut line = [0; 512];
        let len = self.statistics.read_at(&mut line, 0).ok()?;
        let mut fields = str::from_utf8(&line[..len]).ok()?.split_ascii_whitespace();
        // The third and seventh are the sectors read and written, always of 512 bytes.
        let (read, written) = (fields.nth(2)?, fields.nth(3)?);
        Some(Size((read.parse::<u64>().ok()? + written.parse::<u64>().ok()?) * 512))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_foreign_bytes_are_noticed() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut counts, mut counted) = (Counts::default(), Size::gib(7));
        let mut step = |foreign: Size| {
            // A command is sampled while the kernel has counted any part of it; some fail.
            let len = Size::kib(random.u64(0..=256));
            counts.sent += len;
            let early = Size(random.u64(0..=len.0));
            counted += early + foreign;
            let grown = counts.has_grown(counted);
            counted += if random.u8(..10) == 0 { Size::ZERO } else { len - early };
            counts.completed += len;
            grown
        };
        assert!(!(0..10_000).any(|_| step(Size::ZERO)));
        assert!(step(Size::mib(1)));
    }
}
