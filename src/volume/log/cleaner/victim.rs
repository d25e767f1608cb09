//! Emptying one segment: its summary, then which blocks are live, then the blocks in any order.
//!
//! They wait in memory, and are moved together in the volume's order. Moving them as they came
//! would cut files up wherever a gap happened to end, and would take room long before it gave any.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use bytes::Bytes;

use crate::drive::Outcome;
use crate::sched::Source;
use crate::units::{BLOCK, Block, BlockRange};
use crate::volume::log::Counts;
use crate::volume::log::commands::{Call, Purpose, Upkeep};
use crate::volume::log::layout::{Page, Segment, VolumeBlock};
use crate::volume::log::parity::Image;
use crate::volume::log::record::{BLOCK_LEN, Entry, Written, checksum, decode_summary};
use crate::volume::log::repair::Repairer;
use crate::volume::log::store::Store;
use crate::volume::log::writer::Flow;

/// A foreground read has at most this many blocks: 1 MiB.
const LONGEST: u64 = 256;
/// Looking up this many blocks is as much work as hashing one.
const LOOKUPS: u64 = 4;

/// How a victim's blocks are being got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Means {
    Background,
    Foreground,
    /// Something in it is bad, so it waits for the segment to be repaired.
    Repairing,
    /// It holds the best that parity could make of the segment.
    Repaired,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    /// For blocks to be read.
    Waiting,
    /// It needs pages of the map, or another turn.
    Busy,
    /// All has come that will.
    Ready,
}

/// A block's bytes, and how they came.
type Gathered = (Box<[u8]>, Option<Source>);

pub struct Victim {
    segment: Segment,
    means: Means,
    /// Victims that were chosen earlier have lower ranks.
    rank: u64,
    /// The live blocks that it had then.
    live: u64,
    bridge: u64,
    /// The summary as far as it has come, until `index` is made of it.
    summary: Vec<u8>,
    index: Vec<Written>,
    /// The blocks of the index that have yet to be looked up.
    unjudged: BlockRange,
    /// Blocks that cannot be judged without a page of the map.
    unsifted: BTreeMap<Page, Vec<Block>>,
    /// Pages that could not be read, so that their blocks were left out.
    broken: Vec<Page>,
    /// Blocks to be read: first the summary's, then those that are counted as live.
    wanted: BTreeSet<Block>,
    /// Foreground reads that are under way.
    reading: Vec<BlockRange>,
    /// What has been read, and how, until it is known what in it is live and there is time for it.
    held: VecDeque<(Block, Bytes, Option<Source>)>,
    /// Live blocks that have come, in the volume's order.
    gathered: BTreeMap<(VolumeBlock, Block), Gathered>,
}

impl Victim {
    pub fn new(segment: Segment, rank: u64, bridge: u64, store: &Store) -> Self {
        let blocks = store.layout.summary(segment);
        let (index, unsifted, broken, reading, held, gathered) = Default::default();
        Self {
            segment,
            means: Means::Background,
            rank,
            live: store.map.live(segment),
            bridge,
            summary: vec![0; blocks.extent().len.as_usize()],
            index,
            unjudged: BlockRange::at(blocks.start, 0),
            unsifted,
            broken,
            wanted: blocks.blocks().collect(),
            reading,
            held,
            gathered,
        }
    }

    pub fn rank(&self) -> u64 {
        self.rank
    }

    /// When it was chosen.
    pub fn live(&self) -> u64 {
        self.live
    }

    pub fn is_in_background(&self) -> bool {
        self.means == Means::Background
    }

    /// Such a one is not left to wait, so that what the scrub finds of it later stands.
    pub fn is_damaged(&self) -> bool {
        self.means == Means::Repaired || !self.broken.is_empty()
    }

    /// Whether it is known which blocks are live.
    fn is_sifted(&self) -> bool {
        !self.index.is_empty() && self.unjudged.is_empty() && self.unsifted.is_empty()
    }

    /// Lowest for the victim to take from the gaps next. One that is half done costs as much to
    /// read as a new one, so it is left to the gaps until only the slivers remain.
    pub fn turn(&self) -> (bool, u64) {
        let nearly_done = self.is_sifted() && self.wanted.len() as u64 * 8 <= self.live;
        (!nearly_done, if nearly_done { self.rank } else { u64::MAX - self.rank })
    }

    fn written(&self, block: Block, store: &Store) -> Option<Written> {
        self.index.get((block.0 - store.layout.start_of(self.segment).0) as usize).copied()
    }

