//! When to clean, which segments, and how hard.
//!
//! It cannot run out of room: a victim is taken only if its live blocks fit what is free, fresh
//! data leaves that room and a reserve alone, and each victim frees more than it uses.

use std::collections::{BTreeMap, BTreeSet};

use super::change::{CHUNKS_IN_FLIGHT, Wait};
use super::layout::Segment;
use super::space::State;
use super::victim::{Means, Victim};
use super::{Cleaning, Log};

/// The most victims at once, and the most blocks that they may have live: 32 MiB.
const VICTIMS: (usize, u64) = (64, 8192);
/// Victims are the best of this many segments, or of more if none of those will do.
const WINDOW: u32 = 16_384;
/// The cleaner aims to keep free this share of the segments that live data does not need.
/// More would leave the dead blocks that make cleaning cheap less room to gather in.
const FREE_SHARE: f64 = 0.2;
const MOST_FREE: u64 = 1024;
/// Reads are promoted when less than this share of that aim is free.
const PROMOTE_BELOW: f64 = 0.35;
/// How many victims are read at once while a write waits.
const READ_AT_ONCE: usize = 2;

#[derive(Default)]
pub struct Cleaner {
    pub victims: BTreeMap<Segment, Victim>,
    /// Their live blocks.
    pub to_move: u64,
    /// Whether anything has happened that could change the choice of victims.
    pub look_again: bool,
    /// Blocks of fresh data since promotion was last considered.
    pub unpaced: u64,
    /// The blocks that promoted reads ought to win back.
    debt: f64,
    /// Segments with damage that cannot be put right in place.
    condemned: BTreeSet<Segment>,
    chosen: u64,
    cursor: u32,
}

impl Cleaner {
    pub fn pardon(&mut self, segment: Segment) {
        self.condemned.remove(&segment);
    }

    pub fn is_at_a_loss(&self) -> bool {
        self.victims.is_empty() && !self.look_again
    }
}

impl Log {
    pub(super) fn blocks_to_move(&self) -> u64 {
        self.cleaner.to_move
    }

    /// Has a segment emptied for its damage, unless that has been tried.
    pub(super) fn condemn(&mut self, segment: Segment) {
        if matches!(self.space.state(segment), State::Open | State::Closed | State::Victim) {
            self.cleaner.condemned.insert(segment);
        }
    }

    /// The live blocks of condemned segments, some of which parity no longer covers.
    pub(super) fn endangered(&self) -> u64 {
        self.cleaner.condemned.iter().map(|segment| self.map.tables.live(*segment)).sum()
    }

    /// How many segments the cleaner tries to keep free beyond the reserve.
    fn aim(&self) -> u64 {
        let needed = self.space.live_blocks / self.layout.payload + self.layout.reserve();
        let slack = u64::from(self.layout.segments).saturating_sub(needed + self.space.stuck);
        ((slack as f64 * FREE_SHARE) as u64).clamp(1, MOST_FREE)
    }

    /// How many emptied segments are worth a checkpoint.
    fn batch(&self) -> usize {
        (self.aim() as usize / 3).clamp(1, 32)
    }

    pub(super) fn wants_segments_released(&self) -> bool {
        let (emptied, free) = (self.space.emptied.len(), self.space.free.len());
        if self.wait == Some(Wait::Segment) {
            return emptied >= self.batch() || (emptied > 0 && self.cleaner.victims.is_empty());
        }
        emptied >= self.batch() && free <= self.layout.reserve() + self.batch() as u64
    }

    pub(super) fn clean(&mut self) {
        if !self.has_checkpointed {
            return;
        }
        let starving = self.wait == Some(Wait::Segment);
        let background = self.tuning.cleaning == Cleaning::Background && !self.closing;
        let spare = self.space.in_prospect().saturating_sub(self.layout.reserve());
        let mut victims: Vec<_> = self.cleaner.victims.keys().copied().collect();
        victims.iter().for_each(|segment| self.advance_victim(*segment));
        self.adopt_condemned();
        if background && spare < self.aim() {
            self.choose_victims((self.aim() as usize).div_ceil(2).min(VICTIMS.0));
            self.pace(spare);
        } else {
            (self.cleaner.unpaced, self.cleaner.debt) = (0, 0.0);
        }
        if !starving || !self.space.releasing.is_empty() || self.space.emptied.len() >= self.batch()
        {
            return;
        }
        self.cleaner.look_again |= self.cleaner.victims.is_empty();
        self.choose_victims(self.batch());
        victims = self.cleaner.victims.keys().copied().collect();
        victims.sort_by_key(|segment| {
            let victim = &self.cleaner.victims[segment];
            let turn =
                if background { victim.turn(self.layout.payload) } else { (true, victim.rank) };
            (victim.means == Means::Background, turn)
        });
        for segment in victims.into_iter().take(READ_AT_ONCE) {
            let means = &self.cleaner.victims[&segment].means;
            if matches!(means, Means::Background | Means::Promoted)
                && self.unwritten.len() < 2 * CHUNKS_IN_FLIGHT
            {
                self.read_victim_now(segment);
            }
        }
    }

