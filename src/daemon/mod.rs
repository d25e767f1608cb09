//! The wiring around the engine: FUSE, the loop device, the control socket and the state folder.

mod calibration;
pub(crate) mod claim;
pub mod clock;
mod control;
mod disk_file;
mod event_loop;
pub mod file_system;
mod foreign;
mod hook;
pub mod integrity;
pub mod launch;
mod log;
pub mod mirror;
pub mod options;
pub mod probe;
pub mod protocol;
pub mod scan;
pub mod scratch;
mod serve;
pub mod simulated;
mod site;
pub mod state;
pub mod stream;
pub mod victims;
pub(crate) mod volume;
