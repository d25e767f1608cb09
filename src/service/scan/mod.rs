//! The daemon's side of the virus scan. It keeps the schedule and the list, and touches no file of
//! the volume: that is left to the scanner process.

mod arena;
pub mod engines;
mod listing;
mod messages;
mod options;
mod report;
pub mod scanner;
pub mod state;
pub mod store;
mod supervisor;

use std::io;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use serde_json::{Value, json};
use tracing::info;

use self::engines::yara;
use self::listing::Entry;
pub use self::options::ScanOptions;
use self::options::{NO_ENGINE, NO_FILES};
use self::state::ScanState;
use super::helper::Role;
use super::options::{Changes, Options, Row};
use super::site::Site;
use super::{Answer, Preparation, Refused, Service, has_hung_up, parse};
use crate::host::quarantine;
use crate::host::state_file::NewerFormat;
use crate::host::state_folder::VolumeFolder;
use crate::protocol::scan::{COMMAND, ScanRequest};
use crate::protocol::{Action, Refusal, Status, Task, Verdict};
use crate::text::{Name, cause};
use crate::units::Span;

/// How many lines of each list a status has.
const LINES_SHOWN: usize = 100;
const SAVE_PAUSE: Duration = Duration::from_secs(5);
/// A command is saved before it is confirmed, unless the state folder is slower than this.
const SAVE_TIMEOUT: Duration = Duration::from_secs(1);
const STOP_TIMEOUT: Duration = Duration::from_secs(10);
/// After this many scanners have ended in quick succession, a wait gives up.
const FAILURE_LIMIT: u32 = 6;

#[derive(Default)]
struct State {
    scan: ScanState,
    pid: Option<u32>,
    /// How many scanners have ended in quick succession, and how the last did.
    failures: u32,
    failure: String,
    /// The revision of the scan that is saved, and the one that somebody waits to have saved.
    saved: u64,
    urgent: u64,
    is_stopped: bool,
    is_over: bool,
}

/// What the threads of the service share.
struct Scan {
    site: Site,
    state: Mutex<State>,
    changed: Condvar,
}

pub struct ScanService(Arc<Scan>);

impl State {
    fn entries(&self) -> Vec<(Name, Entry)> {
        self.scan.listing.iter().map(|(at, entry)| (Name(at.clone()), entry.clone())).collect()
    }

    fn failure(&self) -> Option<String> {
        let is_down = self.failures > 0 && self.pid.is_none() || self.failures >= FAILURE_LIMIT;
        is_down.then(|| format!("the scanner has ended, and is started again: {}", self.failure))
    }
}

impl Scan {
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
        let revision = state.scan.revision;
        state.urgent = revision;
        self.changed.notify_all();
        drop(self.wait_while(state, limit, |state| state.saved < revision));
    }

    fn with_engine(&self) -> Result<MutexGuard<'_, State>, Refused> {
        let lack = if self.site.fstype.is_some() { NO_ENGINE } else { NO_FILES };
        let state = Some(self.lock()).filter(|state| state.scan.options.has_engine());
        state.ok_or_else(|| (Refusal::Failed, lack.into()))
    }

    fn keep_saving(&self) {
        loop {
            let is_saved = |state: &mut State| state.saved == state.scan.revision;
            let state = self.wait_while(self.lock(), Duration::MAX, is_saved);
            let state = self.wait_while(state, SAVE_PAUSE, |state| state.urgent <= state.saved);
            let (revision, stored) =
                (state.scan.revision, (state.scan.record.clone(), state.entries()));
            drop(state);
            // So that writing to the same disk is not taken for another user's traffic.
            self.site.shared.state_writes.fetch_add(2, Ordering::SeqCst);
            let saved = self.site.folder.as_ref().map(|folder| store::save(folder, &stored));
            self.site.shared.state_writes.fetch_add(2, Ordering::SeqCst);
            let mut state = self.lock();
            if let Some(Err(error)) = saved {
                state.scan.notice(format!("the scan's findings were not saved: {}", cause(error)));
            }
            state.saved = revision;
            self.changed.notify_all();
        }
    }
}

impl Service for ScanService {
    type Options = ScanOptions;
    type Prepared = ();

    fn options() -> Vec<Row> {
        options::rows()
    }

    fn helpers() -> Vec<Role> {
        vec![
            Role { name: scanner::ROLE, is_expendable: true, run: || scanner::serve().is_ok() },
            Role { name: yara::ROLE, is_expendable: true, run: || yara::serve().is_ok() },
        ]
    }

    fn validate(options: &Options, dir: &Path, is_export: bool) -> anyhow::Result<Vec<String>> {
        options.scan.validate(dir, is_export)?;
        Ok(Vec::from_iter(options.scan.warning()))
    }

    fn refuse_newer(folder: &VolumeFolder) -> Result<(), NewerFormat> {
        store::load(folder).map(drop)
    }

    fn prepare(mount: &mut Preparation) -> anyhow::Result<()> {
        if mount.options.scan.has_engine() {
            // The scan starts a moment later, and then says whether it has reads to share.
            mount.engine.share_reads_until(mount.clock.now() + Span::secs(2));
        }
        Ok(())
    }

