//! What has been seen of idle periods, and of the reads made in them.

use std::fmt;

use super::reads::{ReadTimes, SIZES};
use super::{Histogram, IdleWindow, Step};
use crate::sched::average::Average;
use crate::sched::cost::IdlePeriod;
use crate::units::{Size, Span, Time};

/// The histogram forgets over this many idle periods: some forty for each bin that a load fills.
const MEMORY: f64 = 1500.0;
/// A plan lasts at least this many periods, and at least this long.
const REPLAN: (u32, Span) = (16, Span::millis(250));
/// Idle periods are bursty if a long one makes the next this much likelier to be long.
const BURSTY: f64 = 0.2;
/// A pause twice as long as any remembered means that the load has stopped, and work goes on
/// whatever the plan. These bound that wait.
const QUIET: (Span, Span) = (Span::millis(100), Span::secs(2));
/// A load made of long pauses would be slowed at every request that way, so the upper bound
/// doubles for each this much of debt.
const QUIET_DOUBLING: Span = Span::millis(100);
const MOST_DOUBLINGS: f64 = 8.0;

/// The behaviours of Mi et al., "Enhancing Data Availability through Background Activities".
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IdleBehaviour {
    Learning,
    /// Most idle periods are used.
    Body,
    /// Only the long ones are.
    Tail,
    /// The window also depends on whether the last one was long.
    Bursty,
}

impl fmt::Display for IdleBehaviour {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Learning => "learning",
            Self::Body => "body",
            Self::Tail => "tail",
            Self::Bursty => "tail+bursty",
        })
    }
}

#[derive(Clone, Copy, Debug)]
pub struct IdleOverview {
    pub behaviour: IdleBehaviour,
    pub window: IdleWindow,
    /// The share of the periods that outlast its wait in which `window` is used.
    pub share: f64,
    pub variability: f64,
}

#[derive(Debug, Default)]
pub struct IdleHistory {
    /// Periods that came after a short one, and after a long one.
    histograms: [Histogram; 2],
    long_next: [Average<512>; 2],
    mean: Span,
    after_long: bool,
    /// Whether the two kinds of period are planned apart.
    split: bool,
    reads: ReadTimes,
    unplanned: u32,
    planned_at: Option<Time>,
    since: Time,
    quiet: Span,
    reads_in_period: u64,
    reads_made: u64,
    /// The share of recent periods in which anything was read.
    used: Average<256>,
}

impl IdleHistory {
    pub fn new(now: Time) -> Self {
        Self { since: now, quiet: QUIET.0, ..Self::default() }
    }

    /// Learns from the `last` idle period, as the next begins.
    pub fn begin(&mut self, now: Time, last: IdlePeriod, debt: Span) {
        let (context, long) = (usize::from(self.after_long), last.length > self.mean);
        self.histograms[context].add(last);
        self.long_next[context].add(f64::from(u8::from(long)));
        self.used.add(f64::from(u8::from(!self.is_untouched())));
        (self.after_long, self.since, self.reads_in_period) = (long, now, 0);
        self.unplanned += 1;
        if self.unplanned >= REPLAN.0 && self.planned_at.is_none_or(|at| now - at >= REPLAN.1) {
            self.refresh(now);
        }
        let longest = self.histograms[0].longest().max(self.histograms[1].longest());
        let bound = QUIET.1 * (debt / QUIET_DOUBLING).min(MOST_DOUBLINGS).exp2();
        self.quiet = (longest * 2.0).clamp(QUIET.0, bound);
    }

    fn refresh(&mut self, now: Time) {
        let fade = (-f64::from(std::mem::take(&mut self.unplanned)) / MEMORY).exp().max(0.1);
        self.histograms.iter_mut().for_each(|histogram| histogram.fade(fade));
        let [after_short, after_long] = self.long_next;
        self.split = after_long.samples() >= 32 && after_long.mean() - after_short.mean() > BURSTY;
        (self.mean, self.planned_at) = (self.merged().moments().0, Some(now));
    }

    /// Whether a plan is to be made anew in this period.
    pub fn is_due_for_plan(&self) -> bool {
        self.unplanned == 0
    }

    pub fn merged(&self) -> Histogram {
        self.histograms[0].merged(&self.histograms[1])
    }

    /// The kinds of period that are planned apart.
    pub fn contexts(&self) -> Vec<Histogram> {
        if self.split { self.histograms.to_vec() } else { vec![self.merged()] }
    }

    /// Which of `contexts` this period is in.
    pub fn context(&self) -> usize {
        usize::from(self.split && self.after_long)
    }

    pub fn since(&self) -> Time {
        self.since
    }

    pub fn mean(&self) -> Span {
        self.mean
    }

    /// The pause after which the load counts as stopped.
    pub fn quiet(&self) -> Span {
        self.quiet
    }

    pub fn hurry(&mut self) {
        self.quiet = QUIET.0;
    }

    pub fn reads(&self) -> &ReadTimes {
        &self.reads
    }

    pub fn reads_made(&self) -> u64 {
        self.reads_made
    }

    /// Whether nothing has been read in this period.
    pub fn is_untouched(&self) -> bool {
        self.reads_in_period == 0
    }

    pub fn note_sent(&mut self) {
        self.reads_made += 1;
        self.reads_in_period += 1;
    }

    pub fn note_read(&mut self, step: Step, len: Size, time: Span) {
        self.reads.record(step, len, time);
    }

    /// The delay to expect from holding the disk for `time` from `now`.
    pub fn delay_from(&self, now: Time, time: Span) -> Option<Span> {
        (now - self.since < self.quiet).then(|| self.merged().delay_from(now - self.since, time))
    }

    /// What a window typically has time for.
    pub fn typical_window(&self) -> Size {
        self.reads.bytes_in(self.mean).clamp(SIZES[2], Size::mib(8))
    }

    pub fn overview(&self, window: Option<IdleWindow>) -> IdleOverview {
        let all = self.merged();
        let quiet = IdleWindow { wait: self.quiet, length: Span::FOREVER, read: SIZES[2] };
        let window = window.unwrap_or(quiet);
        let outlasting = all.share_longer_than(window.wait);
        let share = if outlasting > 0.0 { (self.used.mean() / outlasting).min(1.0) } else { 1.0 };
        let behaviour = match self.planned_at {
            None => IdleBehaviour::Learning,
            Some(_) if self.split => IdleBehaviour::Bursty,
            Some(_) if outlasting >= 0.5 => IdleBehaviour::Body,
            Some(_) => IdleBehaviour::Tail,
        };
        IdleOverview { behaviour, window, share, variability: all.moments().1 }
    }
}
