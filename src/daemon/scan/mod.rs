//! The daemon's side of the virus scan. It keeps the schedule and the list, and touches no file of
//! the volume: that is left to the scanner process.

pub mod ledger;
mod options;
mod report;
pub mod store;
mod supervisor;

use std::io;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tracing::info;

use self::ledger::Ledger;
pub use self::options::ScanOptions;
use self::options::{NO_ENGINE, NO_FILES};
pub use self::report::{Finding, ScanStatus, ScannerStatus, Unscanned};
use super::control::{Answer, has_hung_up};
use super::options::{Usage, scan_changes};
use super::protocol::{Action, Refusal, Status, Verdict};
use super::site::Site;
use crate::scan::listing::Entry;
use crate::scan::quarantine;
use crate::text::{Name, cause, shown};

/// How many lines of each list a status has.
const LINES_SHOWN: usize = 100;
const SAVE_PAUSE: Duration = Duration::from_secs(5);
/// A command is saved before it is confirmed, unless the state folder is slower than this.
const SAVE_PATIENCE: Duration = Duration::from_secs(1);
const STOP_PATIENCE: Duration = Duration::from_secs(10);
/// After this many scanners have ended in quick succession, a wait gives up.
const FAILURE_LIMIT: u32 = 6;

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "lowercase")]
pub enum ScanRequest {
    /// Answered with a `ScanStatus` whose lists are whole.
    Findings,
    /// Tells that the file that was in quarantine as `id` has been moved back.
    Restored { id: String },
}

#[derive(Default)]
struct State {
    ledger: Ledger,
    pid: Option<u32>,
    /// How many scanners have ended in quick succession, and how the last did.
    failures: u32,
    failure: String,
    /// The revision of the ledger that is saved, and the one that somebody waits to have saved.
    saved: u64,
    urgent: u64,
    is_stopped: bool,
    is_over: bool,
}

struct Service {
    site: Site,
    state: Mutex<State>,
    changed: Condvar,
}

pub(super) struct ScanService(Arc<Service>);

impl State {
    fn entries(&self) -> Vec<(Name, Entry)> {
        self.ledger.listing.iter().map(|(at, entry)| (Name(at.clone()), entry.clone())).collect()
    }

    fn failure(&self) -> Option<String> {
        let is_down = self.failures > 0 && self.pid.is_none() || self.failures >= FAILURE_LIMIT;
        is_down.then(|| format!("the scanner has ended, and is started again: {}", self.failure))
    }
}

impl Service {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wait_while<'a>(
        &self,
        state: MutexGuard<'a, State>,
        limit: Duration,
        waits: impl FnMut(&mut State) -> bool,
    ) -> MutexGuard<'a, State> {
        self.changed
            .wait_timeout_while(state, limit, waits)
            .unwrap_or_else(PoisonError::into_inner)
            .0
    }

    /// Makes a change known, and waits up to `limit` for it to be saved.
    fn publish(&self, mut state: MutexGuard<'_, State>, limit: Duration) {
        let revision = state.ledger.revision;
        state.urgent = revision;
        self.changed.notify_all();
        drop(self.wait_while(state, limit, |state| state.saved < revision));
    }

    fn keep_saving(&self) {
        loop {
            let is_saved = |state: &mut State| state.saved == state.ledger.revision;
            let state = self.wait_while(self.lock(), Duration::MAX, is_saved);
            let state = self.wait_while(state, SAVE_PAUSE, |state| state.urgent <= state.saved);
            let (revision, stored) =
                (state.ledger.revision, (state.ledger.record.clone(), state.entries()));
            drop(state);
            // So that writing to the same disk is not taken for another user's traffic.
            self.site.shared.state_writes.fetch_add(2, Ordering::SeqCst);
            let saved = self.site.folder.as_ref().map(|folder| store::save(folder, &stored));
            self.site.shared.state_writes.fetch_add(2, Ordering::SeqCst);
            let mut state = self.lock();
            if let Some(Err(error)) = saved {
                state
                    .ledger
                    .notice(format!("the scan's findings were not saved: {}", cause(error)));
            }
            state.saved = revision;
            self.changed.notify_all();
        }
    }
}

impl ScanService {
    /// Runs before the file system is mounted.
    pub fn start(site: Site) -> io::Result<Self> {
        let stored =
            site.folder.as_deref().map(store::load).transpose().map_err(io::Error::other)?;
        let is_damaged = stored == Some(None);
        let ((record, entries), now) = (stored.flatten().unwrap_or_default(), SystemTime::now());
        let mut ledger = Ledger::new(now, site.dir.clone(), site.options.scan.clone(), record);
        entries.into_iter().for_each(|(path, entry)| drop(ledger.listing.put(path.0, Some(entry))));
        if is_damaged {
            ledger.notice(
                "the scan's record was damaged; a new pass finds again what it listed".into(),
            );
        }
        ledger.tick(now);
        let state = Mutex::new(State { ledger, ..State::default() });
        let service = Arc::new(Service { site, state, changed: Condvar::new() });
        let (saver, supervisor) = (service.clone(), service.clone());
        std::thread::Builder::new().name("scan-saver".into()).spawn(move || saver.keep_saving())?;
        std::thread::Builder::new().name("scan".into()).spawn(move || {
            let _ = crate::kernel::priority::set_io_flusher(false);
            supervisor.supervise();
            supervisor.lock().is_over = true;
            supervisor.changed.notify_all();
        })?;
        Ok(Self(service))
    }

