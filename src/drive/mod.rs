//! The predictor: what a drive's profile and its completion times say about its head.

pub mod calibrate;
mod guard;
mod model;
mod phase;
mod predictor;
mod profile;
pub mod profile_file;

pub use guard::Distrust;
pub use model::{Forecast, Head, Model};
pub use predictor::Predictor;
pub use profile::Profile;
