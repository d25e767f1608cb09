//! A mean that forgets.

/// The plain mean of the first `MEMORY` samples, and an exponential one after that.
#[derive(Clone, Copy, Debug, Default)]
pub struct Average<const MEMORY: u32> {
    mean: f64,
    samples: u32,
}

impl<const MEMORY: u32> Average<MEMORY> {
    pub fn add(&mut self, sample: f64) {
        self.samples = MEMORY.min(self.samples + 1);
        self.mean += (sample - self.mean) / f64::from(self.samples);
    }

    /// Adds to the latest sample, but keeps the mean from falling below zero.
    pub fn top_up(&mut self, amount: f64) {
        if self.samples > 0 {
            self.mean = (self.mean + amount / f64::from(self.samples)).max(0.0);
        }
    }

    /// Zero before the first sample.
    pub fn mean(&self) -> f64 {
        self.mean
    }

    pub fn known(&self) -> Option<f64> {
        (self.samples > 0).then_some(self.mean)
    }

    /// The sum of the samples that it remembers.
    pub fn total(&self) -> f64 {
        self.mean * f64::from(self.samples)
    }

    pub fn samples(&self) -> u32 {
        self.samples
    }
}
