//! When to clean, which segments, and how hard.
//!
//! Reading a victim takes memory and no room, so many are read at once, wherever gaps fall. They
//! are moved one at a time: in the background while segments are plentiful, and otherwise with the
//! foreground.
//!
//! It cannot run out of room: a victim is moved only if its live blocks fit what is free, fresh
//! data leaves that room and a reserve alone, and each victim frees more than it uses.

mod ranking;
mod victim;

use std::collections::{BTreeMap, BTreeSet};

use self::ranking::Ranking;
use self::victim::{Progress, Victim};
use super::commands::{Call, Upkeep};
use super::layout::{Page, Segment};
use super::repair::Repairer;
use super::space::State;
use super::store::Store;
use super::{Counts, Tuning};

const MOST_VICTIMS: usize = 256;
/// The cleaner aims to keep free this share of the segments that live data does not need.
/// More would leave the dead blocks that make cleaning cheap less room to gather in.
const FREE_SHARE: f64 = 0.2;
const MOST_FREE: u64 = 1024;
/// Moves go with the foreground when less than this share of that aim is free,
const MOVE_BELOW: f64 = 0.5;
/// and reads when less than this.
const READ_BELOW: f64 = 0.35;
/// How many victims are read at once while a write waits.
const READ_AT_ONCE: usize = 2;

/// What the volume's user and the defragmenter ask of the cleaner.
#[derive(Clone, Copy)]
pub struct Demand {
    /// Whether a write waits for a segment.
    pub starving: bool,
    pub closing: bool,
    /// Blocks of fresh data since the mount.
    pub written: u64,
    /// Whether the defragmenter is appending a range, which a move would cut in two.
    pub rejoining: bool,
}

pub struct Cleaner {
    tuning: Tuning,
    ranking: Ranking,
    victims: BTreeMap<Segment, Victim>,
    /// The live blocks that they had when they were chosen.
    live: u64,
    /// Those that may have something to do.
    stirred: BTreeSet<Segment>,
    /// Those that wait only to be moved, by rank.
    ready: BTreeMap<u64, Segment>,
    /// The victim that is emptied for its damage, whatever that gains.
    rescued: Option<Segment>,
    /// Whether it found no victim when it last needed one.
    is_at_a_loss: bool,
    /// The blocks of fresh data that foreground reads have been considered for.
    paced: u64,
    /// The blocks that those ought to win back.
    debt: f64,
    chosen: u64,
    moved: Counts,
}

/// How many segments the cleaner tries to keep free beyond the reserve.
fn aim(Store { layout, space, .. }: &Store) -> u64 {
    let needed = space.live_blocks() / layout.payload + layout.reserve();
    let slack = u64::from(layout.segments).saturating_sub(needed + space.stuck());
    ((slack as f64 * FREE_SHARE) as u64).clamp(1, MOST_FREE)
}

/// How many there are, or will be after a checkpoint.
fn spare(store: &Store) -> u64 {
    store.space.in_prospect().saturating_sub(store.layout.reserve())
}

/// The share of its aim that the cleaner has free.
pub fn plenty(store: &Store) -> f64 {
    spare(store) as f64 / aim(store) as f64
}

/// How many emptied segments are worth a checkpoint. Moves can use the reserve until it comes.
fn batch(store: &Store) -> usize {
    (aim(store) / 3).max(store.layout.reserve() - 1).clamp(1, 32) as usize
}

/// The most live blocks that a victim may have, to be moved now.
fn room(store: &Store) -> u64 {
    store.room_for_moves().min(store.room_in_overlay())
}

impl Cleaner {
    pub fn new(tuning: Tuning) -> Self {
        let (ranking, victims, live, stirred, ready, rescued) = Default::default();
        let (is_at_a_loss, paced, debt, chosen, moved) = Default::default();
        Self {
            tuning,
            ranking,
            victims,
            live,
            stirred,
            ready,
            rescued,
            is_at_a_loss,
            paced,
            debt,
            chosen,
            moved,
        }
    }

    pub fn set_cleans_ahead(&mut self, cleans_ahead: bool) {
        self.tuning.cleans_ahead = cleans_ahead;
    }

    /// Only what it has moved is counted here.
    pub fn moved(&self) -> Counts {
        self.moved
    }

