//! Joins the parts of a checksummed volume, and routes each answer to the part that waits for it.

use bytes::Bytes;

use super::Settings;
use super::cache::{Cache, News};
use super::checkpoint::Checkpointer;
use super::doubt::{Doubt, Standing};
use super::flaws::{self, Flaws, Recollection};
use super::foreground::Foreground;
use super::handover::Handover;
use super::layout::{Group, Layout, Stripes, Sum};
use super::metadata::{Kept, Lane, MetadataQueue, MetadataRequest, Reason};
use super::open::Opened;
use super::parity::{ParityCounts, ParityUpdater};
use super::parity_check::{self, ParityChecker};
use super::pass::Learner;
use super::repair::Order;
use super::repairer::Repairer;
use super::shared::Shared;
use super::status;
use super::transfers::{Transfer, Transfers};
use super::trouble::Trouble;
use super::verdict::{Docket, Verdicts};
use crate::drive::{DeviceShape, Outcome};
use crate::sched::{Event, Scheduler, TaskId, Tasks, Ticket};
use crate::units::{BLOCK, Block, BlockRange, BlockSet, DeviceOffset, Extent, Size, Span, Time};
use crate::volume::status::{DamageKind, DamageReport, VolumeStatus};
use crate::volume::{CannotGrow, Finding, Offered, Request, RequestId, Unrepaired, Volume};

/// How often the clock is looked at while anything may time out.
const WATCH: Span = Span::millis(250);
/// At a mount, up to this many blocks of known damage are looked at again at once.
const RECALLED_BLOCKS: u64 = 4096;

/// The volume's figures at one moment.
#[derive(Clone, Debug, Default)]
pub struct Protection {
    pub has_checksums: bool,
    /// What has a checksum that is not in doubt.
    pub protected: Size,
    /// What a crash of the daemon now would leave without one.
    pub being_written: Size,
    pub stripes: Stripes,
    pub with_parity: Size,
    pub stale: Size,
    pub stale_for: Span,
    pub parity: ParityCounts,
    /// The data whose stored checksums were found damaged.
    pub lost: Size,
    /// Why there is or was doubt in this mount, and what has been taken for edits.
    pub cause_for_doubt: Option<String>,
    pub relearnt: Size,
}

#[derive(Debug)]
pub struct ChecksummedVolume {
    settings: Settings,
    shared: Shared,
    foreground: Foreground,
    /// None if no checksums are kept.
    checkpointer: Option<Checkpointer>,
    repairer: Repairer,
    parity: ParityUpdater,
    parity_checker: ParityChecker,
    learner: Learner,
    lost: Size,
    is_closing: bool,
    wake: Option<Time>,
}

impl ChecksummedVolume {
    /// Without `opened` it keeps no checksums, and only holds back damage that it is told of.
    pub fn new(now: Time, opened: Option<Opened>, settings: Settings, to: &mut Scheduler) -> Self {
        let bare = Layout::new(to.shape(), to.shape().size, Stripes::NONE, 0);
        let layout = opened.as_ref().map_or(bare, |opened| opened.layout);
        let (mut doubt, mut stale_since) = (Doubt::default(), now);
        let (summary, checkpointer, unverified) = opened.map_or_else(Default::default, |opened| {
            let Opened { header, summary, intents, unverified, earlier_gaps, has_lapsed, .. } =
                opened;
            doubt = Doubt::new(
                &layout,
                &summary,
                header.lapses.clone(),
                earlier_gaps,
                has_lapsed,
                settings.has_judge,
            );
            if settings.repairs_mismatches && !opened.is_proven {
                doubt.set_unproven(layout.disk());
            }
            stale_since = header.stale_since.map_or(now, |since| since.min(now));
            (Some(summary), Some(Checkpointer::new(now, header, intents)), unverified)
        });
        let shared = Shared {
            now,
            layout,
            disk: Transfers::new(layout.shape, settings.failed_flush),
            folder: MetadataQueue::default(),
            cache: Cache::new(layout, summary),
            flaws: Flaws::default(),
            doubt,
            caution: to.suspects.caution(),
        };
        Self {
            settings,
            foreground: Foreground::default(),
            checkpointer,
            repairer: Repairer::new(settings),
            learner: Learner::new(now, unverified, &mut to.tasks),
            parity: ParityUpdater::new(stale_since, &shared, &mut to.tasks),
            parity_checker: ParityChecker::default(),
            shared,
            lost: Size::ZERO,
            is_closing: false,
            wake: Some(now),
        }
    }

