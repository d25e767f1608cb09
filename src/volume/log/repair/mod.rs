//! Repairing a segment: reading all of it, rebuilding what is bad, and handing that to whoever waits.
//!
//! Every sign of damage leads here, whether a read, the scrub or the cleaner met it.

mod census;
mod proper;
mod rewriter;

use std::collections::{BTreeMap, BTreeSet};

use self::census::Census;
pub use self::proper::{Proper, holds, note_good, proper};
use self::rewriter::Rewriter;
use super::commands::Purpose;
use super::findings::{FLAW_LIMIT, Holds, Suspect};
use super::layout::Segment;
use super::parity::{Flaw, Image};
use super::reader::Waiter;
use super::record::{Written, checksum};
use super::space::{Failing, State};
use super::store::Store;
use crate::drive::Outcome;
use crate::sched::Caution;
use crate::units::{Block, BlockRange, BlockSet, Span, Time};
use crate::volume::Offered;

/// And one more that a read waits for. Each holds a segment in memory, of at most 8 MiB.
const REPAIRS_AT_ONCE: usize = 2;
/// A segment is asked for in pieces of this many blocks, and one that fails block by block.
pub const PIECE: u64 = 32;
/// How often it looks whether the repairs that had to wait may begin.
const LOOK_EVERY: Span = Span::millis(250);

/// Tells a repair from an earlier one of the same segment, whose reads may still be under way.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct RepairId(Segment, u64);

struct Repair {
    id: RepairId,
    image: Image,
    /// What a segment that was open held at the start.
    index: Option<Vec<Written>>,
    reads_left: usize,
    /// The reads that may fail slowly, and so go one at a time.
    queued: Vec<BlockRange>,
    has_read: bool,
}

/// How a repair ended, for those who waited.
pub struct Ended {
    pub waiters: Vec<Waiter>,
    /// The best that parity makes of the segment. None if it is free, so that whatever was waited
    /// for is somewhere else by now.
    pub image: Option<Image>,
    /// Whether that is all of a closed segment, and no later repair will do better.
    pub is_final: bool,
}

#[derive(Default)]
pub struct Repairer {
    due: BTreeSet<Segment>,
    repairs: BTreeMap<Segment, Repair>,
    waiters: BTreeMap<Segment, Vec<Waiter>>,
    begun: u64,
    rewriter: Rewriter,
    census: Census,
    caution: Caution,
    /// When it last heard from the scheduler.
    now: Time,
    /// Whether a write waits for the cleaner, and whether the user waits.
    is_starving: bool,
    is_ordered: bool,
    /// Blocks that are slow to read, and wait to be rewritten.
    slow: BlockSet,
    offered: Offered,
}

/// The part of `segment` that has been sent to the device.
fn on_device(segment: Segment, store: &Store) -> BlockRange {
    let (whole, open) = (store.layout.whole(segment), store.writer.open_in(segment));
    open.map_or(whole, |open| BlockRange::at(whole.start, open.sealed().len() as u64))
}

impl Repairer {
    pub fn is_busy(&self) -> bool {
        self.has_segments() || self.census.is_busy() || self.rewriter.is_busy()
    }

    fn has_segments(&self) -> bool {
        !(self.due.is_empty() && self.repairs.is_empty())
    }

    /// Takes up what the scheduler knows of failing reads, before anything is begun.
    pub fn heed(&mut self, now: Time, caution: Caution, is_starving: bool) {
        (self.now, self.caution, self.is_starving) = (now, caution, is_starving);
        self.is_ordered &= self.is_busy();
    }

    pub fn next_wake(&self) -> Option<Time> {
        (!self.due.is_empty()).then_some(self.now + LOOK_EVERY)
    }

    /// The user waits for all that is due.
    pub fn obey(&mut self) {
        self.is_ordered = true;
    }

    pub fn refresh(&mut self, blocks: BlockRange) {
        self.slow.insert(blocks);
        blocks.blocks().for_each(|block| self.order_block(block));
    }

