//! A simulated hard disk, loads for it, and the rig that runs an engine on it in virtual time.
//! Only the demo, the benchmarks and the tests use this module.
//!
//! The disk reads no clock, so it runs in virtual time or behind a real one. It is the truth that
//! the predictor guesses at, and shares no timing code with it.

mod cache;
pub mod cases;
mod defects;
mod disk;
mod firmware;
mod folder;
pub mod load;
mod mechanics;
mod media;
mod media_cache;
mod presets;
mod probe;
mod rig;
mod run;
mod spec;
mod surfaces;
#[cfg(test)]
mod tests;
mod unknown;
mod write_cache;

pub use defects::Defect;
pub use disk::{SimDisk, Tally};
pub use firmware::{Destage, Firmware, MediaCacheSpec};
pub use folder::SimFolder;
pub use media::Media;
pub use probe::SimProbe;
pub use rig::Rig;
pub use run::{BareDisk, Measured};
pub use spec::{DiskSpec, Noise, QueueOrder, Zoning};
pub use surfaces::{Surfaces, TrackOrder};
