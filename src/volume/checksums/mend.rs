//! Looks again at suspect blocks, reports them, and rebuilds them where it may.
//!
//! A mend has its group to itself: it waits for the writes in flight there, and later ones wait
//! for it. So its verdicts raise no false alarm, and a rebuilt block never covers a newer write.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use rustix::io::Errno;

use super::chore::{Chore, Kept, Lane, Reason};
use super::flaws::Finding;
use super::layout::{PAGE, Sum, xor_into};
use super::ledger::Change;
use super::mends::{Contents, Mend, Remedy, Step};
use super::{Guard, Transfer, Trouble, Writing};
use crate::device::Outcome;
use crate::sched::{BlockSet, Scheduler};
use crate::units::{Block, BlockRange, Time, VolumeOffset};
use crate::volume::Request;

fn set_of(blocks: impl IntoIterator<Item = Block>) -> BlockSet {
    let mut set = BlockSet::default();
    blocks.into_iter().for_each(|block| _ = set.insert(BlockRange::at(block, 1)));
    set
}

impl Guard {
    pub(super) fn may_rebuild(&self, blocks: BlockRange) -> bool {
        self.layout.stripes.count() > 0 || self.flaws.has_spare_in(blocks)
    }

    /// Returns whether anything was done.
    pub(super) fn step_mend(&mut self, now: Time, to: &mut Scheduler) -> bool {
        let may_pause = self.is_closing || !self.accesses.have_paused(now);
        let Some(mut mend) = self.mends.take(now, &self.layout, may_pause) else {
            return false;
        };
        // Writes wait for the mend, so it has no more patience than they have.
        let lane = if mend.next == Step::Rebuild { Lane::ParityLoads } else { Lane::Stores };
        let is_late = if mend.ordered.is_empty() {
            self.chores.is_late(now, lane)
        } else {
            self.chores.is_hung(now, lane)
        };
        if mend.chores > 0 && is_late {
            (mend.chores, mend.keeping_failed) = (0, mend.next == Step::Rewrite);
        }
        self.read_single(now, &mut mend, to);
        let is_ready = mend.transfers + mend.chores == 0
            && (mend.next != Step::Look || self.has_group(now, &mut mend));
        if is_ready {
            mend.next = match mend.next {
                Step::Look => self.look(now, &mut mend, to),
                Step::Gather => self.gather(now, &mut mend, to),
                Step::Rebuild => self.rebuild(now, &mut mend),
                Step::Rewrite => self.rewrite(now, &mut mend, to),
                Step::Flush => {
                    mend.transfers += 1;
                    self.transfer(now, Transfer::MendWrite, Request::Flush, to);
                    Step::ReadBack
                }
                Step::ReadBack => {
                    let rewritten = set_of(mend.rebuilt.keys().copied());
                    rewritten.runs().for_each(|run| self.read_run(now, &mut mend, run, to));
                    Step::Finish
                }
                Step::Finish => {
                    if !self.is_closing {
                        self.mends.note_ended(now, &mend);
                    }
                    self.finish(now, *mend);
                    if self.accesses.have_paused(now) {
                        to.note_upkeep_ended();
                    }
                    return true;
                }
            };
        }
        self.mends.present = Some(mend);
        is_ready
    }

    /// Whether no write to the group is in flight, and its page is at hand or past waiting for.
    fn has_group(&mut self, now: Time, mend: &mut Mend) -> bool {
        if self.accesses.changing().any(|groups| groups.contains(&mend.group.0)) {
            return false;
        }
        if let Some(page) = self.ledger.page(now, mend.group, &mut self.chores) {
            mend.page = page.clone();
        } else if self.chores.is_late(now, Lane::Loads) {
            let unjudged = mend.suspects.runs().flat_map(BlockRange::blocks);
            mend.found.extend(unjudged.map(|block| (block, Contents::Unreadable(Errno::IO))));
            mend.next = Step::Finish;
        } else {
            return false;
        }
        true
    }

    fn read_run(&mut self, now: Time, mend: &mut Mend, run: BlockRange, to: &mut Scheduler) {
        mend.transfers += 1;
        self.read(now, Transfer::MendRead(run), run, to);
    }

    /// A drive takes seconds to fail a read, so known failures are repeated only on an order.
    fn read_for(&mut self, now: Time, mend: &mut Mend, mut blocks: BlockSet, to: &mut Scheduler) {
        let known = self.flaws.unreadable.runs_in(self.layout.blocks_of(mend.group));
        for block in
            known.flat_map(BlockRange::blocks).filter(|block| !mend.ordered.contains(*block))
        {
            if blocks.remove(BlockRange::at(block, 1)) > 0 {
                mend.unjudged.insert(block, Err(Errno::IO));
            }
        }
        blocks.runs().for_each(|run| self.read_run(now, mend, run, to));
    }