    fn set_time(&mut self, now: Time) {
        self.shared.now = now;
        self.shared.folder.set_time(now);
    }

    /// File times are by the wall clock, which may be set while the engine's runs on.
    pub fn set_wall_clock(&mut self, now: Time, wall: Time) {
        self.checkpointer.iter_mut().for_each(|own| own.set_clock_offset(wall - now));
    }

    /// Returns whether any had ended.
    fn take_transfers(&mut self, to: &mut Scheduler) -> bool {
        let (shared, mut any) = (&mut self.shared, false);
        while let Some((why, outcome)) = shared.disk.poll(shared.now, to) {
            any = true;
            match why {
                Transfer::Look(key, index) => self.foreground.looked(key, index, outcome),
                Transfer::Change(key) => {
                    let blocks = self.foreground.changed(
                        key,
                        outcome,
                        shared,
                        &mut self.parity,
                        &mut to.tasks,
                    );
                    self.checkpointer.iter_mut().for_each(|own| own.note_written(blocks));
                }
                Transfer::Flush(id) => self.foreground.flushed(shared.now, id, outcome),
                Transfer::RepairRead(blocks) => {
                    let repair = self.repairer.present();
                    if !repair.is_awaited {
                        to.suspects.charge_latest(shared.now);
                    }
                    repair.was_read(blocks, outcome, shared)
                }
                Transfer::RepairWrite => self.repairer.present().was_written(),
                Transfer::Checkpoint => {
                    let checkpointer = self.checkpointer.as_mut().expect("it asked for the flush");
                    checkpointer.flushed(outcome.is_ok(), shared, self.parity.stale_since(shared));
                }
            }
            if let Some(errno) = shared.disk.unreported_failure() {
                shared.flaws.warn(Trouble::FlushFailed(errno));
            }
        }
        any
    }

    fn poll_upkeep(&mut self, to: &mut Scheduler) {
        let (shared, is_repairing) = (&mut self.shared, !self.repairer.is_idle());
        // Damage is rebuilt in memory first, while the parity of its stripe still stands.
        if shared.doubt.is_judged()
            && !is_repairing
            && !shared.doubt.set(Standing::Edited).is_empty()
        {
            let edited = shared.doubt.take_edited();
            shared.cache.outdate(&edited);
            edited
                .runs()
                .flat_map(|run| shared.flaws.mismatches_in(run))
                .for_each(|run| self.repairer.ask(run));
        }
        shared.cache.poll(&mut shared.folder);
        if shared.has_parity() && !self.is_closing {
            self.parity_checker.poll(shared);
            self.parity.poll(shared, &mut to.tasks);
        }
        let has_parity =
            |since| [self.parity.has_caught_up(since), self.parity_checker.is_idle(shared)];
        self.learner.poll(
            !self.repairer.is_idle(),
            has_parity,
            shared,
            self.checkpointer.as_mut(),
            &mut to.tasks,
        );
        if self.checkpointer.as_mut().is_some_and(|own| own.poll(shared, self.foreground.writing()))
        {
            self.parity.sync(shared);
            self.take_transfers(to);
        }
    }

    fn take_news(&mut self, tasks: &mut Tasks) {
        let shared = &mut self.shared;
        for news in shared.cache.take_news() {
            match news {
                News::Mismatch(block) if shared.doubt.excuses(block) => {}
                News::Mismatch(block) => self.repairer.ask(BlockRange::at(block, 1)),
                News::Match(blocks) => shared.doubt.note_matching(blocks),
                News::Learnt(blocks) => {
                    shared.doubt.clear(blocks);
                    self.parity.note_learnt(Group::of(blocks.start), shared);
                }
                News::Forgotten(blocks) => _ = tasks.read(self.learner.task, blocks),
                News::Lost(group) => {
                    let blocks = shared.layout.blocks_of(group);
                    tasks.read(self.learner.task, blocks);
                    self.lost += shared.layout.shape.extent_of(blocks).len;
                    shared.flaws.warn(Trouble::PageDamaged);
                }
                News::Shed => shared.flaws.warn(Trouble::Shed),
                News::Skipped => self.learner.note_skipped(),
            }
        }
    }

