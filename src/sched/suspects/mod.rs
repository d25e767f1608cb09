//! Reads that fail or crawl, dealt with as ddrescue does.
//!
//! A failing read holds a drive for seconds. So the neighbourhood of a failure is skipped, and a task
//! comes back to it only when it has nothing else to read. A suspect range is then read block by block
//! from its edges: that fails once for each bad block, where halving the range would fail many times.

mod canary;
mod map;
mod ration;

use std::collections::VecDeque;

use rustix::io::Errno;

use self::canary::Canary;
use self::map::{Map, State};
use self::ration::Ration;
pub use self::ration::Retries;
use super::{Event, Hold, IdleMode, Policy, Tasks};
use crate::drive::{Kind, Operation};
use crate::units::{BLOCK, Block, BlockRange, BlockSet, Size, Span, Time};

/// A read crawls if it takes this long, beside its transfer at the second rate. That is more than
/// parked heads need to return.
const CRAWL: (Span, Size) = (Span::millis(500), Size::mib(20));
/// A drive that is slow all over gets no more than this many blocks read again.
const MOST_CRAWLED: u64 = 1 << 14;
/// How long `refuse_bad` lasts: enough for a volume to get to the read that it is meant for.
const REFUSAL: Span = Span::secs(5);
/// A status tells of a command that has been out for this long, which is more than a bad sector takes.
const NOTED_SILENCE: Span = Span::secs(8);

/// A command that has ended.
pub struct Ended {
    pub kind: Kind,
    pub blocks: BlockRange,
    pub result: Result<(), Errno>,
    /// How long the drive spent on it.
    pub took: Span,
    /// Whether it was the scheduler's own, rather than a submitted operation.
    pub is_background: bool,
    /// Whether a failure is held against its blocks. It is not if they were being written, or will be
    /// tried in smaller parts.
    pub is_evidence: bool,
}

impl Ended {
    /// Whether it is a read that failed or crawled.
    pub fn is_wasted(&self) -> bool {
        self.kind == Kind::Read && (self.result.is_err() || crawls(self.blocks, self.took))
    }
}

/// What a repair that nobody waits for must know, so that it makes no reads that fail.
#[derive(Clone, Debug, Default)]
pub struct Caution {
    /// The blocks that are known to fail.
    pub bad: BlockSet,
    /// A read has just failed, or the device fails all of them.
    pub has_failed: bool,
    troubled: BlockSet,
    off_limits: [BlockSet; 3],
}

impl Caution {
    /// Whether it may begin on `blocks`.
    pub fn allows(&self, blocks: BlockRange) -> bool {
        !self.has_failed && !self.off_limits.iter().any(|set| set.overlaps(blocks))
    }

    /// Whether reads of `blocks` should go one at a time, and stop at a failure.
    pub fn is_troubled(&self, blocks: BlockRange) -> bool {
        self.troubled.overlaps(blocks)
    }
}

#[derive(Debug)]
pub struct Suspects {
    map: Map,
    canary: Canary,
    ration: Ration,
    /// The suspect blocks that tasks may read now.
    released: Option<BlockRange>,
    refuses_until: Time,
    /// Whether a read that may fail can be afforded now.
    may_risk: bool,
    held_until: Time,
    is_held: bool,
    is_hurried: bool,
}

impl Suspects {
    pub(super) fn new(now: Time, disk: BlockRange) -> Self {
        Self {
            map: Map::new(disk),
            canary: Canary::new(disk),
            ration: Ration::new(now),
            released: None,
            refuses_until: now,
            may_risk: true,
            held_until: now,
            is_held: false,
            is_hurried: false,
        }
    }

    pub(super) fn grow(&mut self, disk: BlockRange) {
        self.map.grow(disk);
    }

    /// Takes up blocks that failed in an earlier mount: `is_narrowed` if each did so by itself.
    pub fn recall(&mut self, blocks: BlockRange, is_narrowed: bool) {
        self.map.set(blocks, Some(if is_narrowed { State::Former } else { State::Failed }));
    }

