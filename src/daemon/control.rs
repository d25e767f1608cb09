//! Answers the control socket, with a thread for each connection so that none can hold up another.

use std::io::{self, Read};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crossbeam_channel::bounded;
use rustix::net::sockopt::socket_peercred;
use rustix::net::{RecvFlags, recv};
use serde_json::{Value, json};
use tracing::info;

use crate::host::mount_table::Mount;
use crate::protocol::{
    Action, Addressed, DamageReport, REQUEST_LIMIT, Refusal, Request, Response, Status, TaskState,
    Verdict, send,
};
use crate::service::alarms::Alarms;
use crate::service::options::{self, Changes, Options, Usage};
use crate::service::site::Site;
use crate::service::{self, Prepared, Service, parse};
use crate::service::{Answer, has_hung_up};
use crate::text::{shown, unicode};

const CONNECTION_LIMIT: usize = 256;
/// For a whole request to arrive, and for each part of a response to be taken.
const TIMEOUT: Duration = Duration::from_secs(5);
/// A command is saved before it is confirmed, unless the state folder is slower than this.
const SAVE_TIMEOUT: Duration = Duration::from_secs(1);
/// Notices come in floods, which the alarms look at no more often than this.
const ALARM_PAUSE: Duration = Duration::from_millis(200);

pub struct Controller {
    site: Site,
    services: Vec<Box<dyn Service>>,
    /// As `set` has left them.
    options: Mutex<Options>,
    /// Held while a `set` is carried out, so that all parts see changes in one order.
    setting: Mutex<()>,
    /// The parts of the status that never change.
    fixed: Status,
    alarms: Mutex<Alarms>,
}

impl Controller {
    pub fn start(
        site: Site,
        fixed: Status,
        prepared: Prepared,
        listener: UnixListener,
    ) -> io::Result<Arc<Self>> {
        let (services, options) = (service::start(&site, prepared)?, site.options.clone().into());
        let (setting, alarms) = Default::default();
        let started = Arc::new(Self { site, services, options, setting, fixed, alarms });
        let controller = started.clone();
        std::thread::Builder::new().name("alarms".into()).spawn(move || controller.keep_watch())?;
        let controller = started.clone();
        let accept = move || {
            for stream in listener.incoming() {
                match stream {
                    Ok(stream) => controller.admit(stream),
                    // Out of descriptors or memory: trying again at once would only spin.
                    Err(_) => std::thread::sleep(Duration::from_millis(100)),
                }
            }
        };
        std::thread::Builder::new().name("control".into()).spawn(accept).map(|_| started)
    }

    /// Ends the services, once FUSE has ended.
    pub fn stop(&self) {
        self.services.iter().for_each(|service| service.stop());
    }

    /// Runs once nothing more will be written to the device.
    pub fn close(&self) {
        self.services.iter().for_each(|service| service.close());
        self.sound_alarms(true);
    }

    fn keep_watch(&self) {
        let (bell, rung) = bounded(1);
        self.site.engine.call(|core, _| core.bell = Some(bell));
        loop {
            let _ = rung.recv_timeout(self.sound_alarms(false).unwrap_or(Duration::MAX));
            std::thread::sleep(ALARM_PAUSE);
        }
    }

    fn sound_alarms(&self, is_last: bool) -> Option<Duration> {
        let mut alarms = self.alarms.lock().unwrap_or_else(PoisonError::into_inner);
        alarms.look(&self.site, &self.status(false), is_last, || self.damage())
    }

    fn admit(self: &Arc<Self>, stream: UnixStream) {
        let owner = rustix::process::geteuid();
        let allowed =
            socket_peercred(&stream).is_ok_and(|peer| peer.uid.is_root() || peer.uid == owner);
        let refusal = if !allowed {
            (
                Refusal::Denied,
                "permission denied: only root and the mount's owner may do this".into(),
            )
        } else if Arc::strong_count(self) > CONNECTION_LIMIT {
            (
                Refusal::Failed,
                format!("the mount has {CONNECTION_LIMIT} clients already; try again"),
            )
        } else {
            let controller = self.clone();
            let thread = std::thread::Builder::new().name("client".into());
            return drop(thread.spawn(move || controller.converse(&stream)));
        };
        // It fits the empty buffer of a new socket, so this does not wait.
        respond(&stream, Err(refusal));
    }

