//! Times, sizes and addresses, each a type of its own so that they cannot be mixed up.

/// Gives a one-field type the arithmetic of an amount: sums, differences and totals.
macro_rules! amount {
    ($name:ident) => {
        point!($name, $name);
        impl std::ops::SubAssign for $name {
            fn sub_assign(&mut self, other: Self) {
                self.0 -= other.0;
            }
        }
        impl std::iter::Sum for $name {
            fn sum<I: Iterator<Item = Self>>(items: I) -> Self {
                Self(items.map(|item| item.0).sum())
            }
        }
        impl std::ops::Mul<f64> for $name {
            type Output = Self;
            fn mul(self, factor: f64) -> Self {
                Self((self.0 as f64 * factor) as _)
            }
        }
        impl std::ops::Div for $name {
            type Output = f64;
            fn div(self, other: Self) -> f64 {
                self.0 as f64 / other.0 as f64
            }
        }
    };
}

/// Lets a position move by an amount.
macro_rules! point {
    ($name:ident, $step:ident) => {
        impl std::ops::Add<$step> for $name {
            type Output = Self;
            fn add(self, step: $step) -> Self {
                Self(self.0 + step.0)
            }
        }
        impl std::ops::Sub<$step> for $name {
            type Output = Self;
            fn sub(self, step: $step) -> Self {
                Self(self.0 - step.0)
            }
        }
        impl std::ops::AddAssign<$step> for $name {
            fn add_assign(&mut self, step: $step) {
                self.0 += step.0;
            }
        }
    };
}

/// Makes the difference of two positions an amount.
macro_rules! difference {
    ($name:ident, $step:ident) => {
        impl std::ops::Sub for $name {
            type Output = $step;
            fn sub(self, earlier: Self) -> $step {
                $step(self.0 - earlier.0)
            }
        }
    };
}

/// Declares a transparent, ordered wrapper around a number.
macro_rules! unit {
    ($(#[$doc:meta])* $name:ident($number:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(serde::Serialize, serde::Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub $number);
    };
}

mod block_set;
mod space;
mod time;

pub use block_set::BlockSet;
pub use space::{BLOCK, Block, BlockRange, DeviceOffset, Extent, Size, VolumeOffset};
pub use time::{Span, Time, Turns};

/// A stored count is cut to this, which no true one reaches, so that sums of them cannot overflow.
pub const MOST_COUNTED: u64 = 1 << 60;
