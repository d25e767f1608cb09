//! Follows the daemon's plan: begins and ends passes, and keeps watch between them.

use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use super::agenda::{Reach, Subject, WAITING_LIMIT};

use super::{Scanner, engines};
use crate::protocol::stream::Order;
use crate::service::scan::engines::Health;
use crate::service::scan::listing::{Obstacle, Trouble};
use crate::service::scan::messages::{Plan, Tally, ToDaemon};

/// How often a pass goes after files that were moved while it ran.
const CATCH_UP_LIMIT: u32 = 4;
/// Sweeps are at least this far apart, and so many times as far as one takes: the first while the
/// kernel names changed files, and the second while it does not.
const SWEEP_PAUSE: (Duration, [u32; 2]) = (Duration::from_secs(5), [50, 10]);
/// The pause between rounds of tries doubles from the first to the second.
pub const RETRY_PAUSE: (Duration, Duration) =
    (Duration::from_secs(30), Duration::from_secs(6 * 3600));
const DEADLINE_PAUSE: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(3600));

pub struct Pass {
    pub number: u64,
    /// The question to which its latest walk is an answer.
    asked: u64,
    catch_ups: u32,
    pub lost_a_file: bool,
    is_complete: bool,
    next_deadline: Instant,
}

impl Scanner {
    pub(super) fn take_plan(&mut self, plan: Plan) -> io::Result<()> {
        let old = std::mem::replace(&mut self.plan, plan);
        let plan = &self.plan;
        if plan.asked != old.asked {
            let review = engines::Order::Review { asked: plan.asked, choice: plan.engines.clone() };
            self.engines.send(review).map_err(io::Error::other)?;
        }
        if plan.paused != old.paused {
            self.pipeline.order(if plan.paused { Order::Pause } else { Order::Resume });
        }
        if plan.due != old.due {
            self.pipeline.order(Order::Deadline { seconds: None });
            self.pass.iter_mut().for_each(|pass| pass.next_deadline = Instant::now());
        }
        let ended = self.pass.take_if(|pass| Some(pass.number) != plan.pass);
        if ended.is_some_and(|pass| !pass.is_complete) || !self.is_wanted() {
            self.drop_work()?;
        } else if self.plan.quarantine && !old.quarantine {
            self.try_again(|_| true);
        }
        Ok(())
    }

    pub(super) fn take_health(&mut self, health: Health) -> io::Result<()> {
        let Health { asked, signatures, warnings, .. } = health.clone();
        self.outbox.push(ToDaemon::Engines { asked, signatures, warnings });
        let was_down = std::mem::replace(&mut self.health, health).down.is_some();
        if self.verdicts.adopt(signatures) {
            return self.take_new_signatures();
        } else if was_down && self.health.down.is_none() && self.is_wanted() {
            self.retry.1 = RETRY_PAUSE.0;
            self.try_again(|kind| matches!(kind, Some(Obstacle::Engine | Obstacle::Timeout)));
            self.outbox.extend((self.tally.unlisted[1] > 0).then_some(ToDaemon::PassWanted));
        }
        Ok(())
    }

    /// A pass goes on from where it is, and comes back for the rest. If it started over, the end
    /// of a disk that takes longer than signatures last would never be reached.
    fn take_new_signatures(&mut self) -> io::Result<()> {
        self.pass.take_if(|pass| pass.is_complete);
        if self.pass.is_none() {
            return self.drop_work();
        }
        (self.unfinished, self.changes.missed) = (Vec::new(), true);
        for job in std::mem::take(&mut self.jobs).into_values() {
            job.tags.iter().try_for_each(|tag| self.pipeline.remove(*tag))?;
            self.settle_account(&job.file, job.counted);
            let again = self.enlist(job.file);
            for file in job.aliases.into_iter().chain([again]) {
                self.agenda(file.owed).backlog.push_first(file);
            }
        }
        Ok(())
    }

    fn is_wanted(&self) -> bool {
        self.plan.pass.is_some() || self.plan.watch_since.is_some()
    }

    /// Whether it should be scanning, and knows that the engines are the ones that were asked for.
    pub(super) fn is_active(&self) -> bool {
        self.is_wanted() && !self.plan.paused && self.health.asked == self.plan.asked
    }

