//! An operation under way on a real device, which may take several system calls.

use std::time::Duration;

use bytes::{Buf, Bytes};
use rustix::io::Errno;

use super::DeviceFile;
use crate::drive::{Buffer, Operation, Outcome, Pieces};
use crate::units::{DeviceOffset, Extent, Size};

/// The most buffers that one system call takes.
const PIECES_PER_CALL: usize = 1024;
/// A step that is put off is tried again at once, and then after waits that double up to this.
const LONGEST_WAIT: Duration = Duration::from_millis(128);
/// It fails once it has been put off this many times in a row, which takes 9.3 s.
const MOST_RETRIES: u32 = 80;

/// Whether `errno` only says that the kernel has put a call off.
pub(super) fn is_transient(errno: Errno) -> bool {
    matches!(errno, Errno::AGAIN | Errno::INTR)
}

pub(super) struct Transfer {
    work: Work,
    rest: Extent,
    /// Since a step last made progress.
    retries: u32,
}

enum Work {
    Read(Buffer),
    /// What has yet to be written.
    Write(Pieces),
    Zero,
    Flush,
}

/// The next system call.
pub(super) enum Step<'a> {
    Read(DeviceOffset, &'a mut [u8]),
    Write(DeviceOffset, &'a [Bytes]),
    Zero(Extent),
    Flush,
}

impl Transfer {
    /// Refuses what `device` cannot do, so that an image never grows.
    pub fn new(device: &DeviceFile, operation: Operation) -> Result<Self, Errno> {
        let (rest, shape) = (operation.extent(), device.shape());
        if !shape.whole().covers(rest) {
            return Err(Errno::INVAL);
        } else if operation.kind().changes_data() && !device.is_writable() {
            return Err(Errno::ROFS);
        }
        let work = match operation {
            Operation::Read(_) => Work::Read(Buffer::new(rest.len)),
            Operation::Write(_, mut pieces) => {
                assert_eq!(pieces.iter().map(|piece| Size::of(piece)).sum::<Size>(), rest.len);
                for piece in &mut pieces {
                    if !piece.as_ptr().addr().is_multiple_of(shape.sector.as_usize()) {
                        *piece = Buffer::copy_of(piece).freeze();
                    }
                }
                Work::Write(pieces)
            }
            Operation::Zero(_) if device.frees_space() => Work::Zero,
            Operation::Zero(_) => return Err(Errno::OPNOTSUPP),
            Operation::Flush => Work::Flush,
        };
        Ok(Self { work, rest, retries: 0 })
    }

    pub fn step(&mut self) -> Step<'_> {
        match &mut self.work {
            Work::Read(buffer) => {
                let done = buffer.as_ref().len() - self.rest.len.as_usize();
                Step::Read(self.rest.start, &mut buffer.as_mut()[done..])
            }
            Work::Write(pieces) => {
                Step::Write(self.rest.start, &pieces[..pieces.len().min(PIECES_PER_CALL)])
            }
            Work::Zero => Step::Zero(self.rest),
            Work::Flush => Step::Flush,
        }
    }

    /// How long to wait before the next step, if that repeats one that was put off.
    pub fn retry_after(&self) -> Option<Duration> {
        let doublings = self.retries.checked_sub(1)?.min(16);
        Some(Duration::from_millis((1 << doublings) / 2).min(LONGEST_WAIT))
    }

    /// Takes the result of a step. Returns the outcome, unless another step is needed.
    pub fn advance(&mut self, result: Result<usize, Errno>) -> Option<Outcome> {
        let mut moved = match result {
            Ok(moved) => moved,
            Err(errno) if is_transient(errno) => {
                self.retries += 1;
                return (self.retries > MOST_RETRIES).then_some(Err(Errno::IO));
            }
            Err(errno) => return Some(Err(errno)),
        };
        self.retries = 0;
        if matches!(self.work, Work::Zero | Work::Flush) || moved == self.rest.len.as_usize() {
            return Some(Ok(match std::mem::replace(&mut self.work, Work::Flush) {
                Work::Read(buffer) => buffer.freeze(),
                _ => Bytes::new(),
            }));
        } else if moved == 0 {
            // The device has shrunk or gone.
            return Some(Err(Errno::IO));
        }
        self.rest = Extent::between(self.rest.start + Size(moved as u64), self.rest.end());
        if let Work::Write(pieces) = &mut self.work {
            pieces.retain(|piece| {
                let written = moved.min(piece.len());
                piece.advance(written);
                moved -= written;
                !piece.is_empty()
            });
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_write_carries_on_where_it_stopped() {
        let pieces = [&b"abcd"[..], b"efgh", b"ij"].map(Bytes::from_static).into_iter().collect();
        let rest = Extent::new(DeviceOffset(100), Size(10));
        let mut transfer = Transfer { work: Work::Write(pieces), rest, retries: 0 };
        assert_eq!(transfer.advance(Ok(5)), None);
        assert_eq!(transfer.advance(Err(Errno::INTR)), None);
        let Step::Write(start, pieces) = transfer.step() else { panic!("it is a write") };
        assert_eq!((start, pieces.concat()), (DeviceOffset(105), b"fghij".to_vec()));
        assert_eq!(transfer.advance(Ok(5)), Some(Ok(Bytes::new())));
    }

    #[test]
    fn a_step_that_is_put_off_is_retried_for_some_seconds_since_the_last_progress() {
        let rest = Extent::new(DeviceOffset(0), Size(4));
        for errno in [Errno::AGAIN, Errno::INTR] {
            let mut transfer =
                Transfer { work: Work::Read(Buffer::new(rest.len)), rest, retries: 0 };
            (0..MOST_RETRIES).for_each(|_| assert_eq!(transfer.advance(Err(errno)), None));
            assert_eq!((transfer.advance(Ok(2)), transfer.retry_after()), (None, None));
            let mut waits = Vec::new();
            let outcome = (0..1000).find_map(|_| {
                waits.extend(transfer.retry_after());
                transfer.advance(Err(errno))
            });
            assert_eq!((outcome, waits[0]), (Some(Err(Errno::IO)), Duration::ZERO));
            assert_eq!(waits.iter().sum::<Duration>().as_secs(), 9);
        }
    }

    #[test]
    fn a_short_read_is_completed_or_fails() {
        let rest = Extent::new(DeviceOffset(0), Size(4));
        let read = || Transfer { work: Work::Read(Buffer::new(rest.len)), rest, retries: 0 };
        let (mut transfer, mut outcome) = (read(), None);
        for part in [b"ab", b"cd"] {
            let Step::Read(_, buffer) = transfer.step() else { panic!("it is a read") };
            buffer[..2].copy_from_slice(part);
            outcome = transfer.advance(Ok(2));
        }
        assert_eq!(outcome, Some(Ok(Bytes::from_static(b"abcd"))));
        assert_eq!(read().advance(Ok(0)), Some(Err(Errno::IO)));
    }
}
