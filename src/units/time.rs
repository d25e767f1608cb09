//! Moments, lengths of time and angles of the platter.

use std::time::Duration;

unit! {
    /// A moment, in nanoseconds. In a mount it starts from the Unix time and then follows a
    /// monotonic clock, so that it can be saved; in a simulation it starts from zero.
    Time(i64)
}
unit! {
    /// A length of time in nanoseconds. It is signed, because errors of prediction are.
    Span(i64)
}
amount!(Span);
point!(Time, Span);
difference!(Time, Span);

impl Span {
    pub const ZERO: Self = Self(0);
    /// Longer than any wait (73 years), yet safe to add to a `Time`.
    pub const FOREVER: Self = Self(i64::MAX / 4);

    pub const fn micros(count: i64) -> Self {
        Self(count * 1_000)
    }

    pub const fn millis(count: i64) -> Self {
        Self(count * 1_000_000)
    }

    pub const fn secs(count: i64) -> Self {
        Self(count * 1_000_000_000)
    }

    /// Saturates at `FOREVER`.
    pub fn from_secs_f64(seconds: f64) -> Self {
        Self((seconds * 1e9) as i64).min(Self::FOREVER)
    }

    pub fn from_millis_f64(millis: f64) -> Self {
        Self::from_secs_f64(millis / 1e3)
    }

    pub fn as_secs_f64(self) -> f64 {
        self.0 as f64 / 1e9
    }

    pub fn as_millis_f64(self) -> f64 {
        self.0 as f64 / 1e6
    }

    pub fn abs(self) -> Self {
        Self(self.0.abs())
    }

    /// A negative span becomes zero.
    pub fn to_duration(self) -> Duration {
        Duration::from_nanos(self.0.max(0) as u64)
    }
}

impl From<Duration> for Span {
    fn from(duration: Duration) -> Self {
        Self(duration.as_nanos().min(Self::FOREVER.0 as u128) as i64)
    }
}

/// An angle of the platter, in revolutions.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, PartialOrd, serde::Serialize, serde::Deserialize,
)]
#[serde(transparent)]
pub struct Turns(pub f64);
amount!(Turns);

impl Turns {
    /// The same direction, from 0 up to 1.
    pub fn wrapped(self) -> Self {
        Self(self.0 - self.0.floor())
    }

    /// The same direction, from -1/2 to 1/2.
    pub fn centred(self) -> Self {
        Self(self.0 - self.0.round())
    }
}
