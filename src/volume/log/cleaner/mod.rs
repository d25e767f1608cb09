//! When to clean, which segments, and how hard.
//!
//! It cannot run out of room: a victim is taken only if its live blocks fit what is free, fresh
//! data leaves that room and a reserve alone, and each victim frees more than it uses.

mod victim;

use std::collections::BTreeMap;

use self::victim::Victim;
use super::Counts;
use super::commands::Call;
use super::layout::{Page, Segment};
use super::repair::Repairer;
use super::space::State;
use super::store::Store;
use super::writer::CHUNKS_IN_FLIGHT;

/// The most victims at once, and the most blocks that they may have live: 32 MiB.
const VICTIMS: (usize, u64) = (64, 8192);
/// Victims are the best of this many segments, or of more if none of those will do.
const SAMPLE: u32 = 16_384;
/// The cleaner aims to keep free this share of the segments that live data does not need.
/// More would leave the dead blocks that make cleaning cheap less room to gather in.
const FREE_SHARE: f64 = 0.2;
const MOST_FREE: u64 = 1024;
/// Reads are promoted when less than this share of that aim is free.
const PROMOTE_BELOW: f64 = 0.35;
/// How many victims are read at once while a write waits.
const READ_AT_ONCE: usize = 2;

/// What the volume's user asks of the cleaner.
#[derive(Clone, Copy)]
pub struct Demand {
    /// Whether a write waits for a segment.
    pub starving: bool,
    pub closing: bool,
    /// Blocks of fresh data since the mount.
    pub written: u64,
}

#[derive(Default)]
pub struct Cleaner {
    cleans_ahead: bool,
    victims: BTreeMap<Segment, Victim>,
    /// The victim that is emptied for its damage, whatever that gains.
    rescued: Option<Segment>,
    /// The blocks of fresh data that promotion has been considered for.
    paced: u64,
    /// The blocks that promoted reads ought to win back.
    debt: f64,
    chosen: u64,
    cursor: u32,
    moved: Counts,
}

/// How many segments the cleaner tries to keep free beyond the reserve.
fn aim(Store { layout, space, .. }: &Store) -> u64 {
    let needed = space.live_blocks() / layout.payload + layout.reserve();
    let slack = u64::from(layout.segments).saturating_sub(needed + space.stuck());
    ((slack as f64 * FREE_SHARE) as u64).clamp(1, MOST_FREE)
}

/// How many emptied segments are worth a checkpoint.
fn batch(store: &Store) -> usize {
    (aim(store) as usize / 3).clamp(1, 32)
}

impl Cleaner {
    pub fn set_cleans_ahead(&mut self, cleans_ahead: bool) {
        self.cleans_ahead = cleans_ahead;
    }

    /// Only what it has moved is counted here.
    pub fn moved(&self) -> Counts {
        self.moved
    }

    pub fn is_rescuing(&self) -> bool {
        self.rescued.is_some()
    }

    /// Whether it has looked for victims, and found none.
    pub fn is_at_a_loss(&self, store: &Store) -> bool {
        self.victims.is_empty() && !store.space.has_changed()
    }

    /// Whether a checkpoint should free the segments that are emptied.
    pub fn wants_checkpoint(&self, starving: bool, store: &Store) -> bool {
        let (emptied, batch) = (store.space.emptied(), batch(store));
        if starving {
            return emptied >= batch || (emptied > 0 && self.victims.is_empty());
        }
        emptied >= batch && store.space.free() <= store.layout.reserve() + batch as u64
    }

    /// For handing a victim what has been read of it, or word of its blocks.
    pub fn victim(&mut self, segment: Segment) -> Option<&mut Victim> {
        self.victims.get_mut(&segment)
    }

    /// `page` has just been read, or found to be broken. One reading serves every victim.
    pub fn sift_with(&mut self, page: Page, store: &mut Store) {
        self.victims.values_mut().for_each(|victim| victim.sift_with(page, store));
    }

    pub fn advance(&mut self, demand: Demand, store: &mut Store, repairer: &mut Repairer) {
        let ahead = self.cleans_ahead && !demand.closing;
        let spare = store.space.in_prospect().saturating_sub(store.layout.reserve());
        for segment in self.victims.keys().copied().collect::<Vec<_>>() {
            if let Some(victim) = self.victims.get_mut(&segment)
                && victim.advance(store, repairer)
            {
                victim.move_out(&mut self.moved, store);
                self.dismiss(segment, State::Stuck, store);
            }
        }
        if !demand.closing && !self.is_rescuing() {
            self.rescue(store, repairer);
        }
        let written = demand.written - std::mem::replace(&mut self.paced, demand.written);
        if ahead && spare < aim(store) {
            self.choose((aim(store) as usize).div_ceil(2).min(VICTIMS.0), store);
            self.pace(spare, written, store);
        } else {
            self.debt = 0.0;
        }
        if demand.starving && !store.space.is_releasing() && store.space.emptied() < batch(store) {
            self.hurry(ahead, store);
        }
    }

