//! A drive as the host sees it: its commands, its geometry, the predictor and calibration.

mod buffer;
pub mod calibrate;
mod command;
pub mod geometry;
mod model;
mod monitor;
mod phase;
mod predictor;
mod profile;
pub mod profile_file;

pub use buffer::Buffer;
pub use command::{Command, CommandId, Completion, DeviceShape, Kind, Operation, Outcome, Pieces};
pub use model::{Forecast, Head, Model};
pub use monitor::Distrust;
pub use predictor::Predictor;
pub use profile::Profile;
