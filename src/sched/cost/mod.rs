//! What background work costs the foreground, and what it may cost.

mod baseline;
mod budget;
mod crowd;
mod errands;
mod meter;

pub use budget::Budget;
pub use errands::Errands;
pub use meter::{IdlePeriod, Meter};
