//! Fetches blocks of a volume with a map: finds their places, has those read, and checks what comes.
//!
//! The map's pages are read in the background too. The cleaner's moves are not followed, since a
//! block's old place holds the same bytes until it is reused. Then they fail their checksum, and
//! the block is looked up again. One that fails twice in the same place is damaged.

use std::collections::{BTreeMap, HashMap, VecDeque};

use bytes::Bytes;

use super::fetcher::{Fetched, Piece};
use super::located::{Located, Run};
use super::message::Content;
use super::task_pair::{TaskPair, Urgency};
use crate::sched::{Source, Tasks};
use crate::units::{BLOCK, Block, BlockRange, BlockSet};
use crate::volume::placement::{BlockMap, Lookup, Place};

/// The most pages that are being read or wait to be used. Twice as many are kept: 8 MiB.
const PAGES: usize = 1024;
/// One step looks up about this many blocks, to hold up the foreground for 0.1 ms or so.
const STEP: u64 = 512;
/// What a page costs of that, however few of its blocks are wanted.
const PAGE_COST: u64 = 4;
/// The cursor leaps after this many blocks, so that a sample comes from all over the volume.
const STRIDE: u64 = 1 << 15;
const GOLDEN_RATIO: f64 = 0.618_033_988_75;
const BLOCK_LEN: usize = BLOCK.as_usize();

/// Sets and ranges count the volume's blocks, unless they say otherwise.
#[derive(Debug)]
pub struct Locator {
    pair: TaskPair,
    volume: BlockRange,
    wanted: BlockSet,
    first: BlockSet,
    promoted: BlockSet,
    /// Those of `wanted` that are neither located nor waiting for a page.
    unlocated: BlockSet,
    /// Those of `unlocated` that are first or promoted.
    urgent: BlockSet,
    located: Located,
    /// The pages being read, by their place on the device.
    awaited: BTreeMap<Block, BlockRange>,
    /// The same places, by each page's first block.
    places: BTreeMap<Block, Block>,
    /// Pages that have come, or have proved unreadable.
    loaded: VecDeque<BlockRange>,
    pages: HashMap<Block, Bytes>,
    /// Where each of these blocks has failed once.
    failed_once: BTreeMap<Block, Block>,
    cursor: Block,
    since_leap: u64,
    leaps: u64,
}

impl Locator {
    pub fn new(pair: TaskPair, volume: BlockRange) -> Self {
        let (wanted, first, promoted, unlocated, urgent) = Default::default();
        let (located, awaited, places, loaded, pages, failed_once) = Default::default();
        let (cursor, since_leap, leaps) = Default::default();
        Self {
            pair,
            volume,
            wanted,
            first,
            promoted,
            unlocated,
            urgent,
            located,
            awaited,
            places,
            loaded,
            pages,
            failed_once,
            cursor,
            since_leap,
            leaps,
        }
    }

    pub fn wanted(&self) -> &BlockSet {
        &self.wanted
    }

    /// The share of the wanted blocks that the scheduler knows of.
    pub fn located_share(&self) -> f64 {
        self.located.blocks() as f64 / self.wanted.count().max(1) as f64
    }

    pub fn want(&mut self, blocks: BlockRange, urgency: Urgency, tasks: &mut Tasks) {
        for new in super::gaps(&self.wanted, blocks) {
            self.unlocated.insert(new);
        }
        self.wanted.insert(blocks);
        match urgency {
            Urgency::Usual => return,
            Urgency::First => self.first.insert(blocks),
            Urgency::Promoted => self.promoted.insert(blocks),
        };
        for run in self.unlocated.runs_in(blocks) {
            self.urgent.insert(run);
        }
        for run in self.located.touching(blocks) {
            self.pair.read(run.place_of(run.in_volume().intersect(blocks)), urgency, tasks);
        }
        if urgency == Urgency::Promoted {
            let places = self.places.range(..blocks.end).rev().map(|(_, place)| place);
            for place in places.take_while(|place| self.awaited[place].overlaps(blocks)) {
                tasks.promote(self.pair.first, BlockRange::at(*place, 1));
            }
        }
    }

    pub fn want_all(&mut self, blocks: BlockSet) {
        (self.unlocated, self.wanted) = (blocks.clone(), blocks);
    }

