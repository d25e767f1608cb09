//! The life of a segment: free, open, closed, emptied, and free again after a checkpoint.

use std::collections::{BTreeSet, VecDeque};

use roaring::RoaringBitmap;

use super::layout::Segment;
use super::map::Map;
use crate::units::Block;

/// How many free segments make it worth going back for them.
const WORTH_A_SEEK: u32 = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Free,
    /// Being filled, or promised to fresh data.
    Open,
    Closed,
    Victim,
    /// It holds something that the cleaner could not read, so it is left as it is.
    Stuck,
    /// Nothing in it is live, but the checkpoint on the device may still need it.
    Emptied,
    /// It would be free, but has a bad block that writing has not cured.
    Shunned(Failing),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failing {
    Reads,
    Writes,
}

impl State {
    /// Whether it has its summary and parity, and is still of use.
    pub fn is_filled(self) -> bool {
        matches!(self, Self::Closed | Self::Victim | Self::Stuck | Self::Emptied)
    }
}

/// What the cleaner and the verifier must hear of before they go on.
pub enum News {
    Opened(Segment),
    /// A block of a victim.
    Died(Segment, Block),
    Emptied(Segment),
}

#[derive(Default)]
pub struct Space {
    states: Vec<State>,
    free: RoaringBitmap,
    victims: BTreeSet<Segment>,
    /// Segments with damage that cannot be put right in place.
    condemned: BTreeSet<Segment>,
    /// Since the latest checkpoint began.
    emptied: Vec<Segment>,
    /// Before it began. They are free when it ends.
    releasing: VecDeque<Segment>,
    live_blocks: u64,
    /// Those of them that are in victims.
    to_move: u64,
    stuck: u64,
    /// Whether anything has happened that could change the choice of victims.
    changed: bool,
    news: VecDeque<News>,
}

impl Space {
    pub fn new(map: &Map, open: &[Segment]) -> Self {
        let mut space = Self::default();
        space.free.insert_range(0..map.layout().segments);
        space.states = vec![State::Free; map.layout().segments as usize];
        for segment in (0..map.layout().segments).map(Segment) {
            if open.contains(&segment) {
                space.set(segment, State::Open);
            } else if map.live(segment) > 0 {
                space.set(segment, State::Closed);
            }
            space.live_blocks += map.live(segment);
        }
        space
    }

    pub fn state(&self, segment: Segment) -> State {
        self.states[segment.0 as usize]
    }

    pub fn set(&mut self, segment: Segment, state: State) {
        let old = std::mem::replace(&mut self.states[segment.0 as usize], state);
        let is_stuck = |state| u64::from(matches!(state, State::Stuck | State::Shunned(_)));
        self.stuck = self.stuck + is_stuck(state) - is_stuck(old);
        match old {
            State::Free => _ = self.free.remove(segment.0),
            State::Victim => _ = self.victims.remove(&segment),
            _ => {}
        }
        match state {
            State::Free => _ = self.free.insert(segment.0),
            State::Open => self.news.push_back(News::Opened(segment)),
            State::Closed => self.changed = true,
            State::Victim => _ = self.victims.insert(segment),
            State::Stuck => _ = self.condemned.remove(&segment),
            State::Emptied => {
                self.emptied.push(segment);
                self.news.push_back(News::Emptied(segment));
            }
            State::Shunned(_) => {}
        }
    }

    pub fn poll_news(&mut self) -> Option<News> {
        self.news.pop_front()
    }

    /// From `near` on, and round again.
    pub fn first_free(&self, near: Segment) -> Option<Segment> {
        self.free.range(near.0..).next().or_else(|| self.free.min()).map(Segment)
    }

    /// Opens the first free segment from `near` on. The log goes back to the start of the disk as
    /// soon as there is room, because tracks hold more there and seeks stay short.
    pub fn allocate(&mut self, near: Segment) -> Option<Segment> {
        let far_back = near.0.saturating_sub(self.states.len() as u32 / 16);
        let returns = self.free.select(WORTH_A_SEEK).is_some_and(|free| free < far_back);
        let segment = self.first_free(if returns { Segment(0) } else { near })?;
        self.set(segment, State::Open);
        Some(segment)
    }

    pub fn note_live(&mut self) {
        self.live_blocks += 1;
    }

    pub fn note_dead(&mut self, segment: Segment, block: Block) {
        self.live_blocks -= 1;
        if self.state(segment) == State::Victim {
            self.to_move -= 1;
            self.news.push_back(News::Died(segment, block));
        }
    }

    pub fn begin_cleaning(&mut self, segment: Segment, live: u64) {
        self.set(segment, State::Victim);
        self.to_move += live;
    }

    /// A victim that has not been emptied is left in `state`.
    pub fn end_cleaning(&mut self, segment: Segment, live: u64, state: State) {
        if self.state(segment) == State::Victim {
            self.set(segment, state);
            self.to_move -= live;
        }
        self.changed = true;
    }

    /// Has a segment emptied for its damage, unless that has been tried.
    pub fn condemn(&mut self, segment: Segment) {
        if matches!(self.state(segment), State::Open | State::Closed | State::Victim) {
            self.condemned.insert(segment);
        }
    }

    pub fn note_checkpoint_begun(&mut self) {
        self.releasing = std::mem::take(&mut self.emptied).into();
    }

    /// Frees the next segment that the checkpoint which has just ended does not need.
    pub fn release(&mut self) -> Option<Segment> {
        self.changed = true;
        let segment = self.releasing.pop_front()?;
        self.set(segment, State::Free);
        self.condemned.remove(&segment);
        Some(segment)
    }

    pub fn note_change(&mut self) {
        self.changed = true;
    }

    pub fn has_changed(&self) -> bool {
        self.changed
    }

    pub fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    pub fn free(&self) -> u64 {
        self.free.len()
    }

    pub fn emptied(&self) -> usize {
        self.emptied.len()
    }

    pub fn is_releasing(&self) -> bool {
        !self.releasing.is_empty()
    }

    /// The segments that are free, or will be with no more cleaning.
    pub fn in_prospect(&self) -> u64 {
        self.free.len() + (self.emptied.len() + self.releasing.len()) as u64
    }

    pub fn victims(&self) -> &BTreeSet<Segment> {
        &self.victims
    }

    pub fn condemned(&self) -> impl Iterator<Item = Segment> {
        self.condemned.iter().copied()
    }

    pub fn live_blocks(&self) -> u64 {
        self.live_blocks
    }

    pub fn to_move(&self) -> u64 {
        self.to_move
    }

    pub fn stuck(&self) -> u64 {
        self.stuck
    }

    /// Whether one more segment can be kept out of use for its damage. Together they may take
    /// a fifth of the tenth that the volume has to spare.
    pub fn may_set_aside(&self) -> bool {
        self.stuck < (self.states.len() as u64).div_ceil(50)
    }
}
