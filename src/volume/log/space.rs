//! The life of a segment: free, open, closed, emptied, and free again after a checkpoint.

use roaring::RoaringBitmap;

use super::Log;
use super::layout::{Layout, Segment, VolumeBlock};
use super::record::Entry;
use super::tables::{Tables, Usage};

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
        self.stuck = self.stuck + u64::from(state == State::Stuck) - u64::from(old == State::Stuck);
        if old == State::Free {
            self.free.remove(segment.0);
        }
        match state {
            State::Free => drop(self.free.insert(segment.0)),
            State::Emptied => self.emptied.push(segment),
            _ => {}
        }
    }

    /// The segments that are free, or will be with no more cleaning.
    pub fn in_prospect(&self) -> u64 {
        self.free.len() + (self.emptied.len() + self.releasing.len()) as u64
    }
}

impl Log {
    /// Opens the first free segment from `near` on.
    pub(super) fn allocate(&mut self, near: Segment) -> Option<Segment> {
        let free = &self.space.free;
        let segment = Segment(free.range(near.0..).next().or_else(|| free.min())?);
        self.space.set(segment, State::Open);
        self.verifier.note_reuse(segment);
        Some(segment)
    }

    pub(super) fn close_segment(&mut self, segment: Segment, digest: u32) {
        self.position.clock = self.position.clock.wrapping_add(1);
        let live = self.map.tables.usage(segment).live;
        self.map.tables.set_usage(segment, Usage { live, stamp: self.position.clock, digest });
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
            self.note_harmless(block);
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
        self.layout.summary(segment).blocks().for_each(|block| self.note_harmless(block));
        self.space.set(segment, State::Emptied);
    }
}
