//! What a running engine reports. The field names are those of `lullfs status --json`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub use super::PassEnd;
pub use crate::volume::status::*;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct EngineStatus {
    /// `plain` or `log`.
    pub volume: String,
    pub size_bytes: u64,
    pub foreground: ForegroundStatus,
    pub gaps: GapStatus,
    /// None from a release that does not learn while mounted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub learning: Option<LearningStatus>,
    pub idle: IdleStatus,
    pub tasks: BTreeMap<String, TaskStatus>,
    /// The first of `error_count` damaged ranges, unrepaired ones before the others.
    pub errors: Vec<DamageReport>,
    pub error_count: u64,
    /// How many of them are not repaired.
    pub unrepaired_count: u64,
    /// How many are slow, and have not been rewritten. They are not among the unrepaired.
    #[serde(default)]
    pub slow_count: u64,
    #[serde(default)]
    pub retries: RetryStatus,
    /// Why the device cannot be used, if it fails every read or hangs.
    #[serde(default)]
    pub failure: Option<String>,
    /// Only on a log volume.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub log: Option<LogStatus>,
    /// On a plain volume, only with `checksums` or `verify_writes`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub integrity: Option<IntegrityStatus>,
}

impl EngineStatus {
    /// How many of `reports` there are: in all, unrepaired, and slow.
    pub(crate) fn counts_of(reports: &[DamageReport]) -> [u64; 3] {
        let open = reports.iter().filter(|report| !report.repaired);
        let unrepaired = open.clone().filter(|report| report.is_unrepaired()).count();
        [reports.len(), unrepaired, open.count() - unrepaired].map(|count| count as u64)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ForegroundStatus {
    /// The estimated share that background work has lately added to the mean response time.
    pub slowdown: f64,
    /// The same since the mount began.
    pub slowdown_since_mount: f64,
    /// Against control periods in which the mount behaved as the bare disk does. It is negative if
    /// the mount is the quicker, and None while there are too few requests to tell.
    #[serde(default)]
    pub measured_slowdown: Option<f64>,
    /// The half-width of its 95% confidence interval.
    #[serde(default)]
    pub measured_margin: Option<f64>,
    /// The `slowdown` option.
    pub target: f64,
    /// The target in force: above `target` while a deadline needs it.
    pub allowed: f64,
    pub requests: u64,
    pub mean_response_ms: f64,
    /// The order in force, which is `clook` while one that needs predictions has none.
    pub order: String,
    /// The limit on requests in flight that is in force.
    pub depth: u32,
    /// Answered writes that the drive does not have yet. None unless writes are being held.
    #[serde(default)]
    pub write_buffer_bytes: Option<u64>,
}

/// Background reads that failed or crawled. Their time is not part of the slowdown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RetryStatus {
    /// Since the mount.
    pub reads: u64,
    pub seconds: f64,
    /// Of the last half hour or so.
    pub share: f64,
    /// What lies around failures, and is left for later.
    pub skipped_bytes: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct GapStatus {
    pub enabled: bool,
    /// Why not, when not.
    pub reason: Option<String>,
    /// The share of recent reads that ended at the predicted angle.
    pub accuracy: Option<f64>,
    /// The margin kept for a late seek.
    pub conservatism_ms: Option<f64>,
    pub filled: u64,
    /// Filled gaps that cost the foreground a turn.
    pub missed: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum LearningState {
    /// With `learn=off`.
    #[default]
    Off,
    Learning,
    /// Nothing is read for it until a part of the map proves wrong.
    Learnt,
    /// It has given up, or was never begun.
    Stopped,
    /// One that a later release has added.
    #[serde(other)]
    Unknown,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LearningStatus {
    pub state: LearningState,
    /// Why it has stopped.
    pub reason: Option<String>,
    /// The bytes of the device whose place on the platters is known.
    pub mapped_bytes: u64,
    pub total_bytes: u64,
    /// The reads that it has made since the mount.
    pub probes: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct IdleStatus {
    /// `learning`, `body`, `tail` or `tail+bursty`.
    pub policy: String,
    pub wait_ms: f64,
    /// None for a window that stays open until the foreground returns.
    pub window_ms: Option<f64>,
    pub read_bytes: u64,
    /// The share of long enough idle periods that are used.
    pub share: f64,
    /// The coefficient of variation of the idle periods.
    pub variability: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum TaskState {
    /// No pass is under way.
    #[default]
    Idle,
    Running,
    Paused,
    /// One that a later release has added.
    #[serde(other)]
    Unknown,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TaskStatus {
    pub state: TaskState,
    /// Of the present pass, or else the latest.
    pub done_bytes: u64,
    pub total_bytes: u64,
    /// Completed passes.
    pub passes: u64,
    pub eta_seconds: Option<u64>,
    pub bytes_per_second: u64,
    pub bytes_from: BytesFrom,
    /// Why a running task is getting nowhere.
    pub stalled: Option<String>,
    /// Whether the pass will miss, or has missed, its period even at `max_slowdown`.
    pub late: bool,
    /// Until the present pass should be over. Negative when overdue.
    pub due_seconds: Option<i64>,
    /// Until the next pass starts by itself.
    pub next_pass_seconds: Option<u64>,
    pub last_pass: Option<PassEnd>,
    /// How long the latest complete pass took.
    pub last_pass_seconds: Option<f64>,
    /// The percentage done of each of up to 256 equal parts of the disk.
    pub map: Vec<u8>,
}
