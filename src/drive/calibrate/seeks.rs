//! Seek times. A hop either catches its sector or waits a turn for it, so they are found by aiming
//! at sectors that come round ever closer to the moment at which the head arrives.

use super::Refusal;
use super::positions::Tracks;
use super::reader::{Reader, quantile};
use super::spindle::Spindle;
use crate::drive::geometry::{Cylinders, SeekCurve, Track};
use crate::units::{Size, Span};

/// Each round halves the doubt about every hop, but for noise.
pub const ROUNDS: usize = 11;
const GRAIN: Span = Span::micros(16);
/// Hops of up to 65 ms.
const GRAINS: usize = 4096;
/// How much one seek differs from the next over the same distance.
const SCATTER: Span = Span::micros(30);
/// How often a hop loses a turn that it had time for, because the command was held up.
const HELD_UP: f32 = 0.08;
/// How many hops of about the same length decide a point of the curve.
const NEIGHBOURS: usize = 13;

/// From sending a read for one track, with the head on another, until the head could read.
#[derive(Clone, Copy, Debug)]
pub struct Hop {
    /// The numbers of the tracks.
    pub from: u64,
    pub to: u64,
    pub time: Span,
}

/// How likely each time is for a hop.
struct Belief {
    weights: Vec<f32>,
    trials: usize,
}

impl Belief {
    /// Takes in that the head was ready within `caught`, and probably not a turn before.
    fn update(&mut self, caught: Span, period: Span) {
        let ramp = |by: i64| (0.5 + by as f32 / (4 * SCATTER.0) as f32).clamp(0.0, 1.0);
        if self.trials == 0 {
            // Nothing longer than the first outcome needs a place, but for a late completion.
            self.weights.truncate((caught / GRAIN) as usize + 16);
        }
        for (index, weight) in self.weights.iter_mut().enumerate() {
            let spare = caught.0 - GRAIN.0 * index as i64;
            *weight *= (ramp(spare) * ramp(period.0 - spare).max(HELD_UP)).max(0.005);
        }
        self.trials += 1;
    }

    fn median(&self) -> Span {
        let mut below = self.weights.iter().sum::<f32>() / 2.0;
        let index = self.weights.iter().position(|weight| {
            below -= weight;
            below <= 0.0
        });
        GRAIN * index.unwrap_or(0) as f64
    }
}

/// Goes round a tour of about `stops` tracks, and times each hop. Some hops stay on their track.
pub fn measure_hops(
    reader: &mut Reader,
    spindle: &mut Spindle,
    tracks: &Tracks,
    stops: usize,
    report: &mut dyn FnMut(&Reader, f64),
) -> Result<Vec<Hop>, Refusal> {
    let tour = tour(reader, tracks, stops);
    let mut beliefs: Vec<_> =
        tour.iter().map(|_| Belief { weights: vec![1.0; GRAINS], trials: 0 }).collect();
    let mut on_course = false;
    for round in 0..ROUNDS {
        // Look-ahead would carry the head away during any arithmetic between two hops.
        let aims: Vec<Span> = beliefs.iter().map(Belief::median).collect();
        let mut outcomes = Vec::new();
        for (&number, aim) in tour.iter().zip(aims) {
            let caught = hop(reader, spindle, &tracks.get(number), aim)?;
            outcomes.push(caught.filter(|_| on_course));
            on_course = caught.is_some();
        }
        for _ in tour.len()..reader.cache.turnover() + 2 {
            reader.displace()?;
        }
        for (belief, caught) in beliefs.iter_mut().zip(outcomes) {
            caught.into_iter().for_each(|caught| belief.update(caught, spindle.phase.period()));
        }
        on_course = false;
        report(reader, (round + 1) as f64 / ROUNDS as f64);
    }
    let hops = tour.windows(2).zip(&beliefs[1..]).filter(|(_, belief)| belief.trials + 3 >= ROUNDS);
    Ok(hops
        .map(|(pair, belief)| Hop { from: pair[0], to: pair[1], time: belief.median() })
        .collect())
}

