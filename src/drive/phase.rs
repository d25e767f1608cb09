//! The platter's angle and speed, followed from completion times by Kalman filters.

use std::f64::consts::TAU;

use crate::units::{Span, Time, Turns};

/// How far the speed may be from the profile's, as a share of it.
const SPEED_DOUBT: f64 = 3e-3;
/// How far the speed (as a share of it) and, apart from that, the angle stray in a second.
/// Spindles and clocks differ, so there is a filter for each guess, and the one that fits is used.
const WALKS: [(f64, Span); 3] =
    [(3e-5, Span::micros(20)), (1.2e-4, Span::micros(30)), (5e-4, Span::micros(100))];
/// How many samples a filter is judged on, and by how much in all it must beat the one in use.
const MEMORY: f64 = 64.0;
const LEAD: f64 = 3.0;
/// The least and the most scatter that is assumed of prompt completions.
const SCATTER: (Span, Span) = (Span::micros(20), Span::micros(120));
/// The odds that a completion is held up, and the usual delay if it is.
const HELD_UP: (f64, Span) = (0.2, Span::micros(300));
/// The odds that a completion, such as a cache hit's, has nothing to do with the angle.
const STRAY: f64 = 0.1;
/// With more doubt than this a sample could belong to another turn, and says nothing of speed.
const LOST: Turns = Turns(0.12);
/// A wait this close to a whole turn is rounding: the sector is under the head.
const ROUNDING: Turns = Turns(5e-4);

#[derive(Clone, Debug)]
pub struct Phase {
    filters: [Filter; WALKS.len()],
    chosen: usize,
}

impl Phase {
    pub fn new(period: Span) -> Self {
        Self::with_speed_doubt(period, SPEED_DOUBT)
    }

    /// For a period that is known to within `share` of itself.
    pub fn with_speed_doubt(period: Span, share: f64) -> Self {
        Self { filters: WALKS.map(|walk| Filter::new(period, share, walk)), chosen: 0 }
    }

    fn filter(&self) -> &Filter {
        &self.filters[self.chosen]
    }

    pub fn period(&self) -> Span {
        self.time_for(Turns(1.0))
    }

    pub fn time_for(&self, turns: Turns) -> Span {
        Span((turns.0 * 1e9 / self.filter().turns_per_second) as i64)
    }

    pub fn turns_in(&self, span: Span) -> Turns {
        self.filter().turns_in(span)
    }

    pub fn angle_at(&self, time: Time) -> Turns {
        self.filter().angle_at(time)
    }

    /// When `angle` next passes under the head.
    pub fn next_pass(&self, angle: Turns, from: Time) -> Time {
        from + self.time_for((angle - self.angle_at(from) + ROUNDING).wrapped() - ROUNDING)
    }

    /// The standard error of `angle_at`, as a time. It grows while nothing is sampled.
    pub fn uncertainty(&self, time: Time) -> Span {
        self.time_for(Turns(self.filter().doubt_at(time).angle.sqrt().min(1.0)))
    }

    /// Adds `by` to every angle.
    pub fn turn(&mut self, by: Turns) {
        self.filters.iter_mut().for_each(|filter| filter.angle += by);
    }

    /// Takes in that `angle` passed under the head at `time`, or somewhat before it.
    pub fn observe(&mut self, angle: Turns, time: Time) {
        self.filters.iter_mut().for_each(|filter| filter.observe(angle, time));
        for index in 0..self.filters.len() {
            // A calmer filter is taken back as soon as it does as well.
            let lead = if index > self.chosen { LEAD } else { 0.0 };
            if self.filters[index].merit > self.filter().merit + lead {
                self.chosen = index;
            }
        }
    }
}

/// The variances of the angle (turns²) and the speed ((turns/s)²), and their covariance.
#[derive(Clone, Copy, Debug)]
struct Doubt {
    angle: f64,
    both: f64,
    speed: f64,
}

#[derive(Clone, Debug)]
struct Filter {
    nominal: Span,
    walk: (f64, Span),
    at: Time,
    angle: Turns,
    turns_per_second: f64,
    doubt: Doubt,
    /// The variance of prompt samples, in turns².
    scatter: f64,
    /// The error of the latest rejected sample, and how many in a row have agreed with it.
    dissent: (Turns, u32),
    /// The logarithm of how likely it found the latest samples.
    merit: f64,
}

impl Filter {
    fn new(period: Span, speed_doubt: f64, walk: (f64, Span)) -> Self {
        let turns_per_second = 1.0 / period.as_secs_f64();
        Self {
            nominal: period,
            walk,
            at: Time(0),
            angle: Turns(0.0),
            turns_per_second,
            doubt: Doubt { angle: 1.0, both: 0.0, speed: (speed_doubt * turns_per_second).powi(2) },
            scatter: (2.0 * (SCATTER.0 / period)).powi(2),
            dissent: (Turns(0.0), 0),
            merit: 0.0,
        }
    }

    fn turns_in(&self, span: Span) -> Turns {
        Turns(span.0 as f64 * 1e-9 * self.turns_per_second)
    }

    fn angle_at(&self, time: Time) -> Turns {
        self.angle + self.turns_in(time - self.at)
    }

    fn doubt_at(&self, time: Time) -> Doubt {
        let (Doubt { angle, both, speed }, ahead) = (self.doubt, (time - self.at).as_secs_f64());
        let walk = (self.walk.0 * self.turns_per_second).powi(2) * ahead.abs();
        let stray = self.turns_in(self.walk.1).0.powi(2) * ahead.abs();
        Doubt {
            angle: angle + ahead * (2.0 * both + ahead * (speed + walk / 3.0)) + stray,
            both: both + ahead * (speed + walk / 2.0),
            speed: speed + walk,
        }
    }

