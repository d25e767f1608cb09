//! The angles of tracks whose boundaries are known: a steady skew, with more at each cylinder.

use std::ops::Range;

use super::boundaries::Stretch;
use super::sampler::{AngleSampler, Sampled};
use crate::units::{Size, Turns};

/// The most surfaces that a cylinder is taken to have.
pub const MOST_SURFACES: u64 = 16;
/// Tracks picked at random that must agree with a pattern before it is believed.
const SPOT_CHECKS: u32 = 4;

/// The tracks before which the skew is not the usual one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Recurrence {
    first: u64,
    every: u64,
}

impl Recurrence {
    const NEVER: u64 = u64::MAX / 2;
    const NONE: Self = Self::once(Self::NEVER);

    const fn once(first: u64) -> Self {
        Self { first, every: Self::NEVER }
    }

    fn count_up_to(self, track: u64) -> u64 {
        track.checked_sub(self.first).map_or(0, |since| 1 + since / self.every)
    }
}

/// A track, counted from the pattern's first, and its angle with whole turns kept.
type Sample = (u64, f64);

#[derive(Clone, Copy, Debug)]
pub struct Pattern {
    angle: f64,
    pub skew: f64,
    /// Added to the skew at each track of the recurrence.
    extra: f64,
    recurrence: Recurrence,
}

impl Pattern {
    pub fn angle_of(&self, track: u64) -> Turns {
        let extras = self.recurrence.count_up_to(track) as f64;
        Turns(self.angle + self.skew * track as f64 + self.extra * extras)
    }

    /// The first track after `track` with an unusual skew.
    pub fn next_extra(&self, track: u64) -> u64 {
        self.recurrence.first + self.recurrence.count_up_to(track) * self.recurrence.every
    }

    pub fn has_cylinders(&self) -> bool {
        self.recurrence.every <= MOST_SURFACES
    }

    /// Least squares. None if the samples cannot tell the recurrence from the skew.
    fn fit(recurrence: Recurrence, samples: &[Sample]) -> Option<Self> {
        let rows = || {
            let row = move |&(track, angle): &Sample| {
                [track as f64, recurrence.count_up_to(track) as f64, angle]
            };
            samples.iter().map(row)
        };
        let count = samples.len() as f64;
        let mean = rows().fold([0.0; 3], |sum, row| [0, 1, 2].map(|i| sum[i] + row[i] / count));
        let [mut tt, mut tb, mut bb, mut ta, mut ba] = [0.0; 5];
        for row in rows() {
            let (t, b, a) = (row[0] - mean[0], row[1] - mean[1], row[2] - mean[2]);
            (tt, tb, bb, ta, ba) = (tt + t * t, tb + t * b, bb + b * b, ta + t * a, ba + b * a);
        }
        let determinant = tt * bb - tb * tb;
        let (skew, extra) = if recurrence == Recurrence::NONE {
            (if tt > 0.0 { ta / tt } else { 0.0 }, 0.0)
        } else if determinant > 1e-3 * tt {
            ((ta * bb - ba * tb) / determinant, (ba * tt - ta * tb) / determinant)
        } else {
            return None;
        };
        Some(Self { angle: mean[2] - skew * mean[0] - extra * mean[1], skew, extra, recurrence })
    }

    fn errors(&self, samples: &[Sample]) -> impl Iterator<Item = f64> {
        samples.iter().map(|&(track, angle)| (angle - self.angle_of(track).0).abs())
    }

    /// The simplest pattern that explains `samples`, among the usual recurrences and `others`.
    fn choose(samples: &[Sample], others: &[Recurrence], tolerance: f64) -> Option<Self> {
        let cylinders = (2..=MOST_SURFACES)
            .flat_map(|every| (1..=every).map(move |first| Recurrence { first, every }));
        let cost = |pattern: &Self| {
            let complexity = match pattern.recurrence {
                Recurrence::NONE => 0.0,
                Recurrence { every: Recurrence::NEVER, .. } => 1.5,
                // With two surfaces either skew could be the cylinder's; it is the larger.
                _ => 1.6 + if pattern.extra < 0.0 { 0.1 } else { 0.0 },
            };
            pattern.errors(samples).map(|error| (error / tolerance).powi(2)).sum::<f64>()
                + complexity
        };
        [Recurrence::NONE, Recurrence::once(1)]
            .into_iter()
            .chain(others.iter().copied())
            .chain(cylinders)
            .filter_map(|recurrence| Self::fit(recurrence, samples))
            .filter(|pattern| pattern.errors(samples).all(|error| error <= tolerance))
            .map(|pattern| (cost(&pattern), pattern))
            .min_by(|a, b| a.0.total_cmp(&b.0))
            .map(|(_, pattern)| pattern)
    }
}

struct SkewFit<'a> {
    sampler: &'a mut AngleSampler,
    stretch: &'a Stretch,
    first: u64,
    /// In order of track.
    samples: Vec<Sample>,
    pattern: Pattern,
}

