//! Keeps parity up to date, as finite background work that goes ahead of the scrub.

use std::collections::{BTreeMap, BTreeSet};

use super::cache::Change;
use super::layout::{Group, Layout, PAGE, Sum};
use super::metadata::{File, MetadataRequest, Reason};
use super::shared::Shared;
use super::stale::{SETTLING, StaleGroups};
use super::trouble::Trouble;
use super::update::{Origin, Update};
use crate::drive::Outcome;
use crate::sched::{TaskId, Tasks, Work};
use crate::units::{Block, BlockRange, Size, Span, Time};

/// The memory for the updates of each origin, and the most that it may hold.
const ROOM: (Size, usize) = (Size::mib(6), 64);
/// After a failure to store parity, the first pause and the longest.
const PAUSES: (Span, Span) = (Span::secs(10), Span::secs(3600));

/// What has been done since the mount.
#[derive(Clone, Copy, Debug, Default)]
pub struct ParityCounts {
    /// The updates that have followed writes, and their total time from write to stored parity.
    pub updates: u64,
    pub total_delay: Span,
    pub damaged_blocks: u64,
}

impl ParityCounts {
    pub fn mean_delay(&self) -> Span {
        self.total_delay * (1.0 / self.updates.max(1) as f64)
    }
}

#[derive(Debug)]
pub struct ParityUpdater {
    /// The backlog has a task of its own, or its long runs would keep the head from new writes.
    after_writes: TaskId,
    backlog: TaskId,
    stale: StaleGroups,
    updates: BTreeMap<Group, Update>,
    /// How many there are of each origin.
    open: [usize; 3],
    /// When each needs looking at, and those that wait for a page.
    agenda: BTreeSet<(Time, Group)>,
    unloaded: BTreeSet<Group>,
    /// From here on, groups with no checksums have yet to be read in this pass of the scrub.
    unlearnt_from: Option<Group>,
    /// When work goes on after a failure, and how long the next pause is.
    resume_at: Option<Time>,
    pause: Span,
    /// Whether updates take turns with the foreground, at once and whatever the budget.
    is_hurried: bool,
    is_unsynced: bool,
    /// When damage last made parity stale, or let it be made.
    last_damage: Time,
    counts: ParityCounts,
}

impl ParityUpdater {
    /// What is stale already has been so from `since`.
    pub fn new(since: Time, shared: &Shared, tasks: &mut Tasks) -> Self {
        let mut stale = StaleGroups::default();
        if let Some(summary) = shared.cache.summary().filter(|summary| summary.totals().stale > 0) {
            let groups = summary.groups().filter(|group| summary.has_stale_parity(*group));
            groups.for_each(|group| stale.add_backlog(group, since));
        }
        let [after_writes, backlog] = [(); 2].map(|()| tasks.open(shared.now, Work::Finite));
        [after_writes, backlog].into_iter().for_each(|task| tasks.make_holdable(task));
        Self {
            after_writes,
            backlog,
            stale,
            updates: BTreeMap::new(),
            open: [0; 3],
            agenda: BTreeSet::new(),
            unloaded: BTreeSet::new(),
            unlearnt_from: None,
            resume_at: None,
            pause: PAUSES.0,
            is_hurried: false,
            is_unsynced: false,
            last_damage: shared.now,
            counts: ParityCounts::default(),
        }
    }

    pub fn owns(&self, task: TaskId) -> bool {
        task == self.after_writes || task == self.backlog
    }

    pub fn counts(&self) -> ParityCounts {
        self.counts
    }

    fn task(&self, origin: Origin) -> TaskId {
        if origin == Origin::Backlog { self.backlog } else { self.after_writes }
    }

    /// Since when the longest waiting group has waited.
    fn oldest(&self) -> Option<Time> {
        self.updates.values().filter_map(|update| update.since).chain(self.stale.oldest()).min()
    }

    /// When the oldest stale parity became so, if there is any.
    pub fn stale_since(&self, shared: &Shared) -> Option<Time> {
        let is_stale = shared.cache.summary().is_some_and(|summary| summary.totals().stale > 0);
        is_stale.then(|| self.oldest().unwrap_or(self.last_damage).min(shared.now))
    }

    /// Whether it has made all that was stale at `time`, or that damage has made so, or has given up.
    pub fn has_caught_up(&self, time: Time) -> bool {
        self.oldest().is_none_or(|oldest| oldest > self.last_damage.max(time))
            || self.resume_at.is_some()
    }

    /// The same, for all groups that were written in this mount.
    pub fn has_followed_writes(&self) -> bool {
        let is_due = |update: &Update| update.origin != Origin::Backlog && update.since.is_some();
        (self.stale.first_written().is_none() && !self.updates.values().any(is_due))
            || self.resume_at.is_some()
    }

    /// While a scrub runs, groups with no checksums are read for their parity, so that one read
    /// serves both.
    pub fn set_learning(&mut self, is_learning: bool) {
        self.unlearnt_from = is_learning.then_some(Group(0));
    }

    /// From now on every update reads what it lacks at once, ahead of the foreground.
    pub fn hurry(&mut self, now: Time) {
        self.is_hurried = true;
        self.agenda.extend(self.updates.keys().map(|group| (now, *group)));
    }

