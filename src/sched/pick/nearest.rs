//! The wanted blocks nearest the head: the greedy order of Bachmat and Schindler.

use super::sweep::Sweep;
use super::{Offer, Pick};
use crate::drive::geometry::Track;
use crate::drive::{Head, Kind, Model};
use crate::units::{Block, BlockRange, DeviceOffset, Size, Span, Time};

/// A run behind the head is read forwards, so from its start, but from no further back than this.
const STEP_BACK: Size = Size::mib(64);
const JOINED_RUNS: usize = 32;
/// A read that starts no further ahead of the last one than this is still part of its stream.
pub const STREAM_GAP: Size = Size::kib(64);
/// How many tracks are tried each way, and how many runs on each.
const VISITS: u32 = 16;
const RUNS_PER_TRACK: usize = 6;

impl Offer<'_> {
    /// From the wanted block `start` to the last wanted one within `most`.
    pub fn from(&self, start: Block, most: Size) -> Option<BlockRange> {
        let mut runs = self.wanted.runs_in(BlockRange::at(start, most.blocks().max(1)));
        let first = runs.next()?;
        let blocks =
            if self.kind == Kind::Read { runs.fold(first, BlockRange::hull) } else { first };
        self.is_free(blocks).then_some(blocks)
    }
}

/// The first wanted block at or after `position`.
fn next_ahead(offer: &Offer<'_>, position: DeviceOffset) -> Option<Block> {
    offer.wanted.run_from(position.next_block()).map(|run| run.start)
}

/// Where to start without a profile.
pub fn nearest_by_address(offer: &Offer<'_>, position: DeviceOffset) -> Option<Block> {
    let (here, ahead) = (position.next_block(), next_ahead(offer, position));
    if ahead.is_some_and(|ahead| ahead.offset() <= position + STREAM_GAP) {
        return ahead;
    }
    ahead
        .into_iter()
        .chain(start_behind(offer, position))
        .min_by_key(|block| block.0.abs_diff(here.0))
}

/// Where to start so as to read the last wanted blocks before `position`.
pub fn start_behind(offer: &Offer<'_>, position: DeviceOffset) -> Option<Block> {
    // Runs that only small holes part are read in one go, so from the first of them.
    let joined = |run: &BlockRange| {
        offer
            .wanted
            .run_before(run.start)
            .filter(|before| run.start.offset() - before.end.offset() <= STREAM_GAP)
    };
    let last = offer.wanted.run_before(position.next_block());
    let first = std::iter::successors(last, joined).take(JOINED_RUNS).last();
    let behind =
        first.zip(last).map(|(first, last)| first.start.max(last.end.minus(STEP_BACK.blocks())));
    behind.and_then(|block| next_ahead(offer, block.offset()))
}

/// The start that yields most for its time, when at most `most` will be transferred from it.
/// Also returns the seek, and how long the command could be held back and still catch it.
pub fn nearest_in_time(
    offer: &Offer<'_>,
    model: &Model,
    head: &Head,
    margin: Span,
    limits: (Size, Size),
) -> Option<(Block, (Span, Span))> {
    let (most, disk) = limits;
    let mut best: Option<(Pick, (Span, Span))> = None;
    let mut consider = |track: &Track| {
        let seek = model.seek(&head.track, track, Span::ZERO);
        let arrival: Time = head.at + seek + margin;
        let landing = (track.extent.start + model.depth_at(track, arrival)).next_block();
        let starting_here =
            BlockRange::new(track.extent.start.next_block(), track.extent.end().next_block());
        let starts = offer.wanted.runs_in(starting_here).take(RUNS_PER_TRACK).map(|run| run.start);
        for start in starts.chain(Some(landing).filter(|block| starting_here.contains(*block))) {
            let reach = BlockRange::at(start, most.blocks().max(1));
            let run = offer.wanted.runs_in(reach).next().filter(|run| run.start == start);
            let Some(pick) = run.and_then(|run| offer.best_within(run, track)) else { continue };
            let wait = model.next_pass(track, start.offset(), arrival) - arrival;
            // Most of a long seek has to be made again on the way back.
            let time = seek * 1.5 + margin + wait + model.time_for(track, pick.blocks.extent().len);
            let value = pick.value * (model.time_for(track, crate::units::BLOCK) / time);
            if best.is_none_or(|(best, _)| value > best.value) {
                best = Some((Pick { value, ..pick }, (seek + margin, wait)));
            }
        }
    };
    consider(&head.track);
    for limit in [DeviceOffset(0), DeviceOffset(u64::MAX)] {
        let mut sweep = Sweep::new(&head.track, limit, disk, VISITS);
        let tracks = std::iter::from_fn(|| sweep.next(offer.wanted, model));
        tracks.take(VISITS as usize).for_each(|track| consider(&track));
    }
    best.map(|(pick, timing)| (pick.blocks.start, timing))
}
