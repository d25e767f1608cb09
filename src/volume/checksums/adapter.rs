//! The checksummed volume as a `Volume`.

use bytes::Bytes;

use super::{ChecksummedVolume, Lane, MetadataRequest, Order, Recollection, Standing, Sum, flaws};
use crate::drive::Outcome;
use crate::sched::{Event, Scheduler, Ticket};
use crate::units::{BLOCK, Block, BlockRange, DeviceOffset, Extent, Size, Time};
use crate::volume::status::{
    DamageKind, DamageReport, DoubtStatus, IntegrityStatus, ParityStatus, VolumeStatus,
};
use crate::volume::{Finding, Request, RequestId, Unrepaired, Volume};

/// How many undecided ranges a status lists.
const UNDECIDED_SHOWN: usize = 100;

impl ChecksummedVolume {
    /// Every range that differs from a checksum in doubt, with nothing to tell why.
    pub fn undecided(&self) -> impl Iterator<Item = DamageReport> {
        self.in_doubt(Standing::Undecided).runs().flat_map(|blocks| {
            let end = blocks.end.offset().min(DeviceOffset(self.size().0));
            let extent = Extent::between(blocks.start.offset(), end);
            self.locate(DamageReport::new(extent, DamageKind::Mismatch, false))
        })
    }
}

impl Volume for ChecksummedVolume {
    fn size(&self) -> Size {
        Self::size(self)
    }

    fn submit(&mut self, now: Time, id: RequestId, request: Request, to: &mut Scheduler) {
        Self::submit(self, now, id, request, to);
    }

    fn done(&mut self, now: Time, ticket: Ticket, outcome: Outcome, to: &mut Scheduler) {
        Self::done(self, now, ticket, outcome, to);
    }

    fn poll_reply(&mut self) -> Option<(RequestId, Outcome)> {
        Self::poll_reply(self)
    }

    fn has_costly_reads(&self) -> bool {
        true
    }

    fn status(&self, now: Time) -> VolumeStatus {
        let protection = self.protection(now);
        let bytes = |standing| self.size().0.min(self.in_doubt(standing).count() * BLOCK.0);
        let doubt = protection.cause_for_doubt.map(|cause| DoubtStatus {
            cause,
            unchecked_bytes: bytes(Standing::Unchecked),
            unjudged_bytes: bytes(Standing::Unjudged),
            relearnt_bytes: protection.relearnt.0 + bytes(Standing::Edited),
            undecided_bytes: bytes(Standing::Undecided),
            undecided: self.undecided().take(UNDECIDED_SHOWN).collect(),
            undecided_count: self.in_doubt(Standing::Undecided).runs().count() as u64,
        });
        let parity = ParityStatus {
            burst_bytes: protection.stripes.burst().0,
            protected_bytes: protection.with_parity.0,
            stale_bytes: protection.stale.0,
            stale_seconds: protection.stale_for.as_secs_f64(),
            updates: protection.parity.updates,
            mean_update_seconds: protection.parity.mean_delay().as_secs_f64(),
            damaged_bytes: protection.parity.damaged_blocks * BLOCK.0,
        };
        let integrity = IntegrityStatus {
            checksums: protection.has_checksums,
            protected_bytes: protection.protected.0,
            unverified_bytes: (self.size() - protection.protected).0,
            damaged_checksums_bytes: protection.lost.0,
            being_written_bytes: protection.being_written.0,
            repairs_mismatches: self.settings.repairs_mismatches,
            parity: (protection.stripes.burst() > Size::ZERO).then_some(parity),
            verify_writes: None,
            doubt,
        };
        VolumeStatus { kind: "plain", log: None, integrity: Some(integrity) }
    }

    fn take_event(&mut self, now: Time, event: Event, to: &mut Scheduler) -> Option<Finding> {
        self.note_event(now, &event, &mut to.tasks);
        match event {
            Event::Unreadable { task, blocks } if self.owns(task) => {
                return Some(Finding::ReadFailed(blocks));
            }
            Event::Recovered(blocks) => self.note_recovered(now, blocks),
            _ => {}
        }
        None
    }

