//! The simulated disk's media cache: where on the platter its small writes lie for now.

use std::collections::BTreeMap;

use super::firmware::MediaCacheSpec;
use super::spec::DiskSpec;
use crate::drive::geometry::Track;
use crate::units::{DeviceOffset, Extent, Size};

/// A longer write goes to its own address.
pub const LONGEST: Size = Size::kib(128);
/// The room left between writes, in turns. It gives the 264 synchronous writes a second that have
/// been reported of an Ultrastar 7K6000.
const SPACING: f64 = 0.45;

#[derive(Default)]
pub struct MediaCache {
    /// By its own address: each write's length and its place for now.
    held: BTreeMap<DeviceOffset, (Size, DeviceOffset)>,
    /// How far along its track the next write goes.
    depth: Size,
    /// Cleaning sweeps upward from here.
    cleaned_to: DeviceOffset,
}

impl MediaCache {
    pub fn count(&self) -> usize {
        self.held.len()
    }

    /// Where the head must go to read `extent`.
    pub fn place_of(&self, extent: Extent) -> Extent {
        match self.held.range(..=extent.start).next_back() {
            Some((&home, &(len, place))) if Extent::new(home, len).covers(extent) => {
                Extent::new(place + (extent.start - home), extent.len)
            }
            _ => extent,
        }
    }

    /// Finds a place for a write, in the area nearest to `head`.
    pub fn admit(
        &mut self,
        extent: Extent,
        head: &Track,
        own: MediaCacheSpec,
        spec: &DiskSpec,
    ) -> Extent {
        let (size, sector) = (spec.shape.size, spec.shape.sector.0);
        let area = (Size(head.extent.start.0) / size * f64::from(own.areas)).round();
        let share = area.min(f64::from(own.areas - 1)) / f64::from(own.areas);
        let track = spec.track_of(DeviceOffset(0) + size * share).extent;
        let depth = self.depth.0 % track.len.0 / sector * sector;
        self.depth = Size(depth) + extent.len + track.len * SPACING;
        let place = (track.start + Size(depth)).min(spec.shape.whole().end() - extent.len);
        self.held.insert(extent.start, (extent.len, place));
        Extent::new(place, extent.len)
    }

    /// Drops the writes that start in `extent`.
    pub fn forget(&mut self, extent: Extent) {
        while let Some((&home, _)) = self.held.range(extent.start..extent.end()).next() {
            self.held.remove(&home);
        }
    }

    /// The next stretch to write home: one write, or the band around it.
    pub fn clean(&mut self, band: Option<Size>, whole: Extent) -> Option<Extent> {
        let (&home, &(len, _)) = self.held.range(self.cleaned_to..).chain(&self.held).next()?;
        let stretch = band.map_or(Extent::new(home, len), |band| {
            let start = DeviceOffset(home.0 / band.0 * band.0);
            Extent::between(start, (start + band).min(whole.end()))
        });
        self.forget(stretch);
        self.cleaned_to = stretch.end();
        Some(stretch)
    }
}