    pub fn offer(&mut self, contents: Offered) {
        self.offered = contents;
    }

    /// Whether anybody waits for the repair of `segment`. If not, it keeps clear of failing reads.
    fn is_awaited(&self, segment: Segment, store: &Store) -> bool {
        self.is_ordered
            || self.waiters.contains_key(&segment)
            || (self.is_starving && store.space.victims().contains(&segment))
    }

    pub fn is_upkeep(&self, id: RepairId, store: &Store) -> bool {
        !self.is_awaited(id.0, store)
    }

    pub fn begun(&self) -> u64 {
        self.begun
    }

    pub fn order(&mut self, segment: Segment) {
        self.due.insert(segment);
    }

    pub fn withdraw(&mut self, segment: Segment) {
        if !self.waiters.contains_key(&segment) {
            self.due.remove(&segment);
        }
    }

    pub fn order_for(&mut self, segment: Segment, waiter: Waiter) {
        self.waiters.entry(segment).or_default().push(waiter);
        if !self.repairs.contains_key(&segment) {
            self.order(segment);
        }
    }

    /// Has one block put right, wherever it lies.
    pub fn order_block(&mut self, block: Block) {
        self.rewriter.order(block);
    }

    pub fn rewrite_done(&mut self, block: Block, outcome: Outcome, store: &mut Store) {
        self.rewriter.step_done(block, outcome, store);
    }

    pub fn rewrites_flushed(&mut self, store: &mut Store) {
        self.rewriter.flushed(store);
    }

    /// Goes on with single blocks, and with any walk through the map.
    pub fn advance(&mut self, store: &mut Store) {
        self.rewriter.advance(&mut self.due, store);
        self.due.extend(self.census.advance(!self.has_segments(), store));
    }

    /// Begins the repairs of segments that there is room for, until one ends with no reading.
    pub fn poll(&mut self, store: &mut Store) -> Option<Ended> {
        while self.repairs.len() <= REPAIRS_AT_ONCE {
            let Self { due, repairs, waiters, .. } = &*self;
            let has_room = self.rewriter.has_room() && store.findings.suspects() < FLAW_LIMIT;
            let victims = store.space.victims().iter().filter(|own| due.contains(own));
            let others = victims.chain(due.iter().take_while(|_| has_room));
            let read = waiters.keys().filter(|own| due.contains(own));
            let mut next = read.chain(others.take_while(|_| repairs.len() < REPAIRS_AT_ONCE));
            let may_begin = |own: Segment| {
                self.is_awaited(own, store) || self.caution.allows(store.layout.whole(own))
            };
            let segment = *next.find(|own| !repairs.contains_key(own) && may_begin(**own))?;
            self.due.remove(&segment);
            if let Some(ended) = self.begin(segment, store) {
                return Some(ended);
            }
        }
        None
    }

    fn begin(&mut self, segment: Segment, store: &mut Store) -> Option<Ended> {
        let (mut image, open) = (Image::new(store.layout, segment), store.writer.open_in(segment));
        let index = open.map(|open| open.sealed().to_vec());
        if let Some(open) = open {
            image.put(store.layout.parity(segment).start, open.parity().bytes());
        } else if !store.space.state(segment).is_filled() {
            return Some(self.cancel(segment));
        }
        self.begun += 1;
        let (id, mut pieces) = (RepairId(segment, self.begun), Vec::<BlockRange>::new());
        for block in on_device(segment, store).blocks() {
            let last = pieces.last_mut().filter(|last| last.end == block && last.count() < PIECE);
            match (store.writer.buffered(block), last) {
                (Some(bytes), _) => image.put(block, bytes),
                _ if store.commands.is_unreadable(block) || self.caution.bad.contains(block) => {
                    image.unreadable.insert(block);
                }
                (None, Some(last)) => last.end = block.plus(1),
                (None, None) => pieces.push(BlockRange::at(block, 1)),
            }
        }
        let is_wary = self.caution.is_troubled(store.layout.whole(segment))
            && !self.is_awaited(segment, store);
        let queued = pieces.split_off(if is_wary { pieces.len().min(1) } else { pieces.len() });
        let (reads_left, has_read) = (pieces.len(), pieces.is_empty());
        let repair = Repair { id, image, index, reads_left, queued, has_read };
        if pieces.is_empty() {
            return Some(self.conclude(repair, store));
        }
        self.repairs.insert(segment, repair);
        pieces.into_iter().for_each(|piece| store.commands.read(piece, Purpose::Repair(id, piece)));
        None
    }

