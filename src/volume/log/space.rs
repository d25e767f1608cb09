//! The life of a segment: free, open, closed, emptied, and free again after a checkpoint.

use roaring::RoaringBitmap;

use super::Log;
use super::layout::{Layout, Segment, VolumeBlock};
use super::record::Entry;
use super::tables::{Tables, Usage};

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

pub struct Space {
    pub states: Vec<State>,
    pub free: RoaringBitmap,
    /// Since the latest checkpoint began.
    pub emptied: Vec<Segment>,
    /// Before it began. They are free when it ends.
    pub releasing: Vec<Segment>,
    pub live_blocks: u64,
    pub stuck: u64,
}

impl Space {
    pub fn new(layout: &Layout, tables: &Tables, open: &[Segment]) -> Self {
        let (free, emptied, releasing) = Default::default();
        let states = Vec::with_capacity(layout.segments as usize);
        let mut space = Self { states, free, emptied, releasing, live_blocks: 0, stuck: 0 };
        space.free.insert_range(0..layout.segments);
        for segment in (0..layout.segments).map(Segment) {
            let state = match tables.live(segment) {
                _ if open.contains(&segment) => State::Open,
                0 => State::Free,
                _ => State::Closed,
            };
            if state != State::Free {
                space.free.remove(segment.0);
            }
            space.live_blocks += tables.live(segment);
            space.states.push(state);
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
        if old == State::Free {
            self.free.remove(segment.0);
        }
        match state {
            State::Free => drop(self.free.insert(segment.0)),
            State::Emptied => self.emptied.push(segment),
            _ => {}
        }
    }

    /// From `near` on, and round again.
    pub fn first_free(&self, near: Segment) -> Option<Segment> {
        self.free.range(near.0..).next().or_else(|| self.free.min()).map(Segment)
    }

    /// The segments that are free, or will be with no more cleaning.
    pub fn in_prospect(&self) -> u64 {
        self.free.len() + (self.emptied.len() + self.releasing.len()) as u64
    }
}

impl Log {
    /// Opens the first free segment from `near` on. The log goes back to the start of the disk as
    /// soon as there is room, because tracks hold more there and seeks stay short.
    pub(super) fn allocate(&mut self, near: Segment) -> Option<Segment> {
        let far_back = near.0.saturating_sub(self.layout.segments / 16);
        let returns = self.space.free.select(WORTH_A_SEEK).is_some_and(|free| free < far_back);
        let segment = self.space.first_free(if returns { Segment(0) } else { near })?;
        self.space.set(segment, State::Open);
        self.verifier.note_reuse(segment);
        Some(segment)
    }

    pub(super) fn close_segment(&mut self, segment: Segment, [digest, parity_digest]: [u32; 2]) {
        self.position.clock = self.position.clock.wrapping_add(1);
        let (live, stamp) = (self.map.tables.usage(segment).live, self.position.clock);
        self.map.tables.set_usage(segment, Usage { live, stamp, digest, parity_digest });
        self.space.set(segment, State::Closed);
        if live == 0 {
            self.retire(segment);
        }
        self.cleaner.look_again = true;
    }

    /// Points `block` at `entry`, and keeps the counts.
    pub(super) fn remap(&mut self, block: VolumeBlock, entry: Entry) {
        if let Some((segment, _)) = self.layout.locate(entry.block) {
            let usage = self.map.tables.usage(segment);
            let live = usage.live.saturating_add(1);
            self.map.tables.set_usage(segment, Usage { live, ..usage });
            self.space.live_blocks += 1;
        }
        self.map.set(block, entry);
        self.bury();
    }

    /// Stops counting the blocks that the map has let go of.
    pub(super) fn bury(&mut self) {
        while let Some(block) = self.map.dead.pop() {
            let Some((segment, _)) = self.layout.locate(block) else { continue };
            let usage = self.map.tables.usage(segment);
            let Some(live) = usage.live.checked_sub(1) else { continue };
            self.map.tables.set_usage(segment, Usage { live, ..usage });
            self.space.live_blocks -= 1;
            self.findings.note_dead(block);
            let state = self.space.state(segment);
            if state == State::Victim {
                self.spare_from_cleaning(segment, block);
            }
            if live == 0 && state != State::Open {
                self.retire(segment);
            }
        }
    }

    /// Nothing in a closed segment is live any more.
    fn retire(&mut self, segment: Segment) {
        self.dismiss_victim(segment);
        self.drop_audit(segment);
        for block in self.findings.flawed_in(self.layout.whole(segment)) {
            self.findings.note_dead(block);
            self.after_checkpoint.insert(block);
            self.checkpoint_wanted = true;
        }
        self.space.set(segment, State::Emptied);
    }

    /// No checkpoint needs an emptied segment any more.
    pub(super) fn release(&mut self, segment: Segment) {
        self.space.set(segment, State::Free);
        self.cancel_mend(segment);
        self.census.forget(segment);
        self.cleaner.pardon(segment);
        let flawed = self.findings.flawed_in(self.layout.whole(segment));
        if !flawed.is_empty() {
            self.shun(segment, Failing::Reads);
        }
        flawed.into_iter().for_each(|block| self.restorer.order(block));
    }

    /// Keeps a free segment out of use, if it can be spared.
    pub(super) fn shun(&mut self, segment: Segment, failing: Failing) {
        let can_spare = self.may_set_aside() && self.room_to_spare() >= self.layout.payload;
        if can_spare || self.space.state(segment) != State::Free {
            self.space.set(segment, State::Shunned(failing));
        }
    }

    /// Whether one more segment can be kept out of use for its damage. Together they may take
    /// a fifth of the tenth that the volume has to spare.
    pub(super) fn may_set_aside(&self) -> bool {
        self.space.stuck < u64::from(self.layout.segments).div_ceil(50)
    }
}
