//! Devices: the commands that they take, the real ones, and a simulated disk.

mod command;
pub mod geometry;
pub mod sim;

pub use command::{Command, CommandId, Completion, DeviceShape, Kind, Operation, Outcome, Pieces};
