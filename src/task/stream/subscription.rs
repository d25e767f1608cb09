//! One open stream: what its reader wants, what is being fetched, and what waits to be taken.

use super::changes::Change;
use super::copy::VolumeCopy;
use super::fetcher::{Fetched, Fetcher, Piece};
use super::outbox::Outbox;
use super::registry::Registry;
use super::{Content, Delivery, DeviceRead, MARKS_PER_STREAM, Order, Refused, blocks_of};
use crate::drive::Outcome;
use crate::sched::{Source, TaskId, Tasks};
use crate::task::Tally;
use crate::units::{BLOCK, Block, BlockRange, BlockSet, Size, Span, Time, VolumeOffset};
use crate::volume::{Request, RequestId, Volume};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StreamReport {
    /// What has been delivered.
    pub tally: Tally,
    /// What has yet to be read, in whole blocks. Of a copy, only the present round.
    pub left: Size,
    /// What a copy will have to read in its next round.
    pub next_round: Size,
    /// The rounds that a copy has completed.
    pub rounds: u64,
    /// The memory in unfinished units.
    pub held: Size,
    /// Whether it waits for its reader.
    pub backed_up: bool,
}

/// The blocks that a copy has yet to deliver. The sets may overlap.
#[derive(Clone, Debug, Default)]
pub struct Backlog {
    pub this_round: BlockSet,
    pub others: Vec<BlockSet>,
}

impl Backlog {
    pub fn merged(mut self) -> BlockSet {
        for run in self.others.iter().flat_map(BlockSet::runs) {
            self.this_round.insert(run);
        }
        self.this_round
    }
}

/// What a registry or a copy acts on.
pub struct Context<'a> {
    pub fetcher: &'a mut Fetcher,
    pub tasks: &'a mut Tasks,
    pub outbox: &'a mut Outbox,
}

#[derive(Debug)]
pub enum Wants {
    Units(Registry),
    Everything(VolumeCopy),
}

/// An ordinary request that a stream makes for itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OwnRequest {
    Flush,
    Read(Block),
}

#[derive(Debug)]
pub struct Subscription {
    /// Of the volume.
    pub size: Size,
    fetcher: Fetcher,
    wants: Wants,
    outbox: Outbox,
    watches_writes: bool,
    paused: bool,
    /// Whether its tasks are paused, by its reader's word or slowness.
    held: bool,
    marks: usize,
    outstanding: Option<(RequestId, OwnRequest)>,
}

impl Subscription {
    pub fn open(
        now: Time,
        wants: Wants,
        watches_writes: bool,
        volume: &dyn Volume,
        tasks: &mut Tasks,
    ) -> Self {
        Self {
            size: volume.size(),
            fetcher: Fetcher::open(now, volume, tasks),
            wants,
            outbox: Outbox::default(),
            watches_writes,
            paused: false,
            held: false,
            marks: 0,
            outstanding: None,
        }
    }

    pub fn tasks(&self) -> [TaskId; 2] {
        self.fetcher.pair.both()
    }

    pub fn copy(&self) -> Option<&VolumeCopy> {
        if let Wants::Everything(copy) = &self.wants { Some(copy) } else { None }
    }

