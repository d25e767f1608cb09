//! The checksums' part in a pass of the scrub: comparing, learning, and saying when it is over.

use super::Guard;
use super::chore::Lane;
use super::layout::{Group, Sum};
use super::ledger::Change;
use crate::sched::{BlockSet, Event, Scheduler, TaskId, Tasks};
use crate::units::{BlockRange, Span, Time};

/// How long the end of a pass waits for stale parity, which a busy disk may never clear.
const PARITY_PATIENCE: Span = Span::secs(60);

/// What a pass that has read everything still waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Comparing,
    /// Learning what is still unknown, mending, and making the parity that was stale at this time.
    Completing(Time),
    Saving,
    Over,
}

impl Guard {
    /// Compares blocks that were read in the background, and learns those that are unknown.
    /// Returns false if there is no room for that now, and they should be read again.
    pub fn check(&mut self, now: Time, blocks: BlockRange, data: &[u8]) -> bool {
        let hangs = |lane| self.chores.is_hung(now, lane);
        let is_crowded = self.ledger.is_crowded(&self.chores);
        if is_crowded && !hangs(Lane::Loads) && !hangs(Lane::Stores) {
            return false;
        }
        self.has_skipped |= is_crowded;
        self.pass_over(now, blocks);
        // Each pass tries again to repair what is known to be damaged.
        self.flaws.mismatches_in(blocks).for_each(|run| self.mends.ask(run));
        for (group, part) in Group::split(blocks) {
            if self.ledger.summary().is_some() {
                self.compare(now, group, part, Sum::of_each(self.layout.slice(data, blocks, part)));
            }
        }
        true
    }

    /// Once in each pass, at a group's first block, its stored parity is verified or made.
    fn pass_over(&mut self, now: Time, blocks: BlockRange) {
        for (group, part) in Group::split(blocks) {
            if part.start == group.start() && self.layout.stripes.count() > 0 {
                self.parity.unchecked.insert(group.0);
                self.note_learnt(now, group);
            }
        }
    }

    /// Known damage is left out, so that it is never learnt.
    pub(super) fn compare(&mut self, now: Time, group: Group, blocks: BlockRange, sums: Vec<Sum>) {
        let (mut start, ends) = (blocks.start, [BlockRange::at(blocks.end, 0)]);
        for damaged in self.flaws.mismatches_in(blocks).chain(ends) {
            let part = &sums
                [(start.0 - blocks.start.0) as usize..(damaged.start.0 - blocks.start.0) as usize];
            if !part.is_empty() {
                self.ledger.apply(
                    now,
                    group,
                    Change::Check(start, part.to_vec()),
                    &mut self.chores,
                );
            }
            start = damaged.end;
        }
    }

    /// Whether `vet` has the checksums for `blocks`, or must do without. If not, they are on their
    /// way. Those of the next group are fetched too, for a sweep.
    pub fn can_vet(&mut self, now: Time, blocks: BlockRange) -> bool {
        let mut is_loaded = |group| self.ledger.page(now, Group(group), &mut self.chores).is_some();
        let missing = Group::span(blocks).filter(|group| !is_loaded(*group)).count();
        (Group::span(blocks).end..self.layout.groups())
            .take(1)
            .for_each(|next| _ = is_loaded(next));
        missing == 0 || self.chores.is_late(now, Lane::Loads)
    }

    /// The runs of a background read that must not be passed on.
    pub fn vet(&mut self, now: Time, blocks: BlockRange, data: &[u8]) -> Vec<BlockRange> {
        let doubts: Vec<_> = self.doubts(now, blocks, data).runs().collect();
        doubts
            .iter()
            .filter(|run| !self.flaws.is_mismatched(run.start))
            .for_each(|run| self.mends.ask(*run));
        self.wake = Some(now);
        doubts
    }

    /// A background read has found these blocks to be unreadable.
    pub fn note_unreadable(&mut self, now: Time, blocks: BlockRange) {
        self.pass_over(now, blocks);
        self.flaws.unreadable.insert(blocks);
        if self.may_rebuild(blocks) {
            self.mends.ask(blocks);
        }
    }

    /// Blocks that had failed to read were read.
    pub fn note_recovered(&mut self, now: Time, blocks: BlockRange) {
        if self.flaws.unreadable.remove(blocks) > 0 {
            Group::split(blocks).for_each(|(group, _)| self.want_parity(now, group));
        }
    }

