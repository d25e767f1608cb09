//! The scanner process: file walk, extent map and engines.

pub mod extents;
pub mod gate;
pub mod helper;
mod kernel;
pub mod stamp;
pub mod walk;
