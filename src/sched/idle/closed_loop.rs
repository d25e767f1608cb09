//! The idle policy of mounts: every read that is worth its delay at the budget's price.

use super::plan::Plan;
use super::reads::SIZES;
use super::{Approach, IdleHistory, IdlePolicy, IdleWindow, Means, Turn};
use crate::units::{Size, Time};

/// One stretch of reads in this many tries the next size up or down, to keep its timing fresh.
/// A stretch is long enough to get past what look-ahead had ready.
const TRIAL: (u64, u64) = (24, 16);

#[derive(Debug, Default)]
pub struct ClosedLoop {
    /// One for each of the history's contexts.
    plans: Vec<Plan>,
    may_spend: bool,
}

impl ClosedLoop {
    fn plan(&self, history: &IdleHistory) -> Option<&Plan> {
        self.plans.get(history.context()).filter(|_| self.may_spend)
    }
}

impl IdlePolicy for ClosedLoop {
    fn begin(&mut self, history: &IdleHistory, means: Option<Means<'_>>) {
        let price = means.and_then(|means| means.budget.price());
        self.may_spend = price.is_some();
        if let Some(price) = price.filter(|_| history.is_due_for_plan()) {
            let plan = |histogram| Plan::new(histogram, history.reads(), price);
            self.plans = history.contexts().iter().map(plan).collect();
        }
    }

    fn turn(&self, now: Time, history: &IdleHistory, approach: Approach) -> Turn {
        let (since, quiet) = (history.since(), history.quiet());
        // The longer the load has been gone, the less the one request that ends the pause matters
        // beside the processor time that small reads take.
        let is_gone = now - since > (quiet * 4.0).max(history.mean() * 20.0);
        if now - since >= quiet {
            return Turn::Read(SIZES[if is_gone { SIZES.len() - 1 } else { 3 }]);
        }
        match self.plan(history).map(|plan| plan.turn(now, since, approach)) {
            Some(Turn::Read(size)) => Turn::Read(trial(size, history.reads_made())),
            Some(Turn::Wait(until)) => Turn::Wait(until.min(since + quiet)),
            Some(Turn::Closed) | None => Turn::Wait(since + quiet),
        }
    }

    fn window(&self, history: &IdleHistory) -> Option<IdleWindow> {
        self.plan(history)?.window(Approach::reading_on(true))
    }
}

fn trial(size: Size, reads_made: u64) -> Size {
    let stretch = reads_made / TRIAL.1;
    let size = match stretch % (2 * TRIAL.0) {
        0 => Size(size.0 / 2),
        turn if turn == TRIAL.0 => Size(size.0 * 2),
        _ => size,
    };
    size.clamp(SIZES[0], SIZES[SIZES.len() - 1])
}