    /// Takes what its own tasks have read. Those events, and all others, are the caller's too.
    pub fn note_event(&mut self, now: Time, event: &Event, tasks: &mut Tasks) {
        match *event {
            Event::Delivered { task, blocks, ref data, .. } if self.parity.owns(task) => {
                self.surveyed(now, blocks, Some(data));
            }
            Event::Unreadable { task, blocks } if self.parity.owns(task) => {
                self.surveyed(now, blocks, None)
            }
            Event::Delivered { task, blocks, ref data, .. }
                if task == self.learner && !self.check(now, blocks, data) =>
            {
                tasks.read(task, blocks);
            }
            _ => {}
        }
    }

    pub fn owns(&self, task: TaskId) -> bool {
        self.parity.owns(task) || task == self.learner
    }

    /// Has every group read that lacks a checksum.
    pub fn learn_the_unknown(&mut self, tasks: &mut Tasks) {
        let Some(summary) = self.ledger.summary() else { return };
        let (mut unknown, mut run) = (BlockSet::default(), BlockRange::default());
        for group in
            summary.groups().take_while(|_| summary.totals().known < self.layout.disk().count())
        {
            let blocks = self.layout.blocks_of(group);
            if summary.known_in(group) == blocks.count() {
            } else if run.end == blocks.start {
                run.end = blocks.end;
            } else {
                unknown.insert(std::mem::replace(&mut run, blocks));
            }
        }
        unknown.insert(run);
        self.flaws.unreadable.runs().for_each(|run| _ = unknown.remove(run));
        tasks.read_set(self.learner, unknown);
    }

    /// Follows the scrub: nothing is learnt in the background unless `may_learn`, and unknown
    /// groups are surveyed for parity while it `is_running`, so that one read serves both.
    pub fn follow_scrub(
        &mut self,
        now: Time,
        may_learn: bool,
        is_running: bool,
        tasks: &mut Tasks,
    ) {
        tasks.set_paused(now, self.learner, !may_learn);
        self.parity.unlearnt_from = is_running.then_some(Group(0));
    }

    pub fn begin_pass(&mut self) {
        self.marks.amend(|header| header.passes_in_doubt = header.passes_in_doubt.min(1));
    }

    /// The scrub has read everything.
    pub fn end_pass(&mut self) {
        self.ending = Some(Ending::Comparing);
    }

    /// Forgets the pass, and what it still had to learn.
    pub fn drop_pass(&mut self, tasks: &mut Tasks) {
        self.ending = None;
        tasks.read_set(self.learner, BlockSet::default());
    }

    /// Whether all that the pass has read has been judged.
    pub fn is_ending_pass(&self) -> bool {
        self.ending.is_some_and(|ending| ending != Ending::Comparing) && self.mends.is_idle()
    }

    /// Whether a hung state folder may have kept blocks from being compared, since the last call.
    pub fn take_skipped(&mut self) -> bool {
        std::mem::take(&mut self.has_skipped)
    }

    pub fn is_pass_over(&self) -> bool {
        self.ending == Some(Ending::Over)
    }

    pub(super) fn tend_ending(&mut self, now: Time, to: &mut Scheduler) {
        let hangs = |guard: &Self, lane| guard.chores.is_hung(now, lane);
        let has_compared = !self.ledger.has_waiting_checks() || hangs(self, Lane::Loads);
        if self.ending == Some(Ending::Comparing) && has_compared {
            self.has_skipped |= self.ledger.has_waiting_checks();
            self.learn_the_unknown(&mut to.tasks);
            self.ending = Some(Ending::Completing(now));
        }
        if let Some(Ending::Completing(since)) = self.ending {
            let has_learnt = to.tasks.wanted(self.learner).is_none_or(BlockSet::is_empty);
            let has_checked =
                self.parity.unchecked.is_empty() && self.chores.count(Lane::ParityLoads) == 0;
            let has_parity = || {
                // Damage that was just found has made more of it stale.
                let waited_for = self.last_damage.max(since);
                self.parity.oldest().is_none_or(|oldest| oldest > waited_for)
                    || self.parity.is_paused()
                    || now - since >= PARITY_PATIENCE
            };
            let is_stuck = [Lane::Loads, Lane::Stores, Lane::ParityLoads]
                .iter()
                .any(|lane| hangs(self, *lane));
            if has_learnt
                && has_compared
                && self.mends.is_idle()
                && (is_stuck || (has_checked && has_parity()))
            {
                let least = u8::from(self.flaws.has_mismatches());
                self.marks.amend(|header| {
                    header.passes_in_doubt -= u8::from(header.passes_in_doubt > least);
                });
                self.save();
                self.ending = Some(Ending::Saving);
            }
        }
        if self.ending == Some(Ending::Saving) && self.is_saved(now) {
            self.ending = Some(Ending::Over);
        }
    }
}
