//! A plain volume with checksums and parity. See docs/integrity.md.
//!
//! The checksums live in files, which the volume reaches only through `Chore`s. Whatever becomes
//! of those costs protection, and never holds a request up for longer than `chore::PATIENCE`.

mod access;
mod accesses;
mod checkpoint;
mod chore;
mod fingerprint;
mod flaws;
mod header;
mod layout;
mod ledger;
mod marks;
mod mend;
mod mends;
mod open;
mod page;
mod parity;
mod parity_check;
mod pass;
mod recall;
mod simulated;
mod stale;
mod summary;
mod survey;
mod trouble;

use std::collections::{HashMap, VecDeque};

use bytes::Bytes;

use self::accesses::Accesses;
use self::checkpoint::Checkpoints;
pub use self::chore::{Chore, File, Kept, Lane};
use self::chore::{Chores, Reason};
pub use self::fingerprint::Fingerprint;
pub use self::flaws::Finding;
use self::flaws::Flaws;
pub use self::layout::{GROUP_BLOCKS, Stripes, Sum};
use self::layout::{Group, Layout};
use self::ledger::{Ledger, News};
use self::marks::Marks;
use self::mends::Mends;
pub use self::mends::Remedy;
pub use self::open::{OpenFailure, Opened, Opening, refuse_newer};
use self::pass::Ending;
pub use self::recall::Recollection;
pub use self::simulated::SimFolder;
use self::survey::Parity;
pub use self::trouble::Trouble;
use super::{Plain, Request, RequestId};
use crate::device::Outcome;
use crate::sched::{Scheduler, TaskId, Ticket, Work};
use crate::units::{BLOCK, Block, BlockRange, Size, Span, Time};

/// How often the clock is looked at while anything may time out.
const WATCH: Span = Span::millis(250);
/// The share of `slowdown` that is left for marks, while anything is being written.
const HELD_BACK: f64 = 0.3;

/// Whether rebuilt blocks are written to the disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Writing {
    #[default]
    Freely,
    /// Under `ro`: only on an order, or once the file system has written too.
    WhenAsked,
    Never,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct GuardSettings {
    /// `repair=auto`.
    pub repairs_mismatches: bool,
    pub writing: Writing,
    /// Whether parity is updated at once, ahead of the foreground. Only experiments want that.
    pub instant_parity: bool,
}

/// Why the disk was asked for something.
#[derive(Debug)]
enum Transfer {
    /// With the access, and which of its looks.
    Look(u64, usize),
    Change(u64),
    /// With the number of writes that it covers. A checkpoint's has no asker.
    Flush {
        writes: u64,
        asker: Option<RequestId>,
    },
    MendRead(BlockRange),
    MendWrite,
}

/// The volume's figures at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub struct Protection {
    pub has_checksums: bool,
    pub protected: Size,
    /// What a crash now would leave unverified.
    pub marked: Size,
    pub stripes: Stripes,
    pub with_parity: Size,
    pub stale: Size,
    pub stale_for: Span,
    pub updates: u64,
    pub mean_update: Span,
    pub damaged_parity: Size,
    /// The data whose stored checksums were found damaged.
    pub lost: Size,
}

#[derive(Debug)]
pub struct Guard {
    layout: Layout,
    settings: GuardSettings,
    plain: Plain,
    transfers: HashMap<RequestId, Transfer>,
    transfers_begun: u64,
    replies: VecDeque<(RequestId, Outcome)>,
    accesses: Accesses,
    chores: Chores,
    ledger: Ledger,
    marks: Marks,
    checkpoints: Checkpoints,
    flaws: Flaws,
    mends: Mends,
    parity: Parity,
    /// Reads blocks that have lost their checksums.
    learner: TaskId,
    ending: Option<Ending>,
    has_skipped: bool,
    /// When damage last made parity stale, or let it be made.
    last_damage: Time,
    lost: Size,
    troubles: Vec<Trouble>,
    is_closing: bool,
    wake: Option<Time>,
}

