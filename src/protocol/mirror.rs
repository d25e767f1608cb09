//! The mirror's requests, and its part of the status.

pub use crate::daemon::mirror::{MirrorPhase, MirrorRequest, MirrorStatus, Unreadable}; // MOVED

pub const COMMAND: &str = "mirror";
