//! What is sent to a device, real or simulated, and what comes back.

use bytes::Bytes;
use rustix::io::Errno;
use smallvec::SmallVec;

use crate::units::{BlockRange, DeviceOffset, Extent, Size};

/// The shape of a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeviceShape {
    /// A multiple of `sector`.
    pub size: Size,
    /// The logical sector: a power of two up to 4 KiB, to which every command is aligned.
    pub sector: Size,
}

impl DeviceShape {
    pub fn whole(self) -> Extent {
        Extent::new(DeviceOffset(0), self.size)
    }

    /// The bytes of `blocks`, allowing for a short last block.
    pub fn extent_of(self, blocks: BlockRange) -> Extent {
        let end = blocks.end.offset().min(self.whole().end());
        Extent::between(blocks.start.offset(), end)
    }

    /// The blocks that `extent` holds whole, allowing for a short last block.
    pub fn blocks_within(self, extent: Extent) -> BlockRange {
        if extent.end() == self.whole().end() {
            BlockRange::new(extent.start.next_block(), extent.end().next_block())
        } else {
            extent.whole_blocks()
        }
    }
}

/// Pairs a completion with its command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CommandId(pub u64);

/// The buffers of one write, in order. Each is a whole number of sectors.
pub type Pieces = SmallVec<[Bytes; 1]>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Operation {
    /// The device provides the buffer.
    Read(Extent),
    Write(Extent, Pieces),
    /// Makes the extent read as zeros and frees its space, or fails with `OPNOTSUPP`.
    Zero(Extent),
    /// Makes every write that has completed durable.
    Flush,
}

/// An operation without its arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Read,
    Write,
    Zero,
    Flush,
}

impl Operation {
    pub fn write(start: DeviceOffset, data: Bytes) -> Self {
        Self::Write(Extent::new(start, Size::of(&data)), smallvec::smallvec![data])
    }

    pub fn kind(&self) -> Kind {
        match self {
            Self::Read(_) => Kind::Read,
            Self::Write(..) => Kind::Write,
            Self::Zero(_) => Kind::Zero,
            Self::Flush => Kind::Flush,
        }
    }

    /// Empty for a flush.
    pub fn extent(&self) -> Extent {
        match self {
            Self::Read(extent) | Self::Write(extent, _) | Self::Zero(extent) => *extent,
            Self::Flush => Extent::default(),
        }
    }
}

impl Kind {
    pub fn changes_data(self) -> bool {
        matches!(self, Self::Write | Self::Zero)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Command {
    pub id: CommandId,
    pub operation: Operation,
}

/// All the bytes of a read, or an empty buffer for any other operation. Never short.
pub type Outcome = Result<Bytes, Errno>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Completion {
    pub id: CommandId,
    pub outcome: Outcome,
}