    fn settling(&self) -> Span {
        if self.is_hurried { Span::ZERO } else { SETTLING }
    }

    pub fn next_wake(&self, now: Time) -> Option<Time> {
        let written = self.stale.first_written().map(|since| since + self.settling());
        let wakes = [self.agenda.first().map(|(at, _)| *at), written, self.resume_at];
        wakes.into_iter().flatten().filter(|at| *at > now).min()
    }

    fn has_room(&self, layout: &Layout, origin: Origin) -> bool {
        let room = ROOM.0.as_usize() / (layout.stripes.count() * PAGE);
        self.open[origin as usize] < room.min(ROOM.1) && self.resume_at.is_none()
    }

    /// An update that is already under way has seen the write, or has been spoilt by it.
    fn begin(
        &mut self,
        layout: &Layout,
        group: Group,
        origin: Origin,
        since: Option<Time>,
        reads_at: Time,
    ) {
        self.updates.entry(group).or_insert_with(|| {
            self.open[origin as usize] += 1;
            self.agenda.insert((reads_at, group));
            Update::new(layout, group, origin, since, reads_at)
        });
    }

    /// Spoils the stripes that hold the old contents of `blocks`, which lie in one group.
    pub fn spoil(&mut self, layout: &Layout, blocks: BlockRange) {
        if let Some(update) = self.updates.get_mut(&Group::of(blocks.start)) {
            update.spoil(layout, blocks);
        }
    }

    pub fn note_page_loaded(&mut self, now: Time, group: Group) {
        self.agenda.extend(self.unloaded.remove(&group).then_some((now, group)));
    }

    fn await_page(&mut self, now: Time, group: Group) {
        self.unloaded.insert(group);
        self.agenda.insert((now + SETTLING, group));
    }

    /// After damage, has a group updated soon, and again if that is under way.
    pub fn want(&mut self, group: Group, shared: &Shared) {
        self.last_damage = shared.now;
        match self.updates.get_mut(&group) {
            Some(update) => update.is_outdated = true,
            None if shared.has_parity() => self.stale.add_written(group, shared.now),
            None => {}
        }
    }

    /// The stored parity of `stripe` does not have the checksum `sum`.
    pub fn note_damaged(&mut self, group: Group, stripe: usize, sum: Sum, shared: &mut Shared) {
        self.counts.damaged_blocks += 1;
        shared.apply(group, Change::BadParity(stripe, sum));
        self.want(group, shared);
        shared.flaws.warn(Trouble::ParityDamaged);
    }

    /// Has the group updated in due course, if any of its parity is stale.
    pub fn note_learnt(&mut self, group: Group, shared: &Shared) {
        let is_stale =
            shared.cache.summary().is_some_and(|summary| summary.has_stale_parity(group));
        if is_stale && !self.updates.contains_key(&group) {
            self.stale.add_backlog(group, shared.now);
        }
    }

    /// `blocks`, which lie in one group, have changed: to `data`, if that is given.
    pub fn note_rewritten(
        &mut self,
        blocks: BlockRange,
        data: Option<&[u8]>,
        is_large: bool,
        shared: &Shared,
        tasks: &mut Tasks,
    ) {
        let (now, group, layout) = (shared.now, Group::of(blocks.start), &shared.layout);
        if !shared.has_parity() {
            return;
        }
        let reads_at = now + self.settling();
        if !self.updates.contains_key(&group) {
            if data.is_some() && is_large && self.has_room(layout, Origin::Stream) {
                self.begin(layout, group, Origin::Stream, Some(now), reads_at);
            } else if data.is_some() || blocks != layout.blocks_of(group) {
                return self.stale.add_written(group, now);
            }
        }
        self.spoil(layout, blocks);
        let Some((update, data)) = self.updates.get_mut(&group).zip(data) else { return };
        let right = |block| Some(layout.slice(data, blocks, BlockRange::at(block, 1)));
        if update.add(layout, blocks, right) && update.origin == Origin::Stream {
            update.reads_at = reads_at;
        }
        self.agenda.extend(update.missing().is_empty().then_some((now, group)));
        let origin = update.origin;
        tasks.abort(self.task(origin), blocks);
    }

    /// Takes blocks that were read for it, or found unreadable if there is no data.
    pub fn note_read(&mut self, blocks: BlockRange, data: Option<&[u8]>, shared: &mut Shared) {
        let (now, layout) = (shared.now, shared.layout);
        for (group, part) in Group::split(blocks) {
            let Some(update) = self.updates.get_mut(&group) else { continue };
            let Some(page) = shared.cache.page(group, &mut shared.folder) else {
                self.await_page(now, group);
                continue;
            };
            let data = data.map(|data| layout.slice(data, blocks, part));
            let (sums, flaws) = (data.map(Sum::of_each).unwrap_or_default(), &shared.flaws);
            update.add(&layout, part, |block: Block| {
                let index = (block.0 - part.start.0) as usize;
                let good = data.filter(|_| flaws.passes(block, sums[index], page.sum(block)));
                good.and_then(|data| data.chunks(PAGE).nth(index))
                    .or_else(|| Some(flaws.spare(block)?))
            });
            self.agenda.extend(update.missing().is_empty().then_some((now, group)));
            if data.is_some() {
                shared.compare(group, part, &sums);
            }
        }
    }

