//! The mirror's requests, and its part of the status.

use serde::{Deserialize, Serialize};

use crate::text::Name;

pub const COMMAND: &str = "mirror";

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "lowercase")]
pub enum MirrorRequest {
    Start {
        target: Name,
        #[serde(default)]
        force: bool,
    },
    Finish,
    Unreadable,
}

/// Where a mirror stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum MirrorPhase {
    Copying,
    /// Everything has been copied, and writes are being followed.
    Following,
    Paused,
    /// Something is wrong with the target. Writes are still noted, so it can be resumed.
    Failed,
    Finished,
    Cancelled,
    /// One that a later release has added.
    #[serde(other)]
    Unknown,
}

impl MirrorPhase {
    pub(crate) fn is_over(self) -> bool {
        matches!(self, Self::Finished | Self::Cancelled)
    }
}

/// The present mirror, or else the latest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MirrorStatus {
    pub target: String,
    pub phase: MirrorPhase,
    /// What has yet to be read, with all that was written since it was copied.
    pub behind_bytes: u64,
    /// What is wrong with the target, when the mirror has failed.
    pub failure: Option<String>,
    /// Why this mount copies everything again, if it does.
    pub restarted: Option<String>,
    /// The first of `unreadable_count` ranges that could not be copied.
    pub unreadable: Vec<Unreadable>,
    pub unreadable_count: u64,
}

/// Bytes of the volume that could not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Unreadable {
    pub offset: u64,
    pub length: u64,
}
