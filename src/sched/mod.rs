//! The scheduler: foreground order, gap search, idle policy and the blocks that tasks want.

mod average;
mod cost;
mod dispatch;
mod event;
pub mod idle;
mod pick;
mod policy;
mod queue;
mod suspects;
mod tasks;
mod write_buffer;

pub use cost::{Measurement, Slowdown};
pub use dispatch::{GapsOff, Hold, Overview, Probes, Scheduler};
pub use event::{Event, Source, Ticket, WriteFailure};
pub use idle::{IdleBehaviour, IdleOverview};
pub use policy::{Depth, IdleMode, Order, Policy, UnknownOrder};
pub use suspects::{Caution, Retries, Suspects};
pub use tasks::{Outlook, TaskId, Tasks, Work};
