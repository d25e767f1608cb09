//! The process that freezes the file system, and the daemon's handle on it.
//!
//! It thaws when told, when the daemon goes, and in any case after a time. If it is killed, the
//! daemon starts another to thaw.

use std::io;
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use crossbeam_channel::{Receiver, Sender, bounded};
use rustix::fs::OFlags;
use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use tracing::error;

use super::helper::{self, Line};
use crate::host::freeze::{freeze, thaw};
use crate::host::gate::Gate;
use crate::host::mount_table::Mount;
use crate::host::priority;
use crate::text::{Name, cause};

pub const ROLE: &str = "freezer";
pub const LONGEST_FREEZE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Step {
    /// Writes back what is cached, so that the freeze has little to do.
    Sync,
    Freeze,
    /// It succeeds only if the file system has been frozen throughout.
    Thaw,
}

pub type Reply = Result<(), String>;

/// The daemon's tag, and where it was mounted.
type Place = (String, Name);

/// Dropping it thaws.
pub struct Freezer {
    steps: Sender<Step>,
    pub replies: Receiver<Reply>,
    socket: UnixStream,
}

impl Freezer {
    pub fn start(place: Place) -> io::Result<Self> {
        let (mut child, mut line) = helper::start(ROLE, &[])?;
        let socket = line.socket().try_clone()?;
        let ((steps, asked), (reply, replies)) = (bounded(1), bounded(1));
        std::thread::Builder::new().name("freezer".into()).spawn(move || {
            // The one before may have yet to thaw, and would then end this one's freeze.
            static TURN: Mutex<()> = Mutex::new(());
            let (_turn, mut may_be_frozen) = (TURN.lock(), false);
            let _ = line.say(&place);
            for step in asked {
                may_be_frozen |= step == Step::Freeze;
                let heard = line.say(&step).and_then(|()| line.hear());
                let _ =
                    reply.send(heard.unwrap_or_else(|_| Err("the freeze ended too soon".into())));
            }
            let _ = line.socket().shutdown(Shutdown::Both);
            if may_be_frozen & !child.wait().is_ok_and(|status| status.success())
                && let Err(error) = thaw_for_the_dead(&place)
            {
                error!("the file system may be frozen; run `fsfreeze -u`: {}", cause(error));
            }
        })?;
        Ok(Self { steps, replies, socket })
    }

    /// The step before must have been answered.
    pub fn ask(&self, step: Step) {
        let _ = self.steps.try_send(step);
    }
}

impl Drop for Freezer {
    fn drop(&mut self) {
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}

fn thaw_for_the_dead(place: &Place) -> io::Result<()> {
    let (mut child, mut line) = helper::start(ROLE, &[])?;
    let heard = line.say(place).and_then(|()| line.say(&Step::Thaw)).and_then(|()| line.hear());
    drop(line);
    child.wait()?;
    heard.and_then(|reply: Reply| reply.map_err(io::Error::other))
}

/// The top folder, through a mount of its own that keeps nobody from unmounting.
fn enter(gate: &mut Gate, tag: &str) -> Result<OwnedFd> {
    let hidden = "the file system is not mounted where its daemon can reach it";
    let root = gate.enter()?.context(hidden)?;
    let (mount, _) = Mount::holding(gate.point())?;
    ensure!(mount.tag().is_some_and(|own| own.to_string() == tag), hidden);
    Ok(root.open(Path::new(""), OFlags::DIRECTORY)?)
}

/// If it ends with success, it has left nothing frozen.
pub fn run(mut line: Line) -> io::Result<()> {
    let _ = priority::avoid_oom_killer();
    let (tag, dir): Place = line.hear()?;
    let mut gate = Gate::new(tag.clone(), dir.0)?;
    let (mut frozen, mut has_frozen) = (None, false);
    while let Ok(step) = line.hear() {
        let failed =
            |what: &str, errno: Errno| anyhow!("cannot {what} the file system: {}", cause(errno));
        let result = match step {
            Step::Sync => enter(&mut gate, &tag)
                .and_then(|top| rustix::fs::syncfs(top).map_err(|errno| failed("sync", errno))),
            Step::Freeze => enter(&mut gate, &tag).and_then(|top| {
                line.socket().set_read_timeout(Some(LONGEST_FREEZE + Duration::from_secs(2)))?;
                has_frozen = true;
                match freeze(&top) {
                    Ok(()) => frozen = Some(top),
                    // Whoever froze it will thaw it.
                    Err(Errno::BUSY) => {}
                    Err(errno) => return Err(failed("freeze", errno)),
                }
                Ok(())
            }),
            Step::Thaw if has_frozen => match frozen.take() {
                Some(top) => {
                    thaw(top).map_err(|_| anyhow!("something else thawed the file system"))
                }
                None => enter(&mut gate, &tag).and_then(|top| match freeze(&top) {
                    Err(Errno::BUSY) => Ok(()),
                    result => {
                        frozen = result.ok().map(|()| top);
                        Err(anyhow!("whatever had frozen the file system thawed it too soon"))
                    }
                }),
            },
            Step::Thaw => enter(&mut gate, &tag).map(|top| _ = thaw(top)),
        };
        if line.say(&result.map_err(|error| error.to_string())).is_err() {
            break;
        }
    }
    Ok(frozen.map_or(Ok(()), thaw)?)
}
