//! Watches and controls a running mount, and reads from it with the disk's spare time.
//!
//! ```no_run
//! use lullfs::client::{Action, Client, Task, Verdict};
//!
//! let mount = Client::at("/srv")?;
//! mount.control(Task::Scrub, Action::Start)?;
//! if mount.wait(Task::Scrub)? == Verdict::Damaged {
//!     println!("{:?}", mount.errors()?);
//! }
//! # Ok::<(), lullfs::client::Error>(())
//! ```
//!
//! A [`Stream`] hands out each unit of a file or a range exactly once, in any order:
//!
//! ```no_run
//! use lullfs::client::{Client, Units};
//!
//! let mut stream = Client::at("/srv")?.stream()?;
//! stream.read_file("/srv/sales", Units::of(65_536).sample(0.8))?;
//! for unit in stream {
//!     let unit = unit?;
//!     println!("{}: {:?} bytes", unit.offset, unit.bytes().map(<[u8]>::len));
//! }
//! # Ok::<(), lullfs::client::Error>(())
//! ```

mod file;
mod mirror;
mod reading;
mod repair;
mod scan;
mod stream;
mod units;
pub(crate) mod wire;

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::net::UCred;
use rustix::net::sockopt::socket_peercred;
use serde::de::DeserializeOwned;

pub use self::mirror::*;
pub use self::repair::*;
pub use self::scan::*;
pub use self::stream::Stream;
pub use self::units::{ReadId, Unit, Units, Via};
use crate::daemon::file_system;
pub use crate::daemon::protocol::{Action, Refusal, Status, Task, Verdict};
use crate::daemon::protocol::{RESPONSE_LIMIT, Request, Response, decode, encode};
pub use crate::engine::status::{
    BytesFrom, CleanerReads, DamageKind, DamageReport, EngineStatus, ForegroundStatus, GapStatus,
    IdleStatus, IntegrityStatus, LogStatus, ParityStatus, PassEnd, ReadBackStatus, TaskState,
    TaskStatus,
};
use crate::kernel::mount_table::{Mount, Tag};
use crate::kernel::server::Process;
use crate::text::{cause, shown};

/// For any answer that needs no long work.
const PATIENCE: Duration = Duration::from_secs(10);
/// For a daemon to flush the disk and save its state.
const ENDING: Duration = Duration::from_secs(45);

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("{} is not a lullfs mount; `lullfs status` lists those that there are", shown(.0))]
    NotMounted(PathBuf),
    #[error("the daemon of {} has ended; unmount the folder if need be, and mount it again", shown(.0))]
    DaemonGone(PathBuf),
    #[error("{}: {}", shown(dir), shown(message))]
    #[non_exhaustive]
    Refused { dir: PathBuf, kind: Refusal, message: String },
    #[error("{0}")]
    Other(String),
}

/// A mount or an export. Each call makes a connection of its own.
#[derive(Clone, Debug)]
pub struct Client {
    mount: Mount,
    tag: Tag,
}

impl Client {
    /// `dir` is the mount point, spelt in any way.
    pub fn at(dir: impl AsRef<Path>) -> Result<Self, Error> {
        let dir = dir.as_ref();
        let (mount, plain) = Mount::holding(dir)
            .map_err(|error| Error::Other(format!("{}: {}", shown(dir), cause(error))))?;
        match mount.tag() {
            Some(tag) if plain == mount.point => Ok(Self { mount, tag }),
            Some(_) => Err(Error::Other(format!(
                "{} is inside the lullfs mount {}; name that instead",
                shown(dir),
                shown(mount.point)
            ))),
            None => Err(Error::NotMounted(dir.to_owned())),
        }
    }

    /// Every mount and export in this mount namespace, once each.
    pub fn all() -> Result<Vec<Self>, Error> {
        let table =
            Mount::all().map_err(|error| Error::Other(format!("/proc: {}", cause(error))))?;
        let mut clients: Vec<Self> = Vec::new();
        for mount in table {
            let is_new = |tag: &Tag| clients.iter().all(|client| client.tag != *tag);
            let tag = mount.tag().filter(is_new);
            clients.extend(tag.map(|tag| Self { mount, tag }));
        }
        Ok(clients)
    }

    /// The mount point.
    pub fn dir(&self) -> &Path {
        &self.mount.point
    }

    pub fn status(&self) -> Result<Status, Error> {
        self.ask(Request::Status)
    }

    /// Every damaged range, where `status` lists only the first.
    pub fn errors(&self) -> Result<Vec<DamageReport>, Error> {
        self.ask(Request::Errors)
    }