    /// Compares blocks that were read in the background, and learns those that are unknown.
    /// Returns false if there is no room for that now, and they should be read again.
    fn check(&mut self, now: Time, blocks: BlockRange, data: &[u8]) -> bool {
        self.set_time(now);
        let hangs = |lane| self.shared.folder.is_hung(lane);
        if self.shared.is_crowded() && !hangs(Lane::Loads) && !hangs(Lane::Stores) {
            return false;
        }
        self.pass_over(blocks);
        let shared = &mut self.shared;
        // Each pass tries again to repair what is known to be damaged.
        shared.flaws.mismatches_in(blocks).for_each(|run| self.repairer.ask(run));
        for (group, part) in Group::split(blocks).filter(|_| self.checkpointer.is_some()) {
            shared.compare(group, part, &Sum::of_each(shared.layout.slice(data, blocks, part)));
        }
        true
    }

    /// Once in each pass, at a group's first block, its stored parity is verified or made.
    fn pass_over(&mut self, blocks: BlockRange) {
        for (group, part) in Group::split(blocks) {
            if part.start == group.start() && self.shared.has_parity() {
                self.parity_checker.add(group);
                self.parity.note_learnt(group, &self.shared);
            }
        }
    }

    /// A background read has found these blocks to be unreadable.
    fn note_unreadable(&mut self, now: Time, blocks: BlockRange) {
        self.set_time(now);
        self.pass_over(blocks);
        self.shared.note_unreadable(blocks);
        if self.shared.may_rebuild(blocks) {
            self.repairer.ask(blocks);
        }
    }

    /// Blocks that had failed to read were read.
    fn note_recovered(&mut self, now: Time, blocks: BlockRange) {
        self.set_time(now);
        if self.shared.flaws.unreadable.remove(blocks) > 0 {
            Group::split(blocks).for_each(|(group, _)| self.parity.want(group, &self.shared));
        }
    }

    /// Takes what its own tasks have read. Those events, and all others, are the caller's too.
    fn note_event(&mut self, now: Time, event: &Event, tasks: &mut Tasks) {
        self.set_time(now);
        match *event {
            Event::Delivered { task, blocks, ref data, .. } if self.parity.owns(task) => {
                self.parity.note_read(blocks, Some(data), &mut self.shared)
            }
            Event::Unreadable { task, blocks } if self.parity.owns(task) => {
                self.parity.note_read(blocks, None, &mut self.shared)
            }
            Event::Delivered { task, blocks, ref data, .. }
                if task == self.learner.task && !self.check(now, blocks, data) =>
            {
                tasks.read(task, blocks);
            }
            _ => {}
        }
    }

    fn owns(&self, task: TaskId) -> bool {
        self.parity.owns(task) || task == self.learner.task
    }

    /// Has every block read that has no checksum, or one in doubt.
    pub fn learn_the_unknown(&mut self, tasks: &mut Tasks) {
        self.learner.read_all(&self.shared, tasks);
    }

    /// Whether all that the pass has read has been judged.
    fn is_ending_pass(&self) -> bool {
        self.learner.has_compared() && self.repairer.is_idle() && self.shared.doubt.is_judged()
    }

    pub fn in_doubt(&self, standing: Standing) -> &BlockSet {
        self.shared.doubt.set(standing)
    }

    /// What waits for a verdict, if anything does.
    pub fn docket(&self) -> Option<Docket> {
        self.shared.doubt.docket(self.shared.layout)
    }

    /// Whether a pass waits for nothing that more reading could bring before those verdicts.
    pub fn awaits_verdicts(&self, tasks: &Tasks) -> bool {
        self.learner.has_compared()
            && tasks.wanted(self.learner.task).is_none_or(BlockSet::is_empty)
    }

