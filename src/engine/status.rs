//! What a running engine reports. The field names are those of `lullfs status --json`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub use super::integrity::{DoubtStatus, IntegrityStatus, ParityStatus, ReadBackStatus};
pub use crate::task::PassEnd;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct EngineStatus {
    /// `plain` or `log`.
    pub volume: String,
    pub size_bytes: u64,
    pub foreground: ForegroundStatus,
    pub gaps: GapStatus,
    pub idle: IdleStatus,
    pub tasks: BTreeMap<String, TaskStatus>,
    /// The first of `error_count` damaged ranges, unrepaired ones before the others.
    pub errors: Vec<DamageReport>,
    pub error_count: u64,
    /// How many of them are not repaired.
    pub unrepaired_count: u64,
    /// Only on a log volume.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub log: Option<LogStatus>,
    /// On a plain volume, only with `checksums` or `verify_writes`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub integrity: Option<IntegrityStatus>,
}

/// A log volume's segments. Totals count from the mount.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LogStatus {
    pub segments: u64,
    pub segment_bytes: u64,
    pub free_segments: u64,
    pub segments_being_cleaned: u64,
    /// Those that the cleaner leaves alone because they hold damage.
    pub stuck_segments: u64,
    pub live_bytes: u64,
    pub written_bytes: u64,
    pub device_written_bytes: u64,
    /// The one over the other. None until something is written.
    pub write_amplification: Option<f64>,
    pub checkpoints: u64,
    pub cleaner_bytes_from: CleanerReads,
    /// Why, if they are.
    pub writes_refused: Option<String>,
}

/// How the live bytes that the cleaner has moved were read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CleanerReads {
    #[serde(flatten)]
    pub background: BytesFrom,
    /// While a write waited for a segment.
    pub foreground: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ForegroundStatus {
    /// The estimated share that background work has lately added to the mean response time.
    pub slowdown: f64,
    /// The same since the mount began.
    pub slowdown_since_mount: f64,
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

/// Where a pass's bytes came from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BytesFrom {
    pub gap: u64,
    pub idle: u64,
    /// Reads that the foreground made anyway.
    pub shared: u64,
    /// Reads put ahead of waiting foreground requests.
    pub forced: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum DamageKind {
    Unreadable,
    /// It reads, but not as it was written.
    Mismatch,
    /// One that a later release has added. It is damage all the same.
    #[serde(other)]
    Unknown,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DamageReport {
    /// On the device.
    pub offset: u64,
    pub length: u64,
    pub kind: DamageKind,
    /// Where the file system sees the range. None if it is in no use, or holds lullfs's own data.
    #[serde(default)]
    pub volume_offset: Option<u64>,
    /// The file that holds the range, where that is known.
    pub path: Option<String>,
    /// Where in that file the damage starts.
    #[serde(default)]
    pub file_offset: Option<u64>,
    /// Why there is no path.
    #[serde(default)]
    pub no_path: Option<String>,
    /// Whether the range has since been rebuilt, written, accepted, or read without error.
    pub repaired: bool,
}
