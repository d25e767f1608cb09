//! The work on stored files that the volume hands to its driver, because it does no I/O itself.

use std::collections::VecDeque;

use bytes::Bytes;

use super::layout::{Group, Sum};
use crate::drive::Outcome;
use crate::units::{DeviceOffset, Size, Span, Time};

/// How long a foreground request waits for the state folder.
pub const TIMEOUT: Span = Span::secs(3);
/// How long anything else does.
const LONG_TIMEOUT: Span = Span::secs(15);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum File {
    Checksums,
    Parity,
    /// The write-intent log, as far as the foreground has flushed.
    Intents,
    /// All of that log, in memory that outlives the daemon but not the machine.
    VolatileIntents,
}

/// Why some bytes of the disk are kept in a file of their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kept {
    /// A repair is about to overwrite them.
    Replaced,
    /// They were written, and the disk gives back something else.
    Written,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MetadataRequest {
    /// Answers short at the end of the file.
    Load(File, u64, Size),
    Store(File, u64, Bytes),
    /// Makes every `Store` that has been answered durable.
    Sync(File),
    Empty(File),
    /// Stores these bytes, and makes just them durable.
    Commit(File, u64, Bytes),
    /// Durably saves bytes that belong at this offset of the disk.
    Keep(Kept, DeviceOffset, Bytes),
}

/// Does a request at once, for those who may wait.
pub type Perform<'a> = &'a mut dyn FnMut(MetadataRequest) -> Outcome;

/// The requests of one lane are done in order. No lane waits for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Commits,
    Intents,
    Loads,
    Stores,
    ParityLoads,
    ParityStores,
}

impl Lane {
    pub const ALL: [Self; 6] = [
        Self::Commits,
        Self::Intents,
        Self::Loads,
        Self::Stores,
        Self::ParityLoads,
        Self::ParityStores,
    ];
}

impl MetadataRequest {
    /// One that has none gets no answer, and must be done before the next command goes to the disk.
    pub fn lane(&self) -> Option<Lane> {
        Some(match self {
            Self::Store(File::VolatileIntents, ..) | Self::Empty(File::VolatileIntents) => {
                return None;
            }
            Self::Commit(File::Intents, ..) => Lane::Intents,
            Self::Commit(..) => Lane::Commits,
            Self::Load(File::Parity, ..) => Lane::ParityLoads,
            Self::Load(..) => Lane::Loads,
            Self::Store(File::Parity, ..)
            | Self::Sync(File::Parity)
            | Self::Empty(File::Parity) => Lane::ParityStores,
            Self::Store(..) | Self::Sync(_) | Self::Empty(_) | Self::Keep(..) => Lane::Stores,
        })
    }
}

/// Who waits for a request.
#[derive(Debug)]
pub enum Reason {
    Header,
    Intents,
    PageLoad(Group),
    /// With the generation of the page.
    PageStore(Group, u16),
    Checkpoint,
    ParityStore(Group),
    ParitySync,
    /// With the checksum that each stripe's parity should have.
    ParityCheck(Group, Vec<Option<Sum>>),
    /// With the number of the repair.
    RepairParity(u64),
    RepairKeep(u64),
    Nobody,
}

#[derive(Debug, Default)]
pub struct MetadataQueue {
    now: Time,
    outbox: VecDeque<MetadataRequest>,
    unanswered: [VecDeque<(Time, Reason)>; Lane::ALL.len()],
}

impl MetadataQueue {
    pub fn set_time(&mut self, now: Time) {
        self.now = now;
    }

    pub fn push(&mut self, request: MetadataRequest, reason: Reason) {
        if let Some(lane) = request.lane() {
            self.unanswered[lane as usize].push_back((self.now, reason));
        }
        self.outbox.push_back(request);
    }

    pub fn poll(&mut self) -> Option<MetadataRequest> {
        self.outbox.pop_front()
    }

    pub fn answered(&mut self, lane: Lane) -> Reason {
        self.unanswered[lane as usize].pop_front().expect("each request is answered once").1
    }

    pub fn count(&self, lane: Lane) -> usize {
        self.unanswered[lane as usize].len()
    }

    pub fn is_idle(&self) -> bool {
        self.unanswered.iter().all(VecDeque::is_empty)
    }

    /// How long the oldest request of `lane` has waited.
    fn age(&self, lane: Lane) -> Span {
        self.unanswered[lane as usize].front().map_or(Span::ZERO, |(since, _)| self.now - *since)
    }

    /// Whether the foreground should go on without it.
    pub fn is_late(&self, lane: Lane) -> bool {
        self.age(lane) >= TIMEOUT
    }

    /// Whether everything else should too.
    pub fn is_hung(&self, lane: Lane) -> bool {
        self.age(lane) >= LONG_TIMEOUT
    }

    /// Whether nothing in `lane` is worth waiting for.
    pub fn is_drained(&self, lane: Lane) -> bool {
        self.count(lane) == 0 || self.is_late(lane)
    }
}
