//! What the scheduler tells the volume and the tasks.

use bytes::Bytes;
use rustix::io::Errno;

use super::TaskId;
use crate::drive::Outcome;
use crate::units::BlockRange;

/// Names a foreground operation until it is done. Its owner chooses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub u64);

/// The opportunity in which background blocks were transferred.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Gap,
    Idle,
    /// The foreground read them anyway.
    Shared,
    /// Ahead of waiting foreground requests.
    Forced,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteFailure {
    Device(Errno),
    /// The foreground wrote the blocks first, so the older data was dropped.
    Superseded,
}

/// Events must be taken before the next command is polled: delivered data is current until then.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Done {
        ticket: Ticket,
        outcome: Outcome,
    },
    /// Blocks that `task` wanted. `data` may pin a far larger buffer: copy it to keep it.
    Delivered {
        task: TaskId,
        blocks: BlockRange,
        data: Bytes,
        source: Source,
    },
    /// A block that `task` wanted cannot be read. It is no longer wanted.
    Unreadable {
        task: TaskId,
        blocks: BlockRange,
    },
    Written {
        task: TaskId,
        blocks: BlockRange,
        outcome: Result<(), WriteFailure>,
    },
    /// `task` has received all that it registered.
    Finished {
        task: TaskId,
    },
    /// A read of these blocks failed, though the device works.
    Suspected(BlockRange),
    /// A block has failed by itself, and not for the first time.
    Condemned(BlockRange),
    /// A read of these blocks took long.
    Crawled(BlockRange),
    /// A block has taken long by itself, and not for the first time.
    Slow(BlockRange),
    /// Blocks that had failed or crawled were written, which often cures them.
    Rewritten(BlockRange),
    /// Blocks that had failed or crawled were read.
    Recovered(BlockRange),
}

impl Event {
    /// The task whose blocks it is about.
    pub fn task(&self) -> Option<TaskId> {
        match *self {
            Self::Delivered { task, .. }
            | Self::Unreadable { task, .. }
            | Self::Written { task, .. }
            | Self::Finished { task } => Some(task),
            _ => None,
        }
    }
}