    pub fn unwant(&mut self, blocks: BlockRange, tasks: &mut Tasks) {
        self.unlocate(blocks, tasks);
        self.settle(blocks);
    }

    /// `blocks` have been written, so where they lay says nothing about them.
    pub fn unlocate(&mut self, blocks: BlockRange, tasks: &mut Tasks) {
        for run in self.located.cut_volume(blocks) {
            self.pair.abort(run.on_device(), tasks);
            self.look_again(run.in_volume());
        }
    }

    /// `blocks` must be wanted, and not located.
    fn look_again(&mut self, blocks: BlockRange) {
        self.unlocated.insert(blocks);
        for run in self.first.runs_in(blocks).chain(self.promoted.runs_in(blocks)) {
            self.urgent.insert(run);
        }
    }

    fn settle(&mut self, blocks: BlockRange) {
        let Self { wanted, first, promoted, unlocated, urgent, .. } = self;
        for set in [wanted, first, promoted, unlocated, urgent] {
            set.remove(blocks);
        }
        while let Some((&block, _)) = self.failed_once.range(blocks.start..blocks.end).next() {
            self.failed_once.remove(&block);
        }
    }

    fn yield_piece(&mut self, piece: Piece, fetched: &mut Fetched) {
        self.settle(piece.blocks);
        fetched.push(piece);
    }

    /// Takes `blocks` of the device, with their data unless they are unreadable.
    pub fn take(
        &mut self,
        blocks: BlockRange,
        read: Option<(&Bytes, Source)>,
        fetched: &mut Fetched,
    ) {
        let slice =
            |data: &Bytes, part: BlockRange| data.slice(blocks.extent().index_of(part.extent()));
        while let Some((&place, &page)) = self.awaited.range(blocks.start..blocks.end).next() {
            self.awaited.remove(&place);
            self.places.remove(&page.start);
            self.loaded.push_back(page);
            if let Some((data, _)) = read {
                self.keep_page(page.start, &slice(data, BlockRange::at(place, 1)));
            }
        }
        for run in self.located.cut_device(blocks) {
            let data = read.map(|(data, _)| slice(data, run.on_device()));
            let is_sound = |index: usize| {
                let bytes = data.as_ref().map(|data| &data[index * BLOCK_LEN..][..BLOCK_LEN]);
                bytes.is_some_and(|bytes| run.seals[index].matches(bytes))
            };
            let mut from = 0;
            while from < run.seals.len() {
                let sound = (from..run.seals.len()).take_while(|index| is_sound(*index)).count();
                let volume = run.volume.plus(from as u64);
                if let Some(data) = data.as_ref().filter(|_| sound > 0) {
                    let data = data.slice(from * BLOCK_LEN..(from + sound) * BLOCK_LEN);
                    let (blocks, source) = (BlockRange::at(volume, sound as u64), read.unzip().1);
                    let piece = Piece { blocks, content: Content::Data(data), source };
                    self.yield_piece(piece, fetched);
                } else {
                    self.failed_once.insert(volume, run.device.plus(from as u64));
                    self.look_again(BlockRange::at(volume, 1));
                    self.urgent.insert(BlockRange::at(volume, 1));
                }
                from += sound.max(1);
            }
        }
    }

    fn keep_page(&mut self, first: Block, bytes: &[u8]) {
        if self.pages.len() >= 2 * PAGES {
            let loaded = self.loaded.iter().filter_map(|page| self.pages.remove_entry(&page.start));
            self.pages = loaded.collect();
        }
        self.pages.insert(first, Bytes::copy_from_slice(bytes));
    }

    /// Looks some blocks up. Returns whether it did.
    pub fn step(&mut self, map: BlockMap<'_>, tasks: &mut Tasks, fetched: &mut Fetched) -> bool {
        let mut spent = 0;
        while spent < STEP {
            let loaded = self.loaded.front().copied().filter(|_| self.located.fullness() < 2.0);
            let page = if let Some(page) = loaded {
                self.loaded.pop_front();
                self.unlocate(page, tasks);
                for run in self.wanted.runs_in(page).collect::<Vec<_>>() {
                    self.look_again(run);
                }
                page
            } else if let Some(block) = self.next_block() {
                map.page_around(block)
            } else {
                break;
            };
            spent += PAGE_COST + self.locate(page, loaded.is_some(), map, tasks, fetched);
            self.since_leap += page.count();
            self.cursor = page.end;
        }
        spent > 0
    }

