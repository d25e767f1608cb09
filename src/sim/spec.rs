//! The description of a simulated disk.

use super::firmware::Firmware;
use crate::drive::geometry::{Cylinders, Layout, SeekCurve, Track, TrackRun};
use crate::drive::{DeviceShape, Profile};
use crate::units::{DeviceOffset, Size, Span, Turns};

#[derive(Clone, Debug)]
pub struct DiskSpec {
    pub shape: DeviceShape,
    /// One revolution.
    pub period: Span,
    /// It must cover the whole disk.
    pub layout: Layout,
    pub seek: SeekCurve,
    /// Added to a seek before a write.
    pub write_settle: Span,
    /// From a command's arrival until the drive can act on it. It overlaps earlier commands.
    pub overhead: Span,
    /// The time to move 1 MiB to or from the cache.
    pub bus_per_mib: Span,
    /// How far the drive reads on after a read. Zero for not at all.
    pub look_ahead: Size,
    /// How many recently read stretches the cache keeps. Zero turns it and look-ahead off.
    pub cache_segments: usize,
    /// Zero for write-through.
    pub write_cache: Size,
    /// Whether a request within one track starts wherever the head lands.
    pub zero_latency: bool,
    pub queue: QueueOrder,
    pub noise: Noise,
    pub firmware: Firmware,
}

impl DiskSpec {
    pub(super) fn track_of(&self, offset: DeviceOffset) -> Track {
        self.layout.track_of(offset).expect("a simulated layout covers its disk")
    }
}

/// How the drive chooses among the commands that it holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QueueOrder {
    Arrival,
    ShortestPositioning,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Noise {
    /// The standard deviation of a seek.
    pub seek: Span,
    /// The mean of the exponential delay in reporting every completion.
    pub jitter: Span,
    /// The share of completions that are reported later still.
    pub late_share: f64,
    /// The mean of their exponential delay.
    pub late: Span,
    /// How far the speed strays either way over a minute, as a share of it.
    pub wander: f64,
}

/// A classic layout: zones of cylinders, each filled surface by surface.
#[derive(Clone, Copy, Debug)]
pub struct Zoning {
    pub surfaces: u32,
    pub zones: u32,
    pub outer_track: Size,
    pub inner_track: Size,
    /// Tracks shrink with the depth to this power: 1 is evenly, 2 is slowly at first.
    pub taper: f64,
    pub track_skew: Turns,
    pub cylinder_skew: Turns,
}

impl Zoning {
    /// Lays out cylinders until `shape` is covered. Zones hold equal numbers of them.
    pub fn layout(&self, shape: DeviceShape) -> Layout {
        let sizes: Vec<Size> = (0..self.zones).map(|zone| self.track_size(zone, shape)).collect();
        let stripe = sizes.iter().copied().sum::<Size>().0 * u64::from(self.surfaces);
        let per_zone = shape.size.0.div_ceil(stripe) as usize;
        let mut runs = Vec::new();
        let (mut start, mut angle) = (DeviceOffset(0), Turns(0.0));
        while start < shape.whole().end() {
            let track_size = sizes[runs.len() / per_zone];
            let run = TrackRun {
                start,
                tracks: self.surfaces,
                track_size,
                turn_size: track_size,
                angle,
                skew: self.track_skew,
                cylinder: Cylinders(runs.len() as f64),
                step: Cylinders(0.0),
            };
            start = run.end();
            angle += self.track_skew * f64::from(self.surfaces - 1) + self.cylinder_skew;
            angle = angle.wrapped();
            runs.push(run);
        }
        Layout::try_from(runs).expect("the runs were laid end to end")
    }

    fn track_size(&self, zone: u32, shape: DeviceShape) -> Size {
        let depth = f64::from(zone) / f64::from(self.zones.max(2) - 1);
        let size =
            self.outer_track - (self.outer_track - self.inner_track) * depth.powf(self.taper);
        Size(size.0 / shape.sector.0 * shape.sector.0)
    }
}

impl Profile {
    /// What a flawless calibration would find. Like a real one, it knows nothing of writes,
    /// noise or the platter's present angle.
    pub fn of_simulated(spec: &DiskSpec) -> Self {
        Self {
            period: spec.period,
            layout: spec.layout.clone(),
            seek: spec.seek.clone(),
            overhead: spec.overhead,
            bus_per_mib: spec.bus_per_mib,
            copy_per_mib: Span::ZERO,
            look_ahead: if spec.cache_segments > 0 { spec.look_ahead } else { Size::ZERO },
            zero_latency: spec.zero_latency,
        }
    }
}
