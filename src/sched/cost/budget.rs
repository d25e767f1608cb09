//! The one account that gaps, idle windows and forced reads draw on: the closed loop.
//!
//! Every foreground request pays in the allowed share of its undisturbed response, and takes out
//! the delay that it suffered. While the balance stays bounded, the slowdown is the allowed one,
//! however wrong the models that plan the spending are.

use crate::sched::average::Average;
use crate::units::Span;

/// The share of the allowed slowdown that is aimed at, to leave room for the estimate's error.
const AIM: f64 = 0.92;
/// What a stream that keeps the disk at full rate pays in, as a share of the usual. To break into
/// one costs two seeks and its look-ahead, so it buys very little.
const SPARED: f64 = 0.25;
/// The balance is judged against this share of what the remembered requests paid in.
const SCALE: f64 = 0.3;
/// And against no fewer responses than this, or one request's luck would stop the work.
const LEAST_SCALE: f64 = 3.0;
/// How many times its income an idle period may spend while there are savings.
const MOST_GAIN: f64 = 2.0;
/// The most that may be saved, in those units, beyond the price of one forced read.
const SAVINGS: f64 = 1.5;
/// Further savings, up to this, are kept for when blocks are costlier. While the balance is below
/// the second figure they add at most the third, one point, to the slowdown.
const RESERVE: f64 = 32.0;
const RESERVE_BELOW: f64 = 0.5;
const RESERVE_RATE: f64 = 0.01;
/// Gaps cost least for what they bring, so they stop last: at this debt.
const GAP_DEBT: f64 = 2.0;
/// The share of the income that leases may claim, whatever the others spend.
const LEASE_SHARE: f64 = 0.5;
/// Debt beyond both of these is written off, so that one run up under a heavy load cannot starve
/// the tasks for hours under a light one. Nothing is spent by choice that deep in debt.
const DEEPEST_DEBT: (f64, Span) = (8.0, Span::secs(2));

#[derive(Debug, Default)]
pub struct Budget {
    pub allowed: f64,
    /// In seconds of delay.
    balance: f64,
    /// The price of the forced read that is being saved for.
    saving_for: f64,
    /// What leases may still spend while the balance is negative.
    lease_allowance: f64,
    /// Savings beyond those that may be spent at once.
    reserve: f64,

    /// Seconds for each request, and the share of requests that end a busy period.
    undisturbed: Average<1024>,
    ends_period: Average<1024>,
    shown: [Average<2048>; 2],
    totals: [f64; 2],
    pub requests: u64,
}

impl Budget {
    /// Starts afresh as work begins: nothing is saved while there is nothing to spend it on.
    pub fn open(&mut self) {
        self.balance = self.balance.min(0.0);
        self.shown = Default::default();
        self.reserve = 0.0;
    }

    /// A request that is `spared` pays in less.
    pub fn record(&mut self, response: Span, delay: Span, ends_period: bool, spared: bool) {
        let (undisturbed, delay) = ((response - delay).as_secs_f64(), delay.as_secs_f64());
        self.undisturbed.add(undisturbed);
        self.ends_period.add(f64::from(u8::from(ends_period)));
        for (index, seconds) in [undisturbed, delay].into_iter().enumerate() {
            self.shown[index].add(seconds);
            self.totals[index] += seconds;
        }
        self.requests += 1;
        let income = AIM * self.allowed * undisturbed * if spared { SPARED } else { 1.0 };
        self.lease_allowance = (self.lease_allowance + LEASE_SHARE * income).min(self.scale());
        let short = self.balance < RESERVE_BELOW * self.scale();
        let drawn =
            if short { self.reserve.min(income).min(RESERVE_RATE * undisturbed) } else { 0.0 };
        self.reserve -= drawn;
        self.adjust(income + drawn - delay);
    }

    /// The lease's own requests, which took `waited`, have paid in as if they were the load's.
    pub fn charge_lease(&mut self, waited: Span, delay: Span) {
        let (waited, delay) = (waited.as_secs_f64(), delay.as_secs_f64());
        for (index, seconds) in [-waited, delay].into_iter().enumerate() {
            self.shown[index].top_up(seconds);
            self.totals[index] = (self.totals[index] + seconds).max(0.0);
        }
        if delay > 0.0 {
            let price = AIM * self.allowed * waited + delay;
            self.lease_allowance = (self.lease_allowance - price).max(-self.scale());
            self.adjust(-price);
        }
    }

    /// A delay that no recorded response includes.
    pub fn charge_unseen(&mut self, delay: Span) {
        self.shown[1].top_up(delay.as_secs_f64());
        self.totals[1] += delay.as_secs_f64();
        self.adjust(-delay.as_secs_f64());
    }

    pub fn allows_leases(&self) -> bool {
        self.balance >= 0.0 || self.lease_allowance > 0.0
    }

    fn adjust(&mut self, seconds: f64) {
        let balance = self.balance + seconds;
        let floor = -(DEEPEST_DEBT.0 * self.scale()).max(DEEPEST_DEBT.1.as_secs_f64());
        self.balance = balance.clamp(floor, SAVINGS * self.scale() + self.saving_for);
        self.reserve =
            (self.reserve + (balance - self.balance).max(0.0)).min(RESERVE * self.scale());
    }

    /// What is owed beyond the balance's ordinary swings.
    pub fn debt(&self) -> Span {
        Span::from_secs_f64((-self.balance - GAP_DEBT * self.scale()).max(0.0))
    }

    fn scale(&self) -> f64 {
        (SCALE * self.allowed * self.undisturbed.total())
            .max(LEAST_SCALE * self.undisturbed.mean())
            .max(1e-9)
    }

    /// Above one in credit, below it in debt.
    pub fn gain(&self) -> f64 {
        (self.balance / self.scale()).min(MOST_GAIN.ln()).exp()
    }

    /// The delay that the next idle period may be expected to cause.
    pub fn per_idle_period(&self) -> Span {
        let income =
            AIM * self.allowed * self.undisturbed.mean() / self.ends_period.mean().max(1e-3);
        Span::from_secs_f64(income * self.gain())
    }

    pub fn allows_gaps(&self) -> bool {
        self.balance >= -GAP_DEBT * self.scale()
    }

    /// How much is saved, as a multiple of what a forced read at `price` should wait for.
    pub fn savings_for(&mut self, price: Span) -> f64 {
        self.saving_for = price.as_secs_f64();
        self.balance / self.saving_for.max(1e-9)
    }

    pub fn mean_undisturbed(&self) -> Span {
        Span::from_secs_f64(self.undisturbed.mean())
    }

    pub fn mean_response(&self) -> Span {
        Span::from_secs_f64(self.shown[0].mean() + self.shown[1].mean())
    }

    /// Over the last few thousand requests, and since the start.
    pub fn slowdown(&self) -> (f64, f64) {
        let ratio =
            |[base, delay]: [f64; 2]| if base > 0.0 { (delay / base).max(0.0) } else { 0.0 };
        (ratio(self.shown.map(|average| average.mean())), ratio(self.totals))
    }
}
