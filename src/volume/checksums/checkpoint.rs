//! Makes the checksums durable, and then clears the marks of groups that are no longer written.

use std::ops::Range;

use roaring::RoaringBitmap;

use super::chore::{Chore, File, Lane, Reason};
use super::summary::Summary;
use super::{Guard, Transfer, Trouble};
use crate::sched::Scheduler;
use crate::units::{Span, Time};
use crate::volume::Request;

/// A mark is cleared after one to two of these without a write.
const PERIOD: Span = Span::secs(5);

#[derive(Debug)]
struct Running {
    /// The groups that stay marked. None if they all do.
    kept: Option<RoaringBitmap>,
    unanswered: usize,
    is_thorough: bool,
    /// The pages of the summary that it stores, and the summary's age if they all succeed.
    summary_pages: Vec<Range<usize>>,
    summary_age: Option<u64>,
}

#[derive(Debug, Default)]
pub struct Checkpoints {
    due: Option<Time>,
    /// Whether the next should come at once, and clear even the marks of recent writes.
    is_wanted: bool,
    running: Option<Running>,
    /// How many writes have ended: in all, before the last checkpoint, and before the latest
    /// flush that succeeded.
    pub writes: u64,
    writes_before_last: u64,
    pub writes_flushed: u64,
    pub parity_is_unsynced: bool,
}

impl Checkpoints {
    pub fn next_wake(&self) -> Option<Time> {
        self.due.filter(|_| self.running.is_none())
    }
}

impl Guard {
    /// Has everything so far made durable. `is_saved` tells when.
    pub fn save(&mut self) {
        self.checkpoints.is_wanted = self.ledger.summary().is_some();
    }

    /// Also true if the state folder has failed, or hangs.
    pub fn is_saved(&self, now: Time) -> bool {
        let Checkpoints { is_wanted, running, .. } = &self.checkpoints;
        let is_saving = *is_wanted || running.as_ref().is_some_and(|running| running.is_thorough);
        let hangs = |lane| self.chores.is_hung(now, lane);
        (!is_saving && self.marks.is_settled()) || hangs(Lane::Stores) || hangs(Lane::Commits)
    }

    pub(super) fn tend_checkpoints(&mut self, now: Time, to: &mut Scheduler) {
        let checkpoints = &mut self.checkpoints;
        if checkpoints.running.is_some() {
            return;
        }
        // At the end, a page that is still being loaded would keep its mark.
        let waits = self.is_closing
            && self.chores.count(Lane::Loads) > 0
            && !self.chores.is_late(now, Lane::Loads);
        if (checkpoints.is_wanted && !waits) || checkpoints.due.is_some_and(|due| due <= now) {
            self.begin_checkpoint(now, to);
        } else if !self.ledger.is_saved() || self.marks.marked_groups() > 0 {
            checkpoints.due.get_or_insert(now + PERIOD);
        }
    }

    fn begin_checkpoint(&mut self, now: Time, to: &mut Scheduler) {
        let checkpoints = &mut self.checkpoints;
        let is_thorough = std::mem::take(&mut checkpoints.is_wanted);
        let (mut kept, mut must_be_flushed) =
            (self.marks.take_recent(), checkpoints.writes_before_last);
        (checkpoints.due, checkpoints.writes_before_last) = (None, checkpoints.writes);
        if is_thorough {
            (kept, must_be_flushed) = (RoaringBitmap::new(), checkpoints.writes);
        }
        kept.extend(self.ledger.loading().map(|group| group.0));
        let kept = Some(kept).filter(|kept| self.marks.has_more_than(kept));
        // The file system's own flushes usually make this one needless.
        let flushes = kept.is_some() && checkpoints.writes_flushed < must_be_flushed;
        if std::mem::take(&mut checkpoints.parity_is_unsynced) {
            self.chores.push(now, Chore::Sync(File::Parity), Reason::ParitySync);
        }

        self.ledger.store_all(now, &mut self.chores);
        // An entry must not be durable before its page is.
        let (mut steps, mut summary_pages) = (vec![Chore::Sync(File::Checksums)], Vec::new());
        while let Some((pages, bytes)) = self.ledger.summary_mut().and_then(Summary::take_unsaved) {
            steps.push(Chore::Store(File::Checksums, self.layout.summary_at(pages.start), bytes));
            summary_pages.push(pages);
        }
        let summary_age = self.ledger.summary().map(Summary::age);
        steps.extend((steps.len() > 1).then_some(Chore::Sync(File::Checksums)));
        let unanswered = steps.len() + usize::from(flushes);
        steps.into_iter().for_each(|step| self.chores.push(now, step, Reason::Checkpoint));
        self.checkpoints.running =
            Some(Running { kept, unanswered, is_thorough, summary_pages, summary_age });
        if flushes {
            let writes = self.checkpoints.writes;
            self.transfer(now, Transfer::Flush { writes, asker: None }, Request::Flush, to);
        }
    }

    /// Takes the answer to a chore or to the flush.
    pub(super) fn checkpoint_step(&mut self, now: Time, succeeded: bool) {
        let running = self.checkpoints.running.as_mut().expect("a checkpoint asked for it");
        running.unanswered -= 1;
        running.kept.take_if(|_| !succeeded);
        let Some(ended) = self.checkpoints.running.take_if(|running| running.unanswered == 0)
        else {
            return;
        };
        ended.summary_age.into_iter().for_each(|age| self.marks.note_summary_age(age));
        if let Some(mut kept) = ended.kept {
            self.accesses.changing().for_each(|groups| _ = kept.insert_range(groups));
            self.marks.clear_but(kept);
        }
        if ended.is_thorough {
            let (stale_since, is_closing) = (self.stale_since(now), self.is_closing);
            self.marks.amend(|header| {
                header.stale_since = stale_since;
                header.boot.take_if(|_| is_closing);
            });
        }
    }

    pub(super) fn checkpoint_failed(&mut self, errno: rustix::io::Errno) {
        if let Some((running, summary)) =
            self.checkpoints.running.as_mut().zip(self.ledger.summary_mut())
        {
            running.summary_age = None;
            running.summary_pages.drain(..).for_each(|pages| summary.unsave(pages));
        }
        self.warn(Trouble::Unsaved(errno));
    }
}
