//! What a simulated drive does of its own accord. A host is told none of it.

use crate::units::{Size, Span};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Firmware {
    pub destage: Destage,
    /// The most separate writes that the write cache holds.
    pub dirty_limit: usize,
    /// Whether the write cache takes a write while the head is busy with another command.
    pub caches_while_busy: bool,
    /// After this long without a command, the drive reads through its own surfaces.
    pub media_scan: Option<Span>,
    /// After this long without a command, the heads leave the platters.
    pub parking: Option<Span>,
    pub media_cache: Option<MediaCacheSpec>,
}

impl Firmware {
    /// Seagate's manuals give these three times.
    pub const MEDIA_SCAN: Span = Span::millis(500);
    pub const PARKING: Span = Span::secs(120);
    pub const UNPARKING: Span = Span::millis(400);
}

impl Default for Firmware {
    fn default() -> Self {
        Self {
            destage: Destage::Idle,
            dirty_limit: 64,
            caches_while_busy: false,
            media_scan: None,
            parking: None,
            media_cache: None,
        }
    }
}

/// When cached writes go to the platter, besides at a flush and when the cache is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Destage {
    /// Whenever no command is waiting.
    Idle,
    /// Also ahead of waiting commands, if the head can reach the write sooner.
    Positioning,
    /// All together, ahead of every command, when the oldest has waited a second.
    Bursts,
}

impl Destage {
    pub const ALL: [Self; 3] = [Self::Idle, Self::Positioning, Self::Bursts];
}

/// Tracks that take small writes in place of their own addresses, until the drive is idle.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MediaCacheSpec {
    /// They are spread evenly from the outer edge, and a write goes to the nearest.
    pub areas: u32,
    /// With this many writes held, one must go home before the next is taken.
    pub entries: usize,
    /// Shingled tracks overlap, so a write goes home by a read and a rewrite of its whole band.
    pub band: Option<Size>,
}

impl MediaCacheSpec {
    pub const CONVENTIONAL: Self = Self { areas: 32, entries: 2048, band: None };
    /// A band takes about a quarter of a second.
    pub const SHINGLED: Self = Self { areas: 1, entries: 16_384, band: Some(Size::mib(20)) };
}
