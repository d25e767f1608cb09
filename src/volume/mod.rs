//! Volumes: how the bytes that the file system sees map onto the device.

pub mod checksums;
pub mod log;
pub mod placement;
mod plain;
mod xor;

use bytes::Bytes;

use self::checksums::ChecksummedVolume;
use self::log::Log;
pub use self::plain::Plain;
use crate::drive::Outcome;
use crate::sched::{Scheduler, Ticket};
use crate::units::{Size, Time, VolumeOffset};

/// Pairs a reply with its request. The caller chooses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub u64);

/// A foreground request, at any byte alignment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    Read {
        offset: VolumeOffset,
        len: Size,
    },
    Write {
        offset: VolumeOffset,
        data: Bytes,
    },
    /// Makes the range read as zeros and frees its space, or fails with `OPNOTSUPP`.
    Zero {
        offset: VolumeOffset,
        len: Size,
    },
    /// Makes every write that has been answered durable.
    Flush,
}

#[derive(Debug)]
pub enum Volume {
    Plain(Plain),
    /// A plain volume with checksums or `verify_writes`.
    Guarded(Box<ChecksummedVolume>),
    Log(Box<Log>),
}

impl Volume {
    pub fn size(&self) -> Size {
        match self {
            Self::Plain(plain) => plain.size(),
            Self::Guarded(guard) => guard.size(),
            Self::Log(log) => log.size(),
        }
    }

    pub fn submit(&mut self, now: Time, id: RequestId, request: Request, to: &mut Scheduler) {
        match self {
            Self::Plain(plain) => plain.submit(now, id, request, to),
            Self::Guarded(guard) => guard.submit(now, id, request, to),
            Self::Log(log) => log.submit(now, id, request, to),
        }
    }

    pub fn done(&mut self, now: Time, ticket: Ticket, outcome: Outcome, to: &mut Scheduler) {
        match self {
            Self::Plain(plain) => plain.done(now, ticket, outcome, to),
            Self::Guarded(guard) => guard.done(now, ticket, outcome, to),
            Self::Log(log) => log.done(now, ticket, outcome, to),
        }
    }

    pub fn poll_reply(&mut self) -> Option<(RequestId, Outcome)> {
        match self {
            Self::Plain(plain) => plain.poll_reply(),
            Self::Guarded(guard) => guard.poll_reply(),
            Self::Log(log) => log.poll_reply(),
        }
    }

    pub fn guard(&self) -> Option<&ChecksummedVolume> {
        if let Self::Guarded(guard) = self { Some(guard) } else { None }
    }

    pub fn guard_mut(&mut self) -> Option<&mut ChecksummedVolume> {
        if let Self::Guarded(guard) = self { Some(guard) } else { None }
    }

    pub fn log(&self) -> Option<&Log> {
        if let Self::Log(log) = self { Some(log) } else { None }
    }

    pub fn log_mut(&mut self) -> Option<&mut Log> {
        if let Self::Log(log) = self { Some(log) } else { None }
    }
}
