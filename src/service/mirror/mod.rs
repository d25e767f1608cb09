//! The daemon's side of the mirror. One thread, the worker, owns it, and moves what a stream of
//! the engine has read to the process that writes the target.

mod copier;
mod crash_detector;
mod finish;
mod freezer;
mod helper;
mod job;
mod record;
mod stamp;
mod status;
mod target;
mod validate;
mod worker;

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crossbeam_channel::{RecvTimeoutError, Sender, bounded};
use serde_json::{Value, json};

pub use self::record::Interrupted;
use self::status::View;
use self::worker::{Command, Worker};
use super::helper::Role;
use super::site::Site;
use super::{Answer, Preparation, Service, has_hung_up, parse};
use crate::host::state_file::NewerFormat;
use crate::host::state_folder::VolumeFolder;
use crate::protocol::mirror::{COMMAND, MirrorPhase, MirrorRequest};
use crate::protocol::{Action, Refusal, Status, Task, TaskStatus};

const LOOK_EVERY: Duration = Duration::from_millis(20);
/// For the worker to let go of the target and save its record.
const CLOSING: Duration = Duration::from_secs(15);
/// The most unreadable ranges in one answer.
const LISTED: usize = 1 << 20;
const NO_MIRROR: &str = "no mirror is under way; run `lullfs mirror start` first";

/// The latest mirror's view, if there has been one.
#[derive(Clone, Default)]
struct SharedView(Arc<Mutex<Option<View>>>);

impl SharedView {
    fn lock(&self) -> MutexGuard<'_, Option<View>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Where the answer to a command goes. The client is there for as long as this is shared.
type Asker = Arc<Sender<Result<(), String>>>;

pub struct MirrorService {
    site: Site,
    commands: Sender<(Command, Asker)>,
    latest: SharedView,
}

fn failed(message: impl Into<String>) -> (Refusal, String) {
    (Refusal::Failed, message.into())
}

impl MirrorService {
    fn command(&self, command: Command, client: &UnixStream) -> Result<(), (Refusal, String)> {
        let (asker, answer) = bounded(1);
        let asker = Arc::new(asker);
        let busy = |_| failed("the mirror is busy, or the mount is ending; try again");
        self.commands.try_send((command, asker.clone())).map_err(busy)?;
        while !has_hung_up(client) {
            if let Ok(answer) = answer.recv_timeout(LOOK_EVERY) {
                return answer.map_err(failed);
            }
        }
        Err(failed("the client has gone"))
    }

    fn carry_out(&self, request: MirrorRequest, client: &UnixStream) -> Answer {
        match request {
            MirrorRequest::Start { target, .. } if !target.0.is_absolute() => {
                Err((Refusal::Usage, "the target of a mirror must be an absolute path".into()))
            }
            MirrorRequest::Start { target, force } => {
                self.command(Command::Start { target, force }, client).map(|()| Value::Null)
            }
            MirrorRequest::Finish => {
                self.command(Command::Finish, client).and_then(|()| self.wait(client))
            }
            MirrorRequest::Unreadable => {
                let view = self.latest.lock().clone();
                Ok(json!(view.iter().flat_map(View::unreadable).take(LISTED).collect::<Vec<_>>()))
            }
        }
    }
}

impl Service for MirrorService {
    type Options = ();
    type Prepared = Option<Interrupted>;

    fn helpers() -> Vec<Role> {
        // It may have frozen the file system.
        vec![Role { name: helper::NAME, is_expendable: false, run: helper::run }]
    }

    fn refuse_newer(folder: &VolumeFolder) -> Result<(), NewerFormat> {
        Interrupted::refuse_newer(folder)
    }

    fn prepare(mount: &mut Preparation) -> anyhow::Result<Option<Interrupted>> {
        Ok(mount.folder.and_then(|own| Interrupted::find(own, mount.device, mount.engine.size())))
    }

    fn start(site: Site, interrupted: Option<Interrupted>) -> io::Result<Self> {
        let ((commands, inbox), latest) = (bounded(16), SharedView::default());
        let worker = Worker::new(site.clone(), latest.clone(), interrupted);
        std::thread::Builder::new().name("mirror".into()).spawn(move || worker.run(&inbox))?;
        Ok(Self { site, commands, latest })
    }

    fn commands(&self) -> &[&str] {
        &[COMMAND]
    }

    fn answer(&self, request: &[u8], client: &UnixStream) -> Option<Answer> {
        Some(parse(request).and_then(|request| self.carry_out(request, client)))
    }

    fn task(&self) -> Option<&str> {
        Some(Task::Mirror.name())
    }

    fn control(&self, action: Action, client: &UnixStream) -> Answer {
        let command = match action {
            Action::Start | Action::Resume => Command::Resume,
            Action::Pause => Command::Pause,
            Action::Cancel => Command::Cancel,
        };
        self.command(command, client).map(|()| Value::Null)
    }

    /// Answers with a `Verdict`.
    fn wait(&self, client: &UnixStream) -> Answer {
        while !has_hung_up(client) {
            let verdict = self.latest.lock().as_ref().map(View::verdict);
            match verdict.ok_or_else(|| failed(NO_MIRROR))? {
                Some(verdict) => return verdict.map(|verdict| json!(verdict)).map_err(failed),
                None => std::thread::sleep(LOOK_EVERY),
            }
            self.site.refuse_if_failing()?;
        }
        Err(failed("the client has gone"))
    }

    fn describe(&self, status: &mut Status) {
        let view = self.latest.lock().clone();
        let Some(view) = view else {
            let idle =
                TaskStatus { total_bytes: status.engine.size_bytes, ..TaskStatus::default() };
            status.engine.tasks.insert("mirror".into(), idle);
            return;
        };
        let is_stuck = view.is_stuck();
        let look = |stream| {
            self.site.engine.call(move |core, now| {
                let hold = core.engine.scheduler.stall(now, is_stuck).map(|hold| hold.to_string());
                (
                    core.engine.streams().report(stream),
                    core.engine.streams().backlog(stream).this_round,
                    hold,
                )
            })
        };
        let (report, wanted, hold) = view.stream.map(look).unwrap_or_default();
        status.engine.tasks.insert("mirror".into(), view.task(&report, &wanted, hold));
        status.warnings.extend(view.warning.clone());
        status.mirror = Some(view.status(&report));
    }

    /// Runs once the last write has reached the source.
    fn close(&self) {
        let (asker, answer) = bounded(1);
        if self.commands.send_timeout((Command::Close, Arc::new(asker)), CLOSING).is_ok()
            && answer.recv_timeout(CLOSING) == Err(RecvTimeoutError::Timeout)
        {
            tracing::warn!("the mirror's progress could not be saved in time");
        }
    }
}