    fn converse(&self, stream: &UnixStream) {
        let answer = match read_line(stream) {
            Ok(line) => match self.service_for(&line) {
                Some(service) => service.answer(&line, stream),
                None => Some(parse(&line).and_then(|request| self.answer(request, stream))),
            },
            Err(error) => Some(Err((Refusal::Usage, format!("no request arrived: {error}")))),
        };
        answer.into_iter().for_each(|answer| respond(stream, answer));
    }

    fn service_for(&self, request: &[u8]) -> Option<&dyn Service> {
        let Addressed { command, body: () } = parse(request).ok()?;
        self.services
            .iter()
            .map(Box::as_ref)
            .find(|service| service.commands().contains(&&*command))
    }

    /// The service that runs `task`. None if the engine does.
    fn runner_of(&self, task: &str) -> Result<Option<&dyn Service>, service::Refused> {
        let service = self.services.iter().find(|service| service.task() == Some(task));
        let name = task.to_owned();
        if service.is_none()
            && self.site.engine.call(move |core, _| core.engine.passes(&name).is_none())
        {
            let message = format!("it has no task {}; `lullfs status` lists them", shown(task));
            return Err((Refusal::Usage, message));
        }
        Ok(service.map(Box::as_ref))
    }

    fn answer(&self, request: Request, stream: &UnixStream) -> Answer {
        match request {
            Request::Status => Ok(json!(self.status(true))),
            Request::Errors => Ok(json!(self.damage())),
            Request::Set { options } => self.set(&options).map(|()| Value::Null).map_err(|error| {
                let kind = if error.is::<Usage>() { Refusal::Usage } else { Refusal::Failed };
                (kind, format!("{error:#}"))
            }),
            Request::Control { task, action } => match self.runner_of(&task)? {
                Some(service) => service.control(action, stream),
                None => self.control(&task, action),
            },
            Request::Wait { task } => match self.runner_of(&task)? {
                Some(service) => service.wait(stream),
                None => self.wait(&task, stream),
            },
        }
    }

    fn options(&self) -> MutexGuard<'_, Options> {
        self.options.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Without `lists_damage` it leaves the file system alone, since there is nothing to name.
    fn status(&self, lists_damage: bool) -> Status {
        let (mut engine, foreign_traffic) =
            self.site.engine.call(|core, now| (core.engine.status(now), core.foreign_traffic));
        if !lists_damage {
            engine.errors.clear();
            engine
                .integrity
                .iter_mut()
                .flat_map(|own| &mut own.doubt)
                .for_each(|own| own.undecided.clear());
        }
        let options = options::describe(&self.options()).collect();
        let mut status = Status { engine, options, foreign_traffic, ..self.fixed.clone() };
        // The first of several mount points may be gone.
        let mut mounts = Mount::all().unwrap_or_default();
        mounts.retain(|mount| mount.tag().as_ref() == Some(&self.site.tag));
        if let Some(other) =
            mounts.first().filter(|_| mounts.iter().all(|own| own.point != self.site.dir))
        {
            status.dir = unicode(&other.point);
        }
        status.warnings.extend(self.site.shared.save_failure());
        self.services.iter().for_each(|service| service.describe(&mut status));
        if let Some(failure) = &status.engine.failure {
            let tasks = status.engine.tasks.values_mut();
            for task in tasks.filter(|task| task.state == TaskState::Running) {
                (task.stalled, task.eta_seconds, task.bytes_per_second) =
                    (Some(failure.clone()), None, 0);
            }
        }
        status
    }

