//! Background reads of volume ranges, for the mirror, the scanner and clients.
//!
//! Each stream has a `Fetcher`, which brings blocks, and either a `Registry`, which cuts them into
//! units, or a `VolumeCopy`, which takes them all. What a stream delivers is at least as new as
//! every write that had been answered by then, and none of it has failed its checksum. In this
//! module a `BlockRange` counts the volume's blocks, unless it is said to be on the device.

mod changes;
mod copy;
mod fetcher;
mod index;
mod located;
mod locator;
mod message;
mod outbox;
mod partial;
mod registry;
mod subscription;
mod task_pair;

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use self::changes::{Change, Changes};
use self::copy::VolumeCopy;
pub use self::message::*;
use self::registry::Registry;
pub use self::registry::sample_size;
pub use self::subscription::{Backlog, StreamReport};
use self::subscription::{Context, OwnRequest, Subscription, Wants};
use super::mirror::Touched;
use crate::drive::Outcome;
use crate::sched::{Event, Scheduler, Source, TaskId};
use crate::units::{BlockRange, BlockSet, DeviceOffset, Size, Time};
use crate::volume::{Request, RequestId, Volume};

const MOST_UNVALIDATED: usize = 16;
/// Set in the ids of the requests that streams make for themselves.
const OWN_REQUEST: u64 = 1 << 62;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId(u64);

/// Every block with a byte in `bytes`.
pub fn blocks_of(bytes: &Range<u64>) -> BlockRange {
    BlockRange::new(DeviceOffset(bytes.start).block(), DeviceOffset(bytes.end).next_block())
}

fn bytes_of(blocks: BlockRange) -> Range<u64> {
    blocks.start.offset().0..blocks.end.offset().0
}

/// The runs of `within` that `set` lacks.
pub fn gaps(set: &BlockSet, within: BlockRange) -> impl Iterator<Item = BlockRange> {
    let mut from = within.start;
    let members = set.runs_in(within).chain([BlockRange::at(within.end, 0)]);
    let gaps =
        members.map(move |run| BlockRange::new(std::mem::replace(&mut from, run.end), run.start));
    gaps.filter(|gap| !gap.is_empty())
}

/// Blocks of the device that were read for a stream's task.
#[derive(Debug)]
struct DeviceRead {
    task: TaskId,
    blocks: BlockRange,
    /// None if they are unreadable.
    data: Option<(Bytes, Source)>,
}

impl DeviceRead {
    fn part(&self, blocks: BlockRange, scheduler: &Scheduler) -> Self {
        let shape = scheduler.shape();
        let index = shape.extent_of(self.blocks).index_of(shape.extent_of(blocks));
        let data = self.data.as_ref().map(|(data, source)| (data.slice(index), *source));
        Self { task: self.task, blocks, data }
    }
}

/// All the streams of a volume. Calls that name a closed stream do nothing.
#[derive(Debug, Default)]
pub struct Streams {
    open: BTreeMap<StreamId, Subscription>,
    /// Numbers the streams and their requests.
    counter: u64,
    changes: Changes,
    /// The replies to their own requests since they last caught up.
    replies: Vec<(RequestId, Outcome)>,
    /// Reads whose checksums are being loaded. Their blocks are wanted again meanwhile, so each
    /// only saves a read, and may be dropped at any time.
    unvalidated: Vec<DeviceRead>,
    polled_at: Time,
    has_more: bool,
}

impl Streams {
    /// Opens a stream for registrations.
    pub fn open(
        &mut self,
        now: Time,
        watches_writes: bool,
        volume: &Volume,
        scheduler: &mut Scheduler,
    ) -> StreamId {
        let wants = Wants::Units(Registry::default());
        let stream = Subscription::open(now, wants, watches_writes, volume, &mut scheduler.tasks);
        self.add(stream, scheduler)
    }

    /// Opens a stream that delivers `blocks`, which must lie in the volume, and then every block
    /// that changes. Its offsets are the volume's, and a later delivery replaces an earlier one.
    pub fn open_copy(
        &mut self,
        now: Time,
        blocks: BlockSet,
        touched: Option<Touched>,
        volume: &mut Volume,
        scheduler: &mut Scheduler,
    ) -> StreamId {
        let copy = VolumeCopy::new(volume.size(), touched);
        self.changes.forget_contents();
        self.changes.outstanding().for_each(|blocks| copy.touch(blocks));
        let stream =
            Subscription::open(now, Wants::Everything(copy), false, volume, &mut scheduler.tasks);
        let id = self.add(stream, scheduler);
        self.with_copy(id, scheduler, |_, context| context.fetcher.want_all(blocks, context.tasks));
        // A crash could take back buffered writes after they were copied, with no trace.
        if volume.buffers_writes() {
            self.submit(now, id, OwnRequest::Flush, volume, scheduler);
        }
        id
    }

