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

mod backup;
mod file;
mod mirror;
mod reading;
mod repair;
mod scan;
mod stream;
mod units;

use std::path::Path;
use std::time::Duration;

pub use self::mirror::*;
pub use self::repair::*;
pub use self::scan::*;
pub use self::stream::Stream;
pub use self::units::{ReadId, Unit, Units, Via};
use crate::host::mounting;
use crate::host::server::Process;
use crate::protocol::Request;
use crate::protocol::connection::Daemon;
pub use crate::protocol::connection::Error;
pub use crate::protocol::health::HealthStatus;
pub use crate::protocol::{
    Action, BytesFrom, CleanerReads, DamageKind, DamageReport, DoubtStatus, EngineStatus,
    ForegroundStatus, GapStatus, IdleStatus, IntegrityStatus, LearningState, LearningStatus,
    LogStatus, ParityStatus, PassEnd, ReadBackStatus, Refusal, RetryStatus, Status, Task,
    TaskState, TaskStatus, Verdict,
};
use crate::text::cause;

/// For a daemon to flush the disk and save its state.
const ENDING: Duration = Duration::from_secs(45);

/// A mount or an export. Each call makes a connection of its own.
#[derive(Clone, Debug)]
pub struct Client(Daemon);

impl Client {
    /// `dir` is the mount point, spelt in any way.
    pub fn at(dir: impl AsRef<Path>) -> Result<Self, Error> {
        Daemon::at(dir.as_ref()).map(Self)
    }

    /// Every mount and export in this mount namespace, once each.
    pub fn all() -> Result<Vec<Self>, Error> {
        Ok(Daemon::all()?.into_iter().map(Self).collect())
    }

    /// The mount point.
    pub fn dir(&self) -> &Path {
        self.0.dir()
    }

    pub fn status(&self) -> Result<Status, Error> {
        self.0.ask(Request::Status)
    }

    /// Every damaged range, where `status` lists only the first.
    pub fn errors(&self) -> Result<Vec<DamageReport>, Error> {
        self.0.ask(Request::Errors)
    }

    /// Applies all of `options`, each `NAME=VALUE`, or none. It waits while new rules are compiled.
    pub fn set(&self, options: &[impl AsRef<str>]) -> Result<(), Error> {
        self.0.ask_and_wait(Request::Set {
            options: options.iter().map(|text| text.as_ref().into()).collect(),
        })
    }

    pub fn control(&self, task: Task, action: Action) -> Result<(), Error> {
        self.control_named(task.name(), action)
    }

    /// The same for any task that the status lists, such as one of a later release.
    pub fn control_named(&self, task: &str, action: Action) -> Result<(), Error> {
        // A mirror waits for its target.
        let is_prompt = task != Task::Mirror.name();
        self.0
            .exchange(Request::Control { task: task.into(), action }, &[], is_prompt)
            .map(|((), _)| ())
    }

    /// Returns when the pass under way ends or is paused. With none, it tells of the latest.
    pub fn wait(&self, task: Task) -> Result<Verdict, Error> {
        self.wait_named(task.name())
    }

    /// The same for any task that the status lists.
    pub fn wait_named(&self, task: &str) -> Result<Verdict, Error> {
        self.0.ask_and_wait(Request::Wait { task: task.into() })
    }

    /// Unmounts, and waits for the daemon to end unless it serves other mount points too.
    pub fn unmount(self) -> Result<(), Error> {
        // A log volume answers writes from memory, and the unmount could not tell of their loss.
        let is_log =
            self.0.mount.is_export() && self.status().is_ok_and(|own| own.engine.log.is_some());
        let disk = is_log.then(|| std::fs::File::open(self.dir().join("disk")));
        let flushed = disk.and_then(Result::ok).map_or(Ok(()), |disk| disk.sync_data());
        let daemon = self.0.connect().ok().and_then(|(_, peer)| Process::open(peer.pid).ok());
        mounting::unmount(&self.0.mount).map_err(|error| Error::Other(format!("{error:#}")))?;
        let still_needed = Self::all()?.iter().any(|other| other.0.tag == self.0.tag);
        if still_needed || daemon.is_none_or(|daemon| daemon.wait(ENDING)) {
            let lost =
                |error| format!("it is unmounted, but its last writes failed: {}", cause(error));
            return flushed.map_err(|error| self.0.failure(&lost(error)));
        }
        Err(self.0.failure("it is unmounted, but its daemon still has the device; another mount namespace may hold the mount"))
    }
}
