//! The drives that figures are measured on.

use super::firmware::Firmware;
use super::spec::{DiskSpec, Noise, QueueOrder, Zoning};
use super::surfaces::{Surfaces, TrackOrder};
use crate::drive::DeviceShape;
use crate::drive::geometry::{Cylinders, SeekCurve};
use crate::units::{Size, Span, Turns};

impl Noise {
    /// Nine completions in ten are reported within about 0.05 ms, as on a quiet machine.
    pub const TYPICAL: Self = Self {
        seek: Span::micros(40),
        jitter: Span::micros(10),
        late_share: 0.1,
        late: Span::micros(150),
        wander: 1e-4,
    };
}

impl DiskSpec {
    /// The 9 GB Quantum Atlas 10K, after Lumb et al. and the drive's DiskSim model.
    pub fn atlas() -> Self {
        let shape = DeviceShape { size: Size(17_938_986 * 512), sector: Size(512) };
        let zoning = Zoning {
            surfaces: 6,
            zones: 24,
            outer_track: Size(334 * 512),
            inner_track: Size(229 * 512),
            taper: 1.95,
            track_skew: Turns(7.0 / 36.0),
            cylinder_skew: Turns(11.0 / 36.0),
        };
        let seeks = [
            (0, 0.8),
            (1, 1.2),
            (10, 1.52),
            (100, 2.1),
            (300, 2.9),
            (1000, 3.75),
            (3000, 5.45),
            (6000, 7.5),
            (10_100, 10.83),
        ];
        Self {
            shape,
            period: Span::millis(6),
            layout: zoning.layout(shape),
            seek: curve(seeks.map(|(distance, millis)| (f64::from(distance), millis))),
            write_settle: Span::micros(487),
            overhead: Span::micros(200),
            bus_per_mib: Span::micros(13_100),
            look_ahead: Size::kib(180),
            cache_segments: 10,
            write_cache: Size::ZERO,
            firmware: Firmware::default(),
            zero_latency: true,
            queue: QueueOrder::ShortestPositioning,
            noise: Noise::TYPICAL,
        }
    }

    /// A 7,200 rpm desktop drive of any size. Its full stroke takes 15 ms however small it is.
    pub fn desktop(shape: DeviceShape) -> Self {
        let zoning = Zoning {
            surfaces: 2,
            zones: 16,
            outer_track: Size(1_200_000),
            inner_track: Size(700_000),
            taper: 1.0,
            track_skew: Turns(0.13),
            cylinder_skew: Turns(0.15),
        };
        let layout = zoning.layout(shape);
        let stroke = Cylinders(layout.runs().len() as f64);
        Self {
            shape,
            period: Span::from_secs_f64(60.0 / 7207.0),
            layout,
            seek: Self::arm(stroke, Span::micros(900), Span::millis(15)),
            write_settle: Span::micros(300),
            overhead: Span::micros(60),
            bus_per_mib: Span::micros(1900),
            look_ahead: Size::mib(2),
            cache_segments: 16,
            write_cache: Size::ZERO,
            firmware: Firmware::default(),
            zero_latency: false,
            queue: QueueOrder::ShortestPositioning,
            noise: Noise::TYPICAL,
        }
    }

    pub const NEARLINE_SHAPE: DeviceShape =
        DeviceShape { size: Size(4_000_787_030_016), sector: Size(512) };

    /// A 7,200 rpm drive as it is sold today, with its write cache on. Its tracks, skew and
    /// serpentines follow the 5 TB drive in Henry Wong's "Discovering Hard Disk Physical Geometry
    /// through Microbenchmarking". A small one has the same tracks and stroke, and shorter bands.
    pub fn nearline(shape: DeviceShape) -> Self {
        let count = match shape.size.0 >> 30 {
            ..256 => 4,
            256..10_000 => 10,
            _ => 20,
        };
        let surfaces = Surfaces {
            count,
            order: TrackOrder::Alternating((shape.size / Size::mib(32)).clamp(32.0, 600.0) as u32),
            zones: 24,
            outer_track: Size(2_100_000),
            inner_track: Size(1_000_000),
            variety: 0.04,
            track_skew: Turns(1.0 / 16.0),
            switch_skew: Turns(0.19),
            defects: 1e-3,
        };
        let (layout, stroke) = surfaces.layout(shape, 5);
        let mut seeks = Vec::from(Self::arm(stroke, Span::micros(450), Span::millis(16)));
        // A head switch is slower than a seek to the next track.
        seeks[0].1 = Span::micros(800);
        Self {
            shape,
            period: Span::from_secs_f64(60.0 / 7203.0),
            layout,
            seek: seeks.try_into().expect("the distances rise"),
            write_settle: Span::micros(100),
            cache_segments: 32,
            write_cache: Size::mib(64),
            firmware: Firmware { dirty_limit: 128, caches_while_busy: true, ..Firmware::default() },
            ..Self::desktop(DeviceShape { size: Size::mib(64), ..shape })
        }
    }

    /// The seek curve of an arm that accelerates over short distances and coasts over long ones.
    pub fn arm(stroke: Cylinders, shortest: Span, longest: Span) -> SeekCurve {
        const POINTS: u32 = 48;
        let beyond_first = (stroke.0 - 1.0).max(1.0);
        let moves = (0..=POINTS).map(|point| {
            let share = (f64::from(point) / f64::from(POINTS)).powi(3);
            let time = shortest + (longest - shortest) * (0.6 * share.sqrt() + 0.4 * share);
            (1.0 + share * beyond_first, time.as_millis_f64())
        });
        curve([(0.0, shortest.as_millis_f64())].into_iter().chain(moves))
    }
}

fn curve(points: impl IntoIterator<Item = (f64, f64)>) -> SeekCurve {
    let points = points
        .into_iter()
        .map(|(distance, millis)| (Cylinders(distance), Span::from_millis_f64(millis)));
    SeekCurve::try_from(points.collect::<Vec<_>>()).expect("the distances rise")
}
