//! Background reads of volume ranges, for the mirror, the scanner and clients.
//!
//! Each stream has a `Fetcher`, which brings blocks, and either a `Registry`, which cuts them into
//! units, or a `VolumeCopy`, which takes them all. What a stream delivers is at least as new as
//! every write that had been answered by then, and none of it has failed its checksum. In this
//! module a `BlockRange` counts the volume's blocks, unless it is said to be on the device.

mod changes;
mod copy;
mod fetcher;
mod handle;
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
pub use self::registry::sample_size;
pub use self::subscription::{Backlog, StreamReport};
use self::subscription::{OwnRequest, Subscription};
use super::{Context, News, Task};
use crate::drive::Outcome;
use crate::sched::{Event, Scheduler, Source, TaskId};
use crate::units::{BlockRange, BlockSet, DeviceOffset, Time};
use crate::volume::{Finding, Request, RequestId, Volume};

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

/// All the streams of a volume.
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
    /// Sees each foreground request as it arrives.
    fn note_request(&mut self, id: RequestId, request: &Request) {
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

    /// Tells of blocks that were changed by other means than a request.
    fn note_changed(&mut self, blocks: BlockRange) {
        if !self.open.is_empty() {
            self.copies().for_each(|copy| copy.touch(blocks));
            self.changes.add(blocks);
        }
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

    /// Whether one of them is copying the whole volume.
    pub fn is_copying(&self) -> bool {
        self.copies().next().is_some()
    }

    fn copies(&self) -> impl Iterator<Item = &VolumeCopy> {
        self.open.values().filter_map(Subscription::copy)
    }

    fn submit(
        &mut self,
        now: Time,
        stream: StreamId,
        request: OwnRequest,
        volume: &mut dyn Volume,
        scheduler: &mut Scheduler,
    ) {
        let Some(stream) = self.open.get_mut(&stream) else { return };
        self.counter += 1;
        let id = RequestId(OWN_REQUEST | self.counter);
        volume.submit(now, id, stream.begin_request(id, request), scheduler);
    }

    /// The streams must have been caught up.
    fn validate_waiting(&mut self, now: Time, volume: &mut dyn Volume, scheduler: &mut Scheduler) {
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
        volume: &mut dyn Volume,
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
            stream.take_reads(now, &parts, volume.checks_reads(), &mut scheduler.tasks);
        }
    }
}

impl Task for Streams {
    fn owns(&self, task: TaskId) -> bool {
        self.open.values().any(|stream| stream.tasks().contains(&task))
    }

    fn take_event(&mut self, event: Event, cx: &mut Context) {
        let (task, blocks, data) = match event {
            Event::Delivered { task, blocks, data, source } => (task, blocks, Some((data, source))),
            Event::Unreadable { task, blocks } => {
                cx.report(Finding::ReadFailed(blocks));
                (task, blocks, None)
            }
            _ => return,
        };
        self.catch_up(cx.scheduler);
        let read = DeviceRead { task, blocks, data };
        match read.data {
            Some((_, source)) if !cx.volume.can_validate(cx.now, blocks) => {
                cx.scheduler.tasks.read(task, blocks);
                if source == Source::Forced {
                    cx.scheduler.tasks.promote(task, blocks);
                }
                if self.unvalidated.len() < MOST_UNVALIDATED {
                    self.unvalidated.push(read);
                }
            }
            _ => self.validate(cx.now, read, cx.volume, cx.scheduler),
        }
    }

    fn observe(&mut self, news: &News, cx: &mut Context) {
        match *news {
            News::Request(id, request) => self.note_request(id, request),
            News::Grown(_) => self.open.values_mut().for_each(|own| own.size = cx.volume.size()),
            News::Event(&Event::Written { blocks, .. }) | News::Repaired(blocks) => {
                cx.volume.changed_by(blocks).into_iter().for_each(|own| self.note_changed(own))
            }
            _ => {}
        }
    }

    fn take_reply(&mut self, id: RequestId, outcome: &Outcome) -> bool {
        let is_own = id.0 >> 62 == OWN_REQUEST >> 62;
        match is_own {
            true => self.replies.push((id, outcome.clone())),
            false => self.changes.end(id, outcome.is_err(), !self.open.is_empty()),
        }
        is_own
    }

    fn poll(&mut self, cx: &mut Context) {
        let (now, volume, scheduler) = (cx.now, &mut *cx.volume, &mut *cx.scheduler);
        self.catch_up(scheduler);
        self.validate_waiting(now, volume, scheduler);
        (self.polled_at, self.has_more) = (now, false);
        let mut retries = Vec::new();
        for (id, stream) in &mut self.open {
            self.has_more |= stream.poll(now, volume, &mut scheduler.tasks);
            // A repair reads around its block, which takes no rests. So the bad ones are found first.
            if !stream.tasks().iter().any(|task| scheduler.tasks.has_deferred(*task)) {
                retries.extend(stream.retry().map(|request| (*id, request)));
            }
        }
        for (id, request) in retries {
            scheduler.suspects.refuse_bad(now);
            self.submit(now, id, request, volume, scheduler);
        }
    }

    fn next_wake(&self) -> Option<Time> {
        (self.has_more || self.changes.has_ended() || !self.replies.is_empty())
            .then_some(self.polled_at)
    }
}
