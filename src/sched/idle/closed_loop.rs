//! The idle policy of mounts: the windows that do most for what the budget allows.

use super::plan::Plan;
use super::reads::SIZES;
use super::{Choice, DutyCycle, IdleHistory, IdlePolicy, Means, Turn};
use crate::sched::IdleMode;
use crate::units::{Size, Span, Time};

/// One stretch of reads in this many tries the next size up or down, to keep its timing fresh.
const TRIAL: (u64, u64) = (24, 16);

#[derive(Debug, Default)]
pub struct ClosedLoop {
    plan: Plan,
    choice: Choice,
    duty_cycle: DutyCycle,
}

impl IdlePolicy for ClosedLoop {
    fn begin(&mut self, history: &IdleHistory, means: Option<Means<'_>>) {
        if let Some(means) = means.as_ref().filter(|means| means.mode == IdleMode::Adaptive) {
            if history.is_due_for_plan() {
                self.plan = Plan::new(&history.contexts(), history.reads());
            }
            let allowance = means.budget.per_idle_period();
            self.choice =
                self.plan.choose(history.context(), allowance, means.demand, history.achieved());
        }
        self.duty_cycle.begin(means.map(|_| self.choice).unwrap_or_default());
    }

    fn turn(&self, now: Time, history: &IdleHistory) -> Turn {
        let (since, quiet) = (history.since(), history.quiet());
        match self.duty_cycle.window().map(|window| window.turn(now, since)) {
            _ if now - since >= quiet => Turn::Read(self.quiet_size(now - since, history)),
            Some(Turn::Read(size)) => Turn::Read(trial(size, history.reads_made())),
            Some(Turn::Wait(until)) => Turn::Wait(until.min(since + quiet)),
            Some(Turn::Closed) | None => Turn::Wait(since + quiet),
        }
    }

    fn admit(&mut self, now: Time, distance: Size, history: &IdleHistory) -> bool {
        now - history.since() >= history.quiet() || self.duty_cycle.admit(distance)
    }

    fn choice(&self) -> Choice {
        self.choice
    }
}

impl ClosedLoop {
    /// The longer the load has been gone, the less the one request that ends the pause matters
    /// beside the processor time that small reads take.
    fn quiet_size(&self, idle: Span, history: &IdleHistory) -> Size {
        let planned = self.duty_cycle.window().map_or(SIZES[2], |window| window.read);
        if idle > history.quiet() * 4.0 && idle > history.mean() * 20.0 {
            SIZES[SIZES.len() - 1]
        } else {
            planned
        }
    }
}

fn trial(size: Size, reads_made: u64) -> Size {
    let stretch = reads_made / TRIAL.1;
    match stretch % (2 * TRIAL.0) {
        0 => Size(size.0 / 2).max(SIZES[0]),
        turn if turn == TRIAL.0 => Size(size.0 * 2).min(SIZES[SIZES.len() - 1]),
        _ => size,
    }
}
