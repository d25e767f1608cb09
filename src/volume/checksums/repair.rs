//! One repair: it looks again at suspect blocks of a group, reports them, and rebuilds those it may.
//!
//! A repair has its group to itself: it waits for the writes in flight there, and later ones wait
//! for it. So its verdicts raise no false alarm, and a rebuilt block never covers a newer write.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use rustix::io::Errno;

use super::access::Contents;
use super::cache::Change;
use super::doubt::Standing;
use super::flaws::Finding;
use super::layout::{GROUP_BLOCKS, Group, PAGE, Sum};
use super::metadata::{Kept, Lane, MetadataRequest, Reason};
use super::page::Page;
use super::parity::ParityUpdater;
use super::shared::Shared;
use super::transfers::Transfer;
use super::trouble::Trouble;
use super::{Settings, Writing, parity_check};
use crate::drive::Outcome;
use crate::units::{Block, BlockRange, BlockSet, Time, VolumeOffset};
use crate::volume::{Request, xor};

/// What the user has asked to be done with damage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Rebuild,
    /// Also what differs and is undecided.
    RebuildUndecided,
    Accept,
    /// As `Accept`, but for nothing that is undecided.
    Dismiss,
}

/// The steps of a repair. Each begins when the one before has all its answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    Look,
    Gather,
    Rebuild,
    Rewrite,
    Flush,
    ReadBack,
    Finish,
}

/// What came of `Repair::poll`.
pub enum Progress {
    Waits,
    Moved,
    Ended,
}

#[derive(Debug)]
pub struct Repair {
    pub number: u64,
    pub group: Group,
    pub began: Time,
    pub suspects: BlockSet,
    /// Those of them that the user asked about, and what was asked.
    ordered: BlockSet,
    order: Option<Order>,
    /// Whether a request or the user waits for it. If not, it gives way at the first read that fails.
    pub is_awaited: bool,
    has_failed: bool,
    settings: Settings,
    next: Step,
    page: Page,
    transfers: usize,
    /// The unanswered metadata requests.
    requests: usize,
    /// What the disk gave, before it is judged and after.
    unjudged: BTreeMap<Block, Outcome>,
    found: BTreeMap<Block, Contents>,
    /// None unless it has been read.
    parity: Option<Bytes>,
    /// The reads that may fail, and so go one at a time, and the stripes of the failures.
    queued: VecDeque<BlockRange>,
    failed: Vec<usize>,
    /// The right contents of the blocks to be rewritten.
    rebuilt: BTreeMap<Block, Bytes>,
    /// Whether the bytes to be replaced could not be kept.
    keeping_failed: bool,
    /// Whether any block's right contents have newly come to light.
    gained: bool,
}

fn set_of(blocks: impl IntoIterator<Item = Block>) -> BlockSet {
    blocks.into_iter().map(|block| BlockRange::at(block, 1)).collect()
}

impl Repair {
    pub fn new(
        number: u64,
        began: Time,
        group: Group,
        [suspects, ordered]: [BlockSet; 2],
        order: Option<Order>,
        is_awaited: bool,
        settings: Settings,
    ) -> Self {
        Self {
            number,
            group,
            began,
            suspects,
            order: order.filter(|_| !ordered.is_empty()),
            ordered,
            is_awaited,
            has_failed: false,
            settings,
            next: Step::Look,
            page: Page::EMPTY,
            transfers: 0,
            requests: 0,
            unjudged: BTreeMap::new(),
            found: BTreeMap::new(),
            parity: None,
            queued: VecDeque::new(),
            failed: Vec::new(),
            rebuilt: BTreeMap::new(),
            keeping_failed: false,
            gained: false,
        }
    }

    pub fn is_ordered(&self) -> bool {
        self.order.is_some()
    }

    /// Its group, and the block on each side, which may share a physical sector with it.
    pub fn locked(&self) -> BlockRange {
        BlockRange::new(self.group.start().minus(1), self.group.start().plus(GROUP_BLOCKS + 1))
    }

    fn order_for(&self, block: Block) -> Option<Order> {
        self.order.filter(|_| self.ordered.contains(block))
    }

