//! Keeps several commands in flight on a real device.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::ring::Ring;
use super::workers::Workers;
use super::{DeviceFile, Waker};
use crate::drive::{Command, Completion};

/// How commands reach the kernel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum IoMethod {
    #[default]
    Uring,
    Threads,
}

pub struct Queue {
    backend: Backend,
    waker: Waker,
    in_flight: usize,
}

enum Backend {
    Ring(Box<Ring>),
    Workers(Workers),
}

impl Queue {
    /// The most commands in flight.
    pub const LIMIT: usize = 256;

    /// `waker` ends a `wait`. It fails for `Uring` where io_uring is turned off.
    pub fn new(device: Arc<DeviceFile>, method: IoMethod, waker: Waker) -> io::Result<Self> {
        let backend = match method {
            IoMethod::Uring => Backend::Ring(Box::new(Ring::new(device)?)),
            IoMethod::Threads => Backend::Workers(Workers::new(device, waker.clone())?),
        };
        Ok(Self { backend, waker, in_flight: 0 })
    }

    /// Sends `command` at once. Any failure comes back as its completion.
    pub fn submit(&mut self, command: Command) {
        self.in_flight += 1;
        assert!(self.in_flight <= Self::LIMIT, "too many commands in flight");
        match &mut self.backend {
            Backend::Ring(ring) => ring.submit(command),
            Backend::Workers(workers) => workers.submit(command, self.in_flight),
        }
    }

    pub fn poll(&mut self) -> Option<Completion> {
        let completion = match &mut self.backend {
            Backend::Ring(ring) => ring.poll(),
            Backend::Workers(workers) => workers.poll(),
        }?;
        self.in_flight -= 1;
        Some(completion)
    }

    /// Call it once `poll` has returned None. It sleeps until there may be another completion,
    /// the waker is used, or `limit` has passed.
    pub fn wait(&mut self, limit: Duration) {
        match &self.backend {
            // Waiting inside io_uring instead would show an idle mount as waiting for I/O.
            Backend::Ring(ring) => {
                if let Some(readiness) = ring.readiness() {
                    self.waker.wait(Some(readiness), limit);
                }
            }
            Backend::Workers(_) => self.waker.wait(None, limit),
        }
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use rustix::io::Errno;

    use super::*;
    use crate::drive::{CommandId, Operation, Outcome};
    use crate::host::device::{Access, OpenProblem};
    use crate::units::{DeviceOffset, Extent, Size};

    fn run(queue: &mut Queue, operation: Operation) -> Outcome {
        queue.submit(Command { id: CommandId(7), operation });
        for _ in 0..1000 {
            match queue.poll() {
                Some(completion) => return completion.outcome,
                None => queue.wait(Duration::from_millis(100)),
            }
        }
        panic!("the command never completed");
    }

    fn extent(start: u64, len: u64) -> Extent {
        Extent::new(DeviceOffset(start), Size(len))
    }

    #[test]
    fn both_methods_reach_every_sector_of_an_odd_sized_image() {
        for method in [IoMethod::Uring, IoMethod::Threads] {
            let image = tempfile::NamedTempFile::new().unwrap();
            image.as_file().set_len(8192 + 512 + 100).unwrap();
            let device = Arc::new(DeviceFile::open(image.path(), Access::ReadWrite).unwrap());
            assert_eq!(device.shape().size, Size(8704));
            let mut queue = match Queue::new(device, method, Waker::new().unwrap()) {
                Err(error) if method == IoMethod::Uring && std::env::var_os("CI").is_none() => {
                    eprintln!("skipped: io_uring is not available: {error}");
                    continue;
                }
                queue => queue.unwrap(),
            };
            // The second piece is misaligned in memory.
            let pieces = [Bytes::from(vec![1; 8192]), Bytes::from(vec![2; 513]).slice(1..)];
            let write = Operation::Write(extent(0, 8704), pieces.into_iter().collect());
            for operation in [write, Operation::Zero(extent(0, 4096)), Operation::Flush] {
                assert_eq!(run(&mut queue, operation), Ok(Bytes::new()));
            }
            let expected = [vec![0; 4096], vec![1; 4096], vec![2; 512]].concat();
            assert_eq!(run(&mut queue, Operation::Read(extent(0, 8704))).unwrap(), expected);
            let beyond = Operation::write(DeviceOffset(8704), vec![0; 512].into());
            assert_eq!(run(&mut queue, beyond), Err(Errno::INVAL));
            image.as_file().set_len(4096).unwrap();
            assert_eq!(run(&mut queue, Operation::Read(extent(0, 8192))), Err(Errno::IO));
        }
    }

    #[test]
    fn an_image_has_one_owner_and_any_number_of_readers() {
        let image = tempfile::NamedTempFile::new().unwrap();
        let open = |access| DeviceFile::open(image.path(), access).map_err(|error| error.problem);
        image.as_file().set_len(4096).unwrap();
        let owner = open(Access::ReadOnly).unwrap();
        assert_eq!(open(Access::ReadWrite).err(), Some(OpenProblem::Busy));
        assert!(open(Access::Shared).is_ok());
        assert_eq!(owner.perform(Operation::Zero(extent(0, 4096))), Err(Errno::ROFS));
    }
}
