//! Where the arm is for each track. Angles do not show that, so the arrangement is chosen under
//! which measured seek times best follow distance.
//!
//! Positions count the tracks of all surfaces, so that every arrangement has the same scale.

use super::reader::Reader;
use super::seeks::Hop;
use super::skews::MOST_SURFACES;
use crate::drive::geometry::{Cylinders, Layout, Track, TrackRun};
use crate::units::{DeviceOffset, Span, Turns};

/// The longest sweep that is looked for where the map shows none.
const LONGEST_HIDDEN_SWEEP: u64 = 600;
/// Serpentines are counted from the first track, so they are looked for only with this share mapped.
pub const COMPLETE: f64 = 0.9;
/// Seek times that are this rough for each hop leave nothing to explain.
const SMOOTH: Span = Span::micros(45);

/// The mapped tracks, numbered in order of address.
pub struct Tracks<'a> {
    runs: &'a [TrackRun],
    /// The number of each run's first track, and last the number of tracks.
    numbers: Vec<u64>,
    /// How many tracks lie before each run, with an estimate for holes, and last the total.
    ranks: Vec<f64>,
}

impl<'a> Tracks<'a> {
    pub fn new(layout: &'a Layout) -> Self {
        let runs = layout.runs();
        let (mut numbers, mut ranks) = (vec![0], Vec::new());
        let (mut rank, mut end, mut size) = (0.0, DeviceOffset(0), None);
        for run in runs {
            let hole = run.start - end;
            rank += (hole / (size.unwrap_or(run.turn_size) + run.turn_size) * 2.0).round();
            ranks.push(rank);
            // A defect can cut a track in two, and only the larger part counts.
            if run.track_size / run.turn_size > 0.5 {
                rank += f64::from(run.tracks);
            }
            numbers.push(numbers[numbers.len() - 1] + u64::from(run.tracks));
            (end, size) = (run.end(), Some(run.turn_size));
        }
        ranks.push(rank);
        Self { runs, numbers, ranks }
    }

    pub fn count(&self) -> u64 {
        self.numbers[self.runs.len()]
    }

    /// The distance from the first mapped track to the last.
    pub fn stroke(&self) -> f64 {
        self.ranks[self.runs.len()] - self.ranks[0]
    }

    /// The index of the track's run, and its own within that.
    fn find(&self, number: u64) -> (usize, u64) {
        let index = self.numbers.partition_point(|&first| first <= number) - 1;
        (index, number - self.numbers[index])
    }

    pub fn get(&self, number: u64) -> Track {
        let (index, within) = self.find(number);
        self.runs[index].track(within)
    }

    fn rank(&self, number: u64) -> f64 {
        let (index, within) = self.find(number);
        self.ranks[index] + within as f64
    }

    /// The ranks at which the track size changes, or else also the skew, and the two ends.
    fn visible_sweeps(&self, by_skew: bool) -> Vec<f64> {
        let mut starts = vec![0.0];
        let mut long = self.runs.iter().zip(&self.ranks).filter(|(run, _)| run.tracks > 1);
        let Some(mut before) = long.next() else { return starts };
        for (run, rank) in long {
            let expected = before.0.angle + before.0.skew * (rank - before.1);
            let jumps = (run.angle - expected).centred().0.abs() > Turns(0.02).0;
            if (run.turn_size / before.0.turn_size - 1.0).abs() > 1e-3 || (by_skew && jumps) {
                starts.push(*rank);
            }
            before = (run, rank);
        }
        starts.push(self.ranks[self.runs.len()]);
        starts
    }
}

/// Which sweeps go outward.
#[derive(Clone, Copy)]
enum Direction {
    None,
    OddSurfaces,
    OddSweeps,
}

#[derive(Clone, Copy)]
enum Sweeps<'a> {
    /// Sweeps begin at these ranks. The last ends them.
    At(&'a [f64]),
    /// Sweeps of one length, counted afresh from each of these ranks. The last ends them.
    Every(f64, &'a [f64]),
}

impl Sweeps<'_> {
    /// The number of the sweep that holds `rank`, its ends, and the ends of its band.
    fn around(self, rank: f64, surfaces: usize) -> (usize, [f64; 2], [f64; 2]) {
        let (Self::At(starts) | Self::Every(_, starts)) = self;
        let index = starts.partition_point(|&at| at <= rank).min(starts.len() - 1) - 1;
        let start = |index: usize| starts[index.min(starts.len() - 1)];
        let Self::Every(length, _) = self else {
            let first = index - index % surfaces;
            return (index, [index, index + 1].map(start), [first, first + surfaces].map(start));
        };
        let width = length * surfaces as f64;
        let band = ((rank - start(index)) / width).floor();
        let outer = start(index) + band * width;
        let inner = (outer + width).min(start(index + 1)).max(rank + 1.0);
        let length = (inner - outer) / surfaces as f64;
        let surface = ((rank - outer) / length).floor();
        let sweep = [surface, surface + 1.0].map(|sweeps| outer + sweeps * length);
        (band as usize * surfaces + surface as usize, sweep, [outer, inner])
    }
}

/// The arm sweeps a band of the platter once for each surface, and then moves on to the next band.
#[derive(Clone, Copy)]
struct Serpentine<'a> {
    sweeps: Sweeps<'a>,
    surfaces: usize,
    outward: Direction,
}

