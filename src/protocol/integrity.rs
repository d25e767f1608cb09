//! The requests and answers of repair.

pub use crate::daemon::integrity::{IntegrityRequest, RepairReport}; // MOVED

pub const COMMAND: &str = "integrity";
