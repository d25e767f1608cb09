//! The thread that owns the mirror. It waits for the target only briefly, so commands get through.

use std::fs::File;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, after, never, select};
use tracing::{info, warn};

use super::copier::{Copier, Opening, Reply};
use super::finish::{Finish, TICK};
use super::job::{Job, Owed, about, new_seal, open_target};
use super::record::{Interrupted, Record, SEAL_FILE};
use super::status::View;
use super::{Asker, MirrorPhase, NO_MIRROR, SharedView};
use crate::service::integrity;
use crate::service::site::Site;
use crate::task::stream::{Order, blocks_of};
use crate::text::{Name, cause, shown};
use crate::units::{BlockSet, Size};

/// For a target to be examined and opened.
const OPENING: Duration = Duration::from_secs(60);

pub enum Command {
    Start {
        target: Name,
        force: bool,
    },
    Pause,
    Resume,
    Cancel,
    Finish,
    /// The mount is ending.
    Close,
}

/// A new mirror whose target has yet to be accepted.
struct Candidate {
    target: Name,
    copier: Copier,
    /// None if it is in the state folder.
    spare_seal: Option<File>,
    asker: Asker,
    since: Instant,
}

pub struct Worker {
    site: Site,
    size: Size,
    latest: SharedView,
    candidate: Option<Candidate>,
    job: Option<Job>,
    /// Those who wait for the job's target to be opened again.
    resumers: Vec<Asker>,
    finish: Option<Finish>,
    /// Makes the state folder of the mirror that was finished last.
    handover: Option<JoinHandle<()>>,
}

fn tell(asker: &Asker, answer: Result<(), String>) {
    let _ = asker.try_send(answer);
}

impl Worker {
    pub(super) fn new(site: Site, latest: SharedView, interrupted: Option<Interrupted>) -> Self {
        let size = site.engine.call(|core, _| core.engine.size());
        let mut job = None;
        if let Some(Interrupted { record, blocks, doubt }) = interrupted {
            let mut view = View { restarted: doubt, ..View::new(record, size) };
            doubt.inspect(|doubt| info!("the mirror copies everything again: {doubt}"));
            if view.record.phase.is_over() {
                view.unreadable = blocks;
                *latest.lock() = Some(view);
            } else {
                let job = job.insert(Job::new(site.clone(), view, blocks, None));
                if job.view.record.phase != MirrorPhase::Paused {
                    job.reopen();
                }
            }
        }
        let worker = Self {
            site,
            size,
            latest,
            candidate: None,
            job,
            resumers: Vec::new(),
            finish: None,
            handover: None,
        };
        worker.publish();
        worker
    }

    fn publish(&self) {
        if let Some(job) = &self.job {
            *self.latest.lock() = Some(job.view.clone());
        }
    }

    pub(super) fn run(mut self, commands: &Receiver<(Command, Asker)>) {
        loop {
            let (job, finish) = (self.job.as_ref(), self.finish.as_ref());
            let replies = |copier: &Copier| copier.replies.clone();
            let copier = job.filter(|job| job.owed.is_some()).and_then(|job| job.copier.as_ref());
            let listens =
                |job: &&Job| finish.map_or(job.is_ready(), |finish| finish.wants_bell(job));
            let is_awaited =
                finish.is_some() || self.candidate.is_some() || !self.resumers.is_empty();
            let wake = is_awaited.then_some(TICK).or(job.and_then(Job::next_wake));
            let (copier, candidate, freezer, bell, timer) = (
                copier.map_or_else(never, replies),
                self.candidate.as_ref().map_or_else(never, |own| replies(&own.copier)),
                finish.map_or_else(never, Finish::replies),
                job.filter(listens).map_or_else(never, |job| job.bell.clone()),
                wake.map_or_else(never, after),
            );
            let lost = |_| Err("lost the process that was writing to it".to_owned());
            select! {
                recv(commands) -> received => match received {
                    Ok((Command::Close, asker)) => return self.close(&asker),
                    Ok((command, asker)) => self.obey(command, asker),
                    Err(_) => return,
                },
                recv(copier) -> reply => self.job.iter_mut().for_each(|job| job.hear(reply.clone().unwrap_or_else(lost))),
                recv(candidate) -> reply => self.adopt(reply.unwrap_or_else(lost)),
                recv(freezer) -> reply => match (reply.unwrap_or(Err("the freeze has failed".into())), &mut self.finish) {
                    (Ok(()), Some(finish)) => finish.step_done(),
                    (reply, _) => self.give_up_finish(&reply.err().unwrap_or_default()),
                },
                recv(bell) -> _ => {}
                recv(timer) -> _ => {}
            }
            self.advance();
        }
    }

