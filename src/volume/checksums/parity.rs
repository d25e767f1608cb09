//! Keeps parity up to date, as finite background work that goes ahead of the scrub.
//!
//! A survey adds up one group's blocks as they come, in any order: from background reads, which
//! the scrub shares, or straight from large writes. The platter turns past a whole group whichever
//! of its stripes are wanted, so a survey reads all of it.

use std::collections::{BTreeMap, BTreeSet};

use roaring::RoaringBitmap;

use super::chore::{Chore, File, Lane, Reason};
use super::layout::{Group, Layout, PAGE, Sum, xor_into};
use super::ledger::Change;
use super::stale::{SETTLING, StaleGroups};
use super::{Guard, Trouble};
use crate::device::Outcome;
use crate::sched::{BlockSet, Scheduler, TaskId, TaskSpec, Tasks, Work};
use crate::units::{Block, BlockRange, Size, Span, Time};

/// The memory for the surveys of each origin, and the most that it may hold.
const SURVEY_ROOM: (Size, usize) = (Size::mib(6), 64);
/// After a failure to store parity, the first pause and the longest.
const PAUSES: (Span, Span) = (Span::secs(10), Span::secs(3600));
const CHECKS_AT_ONCE: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Origin {
    /// A large write, whose neighbours may bring the rest of the group.
    Stream,
    Written,
    Backlog,
}

#[derive(Debug)]
struct Survey {
    origin: Origin,
    /// Since when the group has been stale. None if it has no checksums yet.
    since: Option<Time>,
    /// When the missing blocks are read.
    reads_at: Time,
    missing: BlockSet,
    /// A block for each stripe.
    totals: Vec<u8>,
    /// The stripes whose totals are no good.
    spoilt: BTreeSet<usize>,
    /// Whether a write spoilt any, so that another survey is needed.
    is_outdated: bool,
    /// The stripes that are being stored, and how many stores that takes.
    storing: Option<(Vec<(usize, Sum)>, usize)>,
}

impl Survey {
    fn add(&mut self, layout: &Layout, block: Block, bytes: Option<&[u8]>) {
        let stripe = layout.stripes.of(block).expect("there is parity");
        match bytes {
            Some(bytes) => xor_into(&mut self.totals[stripe * PAGE..][..PAGE], bytes),
            None => _ = self.spoilt.insert(stripe),
        }
    }
}

#[derive(Debug)]
pub struct Parity {
    /// The backlog has a task of its own, or its long runs would keep the head from new writes.
    updates: TaskId,
    backlog: TaskId,
    stale: StaleGroups,
    surveys: BTreeMap<Group, Survey>,
    counts: [usize; 3],
    /// When each survey needs looking at, and those that wait for a page.
    agenda: BTreeSet<(Time, Group)>,
    unloaded: BTreeSet<Group>,
    /// From here on, groups with no checksums have yet to be surveyed in this pass of the scrub.
    pub unlearnt_from: Option<Group>,
    /// Groups whose stored parity is to be verified.
    pub unchecked: RoaringBitmap,
    /// When work goes on after a failure, and how long the next pause is.
    resume_at: Option<Time>,
    pause: Span,
    /// Whether updates take turns with the foreground, at once and whatever the budget.
    pub is_instant: bool,
    /// How many updates have followed writes, and their total time from write to stored parity.
    pub updated: (u64, Span),
    pub damaged_blocks: u64,
}

impl Parity {
    pub fn new(now: Time, tasks: &mut Tasks) -> Self {
        Self {
            updates: tasks.open(now, TaskSpec::blocks(Work::Finite)),
            backlog: tasks.open(now, TaskSpec::blocks(Work::Finite)),
            stale: StaleGroups::default(),
            surveys: BTreeMap::new(),
            counts: [0; 3],
            agenda: BTreeSet::new(),
            unloaded: BTreeSet::new(),
            unlearnt_from: None,
            unchecked: RoaringBitmap::new(),
            resume_at: None,
            pause: PAUSES.0,
            is_instant: false,
            updated: (0, Span::ZERO),
            damaged_blocks: 0,
        }
    }

