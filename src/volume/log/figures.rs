//! What a log volume tells of itself.

use super::store::Store;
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

impl Occupancy {
    pub(super) fn of(Store { space, .. }: &Store) -> Self {
        Self {
            free: space.in_prospect(),
            being_cleaned: space.victims().len() as u64,
            stuck: space.stuck(),
            live: Size(space.live_blocks() * BLOCK.0),
            to_move: Size(space.to_move() * BLOCK.0),
        }
    }
}

impl Protection {
    pub(super) fn of(
        Store { layout, map, space, writer, findings, .. }: &Store,
        now: Time,
    ) -> Self {
        let stale: u64 = writer.open().iter().map(|open| open.unsaved() as u64).sum();
        let since = writer.open().iter().filter_map(|open| open.unsaved_since()).min();
        // Parity no longer covers all of a condemned segment.
        let endangered: u64 = space.condemned().map(|segment| map.live(segment)).sum();
        let exposed = stale + endangered.max(findings.lost() as u64);
        Self {
            protected: Size(space.live_blocks().saturating_sub(exposed) * BLOCK.0),
            stale: Size(stale * BLOCK.0),
            stale_for: since.map_or(Span::ZERO, |since| now - since),
            burst: Size((layout.superblock.parity_blocks - 1) * BLOCK.0),
        }
    }
}