    /// Has what it has stored made durable, with a checkpoint.
    pub fn sync(&mut self, shared: &mut Shared) {
        if std::mem::take(&mut self.is_unsynced) {
            shared.folder.push(MetadataRequest::Sync(File::Parity), Reason::ParitySync);
        }
    }

    pub fn poll(&mut self, shared: &mut Shared, tasks: &mut Tasks) {
        let now = shared.now;
        self.resume_at.take_if(|resume| *resume <= now);
        self.begin_all(shared);
        while let Some(&(at, group)) = self.agenda.first().filter(|(at, _)| *at <= now) {
            self.agenda.remove(&(at, group));
            self.attend(group, shared, tasks);
            if self.agenda.first().is_none_or(|(at, _)| *at > now) {
                self.begin_all(shared);
            }
        }
    }

    fn begin_all(&mut self, shared: &Shared) {
        let (now, layout) = (shared.now, &shared.layout);
        let Some(summary) = shared.cache.summary().filter(|_| !shared.is_crowded()) else { return };
        while self.has_room(layout, Origin::Written)
            && let Some((group, since)) = self.stale.take_written(now - self.settling())
        {
            self.begin(layout, group, Origin::Written, Some(since), now);
        }
        while self.has_room(layout, Origin::Backlog) {
            let (group, since) = match self.stale.take_backlog() {
                Some((group, _)) if !summary.has_stale_parity(group) => continue,
                Some((group, since)) => (group, Some(since)),
                None => {
                    let Some(from) = self.unlearnt_from.take() else { return };
                    let mut rest = (from.0..layout.groups()).map(Group);
                    let Some(group) = rest.find(|group| summary.get(*group).is_empty()) else {
                        return;
                    };
                    self.unlearnt_from = Some(Group(group.0 + 1));
                    (group, None)
                }
            };
            self.begin(layout, group, Origin::Backlog, since, now);
        }
    }

    /// Asks for an update's missing blocks, or stores its result.
    fn attend(&mut self, group: Group, shared: &mut Shared, tasks: &mut Tasks) {
        let (now, layout) = (shared.now, shared.layout);
        let Some(update) = self.updates.get_mut(&group).filter(|own| !own.is_storing()) else {
            return;
        };
        if !update.missing().is_empty() && update.reads_at > now && !self.is_hurried {
            self.agenda.insert((update.reads_at, group));
            return;
        }
        let Some(page) = shared.page(group) else { return self.await_page(now, group) };
        let stripes = update.stripes(&layout, page);
        if update.missing().is_empty() || stripes.is_empty() {
            if update.store(&layout, &stripes, &mut shared.folder) {
                self.end(group, shared, tasks);
            }
            return;
        }
        let (origin, mut missing) = (update.origin, update.missing().clone());
        let (task, blocks) = (self.task(origin), layout.blocks_of(group));
        // A drive takes seconds to fail a read, so known failures are not repeated.
        for run in shared.flaws.unreadable.runs_in(blocks).collect::<Vec<_>>() {
            missing.remove(run);
            self.note_read(run, None, shared);
        }
        missing.runs().for_each(|run| _ = tasks.read(task, run));
        if self.is_hurried && origin != Origin::Backlog {
            tasks.promote(task, blocks);
        }
    }

    pub fn stored(
        &mut self,
        group: Group,
        outcome: Outcome,
        shared: &mut Shared,
        tasks: &mut Tasks,
    ) {
        let update = self.updates.get_mut(&group).expect("an update waits for its stores");
        let is_last = update.stored(outcome.is_ok());
        self.is_unsynced = true;
        if let Err(errno) = outcome {
            self.stale.add_backlog(group, update.since.unwrap_or(shared.now));
            if self.resume_at.is_none() {
                self.resume_at = Some(shared.now + self.pause);
                self.pause = (self.pause * 2.0).min(PAUSES.1);
            }
            shared.flaws.warn(Trouble::ParityUnsaved(errno));
        } else if self.resume_at.is_none() {
            self.pause = PAUSES.0;
        }
        if is_last {
            self.end(group, shared, tasks);
        }
    }

    fn end(&mut self, group: Group, shared: &mut Shared, tasks: &mut Tasks) {
        let update = self.updates.remove(&group).expect("the update is under way");
        let Update { origin, since, is_outdated, .. } = update;
        self.open[origin as usize] -= 1;
        self.unloaded.remove(&group);
        tasks.abort(self.task(origin), shared.layout.blocks_of(group));
        let sums = update.into_sums();
        if !sums.is_empty() {
            shared.apply(group, Change::Parity(sums));
            if let Some(since) = since.filter(|_| origin != Origin::Backlog) {
                self.counts.updates += 1;
                self.counts.total_delay += shared.now - since;
            }
        }
        if is_outdated {
            self.stale.add_written(group, shared.now);
        }
    }
}
