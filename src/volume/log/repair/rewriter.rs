//! Putting single blocks right in place: writing what each should hold, and reading that back.
//!
//! Only a block that is already bad is written, and only with bytes that match its checksum, so
//! a write that is torn or lost leaves things no worse.

use std::collections::{BTreeMap, BTreeSet};

use super::proper::{Proper, holds, note_good, proper};
use crate::drive::{Buffer, Operation, Outcome};
use crate::units::{Block, BlockRange};
use crate::volume::log::commands::Purpose;
use crate::volume::log::findings::{FLAW_LIMIT, Holds};
use crate::volume::log::layout::Segment;
use crate::volume::log::record::{BLOCK_LEN, checksum};
use crate::volume::log::space::{Failing, State};
use crate::volume::log::store::Store;

/// No more blocks are taken up while this many are being put right.
const AT_ONCE: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    ReadTwin,
    Write,
    AwaitFlush,
    Flush,
    Reread,
}

#[derive(Default)]
pub struct Rewriter {
    due: BTreeSet<Block>,
    /// Each with the checksum that the block should have.
    jobs: BTreeMap<Block, (Step, u32)>,
    /// Blocks for whose sake a checkpoint was written. If that does not cure them, nothing will.
    renewed: BTreeSet<Block>,
}

impl Rewriter {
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

    /// Takes up the blocks that are due. Those that parity must rebuild go to `segments`.
    pub fn advance(&mut self, segments: &mut BTreeSet<Segment>, store: &mut Store) {
        let mut from = Block(0);
        while self.has_room()
            && let Some(&block) = self.due.range(from..).next()
        {
            from = block.plus(1);
            match proper(block, store) {
                Proper::InSegment(segment) => _ = segments.insert(segment),
                _ if !store.commands.may_write() => {}
                Proper::NotYetKnown => continue,
                Proper::Foreign => {}
                Proper::Anything => {
                    // One that the cleaner has just rebuilt and moved keeps its name.
                    store
                        .findings
                        .note_holder(block, holds(block, store).unwrap_or(Holds::Nothing));
                    self.rewrite(block, &[0; BLOCK_LEN], store);
                }
                Proper::Bytes(bytes) => self.rewrite(block, &bytes, store),
                Proper::Twin(twin, sum) => {
                    self.jobs.insert(block, (Step::ReadTwin, sum));
                    store.commands.read(BlockRange::at(twin, 1), Purpose::Rewrite(block));
                }
            }
            self.due.remove(&block);
        }
        let has = |wanted| self.jobs.values().any(|(step, _)| *step == wanted);
        if has(Step::AwaitFlush) && !has(Step::Write) && !has(Step::Flush) {
            let written = self.jobs.values_mut().filter(|(step, _)| *step == Step::AwaitFlush);
            written.for_each(|(step, _)| *step = Step::Flush);
            store.commands.send(Operation::Flush, Purpose::RewriteFlush);
        }
    }

    /// Writes `bytes`, which are known to be right, over a bad block.
    pub fn rewrite(&mut self, block: Block, bytes: &[u8], store: &mut Store) {
        if store.commands.may_write() && !self.jobs.contains_key(&block) {
            let write = Operation::write(block.offset(), Buffer::copy_of(bytes).freeze());
            store.commands.send(write, Purpose::Rewrite(block));
            store.commands.watch(block);
            self.jobs.insert(block, (Step::Write, checksum(bytes)));
        }
    }

    pub fn flushed(&mut self, store: &mut Store) {
        for (&block, (step, _)) in self.jobs.iter_mut().filter(|(_, job)| job.0 == Step::Flush) {
            *step = Step::Reread;
            store.commands.read(BlockRange::at(block, 1), Purpose::Rewrite(block));
        }
    }

    pub fn step_done(&mut self, block: Block, outcome: Outcome, store: &mut Store) {
        let (step, sum) = self.jobs.remove(&block).expect("a job lasts until its command ends");
        if step == Step::Write && outcome.is_ok() {
            self.jobs.insert(block, (Step::AwaitFlush, sum));
            return;
        }
        // It may have been written for another reason meanwhile.
        let overtaken = store.commands.unwatch(block);
        let good = outcome.as_ref().ok().filter(|bytes| checksum(bytes) == sum);
        match (step, good) {
            (Step::ReadTwin, _)
                if proper(block, store) != Proper::Twin(store.layout.twin(block), sum) =>
            {
                self.order(block)
            }
            (Step::ReadTwin, Some(bytes)) => self.rewrite(block, bytes, store),
            (Step::ReadTwin, None) => self.renew(block, outcome.is_ok(), store),
            (Step::Reread, _) if good.is_some() || (overtaken && outcome.is_ok()) => {
                self.renewed.remove(&block);
                note_good(block, store)
            }
            (Step::Write, _) => avoid(block, Failing::Writes, store),
            _ => avoid(block, Failing::Reads, store),
        }
    }

    /// Both copies of a page or a checkpoint are bad. If it is in memory, it is written afresh.
    fn renew(&mut self, block: Block, twin_is_readable: bool, store: &mut Store) {
        let twin = store.layout.twin(block);
        if twin_is_readable {
            store.findings.note_flaw(twin, true);
        }
        if self.renewed.len() < FLAW_LIMIT
            && !self.renewed.contains(&block)
            && store.layout.page_in(block).is_none_or(|(page, _)| store.map.make_dirty(page))
        {
            self.renewed.insert(block);
            store.findings.await_checkpoint([block, twin]);
        }
    }
}

/// Writing has not cured `block`, so data is kept away from it.
fn avoid(block: Block, failing: Failing, store: &mut Store) {
    let Some((segment, _)) = store.layout.locate(block) else { return };
    if matches!(store.space.state(segment), State::Free | State::Shunned(Failing::Reads)) {
        store.findings.note_holder(block, Holds::Nothing);
        store.shun(segment, failing);
    } else {
        store.space.condemn(segment);
    }
}
