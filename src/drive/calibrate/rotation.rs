//! Whether the drive turns, and how fast.
//!
//! Some sectors are read in round after round, each time in another order. The time from one of
//! them to another is then the same in every round, but for whole turns. Only times within a round
//! are compared, so the rounds may be minutes apart.

use std::f64::consts::TAU;

use super::reader::{Reader, quantile};
use super::{Refusal, SMALLEST_MAP};
use crate::units::{DeviceOffset, Size, Span, Turns};

/// Half a turn at 15,000 rpm is 2 ms, before any seek.
const FASTEST_DISK: Span = Span::micros(1200);
/// 18,000 to 3,400 rpm.
const PERIODS: (f64, f64) = (3.3e-3, 17.6e-3);
/// Prompt reads put a sector within this many seconds of its place.
const REACH: f64 = 120e-6;
/// How steady the angles between the sectors must be. By chance the best period gives about 0.4.
const CONVINCING: f64 = 0.6;
const SECTORS: usize = 6;
const ROUNDS: usize = 14;
/// Far enough for look-ahead not to reach the next sector, and near enough for a short seek.
const SPACING: Size = Size::mib(8);

/// The seconds into a round at which each sector was read from the platter.
type Round = [Option<f64>; SECTORS];

pub struct Rotation {
    pub period: Span,
    /// Sectors, and the angles of their ends.
    pub anchors: Vec<(DeviceOffset, Turns)>,
}

/// Refuses at once what is too quick to have a platter, or too small to map.
pub async fn rule_out(reader: &mut Reader) -> Result<(), Refusal> {
    if reader.shape.size < reader.shape.sector {
        return Err(Refusal::TooSmall);
    }
    let mut times = Vec::new();
    while times.len() < 30 {
        let offsets = [(); 3].map(|()| reader.anywhere());
        times.extend(reader.sectors(&offsets, 1).await?.iter().flatten().map(|read| read.took));
    }
    if quantile(times, 0.5) < Some(FASTEST_DISK) {
        return Err(Refusal::NoRotation);
    }
    if reader.shape.size < SMALLEST_MAP { Err(Refusal::TooSmall) } else { Ok(()) }
}

pub async fn measure(reader: &mut Reader) -> Result<Rotation, Refusal> {
    let spacing = SPACING + reader.cache.look_ahead;
    let first = reader.anywhere();
    let offsets: [DeviceOffset; SECTORS] = std::array::from_fn(|index| {
        let offset = first + spacing * (index as f64 + 0.3 * reader.random.f64());
        reader.align(DeviceOffset(offset.0 % reader.shape.size.0))
    });
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let mut order: [usize; SECTORS] = std::array::from_fn(|index| index);
        reader.random.shuffle(&mut order);
        reader.forget(&offsets).await?;
        let reads = reader.sectors(&order.map(|index| offsets[index]), 1).await?;
        let (mut round, mut start) = (Round::default(), None);
        for (index, read) in order.into_iter().zip(reads) {
            let done = read.filter(|read| !read.is_cached).map(|read| read.timing.done);
            round[index] = done.map(|done| (done - *start.get_or_insert(done)).as_secs_f64());
        }
        rounds.push(round);
    }
    if rounds.iter().flatten().flatten().count() < SECTORS * ROUNDS / 3 {
        return Err(Refusal::AllCached);
    }
    let period = period_of(&rounds).ok_or(Refusal::NoRotation)?;
    let angles = angles(&rounds, period);
    // A virtual disk that answers on a timer's tick has every sector at the same "angle".
    let is_timer = steadiness(angles.iter().flatten().map(|angle| angle.0)) > 0.9;
    let anchors: Vec<_> =
        offsets.into_iter().zip(angles).filter_map(|(at, angle)| Some((at, angle?))).collect();
    // The sectors of a RAID set lie on several spindles, and drift apart.
    if is_timer || anchors.len() + 2 < SECTORS {
        return Err(Refusal::NoRotation);
    }
    Ok(Rotation { period: Span::from_secs_f64(period), anchors })
}

/// The time from one sector to another, in each round that has both.
fn intervals(rounds: &[Round], from: usize, to: usize) -> impl Iterator<Item = f64> {
    rounds.iter().filter_map(move |round| Some(round[to]? - round[from]?))
}

/// One if all these angles are the same, and near zero if they are scattered.
fn steadiness(turns: impl Iterator<Item = f64>) -> f64 {
    let (x, y, count) = turns.fold((0.0, 0.0, 0.0), |(x, y, count), turns: f64| {
        let (sin, cos) = (TAU * turns).sin_cos();
        (x + cos, y + sin, count + 1.0)
    });
    if count < 3.0 { 0.0 } else { f64::hypot(x, y) / count }
}

fn period_of(rounds: &[Round]) -> Option<f64> {
    let pairs = (0..SECTORS).flat_map(|from| (0..from).map(move |to| (from, to)));
    let pairs: Vec<Vec<f64>> =
        pairs.map(|(from, to)| intervals(rounds, from, to).collect()).collect();
    let pairs: Vec<_> = pairs.into_iter().filter(|pair| pair.len() * 2 >= ROUNDS).collect();
    let score = |period: f64| {
        let each = pairs.iter().map(|pair| steadiness(pair.iter().map(|time| time / period)));
        each.sum::<f64>() / pairs.len() as f64
    };
    let longest = quantile(pairs.iter().flatten().map(|time| time.abs()), 0.9)?.min(0.2);
    let (best, period) = std::iter::successors(Some(PERIODS.0), |period| {
        Some(period * (1.0 + period / longest / 12.0))
    })
    .take_while(|&period| period < PERIODS.1)
    .map(|period| (score(period), period))
    .max_by(|a, b| a.0.total_cmp(&b.0))?;
    // Half the period fits as well as the period does.
    let mut period = (1..=5)
        .map(|multiple| period * f64::from(multiple))
        .rfind(|&period| period < PERIODS.1 && score(period) > 0.8 * best)?;
    // Least squares over the differences between rounds, among ever fewer that were late.
    for reach in [period / 4.0, period / 8.0, 4.0 * REACH, 2.0 * REACH, REACH, REACH] {
        let differences = pairs
            .iter()
            .flat_map(|pair| pair.iter().flat_map(move |a| pair.iter().map(move |b| a - b)));
        let (sum, weight) = differences
            .map(|time| (time, (time / period).round()))
            .filter(|(time, turns)| (time - turns * period).abs() < reach)
            .fold((0.0, 0.0), |(sum, weight), (time, turns)| {
                (sum + time * turns, weight + turns * turns)
            });
        period = (weight > 0.0).then(|| sum / weight)?;
    }
    (score(period) > CONVINCING).then_some(period)
}

/// The angle of each sector that has a steady one, from the sector that was read most often.
fn angles(rounds: &[Round], period: f64) -> [Option<Turns>; SECTORS] {
    let base =
        (0..SECTORS).max_by_key(|&index| intervals(rounds, index, index).count()).unwrap_or(0);
    std::array::from_fn(|index| {
        let angles: Vec<Turns> =
            intervals(rounds, base, index).map(|time| Turns(time / period)).collect();
        let around = |centre: Turns| {
            let apart = angles.iter().map(move |&angle| (angle - centre).centred().0);
            apart.filter(|apart| apart.abs() < REACH / period)
        };
        let centre = angles.iter().copied().max_by_key(|&centre| around(centre).count())?;
        let middle =
            quantile(around(centre), 0.5).filter(|_| around(centre).count() * 4 > ROUNDS)?;
        Some((centre + Turns(middle)).wrapped())
    })
}
