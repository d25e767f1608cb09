//! The virus scan of a mount.

pub use crate::daemon::scan::{Finding, ScanStatus};
