//! Devices: the commands that they take, the real ones, and a simulated disk.

mod buffer;
mod command;
mod file;
pub mod geometry;
mod parts;
mod power;
mod queue;
mod ring;
pub mod sim;
mod sysfs;
mod transfer;
mod waker;
mod workers;

pub use buffer::Buffer;
pub use command::{Command, CommandId, Completion, DeviceShape, Kind, Operation, Outcome, Pieces};
pub use file::{Access, DeviceFile, OpenError, OpenProblem};
pub use queue::{IoMethod, Queue};
pub use sysfs::SysBlock;
pub use waker::Waker;
