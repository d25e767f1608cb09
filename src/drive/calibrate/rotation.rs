//! Whether the drive turns, and how fast: a sector comes round at whole multiples of the period.

use std::f64::consts::TAU;

use super::Refusal;
use super::probe::Timing;
use super::reader::{Reader, quantile};
use crate::units::{Span, Time};

/// Half a turn at 15,000 rpm is 2 ms, before any seek.
const FASTEST_DISK: Span = Span::micros(1200);
/// 18,000 to 3,400 rpm.
const PERIODS: (f64, f64) = (3.3e-3, 17.6e-3);
/// An interval counts for less as it nears this many seconds from a whole number of turns.
const REACH: f64 = 300e-6;
/// By chance the best period scores about 0.15.
const CONVINCING: f64 = 0.3;
const SECTORS: usize = 24;
const ROUNDS: usize = 4;

/// Refuses at once what is too quick to have a platter.
pub fn rule_out_flash(reader: &mut Reader) -> Result<(), Refusal> {
    let mut times = Vec::new();
    while times.len() < 32 {
        let offset = reader.anywhere();
        times.extend(reader.sector(offset)?.map(Timing::took));
    }
    if quantile(times, 0.5) < Some(FASTEST_DISK) { Err(Refusal::NoRotation) } else { Ok(()) }
}

/// Tries twice, since a burst of other work on the host can hide the rhythm.
pub fn measure_period(reader: &mut Reader) -> Result<Span, Refusal> {
    for _ in 0..2 {
        let visits = visit(reader)?;
        if let Some(period) = period_of(&visits) {
            return Ok(period);
        } else if visits.iter().filter(|times| times.len() < 2).count() > SECTORS / 2 {
            return Err(Refusal::AllCached);
        }
    }
    Err(Refusal::NoRotation)
}

/// The times at which each of some sectors was read from the platter.
fn visit(reader: &mut Reader) -> Result<Vec<Vec<Time>>, Refusal> {
    let mut offsets: Vec<_> = (0..SECTORS).map(|_| reader.anywhere()).collect();
    offsets.sort();
    let mut visits = vec![Vec::new(); SECTORS];
    for round in 0..ROUNDS {
        // Uneven pauses keep a device with a fixed delay from making a rhythm of its own.
        reader.pause(Span::millis(47) * round as f64);
        for (&offset, times) in offsets.iter().zip(&mut visits).rev() {
            let pause = Span::millis(6) * reader.random.f64();
            reader.pause(pause);
            times.extend(reader.uncached_sector(offset)?.map(|timing| timing.done));
        }
        for _ in SECTORS..reader.cache.turnover() + 2 {
            reader.displace()?;
        }
    }
    Ok(visits)
}

fn period_of(visits: &[Vec<Time>]) -> Option<Span> {
    let intervals: Vec<f64> = visits
        .iter()
        .flat_map(|times| [1, 2].map(|apart| times.iter().zip(times.iter().skip(apart))))
        .flatten()
        .map(|(&earlier, &later)| (later - earlier).as_secs_f64())
        .collect();
    let longest =
        quantile(intervals.iter().copied(), 0.9).filter(|_| intervals.len() >= SECTORS)?;
    let miss = |interval: f64, period: f64| (interval - (interval / period).round() * period).abs();
    let score = |period: f64| {
        let votes = intervals.iter().map(|&interval| 1.0 - miss(interval, period) / REACH);
        votes.map(|vote| vote.max(0.0)).sum::<f64>() / intervals.len() as f64
    };
    let step = 1.0 + (REACH / 2.0 / longest).max(1e-5);
    let (best, period) = std::iter::successors(Some(PERIODS.0), |period| Some(period * step))
        .take_while(|&period| period < PERIODS.1)
        .map(|period| (score(period), period))
        .max_by(|a, b| a.0.total_cmp(&b.0))?;
    // Half the period fits as well as the period does.
    let period = (1..=5)
        .map(|multiple| period * f64::from(multiple))
        .rfind(|&period| period < PERIODS.1 && score(period) > 0.8 * best)?;
    let fitting = intervals.iter().filter(|&&interval| miss(interval, period) < REACH);
    let period = quantile(fitting.map(|interval| interval / (interval / period).round()), 0.5)?;
    (score(period) > CONVINCING && !is_timer(visits, period)).then(|| Span::from_secs_f64(period))
}

/// A virtual disk that answers on a timer's tick has every sector at the same "angle".
fn is_timer(visits: &[Vec<Time>], period: f64) -> bool {
    let firsts: Vec<Time> = visits.iter().filter_map(|times| times.first().copied()).collect();
    let angles = firsts.iter().map(|&time| TAU * (time - firsts[0]).as_secs_f64() / period);
    let (x, y) = angles.fold((0.0, 0.0), |(x, y), angle| (x + angle.cos(), y + angle.sin()));
    f64::hypot(x, y) > 0.75 * firsts.len() as f64
}