    fn drop_work(&mut self) -> io::Result<()> {
        (self.owed, self.fresh, self.settling, self.in_doubt) = Default::default();
        (self.retries, self.unfinished, self.changes.missed) = (Vec::new(), Vec::new(), true);
        let mut tags = self.jobs.drain().flat_map(|(_, job)| job.tags);
        tags.try_for_each(|tag| self.pipeline.remove(tag))
    }

    /// Begins a round of tries, with the listed files whose obstacle, if any, is `wanted`.
    fn try_again(&mut self, wanted: impl Fn(Option<Obstacle>) -> bool) {
        self.round += 1;
        let owed = self.pass.as_ref().is_some_and(|pass| !pass.is_complete);
        let listed = self.listing.iter();
        let paths = listed.filter(|(_, entry)| wanted(entry.trouble.as_ref().map(|at| at.kind)));
        let looks: Vec<_> = paths.map(|(path, _)| Subject::Path(path.clone(), None)).collect();
        self.agenda(owed).looks.extend(looks);
    }

    /// Moves on whatever is due. It touches no file.
    pub(super) fn review(&mut self, now: Instant) -> io::Result<()> {
        self.changes.listen(now);
        if !self.is_wanted() {
            self.changes.missed |= self.changes.take_all().count() > 0;
        }
        if !self.is_active() {
            return Ok(());
        }
        if let (None, Some(number)) = (&self.pass, self.plan.pass) {
            self.begin_pass(number, now)?;
        }
        let due: Vec<_> = self.retries.extract_if(.., |(due, _)| *due <= now).collect();
        due.into_iter().for_each(|(_, file)| self.agenda(file.owed).backlog.push_first(file));
        if self.fresh.looks.len() < WAITING_LIMIT {
            self.fresh.looks.extend(self.changes.take_calm(now).map(Subject::Change));
            let settled = self.settling.extract_if(|_, (due, _)| *due <= now);
            self.fresh
                .looks
                .extend(settled.map(|(path, (_, since))| Subject::Path(path, Some(since))));
        }
        match self.pass {
            Some(_) => self.review_pass(now),
            None => self.keep_watch(now),
        }
        Ok(())
    }

    fn begin_pass(&mut self, number: u64, now: Instant) -> io::Result<()> {
        self.drop_work()?;
        // The walk will meet all that has changed so far.
        self.changes.take_all().for_each(drop);
        (self.tally, self.changes.folder_moved) = (Tally::default(), false);
        self.round += 1;
        self.sweep(true, Reach::Census);
        self.pass = Some(Pass {
            number,
            asked: self.plan.asked,
            catch_ups: 0,
            lost_a_file: false,
            is_complete: false,
            next_deadline: now + DEADLINE_PAUSE.0,
        });
        Ok(())
    }

    fn owes_nothing(&self) -> bool {
        let aliases = self.jobs.values().flat_map(|job| job.aliases.iter().chain([&job.file]));
        let mut files = aliases.chain(self.retries.iter().map(|(_, file)| file));
        self.owed.is_empty() && !files.any(|file| file.owed)
    }

    /// A pass ends by taking on whatever has changed behind its walk.
    fn review_pass(&mut self, now: Instant) {
        if !self.owes_nothing() {
            return self.review_deadline(now);
        }
        let pass = self.pass.as_mut().expect("one is under way");
        let was_asked = std::mem::replace(&mut pass.asked, self.plan.asked) != self.plan.asked;
        if was_asked {
            (pass.catch_ups, pass.is_complete) = (0, false);
        }
        let (lost, moved) = (pass.lost_a_file, std::mem::take(&mut self.changes.folder_moved));
        let is_unsure = pass.catch_ups == 0 || lost || moved || self.changes.missed;
        if pass.is_complete {
        } else if is_unsure && pass.catch_ups < CATCH_UP_LIMIT {
            (pass.catch_ups, pass.lost_a_file) = (pass.catch_ups + 1, false);
            self.catch_up(was_asked);
        } else {
            pass.is_complete = true;
            let complete = ToDaemon::PassComplete { pass: pass.number, asked: pass.asked };
            if lost && moved {
                let reason =
                    "folders kept being moved during the pass, so it may have missed files";
                self.list_trouble(PathBuf::new(), Trouble::new(Obstacle::Changing, reason));
            }
            self.retry = (now + RETRY_PAUSE.0, RETRY_PAUSE.0);
            self.report_progress();
            self.outbox.push(complete);
        }
    }