    /// Damage is listed once a repair has looked at it again. Call `advance` after this.
    pub fn take_verdicts(&mut self, verdicts: &Verdicts) {
        self.shared
            .doubt
            .take_verdicts(verdicts)
            .into_iter()
            .for_each(|run| self.repairer.ask(run));
    }

    /// Carries out `order` on `damage`. `has_obeyed` tells when that is over.
    pub fn order(&mut self, order: Order, damage: impl Iterator<Item = BlockRange>) {
        let (disk, doubt) = (self.shared.layout.disk(), &mut self.shared.doubt);
        match order {
            Order::Rebuild | Order::Dismiss => {}
            Order::RebuildUndecided => doubt.condemn_undecided(disk),
            Order::Accept => self.shared.cache.outdate(&doubt.accept_undecided()),
        }
        let order = if order == Order::Dismiss { Order::Accept } else { order };
        let judged = doubt.set(Standing::Damaged).runs().filter(|_| order != Order::Accept);
        self.repairer.order(order, damage.chain(judged));
    }

    pub fn has_obeyed(&self) -> bool {
        let cache = &self.shared.cache;
        let is_stuck = cache.is_failing()
            || [Lane::Loads, Lane::Stores].into_iter().any(|lane| self.shared.folder.is_hung(lane));
        !self.repairer.has_orders() && (cache.outdated().is_empty() || is_stuck)
    }

    /// Has everything so far made durable. `is_saved` tells when.
    pub fn save(&mut self) {
        self.checkpointer.iter_mut().for_each(Checkpointer::save);
    }

    /// Also true if the state folder has failed, or hangs.
    pub fn is_saved(&self) -> bool {
        self.checkpointer.as_ref().is_none_or(|own| own.is_saved(&self.shared))
    }

    /// Another disk holds just what this one does now. After a `save`, copy the checksums' file, and
    /// then ask `end_handover` what must be changed in the copy.
    pub fn begin_handover(&mut self, now: Time) {
        self.set_time(now);
        self.checkpointer.iter_mut().for_each(|own| own.begin_handover(&mut self.shared));
    }

    pub fn end_handover(&mut self) -> Option<Handover> {
        self.checkpointer.as_mut()?.end_handover()
    }

    pub fn protection(&self, now: Time) -> Protection {
        let Shared { layout, cache, doubt, .. } = &self.shared;
        let Some((summary, checkpointer)) = cache.summary().zip(self.checkpointer.as_ref()) else {
            return Protection::default();
        };
        let size = |blocks: u64| Size(blocks * BLOCK.0).min(self.size());
        let (totals, stripes) = (summary.totals(), layout.stripes.count().max(1) as u64);
        let unsettled = [Standing::Unchecked, Standing::Unjudged, Standing::Edited];
        let unsettled = unsettled.map(|own| doubt.set(own).count()).iter().sum::<u64>()
            + cache.outdated().count();
        Protection {
            has_checksums: true,
            protected: size(totals.known.saturating_sub(unsettled)),
            being_written: size(checkpointer.intents.blocks()),
            stripes: layout.stripes,
            with_parity: size(totals.fresh / stripes),
            stale: size(totals.stale.div_ceil(stripes)),
            stale_for: self
                .parity
                .stale_since(&self.shared)
                .map_or(Span::ZERO, |since| now - since),
            parity: self.parity.counts(),
            lost: self.lost,
            cause_for_doubt: doubt.cause().map(String::from),
            relearnt: size(doubt.relearnt()),
        }
    }

    /// Every range that differs from a checksum in doubt, with nothing to tell why.
    pub fn undecided(&self) -> impl Iterator<Item = DamageReport> {
        self.in_doubt(Standing::Undecided).runs().flat_map(|blocks| {
            let end = blocks.end.offset().min(DeviceOffset(self.size().0));
            let extent = Extent::between(blocks.start.offset(), end);
            self.locate(DamageReport::new(extent, DamageKind::Mismatch, false))
        })
    }
}