    fn add(&mut self, stream: Subscription, scheduler: &mut Scheduler) -> StreamId {
        self.catch_up(scheduler);
        self.counter += 1;
        self.open.insert(StreamId(self.counter), stream);
        StreamId(self.counter)
    }

    pub fn close(&mut self, id: StreamId, scheduler: &mut Scheduler) {
        for task in self.open.remove(&id).iter().flat_map(Subscription::tasks) {
            scheduler.tasks.close(task);
        }
    }

    /// A copy takes only `Pause`, `Resume`, `Deadline` and `Mark`.
    pub fn order(
        &mut self,
        now: Time,
        id: StreamId,
        order: Order,
        scheduler: &mut Scheduler,
    ) -> Result<(), Refused> {
        self.caught_up(id, scheduler)
            .map_or(Ok(()), |own| own.order(now, order, &mut scheduler.tasks))
    }

    /// Whether it has deliveries, and whether it has writes to tell of.
    pub fn news(&self, id: StreamId) -> (bool, bool) {
        self.open.get(&id).map(Subscription::news).unwrap_or_default()
    }

    /// Empties the stream's outbox, which lets it read on.
    pub fn take_deliveries(&mut self, id: StreamId, scheduler: &mut Scheduler) -> Vec<Delivery> {
        let stream = self.caught_up(id, scheduler);
        stream.map(|own| own.take_deliveries(&mut scheduler.tasks)).unwrap_or_default()
    }

    pub fn report(&mut self, id: StreamId, scheduler: &mut Scheduler) -> StreamReport {
        self.caught_up(id, scheduler).map(|own| own.report(&scheduler.tasks)).unwrap_or_default()
    }

    /// What a copy must still deliver for the deliveries that have been taken to be the volume.
    pub fn backlog(&mut self, id: StreamId, scheduler: &mut Scheduler) -> Backlog {
        let writing: Vec<_> = self.changes.outstanding().collect();
        self.with_copy(id, scheduler, |copy, context| copy.backlog(&writing, context))
    }

    /// Begins a copy's first round anew, with what is left of its present one and with `blocks`.
    pub fn restart_copy(&mut self, id: StreamId, blocks: &BlockSet, scheduler: &mut Scheduler) {
        self.with_copy(id, scheduler, |copy, context| copy.restart(blocks, context))
    }

    /// Has up to `most` of what a copy has left take turns with the foreground.
    pub fn hurry_copy(&mut self, id: StreamId, most: Size, scheduler: &mut Scheduler) {
        self.with_copy(id, scheduler, |copy, context| copy.hurry(most, context))
    }

    /// Whether a write to the device may be outstanding.
    pub fn may_be_writing(&self, volume: &Volume, scheduler: &Scheduler) -> bool {
        self.changes.outstanding().next().is_some()
            || (volume.buffers_writes() && !scheduler.is_drained())
    }

    /// Sees each foreground request as it arrives.
    pub fn note_request(&mut self, _now: Time, id: RequestId, request: &Request) {
        let (offset, content) = match request {
            Request::Write { offset, data } => (offset.0, Content::Data(data.clone())),
            Request::Zero { offset, len } => (offset.0, Content::Zeros(len.0)),
            Request::Read { .. } | Request::Flush => return,
        };
        let range = offset..offset.saturating_add(content.len());
        self.copies().for_each(|copy| copy.touch(blocks_of(&range)));
        let content = self.copies().next().map(|_| content);
        self.changes.begin(id, Change { range, content });
    }

    /// Sees each reply of the volume, and gives back those that are for the foreground.
    pub fn note_reply(&mut self, id: RequestId, outcome: Outcome) -> Option<Outcome> {
        if id.0 >> 62 == OWN_REQUEST >> 62 {
            self.replies.push((id, outcome));
            return None;
        }
        self.changes.end(id, outcome.is_err(), !self.open.is_empty());
        Some(outcome)
    }

    /// Tells of blocks that were changed by other means than a request.
    pub fn note_changed(&mut self, blocks: BlockRange) {
        if !self.open.is_empty() {
            self.copies().for_each(|copy| copy.touch(blocks));
            self.changes.add(blocks);
        }
    }

    pub fn owns(&self, task: TaskId) -> bool {
        self.open.values().any(|stream| stream.tasks().contains(&task))
    }

    /// Sees each event of the scheduler: those of its own tasks, and the writes of any other.
    pub fn note_event(
        &mut self,
        now: Time,
        event: &Event,
        volume: &mut Volume,
        scheduler: &mut Scheduler,
    ) {
        let (task, blocks, data) = match *event {
            Event::Delivered { task, blocks, ref data, source } if self.owns(task) => {
                (task, blocks, Some((data.clone(), source)))
            }
            Event::Unreadable { task, blocks } if self.owns(task) => (task, blocks, None),
            Event::Written { blocks, .. } => {
                return volume
                    .changed_by(blocks)
                    .into_iter()
                    .for_each(|own| self.note_changed(own));
            }
            _ => return,
        };
        self.catch_up(scheduler);
        let read = DeviceRead { task, blocks, data };
        match read.data {
            Some((_, source)) if !volume.can_validate(now, blocks) => {
                scheduler.tasks.read(task, blocks);
                if source == Source::Forced {
                    scheduler.tasks.promote(task, blocks);
                }
                if self.unvalidated.len() < MOST_UNVALIDATED {
                    self.unvalidated.push(read);
                }
            }
            _ => self.validate(now, read, volume, scheduler),
        }
    }