    pub fn answer(&self, request: ScanRequest, _stream: &UnixStream) -> Answer {
        let mut state = self.0.lock();
        match request {
            ScanRequest::Findings => Ok(json!(state.ledger.report(usize::MAX, state.pid))),
            ScanRequest::Restored { id } => {
                state.ledger.note_restored(Path::new(quarantine::FOLDER).join(id));
                self.0.publish(state, SAVE_PATIENCE);
                Ok(Value::Null)
            }
        }
    }

    pub fn describe(&self, status: &mut Status) {
        let state = self.0.lock();
        let ledger = &state.ledger;
        status.scan = ledger.report(LINES_SHOWN, state.pid);
        status.options.extend(ledger.options.describe());
        if ledger.options.has_engine() || ledger.record.started.is_some() {
            let task = ledger.task(SystemTime::now(), state.failure());
            status.engine.tasks.insert("scan".into(), task);
        }
        // That clamd was down when mounting is no news any more.
        status.warnings.retain(|warning| !warning.starts_with("clamd at "));
        status.warnings.extend(ledger.engine_warnings.iter().chain(&ledger.notices).cloned());
        status.warnings.extend(state.failure());
    }

    /// Runs once FUSE has ended, before the engine drains.
    pub fn stop(&self) {
        let mut state = self.0.lock();
        state.is_stopped = true;
        self.0.changed.notify_all();
        let mut state = self.0.wait_while(state, STOP_PATIENCE, |state| !state.is_over);
        state.ledger.revision += u64::from(state.ledger.is_under_way());
        self.0.publish(state, STOP_PATIENCE);
    }

    fn with_engine(&self) -> Result<MutexGuard<'_, State>, (Refusal, String)> {
        let lack = if self.0.site.fstype.is_some() { NO_ENGINE } else { NO_FILES };
        let state = Some(self.0.lock()).filter(|state| state.ledger.options.has_engine());
        state.ok_or_else(|| (Refusal::Failed, lack.into()))
    }

    pub fn control(&self, action: Action) -> Answer {
        let mut state = self.with_engine()?;
        state.ledger.control(SystemTime::now(), action);
        info!("scan: {action:?}");
        self.0.publish(state, SAVE_PATIENCE);
        Ok(Value::Null)
    }

    /// Answers with a `Verdict`.
    pub fn wait(&self, stream: &UnixStream) -> Answer {
        let mut state = self.with_engine()?;
        // The last pass says nothing if the signatures have changed since, so that is asked first.
        state.ledger.asked += u64::from(!state.ledger.is_under_way());
        let (endings, asked) = (state.ledger.ending.0, state.ledger.asked);
        self.0.changed.notify_all();
        let outcome = |state: &State| match &state.ledger {
            ledger if ledger.ending.0 != endings => Some(Ok(ledger.ending.1)),
            ledger if ledger.record.paused => Some(Ok(Some(Verdict::Paused))),
            _ if state.failures >= FAILURE_LIMIT => state.failure().map(Err),
            ledger if ledger.is_under_way() || ledger.answered < asked => None,
            ledger => Some(Ok(ledger.verdict())),
        };
        while !has_hung_up(stream) {
            state = self.0.wait_while(state, Duration::from_secs(2), |at| outcome(at).is_none());
            if let Some(outcome) = outcome(&state) {
                self.0.publish(state, SAVE_PATIENCE);
                let none = "no pass has been started with the present rules and signatures; \
                            run `lullfs scan start` first";
                let verdict = outcome.and_then(|verdict| verdict.ok_or_else(|| none.to_owned()));
                return verdict.map(|verdict| json!(verdict)).map_err(|why| (Refusal::Failed, why));
            }
        }
        Err((Refusal::Failed, "the client has gone".into()))
    }

    /// Applies all of the scan's options among `changes`, or none.
    pub fn set(&self, changes: &[String]) -> Result<(), (Refusal, String)> {
        let apply = |options: &mut ScanOptions| {
            scan_changes(changes).try_for_each(|(name, value)| {
                let taken = options.take(name, value);
                taken.map_err(|why| (Refusal::Usage, format!("option {}: {why}", shown(name))))
            })
        };
        let named: Vec<_> = scan_changes(changes).map(|(name, _)| name).collect();
        if named.is_empty() {
            return Ok(());
        }
        // Compiling rules takes time, and so is done on a copy.
        let (site, mut options) = (&self.0.site, self.0.lock().ledger.options.clone());
        apply(&mut options)?;
        options.vet_change(&site.dir, site.fstype.is_none(), &named).map_err(|error| {
            let kind = if error.is::<Usage>() { Refusal::Usage } else { Refusal::Failed };
            (kind, format!("{error:#}"))
        })?;
        let mut state = self.0.lock();
        options = state.ledger.options.clone();
        apply(&mut options)?;
        state.ledger.set(SystemTime::now(), options);
        self.0.publish(state, SAVE_PATIENCE);
        Ok(())
    }
}