    pub fn owns(&self, task: TaskId) -> bool {
        task == self.updates || task == self.backlog
    }

    fn task(&self, origin: Origin) -> TaskId {
        if origin == Origin::Backlog { self.backlog } else { self.updates }
    }

    fn has_room(&self, layout: &Layout, origin: Origin) -> bool {
        let room = SURVEY_ROOM.0.as_usize() / (layout.stripes.count() * PAGE);
        self.counts[origin as usize] < room.min(SURVEY_ROOM.1) && self.resume_at.is_none()
    }

    fn open(
        &mut self,
        layout: &Layout,
        group: Group,
        origin: Origin,
        since: Option<Time>,
        reads_at: Time,
    ) {
        let survey = Survey {
            origin,
            since,
            reads_at,
            missing: layout.blocks_of(group).into(),
            totals: vec![0; layout.stripes.count() * PAGE],
            spoilt: BTreeSet::new(),
            is_outdated: false,
            storing: None,
        };
        self.surveys.insert(group, survey);
        self.counts[origin as usize] += 1;
        self.agenda.insert((reads_at, group));
    }

    /// Spoils the stripes that hold the old contents of `blocks`, which lie in one group.
    pub fn spoil(&mut self, layout: &Layout, blocks: BlockRange) {
        let Some(survey) = self.surveys.get_mut(&Group::of(blocks.start)) else { return };
        for block in blocks.blocks().filter(|block| !survey.missing.contains(*block)) {
            survey.spoilt.extend(layout.stripes.of(block));
            survey.is_outdated = true;
        }
    }

    pub fn note_page_loaded(&mut self, now: Time, group: Group) {
        self.agenda.extend(self.unloaded.remove(&group).then_some((now, group)));
    }

    /// Since when the longest waiting group has waited.
    pub fn oldest(&self) -> Option<Time> {
        self.surveys.values().filter_map(|survey| survey.since).chain(self.stale.oldest()).min()
    }

    /// The same, for groups that were written in this mount.
    pub fn oldest_written(&self) -> Option<Time> {
        let written = self.surveys.values().filter(|survey| survey.origin != Origin::Backlog);
        written.filter_map(|survey| survey.since).chain(self.stale.first_written()).min()
    }

    pub fn is_paused(&self) -> bool {
        self.resume_at.is_some()
    }

    /// Has every survey read what it lacks now, ahead of the foreground.
    pub fn hurry(&mut self, now: Time) {
        self.is_instant = true;
        self.agenda.extend(self.surveys.keys().map(|group| (now, *group)));
    }

    fn settling(&self) -> Span {
        if self.is_instant { Span::ZERO } else { SETTLING }
    }

    pub fn next_wake(&self, now: Time) -> Option<Time> {
        let written = self.stale.first_written().map(|since| since + self.settling());
        let wakes = [self.agenda.first().map(|(at, _)| *at), written, self.resume_at];
        wakes.into_iter().flatten().filter(|at| *at > now).min()
    }
}

impl Guard {
    fn has_parity(&self) -> bool {
        self.layout.stripes.count() > 0
    }

    pub(super) fn recall_stale_parity(&mut self, since: Time) {
        for summary in
            self.ledger.summary().into_iter().filter(|summary| summary.totals().stale > 0)
        {
            let stale = summary.groups().filter(|group| summary.has_stale_parity(*group));
            stale.for_each(|group| self.parity.stale.add_backlog(group, since));
        }
    }

    /// After damage, has a group surveyed soon, and again if a survey is under way.
    pub(super) fn want_parity(&mut self, now: Time, group: Group) {
        self.last_damage = now;
        match self.parity.surveys.get_mut(&group) {
            Some(survey) => survey.is_outdated = true,
            None if self.layout.stripes.count() > 0 => self.parity.stale.add_written(group, now),
            None => {}
        }
    }

