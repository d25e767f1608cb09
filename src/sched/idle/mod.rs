//! The idle policy: when background work runs in a pause of the foreground, and in what size.

mod coast;
mod histogram;
mod open_loop;
mod plan;
mod ration;
mod reads;

use std::fmt;

use self::coast::Coast;
use self::histogram::Histogram;
use self::plan::{Choice, Plan};
use self::ration::Ration;
pub use self::reads::Step;
use self::reads::{ReadTimes, SIZES};
use super::average::Average;
use super::cost::{Budget, IdlePeriod};
use super::{IdleMode, Window};
use crate::units::{Size, Span, Time};

/// The histogram forgets over this many idle periods.
const MEMORY: f64 = 600.0;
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
/// One stretch of reads in this many tries the next size up or down, to keep its timing fresh.
const TRIAL: (u64, u64) = (24, 16);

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
    pub window: Window,
    /// The share of idle periods for which `window` is chosen.
    pub share: f64,
    pub variability: f64,
}

pub enum Turn {
    Read(Size),
    Wait(Time),
    Closed,
}

/// What the policy is told as an idle period begins.
pub struct Means<'a> {
    pub mode: IdleMode,
    pub budget: &'a Budget,
    /// The bytes that an idle period should do on average. None for as many as it can.
    pub demand: Option<Size>,
    pub mean_stall: Option<Span>,
}

#[derive(Debug)]
pub struct IdlePolicy {
    /// Periods that came after a short one, and after a long one.
    histograms: [Histogram; 2],
    long_next: [Average<512>; 2],
    mean: Span,
    after_long: bool,
    reads: ReadTimes,
    coast: Coast,
    /// Whether the next read waits for look-ahead, once that has been decided.
    coasting: Option<bool>,
    plan: Plan,
    split: bool,
    unplanned: u32,
    planned_at: Option<Time>,
    choice: Choice,
    ration: Ration,
    /// The share of periods that get `window`, while it is the dearer one.
    rationed: Option<f64>,
    opened: bool,
    since: Time,
    window: Option<Window>,
    quiet: Span,
    reads_in_period: u64,
    reads_made: u64,
    /// What this idle period has read, and what recent ones did.
    read_in_period: Size,
    achieved: Average<64>,
}

impl IdlePolicy {
    pub fn new(now: Time) -> Self {
        Self {
            histograms: Default::default(),
            long_next: Default::default(),
            mean: Span::ZERO,
            after_long: false,
            reads: ReadTimes::default(),
            coast: Coast::default(),
            coasting: None,
            plan: Plan::default(),
            split: false,
            unplanned: 0,
            planned_at: None,
            choice: Choice::default(),
            ration: Ration::default(),
            rationed: None,
            opened: false,
            since: now,
            window: None,
            quiet: QUIET.0,
            reads_in_period: 0,
            reads_made: 0,
            read_in_period: Size::ZERO,
            achieved: Average::default(),
        }
    }

    /// Learns from the `last` idle period, and chooses the window for the one that begins.
    /// `means` is None when there is no work, and so nothing to plan.
    pub fn begin(&mut self, now: Time, last: IdlePeriod, means: Option<Means<'_>>) {
        let (context, long) = (usize::from(self.after_long), last.length > self.mean);
        self.histograms[context].add(last);
        self.long_next[context].add(f64::from(u8::from(long)));
        (self.after_long, self.since, self.reads_in_period, self.window) = (long, now, 0, None);
        (self.coasting, self.rationed, self.opened) = (None, None, false);
        self.achieved.add(std::mem::take(&mut self.read_in_period).0 as f64);
        self.unplanned += 1;
        let stale =
            self.unplanned >= REPLAN.0 && self.planned_at.is_none_or(|at| now - at >= REPLAN.1);
        if stale {
            self.refresh(now, means.as_ref());
        }
        let debt = means.as_ref().map_or(Span::ZERO, |means| means.budget.debt());
        let longest = self.histograms[0].longest().max(self.histograms[1].longest());
        let bound = QUIET.1 * (debt / QUIET_DOUBLING).min(MOST_DOUBLINGS).exp2();
        self.quiet = (longest * 2.0).clamp(QUIET.0, bound);
        let Some(means) = means else { return };
        let context = usize::from(self.split && long);
        if means.mode == IdleMode::Adaptive {
            let (allowance, achieved) =
                (means.budget.per_idle_period(), Size(self.achieved.mean() as u64));
            self.choice = self.plan.choose(context, allowance, means.demand, achieved);
        }
        self.window = self.choice.dearer.map(|(window, _)| window).or(self.choice.usual);
        self.rationed = self.choice.dearer.map(|(_, share)| share);
    }

    pub fn hurry(&mut self) {
        self.quiet = QUIET.0;
    }

    /// Whether the window that `turn` offered is to be used for a read `distance` from the head.
    /// If not, `turn` has another answer now.
    pub fn admit(&mut self, now: Time, distance: Size, mode: IdleMode) -> bool {
        let Some(share) =
            self.rationed.filter(|_| now - self.since < self.quiet || mode != IdleMode::Adaptive)
        else {
            return true;
        };
        // The open loop has no eye for distances, so to it they are all alike.
        let distance = if mode == IdleMode::Adaptive { distance } else { Size::ZERO };
        let admitted = if std::mem::replace(&mut self.opened, true) {
            distance == Size::ZERO || self.ration.is_near(distance, share)
        } else {
            self.ration.admit(distance, share)
        };
        if !admitted {
            (self.window, self.rationed) = (self.choice.usual, None);
        }
        admitted
    }