    /// A counted block has died.
    pub fn spare(&mut self, block: Block, store: &mut Store) {
        if let Some(Written { owner: Some(owner), .. }) = self.written(block, store) {
            self.gathered.remove(&(owner, block));
        }
        if self.wanted.remove(&block) && self.is_in_background() {
            store.commands.call(Call::Abort(Upkeep::Cleaning, BlockRange::at(block, 1)));
        }
    }

    /// Asks for its blocks as background work, beginning with the summary if that is not at hand.
    pub fn read_ahead(&mut self, store: &mut Store) {
        if !store.summaries.get(self.segment).is_some_and(|own| self.open_summary(own, store)) {
            store.commands.call(Call::Read(Upkeep::Cleaning, store.layout.summary(self.segment)));
        }
    }

    /// Reads the rest in the foreground. That is all of the segment, if the summary has yet to come.
    pub fn read_now(&mut self, store: &mut Store) {
        let contents = store.layout.contents(self.segment);
        self.means = Means::Foreground;
        store.commands.call(Call::Abort(Upkeep::Cleaning, contents));
        if self.index.is_empty() {
            let summary = store.layout.summary(self.segment);
            self.read(if self.bridge > 0 { contents } else { summary }, store);
        }
    }

    fn read(&mut self, blocks: BlockRange, store: &mut Store) {
        for start in blocks.blocks().step_by(LONGEST as usize) {
            let piece = BlockRange::at(start, LONGEST).intersect(blocks);
            self.reading.push(piece);
            store.commands.read(piece, Purpose::Victim(self.segment, piece));
        }
    }

    pub fn read_done(
        &mut self,
        blocks: BlockRange,
        outcome: Outcome,
        store: &mut Store,
        repairer: &mut Repairer,
    ) {
        let was_awaited = self.reading.extract_if(.., |own| *own == blocks).count() > 0;
        match outcome {
            _ if !was_awaited || self.means != Means::Foreground => {}
            Ok(data) => self.hold((blocks.start, data), None, store, repairer),
            Err(_) => self.repair(store, repairer),
        }
    }

    /// Takes what has been read from `start` on. With no source, the cleaner read it itself. Any of
    /// the summary is used at once, since the rest waits for that.
    pub fn hold(
        &mut self,
        (start, data): (Block, Bytes),
        from: Option<Source>,
        store: &mut Store,
        repairer: &mut Repairer,
    ) {
        let summary = store.layout.summary(self.segment);
        let blocks = (start.0..).map(Block).zip(data.chunks(BLOCK_LEN));
        for read in blocks.filter(|(block, _)| summary.contains(*block)) {
            self.take(read, from, store, repairer);
        }
        self.held.extend((start < summary.start).then_some((start, data, from)));
    }

    pub fn repair(&mut self, store: &mut Store, repairer: &mut Repairer) {
        if matches!(self.means, Means::Background | Means::Foreground) {
            self.means = Means::Repairing;
            store.commands.call(Call::Abort(Upkeep::Cleaning, store.layout.contents(self.segment)));
            repairer.order(self.segment);
        }
    }

    /// Takes the best that a repair could make of the whole segment.
    pub fn take_repaired(&mut self, image: Image, store: &mut Store, repairer: &mut Repairer) {
        if self.means == Means::Repairing {
            self.means = Means::Repaired;
            self.held.clear();
            repairer.withdraw(self.segment);
            let start = store.layout.start_of(self.segment);
            self.hold((start, image.into_bytes().into()), None, store, repairer);
        }
    }

    /// Takes `block` if it is wanted.
    fn take(
        &mut self,
        (block, bytes): (Block, &[u8]),
        from: Option<Source>,
        store: &mut Store,
        repairer: &mut Repairer,
    ) {
        if self.means == Means::Repairing || !self.wanted.remove(&block) {
            return;
        }
        let summary = store.layout.summary(self.segment);
        let bad = if summary.contains(block) {
            let at = (block.0 - summary.start.0) as usize * BLOCK_LEN;
            self.summary[at..][..BLOCK_LEN].copy_from_slice(bytes);
            if !self.wanted.is_empty() || self.open_summary(&self.summary.clone(), store) {
                return;
            }
            summary
        } else if let Some(Written { owner: Some(owner), checksum: proper }) =
            self.written(block, store)
            && checksum(bytes) == proper
        {
            self.gathered.insert((owner, block), (bytes.into(), from));
            return;
        } else {
            BlockRange::at(block, 1)
        };
        self.wanted.extend(bad.blocks().filter(|_| self.means != Means::Repaired));
        self.repair(store, repairer);
    }

