//! The host side of each feature, whole: its options, requests, status, stored state and helpers.
//!
//! A new service is a folder with an `impl Service`, and a line in the list below.

pub mod alarms;
pub mod engine;
mod growth;
pub mod health;
pub mod helper;
pub mod hook;
pub mod integrity;
pub mod journal;
mod learn;
pub mod mirror;
pub mod options;
pub mod outlets;
mod owners;
mod registry;
pub mod saver;
pub mod scan;
pub mod site;
pub mod stream;
mod swap;
mod twins;

use std::fmt::Debug;
use std::io;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde::de::DeserializeOwned;
use serde_json::Value;

use self::helper::Role;
use self::options::{Changes, Row};
use self::site::Site;
use crate::engine::Engine;
use crate::host::clock::Clock;
use crate::host::device::DeviceFile;
use crate::host::state_file::NewerFormat;
use crate::host::state_folder::Identity;
use crate::host::state_folder::VolumeFolder;
use crate::protocol::{self, Action, DamageReport, Refusal, Status};

// They are started, asked and stopped in this order.
registry::register! {
    mirror: mirror::MirrorService,
    scan: scan::ScanService,
    owners: owners::OwnersService,
    integrity: integrity::IntegrityService,
    health: health::HealthService,
    stream: stream::StreamService,
    growth: growth::GrowthService,
    swap: swap::SwapService,
    twins: twins::TwinsService,
    learn: learn::LearnService,
}

/// Why a request is refused, with a message for the user.
pub type Refused = (Refusal, String);
pub type Answer = Result<Value, Refused>;

/// The functions are in the order of a mount's life. Only `start` is required.
#[expect(unused_variables, reason = "the defaults do nothing")]
pub trait Service: Send + Sync {
    /// Its field of `Options`.
    type Options: Clone + Debug + Default
    where
        Self: Sized;
    /// What `prepare` hands to `start`.
    type Prepared: Default
    where
        Self: Sized;

    /// Its rows in the table of options.
    fn options() -> Vec<Row>
    where
        Self: Sized,
    {
        Vec::new()
    }

    /// Its helper processes.
    fn helpers() -> Vec<Role>
    where
        Self: Sized,
    {
        Vec::new()
    }

    /// Runs before the device is opened, and touches nothing under `dir`. Returns warnings.
    fn validate(options: &Options, dir: &Path, is_export: bool) -> anyhow::Result<Vec<String>>
    where
        Self: Sized,
    {
        Ok(Vec::new())
    }

    /// Fails if any of its files is of a later release. It runs before any file is changed.
    fn refuse_newer(folder: &VolumeFolder) -> Result<(), NewerFormat>
    where
        Self: Sized,
    {
        Ok(())
    }

    /// The folder has answered only after a writable mount went ahead without it.
    fn note_left_out(folder: &VolumeFolder)
    where
        Self: Sized,
    {
    }

    /// Runs before the engine does, so nothing has been written to the device yet.
    fn prepare(mount: &mut Preparation) -> anyhow::Result<Self::Prepared>
    where
        Self: Sized,
    {
        Ok(Self::Prepared::default())
    }

    /// Runs once the engine does, before any request of the file system is served.
    fn start(site: Site, prepared: Self::Prepared) -> io::Result<Self>
    where
        Self: Sized;

    /// The protocol's commands that it answers.
    fn commands(&self) -> &[&str] {
        &[]
    }

    /// `request` is the line of one of its `commands`, for `parse`. None if the service has
    /// answered by itself.
    fn answer(&self, request: &[u8], client: &UnixStream) -> Option<Answer> {
        unreachable!("a service with commands answers them")
    }

    /// The name of the task whose passes it runs, if the engine does not.
    fn task(&self) -> Option<&str> {
        None
    }

    fn control(&self, action: Action, client: &UnixStream) -> Answer {
        unreachable!("a service with a task controls it")
    }

    /// Answers with a `Verdict`, when the pass ends.
    fn wait(&self, client: &UnixStream) -> Answer {
        unreachable!("a service with a task waits for it")
    }

    /// May refuse the `options` that `changes` would lead to. It may take its time.
    fn validate_changes(&self, options: &Options, changes: &Changes) -> anyhow::Result<()> {
        Ok(())
    }

    /// Takes up `changes`, which every service has accepted, and which have led to `options`.
    fn set(&self, options: &Options, changes: &Changes) {}

    /// Adds its part to a status.
    fn describe(&self, status: &mut Status) {}

    /// Adds what it knows to the list of all damage.
    fn describe_damage(&self, reports: &mut Vec<DamageReport>) {}

    /// Runs once FUSE has ended, before the engine drains.
    fn stop(&self) {}

    /// Runs once nothing more will be written to the device.
    fn close(&self) {}
}

/// A mount whose engine has been made, and does not run yet.
pub struct Preparation<'a> {
    pub options: &'a Options,
    pub folder: Option<&'a Arc<VolumeFolder>>,
    pub device: &'a Arc<DeviceFile>,
    pub identity: &'a Identity,
    /// That of what the volume holds.
    pub uuid: Option<&'a str>,
    pub is_export: bool,
    pub engine: &'a mut Engine,
    pub clock: Clock,
    /// Those that the status shows for the whole mount, and those that are only printed.
    pub warnings: &'a mut Vec<String>,
    pub notices: &'a mut Vec<String>,
}

pub fn parse<Request: DeserializeOwned>(line: &[u8]) -> Result<Request, Refused> {
    protocol::decode(line).map_err(|why| (Refusal::Usage, why))
}

pub fn has_hung_up(peer: &UnixStream) -> bool {
    poll(&mut [PollFd::new(peer, PollFlags::empty())], Some(&Timespec::default())) == Ok(1)
}