    fn catch_up(&mut self, was_asked: bool) {
        let mut fresh = std::mem::take(&mut self.fresh);
        // A walk that is cut short here is made up for by the sweep.
        self.changes.missed |= !fresh.walks.is_empty();
        let waiting = std::iter::from_fn(|| fresh.backlog.pop()).map(|file| file.path);
        let busy = self.jobs.values().flat_map(|job| job.aliases.iter().chain([&job.file]));
        let busy = busy.chain(self.retries.iter().map(|(_, file)| file)).map(|at| at.path.clone());
        let paths = waiting.chain(busy).chain(self.settling.drain().map(|(path, _)| path));
        self.owed.looks.extend(paths.map(|path| Subject::Path(path, None)));
        self.owed.looks.extend(self.changes.take_all().map(Subject::Change).chain(fresh.looks));
        if self.changes.missed || !self.changes.is_watching() || was_asked && self.written {
            self.sweep(true, Reach::Sweep);
        }
    }

    /// The stream sees only the pipeline, so it is given the pipeline's share of the time that is left.
    fn review_deadline(&mut self, now: Instant) {
        let left = self.total_bytes().saturating_sub(self.tally.done_bytes).max(1);
        let pass = self.pass.as_mut().filter(|pass| pass.next_deadline <= now);
        let Some((pass, due)) = pass.zip(self.plan.due) else { return };
        let time = due.duration_since(SystemTime::now()).unwrap_or_default();
        let time =
            time.mul_f64((self.pipeline.room.for_pass.0 as f64 / 2.0 / left as f64).min(1.0));
        let pause = if time.is_zero() { DEADLINE_PAUSE.1 } else { time / 4 };
        pass.next_deadline = now + pause.clamp(DEADLINE_PAUSE.0, DEADLINE_PAUSE.1);
        self.pipeline.order(Order::Deadline { seconds: Some(time.as_secs_f64().max(1.0)) });
    }

    /// A write to the volume is the one sign of a change that nothing escapes.
    fn keep_watch(&mut self, now: Instant) {
        if !self.fresh.is_empty() {
        } else if now >= self.retry.0 && self.health.down.is_none() {
            let wanted = |kind: Option<Obstacle>| kind.is_some_and(|kind| kind != Obstacle::Limit);
            self.try_again(wanted);
            let pause = if self.fresh.is_empty() { RETRY_PAUSE.0 } else { self.retry.1 * 2 };
            self.retry = (now + pause.min(RETRY_PAUSE.1), pause.min(RETRY_PAUSE.1));
        } else if let Some((ended, took)) = self.last_sweep.filter(|_| !self.changes.missed) {
            let pause = took * SWEEP_PAUSE.1[usize::from(!self.changes.is_watching())];
            if self.written && now - ended >= pause.max(SWEEP_PAUSE.0) {
                self.sweep(false, Reach::Sweep);
            }
        } else if self.last_sweep.is_none_or(|(ended, took)| now - ended >= took.max(SWEEP_PAUSE.0))
        {
            self.sweep(false, Reach::Sweep);
        }
    }

    pub(super) fn end_sweep(&mut self) {
        self.verdicts.end_sweep();
        self.last_sweep = Some((Instant::now(), self.sweep_took));
    }

    /// Until the pass has walked everything, the space in use is the better guess.
    fn total_bytes(&self) -> u64 {
        let is_counting = self.owed.walks.iter().any(|(_, reach)| *reach == Reach::Census);
        self.tally.total_bytes.max(if is_counting { self.used.0 } else { 0 })
    }

    pub(super) fn report_progress(&mut self) {
        let warning = |why| ToDaemon::Warning(format!("the scan's verdicts are not saved: {why}"));
        self.outbox.extend(self.verdicts.flush().map(warning));
        let queues = [&self.owed, &self.fresh].map(|at| at.backlog.len() + at.looks.len());
        let others = [self.jobs.len(), self.retries.len(), self.settling.len(), self.changes.len()];
        self.outbox.push(ToDaemon::Progress {
            pass: self.pass.as_ref().map(|pass| pass.number),
            tally: Tally { total_bytes: self.total_bytes(), ..self.tally },
            pending_files: queues.into_iter().chain(others).sum::<usize>() as u64,
        });
    }
}
