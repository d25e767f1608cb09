//! A copy of the whole volume that keeps up with writes.
//!
//! It goes in rounds. A block that is written after it was copied is passed on from the write
//! itself where that is safe. Otherwise it waits for the next round, so that a few busy blocks
//! cannot keep the first from ending.

use std::ops::Range;

use super::fetcher::Piece;
use super::message::{Content, Delivery, UNIT_LIMITS};
use super::outbox::detached;
use super::subscription::{Backlog, Context};
use super::task_pair::Urgency;
use super::{blocks_of, gaps};
use crate::sched::Source;
use crate::task::mirror::Touched;
use crate::units::{BLOCK, BlockRange, BlockSet, Size};

/// A shorter write to blocks that are wanted anyway would only cut a hole in a long read.
const WORTH_PASSING_ON: Size = Size::kib(256);
/// Writes are passed on until the outbox is this full. Reads stop at 1.
const PASSING_ROOM: f64 = 2.0;

const RUNS_AT_ONCE: usize = 1024;

fn pass_on(start: u64, content: &Content, source: Option<Source>, context: &mut Context<'_>) {
    let most = if matches!(content, Content::Data(_)) { UNIT_LIMITS.1 } else { u64::MAX };
    for from in (0..content.len()).step_by(most as usize) {
        let content = content.part(from, most.min(content.len() - from));
        context.outbox.push(Delivery::Units { tag: 0, offset: start + from, content, source });
    }
}

#[derive(Debug)]
pub struct VolumeCopy {
    size: Size,
    pub next_round: BlockSet,
    pub rounds: u64,
    touched: Option<Touched>,
}

impl VolumeCopy {
    pub fn new(size: Size, touched: Option<Touched>) -> Self {
        Self { size, next_round: BlockSet::default(), rounds: 0, touched }
    }

    /// Records, before it can reach the device, a write that a crash would hide from the copy.
    pub fn touch(&self, blocks: BlockRange) {
        self.touched.iter().for_each(|touched| touched.mark(blocks));
    }

    pub fn backlog(&self, writing: &[BlockRange], context: &Context<'_>) -> Backlog {
        let (mut unsettled, volume) = (BlockSet::default(), blocks_of(&(0..self.size.0)));
        writing.iter().for_each(|blocks| _ = unsettled.insert(blocks.intersect(volume)));
        context.outbox.units().for_each(|range| _ = unsettled.insert(blocks_of(&range)));
        Backlog {
            this_round: context.fetcher.wanted(context.tasks).clone(),
            others: vec![self.next_round.clone(), context.fetcher.failed.clone(), unsettled],
        }
    }

    pub fn take(&mut self, piece: Piece, context: &mut Context<'_>) {
        self.next_round.remove(piece.blocks);
        let offset = piece.blocks.start.offset().0;
        let content = piece.content.part(0, piece.content.len().min(self.size.0 - offset));
        pass_on(offset, &detached(&content), piece.source, context);
    }

    /// Has `blocks` copied once more.
    fn repeat(&mut self, blocks: BlockRange, context: &Context<'_>) {
        for run in gaps(context.fetcher.wanted(context.tasks), blocks) {
            self.next_round.insert(run);
        }
    }

    /// `content` is what `range` now holds, if that may be passed on.
    pub fn note_change(
        &mut self,
        range: Range<u64>,
        content: Option<&Content>,
        context: &mut Context<'_>,
    ) {
        let blocks = blocks_of(&range);
        let is_whole = range.start.is_multiple_of(BLOCK.0) && range.end.is_multiple_of(BLOCK.0);
        let is_worth_it = blocks.extent().len >= WORTH_PASSING_ON
            || context.fetcher.wanted(context.tasks).count_in(blocks) < blocks.count();
        let may = is_whole && is_worth_it && context.outbox.fullness() < PASSING_ROOM;
        let Some(content) = content.filter(|_| may) else {
            return self.repeat(blocks, context);
        };
        context.fetcher.unwant(blocks, context.tasks);
        self.next_round.remove(blocks);
        pass_on(range.start, content, Some(Source::Shared), context);
    }

    /// Ends the round if it is over, and begins the next if there is anything for it.
    pub fn turn(&mut self, context: &mut Context<'_>) {
        let is_over =
            context.fetcher.wanted(context.tasks).is_empty() && context.fetcher.failed.is_empty();
        if is_over && (self.rounds == 0 || !self.next_round.is_empty()) {
            self.rounds += 1;
            context.fetcher.want_all(std::mem::take(&mut self.next_round), context.tasks);
        }
    }

    /// Brings some of the next round forward. Millions of runs at once would hold up the foreground.
    fn join_rounds(&mut self, context: &mut Context<'_>) {
        for run in self.next_round.runs().take(RUNS_AT_ONCE).collect::<Vec<_>>() {
            self.next_round.remove(run);
            context.fetcher.want(run, Urgency::Usual, context.tasks);
        }
    }

    pub fn restart(&mut self, blocks: &BlockSet, context: &mut Context<'_>) {
        blocks.runs().for_each(|run| context.fetcher.want(run, Urgency::Usual, context.tasks));
        self.join_rounds(context);
        self.rounds = 0;
    }

    /// Promotes the first `most` of all that is left.
    pub fn hurry(&mut self, most: Size, context: &mut Context<'_>) {
        self.join_rounds(context);
        let mut left = most.blocks();
        let within = |run: BlockRange| {
            let part = BlockRange::at(run.start, run.count().min(left));
            left -= part.count();
            (!part.is_empty()).then_some(part)
        };
        let runs: Vec<_> = context
            .fetcher
            .wanted(context.tasks)
            .runs()
            .map_while(within)
            .take(RUNS_AT_ONCE)
            .collect();
        for run in runs {
            context.fetcher.want(run, Urgency::Promoted, context.tasks);
        }
    }
}