    /// `is_written` says whether a write to its group is in flight. Suspects that it leaves to a
    /// later repair go into `later`.
    pub fn poll(
        &mut self,
        is_written: bool,
        later: &mut BlockSet,
        shared: &mut Shared,
        parity: &mut ParityUpdater,
    ) -> Progress {
        // Writes wait for the repair, so it waits no longer than they do.
        let lane = if self.next == Step::Rebuild { Lane::ParityLoads } else { Lane::Stores };
        let is_late = if self.is_ordered() {
            shared.folder.is_hung(lane)
        } else {
            shared.folder.is_late(lane)
        };
        if self.requests > 0 && is_late {
            (self.requests, self.keeping_failed) = (0, self.next == Step::Rewrite);
        }
        if self.has_failed && self.transfers == 0 && self.next <= Step::Rebuild {
            // The scheduler narrows the failure down at its own pace, and then this begins again.
            self.suspects.runs().for_each(|run| _ = later.insert(run));
            self.found.clear();
            return Progress::Ended;
        }
        self.read_queued(later, shared);
        if self.transfers + self.requests > 0
            || (self.next == Step::Look && (is_written || !self.has_page(shared)))
        {
            return Progress::Waits;
        }
        self.next = match self.next {
            Step::Look => {
                self.read_all(self.suspects.clone(), shared);
                Step::Gather
            }
            Step::Gather => self.gather(shared, parity),
            Step::Rebuild => self.rebuild(shared, parity),
            Step::Rewrite => self.rewrite(shared),
            Step::Flush => {
                self.transfers += 1;
                shared.disk.begin(Transfer::RepairWrite, Request::Flush);
                Step::ReadBack
            }
            Step::ReadBack => {
                set_of(self.rebuilt.keys().copied()).runs().for_each(|run| self.read(run, shared));
                Step::Finish
            }
            Step::Finish => return Progress::Ended,
        };
        Progress::Moved
    }

    /// Whether its page is at hand, or past waiting for.
    fn has_page(&mut self, shared: &mut Shared) -> bool {
        if let Some(page) = shared.page(self.group) {
            self.page = page.clone();
        } else if shared.cache.is_overdue(self.group, &shared.folder) {
            let unjudged = self.suspects.runs().flat_map(BlockRange::blocks);
            self.found.extend(unjudged.map(|block| (block, Contents::Unreadable(Errno::IO))));
            self.next = Step::Finish;
        } else {
            return false;
        }
        true
    }

    fn read(&mut self, run: BlockRange, shared: &mut Shared) {
        self.transfers += 1;
        shared.disk.read(Transfer::RepairRead(run), run);
    }

    /// A drive takes seconds to fail a read, so known failures are not repeated. An order tries those
    /// in doubt, which may have been written without lullfs.
    fn read_all(&mut self, mut blocks: BlockSet, shared: &mut Shared) {
        let all = shared.layout.blocks_of(self.group);
        let known = shared.flaws.unreadable.runs_in(all).flat_map(BlockRange::blocks);
        let ordered = &self.ordered;
        let is_retried = |block| ordered.contains(block) && shared.doubt.standing(block).is_some();
        let bad = shared.caution.bad.runs_in(all).flat_map(BlockRange::blocks);
        for block in known.filter(|block| !is_retried(*block)).chain(bad) {
            if blocks.remove(BlockRange::at(block, 1)) > 0 {
                self.unjudged.insert(block, Err(Errno::IO));
            }
        }
        if !self.is_awaited && shared.caution.is_troubled(all) {
            self.queued.extend(blocks.runs());
        } else {
            blocks.runs().for_each(|run| self.read(run, shared));
        }
    }

    /// Once a stripe has failed twice, its other blocks are left to a later repair, so that a long
    /// burst does not keep the group's writes waiting.
    fn read_queued(&mut self, later: &mut BlockSet, shared: &mut Shared) {
        while self.transfers == 0
            && let Some(run) = self.queued.pop_front()
        {
            let stripe = shared.layout.stripes.of(run.start).unwrap_or(0);
            let failures = self.failed.iter().filter(|failed| **failed == stripe).count();
            if failures < 2 || self.is_ordered() || self.next == Step::Finish {
                self.read(run, shared);
            } else {
                self.suspects.runs_in(run).for_each(|suspects| _ = later.insert(suspects));
            }
        }
    }

