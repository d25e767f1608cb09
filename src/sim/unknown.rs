//! Drives for the calibrator to learn: a modern one, and ones drawn at random.

use super::firmware::Firmware;
use super::spec::{DiskSpec, Noise, QueueOrder};
use super::surfaces::{Surfaces, TrackOrder};
use crate::drive::DeviceShape;
use crate::units::{Size, Span, Turns};

impl DiskSpec {
    pub const MODERN_SHAPE: DeviceShape =
        DeviceShape { size: Size(3_000_592_982_016), sector: Size::kib(4) };

    /// After the 3 TB drive in Henry Wong's "Discovering Hard Disk Physical Geometry through
    /// Microbenchmarking": its surfaces, track sizes, skew and full stroke. The rest is plausible.
    /// A smaller one has the same tracks and stroke, and shorter bands.
    pub fn modern(shape: DeviceShape) -> Self {
        let band = (shape.size / Size::mib(256)).clamp(24.0, 240.0) as u32;
        let surfaces = Surfaces {
            count: 6,
            order: TrackOrder::Alternating(band),
            zones: 24,
            outer_track: Size::kib(4 * 470),
            inner_track: Size::kib(4 * 220),
            variety: 0.05,
            track_skew: Turns(3.0 / 29.0),
            switch_skew: Turns(0.37),
            defects: 1e-3,
        };
        let (layout, stroke) = surfaces.layout(shape, 3);
        Self {
            shape,
            period: Span::from_secs_f64(60.0 / 7219.0),
            layout,
            seek: Self::arm(stroke, Span::micros(750), Span::millis(21)),
            cache_segments: 32,
            ..Self::desktop(DeviceShape { size: Size::mib(64), ..shape })
        }
    }

    /// A drive of 3,000 to 9,000 tracks, turning at 5,400 to 15,000 rpm, and its layout.
    pub fn random(seed: u64) -> (Self, Surfaces) {
        let mut random = fastrand::Rng::with_seed(seed ^ 0x5eed_d15c_5eed_d15c);
        let mut between = |low: f64, high: f64| low + (high - low) * random.f64();
        let label = [5400.0, 5900.0, 7200.0, 10_000.0, 15_000.0][between(0.0, 5.0) as usize];
        let period = Span::from_secs_f64(60.0 / label * between(0.993, 1.007));
        let shortest = Span::from_millis_f64(between(0.5, 1.2)).min(period * 0.2);
        let longest = period * between(1.5, 2.4);
        let band = between(16.0, 160.0) as u32;
        let orders =
            [TrackOrder::Cylinders, TrackOrder::Forward(band), TrackOrder::Alternating(band)];
        let order = orders[(seed % 3) as usize];
        let outer_track = Size::kib(between(200.0, 2000.0) as u64);
        let track_skew = Turns(shortest / period * between(1.1, 1.4));
        let surfaces = Surfaces {
            count: between(1.0, 9.0) as u32,
            order,
            zones: between(6.0, 25.0) as u32,
            outer_track,
            inner_track: outer_track * between(0.45, 0.7),
            variety: between(-0.05, 0.1).max(0.0),
            track_skew,
            switch_skew: track_skew + Turns(between(-0.05, 0.2).max(0.0)),
            defects: between(-2e-3, 4e-3).max(0.0),
        };
        let size = (surfaces.outer_track + surfaces.inner_track) * between(1500.0, 4500.0);
        let sector = Size(if between(0.0, 1.0) < 0.5 { 512 } else { 4096 });
        let shape = DeviceShape { size: Size::mib(size.0 >> 20), sector };
        let (layout, stroke) = surfaces.layout(shape, seed);
        let spec = Self {
            shape,
            period,
            layout,
            seek: Self::arm(stroke, shortest, longest),
            write_settle: Span::micros(300),
            overhead: Span::from_millis_f64(between(0.03, 0.3)),
            bus_per_mib: Span::from_millis_f64(between(1.0, 2.0)),
            look_ahead: outer_track * between(-0.3, 3.0).max(0.0),
            cache_segments: if seed % 4 == 3 { 0 } else { between(2.0, 48.0) as usize },
            write_cache: Size::ZERO,
            firmware: Firmware::default(),
            zero_latency: between(0.0, 1.0) < 0.3,
            queue: QueueOrder::ShortestPositioning,
            noise: Noise {
                seek: Span::from_millis_f64(between(0.01, 0.04)),
                late_share: between(0.02, 0.1),
                ..Noise::TYPICAL
            },
        };
        (spec, surfaces)
    }
}
