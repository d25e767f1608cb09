//! Fits the speed and the skews to a trace. A model's own are too coarse: a skew that is one
//! sector off adds up over hundreds of cylinders.
//!
//! The phase is unknown, so everything is fitted to the differences between reads close in time.

use std::f64::consts::TAU;

use lullfs::units::{Span, Turns};

use super::model::{Model, Place};

/// Over this long, a speed that is 0.01% off costs 0.08 ms.
const PAIR_REACH: Span = Span::millis(800);
/// How many later reads each read is compared with.
const PAIRS_EACH: usize = 12;

/// A read that came from the platter.
#[derive(Clone, Copy)]
pub struct AngleSample {
    pub place: Place,
    /// When the beginning of its track passed, but for `depth`.
    pub seconds: f64,
    /// How far into the track the read was, in turns.
    pub depth: f64,
}

#[derive(Clone, Copy)]
struct ZoneAngles {
    offset: f64,
    per_surface: f64,
    per_cylinder: f64,
}

#[derive(Clone)]
pub struct Angles {
    pub turns_per_second: f64,
    zones: Vec<ZoneAngles>,
    /// Heads are not exactly in line.
    surfaces: Vec<f64>,
}

type Pair<'a> = (&'a AngleSample, &'a AngleSample);

/// A sum of directions.
#[derive(Clone, Copy, Default)]
struct Arrow(f64, f64);

impl Arrow {
    fn add(&mut self, turns: f64) {
        let (sin, cos) = (TAU * turns).sin_cos();
        *self = Self(self.0 + cos, self.1 + sin);
    }

    fn turns(self) -> f64 {
        self.1.atan2(self.0) / TAU
    }

    fn length(self) -> f64 {
        self.0.hypot(self.1)
    }
}

/// The best of `steps` values either side of zero. Of equals, the smallest wins.
fn scan(reach: f64, steps: u64, score: impl Fn(f64) -> f64) -> f64 {
    let values = (0..=steps).map(|step| reach * step as f64 / steps as f64).flat_map(|x| [x, -x]);
    let better = |best: (f64, f64), x| {
        Some((score(x), x)).filter(|new| new.0 > best.0 + 1e-9).unwrap_or(best)
    };
    values.fold((f64::MIN, 0.0), better).1
}

/// How much an error counts in favour of a fit: nothing beyond `reach`.
fn vote(error: f64, reach: f64) -> f64 {
    (1.0 - (Turns(error).centred().0 / reach).powi(2)).max(0.0).powi(2)
}

impl Angles {
    /// Tries the model's skews, and skews that are the same share of a turn in every zone.
    pub fn fit(model: &Model, samples: &[AngleSample]) -> Self {
        let pairs: Vec<Pair> = (samples.iter().enumerate())
            .flat_map(|(index, a)| {
                samples[index + 1..].iter().take(PAIRS_EACH).map(move |b| (a, b))
            })
            .filter(|(a, b)| b.seconds - a.seconds < PAIR_REACH.as_secs_f64())
            .collect();
        let stated = model.zones.iter().map(|zone| ZoneAngles {
            offset: zone.offset,
            per_surface: zone.track_skew,
            per_cylinder: zone.track_skew * (model.surfaces - 1) as f64 + zone.cylinder_skew,
        });
        let mut stated = Self {
            turns_per_second: 1.0 / model.period.as_secs_f64(),
            zones: stated.collect(),
            surfaces: vec![0.0; model.surfaces as usize],
        };
        let mut uniform = stated.clone();
        stated.find_speed(&pairs[..pairs.len().min(1500)]);
        uniform.start_afresh(model, &pairs);
        let candidates = [stated, uniform].map(|mut angles| {
            for reach in [0.08, 0.04, 0.02, 0.02] {
                angles.refine(model, &pairs, reach);
            }
            (pairs.iter().map(|pair| vote(angles.error(pair), 0.02)).sum::<f64>(), angles)
        });
        let [stated, uniform] = candidates;
        if uniform.0 > stated.0 { uniform.1 } else { stated.1 }
    }

    /// Where physical sector zero of a track lies.
    pub fn of(&self, place: &Place) -> f64 {
        let zone = self.zones[place.zone];
        zone.offset
            + zone.per_cylinder * place.cylinder as f64
            + zone.per_surface * place.surface as f64
            + self.surfaces[place.surface as usize]
    }

    /// How much later the second read was than the first implies, in turns.
    fn error(&self, (a, b): &Pair) -> f64 {
        let turned = (b.seconds - a.seconds) * self.turns_per_second;
        turned - (self.of(&b.place) + b.depth) + (self.of(&a.place) + a.depth)
    }

