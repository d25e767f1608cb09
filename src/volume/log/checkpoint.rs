//! Checkpoints, and the bound on the tail of the log that recovery must read.
//!
//! A checkpoint is the state at one instant. Its pages go to slots that the last one does not
//! use; then its root goes to one place and, once that is durable, to the other. Only then is
//! anything that the last one needed given up.

use bytes::Bytes;

use super::commands::Purpose;
use super::layout::{Layout, Page};
use super::record::{BLOCK_LEN, checksum};
use super::root;
use super::store::Store;
use super::writer::{Flow, Length, OpenSegment};
use crate::drive::{Buffer, Operation, Pieces};
use crate::sched::Ticket;
use crate::units::{Block, BlockRange, Size};

const WRITES_IN_FLIGHT: usize = 32;
const PAGES_PER_WRITE: u64 = 128;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// The copy being written, and the page that it has got to.
    Pages(usize, Page),
    /// A flush comes before this copy of the root, or before the end if it is the third.
    Flush(usize),
    Root(usize),
}

struct Checkpoint {
    root: Bytes,
    stage: Stage,
    /// The copy that is written first. While that is torn, the other must be whole.
    first: usize,
    /// Every command before this one must end first.
    barrier: Ticket,
    in_flight: usize,
    /// The tail that may follow it.
    limit: Length,
    sequence: u64,
}

pub struct Checkpointer {
    longest_tail: Length,
    /// The log's length when the latest checkpoint began.
    marked: Length,
    /// It starts at nothing, so no segment is written until this mount's epoch is in a checkpoint.
    limit: Length,
    current: Option<Checkpoint>,
    written: u64,
}

impl Checkpointer {
    pub fn new(layout: &Layout, tail: Size) -> Self {
        let segments = (tail.blocks() / layout.superblock.segment_blocks).max(2);
        let longest_tail = Length { changes: layout.superblock.overlay_capacity / 4, segments };
        let (marked, limit, current, written) = Default::default();
        Self { longest_tail, marked, limit, current, written }
    }

    /// How long the log may grow for now.
    pub fn limit(&self) -> Length {
        self.limit
    }

    /// How many checkpoints this mount has made durable.
    pub fn written(&self) -> u64 {
        self.written
    }

    /// Whether anything has changed since the latest checkpoint began.
    pub fn is_behind(&self, store: &Store) -> bool {
        store.writer.length().changes > self.marked.changes || store.map.has_dirty_pages()
    }

    fn is_due(&self, store: &Store) -> bool {
        let (now, marked, longest) = (store.writer.length(), self.marked, self.longest_tail);
        self.written == 0
            || (now.changes - marked.changes) * 8 >= longest.changes * 7
            || (now.segments - marked.segments) * 8 >= longest.segments * 7
            || !store.map.has_dirty_room()
            || store.findings.wants_checkpoint()
    }

    /// Begins a checkpoint if one is due or `wanted`, and goes on with it. Once it is durable,
    /// returns the sequence number below which it stands for the chunks.
    pub fn advance(&mut self, wanted: bool, store: &mut Store) -> Option<u64> {
        if self.current.is_none() && (wanted || self.is_due(store)) {
            self.begin(store);
        }
        let Checkpoint { root, limit, sequence, .. } =
            self.current.take_if(|own| own.advance(store))?;
        store.root_sums = Some(root.chunks(BLOCK_LEN).map(checksum).collect());
        store.map.thaw();
        (self.limit, self.written) = (limit, self.written + 1);
        Some(sequence)
    }

    pub fn command_done(&mut self) {
        self.current.iter_mut().for_each(|checkpoint| checkpoint.in_flight -= 1);
    }

    fn begin(&mut self, store: &mut Store) {
        store.seal(Flow::Fresh);
        store.seal(Flow::Moved);
        store.findings.note_checkpoint_begun();
        store.space.note_checkpoint_begun();
        store.map.freeze();
        let (position, overlay) = (store.writer.next_generation(), store.map.overlay());
        let open = store.writer.open().each_ref().map(OpenSegment::filling);
        let root =
            root::encode(&store.layout, position, open, store.map.table_references(), overlay);
        // Recovery adds the tail's changes to this overlay, and the sum must fit a checkpoint.
        let room = store.layout.superblock.overlay_capacity - overlay.len() as u64;
        self.marked = store.writer.length();
        let limit = Length {
            changes: self.marked.changes + self.longest_tail.changes.min(room),
            segments: self.marked.segments + self.longest_tail.segments,
        };
        self.limit.changes = self.limit.changes.min(limit.changes);
        let stored = store.root_sums.take().unwrap_or_default().len() as u64;
        let second = BlockRange::at(store.layout.root(1), stored);
        self.current = Some(Checkpoint {
            first: usize::from(!store.findings.flawed_in(second).is_empty()),
            root: Buffer::copy_of(&root).freeze(),
            stage: Stage::Pages(0, Page(0)),
            barrier: store.commands.next_ticket(),
            in_flight: 0,
            limit,
            sequence: position.sequence,
        });
    }
}

impl Checkpoint {
    /// Returns whether it is durable.
    fn advance(&mut self, store: &mut Store) -> bool {
        loop {
            self.stage = match self.stage {
                Stage::Pages(..) if self.in_flight >= WRITES_IN_FLIGHT => return false,
                Stage::Pages(copy, from) => self.write_pages(copy, from, store),
                _ if self.in_flight > 0 || !store.commands.have_passed(self.barrier) => {
                    return false;
                }
                Stage::Flush(copy) => {
                    self.send(Operation::Flush, store);
                    Stage::Root(copy)
                }
                Stage::Root(2) => return true,
                Stage::Root(copy) => {
                    let start = store.layout.root(copy ^ self.first).offset();
                    self.send(Operation::write(start, self.root.clone()), store);
                    Stage::Flush(copy + 1)
                }
            };
        }
    }

    /// Writes the next run of frozen pages that lie side by side.
    fn write_pages(&mut self, copy: usize, from: Page, store: &mut Store) -> Stage {
        let (mut run, mut pieces, mut next) = (BlockRange::at(Block(0), 0), Pieces::new(), from);
        for (&page, bytes) in store.map.frozen().range(from..) {
            let Some(block) = store.map.copies(page).map(|copies| copies[copy]) else { continue };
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
        self.send(Operation::Write(run.extent(), pieces), store);
        Stage::Pages(copy, next)
    }

    fn send(&mut self, operation: Operation, store: &mut Store) {
        self.in_flight += 1;
        store.commands.send(operation, Purpose::Checkpoint);
    }
}
