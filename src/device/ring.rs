//! Commands sent through io_uring.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use io_uring::types::{Fd, FsyncFlags};
use io_uring::{IoUring, Probe, opcode};
use rustix::io::Errno;

use super::file::PUNCH;
use super::transfer::{Step, Transfer};
use super::{Command, CommandId, Completion, DeviceFile, Queue};

/// How often, a millisecond apart, a kernel short of memory is asked again to take a command.
const SUBMIT_TRIES: u32 = 60_000;

pub(super) struct Ring {
    ring: IoUring,
    device: Arc<DeviceFile>,
    /// Owns all memory that the kernel has been pointed at.
    flying: HashMap<CommandId, Flight>,
    refused: VecDeque<Completion>,
}

struct Flight {
    transfer: Transfer,
    vectors: Vec<libc::iovec>,
}

// SAFETY: the vectors only point into the buffers of the transfer that moves with them.
unsafe impl Send for Flight {}

impl Ring {
    pub fn new(device: Arc<DeviceFile>) -> io::Result<Self> {
        let ring = IoUring::new(Queue::LIMIT as u32)?;
        let mut probe = Probe::new();
        ring.submitter().register_probe(&mut probe)?;
        let needed = [
            opcode::Read::CODE,
            opcode::Writev::CODE,
            opcode::Fallocate::CODE,
            opcode::Fsync::CODE,
        ];
        if !needed.into_iter().all(|code| probe.is_supported(code)) {
            return Err(Errno::NOSYS.into());
        }
        Ok(Self { ring, device, flying: HashMap::new(), refused: VecDeque::new() })
    }

    pub fn submit(&mut self, Command { id, operation }: Command) {
        match Transfer::new(&self.device, operation) {
            Ok(transfer) => {
                assert!(!self.flying.contains_key(&id), "{id:?} is already in flight");
                self.flying.insert(id, Flight { transfer, vectors: Vec::new() });
                self.send_step(id);
            }
            Err(errno) => self.refused.push_back(Completion { id, outcome: Err(errno) }),
        }
    }

    fn send_step(&mut self, id: CommandId) {
        let fd = Fd(self.device.as_fd().as_raw_fd());
        let Flight { transfer, vectors } = self.flying.get_mut(&id).expect("it is in flight");
        let entry = match transfer.step() {
            Step::Read(start, buffer) => {
                let len = u32::try_from(buffer.len()).expect("reads are a few MiB at most");
                opcode::Read::new(fd, buffer.as_mut_ptr(), len).offset(start.0).build()
            }
            Step::Write(start, pieces) => {
                vectors.clear();
                vectors.extend(pieces.iter().map(|piece| libc::iovec {
                    iov_base: piece.as_ptr().cast_mut().cast(),
                    iov_len: piece.len(),
                }));
                let count = vectors.len() as u32;
                opcode::Writev::new(fd, vectors.as_ptr(), count).offset(start.0).build()
            }
            Step::Zero(extent) => opcode::Fallocate::new(fd, extent.len.0)
                .offset(extent.start.0)
                .mode(PUNCH.bits() as i32)
                .build(),
            Step::Flush => opcode::Fsync::new(fd).flags(FsyncFlags::DATASYNC).build(),
        };
        // SAFETY: the entry points only into heap memory owned by its `Flight`, which is neither
        // touched nor freed until the completion is seen, even if the ring is dropped first.
        unsafe { self.ring.submission().push(&entry.user_data(id.0)) }
            .expect("each entry is submitted before the next");
        // One call for each command, or the block layer would batch and reorder them.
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
            let (id, code) = (CommandId(entry.user_data()), entry.result());
            let result = usize::try_from(code).map_err(|_| Errno::from_raw_os_error(-code));
            let flight = self.flying.get_mut(&id).expect("only what was sent completes");
            if let Some(outcome) = flight.transfer.advance(result) {
                self.flying.remove(&id);
                return Some(Completion { id, outcome });
            }
            self.send_step(id);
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