impl Guard {
    /// Without `opened` it keeps no checksums, and only holds back what `note_misread` reports.
    pub fn new(
        now: Time,
        opened: Option<Opened>,
        settings: GuardSettings,
        to: &mut Scheduler,
    ) -> Self {
        let learner = to.tasks.open(now, Work::Endless);
        let bare = Layout { shape: to.shape(), stripes: Stripes::NONE, id: 0 };
        let (layout, header, summary) = opened.map_or((bare, None, None), |opened| {
            to.tasks.read_set(learner, opened.unverified);
            (opened.layout, Some(opened.header), Some(opened.summary))
        });
        let stale_since = header
            .as_ref()
            .and_then(|header| header.stale_since)
            .map_or(now, |since| since.min(now));
        let mut guard = Self {
            layout,
            settings,
            plain: Plain::new(layout.shape),
            transfers: HashMap::new(),
            transfers_begun: 0,
            replies: VecDeque::new(),
            accesses: Accesses::default(),
            chores: Chores::default(),
            ledger: Ledger::new(layout, summary),
            marks: Marks::new(header),
            checkpoints: Checkpoints::default(),
            flaws: Flaws::default(),
            mends: Mends::default(),
            parity: Parity::new(now, &mut to.tasks),
            learner,
            ending: None,
            has_skipped: false,
            last_damage: now,
            lost: Size::ZERO,
            troubles: Vec::new(),
            is_closing: false,
            wake: Some(now),
        };
        guard.parity.is_instant = settings.instant_parity;
        guard.recall_stale_parity(stale_since);
        guard
    }

    pub fn size(&self) -> Size {
        self.plain.size()
    }

    pub fn poll_reply(&mut self) -> Option<(RequestId, Outcome)> {
        self.replies.pop_front()
    }

    pub fn poll_chore(&mut self) -> Option<Chore> {
        self.chores.poll()
    }

    pub fn poll_finding(&mut self) -> Option<Finding> {
        self.flaws.findings.pop_front()
    }

    pub fn next_wake(&self) -> Option<Time> {
        self.wake
    }

    pub fn done(&mut self, now: Time, ticket: Ticket, outcome: Outcome, to: &mut Scheduler) {
        self.plain.done(now, ticket, outcome, to);
        self.take_transfers(now, to);
    }

    fn transfer(&mut self, now: Time, why: Transfer, request: Request, to: &mut Scheduler) {
        self.transfers_begun += 1;
        self.transfers.insert(RequestId(self.transfers_begun), why);
        self.plain.submit(now, RequestId(self.transfers_begun), request, to);
    }

    /// Returns whether any had ended.
    fn take_transfers(&mut self, now: Time, to: &mut Scheduler) -> bool {
        let mut any = false;
        while let Some((id, outcome)) = self.plain.poll_reply() {
            any = true;
            match self.transfers.remove(&id).expect("each transfer is answered once") {
                Transfer::Look(key, index) => self.looked(key, index, outcome),
                Transfer::Change(key) => self.changed(now, key, outcome, to),
                Transfer::MendRead(blocks) => self.mend_read(blocks, outcome),
                Transfer::MendWrite => self.mend_wrote(),
                Transfer::Flush { writes, asker } => {
                    if outcome.is_ok() {
                        self.checkpoints.writes_flushed =
                            writes.max(self.checkpoints.writes_flushed);
                    }
                    match asker {
                        Some(id) => self.replies.push_back((id, outcome)),
                        None => self.checkpoint_step(now, outcome.is_ok()),
                    }
                }
            }
        }
        any
    }