    /// Returns whether it is the summary that the segment was given.
    fn open_summary(&mut self, summary: &[u8], store: &Store) -> bool {
        let (layout, digest) = (store.layout, store.map.usage(self.segment).digest);
        let Some(index) = decode_summary(&layout, summary, digest) else { return false };
        (self.index, self.summary, self.wanted) = (index, Vec::new(), BTreeSet::new());
        self.unjudged = BlockRange::at(layout.start_of(self.segment), layout.payload);
        true
    }

    /// Wants those of `blocks` that are live, and sets aside those that need a page.
    fn sift(&mut self, blocks: impl Iterator<Item = Block>, store: &mut Store) {
        let mut live = Vec::new();
        for block in blocks {
            let Some(owner) = self.written(block, store).and_then(|own| own.owner) else {
                continue;
            };
            if store.map.get(owner).is_some_and(|entry| entry.block == block) {
                live.push(block);
            } else if store.map.settled(owner).is_none() {
                self.unsifted.entry(store.layout.page_of(owner)).or_default().push(block);
            }
        }
        self.wanted.extend(&live);
        // Once all that are counted have been found, the others need no looking up.
        if (self.wanted.len() + self.gathered.len()) as u64 == store.map.live(self.segment) {
            self.unsifted.clear();
        }
        for run in
            BlockRange::joining(live, 0).into_iter().filter(|_| self.means == Means::Background)
        {
            store.commands.call(Call::Read(Upkeep::Cleaning, run));
        }
    }

    /// `page` has just been read, or found to be broken.
    pub fn sift_with(&mut self, page: Page, store: &mut Store) {
        if let Some(blocks) = self.unsifted.remove(&page) {
            let is_broken = store.map.is_broken(page);
            self.broken.extend(is_broken.then_some(page));
            if is_broken && self.is_in_background() {
                self.read_now(store);
            }
            self.sift(blocks.into_iter().filter(|_| !is_broken), store);
        }
    }

    /// Whether a page that it went without has been read since.
    pub fn deserves_another_try(&self, store: &Store) -> bool {
        self.broken.iter().any(|page| !store.map.is_broken(*page))
    }

    /// Does what can be done without waiting.
    pub fn advance(&mut self, store: &mut Store, repairer: &mut Repairer) -> Progress {
        while !self.unjudged.is_empty() {
            if !store.slice.allows_more() {
                return Progress::Busy;
            }
            let part = BlockRange::at(self.unjudged.start, store.slice.left() * LOOKUPS);
            let part = part.intersect(self.unjudged);
            store.slice.spend(part.count().div_ceil(LOOKUPS));
            self.unjudged.start = part.end;
            self.sift(part.blocks(), store);
        }
        if !self.unsifted.is_empty() {
            let _ = self.unsifted.keys().all(|page| store.try_load(*page));
            return Progress::Busy;
        }
        while self.is_sifted()
            && let Some((start, data, from)) = self.held.pop_front()
        {
            let blocks = (start.0..).map(Block).zip(data.chunks(BLOCK_LEN));
            for (at, (block, bytes)) in blocks.enumerate() {
                if self.wanted.contains(&block) && !store.slice.take(1) {
                    self.held.push_front((block, data.slice(at * BLOCK_LEN..), from));
                    return Progress::Busy;
                }
                self.take((block, bytes), from, store, repairer);
            }
        }
        if self.means == Means::Foreground && self.is_sifted() && self.reading.is_empty() {
            for run in BlockRange::joining(self.wanted.iter().copied(), self.bridge) {
                self.read(run, store);
            }
        }
        if self.wanted.is_empty() { Progress::Ready } else { Progress::Waiting }
    }

    /// Appends what has come and is still live, and counts it in `moved`. Returns whether that was
    /// all of it.
    pub fn move_out(&mut self, moved: &mut Counts, store: &mut Store) -> bool {
        while !self.gathered.is_empty() && store.may_move_block() {
            let ((owner, block), (bytes, from)) = self.gathered.pop_first().expect("there is one");
            let written = self.written(block, store).expect("it was in the index");
            let entry = Entry { block, checksum: written.checksum };
            if store.map.confirm(owner, entry) {
                store.findings.note_moved(entry.block, owner);
                store.begin_chunk(Flow::Moved);
                store.append(Flow::Moved, owner, &bytes, entry.checksum);
                *moved.moved_from(from) += BLOCK;
            }
            store.bury();
        }
        self.gathered.is_empty()
    }
}
