//! One task's registrations, and their delivery.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use smallvec::SmallVec;

use super::assembly::{Assembly, Progress};
use super::pace::Pace;
use super::wanted::Wanted;
use super::{TaskId, Work};
use crate::device::{DeviceShape, Kind};
use crate::sched::{BlockSet, Event, Source, WriteFailure};
use crate::units::{Block, BlockRange, Size, Span, Time};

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
    /// None where the unit is one block.
    pub assembly: Option<Assembly>,
    /// How many more blocks make the sample, if a sample will do.
    pub enough: Option<u64>,
    pub paused: bool,
    /// Until then it only takes what is read for others.
    pub follows_until: Option<Time>,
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
        let reads = self.reads.set().count().min(self.enough.unwrap_or(u64::MAX));
        BlockRange::at(Block(0), reads + self.writes.set().count()).extent().len
    }

    pub fn is_active(&self) -> bool {
        !self.paused && self.left() > Size::ZERO
    }

    /// Whether commands are chosen for it.
    pub fn leads(&self) -> bool {
        self.follows_until.is_none() || self.pace.raised().is_some()
    }

    pub fn abort_reads(&mut self, range: BlockRange) -> BlockRange {
        let range = self.assembly.as_mut().map_or(range, |assembly| assembly.forget(range));
        self.reads.remove(range);
        self.demote(range);
        range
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
        for mut run in runs {
            if source == Source::Shared && self.reads.too_ragged_for(run) {
                continue;
            }
            while !run.is_empty() && self.enough != Some(0) {
                let most = BlockRange::at(run.start, self.enough.unwrap_or(run.count()));
                let unit = self.assembly.as_ref().and_then(|assembly| assembly.unit_of(run.start));
                let unit = unit.unwrap_or(run.intersect(most));
                let piece = run.intersect(unit);
                run.start = piece.end;
                let bytes = data.slice(whole.index_of(self.shape.extent_of(piece)));
                let progress = match &mut self.assembly {
                    Some(assembly) => assembly.add(unit, piece, bytes),
                    None => Progress::Whole(bytes),
                };
                match progress {
                    Progress::Refused => continue,
                    Progress::Kept => {}
                    Progress::Whole(data) => {
                        self.enough = self.enough.map(|enough| enough.saturating_sub(unit.count()));
                        events.push_back(Event::Delivered {
                            task: self.id,
                            blocks: unit,
                            data,
                            source,
                        });
                    }
                }
                self.reads.remove(piece);
                self.demote(piece);
                taken += self.shape.extent_of(piece).len;
            }
        }
        if let Some(unit) = self.assembly.as_ref().and_then(Assembly::most_urgent) {
            self.promote(unit);
        }
        if taken > Size::ZERO {
            self.finish_if_done(events);
        }
        taken
    }

    pub fn give_up(&mut self, block: Block, events: &mut VecDeque<Event>) {
        if self.reads.set().contains(block) {
            let blocks = self.abort_reads(BlockRange::at(block, 1));
            events.push_back(Event::Unreadable { task: self.id, blocks });
            self.finish_if_done(events);
        }
    }

    /// Pieces held of `blocks` are out of date, so their units are wanted afresh.
    pub fn forget_pieces(&mut self, blocks: BlockRange) {
        for unit in self.assembly.iter_mut().flat_map(|assembly| assembly.drop_pieces(blocks)) {
            self.reads.insert(unit);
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
            self.abort_reads(self.shape.whole().touched_blocks());
            self.enough = None;
            events.push_back(Event::Finished { task: self.id });
        }
    }
}
