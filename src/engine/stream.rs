// MOVED: the streams are in `task::stream`.

use super::Engine;
use crate::sched::Event;
use crate::task::mirror::Touched;
pub use crate::task::stream::*;
use crate::units::{BlockSet, Size, Time};

impl Engine {
    pub fn open_stream(&mut self, now: Time, watches_writes: bool) -> StreamId {
        self.streams.open(now, watches_writes, &self.volume, &mut self.scheduler)
    }

    pub fn open_copy(&mut self, now: Time, blocks: BlockSet, touched: Option<Touched>) -> StreamId {
        self.streams.open_copy(now, blocks, touched, &mut self.volume, &mut self.scheduler)
    }

    pub fn close_stream(&mut self, id: StreamId) {
        self.streams.close(id, &mut self.scheduler);
    }

    pub fn order(&mut self, now: Time, id: StreamId, order: Order) -> Result<(), Refused> {
        self.streams.order(now, id, order, &mut self.scheduler)
    }

    pub fn may_be_writing(&self) -> bool {
        self.streams.may_be_writing(&self.volume, &self.scheduler)
    }

    pub fn stream_news(&self, id: StreamId) -> (bool, bool) {
        self.streams.news(id)
    }

    pub fn take_deliveries(&mut self, id: StreamId) -> Vec<Delivery> {
        self.streams.take_deliveries(id, &mut self.scheduler)
    }

    pub fn stream_report(&mut self, id: StreamId) -> StreamReport {
        self.streams.report(id, &mut self.scheduler)
    }

    pub fn backlog(&mut self, id: StreamId) -> Backlog {
        self.streams.backlog(id, &mut self.scheduler)
    }

    pub fn restart_copy(&mut self, id: StreamId, blocks: &BlockSet) {
        self.streams.restart_copy(id, blocks, &mut self.scheduler);
    }

    pub fn hurry_copy(&mut self, id: StreamId, most: Size) {
        self.streams.hurry_copy(id, most, &mut self.scheduler);
    }

    pub(super) fn tend_streams(&mut self, now: Time) {
        self.streams.poll(now, &mut self.volume, &mut self.scheduler);
    }

    /// Sees each event first, and gives back those that are not the streams' alone.
    pub(super) fn offer_to_streams(&mut self, now: Time, event: Event) -> Option<Event> {
        self.streams.note_event(now, &event, &mut self.volume, &mut self.scheduler);
        match event {
            Event::Delivered { task, .. } | Event::Finished { task } if self.streams.owns(task) => {
                None
            }
            Event::Unreadable { task, blocks } if self.streams.owns(task) => {
                Some(Event::Unreadable { task: self.damage.probe, blocks })
            }
            other => Some(other),
        }
    }
}
