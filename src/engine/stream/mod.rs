//! Background reads of volume ranges, for the mirror, the scanner and clients.
//!
//! Each stream has a `Fetcher`, which brings blocks, and either a `Registry`, which cuts them into
//! units, or a `Follower`, which copies them all. What a stream delivers is at least as new as
//! every write that had been answered by then. In this module a `BlockRange` counts the volume's
//! blocks, unless it is said to be on the device.

mod arrival;
mod calls;
mod fetcher;
mod follow;
mod index;
mod lanes;
mod locator;
mod message;
mod outbox;
mod partial;
mod registry;
mod window;

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use self::arrival::Unvetted;
pub use self::calls::{Backlog, StreamReport};
use self::fetcher::{Fetched, Fetcher, Piece};
use self::follow::Follower;
pub use self::message::*;
use self::outbox::Outbox;
pub use self::registry::sample_size;
use self::registry::{Ends, Registry};
use super::{Engine, Request, RequestId};
use crate::device::Outcome;
use crate::sched::{BlockSet, Event, Source, TaskId, Tasks};
use crate::units::{BLOCK, Block, BlockRange, DeviceOffset, Size, Time, VolumeOffset};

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

/// A write or a zeroing.
#[derive(Debug)]
struct Change {
    range: Range<u64>,
    /// What the range holds afterwards, if a follower wants to know and that is certain.
    content: Option<Content>,
}

#[derive(Debug)]
enum Wants {
    Units(Registry),
    Everything(Follower),
}

#[derive(Debug)]
struct Stream {
    fetcher: Fetcher,
    wants: Wants,
    outbox: Outbox,
    watches_writes: bool,
    paused: bool,
    /// Whether its tasks are paused, by its reader's word or slowness.
    held: bool,
    marks: usize,
    /// An ordinary request of its own that is outstanding.
    errand: Option<(RequestId, Errand)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Errand {
    Flush,
    Read(Block),
}

impl Stream {
    fn parts<'a>(&'a mut self, tasks: &'a mut Tasks) -> (&'a mut Wants, Ends<'a>) {
        (&mut self.wants, Ends { fetcher: &mut self.fetcher, tasks, outbox: &mut self.outbox })
    }

    fn take(&mut self, piece: Piece, tasks: &mut Tasks) {
        self.fetcher.failed.remove(piece.blocks);
        match self.parts(tasks) {
            (Wants::Units(registry), mut ends) => registry.take(piece, &mut ends),
            (Wants::Everything(follower), mut ends) => follower.take(piece, &mut ends),
        }
    }

    fn take_all(&mut self, fetched: Fetched, tasks: &mut Tasks) {
        for blocks in fetched.failed {
            self.fetcher.failed.insert(blocks);
        }
        fetched.pieces.into_iter().for_each(|piece| self.take(piece, tasks));
    }

    fn note_change(&mut self, change: &Change, tasks: &mut Tasks) {
        let (blocks, paused) = (blocks_of(&change.range), self.paused);
        self.fetcher.note_changed(blocks, tasks);
        // The block is wanted afresh, and what the errand brings may be older.
        self.errand
            .take_if(|(_, errand)| matches!(errand, Errand::Read(own) if blocks.contains(*own)));
        if self.watches_writes {
            self.outbox.note_written(blocks);
        }
        match self.parts(tasks) {
            (Wants::Units(registry), mut ends) => registry.note_changed(blocks, &mut ends),
            (Wants::Everything(follower), mut ends) => {
                follower.note_change(change, paused, &mut ends)
            }
        }
    }

    fn errand_done(&mut self, outcome: Outcome, tasks: &mut Tasks) {
        if let Some((_, Errand::Read(block))) = self.errand.take()
            && self.fetcher.failed.contains(block)
        {
            let content = outcome.map_or(Content::Unreadable(BLOCK.0), Content::Data);
            let blocks = BlockRange::at(block, 1);
            self.take(Piece { blocks, content, source: Some(Source::Forced) }, tasks);
        }
    }

    fn hold_if_need_be(&mut self, now: Time, tasks: &mut Tasks) {
        let flushing = matches!(self.errand, Some((_, Errand::Flush)));
        let held = self.paused || flushing || self.outbox.fullness() >= 1.0;
        if std::mem::replace(&mut self.held, held) != held {
            self.fetcher
                .lanes
                .both()
                .into_iter()
                .for_each(|task| tasks.set_paused(now, task, held));
        }
    }
}

#[derive(Debug, Default)]
pub struct Streams {
    open: BTreeMap<StreamId, Stream>,
    /// Numbers the streams and their requests.
    counter: u64,
    /// Those that have not been answered.
    changing: HashMap<RequestId, Change>,
    /// What has happened since the streams were last tended, which is before any further command.
    changed: Vec<Change>,
    answers: Vec<(RequestId, Outcome)>,
    unvetted: Vec<Unvetted>,
    tended_at: Time,
    has_more: bool,
}

impl Streams {
    fn followers(&self) -> impl Iterator<Item = &Follower> {
        self.open.values().filter_map(|stream| match &stream.wants {
            Wants::Everything(follower) => Some(follower),
            Wants::Units(_) => None,
        })
    }

    fn touch(&self, blocks: BlockRange) {
        self.followers().flat_map(|follower| &follower.touched).for_each(|map| map.mark(blocks));
    }

