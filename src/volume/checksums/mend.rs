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
use super::{Guard, Transfer, Trouble};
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
        let Some(mut mend) = self.mends.take(&self.layout) else {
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
                    self.read_for(now, &mut mend, &rewritten, to);
                    Step::Finish
                }
                Step::Finish => {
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

    fn read_for(&mut self, now: Time, mend: &mut Mend, blocks: &BlockSet, to: &mut Scheduler) {
        for run in blocks.runs() {
            mend.transfers += 1;
            self.read(now, Transfer::MendRead(run), run, to);
        }
    }

    pub(super) fn mend_read(
        &mut self,
        now: Time,
        blocks: BlockRange,
        outcome: Outcome,
        to: &mut Scheduler,
    ) {
        let mend = self.mends.present.as_mut().expect("a mend waits for its reads");
        mend.transfers -= 1;
        match outcome {
            Ok(data) => {
                let pieces = data.chunks(PAGE).map(|piece| Ok(Bytes::copy_from_slice(piece)));
                mend.unjudged.extend(blocks.blocks().zip(pieces));
            }
            Err(errno) if blocks.count() == 1 => {
                drop(mend.unjudged.insert(blocks.start, Err(errno)))
            }
            Err(_) => {
                mend.transfers += blocks.count() as usize;
                for single in blocks.blocks().map(|block| BlockRange::at(block, 1)) {
                    self.read(now, Transfer::MendRead(single), single, to);
                }
            }
        }
    }

    /// Reading back tells whether it worked.
    pub(super) fn mend_wrote(&mut self) {
        self.mends.present.as_mut().expect("a mend waits for its writes").transfers -= 1;
    }

    fn look(&mut self, now: Time, mend: &mut Mend, to: &mut Scheduler) -> Step {
        let suspects = mend.suspects.clone();
        self.read_for(now, mend, &suspects, to);
        Step::Gather
    }

    fn judge(&mut self, now: Time, mend: &mut Mend) {
        for (block, outcome) in std::mem::take(&mut mend.unjudged) {
            let single = BlockRange::at(block, 1);
            let contents = match outcome {
                Ok(bytes) => {
                    let sum = Sum::of(&bytes);
                    if self.flaws.passes(block, sum, mend.page.sum(block)) {
                        mend.gained |= self.flaws.is_mismatched(block)
                            || self.flaws.unreadable.contains(block);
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
            self.read_for(now, mend, &unread, to);
            self.chores.push(now, self.load_parity(mend.group), Reason::MendParity(mend.number));
            mend.chores += 1;
        }
        Step::Rebuild
    }

    /// The contents of `block`, from the rest of its stripe, if they match its checksum.
    fn solve(&mut self, now: Time, mend: &Mend, stripe: usize, block: Block) -> Option<Bytes> {
        let (expected, mut total) = (mend.page.parity(stripe)?, vec![0; PAGE]);
        if expected != Sum::of_zeros() {
            let parity =
                mend.parity.chunks(PAGE).nth(stripe).filter(|parity| Sum::of(parity) == expected);
            if parity.is_none() && !self.chores.is_late(now, Lane::ParityLoads) {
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
        for (&block, contents) in &mend.found {
            let spare = self
                .flaws
                .spare(block)
                .filter(|spare| mend.page.sum(block).is_none_or(|sum| sum == Sum::of(spare)));
            mend.rebuilt.extend(spare.map(|spare| (block, spare.clone())));
            if let (Contents::Mismatched(_), true) = (contents, mend.rebuilt.contains_key(&block)) {
                // It may be someone's legitimate write.
                let is_ordered =
                    self.mends.remedy == Some(Remedy::Rebuild) && mend.ordered.contains(block);
                if self.settings.repairs_mismatches || is_ordered {
                    replaced.insert(block);
                } else {
                    mend.rebuilt.remove(&block);
                }
            }
        }
        if self.chores.is_hung(now, Lane::Stores) {
            mend.keeping_failed = true;
        } else if self.settings.is_writable {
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

    fn rewrite(&mut self, now: Time, mend: &mut Mend, to: &mut Scheduler) -> Step {
        let is_writable = self.settings.is_writable;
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
