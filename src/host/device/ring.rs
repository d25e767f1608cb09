//! Commands sent through io_uring.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use io_uring::squeue::{Entry, Flags};
use io_uring::types::{Fd, FsyncFlags, Timespec};
use io_uring::{IoUring, Probe, opcode};
use libc::iovec;
use rustix::io::Errno;
use smallvec::{SmallVec, smallvec};

use super::file::PUNCH;
use super::parts::{self, MOST_PARTS, Part, Parts};
use super::transfer::{Step, Transfer};
use super::{DeviceFile, Queue};
use crate::drive::{Command, CommandId, Completion};
use crate::units::{DeviceOffset, Size};

/// How often, a millisecond apart, a kernel short of memory is asked again to take a command.
const SUBMIT_TRIES: u32 = 60_000;

pub(super) struct Ring {
    ring: IoUring,
    device: Arc<DeviceFile>,
    /// The most that the device takes whole.
    longest: Option<Size>,
    /// Owns all memory that the kernel has been pointed at. A part's tag is its key plus its index.
    flying: HashMap<u64, Flight>,
    last_key: u64,
    refused: VecDeque<Completion>,
}

struct Flight {
    id: CommandId,
    transfer: Transfer,
    parts: Parts,
    /// While it waits to repeat a step that was put off, the kernel is timing this.
    pause: Option<Box<Timespec>>,
}

// SAFETY: the vectors only point into the buffers of the transfer that moves with them.
unsafe impl Send for Flight {}

impl Flight {
    /// Begins the next step, and gives an entry for each of its parts.
    fn entries(&mut self, fd: Fd, longest: Option<Size>) -> SmallVec<[Entry; 1]> {
        let vector = |start: *mut u8, iov_len: usize| iovec { iov_base: start.cast(), iov_len };
        self.parts = smallvec![Part::default()];
        match self.transfer.step() {
            Step::Read(start, buffer) => {
                let whole = vector(buffer.as_mut_ptr(), buffer.len());
                self.parts = parts::cut(std::iter::once(whole), longest);
                self.for_each_part(start, |vectors, count, offset| {
                    opcode::Readv::new(fd, vectors, count).offset(offset.0).build()
                })
            }
            Step::Write(start, pieces) => {
                let all = pieces.iter().map(|piece| vector(piece.as_ptr().cast_mut(), piece.len()));
                self.parts = parts::cut(all, longest);
                self.for_each_part(start, |vectors, count, offset| {
                    opcode::Writev::new(fd, vectors, count).offset(offset.0).build()
                })
            }
            Step::Zero(extent) => {
                let punch = opcode::Fallocate::new(fd, extent.len.0).mode(PUNCH.bits() as i32);
                smallvec![punch.offset(extent.start.0).build()]
            }
            Step::Flush => smallvec![opcode::Fsync::new(fd).flags(FsyncFlags::DATASYNC).build()],
        }
    }

    fn for_each_part(
        &self,
        mut next: DeviceOffset,
        entry: impl Fn(*const iovec, u32, DeviceOffset) -> Entry,
    ) -> SmallVec<[Entry; 1]> {
        let entries = self.parts.iter().map(|part| {
            let offset = next;
            next = offset + part.len;
            entry(part.vectors.as_ptr(), part.vectors.len() as u32, offset)
        });
        entries.collect()
    }
}

impl Ring {
    pub fn new(device: Arc<DeviceFile>) -> io::Result<Self> {
        let ring = IoUring::builder().setup_cqsize((Queue::LIMIT * MOST_PARTS) as u32).build(8)?;
        let mut probe = Probe::new();
        ring.submitter().register_probe(&mut probe)?;
        let needed = [
            opcode::Readv::CODE,
            opcode::Writev::CODE,
            opcode::Fallocate::CODE,
            opcode::Fsync::CODE,
            opcode::Timeout::CODE,
        ];
        if !needed.into_iter().all(|code| probe.is_supported(code)) {
            return Err(Errno::NOSYS.into());
        }
        let longest = device.sys().and_then(parts::longest_whole);
        let (flying, refused) = (HashMap::new(), VecDeque::new());
        Ok(Self { ring, device, longest, flying, last_key: 0, refused })
    }