    pub fn is_rescuing(&self) -> bool {
        self.rescued.is_some()
    }

    /// Whether it has looked for victims, and found none.
    pub fn is_at_a_loss(&self) -> bool {
        self.victims.is_empty() && self.is_at_a_loss
    }

    /// Whether a checkpoint should free the segments that are emptied.
    pub fn wants_checkpoint(&self, starving: bool, store: &Store) -> bool {
        let (emptied, batch) = (store.space.emptied(), batch(store));
        let is_stalled = store.space.moving().is_none()
            && (self.is_at_a_loss() || room(store) < store.layout.payload);
        let is_low = store.space.free() <= store.layout.reserve() + batch as u64;
        (emptied >= batch && (starving || is_low))
            || (emptied > 0 && is_stalled && (starving || !self.ready.is_empty()))
    }

    /// For handing a victim what has been read of it, or word of its blocks.
    pub fn victim(&mut self, segment: Segment) -> Option<&mut Victim> {
        self.victims.get_mut(&segment).inspect(|_| _ = self.stirred.insert(segment))
    }

    /// `page` has just been read, or found to be broken. One reading serves every victim.
    pub fn sift_with(&mut self, page: Page, store: &mut Store) {
        for segment in &self.stirred {
            self.victims.get_mut(segment).into_iter().for_each(|own| own.sift_with(page, store));
        }
    }

    /// The victims must have heard of every block that has died.
    pub fn advance(&mut self, demand: Demand, store: &mut Store, repairer: &mut Repairer) {
        let ahead = self.tuning.cleans_ahead && !demand.closing;
        let is_hurried =
            demand.starving && !store.space.is_releasing() && store.space.emptied() < batch(store);
        if !demand.closing && !self.is_rescuing() {
            self.rescue(store, repairer);
        }
        let written = demand.written - std::mem::replace(&mut self.paced, demand.written);
        let most_live = self.most_live(is_hurried, store);
        if ahead {
            self.top_up(most_live, store);
            self.pace(written, store);
        }
        if is_hurried {
            self.hurry(most_live, store);
        }
        self.stirred.retain(|segment| {
            let Some(victim) = self.victims.get_mut(segment) else { return false };
            let progress = victim.advance(store, repairer);
            self.ready.extend((progress == Progress::Ready).then_some((victim.rank(), *segment)));
            progress == Progress::Busy
        });
        let is_damaged = self.ready.values().any(|own| self.victims[own].is_damaged());
        let is_urgent = is_hurried || is_damaged || !ahead || plenty(store) < MOVE_BELOW;
        if is_hurried || (!demand.closing && (is_urgent || !demand.rejoining)) {
            self.begin_move(store);
        }
        if let Some(segment) = store.space.moving()
            && let Some(victim) = self.victims.get_mut(&segment)
        {
            if victim.move_out(&mut self.moved, store) {
                let state =
                    if victim.deserves_another_try(store) { State::Closed } else { State::Stuck };
                self.dismiss(segment, state, store);
            }
            if is_urgent || demand.starving {
                store.commands.hurry();
            }
        }
    }

    /// Any segment with a dead block will do, unless damage has eaten into the reserve and no
    /// checkpoint would help. Then victims that do not fit make way for any that do.
    fn most_live(&mut self, is_hurried: bool, store: &mut Store) -> u64 {
        let (room, most) = (room(store), store.layout.payload - 1);
        if room >= most
            || !is_hurried
            || store.space.emptied() > 0
            || store.space.moving().is_some()
        {
            return most;
        }
        let too_full = self.victims.keys().copied().filter(|own| store.map.live(*own) > room);
        for segment in too_full.collect::<Vec<_>>() {
            self.dismiss(segment, State::Closed, store);
        }
        room
    }

    /// Takes victims until they would free as much as is aimed at, or would fill their memory.
    fn top_up(&mut self, most_live: u64, store: &mut Store) {
        let payload = store.layout.payload;
        let lacking = aim(store).saturating_sub(spare(store)) * payload;
        while self.victims.len() as u64 * payload - self.live < lacking
            && self.victims.len() < MOST_VICTIMS
            && (self.live + payload <= self.tuning.gathered.blocks() || self.victims.is_empty())
            && let Some(victim) = self.choose(most_live, store)
        {
            victim.read_ahead(store);
        }
    }

