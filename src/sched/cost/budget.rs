//! The one account that all background work draws on, and the one feedback loop.
//!
//! Every foreground request pays in the allowed share of its undisturbed response, and takes out
//! the delay that it suffered. While the balance stays bounded, the slowdown is the allowed one,
//! however wrong the plans for spending are. The loop holds the balance near zero by a *price*: the
//! bytes that an opportunity must bring for each second of delay. Idle windows and forced reads
//! are all judged by it, so the budget goes to the best bargains of either kind.

use crate::sched::Source;
use crate::sched::average::Average;
use crate::units::{Size, Span};

/// The balance is judged against this share of what the last thousand requests paid in, so the
/// slowdown holds over any few thousand.
const SCALE: f64 = 0.3;
/// And against no fewer responses than this, or one request's luck would stop the work.
const LEAST_SCALE: f64 = 3.0;
/// In those units: the most that is saved, and the debt at which work that has no price stops.
const SWING: f64 = 2.0;
/// The debt at which the rest stops too. The price is by then 400 times its level.
const LAST_DEBT: f64 = 6.0;
/// A balance of one unit moves the price by a factor of e at once, and again in this many requests.
/// That is about the requests that pay in a unit, which damps the loop.
const SETTLING: f64 = 300.0;
/// Bytes a second of delay, at the start: a scattered read's worth of streaming, for a tenth of it.
const FIRST_PRICE: f64 = 1e9;
/// Below the first, a request would wait a second for two blocks. Above the second nothing is cheap enough.
const PRICES: (f64, f64) = (1e4, 1e12);
/// Nothing is bought at a rate at which the whole budget would add less than this share to the work.
const WORTHWHILE: f64 = 0.1;
/// Where no bargain is that good, this share of the income goes on finding out whether it still is so.
const SAMPLING: f64 = 0.03;
/// A pause in which more is read, which takes seconds, is a break in the load and no guide to it.
const MOST_IN_A_PAUSE: Size = Size::mib(256);
/// The share of the income that work with no bytes to show, such as leases and probes, may claim.
const UNPRICED_SHARE: f64 = 0.33;
/// Debt beyond both of these is written off, so that one run up under a heavy load cannot starve
/// the tasks for hours under a light one. Nothing is spent by choice that deep in debt.
const DEEPEST_DEBT: (f64, Span) = (16.0, Span::secs(2));

/// What a delay must bring, in bytes for each second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Price(pub f64);

#[derive(Debug)]
pub struct Budget {
    /// The share of each undisturbed response that is paid in.
    pub rate: f64,
    /// The slowdown in force, which sets the scale.
    pub allowed: f64,
    /// In seconds of delay.
    balance: f64,
    /// The price at a balance of zero.
    level: f64,
    /// The cost of the latest forced stretch that was on offer, and whether it is being saved for.
    saving_for: f64,
    is_saving: bool,
    /// What unpriced work may still claim.
    unpriced: f64,
    /// Seconds for each request.
    undisturbed: Average<1024>,
    /// The tasks' bytes for each request: those that the foreground read anyway, and the others.
    shared: Average<1024>,
    bought: Average<1024>,
    /// What has been bought since the last request.
    in_pause: Size,
    /// Bought bytes and seconds of delay, over long enough to hold some even when few are bought.
    bargains: [Average<16384>; 2],
}

impl Default for Budget {
    fn default() -> Self {
        let (rate, allowed, balance, saving_for, is_saving, unpriced) = Default::default();
        let (undisturbed, shared, bought, in_pause, bargains) = Default::default();
        Self {
            rate,
            allowed,
            balance,
            level: FIRST_PRICE,
            saving_for,
            is_saving,
            unpriced,
            undisturbed,
            shared,
            bought,
            in_pause,
            bargains,
        }
    }
}

