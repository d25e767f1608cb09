//! The record of damaged blocks, and the rereading that keeps it true.

mod clearing;
mod rereader;

use std::mem::take;

use serde::{Deserialize, Serialize};

use self::clearing::Clearing;
use self::rereader::Rereader;
use super::status::{DamageKind, DamageReport, EngineStatus};
use super::stream::blocks_of;
use super::{Context, DamageMarks, News, Notice, Record, Save, Task};
use crate::drive::{DeviceShape, Outcome};
use crate::sched::{Event, Scheduler, TaskId};
use crate::units::{Block, BlockRange, BlockSet, Extent, Time};
use crate::volume::checksums::{Order, Recollection};
use crate::volume::{Finding, Offered, Request, RequestId, Unrepaired, Volume};

/// How many repaired ranges are remembered.
const REPAIRED_LIMIT: usize = 1000;
/// How many damaged ranges a status lists.
const ERRORS_SHOWN: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Damage {
    pub blocks: BlockRange,
    pub repaired: bool,
    /// Whether the blocks read with a wrong checksum, rather than not at all.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub mismatch: bool,
}

#[derive(Debug)]
pub struct DamageRecord {
    rereader: Rereader,
    clearing: Clearing,
    shape: DeviceShape,
    unreadable: BlockSet,
    recovered: BlockSet,
    mismatched: BlockSet,
    cured: BlockSet,
    /// Failed reads that have yet to be narrowed down.
    unconfirmed: BlockSet,
    /// Those of the unreadable and the mismatched blocks that fail no pass.
    accepted: BlockSet,
    slow: BlockSet,
    refreshed: BlockSet,
    /// The slow blocks that the volume has been asked to rewrite in this pass.
    refreshing: BlockSet,
    /// The unreadable blocks that are tried again if the block before them reads.
    retrying: BlockSet,
    /// Those that have read again since they last failed, which may be a repair reading them back.
    read_again: BlockSet,
    /// What has been found since `take_untold`.
    untold: BlockSet,
    /// From earlier mounts. It is passed on as it is, unless the volume has a newer one.
    recollection: Recollection,
    warnings: Vec<String>,
}

impl DamageRecord {
    pub fn open(cx: &mut Context) -> Self {
        let (record, disk) = (&mut cx.shared.saved.record, cx.scheduler.tasks.disk());
        let (recollection, marks) = (take(&mut record.recollection), take(&mut record.marks));
        let set = |runs: Vec<BlockRange>| runs.into_iter().map(|run| run.intersect(disk)).collect();
        let (
            clearing,
            unreadable,
            recovered,
            mismatched,
            cured,
            refreshing,
            retrying,
            untold,
            warnings,
        ) = Default::default();
        let mut own = Self {
            rereader: Rereader::open(cx),
            clearing,
            shape: cx.scheduler.shape(),
            unreadable,
            recovered,
            mismatched,
            cured,
            unconfirmed: set(marks.unconfirmed),
            accepted: set(marks.accepted),
            slow: set(marks.slow),
            refreshed: set(marks.refreshed),
            refreshing,
            retrying,
            read_again: BlockSet::default(),
            untold,
            recollection,
            warnings,
        };
        own.slow.runs().for_each(|run| cx.scheduler.suspects.doubt(run));
        for run in own.unconfirmed.runs() {
            cx.scheduler.suspects.recall(run, false);
            own.rereader.want(cx.now, run);
        }
        for damage in take(&mut cx.shared.saved.record.damage) {
            let blocks = damage.blocks.intersect(cx.scheduler.tasks.disk());
            if damage.mismatch {
                if damage.repaired { &mut own.cured } else { &mut own.mismatched }.insert(blocks);
            } else if damage.repaired {
                own.recovered.insert(blocks);
            } else {
                own.unreadable.insert(blocks);
                cx.scheduler.suspects.recall(blocks, true);
            }
        }
        own
    }

    /// Adds the unrepaired damage of another disk's record, whose contents this one has. If they may
    /// differ, only the mismatches whose wrong bytes are known count.
    pub fn inherit(&mut self, record: Record, is_same: bool, cx: &mut Context) {
        let known = record.recollection.known_blocks().filter(|_| !is_same);
        let listed = record.damage.iter().filter(|own| is_same && own.mismatch && !own.repaired);
        for blocks in known.chain(listed.map(|own| own.blocks)) {
            self.add_mismatch(blocks.intersect(cx.scheduler.tasks.disk()));
        }
        self.recollection.add(record.recollection);
        cx.shared.is_unsaved = true;
    }

