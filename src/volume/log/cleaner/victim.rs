//! Emptying one segment: its summary, then which blocks are live, then the blocks in any order.
//!
//! They are moved together once all have come, in the volume's order. Moving them as they came
//! would cut files up wherever a gap happened to end.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use crate::drive::Outcome;
use crate::sched::Source;
use crate::units::{BLOCK, Block, BlockRange};
use crate::volume::log::Counts;
use crate::volume::log::commands::{Call, Purpose};
use crate::volume::log::layout::{Page, Segment};
use crate::volume::log::parity::Image;
use crate::volume::log::record::{BLOCK_LEN, Entry, Written, checksum, decode_summary};
use crate::volume::log::repair::Repairer;
use crate::volume::log::store::Store;
use crate::volume::log::writer::Flow;

/// Reading over this many dead blocks is quicker than a command of its own for what follows.
const BRIDGE: u64 = 64;

/// How a victim's blocks are being got.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Means {
    Background,
    Promoted,
    /// A foreground read is under way.
    Reading,
    /// What that brought, until it is known what in it is live.
    Held(BlockRange, Bytes),
    /// Something in it is bad, so it waits for the segment to be repaired.
    Repairing,
}

pub struct Victim {
    segment: Segment,
    means: Means,
    /// Victims that were chosen earlier have lower ranks.
    rank: u64,
    /// The live blocks that it had then.
    live: u64,
    /// What it holds is the best that parity could make of it.
    repaired: bool,
    /// The summary as far as it has come, until `index` is made of it.
    summary: Vec<u8>,
    index: Vec<Written>,
    /// Blocks to be read: first the summary's, then those that are counted as live.
    wanted: BTreeSet<Block>,
    /// Live blocks that have come, and how.
    gathered: BTreeMap<Block, (Box<[u8]>, Option<Source>)>,
    /// Blocks that cannot be judged without a page of the map.
    unsifted: BTreeMap<Page, Vec<Block>>,
}

/// Adds `block` to the last of `runs` if at most `bridge` blocks lie between, or else starts one.
fn extend(runs: &mut Vec<BlockRange>, block: Block, bridge: u64) {
    match runs.last_mut().filter(|last| block <= last.end.plus(bridge)) {
        Some(last) => last.end = block.plus(1),
        None => runs.push(BlockRange::at(block, 1)),
    }
}

impl Victim {
    pub fn new(segment: Segment, rank: u64, store: &Store) -> Self {
        let blocks = store.layout.summary(segment);
        Self {
            segment,
            means: Means::Background,
            rank,
            live: store.map.live(segment),
            repaired: false,
            summary: vec![0; blocks.extent().len.as_usize()],
            index: Vec::new(),
            wanted: blocks.blocks().collect(),
            gathered: BTreeMap::new(),
            unsifted: BTreeMap::new(),
        }
    }

    pub fn rank(&self) -> u64 {
        self.rank
    }

    /// The dead blocks that it had when it was chosen.
    pub fn gain(&self, store: &Store) -> u64 {
        store.layout.payload - self.live
    }

    pub fn is_in_background(&self) -> bool {
        self.means == Means::Background
    }

    /// From the first block that it wants to the last, once all of those are known.
    fn span(&self) -> Option<BlockRange> {
        let known = !self.index.is_empty() && self.unsifted.is_empty();
        let (first, last) = self.wanted.first().zip(self.wanted.last()).filter(|_| known)?;
        Some(BlockRange::new(*first, last.plus(1)))
    }

    /// Lowest for the victim to take from the gaps next. One that is half done costs as much to
    /// read as a new one, so it is left to the gaps until only the slivers remain.
    pub fn turn(&self) -> (bool, u64) {
        let nearly_done = self.span().is_some() && self.wanted.len() as u64 * 8 <= self.live;
        (!nearly_done, if nearly_done { self.rank } else { u64::MAX - self.rank })
    }

    /// A counted block has died.
    pub fn spare(&mut self, block: Block, store: &mut Store) {
        self.gathered.remove(&block);
        if self.wanted.remove(&block) && self.is_in_background() {
            store.commands.call(Call::Spare(BlockRange::at(block, 1)));
        }
    }

    /// Has the rest go ahead of the foreground. The dead blocks between live ones are read too,
    /// which makes a few long commands of many short ones.
    pub fn promote(&mut self, store: &mut Store) {
        self.means = Means::Promoted;
        let mut runs = Vec::new();
        self.wanted.iter().for_each(|block| extend(&mut runs, *block, BRIDGE));
        runs.into_iter().for_each(|run| store.commands.call(Call::Promote(run)));
    }

    /// Reads the rest in the foreground, unless it is already being got in that way.
    pub fn read_now(&mut self, store: &mut Store) {
        if matches!(self.means, Means::Background | Means::Promoted) {
            self.means = Means::Reading;
            let contents = store.layout.contents(self.segment);
            let blocks = self.span().unwrap_or(contents);
            store.commands.call(Call::Spare(contents));
            store.commands.read(blocks, Purpose::Victim(self.segment, blocks));
        }
    }

    pub fn read_done(
        &mut self,
        blocks: BlockRange,
        outcome: Outcome,
        store: &mut Store,
        repairer: &mut Repairer,
    ) {
        match outcome {
            _ if self.means != Means::Reading => {}
            Ok(data) => self.means = Means::Held(blocks, data),
            Err(_) => self.repair(store, repairer),
        }
    }

