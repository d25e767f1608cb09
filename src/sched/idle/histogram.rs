//! The lengths of recent idle periods, with what a delay at the end of each would cost.

use crate::sched::cost::IdlePeriod;
use crate::units::Span;

/// Eight bins to an octave, from 50 µs to 100 s. The last takes all that is longer.
pub const BINS: usize = 169;
const PER_OCTAVE: f64 = 8.0;
const SHORTEST: f64 = 50e-6;
/// Longer periods count as this long.
const LONGEST: f64 = 3600.0;
/// A bin with less than this share of one period has been forgotten.
const FORGOTTEN: f64 = 0.02;

/// Where bin `index` starts, in seconds.
pub fn edge(index: usize) -> f64 {
    if index == 0 { 0.0 } else { SHORTEST * ((index - 1) as f64 / PER_OCTAVE).exp2() }
}

/// The bin of a period that lasts `seconds`.
pub fn bin_of(seconds: f64) -> usize {
    (((seconds / SHORTEST).log2() * PER_OCTAVE + 1.0) as usize).min(BINS - 1)
}

/// Sums over the periods in one bin, each weighted by how recent it is. Times are in seconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bin {
    pub count: f64,
    pub length: f64,
    pub followers: f64,
    /// The delay to all followers from having moved the head.
    pub exposure: f64,
}

impl Bin {
    fn add(&mut self, other: Self, weight: f64) {
        self.count += other.count * weight;
        self.length += other.length * weight;
        self.followers += other.followers * weight;
        self.exposure += other.exposure * weight;
    }

    pub fn mean(&self) -> f64 {
        self.length / self.count
    }
}

#[derive(Clone, Debug)]
pub struct Histogram {
    bins: [Bin; BINS],
}

impl Default for Histogram {
    fn default() -> Self {
        Self { bins: [Bin::default(); BINS] }
    }
}

impl Histogram {
    pub fn add(&mut self, period: IdlePeriod) {
        let length = period.length.as_secs_f64().clamp(0.0, LONGEST);
        let followers = f64::from(period.followers);
        let exposure = followers * period.exposure.as_secs_f64();
        self.bins[bin_of(length)].add(Bin { count: 1.0, length, followers, exposure }, 1.0);
    }

    pub fn fade(&mut self, factor: f64) {
        for bin in &mut self.bins {
            let old = std::mem::take(bin);
            if old.count * factor >= FORGOTTEN {
                bin.add(old, factor);
            }
        }
    }

    pub fn merged(&self, other: &Self) -> Self {
        let mut merged = self.clone();
        merged.bins.iter_mut().zip(other.bins).for_each(|(bin, other)| bin.add(other, 1.0));
        merged
    }

    /// The bins that hold anything, with their indexes.
    pub fn filled(&self) -> impl DoubleEndedIterator<Item = (usize, Bin)> + '_ {
        self.bins.iter().copied().enumerate().filter(|(_, bin)| bin.count > 0.0)
    }

    pub fn bin(&self, index: usize) -> Bin {
        self.bins[index]
    }

    /// All the bins as one.
    pub fn total(&self) -> Bin {
        let mut total = Bin::default();
        self.bins.iter().for_each(|bin| total.add(*bin, 1.0));
        total
    }

    /// The delay to expect from holding the disk for `time`, in a period that has lasted `age`.
    pub fn delay_from(&self, age: Span, time: Span) -> Span {
        let (age, end) = (age.as_secs_f64(), (age + time).as_secs_f64());
        let longer = || self.filled().map(|(_, bin)| bin).filter(|bin| bin.mean() > age);
        let delay: f64 = longer().map(|bin| bin.followers * (end - bin.mean()).max(0.0)).sum();
        Span::from_secs_f64(delay / longer().map(|bin| bin.count).sum::<f64>().max(FORGOTTEN))
    }

    pub fn count(&self) -> f64 {
        self.total().count
    }

    pub fn share_longer_than(&self, length: Span) -> f64 {
        let longer = self.filled().filter(|(_, bin)| bin.mean() > length.as_secs_f64());
        longer.map(|(_, bin)| bin.count).sum::<f64>() / self.count().max(FORGOTTEN)
    }

    pub fn longest(&self) -> Span {
        Span::from_secs_f64(
            self.filled().next_back().map_or(0.0, |(index, bin)| edge(index + 1).max(bin.mean())),
        )
    }

    /// The mean, and the coefficient of variation.
    pub fn moments(&self) -> (Span, f64) {
        let count = self.count().max(FORGOTTEN);
        let mean = self.filled().map(|(_, bin)| bin.length).sum::<f64>() / count;
        let spread: f64 =
            self.filled().map(|(_, bin)| bin.count * (bin.mean() - mean).powi(2)).sum();
        (Span::from_secs_f64(mean), (spread / count).sqrt() / mean.max(1e-9))
    }
}
