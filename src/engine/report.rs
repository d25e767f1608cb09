//! Fills in the status from the engine's parts.

use super::Engine;
use super::status::{
    BytesFrom, DamageKind, DamageReport, EngineStatus, ForegroundStatus, GapStatus, IdleStatus,
    TaskState, TaskStatus,
};
use crate::task::{Damage, PassEnd};
use crate::units::{Span, Time};

/// How many damaged ranges a status lists.
const ERRORS_SHOWN: usize = 100;
/// A running task that has done nothing for this long is stalled.
const STALLED_AFTER: Span = Span::secs(10);

impl Engine {
    pub fn status(&self, now: Time) -> EngineStatus {
        let (overview, gaps_off) = (self.scheduler.overview(), self.scheduler.gaps_off());
        let window = overview.idle.window;
        EngineStatus {
            volume: self.volume.log().map_or("plain", |_| "log").to_owned(),
            log: self.log_status(),
            integrity: self.integrity_status(now),
            size_bytes: self.size().0,
            foreground: ForegroundStatus {
                slowdown: overview.slowdown,
                slowdown_since_mount: overview.slowdown_since_start,
                target: self.scheduler.policy.slowdown,
                allowed: overview.allowed,
                requests: overview.requests,
                mean_response_ms: overview.mean_response.as_millis_f64(),
                order: overview.order.to_string(),
                depth: overview.depth,
            },
            gaps: GapStatus {
                enabled: gaps_off.is_none(),
                reason: gaps_off.map(|why| why.to_string()),
                accuracy: overview.accuracy,
                conservatism_ms: overview.conservatism.map(Span::as_millis_f64),
                filled: overview.gaps_filled,
                missed: overview.gaps_missed,
            },
            idle: IdleStatus {
                policy: overview.idle.behaviour.to_string(),
                wait_ms: window.wait.as_millis_f64(),
                window_ms: (window.length < Span::FOREVER).then(|| window.length.as_millis_f64()),
                read_bytes: window.read.0,
                share: overview.idle.share,
                variability: overview.idle.variability,
            },
            tasks: [("scrub".to_owned(), self.scrub_status(now))].into(),
            errors: self.reports().take(ERRORS_SHOWN).collect(),
            error_count: self.reports().count() as u64,
            unrepaired_count: self.reports().take_while(|report| !report.repaired).count() as u64,
        }
    }

    /// Every damaged range.
    pub fn damage(&self) -> Vec<DamageReport> {
        self.reports().collect()
    }

    fn reports(&self) -> impl Iterator<Item = DamageReport> {
        self.damage.list().flat_map(|damage| self.split_by_holder(self.report(damage)))
    }

    pub(super) fn report(&self, damage: Damage) -> DamageReport {
        let extent = self.scheduler.shape().extent_of(damage.blocks);
        DamageReport {
            offset: extent.start.0,
            length: extent.len.0,
            kind: if damage.mismatch { DamageKind::Mismatch } else { DamageKind::Unreadable },
            volume_offset: self.volume.log().is_none().then_some(extent.start.0),
            path: None,
            file_offset: None,
            no_path: None,
            repaired: damage.repaired,
        }
    }

    pub fn scrub_status(&self, now: Time) -> TaskStatus {
        let (record, tasks) = (self.scrub.record(), &self.scheduler.tasks);
        let tally = record.latest.map(|pass| pass.tally).unwrap_or_default();
        let under_way = self.scrub.is_under_way();
        let running = tasks
            .outlook(now, self.scrub.id, &self.scheduler.policy)
            .filter(|_| under_way && !record.paused);
        let stalled = running.and_then(|outlook| match self.scheduler.hold(now) {
            Some(hold) => Some(hold.to_string()),
            None => (outlook.since_progress > STALLED_AFTER)
                .then(|| "the foreground leaves no room within the slowdown".to_owned()),
        });
        let due = self.scrub.period_end().filter(|_| under_way);
        let seconds = |span: Span| span.as_secs_f64().ceil();
        let mapped =
            under_way || matches!(record.last_end, Some(PassEnd::Complete | PassEnd::Unverified));
        TaskStatus {
            state: match (record.paused, under_way) {
                (true, _) => TaskState::Paused,
                (false, true) => TaskState::Running,
                (false, false) => TaskState::Idle,
            },
            done_bytes: tally.total().min(self.scheduler.shape().size).0,
            total_bytes: self.scheduler.shape().size.0,
            passes: record.passes,
            eta_seconds: running
                .and_then(|outlook| outlook.time_left)
                .map(|left| seconds(left) as u64),
            bytes_per_second: running.map_or(0, |outlook| outlook.bytes_per_second as u64),
            bytes_from: BytesFrom {
                gap: tally.gap.0,
                idle: tally.idle.0,
                shared: tally.shared.0,
                forced: tally.forced.0,
            },
            stalled,
            late: running.is_some_and(|outlook| outlook.late) || due.is_some_and(|due| now > due),
            due_seconds: due.map(|due| seconds(due - now) as i64),
            next_pass_seconds: self.scrub.next_start().map(|start| seconds(start - now) as u64),
            last_pass: record.last_end,
            last_pass_seconds: record.last_duration.map(Span::as_secs_f64),
            map: tasks
                .map(self.scrub.id)
                .into_iter()
                .map(|done| if mapped { done } else { 0 })
                .collect(),
        }
    }
}
