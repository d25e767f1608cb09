//! Answers the control socket, with a thread for each connection so that none can hold up another.

use std::io::{self, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::bounded;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::sockopt::socket_peercred;
use rustix::net::{RecvFlags, recv};
use serde_json::{Value, json};
use tracing::info;

use super::integrity::IntegrityService;
use super::mirror::{Interrupted, MirrorService};
use super::options;
use super::protocol::{
    Action, REQUEST_LIMIT, Refusal, Request, Response, Status, Task, Verdict, decode, encode,
};
use super::scan::ScanService;
use super::site::Site;
use super::victims::Victims;
use crate::engine::status::TaskState;
use crate::task::Control;
use crate::text::shown;

const CONNECTION_LIMIT: usize = 256;
/// For a whole request to arrive, and for each part of a response to be taken.
const PATIENCE: Duration = Duration::from_secs(5);
/// A command is saved before it is confirmed, unless the state folder is slower than this.
const SAVE_PATIENCE: Duration = Duration::from_secs(1);

pub(super) type Answer = Result<Value, (Refusal, String)>;

pub struct Controller {
    site: Site,
    scan: ScanService,
    integrity: IntegrityService,
    victims: Victims,
    mirror: MirrorService,
    /// The parts of the status that never change.
    fixed: Status,
}

impl Controller {
    pub fn start(
        site: Site,
        fixed: Status,
        mirror: Option<Interrupted>,
        listener: UnixListener,
    ) -> io::Result<Arc<Self>> {
        let started = Arc::new(Self {
            mirror: MirrorService::start(site.clone(), mirror)?,
            scan: ScanService::start(site.clone())?,
            integrity: IntegrityService::start(site.clone())?,
            victims: Victims::start(site.clone())?,
            site,
            fixed,
        });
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
        self.scan.stop();
        self.victims.stop();
        self.integrity.stop();
    }

    /// Runs once nothing more will be written to the device.
    pub fn close(&self) {
        self.mirror.close();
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
        let line = read_line(stream).map_err(|error| format!("no request arrived: {error}"));
        let request = line.and_then(|line| decode(&line)).map_err(|why| (Refusal::Usage, why));
        let answer =
            request.map_or_else(|refusal| Some(Err(refusal)), |own| self.answer(own, stream));
        answer.into_iter().for_each(|answer| respond(stream, answer));
    }

    /// None if the conversation is over.
    fn answer(&self, request: Request, stream: &UnixStream) -> Option<Answer> {
        Some(match request {
            Request::Stream { watch_writes } => {
                Err(super::stream::serve(&self.site.engine, stream, watch_writes).err()?)
            }
            Request::Errand => {
                super::stream::errand::grant(&self.site.engine, stream);
                return None;
            }
            Request::Status => Ok(json!(self.status())),
            Request::Errors => {
                let mut errors = self.site.engine.call(|core, _| core.engine.damage());
                self.victims.name_patiently(&mut errors);
                Ok(json!(errors))
            }
            Request::Set { options } => self.set(options),
            Request::Control { task: Task::Scrub, action } => self.control(action),
            Request::Wait { task: Task::Scrub } => self.wait(stream),
            Request::Control { task: Task::Scan, action } => self.scan.control(action),
            Request::Wait { task: Task::Scan } => self.scan.wait(stream),
            Request::Control { task: Task::Mirror, action } => self.mirror.control(action, stream),
            Request::Wait { task: Task::Mirror } => self.mirror.wait(stream),
            Request::Mirror(request) => self.mirror.answer(request, stream),
            Request::Scan(request) => self.scan.answer(request, stream),
            Request::Integrity(request) => self.integrity.answer(request, stream),
        })
    }

    fn status(&self) -> Status {
        let (engine, settings, foreign_traffic) = self.site.engine.call(|core, now| {
            (core.engine.status(now), core.engine.settings(), core.foreign_traffic)
        });
        let options = options::describe(&settings).collect();
        let mut status = Status { engine, options, foreign_traffic, ..self.fixed.clone() };
        status.warnings.extend(self.site.shared.save_failure());
        self.scan.describe(&mut status);
        self.integrity.describe(&mut status);
        self.mirror.describe(&mut status);
        self.victims.describe(&mut status.engine);
        status
    }

    fn set(&self, changes: Vec<String>) -> Answer {
        let summary = shown(changes.join(","));
        let usage = |message| (Refusal::Usage, message);
        let present = self.site.engine.call(|core, _| core.engine.settings());
        options::changed(present, &changes).map_err(|refusal| usage(refusal.0))?;
        self.scan.set(&changes)?;
        self.site.engine.call(move |core, now| {
            if let Ok(settings) = options::changed(core.engine.settings(), &changes) {
                core.engine.set(now, settings);
            }
        });
        info!("set {summary}");
        Ok(Value::Null)
    }

    fn control(&self, action: Action) -> Answer {
        let control = match action {
            Action::Start => Control::Start,
            Action::Pause => Control::Pause,
            Action::Resume => Control::Resume,
            Action::Cancel => Control::Cancel,
        };
        self.site.engine.call(move |core, now| {
            core.engine.control_scrub(now, control);
            if control == Control::Pause {
                core.tell_waiters(Verdict::Paused);
            }
        });
        info!("scrub: {action:?}");
        self.site.saver.save_now(SAVE_PATIENCE);
        Ok(Value::Null)
    }

    fn wait(&self, stream: &UnixStream) -> Answer {
        let (waiter, ending) = bounded(1);
        let waiter = Arc::new(waiter);
        let registered = waiter.clone();
        let has_pass = self.site.engine.call(move |core, now| {
            let scrub = core.engine.scrub_status(now);
            match (scrub.state, scrub.last_pass) {
                (TaskState::Running | TaskState::Unknown, _) => core.add_waiter(registered),
                (TaskState::Paused, _) => drop(registered.send(Verdict::Paused)),
                (TaskState::Idle, Some(end)) => drop(registered.send(core.verdict(end))),
                (TaskState::Idle, None) => return false,
            }
            true
        });
        if !has_pass {
            let message = "no pass has been started; run `lullfs scrub start` first";
            return Err((Refusal::Failed, message.into()));
        }
        while !has_hung_up(stream) {
            if let Ok(verdict) = ending.recv_timeout(Duration::from_secs(2)) {
                self.site.saver.save_now(SAVE_PATIENCE);
                if verdict == Verdict::Damaged {
                    // So that a status right after this has the paths.
                    let mut errors = self.site.engine.call(|core, _| core.engine.damage());
                    self.victims.name_patiently(&mut errors);
                }
                return Ok(json!(verdict));
            }
        }
        Err((Refusal::Failed, "the client has gone".into()))
    }
}

pub(super) fn has_hung_up(stream: &UnixStream) -> bool {
    poll(&mut [PollFd::new(stream, PollFlags::empty())], Some(&Timespec::default())) == Ok(1)
}

fn read_line(mut stream: &UnixStream) -> io::Result<Vec<u8>> {
    let (start, mut line, mut part) = (Instant::now(), Vec::new(), [0; 4096]);
    while line.len() as u64 <= REQUEST_LIMIT {
        let left = PATIENCE.checked_sub(start.elapsed()).ok_or(io::ErrorKind::TimedOut)?;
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

fn respond(mut stream: &UnixStream, answer: Answer) {
    let response =
        answer.map_or_else(|(kind, message)| Response::Error { kind, message }, Response::Ok);
    let _ = stream.set_write_timeout(Some(PATIENCE));
    let _ = stream.write_all(&encode(response));
}