impl Budget {
    /// Nothing is saved unless there is work to spend on. The price stands still then, and also
    /// in deep debt, which raises it enough for as long as it lasts.
    pub fn record(&mut self, response: Span, delay: Span, has_work: bool) {
        let undisturbed = (response - delay).as_secs_f64();
        self.undisturbed.add(undisturbed);
        self.bargains[0].add(0.0);
        self.bargains[1].add(delay.as_secs_f64());
        self.in_pause = Size::ZERO;
        self.shared.add(0.0);
        self.bought.add(0.0);
        let (income, scale) = (self.rate * undisturbed, self.scale());
        self.unpriced = (self.unpriced + UNPRICED_SHARE * income).min(scale);
        self.adjust(income - delay.as_secs_f64());
        if !has_work {
            self.balance = self.balance.min(0.0);
        } else if (!self.is_saving || self.balance < 0.0) && self.debt() == Span::ZERO {
            let level = self.level * (-self.pressure() / SETTLING).exp();
            let usual = self.bought.mean() / (self.allowed * self.undisturbed.mean()).max(1e-9);
            self.level = level.max(WORTHWHILE * usual).clamp(PRICES.0, PRICES.1);
        }
    }

    /// Notes bytes that a task has got.
    pub fn note_work(&mut self, bytes: Size, source: Source) {
        if source == Source::Shared {
            return self.shared.top_up(bytes.0 as f64);
        }
        let bytes = bytes.min(MOST_IN_A_PAUSE - self.in_pause);
        self.in_pause += bytes;
        self.bought.top_up(bytes.0 as f64);
        self.bargains[0].top_up(bytes.0 as f64);
    }

    /// The share of the income that is worth spending. Where all of it would add little to what the
    /// foreground reads anyway, that is only enough to go on knowing so.
    pub fn share_worth_spending(&self) -> f64 {
        let income = self.allowed * self.undisturbed.mean();
        let [bytes, delay] = self.bargains.map(|own| own.mean());
        let is_futile = bytes * income < WORTHWHILE * self.shared.mean() * delay;
        if is_futile { SAMPLING } else { 1.0 }
    }

    /// A delay that no recorded response includes.
    pub fn charge(&mut self, delay: Span) {
        self.adjust(-delay.as_secs_f64());
    }

    fn adjust(&mut self, seconds: f64) {
        let floor = -(DEEPEST_DEBT.0 * self.scale()).max(DEEPEST_DEBT.1.as_secs_f64());
        self.balance =
            (self.balance + seconds).clamp(floor, SWING * self.scale() + self.saving_for);
    }

    fn scale(&self) -> f64 {
        (SCALE * self.allowed * self.undisturbed.total())
            .max(LEAST_SCALE * self.undisturbed.mean())
            .max(1e-9)
    }

    fn pressure(&self) -> f64 {
        (self.balance / self.scale()).clamp(-SWING, SWING)
    }

    /// What is owed beyond the balance's ordinary swings.
    pub fn debt(&self) -> Span {
        Span::from_secs_f64((-self.balance - SWING * self.scale()).max(0.0))
    }

    /// None while nothing may be spent.
    pub fn price(&self) -> Option<Price> {
        let units = (self.balance / self.scale()).min(SWING);
        (units > -LAST_DEBT && self.rate > 0.0).then(|| Price(self.level * (-units).exp()))
    }

    /// Gaps cost so little for what they bring that they need no price.
    pub fn allows_gaps(&self) -> bool {
        self.debt() == Span::ZERO && self.rate > 0.0
    }

    pub fn is_in_credit(&self) -> bool {
        self.balance > 0.0
    }

    /// Whether to buy these bytes at this cost, which must be saved up first. The price does not
    /// sink meanwhile, or worse bargains would take the savings.
    pub fn buys(&mut self, offer: Option<(Size, Span)>) -> bool {
        let bargain =
            offer.filter(|(bytes, cost)| bytes.0 as f64 >= self.level * cost.as_secs_f64());
        let cost = bargain.map(|(_, cost)| cost.as_secs_f64());
        let buys = cost.is_some_and(|cost| self.balance >= cost);
        self.saving_for = cost.unwrap_or(self.saving_for);
        self.is_saving = cost.is_some() && !buys;
        buys
    }

    /// Whether unpriced work may go: from its own share, or from savings that nothing else wants.
    pub fn allows_unpriced(&self) -> bool {
        (self.unpriced > 0.0 && self.debt() == Span::ZERO)
            || self.balance >= self.scale() + self.saving_for
    }

    /// Counts `cost` against that share. The balance pays when the delay is felt.
    pub fn claim_unpriced(&mut self, cost: Span) {
        self.unpriced = self.unpriced.max(0.0) - cost.as_secs_f64();
    }

    pub fn mean_undisturbed(&self) -> Span {
        Span::from_secs_f64(self.undisturbed.mean())
    }
}