    /// Begins to carry out `order` on all known damage. `Volume::is_repairing` tells when it is over.
    pub fn repair(&mut self, order: Order, cx: &mut Context) {
        if order == Order::Accept {
            let mismatched = self.mismatched.runs().filter(|_| cx.volume.is_sole_writer());
            for run in self.unreadable.runs().chain(mismatched) {
                cx.shared.is_unsaved |= self.accepted.insert(run) > 0;
            }
            if cx.volume.is_sole_writer() {
                return;
            }
        } else {
            self.slow.runs().for_each(|run| cx.volume.refresh(run));
        }
        let damage = self.unrepaired();
        cx.volume.repair(order, &damage);
        cx.volume.advance(cx.now, cx.scheduler);
        if order == Order::Accept && !cx.volume.checks_reads() {
            damage.mismatched.into_iter().for_each(|blocks| self.note_cured(blocks, cx));
        }
    }

    /// Begins to repair the damaged ones among the blocks that a backup has `contents` for.
    pub fn restore(&mut self, contents: Offered, cx: &mut Context) {
        let offered: BlockSet = contents.keys().map(|block| BlockRange::at(*block, 1)).collect();
        let [unreadable, mismatched] = [&self.unreadable, &self.mismatched]
            .map(|set| offered.runs().flat_map(|run| set.runs_in(run)).collect());
        cx.volume.offer(contents);
        cx.volume.repair(Order::Rebuild, &Unrepaired { unreadable, mismatched });
        cx.volume.advance(cx.now, cx.scheduler);
    }

    /// Has all that is unconfirmed narrowed down at once, for somebody who waits, or no longer.
    pub fn set_hurried(&mut self, is_hurried: bool, cx: &mut Context) {
        self.rereader.set_hurried(is_hurried, cx);
    }

    /// Whether nothing waits to be read again, or to be cleared.
    pub fn is_settled(&self, scheduler: &Scheduler) -> bool {
        self.rereader.is_idle(scheduler) && self.clearing.is_idle()
    }

    /// Tries each unreadable run again in case its fault has passed, up to the first block that fails.
    pub fn retry(&mut self, cx: &mut Context) {
        self.retrying = self.unreadable.clone().without(&self.accepted);
        self.retrying.clone().runs().for_each(|run| self.retry_at(run.start, cx));
    }

    fn retry_at(&mut self, block: Block, cx: &mut Context) {
        let blocks = BlockRange::at(block, 1);
        if self.retrying.remove(blocks) > 0 && self.unreadable.contains(block) {
            cx.scheduler.suspects.retry(blocks);
            self.rereader.read(blocks, cx.scheduler);
        }
    }

    /// Has `blocks`, which the drive itself suspects, read before anything else.
    pub fn examine(&mut self, blocks: BlockRange, cx: &mut Context) {
        if !self.unreadable.overlaps(blocks) {
            cx.scheduler.suspects.doubt(blocks);
            self.rereader.read(blocks, cx.scheduler);
        }
    }

    pub fn unconfirmed(&self) -> &BlockSet {
        &self.unconfirmed
    }

    /// The blocks that have been found damaged or slow since the last call.
    pub fn take_untold(&mut self) -> BlockSet {
        take(&mut self.untold)
    }

    /// The volume's blocks that are lost. From now on it notes which of them are written.
    pub fn watch_lost(&mut self, volume: &dyn Volume) -> BlockSet {
        let lost: BlockSet = self.places_of_lost(volume).map(|(_, place)| place).collect();
        self.clearing.watch(lost.clone());
        lost
    }

    /// Ends the damage in those of the volume's blocks that were `free` at some time after
    /// `watch_lost`, unless they have been written since. Returns the device's blocks.
    pub fn clear(&mut self, free: &BlockSet, cx: &mut Context) -> BlockSet {
        let (mut free, mut cleared) = (self.clearing.take_unwritten(free), BlockSet::default());
        let mut mismatched = Vec::new();
        for (report, place) in self.places_of_lost(cx.volume) {
            for run in Vec::from_iter(free.runs_in(place)) {
                let start = report.extent().start.block().plus(run.start.0 - place.start.0);
                let blocks = BlockRange::at(start, run.count());
                cleared.insert(blocks);
                // It can be read, so it needs no write.
                if !self.unreadable.overlaps(blocks) && !cx.volume.is_sole_writer() {
                    mismatched.push(blocks);
                    free.remove(run);
                }
            }
        }
        self.clearing.clear(free);
        cx.volume.repair(Order::Dismiss, &Unrepaired { unreadable: Vec::new(), mismatched });
        cx.volume.advance(cx.now, cx.scheduler);
        cleared
    }