    fn start(site: Site, (): ()) -> io::Result<Self> {
        let stored =
            site.folder.as_deref().map(store::load).transpose().map_err(io::Error::other)?;
        let is_damaged = stored == Some(None);
        let ((record, entries), now) = (stored.flatten().unwrap_or_default(), SystemTime::now());
        let mut scan = ScanState::new(now, site.dir.clone(), site.options.scan.clone(), record);
        entries.into_iter().for_each(|(path, entry)| drop(scan.listing.put(path.0, Some(entry))));
        if is_damaged {
            scan.notice(
                "the scan's record was damaged; a new pass finds again what it listed".into(),
            );
        }
        scan.tick(now);
        let state = Mutex::new(State { scan, ..State::default() });
        let service = Arc::new(Scan { site, state, changed: Condvar::new() });
        let (saver, supervisor) = (service.clone(), service.clone());
        std::thread::Builder::new().name("scan-saver".into()).spawn(move || saver.keep_saving())?;
        std::thread::Builder::new().name("scan".into()).spawn(move || {
            let _ = crate::host::priority::set_io_flusher(false);
            supervisor.supervise();
            supervisor.lock().is_over = true;
            supervisor.changed.notify_all();
        })?;
        Ok(Self(service))
    }

    fn commands(&self) -> &[&str] {
        &[COMMAND]
    }

    fn answer(&self, request: &[u8], _: &UnixStream) -> Option<Answer> {
        Some(parse(request).map(|request| {
            let mut state = self.0.lock();
            match request {
                ScanRequest::Findings => json!(state.scan.report(usize::MAX, state.pid)),
                ScanRequest::Restored { id } => {
                    state.scan.note_restored(Path::new(quarantine::FOLDER).join(id));
                    self.0.publish(state, SAVE_TIMEOUT);
                    Value::Null
                }
            }
        }))
    }

    fn describe(&self, status: &mut Status) {
        let state = self.0.lock();
        let scan = &state.scan;
        status.scan = scan.report(LINES_SHOWN, state.pid);
        if scan.options.has_engine() || scan.record.started.is_some() {
            let task = scan.task(SystemTime::now(), state.failure());
            status.engine.tasks.insert(Task::Scan.name().into(), task);
        }
        // That clamd was down when mounting is no news any more.
        status.warnings.retain(|warning| !warning.starts_with("clamd at "));
        status.warnings.extend(scan.engine_warnings.iter().chain(&scan.notices).cloned());
        status.warnings.extend(state.failure());
    }

    fn stop(&self) {
        let mut state = self.0.lock();
        state.is_stopped = true;
        self.0.changed.notify_all();
        let mut state = self.0.wait_while(state, STOP_TIMEOUT, |state| !state.is_over);
        state.scan.revision += u64::from(state.scan.is_under_way());
        self.0.publish(state, STOP_TIMEOUT);
    }

    fn task(&self) -> Option<&str> {
        Some(Task::Scan.name())
    }

    fn control(&self, action: Action, _: &UnixStream) -> Answer {
        let mut state = self.0.with_engine()?;
        state.scan.control(SystemTime::now(), action);
        info!("scan: {action:?}");
        self.0.publish(state, SAVE_TIMEOUT);
        Ok(Value::Null)
    }

    fn wait(&self, stream: &UnixStream) -> Answer {
        let mut state = self.0.with_engine()?;
        // The last pass says nothing if the signatures have changed since, so that is asked first.
        state.scan.asked += u64::from(!state.scan.is_under_way());
        let (endings, asked) = (state.scan.ending.0, state.scan.asked);
        self.0.changed.notify_all();
        let outcome = |state: &State| match &state.scan {
            scan if scan.ending.0 != endings => Some(Ok(scan.ending.1)),
            scan if scan.record.paused => Some(Ok(Some(Verdict::Paused))),
            _ if state.failures >= FAILURE_LIMIT => state.failure().map(Err),
            scan if scan.is_under_way() || scan.answered < asked => None,
            scan => Some(Ok(scan.verdict())),
        };
        while !has_hung_up(stream) {
            state = self.0.wait_while(state, Duration::from_secs(2), |at| outcome(at).is_none());
            if let Some(outcome) = outcome(&state) {
                self.0.publish(state, SAVE_TIMEOUT);
                let none = "no pass has been started with the present rules and signatures; \
                            run `lullfs scan start` first";
                let verdict = outcome.and_then(|verdict| verdict.ok_or_else(|| none.to_owned()));
                return verdict.map(|verdict| json!(verdict)).map_err(|why| (Refusal::Failed, why));
            }
        }
        Err((Refusal::Failed, "the client has gone".into()))
    }

    fn validate_changes(&self, options: &Options, changes: &Changes) -> anyhow::Result<()> {
        let (site, scan) = (&self.0.site, &options.scan);
        match is_changed_by(changes) {
            true => {
                scan.validate_change(&site.dir, site.fstype.is_none(), |name| changes.has(name))
            }
            false => Ok(()),
        }
    }

    fn set(&self, options: &Options, changes: &Changes) {
        if is_changed_by(changes) {
            let mut state = self.0.lock();
            state.scan.set(SystemTime::now(), options.scan.clone());
            self.0.publish(state, SAVE_TIMEOUT);
        }
    }
}

fn is_changed_by(changes: &Changes) -> bool {
    options::rows().iter().any(|row| changes.has(row.name()))
}
