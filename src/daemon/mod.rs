//! The wiring around the engine: FUSE, the event loop and the control socket.

pub mod adapters; // MOVED
mod calibration;
pub(crate) mod claim;
mod control;
mod event_loop;
pub mod file_system;
pub mod integrity;
pub mod launch;
mod log;
pub mod mirror;
pub mod probe;
pub mod scratch;
mod serve;
pub mod state;
pub mod victims;
pub(crate) mod volume;

use self::adapters::{scan, stream}; // MOVED
pub use crate::host::{clock, disk_file, foreign, simulated}; // MOVED
pub use crate::protocol; // MOVED
pub use crate::service::{hook, options, site}; // MOVED
