//! Decides what a scanned file counts as, and acts on that.
//!
//! A file is clean only if, after the engines have passed all of it, its stamp and its map are as
//! they were, none of its pages is dirty, and nothing has written to the blocks that were read.

use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::Scanner;
use super::agenda::Subject;
use super::backlog::Candidate;
use crate::host::extents;
use crate::host::gate::Root;
use crate::host::quarantine::Quarantine;
use crate::host::stamp::Stamp;
use crate::service::scan::engines::Outcome;
use crate::service::scan::listing::{Entry, Obstacle, Trouble};
use crate::service::scan::messages::ToDaemon;
use crate::text::Name;
use crate::units::Size;

/// Tries count from 0.
pub const LAST_TRY: u8 = 3;
const BETWEEN_TRIES: Duration = Duration::from_millis(300);
/// A file that changes after this much of it was read waits for the next round of tries.
const WORTH_A_RETRY: Size = Size::mib(128);

/// How the scan of a file ended.
pub enum Ending {
    Scanned,
    Changed,
    /// Its name leads to another file.
    Replaced,
    Gone,
    Failed(Trouble),
}

impl Scanner {
    /// Checks a piece that has been judged. Returns whether there was one.
    pub(super) fn check(&mut self, root: &Root) -> io::Result<bool> {
        let Some(tag) = self.pipeline.to_check.pop_front() else { return Ok(false) };
        self.count(tag, u64::MAX);
        let piece = self.pipeline.pieces.get_mut(&tag);
        let Some((id, piece)) = piece.and_then(|piece| Some((piece.file?, piece))) else {
            return Ok(true);
        };
        let job = self.jobs.get_mut(&id).expect("a piece goes with its file");
        let checked = job.reopen(root).and_then(|file| {
            let stayed =
                piece.runs.is_none() || extents::readable_runs(&file, piece.range()) == piece.runs;
            let is_dirty = extents::is_written_back(&file, piece.range()) == Some(false);
            if stayed && !is_dirty { Ok(()) } else { Err(Ending::Changed) }
        });
        // Only what the file system itself has handed over can accuse a file.
        let is_suspicion = piece.runs.is_some() && !piece.outcome.rules.is_empty();
        if !is_suspicion {
            job.outcome.add(std::mem::take(&mut piece.outcome));
        }
        match checked {
            Err(ending) => self.end_job(None, id, ending)?,
            Ok(()) if is_suspicion => self.pipeline.read_again(tag)?,
            Ok(()) => {
                job.tags.retain(|other| *other != tag);
                self.pipeline.remove(tag)?;
                self.end_job_if_done(root, id)?;
            }
        }
        Ok(true)
    }

    pub(super) fn end_job_if_done(&mut self, root: &Root, id: u64) -> io::Result<()> {
        let job = &self.jobs[&id];
        if job.reached.is_some() || !job.tags.is_empty() {
            return Ok(());
        }
        // Passing over the holes at its end took time too.
        let skipped = job.stamp.size > self.pipeline.room.whole;
        let ending = match skipped.then(|| job.reopen(root)) {
            Some(Err(ending)) => ending,
            _ if job.unsure => Ending::Changed,
            _ => Ending::Scanned,
        };
        self.end_job(Some(root), id, ending)
    }

    /// Without a `root`, nothing is put in quarantine.
    pub(super) fn end_job(
        &mut self,
        root: Option<&Root>,
        id: u64,
        ending: Ending,
    ) -> io::Result<()> {
        let Some(mut job) = self.jobs.remove(&id) else { return Ok(()) };
        self.unfinished.retain(|other| *other != id);
        job.tags.iter().try_for_each(|tag| self.pipeline.remove(*tag))?;
        job.aliases.into_iter().for_each(|file| self.agenda(file.owed).backlog.push_first(file));
        let (file, now) = (job.file, Instant::now());
        if !matches!(ending, Ending::Scanned) {
            self.settle_account(&file, job.counted);
        }
        let is_cheap = job.reached.map_or(file.size, Size) <= WORTH_A_RETRY;
        match ending {
            Ending::Scanned => {
                if file.owed {
                    let rest = file.size.0 - job.counted;
                    self.tally.done_bytes = self.tally.done_bytes.saturating_add(rest);
                    self.tally.scanned_files += u64::from(job.outcome.trouble.is_none());
                }
                self.report(root, file.path, &job.stamp, job.outcome);
            }
            Ending::Gone => self.note_gone(file),
            Ending::Failed(trouble) => {
                job.outcome.add(trouble.into());
                self.report(None, file.path, &job.stamp, job.outcome);
            }
            Ending::Changed | Ending::Replaced if file.tries < LAST_TRY && is_cheap => {
                let file = self.enlist(Candidate { tries: file.tries + 1, ..file });
                self.retries.push((now + BETWEEN_TRIES, file));
            }
            Ending::Changed | Ending::Replaced => {
                let trouble = Trouble::new(Obstacle::Changing, "it changed while it was scanned");
                let rules = if let Ending::Changed = ending { job.outcome.rules } else { vec![] };
                self.fresh.looks.push_back(Subject::Path(file.path.clone(), None));
                self.report(None, file.path, &job.stamp, Outcome { rules, trouble: Some(trouble) });
            }
        }
        Ok(())
    }

