//! The scan's requests, and its part of the status.

use serde::{Deserialize, Serialize};

pub const COMMAND: &str = "scan";

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "lowercase")]
pub enum ScanRequest {
    /// Answered with a `ScanStatus` whose lists are whole.
    Findings,
    /// Tells that the file that was in quarantine as `id` has been moved back.
    Restored { id: String },
}

/// The scan's part of the status, whose fields stand at its top level.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ScanStatus {
    /// The first of `finding_count`, with one for each rule that a file matches.
    pub findings: Vec<Finding>,
    pub finding_count: u64,
    /// The first of `unscanned_count`.
    pub unscanned: Vec<Unscanned>,
    pub unscanned_count: u64,
    /// None without an engine.
    pub scanner: Option<ScannerStatus>,
}

/// A file that matched a rule.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Finding {
    /// Where it was found.
    pub path: String,
    pub rule: String,
    /// Where it is now, if it is in quarantine.
    pub quarantined: Option<String>,
    /// Why it is not, though quarantine is on.
    pub left_in_place: Option<String>,
}

/// A file or a folder that was not fully scanned, and will be tried again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Unscanned {
    pub path: String,
    pub kind: Obstacle,
    pub reason: String,
}

/// The totals are those of the present pass, or else the latest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ScannerStatus {
    /// The scanner's process, while it runs.
    pub pid: Option<u32>,
    pub scanned_files: u64,
    /// Those that needed no reading, because their verdict still held.
    pub unchanged_files: u64,
    pub unchanged_bytes: u64,
    /// Read through the file system, and so not in the task's `bytes_from`.
    pub ordinary_bytes: u64,
    /// The names that are known to wait, in a pass or outside one.
    pub pending_files: u64,
}

/// Why a file was not fully scanned.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Obstacle {
    /// It was written to during each try.
    Changing,
    Unreadable,
    Timeout,
    /// It is over a limit of clamd's, or lies too deep.
    Limit,
    /// An engine is down, or failed on it.
    #[serde(other)]
    Engine,
}
