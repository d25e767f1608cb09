//! What the drive says of its own health.

use serde::{Deserialize, Serialize};

/// A figure is None where the drive does not give it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HealthStatus {
    /// The drive's own verdict.
    pub passed: Option<bool>,
    pub temperature_celsius: Option<i64>,
    /// Those that it could not read, and will replace when they are written.
    pub pending_sectors: Option<u64>,
    /// Those that it has replaced.
    pub reallocated_sectors: Option<u64>,
    /// How long ago it said so. None if it never has.
    pub age_seconds: Option<u64>,
    /// Why the latest question got no answer.
    pub unavailable: Option<String>,
}

impl HealthStatus {
    /// What to tell the user, if the drive expects to fail.
    pub fn failure(&self) -> Option<&'static str> {
        let text =
            "the drive reports that it is failing; copy it with `lullfs mirror`, and replace it";
        (self.passed == Some(false)).then_some(text)
    }
}
