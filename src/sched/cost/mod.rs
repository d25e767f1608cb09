//! What background work costs the foreground, and what it may cost.

mod baseline;
mod budget;
mod concurrency;
mod leases;
mod meter;

pub use self::budget::Budget;
use self::leases::Leases;
pub use self::meter::IdlePeriod;
use self::meter::Meter;
use super::Policy;
use super::queue::Job;
use crate::units::{DeviceOffset, Size, Span, Time};

/// Charges the budget with what the meter reads, and with what leases cost.
#[derive(Debug)]
pub struct Accounts {
    meter: Meter,
    budget: Budget,
    leases: Leases,
    raised: Option<f64>,
    had_work: bool,
    /// Whether the present busy period serves the load.
    is_loaded: bool,
}

impl Accounts {
    pub fn new(now: Time, disk: Size) -> Self {
        let (budget, leases, raised, had_work, is_loaded) = Default::default();
        Self { meter: Meter::new(now, disk), budget, leases, raised, had_work, is_loaded }
    }

    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    /// The foreground operations that have yet to end.
    pub fn outstanding(&self) -> usize {
        self.meter.outstanding()
    }

    /// The slowdown that a deadline needs, if that is more than the usual.
    pub fn raised(&self) -> Option<f64> {
        self.raised
    }

    /// How long a request that finds a background command in its way waits for it.
    pub fn mean_stall(&self) -> Option<Span> {
        self.meter.mean_stall.known().map(Span::from_secs_f64)
    }

    /// Sets the allowed slowdown, given what deadlines have `needed`.
    pub fn review(&mut self, has_work: bool, needed: Option<f64>, policy: &Policy) {
        if !std::mem::replace(&mut self.had_work, has_work) && has_work {
            self.budget.open();
        }
        self.raised = needed
            .map(|raised| raised.min(policy.max_slowdown))
            .filter(|raised| *raised > policy.slowdown);
        self.budget.allowed = self.raised.unwrap_or(0.0).max(policy.slowdown);
    }

    pub fn arrive(&mut self, now: Time) {
        self.leases.advance(now, self.outstanding());
        self.meter.arrive(now);
    }

    pub fn note_load(&mut self) {
        self.is_loaded = true;
    }

    pub fn note_round_trip(&mut self, time: Span) {
        self.meter.note_round_trip(time);
    }

    pub fn note_reordered(&mut self, requests: usize) {
        self.meter.note_reordered(requests);
    }

    pub fn background_done(&mut self, began: Time, now: Time, position: DeviceOffset) {
        self.meter.background_done(began, now, position);
    }

    /// `lost` is what filling its gap cost the job. If the load now pauses, it returns the idle
    /// period before this busy one.
    pub fn foreground_done(&mut self, now: Time, job: &Job, lost: Span) -> Option<IdlePeriod> {
        let requests = job.members.len();
        self.leases.advance(now, self.meter.outstanding());
        let reading = self.meter.foreground_done(now, (job.kind, job.extent), requests, lost);
        if !self.is_loaded {
            return None;
        }
        self.is_loaded = reading.ended.is_none();
        for index in 0..if self.leases.is_alone() { 0 } else { requests } {
            self.budget.record(
                reading.response,
                reading.delay,
                index == 0 && reading.ended.is_some(),
                reading.streaming && self.raised.is_none(),
            );
        }
        reading.ended
    }

    pub fn charge_delay(&mut self, delay: Span) {
        self.budget.charge_unseen(delay);
    }

    /// How many forced reads of `duration` the budget would pay for.
    pub fn savings(&mut self, duration: Span) -> f64 {
        // An open load passes a delay on until it next pauses, which may be at any price. It does
        // pause, though, or the disk could not carry it. So only a deadline forces reads into it.
        let guess = self.raised.map(|_| 2 * self.meter.outstanding() as u32 + 2);
        let Some(reach) = self.meter.clients().or(guess) else { return 0.0 };
        self.budget.savings_for(duration * f64::from(reach))
    }

    pub fn begin_lease(&mut self, now: Time) -> Result<(), Time> {
        self.leases.advance(now, self.meter.outstanding());
        let is_open = self.meter.clients().is_none();
        let before_lull = is_open && self.leases.has_load() && self.meter.outstanding() > 0;
        self.leases.begin(now, self.budget.allows_leases(), before_lull)
    }

    pub fn lease_length(&self) -> Span {
        Span::millis(if self.leases.has_load() { 5 } else { 30 })
    }

    pub fn end_lease(&mut self, now: Time, waited: Span) {
        self.leases.advance(now, self.meter.outstanding());
        let delay = self.leases.end(now, waited, self.meter.clients().is_some_and(|all| all > 1));
        delay.into_iter().for_each(|delay| self.budget.charge_lease(waited, delay));
    }
}
