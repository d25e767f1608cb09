//! A copy of the whole volume that keeps up with writes.
//!
//! It goes in rounds. A block that is written after it was copied is passed on from the write
//! itself where that is safe. Otherwise it waits for the next round, so that a few busy blocks
//! cannot keep the first from ending.

use super::fetcher::Piece;
use super::lanes::Urgency;
use super::message::{Content, Delivery, UNIT_LIMITS};
use super::outbox::detached;
use super::registry::Ends;
use super::{Change, blocks_of, gaps};
use crate::sched::{BlockSet, Source};
use crate::task::mirror::Touched;
use crate::units::{BLOCK, BlockRange, Size};

/// A shorter write to blocks that are wanted anyway would only cut a hole in a long read.
const WORTH_PASSING_ON: Size = Size::kib(256);
/// Writes are passed on until the outbox is this full. Reads stop at 1.
const PASSING_ROOM: f64 = 2.0;

const RUNS_AT_ONCE: usize = 1024;

fn pass_on(start: u64, content: &Content, source: Option<Source>, ends: &mut Ends<'_>) {
    let most = if matches!(content, Content::Data(_)) { UNIT_LIMITS.1 } else { u64::MAX };
    for from in (0..content.len()).step_by(most as usize) {
        let content = content.part(from, most.min(content.len() - from));
        ends.outbox.push(Delivery::Units { tag: 0, offset: start + from, content, source });
    }
}

#[derive(Debug)]
pub struct Follower {
    size: Size,
    pub next_round: BlockSet,
    pub rounds: u64,
    pub touched: Option<Touched>,
}

impl Follower {
    pub fn new(size: Size) -> Self {
        Self { size, next_round: BlockSet::default(), rounds: 0, touched: None }
    }

    pub fn take(&mut self, piece: Piece, ends: &mut Ends<'_>) {
        self.next_round.remove(piece.blocks);
        let offset = piece.blocks.start.offset().0;
        let content = piece.content.part(0, piece.content.len().min(self.size.0 - offset));
        pass_on(offset, &detached(&content), piece.source, ends);
    }

    /// Has `blocks` copied once more.
    pub fn repeat(&mut self, blocks: BlockRange, ends: &Ends<'_>) {
        for run in gaps(ends.fetcher.wanted(ends.tasks), blocks) {
            self.next_round.insert(run);
        }
    }

    pub fn note_change(&mut self, change: &Change, paused: bool, ends: &mut Ends<'_>) {
        let blocks = blocks_of(&change.range);
        let is_whole =
            change.range.start.is_multiple_of(BLOCK.0) && change.range.end.is_multiple_of(BLOCK.0);
        let is_worth_it = blocks.extent().len >= WORTH_PASSING_ON
            || ends.fetcher.wanted(ends.tasks).count_in(blocks) < blocks.count();
        let may = is_whole && is_worth_it && !paused && ends.outbox.fullness() < PASSING_ROOM;
        let Some(content) = change.content.clone().filter(|_| may) else {
            return self.repeat(blocks, ends);
        };
        ends.fetcher.unwant(blocks, ends.tasks);
        self.next_round.remove(blocks);
        pass_on(change.range.start, &content, Some(Source::Shared), ends);
    }

    /// Ends the round if it is over, and begins the next if there is anything for it.
    pub fn turn(&mut self, ends: &mut Ends<'_>) {
        let is_over = ends.fetcher.wanted(ends.tasks).is_empty() && ends.fetcher.failed.is_empty();
        if is_over && (self.rounds == 0 || !self.next_round.is_empty()) {
            self.rounds += 1;
            ends.fetcher.want_all(std::mem::take(&mut self.next_round), ends.tasks);
        }
    }

    /// Brings some of the next round forward. Millions of runs at once would hold up the foreground.
    fn join_rounds(&mut self, ends: &mut Ends<'_>) {
        for run in self.next_round.runs().take(RUNS_AT_ONCE).collect::<Vec<_>>() {
            self.next_round.remove(run);
            ends.fetcher.want(run, Urgency::Usual, ends.tasks);
        }
    }

    pub fn restart(&mut self, blocks: &BlockSet, ends: &mut Ends<'_>) {
        blocks.runs().for_each(|run| ends.fetcher.want(run, Urgency::Usual, ends.tasks));
        self.join_rounds(ends);
        self.rounds = 0;
    }

    /// Promotes the first `most` of all that is left.
    pub fn hurry(&mut self, most: Size, ends: &mut Ends<'_>) {
        self.join_rounds(ends);
        let mut left = most.blocks();
        let within = |run: BlockRange| {
            let part = BlockRange::at(run.start, run.count().min(left));
            left -= part.count();
            (!part.is_empty()).then_some(part)
        };
        let runs: Vec<_> =
            ends.fetcher.wanted(ends.tasks).runs().map_while(within).take(RUNS_AT_ONCE).collect();
        for run in runs {
            ends.fetcher.want(run, Urgency::Promoted, ends.tasks);
        }
    }
}
