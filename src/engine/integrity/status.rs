//! How well a volume is protected. The field names are those of `lullfs status --json`.

use serde::{Deserialize, Serialize};

use crate::engine::Engine;
use crate::engine::status::DamageReport;
use crate::task::Damage;
use crate::units::{BLOCK, Size, Time};
use crate::volume::checksums::Standing;

/// How many undecided ranges a status lists.
const UNDECIDED_SHOWN: usize = 100;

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

impl Engine {
    /// Every range that differs from a checksum in doubt, with nothing to tell why.
    pub fn undecided(&self) -> impl Iterator<Item = DamageReport> {
        let runs = self
            .volume
            .guard()
            .into_iter()
            .flat_map(|own| own.in_doubt(Standing::Undecided).runs());
        runs.map(|blocks| self.report(Damage { blocks, repaired: false, mismatch: true }))
    }

    /// None for a plain volume with no protection.
    pub(in crate::engine) fn integrity_status(&self, now: Time) -> Option<IntegrityStatus> {
        let verify_writes =
            self.integrity.read_back.as_ref().map(|task| (task.counts(), task.buffer)).map(
                |(counts, buffer)| ReadBackStatus {
                    verified_blocks: counts.verified,
                    failed_blocks: counts.failed,
                    dropped_blocks: counts.dropped,
                    overwritten_blocks: counts.overwritten,
                    waiting_blocks: counts.waiting,
                    buffer_blocks: buffer.blocks(),
                },
            );
        if let Some(log) = self.volume.log() {
            let protection = log.protection(now);
            let parity = ParityStatus {
                burst_bytes: protection.burst.0,
                protected_bytes: protection.protected.0,
                stale_bytes: protection.stale.0,
                stale_seconds: protection.stale_for.as_secs_f64(),
                ..ParityStatus::default()
            };
            return Some(IntegrityStatus {
                checksums: true,
                protected_bytes: log.occupancy().live.0,
                repairs_mismatches: true,
                parity: Some(parity),
                verify_writes,
                ..IntegrityStatus::default()
            });
        }
        let (volume, protection) = self.volume.guard().map(|own| (own, own.protection(now)))?;
        let bytes = |standing| self.size().0.min(volume.in_doubt(standing).count() * BLOCK.0);
        let doubt = protection.cause_for_doubt.map(|cause| DoubtStatus {
            cause,
            unchecked_bytes: bytes(Standing::Unchecked),
            unjudged_bytes: bytes(Standing::Unjudged),
            relearnt_bytes: protection.relearnt.0 + bytes(Standing::Edited),
            undecided_bytes: bytes(Standing::Undecided),
            undecided: self.undecided().take(UNDECIDED_SHOWN).collect(),
            undecided_count: self.undecided().count() as u64,
        });
        let parity = ParityStatus {
            burst_bytes: protection.stripes.burst().0,
            protected_bytes: protection.with_parity.0,
            stale_bytes: protection.stale.0,
            stale_seconds: protection.stale_for.as_secs_f64(),
            updates: protection.parity.updates,
            mean_update_seconds: protection.parity.mean_delay().as_secs_f64(),
            damaged_bytes: protection.parity.damaged_blocks * BLOCK.0,
        };
        Some(IntegrityStatus {
            checksums: protection.has_checksums,
            protected_bytes: protection.protected.0,
            unverified_bytes: (self.size() - protection.protected).0,
            damaged_checksums_bytes: protection.lost.0,
            being_written_bytes: protection.being_written.0,
            repairs_mismatches: self.integrity.settings.repairs_mismatches,
            parity: (protection.stripes.burst() > Size::ZERO).then_some(parity),
            verify_writes,
            doubt,
        })
    }
}