    /// Moves what is sound out of a damaged segment, to where parity covers it again.
    fn adopt_condemned(&mut self) {
        if self.closing || self.cleaner.victims.values().any(|victim| victim.condemned) {
            return;
        }
        let room = self.room_to_spare().min(self.room_in_overlay());
        let is_ready = |segment: &Segment| {
            self.space.state(*segment) == State::Closed
                && self.map.tables.live(*segment) <= room
                && self.first_buffered(*segment).is_none()
        };
        let ready = self.cleaner.condemned.iter().copied().take(VICTIMS.0).find(is_ready);
        if let Some(segment) = ready.filter(|_| self.may_set_aside()) {
            self.adopt_victim(segment, 0);
            self.cleaner.victims.entry(segment).and_modify(|victim| victim.condemned = true);
            self.mend_victim(segment);
        }
    }

    /// Promotes victims in step with fresh writes: none at `PROMOTE_BELOW`, as much as is written
    /// at half of that, and twice as much when nothing is free.
    fn pace(&mut self, spare: u64) {
        let urgency = 1.0 - spare as f64 / (self.aim() as f64 * PROMOTE_BELOW);
        let written = std::mem::take(&mut self.cleaner.unpaced) as f64;
        let most = 4.0 * self.layout.payload as f64;
        self.cleaner.debt = (self.cleaner.debt + 2.0 * urgency * written).clamp(0.0, most);
        while self.cleaner.debt > 0.0 {
            let waiting =
                self.cleaner.victims.iter().filter(|(_, own)| own.means == Means::Background);
            let Some((&segment, victim)) =
                waiting.min_by_key(|(_, own)| own.turn(self.layout.payload))
            else {
                return;
            };
            if self.cleaner.debt < victim.gain as f64 {
                return;
            }
            self.cleaner.debt -= victim.gain as f64;
            self.promote_victim(segment);
        }
    }

    /// Tops the victims up to `count`, by the cost-benefit rule of Rosenblum and Ousterhout.
    fn choose_victims(&mut self, count: usize) {
        let missing = count.saturating_sub(self.cleaner.victims.len());
        if missing * 8 < count
            || self.unwritten.len() > 2 * CHUNKS_IN_FLIGHT
            || !std::mem::take(&mut self.cleaner.look_again)
        {
            return;
        }
        let (payload, segments) = (self.layout.payload, self.layout.segments);
        let most = VICTIMS.1.min(self.layout.superblock.overlay_capacity / 4);
        let room = |log: &Self| {
            let left = log.room_for_moves().min(most).saturating_sub(log.cleaner.to_move);
            left.min(log.room_in_overlay()).min(payload - 1)
        };
        let (mut candidates, fits) = (Vec::new(), room(self));
        for seen in 0..segments {
            if seen >= WINDOW && candidates.len() >= 16 * count {
                break;
            }
            let segment = Segment(self.cleaner.cursor);
            self.cleaner.cursor = (self.cleaner.cursor + 1) % segments;
            if self.space.state(segment) == State::Closed {
                let usage = self.map.tables.usage(segment);
                let share = f64::from(usage.live) / payload as f64;
                let age = f64::from(self.position.clock.wrapping_sub(usage.stamp)) + 1.0;
                if u64::from(usage.live) <= fits {
                    candidates.push(((1.0 - share) * age / (1.0 + share), segment));
                }
            }
        }
        candidates.sort_unstable_by(|one, other| other.0.total_cmp(&one.0));
        for (_, segment) in candidates {
            if self.cleaner.victims.len() >= count {
                break;
            }
            // A worse victim is not taken in place of one that will fit later.
            if self.map.tables.live(segment) > room(self) {
                break;
            }
            if self.first_buffered(segment).is_none() {
                self.cleaner.chosen += 1;
                self.adopt_victim(segment, self.cleaner.chosen);
            }
        }
    }
}
