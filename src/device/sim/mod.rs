//! A simulated hard disk. It reads no clock, so it runs in virtual time or behind a real one.
//!
//! It is the truth that the predictor guesses at, and shares no timing code with it.

mod cache;
mod disk;
mod mechanics;
mod media;
mod presets;
mod spec;
mod surfaces;
#[cfg(test)]
mod tests;
mod unknown;

pub use disk::{SimDisk, Tally};
pub use media::Media;
pub use spec::{DiskSpec, Noise, QueueOrder, Zoning};
pub use surfaces::{Surfaces, TrackOrder};
