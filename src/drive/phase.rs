//! The platter's angle and speed, followed from completion times by a Kalman filter.

use crate::units::{Span, Time, Turns};

/// How far the speed may be from the profile's, as a share of it.
const SPEED_DOUBT: f64 = 3e-3;
/// How far the speed strays in a second, as a share of it.
const SPEED_WALK: f64 = 3e-5;
/// How far the angle strays in a second, apart from that.
const ANGLE_WALK: Span = Span::micros(20);
/// The least and the most scatter that is assumed of punctual completions.
const SCATTER: (Span, Span) = (Span::micros(20), Span::micros(120));
/// With more doubt than this a sighting could belong to another turn, and says nothing of speed.
const LOST: Turns = Turns(0.12);
/// A wait this close to a whole turn is rounding: the sector is under the head.
const ROUNDING: Turns = Turns(5e-4);

/// The variances of the angle (turns²) and the speed ((turns/s)²), and their covariance.
#[derive(Clone, Copy, Debug)]
struct Doubt {
    angle: f64,
    both: f64,
    speed: f64,
}

#[derive(Clone, Debug)]
pub struct Phase {
    nominal: Span,
    at: Time,
    angle: Turns,
    turns_per_second: f64,
    doubt: Doubt,
    /// The variance of punctual sightings, in turns².
    scatter: f64,
    /// The error of the latest rejected sighting, and how many in a row have agreed with it.
    dissent: (Turns, u32),
}

impl Phase {
    pub fn new(period: Span) -> Self {
        Self::with_speed_doubt(period, SPEED_DOUBT)
    }

    /// For a period that is known to within `share` of itself.
    pub fn with_speed_doubt(period: Span, share: f64) -> Self {
        let turns_per_second = 1.0 / period.as_secs_f64();
        let speed = (share * turns_per_second).powi(2);
        Self {
            nominal: period,
            at: Time(0),
            angle: Turns(0.0),
            turns_per_second,
            doubt: Doubt { angle: 1.0, both: 0.0, speed },
            scatter: (2.0 * (SCATTER.0 / period)).powi(2),
            dissent: (Turns(0.0), 0),
        }
    }

    pub fn period(&self) -> Span {
        self.time_for(Turns(1.0))
    }

    pub fn time_for(&self, turns: Turns) -> Span {
        Span((turns.0 * 1e9 / self.turns_per_second) as i64)
    }

    pub fn turns_in(&self, span: Span) -> Turns {
        Turns(span.0 as f64 * 1e-9 * self.turns_per_second)
    }

    pub fn angle_at(&self, time: Time) -> Turns {
        self.angle + self.turns_in(time - self.at)
    }

    /// When `angle` next passes under the head.
    pub fn next_pass(&self, angle: Turns, from: Time) -> Time {
        from + self.time_for((angle - self.angle_at(from) + ROUNDING).wrapped() - ROUNDING)
    }

    /// The standard error of `angle_at`, as a time. It grows while nothing is sighted.
    pub fn uncertainty(&self, time: Time) -> Span {
        self.time_for(Turns(self.doubt_at(time).angle.sqrt().min(1.0)))
    }

    fn doubt_at(&self, time: Time) -> Doubt {
        let (Doubt { angle, both, speed }, ahead) = (self.doubt, (time - self.at).as_secs_f64());
        let walk = (SPEED_WALK * self.turns_per_second).powi(2) * ahead.abs();
        let stray = self.turns_in(ANGLE_WALK).0.powi(2) * ahead.abs();
        Doubt {
            angle: angle + ahead * (2.0 * both + ahead * (speed + walk / 3.0)) + stray,
            both: both + ahead * (speed + walk / 2.0),
            speed: speed + walk,
        }
    }

    /// Takes in that `angle` passed under the head at `time`, or somewhat before it.
    pub fn sight(&mut self, angle: Turns, time: Time) {
        let (doubt, expected) = (self.doubt_at(time), self.angle_at(time));
        let late = (expected - angle).centred();
        if doubt.angle.sqrt() > LOST.0 {
            return self.restart(angle, time, doubt.speed);
        }
        let spread = (doubt.angle + self.scatter).sqrt();
        if late.0.abs() > 4.0 * spread {
            return self.reject(late, angle, time, spread);
        }
        // A completion is never reported early, so the later a sighting, the less it is worth.
        let variance = self.scatter + late.0.max(0.0).powi(2);
        let total = doubt.angle + variance;
        self.angle = (expected - late * (doubt.angle / total)).wrapped();
        let nominal = 1.0 / self.nominal.as_secs_f64();
        let speed = self.turns_per_second - late.0 * doubt.both / total;
        self.turns_per_second = speed.clamp(nominal * 0.98, nominal * 1.02);
        self.doubt = Doubt {
            angle: doubt.angle * variance / total,
            both: doubt.both * variance / total,
            speed: (doubt.speed - doubt.both.powi(2) / total).max(0.0),
        };
        let (least, most) = (self.turns_in(SCATTER.0).0, self.turns_in(SCATTER.1).0);
        let scatter = self.scatter + (late.0.powi(2) - self.scatter) / 32.0;
        self.scatter = scatter.clamp(least * least, most * most);
        (self.at, self.dissent.1) = (time, 0);
    }

    /// One stray sighting is noise or a cache hit. Several that agree mean that the filter is wrong.
    fn reject(&mut self, late: Turns, angle: Turns, time: Time, spread: f64) {
        let tolerance = 2.0 * spread + self.turns_in(Span::micros(150)).0;
        let agrees = (late - self.dissent.0).centred().0.abs() < tolerance;
        self.dissent = (late, if agrees { self.dissent.1 + 1 } else { 1 });
        if self.dissent.1 >= if late.0 < 0.0 { 2 } else { 4 } {
            self.restart(angle, time, (SPEED_DOUBT * self.turns_per_second).powi(2));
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
    fn follow(phase: &mut Phase, period: Span, from: Time, sightings: i64) -> Span {
        let truth = |time: Time| Turns((time - Time(0)) / period);
        let mut random = fastrand::Rng::with_seed(1);
        let mut time = from;
        for index in 0..sightings {
            time += Span::millis(20);
            let late = Span::micros(random.i64(0..if index % 8 == 7 { 900 } else { 30 }));
            phase.sight(truth(time), time + late);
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
}
