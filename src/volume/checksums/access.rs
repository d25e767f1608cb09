//! One foreground read or write, and how far it has got.

use std::collections::BTreeMap;

use bytes::Bytes;
use rustix::io::Errno;
use smallvec::SmallVec;

use super::fingerprint::{Print, SUPERBLOCKS};
use super::layout::PAGE;
use crate::drive::Outcome;
use crate::units::{Block, BlockRange, BlockSet, Extent, Size, Time};
use crate::volume::{Request, RequestId};

/// What a block was found to hold.
#[derive(Clone, Debug)]
pub enum Contents {
    Good(Bytes),
    /// It differs from a checksum in doubt, and may be right.
    Differing(Bytes),
    Mismatched(Bytes),
    Unreadable(Errno),
}

impl Contents {
    pub fn bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Good(bytes) | Self::Differing(bytes) | Self::Mismatched(bytes) => Some(bytes),
            Self::Unreadable(_) => None,
        }
    }

    /// What a read of it gives.
    pub fn outcome(&self) -> Outcome {
        match self {
            Self::Good(bytes) | Self::Differing(bytes) => Ok(bytes.clone()),
            Self::Mismatched(_) => Err(Errno::IO),
            Self::Unreadable(errno) => Err(*errno),
        }
    }
}

/// A verified read of whole blocks: of all of a read's, or of one that a write covers in part.
#[derive(Debug)]
pub struct Look {
    pub blocks: BlockRange,
    pub sight: Sight,
}

#[derive(Debug)]
pub enum Sight {
    Reading,
    /// It waits for the checksums.
    Read(Outcome),
    /// It waits for a repair to say what these blocks hold.
    Repairing(Vec<u8>, BlockSet),
    Seen(Contents),
}

impl Look {
    /// Takes what a repair has found.
    pub fn learn(&mut self, found: &BTreeMap<Block, Contents>) {
        let Self { blocks, sight } = self;
        for (&block, contents) in found.range(blocks.start..blocks.end) {
            match (&mut *sight, contents.outcome()) {
                (Sight::Repairing(..) | Sight::Seen(_), _) if blocks.count() == 1 => {
                    *sight = Sight::Seen(contents.clone());
                }
                (Sight::Repairing(buffer, awaited), Ok(bytes)) => {
                    let start = (block.offset() - blocks.start.offset()).as_usize();
                    buffer[start..][..bytes.len()].copy_from_slice(&bytes);
                    awaited.remove(BlockRange::at(block, 1));
                    if awaited.is_empty() {
                        *sight = Sight::Seen(Contents::Good(std::mem::take(buffer).into()));
                    }
                }
                (Sight::Repairing(..), _) => *sight = Sight::Seen(Contents::Unreadable(Errno::IO)),
                _ => {}
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Queued,
    Looking,
    /// A write that waits only for a repair to leave its group.
    Ready,
    Sent,
}

#[derive(Debug)]
pub struct Access {
    pub id: RequestId,
    pub request: Request,
    pub extent: Extent,
    pub stage: Stage,
    pub looks: SmallVec<[Look; 1]>,
    /// Since when it has waited for the state folder.
    pub held_since: Option<Time>,
    /// When it arrived, less the time that it has waited so.
    pub began: Time,
}

impl Access {
    pub fn blocks(&self) -> BlockRange {
        self.extent.touched_blocks()
    }

    pub fn is_read(&self) -> bool {
        matches!(self.request, Request::Read { .. })
    }

    /// `old`, which is the contents of `block`, with this write's bytes over it.
    pub fn over(&self, block: Block, old: &[u8]) -> Vec<u8> {
        let whole = Extent::new(block.offset(), Size::of(old));
        let part =
            Extent::between(whole.start.max(self.extent.start), whole.end().min(self.extent.end()));
        let mut new = old.to_vec();
        match &self.request {
            Request::Write { data, .. } => {
                new[whole.index_of(part)].copy_from_slice(&data[self.extent.index_of(part)])
            }
            _ => new[whole.index_of(part)].fill(0),
        }
        new
    }

    /// The prints that the disk will bear after this write.
    pub fn prints(&self) -> Vec<Print> {
        let print = |block: Block| {
            let old = match self.looks.iter().find(|look| look.blocks.contains(block)) {
                Some(Look { sight: Sight::Seen(contents), .. }) => contents.bytes()?,
                _ => &[0; PAGE][..],
            };
            Print::of(block, &self.over(block, old))
        };
        let written = SUPERBLOCKS.into_iter().filter(|block| self.blocks().contains(*block));
        written.filter_map(print).collect()
    }
}