/// Reads the sector of `track` that comes round `aim` from now. Returns when it was caught.
fn hop(
    reader: &mut Reader,
    spindle: &mut Spindle,
    track: &Track,
    aim: Span,
) -> Result<Option<Span>, Refusal> {
    let sector = reader.shape.sector;
    let depth = (spindle.phase.angle_at(reader.now() + aim) - track.angle).wrapped();
    let offset = (track.extent.start + track.turn_size * depth.0).min(track.extent.end() - sector);
    let offset = reader.align(offset);
    let Some(timing) = reader.uncached_sector(offset)? else { return Ok(None) };
    let late = spindle.lateness(track, offset + sector, timing);
    spindle.phase.observe(track.angle_of(offset + sector), timing.done);
    let caught = timing.took() - late - spindle.phase.time_for(track.sweep(sector));
    Ok((late > Span::micros(-300)).then_some(caught.max(Span::ZERO)))
}

/// Hop lengths are spread evenly over their logarithms, with more long ones. Short hops go
/// downward, away from the look-ahead.
fn tour(reader: &mut Reader, tracks: &Tracks, stops: usize) -> Vec<u64> {
    let last = tracks.count() - 1;
    let mut tour = vec![reader.random.u64(..=last)];
    for stop in 1..stops {
        let here = tour[stop - 1];
        let length = match stop % 10 {
            3 | 7 => reader.random.u64(1..=4),
            _ => (last as f64).powf(reader.random.f64()) as u64,
        };
        let edge = reader.random.u64(..=last / 12);
        let clear = |next: &u64| {
            let far =
                |near: Size| tracks.get(*next).extent.start > tracks.get(here).extent.end() + near;
            *next <= last && far(reader.cache.look_ahead * 2.0)
        };
        tour.push(match stop % 40 {
            10 => edge,
            11 => last - edge,
            5 | 15 | 25 | 35 if reader.cache.hit.is_none() => here,
            _ if stop % 4 == 0 => reader.random.u64(..=last),
            _ => (here.checked_sub(length).or(Some(here + length).filter(clear))).unwrap_or(last),
        });
    }
    tour
}

/// Smooths times by distance into a curve that never falls. None without enough of them.
pub fn fit_curve(mut points: Vec<(f64, Span)>, stroke: f64) -> Option<SeekCurve> {
    points.sort_by(|a, b| a.0.total_cmp(&b.0));
    let (switches, moves) = points.split_at(points.partition_point(|point| point.0 < 0.5));
    if moves.len() < NEIGHBOURS {
        return None;
    }
    // Against the root of the distance, a seek curve is nearly straight.
    let roots: Vec<(f64, f64)> =
        moves.iter().map(|(far, time)| (far.sqrt(), time.0 as f64)).collect();
    let next = |distance: &f64| {
        let further = (distance * 1.25).min(distance + stroke / 24.0).max(distance + 1.0);
        (*distance < stroke).then_some(further.min(stroke))
    };
    let mut curve: Vec<(Cylinders, Span)> = Vec::new();
    for distance in std::iter::successors(Some(moves[0].0), next) {
        let floor = curve.last().map_or(Span::micros(50), |point| point.1);
        let time = Span(local_line(&roots, distance.sqrt()) as i64);
        curve.push((Cylinders(distance), time.clamp(floor, Span::secs(1))));
    }
    let switch = quantile(switches.iter().map(|point| point.1), 0.5).filter(|_| switches.len() > 2);
    curve.insert(0, (Cylinders(0.0), switch.unwrap_or(curve[0].1).max(Span::micros(50))));
    SeekCurve::try_from(curve).ok()
}

/// The value at `x` of a line through the points around it, by medians, which ignore strays.
fn local_line(points: &[(f64, f64)], x: f64) -> f64 {
    let equal = points.partition_point(|p| p.0 < x)..points.partition_point(|p| p.0 <= x);
    if equal.len() >= 5 {
        return quantile(points[equal].iter().map(|point| point.1), 0.5).unwrap_or(0.0);
    }
    let first = equal.start.saturating_sub(NEIGHBOURS / 2).min(points.len() - NEIGHBOURS);
    let near = &points[first..first + NEIGHBOURS];
    let pairs = near.iter().flat_map(|a| near.iter().map(move |b| (b.0 - a.0, b.1 - a.1)));
    let width = near[NEIGHBOURS - 1].0 - near[0].0;
    let slopes = pairs.filter(|(run, _)| *run > width / 4.0).map(|(run, rise)| rise / run);
    let slope = quantile(slopes, 0.5).unwrap_or(0.0).max(0.0);
    quantile(near.iter().map(|point| point.1 + slope * (x - point.0)), 0.5).unwrap_or(0.0)
}
