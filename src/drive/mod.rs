//! The predictor: what a drive's profile and its completion times say about its head.

mod guard;
mod model;
mod phase;
mod predictor;
mod profile;

pub use guard::Distrust;
pub use model::{Forecast, Head, Model};
pub use predictor::{Predictor, Verdict};
pub use profile::Profile;
