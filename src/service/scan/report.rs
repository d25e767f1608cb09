//! What the scan reports. The field names are those of `lullfs status --json`.

use std::time::{Duration, SystemTime};

use super::state::{ScanState, between, time_of};
use crate::protocol::TaskStatus;
use crate::protocol::scan::{Finding, ScanStatus, ScannerStatus, Unscanned};
use crate::text::unicode;

/// A pass's rate is trusted after this long.
const SETTLED_AFTER: Duration = Duration::from_secs(60);
/// A running pass that has done nothing for this long is stalled.
const STALLED_AFTER: Duration = Duration::from_secs(30);

impl ScanState {
    /// With at most `limit` lines in each list.
    pub fn report(&self, limit: usize, pid: Option<u32>) -> ScanStatus {
        let (tally, pending_files) = (self.record.tally, self.pending_files);
        let scanner = self.options.has_engine().then_some(ScannerStatus {
            pid,
            scanned_files: tally.scanned_files,
            unchanged_files: tally.unchanged_files,
            unchanged_bytes: tally.unchanged_bytes,
            ordinary_bytes: tally.ordinary_bytes,
            pending_files,
        });
        let [finding_count, unscanned_count] = tally.unlisted;
        let mut report =
            ScanStatus { finding_count, unscanned_count, scanner, ..Default::default() };
        for (path, entry) in self.listing.iter() {
            let place = || unicode(self.place(path, entry));
            let findings = entry.rules.iter().take(limit - report.findings.len());
            report.findings.extend(findings.map(|rule| Finding {
                path: place(),
                rule: rule.clone(),
                quarantined: entry.origin.as_ref().map(|_| unicode(self.dir.join(path))),
                left_in_place: entry.left_in_place.clone(),
            }));
            let trouble = entry.trouble.clone().filter(|_| report.unscanned.len() < limit);
            let unscanned =
                trouble.map(|at| Unscanned { path: place(), kind: at.kind, reason: at.reason });
            report.unscanned.extend(unscanned);
            report.finding_count += entry.rules.len() as u64;
            report.unscanned_count += u64::from(entry.trouble.is_some());
        }
        report
    }

    /// `failure` is why the scanner is not running, if it should be.
    pub fn task(&self, now: SystemTime, failure: Option<String>) -> TaskStatus {
        let (record, is_running) = (&self.record, self.is_running());
        let status = self.schedule().status(time_of(now));
        let rate = if is_running { self.rate.0 / self.rate.1.max(1.0) } else { 0.0 };
        let left = record.tally.total_bytes.saturating_sub(record.tally.done_bytes);
        let eta_seconds = (rate >= 1.0).then(|| (left as f64 / rate).ceil() as u64);
        // The rate at the very start of a pass says little.
        let needed = eta_seconds
            .filter(|_| record.started.is_some_and(|at| between(at, now) > SETTLED_AFTER));
        let is_stuck = self.progress_at.is_some_and(|at| between(at, now) > STALLED_AFTER);
        let stuck = "the engines are slow, or the foreground leaves no room within the slowdown";
        TaskStatus {
            done_bytes: record.tally.done_bytes,
            total_bytes: record.tally.total_bytes,
            eta_seconds,
            bytes_per_second: rate as u64,
            bytes_from: record.tally.bytes_from,
            stalled: failure.or(is_stuck.then(|| stuck.into())).filter(|_| is_running),
            late: status
                .due_seconds
                .is_some_and(|due| i128::from(due) < needed.unwrap_or(0).into()),
            ..status
        }
    }
}
