//! Estimates how much later than otherwise each foreground request ends.
//!
//! It keeps a shadow of the queue as it would have run with no background work. The real disk is
//! behind the shadow by a *lag*. Waiting for a background command, a lost turn and a slower
//! service each add to the lag; it drains while the shadow would have been idle; and every
//! request that ends meanwhile is late by it.

use std::collections::VecDeque;

use super::baseline::{Baseline, Judgement, Service};
use super::concurrency::ConcurrencyEstimate;
use crate::drive::Kind;
use crate::sched::average::Average;
use crate::units::{DeviceOffset, Extent, Size, Span, Time};

/// How many separate delays the lag is made of at most.
const DELAYS: usize = 64;
/// Requests that a program sends together reach the daemon within this. No lag brought them.
const BUNCH: Span = Span::millis(1);
/// A command that holds the disk for longer than this has met a bad sector or a spin-up. Counting
/// all of that would leave a debt that a light load takes days to repay.
const LONGEST_STALL: Span = Span::millis(150);
/// In an open load a delay is followed until the disk idles, or through this many requests.
const OPEN_REACH: u32 = 1 << 15;

/// A part of the lag, and the count of requests at which it arose.
#[derive(Clone, Copy, Debug)]
struct Delay {
    amount: Span,
    since: u64,
}

/// A pause in the foreground, and what a delay at its end would have cost.
#[derive(Clone, Copy, Debug)]
pub struct IdlePeriod {
    pub length: Span,
    /// The requests that a delay to the first one reaches.
    pub followers: u32,
    /// What the first one loses if the head is moved during the pause.
    pub exposure: Span,
}

/// What one foreground command came to.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    /// The mean response of its requests, and the part that background work caused.
    pub response: Span,
    pub delay: Span,
    /// If the foreground is now idle: the pause before the busy period that has ended.
    pub ended: Option<IdlePeriod>,
}

#[derive(Debug)]
pub struct Meter {
    baseline: Baseline,
    concurrency: ConcurrencyEstimate,
    /// The arrivals of outstanding requests. They are matched with completions in order, which
    /// keeps totals right however the disk reorders them.
    arrivals: VecDeque<Time>,
    last_done: Time,
    completed: u64,
    lag: VecDeque<Delay>,
    /// How long background commands have held up the oldest outstanding request.
    stall: Span,
    /// And how long other commands have, such as the write buffer's.
    aside: Span,
    /// Until this count of requests, a forced command has upset the order of the queue.
    reordered_until: u64,
    /// The part of any command's time that overlaps the one before: the quickest seen lately.
    overhead: Span,
    period: Option<IdlePeriod>,
    pub(super) mean_stall: Average<256>,
}

impl Meter {
    pub fn new(now: Time, disk: Size) -> Self {
        Self {
            baseline: Baseline::new(disk),
            concurrency: ConcurrencyEstimate::default(),
            arrivals: VecDeque::new(),
            last_done: now,
            completed: 0,
            lag: VecDeque::new(),
            stall: Span::ZERO,
            aside: Span::ZERO,
            reordered_until: 0,
            overhead: Span::ZERO,
            period: None,
            mean_stall: Average::default(),
        }
    }

    pub fn outstanding(&self) -> usize {
        self.arrivals.len()
    }

    /// How many clients wait on the disk. None for an open load.
    pub fn clients(&self) -> Option<u32> {
        self.concurrency.clients().map(|clients| clients.max(self.arrivals.len() as u32))
    }

    /// How many requests a delay now would reach, if the disk stayed busy.
    fn reach(&self) -> u32 {
        self.clients().unwrap_or(OPEN_REACH)
    }

    pub fn arrive(&mut self, now: Time) {
        self.concurrency.arrive(now, self.arrivals.len());
        if self.arrivals.is_empty() {
            let length = now - self.last_done;
            self.period = Some(IdlePeriod { length, followers: 0, exposure: Span::ZERO });
        }
        self.arrivals.push_back(now);
    }

    /// Notes the time of a read that was alone on the device.
    pub fn note_round_trip(&mut self, time: Span) {
        // Anything slower than this went to the platter, and says nothing of the overhead.
        if time < Span::micros(300) {
            self.overhead = (time * 0.5).min(self.overhead + Span::micros(1));
        }
    }

    /// Notes that the next `requests` are served with less choice than they would have been.
    pub fn note_reordered(&mut self, requests: usize) {
        self.reordered_until = self.reordered_until.max(self.completed + requests as u64);
    }

