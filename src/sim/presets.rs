//! The drives that figures are measured on.

use super::spec::{DiskSpec, Noise, QueueOrder, Zoning};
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
            zero_latency: false,
            queue: QueueOrder::ShortestPositioning,
            noise: Noise::TYPICAL,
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
