//! The interface through which background tasks ask for blocks, after Table 1 of Lumb et al.,
//! "Towards Higher Disk Head Utilization". No call waits: results come as events.

mod pace;
mod task;
mod wanted;

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use smallvec::SmallVec;

pub use self::pace::Outlook;
use self::pace::Pace;
pub(super) use self::task::Task;
pub(super) use self::wanted::{Lag, Wanted};
use super::{Event, Policy, Source, WriteFailure};
use crate::drive::{DeviceShape, Pieces};
use crate::units::{Block, BlockRange, BlockSet, Extent, Size, Span, Time};

/// How much disk time a task can be owed for having had nothing to do.
const MOST_OWED: Span = Span::millis(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TaskId(u64);

/// The kinds of background work of Mi et al. The last two go before the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    /// As much as the budget buys, like a scan.
    Endless,
    /// In proportion to the foreground, like parity updates.
    Finite,
    /// Finite, and lost when more than this is waiting.
    Buffered(Size),
}

/// Calls that name a closed task do nothing. Blocks beyond the disk are ignored.
#[derive(Debug)]
pub struct Tasks {
    shape: DeviceShape,
    tasks: BTreeMap<TaskId, Task>,
    opened: u64,
    /// The disk time of the best served task, from which the others' claims are counted.
    most_served: Span,
    /// The blocks that are read for nobody just now, and those of them that were newly asked for.
    deferred: BlockSet,
    newly_deferred: BlockSet,
    holdable: Vec<TaskId>,
    pub(super) events: VecDeque<Event>,
}

impl Tasks {
    pub(super) fn new(shape: DeviceShape) -> Self {
        Self {
            shape,
            tasks: BTreeMap::new(),
            opened: 0,
            most_served: Span::ZERO,
            deferred: BlockSet::default(),
            newly_deferred: BlockSet::default(),
            holdable: Vec::new(),
            events: VecDeque::new(),
        }
    }

    pub fn disk(&self) -> BlockRange {
        self.shape.whole().touched_blocks()
    }

    pub(super) fn grow(&mut self, shape: DeviceShape) {
        self.shape = shape;
        let disk = self.disk();
        for task in self.tasks.values_mut() {
            task.shape = shape;
            task.reads = Wanted::new(disk, task.reads.set().clone());
            task.writes = Wanted::new(disk, task.writes.set().clone());
        }
    }

    pub fn open(&mut self, now: Time, work: Work) -> TaskId {
        self.opened += 1;
        let task = Task {
            id: TaskId(self.opened),
            work,
            shape: self.shape,
            reads: Wanted::new(self.disk(), BlockSet::default()),
            writes: Wanted::new(self.disk(), BlockSet::default()),
            write_data: BTreeMap::new(),
            promoted: BlockSet::default(),
            paused: false,
            shares_until: None,
            served: self.most_served,
            pace: Pace::new(now, None),
        };
        self.tasks.insert(task.id, task);
        TaskId(self.opened)
    }

    pub fn close(&mut self, task: TaskId) {
        self.tasks.remove(&task);
        self.events.retain(|event| event.task() != Some(task));
    }

    /// Asks for `range`, in any order. Returns false if it was dropped for lack of buffer.
    pub fn read(&mut self, task: TaskId, range: BlockRange) -> bool {
        let range = range.intersect(self.disk());
        let Some(task) = self.admit(task, range) else { return false };
        task.reads.insert(range);
        self.defer_anew(range);
        true
    }

    /// Replaces what a task wants to read. `blocks` must lie on the disk.
    pub fn read_set(&mut self, task: TaskId, blocks: BlockSet) {
        let disk = self.disk();
        if let Some(task) = self.tasks.get_mut(&task) {
            (task.reads, task.promoted) = (Wanted::new(disk, blocks), BlockSet::default());
        }
        self.defer_anew(disk);
    }

    /// Asks for whole blocks to be written from `start`, in any order. A foreground write to
    /// one of them supersedes it. Returns false if it was dropped for lack of buffer.
    pub fn write(&mut self, task: TaskId, start: Block, data: Bytes) -> bool {
        let (shape, extent) = (self.shape, Extent::new(start.offset(), Size::of(&data)));
        let range = extent.touched_blocks();
        assert_eq!(shape.extent_of(range), extent, "a task writes whole blocks of the disk");
        let Some(task) = self.admit(task, range) else { return false };
        for block in range.blocks() {
            let part = shape.extent_of(BlockRange::at(block, 1));
            task.write_data.insert(block, data.slice(extent.index_of(part)));
        }
        task.writes.insert(range);
        true
    }