    /// Reads a few victims in the foreground.
    fn hurry(&mut self, ahead: bool, store: &mut Store) {
        if self.victims.is_empty() {
            store.space.note_change();
        }
        self.choose(batch(store), store);
        if store.writer.chunks_in_flight() < 2 * CHUNKS_IN_FLIGHT {
            let mut victims: Vec<_> = self.victims.values_mut().collect();
            let turn = |own: &Victim| if ahead { own.turn() } else { (true, own.rank()) };
            victims.sort_by_key(|victim| (victim.is_in_background(), turn(victim)));
            victims.into_iter().take(READ_AT_ONCE).for_each(|victim| victim.read_now(store));
        }
    }

    fn adopt(&mut self, segment: Segment, rank: u64, store: &mut Store) -> &mut Victim {
        store.space.begin_cleaning(segment, store.map.live(segment));
        if self.cleans_ahead {
            store.commands.call(Call::Clean(store.layout.summary(segment)));
        }
        self.victims.entry(segment).or_insert(Victim::new(segment, rank, store))
    }

    /// Lets a victim go. If it still has something live, it is left in `state`.
    pub fn dismiss(&mut self, segment: Segment, state: State, store: &mut Store) {
        if self.victims.remove(&segment).is_some() {
            self.rescued.take_if(|rescued| *rescued == segment);
            store.space.end_cleaning(segment, store.map.live(segment), state);
            store.commands.call(Call::Spare(store.layout.contents(segment)));
        }
    }

    /// Nothing can be moved any more.
    pub fn give_up(&mut self, store: &mut Store) {
        while let Some(&segment) = self.victims.keys().next() {
            self.dismiss(segment, State::Closed, store);
        }
    }

    /// Moves what is sound out of a damaged segment, to where parity covers it again.
    fn rescue(&mut self, store: &mut Store, repairer: &mut Repairer) {
        let room = store.room_to_spare().min(store.room_in_overlay());
        let is_ready = |segment: &Segment| {
            store.space.state(*segment) == State::Closed
                && store.map.live(*segment) <= room
                && store.writer.first_buffered(*segment).is_none()
        };
        let ready = store.space.condemned().take(VICTIMS.0).find(is_ready);
        self.rescued = ready.filter(|_| store.space.may_set_aside());
        if let Some(segment) = self.rescued {
            self.adopt(segment, 0, store).repair(store, repairer);
        }
    }

    /// Promotes victims in step with fresh writes: none at `PROMOTE_BELOW`, as much as is written
    /// at half of that, and twice as much when nothing is free.
    fn pace(&mut self, spare: u64, written: u64, store: &mut Store) {
        let urgency = 1.0 - spare as f64 / (aim(store) as f64 * PROMOTE_BELOW);
        let most = 4.0 * store.layout.payload as f64;
        self.debt = (self.debt + 2.0 * urgency * written as f64).clamp(0.0, most);
        while self.debt > 0.0 {
            let waiting = self.victims.values_mut().filter(|own| own.is_in_background());
            let next = waiting.min_by_key(|own| own.turn());
            let Some(victim) = next.filter(|own| self.debt >= own.gain(store) as f64) else {
                return;
            };
            self.debt -= victim.gain(store) as f64;
            victim.promote(store);
        }
    }

    /// Tops the victims up to `count`, by the cost-benefit rule of Rosenblum and Ousterhout.
    fn choose(&mut self, count: usize, store: &mut Store) {
        let missing = count.saturating_sub(self.victims.len());
        if missing * 8 < count
            || store.writer.chunks_in_flight() > 2 * CHUNKS_IN_FLIGHT
            || !store.space.take_change()
        {
            return;
        }
        let (payload, segments) = (store.layout.payload, store.layout.segments);
        let most = VICTIMS.1.min(store.layout.superblock.overlay_capacity / 4);
        let room = |store: &Store| {
            let left = store.room_for_moves().min(most).saturating_sub(store.space.to_move());
            left.min(store.room_in_overlay()).min(payload - 1)
        };
        let (mut candidates, fits, clock) =
            (Vec::new(), room(store), store.writer.position().clock);
        for seen in 0..segments {
            if seen >= SAMPLE && candidates.len() >= 16 * count {
                break;
            }
            let segment = Segment(self.cursor);
            self.cursor = (self.cursor + 1) % segments;
            if store.space.state(segment) == State::Closed {
                let usage = store.map.usage(segment);
                let share = f64::from(usage.live) / payload as f64;
                let age = f64::from(clock.wrapping_sub(usage.stamp)) + 1.0;
                if u64::from(usage.live) <= fits {
                    candidates.push(((1.0 - share) * age / (1.0 + share), segment));
                }
            }
        }
        candidates.sort_unstable_by(|one, other| other.0.total_cmp(&one.0));
        for (_, segment) in candidates {
            // A worse victim is not taken in place of one that will fit later.
            if self.victims.len() >= count || store.map.live(segment) > room(store) {
                break;
            }
            if store.writer.first_buffered(segment).is_none() {
                self.chosen += 1;
                self.adopt(segment, self.chosen, store);
            }
        }
    }
}
