//! What background work costs the foreground, and what it may cost.

mod baseline;
mod budget;
mod concurrency;
mod experiment;
mod leases;
mod meter;

pub use self::budget::{Budget, Price};
use self::experiment::Experiment;
pub use self::experiment::Measurement;
use self::leases::Leases;
pub use self::meter::IdlePeriod;
use self::meter::Meter;
use super::Policy;
use super::average::Average;
use super::queue::Job;
use crate::units::{DeviceOffset, Size, Span, Time};

/// The share of the allowed slowdown that is spent before anything has been measured, and once all
/// is known. Under a load that a delay makes burstier, the truth is up to 1.4 times the meter.
const AIM: (f64, f64) = (0.85, 0.97);

/// Where the mount is measured to be quicker than the meter says, at most this share of the allowed
/// slowdown is spent on top. It bounds the harm from a measurement that is wrong.
const MOST_CREDIT: f64 = 0.5;

/// The meter's readings, in seconds: the undisturbed response, and the delay.
#[derive(Debug, Default)]
struct Readings {
    recent: [Average<2048>; 2],
    totals: [f64; 2],
    /// The undisturbed response while there was background work.
    beside_work: f64,
    requests: u64,
}

impl Readings {
    fn record(&mut self, response: Span, delay: Span, has_work: bool) {
        for (index, time) in [response - delay, delay].into_iter().enumerate() {
            self.recent[index].add(time.as_secs_f64());
            self.totals[index] += time.as_secs_f64();
        }
        self.beside_work += if has_work { (response - delay).as_secs_f64() } else { 0.0 };
        self.requests += 1;
    }

    /// Changes the latest reading.
    fn amend(&mut self, undisturbed: Span, delay: Span) {
        for (index, time) in [undisturbed, delay].into_iter().enumerate() {
            self.recent[index].top_up(time.as_secs_f64());
            self.totals[index] = (self.totals[index] + time.as_secs_f64()).max(0.0);
        }
    }
}

/// The slowdown, as `status` shows it.
#[derive(Clone, Copy, Debug)]
pub struct Slowdown {
    /// The meter's estimate with the experiment's correction: of the last few thousand requests,
    /// and since the start.
    pub recent: f64,
    pub since_start: f64,
    pub measured: Option<Measurement>,
    pub requests: u64,
    pub mean_response: Span,
}

/// Charges the budget with what the meter reads, what the experiment finds that it misses, and
/// what leases cost.
#[derive(Debug)]
pub struct Accounts {
    pub budget: Budget,
    pub experiment: Experiment,
    meter: Meter,
    readings: Readings,
    leases: Leases,
    raised: Option<f64>,
    has_work: bool,
    /// Whether the present busy period serves the load.
    is_loaded: bool,
    /// How many of the next requests to end have waited for a bad sector.
    excused: usize,
}

impl Accounts {
    pub fn new(now: Time, disk: Size) -> Self {
        let (budget, readings, leases, raised, has_work, is_loaded, excused) = Default::default();
        let (meter, experiment) = (Meter::new(now, disk), Experiment::new(now));
        Self { budget, experiment, meter, readings, leases, raised, has_work, is_loaded, excused }
    }