    pub fn read_done(
        &mut self,
        id: RepairId,
        blocks: BlockRange,
        outcome: Outcome,
        store: &mut Store,
    ) -> Option<Ended> {
        let gives_way = outcome.is_err() && self.caution.has_failed && self.is_upkeep(id, store);
        let repair = self.repairs.get_mut(&id.0).filter(|repair| repair.id == id)?;
        if gives_way {
            // The scheduler narrows the failure down at its own pace, and then this begins again.
            self.repairs.remove(&id.0);
            self.order(id.0);
            return None;
        }
        repair.reads_left -= 1;
        match outcome {
            Ok(data) => {
                repair.image.put(blocks.start, &data);
                repair.has_read = true;
            }
            Err(_) if blocks.count() == 1 => drop(repair.image.unreadable.insert(blocks.start)),
            Err(_) => repair.queued.extend(blocks.blocks().map(|block| BlockRange::at(block, 1))),
        }
        if let Some(next) = repair.queued.pop_if(|_| repair.reads_left == 0) {
            repair.reads_left += 1;
            store.commands.read(next, Purpose::Repair(id, next));
        }
        let repair = (repair.reads_left == 0).then(|| self.repairs.remove(&id.0))??;
        Some(self.conclude(repair, store))
    }

    fn cancel(&mut self, segment: Segment) -> Ended {
        self.due.remove(&segment);
        self.repairs.remove(&segment);
        Ended {
            waiters: self.waiters.remove(&segment).unwrap_or_default(),
            image: None,
            is_final: false,
        }
    }

    /// `segment` has just been freed, so its bad blocks may be written over.
    pub fn note_free(&mut self, segment: Segment, store: &mut Store) -> Ended {
        self.census.forget(segment);
        let flawed = store.findings.flawed_in(store.layout.whole(segment));
        if !flawed.is_empty() {
            store.shun(segment, Failing::Reads);
        }
        flawed.into_iter().for_each(|block| self.rewriter.order(block));
        self.cancel(segment)
    }

    fn conclude(&mut self, repair: Repair, store: &mut Store) -> Ended {
        let Repair { mut image, index, has_read, .. } = repair;
        let (segment, mut covered) = (image.segment, store.layout.whole(image.segment));
        let mut is_final = index.is_none();
        let index = match index {
            Some(index) => {
                image.repair_payload(&index);
                covered.end = covered.start.plus(index.len() as u64);
                Some(index)
            }
            None if has_read => self.repair_closed(&mut image, &mut is_final, store),
            None => None,
        };
        if let Some(index) = &index {
            self.take_offers(&mut image, index);
            self.rewrite_slow(&image, covered, store);
        }
        let mut waiters = self.waiters.remove(&segment).unwrap_or_default();
        // A false map may name a block that was never written, and no later repair would cover that.
        let written = on_device(segment, store);
        let is_later = |block| written.contains(block) && !covered.contains(block);
        for waiter in waiters.extract_if(.., |own| is_later(own.entry.block)) {
            self.order_for(segment, waiter);
        }
        for &Waiter { owner, entry, .. } in &waiters {
            let block = entry.block;
            // With the summary lost, the map's checksum still tells what is right.
            if has_read && covered.contains(block) && !entry.matches(image.block(block)) {
                image.flaws.retain(|flaw| flaw.block != block);
                let rebuilt = image.repair_block(block, entry.checksum);
                let readable = !image.unreadable.contains(&block);
                store.findings.suspect(owner, block, Suspect { readable, rebuilt }, &store.map);
            }
        }
        // A device that answers nothing says nothing about its blocks.
        if has_read || image.flaws.iter().any(|flaw| flaw.rebuilt) {
            self.act_on(&image, covered, index.as_deref(), store);
        }
        Ended { waiters, image: Some(image), is_final }
    }

