//! Choosing which wanted blocks to transfer: in a gap, or nearest first.

mod gap;
mod nearest;
mod sweep;

pub use gap::{Gap, GapPick};
pub use nearest::{STREAM_GAP, nearest_by_address, nearest_in_time, start_behind};

use super::tasks::{Lag, Wanted};
use crate::drive::Kind;
use crate::drive::geometry::Track;
use crate::units::{Block, BlockRange, BlockSet};

/// What it is worth to have one run fewer left, as a share of a track: each needs an opportunity
/// of its own.
const SLIVER: f64 = 0.1;

/// One task's reads or writes, as a search sees them.
pub struct Offer<'a> {
    pub kind: Kind,
    wanted: &'a BlockSet,
    lag: Lag<'a>,
    suspects: &'a BlockSet,
    /// Blocks that commands in flight touch.
    busy: &'a [BlockRange],
}

/// Blocks to transfer in one command, and what that is worth, in blocks.
#[derive(Clone, Copy, Debug)]
pub struct Pick {
    pub blocks: BlockRange,
    pub value: f64,
}

impl<'a> Offer<'a> {
    pub fn new(
        kind: Kind,
        wanted: &'a Wanted,
        suspects: &'a BlockSet,
        busy: &'a [BlockRange],
    ) -> Self {
        Self { kind, wanted: wanted.open(), lag: wanted.lag(), suspects, busy }
    }

    /// With the blocks that are deferred.
    pub fn whole(self, wanted: &'a Wanted) -> Self {
        Self { wanted: wanted.set(), ..self }
    }

    /// Seeks seldom reach the edges of the disk, so a pass that took every block as equal would
    /// end in a long wait for them. Blocks are worth more where more is left.
    fn weight(&self, block: Block) -> f64 {
        self.lag.at(block).powi(3).max(1e-6)
    }

    /// In blocks.
    fn sliver_worth(track: &Track) -> f64 {
        track.turn_size.blocks() as f64 * SLIVER
    }

    fn is_free(&self, blocks: BlockRange) -> bool {
        !self.busy.iter().any(|busy| busy.overlaps(blocks))
    }

    /// The best single command within `reach`. A read spans unwanted blocks; a write cannot.
    fn best_within(&self, reach: BlockRange, track: &Track) -> Option<Pick> {
        if reach.is_empty() {
            return None;
        }
        let (mut hull, mut count, mut runs_ended) = (None::<BlockRange>, 0, 0.0);
        // One block further each way shows whether a run goes on outside.
        for run in self.wanted.runs_in(BlockRange::new(reach.start.minus(1), reach.end.plus(1))) {
            let part = run.intersect(reach);
            if part.is_empty() {
                continue;
            }
            hull = Some(hull.map_or(part, |hull| hull.hull(part)));
            count += part.count();
            runs_ended +=
                1.0 - f64::from(u8::from(run.start < part.start) + u8::from(run.end > part.end));
            if self.kind == Kind::Write {
                break;
            }
        }
        let blocks = hull.filter(|hull| self.is_free(*hull) && !self.suspects.overlaps(*hull))?;
        let worth = count as f64 + Self::sliver_worth(track) * runs_ended;
        (worth > 0.0).then(|| Pick { blocks, value: worth * self.weight(blocks.start) })
    }
}
