//! An operation under way on a real device, which may take several system calls.

use bytes::{Buf, Bytes};
use rustix::io::Errno;

use super::{Buffer, DeviceFile, Operation, Outcome, Pieces};
use crate::units::{DeviceOffset, Extent, Size};

/// The most buffers that one system call takes.
const PIECES_PER_CALL: usize = 1024;

pub(super) struct Transfer {
    work: Work,
    rest: Extent,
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
        Ok(Self { work, rest })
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

    /// Takes the result of a step. Returns the outcome, unless another step is needed.
    pub fn advance(&mut self, result: Result<usize, Errno>) -> Option<Outcome> {
        let mut moved = match result {
            Ok(moved) => moved,
            Err(Errno::INTR) => return None,
            Err(errno) => return Some(Err(errno)),
        };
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
        let mut transfer = Transfer { work: Work::Write(pieces), rest };
        assert_eq!(transfer.advance(Ok(5)), None);
        assert_eq!(transfer.advance(Err(Errno::INTR)), None);
        let Step::Write(start, pieces) = transfer.step() else { panic!("it is a write") };
        assert_eq!((start, pieces.concat()), (DeviceOffset(105), b"fghij".to_vec()));
        assert_eq!(transfer.advance(Ok(5)), Some(Ok(Bytes::new())));
    }

    #[test]
    fn a_short_read_is_completed_or_fails() {
        let rest = Extent::new(DeviceOffset(0), Size(4));
        let read = || Transfer { work: Work::Read(Buffer::new(rest.len)), rest };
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
