//! What a log volume tells of itself.

use super::Log;
use crate::sched::Source;
use crate::units::{BLOCK, Size, Span, Time};

/// Since the volume was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// By the volume's user.
    pub written: Size,
    pub written_to_device: Size,
    pub checkpoints: u64,
    /// What the cleaner has moved, by how it was read.
    pub gap: Size,
    pub idle: Size,
    pub shared: Size,
    pub forced: Size,
    pub foreground: Size,
}

impl Counts {
    pub(super) fn moved_from(&mut self, source: Option<Source>) -> &mut Size {
        match source {
            Some(Source::Gap) => &mut self.gap,
            Some(Source::Idle) => &mut self.idle,
            Some(Source::Shared) => &mut self.shared,
            Some(Source::Forced) => &mut self.forced,
            None => &mut self.foreground,
        }
    }

    pub fn moved(&self) -> Size {
        self.gap + self.idle + self.shared + self.forced + self.foreground
    }
}

/// How the segments stand.
#[derive(Clone, Copy, Debug)]
pub struct Occupancy {
    /// With those that only wait for a checkpoint.
    pub free: u64,
    pub being_cleaned: u64,
    pub stuck: u64,
    pub live: Size,
    pub to_move: Size,
}

/// How far parity reaches.
#[derive(Clone, Copy, Debug)]
pub struct Protection {
    /// Live data whose parity is on the device.
    pub protected: Size,
    /// What has been written since. Its parity is in memory, so it is at risk only after a crash.
    pub stale: Size,
    pub stale_for: Span,
    /// The longest damage in one piece that is sure to be repaired, however it is aligned.
    pub burst: Size,
}

impl Log {
    pub fn counts(&self) -> Counts {
        self.counts
    }

    pub fn occupancy(&self) -> Occupancy {
        Occupancy {
            free: self.space.in_prospect(),
            being_cleaned: self.cleaner.victims.len() as u64,
            stuck: self.space.stuck,
            live: Size(self.space.live_blocks * BLOCK.0),
            to_move: Size(self.cleaner.to_move * BLOCK.0),
        }
    }

    pub fn protection(&self, now: Time) -> Protection {
        let stale: u64 = self.streams.iter().map(|stream| stream.unsaved() as u64).sum();
        let since = self.streams.iter().filter_map(|stream| stream.unsaved_since).min();
        let exposed = stale + self.endangered().max(self.findings.lost.len() as u64);
        Protection {
            protected: Size(self.space.live_blocks.saturating_sub(exposed) * BLOCK.0),
            stale: Size(stale * BLOCK.0),
            stale_for: since.map_or(Span::ZERO, |since| now - since),
            burst: Size((self.layout.superblock.parity_blocks - 1) * BLOCK.0),
        }
    }
}