    /// Has a file weigh `bytes` in the pass's total, in place of its size.
    pub(super) fn settle_account(&mut self, file: &Candidate, bytes: u64) {
        if file.owed {
            let total = &mut self.tally.total_bytes;
            *total = total.saturating_sub(file.size.0).saturating_add(bytes);
        }
    }

    pub(super) fn count_unchanged(&mut self, size: Size) {
        self.tally.done_bytes = self.tally.done_bytes.saturating_add(size.0);
        self.tally.unchanged_bytes = self.tally.unchanged_bytes.saturating_add(size.0);
        self.tally.unchanged_files += 1;
    }

    /// It may only have been renamed, so the pass must look for it before it ends.
    pub(super) fn note_gone(&mut self, file: Candidate) {
        self.pass.iter_mut().for_each(|pass| pass.lost_a_file |= file.owed);
        self.list(file.path, None);
    }

    pub(super) fn report(
        &mut self,
        root: Option<&Root>,
        path: PathBuf,
        stamp: &Stamp,
        mut outcome: Outcome,
    ) {
        if outcome.rules.is_empty() && outcome.trouble.is_none() {
            self.verdicts.add(stamp);
            self.suspects.forget(stamp);
            return self.list(path, None);
        }
        // A scan that fell short, and will be tried again, clears a file of nothing. But what
        // it has not seen for itself is no ground for moving the file.
        let root = root.filter(|_| !outcome.rules.is_empty());
        if let (Some(trouble), Some(listed)) = (&outcome.trouble, self.listing.get(&path))
            && trouble.kind != Obstacle::Limit
        {
            outcome.add(Outcome { rules: listed.rules.clone(), trouble: None });
        }
        let Outcome { rules, trouble } = outcome;
        if rules.is_empty() {
            self.suspects.forget(stamp);
        }
        let (Stamp { version, contents, .. }, signatures) = (*stamp, self.health.signatures);
        let entry = Entry { version, contents, signatures, rules, trouble, ..Entry::default() };
        match root {
            Some(root) => self.act_on(root, path, stamp, entry),
            None => self.list(path, Some(entry)),
        }
    }

    /// Lists a file, in quarantine if that is where it belongs.
    pub(super) fn act_on(
        &mut self,
        root: &Root,
        mut path: PathBuf,
        stamp: &Stamp,
        mut entry: Entry,
    ) {
        entry.left_in_place = None;
        if self.plan.quarantine && !entry.rules.is_empty() {
            match Quarantine::take(root, &path, stamp, &entry.rules) {
                Ok(held) => {
                    self.list(path.clone(), None);
                    (entry.origin, entry.trouble) =
                        (Some(Name(std::mem::replace(&mut path, held))), None);
                }
                Err(error) => entry.left_in_place = Some(format!("{error:#}")),
            }
        }
        self.list(path, Some(entry));
    }

    /// For a file or a folder that could not even be examined.
    pub(super) fn list_trouble(&mut self, path: PathBuf, trouble: Trouble) {
        self.in_doubt.remove(&path);
        let listed = self.listing.get(&path).cloned().unwrap_or_default();
        self.list(path, Some(Entry { trouble: Some(trouble), ..listed }));
    }

    /// Changes the listing, here and in the daemon.
    pub(super) fn list(&mut self, path: PathBuf, entry: Option<Entry>) {
        let mut entry = entry.map(|entry| Entry { round: self.round, ..entry });
        if let Some(left_out) = entry.take_if(|entry| !self.listing.has_room_for(&path, entry)) {
            self.tally.unlisted[left_out.class()] += 1;
        }
        entry.iter().for_each(|entry| self.suspects.note(entry));
        let old = self.listing.put(path.clone(), entry.clone());
        if old.map(|old| Entry { round: self.round, ..old }) != entry {
            self.outbox.push(ToDaemon::Listed(Name(path), entry));
        }
    }
}
