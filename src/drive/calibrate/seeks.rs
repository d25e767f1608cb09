//! Seek times. A hop either catches its sector or waits a turn for it, so they are found by aiming
//! at sectors that come round ever closer to the moment at which the head arrives.

use super::Refusal;
use super::positions::{self, Tracks};
use super::reader::{Reader, quantile};
use super::spindle::Spindle;
use crate::drive::Profile;
use crate::drive::geometry::{Cylinders, Layout, SeekCurve, Track};
use crate::units::{DeviceOffset, Size, Span, Time, Turns};

/// Each round halves the doubt about every hop, but for noise.
pub const ROUNDS: usize = 11;
const GRAIN: Span = Span::micros(16);
/// Hops of up to 65 ms.
const GRAINS: usize = 4096;
/// How much one seek differs from the next over the same distance.
const SCATTER: Span = Span::micros(30);
/// How often a hop loses a turn that it had time for, because the command was held up. Under a
/// mount, the drive may also write back its cache on the way.
const HELD_UP: (f32, f32) = (0.08, 0.25);
/// The stops in a burst under a mount, and those by which the platter's angle is taken at a time.
const CHAIN: usize = 5;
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
    fn update(&mut self, caught: Span, period: Span, held_up: f32) {
        let ramp = |by: i64| (0.5 + by as f32 / (4 * SCATTER.0) as f32).clamp(0.0, 1.0);
        if self.trials == 0 {
            // Nothing longer than the first outcome needs a place, but for a late completion.
            self.weights.truncate((caught / GRAIN) as usize + 16);
        }
        for (index, weight) in self.weights.iter_mut().enumerate() {
            let spare = caught.0 - GRAIN.0 * index as i64;
            *weight *= (ramp(spare) * ramp(period.0 - spare).max(held_up)).max(0.005);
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

/// A profile that lacks only what long reads show. `report` is told the share that is done.
pub async fn time_the_arm(
    reader: &mut Reader,
    spindle: &mut Spindle,
    layout: &Layout,
    stops: usize,
    report: &(dyn Fn(f64) + Sync),
) -> Result<Profile, Refusal> {
    let tracks = Tracks::new(layout);
    let hops = measure_hops(reader, spindle, &tracks, stops, report).await?;
    let in_place = hops.iter().filter(|hop| hop.from == hop.to).map(|hop| hop.time);
    let overhead = reader.cache.hit.or(quantile(in_place, 0.4)).unwrap_or_default();
    let layout =
        positions::arrange(reader, &tracks, &hops, layout.mapped() / reader.shape.size).await;
    let placed = Tracks::new(&layout);
    let points = hops.iter().filter(|hop| hop.from != hop.to).map(|hop| {
        let distance = placed.get(hop.from).cylinder.0 - placed.get(hop.to).cylinder.0;
        (distance.abs(), hop.time - overhead)
    });
    let seek = fit_curve(points.collect(), placed.stroke()).ok_or(Refusal::TooLittleMapped)?;
    let untimed = Profile::untimed(spindle.phase.period(), reader.cache.look_ahead, layout);
    Ok(Profile { seek, overhead, ..untimed })
}

/// Goes round a tour of about `stops` tracks, and times each hop. Some hops stay on their track.
async fn measure_hops(
    reader: &mut Reader,
    spindle: &mut Spindle,
    tracks: &Tracks<'_>,
    stops: usize,
    report: &(dyn Fn(f64) + Sync),
) -> Result<Vec<Hop>, Refusal> {
    let tour = tour(reader, tracks, stops);
    let mut beliefs: Vec<_> =
        tour.iter().map(|_| Belief { weights: vec![1.0; GRAINS], trials: 0 }).collect();
    let (chain, held_up, rounds) = match reader.is_mounted {
        true => (CHAIN, HELD_UP.1, ROUNDS + 2),
        false => (tour.len(), HELD_UP.0, ROUNDS),
    };
    // From the end of one read until the time of the next begins to count.
    let mut lead = Span::ZERO;
    for round in 0..rounds {
        let (mut leads, mut offsets) = (Vec::new(), Vec::new());
        for (numbers, beliefs) in tour.chunks(chain).zip(beliefs.chunks_mut(chain)) {
            let mut angle = Turns(reader.random.f64());
            let stops = numbers.iter().zip(&*beliefs).map(|(&number, belief)| {
                let track = tracks.get(number);
                let offset = sector_at(
                    reader,
                    &track,
                    angle + spindle.phase.turns_in(lead + belief.median()),
                );
                angle = track.angle_of(offset + reader.shape.sector);
                (track, offset)
            });
            let stops: Vec<_> = stops.collect();
            offsets.extend(stops.iter().map(|stop| stop.1));
            for (belief, outcome) in
                beliefs.iter_mut().zip(hop_along(reader, spindle, &stops).await?)
            {
                if let Some((caught, lead)) = outcome {
                    belief.update(caught, spindle.phase.period(), held_up);
                    leads.push(lead);
                }
            }
        }
        lead = quantile(leads, 0.5).unwrap_or(lead);
        reader.forget(&offsets[..1]).await?;
        report((round + 1) as f64 / rounds as f64);
    }
    let hops = tour.windows(2).zip(&beliefs[1..]).filter(|(_, belief)| belief.trials + 3 >= ROUNDS);
    Ok(hops
        .map(|(pair, belief)| Hop { from: pair[0], to: pair[1], time: belief.median() })
        .collect())
}

/// The sector of `track` that begins at `angle`, or the nearest to it.
pub fn sector_at(reader: &Reader, track: &Track, angle: Turns) -> DeviceOffset {
    let depth = track.turn_size * (angle - track.angle).wrapped().0;
    reader.align((track.extent.start + depth).min(track.extent.end() - reader.shape.sector))
}

/// Reads a sector at each stop. For each that followed straight on from the one before, it gives
/// the time within which the sector was caught, and from how long after the other's end that counts.
async fn hop_along(
    reader: &mut Reader,
    spindle: &mut Spindle,
    stops: &[(Track, DeviceOffset)],
) -> Result<Vec<Option<(Span, Span)>>, Refusal> {
    let (sector, offsets) = (reader.shape.sector, Vec::from_iter(stops.iter().map(|stop| stop.1)));
    let reads = reader.sectors(&offsets, reader.chained()).await?;
    let timings: Vec<_> =
        reads.iter().map(|read| read.filter(|own| !own.is_cached).map(|own| own.timing)).collect();
    // When each sector passed, without the host's lateness.
    let mut ends: Vec<Option<Time>> = Vec::new();
    for (stops, timings) in stops.chunks(CHAIN).zip(timings.chunks(CHAIN)) {
        let seen = || {
            stops.iter().zip(timings).map(|((track, offset), timing)| {
                Some((track, *offset + sector, timing.as_ref()?.done))
            })
        };
        spindle.observe_together(
            seen().flatten().map(|(track, end, done)| (track.angle_of(end), done)).collect(),
        );
        ends.extend(seen().map(|seen| {
            let (track, end, done) = seen?;
            let late = spindle.lateness(track, end, done);
            (late > Span::micros(-300)).then(|| done - late)
        }));
    }
    let outcome = |index: usize| {
        let (timing, before) = (timings[index]?, index.checked_sub(1)?);
        let (left, end) = (ends[before]?, ends[index]?);
        // A drive that holds two reads may serve the second first.
        let others = reads.iter().skip(index.saturating_sub(CHAIN)).take(2 * CHAIN).flatten();
        let span = timings[before]?.done..timing.done;
        if span.is_empty() || others.filter(|read| span.contains(&read.timing.done)).count() > 1 {
            return None;
        }
        let began = timing.sent.max(left - reader.cache.round_trip());
        let caught = end - began - spindle.phase.time_for(stops[index].0.sweep(sector));
        Some((caught.max(Span::ZERO), began - left))
    };
    Ok((0..stops.len()).map(outcome).collect())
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
fn fit_curve(mut points: Vec<(f64, Span)>, stroke: f64) -> Option<SeekCurve> {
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
