//! Real devices and images.

mod file;
mod parts;
mod power;
pub mod profiles;
mod queue;
mod ring;
mod sysfs;
mod transfer;
mod waker;
mod workers;

pub use file::{Access, DeviceFile, OpenError, OpenProblem};
pub use queue::{IoMethod, Queue};
pub use sysfs::SysBlock;
pub use waker::Waker;

// MOVED
pub use crate::drive::{
    Buffer, Command, CommandId, Completion, DeviceShape, Kind, Operation, Outcome, Pieces, geometry,
};
// MOVED
pub use crate::sim;