    fn refresh(&mut self, now: Time, means: Option<&Means<'_>>) {
        let fade = (-f64::from(std::mem::take(&mut self.unplanned)) / MEMORY).exp().max(0.1);
        self.histograms.iter_mut().for_each(|histogram| histogram.fade(fade));
        let all = self.histograms[0].merged(&self.histograms[1]);
        let [after_short, after_long] = self.long_next;
        self.split = after_long.samples() >= 32 && after_long.mean() - after_short.mean() > BURSTY;
        (self.mean, self.planned_at) = (all.moments().0, Some(now));
        let Some(means) = means else { return };
        match means.mode {
            IdleMode::Adaptive if self.split => {
                self.plan = Plan::new(&self.histograms, &self.reads)
            }
            IdleMode::Adaptive => self.plan = Plan::new(&[all], &self.reads),
            IdleMode::OpenLoop(size) => {
                let Some(stream) = self.reads.streams().find(|stream| stream.size >= size) else {
                    return;
                };
                let wait = means.mean_stall.unwrap_or(Span::from_secs_f64(stream.cycle));
                let share = means.budget.allowed * (means.budget.mean_undisturbed() / wait);
                self.choice = open_loop::choose(&all, &stream, share.min(1.0));
            }
            IdleMode::Off | IdleMode::Fixed(_) => {}
        }
    }

    /// What to do at `now`, with the foreground idle and no background command in flight.
    pub fn turn(&self, now: Time, mode: IdleMode) -> Turn {
        let idle = now - self.since;
        let window = match mode {
            IdleMode::Off => None,
            IdleMode::Fixed(window) => Some(window),
            IdleMode::Adaptive | IdleMode::OpenLoop(_) => self.window,
        };
        let open = window.filter(|window| idle < window.wait + window.length);
        match (mode, open) {
            (IdleMode::Adaptive, _) if idle >= self.quiet => Turn::Read(self.quiet_size(idle)),
            (IdleMode::Adaptive, Some(window)) if idle >= window.wait => {
                Turn::Read(self.trial(window.read))
            }
            (IdleMode::Adaptive, _) => Turn::Wait(
                self.since + open.map_or(self.quiet, |window| window.wait.min(self.quiet)),
            ),
            (_, Some(window)) if idle >= window.wait => Turn::Read(window.read),
            (_, Some(window)) => Turn::Wait(self.since + window.wait),
            (_, None) => Turn::Closed,
        }
    }

    /// The longer the load has been gone, the less the one request that ends the pause matters
    /// beside the processor time that small reads take.
    fn quiet_size(&self, idle: Span) -> Size {
        let planned = self.window.map_or(SIZES[2], |window| window.read);
        if idle > self.quiet * 4.0 && idle > self.mean * 20.0 {
            SIZES[SIZES.len() - 1]
        } else {
            planned
        }
    }

    fn trial(&self, size: Size) -> Size {
        let stretch = self.reads_made / TRIAL.1;
        match stretch % (2 * TRIAL.0) {
            0 => Size(size.0 / 2).max(SIZES[0]),
            turn if turn == TRIAL.0 => Size(size.0 * 2).min(SIZES[SIZES.len() - 1]),
            _ => size,
        }
    }

    /// How long look-ahead needs to cover `distance`, if that is worth waiting for. A seek is
    /// quicker, so it is not while the budget has room or the load is gone.
    pub fn coasting_time(&mut self, now: Time, distance: Size) -> Option<Span> {
        let worthwhile = now - self.since < self.quiet
            && self.choice.frugal
            && *self.coasting.get_or_insert_with(|| self.coast.is_worth_trying(distance));
        worthwhile.then(|| Span::from_secs_f64(distance / self.bytes_in(Span::secs(1))))
    }

    pub fn note_sent(&mut self, jumps: bool, coasted: Option<Size>) -> Step {
        self.coasting = None;
        self.reads_made += 1;
        self.reads_in_period += 1;
        Step { opens_window: self.reads_in_period == 1, jumps, coasted }
    }

    pub fn note_read(&mut self, step: Step, len: Size, time: Span) {
        self.read_in_period += len;
        let positioning = self.reads.record(step, len, time);
        if let Some(distance) = step.coasted {
            self.coast.record(distance, positioning < Span::millis(2));
        }
    }

    /// How many bytes stream past in `time`.
    pub fn bytes_in(&self, time: Span) -> Size {
        self.reads.bytes_in(time)
    }

    /// What a window typically has time for.
    pub fn typical_window(&self) -> Size {
        self.bytes_in(self.mean).clamp(SIZES[2], Size::mib(8))
    }

    pub fn overview(&self) -> IdleOverview {
        let all = self.histograms[0].merged(&self.histograms[1]);
        let quiet = Window { wait: self.quiet, length: Span::FOREVER, read: SIZES[2] };
        let (window, share) = match self.choice {
            Choice { usual: Some(window), dearer, .. }
                if dearer.is_none_or(|(_, share)| share < 0.5) =>
            {
                (window, 1.0 - dearer.map_or(0.0, |(_, share)| share))
            }
            Choice { dearer, .. } => dearer.unwrap_or((quiet, 1.0)),
        };
        let behaviour = match self.planned_at {
            None => IdleBehaviour::Learning,
            Some(_) if self.split => IdleBehaviour::Bursty,
            Some(_) if all.share_longer_than(window.wait) >= 0.5 => IdleBehaviour::Body,
            Some(_) => IdleBehaviour::Tail,
        };
        IdleOverview { behaviour, window, share, variability: all.moments().1 }
    }
}
