// MOVED
pub use crate::sim::load::*;