    /// Takes the answer to the oldest unanswered chore of `lane`.
    pub fn chore_done(&mut self, now: Time, lane: Lane, outcome: Outcome, to: &mut Scheduler) {
        let failure = outcome.as_ref().err().copied();
        let mut trouble = None;
        match self.chores.answered(lane) {
            Reason::Commit => {
                self.marks.committed(now, failure.is_none());
                trouble = failure.map(Trouble::Unmarked);
            }
            Reason::Void(set) => trouble = failure.filter(|_| set).map(Trouble::NotVoided),
            Reason::PageLoad(group) => {
                self.ledger.loaded(group, outcome);
                self.parity.note_page_loaded(now, group);
            }
            Reason::PageStore(group, generation) => {
                self.ledger.stored(group, generation, failure.is_none());
                self.ledger.store_batch(now, &mut self.chores);
                trouble = failure.map(Trouble::Unsaved);
            }
            Reason::Checkpoint => {
                failure.into_iter().for_each(|errno| self.checkpoint_failed(errno));
                self.checkpoint_step(now, failure.is_none());
            }
            Reason::ParityStore(group) => self.parity_stored(now, group, outcome, to),
            Reason::ParitySync => trouble = failure.map(Trouble::ParityUnsaved),
            Reason::ParityCheck(group, sums) => {
                self.parity_checked(now, group, sums, outcome);
                trouble = failure.map(Trouble::ParityUnread);
            }
            Reason::MendParity(number) => {
                self.mends.answered(number, true, outcome);
                trouble = failure.map(Trouble::ParityUnread);
            }
            Reason::MendKeep(number) => self.mends.answered(number, false, outcome),
            Reason::KeepWritten => {}
        }
        trouble.into_iter().for_each(|trouble| self.warn(trouble));
        self.advance(now, to);
    }

    /// Does all that can be done now. Call it after any input, and at `next_wake`.
    pub fn advance(&mut self, now: Time, to: &mut Scheduler) {
        loop {
            self.take_news(now, to);
            self.step_accesses(now, to);
            if !(self.step_mend(now, to) | self.take_transfers(now, to))
                && self.ledger.news.is_empty()
            {
                break;
            }
        }
        self.tend_parity(now, to);
        self.tend_ending(now, to);
        self.tend_checkpoints(now, to);
        to.held_back = if self.marks.marked_groups() > 0 { HELD_BACK } else { 0.0 };
        self.marks.tend(now, self.accesses.wait_for_marks(), &mut self.chores);

        let is_late = |lanes: [Lane; 2]| lanes.iter().any(|lane| self.chores.is_late(now, *lane));
        let is_hung = |lanes: [Lane; 2]| lanes.iter().any(|lane| self.chores.is_hung(now, *lane));
        let late = (is_late([Lane::Commits, Lane::Loads]) || is_hung([Lane::Stores; 2]))
            .then_some(Trouble::Late);
        let parity_late =
            is_hung([Lane::ParityLoads, Lane::ParityStores]).then_some(Trouble::ParityLate);
        late.into_iter().chain(parity_late).for_each(|trouble| self.warn(trouble));

        let watches = !self.chores.is_idle()
            || !self.mends.is_idle()
            || self.ending.is_some()
            || !self.ledger.news.is_empty();
        let wakes = [
            watches.then_some(now + WATCH),
            self.parity.next_wake(now).filter(|_| !self.is_closing),
            self.checkpoints.next_wake(),
            self.marks.next_wake(),
        ];
        self.wake = wakes.into_iter().flatten().min();
    }

    fn take_news(&mut self, now: Time, to: &mut Scheduler) {
        for news in std::mem::take(&mut self.ledger.news) {
            match news {
                News::Mismatch(block) => self.mends.ask(BlockRange::at(block, 1)),
                News::Learnt(group) => self.note_learnt(now, group),
                News::Lost(group) => {
                    to.tasks.read(self.learner, self.layout.blocks_of(group));
                    self.lost += self.layout.shape.extent_of(self.layout.blocks_of(group)).len;
                    self.warn(Trouble::PageDamaged);
                }
                News::Shed => self.warn(Trouble::Shed),
            }
        }
    }