    fn advance(&mut self) {
        let is_futile = |own: &mut Candidate| {
            own.since.elapsed() > OPENING || std::sync::Arc::strong_count(&own.asker) == 1
        };
        if let Some(Candidate { target, asker, .. }) = self.candidate.take_if(is_futile) {
            tell(&asker, Err(about(&target, "does not answer; check it")));
        }
        let Some(job) = &mut self.job else { return };
        let is_opening = |job: &Job| matches!(job.owed, Some(Owed::Opening));
        if is_opening(job) && job.view.waiting_since.is_some_and(|since| since.elapsed() > OPENING)
        {
            job.fail("does not answer; check it");
        }
        match self.finish.as_mut().map(|finish| finish.advance(job)) {
            Some(Ok(true)) => {
                let (target, lost) = (job.view.record.target.clone(), job.view.unreadable.clone());
                let asker = self.finish.take().map(|finish| finish.asker);
                self.end(MirrorPhase::Finished);
                asker
                    .into_iter()
                    .for_each(|asker| self.hand_over(target.clone(), lost.clone(), asker));
            }
            Some(Err(why)) => self.give_up_finish(&why),
            None if job.is_ready() => _ = job.feed(false),
            Some(Ok(false)) | None => {}
        }
        self.publish();
        if !self.job.as_ref().is_some_and(is_opening) {
            let failure = self.job.as_ref().and_then(|job| job.view.failure.clone());
            self.resumers
                .drain(..)
                .for_each(|asker| tell(&asker, failure.clone().map_or(Ok(()), Err)));
        }
    }

    /// Copying the checksums of a large disk takes minutes, so it has a thread of its own.
    fn hand_over(&mut self, target: Name, lost: BlockSet, asker: Asker) {
        let (site, latest, own) = (self.site.clone(), self.latest.clone(), asker.clone());
        let work = move || {
            if let Err(error) = integrity::hand_over(&site, &target.0, &lost) {
                let warning = about(
                    &target,
                    &format!("is finished, but has no protection of its own: {error}"),
                );
                warn!("{warning}");
                latest.lock().iter_mut().for_each(|view| view.warning = Some(warning.clone()));
            }
            integrity::drop_handover(&site);
            tell(&own, Ok(()));
        };
        let thread = std::thread::Builder::new().name("handover".into()).spawn(work);
        self.handover = thread.inspect_err(|error| tell(&asker, Err(error.to_string()))).ok();
    }

    fn give_up_finish(&mut self, why: &str) {
        let Some(Finish { asker, .. }) = self.finish.take() else { return };
        integrity::drop_handover(&self.site);
        self.job.iter().filter(|job| job.is_open()).for_each(|job| job.order(Order::Resume));
        self.publish();
        info!("the mirror was not finished: {why}");
        tell(&asker, Err(format!("the mirror is not finished: {why}")));
    }

    fn end(&mut self, phase: MirrorPhase) {
        if let Some(job) = self.job.take() {
            *self.latest.lock() = Some(job.end(phase));
            info!("the mirror has ended: {phase:?}");
        }
    }

    fn close(mut self, asker: &Asker) {
        self.give_up_finish("the volume was unmounted");
        self.job.take().into_iter().for_each(Job::close);
        tell(asker, Ok(()));
    }