    pub fn parts<'a>(&'a mut self, tasks: &'a mut Tasks) -> (&'a mut Wants, Context<'a>) {
        (&mut self.wants, Context { fetcher: &mut self.fetcher, tasks, outbox: &mut self.outbox })
    }

    pub fn order(&mut self, now: Time, order: Order, tasks: &mut Tasks) -> Result<(), Refused> {
        let size = self.size;
        match order {
            Order::Pause | Order::Resume => self.paused = order == Order::Pause,
            Order::Deadline { seconds: Some(seconds) } if seconds.is_nan() || seconds < 0.0 => {
                return Err(Refused::Deadline);
            }
            Order::Deadline { seconds } => {
                let due = seconds.map(|seconds| now + Span::from_secs_f64(seconds));
                self.fetcher.set_due(now, due, tasks);
            }
            Order::Mark { .. } if self.marks >= MARKS_PER_STREAM => {
                return Err(Refused::TooManyMarks);
            }
            Order::Mark { mark } => {
                self.marks += 1;
                self.outbox.tell_writes();
                self.outbox.push(Delivery::Mark(mark));
            }
            Order::Read(_) | Order::Abort { .. } | Order::Promote { .. } => {
                let (Wants::Units(registry), mut context) = self.parts(tasks) else {
                    return Ok(());
                };
                match order {
                    Order::Read(wanted) => registry.register(wanted, size, &mut context)?,
                    Order::Abort { tag, range } => registry.abort(tag, range, &mut context),
                    Order::Promote { tag, range } => registry.promote(tag, range, &mut context),
                    _ => {}
                }
            }
        }
        Ok(())
    }

    pub fn news(&self) -> (bool, bool) {
        (!self.outbox.is_empty(), self.outbox.has_writes())
    }

    pub fn take_deliveries(&mut self, tasks: &mut Tasks) -> Vec<Delivery> {
        let deliveries = self.outbox.take();
        self.marks = 0;
        if let (Wants::Units(registry), mut context) = self.parts(tasks) {
            registry.note_taken(&mut context);
        }
        deliveries
    }

    pub fn report(&self, tasks: &Tasks) -> StreamReport {
        let size = |set: &BlockSet| Size(set.count() * BLOCK.0);
        let report = StreamReport {
            tally: self.outbox.tally,
            left: size(self.fetcher.wanted(tasks)) + size(&self.fetcher.failed),
            backed_up: self.outbox.fullness() >= 1.0,
            ..StreamReport::default()
        };
        match &self.wants {
            Wants::Units(registry) => StreamReport { held: registry.held(), ..report },
            Wants::Everything(copy) => {
                StreamReport { next_round: size(&copy.next_round), rounds: copy.rounds, ..report }
            }
        }
    }

    /// Does a little of what needs no read. Returns whether there may be more.
    pub fn poll(&mut self, now: Time, volume: &dyn Volume, tasks: &mut Tasks) -> bool {
        if let (Wants::Everything(copy), mut context) = self.parts(tasks) {
            copy.turn(&mut context);
        }
        self.update_hold(now, tasks);
        let fetched = if self.held { None } else { self.fetcher.step(now, volume, tasks) };
        fetched.map(|fetched| self.take_all(fetched, tasks)).is_some()
    }

    /// The ordinary read to make next, of a block that failed in the background.
    pub fn retry(&self) -> Option<OwnRequest> {
        let run = self.fetcher.failed.runs().next();
        run.filter(|_| !self.held && self.outstanding.is_none())
            .map(|run| OwnRequest::Read(run.start))
    }

    pub fn begin_request(&mut self, id: RequestId, request: OwnRequest) -> Request {
        self.outstanding = Some((id, request));
        let OwnRequest::Read(block) = request else { return Request::Flush };
        let offset = VolumeOffset(block.offset().0);
        Request::Read { offset, len: BLOCK.min(Size(self.size.0 - offset.0)) }
    }

    pub fn note_reply(&mut self, id: RequestId, outcome: &Outcome, tasks: &mut Tasks) {
        if let Some((_, OwnRequest::Read(block))) = self.outstanding.take_if(|(own, _)| *own == id)
            && self.fetcher.failed.contains(block)
        {
            let content = outcome.clone().map_or(Content::Unreadable(BLOCK.0), Content::Data);
            let blocks = BlockRange::at(block, 1);
            self.take(Piece { blocks, content, source: Some(Source::Forced) }, tasks);
        }
    }

    pub fn note_change(&mut self, change: &Change, tasks: &mut Tasks) {
        let range = change.range.start..change.range.end.min(self.size.0);
        if range.is_empty() {
            return;
        }
        let (blocks, paused) = (blocks_of(&range), self.paused);
        self.fetcher.note_changed(blocks, tasks);
        // The block is wanted afresh, and what its own read brings may be older.
        self.outstanding
            .take_if(|(_, own)| matches!(own, OwnRequest::Read(block) if blocks.contains(*block)));
        if self.watches_writes {
            self.outbox.note_written(blocks);
        }
        match self.parts(tasks) {
            (Wants::Units(registry), mut context) => registry.note_changed(blocks, &mut context),
            (Wants::Everything(copy), mut context) => {
                copy.note_change(range, change.content.as_ref().filter(|_| !paused), &mut context)
            }
        }
    }

    /// What is unreadable is delivered as such, unless it is worth a `retry`.
    pub(super) fn take_reads(
        &mut self,
        now: Time,
        reads: &[DeviceRead],
        may_retry: bool,
        tasks: &mut Tasks,
    ) {
        let mut fetched = Fetched::default();
        for DeviceRead { task, blocks, data } in reads {
            let data = data.as_ref().map(|(data, source)| (data, *source));
            self.fetcher.take(*task, *blocks, data, &mut fetched);
        }
        if !may_retry {
            let lost = |blocks: BlockRange| Piece {
                blocks,
                content: Content::Unreadable(blocks.extent().len.0),
                source: None,
            };
            fetched.pieces.extend(fetched.failed.drain(..).map(lost));
        }
        self.take_all(fetched, tasks);
        self.update_hold(now, tasks);
    }

    fn take(&mut self, piece: Piece, tasks: &mut Tasks) {
        self.fetcher.failed.remove(piece.blocks);
        match self.parts(tasks) {
            (Wants::Units(registry), mut context) => registry.take(piece, &mut context),
            (Wants::Everything(copy), mut context) => copy.take(piece, &mut context),
        }
    }

    fn take_all(&mut self, fetched: Fetched, tasks: &mut Tasks) {
        for blocks in fetched.failed {
            self.fetcher.failed.insert(blocks);
        }
        fetched.pieces.into_iter().for_each(|piece| self.take(piece, tasks));
    }

    fn update_hold(&mut self, now: Time, tasks: &mut Tasks) {
        let flushing = matches!(self.outstanding, Some((_, OwnRequest::Flush)));
        let held = self.paused || flushing || self.outbox.fullness() >= 1.0;
        if std::mem::replace(&mut self.held, held) != held {
            self.tasks().into_iter().for_each(|task| tasks.set_paused(now, task, held));
        }
    }
}