    /// Applies all of `options`, each `NAME=VALUE`, or none. It waits while new rules are compiled.
    pub fn set(&self, options: &[impl AsRef<str>]) -> Result<(), Error> {
        self.ask(Request::Set {
            options: options.iter().map(|text| text.as_ref().into()).collect(),
        })
    }

    pub fn control(&self, task: Task, action: Action) -> Result<(), Error> {
        self.ask(Request::Control { task, action })
    }

    /// Returns when the pass under way ends or is paused. With none, it tells of the latest.
    pub fn wait(&self, task: Task) -> Result<Verdict, Error> {
        self.ask(Request::Wait { task })
    }

    /// Unmounts, and waits for the daemon to end unless it serves other mount points too.
    pub fn unmount(self) -> Result<(), Error> {
        // A log volume answers writes from memory, and the unmount could not tell of their loss.
        let is_log =
            self.mount.is_export() && self.status().is_ok_and(|own| own.engine.log.is_some());
        let disk = is_log.then(|| std::fs::File::open(self.dir().join("disk")));
        let flushed = disk.and_then(Result::ok).map_or(Ok(()), |disk| disk.sync_data());
        let daemon = self.connect().ok().and_then(|(_, peer)| Process::open(peer.pid).ok());
        file_system::unmount(&self.mount).map_err(|error| Error::Other(format!("{error:#}")))?;
        let still_needed = Self::all()?.iter().any(|other| other.tag == self.tag);
        if still_needed || daemon.is_none_or(|daemon| daemon.wait(ENDING)) {
            let lost =
                |error| format!("it is unmounted, but its last writes failed: {}", cause(error));
            return flushed.map_err(|error| self.failure(&lost(error)));
        }
        Err(self.failure("it is unmounted, but its daemon still has the device; another mount namespace may hold the mount"))
    }

    fn failure(&self, what: &str) -> Error {
        Error::Other(format!("{}: {what}", shown(self.dir())))
    }

    fn io_failure(&self, error: io::Error) -> Error {
        use io::ErrorKind::{
            BrokenPipe, ConnectionRefused, ConnectionReset, UnexpectedEof, WouldBlock,
        };
        match error.kind() {
            ConnectionRefused | ConnectionReset | BrokenPipe | UnexpectedEof => {
                Error::DaemonGone(self.dir().to_owned())
            }
            WouldBlock => self.failure("the daemon does not answer"),
            _ => self.failure(&cause(error)),
        }
    }

    fn connect(&self) -> Result<(UnixStream, UCred), Error> {
        let connect = || {
            let stream = UnixStream::connect_addr(&self.tag.address()?)?;
            Ok((socket_peercred(&stream)?, stream))
        };
        let (peer, stream) = connect().map_err(|error| self.io_failure(error))?;
        // Anyone may take the name of a daemon that has died.
        if peer.uid.as_raw() != self.mount.owner {
            return Err(Error::DaemonGone(self.dir().to_owned()));
        }
        Ok((stream, peer))
    }

    fn refused(&self, kind: Refusal, message: String) -> Error {
        Error::Refused { dir: self.dir().to_owned(), kind, message }
    }

    fn ask<Answer: DeserializeOwned>(&self, request: Request) -> Result<Answer, Error> {
        let is_prompt = !matches!(
            request,
            Request::Wait { .. }
                | Request::Set { .. }
                | Request::Integrity(_)
                | Request::Mirror(_)
                | Request::Control { task: Task::Mirror, .. }
        );
        Ok(self.exchange(request, is_prompt)?.0)
    }

    /// Also returns the connection. An answer that is not prompt may take any time.
    fn exchange<Answer: DeserializeOwned>(
        &self,
        request: Request,
        is_prompt: bool,
    ) -> Result<(Answer, BufReader<UnixStream>), Error> {
        let mut reader = BufReader::with_capacity(64 << 10, self.connect()?.0);
        let mut line = Vec::new();
        let exchange = || {
            reader.get_ref().set_write_timeout(Some(PATIENCE))?;
            reader.get_ref().set_read_timeout(is_prompt.then_some(PATIENCE))?;
            // A daemon that refuses the connection says why without reading.
            let _ = reader.get_ref().write_all(&encode(request));
            reader.by_ref().take(RESPONSE_LIMIT).read_until(b'\n', &mut line)
        };
        if exchange().map_err(|error| self.io_failure(error))? == 0 {
            return Err(Error::DaemonGone(self.dir().to_owned()));
        }
        match decode(&line).map_err(|message| self.failure(&shown(message)))? {
            Response::Ok(answer) => Ok((answer, reader)),
            Response::Error { kind, message } => Err(self.refused(kind, message)),
        }
    }
}