    pub fn was_read(&mut self, blocks: BlockRange, outcome: Outcome, shared: &Shared) {
        self.transfers -= 1;
        self.has_failed |= outcome.is_err() && !self.is_awaited;
        match outcome {
            Ok(data) => {
                let pieces = data.chunks(PAGE).map(|piece| Ok(Bytes::copy_from_slice(piece)));
                self.unjudged.extend(blocks.blocks().zip(pieces));
            }
            Err(errno) if blocks.count() == 1 => {
                self.failed.push(shared.layout.stripes.of(blocks.start).unwrap_or(0));
                self.unjudged.insert(blocks.start, Err(errno));
            }
            Err(_) => self.queued.extend(blocks.blocks().map(|block| BlockRange::at(block, 1))),
        }
    }

    /// Reading back tells whether it worked.
    pub fn was_written(&mut self) {
        self.transfers -= 1;
    }

    /// The answer to a metadata request of its own: for parity, or else for keeping.
    pub fn answered(&mut self, is_parity: bool, outcome: Outcome) {
        match (is_parity, self.next) {
            _ if self.requests == 0 => return,
            (true, Step::Rebuild) => self.parity = outcome.ok(),
            (false, Step::Rewrite) => self.keeping_failed |= outcome.is_err(),
            _ => return,
        }
        self.requests -= 1;
    }

    fn judge(&mut self, shared: &mut Shared, parity: &mut ParityUpdater) {
        for (block, outcome) in std::mem::take(&mut self.unjudged) {
            let contents = match outcome {
                Ok(bytes) => self.judge_contents(block, bytes, shared, parity),
                Err(errno) => {
                    shared.note_unreadable(BlockRange::at(block, 1));
                    Contents::Unreadable(errno)
                }
            };
            self.found.insert(block, contents);
        }
    }

    fn judge_contents(
        &mut self,
        block: Block,
        bytes: Bytes,
        shared: &mut Shared,
        parity: &mut ParityUpdater,
    ) -> Contents {
        let (single, sum) = (BlockRange::at(block, 1), Sum::of(&bytes));
        if shared.flaws.passes(block, sum, self.page.sum(block)) {
            // An update that misread it has left its stripe stale.
            let is_stale = |stripe| self.page.parity(stripe).is_none();
            self.gained |= self.suspects.contains(block)
                && shared.layout.stripes.of(block).is_some_and(is_stale);
            shared.apply(self.group, Change::Check(block, vec![sum]));
        } else if self.order_for(block) == Some(Order::Accept) {
            self.gained = true;
            shared.apply(self.group, Change::Set(block, vec![sum]));
            parity.spoil(&shared.layout, single);
        } else {
            shared.flaws.unreadable.remove(single);
            let wrong = shared.flaws.wrong_sum(block);
            if wrong == Some(sum) {
                shared.doubt.note_damaged(single);
            } else if shared.doubt.excuses(block) {
                // Listed damage whose bytes were not recorded may well be there still.
                let may_be_right = wrong.is_some() || !shared.flaws.is_mismatched(block);
                return if may_be_right {
                    Contents::Differing(bytes)
                } else {
                    Contents::Mismatched(bytes)
                };
            }
            shared.flaws.note_mismatch(block, sum);
            return Contents::Mismatched(bytes);
        }
        shared.clear(single);
        Contents::Good(bytes)
    }

    /// What the parity of its stripe holds for a block, if that is at hand. Where another program
    /// has written to space that was never used, it is known without being there.
    fn right<'a>(&'a self, block: Block, shared: &'a Shared) -> Option<&'a [u8]> {
        match self.found.get(&block)? {
            Contents::Good(bytes) => Some(bytes),
            Contents::Differing(_) if self.page.sum(block) == Some(Sum::of_zeros()) => Some(&[]),
            _ => shared.flaws.spare(block).map(|spare| &spare[..]),
        }
    }

    /// Whether the block's checksum is that of what it should hold, as far as anyone can say.
    fn has_true_checksum(&self, block: Block, shared: &Shared) -> bool {
        match shared.doubt.standing(block) {
            None | Some(Standing::Damaged) => true,
            // Nothing that can be read would be lost.
            Some(Standing::Undecided) => {
                self.order_for(block).is_some() && self.found[&block].bytes().is_none()
            }
            Some(Standing::Unchecked | Standing::Unjudged | Standing::Edited) => false,
        }
    }

