//! What a volume reports. The field names are those of `lullfs status --json`.

use serde::{Deserialize, Serialize};

use crate::units::{DeviceOffset, Extent, Size};

/// The volume's part of an engine's status.
pub struct VolumeStatus {
    /// `plain` or `log`.
    pub kind: &'static str,
    pub log: Option<LogStatus>,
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
    /// It reads, but only after the drive's own retries. Nothing is lost so far.
    Slow,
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
    /// Whether it counts as repaired only because it has been accepted: it still cannot be read.
    #[serde(default)]
    pub accepted: bool,
    /// Whether a read of it has failed, and it has yet to be narrowed down to the bad blocks.
    #[serde(default)]
    pub unconfirmed: bool,
}

impl DamageKind {
    /// As in JSON.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Unreadable => "unreadable",
            Self::Mismatch => "mismatch",
            Self::Slow => "slow",
            Self::Unknown => "unknown",
        }
    }
}

impl DamageReport {
    pub(crate) const LOOKING: &str = "not known yet: the file system is being searched";
    pub(crate) const FREE: &str = "in no file: free space";
    pub(crate) const RETIRED: &str = "in no file: retired by the file system as a bad block";
    pub(crate) const DEAD: &str = "it is in no use";

    /// For `Volume::locate` to complete.
    pub fn new(extent: Extent, kind: DamageKind, repaired: bool) -> Self {
        let (offset, length) = (extent.start.0, extent.len.0);
        let (volume_offset, path, file_offset, no_path) = Default::default();
        let (accepted, unconfirmed) = (false, false);
        Self {
            offset,
            length,
            kind,
            volume_offset,
            path,
            file_offset,
            no_path,
            repaired,
            accepted,
            unconfirmed,
        }
    }

    /// Whether it fails a pass.
    pub fn is_unrepaired(&self) -> bool {
        !self.repaired && self.kind != DamageKind::Slow
    }

    /// Whether its file is still being looked for.
    pub(crate) fn awaits_name(&self) -> bool {
        self.no_path.as_deref() == Some(Self::LOOKING)
    }

    /// Whether it is known to hold nothing.
    pub(crate) fn is_unused(&self) -> bool {
        matches!(self.no_path.as_deref(), Some(Self::FREE | Self::RETIRED | Self::DEAD))
    }

    /// Its bytes on the device.
    pub(crate) fn extent(&self) -> Extent {
        Extent::new(DeviceOffset(self.offset), Size(self.length))
    }
}

/// On a log volume only the live data counts, and the counts since the mount are zero.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct IntegrityStatus {
    /// Whether checksums are being kept.
    pub checksums: bool,
    /// What has a checksum that is not in doubt.
    pub protected_bytes: u64,
    /// The rest: it is not learnt yet, was being written at a crash, or is in doubt.
    pub unverified_bytes: u64,
    /// What a crash of the daemon now would add to that.
    pub being_written_bytes: u64,
    /// The data whose stored checksums were found damaged since the mount.
    pub damaged_checksums_bytes: u64,
    /// Whether a mismatch is rebuilt unasked.
    pub repairs_mismatches: bool,
    pub parity: Option<ParityStatus>,
    pub verify_writes: Option<ReadBackStatus>,
    /// None unless the disk may have been written without its checksums, and this mount has had to
    /// compare it with them.
    #[serde(default)]
    pub doubt: Option<DoubtStatus>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DoubtStatus {
    pub cause: String,
    /// What has yet to be compared.
    pub unchecked_bytes: u64,
    /// What differs, and waits for its files to be looked at.
    pub unjudged_bytes: u64,
    /// What has differed since the mount, and was taken for an edit.
    pub relearnt_bytes: u64,
    /// What differs, with nothing to tell rot from an edit. It reads as the disk holds it.
    pub undecided_bytes: u64,
    /// The first of `undecided_count` such ranges.
    pub undecided: Vec<DamageReport>,
    pub undecided_count: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ParityStatus {
    /// The longest run of damage that can be rebuilt, wherever it starts.
    pub burst_bytes: u64,
    /// The data whose parity is up to date.
    pub protected_bytes: u64,
    /// The data whose parity is not, and for how long the oldest of it has waited.
    pub stale_bytes: u64,
    pub stale_seconds: f64,
    /// How often parity has followed a write since the mount, and how long after on average.
    pub updates: u64,
    pub mean_update_seconds: f64,
    /// Stored parity that was found damaged since the mount.
    pub damaged_bytes: u64,
}

/// Blocks of 4 KiB, counted from the mount.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ReadBackStatus {
    pub verified_blocks: u64,
    /// They read back wrong, or not at all.
    pub failed_blocks: u64,
    /// They were not read back, for lack of room in the buffer.
    pub dropped_blocks: u64,
    /// They were written again first.
    pub overwritten_blocks: u64,
    pub waiting_blocks: u64,
    pub buffer_blocks: u64,
}
