//! Keeps a scanner process running while there is an engine, and keeps it informed.

use std::io::{self, Read};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::process::{Child, Stdio};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use tracing::warn;

use super::messages::{Plan, Setup, ToDaemon, ToScanner};
use super::{Scan, scanner};
use crate::host::helper::{self, Line};
use crate::host::lines;
use crate::host::mount_table::Mount;
use crate::text::{Name, cause, shown};
use crate::units::Span;

const TICK: Duration = Duration::from_secs(1);
/// Unless it is renewed, the scrub goes its own way after this long.
const LEAD: Span = Span::secs(3);
/// The pause before another start doubles from the first to the second. A scanner that has run
/// for the second has not failed at once.
const RESTART: (Duration, Duration) = (Duration::from_millis(125), Duration::from_secs(60));
/// For the scanner to save its verdicts, and to take a message.
const ENDING: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(120);

struct Scanner {
    child: Child,
    line: Arc<Mutex<UnixStream>>,
    started: Instant,
    told: Option<Plan>,
}

fn tell(line: &Mutex<UnixStream>, message: &ToScanner) -> io::Result<()> {
    lines::write(&*line.lock().unwrap_or_else(PoisonError::into_inner), message)
}

impl Scanner {
    /// Returns what it said last, or else how it ended.
    fn end(mut self) -> String {
        let _ = self.line.lock().map(|line| line.shutdown(Shutdown::Both));
        let ending = helper::end(&mut self.child, ENDING);
        let mut said = String::new();
        let _ = self.child.stderr.take().map(|words| words.take(1024).read_to_string(&mut said));
        if said.is_empty() { ending } else { shown(said.trim()) }
    }
}

impl Scan {
    /// Returns when the service is stopped.
    pub(super) fn supervise(self: &Arc<Self>) {
        let (mut scanner, mut restart_at) = (None::<Scanner>, Instant::now());
        let (mut is_late, mut was_mounted, mut leads_since) = (false, false, Some(restart_at));
        loop {
            let mut state = self.lock();
            state.scan.tick(SystemTime::now());
            let (plan, is_stopped) = (state.scan.plan(), state.is_stopped);
            let wanted = state.scan.options.has_engine() && !is_stopped;
            let leads = state.scan.is_running() && state.failures < 2;
            let corrections = std::mem::take(&mut state.scan.corrections);
            state.pid = scanner.as_ref().map(|scanner| scanner.child.id());
            state.failures *= u32::from(wanted);
            if scanner.as_ref().is_some_and(|scanner| scanner.started.elapsed() > RESTART.1) {
                state.failures = 0;
            }
            drop(state);

            if leads != leads_since.is_some()
                || leads_since.is_some_and(|at| at.elapsed() >= TICK / 2)
                || !is_late
            {
                leads_since = leads.then(Instant::now);
                let lead = if leads { LEAD } else { Span::ZERO };
                self.site.engine.call(move |core, now| core.engine.share_reads_until(now + lead));
            }
            // One that is stuck inside would keep an unmounted file system from being flushed.
            if scanner.is_some() && (leads || was_mounted) {
                let is_ours = |mount: &Mount| mount.tag().as_ref() == Some(&self.site.tag);
                let is_mounted = Mount::all().map_or(was_mounted, |all| all.iter().any(is_ours));
                scanner.take_if(|_| was_mounted && !is_mounted).map(Scanner::end);
                was_mounted = is_mounted && leads;
            }
            let mut failure = None;
            if wanted && scanner.is_none() && Instant::now() >= restart_at {
                scanner = self.launch(is_late).map_err(|error| failure = Some(cause(error))).ok();
            }
            if let Some(running) = &mut scanner {
                let listed =
                    corrections.into_iter().map(|(at, entry)| ToScanner::Listed(at, entry));
                let is_news = running.told.replace(plan.clone()).as_ref() != Some(&plan);
                let mut messages = listed.chain(is_news.then_some(ToScanner::Plan(plan)));
                let works = wanted
                    && matches!(running.child.try_wait(), Ok(None))
                    && messages.try_for_each(|message| tell(&running.line, &message)).is_ok();
                failure = scanner.take_if(|_| !works).map(Scanner::end).filter(|_| wanted);
            }
            if is_stopped {
                return;
            }

            let mut state = self.lock();
            if let Some(failure) = failure {
                warn!("the scanner has ended: {failure}");
                let pause = RESTART.0.saturating_mul(1 << state.failures.min(16));
                restart_at = Instant::now() + pause.min(RESTART.1);
                (state.failures, state.failure) = (state.failures + 1, failure);
                self.changed.notify_all();
            }
            (is_late, state.pid) = (true, scanner.as_ref().map(|scanner| scanner.child.id()));
            let told = scanner.as_ref().and_then(|scanner| scanner.told.clone());
            let pause = match (wanted, &scanner) {
                (true, None) => restart_at.saturating_duration_since(Instant::now()),
                (true, Some(_)) => TICK,
                (false, _) => Duration::from_secs(3600),
            };
            drop(self.wait_while(state, pause, |state| {
                !state.is_stopped
                    && state.scan.options.has_engine() == wanted
                    && state.scan.corrections.is_empty()
                    && told.as_ref().is_none_or(|told| *told == state.scan.plan())
            }));
        }
    }

    fn launch(self: &Arc<Self>, is_late: bool) -> io::Result<Scanner> {
        // The folder is reached through the daemon's handle, whatever has been mounted over it.
        let state = self.site.folder.as_ref().map(|folder| {
            let path = folder.file("").to_string_lossy().into_owned();
            Name(path.replacen("self", &std::process::id().to_string(), 1).into())
        });
        let (tag, dir) = (self.site.tag.to_string(), Name(self.site.dir.clone()));
        let mut command = helper::command(scanner::ROLE);
        command.stderr(Stdio::piped());
        let (mut child, words) = helper::start(command, &[])?;
        let connect = || {
            words.socket().set_write_timeout(Some(TIMEOUT))?;
            words.say(&Setup { tag, dir, is_late, state })?;
            let line = Arc::new(Mutex::new(words.socket().try_clone()?));
            let (service, answers) = (self.clone(), line.clone());
            let thread = std::thread::Builder::new().name("scan-news".into());
            thread.spawn(move || service.listen(words, &answers)).map(|_| line)
        };
        let line = connect().inspect_err(|_| drop(helper::end(&mut child, Duration::ZERO)))?;
        let entries = self.lock().entries();
        // A failure shows again with the plan, which comes next.
        let _ = entries
            .into_iter()
            .try_for_each(|(at, entry)| tell(&line, &ToScanner::Listed(at, Some(entry))));
        Ok(Scanner { child, line, started: Instant::now(), told: None })
    }

    /// Returns when the scanner hangs up.
    fn listen(&self, mut words: Line, answers: &Mutex<UnixStream>) {
        while let Ok(message) = words.hear() {
            match message {
                ToDaemon::Lease(message) => {
                    let _ = self
                        .site
                        .lease(message)
                        .map(|answer| tell(answers, &ToScanner::Lease(answer)));
                }
                message => {
                    let mut state = self.lock();
                    let is_news = !matches!(message, ToDaemon::Progress { .. });
                    state.scan.hear(SystemTime::now(), message);
                    for event in state.scan.events.drain(..) {
                        self.site.hook.iter().for_each(|hook| hook.fire(event.clone()));
                    }
                    if is_news {
                        self.changed.notify_all();
                    }
                }
            }
        }
    }
}
