//! What every worker of a log volume acts on, and the rules that keep those parts in step.
//!
//! An append points the map at the new block. The block that it replaces stops being counted as
//! live, and a segment with nothing live is emptied.

use std::collections::VecDeque;

use rustix::io::Errno;

use super::commands::Commands;
use super::findings::Findings;
use super::layout::{Layout, Page, Segment, VolumeBlock};
use super::map::{Map, Usage};
use super::pager::Pager;
use super::record::Entry;
use super::root::Filling;
use super::space::{Failing, Space, State};
use super::writer::{Closed, Flow, Writer};
use crate::drive::Outcome;
use crate::volume::RequestId;

pub struct Store {
    pub layout: Layout,
    pub map: Map,
    pub pager: Pager,
    pub space: Space,
    pub writer: Writer,
    pub findings: Findings,
    pub commands: Commands,
    pub replies: VecDeque<(RequestId, Outcome)>,
    /// The checksums of the checkpoint's blocks. None until the mount has written one, and while
    /// it writes the next.
    pub root_sums: Option<Vec<u32>>,
}

impl Store {
    /// Starts a chunk unless one is being gathered, in a new segment if need be.
    pub fn begin_chunk(&mut self, flow: Flow) {
        if self.writer.of(flow).segment().is_none() {
            let segment = self.space.allocate(self.writer.position().next);
            self.writer.enter(flow, segment.expect("room was kept for it"));
        }
        self.writer.begin_chunk(flow);
        self.seal_if_full(flow);
    }

    pub fn append(&mut self, flow: Flow, owner: VolumeBlock, data: &[u8], checksum: u32) {
        let entry = self.writer.append(flow, owner, data, checksum);
        self.remap(owner, entry);
        self.seal_if_full(flow);
    }

    pub fn append_zeros(&mut self, first: VolumeBlock, count: u32) {
        self.writer.append_zeros(first, count);
        self.remap_as_holes(first, count);
        self.seal_if_full(Flow::Fresh);
        self.space.note_change();
    }

    fn seal_if_full(&mut self, flow: Flow) {
        if self.writer.of(flow).has_full_chunk() {
            self.seal(flow);
        }
    }

    /// Sends what has been gathered to the device.
    pub fn seal(&mut self, flow: Flow) {
        self.writer.seal(flow, &mut self.commands).inspect(|closed| self.close(closed));
    }

    pub fn close(&mut self, &Closed { segment, digest, parity_digest, .. }: &Closed) {
        let (live, stamp) = (self.map.usage(segment).live, self.writer.position().clock);
        self.map.set_usage(segment, Usage { live, stamp, digest, parity_digest });
        self.space.set(segment, State::Closed);
        if live == 0 {
            self.retire(segment);
        }
    }

    /// Points `block` at `entry`, and keeps the counts.
    pub fn remap(&mut self, block: VolumeBlock, entry: Entry) {
        if let Some((segment, _)) = self.layout.locate(entry.block) {
            let usage = self.map.usage(segment);
            self.map.set_usage(segment, Usage { live: usage.live.saturating_add(1), ..usage });
            self.space.note_live();
        }
        self.map.set(block, entry);
        self.bury();
    }

    pub fn remap_as_holes(&mut self, first: VolumeBlock, count: u32) {
        for block in (first.0..).take(count as usize).map(VolumeBlock) {
            if !self.map.get(block).is_some_and(Entry::is_hole) {
                self.remap(block, Entry::HOLE);
            }
        }
    }

    /// Stops counting the blocks that the map has let go of.
    pub fn bury(&mut self) {
        while let Some(block) = self.map.pop_dead() {
            let Some((segment, _)) = self.layout.locate(block) else { continue };
            let usage = self.map.usage(segment);
            let Some(live) = usage.live.checked_sub(1) else { continue };
            self.map.set_usage(segment, Usage { live, ..usage });
            self.space.note_dead(segment, block);
            self.findings.note_dead(block);
            if live == 0 && self.space.state(segment) != State::Open {
                self.retire(segment);
            }
        }
    }

    /// Nothing in a closed segment is live any more.
    fn retire(&mut self, segment: Segment) {
        for block in self.findings.flawed_in(self.layout.whole(segment)) {
            self.findings.note_dead(block);
            self.findings.await_checkpoint([block]);
        }
        self.space.set(segment, State::Emptied);
    }

    /// Called once the volume's user has changed `block`.
    pub fn note_change(&mut self, block: VolumeBlock) {
        self.pager.note_change(block, &self.map);
        // A map that fits the cache is read once, and from then on every live count is exact.
        // And a lost block that has been overwritten should not go on being reported.
        let page = self.layout.page_of(block);
        if (self.map.fits_cache() || self.findings.lost() > 0) && self.map.at_hand(page).is_none() {
            self.try_load(page);
        }
    }

    /// A write or a flush has failed, so later ones are refused.
    pub fn fail(&mut self, errno: Errno) {
        if self.commands.may_write() {
            self.commands.fail(errno);
            self.findings.note_failure(errno);
        }
    }

    /// Has `page` read, unless too many are being read. Returns whether it will be.
    pub fn try_load(&mut self, page: Page) -> bool {
        self.pager.try_load(page, &self.map, &mut self.commands)
    }

    pub fn judge_suspects(&mut self) {
        if let Some(page) = self.findings.judge_suspects(&self.map) {
            self.try_load(page);
        }
    }

    /// How many more blocks the cleaner could move with no segment being freed.
    pub fn room_for_moves(&self) -> u64 {
        let Filling { segment, index } = self.writer.of(Flow::Moved).filling();
        let left = segment.map_or(0, |_| self.layout.payload - index.len() as u64);
        self.space.free() * self.layout.payload + left
    }

    /// How many of those are neither promised to victims nor part of the reserve.
    pub fn room_to_spare(&self) -> u64 {
        let needed = self.space.to_move() + self.layout.reserve() * self.layout.payload;
        self.room_for_moves().saturating_sub(needed)
    }

    /// Whether fresh data can have another segment and leave the cleaner all that it needs.
    pub fn has_segment_to_spare(&self) -> bool {
        self.space.free() > self.layout.reserve()
            && self.room_for_moves() >= self.layout.payload + self.space.to_move()
    }

    /// What is left once the cleaner has moved all that it means to.
    pub fn room_in_overlay(&self) -> u64 {
        let taken = self.map.overlay().len() as u64 + self.space.to_move();
        self.layout.superblock.overlay_capacity.saturating_sub(taken)
    }

    /// Keeps a free segment out of use, if it can be spared.
    pub fn shun(&mut self, segment: Segment, failing: Failing) {
        let can_spare = self.space.may_set_aside() && self.room_to_spare() >= self.layout.payload;
        if can_spare || self.space.state(segment) != State::Free {
            self.space.set(segment, State::Shunned(failing));
        }
    }
}
