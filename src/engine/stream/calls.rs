//! What the owner of a stream may ask of the engine. Calls that name a closed stream do nothing.

use super::fetcher::Fetcher;
use super::follow::Follower;
use super::outbox::Outbox;
use super::registry::{Ends, Registry};
use super::{
    Delivery, Engine, Errand, MARKS_PER_STREAM, Order, Refused, Stream, StreamId, Wants, blocks_of,
};
use crate::sched::BlockSet;
use crate::task::Tally;
use crate::task::mirror::Touched;
use crate::units::{BLOCK, Size, Span, Time};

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

impl Engine {
    fn add_stream(&mut self, now: Time, wants: Wants, watches_writes: bool) -> StreamId {
        self.catch_up_streams();
        self.streams.counter += 1;
        let stream = Stream {
            fetcher: Fetcher::open(now, &self.volume, &mut self.scheduler.tasks),
            wants,
            outbox: Outbox::default(),
            watches_writes,
            paused: false,
            held: false,
            marks: 0,
            errand: None,
        };
        self.streams.open.insert(StreamId(self.streams.counter), stream);
        StreamId(self.streams.counter)
    }

    /// Opens a stream for registrations.
    pub fn open_stream(&mut self, now: Time, watches_writes: bool) -> StreamId {
        self.add_stream(now, Wants::Units(Registry::default()), watches_writes)
    }

    /// Opens a stream that delivers `blocks`, which must lie in the volume, and then every block
    /// that changes. Its offsets are the volume's, and a later delivery replaces an earlier one.
    pub fn open_copy(&mut self, now: Time, blocks: BlockSet, touched: Option<Touched>) -> StreamId {
        let mut follower = Follower::new(self.size());
        for change in self.streams.changing.values_mut() {
            change.content = None;
            touched.iter().for_each(|touched| touched.mark(blocks_of(&change.range)));
        }
        follower.touched = touched;
        let id = self.add_stream(now, Wants::Everything(follower), false);
        let stream = self.streams.open.get_mut(&id).expect("it was just opened");
        stream.fetcher.want_all(blocks, &mut self.scheduler.tasks);
        // A crash could take back a log's earlier writes after they were copied, with no trace.
        if self.volume.log().is_some() {
            self.run_errand(now, id, Errand::Flush);
        }
        id
    }

    pub fn close_stream(&mut self, id: StreamId) {
        for task in self.streams.open.remove(&id).iter().flat_map(|own| own.fetcher.lanes.both()) {
            self.scheduler.tasks.close(task);
        }
    }

    /// A copy takes only `Pause`, `Resume`, `Deadline` and `Mark`.
    pub fn order(&mut self, now: Time, id: StreamId, order: Order) -> Result<(), Refused> {
        self.catch_up_streams();
        let (size, tasks) = (self.volume.size(), &mut self.scheduler.tasks);
        let Some(stream) = self.streams.open.get_mut(&id) else { return Ok(()) };
        match order {
            Order::Pause | Order::Resume => stream.paused = order == Order::Pause,
            Order::Deadline { seconds: Some(seconds) } if seconds.is_nan() || seconds < 0.0 => {
                return Err(Refused::Deadline);
            }
            Order::Deadline { seconds } => {
                let due = seconds.map(|seconds| now + Span::from_secs_f64(seconds));
                stream.fetcher.set_due(now, due, tasks);
            }
            Order::Mark { .. } if stream.marks >= MARKS_PER_STREAM => {
                return Err(Refused::TooManyMarks);
            }
            Order::Mark { mark } => {
                stream.marks += 1;
                stream.outbox.tell_writes();
                stream.outbox.push(Delivery::Mark(mark));
            }
            Order::Read(_) | Order::Abort { .. } | Order::Promote { .. } => {
                let (Wants::Units(registry), mut ends) = stream.parts(tasks) else { return Ok(()) };
                match order {
                    Order::Read(wanted) => registry.register(wanted, size, &mut ends)?,
                    Order::Abort { tag, range } => registry.abort(tag, range, &mut ends),
                    Order::Promote { tag, range } => registry.promote(tag, range, &mut ends),
                    _ => {}
                }
            }
        }
        Ok(())
    }

    /// Whether a write to the device may be outstanding. A log answers before it writes.
    pub fn may_be_writing(&self) -> bool {
        !self.streams.changing.is_empty() || (self.volume.log().is_some() && !self.is_drained())
    }

    /// Whether it has deliveries, and whether it has writes to tell of.
    pub fn stream_news(&self, id: StreamId) -> (bool, bool) {
        let outbox = self.streams.open.get(&id).map(|stream| &stream.outbox);
        outbox.map_or((false, false), |outbox| (!outbox.is_empty(), outbox.has_writes()))
    }

    /// Empties the stream's outbox, which lets it read on.
    pub fn take_deliveries(&mut self, id: StreamId) -> Vec<Delivery> {
        self.catch_up_streams();
        let Some(stream) = self.streams.open.get_mut(&id) else { return Vec::new() };
        let deliveries = stream.outbox.take();
        stream.marks = 0;
        if let (Wants::Units(registry), mut ends) = stream.parts(&mut self.scheduler.tasks) {
            registry.note_taken(&mut ends);
        }
        deliveries
    }

    pub fn stream_report(&mut self, id: StreamId) -> StreamReport {
        self.catch_up_streams();
        let Some(stream) = self.streams.open.get(&id) else { return StreamReport::default() };
        let size = |set: &BlockSet| Size(set.count() * BLOCK.0);
        let report = StreamReport {
            tally: stream.outbox.tally,
            left: size(stream.fetcher.wanted(&self.scheduler.tasks)) + size(&stream.fetcher.failed),
            backed_up: stream.outbox.fullness() >= 1.0,
            ..StreamReport::default()
        };
        match &stream.wants {
            Wants::Units(registry) => StreamReport { held: registry.held(), ..report },
            Wants::Everything(follower) => StreamReport {
                next_round: size(&follower.next_round),
                rounds: follower.rounds,
                ..report
            },
        }
    }

    fn with_follower(&mut self, id: StreamId, work: impl FnOnce(&mut Follower, &mut Ends<'_>)) {
        self.catch_up_streams();
        let parts = self.streams.open.get_mut(&id).map(|own| own.parts(&mut self.scheduler.tasks));
        if let Some((Wants::Everything(follower), mut ends)) = parts {
            work(follower, &mut ends);
        }
    }

    /// What a copy must still deliver for the deliveries that have been taken to be the volume.
    pub fn backlog(&mut self, id: StreamId) -> Backlog {
        let (mut backlog, mut unsettled) = (Backlog::default(), BlockSet::default());
        let volume = blocks_of(&(0..self.size().0));
        for change in self.streams.changing.values() {
            unsettled.insert(blocks_of(&change.range).intersect(volume));
        }
        self.with_follower(id, |follower, ends| {
            ends.outbox.units().for_each(|range| _ = unsettled.insert(blocks_of(&range)));
            backlog.this_round = ends.fetcher.wanted(ends.tasks).clone();
            backlog.others =
                vec![follower.next_round.clone(), ends.fetcher.failed.clone(), unsettled];
        });
        backlog
    }

    /// Begins a copy's first round anew, with what is left of its present one and with `blocks`.
    pub fn restart_copy(&mut self, id: StreamId, blocks: &BlockSet) {
        self.with_follower(id, |follower, ends| follower.restart(blocks, ends));
    }

    /// Has up to `most` of what a copy has left take turns with the foreground.
    pub fn hurry_copy(&mut self, id: StreamId, most: Size) {
        self.with_follower(id, |follower, ends| follower.hurry(most, ends));
    }
}