    fn choose(&mut self, most_live: u64, store: &mut Store) -> Option<&mut Victim> {
        let is_ranked = self.ranking.update(most_live, store);
        self.is_at_a_loss = is_ranked && self.ranking.best().is_none();
        let segment = self.ranking.best().filter(|_| is_ranked && store.slice.take(8))?;
        self.chosen += 1;
        Some(self.adopt(segment, self.chosen, store))
    }

    /// Reads victims in the foreground in step with fresh writes: none at `READ_BELOW`, enough to
    /// free as much as is written at half of that, and twice as much when nothing is free.
    fn pace(&mut self, written: u64, store: &mut Store) {
        let urgency = 1.0 - plenty(store) / READ_BELOW;
        let payload = store.layout.payload;
        self.debt = (self.debt + 2.0 * urgency.max(0.0) * written as f64).min(payload as f64);
        if urgency <= 0.0 {
            self.debt = 0.0;
        } else if self.debt > 0.0
            && self.in_hand() < READ_AT_ONCE
            && let Some(victim) = self.next_in_turn()
        {
            let gain = payload - victim.live();
            victim.read_now(store);
            self.debt -= gain as f64;
        }
    }

    /// Keeps a few victims coming in the foreground.
    fn hurry(&mut self, most_live: u64, store: &mut Store) {
        while self.in_hand() < READ_AT_ONCE {
            if let Some(victim) = self.next_in_turn() {
                victim.read_now(store);
            } else if let Some(victim) = self.choose(most_live, store) {
                victim.read_now(store);
            } else {
                return;
            }
        }
    }

    /// The victims that need nothing more of the background.
    fn in_hand(&self) -> usize {
        let is_in_hand =
            |own: &&Victim| !own.is_in_background() || self.ready.contains_key(&own.rank());
        self.victims.values().filter(is_in_hand).count()
    }

    /// The victim to take from the background next.
    fn next_in_turn(&mut self) -> Option<&mut Victim> {
        let waiting = (self.victims.iter())
            .filter(|(_, own)| own.is_in_background() && !self.ready.contains_key(&own.rank()));
        let (&segment, _) = waiting.min_by_key(|(_, own)| own.turn())?;
        self.victim(segment)
    }

    /// Promises its room to the first victim that is ready and fits, unless one is being moved.
    fn begin_move(&mut self, store: &mut Store) {
        if store.space.moving().is_some() {
            return;
        }
        // It may free nothing, so it must leave the reserve alone.
        if let Some(segment) =
            self.rescued.filter(|own| store.map.live(*own) > store.room_to_spare())
        {
            self.dismiss(segment, State::Closed, store);
        }
        let fits = |segment: &&Segment| store.map.live(**segment) <= room(store);
        if let Some(&segment) = self.ready.values().find(fits) {
            store.space.begin_move(segment, store.map.live(segment));
        }
    }

    fn adopt(&mut self, segment: Segment, rank: u64, store: &mut Store) -> &mut Victim {
        let victim = Victim::new(segment, rank, self.tuning.bridge, store);
        store.space.set(segment, State::Victim);
        self.live += victim.live();
        self.stirred.insert(segment);
        self.victims.entry(segment).or_insert(victim)
    }

    /// Lets a victim go. If it still has something live, it is left in `state`.
    pub fn dismiss(&mut self, segment: Segment, state: State, store: &mut Store) {
        if let Some(victim) = self.victims.remove(&segment) {
            self.live -= victim.live();
            self.ready.remove(&victim.rank());
            self.rescued.take_if(|rescued| *rescued == segment);
            store.space.end_cleaning(segment, state);
            store.commands.call(Call::Abort(Upkeep::Cleaning, store.layout.contents(segment)));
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
            matches!(store.space.state(*segment), State::Closed | State::Victim)
                && store.space.moving() != Some(*segment)
                && store.map.live(*segment) <= room
                && store.writer.first_buffered(*segment).is_none()
        };
        let ready = store.space.condemned().take(64).find(is_ready);
        if let Some(segment) = ready.filter(|_| store.space.may_set_aside()) {
            self.dismiss(segment, State::Closed, store);
            self.rescued = Some(segment);
            self.adopt(segment, 0, store).repair(store, repairer);
        }
    }
}
