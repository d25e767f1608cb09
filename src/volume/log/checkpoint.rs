//! Checkpoints, and the bound on the tail of the log that recovery must read.
//!
//! A checkpoint is the state at one instant. Its pages go to slots that the last one does not
//! use; then its root goes to one place and, once that is durable, to the other. Only then is
//! anything that the last one needed given up.

use super::commands::Purpose;
use super::layout::{Layout, Page};
use super::root::{Encoder, Filling, Position};
use super::store::Store;
use super::writer::{Flow, Length};
use crate::drive::{Operation, Pieces};
use crate::sched::Ticket;
use crate::units::{Block, BlockRange, Size};

const WRITES_IN_FLIGHT: usize = 32;
const PAGES_PER_WRITE: u64 = 128;
/// Encoding this many entries of the overlay is as much work as copying a block.
const ENTRIES_PER_COPY: usize = 64;

enum Stage {
    /// The pages are given their places. The root will have this many entries in its overlay.
    Freeze(Box<(Position, [Filling; 2])>, usize),
    Encode(Box<Encoder>),
    /// The copy being written, and the page that it has got to.
    Pages(usize, Page),
    /// A flush comes before this copy of the root, or before the end if it is the third.
    Flush(usize),
    Root(usize),
    /// It is durable, and its pages are let go.
    Thaw,
}

struct Checkpoint {
    root: Pieces,
    /// Of the root's blocks.
    sums: Vec<u32>,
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

    /// Begins a checkpoint if none is under way, and one is due or `wanted`. Returns whether it did.
    pub fn begin_if(&mut self, wanted: bool, store: &mut Store) -> bool {
        let begins = self.current.is_none() && (wanted || self.is_due(store));
        if begins {
            self.begin(store);
        }
        begins
    }

    /// Once the checkpoint is durable, returns the sequence number below which it stands for the
    /// chunks.
    pub fn advance(&mut self, store: &mut Store) -> Option<u64> {
        let Checkpoint { sums, limit, sequence, .. } =
            self.current.take_if(|own| own.advance(store))?;
        store.root_sums = Some(sums);
        (self.limit, self.written) = (limit, self.written + 1);
        Some(sequence)
    }

    pub fn command_done(&mut self) {
        self.current.iter_mut().for_each(|checkpoint| checkpoint.in_flight -= 1);
    }

    fn begin(&mut self, store: &mut Store) {
        store.seal(Flow::Fresh);
        store.seal(Flow::Moved);
        store.commands.hurry();
        store.findings.note_checkpoint_begun();
        store.space.note_checkpoint_begun();
        store.map.begin_freezing();
        let (position, overlay) = (store.writer.next_generation(), store.map.overlay());
        let open = store.writer.open().each_ref().map(|own| own.filling().clone());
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
            root: Pieces::new(),
            sums: Vec::new(),
            stage: Stage::Freeze(Box::new((position, open)), overlay.len()),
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
            let next = match &mut self.stage {
                Stage::Freeze(..) | Stage::Encode(_) | Stage::Thaw if !store.slice.take(1) => {
                    return false;
                }
                Stage::Freeze(..) if store.map.freeze_next() => continue,
                Stage::Freeze(state, entries) => {
                    let ((position, open), tables) = (&**state, store.map.table_references());
                    let encoder = Encoder::new(&store.layout, *position, open, tables, *entries);
                    store.slice.spend((tables.len() / ENTRIES_PER_COPY) as u64);
                    Stage::Encode(Box::new(encoder))
                }
                Stage::Encode(encoder) => {
                    if let Some(entries) = store.map.read_snapshot(ENTRIES_PER_COPY) {
                        entries.into_iter().for_each(|(block, recent)| encoder.push(block, recent));
                        continue;
                    }
                    (self.root, self.sums) = encoder.finish();
                    Stage::Pages(0, Page(0))
                }
                Stage::Thaw if store.map.thaw_next() => continue,
                Stage::Thaw => return true,
                Stage::Pages(..) if self.in_flight >= WRITES_IN_FLIGHT => return false,
                &mut Stage::Pages(copy, from) => self.write_pages(copy, from, store),
                _ if self.in_flight > 0 || !store.commands.have_passed(self.barrier) => {
                    return false;
                }
                &mut Stage::Flush(copy) => {
                    self.send(Operation::Flush, store);
                    Stage::Root(copy)
                }
                Stage::Root(2) => Stage::Thaw,
                &mut Stage::Root(copy) => {
                    let start = store.layout.root(copy ^ self.first);
                    let extent = BlockRange::at(start, self.sums.len() as u64).extent();
                    self.send(Operation::Write(extent, self.root.clone()), store);
                    Stage::Flush(copy + 1)
                }
            };
            self.stage = next;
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