    fn end_batch(&mut self, now: Time, to: &mut Scheduler) {
        Self::advance(self, now, to);
    }

    fn advance(&mut self, now: Time, to: &mut Scheduler) {
        Self::advance(self, now, to);
    }

    fn next_wake(&self) -> Option<Time> {
        Self::next_wake(self)
    }

    fn poll_finding(&mut self, _: &mut Scheduler) -> Option<Finding> {
        Some(match Self::poll_finding(self) {
            Some(flaws::Finding::Mismatch(blocks)) => Finding::Mismatch(blocks),
            Some(flaws::Finding::Cured(blocks)) => Finding::Cured(blocks),
            Some(flaws::Finding::Rebuilt(blocks, wrote)) => Finding::Rebuilt(blocks, wrote),
            Some(flaws::Finding::Warning(warning)) => Finding::Warning(warning),
            None if self.take_skipped() => Finding::Skipped,
            None if self.is_pass_over() => Finding::PassJudged,
            None => return None,
        })
    }

    fn poll_metadata(&mut self) -> Option<MetadataRequest> {
        Self::poll_metadata(self)
    }

    fn metadata_done(&mut self, now: Time, lane: Lane, outcome: Outcome, to: &mut Scheduler) {
        Self::metadata_done(self, now, lane, outcome, to);
    }

    fn wind_down(&mut self, now: Time) {
        self.hurry(now);
    }

    fn has_caught_up(&self) -> bool {
        Self::has_caught_up(self)
    }

    fn close(&mut self) -> Option<Finding> {
        let has_judged_all = self.is_ending_pass();
        Self::close(self);
        has_judged_all.then_some(Finding::PassJudged)
    }

    fn is_drained(&self) -> bool {
        Self::is_drained(self)
    }

    fn scrubbed(
        &mut self,
        now: Time,
        blocks: BlockRange,
        data: Option<&[u8]>,
        _: &mut Scheduler,
    ) -> bool {
        let Some(data) = data else {
            self.note_unreadable(now, blocks);
            return true;
        };
        self.check(now, blocks, data)
    }

    fn finish_scrub(&mut self, _: Time, _: &mut Scheduler) -> Option<Finding> {
        self.end_pass();
        None
    }

    fn reset_scrub(&mut self, to: &mut Scheduler) {
        self.drop_pass(&mut to.tasks);
    }

    fn set_learning(&mut self, now: Time, may_learn: bool, in_pass: bool, to: &mut Scheduler) {
        self.follow_scrub(now, may_learn, in_pass, &mut to.tasks);
        Self::advance(self, now, to);
    }

    fn checks_reads(&self) -> bool {
        true
    }

    fn can_validate(&mut self, now: Time, blocks: BlockRange) -> bool {
        Self::can_validate(self, now, blocks)
    }

    fn validate(&mut self, now: Time, blocks: BlockRange, data: &[u8]) -> Vec<BlockRange> {
        Self::validate(self, now, blocks, data)
    }

    fn recall(&mut self, damage: &Unrepaired, rest: &Recollection) {
        Self::recall(self, &damage.mismatched, &damage.unreadable, rest.clone());
    }

    fn recollection(&self) -> Option<Recollection> {
        Some(Self::recollection(self))
    }

    fn read_failed(&mut self, now: Time, blocks: BlockRange, is_new: bool, _: &mut Scheduler) {
        if is_new {
            self.note_unreadable(now, blocks);
        }
    }

    fn misread(
        &mut self,
        now: Time,
        block: Block,
        written: Option<Bytes>,
        found: Option<&[u8]>,
        _: &mut Scheduler,
    ) {
        self.note_misread(now, block, written, found.map(Sum::of));
    }

    fn repair(&mut self, order: Order, damage: &Unrepaired) {
        let unreadable = damage.unreadable.iter().filter(|_| order != Order::Accept);
        self.order(order, damage.mismatched.iter().chain(unreadable).copied());
    }

    fn is_repairing(&self) -> bool {
        !self.has_obeyed()
    }
}
