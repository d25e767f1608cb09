//! Putting single blocks right in place: what each should hold, and writing and rereading that.
//!
//! Only a block that is already bad is written, and only with bytes that match its checksum, so
//! a write that is torn or lost leaves things no worse.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::findings::{FLAW_LIMIT, Holds};
use super::layout::Segment;
use super::record::{BLOCK_LEN, checksum};
use super::space::{Failing, State};
use super::{Log, Purpose};
use crate::device::{Buffer, Operation, Outcome};
use crate::units::{Block, BlockRange};

/// No more blocks are taken up while this many are being put right.
const AT_ONCE: usize = 64;

/// What a block should hold.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Proper {
    /// It is in no use.
    Anything,
    Bytes(Vec<u8>),
    /// The same as this other block, with this checksum.
    Twin(Block, u32),
    /// What the rest of the segment makes of it.
    InSegment(Segment),
    /// It is being written.
    NotYetKnown,
    /// It lies beyond the volume's end, and is never touched.
    Foreign,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Step {
    ReadTwin,
    Write,
    AwaitFlush,
    Flush,
    Reread,
}

struct Job {
    step: Step,
    checksum: u32,
    /// The block has been written for another reason meanwhile.
    overtaken: bool,
}

#[derive(Default)]
pub struct Restorer {
    due: BTreeSet<Block>,
    jobs: BTreeMap<Block, Job>,
    /// Blocks for whose sake a checkpoint was written. If that does not cure them, nothing will.
    renewed: BTreeSet<Block>,
    /// The checksums of the blocks of the latest durable checkpoint.
    pub root: Vec<u32>,
}

impl Restorer {
    pub fn is_busy(&self) -> bool {
        !(self.due.is_empty() && self.jobs.is_empty())
    }

    pub fn has_room(&self) -> bool {
        self.jobs.len() < AT_ONCE
    }

    pub fn order(&mut self, block: Block) {
        if self.due.len() < FLAW_LIMIT && !self.jobs.contains_key(&block) {
            self.due.insert(block);
        }
    }

    pub fn note_write(&mut self, blocks: BlockRange) {
        self.jobs.range_mut(blocks.start..blocks.end).for_each(|(_, job)| job.overtaken = true);
    }

    fn enter(&mut self, block: Block, step: Step, checksum: u32) {
        self.jobs.insert(block, Job { step, checksum, overtaken: false });
    }
}

impl Log {
    /// Looks into blocks that could not be read, or that were bad before. With `again`, those
    /// that are already known get another try.
    pub fn examine(&mut self, blocks: BlockRange, again: bool) {
        for block in blocks.blocks().take(FLAW_LIMIT) {
            if self.findings.follow_afresh(block) || again {
                self.restorer.order(block);
            }
        }
    }

    /// Takes blocks that the scheduler has found unreadable. A failing read can take a drive
    /// seconds, so mends do not try them until `note_readable`. Those that the scrub meets again
    /// get another try: lost ones all at once, through the audit that ends the pass.
    pub fn note_unreadable(&mut self, blocks: BlockRange, by_scrub: bool) {
        for block in blocks.blocks().take(FLAW_LIMIT) {
            if self.findings.unreadable.len() < FLAW_LIMIT {
                self.findings.unreadable.insert(block);
            }
            let is_lost = self.findings.lost.contains(&block);
            self.examine(BlockRange::at(block, 1), by_scrub && !is_lost);
        }
    }

    pub fn note_readable(&mut self, blocks: BlockRange) {
        let known = self.findings.unreadable.range(blocks.start..blocks.end).copied();
        for block in known.collect::<Vec<_>>() {
            self.findings.unreadable.remove(&block);
        }
    }

    pub(super) fn proper(&self, block: Block) -> Proper {
        let layout = &self.layout;
        if let Some((segment, place)) = layout.locate(block) {
            let Some(stream) = self.stream_in(segment) else {
                let is_filled = self.space.state(segment).is_filled();
                return if is_filled { Proper::InSegment(segment) } else { Proper::Anything };
            };
            return match layout.parity(segment).contains(block) {
                false if place < stream.sealed() as u64 => Proper::InSegment(segment),
                true if stream.unsaved() > 0 || self.is_overwriting(block) => Proper::NotYetKnown,
                true if stream.sealed() > 0 => {
                    Proper::Bytes(stream.parity.column(layout.column(place)).to_vec())
                }
                _ => Proper::Anything,
            };
        }
        if block.0 >= layout.superblock.device_blocks {
            return Proper::Foreign;
        } else if layout.superblocks().contains(&block) {
            return Proper::Bytes(layout.superblock.encode());
        } else if let Some((page, slot)) = layout.page_in(block) {
            let reference = self.map.tables.reference(page);
            return match reference.slot() {
                _ if self.map.frozen.contains_key(&page) => Proper::NotYetKnown,
                Some(used) if used == slot => {
                    Proper::Twin(layout.twin(block), reference.checksum())
                }
                _ => Proper::Anything,
            };
        }
        match layout.place_in_root(block) {
            Some(_) if self.checkpoint.is_some() || !self.has_checkpointed => Proper::NotYetKnown,
            Some(place) => (self.restorer.root.get(place as usize))
                .map_or(Proper::Anything, |sum| Proper::Twin(layout.twin(block), *sum)),
            None => Proper::Anything,
        }
    }

