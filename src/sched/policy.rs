//! The choices that a user makes about scheduling.

use std::fmt;
use std::str::FromStr;

use crate::units::Size;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Policy {
    /// The share that background work may add to the mean foreground response time.
    pub slowdown: f64,
    /// How far a task that would miss its deadline may raise that.
    pub max_slowdown: f64,
    pub order: Order,
    pub depth: Depth,
    /// Whether rotational gaps are filled, given a trusted profile.
    pub gaps: bool,
    pub idle: IdleMode,
    /// Whether spare budget is spent on reads ahead of waiting foreground requests.
    pub force: bool,
    /// The most that is held of answered writes, while gaps are filled on a drive that caches them.
    pub write_buffer: Size,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            slowdown: 0.05,
            max_slowdown: 0.25,
            order: Order::Sptf,
            depth: Depth::Auto,
            gaps: true,
            idle: IdleMode::Adaptive,
            force: true,
            write_buffer: Size::mib(16),
        }
    }
}

/// The limit on requests in flight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    /// Two with a trusted profile or with background work in flight; otherwise `DEVICE_QUEUE`.
    Auto,
    /// From 1 to `MAX`.
    Fixed(u32),
}

impl Depth {
    /// As many as a SATA drive queues.
    pub const DEVICE_QUEUE: u32 = 32;
    pub const MAX: u32 = 128;
}

/// Whether idle periods are used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IdleMode {
    Off,
    Adaptive,
}

/// The order in which foreground requests are sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Fcfs,
    CLook,
    Sstf,
    Sptf,
    /// The shortest seek among the requests within this percentage of the shortest positioning.
    SptfSw(u16),
}

impl fmt::Display for Order {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fcfs => formatter.write_str("fcfs"),
            Self::CLook => formatter.write_str("clook"),
            Self::Sstf => formatter.write_str("sstf"),
            Self::Sptf => formatter.write_str("sptf"),
            Self::SptfSw(percent) => write!(formatter, "sptf-sw{percent}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the orders are fcfs, clook, sstf, sptf and sptf-swN, such as sptf-sw40")]
pub struct UnknownOrder;

impl FromStr for Order {
    type Err = UnknownOrder;

    fn from_str(text: &str) -> Result<Self, UnknownOrder> {
        match text.to_ascii_lowercase().as_str() {
            "fcfs" => Ok(Self::Fcfs),
            "clook" | "c-look" => Ok(Self::CLook),
            "sstf" => Ok(Self::Sstf),
            "sptf" => Ok(Self::Sptf),
            other => {
                let percent = other.strip_prefix("sptf-sw").ok_or(UnknownOrder)?;
                let percent = percent.strip_suffix('%').unwrap_or(percent);
                percent.parse().map(Self::SptfSw).map_err(|_| UnknownOrder)
            }
        }
    }
}