    pub fn repair(&mut self, store: &mut Store, repairer: &mut Repairer) {
        if !self.repaired
            && std::mem::replace(&mut self.means, Means::Repairing) != Means::Repairing
        {
            store.commands.call(Call::Spare(store.layout.contents(self.segment)));
            repairer.order(self.segment);
        }
    }

    /// Takes the best that a repair could make of the whole segment.
    pub fn take_repaired(&mut self, image: Image, store: &Store, repairer: &mut Repairer) {
        if self.means == Means::Repairing {
            self.means = Means::Held(store.layout.whole(self.segment), image.into_bytes().into());
            self.repaired = true;
            repairer.withdraw(self.segment);
        }
    }

    /// Takes `block` if it is wanted. With no source, the cleaner read it itself.
    pub fn take(
        &mut self,
        (block, bytes): (Block, &[u8]),
        from: Option<Source>,
        store: &mut Store,
        repairer: &mut Repairer,
    ) {
        if self.means == Means::Repairing || !self.wanted.remove(&block) {
            return;
        }
        let place = block.0 - store.layout.start_of(self.segment).0;
        if let Some(part) = place.checked_sub(store.layout.payload) {
            self.summary[part as usize * BLOCK_LEN..][..BLOCK_LEN].copy_from_slice(bytes);
            if self.wanted.is_empty() {
                self.open_summary(store, repairer);
            }
        } else if checksum(bytes) == self.index[place as usize].checksum {
            self.gathered.insert(block, (bytes.into(), from));
        } else {
            self.wanted.extend((!self.repaired).then_some(block));
            self.repair(store, repairer);
        }
    }

    fn open_summary(&mut self, store: &mut Store, repairer: &mut Repairer) {
        let (layout, digest) = (store.layout, store.map.usage(self.segment).digest);
        let Some(index) = decode_summary(&layout, &self.summary, digest) else {
            self.wanted.extend(layout.summary(self.segment).blocks().filter(|_| !self.repaired));
            return self.repair(store, repairer);
        };
        (self.index, self.summary) = (index, Vec::new());
        self.sift(BlockRange::at(layout.start_of(self.segment), layout.payload).blocks(), store);
    }

    /// Wants those of `blocks` that are live, and sets aside those that need a page.
    fn sift(&mut self, blocks: impl Iterator<Item = Block>, store: &mut Store) {
        let (start, mut runs) = (store.layout.start_of(self.segment), Vec::new());
        for block in blocks {
            let Some(owner) = self.index[(block.0 - start.0) as usize].owner else { continue };
            if store.map.get(owner).is_some_and(|entry| entry.block == block) {
                self.wanted.insert(block);
                extend(&mut runs, block, 0);
            } else if store.map.settled(owner).is_none() {
                self.unsifted.entry(store.layout.page_of(owner)).or_default().push(block);
            }
        }
        // Once all that are counted have been found, the others need no looking up.
        if (self.wanted.len() + self.gathered.len()) as u64 == store.map.live(self.segment) {
            self.unsifted.clear();
        }
        match self.means {
            Means::Background => {
                runs.into_iter().for_each(|run| store.commands.call(Call::Clean(run)))
            }
            Means::Promoted if self.unsifted.is_empty() => self.promote(store),
            _ => {}
        }
    }

    /// `page` has just been read, or found to be broken.
    pub fn sift_with(&mut self, page: Page, store: &mut Store) {
        if let Some(blocks) = self.unsifted.remove(&page) {
            let is_broken = store.map.is_broken(page);
            self.sift(blocks.into_iter().filter(|_| !is_broken), store);
        }
    }

    /// Does what can be done without waiting. Returns whether all has come that will.
    pub fn advance(&mut self, store: &mut Store, repairer: &mut Repairer) -> bool {
        if let Means::Held(blocks, data) = self.means.clone() {
            // The first time round may only find the summary, which comes last.
            for _ in 0..2 {
                if !self.wanted.is_empty() {
                    let read = blocks.blocks().zip(data.chunks(BLOCK_LEN));
                    read.for_each(|block| self.take(block, None, store, repairer));
                }
            }
        }
        let _ = self.unsifted.keys().all(|page| store.try_load(*page));
        self.wanted.is_empty() && self.unsifted.is_empty()
    }

    /// Appends what has come and is still live, and counts it in `moved`.
    pub fn move_out(&mut self, moved: &mut Counts, store: &mut Store) {
        let (start, mut blocks) = (store.layout.start_of(self.segment), Vec::new());
        for (block, (bytes, from)) in std::mem::take(&mut self.gathered) {
            let written = self.index[(block.0 - start.0) as usize];
            let entry = Entry { block, checksum: written.checksum };
            blocks.extend(written.owner.map(|owner| (owner, entry, bytes, from)));
        }
        blocks.sort_unstable_by_key(|(owner, ..)| *owner);
        for (owner, entry, bytes, from) in blocks {
            if store.map.confirm(owner, entry) {
                store.findings.note_moved(entry.block, owner);
                store.begin_chunk(Flow::Moved);
                store.append(Flow::Moved, owner, &bytes, entry.checksum);
                *moved.moved_from(from) += BLOCK;
            }
            store.bury();
        }
    }
}