    /// Notes a command outside a gap that had the disk from `began` until `now`.
    pub fn background_done(&mut self, began: Time, now: Time, position: DeviceOffset) {
        self.baseline.displace(position);
        self.stall += self.held_up(began, now).min(LONGEST_STALL);
    }

    pub fn gap_done(&mut self) {
        self.baseline.disturb_streams();
    }

    /// The same for a command whose time is neither a delay nor a request's service. A flush has
    /// no `position`.
    pub fn set_aside(&mut self, began: Time, now: Time, position: Option<DeviceOffset>) {
        position.into_iter().for_each(|position| self.baseline.follow(position));
        self.aside += self.held_up(began, now);
    }

    fn held_up(&self, began: Time, now: Time) -> Span {
        let from = |&arrived: &Time| began.max(self.last_done).max(arrived + self.overhead);
        self.arrivals.front().map_or(Span::ZERO, |arrived| (now - from(arrived)).max(Span::ZERO))
    }

    pub fn stream(&self) -> Option<DeviceOffset> {
        self.baseline.stream()
    }

    /// Takes out a request that never queued for the head, and returns its response and the
    /// present lag. Another must be outstanding.
    pub fn withdraw(&mut self, now: Time, arrived: Time) -> (Span, Span) {
        self.concurrency.advance(now, self.arrivals.len());
        let index = self.arrivals.partition_point(|other| *other < arrived);
        let arrived =
            self.arrivals.remove(index.min(self.arrivals.len() - 1)).expect("it has arrived");
        (now - arrived, self.lag() + self.stall)
    }

    /// Notes a command for `requests` requests. `lost` is what filling its gap cost it.
    pub fn foreground_done(
        &mut self,
        now: Time,
        access: (Kind, Extent),
        requests: usize,
        lost: Span,
    ) -> Reading {
        self.concurrency.advance(now, self.arrivals.len());
        let arrived = self.arrivals[0];
        self.drain_lag(arrived);
        let [stall, aside] = [&mut self.stall, &mut self.aside].map(std::mem::take);
        let (began, lag) = (arrived.max(self.last_done) + stall, self.lag() + stall);
        let arrived_by =
            |time: Time| self.arrivals.partition_point(|own| *own <= time.max(arrived + BUNCH));
        // In a closed load the arrivals are late too, so the lag brings no more of them.
        let lag = if self.reach() as usize > 4 * self.arrivals.len() { lag } else { Span::ZERO };
        let service = Service {
            choices: [arrived_by(began), arrived_by(began - lag)],
            kind: access.0,
            extent: access.1,
            time: (now - arrived.max(self.last_done) - stall - aside - lost).max(Span::ZERO),
            queued: arrived < self.last_done,
            reordered: self.completed < self.reordered_until,
        };
        let Judgement { harm, exposure } = self.baseline.judge(service);
        if stall > Span::ZERO {
            self.mean_stall.add(stall.as_secs_f64());
        }
        self.add_delay(stall + lost + harm);
        let delay = self.lag();
        let response: Span = self.arrivals.drain(..requests).map(|arrived| now - arrived).sum();
        (self.last_done, self.completed) = (now, self.completed + requests as u64);
        let reach = self.reach();
        self.lag.retain(|delay| delay.since + u64::from(reach) > self.completed);
        if let Some(period) = &mut self.period {
            if period.followers == 0 {
                period.exposure = exposure;
            }
            period.followers =
                (period.followers + requests as u32).min(reach).max(period.followers);
        }
        Reading {
            response: response * (1.0 / requests as f64),
            delay,
            ended: self.period.take_if(|_| self.arrivals.is_empty()),
        }
    }

    fn lag(&self) -> Span {
        self.lag.iter().map(|delay| delay.amount).sum()
    }

    /// The shadow cannot start a request before it has arrived.
    fn drain_lag(&mut self, arrived: Time) {
        let lag = self.lag();
        let left = arrived.max(self.last_done) - arrived.max(self.last_done - lag);
        if left == Span::ZERO {
            self.lag.clear();
        } else if left != lag {
            self.lag.iter_mut().for_each(|delay| delay.amount = delay.amount * (left / lag));
        }
    }

    fn add_delay(&mut self, amount: Span) {
        let (since, full) = (self.completed, self.lag.len() >= DELAYS);
        match self.lag.back_mut() {
            _ if amount == Span::ZERO => {}
            Some(last) if full => *last = Delay { amount: last.amount + amount, since },
            _ => self.lag.push_back(Delay { amount, since }),
        }
    }
}
