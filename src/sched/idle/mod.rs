//! Idle windows: when background work runs in a pause of the foreground, and in what size.

mod closed_loop;
mod duty_cycle;
mod histogram;
mod history;
mod plan;
mod read_ahead;
mod reads;

use std::fmt::Debug;

pub use self::closed_loop::ClosedLoop;
pub use self::duty_cycle::DutyCycle;
pub use self::histogram::{Histogram, edge};
pub use self::history::{IdleBehaviour, IdleHistory, IdleOverview};
pub use self::plan::Choice;
pub use self::reads::{ReadModel, Step};
use super::IdleMode;
use super::cost::Budget;
use crate::units::{Size, Span, Time};

/// Chooses the window for each idle period. Mounts use `ClosedLoop`, and the benchmarks compare
/// others with it.
pub trait IdlePolicy: Debug + Send {
    /// An idle period begins. `means` is None when there is no work, and so nothing to plan.
    fn begin(&mut self, history: &IdleHistory, means: Option<Means<'_>>);
    /// What to do at `now`, with the foreground idle and no background command in flight.
    fn turn(&self, now: Time, history: &IdleHistory) -> Turn;
    /// Whether the window that `turn` offered is to be used for a read `distance` from the head.
    /// If not, `turn` has another answer now.
    fn admit(&mut self, now: Time, distance: Size, history: &IdleHistory) -> bool;
    fn choice(&self) -> Choice;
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

/// When background work runs in an idle period: the (I, T) of Mi et al., and a size of read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IdleWindow {
    pub wait: Span,
    pub length: Span,
    pub read: Size,
}

impl IdleWindow {
    /// What it allows at `now`, in a period that has lasted `since`.
    pub fn turn(self, now: Time, since: Time) -> Turn {
        match now - since {
            idle if idle >= self.wait + self.length => Turn::Closed,
            idle if idle >= self.wait => Turn::Read(self.read),
            _ => Turn::Wait(since + self.wait),
        }
    }
}