    /// Once a stripe has failed twice, its other blocks are left to a later mend, so that a long
    /// burst does not keep the group's writes waiting.
    fn read_single(&mut self, now: Time, mend: &mut Mend, to: &mut Scheduler) {
        while mend.transfers == 0
            && let Some(block) = mend.singles.pop_front()
        {
            let stripe = self.layout.stripes.of(block).unwrap_or(0);
            let failures = mend.failed.iter().filter(|failed| **failed == stripe).count();
            if failures < 2 || !mend.ordered.is_empty() || mend.next == Step::Finish {
                self.read_run(now, mend, BlockRange::at(block, 1), to);
            } else if mend.suspects.contains(block) {
                self.mends.ask(BlockRange::at(block, 1));
            }
        }
    }

    pub(super) fn mend_read(&mut self, blocks: BlockRange, outcome: Outcome) {
        let mend = self.mends.present.as_mut().expect("a mend waits for its reads");
        mend.transfers -= 1;
        match outcome {
            Ok(data) => {
                let pieces = data.chunks(PAGE).map(|piece| Ok(Bytes::copy_from_slice(piece)));
                mend.unjudged.extend(blocks.blocks().zip(pieces));
            }
            Err(errno) if blocks.count() == 1 => {
                mend.failed.push(self.layout.stripes.of(blocks.start).unwrap_or(0));
                mend.unjudged.insert(blocks.start, Err(errno));
            }
            Err(_) => mend.singles.extend(blocks.blocks()),
        }
    }

    /// Reading back tells whether it worked.
    pub(super) fn mend_wrote(&mut self) {
        self.mends.present.as_mut().expect("a mend waits for its writes").transfers -= 1;
    }

    fn look(&mut self, now: Time, mend: &mut Mend, to: &mut Scheduler) -> Step {
        let suspects = mend.suspects.clone();
        self.read_for(now, mend, suspects, to);
        Step::Gather
    }

    fn judge(&mut self, now: Time, mend: &mut Mend) {
        for (block, outcome) in std::mem::take(&mut mend.unjudged) {
            let single = BlockRange::at(block, 1);
            let contents = match outcome {
                Ok(bytes) => {
                    let sum = Sum::of(&bytes);
                    if self.flaws.passes(block, sum, mend.page.sum(block)) {
                        // A survey that misread it has left its stripe stale.
                        mend.gained |= mend.suspects.contains(block)
                            && self
                                .layout
                                .stripes
                                .of(block)
                                .is_some_and(|stripe| mend.page.parity(stripe).is_none());
                        self.ledger.apply(
                            now,
                            mend.group,
                            Change::Check(block, vec![sum]),
                            &mut self.chores,
                        );
                        self.flaws.clear(single);
                        Contents::Good(bytes)
                    } else if self.mends.remedy == Some(Remedy::Accept)
                        && mend.ordered.contains(block)
                    {
                        mend.gained = true;
                        self.ledger.apply(
                            now,
                            mend.group,
                            Change::Set(block, vec![sum]),
                            &mut self.chores,
                        );
                        self.parity.spoil(&self.layout, single);
                        self.flaws.clear(single);
                        Contents::Good(bytes)
                    } else {
                        self.flaws.unreadable.remove(single);
                        self.flaws.note_mismatch(block, sum);
                        Contents::Mismatched(bytes)
                    }
                }
                Err(errno) => {
                    self.flaws.unreadable.insert(single);
                    Contents::Unreadable(errno)
                }
            };
            mend.found.insert(block, contents);
        }
    }

    /// The fresh stripes that lack the right contents of one block only, each with that block.
    fn stripes_to_solve(&self, mend: &Mend) -> Vec<(usize, Block)> {
        let mut lacking: BTreeMap<usize, Vec<Block>> = BTreeMap::new();
        for (block, contents) in &mend.found {
            if let (Some(stripe), None) =
                (self.layout.stripes.of(*block), self.right(*block, contents))
            {
                lacking.entry(stripe).or_default().push(*block);
            }
        }
        let is_solvable = |(stripe, blocks): &(usize, Vec<Block>)| {
            blocks.len() == 1 && mend.page.parity(*stripe).is_some()
        };
        lacking
            .into_iter()
            .filter(is_solvable)
            .map(|(stripe, blocks)| (stripe, blocks[0]))
            .collect()
    }

    fn right<'a>(&'a self, block: Block, contents: &'a Contents) -> Option<&'a Bytes> {
        if let Contents::Good(bytes) = contents { Some(bytes) } else { self.flaws.spare(block) }
    }

    fn gather(&mut self, now: Time, mend: &mut Mend, to: &mut Scheduler) -> Step {
        self.judge(now, mend);
        let stripes = self.stripes_to_solve(mend);
        if !stripes.is_empty() && !self.chores.is_hung(now, Lane::ParityLoads) {
            let members =
                stripes.iter().flat_map(|(stripe, _)| self.layout.members(mend.group, *stripe));
            let unread = set_of(members.filter(|block| !mend.found.contains_key(block)));
            self.read_for(now, mend, unread, to);
            self.chores.push(now, self.load_parity(mend.group), Reason::MendParity(mend.number));
            mend.chores += 1;
        }
        Step::Rebuild
    }

