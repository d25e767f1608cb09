//! The predictor: what a drive's profile and its completion times say about its head.

mod profile;

pub use profile::Profile;