    fn next_block(&mut self) -> Option<Block> {
        if self.unlocated.is_empty() || self.awaited.len() + self.loaded.len() >= PAGES {
            return None;
        }
        let fullness = self.located.fullness();
        if let Some(run) = self.urgent.runs().next().filter(|_| fullness < 1.5) {
            return Some(run.start);
        } else if fullness >= 1.0 {
            return None;
        }
        if self.since_leap >= STRIDE {
            (self.since_leap, self.leaps) = (0, self.leaps + 1);
            let share = (self.leaps as f64 * GOLDEN_RATIO).fract();
            self.cursor = Block((self.volume.count() as f64 * share) as u64);
        }
        let run = self.unlocated.run_from(self.cursor).or_else(|| self.unlocated.runs().next());
        run.map(|run| run.start)
    }

    /// Deals with the unlocated blocks of `page`. Returns how many it had to look at singly.
    fn locate(
        &mut self,
        page: BlockRange,
        just_read: bool,
        map: BlockMap<'_>,
        tasks: &mut Tasks,
        fetched: &mut Fetched,
    ) -> u64 {
        let (runs, mut looked) = (self.unlocated.runs_in(page).collect::<Vec<_>>(), 0);
        self.unlocated.remove(page);
        self.urgent.remove(page);
        for run in runs {
            match map.look_up(run, self.pages.get(&page.start).map(|bytes| &bytes[..])) {
                Lookup::Holes => self.yield_piece(Piece::zeros(run), fetched),
                Lookup::Places(places) => {
                    looked += run.count();
                    self.place(run, places, tasks, fetched);
                }
                // An ordinary read tries the page's other copy, and leaves it at hand.
                Lookup::Unpaged(_) if just_read => {
                    self.look_again(run);
                    self.give_up(run.start, fetched);
                }
                Lookup::Unpaged(place) => self.await_page(page, place, tasks),
            }
        }
        looked
    }

    fn await_page(&mut self, page: BlockRange, place: Block, tasks: &mut Tasks) {
        let place = *self.places.entry(page.start).or_insert(place);
        self.awaited.insert(place, page);
        tasks.read(self.pair.first, BlockRange::at(place, 1));
        if self.promoted.overlaps(page) {
            tasks.promote(self.pair.first, BlockRange::at(place, 1));
        }
    }

    fn give_up(&mut self, block: Block, fetched: &mut Fetched) {
        self.settle(BlockRange::at(block, 1));
        fetched.failed.push(BlockRange::at(block, 1));
    }

    fn place(
        &mut self,
        blocks: BlockRange,
        places: Vec<Place<'_>>,
        tasks: &mut Tasks,
        fetched: &mut Fetched,
    ) {
        let mut runs: Vec<Run> = Vec::new();
        for (volume, place) in blocks.blocks().zip(places) {
            let block = BlockRange::at(volume, 1);
            match place {
                Place::Hole => self.yield_piece(Piece::zeros(block), fetched),
                Place::Memory(bytes) => {
                    let content = Content::Data(Bytes::copy_from_slice(bytes));
                    self.yield_piece(Piece { blocks: block, content, source: None }, fetched);
                }
                Place::Device(device, _) if self.failed_once.remove(&volume) == Some(device) => {
                    self.give_up(volume, fetched);
                }
                Place::Device(device, seal) => match runs.last_mut() {
                    Some(run) if (run.in_volume().end, run.on_device().end) == (volume, device) => {
                        run.seals.push(seal);
                    }
                    _ => runs.push(Run { volume, device, seals: vec![seal] }),
                },
            }
        }
        for run in runs {
            for moved in self.located.cut_device(run.on_device()) {
                self.look_again(moved.in_volume());
            }
            self.pair.read(run.on_device(), Urgency::Usual, tasks);
            for (set, urgency) in
                [(&self.first, Urgency::First), (&self.promoted, Urgency::Promoted)]
            {
                for part in set.runs_in(run.in_volume()) {
                    self.pair.read(run.place_of(part), urgency, tasks);
                }
            }
            self.located.insert(run);
        }
    }
}