    /// The contents of `block`, from the rest of its stripe, if they match its checksum.
    fn solve(&mut self, now: Time, mend: &Mend, stripe: usize, block: Block) -> Option<Bytes> {
        let (expected, mut total) = (mend.page.parity(stripe)?, vec![0; PAGE]);
        if expected != Sum::of_zeros() {
            let parity = mend.parity.as_ref()?.chunks(PAGE).nth(stripe);
            let parity = parity.filter(|parity| Sum::of(parity) == expected);
            if parity.is_none() {
                self.parity_is_damaged(now, mend.group, stripe, expected);
            }
            xor_into(&mut total, parity?);
        }
        for other in self.layout.members(mend.group, stripe).filter(|other| *other != block) {
            xor_into(&mut total, self.right(other, mend.found.get(&other)?)?);
        }
        total.truncate(self.layout.shape.extent_of(BlockRange::at(block, 1)).len.as_usize());
        (Some(Sum::of(&total)) == mend.page.sum(block)).then(|| total.into())
    }

    fn rebuild(&mut self, now: Time, mend: &mut Mend) -> Step {
        self.judge(now, mend);
        let solved: Vec<_> = (self.stripes_to_solve(mend).into_iter())
            .filter_map(|(stripe, block)| Some((block, self.solve(now, mend, stripe, block)?)))
            .collect();
        for (block, bytes) in solved {
            mend.gained |= self.flaws.keep_spare(block, bytes.clone());
            mend.rebuilt.insert(block, bytes);
        }
        let mut replaced = BTreeSet::new();
        let is_in_doubt = self.marks.is_in_doubt();
        for &block in mend.found.keys() {
            let spare = self
                .flaws
                .spare(block)
                .filter(|spare| mend.page.sum(block).is_none_or(|sum| sum == Sum::of(spare)));
            mend.rebuilt.extend(spare.map(|spare| (block, spare.clone())));
            // A mismatch may be someone's legitimate write, even if it now fails to read.
            if self.flaws.is_mismatched(block) && mend.rebuilt.contains_key(&block) {
                let is_ordered =
                    self.mends.remedy == Some(Remedy::Rebuild) && mend.ordered.contains(block);
                if !is_ordered && (!self.settings.repairs_mismatches || is_in_doubt) {
                    mend.rebuilt.remove(&block);
                } else if mend.found[&block].bytes().is_some() {
                    replaced.insert(block);
                }
            }
        }
        if is_in_doubt && self.flaws.has_mismatches() {
            self.warn(Trouble::InDoubt);
        }
        if self.chores.is_hung(now, Lane::Stores) {
            mend.keeping_failed = true;
        } else if self.may_write(mend) {
            for run in set_of(replaced).runs() {
                let bytes: Vec<_> =
                    run.blocks().filter_map(|block| mend.found[&block].bytes()).collect();
                let keep = Chore::Keep(Kept::Replaced, run.start.offset(), bytes.concat().into());
                self.chores.push(now, keep, Reason::MendKeep(mend.number));
                mend.chores += 1;
            }
        }
        Step::Rewrite
    }

    fn may_write(&self, mend: &Mend) -> bool {
        match self.settings.writing {
            Writing::Freely => true,
            Writing::WhenAsked => !mend.ordered.is_empty() || self.checkpoints.writes > 0,
            Writing::Never => false,
        }
    }

    fn rewrite(&mut self, now: Time, mend: &mut Mend, to: &mut Scheduler) -> Step {
        let is_writable = self.may_write(mend);
        for (block, bytes) in mend.rebuilt.iter().filter(|_| is_writable) {
            if mend.keeping_failed && matches!(mend.found[block], Contents::Mismatched(_)) {
                self.warn(Trouble::NotKept);
                continue;
            }
            let write =
                Request::Write { offset: VolumeOffset(block.offset().0), data: bytes.clone() };
            self.transfer(now, Transfer::MendWrite, write, to);
            mend.transfers += 1;
        }
        if mend.transfers > 0 { Step::Flush } else { Step::Finish }
    }

    fn finish(&mut self, now: Time, mut mend: Mend) {
        let (mut rebuilt, mut rewritten) = (BlockSet::default(), BlockSet::default());
        for (block, bytes) in mend.rebuilt {
            let single = BlockRange::at(block, 1);
            let holds = mend.unjudged.get(&block).is_some_and(|read| read.as_ref() == Ok(&bytes));
            if matches!(mend.found[&block], Contents::Unreadable(_)) {
                if holds { &mut rewritten } else { &mut rebuilt }.insert(single);
            }
            if holds {
                self.flaws.clear(single);
            }
            // A read has the right bytes, even where the disk could not be given them.
            mend.found.insert(block, Contents::Good(bytes));
        }
        for (set, holds) in [(rebuilt, false), (rewritten, true)] {
            self.flaws.findings.extend(set.runs().map(|run| Finding::Rebuilt(run, holds)));
        }
        if mend.gained {
            self.want_parity(now, mend.group);
        }
        self.accesses.learn(&mend.found);
    }
}