    fn admit(&mut self, task: TaskId, range: BlockRange) -> Option<&mut Task> {
        let (task, len) = (self.tasks.get_mut(&task)?, range.extent().len);
        let is_full = matches!(task.work, Work::Buffered(buffer) if task.left() + len > buffer);
        (!is_full).then_some(task)
    }

    /// Withdraws `range`. A write already sent still happens.
    pub fn abort(&mut self, task: TaskId, range: BlockRange) {
        if let Some(task) = self.tasks.get_mut(&task).filter(|_| !range.is_empty()) {
            task.abort_reads(range);
            task.abort_writes(range);
        }
    }

    /// Has `range` take turns with the foreground, whatever the budget.
    pub fn promote(&mut self, task: TaskId, range: BlockRange) {
        if let Some(task) = self.tasks.get_mut(&task).filter(|_| !range.is_empty()) {
            task.promote(range);
        }
    }

    /// A paused task is given nothing. Either way its pace is measured afresh.
    pub fn set_paused(&mut self, now: Time, task: TaskId, paused: bool) {
        if let Some(task) = self.tasks.get_mut(&task) {
            (task.paused, task.pace) = (paused, Pace::new(now, task.pace.due()));
        }
        if !paused {
            self.defer_anew(self.disk());
        }
    }

    /// Until `until`, nothing is read for the task's own sake, unless its deadline needs that.
    /// It still takes what is read for others.
    pub fn share_reads_until(&mut self, task: TaskId, until: Time) {
        if let Some(task) = self.tasks.get_mut(&task) {
            task.shares_until = Some(until);
        }
    }

    /// Sets when the task should be finished, and measures its pace afresh.
    pub fn set_due(&mut self, now: Time, task: TaskId, due: Option<Time>) {
        if let Some(task) = self.tasks.get_mut(&task) {
            task.pace = Pace::new(now, due);
        }
    }

    /// The blocks that the task has yet to be given, including any being read.
    pub fn wanted(&self, task: TaskId) -> Option<&BlockSet> {
        self.tasks.get(&task).map(|task| task.reads.set())
    }

    /// The percentage of each of up to 256 parts of the disk that the task does not want.
    pub fn map(&self, task: TaskId) -> Vec<u8> {
        self.tasks.get(&task).map(|task| task.reads.map()).unwrap_or_default()
    }

    pub fn outlook(&self, now: Time, task: TaskId, policy: &Policy) -> Option<Outlook> {
        self.tasks.get(&task).map(|task| task.pace.outlook(now, task.left(), policy))
    }

    /// Keeps a task that nobody has asked for away from suspect blocks while `Suspects` is held.
    pub fn make_holdable(&mut self, task: TaskId) {
        self.holdable.push(task);
    }

    /// Whether any task, even a paused one, has yet to read some of `range`.
    pub fn is_wanted(&self, range: BlockRange) -> bool {
        self.tasks.values().any(|task| task.reads.set().overlaps(range))
    }

    /// Keeps `range` from every search but that for promoted blocks, until it is reopened.
    pub(super) fn defer(&mut self, range: BlockRange) {
        self.deferred.insert(range);
        self.newly_deferred.insert(range);
        self.tasks.values_mut().for_each(|task| task.reads.defer(range));
    }

    fn defer_anew(&mut self, range: BlockRange) {
        Vec::from_iter(self.deferred.runs_in(range)).into_iter().for_each(|run| self.defer(run));
    }

    pub(super) fn reopen(&mut self, range: BlockRange) {
        self.deferred.remove(range);
        self.tasks.values_mut().for_each(|task| task.reads.reopen(range));
    }

    /// Those of `blocks` that active tasks have come to want since the last call.
    pub(super) fn take_deferred_in(&mut self, blocks: &BlockSet) -> Vec<BlockRange> {
        let new = std::mem::take(&mut self.newly_deferred);
        let runs = new.runs().flat_map(|run| blocks.runs_in(run));
        runs.flat_map(|run| self.active().flat_map(move |task| task.reads.deferred().runs_in(run)))
            .collect()
    }

    /// The wanted blocks of each task that has only deferred ones.
    pub(super) fn starved(&self, is_held: bool) -> impl Iterator<Item = &BlockSet> {
        let starved = self.unheld(is_held).filter(|task| task.reads.open().is_empty());
        starved.map(|task| task.reads.deferred()).filter(|set| !set.is_empty())
    }

    /// Whether some of what the task wants lies around failures, and has yet to be narrowed down.
    pub fn has_deferred(&self, task: TaskId) -> bool {
        self.tasks.get(&task).is_some_and(|task| !task.reads.deferred().is_empty())
    }