    /// The fresh stripes that lack the right contents of one block only, each with that block.
    fn stripes_to_solve(&self, shared: &Shared) -> Vec<(usize, Block)> {
        let mut lacking: BTreeMap<usize, Vec<Block>> = BTreeMap::new();
        for &block in self.found.keys().filter(|block| self.right(**block, shared).is_none()) {
            shared
                .layout
                .stripes
                .of(block)
                .inspect(|stripe| lacking.entry(*stripe).or_default().push(block));
        }
        let is_solvable = |(stripe, blocks): &(usize, Vec<Block>)| {
            blocks.len() == 1
                && self.page.parity(*stripe).is_some()
                && self.has_true_checksum(blocks[0], shared)
        };
        lacking
            .into_iter()
            .filter(is_solvable)
            .map(|(stripe, blocks)| (stripe, blocks[0]))
            .collect()
    }

    /// What a backup has for a damaged block is its right contents if it has the block's checksum.
    fn take_offers(&mut self, shared: &mut Shared) {
        for (&block, contents) in &self.found {
            let Some(bytes) = shared.flaws.offered.remove(&block) else { continue };
            if !matches!(contents, Contents::Good(_))
                && self.has_true_checksum(block, shared)
                && self.page.sum(block) == Some(Sum::of(&bytes))
            {
                self.gained |= shared.flaws.keep_spare(block, bytes);
            }
        }
    }

    fn gather(&mut self, shared: &mut Shared, parity: &mut ParityUpdater) -> Step {
        self.judge(shared, parity);
        self.take_offers(shared);
        let (stripes, layout) = (self.stripes_to_solve(shared), shared.layout);
        if !stripes.is_empty() && !shared.folder.is_hung(Lane::ParityLoads) {
            let members =
                stripes.iter().flat_map(|(stripe, _)| layout.members(self.group, *stripe));
            self.read_all(set_of(members.filter(|block| !self.found.contains_key(block))), shared);
            shared
                .folder
                .push(parity_check::load(&layout, self.group), Reason::RepairParity(self.number));
            self.requests += 1;
        }
        Step::Rebuild
    }

    /// The contents of `block`, from the rest of its stripe, if they match its checksum.
    fn solve(
        &self,
        stripe: usize,
        block: Block,
        shared: &mut Shared,
        parity: &mut ParityUpdater,
    ) -> Option<Bytes> {
        let (expected, zeros) = (self.page.parity(stripe)?, [0; PAGE]);
        let stored = match expected == Sum::of_zeros() {
            true => Some(&zeros[..]),
            false => self.parity.as_ref()?.chunks(PAGE).nth(stripe),
        };
        let Some(stored) = stored.filter(|stored| Sum::of(stored) == expected) else {
            parity.note_damaged(self.group, stripe, expected, shared);
            return None;
        };
        let others = shared.layout.members(self.group, stripe).filter(|other| *other != block);
        let others: Vec<_> =
            others.map(|other| self.right(other, shared)).collect::<Option<_>>()?;
        let is_right = |bytes: &[u8]| Some(Sum::of(bytes)) == self.page.sum(block);
        let len = shared.layout.shape.extent_of(BlockRange::at(block, 1)).len;
        Some(Bytes::from(xor::rebuild(stored, others, [], is_right)?).slice(..len.as_usize()))
    }

    /// Whether the block may be given its right contents. A mismatch may be someone's legitimate
    /// write, even if it now fails to read.
    fn may_replace(&self, block: Block, shared: &mut Shared) -> bool {
        let is_mismatched = shared.flaws.is_mismatched(block);
        if self.order_for(block).is_some_and(|order| order != Order::Accept) {
            return self.has_true_checksum(block, shared);
        } else if is_mismatched
            && self.settings.repairs_mismatches
            && !shared.doubt.is_proven(block)
        {
            shared.flaws.warn(Trouble::Unproven);
            return false;
        }
        shared.doubt.standing(block).is_none()
            && (!is_mismatched || self.settings.repairs_mismatches)
    }