    /// Takes a block that a volume has found unreadable.
    pub fn note_unreadable(&mut self, blocks: BlockRange) {
        self.map.change(blocks, &[None, Some(State::Skipped)], Some(State::Former));
    }

    /// Has `blocks` read singly, though nothing is known against them.
    pub fn doubt(&mut self, blocks: BlockRange) {
        self.map.change(blocks, &[None, Some(State::Skipped)], Some(State::Crawled));
    }

    /// Gives those of `blocks` that are bad or slow one more try.
    pub fn retry(&mut self, blocks: BlockRange) {
        self.map.change(blocks, &[Some(State::Bad)], Some(State::Former));
        self.map.change(blocks, &[Some(State::Slow)], Some(State::Crawled));
    }

    /// Has `blocks` given up without a try, until they are written.
    pub fn retire(&mut self, blocks: BlockRange) {
        self.map.set(blocks, Some(State::Bad));
    }

    /// A task is about to read through the volume, to have bad blocks rebuilt. They fail without a try.
    pub fn refuse_bad(&mut self, now: Time) {
        self.refuses_until = now + REFUSAL;
    }

    /// The user is about to read `blocks`, and gets a real try as on the bare disk.
    pub fn allow(&mut self, blocks: BlockRange) {
        if self.map.of(State::Bad).overlaps(blocks) {
            self.refuses_until = Time(0);
        }
    }

    /// Has these blocks, which hold nothing, narrowed down after all others.
    pub fn set_unused(&mut self, blocks: BlockSet) {
        self.map.unused = blocks;
    }

    /// Until then, repairs that nobody waits for and holdable tasks keep away from troubled blocks.
    pub fn hold(&mut self, now: Time, until: Time) {
        (self.held_until, self.is_held) = (until, now < until);
    }

    /// While the user waits for all repairs to end, none is held or takes a rest.
    pub fn set_hurried(&mut self, is_hurried: bool) {
        self.is_hurried = is_hurried;
    }

    /// Whether a read of `blocks` crawled, and it is not known which of them is to blame.
    pub fn has_crawled(&self, blocks: BlockRange) -> bool {
        self.map.of(State::Crawled).overlaps(blocks)
    }

    pub fn slow(&self) -> &BlockSet {
        self.map.of(State::Slow)
    }

    /// The operation that has just ended was upkeep's own. If it failed or crawled, that is charged.
    pub fn charge_latest(&mut self, now: Time) {
        self.ration.charge_latest(now);
        self.may_risk &= self.ration.is_rested(now);
    }

    pub fn caution(&self) -> Caution {
        let of = |state| self.map.of(state).clone();
        Caution {
            bad: of(State::Bad),
            has_failed: self.canary.is_wanted() || self.canary.failure().is_some(),
            troubled: self.map.avoided().clone(),
            off_limits: match (self.is_held && !self.is_hurried, self.may_risk || self.is_hurried) {
                (true, _) => [self.map.avoided().clone(), BlockSet::default(), BlockSet::default()],
                (false, true) => [of(State::Failed), BlockSet::default(), BlockSet::default()],
                (false, false) => [State::Failed, State::Skipped, State::Slow].map(of),
            },
        }
    }

    pub fn retries(&self, now: Time) -> Retries {
        let skipped = Size(self.map.of(State::Skipped).count() * BLOCK.0);
        Retries { skipped, ..self.ration.retries(now) }
    }

    /// The error with which the device fails everything, if it does. `TIMEDOUT` if it hangs.
    pub fn device_failure(&self) -> Option<Errno> {
        self.canary.failure()
    }

    /// The blocks that are read singly, and never merged.
    pub(super) fn singles(&self) -> &BlockSet {
        self.map.singles()
    }

    /// The blocks that no read passes over on its way to others.
    pub(super) fn avoided(&self) -> &BlockSet {
        self.map.avoided()
    }

