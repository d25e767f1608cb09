//! The record of damaged blocks, and the rereading that keeps it true.

use std::mem::take;

use serde::{Deserialize, Serialize};

use super::status::{DamageKind, DamageReport, EngineStatus};
use super::{Context, News, Notice, Record, Save, Task};
use crate::drive::DeviceShape;
use crate::sched::{Event, Scheduler, TaskId, Work};
use crate::units::{BlockRange, BlockSet, Extent};
use crate::volume::checksums::{Order, Recollection};
use crate::volume::{Finding, Unrepaired, Volume};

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
    /// Reads the blocks that a foreground request failed on, or wrote over.
    probe: TaskId,
    shape: DeviceShape,
    unreadable: BlockSet,
    recovered: BlockSet,
    mismatched: BlockSet,
    cured: BlockSet,
    /// From earlier mounts. It is passed on as it is, unless the volume has a newer one.
    recollection: Recollection,
    warnings: Vec<String>,
}

impl DamageRecord {
    pub fn open(cx: &mut Context) -> Self {
        let (probe, shape) = (cx.scheduler.tasks.open(cx.now, Work::Finite), cx.scheduler.shape());
        let recollection = take(&mut cx.shared.saved.record.recollection);
        let (unreadable, recovered, mismatched, cured, warnings) = Default::default();
        let mut own =
            Self { probe, shape, unreadable, recovered, mismatched, cured, recollection, warnings };
        for damage in take(&mut cx.shared.saved.record.damage) {
            let blocks = damage.blocks.intersect(cx.scheduler.tasks.disk());
            if damage.mismatch {
                if damage.repaired { &mut own.cured } else { &mut own.mismatched }.insert(blocks);
            } else if damage.repaired {
                own.recovered.insert(blocks);
            } else {
                own.unreadable.insert(blocks);
                cx.scheduler.suspect(blocks);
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
        let damage = self.unrepaired();
        cx.volume.repair(order, &damage);
        cx.volume.advance(cx.now, cx.scheduler);
        if order == Order::Accept && !cx.volume.checks_reads() {
            damage.mismatched.into_iter().for_each(|blocks| self.note_cured(blocks, cx));
        }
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
        self.list().flat_map(|Damage { blocks, repaired, mismatch }| {
            let kind = if mismatch { DamageKind::Mismatch } else { DamageKind::Unreadable };
            volume.locate(DamageReport::new(self.shape.extent_of(blocks), kind, repaired))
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
                    self.announce(Notice::Mismatch, blocks, cx);
                }
            }
            Finding::Cured(blocks) => self.note_cured(blocks, cx),
            Finding::Rebuilt(blocks, is_rewritten) => {
                self.note_unreadable(blocks, cx);
                if is_rewritten && self.recover(blocks) {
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
        self.recovered.remove(blocks);
        if self.unreadable.insert(blocks) > 0 {
            self.announce(Notice::Damage, blocks, cx);
        }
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
        }
        for surplus in self.recovered.runs().skip(REPAIRED_LIMIT).collect::<Vec<_>>() {
            self.recovered.remove(surplus);
        }
        self.unreadable.remove(blocks) > 0
    }

    /// Returns whether any of `blocks` mismatched.
    fn cure(&mut self, blocks: BlockRange) -> bool {
        for known in self.mismatched.runs_in(blocks) {
            if self.cured.runs().nth(REPAIRED_LIMIT).is_none() {
                self.cured.insert(known);
            }
        }
        self.mismatched.remove(blocks) > 0
    }
}

impl Task for DamageRecord {
    fn owns(&self, id: TaskId) -> bool {
        id == self.probe
    }

    fn take_event(&mut self, event: Event, cx: &mut Context) {
        if let Event::Unreadable { blocks, .. } = event {
            cx.report(Finding::ReadFailed(blocks));
        }
    }

    fn observe(&mut self, news: &News, cx: &mut Context) {
        let tasks = &mut cx.scheduler.tasks;
        match *news {
            News::Grown(_) => self.shape = cx.scheduler.shape(),
            News::Found(ref finding) => self.take_finding(finding, cx),
            // The blocks of a failed read are tried singly and at once, unless known to be bad.
            News::Event(&Event::Suspected(blocks)) => {
                tasks.read(self.probe, blocks);
                self.unreadable.runs_in(blocks).for_each(|known| tasks.abort(self.probe, known));
                tasks.promote(self.probe, blocks);
            }
            News::Event(&Event::Rewritten(blocks)) => {
                for known in self.unreadable.runs_in(blocks) {
                    tasks.read(self.probe, known);
                    tasks.promote(self.probe, known);
                }
            }
            News::Event(&Event::Recovered(blocks)) => cx.shared.is_unsaved |= self.recover(blocks),
            // Mismatches may be on record from a mount with checksums.
            News::Sent(command)
                if command.operation.kind().changes_data() && !cx.volume.checks_reads() =>
            {
                self.note_cured(command.operation.extent().whole_blocks(), cx)
            }
            News::VolumeOpened => cx.volume.recall(&self.unrepaired(), &self.recollection),
            News::Closing => cx.shared.is_unsaved |= cx.volume.recollection().is_some(),
            _ => {}
        }
    }

    fn describe(&self, status: &mut EngineStatus, volume: &dyn Volume) {
        for report in self.reports(volume) {
            status.error_count += 1;
            status.unrepaired_count += u64::from(!report.repaired);
            if status.errors.len() < ERRORS_SHOWN {
                status.errors.push(report);
            }
        }
    }

    fn save(&mut self, save: &mut Save, _: bool, _: &Scheduler, volume: &dyn Volume) {
        save.record.damage = self.list().collect();
        save.record.recollection =
            volume.recollection().unwrap_or_else(|| self.recollection.clone());
    }
}
