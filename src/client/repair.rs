//! Repairing damage.

use std::path::Path;
use std::time::Duration;

use super::backup::Backup;
use super::{Client, DamageReport, Error};
use crate::protocol::Addressed;
pub use crate::protocol::integrity::RepairReport;
use crate::protocol::integrity::{COMMAND, IntegrityRequest, MOST_OFFERED};
use crate::text::{cause, shown};
use crate::units::{Block, BlockRange, BlockSet};

impl Client {
    /// Rebuilds all known damage that parity can reach, clears any in free space, and returns when
    /// that is done. On a plain volume the bytes that it replaces are kept in the state folder.
    pub fn repair(&self) -> Result<RepairReport, Error> {
        self.0.ask_and_wait(Addressed::to(COMMAND, IntegrityRequest::Repair))
    }

    /// The same, and takes what parity cannot rebuild from `backup`: a mirror, an image, or a folder with
    /// the same tree. A block is used only if it matches its checksum, so the volume must have those.
    pub fn repair_from(&self, backup: impl AsRef<Path>) -> Result<RepairReport, Error> {
        let path = backup.as_ref();
        let backup = Backup::open(path, self.dir())
            .map_err(|error| Error::Other(format!("{}: {}", shown(path), cause(error))))?;
        let (first, mut restored, mut kept) = (self.offer(Vec::new())?, 0, None);
        let mut reports = self.errors()?;
        while matches!(backup, Backup::Folder { .. })
            && reports.iter().any(DamageReport::awaits_name)
        {
            std::thread::sleep(Duration::from_secs(1));
            reports = self.errors()?;
        }
        reports.retain(|report| report.is_unrepaired() || report.accepted);
        let lost: BlockSet =
            reports.iter().map(|report| report.extent().touched_blocks()).collect();
        let mut blocks = lost.runs().flat_map(BlockRange::blocks);
        while let batch @ &[start, ..] = &Vec::from_iter(blocks.by_ref().take(MOST_OFFERED))[..] {
            let hull = BlockRange::new(start, batch[batch.len() - 1].plus(1)).extent();
            let near =
                Vec::from_iter(reports.iter().filter(|report| report.extent().overlaps(hull)));
            let mut versions =
                Vec::from_iter(batch.iter().map(|at| (*at, backup.versions_of(*at, &near))));
            while versions.iter().any(|(_, own)| !own.is_empty()) {
                let next = versions.iter_mut().filter_map(|(at, own)| Some((*at, own.pop()?)));
                let report = self.offer(next.collect())?;
                (restored, kept) = (restored + report.repaired_bytes, kept.or(report.kept));
            }
        }
        let last = self.repair()?;
        Ok(RepairReport {
            repaired_bytes: first.repaired_bytes + restored + last.repaired_bytes,
            restored_bytes: restored,
            kept: first.kept.or(kept).or(last.kept),
            ..last
        })
    }

    fn offer(&self, blocks: Vec<(Block, Vec<u8>)>) -> Result<RepairReport, Error> {
        let (offsets, bytes): (_, Vec<_>) =
            blocks.into_iter().map(|(at, own)| (at.offset().0, own)).unzip();
        let request = Addressed::to(COMMAND, IntegrityRequest::RepairWith { offsets });
        Ok(self.0.exchange(request, &bytes.concat(), false)?.0)
    }

    /// As `repair`, and also puts back the old contents of all that is `undecided`. That undoes any
    /// edit among it.
    pub fn repair_undecided(&self) -> Result<RepairReport, Error> {
        self.0.ask_and_wait(Addressed::to(COMMAND, IntegrityRequest::RepairUndecided))
    }

    /// Every range that differs from a checksum in doubt, with nothing to tell rot from an edit.
    /// `status` names the files of the first hundred.
    pub fn undecided(&self) -> Result<Vec<DamageReport>, Error> {
        self.0.ask_and_wait(Addressed::to(COMMAND, IntegrityRequest::Undecided))
    }

    /// Takes the present contents of every mismatched or undecided block of a plain volume as right.
    /// All other damage is acknowledged: it still cannot be read, but fails no pass.
    pub fn accept(&self) -> Result<RepairReport, Error> {
        self.0.ask_and_wait(Addressed::to(COMMAND, IntegrityRequest::Accept))
    }
}
