//! The work on stored files that the volume hands to its driver, because it does no I/O itself.

use std::collections::VecDeque;

use bytes::Bytes;

use super::layout::{Group, Sum};
use crate::units::{DeviceOffset, Size, Span, Time};

/// How long a foreground request waits for the state folder.
pub const PATIENCE: Span = Span::secs(3);
/// How long anything else does.
pub const LONG_PATIENCE: Span = Span::secs(15);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum File {
    Checksums,
    Parity,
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
pub enum Chore {
    /// Answers short at the end of the file.
    Load(File, u64, Size),
    Store(File, u64, Bytes),
    /// Makes every `Store` that has been answered durable.
    Sync(File),
    Empty(File),
    /// Writes the start of the checksums' file, and makes just that durable.
    Commit(Bytes),
    /// Durably sets or clears the sign that no stored checksum may be believed.
    Void(bool),
    /// Durably saves bytes that belong at this offset of the disk.
    Keep(Kept, DeviceOffset, Bytes),
}

/// The chores of one lane are done in order. No lane waits for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Commits,
    Voids,
    Loads,
    Stores,
    ParityLoads,
    ParityStores,
}

impl Lane {
    pub const ALL: [Self; 6] = [
        Self::Commits,
        Self::Voids,
        Self::Loads,
        Self::Stores,
        Self::ParityLoads,
        Self::ParityStores,
    ];
}

impl Chore {
    pub fn lane(&self) -> Lane {
        match self {
            Self::Commit(_) => Lane::Commits,
            Self::Void(_) => Lane::Voids,
            Self::Load(File::Checksums, ..) => Lane::Loads,
            Self::Load(File::Parity, ..) => Lane::ParityLoads,
            Self::Store(File::Parity, ..)
            | Self::Sync(File::Parity)
            | Self::Empty(File::Parity) => Lane::ParityStores,
            Self::Store(..) | Self::Sync(_) | Self::Empty(_) | Self::Keep(..) => Lane::Stores,
        }
    }
}

/// Who waits for a chore.
#[derive(Debug)]
pub enum Reason {
    Commit,
    Void(bool),
    PageLoad(Group),
    /// With the generation of the page.
    PageStore(Group, u16),
    Checkpoint,
    ParityStore(Group),
    ParitySync,
    /// With the checksum that each stripe's parity should have.
    ParityCheck(Group, Vec<Option<Sum>>),
    /// With the number of the mend.
    MendParity(u64),
    MendKeep(u64),
    KeepWritten,
}

#[derive(Debug, Default)]
pub struct Chores {
    outbox: VecDeque<Chore>,
    unanswered: [VecDeque<(Time, Reason)>; Lane::ALL.len()],
}

impl Chores {
    pub fn push(&mut self, now: Time, chore: Chore, reason: Reason) {
        self.unanswered[chore.lane() as usize].push_back((now, reason));
        self.outbox.push_back(chore);
    }

    pub fn poll(&mut self) -> Option<Chore> {
        self.outbox.pop_front()
    }

    pub fn answered(&mut self, lane: Lane) -> Reason {
        self.unanswered[lane as usize].pop_front().expect("each chore is answered once").1
    }

    pub fn count(&self, lane: Lane) -> usize {
        self.unanswered[lane as usize].len()
    }

    pub fn is_idle(&self) -> bool {
        self.unanswered.iter().all(VecDeque::is_empty)
    }

    /// How long the oldest chore of `lane` has waited.
    pub fn age(&self, now: Time, lane: Lane) -> Span {
        self.unanswered[lane as usize].front().map_or(Span::ZERO, |(since, _)| now - *since)
    }

    pub fn is_late(&self, now: Time, lane: Lane) -> bool {
        self.age(now, lane) >= PATIENCE
    }

    pub fn is_hung(&self, now: Time, lane: Lane) -> bool {
        self.age(now, lane) >= LONG_PATIENCE
    }
}
