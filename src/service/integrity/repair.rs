//! Carries out one `lullfs repair`, step by step.

use std::os::unix::net::UnixStream;
use std::time::Duration;

use tracing::{info, warn};

use super::{POLL, files, save_checksums, undecided};
use crate::protocol::integrity::RepairReport;
use crate::protocol::{DamageKind, DamageReport, Refusal};
use crate::service::site::Site;
use crate::service::{Refused, has_hung_up, owners};
use crate::task::{Context, DamageRecord};
use crate::text::{cause, unicode};
use crate::units::{BLOCK, BlockSet};
use crate::volume::Offered;
use crate::volume::checksums::Order;

pub enum Job {
    Order(Order),
    /// One step of a repair from a backup.
    Offer(Offered),
}

/// For as long as it lasts, the record of damage is hurried.
pub struct Repair<'a> {
    site: &'a Site,
    client: &'a UnixStream,
}

impl<'a> Repair<'a> {
    pub fn begin(site: &'a Site, client: &'a UnixStream) -> Self {
        let own = Self { site, client };
        own.with_record(|record, cx| record.set_hurried(true, cx));
        own
    }

    pub fn run(self, job: Job, is_log: bool) -> Result<RepairReport, Refused> {
        self.settle()?;
        let (before, mut report) = (self.unrepaired(), RepairReport::default());
        let accepts = matches!(job, Job::Order(Order::Accept));
        let is_whole = matches!(job, Job::Order(_));
        match job {
            Job::Offer(contents) if contents.is_empty() => self.order(Order::Rebuild)?,
            Job::Offer(contents) => self.step(move |record, cx| record.restore(contents, cx))?,
            Job::Order(order) => self.order(order)?,
        }
        let rebuilt = self.unrepaired();
        if is_whole && !accepts {
            self.clear_free_space(&mut report)?;
            self.step(DamageRecord::retry)?;
            if self.unrepaired() != rebuilt {
                self.order(Order::Rebuild)?;
            }
        }
        save_checksums(self.site);
        self.site.saver.save_now(Duration::from_secs(1));

        let after @ [mismatched_bytes, unreadable_bytes, undecided_bytes] = self.unrepaired();
        let has_replaced = !accepts && !is_log && rebuilt[0] + rebuilt[2] < before[0] + before[2];
        let kept = self.site.folder.as_ref().filter(|_| has_replaced);
        let report = RepairReport {
            repaired_bytes: before.iter().sum::<u64>().saturating_sub(after.iter().sum()),
            mismatched_bytes,
            unreadable_bytes,
            undecided_bytes,
            kept: kept.map(|folder| unicode(folder.path().join(files::KEPT))),
            ..report
        };
        info!("{report:?}");
        Ok(report)
    }

    fn clear_free_space(&self, report: &mut RepairReport) -> Result<(), Refused> {
        let lost = self.with_record(|record, cx| record.watch_lost(cx.volume));
        if lost.is_empty() || self.site.fstype.is_none() {
            return Ok(());
        }
        let free = owners::free_among(self.site, &lost, || self.goes_on().is_ok());
        let free = free.unwrap_or_else(|error| {
            warn!("damage in free space is left as it is: {}", cause(error));
            BlockSet::default()
        });
        let cleared = self.with_record(move |record, cx| record.clear(&free, cx));
        self.settle()?;
        let reports = self.site.engine.call(|core, _| core.engine.damage());
        let left = reports.iter().filter(|own| own.is_unrepaired() || own.accepted);
        let left = left.map(|own| own.extent().touched_blocks()).collect();
        report.cleared_bytes = cleared.without(&left).count() * BLOCK.0;
        Ok(())
    }

    fn with_record<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut DamageRecord, &mut Context) -> T + Send + 'static,
    ) -> T {
        self.site.engine.call(|core, now| core.engine.with_task(now, work))
    }

    fn order(&self, order: Order) -> Result<(), Refused> {
        self.step(move |record, cx| record.repair(order, cx))
    }

    fn step(
        &self,
        work: impl FnOnce(&mut DamageRecord, &mut Context) + Send + 'static,
    ) -> Result<(), Refused> {
        self.with_record(work);
        self.settle()
    }

    /// Waits until all that has failed is narrowed down, and all that was ordered is done.
    fn settle(&self) -> Result<(), Refused> {
        while !self.with_record(|own, cx| own.is_settled(cx.scheduler) && !cx.volume.is_repairing())
        {
            self.goes_on()?;
            std::thread::sleep(POLL);
        }
        Ok(())
    }

    fn goes_on(&self) -> Result<(), Refused> {
        match has_hung_up(self.client) {
            true => Err((Refusal::Failed, "the client has gone".into())),
            false => self.site.refuse_if_failing(),
        }
    }

    /// The bytes that mismatch, those that are unreadable, and those that are undecided.
    fn unrepaired(&self) -> [u64; 3] {
        self.site.engine.call(|core, _| {
            let (damage, undecided) = (core.engine.damage(), undecided(&core.engine));
            let [mismatched, unreadable] =
                [DamageKind::Mismatch, DamageKind::Unreadable].map(|kind| {
                    let is_open = |report: &&DamageReport| report.kind == kind && !report.repaired;
                    damage.iter().filter(is_open).map(|report| report.length).sum()
                });
            [mismatched, unreadable, undecided.map(|report| report.length).sum()]
        })
    }
}

impl Drop for Repair<'_> {
    fn drop(&mut self) {
        self.with_record(|record, cx| record.set_hurried(false, cx));
    }
}