    /// Runs before each command is chosen.
    pub fn poll(&mut self, now: Time, volume: &mut Volume, scheduler: &mut Scheduler) {
        self.catch_up(scheduler);
        self.validate_waiting(now, volume, scheduler);
        (self.polled_at, self.has_more) = (now, false);
        let mut retries = Vec::new();
        for (id, stream) in &mut self.open {
            self.has_more |= stream.poll(now, volume, &mut scheduler.tasks);
            retries.extend(stream.retry().map(|request| (*id, request)));
        }
        for (id, request) in retries {
            self.submit(now, id, request, volume, scheduler);
        }
    }

    pub fn next_wake(&self) -> Option<Time> {
        (self.has_more || self.changes.has_ended() || !self.replies.is_empty())
            .then_some(self.polled_at)
    }

    /// Brings the streams up to date with the replies so far. It comes before anything that they
    /// deliver or tell.
    fn catch_up(&mut self, scheduler: &mut Scheduler) {
        let tasks = &mut scheduler.tasks;
        for change in self.changes.take_ended() {
            self.unvalidated.retain(|read| !read.blocks.overlaps(blocks_of(&change.range)));
            self.open.values_mut().for_each(|stream| stream.note_change(&change, tasks));
        }
        for (id, outcome) in self.replies.drain(..) {
            self.open.values_mut().for_each(|stream| stream.note_reply(id, &outcome, tasks));
        }
    }

    fn caught_up(&mut self, id: StreamId, scheduler: &mut Scheduler) -> Option<&mut Subscription> {
        self.catch_up(scheduler);
        self.open.get_mut(&id)
    }

    fn copies(&self) -> impl Iterator<Item = &VolumeCopy> {
        self.open.values().filter_map(Subscription::copy)
    }

    fn with_copy<T: Default>(
        &mut self,
        id: StreamId,
        scheduler: &mut Scheduler,
        work: impl FnOnce(&mut VolumeCopy, &mut Context<'_>) -> T,
    ) -> T {
        match self.caught_up(id, scheduler).map(|own| own.parts(&mut scheduler.tasks)) {
            Some((Wants::Everything(copy), mut context)) => work(copy, &mut context),
            _ => T::default(),
        }
    }

    fn submit(
        &mut self,
        now: Time,
        stream: StreamId,
        request: OwnRequest,
        volume: &mut Volume,
        scheduler: &mut Scheduler,
    ) {
        let Some(stream) = self.open.get_mut(&stream) else { return };
        self.counter += 1;
        let id = RequestId(OWN_REQUEST | self.counter);
        volume.submit(now, id, stream.begin_request(id, request), scheduler);
    }

    /// The streams must have been caught up.
    fn validate_waiting(&mut self, now: Time, volume: &mut Volume, scheduler: &mut Scheduler) {
        for read in std::mem::take(&mut self.unvalidated) {
            if self.changes.outstanding().any(|blocks| blocks.overlaps(read.blocks)) {
                continue;
            } else if !volume.can_validate(now, read.blocks) {
                self.unvalidated.push(read);
                continue;
            }
            let wanted = scheduler.tasks.wanted(read.task).into_iter();
            for run in wanted.flat_map(|wanted| wanted.runs_in(read.blocks)).collect::<Vec<_>>() {
                scheduler.tasks.abort(read.task, run);
                self.validate(now, read.part(run, scheduler), volume, scheduler);
            }
        }
    }

    /// Hands `read` to its stream, with what fails its checksum as unreadable.
    fn validate(
        &mut self,
        now: Time,
        read: DeviceRead,
        volume: &mut Volume,
        scheduler: &mut Scheduler,
    ) {
        let mut unsound = BlockSet::default();
        for run in read.data.iter().flat_map(|(data, _)| volume.validate(now, read.blocks, data)) {
            unsound.insert(run);
        }
        let parts: Vec<_> = gaps(&unsound, read.blocks)
            .map(|run| read.part(run, scheduler))
            .chain(unsound.runs().map(|blocks| DeviceRead { task: read.task, blocks, data: None }))
            .collect();
        if let Some(stream) = self.open.values_mut().find(|own| own.tasks().contains(&read.task)) {
            stream.take_reads(now, &parts, volume.repairs_on_read(), &mut scheduler.tasks);
        }
    }
}