    pub(super) fn note_learnt(&mut self, now: Time, group: Group) {
        if self.has_parity() && !self.parity.surveys.contains_key(&group) {
            self.parity.stale.add_backlog(group, now);
        }
    }

    /// `blocks`, which lie in one group, have changed: to `data`, if that is given.
    pub(super) fn note_rewritten(
        &mut self,
        now: Time,
        blocks: BlockRange,
        data: Option<&[u8]>,
        is_large: bool,
        to: &mut Scheduler,
    ) {
        let (group, layout) = (Group::of(blocks.start), self.layout);
        if !self.has_parity() {
            return;
        }
        let parity = &mut self.parity;
        let reads_at = now + parity.settling();
        if !parity.surveys.contains_key(&group) {
            if data.is_some() && is_large && parity.has_room(&layout, Origin::Stream) {
                parity.open(&layout, group, Origin::Stream, Some(now), reads_at);
            } else if data.is_some() || blocks != layout.blocks_of(group) {
                return parity.stale.add_written(group, now);
            }
        }
        parity.spoil(&layout, blocks);
        let Some((survey, data)) = parity.surveys.get_mut(&group).zip(data) else { return };
        for (block, bytes) in blocks.blocks().zip(data.chunks(PAGE)) {
            if survey.missing.contains(block) {
                survey.add(&layout, block, Some(bytes));
            }
        }
        if survey.missing.remove(blocks) > 0 && survey.origin == Origin::Stream {
            survey.reads_at = reads_at;
        }
        parity.agenda.extend(survey.missing.is_empty().then_some((now, group)));
        let origin = survey.origin;
        to.tasks.abort(parity.task(origin), blocks);
    }

    /// Takes blocks that were read for the surveys, or found unreadable if there is no data.
    pub(super) fn surveyed(&mut self, now: Time, blocks: BlockRange, data: Option<&[u8]>) {
        let layout = self.layout;
        for (group, part) in Group::split(blocks) {
            let Some(survey) = self.parity.surveys.get_mut(&group) else { continue };
            let Some(page) = self.ledger.page(now, group, &mut self.chores) else {
                self.parity.unloaded.insert(group);
                self.parity.agenda.insert((now + SETTLING, group));
                continue;
            };
            let data = data.map(|data| layout.slice(data, blocks, part));
            let sums = data.map(Sum::of_each).unwrap_or_default();
            let mut pieces = data.unwrap_or_default().chunks(PAGE).zip(&sums);
            for block in part.blocks() {
                let good = pieces
                    .next()
                    .filter(|(_, sum)| self.flaws.passes(block, **sum, page.sum(block)));
                if survey.missing.contains(block) {
                    let spare = || self.flaws.spare(block).map(|spare| &spare[..]);
                    survey.add(&layout, block, good.map(|(bytes, _)| bytes).or_else(spare));
                }
            }
            survey.missing.remove(part);
            self.parity.agenda.extend(survey.missing.is_empty().then_some((now, group)));
            if data.is_some() {
                self.compare(now, group, part, sums);
            }
        }
    }

    pub(super) fn tend_parity(&mut self, now: Time, to: &mut Scheduler) {
        if !self.has_parity() || self.is_closing {
            return;
        }
        self.parity.resume_at.take_if(|resume| *resume <= now);
        if !self.ledger.is_crowded(&self.chores) {
            self.open_surveys(now);
            self.check_parity(now);
        }
        while let Some(&(at, group)) = self.parity.agenda.first().filter(|(at, _)| *at <= now) {
            self.parity.agenda.remove(&(at, group));
            self.attend(now, group, to);
            if self.parity.agenda.first().is_none_or(|(at, _)| *at > now)
                && !self.ledger.is_crowded(&self.chores)
            {
                self.open_surveys(now);
            }
        }
    }