    pub(super) fn readable_part(&self, blocks: BlockRange) -> BlockRange {
        self.map.readable_part(blocks)
    }

    /// No background command may be sent before this.
    pub(super) fn resume_at(&self) -> Time {
        self.canary.resume_at()
    }

    /// Nor any but the canary and promoted ones before this.
    pub(super) fn hold_until(&self) -> Time {
        self.ration.hold_until().max(self.resume_at())
    }

    /// The block to read before any other, if the device is in doubt.
    pub(super) fn canary(&self) -> Option<Block> {
        self.canary.block()
    }

    pub(super) fn note_load(&mut self) {
        self.ration.note_load();
    }

    /// What holds up all background work, if the device does.
    pub(super) fn stall(&self, now: Time, silent_since: Option<Time>) -> Option<Hold> {
        let silence = silent_since.map(|since| now - since).filter(|span| *span > NOTED_SILENCE);
        let rest = (now < self.ration.hold_until()).then_some(Hold::Retries);
        self.device_failure().map(Hold::DeviceFailing).or(silence.map(Hold::Silent)).or(rest)
    }

    /// Why work has got nowhere for a while, though nothing holds it all up.
    pub(super) fn blame(&self, now: Time, policy: &Policy, tasks: &Tasks) -> Option<Hold> {
        if self.released.is_some() || tasks.starved(self.is_held).next().is_some() {
            Some(Hold::Retries)
        } else if self.ration.has_load(now) {
            Some(Hold::Foreground)
        } else {
            (policy.idle == IdleMode::Off).then_some(Hold::NoIdleWindows)
        }
    }

    /// Sees each operation as it is submitted. Returns whether it should fail without a try.
    pub(super) fn refuses(&mut self, now: Time, operation: &Operation) -> bool {
        let blocks = operation.extent().touched_blocks();
        if operation.kind().changes_data() {
            self.retry(blocks);
        }
        now < self.refuses_until && self.map.of(State::Bad).overlaps(blocks)
    }

    /// Brings the tasks up to date, before a command is chosen. The device has owed an answer since
    /// `silent_since`. Returns when to look again.
    pub(super) fn review(
        &mut self,
        now: Time,
        silent_since: Option<Time>,
        tasks: &mut Tasks,
    ) -> Option<Time> {
        self.ration.advance(now);
        self.is_held = now < self.held_until;
        // What is still skipped once every failure is narrowed down was read before it.
        if !self.map.of(State::Skipped).is_empty()
            && self.map.of(State::Failed).is_empty()
            && !self.map.of(State::Skipped).runs().any(|run| tasks.is_wanted(run))
        {
            self.map.change(tasks.disk(), &[Some(State::Skipped)], None);
        }
        let hangs_at = self.canary.watch(now, silent_since);
        while let Some(blocks) = self.map.take_change() {
            tasks.reopen(blocks);
            self.map.avoided().runs_in(blocks).for_each(|run| tasks.defer(run));
            self.take_back(tasks);
        }
        if self.map.avoided().is_empty() && tasks.events.is_empty() {
            self.may_risk = true;
            return hangs_at;
        }
        let bad = tasks.take_deferred_in(self.map.of(State::Bad));
        bad.into_iter().flat_map(BlockRange::blocks).for_each(|block| tasks.give_up(now, block));
        let rests_until = self.ration.rests_until(now, tasks.has_open_reads(self.released));
        self.may_risk = rests_until.is_none();
        let may_release = self.may_risk && !self.canary.is_wanted();
        if !(may_release
            && self.released.is_some_and(|blocks| tasks.would_read(blocks, self.is_held)))
        {
            self.take_back(tasks);
            self.released =
                may_release.then(|| self.map.next(tasks.starved(self.is_held))).flatten();
            self.released.iter().for_each(|blocks| tasks.reopen(*blocks));
        }
        let has_news = (!tasks.events.is_empty()).then_some(now);
        let is_starved = tasks.starved(false).next().is_some();
        let resumes = [rests_until, self.is_held.then_some(self.held_until)].into_iter().flatten();
        [hangs_at, has_news, resumes.min().filter(|_| is_starved)].into_iter().flatten().min()
    }

