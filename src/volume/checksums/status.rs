//! What `status` says of a checksummed volume.

use super::{ChecksummedVolume, Standing};
use crate::units::{BLOCK, Size, Time};
use crate::volume::Volume;
use crate::volume::status::{DoubtStatus, IntegrityStatus, ParityStatus, VolumeStatus};

/// How many undecided ranges a status lists.
const UNDECIDED_SHOWN: usize = 100;

pub fn of(volume: &ChecksummedVolume, repairs_mismatches: bool, now: Time) -> VolumeStatus {
    let protection = volume.protection(now);
    let bytes = |standing| volume.size().0.min(volume.in_doubt(standing).count() * BLOCK.0);
    let doubt = protection.cause_for_doubt.map(|cause| DoubtStatus {
        cause,
        unchecked_bytes: bytes(Standing::Unchecked),
        unjudged_bytes: bytes(Standing::Unjudged),
        relearnt_bytes: protection.relearnt.0 + bytes(Standing::Edited),
        undecided_bytes: bytes(Standing::Undecided),
        undecided: volume.undecided().take(UNDECIDED_SHOWN).collect(),
        undecided_count: volume.in_doubt(Standing::Undecided).runs().count() as u64,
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
    let integrity = IntegrityStatus {
        checksums: protection.has_checksums,
        protected_bytes: protection.protected.0,
        unverified_bytes: (volume.size() - protection.protected).0,
        damaged_checksums_bytes: protection.lost.0,
        being_written_bytes: protection.being_written.0,
        repairs_mismatches,
        parity: (protection.stripes.burst() > Size::ZERO).then_some(parity),
        verify_writes: None,
        doubt,
    };
    VolumeStatus { kind: "plain", log: None, integrity: Some(integrity) }
}