    fn open_surveys(&mut self, now: Time) {
        let (parity, layout) = (&mut self.parity, &self.layout);
        let Some(summary) = self.ledger.summary() else { return };
        while parity.has_room(layout, Origin::Written)
            && let Some((group, since)) = parity.stale.take_written(now - parity.settling())
        {
            // A survey that began later has seen the write, or has been spoilt by it.
            if !parity.surveys.contains_key(&group) {
                parity.open(layout, group, Origin::Written, Some(since), now);
            }
        }
        while parity.has_room(layout, Origin::Backlog) {
            let (group, since) = match parity.stale.take_backlog() {
                Some((group, _)) if !summary.has_stale_parity(group) => continue,
                Some((group, since)) => (group, Some(since)),
                None => {
                    let Some(from) = parity.unlearnt_from.take() else { return };
                    let mut rest = (from.0..layout.groups()).map(Group);
                    let Some(group) = rest.find(|group| summary.get(*group).is_empty()) else {
                        return;
                    };
                    parity.unlearnt_from = Some(Group(group.0 + 1));
                    (group, None)
                }
            };
            if !parity.surveys.contains_key(&group) {
                parity.open(layout, group, Origin::Backlog, since, now);
            }
        }
    }

    /// Asks for a survey's missing blocks, or stores its result.
    fn attend(&mut self, now: Time, group: Group, to: &mut Scheduler) {
        let (layout, is_instant) = (self.layout, self.parity.is_instant);
        let Some(survey) =
            self.parity.surveys.get(&group).filter(|survey| survey.storing.is_none())
        else {
            return;
        };
        if !survey.missing.is_empty() && survey.reads_at > now && !is_instant {
            self.parity.agenda.insert((survey.reads_at, group));
            return;
        }
        let Some(page) = self.ledger.page(now, group, &mut self.chores) else {
            self.parity.unloaded.insert(group);
            self.parity.agenda.insert((now + SETTLING, group));
            return;
        };
        let stale = (0..layout.stripes.count()).filter(|stripe| page.parity(*stripe).is_none());
        let wanted: Vec<usize> = stale.filter(|stripe| !survey.spoilt.contains(stripe)).collect();
        if !survey.missing.is_empty() && !wanted.is_empty() {
            let (task, promotes) =
                (self.parity.task(survey.origin), is_instant && survey.origin != Origin::Backlog);
            let (blocks, mut missing) = (layout.blocks_of(group), survey.missing.clone());
            // A drive takes seconds to fail a read, so known failures are not repeated.
            let unreadable: Vec<_> = self.flaws.unreadable.runs_in(blocks).collect();
            for run in unreadable {
                missing.remove(run);
                self.surveyed(now, run, None);
            }
            missing.runs().for_each(|run| _ = to.tasks.read(task, run));
            if promotes {
                to.tasks.promote(task, blocks);
            }
            return;
        }
        let total = |stripes: std::ops::Range<usize>| {
            &survey.totals[stripes.start * PAGE..stripes.end * PAGE]
        };
        let sums: Vec<_> =
            wanted.iter().map(|&stripe| (stripe, Sum::of(total(stripe..stripe + 1)))).collect();
        let stored: Vec<_> = sums
            .iter()
            .filter(|(_, sum)| *sum != Sum::of_zeros())
            .map(|(stripe, _)| *stripe)
            .collect();
        let mut stores = 0;
        for run in stored.chunk_by(|earlier, later| earlier + 1 == *later) {
            let bytes = total(run[0]..run[0] + run.len()).to_vec();
            let store = Chore::Store(File::Parity, layout.parity_at(group, run[0]), bytes.into());
            self.chores.push(now, store, Reason::ParityStore(group));
            stores += 1;
        }
        self.parity.surveys.get_mut(&group).expect("it was found above").storing =
            Some((sums, stores));
        if stores == 0 {
            self.close_survey(now, group, to);
        }
    }