    fn observe(&mut self, angle: Turns, time: Time) {
        let (doubt, expected) = (self.doubt_at(time), self.angle_at(time));
        let late = (expected - angle).centred();
        self.merit *= 1.0 - 1.0 / MEMORY;
        if doubt.angle.sqrt() > LOST.0 {
            return self.restart(angle, time, doubt.speed);
        }
        // A completion is never reported early, so only a late one may have been held up.
        let (total, delay) = (doubt.angle + self.scatter, self.turns_in(HELD_UP.1).0);
        let prompt = (-late.0.powi(2) / (2.0 * total)).exp() / (TAU * total).sqrt();
        let onset = (late.0 / total.sqrt() / 2.0).clamp(0.0, 1.0);
        let held_up = HELD_UP.0 * onset * (-late.0.abs() / delay).exp() / delay;
        self.merit += (prompt + held_up + STRAY).ln();
        if late.0.abs() > 4.0 * total.sqrt() {
            return self.reject(late, angle, time, total.sqrt());
        }
        let belief = prompt / (prompt + held_up + STRAY);
        self.angle = (expected - late * (belief * doubt.angle / total)).wrapped();
        let nominal = 1.0 / self.nominal.as_secs_f64();
        let speed = self.turns_per_second - late.0 * belief * doubt.both / total;
        self.turns_per_second = speed.clamp(nominal * 0.98, nominal * 1.02);
        // A sample that may or may not be prompt leaves more doubt than either kind would.
        let gain = (belief - belief * (1.0 - belief) * late.0.powi(2) / total) / total;
        self.doubt = Doubt {
            angle: doubt.angle - gain * doubt.angle.powi(2),
            both: doubt.both - gain * doubt.angle * doubt.both,
            speed: (doubt.speed - gain * doubt.both.powi(2)).max(0.0),
        };
        let (least, most) = (self.turns_in(SCATTER.0).0, self.turns_in(SCATTER.1).0);
        let own = late.0.powi(2) * self.scatter / total;
        let scatter = self.scatter + belief * (own * 1.1 - self.scatter) / 16.0;
        self.scatter = scatter.clamp(least * least, most * most);
        (self.at, self.dissent.1) = (time, 0);
    }

    /// One stray sample is noise or a cache hit. Several that agree mean that the filter is wrong.
    fn reject(&mut self, late: Turns, angle: Turns, time: Time, spread: f64) {
        let tolerance = 2.0 * spread + self.turns_in(Span::micros(150)).0;
        let agrees = (late - self.dissent.0).centred().0.abs() < tolerance;
        self.dissent = (late, if agrees { self.dissent.1 + 1 } else { 1 });
        if self.dissent.1 >= if late.0 < 0.0 { 2 } else { 4 } {
            // The speed is doubted as far as it would take to explain the error.
            let drift = late.0 / (time - self.at).as_secs_f64().max(1e-3);
            self.restart(angle, time, self.doubt_at(time).speed + drift.powi(2));
        }
    }

    fn restart(&mut self, angle: Turns, time: Time, speed_doubt: f64) {
        let speed = speed_doubt.min((SPEED_DOUBT * self.turns_per_second).powi(2));
        self.doubt = Doubt { angle: 2.0 * self.scatter, both: 0.0, speed };
        (self.angle, self.at, self.dissent.1) = (angle.wrapped(), time, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Shows `phase` a platter of `period` every 20 ms, and returns its error at the end.
    fn follow(phase: &mut Phase, period: Span, from: Time, samples: i64) -> Span {
        let truth = |time: Time| Turns((time - Time(0)) / period);
        let mut random = fastrand::Rng::with_seed(1);
        let mut time = from;
        for index in 0..samples {
            time += Span::millis(20);
            let late = Span::micros(random.i64(0..if index % 8 == 7 { 900 } else { 30 }));
            phase.observe(truth(time), time + late);
        }
        phase.time_for((phase.angle_at(time) - truth(time)).centred()).abs()
    }

    #[test]
    fn locks_on_a_speed_that_is_off_the_profile_despite_late_completions() {
        let mut phase = Phase::new(Span::micros(8333));
        assert!(follow(&mut phase, Span::micros(8275), Time(0), 100) < Span::micros(40));
        assert!((phase.period() - Span::micros(8275)).abs() < Span::micros(1));
    }

    #[test]
    fn doubts_itself_after_a_long_silence_and_then_recovers() {
        let mut phase = Phase::new(Span::millis(6));
        follow(&mut phase, Span::millis(6), Time(0), 100);
        let later = Time(0) + Span::secs(600);
        assert!(phase.uncertainty(later) > Span::millis(1));
        assert!(follow(&mut phase, Span::micros(6001), later, 5) < Span::micros(60));
    }

    #[test]
    fn keeps_up_with_a_drifting_speed_from_few_and_often_late_samples() {
        let (period, mut random) = (Span::micros(8333), fastrand::Rng::with_seed(1));
        let mut phase = Phase::with_speed_doubt(period, 1e-3);
        let mut wrong = 0;
        for index in 0..2000 {
            let time = Time(0) + Span::millis(180 * index);
            // The speed swings by 0.05% either way in a minute.
            let drift = Span::micros(4775) * (TAU * (time - Time(0)).as_secs_f64() / 60.0).sin();
            let truth = Turns((time + drift - Time(0)) / period);
            let error = phase.time_for((phase.angle_at(time) - truth).centred());
            wrong += usize::from(error.abs() > Span::micros(100));
            let late = Span::micros(random.i64(0..if index % 10 < 3 { 3000 } else { 50 }));
            phase.observe(truth, time + late);
        }
        assert!(wrong < 100, "{wrong} of 2000 were over 0.1 ms out");
    }
}