    fn rebuild(&mut self, shared: &mut Shared, parity: &mut ParityUpdater) -> Step {
        self.judge(shared, parity);
        for (stripe, block) in self.stripes_to_solve(shared) {
            if let Some(bytes) = self.solve(stripe, block, shared, parity) {
                self.gained |= shared.flaws.keep_spare(block, bytes.clone());
                self.rebuilt.insert(block, bytes);
            }
        }
        for &block in self.found.keys() {
            let fits =
                |spare: &&Bytes| self.page.sum(block).is_none_or(|sum| sum == Sum::of(spare));
            self.rebuilt
                .extend(shared.flaws.spare(block).filter(fits).map(|spare| (block, spare.clone())));
            if self.rebuilt.contains_key(&block) && !self.may_replace(block, shared) {
                self.rebuilt.remove(&block);
            }
        }
        for run in Vec::from_iter(shared.flaws.slow.runs_in(shared.layout.blocks_of(self.group))) {
            for (&block, contents) in self.found.range(run.start..run.end) {
                shared.flaws.slow.remove(BlockRange::at(block, 1));
                if let Contents::Good(bytes) = contents
                    && self.page.sum(block) == Some(Sum::of(bytes))
                {
                    self.rebuilt.insert(block, bytes.clone());
                }
            }
        }
        if shared.folder.is_hung(Lane::Stores) {
            self.keeping_failed = true;
        } else if self.may_write(shared) {
            let is_replaced = |block: &Block| matches!(self.found[block], Contents::Mismatched(_));
            for run in set_of(self.rebuilt.keys().copied().filter(is_replaced)).runs() {
                let bytes: Vec<_> =
                    run.blocks().filter_map(|block| self.found[&block].bytes()).collect();
                let keep = MetadataRequest::Keep(
                    Kept::Replaced,
                    run.start.offset(),
                    bytes.concat().into(),
                );
                shared.folder.push(keep, Reason::RepairKeep(self.number));
                self.requests += 1;
            }
        }
        Step::Rewrite
    }

    fn may_write(&self, shared: &Shared) -> bool {
        match self.settings.writing {
            Writing::Freely => true,
            Writing::WhenAsked => self.is_ordered() || shared.disk.writes() > 0,
            Writing::Never => false,
        }
    }

    fn rewrite(&mut self, shared: &mut Shared) -> Step {
        let mut writes =
            if self.may_write(shared) { self.rebuilt.clone() } else { BTreeMap::new() };
        let count = writes.len();
        let is_replaced = |block: &Block| matches!(self.found[block], Contents::Mismatched(_));
        writes.retain(|block, _| !(self.keeping_failed && is_replaced(block)));
        if writes.len() < count {
            shared.flaws.warn(Trouble::NotKept);
        }
        // A drive cannot write part of a bad physical sector, and on a partition that is not aligned
        // two blocks share one. So each run goes as one write, with a lost block beyond the group.
        let own = shared.layout.blocks_of(self.group);
        for (edge, beyond) in [(own.start, own.start.minus(1)), (own.end.minus(1), own.end)] {
            let is_lost = shared.flaws.unreadable.contains(beyond)
                && !shared.flaws.is_mismatched(beyond)
                && shared.doubt.standing(beyond).is_none();
            if let Some(spare) = shared.flaws.spare(beyond).filter(|_| is_lost)
                && writes.contains_key(&edge)
            {
                writes.entry(beyond).or_insert_with(|| spare.clone());
            }
        }
        for run in set_of(writes.keys().copied()).runs() {
            let pieces = Vec::from_iter(run.blocks().map(|block| &writes[&block][..]));
            let (offset, data) = (VolumeOffset(run.start.offset().0), pieces.concat().into());
            shared.disk.begin(Transfer::RepairWrite, Request::Write { offset, data });
            self.transfers += 1;
        }
        if self.transfers > 0 { Step::Flush } else { Step::Finish }
    }

    /// Reports what it has done, and returns what reads of its blocks should give.
    pub fn finish(
        mut self,
        shared: &mut Shared,
        parity: &mut ParityUpdater,
    ) -> BTreeMap<Block, Contents> {
        let (mut rebuilt, mut rewritten) = (BlockSet::default(), BlockSet::default());
        for (block, bytes) in self.rebuilt {
            let single = BlockRange::at(block, 1);
            let holds = self.unjudged.get(&block).is_some_and(|read| read.as_ref() == Ok(&bytes));
            if matches!(self.found[&block], Contents::Unreadable(_)) {
                if holds { &mut rewritten } else { &mut rebuilt }.insert(single);
            }
            if holds {
                shared.clear(single);
            }
            // A read has the right bytes, even where the disk could not be given them.
            self.found.insert(block, Contents::Good(bytes));
        }
        for (set, holds) in [(rebuilt, false), (rewritten, true)] {
            set.runs().for_each(|run| shared.flaws.report(Finding::Rebuilt(run, holds)));
        }
        if self.gained {
            parity.want(self.group, shared);
        }
        self.found
    }
}
