//! Chooses idle windows: the most bytes for the delay that the budget allows.
//!
//! Every wait, length and size of read is priced on the histogram. Those on the upper hull of
//! bytes against delay form a ladder, each rung a worse bargain than the one below. The budget
//! says how far up to go, and the last rung is taken only part of the time. That part is the
//! starvation guard of Mi et al.: a window too costly for every period is used in some.

use super::IdleWindow;
use super::histogram::{Bin, Histogram, edge};
use super::reads::{ReadModel, ReadTimes};
use crate::units::{Size, Span};

/// Windows are first thinned to the best in each band of cost: eight bands to an octave.
const BANDS: usize = 192;
const CHEAPEST_BAND: f64 = 1e-7;
/// How many standard errors are added to the price of a window, roughly.
const CAUTION: f64 = 10.0;
/// The budget is the limit when it buys less than this share of what the time would allow.
const BUDGET_BOUND: f64 = 0.7;
/// A rung is not worth climbing if a whole budget spent at its rate would add less than this share.
/// The budget is better kept for the end of the pass.
const WORTHWHILE: f64 = 0.15;

/// A window, with the seconds of delay and the bytes that it comes to in a mean idle period.
#[derive(Clone, Copy, Debug)]
struct Priced {
    window: IdleWindow,
    cost: f64,
    bytes: f64,
}

/// What moving up to `window` adds, in one context.
#[derive(Clone, Copy, Debug)]
struct Rung {
    context: usize,
    step: Priced,
}

/// The windows to use in one context.
#[derive(Clone, Copy, Debug, Default)]
pub struct Choice {
    pub usual: Option<IdleWindow>,
    /// A costlier window, and the share of idle periods that get it instead.
    pub costlier: Option<(IdleWindow, f64)>,
    /// Whether it is the budget, much more than time, that limits the work.
    pub budget_bound: bool,
}

#[derive(Debug, Default)]
pub struct Plan {
    rungs: Vec<Rung>,
}

impl Plan {
    /// Each histogram is one context. They share the budget, by the bargains that they offer.
    pub fn new(contexts: &[Histogram], reads: &ReadTimes) -> Self {
        let periods: f64 = contexts.iter().map(Histogram::count).sum();
        let mut rungs = Vec::new();
        for (context, histogram) in contexts.iter().enumerate() {
            let bins: Vec<_> = histogram.filled().collect();
            let mut bands = [None::<Priced>; BANDS];
            for model in reads.models() {
                price_windows(&bins, &model, periods, |priced| {
                    let band = &mut bands[band_of(priced.cost)];
                    if band.is_none_or(|best| priced.bytes > best.bytes) {
                        *band = Some(priced);
                    }
                });
            }
            rungs.extend(hull(bands.into_iter().flatten()).map(|step| Rung { context, step }));
        }
        rungs.sort_by(|a, b| (b.step.bytes * a.step.cost).total_cmp(&(a.step.bytes * b.step.cost)));
        Self { rungs }
    }

    /// Climbs until `allowance` is spent, or `demand` is met. Finite work thus gets only the
    /// cheapest windows that carry it, which lie in the tail. The rungs below count for no more than
    /// idle periods have lately `achieved`, since they may rest on pauses that no longer come.
    pub fn choose(
        &self,
        context: usize,
        allowance: Span,
        demand: Option<Size>,
        achieved: Size,
    ) -> Choice {
        let (allowance, demand) =
            (allowance.as_secs_f64(), demand.map_or(f64::MAX, |size| size.0 as f64));
        let (mut choice, mut cost, mut bytes) = (Choice::default(), 0.0, 0.0);
        for Rung { context: own, step } in &self.rungs {
            let done = f64::min(bytes, achieved.0 as f64);
            if step.bytes * allowance < WORTHWHILE * done * step.cost || bytes >= demand {
                break;
            }
            if cost + step.cost > allowance {
                let share = (allowance - cost) / step.cost;
                choice.costlier = (*own == context).then_some((step.window, share));
                let possible: f64 = self.rungs.iter().map(|rung| rung.step.bytes).sum();
                choice.budget_bound = bytes + share * step.bytes < BUDGET_BOUND * possible;
                break;
            }
            (cost, bytes) = (cost + step.cost, bytes + step.bytes);
            if *own == context {
                choice.usual = Some(step.window);
            }
        }
        choice
    }
}

/// The exponent and the first three bits of a float rise by one for about each eighth of an octave.
fn band_of(cost: f64) -> usize {
    let level = |value: f64| (value.to_bits() >> 49) as usize;
    (level(cost.max(CHEAPEST_BAND)) - level(CHEAPEST_BAND)).min(BANDS - 1)
}

fn price_windows(
    bins: &[(usize, Bin)],
    model: &ReadModel,
    periods: f64,
    mut found: impl FnMut(Priced),
) {
    let mut longer: f64 = bins.iter().map(|(_, bin)| bin.count).sum();
    let mut exposure: f64 = bins.iter().map(|(_, bin)| bin.exposure).sum();
    let (mut passed, all) = (0, longer);
    for (first, (index, skipped)) in bins.iter().enumerate() {
        // A window opens just past the periods that it avoids. Every other bin is fine enough.
        if first == 0 || index - bins[first - 1].0 > 1 || index % 2 == 0 {
            let wait = edge(passed);
            let (mut cost, mut bytes, mut outlasting) = (exposure, 0.0, longer);
            // Among many windows one always looks good by luck, the more so the fewer periods reach it.
            let caution =
                (1.0 + CAUTION / longer.max(1.0).sqrt()) / (1.0 + CAUTION / all.max(1.0).sqrt());
            let mut offer = |length: f64, cost: f64, bytes: f64| {
                let (wait, length) = (Span::from_secs_f64(wait), Span::from_secs_f64(length));
                let window = IdleWindow { wait, length, read: model.size };
                found(Priced { window, cost: cost * caution / periods, bytes: bytes / periods });
            };
            for (index, bin) in &bins[first..] {
                // It could close in time for the periods of this bin.
                let open = edge(*index) - wait;
                if open > model.reach + model.cycle {
                    offer(
                        open - model.cycle,
                        cost,
                        bytes + outlasting * model.interrupted(open - model.cycle).0,
                    );
                }
                let (read, waited) = model.interrupted(bin.mean() - wait);
                (cost, bytes) = (cost + bin.followers * waited, bytes + bin.count * read);
                outlasting -= bin.count;
            }
            offer(f64::MAX, cost, bytes);
        }
        (longer, exposure, passed) =
            (longer - skipped.count, exposure - skipped.exposure, index + 1);
    }
}

/// The steps along the upper hull of `points`, which come in order of cost, from nothing.
fn hull(points: impl Iterator<Item = Priced>) -> impl Iterator<Item = Priced> {
    let mut steps: Vec<Priced> = Vec::new();
    let (mut cost, mut bytes) = (0.0, 0.0);
    for point in points {
        if point.bytes <= bytes {
            continue;
        }
        let mut step =
            Priced { cost: (point.cost - cost).max(0.0), bytes: point.bytes - bytes, ..point };
        while let Some(last) = steps.pop_if(|last| step.bytes * last.cost >= last.bytes * step.cost)
        {
            (step.cost, step.bytes) = (step.cost + last.cost, step.bytes + last.bytes);
        }
        steps.push(step);
        (cost, bytes) = (point.cost, point.bytes);
    }
    steps.into_iter()
}
