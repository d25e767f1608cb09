//! The wiring around the engine: FUSE, the event loop and the control socket.

mod calibration;
mod control;
mod event_loop;
pub mod file_system;
pub mod launch;
mod log;
pub mod scratch;
mod serve;
pub mod sharing;