    /// How well `pairs` agree if each one's error changes by `x` times its `lever`, whatever the
    /// angles between surfaces are.
    fn agreement(&self, pairs: &[Pair], lever: impl Fn(&Pair) -> f64) -> impl Fn(f64) -> f64 {
        let count = self.surfaces.len();
        let group = |(a, b): &Pair| a.place.surface as usize * count + b.place.surface as usize;
        let terms: Vec<_> = pairs.iter().map(|it| (group(it), self.error(it), lever(it))).collect();
        move |x| {
            let mut groups = vec![Arrow::default(); count * count];
            terms.iter().for_each(|&(group, error, lever)| groups[group].add(error + x * lever));
            groups.iter().map(|arrow| arrow.length()).sum()
        }
    }

    /// The true speed, by the trace's clock, may be 3% from the model's.
    fn find_speed(&mut self, pairs: &[Pair]) {
        let score = self.agreement(pairs, |(a, b)| b.seconds - a.seconds);
        let change = scan(0.03 * self.turns_per_second, 200, score);
        self.turns_per_second += change;
    }

    /// Reads on one cylinder give the speed, and reads in one zone then give the skews.
    fn start_afresh(&mut self, model: &Model, pairs: &[Pair]) {
        self.zones.fill(ZoneAngles { offset: 0.0, per_surface: 0.0, per_cylinder: 0.0 });
        let apart = |(a, b): &Pair| b.place.cylinder as f64 - a.place.cylinder as f64;
        let in_zone = pairs.iter().copied().filter(|(a, b)| a.place.zone == b.place.zone);
        let in_zone: Vec<Pair> = in_zone.take(3000).collect();
        let on_cylinder: Vec<Pair> =
            in_zone.iter().copied().filter(|it| apart(it) == 0.0).collect();
        self.find_speed(&on_cylinder);
        let widest = model.zones.iter().map(|zone| zone.cylinders).max().unwrap_or(1).min(4000);
        let per_cylinder = scan(0.5, widest * 4, self.agreement(&in_zone, |it| -apart(it)));
        self.zones.iter_mut().for_each(|zone| zone.per_cylinder = per_cylinder);
        let per_surface = scan(0.5, 400, |skew| {
            let lever = |(a, b): &Pair| b.place.surface as f64 - a.place.surface as f64;
            in_zone.iter().map(|it| vote(self.error(it) - skew * lever(it), 0.1)).sum()
        });
        self.zones.iter_mut().for_each(|zone| zone.per_surface = per_surface);
        for _ in 0..6 {
            for zone in 0..self.zones.len() {
                let mut arrow = Arrow::default();
                let lever = |it: &AngleSample| f64::from(u8::from(it.place.zone == zone));
                for (error, lever) in self.terms(pairs, lever) {
                    arrow.add(error * lever);
                }
                self.zones[zone].offset += arrow.turns();
            }
        }
    }

    /// The errors of the pairs that a parameter bears on, and how far it moves each.
    fn terms(&self, pairs: &[Pair], lever: impl Fn(&AngleSample) -> f64) -> Vec<(f64, f64)> {
        let levers = pairs.iter().map(|pair| (pair, lever(pair.1) - lever(pair.0)));
        levers.filter(|it| it.1 != 0.0).map(|(pair, lever)| (self.error(pair), lever)).collect()
    }

    /// The change, of up to about `reach` in effect, that suits a parameter best.
    fn nudge(&self, pairs: &[Pair], reach: f64, lever: impl Fn(&AngleSample) -> f64) -> f64 {
        let terms = self.terms(pairs, lever);
        let longest = terms.iter().map(|term| term.1.abs()).fold(1e-9, f64::max);
        scan(2.0 * reach / longest, 24, |x| {
            terms.iter().map(|(error, lever)| vote(error - x * lever, reach)).sum()
        })
    }

    fn refine(&mut self, model: &Model, pairs: &[Pair], reach: f64) {
        self.turns_per_second -= self.nudge(pairs, reach, |it| it.seconds);
        for surface in 0..self.surfaces.len() {
            let lever = |it: &AngleSample| f64::from(u8::from(it.place.surface == surface as u64));
            self.surfaces[surface] += self.nudge(pairs, reach, lever);
        }
        for (index, zone) in model.zones.iter().enumerate() {
            let within = |it: &AngleSample| f64::from(u8::from(it.place.zone == index));
            self.zones[index].offset += self.nudge(pairs, reach, within);
            let middle = zone.cylinders as f64 / 2.0;
            let tilt =
                self.nudge(pairs, reach, |it| within(it) * (it.place.cylinder as f64 - middle));
            self.zones[index].per_cylinder += tilt;
            self.zones[index].offset -= tilt * middle;
        }
    }
}