    /// Each with its blocks in the volume.
    fn places_of_lost(
        &self,
        volume: &dyn Volume,
    ) -> impl Iterator<Item = (DamageReport, BlockRange)> + use<> {
        let is_lost =
            |own: &DamageReport| (own.is_unrepaired() || own.accepted) && !own.unconfirmed;
        let places = self.reports(volume).filter(is_lost).filter_map(|report| {
            let (start, len) = (report.volume_offset?, report.length);
            Some((report, blocks_of(&(start..start + len))))
        });
        Vec::from_iter(places).into_iter()
    }

    pub fn has_mismatches(&self) -> bool {
        !self.mismatched.is_empty()
    }

    /// What has cost protection since the mount.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Unrepaired ranges first, and each kind in address order.
    pub fn reports(&self, volume: &dyn Volume) -> impl Iterator<Item = DamageReport> {
        let open = |set: &BlockSet| set.clone().without(&self.accepted);
        let accepted = |set: &BlockSet| set.clone().without(&open(set));
        let like = |kind, repaired| DamageReport::new(Extent::default(), kind, repaired);
        let (unreadable, mismatch) = (DamageKind::Unreadable, DamageKind::Mismatch);
        let sets = [
            (open(&self.unreadable), like(unreadable, false)),
            (open(&self.mismatched), like(mismatch, false)),
            (
                self.unconfirmed.clone(),
                DamageReport { unconfirmed: true, ..like(unreadable, false) },
            ),
            (self.slow.clone(), like(DamageKind::Slow, false)),
            (accepted(&self.unreadable), DamageReport { accepted: true, ..like(unreadable, true) }),
            (accepted(&self.mismatched), DamageReport { accepted: true, ..like(mismatch, true) }),
            (self.recovered.clone(), like(unreadable, true)),
            (self.cured.clone(), like(mismatch, true)),
            (self.refreshed.clone(), like(DamageKind::Slow, true)),
        ];
        let runs = sets.into_iter().flat_map(|(set, like)| {
            Vec::from_iter(set.runs()).into_iter().map(move |blocks| (blocks, like.clone()))
        });
        runs.flat_map(|(blocks, like)| {
            let Extent { start, len } = self.shape.extent_of(blocks);
            volume.locate(DamageReport { offset: start.0, length: len.0, ..like })
        })
    }

    fn list(&self) -> impl Iterator<Item = Damage> {
        let sets = [
            (&self.unreadable, false, false),
            (&self.mismatched, false, true),
            (&self.recovered, true, false),
            (&self.cured, true, true),
        ];
        sets.into_iter().flat_map(|(set, repaired, mismatch)| {
            set.runs().map(move |blocks| Damage { blocks, repaired, mismatch })
        })
    }

    fn unrepaired(&self) -> Unrepaired {
        let (unreadable, mismatched) = (self.unreadable.runs(), self.mismatched.runs());
        Unrepaired { unreadable: unreadable.collect(), mismatched: mismatched.collect() }
    }

    fn take_finding(&mut self, finding: &Finding, cx: &mut Context) {
        match *finding {
            Finding::ReadFailed(blocks) => {
                let is_new = self.unreadable.count_in(blocks) < blocks.count();
                cx.volume.read_failed(cx.now, blocks, is_new, cx.scheduler);
                self.note_unreadable(blocks, cx);
            }
            Finding::Unreadable(blocks) => self.note_unreadable(blocks, cx),
            Finding::Mismatch(blocks) => {
                if self.add_mismatch(blocks) {
                    self.tell(Notice::Mismatch, blocks, cx);
                }
            }
            Finding::Cured(blocks) => self.note_cured(blocks, cx),
            Finding::Rebuilt(blocks, is_rewritten) => {
                let known = if is_rewritten { &self.read_again } else { &BlockSet::default() };
                BlockSet::from(blocks)
                    .without(known)
                    .runs()
                    .for_each(|run| self.note_unreadable(run, cx));
                if is_rewritten {
                    self.read_again.remove(blocks);
                    self.recover(blocks);
                    self.note_repaired(blocks, cx);
                }
            }
            Finding::Restored(blocks) => {
                cx.shared.is_unsaved |= self.cure(blocks) | self.recover(blocks)
            }
            Finding::Obsolete(blocks) => cx.shared.is_unsaved |= self.cure(blocks),
            Finding::Warning(ref warning) => {
                self.warnings.push(warning.clone());
                cx.notify(Notice::Warning(warning.clone()));
            }
            Finding::Failure(errno) => cx.notify(Notice::DeviceFailing(errno)),
            Finding::Skipped | Finding::PassJudged => {}
        }
    }

