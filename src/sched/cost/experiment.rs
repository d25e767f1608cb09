//! Measures the slowdown by a controlled experiment.
//!
//! Time is cut into blocks. Each has one *control period*, at a random place, in which the mount
//! behaves as the bare disk does. The mean response of whole blocks is compared with that of their
//! control periods. Whatever background work leaves behind in queues and caches is thus counted
//! against it, wherever it falls, and a *washout* keeps it out of the control period's own figures.

use crate::units::{Span, Time};

/// A control period lasts this many mean responses, within these bounds. A queue forgets its past
/// within some ten responses at any load that a disk carries.
const PERIOD: (f64, Span, Span) = (100.0, Span::secs(2), Span::secs(20));
/// The share of it that is washout: twenty responses.
const WASHOUT: f64 = 0.2;
/// A block has this many periods' time, so the experiment costs under a tenth of the work. Once the
/// promise is surely kept, or the margin is under the one point to which it is made, a fortieth does.
const PERIODS: (f64, f64) = (15.0, 40.0);
const KNOWN: f64 = 0.01;
/// Blocks fade over this many: half a day or more, which brings the margin under a point.
const MEMORY: f64 = 2000.0;
/// With fewer blocks, or fewer requests in their control periods, the scatter itself is unknown.
const FEWEST: (f64, f64) = (4.0, 200.0);
/// After a block with fewer requests, a control period would hold up work and learn next to nothing.
const LEAST_LOAD: f64 = 20.0;

/// A slowdown, and the half-width of its 95% confidence interval.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Measurement {
    pub slowdown: f64,
    pub margin: f64,
}

/// Times are in seconds.
#[derive(Clone, Copy, Debug, Default)]
struct Responses {
    count: f64,
    time: f64,
    /// The part of `time` that the meter put down to background work.
    delay: f64,
}

impl Responses {
    fn add(&mut self, other: Self, weight: f64) {
        self.count += weight * other.count;
        self.time += weight * other.time;
        self.delay += weight * other.delay;
    }
}

/// Sums over blocks. Each control period is weighted to stand for its whole block.
#[derive(Clone, Copy, Debug, Default)]
struct Trial {
    blocks: f64,
    control_requests: f64,
    all: Responses,
    control: Responses,
    /// Of each block's excess in time and in count over its control: t², t c and c².
    products: [f64; 3],
}

impl Trial {
    fn of(block: &Block) -> Self {
        let mut control = Responses::default();
        control.add(block.control, (block.end - block.start) / (block.until - block.counted_from));
        let (time, count) = (block.all.time - control.time, block.all.count - control.count);
        let products = [time * time, time * count, count * count];
        Self {
            blocks: 1.0,
            control_requests: block.control.count,
            all: block.all,
            control,
            products,
        }
    }

    fn add(&mut self, other: &Self, weight: f64) {
        self.blocks += weight * other.blocks;
        self.control_requests += weight * other.control_requests;
        self.all.add(other.all, weight);
        self.control.add(other.control, weight);
        self.products.iter_mut().zip(other.products).for_each(|(own, more)| *own += weight * more);
    }

    fn fade(&mut self) {
        let old = std::mem::take(self);
        self.add(&old, 1.0 - 1.0 / MEMORY);
    }

    fn measurement(&self) -> Option<Measurement> {
        let Self { blocks, all, control, products: [tt, tc, cc], .. } = *self;
        if blocks.round() < FEWEST.0 || self.control_requests < FEWEST.1 || control.time <= 0.0 {
            return None;
        }
        // The variance of a ratio, from the scatter of each block's excess at the mean response.
        let mean = control.time / control.count;
        let excess = all.time - mean * all.count;
        let scatter = (tt - 2.0 * mean * tc + mean * mean * cc - excess * excess / blocks).max(0.0);
        let error = (scatter * blocks / (blocks - 1.0)).sqrt() / (mean * all.count);
        // Student's t, to within 6% from four blocks on.
        let margin = error * (1.96 + 3.7 / (blocks - 1.0));
        Some(Measurement { slowdown: excess / (mean * all.count), margin })
    }

    /// What must be added to the meter's reading. A difference within the margin may be luck, and
    /// counts for nothing. Beyond it, a cost soon counts in full, and a gain only as far as is sure.
    fn correction(&self) -> f64 {
        let Some(Measurement { slowdown, margin }) = self.measurement() else { return 0.0 };
        let metered = |own: Responses| own.delay / (own.time - own.delay).max(1e-9);
        match slowdown - (metered(self.all) - metered(self.control)) {
            missed if missed > margin => missed - margin * margin / missed,
            missed => (missed + margin).min(0.0),
        }
    }
}

#[derive(Debug, Default)]
struct Block {
    start: Time,
    end: Time,
    /// The control period, and the end of its washout.
    from: Time,
    counted_from: Time,
    until: Time,
    washout: Span,
    /// False if there was nothing to measure when it began. It then has no control period.
    is_running: bool,
    may_steer: bool,
    had_work: bool,
    has_steered: bool,
    all: Responses,
    control: Responses,
}

#[derive(Debug)]
pub struct Experiment {
    block: Block,
    /// Of blocks in which the drive chose the order, and of those in which lullfs did.
    trials: [Trial; 2],
    /// For each of the two, and which the last block was.
    corrections: [f64; 2],
    was_steered: bool,
    measurement: Option<Measurement>,
    random: fastrand::Rng,
}

impl Experiment {
    pub fn new(now: Time) -> Self {
        let (block, trials, corrections, was_steered, measurement) = Default::default();
        let random = fastrand::Rng::with_seed(now.0 as u64);
        Self { block, trials, corrections, was_steered, measurement, random }
    }