    pub fn meter(&mut self) -> &mut Meter {
        &mut self.meter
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

    /// Where a long sequential read has got to, if the latest request was part of one.
    pub fn stream(&self) -> Option<DeviceOffset> {
        self.meter.stream()
    }

    /// Sets the allowed slowdown, given what deadlines have `needed`.
    pub fn review(&mut self, now: Time, has_work: bool, needed: Option<f64>, policy: &Policy) {
        self.has_work = has_work;
        self.raised = needed
            .map(|raised| raised.min(policy.max_slowdown))
            .filter(|raised| *raised > policy.slowdown);
        let allowed = self.raised.unwrap_or(0.0).max(policy.slowdown);
        self.experiment.advance(now, has_work, self.budget.mean_undisturbed(), allowed);
        let known = self
            .experiment
            .measurement()
            .map_or(0.0, |own| allowed / (allowed + own.margin + 1e-9));
        self.budget.allowed = allowed;
        let rate = allowed * (AIM.0 + (AIM.1 - AIM.0) * known)
            - self.correction().max(-MOST_CREDIT * allowed);
        // Only a stream does a task's work for it, and a deadline needs every byte however dear.
        let may_spare = self.stream().is_some() && self.raised.is_none();
        self.budget.rate = if may_spare { rate * self.budget.share_worth_spending() } else { rate };
    }

    fn correction(&self) -> f64 {
        if self.has_work { self.experiment.correction() } else { 0.0 }
    }

    pub fn arrive(&mut self, now: Time) {
        self.leases.advance(now, self.outstanding());
        self.meter.arrive(now);
    }

    pub fn note_load(&mut self) {
        self.is_loaded = true;
    }

    /// Notes a request that was answered as it came, from the write buffer.
    pub fn answered_at_once(&mut self, now: Time) {
        if self.is_loaded {
            self.record(now, Span::ZERO, Span::ZERO, 1);
        }
    }

    /// Notes a job that the drive's cache took while the head was busy with another.
    pub fn overtook(&mut self, now: Time, job: &Job, sent: Time) {
        self.leases.advance(now, self.meter.outstanding());
        for member in &job.members {
            let (response, lag) = self.meter.withdraw(now, member.arrived);
            let delay = (sent - member.arrived).min(lag).min(response).max(Span::ZERO);
            self.record(now, response, delay, usize::from(self.is_loaded));
        }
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
        self.record(now, reading.response, reading.delay, requests);
        reading.ended
    }

    fn record(&mut self, now: Time, response: Span, delay: Span, requests: usize) {
        let excused = requests.min(self.excused);
        self.excused -= excused;
        for _ in excused..if self.leases.is_alone() { 0 } else { requests } {
            self.budget.record(response, delay, self.has_work);
            self.readings.record(response, delay, self.has_work);
            self.experiment.record(now, response, delay);
        }
    }

    /// Notes a read that failed or crawled, which is no part of the slowdown. In the background,
    /// those have a share of the time of their own.
    pub fn note_wasted(&mut self, began: Time, now: Time, position: DeviceOffset) {
        self.meter.set_aside(began, now, Some(position));
        self.experiment.discard_block();
        self.excused = self.outstanding();
    }

    pub fn charge_delay(&mut self, delay: Span) {
        self.readings.amend(Span::ZERO, delay);
        self.budget.charge(delay);
    }

    /// How many requests a forced read would delay. An open load passes a delay on until it next
    /// pauses, which may be at any price. It does pause, though, or the disk could not carry it. So
    /// only a deadline forces reads into it.
    pub fn reach_of_forcing(&self) -> Option<f64> {
        let guess = self.raised.map(|_| 2 * self.meter.outstanding() as u32 + 2);
        self.meter.clients().or(guess).map(f64::from)
    }

    pub fn begin_lease(&mut self, now: Time) -> Result<(), Time> {
        self.leases.advance(now, self.meter.outstanding());
        let is_open = self.meter.clients().is_none();
        let before_lull = is_open && self.leases.has_load() && self.meter.outstanding() > 0;
        let affordable = self.budget.allows_unpriced() || self.budget.is_in_credit();
        self.leases.begin(
            now,
            affordable && self.experiment.control_until(now).is_none(),
            before_lull,
        )
    }

    pub fn lease_length(&self) -> Span {
        Span::millis(if self.leases.has_load() { 5 } else { 30 })
    }

    /// The lease's own requests, which took `waited`, have paid in as if they were the load's.
    pub fn end_lease(&mut self, now: Time, waited: Span) {
        self.leases.advance(now, self.meter.outstanding());
        let is_closed = self.meter.clients().is_some_and(|all| all > 1);
        let Some(delay) = self.leases.end(now, waited, is_closed) else { return };
        self.readings.amend(Span::ZERO - waited, delay);
        if delay > Span::ZERO {
            let cost = waited * self.budget.rate.max(0.0) + delay;
            self.budget.claim_unpriced(cost);
            self.budget.charge(cost);
        }
    }

    pub fn slowdown(&self) -> Slowdown {
        let Readings { recent, totals, beside_work, requests } = self.readings;
        let ratio = |base: f64, delay: f64| if base > 0.0 { (delay / base).max(0.0) } else { 0.0 };
        let [base, delay] = recent.map(|average| average.mean());
        Slowdown {
            recent: ratio(base, delay + base * self.correction()),
            since_start: ratio(
                totals[0],
                totals[1] + beside_work * self.experiment.mean_correction(),
            ),
            measured: self.experiment.measurement(),
            requests,
            mean_response: Span::from_secs_f64(base + delay),
        }
    }
}
