//! A mean and a line that forget.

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

/// A least-squares line, for an x that varies by up to about one.
#[derive(Clone, Copy, Debug, Default)]
pub struct Line {
    x: Average<512>,
    x_squared: Average<512>,
    y: Average<512>,
    product: Average<512>,
}

impl Line {
    pub fn add(&mut self, x: f64, y: f64) {
        self.x.add(x);
        self.x_squared.add(x * x);
        self.y.add(y);
        self.product.add(x * y);
    }

    /// Of y.
    pub fn mean(&self) -> f64 {
        self.y.mean()
    }

    /// None before the first sample.
    pub fn at(&self, x: f64, typical_slope: f64) -> Option<f64> {
        Some(self.y.known()? + self.slope(typical_slope) * (x - self.x.mean()))
    }

    /// With little to go on, it leans to `typical`.
    pub fn slope(&self, typical: f64) -> f64 {
        let (x, lean) = (self.x.mean(), 0.25 / f64::from(self.x.samples() + 1));
        let covariance = self.product.mean() - x * self.y.mean() + lean * typical;
        covariance / (self.x_squared.mean() - x * x + lean)
    }
}
