//! Brings each wanted block of the volume once, in whatever order is cheapest.

use bytes::Bytes;

use super::locator::Locator;
use super::message::Content;
use super::task_pair::{TaskPair, Urgency};
use crate::sched::{Source, TaskId, Tasks};
use crate::units::{BLOCK, BlockRange, BlockSet, Span, Time};
use crate::volume::Volume;

/// A new deadline starts the measuring of the pace afresh, so they come no closer than this.
const REVIEW: Span = Span::secs(5);

/// Blocks of the volume as they are now. Those that needed no read have no source.
#[derive(Clone, Debug)]
pub struct Piece {
    pub blocks: BlockRange,
    pub content: Content,
    pub source: Option<Source>,
}

impl Piece {
    pub fn zeros(blocks: BlockRange) -> Self {
        Self { blocks, content: Content::Zeros(blocks.count() * BLOCK.0), source: None }
    }
}

/// Blocks that are no longer wanted.
#[derive(Debug, Default)]
pub struct Fetched {
    pub pieces: Vec<Piece>,
    /// They could not be read in the background.
    pub failed: Vec<BlockRange>,
}

impl Fetched {
    pub fn push(&mut self, piece: Piece) {
        match (self.pieces.last_mut(), &piece.content) {
            (Some(last @ Piece { content: Content::Zeros(_), .. }), Content::Zeros(_))
                if last.blocks.end == piece.blocks.start =>
            {
                *last = Piece::zeros(last.blocks.hull(piece.blocks));
            }
            _ => self.pieces.push(piece),
        }
    }
}

#[derive(Debug)]
pub struct Fetcher {
    pub pair: TaskPair,
    /// None if the volume's blocks are the device's.
    locator: Option<Locator>,
    /// Blocks that failed in the background, and wait for an ordinary read, which can rebuild them.
    pub failed: BlockSet,
    due: Option<Time>,
    /// When the scheduler's deadline must be worked out again.
    review_at: Option<Time>,
}

impl Fetcher {
    pub fn open(now: Time, volume: &dyn Volume, tasks: &mut Tasks) -> Self {
        let pair = TaskPair::open(now, tasks);
        let whole = super::blocks_of(&(0..volume.size().0));
        let locator = volume.block_map().map(|_| Locator::new(pair, whole));
        Self { pair, locator, failed: BlockSet::default(), due: None, review_at: None }
    }

    /// Without those that have `failed`.
    pub fn wanted<'a>(&'a self, tasks: &'a Tasks) -> &'a BlockSet {
        match &self.locator {
            Some(locator) => locator.wanted(),
            None => tasks.wanted(self.pair.usual).expect("its tasks are open"),
        }
    }

    pub fn want(&mut self, blocks: BlockRange, urgency: Urgency, tasks: &mut Tasks) {
        match &mut self.locator {
            Some(locator) => locator.want(blocks, urgency, tasks),
            None => self.pair.read(blocks, urgency, tasks),
        }
    }

    /// Only while nothing is wanted. However fragmented the set is, this is quick.
    pub fn want_all(&mut self, blocks: BlockSet, tasks: &mut Tasks) {
        match &mut self.locator {
            Some(locator) => locator.want_all(blocks),
            None => tasks.read_set(self.pair.usual, blocks),
        }
    }

    pub fn unwant(&mut self, blocks: BlockRange, tasks: &mut Tasks) {
        self.failed.remove(blocks);
        match &mut self.locator {
            Some(locator) => locator.unwant(blocks, tasks),
            None => self.pair.abort(blocks, tasks),
        }
    }

    pub fn note_changed(&mut self, blocks: BlockRange, tasks: &mut Tasks) {
        if let Some(locator) = &mut self.locator {
            locator.unlocate(blocks, tasks);
        }
        for run in self.failed.runs_in(blocks).collect::<Vec<_>>() {
            self.failed.remove(run);
            self.want(run, Urgency::Usual, tasks);
        }
    }

    /// Takes `blocks` of the device that `task` wanted, with their data unless they are unreadable.
    pub fn take(
        &mut self,
        task: TaskId,
        blocks: BlockRange,
        read: Option<(&Bytes, Source)>,
        fetched: &mut Fetched,
    ) {
        match (&mut self.locator, read) {
            (Some(locator), _) => locator.take(blocks, read, fetched),
            (None, _) if task == self.pair.first => {}
            (None, Some((data, source))) => {
                let content = Content::Data(data.clone());
                fetched.push(Piece { blocks, content, source: Some(source) });
            }
            (None, None) => fetched.failed.push(blocks),
        }
    }

    /// Does a little of what needs no read. None if there is nothing.
    pub fn step(&mut self, now: Time, volume: &dyn Volume, tasks: &mut Tasks) -> Option<Fetched> {
        let (locator, mut fetched) = (self.locator.as_mut()?, Fetched::default());
        if locator.step(volume.block_map()?, tasks, &mut fetched) {
            return Some(fetched);
        }
        if self.review_at.is_some_and(|review| review <= now) {
            self.set_due(now, self.due, tasks);
        }
        None
    }

    /// The scheduler sees only the blocks that are located, so it is given their share of the time.
    pub fn set_due(&mut self, now: Time, due: Option<Time>, tasks: &mut Tasks) {
        let share = self.locator.as_ref().map_or(1.0, Locator::located_share);
        let own = due.map(|due| if share > 0.0 { now + (due - now) * share } else { due });
        tasks.set_due(now, self.pair.usual, own);
        let partial = own.filter(|own| share < 1.0 && *own > now);
        let pause = |own: Time| ((own - now) * if share > 0.0 { 0.25 } else { 0.01 }).max(REVIEW);
        (self.due, self.review_at) = (due, partial.map(|own| now + pause(own)));
    }
}
