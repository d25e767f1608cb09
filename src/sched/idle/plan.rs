//! What reading is worth at each age of an idle period, at one price.
//!
//! A command delays the requests of the periods that end while it holds the disk, and the histogram
//! says how many those are. Its worth is its bytes, less that delay at the price. Where the worth
//! is positive lies the window (I, T) of Mi et al. Ages are in seconds, and worth is in bytes over
//! all the remembered periods.

use super::histogram::{Histogram, bin_of, edge};
use super::reads::{ReadTimes, SIZES};
use super::{Approach, IdleWindow, Turn};
use crate::sched::cost::Price;
use crate::units::{Size, Span, Time};

/// A bin's followers lean to the mean as if it had this many more periods, since one long queue in
/// a bin of few says little about that length of pause.
const LEAN: f64 = 4.0;

/// The periods that outlast one age, which is where a bin starts.
#[derive(Clone, Copy, Debug, Default)]
struct Age {
    at: f64,
    periods: f64,
    /// The requests that a delay at their ends would reach, and the integral of that up to this age.
    followers: f64,
    follower_time: f64,
    /// What all those requests lose if the head has been moved.
    exposure: f64,
    /// Of reading on from here for as long as that pays, and the best size for it.
    worth: f64,
    read: Size,
}

#[derive(Debug, Default)]
pub struct Plan {
    ages: Vec<Age>,
    price: f64,
}

impl Plan {
    pub fn new(histogram: &Histogram, reads: &ReadTimes, Price(price): Price) -> Self {
        let mut plan = Self { ages: ages_of(histogram), price };
        let models: Vec<_> = reads.models().collect();
        for index in (1..plan.ages.len()).rev() {
            let (age, next) = (plan.ages[index - 1], plan.ages[index]);
            let rates = models.iter().map(|model| {
                let delay = plan.delay(age, model.cycle) * model.unevenness;
                ((age.periods * model.size.0 as f64 - price * delay) / model.cycle, model.size)
            });
            let (rate, read) = rates.max_by(|a, b| a.0.total_cmp(&b.0)).expect("there are sizes");
            let worth = (next.worth + rate * (next.at - age.at)).max(0.0);
            plan.ages[index - 1] = Age { worth, read, ..age };
        }
        plan
    }

    /// Periods are taken to end evenly within a bin.
    fn age(&self, at: f64) -> Age {
        let index = bin_of(at);
        let Some(&[age, next]) = self.ages.get(index..index + 2) else {
            return Age { at, ..self.ages.last().copied().unwrap_or_default() };
        };
        let share = ((at - age.at) / (next.at - age.at)).min(1.0);
        let between = |of: fn(&Age) -> f64| of(&age) + share * (of(&next) - of(&age));
        let followers = between(|age| age.followers);
        Age {
            at,
            periods: between(|age| age.periods),
            followers,
            follower_time: age.follower_time + (at - age.at) * followers.midpoint(age.followers),
            exposure: between(|age| age.exposure),
            worth: if age.worth > 0.0 { between(|age| age.worth) } else { 0.0 },
            read: age.read,
        }
    }

    /// The delay from a command that holds the disk for `time`, from `age` on.
    fn delay(&self, age: Age, time: f64) -> f64 {
        (age.followers * time - (self.age(age.at + time).follower_time - age.follower_time))
            .max(0.0)
    }

    /// A seek to a short run counts like one to a long run, since the pass must make it some time.
    fn worth_of(&self, at: f64, approach: Approach) -> f64 {
        let (age, time) =
            (self.age(at + approach.spare.as_secs_f64()), approach.time.as_secs_f64());
        let there = self.age(age.at + time);
        let delay = self.delay(age, time) + if approach.opens_window { age.exposure } else { 0.0 };
        // A command that has been sent brings its bytes even if the period ends.
        let first = (age.periods - there.periods) * SIZES[0].0 as f64;
        first + there.worth - self.price * delay
    }

    /// The best age from `at` on to make `approach`, if any is worth it.
    fn best_start(&self, at: f64, approach: Approach) -> Option<f64> {
        let mut best = (self.worth_of(at, approach).max(0.0), None);
        for age in self.ages.iter().skip(bin_of(at) + 1) {
            let worth = if age.worth > best.0 { self.worth_of(age.at, approach) } else { 0.0 };
            if worth > best.0 {
                best = (worth, Some(age.at));
            }
        }
        best.1.or((best.0 > 0.0).then_some(at))
    }

    pub fn turn(&self, now: Time, since: Time, approach: Approach) -> Turn {
        let at = (now - since).as_secs_f64();
        let reads_on = !approach.opens_window && approach.time == Span::ZERO;
        let here = self.age(at + (approach.spare + approach.time).as_secs_f64());
        match if reads_on && here.worth > 0.0 { Some(at) } else { self.best_start(at, approach) } {
            Some(start) if start > at => Turn::Wait(since + Span::from_secs_f64(start) + Span(1)),
            Some(_) => Turn::Read(here.read.max(SIZES[0])),
            None => Turn::Closed,
        }
    }

    /// The window of a period whose first read needs `approach`.
    pub fn window(&self, approach: Approach) -> Option<IdleWindow> {
        let start = self.best_start(0.0, approach)?;
        let first = self.age(start + approach.time.as_secs_f64());
        let end = self
            .ages
            .iter()
            .find(|age| age.at > first.at && age.worth == 0.0 && age.periods >= 1.0);
        let length = end.map_or(Span::FOREVER, |end| Span::from_secs_f64(end.at - start));
        Some(IdleWindow { wait: Span::from_secs_f64(start), length, read: first.read })
    }
}

/// One age for each bin up to the longest period, and one more that no period outlasts.
fn ages_of(histogram: &Histogram) -> Vec<Age> {
    let (all, Some((last, longest))) = (histogram.total(), histogram.filled().next_back()) else {
        return Vec::new();
    };
    let mut ages = vec![Age { at: edge(last + 1).max(longest.mean()), ..Age::default() }; last + 2];
    for index in (0..=last).rev() {
        let (bin, later) = (histogram.bin(index), ages[index + 1]);
        let lean = |own: f64, all_of_them: f64| {
            bin.count * (own + LEAN * all_of_them / all.count) / (bin.count + LEAN)
        };
        ages[index] = Age {
            at: edge(index),
            periods: later.periods + bin.count,
            followers: later.followers + lean(bin.followers, all.followers),
            exposure: later.exposure + bin.exposure,
            ..Age::default()
        };
    }
    for index in 1..ages.len() {
        let (before, age) = (ages[index - 1], &mut ages[index]);
        age.follower_time =
            before.follower_time + (age.at - before.at) * age.followers.midpoint(before.followers);
    }
    ages
}