    pub(super) fn advance_restoring(&mut self) {
        let mut from = Block(0);
        while self.restorer.has_room()
            && let Some(&block) = self.restorer.due.range(from..).next()
        {
            from = block.plus(1);
            match self.proper(block) {
                Proper::InSegment(segment) => self.mender.order(segment),
                _ if self.failure.is_some() => {}
                Proper::NotYetKnown => continue,
                Proper::Foreign => {}
                Proper::Anything => {
                    // One that the cleaner has just rebuilt and moved keeps its name.
                    self.findings.note_holder(block, self.holds(block).unwrap_or(Holds::Nothing));
                    self.rewrite(block, Bytes::from_static(&[0; BLOCK_LEN]));
                }
                Proper::Bytes(bytes) => self.rewrite(block, bytes.into()),
                Proper::Twin(twin, sum) => {
                    self.restorer.enter(block, Step::ReadTwin, sum);
                    let read = Operation::Read(BlockRange::at(twin, 1).extent());
                    self.send(read, Purpose::Restore(block));
                }
            }
            self.restorer.due.remove(&block);
        }
        let jobs = &mut self.restorer.jobs;
        if jobs.values().any(|job| job.step == Step::AwaitFlush)
            && !jobs.values().any(|job| matches!(job.step, Step::Write | Step::Flush))
        {
            let written = jobs.values_mut().filter(|job| job.step == Step::AwaitFlush);
            written.for_each(|job| job.step = Step::Flush);
            self.send(Operation::Flush, Purpose::RestoreFlush);
        }
    }

    /// Writes `bytes`, which are known to be right, over a bad block.
    pub(super) fn rewrite(&mut self, block: Block, bytes: Bytes) {
        if self.failure.is_none() && !self.restorer.jobs.contains_key(&block) {
            let write = Operation::write(block.offset(), Buffer::copy_of(&bytes).freeze());
            self.send(write, Purpose::Restore(block));
            self.restorer.enter(block, Step::Write, checksum(&bytes));
        }
    }

    pub(super) fn restore_flushed(&mut self) {
        let flushed = self.restorer.jobs.iter_mut().filter(|(_, job)| job.step == Step::Flush);
        let reread = |(block, job): (&Block, &mut Job)| {
            job.step = Step::Reread;
            *block
        };
        for block in flushed.map(reread).collect::<Vec<_>>() {
            self.send(Operation::Read(BlockRange::at(block, 1).extent()), Purpose::Restore(block));
        }
    }

    pub(super) fn restore_step_done(&mut self, block: Block, outcome: Outcome) {
        let job = self.restorer.jobs.remove(&block).expect("a job lasts until its command ends");
        let good = outcome.as_ref().ok().filter(|bytes| checksum(bytes) == job.checksum);
        match (job.step, good) {
            (Step::ReadTwin, _)
                if self.proper(block) != Proper::Twin(self.layout.twin(block), job.checksum) =>
            {
                self.restorer.order(block)
            }
            (Step::ReadTwin, Some(bytes)) => self.rewrite(block, bytes.clone()),
            (Step::ReadTwin, None) => self.restore_from_memory(block, outcome.is_ok()),
            (Step::Write, _) if outcome.is_ok() => {
                self.restorer.jobs.insert(block, Job { step: Step::AwaitFlush, ..job });
            }
            (Step::Reread, _) if good.is_some() || (job.overtaken && outcome.is_ok()) => {
                self.restorer.renewed.remove(&block);
                self.note_good(block)
            }
            (Step::Write, _) => self.avoid(block, Failing::Writes),
            _ => self.avoid(block, Failing::Reads),
        }
    }

    /// Both copies of a page or a checkpoint are bad. If it is in memory, it is written afresh.
    fn restore_from_memory(&mut self, block: Block, twin_is_readable: bool) {
        let twin = self.layout.twin(block);
        if twin_is_readable {
            self.findings.note_flaw(twin, true);
        }
        if self.restorer.renewed.len() >= FLAW_LIMIT || !self.restorer.renewed.insert(block) {
            return;
        } else if let Some((page, _)) = self.layout.page_in(block) {
            if page.0 < self.layout.table_pages {
                self.map.tables.dirty.insert(page);
            } else if !self.map.merge(page) {
                self.restorer.renewed.remove(&block);
                return;
            }
        }
        self.checkpoint_wanted = true;
        self.after_checkpoint
            .extend([block, twin].into_iter().filter(|own| self.findings.flawed.contains(own)));
    }

    /// Writing has not cured `block`, so data is kept away from it.
    fn avoid(&mut self, block: Block, failing: Failing) {
        let Some((segment, _)) = self.layout.locate(block) else { return };
        if matches!(self.space.state(segment), State::Free | State::Shunned(Failing::Reads)) {
            self.findings.note_holder(block, Holds::Nothing);
            self.shun(segment, failing);
        } else {
            self.condemn(segment);
        }
    }
}