    /// Whether all that the task has left lies around failures.
    pub fn is_starved(&self, task: TaskId) -> bool {
        let is_starved = |reads: &Wanted| reads.open().count() <= 1 && !reads.deferred().is_empty();
        self.tasks.get(&task).is_some_and(|task| is_starved(&task.reads))
    }

    /// Whether an active task would read some of `range`.
    pub(super) fn would_read(&self, range: BlockRange, is_held: bool) -> bool {
        self.unheld(is_held).any(|task| task.reads.open().overlaps(range))
    }

    fn unheld(&self, is_held: bool) -> impl Iterator<Item = &Task> {
        let is_free = move |task: &&Task| !(is_held && self.holdable.contains(&task.id));
        self.active().filter(|task| task.leads()).filter(is_free)
    }

    /// Whether an active task has anything to read outside `range`.
    pub(super) fn has_open_reads(&self, range: Option<BlockRange>) -> bool {
        let mut open = self.active().map(|task| task.reads.open());
        open.any(|open| open.count() > open.count_in(range.unwrap_or_default()))
    }

    pub(super) fn active(&self) -> impl Iterator<Item = &Task> {
        self.tasks.values().filter(|task| task.is_active())
    }

    /// The active tasks, with the one that has the first claim on the disk first.
    pub(super) fn by_claim(&self) -> SmallVec<[&Task; 4]> {
        let mut tasks: SmallVec<[&Task; 4]> = self.active().collect();
        tasks.sort_by_key(|task| (task.work == Work::Endless, task.served));
        tasks
    }

    /// Counts disk time against the task for which a command was chosen. A task that needs a
    /// raise pays that much less, so the raise goes to it.
    pub(super) fn charge(&mut self, task: TaskId, time: Span, policy: &Policy) {
        if let Some(task) = self.tasks.get_mut(&task) {
            let discount = task.pace.raised().map_or(1.0, |raised| policy.slowdown / raised);
            task.served = task.served.max(self.most_served - MOST_OWED) + time * discount.max(0.05);
            self.most_served = self.most_served.max(task.served);
        }
    }

    /// Reviews deadlines. Returns the highest slowdown that one needs, and the next review.
    pub(super) fn review(&mut self, now: Time, policy: &Policy) -> (Option<f64>, Option<Time>) {
        for task in self.tasks.values_mut().filter(|task| task.is_active()) {
            task.pace.review(now, task.left(), policy);
            task.shares_until.take_if(|until| *until <= now);
        }
        let raised = self.active().filter_map(|task| task.pace.raised()).reduce(f64::max);
        let times = self.active().flat_map(|task| [task.pace.review_at(), task.shares_until]);
        (raised, times.flatten().min())
    }

    /// Returns the most that any task took.
    pub(super) fn offer(
        &mut self,
        now: Time,
        blocks: BlockRange,
        data: &Bytes,
        source: Source,
    ) -> Size {
        let mut most = Size::ZERO;
        for task in self.tasks.values_mut().filter(|task| task.is_active()) {
            let taken = task.offer(blocks, data, source, &mut self.events);
            if taken > Size::ZERO {
                task.pace.note(now, taken);
            }
            most = most.max(taken);
        }
        most
    }

    pub(super) fn give_up(&mut self, now: Time, block: Block) {
        for task in self.tasks.values_mut().filter(|task| task.is_active()) {
            task.give_up(block, &mut self.events);
            task.pace.note(now, Size::ZERO);
        }
    }

    /// Called as a foreground write is sent, which makes waiting background writes obsolete.
    pub(super) fn supersede(&mut self, blocks: BlockRange) {
        for task in self.tasks.values_mut() {
            task.supersede(blocks, &mut self.events);
        }
    }

    /// Hands over the data for `blocks`, all of which the task waits to write.
    pub(super) fn take_write(&mut self, task: TaskId, blocks: BlockRange) -> Pieces {
        let task = self.tasks.get_mut(&task).expect("the write was picked from this task");
        let pieces = blocks.blocks().filter_map(|block| task.write_data.remove(&block)).collect();
        task.abort_writes(blocks);
        pieces
    }

    pub(super) fn written(
        &mut self,
        now: Time,
        id: TaskId,
        blocks: BlockRange,
        outcome: Result<(), WriteFailure>,
        last: bool,
    ) {
        if let Some(task) = self.tasks.get_mut(&id) {
            self.events.push_back(Event::Written { task: id, blocks, outcome });
            task.pace.note(now, blocks.extent().len);
            if last {
                task.finish_if_done(&mut self.events);
            }
        }
    }
}
