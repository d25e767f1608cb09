//! Checkpoints, and the bound on the tail of the log that recovery must read.
//!
//! A checkpoint is the state at one instant. Its pages go to slots that the last one does not
//! use; then its root goes to one place and, once that is durable, to the other. Only then is
//! anything that the last one needed given up.

use bytes::Bytes;

use super::append::Flow;
use super::change::Wait;
use super::layout::Page;
use super::record::{BLOCK_LEN, checksum};
use super::{Log, Purpose, root};
use crate::device::{Buffer, Operation, Pieces};
use crate::sched::Ticket;
use crate::units::{Block, BlockRange};

const WRITES_IN_FLIGHT: usize = 32;
const PAGES_PER_WRITE: u64 = 128;

/// An amount of log.
#[derive(Clone, Copy, Debug, Default)]
pub struct Length {
    /// To entries of the map.
    pub changes: u64,
    pub segments: u64,
}

/// All counted from the mount. The limit starts at nothing, so a checkpoint comes first.
#[derive(Debug, Default)]
pub struct Tail {
    pub now: Length,
    /// When the latest checkpoint began.
    marked: Length,
    limit: Length,
}

impl Tail {
    pub fn changes_left(&self) -> u64 {
        self.limit.changes.saturating_sub(self.now.changes)
    }

    pub fn segments_left(&self) -> u64 {
        self.limit.segments.saturating_sub(self.now.segments)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// The copy being written, and the page that it has got to.
    Pages(usize, Page),
    /// A flush comes before this copy of the root, or before the end if it is the third.
    Flush(usize),
    Root(usize),
}

pub struct Checkpoint {
    root: Bytes,
    stage: Stage,
    /// The copy that is written first. While that is torn, the other must be whole.
    first: usize,
    /// Every command before this one must end first.
    barrier: Ticket,
    pub in_flight: usize,
    /// The tail that may follow it.
    limit: Length,
    sequence: u64,
}

impl Log {
    fn longest_tail(&self) -> Length {
        let superblock = self.layout.superblock;
        let segments = (self.tuning.tail.blocks() / superblock.segment_blocks).max(2);
        Length { changes: superblock.overlay_capacity / 4, segments }
    }

    fn is_checkpoint_due(&self) -> bool {
        let (Tail { now, marked, .. }, longest) = (&self.tail, self.longest_tail());
        let changes = now.changes - marked.changes;
        let unsaved = changes > 0 || self.map.dirty_pages() + self.map.tables.dirty.len() > 0;
        !self.has_checkpointed
            || changes * 8 >= longest.changes * 7
            || (now.segments - marked.segments) * 8 >= longest.segments * 7
            || !self.has_dirty_room()
            || self.wait == Some(Wait::Checkpoint)
            || self.wants_segments_released()
            || self.checkpoint_wanted
            || (unsaved && self.closing && self.wait.is_none())
    }

    pub(super) fn advance_checkpoint(&mut self) {
        if self.checkpoint.is_none() && self.is_checkpoint_due() {
            self.begin_checkpoint();
        }
        while let Some(checkpoint) = &self.checkpoint {
            let earlier = !self.commands.have_passed(checkpoint.barrier);
            let stage = match checkpoint.stage {
                Stage::Pages(..) if checkpoint.in_flight >= WRITES_IN_FLIGHT => return,
                Stage::Pages(copy, from) => self.write_pages(copy, from),
                _ if checkpoint.in_flight > 0 || earlier => return,
                Stage::Flush(copy) => {
                    self.send_for_checkpoint(Operation::Flush);
                    Stage::Root(copy)
                }
                Stage::Root(2) => return self.end_checkpoint(),
                Stage::Root(copy) => {
                    let start = self.layout.root(copy ^ checkpoint.first);
                    let root = checkpoint.root.clone();
                    self.send_for_checkpoint(Operation::write(start.offset(), root));
                    Stage::Flush(copy + 1)
                }
            };
            self.checkpoint.iter_mut().for_each(|checkpoint| checkpoint.stage = stage);
        }
    }

    fn begin_checkpoint(&mut self) {
        self.seal(Flow::Fresh);
        self.seal(Flow::Moved);
        self.checkpoint_wanted = false;
        self.map.freeze();
        self.space.releasing = std::mem::take(&mut self.space.emptied);
        self.position.generation += 1;
        let (tables, overlay) = (&self.map.tables.references, &self.map.overlay);
        let streams = self.streams.each_ref().map(|stream| &stream.filling);
        let root = root::encode(&self.layout, self.position, streams, tables, overlay);
        // Recovery adds the tail's changes to this overlay, and the sum must fit a checkpoint.
        let room = self.layout.superblock.overlay_capacity - overlay.len() as u64;
        let (now, longest) = (self.tail.now, self.longest_tail());
        let limit = Length {
            changes: now.changes + longest.changes.min(room),
            segments: now.segments + longest.segments,
        };
        self.tail.marked = now;
        self.tail.limit.changes = self.tail.limit.changes.min(limit.changes);
        let second = BlockRange::at(self.layout.root(1), self.restorer.root.len() as u64);
        self.checkpoint = Some(Checkpoint {
            first: usize::from(!self.findings.flawed_in(second).is_empty()),
            root: Buffer::copy_of(&root).freeze(),
            stage: Stage::Pages(0, Page(0)),
            barrier: self.commands.next_ticket(),
            in_flight: 0,
            limit,
            sequence: self.position.sequence,
        });
    }

    /// Writes the next run of frozen pages that lie side by side.
    fn write_pages(&mut self, copy: usize, from: Page) -> Stage {
        let (mut run, mut pieces, mut next) = (BlockRange::at(Block(0), 0), Pieces::new(), from);
        for (&page, bytes) in self.map.frozen.range(from..) {
            let Some(slot) = self.map.tables.reference(page).slot() else { continue };
            let block = self.layout.page_at(page, slot, copy);
            if run.is_empty() {
                run = BlockRange::at(block, 0);
            } else if block != run.end || run.count() == PAGES_PER_WRITE {
                break;
            }
            (run.end, next) = (block.plus(1), Page(page.0 + 1));
            pieces.push(bytes.clone());
        }
        if run.is_empty() {
            return if copy == 0 { Stage::Pages(1, Page(0)) } else { Stage::Flush(0) };
        }
        self.send_for_checkpoint(Operation::Write(run.extent(), pieces));
        Stage::Pages(copy, next)
    }

    fn send_for_checkpoint(&mut self, operation: Operation) {
        self.checkpoint.iter_mut().for_each(|checkpoint| checkpoint.in_flight += 1);
        self.send(operation, Purpose::Checkpoint);
    }

    fn end_checkpoint(&mut self) {
        let Some(checkpoint) = self.checkpoint.take() else { return };
        self.restorer.root = checkpoint.root.chunks(BLOCK_LEN).map(checksum).collect();
        self.map.thaw();
        for segment in std::mem::take(&mut self.space.releasing) {
            self.release(segment);
        }
        if !self.checkpoint_wanted {
            let blocks = std::mem::take(&mut self.after_checkpoint);
            let flawed = blocks.into_iter().filter(|block| self.findings.flawed.contains(block));
            flawed.for_each(|block| self.restorer.order(block));
        }
        self.tail.limit = checkpoint.limit;
        self.flushes.note_checkpoint(checkpoint.sequence);
        self.has_checkpointed = true;
        self.cleaner.look_again = true;
        self.counts.checkpoints += 1;
    }
}