    /// What a backup has for a lost block is its right contents if it has the block's checksum.
    fn take_offers(&mut self, image: &mut Image, index: &[Written]) {
        for flaw in std::mem::take(&mut image.flaws) {
            let written = index.get(image.place(flaw.block) as usize).filter(|_| !flaw.rebuilt);
            let offered = self.offered.remove(&flaw.block).zip(written);
            match offered.filter(|(bytes, written)| checksum(bytes) == written.checksum) {
                Some((bytes, _)) => image.correct(flaw.block, Some(&bytes)),
                None => image.flaws.push(flaw),
            }
        }
    }

    /// A block of a verified image that has no flaw matches its checksum.
    fn rewrite_slow(&mut self, image: &Image, covered: BlockRange, store: &mut Store) {
        for block in self.slow.runs_in(covered).flat_map(BlockRange::blocks) {
            if image.flaws.iter().all(|flaw| flaw.block != block) {
                self.rewriter.rewrite(block, image.block(block), store);
            }
        }
        self.slow.remove(covered);
    }

    /// Returns the index, if it can be had. The repair is not final if a census may yet give one.
    fn repair_closed(
        &mut self,
        image: &mut Image,
        is_final: &mut bool,
        store: &mut Store,
    ) -> Option<Vec<Written>> {
        let before = store.map.usage(image.segment);
        let mut usage = before;
        let index = image.repair(usage.digest).or_else(|| {
            let result = self.census.result(image.segment);
            *is_final = result.is_some();
            let index;
            (index, usage.digest) = image.repair_from(&result??);
            Some(index)
        })?;
        if image.flaws.iter().all(|flaw| flaw.rebuilt) {
            usage.parity_digest = image.parity_digest();
        }
        if usage != before {
            store.map.set_usage(image.segment, usage);
            store.findings.await_checkpoint([]);
        }
        Some(index)
    }

    /// Reports the flaws of an image, and rewrites those that were rebuilt.
    pub fn act_on(
        &mut self,
        image: &Image,
        covered: BlockRange,
        index: Option<&[Written]>,
        store: &mut Store,
    ) {
        for &Flaw { block, readable, rebuilt } in &image.flaws {
            let (findings, place) = (&mut store.findings, block.0 - covered.start.0);
            findings.note_tried_again(block);
            match index.and_then(|index| index.get(place as usize)) {
                Some(Written { owner: Some(owner), .. }) => {
                    findings.suspect(*owner, block, Suspect { readable, rebuilt }, &store.map)
                }
                Some(_) if rebuilt => findings.note_holder(block, Holds::Metadata),
                Some(_) => findings.note_holder(block, Holds::Nothing),
                None if index.is_none() && !rebuilt => {
                    findings.track_afresh(block);
                    findings.note_lost(block, readable);
                }
                None if place >= store.layout.payload => {
                    findings.note_holder(block, Holds::Metadata)
                }
                None => {}
            }
            if rebuilt {
                findings.note_flaw(block, readable);
                self.rewriter.rewrite(block, image.block(block), store);
            } else if !readable {
                findings.track(block);
            }
        }
        if index.is_none() {
            return;
        }
        let bad: BTreeSet<Block> = image.flaws.iter().map(|flaw| flaw.block).collect();
        for block in store.findings.flawed_in(covered) {
            if !bad.contains(&block) && store.writer.buffered(block).is_none() {
                store.findings.note_repaired(block);
            }
        }
        if store.space.state(image.segment) == State::Stuck && !store.findings.has_lost(covered) {
            store.space.set(image.segment, State::Closed);
        }
        if image.flaws.iter().any(|flaw| !flaw.rebuilt) {
            // Its neighbours in the column have lost their protection.
            store.space.condemn(image.segment);
        }
    }
}