    fn take_back(&mut self, tasks: &mut Tasks) {
        if let Some(blocks) = self.released.take() {
            self.map.avoided().runs_in(blocks).for_each(|run| tasks.defer(run));
        }
    }

    /// Sees the end of every command but the canary. A read that worked is then given to `note_read`.
    pub(super) fn note_ended(&mut self, now: Time, ended: &Ended, events: &mut VecDeque<Event>) {
        let &Ended { kind, blocks, result, took, .. } = ended;
        self.ration.note_ended(now, if ended.is_wasted() { took } else { Span::ZERO });
        if ended.is_background {
            self.charge_latest(now);
        }
        match (kind, result) {
            (_, Err(Errno::NOMEM | Errno::AGAIN | Errno::INTR)) => self.canary.pause(now),
            (Kind::Read, Err(_)) => self.canary.want(Some(blocks).filter(|_| ended.is_evidence)),
            (_, Err(Errno::IO | Errno::NODEV | Errno::NXIO | Errno::TIMEDOUT)) => {
                self.canary.want(None)
            }
            // An earlier failure says nothing of the new data.
            (Kind::Write | Kind::Zero, Ok(())) => {
                self.canary.acquit(blocks);
                self.retry(blocks);
                self.map.change(blocks, &[Some(State::Skipped)], None);
                events.extend(self.singles().overlaps(blocks).then_some(Event::Rewritten(blocks)));
            }
            _ => {}
        }
    }

    /// Takes whole blocks that were read, by a command that had `crawled` or not.
    pub(super) fn note_read(
        &mut self,
        blocks: BlockRange,
        crawled: bool,
        events: &mut VecDeque<Event>,
    ) {
        if blocks.is_empty() {
            return;
        }
        self.canary.acquit(blocks);
        let was_suspect = self.singles().overlaps(blocks);
        // The drive's cache may have answered for a slow block, so that stays.
        self.map.change(blocks, &Map::ALL_BUT_SLOW, None);
        let mut news = None;
        if !crawled {
            self.canary.note_good(blocks.start);
        } else if was_suspect && blocks.count() == 1 {
            self.map.set(blocks, Some(State::Slow));
            news = Some(Event::Slow(blocks));
        } else if !self.slow().overlaps(blocks)
            && self.map.of(State::Crawled).count() < MOST_CRAWLED
        {
            self.doubt(blocks);
            news = Some(Event::Crawled(blocks));
        }
        events.extend(was_suspect.then_some(Event::Recovered(blocks)).into_iter().chain(news));
    }

    /// Failures count against their blocks only if the canary has worked.
    pub(super) fn canary_returned(
        &mut self,
        now: Time,
        result: Result<(), Errno>,
        tasks: &mut Tasks,
    ) {
        for blocks in self.canary.returned(now, result) {
            if self.map.of(State::Bad).overlaps(blocks) {
                continue;
            }
            // A block is bad when it fails by itself, having failed before.
            let has_failed = |state| self.map.of(state).contains(blocks.start);
            if blocks.count() == 1 && (has_failed(State::Failed) || has_failed(State::Former)) {
                self.map.set(blocks, Some(State::Bad));
                tasks.give_up(now, blocks.start);
                tasks.events.push_back(Event::Condemned(blocks));
            } else {
                self.map.note_failed(blocks);
                tasks.events.push_back(Event::Suspected(blocks));
            }
        }
    }
}

/// Whether a read of `blocks` that `took` so long needed the drive's own retries.
fn crawls(blocks: BlockRange, took: Span) -> bool {
    took > CRAWL.0 + Span::from_secs_f64(blocks.extent().len / CRAWL.1)
}
