//! What a daemon and its helpers tell each other, in lines of JSON. Both ends are one program.
//!
//! `Signatures` and `Tally` are also stored in the state folder, so their fields are a format.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::listing::Entry;
use crate::host::lease;
use crate::protocol::BytesFrom;
use crate::text::Name;
use crate::units::MOST_COUNTED;

/// A digest of what each engine knows. It is 0 for an engine that is not used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signatures {
    pub rules: u64,
    pub clamd: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct EngineChoice {
    pub rules: Option<Name>,
    pub clamd: Option<Name>,
    /// The largest file that clamd scans, in place of what its configuration says.
    pub clamd_limit: Option<u64>,
    pub timeout: Option<Duration>,
}

/// All that the daemon wants of the scanner at present.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    pub engines: EngineChoice,
    pub quarantine: bool,
    pub paused: bool,
    /// The number of the pass under way.
    pub pass: Option<u64>,
    pub due: Option<SystemTime>,
    /// Between passes, the files that have changed since then are scanned.
    pub watch_since: Option<SystemTime>,
    /// Goes up whenever somebody needs an answer that is newer than their question.
    pub asked: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Setup {
    pub tag: String,
    pub dir: Name,
    /// Whether files may have been written before the scanner began to watch.
    pub is_late: bool,
    pub state: Option<Name>,
}

/// They follow a `Setup`.
#[derive(Debug, Serialize, Deserialize)]
pub enum ToScanner {
    Listed(Name, Option<Entry>),
    Plan(Plan),
    Lease(lease::Answer),
}

#[derive(Debug, Serialize, Deserialize)]
pub enum ToDaemon {
    Lease(lease::Message),
    Engines {
        asked: u64,
        signatures: Signatures,
        warnings: Vec<String>,
    },
    Listed(Name, Option<Entry>),
    Progress {
        pass: Option<u64>,
        tally: Tally,
        pending_files: u64,
    },
    PassComplete {
        pass: u64,
        asked: u64,
    },
    /// More files wait for another try than the listing can name.
    PassWanted,
    Warning(String),
}

/// What a pass has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Tally {
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub bytes_from: BytesFrom,
    pub ordinary_bytes: u64,
    pub scanned_files: u64,
    pub unchanged_files: u64,
    pub unchanged_bytes: u64,
    /// The infected files and the unscanned ones for which the listing had no room.
    pub unlisted: [u64; 2],
}

impl Tally {
    /// Makes one that was stored safe to add to.
    pub fn bound(&mut self) {
        let BytesFrom { gap, idle, shared, forced } = &mut self.bytes_from;
        let bytes = [
            &mut self.done_bytes,
            &mut self.total_bytes,
            &mut self.ordinary_bytes,
            &mut self.unchanged_bytes,
        ];
        let files = [&mut self.scanned_files, &mut self.unchanged_files];
        for count in [gap, idle, shared, forced]
            .into_iter()
            .chain(bytes)
            .chain(files)
            .chain(&mut self.unlisted)
        {
            *count = MOST_COUNTED.min(*count);
        }
    }
}