    fn damage(&self) -> Vec<DamageReport> {
        let mut reports = self.site.engine.call(|core, _| core.engine.damage());
        self.services.iter().for_each(|service| service.describe_damage(&mut reports));
        reports
    }

    fn set(&self, lists: &[String]) -> anyhow::Result<()> {
        let changes = Changes::parse(lists)?;
        // Validating may take minutes, and so is done on a copy while other changes go ahead.
        let trial = changes.applied_to(self.options().clone())?;
        self.services.iter().try_for_each(|service| service.validate_changes(&trial, &changes))?;
        let _turn = self.setting.lock().unwrap_or_else(PoisonError::into_inner);
        let options = changes.applied_to(self.options().clone())?;
        self.services.iter().for_each(|service| service.set(&options, &changes));
        let settings = options.settings;
        self.site.engine.call(move |core, now| core.engine.set(now, settings));
        *self.options() = options;
        info!("set {}", shown(lists.join(",")));
        Ok(())
    }

    fn control(&self, task: &str, action: Action) -> Answer {
        let name = task.to_owned();
        self.site.engine.call(move |core, now| {
            core.engine.control(now, &name, action.into());
            if action == Action::Pause {
                core.tell_waiters(&name, Verdict::Paused);
            }
        });
        info!("{task}: {action:?}");
        self.site.saver.save_now(SAVE_TIMEOUT);
        Ok(Value::Null)
    }

    fn wait(&self, task: &str, stream: &UnixStream) -> Answer {
        let (waiter, ending) = bounded(1);
        let waiter = Arc::new(waiter);
        let (name, registered) = (task.to_owned(), waiter.clone());
        let has_pass = self.site.engine.call(move |core, now| {
            let status = core.engine.task_status(now, &name).unwrap_or_default();
            match (status.state, status.last_pass) {
                (TaskState::Running | TaskState::Unknown, _) => core.add_waiter(name, registered),
                (TaskState::Paused, _) => drop(registered.send(Verdict::Paused)),
                (TaskState::Idle, Some(end)) => drop(registered.send(core.verdict(end))),
                (TaskState::Idle, None) => return false,
            }
            true
        });
        if !has_pass {
            let message = format!("no pass has been started; run `lullfs {task} start` first");
            return Err((Refusal::Failed, message));
        }
        while !has_hung_up(stream) {
            if let Ok(verdict) = ending.recv_timeout(Duration::from_secs(2)) {
                self.site.saver.save_now(SAVE_TIMEOUT);
                if verdict == Verdict::Damaged {
                    // So that a status right after this has the paths.
                    self.damage();
                }
                return Ok(json!(verdict));
            }
            self.site.refuse_if_failing()?;
        }
        Err((Refusal::Failed, "the client has gone".into()))
    }
}

fn read_line(mut stream: &UnixStream) -> io::Result<Vec<u8>> {
    let (start, mut line, mut part) = (Instant::now(), Vec::new(), [0; 4096]);
    while line.len() as u64 <= REQUEST_LIMIT {
        let left = TIMEOUT.checked_sub(start.elapsed()).ok_or(io::ErrorKind::TimedOut)?;
        stream.set_read_timeout(Some(left))?;
        // What follows the line may be a stream's first orders.
        let (len, _) = recv(stream, &mut part, RecvFlags::PEEK)?;
        let end = part[..len].iter().position(|byte| *byte == b'\n');
        stream.read_exact(&mut part[..end.map_or(len, |end| end + 1)])?;
        line.extend(&part[..end.unwrap_or(len)]);
        if len == 0 || end.is_some() {
            return Ok(line);
        }
    }
    Err(io::Error::other(format!("it is longer than {REQUEST_LIMIT} bytes")))
}

fn respond(stream: &UnixStream, answer: Answer) {
    let response =
        answer.map_or_else(|(kind, message)| Response::Error { kind, message }, Response::Ok);
    let _ = stream.set_write_timeout(Some(TIMEOUT));
    let _ = send(stream, response);
}
