//! Rejoins ranges of the volume that overwrites have scattered over the log.
//!
//! A range's blocks are read in the background in any order, and appended as moved data in the
//! volume's order. So they count from the next checkpoint, as the cleaner's moves do. Any change to
//! a range ends the work on it, so the bytes in hand are always the range's present ones.

mod survey;

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use bytes::Bytes;

use self::survey::Survey;
use super::cleaner;
use super::commands::{Call, Upkeep};
use super::layout::{Layout, Page, Segment, VolumeBlock};
use super::record::{BLOCK_LEN, Entry};
use super::repair::Repairer;
use super::store::Store;
use super::writer::Flow;
use super::{Fragmentation, Tuning};
use crate::units::{BLOCK, Block, BlockRange, Size, Time};

/// Moves are saved by a checkpoint within this many quiet periods.
const SAVED_WITHIN: f64 = 6.0;
/// It begins to append when the cleaner has the first share of its aim free, and goes on down to the
/// second. So the two take long turns, and cleaning never has to go with the foreground for its sake.
const PLENTY: (f64, f64) = (0.9, 0.6);
/// The work of asking for a range's blocks.
const ASKING: u64 = 64;

/// A block's entry in the map, and its bytes once those have come.
type Slot = (Entry, Option<Box<[u8]>>);

/// The rejoining of one range.
struct Job {
    page: Page,
    /// Where its page of the map is being read from, if that must come first.
    unpaged: Option<Block>,
    /// The blocks that are yet to be appended.
    blocks: BTreeMap<VolumeBlock, Slot>,
    /// Where those lie that have not come.
    wanted: BTreeMap<Block, VolumeBlock>,
}

pub struct Defragmenter {
    tuning: Tuning,
    is_on: bool,
    survey: Survey,
    /// In the order in which they are appended.
    jobs: VecDeque<Job>,
    latest: Page,
    /// What has been read for them, until there is time for it.
    held: VecDeque<(Block, Bytes)>,
    is_moving: bool,
    /// When a checkpoint is to save what has been moved.
    save_at: Option<Time>,
    wants_checkpoint: bool,
    rejoined: Size,
}

impl Job {
    /// Asks for the range's page if that is not at hand, or else for its blocks.
    fn ask(&mut self, store: &mut Store) {
        let Some(entries) = store.map.entries_of(self.page) else {
            let [block, _] = store.map.copies(self.page).expect("a blank page is at hand");
            self.unpaged = Some(block);
            return store.commands.call(Call::Read(Upkeep::Moving, BlockRange::at(block, 1)));
        };
        // It may have been rewritten in order since it was measured.
        if !survey::is_scattered(&entries, &store.layout) {
            return;
        }
        let owners = (store.layout.mapped_by(self.page).start.0..).map(VolumeBlock);
        for (owner, entry) in owners.zip(entries).filter(|(_, entry)| !entry.is_hole()) {
            let bytes = store.writer.buffered(entry.block).map(Box::from);
            self.wanted.extend(bytes.is_none().then_some((entry.block, owner)));
            self.blocks.insert(owner, (entry, bytes));
        }
        self.runs()
            .into_iter()
            .for_each(|run| store.commands.call(Call::Read(Upkeep::Moving, run)));
    }

    /// What it has asked for, and not been given.
    fn runs(&self) -> Vec<BlockRange> {
        BlockRange::joining(self.unpaged.into_iter().chain(self.wanted.keys().copied()), 0)
    }

    fn wants_any(&self, blocks: BlockRange) -> bool {
        self.unpaged.is_some_and(|block| blocks.contains(block))
            || self.wanted.range(blocks.start..blocks.end).next().is_some()
    }
}

impl Defragmenter {
    pub fn new(tuning: Tuning) -> Self {
        let (survey, jobs, held, is_moving, save_at, wants_checkpoint, rejoined) =
            Default::default();
        Self {
            tuning,
            is_on: true,
            survey,
            jobs,
            latest: Page(0),
            held,
            is_moving,
            save_at,
            wants_checkpoint,
            rejoined,
        }
    }

    /// Ranges are measured either way.
    pub fn set_on(&mut self, is_on: bool) {
        self.is_on = is_on;
    }

    pub fn figures(&self, layout: &Layout) -> Fragmentation {
        let size = |ranges: u64| {
            Size(ranges * layout.superblock.page_entries * BLOCK.0).min(layout.size())
        };
        let (measured, scattered) = self.survey.counts();
        Fragmentation {
            measured: size(measured),
            scattered: size(scattered),
            rejoined: self.rejoined,
        }
    }

    /// Whether it is in the middle of appending ranges.
    pub fn is_moving(&self) -> bool {
        self.is_moving
    }

    pub fn wants_checkpoint(&self) -> bool {
        self.wants_checkpoint
    }

    pub fn note_checkpoint_begun(&mut self) {
        (self.save_at, self.wants_checkpoint) = (None, false);
    }

    pub fn next_wake(&self) -> Option<Time> {
        self.survey.next_wake().into_iter().chain(self.save_at).min()
    }

    pub fn note_read(&mut self, blocks: Range<VolumeBlock>, layout: &Layout) {
        self.survey.note_read(blocks, layout);
    }

    /// The volume's user has changed a block of `page`.
    pub fn note_change(&mut self, page: Page, store: &mut Store) {
        self.survey.note_change(page);
        self.end_jobs(|job| job.page == page, Survey::reconsider, store);
    }

    /// What was wanted of `segment` has been moved, so those ranges must be looked up again.
    pub fn note_emptied(&mut self, segment: Segment, store: &mut Store) {
        let blocks = store.layout.whole(segment);
        self.end_jobs(|job| job.wants_any(blocks), Survey::reconsider, store);
    }