    fn note_unreadable(&mut self, blocks: BlockRange, cx: &mut Context) {
        for set in [&mut self.recovered, &mut self.unconfirmed, &mut self.slow, &mut self.refreshed]
        {
            set.remove(blocks);
        }
        if self.unreadable.insert(blocks) > 0 {
            self.tell(Notice::Damage, blocks, cx);
        }
    }

    fn note_suspected(&mut self, blocks: BlockRange, cx: &mut Context) {
        self.read_again.remove(blocks);
        self.rereader.want(cx.now, blocks);
        for run in BlockSet::from(blocks).without(&self.unreadable).runs() {
            if self.unconfirmed.insert(run) > 0 {
                self.tell(Notice::Suspected, run, cx);
            }
        }
    }

    fn note_slow(&mut self, blocks: BlockRange, cx: &mut Context) {
        self.refreshed.remove(blocks);
        if self.slow.insert(blocks) > 0 {
            self.tell(Notice::Slow, blocks, cx);
        }
        // A rewrite that does not help is not repeated until the next pass.
        if self.refreshing.insert(blocks) > 0 {
            cx.volume.refresh(blocks);
        }
    }

    /// Suspect blocks have been read.
    fn note_read(&mut self, blocks: BlockRange, cx: &mut Context) {
        self.rereader.note_read(blocks);
        self.retry_at(blocks.end, cx);
        self.unreadable.runs_in(blocks).for_each(|run| _ = self.read_again.insert(run));
        cx.shared.is_unsaved |= self.recover(blocks) | (self.unconfirmed.remove(blocks) > 0);
        let slow: BlockSet = self.slow.runs_in(blocks).collect();
        for run in slow.without(cx.scheduler.suspects.slow()).runs() {
            if !cx.scheduler.suspects.has_crawled(run) {
                self.slow.remove(run);
                if self.refreshed.runs().nth(REPAIRED_LIMIT).is_none() {
                    self.refreshed.insert(run);
                }
                cx.shared.is_unsaved = true;
            }
        }
    }

    /// Announces new damage.
    fn tell(&mut self, notice: fn(Extent) -> Notice, blocks: BlockRange, cx: &mut Context) {
        self.untold.insert(blocks);
        self.announce(notice, blocks, cx);
    }

    fn note_cured(&mut self, blocks: BlockRange, cx: &mut Context) {
        if self.mismatched.overlaps(blocks) && self.cure(blocks) {
            self.note_repaired(blocks, cx);
        }
    }

    fn note_repaired(&self, blocks: BlockRange, cx: &mut Context) {
        cx.shared.news.push_back(News::Repaired(blocks));
        self.announce(Notice::Repaired, blocks, cx);
    }

    fn announce(&self, notice: fn(Extent) -> Notice, blocks: BlockRange, cx: &mut Context) {
        cx.shared.is_unsaved = true;
        cx.notify(notice(self.shape.extent_of(blocks)));
    }

    /// Returns whether this is news.
    fn add_mismatch(&mut self, blocks: BlockRange) -> bool {
        self.cured.remove(blocks);
        self.mismatched.insert(blocks) > 0
    }

    /// Returns whether any of `blocks` was unreadable.
    fn recover(&mut self, blocks: BlockRange) -> bool {
        for known in self.unreadable.runs_in(blocks) {
            self.recovered.insert(known);
            self.accepted.remove(known);
        }
        for surplus in self.recovered.runs().skip(REPAIRED_LIMIT).collect::<Vec<_>>() {
            self.recovered.remove(surplus);
        }
        self.unreadable.remove(blocks) > 0
    }