    fn obey(&mut self, command: Command, asker: Asker) {
        let answer = match (command, &mut self.job) {
            (Command::Start { .. }, _) if self.candidate.is_some() => {
                Err("another mirror is being started".into())
            }
            (Command::Start { target, force }, None) => return self.propose(target, force, asker),
            (Command::Start { target, force: true }, Some(job))
                if job.view.record.phase == MirrorPhase::Failed =>
            {
                return self.propose(target, true, asker);
            }
            (Command::Start { target, .. }, Some(job)) if target != job.view.record.target => {
                let present = shown(&job.view.record.target.0);
                Err(format!(
                    "a mirror to {present} is already under way; finish or cancel it first"
                ))
            }
            (Command::Cancel, _) => {
                self.candidate
                    .take()
                    .inspect(|own| tell(&own.asker, Err("it was cancelled".into())));
                self.give_up_finish("it was cancelled");
                self.end(MirrorPhase::Cancelled);
                Ok(())
            }
            (_, None) => Err(self.no_mirror()),
            (Command::Start { .. } | Command::Resume, Some(job)) => {
                job.resume();
                return self.resumers.push(asker);
            }
            (Command::Finish, _)
                if self.handover.as_ref().is_some_and(|own| !own.is_finished()) =>
            {
                Err("the checksums are still being copied for the last mirror; try again".into())
            }
            (Command::Finish, _) if self.finish.is_some() => {
                self.give_up_finish("another `finish` has taken over");
                return self.obey(Command::Finish, asker);
            }
            (Command::Finish, Some(job)) => {
                job.resume();
                match Finish::begin(job, asker.clone()) {
                    Ok(finish) => return self.finish = Some(finish),
                    Err(why) => Err(why),
                }
            }
            (Command::Pause | Command::Close, _) => {
                self.give_up_finish("it was paused");
                self.job.iter_mut().for_each(Job::pause);
                Ok(())
            }
        };
        self.publish();
        tell(&asker, answer);
    }

    fn no_mirror(&self) -> String {
        match self.latest.lock().as_ref().map(|view| view.record.phase) {
            Some(MirrorPhase::Finished) => {
                format!("the last mirror is already finished, so {NO_MIRROR}")
            }
            _ => NO_MIRROR.into(),
        }
    }

    /// Nothing changes unless the target is accepted.
    fn propose(&mut self, target: Name, force: bool, asker: Asker) {
        self.size = self.site.engine.call(|core, _| core.engine.size());
        let seal = new_seal(&self.site)
            .and_then(|(seal, kept)| Ok((seal.try_clone()?, Some(seal).filter(|_| !kept))));
        let opened = seal
            .map_err(|error| format!("cannot be recorded: {}", cause(error)))
            .and_then(|(seal, spare)| {
                Ok((
                    open_target(
                        &self.site,
                        self.size,
                        &target,
                        Opening::New { force },
                        Some(seal),
                    )?,
                    spare,
                ))
            });
        match opened {
            Ok((copier, spare_seal)) => {
                self.candidate =
                    Some(Candidate { target, copier, spare_seal, asker, since: Instant::now() });
            }
            Err(failure) => tell(&asker, Err(about(&target, &failure))),
        }
    }

    fn adopt(&mut self, reply: Reply) {
        let Some(Candidate { target, copier, spare_seal, asker, .. }) = self.candidate.take()
        else {
            return;
        };
        if let Err(failure) = reply {
            return tell(&asker, Err(about(&target, &failure)));
        }
        self.give_up_finish("another was started");
        self.end(MirrorPhase::Cancelled);
        if let Some(folder) = &self.site.folder {
            let _ =
                std::fs::rename(folder.file(&format!("{SEAL_FILE}.new")), folder.file(SEAL_FILE));
        }
        info!("a mirror to {} has started", shown(&target.0));
        let passes = self.latest.lock().as_ref().map_or(0, |view| view.record.passes);
        let (view, volume) =
            (View::new(Record::new(target, passes), self.size), blocks_of(&(0..self.size.0)));
        let job = self.job.insert(Job::new(self.site.clone(), view, volume.into(), spare_seal));
        job.copier = Some(copier);
        job.order(Order::Resume);
        self.publish();
        tell(&asker, Ok(()));
    }
}
