//! The angle of a sector, from as few reads as the noise allows.

use std::collections::HashMap;

use smallvec::SmallVec;

use super::findings::Findings;
use super::line::{Shared, suspend};
use crate::drive::DeviceShape;
use crate::units::{DeviceOffset, Size, Turns};

const MOST_SAMPLES: usize = 9;
/// A sample up to this much before others shows that they were late.
const LATE_REACH: f64 = 0.4;

/// A sector that gives no angle.
#[derive(Clone, Copy, Debug)]
pub struct Unreadable(pub DeviceOffset);

pub type Sampled<T> = Result<T, Unreadable>;

/// Where a search leaves the sector that it wants, and finds the angle at which the read ended.
#[derive(Default)]
pub struct Mailbox {
    pub wanted: DeviceOffset,
    pub answer: Option<Sampled<Turns>>,
}

pub struct AngleSampler {
    pub shape: DeviceShape,
    pub findings: Findings,
    mailbox: Shared<Mailbox>,
    seen: HashMap<DeviceOffset, SmallVec<[Turns; 4]>>,
}

impl AngleSampler {
    pub fn new(shape: DeviceShape, mailbox: Shared<Mailbox>, findings: Findings) -> Self {
        Self { shape, findings, mailbox, seen: HashMap::new() }
    }

    /// How far apart, in turns, two prompt samples of one sector may be.
    pub fn tolerance(&self) -> f64 {
        self.findings.tolerance.get().0
    }

    /// The nearest whole number of sectors, and at least one.
    pub fn sectors(&self, bytes: f64) -> Size {
        Size(((bytes / self.shape.sector.0 as f64).round() as u64).max(1) * self.shape.sector.0)
    }

    pub fn forget_before(&mut self, offset: DeviceOffset) {
        self.seen.retain(|&seen, _| seen >= offset);
    }

    pub fn forget_all(&mut self) {
        self.seen.clear();
    }

    /// The angle of the sector's end from as little as one read. It may be late by any amount.
    pub async fn rough_angle(&mut self, offset: DeviceOffset) -> Sampled<Turns> {
        if !self.seen.contains_key(&offset) {
            self.read(offset).await?;
        }
        Ok(consensus(&self.seen[&offset], self.tolerance()).0)
    }

    /// The angle of the sector's end, once the earliest samples agree.
    pub async fn settled_angle(&mut self, offset: DeviceOffset) -> Sampled<Turns> {
        self.rough_angle(offset).await?;
        loop {
            let samples = &self.seen[&offset];
            let (angle, agreed) = consensus(samples, self.tolerance());
            if agreed || samples.len() >= MOST_SAMPLES {
                return Ok(angle);
            }
            self.read(offset).await?;
        }
    }

    /// Takes one more sample, however many agree already.
    pub async fn read(&mut self, offset: DeviceOffset) -> Sampled<()> {
        self.mailbox.get().wanted = offset;
        suspend().await;
        let angle =
            self.mailbox.get().answer.take().expect("a search goes on once it is answered")?;
        self.seen.entry(offset).or_default().push(angle.wrapped());
        Ok(())
    }
}

/// The likeliest angle, and whether it is certain enough. Samples are never early, so a group
/// counts for less with every sample that came before it.
pub fn consensus(samples: &[Turns], tolerance: f64) -> (Turns, bool) {
    let judge = |&first: &Turns| {
        let after = || samples.iter().map(move |&other| (other - first).centred().0);
        let group = || after().filter(|after| (0.0..=tolerance).contains(after));
        let earlier = after().filter(|after| (-LATE_REACH..0.0).contains(after)).count() as f64;
        let size = group().count() as f64;
        (size - 1.01 * earlier, first + Turns(group().sum::<f64>() / size))
    };
    let best = samples.iter().map(judge).max_by(|a, b| a.0.total_cmp(&b.0));
    best.map_or((Turns(0.0), false), |(weight, angle)| (angle, weight > 1.5))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn late_samples_that_agree_do_not_outvote_an_earlier_one() {
        assert!(!consensus(&[0.31, 0.312, 0.2].map(Turns), 0.005).1);
        let (angle, agreed) = consensus(&[0.31, 0.312, 0.2, 0.202].map(Turns), 0.005);
        assert!(agreed && (angle.0 - 0.201).abs() < 1e-9);
    }

    #[test]
    fn samples_agree_across_angle_zero() {
        let (angle, agreed) = consensus(&[0.001, 0.999].map(Turns), 0.005);
        assert!(agreed && angle.centred().0.abs() < 1e-9);
    }
}