    /// Returns whether any of `blocks` mismatched.
    fn cure(&mut self, blocks: BlockRange) -> bool {
        for known in self.mismatched.runs_in(blocks) {
            self.accepted.remove(known);
            if self.cured.runs().nth(REPAIRED_LIMIT).is_none() {
                self.cured.insert(known);
            }
        }
        self.mismatched.remove(blocks) > 0
    }
}

impl Task for DamageRecord {
    fn owns(&self, id: TaskId) -> bool {
        id == self.rereader.task
    }

    fn take_event(&mut self, event: Event, cx: &mut Context) {
        if let Event::Unreadable { blocks, .. } = event {
            cx.report(Finding::ReadFailed(blocks));
        }
    }

    fn take_reply(&mut self, id: RequestId, outcome: &Outcome) -> bool {
        self.clearing.take_reply(id, outcome)
    }

    fn poll(&mut self, cx: &mut Context) {
        self.rereader.poll(cx);
        self.clearing.poll(cx);
    }

    fn next_wake(&self) -> Option<Time> {
        self.clearing.has_work().then_some(Time(0)).or(self.rereader.next_wake())
    }

    fn observe(&mut self, news: &News, cx: &mut Context) {
        match *news {
            News::Grown(_) => self.shape = cx.scheduler.shape(),
            News::Found(ref finding) => self.take_finding(finding, cx),
            News::Request(_, &Request::Read { offset, len }) if cx.volume.block_map().is_none() => {
                cx.scheduler.suspects.allow(blocks_of(&(offset.0..offset.0.saturating_add(len.0))))
            }
            News::Request(id, request) => self.clearing.note_request(id, request),
            News::Event(&Event::Suspected(blocks)) => self.note_suspected(blocks, cx),
            News::Event(&Event::Condemned(blocks)) => {
                self.rereader.note_read(blocks);
                cx.report(Finding::ReadFailed(blocks));
            }
            News::Event(&Event::Crawled(blocks)) => self.rereader.want(cx.now, blocks),
            News::Event(&Event::Slow(blocks)) => self.note_slow(blocks, cx),
            News::Event(&Event::Rewritten(blocks)) => {
                let known = [&self.unreadable, &self.unconfirmed, &self.slow];
                for run in known.into_iter().flat_map(|set| set.runs_in(blocks)) {
                    self.rereader.read(run, cx.scheduler);
                }
                // If it still fails, new data has been lost.
                cx.shared.is_unsaved |= self.accepted.remove(blocks) > 0;
            }
            News::Event(&Event::Recovered(blocks)) => self.note_read(blocks, cx),
            // Mismatches may be on record from a mount with checksums.
            News::Sent(command)
                if command.operation.kind().changes_data() && !cx.volume.checks_reads() =>
            {
                self.note_cured(command.operation.extent().whole_blocks(), cx)
            }
            News::ScrubBegun => {
                cx.scheduler.suspects.retry(cx.scheduler.tasks.disk());
                let lost = self.unreadable.runs().flat_map(|run| self.accepted.runs_in(run));
                lost.for_each(|run| cx.scheduler.suspects.retire(run));
                self.refreshing = BlockSet::default();
            }
            News::WindingDown => self.rereader.set_hurried(false, cx),
            News::VolumeOpened => cx.volume.recall(&self.unrepaired(), &self.recollection),
            News::Closing => cx.shared.is_unsaved |= cx.volume.recollection().is_some(),
            _ => {}
        }
    }

    fn describe(&self, status: &mut EngineStatus, volume: &dyn Volume) {
        status.errors = self.reports(volume).collect();
        [status.error_count, status.unrepaired_count, status.slow_count] =
            EngineStatus::counts_of(&status.errors);
        status.errors.truncate(ERRORS_SHOWN);
    }

    fn save(&mut self, save: &mut Save, _: bool, _: &Scheduler, volume: &dyn Volume) {
        save.record.damage = self.list().collect();
        let [unconfirmed, accepted, slow, refreshed] =
            [&self.unconfirmed, &self.accepted, &self.slow, &self.refreshed]
                .map(|set| set.runs().collect());
        save.record.marks = DamageMarks { unconfirmed, accepted, slow, refreshed };
        save.record.recollection =
            volume.recollection().unwrap_or_else(|| self.recollection.clone());
    }
}