    pub(super) fn parity_stored(
        &mut self,
        now: Time,
        group: Group,
        outcome: Outcome,
        to: &mut Scheduler,
    ) {
        let parity = &mut self.parity;
        let survey = parity.surveys.get_mut(&group).expect("a survey waits for its stores");
        let (sums, stores) = survey.storing.as_mut().expect("it is storing");
        *stores -= 1;
        let is_last = *stores == 0;
        self.checkpoints.parity_is_unsynced = true;
        if let Err(errno) = outcome {
            sums.clear();
            parity.stale.add_backlog(group, survey.since.unwrap_or(now));
            if parity.resume_at.is_none() {
                parity.resume_at = Some(now + parity.pause);
                parity.pause = (parity.pause * 2.0).min(PAUSES.1);
            }
            self.warn(Trouble::ParityUnsaved(errno));
        } else if parity.resume_at.is_none() {
            parity.pause = PAUSES.0;
        }
        if is_last {
            self.close_survey(now, group, to);
        }
    }

    fn close_survey(&mut self, now: Time, group: Group, to: &mut Scheduler) {
        let survey = self.parity.surveys.remove(&group).expect("the survey is open");
        self.parity.counts[survey.origin as usize] -= 1;
        self.parity.unloaded.remove(&group);
        to.tasks.abort(self.parity.task(survey.origin), self.layout.blocks_of(group));
        let mut sums = survey.storing.map(|(sums, _)| sums).unwrap_or_default();
        sums.retain(|(stripe, _)| !survey.spoilt.contains(stripe));
        if !sums.is_empty() {
            self.ledger.apply(now, group, Change::Parity(sums), &mut self.chores);
            if let Some(since) = survey.since.filter(|_| survey.origin != Origin::Backlog) {
                self.parity.updated =
                    (self.parity.updated.0 + 1, self.parity.updated.1 + (now - since));
            }
        }
        if survey.is_outdated {
            self.parity.stale.add_written(group, now);
        }
    }

    /// Reads stored parity back, as the scrub passes over its group.
    fn check_parity(&mut self, now: Time) {
        while self.chores.count(Lane::ParityLoads) < CHECKS_AT_ONCE
            && let Some(group) = self.parity.unchecked.min().map(Group)
        {
            if self.ledger.summary().is_some_and(|summary| summary.get(group).fresh() > 0) {
                let Some(page) = self.ledger.page(now, group, &mut self.chores) else { return };
                let stored = |stripe| page.parity(stripe).filter(|sum| *sum != Sum::of_zeros());
                let sums = (0..self.layout.stripes.count()).map(stored).collect();
                self.chores.push(now, self.load_parity(group), Reason::ParityCheck(group, sums));
            }
            self.parity.unchecked.remove(group.0);
        }
    }

    pub(super) fn parity_checked(
        &mut self,
        now: Time,
        group: Group,
        sums: Vec<Option<Sum>>,
        outcome: Outcome,
    ) {
        let found = Sum::of_each(&outcome.unwrap_or_default());
        for (stripe, sum) in
            sums.into_iter().enumerate().filter_map(|(stripe, sum)| Some((stripe, sum?)))
        {
            // A stripe that has been written since may have new parity already.
            let is_current = |guard: &mut Self| {
                let page = guard.ledger.page(now, group, &mut guard.chores);
                page.is_none_or(|page| page.parity(stripe) == Some(sum))
            };
            if found.get(stripe) != Some(&sum) && is_current(self) {
                self.parity_is_damaged(now, group, stripe, sum);
            }
        }
    }

    pub(super) fn parity_is_damaged(&mut self, now: Time, group: Group, stripe: usize, sum: Sum) {
        self.parity.damaged_blocks += 1;
        self.ledger.apply(now, group, Change::BadParity(stripe, sum), &mut self.chores);
        self.want_parity(now, group);
        self.warn(Trouble::ParityDamaged);
    }
}