/// The pattern that begins at the first of `tracks`, and how many of them it holds for.
pub async fn measure(
    sampler: &mut AngleSampler,
    stretch: &Stretch,
    tracks: Range<u64>,
) -> Sampled<(Pattern, u64)> {
    let pattern = Pattern { angle: 0.0, skew: 0.0, extra: 0.0, recurrence: Recurrence::NONE };
    let mut random = fastrand::Rng::with_seed(stretch.boundary(tracks.start).0);
    let mut fit = SkewFit { sampler, stretch, first: tracks.start, samples: Vec::new(), pattern };
    let (mut count, mut checks) = (tracks.end - tracks.start, 0);
    let size = Size(stretch.track_size as u64);
    let precedent = fit.sampler.findings.precedents.get().skews.get(&size).copied();
    // The error of a skew grows with each track, so it serves only about as far as it was measured.
    if let Some((skew, _)) = precedent.filter(|(_, measured)| (8..=2 * measured).contains(&count))
        && fit.has_skew(skew, count, &mut random).await?
    {
        return Ok((fit.pattern, count));
    }
    (fit.samples, fit.pattern) = (Vec::new(), pattern);
    for track in 0..count.min(2) {
        let sample = fit.sample(track, true).await?;
        fit.admit(sample);
    }
    // Every round gains a track or a check, or gives up tracks, but bad luck could repeat itself.
    for _ in 0..400 {
        let last = fit.last();
        let track = if last + 1 < count {
            (last + 1 + last * 2 / 3 + random.u64(..=last / 5)).min(count - 1)
        } else if checks < SPOT_CHECKS + count.ilog2() / 2 && fit.samples.len() < count as usize {
            checks += 1;
            random.u64(..count)
        } else {
            break;
        };
        if !fit.agrees(track).await? {
            let misfit = fit.first_misfit(track).await?;
            checks = 0;
            if !fit.explain(misfit).await? {
                count = misfit;
            }
        }
    }
    let (samples, tolerance) = (&fit.samples, fit.sampler.tolerance());
    let simplest = Pattern::choose(samples, &[fit.pattern.recurrence], tolerance);
    let (pattern, count) = (simplest.unwrap_or(fit.pattern), fit.last() + 1);
    if pattern.recurrence == Recurrence::NONE
        && precedent.is_none_or(|(_, measured)| 2 * count > measured)
    {
        fit.sampler.findings.precedents.get().skews.insert(size, (pattern.skew, count));
    }
    Ok((pattern, count))
}

impl SkewFit<'_> {
    fn last(&self) -> u64 {
        self.samples.last().map_or(0, |sample| sample.0)
    }

    /// Reads the middle of the track, where a boundary that is a little off does no harm.
    async fn sample(&mut self, track: u64, settle: bool) -> Sampled<Sample> {
        let into = self.sampler.sectors(self.stretch.track_size / 2.0);
        let offset = self.stretch.boundary(self.first + track) + into - self.sampler.shape.sector;
        let seen = match settle {
            true => self.sampler.settled_angle(offset).await?,
            false => self.sampler.rough_angle(offset).await?,
        };
        let expected = self.pattern.angle_of(track);
        let angle = seen - Turns(into.0 as f64 / self.stretch.turn_size);
        Ok((track, (expected + (angle - expected).centred()).0))
    }

    /// Whether `count` tracks have this steady skew, by both ends and a few between.
    async fn has_skew(
        &mut self,
        skew: f64,
        count: u64,
        random: &mut fastrand::Rng,
    ) -> Sampled<bool> {
        let first = self.sample(0, true).await?;
        (self.pattern.angle, self.pattern.skew, self.samples) = (first.1, skew, vec![first]);
        let between = [0, 1, 2].map(|third| (count * third + random.u64(..count)) / 3);
        for track in [count - 1].into_iter().chain(between) {
            if !self.agrees(track).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Takes in `sample` if the present recurrence can account for it.
    fn admit(&mut self, sample: Sample) -> bool {
        let place = self.samples.partition_point(|known| known.0 < sample.0);
        self.samples.insert(place, sample);
        let tolerance = self.sampler.tolerance();
        let pattern = Pattern::fit(self.pattern.recurrence, &self.samples)
            .filter(|pattern| pattern.errors(&self.samples).all(|error| error <= tolerance));
        match pattern {
            Some(pattern) => self.pattern = pattern,
            None => drop(self.samples.remove(place)),
        }
        pattern.is_some()
    }

    async fn agrees(&mut self, track: u64) -> Sampled<bool> {
        if self.samples.iter().any(|known| known.0 == track) {
            return Ok(true);
        }
        let expected = self.pattern.angle_of(track).0;
        let rough = self.sample(track, false).await?;
        if (rough.1 - expected).abs() < self.sampler.tolerance() && self.admit(rough) {
            return Ok(true);
        }
        let settled = self.sample(track, true).await?;
        // A far sample bends the fit toward itself, so it must also be near what was expected.
        Ok((settled.1 - expected).abs() < 2.5 * self.sampler.tolerance() && self.admit(settled))
    }

    /// Drops the samples from `misfit` on, and bisects for where the pattern first fails.
    async fn first_misfit(&mut self, mut misfit: u64) -> Sampled<u64> {
        self.samples.retain(|known| known.0 < misfit);
        while self.last() + 1 < misfit {
            let middle = self.last().midpoint(misfit);
            if !self.agrees(middle).await? {
                misfit = middle;
            }
        }
        Ok(misfit)
    }

    /// Looks for another recurrence, under which `misfit` fits too.
    async fn explain(&mut self, misfit: u64) -> Sampled<bool> {
        let sample = self.sample(misfit, true).await?;
        self.samples.push(sample);
        let present = self.pattern.recurrence;
        let mut others = vec![Recurrence::once(misfit), present];
        if present.first < misfit {
            others.push(Recurrence { first: present.first, every: misfit - present.first });
        }
        let pattern = Pattern::choose(&self.samples, &others, self.sampler.tolerance());
        match pattern {
            Some(pattern) => self.pattern = pattern,
            None => drop(self.samples.pop()),
        }
        Ok(pattern.is_some())
    }
}
