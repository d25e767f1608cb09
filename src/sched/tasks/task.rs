//! One task's registrations, and their delivery.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use smallvec::SmallVec;

use super::pace::Pace;
use super::wanted::Wanted;
use super::{TaskId, Work};
use crate::drive::{DeviceShape, Kind};
use crate::sched::{Event, Source, WriteFailure};
use crate::units::{Block, BlockRange, BlockSet, Size, Span, Time};

#[derive(Debug)]
pub struct Task {
    pub id: TaskId,
    pub work: Work,
    pub shape: DeviceShape,
    pub reads: Wanted,
    pub writes: Wanted,
    /// The data for each block of `writes`.
    pub write_data: BTreeMap<Block, Bytes>,
    /// Those of `reads` and `writes` that go ahead of the foreground, whatever the budget.
    pub promoted: BlockSet,
    pub paused: bool,
    /// Until then it only takes what is read for others.
    pub shares_until: Option<Time>,
    /// The disk time that it has had.
    pub served: Span,
    pub pace: Pace,
}

impl Task {
    pub fn wanted(&self, kind: Kind) -> &Wanted {
        if kind == Kind::Read { &self.reads } else { &self.writes }
    }

    /// How much it has yet to transfer.
    pub fn left(&self) -> Size {
        BlockRange::at(Block(0), self.reads.set().count() + self.writes.set().count()).extent().len
    }

    pub fn is_active(&self) -> bool {
        !self.paused && self.left() > Size::ZERO
    }

    /// Whether commands are chosen for it.
    pub fn leads(&self) -> bool {
        self.shares_until.is_none() || self.pace.raised().is_some()
    }

    pub fn abort_reads(&mut self, range: BlockRange) {
        self.reads.remove(range);
        self.demote(range);
    }

    /// Returns the runs that were waiting.
    pub fn abort_writes(&mut self, range: BlockRange) -> Vec<BlockRange> {
        let runs: Vec<_> = self.writes.set().runs_in(range).collect();
        for run in &runs {
            run.blocks().for_each(|block| drop(self.write_data.remove(&block)));
            self.writes.remove(*run);
            self.demote(*run);
        }
        runs
    }

    /// Keeps promoted only those of `range` that are still wanted.
    fn demote(&mut self, range: BlockRange) {
        for run in self.promoted.runs_in(range).collect::<Vec<_>>() {
            self.promoted.remove(run);
            self.promote(run);
        }
    }

    pub fn promote(&mut self, range: BlockRange) {
        for run in self.reads.set().runs_in(range).chain(self.writes.set().runs_in(range)) {
            self.promoted.insert(run);
        }
    }

    /// Takes what it wants of `data`, which holds `blocks`. Returns how much that was.
    pub fn offer(
        &mut self,
        blocks: BlockRange,
        data: &Bytes,
        source: Source,
        events: &mut VecDeque<Event>,
    ) -> Size {
        let runs: SmallVec<[BlockRange; 4]> = self.reads.set().runs_in(blocks).collect();
        let (whole, mut taken) = (self.shape.extent_of(blocks), Size::ZERO);
        for run in runs {
            if source == Source::Shared && self.reads.too_fragmented_for(run) {
                continue;
            }
            let extent = self.shape.extent_of(run);
            let data = data.slice(whole.index_of(extent));
            events.push_back(Event::Delivered { task: self.id, blocks: run, data, source });
            self.abort_reads(run);
            taken += extent.len;
        }
        if taken > Size::ZERO {
            self.finish_if_done(events);
        }
        taken
    }

    pub fn give_up(&mut self, block: Block, events: &mut VecDeque<Event>) {
        if self.reads.set().contains(block) {
            let blocks = BlockRange::at(block, 1);
            self.abort_reads(blocks);
            events.push_back(Event::Unreadable { task: self.id, blocks });
            self.finish_if_done(events);
        }
    }

    pub fn supersede(&mut self, blocks: BlockRange, events: &mut VecDeque<Event>) {
        let runs = self.abort_writes(blocks);
        let outcome = Err(WriteFailure::Superseded);
        events.extend(runs.iter().map(|&blocks| Event::Written { task: self.id, blocks, outcome }));
        if !runs.is_empty() {
            self.finish_if_done(events);
        }
    }

    pub fn finish_if_done(&mut self, events: &mut VecDeque<Event>) {
        if self.left() == Size::ZERO {
            events.push_back(Event::Finished { task: self.id });
        }
    }
}