    /// Begins the next block if it is time to. `allowed` is the slowdown in force.
    pub fn advance(&mut self, now: Time, has_work: bool, mean_response: Span, allowed: f64) {
        if now >= self.block.end {
            self.close_block();
            let period = (mean_response * PERIOD.0).clamp(PERIOD.1, PERIOD.2);
            let is_known =
                self.measurement.is_some_and(|own| own.margin < KNOWN.max(allowed - own.slowdown));
            let length = period * if is_known { PERIODS.1 } else { PERIODS.0 };
            let from = now + (length - period) * self.random.f64();
            let last = &self.block;
            self.block = Block {
                start: now,
                end: now + length,
                from,
                counted_from: from + period * WASHOUT,
                until: from + period,
                washout: period * WASHOUT,
                is_running: last.had_work
                    && last.all.count >= LEAST_LOAD
                    && now - last.end < period,
                // A dearer order fades from memory, and is then tried again.
                may_steer: self.corrections[1] - self.corrections[0].max(0.0) <= allowed,
                ..Block::default()
            };
        }
        self.block.had_work |= has_work;
    }

    fn close_block(&mut self) {
        if !self.block.is_running {
            return;
        }
        self.was_steered = self.block.has_steered;
        self.trials.iter_mut().for_each(Trial::fade);
        self.trials[usize::from(self.was_steered)].add(&Trial::of(&self.block), 1.0);
        self.corrections = self.trials.each_ref().map(Trial::correction);
        let mut both = self.trials[0];
        both.add(&self.trials[1], 1.0);
        self.measurement = both.measurement();
    }

    /// The end of the control period, if this is one.
    pub fn control_until(&self, now: Time) -> Option<Time> {
        let Block { is_running, from, until, .. } = self.block;
        (is_running && from <= now && now < until).then_some(until)
    }

    /// Notes that the mount will not be as the bare disk is before `until`. The washout starts
    /// afresh then, and the block grows so that the experiment keeps its share of the time.
    pub fn note_carry_over(&mut self, now: Time, until: Time) {
        let block = &mut self.block;
        if block.from <= now && now < block.until && block.control.count == 0.0 {
            let late = (until + block.washout - block.counted_from).max(Span::ZERO);
            block.end += late * PERIODS.0;
            block.counted_from += late;
            block.until += late;
        }
    }

    /// False while lullfs's own order is known to cost more than the whole budget.
    pub fn may_steer(&self) -> bool {
        self.block.may_steer
    }

    /// Leaves out the present block.
    pub fn discard_block(&mut self) {
        self.block.is_running = false;
    }

    pub fn note_steering(&mut self) {
        self.block.has_steered = true;
    }

    pub fn record(&mut self, now: Time, response: Span, delay: Span) {
        let one =
            Responses { count: 1.0, time: response.as_secs_f64(), delay: delay.as_secs_f64() };
        self.block.all.add(one, 1.0);
        if (self.block.counted_from..self.block.until).contains(&now) {
            self.block.control.add(one, 1.0);
        }
    }

    /// The share of the response time that the meter now misses. Negative if it overstates.
    pub fn correction(&self) -> f64 {
        self.corrections[usize::from(self.was_steered && self.block.may_steer)]
    }

    /// The same, over all that is remembered.
    pub fn mean_correction(&self) -> f64 {
        let [bare, steered] = self.trials.map(|trial| trial.all.time);
        (bare * self.corrections[0] + steered * self.corrections[1]) / (bare + steered).max(1e-9)
    }

    /// None while there are too few requests to tell.
    pub fn measurement(&self) -> Option<Measurement> {
        self.measurement
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Requests of 10 ms on average, 50 a second, that take `factor` times as long outside control periods.
    fn run(seconds: i64, factor: f64, steers: bool, seed: u64) -> Experiment {
        let (mut experiment, mut random) =
            (Experiment::new(Time(seed as i64)), fastrand::Rng::with_seed(seed));
        for now in (0..seconds * 50).map(|index| Time(0) + Span::millis(20 * index)) {
            experiment.advance(now, true, Span::millis(10), 0.05);
            let is_harmed =
                experiment.control_until(now).is_none() && (!steers || experiment.may_steer());
            if steers && is_harmed {
                experiment.note_steering();
            }
            // The load drifts, and that must not be taken for a slowdown.
            let usual = 20.0 * random.f64() * (1.0 + 0.5 * (now.0 as f64 / 3e11).sin());
            let response = Span::from_millis_f64(usual * if is_harmed { factor } else { 1.0 });
            experiment.record(now, response, Span::ZERO);
        }
        experiment
    }

    #[test]
    fn a_cost_that_the_meter_misses_is_measured_and_the_margin_covers_the_truth() {
        let runs = (0..40).map(|seed| run(2400, 1.1, false, seed).measurement().unwrap());
        let covered =
            runs.filter(|own| (own.slowdown - 0.093).abs() < own.margin && own.margin < 0.03);
        assert!(covered.count() >= 35);
        assert!((run(12_000, 1.1, false, 1).correction() - 0.093).abs() < 0.015);
    }

    #[test]
    fn too_few_requests_tell_nothing_and_correct_nothing() {
        let experiment = run(60, 2.0, false, 1);
        assert_eq!((experiment.measurement(), experiment.correction()), (None, 0.0));
    }

    #[test]
    fn an_order_that_costs_more_than_the_budget_is_left_to_the_drive() {
        let experiment = run(1000, 1.3, true, 1);
        assert!(!experiment.may_steer() && experiment.correction().abs() < 0.02);
        assert!(run(1000, 1.02, true, 1).may_steer());
    }
}