impl Volume for ChecksummedVolume {
    fn size(&self) -> Size {
        self.shared.layout.shape.size
    }

    fn submit(&mut self, now: Time, id: RequestId, request: Request, to: &mut Scheduler) {
        self.set_time(now);
        self.foreground.submit(id, request, &mut self.shared, self.checkpointer.as_mut());
        self.advance(now, to);
    }

    fn done(&mut self, now: Time, ticket: Ticket, outcome: Outcome, to: &mut Scheduler) {
        self.set_time(now);
        self.shared.disk.done(now, ticket, outcome, to);
        self.take_transfers(to);
    }

    fn poll_reply(&mut self) -> Option<(RequestId, Outcome)> {
        self.foreground.poll_reply()
    }

    fn grow(&mut self, now: Time, shape: DeviceShape) -> Result<(), CannotGrow> {
        self.set_time(now);
        let shared = &mut self.shared;
        // A short last block may be in flight, with the length that it has now.
        if !shared.layout.shape.size.0.is_multiple_of(BLOCK.0) {
            return Err(CannotGrow::WhileMounted);
        } else if !self.repairer.is_idle() || self.is_closing {
            return Err(CannotGrow::Until("a repair has ended"));
        }
        shared.disk.grow(now, shape)?;
        let tail = shared.layout.changed_by_resizing(shape);
        shared.layout.shape = shape;
        let tail = tail.intersect(shared.layout.disk());
        self.parity.spoil(&shared.layout, tail);
        shared.cache.grow(shared.layout, tail, &mut shared.folder);
        self.checkpointer.iter_mut().for_each(Checkpointer::save);
        Ok(())
    }

    fn has_costly_reads(&self) -> bool {
        true
    }

    fn status(&self, now: Time) -> VolumeStatus {
        status::of(self, self.settings.repairs_mismatches, now)
    }

    fn take_event(&mut self, now: Time, event: Event, to: &mut Scheduler) -> Option<Finding> {
        self.note_event(now, &event, &mut to.tasks);
        match event {
            Event::Unreadable { task, blocks } if self.owns(task) => {
                return Some(Finding::ReadFailed(blocks));
            }
            Event::Recovered(blocks) => self.note_recovered(now, blocks),
            _ => {}
        }
        None
    }

    fn end_batch(&mut self, now: Time, to: &mut Scheduler) {
        self.advance(now, to);
    }

    fn advance(&mut self, now: Time, to: &mut Scheduler) {
        self.set_time(now);
        loop {
            self.take_news(&mut to.tasks);
            let shared = &mut self.shared;
            shared.caution = to.suspects.caution();
            self.foreground.poll(shared, &mut self.repairer, self.checkpointer.as_mut());
            let has_paused = self.foreground.has_paused(now);
            let has_repaired =
                self.repairer.poll(self.foreground.writing(), has_paused, shared, &mut self.parity);
            if let Some(found) = self.repairer.take_found() {
                self.foreground.learn(&found);
                has_paused.then(|| to.note_upkeep_ended());
            }
            if !(has_repaired | self.take_transfers(to)) && !self.shared.cache.has_news() {
                break;
            }
        }
        to.charge_delay(self.foreground.take_charge());
        self.poll_upkeep(to);

        let folder = &self.shared.folder;
        let is_late = [Lane::Commits, Lane::Intents, Lane::Loads]
            .into_iter()
            .any(|lane| folder.is_late(lane));
        let troubles = [
            (is_late || folder.is_hung(Lane::Stores), Trouble::Late),
            (
                folder.is_hung(Lane::ParityLoads) || folder.is_hung(Lane::ParityStores),
                Trouble::ParityLate,
            ),
        ];
        let watches = !folder.is_idle() || !self.repairer.is_idle() || self.learner.is_ending();
        troubles.into_iter().filter(|own| own.0).for_each(|own| self.shared.flaws.warn(own.1));
        let wakes = [
            watches.then_some(now + WATCH),
            self.shared.cache.has_news().then_some(now),
            self.parity.next_wake(now).filter(|_| !self.is_closing),
            self.checkpointer.as_ref().and_then(Checkpointer::next_wake),
        ];
        self.wake = wakes.into_iter().flatten().min();
    }

