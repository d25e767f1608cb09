//! Layouts in which each surface has zones of its own, with serpentines and defects.

use crate::drive::DeviceShape;
use crate::drive::geometry::{Cylinders, Layout, TrackRun};
use crate::units::{DeviceOffset, Size, Turns};

/// The order in which tracks are given addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrackOrder {
    /// Every surface of a cylinder, then the next cylinder.
    Cylinders,
    /// A band of this many tracks inward on one surface, then inward again on the next.
    Forward(u32),
    /// A band of this many tracks inward on one surface, then back outward on the next.
    Alternating(u32),
}

#[derive(Clone, Copy, Debug)]
pub struct Surfaces {
    pub count: u32,
    pub order: TrackOrder,
    pub zones: u32,
    pub outer_track: Size,
    pub inner_track: Size,
    /// How far a surface's tracks may be from the average size, as a share of it. Surfaces that
    /// differ also change zone in different places.
    pub variety: f64,
    /// Between neighbouring tracks of a band, or of a cylinder.
    pub track_skew: Turns,
    /// Between bands, or cylinders.
    pub switch_skew: Turns,
    /// The share of tracks with a defect. Most lose a few sectors, and one in five is skipped whole.
    pub defects: f64,
}

impl Surfaces {
    /// Lays out bands until `shape` is covered. Returns them and the arm's full stroke.
    pub fn layout(&self, shape: DeviceShape, seed: u64) -> (Layout, Cylinders) {
        let mut random = fastrand::Rng::with_seed(seed);
        let surfaces: Vec<(f64, f64)> = (0..self.count)
            .map(|_| (1.0 + self.variety * (2.0 * random.f64() - 1.0), random.f64()))
            .collect();
        let average = (self.outer_track + self.inner_track) * (0.5 * f64::from(self.count));
        let stroke = shape.size / average;
        let size_at = |cylinder: u32, (density, shift): (f64, f64)| {
            let shift = if self.variety > 0.0 { shift - 0.5 } else { 0.0 };
            let zone = (f64::from(cylinder) / stroke * f64::from(self.zones) + shift).floor();
            let depth = (zone / f64::from(self.zones.max(2) - 1)).clamp(0.0, 1.0);
            let size = (self.outer_track - (self.outer_track - self.inner_track) * depth) * density;
            Size(size.0 / shape.sector.0 * shape.sector.0)
        };
        let mut writer = Writer { plan: self, shape, random, runs: Vec::new(), angle: Turns(0.0) };
        let mut outer = 0;
        while writer.end() < shape.whole().end() {
            match self.order {
                TrackOrder::Cylinders => {
                    writer.sweep(self.count, size_at(outer, surfaces[0]), outer, 0.0);
                    outer += 1;
                }
                TrackOrder::Forward(band) | TrackOrder::Alternating(band) => {
                    for (index, &surface) in surfaces.iter().enumerate() {
                        let back = self.order == TrackOrder::Alternating(band) && index % 2 == 1;
                        let (first, step) =
                            if back { (outer + band - 1, -1.0) } else { (outer, 1.0) };
                        writer.sweep(band, size_at(outer, surface), first, step);
                    }
                    outer += band;
                }
            }
        }
        let layout = Layout::try_from(writer.runs).expect("the runs were laid end to end");
        (layout, Cylinders(f64::from(outer)))
    }
}

struct Writer<'a> {
    plan: &'a Surfaces,
    shape: DeviceShape,
    random: fastrand::Rng,
    runs: Vec<TrackRun>,
    angle: Turns,
}

impl Writer<'_> {
    fn end(&self) -> DeviceOffset {
        self.runs.last().map_or(DeviceOffset(0), TrackRun::end)
    }

    fn sweep(&mut self, tracks: u32, turn_size: Size, cylinder: u32, step: f64) {
        let (skew, mut unbroken) = (self.plan.track_skew, false);
        for track in 0..tracks {
            let sectors = turn_size.0 / self.shape.sector.0;
            let lost = match self.random.f64() / self.plan.defects {
                ..0.2 => sectors,
                0.2..1.0 => self.random.u64(1..=sectors / 16),
                _ => 0,
            };
            if let Some(run) = self.runs.last_mut().filter(|_| unbroken && lost == 0) {
                run.tracks += 1;
            } else if lost < sectors {
                self.runs.push(TrackRun {
                    start: self.end(),
                    tracks: 1,
                    track_size: turn_size - Size(lost * self.shape.sector.0),
                    turn_size,
                    angle: (self.angle + skew * f64::from(track)).wrapped(),
                    skew,
                    cylinder: Cylinders(f64::from(cylinder) + step * f64::from(track)),
                    step: Cylinders(step),
                });
            }
            unbroken = lost == 0;
        }
        self.angle = (self.angle + skew * f64::from(tracks - 1) + self.plan.switch_skew).wrapped();
    }
}
