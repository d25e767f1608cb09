//! The requests and answers of repair.

use serde::{Deserialize, Serialize};

pub const COMMAND: &str = "integrity";
/// The most blocks in one `RepairWith`.
pub const MOST_OFFERED: usize = 1024;

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "snake_case")]
pub enum IntegrityRequest {
    Repair,
    Accept,
    /// A repair that also takes what is undecided for damage.
    RepairUndecided,
    /// A repair with what a backup has for the blocks at these offsets of the device. 4 KiB for each
    /// follow the request's line.
    RepairWith {
        offsets: Vec<u64>,
    },
    /// Lists what is undecided.
    Undecided,
}

/// What `lullfs repair` did.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RepairReport {
    /// The damage that is gone: rebuilt, or accepted.
    pub repaired_bytes: u64,
    /// The part of that which was taken from a backup, and the part which lay in free space.
    #[serde(default)]
    pub restored_bytes: u64,
    #[serde(default)]
    pub cleared_bytes: u64,
    /// The damage that is left.
    pub mismatched_bytes: u64,
    pub unreadable_bytes: u64,
    /// What differs from a checksum in doubt, and was left as it is.
    #[serde(default)]
    pub undecided_bytes: u64,
    /// The folder with the bytes that were replaced, if any were.
    pub kept: Option<String>,
}
