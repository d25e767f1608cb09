//! Idle windows: when background work runs in a pause of the foreground, and in what size.

mod closed_loop;
mod histogram;
mod history;
mod plan;
mod reads;

use std::fmt::Debug;

pub use self::closed_loop::ClosedLoop;
pub use self::histogram::{Histogram, edge};
pub use self::history::{IdleBehaviour, IdleHistory, IdleOverview};
pub use self::reads::{ReadModel, ReadTimes, Step};
use super::cost::Budget;
use crate::units::{Size, Span, Time};

/// Chooses the window for each idle period. Mounts use `ClosedLoop`, and the benchmarks compare
/// others with it.
pub trait IdlePolicy: Debug + Send {
    /// An idle period begins. `means` is None when there is no work, and so nothing to plan.
    fn begin(&mut self, history: &IdleHistory, means: Option<Means<'_>>);
    /// What to do at `now` about a read that needs `approach`, with nothing in flight.
    fn turn(&self, now: Time, history: &IdleHistory, approach: Approach) -> Turn;
    /// The window of this period, if it has one.
    fn window(&self, history: &IdleHistory) -> Option<IdleWindow>;
}

/// What it takes to get to a read's first block.
#[derive(Clone, Copy, Debug)]
pub struct Approach {
    /// Whether the head is still where the foreground left it.
    pub opens_window: bool,
    /// How long the command can be held back, and how long it then keeps the disk before it reads.
    pub spare: Span,
    pub time: Span,
}

impl Approach {
    /// The best case: the drive is reading ahead into wanted blocks.
    pub fn reading_on(opens_window: bool) -> Self {
        Self { opens_window, spare: Span::ZERO, time: Span::ZERO }
    }
}

pub enum Turn {
    Read(Size),
    Wait(Time),
    Closed,
}

/// What the policy is told as an idle period begins.
pub struct Means<'a> {
    pub budget: &'a Budget,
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
