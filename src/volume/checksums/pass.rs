//! The checksums' part in a pass of the scrub: reading what they lack, and saying when it is over.

use super::checkpoint::Checkpointer;
use super::doubt::Standing;
use super::metadata::Lane;
use super::shared::Shared;
use crate::sched::{TaskId, Tasks, Work};
use crate::units::{BlockRange, BlockSet, Span, Time};

/// How long the end of a pass waits for stale parity, which a busy disk may never clear.
const PARITY_TIMEOUT: Span = Span::secs(60);

/// What a pass that has read everything still waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Ending {
    Comparing,
    /// Learning what is still unknown, judging, repairing, and making the parity that was stale at
    /// this time.
    Completing(Time),
    Saving,
    Over,
}

/// Reads the blocks that have no checksum, or one in doubt.
#[derive(Debug)]
pub struct Learner {
    pub task: TaskId,
    ending: Option<Ending>,
    has_skipped: bool,
}

impl Learner {
    pub fn new(now: Time, unverified: BlockSet, tasks: &mut Tasks) -> Self {
        let task = tasks.open(now, Work::Endless);
        tasks.read_set(task, unverified);
        Self { task, ending: None, has_skipped: false }
    }

    /// Has all of them read.
    pub fn read_all(&self, shared: &Shared, tasks: &mut Tasks) {
        let (layout, Some(summary)) = (&shared.layout, shared.cache.summary()) else { return };
        let (mut wanted, mut run) =
            (shared.doubt.set(Standing::Unchecked).clone(), BlockRange::default());
        for group in summary.groups().take_while(|_| summary.totals().known < layout.disk().count())
        {
            let blocks = layout.blocks_of(group);
            if summary.known_in(group) == blocks.count() {
            } else if run.end == blocks.start {
                run.end = blocks.end;
            } else {
                wanted.insert(std::mem::replace(&mut run, blocks));
            }
        }
        wanted.insert(run);
        shared.flaws.unreadable.runs().for_each(|run| _ = wanted.remove(run));
        tasks.read_set(self.task, wanted);
    }

    /// The scrub has read everything.
    pub fn end_pass(&mut self) {
        self.ending = Some(Ending::Comparing);
    }

    /// Forgets the pass, and what it still had to learn.
    pub fn drop_pass(&mut self, tasks: &mut Tasks) {
        self.ending = None;
        tasks.read_set(self.task, BlockSet::default());
    }

    pub fn is_ending(&self) -> bool {
        self.ending.is_some()
    }

    /// Whether all that the pass has read has been compared.
    pub fn has_compared(&self) -> bool {
        self.ending.is_some_and(|ending| ending != Ending::Comparing)
    }

    pub fn is_over(&self) -> bool {
        self.ending == Some(Ending::Over)
    }

    pub fn note_skipped(&mut self) {
        self.has_skipped = true;
    }

    /// Whether the state folder has kept blocks from being compared, since the last call.
    pub fn take_skipped(&mut self) -> bool {
        std::mem::take(&mut self.has_skipped)
    }

    /// `has_parity` says whether the parity that was stale at some time has been made and checked.
    pub fn poll(
        &mut self,
        is_repairing: bool,
        has_parity: impl Fn(Time) -> [bool; 2],
        shared: &Shared,
        checkpointer: Option<&mut Checkpointer>,
        tasks: &mut Tasks,
    ) {
        let hangs = |lane| shared.folder.is_hung(lane);
        let has_compared = !shared.cache.has_waiting_checks() || hangs(Lane::Loads);
        if self.ending == Some(Ending::Comparing) && has_compared {
            self.has_skipped |= shared.cache.has_waiting_checks();
            self.read_all(shared, tasks);
            self.ending = Some(Ending::Completing(shared.now));
        }
        let mut checkpointer = checkpointer;
        if let Some(Ending::Completing(since)) = self.ending {
            let has_read = tasks.wanted(self.task).is_none_or(BlockSet::is_empty);
            // A verdict may wait for blocks that this pass has had to skip.
            let is_judged = shared.doubt.set(Standing::Unjudged).is_empty()
                || !shared.doubt.set(Standing::Unchecked).is_empty();
            let is_stuck = shared.cache.is_failing()
                || [Lane::Loads, Lane::Stores, Lane::ParityLoads].into_iter().any(hangs);
            let is_whole = || {
                let [is_made, is_checked] = has_parity(since);
                (is_made || shared.now - since >= PARITY_TIMEOUT)
                    && is_checked
                    && shared.cache.outdated().is_empty()
            };
            if has_read
                && has_compared
                && is_judged
                && !is_repairing
                && !shared.cache.has_news()
                && (is_stuck || is_whole())
            {
                self.has_skipped |= !shared.doubt.is_judged();
                checkpointer.iter_mut().for_each(|checkpointer| checkpointer.save());
                self.ending = Some(Ending::Saving);
            }
        }
        if self.ending == Some(Ending::Saving)
            && checkpointer.is_none_or(|own| own.is_saved(shared))
        {
            self.ending = Some(Ending::Over);
        }
    }
}