    /// `page` has just been read, or found to be broken.
    pub fn note_loaded(&mut self, page: Page, store: &mut Store) {
        if store.map.is_broken(page) {
            return self.end_jobs(|job| job.page == page, Survey::note_tried, store);
        }
        self.survey.note_loaded(page);
        if let Some(job) = self.jobs.iter_mut().find(|job| job.page == page)
            && let Some(block) = job.unpaged.take()
        {
            store.commands.call(Call::Abort(Upkeep::Moving, BlockRange::at(block, 1)));
            job.ask(store);
        }
    }

    fn end_jobs(
        &mut self,
        ends: impl Fn(&Job) -> bool,
        then: fn(&mut Survey, Page),
        store: &mut Store,
    ) {
        while let Some(job) = self.jobs.iter().position(&ends).and_then(|at| self.jobs.remove(at)) {
            job.runs()
                .into_iter()
                .for_each(|run| store.commands.call(Call::Abort(Upkeep::Moving, run)));
            then(&mut self.survey, job.page);
        }
    }

    /// The page of the map that was asked for in `block`, if one was.
    pub fn page_in(&self, block: Block) -> Option<Page> {
        self.jobs.iter().find(|job| job.unpaged == Some(block)).map(|job| job.page)
    }

    /// Takes what has been read for it from `start` on.
    pub fn hold(&mut self, start: Block, data: Bytes) {
        self.held.push_back((start, data));
    }

    /// Gives that to the jobs. A range with a bad block is left to be repaired.
    fn verify_held(&mut self, store: &mut Store, repairer: &mut Repairer) {
        while !self.held.is_empty() && store.slice.take(1) {
            let (block, mut rest) = self.held.pop_front().expect("there is one");
            let bytes = rest.split_to(BLOCK_LEN);
            if !rest.is_empty() {
                self.held.push_front((block.plus(1), rest));
            }
            let Some(job) = self.jobs.iter_mut().find(|job| job.wanted.contains_key(&block)) else {
                continue;
            };
            let (entry, slot) =
                job.blocks.get_mut(&job.wanted[&block]).expect("it is wanted for this");
            if entry.matches(&bytes) {
                *slot = Some(bytes[..].into());
                job.wanted.remove(&block);
            } else {
                repairer.order_block(block);
                self.give_up_on(BlockRange::at(block, 1), store);
            }
        }
    }

    /// Leaves alone the ranges that need any of `blocks`, which cannot be had.
    pub fn give_up_on(&mut self, blocks: BlockRange, store: &mut Store) {
        self.end_jobs(|job| job.wants_any(blocks), Survey::note_tried, store);
    }

    /// It must have heard of every change. It only measures unless it `may_move`.
    pub fn advance(
        &mut self,
        now: Time,
        may_move: bool,
        store: &mut Store,
        repairer: &mut Repairer,
    ) {
        self.verify_held(store, repairer);
        self.wants_checkpoint |= self.save_at.take_if(|due| *due <= now).is_some();
        // A damaged disk is spared the work, and its segments are needed for rescues.
        if may_move && self.is_on && !store.findings.has_flaws() {
            self.move_blocks(now, store);
            self.survey.advance(now, self.tuning.quiet, store);
            self.begin_jobs(store);
        } else {
            self.end_jobs(|_| true, Survey::reconsider, store);
            self.is_moving = false;
            self.survey.advance(now, self.tuning.quiet, store);
        }
    }

    fn begin_jobs(&mut self, store: &mut Store) {
        let most = self.tuning.gathered.blocks() / 2 / store.layout.superblock.page_entries;
        while (self.jobs.len() as u64) < most.max(1)
            && self.survey.has_next()
            && cleaner::plenty(store) >= PLENTY.1
            && store.slice.take(ASKING)
            && let Some(page) = self.survey.pop_next(self.latest)
        {
            if !store.map.is_broken(page) && self.jobs.iter().all(|job| job.page != page) {
                let (unpaged, blocks, wanted) = Default::default();
                let mut job = Job { page, unpaged, blocks, wanted };
                job.ask(store);
                self.jobs.push_back(job);
                self.latest = page;
            }
        }
    }

    /// Appends the ranges that have come, as far as the cleaner can spare the room.
    fn move_blocks(&mut self, now: Time, store: &mut Store) {
        while let Some(job) = self.jobs.front_mut()
            && job.unpaged.is_none()
            && job.wanted.is_empty()
        {
            while let Some(next) = job.blocks.first_entry() {
                let has_room = store.room_to_spare() > 0 && store.room_in_overlay() > 0;
                let least = if self.is_moving { PLENTY.1 } else { PLENTY.0 };
                self.is_moving =
                    has_room && store.space.moving().is_none() && cleaner::plenty(store) >= least;
                if !self.is_moving {
                    self.wants_checkpoint |= !has_room && store.space.emptied() > 0;
                    return;
                } else if !store.may_move_block() {
                    return;
                }
                let (owner, (entry, bytes)) = next.remove_entry();
                assert!(
                    store
                        .map
                        .get(owner)
                        .is_none_or(|own| !own.is_hole() && own.checksum == entry.checksum),
                    "a change to a range ends its job"
                );
                store.begin_chunk(Flow::Moved);
                store.append(Flow::Moved, owner, &bytes.expect("all have come"), entry.checksum);
                store.note_remapped(owner);
                self.rejoined += BLOCK;
                self.save_at.get_or_insert(now + self.tuning.quiet * SAVED_WITHIN);
            }
            self.survey.note_whole(job.page);
            self.survey.note_tried(job.page);
            self.jobs.pop_front();
        }
        self.is_moving = false;
    }
}
