//! The simulated disk's volatile write cache.
//!
//! `Media` always holds the latest bytes. For a power cut, each cached write keeps the bytes that
//! are still on the platter under it.

use super::firmware::Destage;
use super::media::Media;
use super::spec::DiskSpec;
use crate::drive::Operation;
use crate::drive::geometry::Track;
use crate::units::{Extent, Size, Span, Time};

const BURST_DELAY: Span = Span::secs(1);

pub struct Dirty {
    pub extent: Extent,
    /// The one on which it starts.
    pub track: Track,
    since: Time,
    /// Kept only for a disk in memory.
    on_platter: Option<Vec<u8>>,
}

#[derive(Default)]
pub struct WriteCache {
    /// Oldest first. No two overlap.
    dirty: Vec<Dirty>,
    held: Size,
    /// A burst takes what had been cached by this time.
    burst: Option<Time>,
}

impl WriteCache {
    pub fn dirty(&self) -> &[Dirty] {
        &self.dirty
    }

    pub fn holds(&self, extent: Extent) -> bool {
        self.dirty.iter().any(|dirty| dirty.extent.covers(extent))
    }

    pub fn has_room_for(&self, extent: Extent, spec: &DiskSpec) -> bool {
        self.held + extent.len <= spec.write_cache && self.dirty.len() < spec.firmware.dirty_limit
    }

    /// From when the drive wants to write something back, and whether commands must wait for it.
    pub fn due(&self, policy: Destage) -> Option<(Time, bool)> {
        let oldest = self.dirty.first()?.since;
        Some(match policy {
            Destage::Bursts if self.burst.is_some() => (oldest, true),
            Destage::Bursts => (oldest + BURST_DELAY, true),
            Destage::Idle | Destage::Positioning => (oldest, false),
        })
    }

    pub fn begin_burst(&mut self, now: Time) {
        self.burst.get_or_insert(now);
    }

    /// Call it before the write is applied to `media`.
    pub fn insert(&mut self, now: Time, extent: Extent, spec: &DiskSpec, media: &mut Media) {
        let mut on_platter = match media {
            Media::Memory(_) => media.apply(&Operation::Read(extent)).ok().map(Vec::from),
            _ => None,
        };
        for older in self.dirty.iter().filter(|older| older.extent.overlaps(extent)) {
            if let (Some(own), Some(theirs)) = (&mut on_platter, &older.on_platter) {
                let end = extent.end().min(older.extent.end());
                let shared = Extent::between(extent.start.max(older.extent.start), end);
                own[extent.index_of(shared)]
                    .copy_from_slice(&theirs[older.extent.index_of(shared)]);
            }
        }
        self.forget(extent, spec);
        self.held += extent.len;
        self.dirty.push(Dirty {
            extent,
            track: spec.track_of(extent.start),
            since: now,
            on_platter,
        });
    }

    /// Drops the cached copies of these sectors.
    pub fn forget(&mut self, extent: Extent, spec: &DiskSpec) {
        while let Some(index) = self.dirty.iter().position(|old| old.extent.overlaps(extent)) {
            let old = self.dirty.remove(index);
            self.held -= old.extent.len;
            let before = Extent::between(old.extent.start, extent.start);
            for part in [before, Extent::between(extent.end(), old.extent.end())] {
                if part.len > Size::ZERO {
                    let on_platter =
                        old.on_platter.as_ref().map(|all| all[old.extent.index_of(part)].to_vec());
                    let track = spec.track_of(part.start);
                    self.held += part.len;
                    self.dirty.insert(index, Dirty { extent: part, track, on_platter, ..old });
                }
            }
        }
        self.end_burst_if_done();
    }

    /// Takes a write out, for the head to write.
    pub fn take(&mut self, index: usize) -> Extent {
        let extent = self.dirty.remove(index).extent;
        self.held -= extent.len;
        self.end_burst_if_done();
        extent
    }

    fn end_burst_if_done(&mut self) {
        let oldest = self.dirty.first().map(|dirty| dirty.since);
        self.burst = self.burst.filter(|began| oldest.is_some_and(|oldest| oldest <= *began));
    }

    /// Puts back what the platter holds.
    pub fn lose(&mut self, media: &mut Media) {
        for Dirty { extent, on_platter, .. } in std::mem::take(self).dirty {
            if let Some(bytes) = on_platter {
                let undone = media.apply(&Operation::write(extent.start, bytes.into()));
                undone.expect("memory does not fail");
            }
        }
    }
}