    fn next_wake(&self) -> Option<Time> {
        self.wake
    }

    fn poll_finding(&mut self, _: &mut Scheduler) -> Option<Finding> {
        Some(match self.shared.flaws.poll_finding() {
            Some(flaws::Finding::Mismatch(blocks)) => Finding::Mismatch(blocks),
            Some(flaws::Finding::Cured(blocks)) => Finding::Cured(blocks),
            Some(flaws::Finding::Rebuilt(blocks, wrote)) => Finding::Rebuilt(blocks, wrote),
            Some(flaws::Finding::Warning(warning)) => Finding::Warning(warning),
            None if self.learner.take_skipped() => Finding::Skipped,
            None if self.learner.is_over() => Finding::PassJudged,
            None => return None,
        })
    }

    fn poll_metadata(&mut self) -> Option<MetadataRequest> {
        self.shared.folder.poll()
    }

    fn metadata_done(&mut self, now: Time, lane: Lane, outcome: Outcome, to: &mut Scheduler) {
        self.set_time(now);
        let (shared, failure) = (&mut self.shared, outcome.as_ref().err().copied());
        let mut trouble: Option<fn(_) -> Trouble> = None;
        match (shared.folder.answered(lane), &mut self.checkpointer) {
            (Reason::Header, Some(checkpointer)) => checkpointer.committed(failure, shared),
            (Reason::Checkpoint, Some(checkpointer)) => {
                checkpointer.stored(failure, shared, self.parity.stale_since(shared))
            }
            (Reason::Intents, Some(checkpointer)) => {
                checkpointer.intents.committed(failure.is_none(), &shared.folder);
                trouble = Some(Trouble::Unrecorded);
            }
            (Reason::PageLoad(group), _) => {
                shared.cache.loaded(group, outcome);
                self.parity.note_page_loaded(now, group);
                trouble = Some(Trouble::Unread);
            }
            (Reason::PageStore(group, generation), _) => {
                shared.cache.stored(group, generation, failure.is_none());
                trouble = Some(Trouble::Unsaved);
            }
            (Reason::ParityStore(group), _) => {
                self.parity.stored(group, outcome, shared, &mut to.tasks)
            }
            (Reason::ParitySync, _) => trouble = Some(Trouble::ParityUnsaved),
            (Reason::ParityCheck(group, sums), _) => {
                parity_check::loaded(
                    (group, sums),
                    outcome,
                    !self.repairer.is_idle(),
                    shared,
                    &mut self.parity,
                );
                trouble = Some(Trouble::ParityUnread);
            }
            (Reason::RepairParity(number), _) => {
                self.repairer.answered(number, true, outcome);
                trouble = Some(Trouble::ParityUnread);
            }
            (Reason::RepairKeep(number), _) => self.repairer.answered(number, false, outcome),
            (Reason::Nobody, _) | (_, None) => {}
        }
        trouble
            .zip(failure)
            .into_iter()
            .for_each(|(trouble, errno)| shared.flaws.warn(trouble(errno)));
        self.advance(now, to);
    }

    fn wind_down(&mut self, now: Time) {
        self.parity.hurry(now);
    }

    fn has_caught_up(&self) -> bool {
        self.parity.has_followed_writes()
            && self.repairer.is_held_back(&self.shared)
            && !self.shared.cache.has_waiting_checks()
    }

    fn close(&mut self) -> Option<Finding> {
        let has_judged_all = self.is_ending_pass();
        self.is_closing = true;
        self.repairer.close();
        self.checkpointer.iter_mut().for_each(Checkpointer::close);
        has_judged_all.then_some(Finding::PassJudged)
    }

    fn is_drained(&self) -> bool {
        let has_closed = || self.is_saved() && self.shared.folder.is_drained(Lane::ParityStores);
        self.foreground.is_empty() && (!self.is_closing || has_closed())
    }

    fn scrubbed(
        &mut self,
        now: Time,
        blocks: BlockRange,
        data: Option<&[u8]>,
        _: &mut Scheduler,
    ) -> bool {
        let Some(data) = data else {
            self.note_unreadable(now, blocks);
            return true;
        };
        self.check(now, blocks, data)
    }

