//! Fills in the status from the engine's parts.

use super::Engine;
use super::status::{
    EngineStatus, ForegroundStatus, GapStatus, IdleStatus, RetryStatus, TaskStatus, VolumeStatus,
};
use crate::sched::Hold;
use crate::task::Passes;
use crate::units::{Span, Time};

impl Engine {
    pub fn status(&self, now: Time) -> EngineStatus {
        let (overview, gaps_off) = (self.scheduler.overview(), self.scheduler.gaps_off());
        let suspects = &self.scheduler.suspects;
        let retries = suspects.retries(now);
        let (window, slowdown) = (overview.idle.window, overview.slowdown);
        let VolumeStatus { kind, log, integrity } = self.volume.status(now);
        let named = |passes: &Passes| (passes.name().into(), passes.status(now, &self.scheduler));
        let mut status = EngineStatus {
            volume: kind.into(),
            log,
            integrity,
            size_bytes: self.size().0,
            foreground: ForegroundStatus {
                slowdown: slowdown.recent,
                slowdown_since_mount: slowdown.since_start,
                measured_slowdown: slowdown.measured.map(|own| own.slowdown),
                measured_margin: slowdown.measured.map(|own| own.margin),
                target: self.scheduler.policy.slowdown,
                allowed: overview.allowed,
                requests: slowdown.requests,
                mean_response_ms: slowdown.mean_response.as_millis_f64(),
                order: overview.order.to_string(),
                depth: overview.depth,
                write_buffer_bytes: overview.write_buffer.map(|size| size.0),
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
            retries: RetryStatus {
                reads: retries.reads,
                seconds: retries.time.as_secs_f64(),
                share: retries.share,
                skipped_bytes: retries.skipped.0,
            },
            failure: suspects.device_failure().map(|errno| Hold::DeviceFailing(errno).to_string()),
            tasks: self.all_passes().map(named).collect(),
            ..EngineStatus::default()
        };
        self.tasks.iter().for_each(|task| task.describe(&mut status, &*self.volume));
        status
    }

    pub fn task_status(&self, now: Time, name: &str) -> Option<TaskStatus> {
        Some(self.passes(name)?.status(now, &self.scheduler))
    }
}
