//! Takes blocks that differ from checksums in doubt to the files that hold them, for a verdict.

use std::io;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use indicatif::HumanBytes;
use tracing::{info, warn};

use super::evidence::{self, Brief, Report};
use super::files::Files;
use crate::host::{helper, lease};
use crate::service::site::Site;
use crate::text::{Name, cause};
use crate::units::{BLOCK, BlockSet, DeviceOffset, Extent};
use crate::volume::checksums::ChecksummedVolume;
use crate::volume::checksums::{Docket, FileRun, Standing, Verdicts};

const POLL: Duration = Duration::from_millis(200);
/// While there is more to compare, a walk of the files is followed by a rest of this many times its
/// length, and at least this long.
const REST: (u32, Duration) = (20, Duration::from_secs(10));
/// The runs of unchanged files that one walk may bring, which take 64 MiB.
const MOST_RUNS: usize = 1 << 20;
/// So much reading of the disk goes outside the budget.
const UNPACED: Duration = Duration::from_secs(5);

pub struct Judge {
    site: Site,
    files: Arc<Files>,
    /// Held for the whole of a walk.
    turn: Mutex<()>,
    /// The line to the helper that walks.
    socket: Mutex<Option<UnixStream>>,
    failure: Mutex<Option<String>>,
    is_stopped: AtomicBool,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Judge {
    /// None if it would have nothing to do. Doubt arises only at a mount.
    pub fn start(site: &Site, files: Arc<Files>) -> io::Result<Option<Arc<Self>>> {
        let (turn, socket, failure, is_stopped) = Default::default();
        let judge = Arc::new(Self { site: site.clone(), files, turn, socket, failure, is_stopped });
        if site.fstype.is_none() || !judge.has_work() {
            return Ok(None);
        }
        let own = judge.clone();
        std::thread::Builder::new().name("judge".into()).spawn(move || own.run())?;
        Ok(Some(judge))
    }

    /// Why the latest walk left blocks undecided that it should not have.
    pub fn failure(&self) -> Option<String> {
        lock(&self.failure).clone()
    }

    pub fn stop(&self) {
        self.is_stopped.store(true, Ordering::SeqCst);
        lock(&self.socket).iter().for_each(|socket| _ = socket.shutdown(Shutdown::Both));
    }

    fn has_work(&self) -> bool {
        let has_work = |core: &mut crate::service::engine::Core, now| {
            let open = [Standing::Unchecked, Standing::Unjudged];
            core.engine
                .with_checksummed(now, |own| open.iter().any(|at| !own.in_doubt(*at).is_empty()))
        };
        !self.is_stopped.load(Ordering::SeqCst) && self.site.engine.call(has_work) == Some(true)
    }

    /// With whether nothing more will be compared before its verdicts.
    fn docket(&self) -> Option<(Docket, bool)> {
        self.site.engine.call(|core, _| {
            let (volume, tasks) =
                (core.engine.volume.downcast::<ChecksummedVolume>()?, &core.engine.scheduler.tasks);
            let docket = volume.docket()?;
            let is_last = docket.is_final() || volume.awaits_verdicts(tasks);
            Some((docket, is_last))
        })
    }

    fn run(&self) {
        let (mut rest_until, mut left) = (Instant::now() + REST.1, 0);
        while self.has_work() {
            std::thread::sleep(POLL);
            let waiting =
                || self.docket().map(|(docket, is_last)| (docket.unjudged.count(), is_last));
            let is_due =
                |(count, is_last)| is_last || (count > left && Instant::now() >= rest_until);
            if waiting().is_some_and(is_due) {
                let began = Instant::now();
                self.judge_now();
                rest_until = Instant::now() + REST.1.max(began.elapsed() * REST.0);
                left = waiting().map_or(0, |(count, _)| count);
            }
        }
    }

    /// Judges all that waits, as far as it can be. Returns whether there was anything.
    pub fn judge_now(&self) -> bool {
        let _turn = lock(&self.turn);
        let Some((docket, is_last)) = self.docket() else { return false };
        let (mut runs, began) = (Vec::new(), Instant::now());
        let failure = self.walk(&docket, &mut runs).unwrap_or_else(|error| Some(cause(error)));
        let read_disk = &mut |extent| self.read_disk(extent, began);
        let mut verdicts = docket.judge(&runs, &mut |own| self.files.perform(own), read_disk);
        if let Some(failure) = &failure {
            warn!("the files could not all be looked at: {failure}");
            // What no file has claimed may be in one that was missed.
            std::mem::take(&mut verdicts.edited)
                .runs()
                .for_each(|run| _ = verdicts.undecided.insert(run));
        }
        *lock(&self.failure) = failure;
        let [damaged, edited, undecided] =
            [&verdicts.damaged, &verdicts.edited, &verdicts.undecided]
                .map(|blocks: &BlockSet| HumanBytes(blocks.count() * BLOCK.0));
        info!(
            "of what differs from its checksums, {damaged} is damaged, {edited} edited and {undecided} undecided"
        );
        let rest: Verdicts = if is_last { docket.undecided() } else { Verdicts::default() };
        if !self.is_stopped.load(Ordering::SeqCst) {
            self.site.engine.call(move |core, now| {
                core.engine.with_checksummed(now, |own| {
                    [verdicts, rest].iter().for_each(|all| own.take_verdicts(all))
                })
            });
        }
        true
    }

    fn read_disk(&self, extent: Extent, began: Instant) -> crate::drive::Outcome {
        let is_paced = began.elapsed() > UNPACED;
        while let Some(Some(Err(wait))) = is_paced.then(|| self.site.lease(lease::Message::Ask)) {
            std::thread::sleep(wait);
        }
        let (start, outcome) = (Instant::now(), self.site.device.read(extent));
        is_paced.then(|| self.site.lease(lease::Message::End { waited: start.elapsed() }));
        outcome
    }

    /// Returns why `runs` may not be all.
    fn walk(&self, docket: &Docket, runs: &mut Vec<FileRun>) -> io::Result<Option<String>> {
        let (mut child, mut line) = helper::start(helper::command(evidence::ROLE), &[])?;
        *lock(&self.socket) = line.socket().try_clone().ok();
        let mut converse = || {
            let (tag, dir) = (self.site.tag.to_string(), Name(self.site.dir.clone()));
            line.say(&Brief { tag, dir, changed_after: docket.changed_after() })?;
            docket.unjudged.clone().write_to(&mut line.socket())?;
            loop {
                match line.hear()? {
                    Report::Run(..) if runs.len() >= MOST_RUNS => {
                        return Ok(Some(format!("more than {MOST_RUNS} parts of files differ")));
                    }
                    Report::Run(start, len, evidence, is_whole_file) => {
                        let extent = Extent::new(DeviceOffset(start.0), len);
                        runs.push(FileRun { extent, evidence, is_whole_file });
                    }
                    Report::Lease(message) => {
                        self.site.lease(message).iter().try_for_each(|own| line.say(own))?
                    }
                    Report::Done(failure) => return Ok(failure),
                }
            }
        };
        let result = converse();
        *lock(&self.socket) = None;
        helper::end(&mut child, Duration::ZERO);
        result
    }
}
