//! What a service can do with the streams. Calls that name a closed stream do nothing.

use super::copy::VolumeCopy;
use super::registry::Registry;
use super::subscription::{self, OwnRequest, Subscription, Wants};
use super::{Backlog, Delivery, Order, Refused, StreamId, StreamReport, Streams};
use crate::sched::Tasks;
use crate::task::Handle;
use crate::task::mirror::Touched;
use crate::units::{BlockSet, Size, Time};

impl Handle<'_, Streams> {
    /// Opens a stream for registrations.
    pub fn open(&mut self, now: Time, watches_writes: bool) -> StreamId {
        self.add(now, Wants::Units(Registry::default()), watches_writes)
    }

    /// Opens a stream that delivers `blocks`, which must lie in the volume, and then every block
    /// that changes. Its offsets are the volume's, and a later delivery replaces an earlier one.
    pub fn open_copy(&mut self, now: Time, blocks: BlockSet, touched: Option<Touched>) -> StreamId {
        let copy = VolumeCopy::new(self.volume.size(), touched);
        self.task.changes.forget_contents();
        self.task.changes.outstanding().for_each(|blocks| copy.touch(blocks));
        let id = self.add(now, Wants::Everything(copy), false);
        self.with_copy(id, |_, context| context.fetcher.want_all(blocks, context.tasks));
        // A crash could take back buffered writes after they were copied, with no trace.
        if self.volume.buffers_writes() {
            self.task.submit(now, id, OwnRequest::Flush, self.volume, self.scheduler);
        }
        id
    }

    pub fn close(&mut self, id: StreamId) {
        for task in self.task.open.remove(&id).iter().flat_map(Subscription::tasks) {
            self.scheduler.tasks.close(task);
        }
    }

    /// A copy takes only `Pause`, `Resume`, `Deadline` and `Mark`.
    pub fn order(&mut self, now: Time, id: StreamId, order: Order) -> Result<(), Refused> {
        self.caught_up(id).map_or(Ok(()), |(own, tasks)| own.order(now, order, tasks))
    }

    /// Whether it has deliveries, and whether it has writes to tell of.
    pub fn news(&self, id: StreamId) -> (bool, bool) {
        self.task.open.get(&id).map(Subscription::news).unwrap_or_default()
    }

    /// Empties the stream's outbox, which lets it read on.
    pub fn take_deliveries(&mut self, id: StreamId) -> Vec<Delivery> {
        self.caught_up(id).map(|(own, tasks)| own.take_deliveries(tasks)).unwrap_or_default()
    }

    pub fn report(&mut self, id: StreamId) -> StreamReport {
        self.caught_up(id).map(|(own, tasks)| own.report(tasks)).unwrap_or_default()
    }

    /// What a copy must still deliver for the deliveries that have been taken to be the volume.
    pub fn backlog(&mut self, id: StreamId) -> Backlog {
        let writing: Vec<_> = self.task.changes.outstanding().collect();
        self.with_copy(id, |copy, context| copy.backlog(&writing, context))
    }

    /// Begins a copy's first round anew, with what is left of its present one and with `blocks`.
    pub fn restart_copy(&mut self, id: StreamId, blocks: &BlockSet) {
        self.with_copy(id, |copy, context| copy.restart(blocks, context))
    }

    /// Has up to `most` of what a copy has left take turns with the foreground.
    pub fn hurry_copy(&mut self, id: StreamId, most: Size) {
        self.with_copy(id, |copy, context| copy.hurry(most, context))
    }

    /// Whether a write to the device may be outstanding.
    pub fn may_be_writing(&self) -> bool {
        self.task.changes.outstanding().next().is_some()
            || (self.volume.buffers_writes() && !self.scheduler.is_drained())
    }

    fn add(&mut self, now: Time, wants: Wants, watches_writes: bool) -> StreamId {
        let (streams, tasks) = (&mut *self.task, &mut self.scheduler.tasks);
        let stream = Subscription::open(now, wants, watches_writes, self.volume, tasks);
        streams.catch_up(self.scheduler);
        streams.counter += 1;
        streams.open.insert(StreamId(streams.counter), stream);
        StreamId(streams.counter)
    }

    fn caught_up(&mut self, id: StreamId) -> Option<(&mut Subscription, &mut Tasks)> {
        self.task.catch_up(self.scheduler);
        Some((self.task.open.get_mut(&id)?, &mut self.scheduler.tasks))
    }

    fn with_copy<T: Default>(
        &mut self,
        id: StreamId,
        work: impl FnOnce(&mut VolumeCopy, &mut subscription::Context<'_>) -> T,
    ) -> T {
        match self.caught_up(id).map(|(own, tasks)| own.parts(tasks)) {
            Some((Wants::Everything(copy), mut context)) => work(copy, &mut context),
            _ => T::default(),
        }
    }
}
