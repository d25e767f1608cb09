//! What the scan reports. The field names are those of `lullfs status --json`.

use std::time::{Duration, SystemTime};

use super::state::{ScanState, between};
use crate::protocol::scan::{Finding, ScanStatus, ScannerStatus, Unscanned};
use crate::protocol::{TaskState, TaskStatus};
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
        let (record, is_running, is_under_way) =
            (&self.record, self.is_running(), self.is_under_way());
        let rate = if is_running { self.rate.0 / self.rate.1.max(1.0) } else { 0.0 };
        let left = record.tally.total_bytes.saturating_sub(record.tally.done_bytes);
        let eta_seconds = (rate >= 1.0).then(|| (left as f64 / rate).ceil() as u64);
        let until =
            |end| between(now, end).as_secs_f64().ceil() - between(end, now).as_secs_f64().floor();
        let end = self.period_end().map(until);
        // The rate at the very start of a pass says little.
        let needed = eta_seconds
            .filter(|_| record.started.is_some_and(|at| between(at, now) > SETTLED_AFTER));
        let is_stuck = self.progress_at.is_some_and(|at| between(at, now) > STALLED_AFTER);
        let stuck = "the engines are slow, or the foreground leaves no room within the slowdown";
        TaskStatus {
            state: match (record.paused, is_under_way) {
                (true, _) => TaskState::Paused,
                (false, true) => TaskState::Running,
                (false, false) => TaskState::Idle,
            },
            done_bytes: record.tally.done_bytes,
            total_bytes: record.tally.total_bytes,
            passes: record.passes,
            eta_seconds,
            bytes_per_second: rate as u64,
            bytes_from: record.tally.bytes_from,
            stalled: failure.or(is_stuck.then(|| stuck.into())).filter(|_| is_running),
            late: is_under_way && end.is_some_and(|end| end < needed.unwrap_or(0) as f64),
            due_seconds: end.filter(|_| is_under_way).map(|end| end as i64),
            next_pass_seconds: end
                .filter(|_| !is_under_way && !record.paused)
                .map(|end| end as u64),
            last_pass: record.last_end,
            last_pass_seconds: record.last_seconds,
            ..TaskStatus::default()
        }
    }
}