    fn finish_scrub(&mut self, _: Time, _: &mut Scheduler) -> Option<Finding> {
        self.learner.end_pass();
        None
    }

    fn reset_scrub(&mut self, to: &mut Scheduler) {
        self.learner.drop_pass(&mut to.tasks);
    }

    fn set_learning(&mut self, now: Time, may_learn: bool, in_pass: bool, to: &mut Scheduler) {
        to.tasks.set_paused(now, self.learner.task, !may_learn);
        self.parity.set_learning(in_pass);
        self.advance(now, to);
    }

    fn checks_reads(&self) -> bool {
        true
    }

    fn can_validate(&mut self, now: Time, blocks: BlockRange) -> bool {
        self.set_time(now);
        let has_pages = self.shared.has_pages(blocks);
        let next = (Group::span(blocks).end..self.shared.layout.groups()).next();
        next.inspect(|next| _ = self.shared.page(Group(*next)));
        has_pages
    }

    fn validate(&mut self, now: Time, blocks: BlockRange, data: &[u8]) -> Vec<BlockRange> {
        self.set_time(now);
        let suspects: Vec<_> = self.shared.suspects(blocks, data).runs().collect();
        let unknown = suspects.iter().filter(|run| !self.shared.flaws.is_mismatched(run.start));
        unknown.for_each(|run| self.repairer.ask(*run));
        self.wake = Some(now);
        suspects
    }

    fn recall(&mut self, damage: &Unrepaired, rest: &Recollection) {
        let Unrepaired { mismatched, unreadable } = damage;
        let disk = self.shared.layout.disk();
        rest.suspects().for_each(|run| self.repairer.ask(run.intersect(disk)));
        self.shared.flaws.recall(mismatched.iter().copied(), rest);
        unreadable.iter().for_each(|run| self.shared.note_unreadable(*run));
        // Its right contents are best worked out before a write makes the parity stale.
        if mismatched.iter().map(|run| run.count()).sum::<u64>() <= RECALLED_BLOCKS {
            mismatched.iter().for_each(|run| self.repairer.ask(*run));
        }
    }

    fn recollection(&self) -> Option<Recollection> {
        Some(self.shared.flaws.recollection(self.repairer.suspects()))
    }

    fn read_failed(&mut self, now: Time, blocks: BlockRange, is_new: bool, _: &mut Scheduler) {
        if is_new {
            self.note_unreadable(now, blocks);
        }
    }

    fn misread(
        &mut self,
        now: Time,
        block: Block,
        written: Option<Bytes>,
        found: Option<&[u8]>,
        _: &mut Scheduler,
    ) {
        let found = found.map(Sum::of);
        self.set_time(now);
        let Shared { flaws, folder, .. } = &mut self.shared;
        found.into_iter().for_each(|found| flaws.note_mismatch(block, found));
        if let Some(written) = written.filter(|written| flaws.keep_spare(block, written.clone())) {
            // The spare does not outlast the mount, and there may be no parity.
            if found.is_some() && !self.settings.repairs_mismatches && !folder.is_late(Lane::Stores)
            {
                folder.push(
                    MetadataRequest::Keep(Kept::Written, block.offset(), written),
                    Reason::Nobody,
                );
            }
            self.parity.want(Group::of(block), &self.shared);
            self.repairer.ask(BlockRange::at(block, 1));
        }
    }

    fn refresh(&mut self, blocks: BlockRange) {
        if self.shared.has_checksums() {
            self.shared.flaws.slow.insert(blocks);
            self.repairer.ask(blocks);
        }
    }

    fn offer(&mut self, contents: Offered) {
        self.shared.flaws.offered = contents;
    }

    fn repair(&mut self, order: Order, damage: &Unrepaired) {
        let unreadable = damage.unreadable.iter().filter(|_| order != Order::Accept);
        self.order(order, damage.mismatched.iter().chain(unreadable).copied());
    }

    fn is_repairing(&self) -> bool {
        !self.has_obeyed()
    }
}
