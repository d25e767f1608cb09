// MOVED: old names, until their callers are updated.
use super::*;
use crate::task::mirror::Touched;
use crate::task::stream::*;
use crate::task::{DamageRecord, Scrub};
use crate::units::BlockSet;
use crate::volume::checksums::{self, ChecksummedVolume, MetadataRequest};
use crate::volume::log::Log;

impl dyn Volume {
    pub fn guard(&self) -> Option<&ChecksummedVolume> {
        self.downcast()
    }
    pub fn guard_mut(&mut self) -> Option<&mut ChecksummedVolume> {
        self.downcast_mut()
    }
    pub fn log(&self) -> Option<&Log> {
        self.downcast()
    }
}

impl Engine {
    pub fn with_log(self, now: Time, log: Log) -> Self {
        self.with_volume(now, log)
    }
    pub fn control_scrub(&mut self, now: Time, control: Control) {
        self.control(now, Scrub::NAME, control)
    }
    pub fn scrub_status(&self, now: Time) -> status::TaskStatus {
        self.task_status(now, Scrub::NAME).unwrap()
    }
    pub fn inherit_damage(&mut self, record: Record, is_same: bool) {
        let (tasks, mut cx) = self.parts(Time(0));
        find::<DamageRecord>(tasks).inherit(record, is_same, &mut cx)
    }
    pub fn poll_metadata(&mut self) -> Option<MetadataRequest> {
        self.volume.poll_metadata()
    }
    pub fn remedy(&mut self, now: Time, order: checksums::Order) {
        self.repair(now, order)
    }
    pub fn has_remedied(&self) -> bool {
        !self.volume.is_repairing()
    }
    pub fn save_checksums(&mut self, now: Time) {
        self.with_checksummed(now, ChecksummedVolume::save);
    }
    pub fn has_saved_checksums(&self) -> bool {
        self.volume.guard().is_none_or(ChecksummedVolume::is_saved)
    }
    pub fn undecided(&self) -> impl Iterator<Item = status::DamageReport> {
        self.volume.guard().into_iter().flat_map(ChecksummedVolume::undecided)
    }
    pub fn open_stream(&mut self, now: Time, watches: bool) -> StreamId {
        self.streams().open(now, watches)
    }
    pub fn open_copy(&mut self, now: Time, blocks: BlockSet, touched: Option<Touched>) -> StreamId {
        self.streams().open_copy(now, blocks, touched)
    }
    pub fn close_stream(&mut self, id: StreamId) {
        self.streams().close(id)
    }
    pub fn order(&mut self, now: Time, id: StreamId, order: Order) -> Result<(), Refused> {
        self.streams().order(now, id, order)
    }
    pub fn take_deliveries(&mut self, id: StreamId) -> Vec<Delivery> {
        self.streams().take_deliveries(id)
    }
    pub fn stream_report(&mut self, id: StreamId) -> StreamReport {
        self.streams().report(id)
    }
    pub fn backlog(&mut self, id: StreamId) -> Backlog {
        self.streams().backlog(id)
    }
    pub fn restart_copy(&mut self, id: StreamId, blocks: &BlockSet) {
        self.streams().restart_copy(id, blocks)
    }
    pub fn hurry_copy(&mut self, id: StreamId, most: Size) {
        self.streams().hurry_copy(id, most)
    }
}

impl Log {
    pub fn failure(&self) -> Option<rustix::io::Errno> {
        Volume::failure(self)
    }
}

impl Plain {
    pub fn submit(&mut self, now: Time, id: RequestId, request: Request, to: &mut Scheduler) {
        Volume::submit(self, now, id, request, to)
    }
    pub fn done(
        &mut self,
        now: Time,
        ticket: crate::sched::Ticket,
        outcome: Outcome,
        to: &mut Scheduler,
    ) {
        Volume::done(self, now, ticket, outcome, to)
    }
    pub fn poll_reply(&mut self) -> Option<(RequestId, Outcome)> {
        Volume::poll_reply(self)
    }
}
