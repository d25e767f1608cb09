//! Builds a mount or an export, and leaves nothing behind if it cannot.

use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use rustix::fs::Access as Permission;

use super::calibration::profile_for;
use super::file_system;
use super::serve::{Plan, serve};
use crate::drive::Profile;
use crate::host::claim::claim;
use crate::host::device::Access;
use crate::host::disk_file::LOOP_REQUESTS;
use crate::host::loop_device::{HiddenMount, LoopKind, limit_requests, resemble};
use crate::host::mount_table::Tag;
use crate::host::probe::Contents;
use crate::host::server::Server;
use crate::host::state_folder::Identity;
use crate::host::{state_root, volume};
use crate::service::options::{Options, Usage, unknown_option};
use crate::text::{cause, shown};

/// What is to be served, and where. The calling process must have no other thread.
pub struct Launch<'a> {
    pub device: &'a Path,
    pub dir: &'a Path,
    pub options: Options,
    /// Takes the place of the one that the options lead to.
    pub profile: Option<Profile>,
}

impl Launch<'_> {
    /// Returns once the file system is usable.
    pub fn mount(self) -> Result<Server> {
        if !rustix::process::geteuid().is_root() {
            bail!("mounting takes root; without it, `lullfs export` serves the disk as a file");
        }
        // As with mount(8), a block device stays writable under `ro`, for replaying a journal
        // and for a remount, and an image does not.
        let read_only = self.options.is_read_only() && self.device.is_file();
        let (mut plan, contents) = self.plan(read_only, false)?;
        let fstype = contents.fstype(plan.device.path(), plan.options.fstype.as_deref())?;
        // Only by discards does a log learn what is free. The user's `nodiscard` comes later, and wins.
        if plan.log.is_some() && ["ext4", "xfs", "btrfs"].contains(&fstype.as_str()) {
            plan.options.file_system.insert(0, "discard".into());
        }
        file_system::validate_options(&fstype, &mut plan.options)?;
        plan.fstype = Some(fstype.clone());
        let kind = if plan.device.is_writable() { LoopKind::Writable } else { LoopKind::ReadOnly };
        if kind == LoopKind::ReadOnly {
            plan.options.flags |= rustix::mount::MountFlags::RDONLY;
        }
        let (device, sector) = (plan.device.path().to_owned(), plan.device.logical_sector());
        let disk = plan.device.disk();
        let (dir, name, options) = (plan.dir.clone(), plan.tag.to_string(), plan.options.clone());

        let (hidden, connection) = HiddenMount::new()?;
        let server = start(plan, Some(connection))?;
        let mounted = hidden.attach(&name, sector, kind).and_then(|upper| {
            server.tell(&upper.name);
            limit_requests(&upper.name, LOOP_REQUESTS);
            disk.inspect(|disk| resemble(&upper.name, disk));
            file_system::mount(&device, &upper.path, &dir, &fstype, &options)
        });
        if mounted.is_err() {
            // Nothing holds the loop device any more, so the whole stack is coming down.
            server.wait(Duration::from_secs(30));
        }
        mounted.map(|()| server)
    }

    /// Returns once `disk` in the folder is usable.
    pub fn export(self) -> Result<Server> {
        if let Some(option) = self.options.file_system.first() {
            bail!(unknown_option(option, "an export"));
        }
        ensure!(
            !self.options.remount,
            Usage("an export cannot be remounted; use `lullfs set`".into())
        );
        let read_only = self.options.is_read_only();
        start(self.plan(read_only, true)?.0, None)
    }

    fn plan(self, read_only: bool, is_export: bool) -> Result<(Plan, Contents)> {
        let Self { device, dir, options, profile } = self;
        let dir = mount_point(dir)?;
        let state_root = state_root_for(&options, &dir)?;
        if let Some(program) = &options.on_event {
            let runs =
                program.is_file() && rustix::fs::access(program, Permission::EXEC_OK).is_ok();
            ensure!(runs, "on_event={} is not a program; give the path of one", shown(program));
        }
        let mut warnings = crate::service::validate(&options, &dir, is_export)?;
        let access = if read_only { Access::ReadOnly } else { Access::ReadWrite };
        let (path, mut device) = (device, claim(device, access, &mut warnings)?);
        let mut opened = volume::open(&device, &mut warnings);
        if matches!(opened, Err(error) if error.allows_reading()) && options.is_read_only() {
            drop(device);
            device = claim(path, Access::ReadOnly, &mut warnings)?;
            opened = volume::open(&device, &mut warnings);
        }
        let (log, contents) = opened.map_err(|error| volume::refusal(&device, error))?;
        if log.is_some() {
            options.integrity.validate_for_log(&mut warnings)?;
        }
        if !device.is_direct() {
            let path = shown(device.path());
            warnings
                .push(format!("{path} allows no direct I/O, so a scrub may read the page cache"));
        }
        let profile = match profile {
            None => profile_for(&device, &options, &mut warnings)?,
            given => given,
        };
        let log_id = log.as_ref().map(|log| format!("{:032x}", log.layout().superblock.id));
        let (tag, identity) = (
            Tag::new(device.metadata())?,
            Identity::of(&device, log_id.as_deref().or(contents.uuid())),
        );
        let fstype = None;
        Ok((
            Plan {
                device,
                log,
                dir,
                tag,
                fstype,
                options,
                state_root,
                identity,
                uuid: contents.uuid().map(String::from),
                profile,
                warnings,
            },
            contents,
        ))
    }
}

pub(super) fn state_root_for(options: &Options, dir: &Path) -> Result<PathBuf> {
    let state_root = options.state_root();
    ensure!(
        !state_root::resolve(&state_root).starts_with(dir),
        "the state folder {} would be on the served disk, under {}, where the daemon would wait \
         on itself; name a folder on another disk with state=",
        shown(&state_root),
        shown(dir)
    );
    Ok(state_root)
}

pub(super) fn mount_point(dir: &Path) -> Result<PathBuf> {
    let plain = dir.canonicalize().and_then(|plain| Ok((plain.metadata()?.is_dir(), plain)));
    match plain {
        Ok((true, plain)) => Ok(plain),
        Ok((false, _)) => bail!("the mount point {} is not a directory", shown(dir)),
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
            bail!("the mount point {} does not exist; make it first", shown(dir))
        }
        Err(error) if error.kind() == std::io::ErrorKind::NotConnected => {
            bail!("{} is still mounted, though its daemon has ended; unmount it first", shown(dir))
        }
        Err(error) => Err(anyhow!("the mount point {}: {}", shown(dir), cause(error))),
    }
}

fn start(plan: Plan, connection: Option<OwnedFd>) -> Result<Server> {
    let held = [plan.device.as_fd()].into_iter().chain(connection.as_ref().map(AsFd::as_fd));
    let keep: Vec<_> = held.map(|fd| fd.as_raw_fd()).collect();
    Server::start(&keep, |starter| serve(plan, connection, starter))
}