    /// Sees each foreground request as it arrives.
    pub(super) fn note_request(&mut self, _now: Time, id: RequestId, request: &Request) {
        let (offset, content) = match request {
            Request::Write { offset, data } => (offset.0, Content::Data(data.clone())),
            Request::Zero { offset, len } => (offset.0, Content::Zeros(len.0)),
            Request::Read { .. } | Request::Flush => return,
        };
        let range = offset..offset.saturating_add(content.len());
        let mut change = Change { range, content: None };
        if self.followers().next().is_some() {
            self.touch(blocks_of(&change.range));
            change.content = Some(content);
            // Writes that are outstanding together may land in either order.
            let (start, end) = (change.range.start, change.range.end);
            for other in self.changing.values_mut() {
                if other.range.start < end && start < other.range.end {
                    (other.content, change.content) = (None, None);
                }
            }
        }
        self.changing.insert(id, change);
    }

    /// Sees each reply of the volume, and gives back those that are for the foreground.
    pub(super) fn note_reply(&mut self, id: RequestId, outcome: Outcome) -> Option<Outcome> {
        if id.0 >> 62 == OWN_REQUEST >> 62 {
            self.answers.push((id, outcome));
            return None;
        }
        if let Some(mut change) = self.changing.remove(&id).filter(|_| !self.open.is_empty()) {
            // A write that failed may have happened in part.
            change.content.take_if(|_| outcome.is_err());
            self.changed.push(change);
        }
        Some(outcome)
    }

    /// Tells of blocks that were changed by other means than a request.
    pub(super) fn note_changed(&mut self, blocks: BlockRange) {
        if !self.open.is_empty() {
            self.touch(blocks);
            self.changed.push(Change { range: bytes_of(blocks), content: None });
        }
    }

    pub(super) fn next_wake(&self) -> Option<Time> {
        let has_more = self.has_more || !self.changed.is_empty() || !self.answers.is_empty();
        has_more.then_some(self.tended_at)
    }

    fn with_task(&mut self, task: TaskId) -> Option<&mut Stream> {
        self.open.values_mut().find(|stream| stream.fetcher.lanes.both().contains(&task))
    }
}

impl Engine {
    /// Brings the streams up to date with the replies so far. It comes before anything that they
    /// deliver or tell.
    fn catch_up_streams(&mut self) {
        let (size, tasks) = (self.volume.size().0, &mut self.scheduler.tasks);
        for mut change in self.streams.changed.drain(..) {
            change.range.end = change.range.end.min(size);
            self.streams.unvetted.retain(|read| !read.blocks.overlaps(blocks_of(&change.range)));
            for stream in self.streams.open.values_mut().filter(|_| !change.range.is_empty()) {
                stream.note_change(&change, tasks);
            }
        }
        for (id, outcome) in self.streams.answers.drain(..) {
            let asked = |stream: &&mut Stream| stream.errand.is_some_and(|(own, _)| own == id);
            if let Some(stream) = self.streams.open.values_mut().find(asked) {
                stream.errand_done(outcome, tasks);
            }
        }
    }

    /// Runs before each command is chosen.
    pub(super) fn tend_streams(&mut self, now: Time) {
        self.catch_up_streams();
        self.vet_what_waits(now);
        (self.streams.tended_at, self.streams.has_more) = (now, false);
        let mut errands = Vec::new();
        for (id, stream) in &mut self.streams.open {
            let tasks = &mut self.scheduler.tasks;
            if let (Wants::Everything(follower), mut ends) = stream.parts(tasks) {
                follower.turn(&mut ends);
            }
            stream.hold_if_need_be(now, tasks);
            if stream.held {
                continue;
            }
            if let Some(fetched) = stream.fetcher.step(now, &self.volume, tasks) {
                stream.take_all(fetched, tasks);
                self.streams.has_more = true;
            }
            let failed = stream.fetcher.failed.runs().next().filter(|_| stream.errand.is_none());
            errands.extend(failed.map(|run| (*id, Errand::Read(run.start))));
        }
        errands.into_iter().for_each(|(id, errand)| self.run_errand(now, id, errand));
    }

    fn run_errand(&mut self, now: Time, stream: StreamId, errand: Errand) {
        let Some(stream) = self.streams.open.get_mut(&stream) else { return };
        self.streams.counter += 1;
        let id = RequestId(OWN_REQUEST | self.streams.counter);
        stream.errand = Some((id, errand));
        let request = match errand {
            Errand::Flush => Request::Flush,
            Errand::Read(block) => {
                let offset = VolumeOffset(block.offset().0);
                Request::Read { offset, len: BLOCK.min(Size(self.volume.size().0 - offset.0)) }
            }
        };
        self.volume.submit(now, id, request, &mut self.scheduler);
    }

    /// Sees each event first, and gives back those that it does not use up.
    pub(super) fn offer_to_streams(&mut self, now: Time, event: Event) -> Option<Event> {
        match event {
            _ if self.streams.open.is_empty() => Some(event),
            Event::Delivered { task, blocks, data, source }
                if self.streams.with_task(task).is_some() =>
            {
                self.take_for_stream(now, task, blocks, Some((data, source)));
                None
            }
            Event::Unreadable { task, blocks } if self.streams.with_task(task).is_some() => {
                self.take_for_stream(now, task, blocks, None);
                Some(Event::Unreadable { task: self.damage.probe, blocks })
            }
            Event::Finished { task } if self.streams.with_task(task).is_some() => None,
            Event::Written { blocks, .. } if self.volume.log().is_none() => {
                self.streams.note_changed(blocks);
                Some(event)
            }
            other => Some(other),
        }
    }
}