impl Serpentine<'_> {
    /// The position of the track at `rank`, the step to the next, and the rank that ends its sweep.
    fn place(&self, rank: f64) -> (f64, f64, f64) {
        let (sweep, [start, end], [outer, inner]) = self.sweeps.around(rank, self.surfaces);
        let surface = sweep % self.surfaces;
        let step = (inner - outer) / (end - start).max(1.0);
        let gone = (rank - start + 0.5) * step;
        match self.outward {
            Direction::OddSurfaces if surface % 2 == 1 => (inner - gone, -step, end),
            Direction::OddSweeps if sweep % 2 == 1 => (inner - gone, -step, end),
            _ => (outer + gone, step, end),
        }
    }

    fn lay_out(&self, tracks: &Tracks) -> Vec<TrackRun> {
        let mut runs = Vec::new();
        for (run, &rank) in tracks.runs.iter().zip(&tracks.ranks) {
            let mut first = 0;
            while first < run.tracks {
                let (position, step, end) = self.place(rank + f64::from(first));
                let end = ((end - rank) as u32).clamp(first + 1, run.tracks);
                let (cylinder, step) = (Cylinders(position), Cylinders(step));
                runs.push(TrackRun { cylinder, step, ..run.part(first..end) });
                first = end;
            }
        }
        runs
    }
}

/// The runs, taken to lie in the order of their addresses.
pub fn in_order(tracks: &Tracks) -> Layout {
    let runs = (tracks.runs.iter().zip(&tracks.ranks)).map(|(run, rank)| {
        match run.step.0 == 0.0 && u64::from(run.tracks) <= MOST_SURFACES {
            true => TrackRun { cylinder: Cylinders(*rank), ..*run },
            false => TrackRun { cylinder: Cylinders(*rank), step: Cylinders(1.0), ..*run },
        }
    });
    placed(runs.collect())
}

/// The runs of `found`, with the positions that `earlier` gives their addresses.
pub fn inherit(found: &Layout, earlier: &Layout) -> Layout {
    let (earlier, mut runs) = (earlier.runs(), Vec::new());
    for run in found.runs() {
        let mut first = 0;
        while first < run.tracks {
            let middle = run.track(u64::from(first)).extent.start + run.track_size * 0.5;
            let next = earlier.partition_point(|old| old.start <= middle);
            let old = &earlier[next.saturating_sub(1)];
            let gone = (middle.max(old.start) - old.start).0 / old.track_size.0;
            let left = earlier
                .get(next)
                .map_or(u64::MAX, |next| (next.start - middle).0.div_ceil(run.track_size.0));
            let end = first + left.min(u64::from(run.tracks - first)) as u32;
            runs.push(TrackRun {
                cylinder: old.track(gone).cylinder,
                step: old.step,
                ..run.part(first..end)
            });
            first = end;
        }
    }
    placed(runs)
}

fn placed(runs: Vec<TrackRun>) -> Layout {
    Layout::try_from(runs).expect("only positions have changed")
}

/// The runs with the positions that best explain `hops`, given the share that is `mapped`.
pub async fn arrange(
    reader: &mut Reader,
    tracks: &Tracks<'_>,
    hops: &[Hop],
    mapped: f64,
) -> Layout {
    let in_order = in_order(tracks);
    let hops: Vec<_> = hops.iter().filter(|hop| hop.from != hop.to).collect();
    let plain = roughness(hops.iter().map(|hop| {
        let [from, to] = [hop.from, hop.to].map(|number| {
            let (index, within) = tracks.find(number);
            in_order.runs()[index].track(within).cylinder.0
        });
        ((from - to).abs(), hop.time)
    }));
    if mapped <= COMPLETE || plain <= SMOOTH * hops.len() as f64 {
        return in_order;
    }
    let visible = [false, true].map(|by_skew| tracks.visible_sweeps(by_skew));
    let ranked: Vec<_> =
        hops.iter().map(|hop| (tracks.rank(hop.from), tracks.rank(hop.to), hop.time)).collect();
    let seen = visible.iter().filter(|starts| starts.len() > 2).map(|at| Sweeps::At(at));
    let longest = LONGEST_HIDDEN_SWEEP.min(tracks.count() / 4);
    let zonings = [&[0.0, f64::MAX][..], &visible[0]];
    let hidden = (zonings.into_iter().filter(|zones| zones.len() >= 2))
        .flat_map(|zones| (1..=longest).map(move |length| Sweeps::Every(length as f64, zones)));
    let candidates: Vec<Sweeps> = seen.chain(hidden).collect();
    let mut best = (plain * 0.7, None);
    for sweeps in candidates {
        for serpentine in serpentines(sweeps) {
            let distance = |from, to| (serpentine.place(from).0 - serpentine.place(to).0).abs();
            let own = roughness(ranked.iter().map(|&(from, to, time)| (distance(from, to), time)));
            if own < best.0 {
                best = (own, Some(serpentine));
            }
        }
        reader.give_way().await;
    }
    best.1.map_or(in_order, |serpentine| placed(serpentine.lay_out(tracks)))
}

fn serpentines(sweeps: Sweeps) -> impl Iterator<Item = Serpentine> {
    (2..=10).flat_map(move |surfaces| {
        let kinds = [Direction::None, Direction::OddSurfaces, Direction::OddSweeps];
        let distinct = kinds.into_iter().take(2 + surfaces % 2);
        distinct.map(move |outward| Serpentine { sweeps, surfaces, outward })
    })
}

/// How much the times fall, in all, as the distances rise.
fn roughness(points: impl Iterator<Item = (f64, Span)>) -> Span {
    let mut points: Vec<(u64, Span)> =
        points.map(|(far, time)| (far.round() as u64, time)).collect();
    points.sort_by_key(|point| point.0);
    points.windows(2).map(|pair| (pair[0].1 - pair[1].1).max(Span::ZERO) * 2.0).sum()
}
