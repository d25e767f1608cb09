//! What a log volume reports of itself and of its damage.

use super::{Holds, Log};
use crate::text::cause;
use crate::units::{BLOCK, Block, Size, Time};
use crate::volume::status::{
    BytesFrom, CleanerReads, DamageReport, IntegrityStatus, LogStatus, ParityStatus, VolumeStatus,
};

pub fn of(log: &Log, now: Time) -> VolumeStatus {
    let (counts, occupancy, layout) = (log.counts(), log.occupancy(), log.layout());
    let segments = LogStatus {
        segments: layout.segments.into(),
        segment_bytes: layout.superblock.segment_blocks * BLOCK.0,
        free_segments: occupancy.free,
        segments_being_cleaned: occupancy.being_cleaned,
        stuck_segments: occupancy.stuck,
        live_bytes: occupancy.live.0,
        written_bytes: counts.written.0,
        device_written_bytes: counts.written_to_device.0,
        write_amplification: (counts.written > Size::ZERO)
            .then(|| counts.written_to_device / counts.written),
        checkpoints: counts.checkpoints,
        cleaner_bytes_from: CleanerReads {
            background: BytesFrom {
                gap: counts.gap.0,
                idle: counts.idle.0,
                shared: counts.shared.0,
                forced: counts.forced.0,
            },
            foreground: counts.foreground.0,
        },
        writes_refused: log.store.commands.failure().map(|errno| cause(errno).to_string()),
    };
    let protection = log.protection(now);
    let integrity = IntegrityStatus {
        checksums: true,
        protected_bytes: occupancy.live.0,
        repairs_mismatches: true,
        parity: Some(ParityStatus {
            burst_bytes: protection.burst.0,
            protected_bytes: protection.protected.0,
            stale_bytes: protection.stale.0,
            stale_seconds: protection.stale_for.as_secs_f64(),
            ..ParityStatus::default()
        }),
        ..IntegrityStatus::default()
    };
    VolumeStatus { kind: "log", log: Some(segments), integrity: Some(integrity) }
}

pub fn split_by_holder(log: &Log, report: &DamageReport) -> Vec<DamageReport> {
    let (end, mut parts) = (report.offset + report.length, Vec::<DamageReport>::new());
    for offset in (report.offset..end).step_by(BLOCK.as_usize()) {
        let (volume_offset, no_path) = match log.holds(Block(offset / BLOCK.0)) {
            Some(Holds::Data(at)) => (Some(at.0), None),
            Some(Holds::Metadata) => (None, Some("it holds the log volume's own metadata")),
            Some(Holds::Nothing) => (None, Some(DamageReport::DEAD)),
            None if report.repaired => (None, Some("what it held was not recorded")),
            None => (None, Some("the log volume cannot tell what it holds")),
        };
        let length = BLOCK.0.min(end - offset);
        let continues = |last: &&mut DamageReport| {
            last.no_path.as_deref() == no_path
                && last.volume_offset.map(|at| at + last.length) == volume_offset
        };
        if let Some(last) = parts.last_mut().filter(continues) {
            last.length += length;
        } else {
            let no_path = no_path.map(str::to_owned);
            parts.push(DamageReport { offset, length, volume_offset, no_path, ..report.clone() });
        }
    }
    parts
}