    /// Each kind of trouble is told once.
    fn warn(&mut self, trouble: Trouble) {
        if !self.troubles.contains(&trouble) {
            self.troubles.push(trouble);
            self.flaws.findings.push_back(Finding::Warning(trouble.to_string()));
        }
    }

    /// A block that was just written read back as `found`, or not at all. `written` is what it
    /// should hold, if all of that is known.
    pub fn note_misread(
        &mut self,
        now: Time,
        block: Block,
        written: Option<Bytes>,
        found: Option<Sum>,
    ) {
        found.into_iter().for_each(|found| self.flaws.note_mismatch(block, found));
        if let Some(written) =
            written.filter(|written| self.flaws.keep_spare(block, written.clone()))
        {
            // The spare does not outlast the mount, and there may be no parity.
            if found.is_some()
                && !self.settings.repairs_mismatches
                && !self.chores.is_late(now, Lane::Stores)
            {
                self.chores.push(
                    now,
                    Chore::Keep(Kept::Written, block.offset(), written),
                    Reason::KeepWritten,
                );
            }
            self.want_parity(now, Group::of(block));
            self.mends.ask(BlockRange::at(block, 1));
        }
    }

    /// Applies `remedy` to `damage`. `has_remedied` tells when that is over.
    pub fn remedy(&mut self, remedy: Remedy, damage: impl Iterator<Item = BlockRange>) {
        self.mends.order(remedy, damage);
    }

    pub fn has_remedied(&self) -> bool {
        !self.mends.has_orders()
    }

    /// Hurries what is left before the volume is closed. `has_wound_down` tells when that is done.
    pub fn wind_down(&mut self, now: Time) {
        self.parity.hurry(now);
    }

    pub fn has_wound_down(&self) -> bool {
        let has_parity = self.parity.oldest_written().is_none() || self.parity.is_paused();
        has_parity && self.mends.is_idle() && !self.ledger.has_waiting_checks()
    }

    /// Clears every mark, so that the next mount believes every checksum.
    pub fn close(&mut self, now: Time) {
        self.is_closing = true;
        self.mends.abandon(now);
        self.save();
    }

    pub fn is_drained(&self, now: Time) -> bool {
        let has_parity = self.chores.count(Lane::ParityStores) == 0
            || self.chores.is_late(now, Lane::ParityStores);
        let has_voided =
            self.chores.count(Lane::Voids) == 0 || self.chores.is_late(now, Lane::Voids);
        self.accesses.is_empty()
            && (!self.is_closing || (self.is_saved(now) && has_parity && has_voided))
    }

    fn stale_since(&self, now: Time) -> Option<Time> {
        let is_stale = self.ledger.summary().is_some_and(|summary| summary.totals().stale > 0);
        is_stale.then(|| self.parity.oldest().unwrap_or(self.last_damage).min(now))
    }

    pub fn protection(&self, now: Time) -> Protection {
        let Some(totals) = self.ledger.summary().map(|summary| summary.totals()) else {
            return Protection::default();
        };
        let size = |blocks: u64| Size(blocks * BLOCK.0).min(self.size());
        let stripes = self.layout.stripes.count().max(1) as u64;
        let (updates, total_time) = self.parity.updated;
        Protection {
            has_checksums: true,
            protected: size(totals.known),
            marked: size(self.marks.marked_groups() * GROUP_BLOCKS),
            stripes: self.layout.stripes,
            with_parity: size(totals.fresh / stripes),
            stale: size(totals.stale.div_ceil(stripes)),
            stale_for: self.stale_since(now).map_or(Span::ZERO, |since| now - since),
            updates,
            mean_update: total_time * (1.0 / updates.max(1) as f64),
            lost: self.lost,
            damaged_parity: size(self.parity.damaged_blocks),
        }
    }
}