    pub fn submit(&mut self, Command { id, operation }: Command) {
        match Transfer::new(&self.device, operation) {
            Ok(transfer) => {
                self.last_key += MOST_PARTS as u64;
                self.flying.insert(
                    self.last_key,
                    Flight { id, transfer, parts: Parts::new(), pause: None },
                );
                self.send_step(self.last_key);
            }
            Err(errno) => self.refused.push_back(Completion { id, outcome: Err(errno) }),
        }
    }

    fn send_step(&mut self, key: u64) {
        let fd = Fd(self.device.as_fd().as_raw_fd());
        let flight = self.flying.get_mut(&key).expect("it is in flight");
        // The kernel puts off what it cannot do without blocking, which its worker threads may do.
        let flags = flight.transfer.retry_after().map_or(Flags::empty(), |_| Flags::ASYNC);
        let entries: SmallVec<[Entry; 1]> = match &flight.pause {
            Some(pause) => smallvec![opcode::Timeout::new(&raw const **pause).build()],
            None => {
                flight.entries(fd, self.longest).into_iter().map(|own| own.flags(flags)).collect()
            }
        };
        for (entry, tag) in entries.into_iter().zip(key..) {
            // SAFETY: the entry points only into heap memory owned by its `Flight`, which is neither
            // touched nor freed until all its completions are seen, even if the ring is dropped first.
            unsafe { self.ring.submission().push(&entry.user_data(tag)) }
                .expect("each entry is submitted before the next");
            self.enter();
        }
    }

    fn enter(&mut self) {
        // One call for each entry, or the block layer would batch and reorder them.
        for _ in 0..SUBMIT_TRIES {
            match self.ring.submit().map_err(|error| Errno::from_io_error(&error)) {
                Ok(1..) => return,
                Ok(0) | Err(Some(Errno::INTR | Errno::AGAIN | Errno::NOMEM | Errno::BUSY)) => {
                    std::thread::sleep(Duration::from_millis(1));
                }
                Err(errno) => panic!("io_uring refused a command: {errno:?}"),
            }
        }
        panic!("io_uring has taken no command for a minute");
    }

    pub fn poll(&mut self) -> Option<Completion> {
        if let Some(refused) = self.refused.pop_front() {
            return Some(refused);
        }
        loop {
            let entry = self.ring.completion().next()?;
            let (tag, code) = (entry.user_data(), entry.result());
            let index = tag % MOST_PARTS as u64;
            let key = tag - index;
            let result = usize::try_from(code).map_err(|_| Errno::from_raw_os_error(-code));
            let flight = self.flying.get_mut(&key).expect("only what was sent completes");
            if flight.pause.take().is_some() {
                self.send_step(key);
                continue;
            }
            flight.parts[index as usize].result = Some(result);
            let Some(result) = parts::result(&flight.parts) else { continue };
            if let Some(outcome) = flight.transfer.advance(result) {
                return self
                    .flying
                    .remove(&key)
                    .map(|Flight { id, .. }| Completion { id, outcome });
            }
            flight.pause = flight.transfer.retry_after().map(|wait| Box::new(wait.into()));
            self.send_step(key);
        }
    }

    /// Readable when the kernel has completions. None if `poll` has one without the kernel.
    pub fn readiness(&self) -> Option<BorrowedFd<'_>> {
        // SAFETY: the ring keeps its descriptor open for as long as it is borrowed here.
        self.refused.is_empty().then(|| unsafe { BorrowedFd::borrow_raw(self.ring.as_raw_fd()) })
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // Closing a ring does not wait for its transfers.
        std::mem::forget(std::mem::take(&mut self.flying));
    }
}
