//! Throw-away images and mounts, for the demo and for experiments.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::mount::{MountFlags, UnmountFlags};
use tempfile::TempDir;

use super::launch::Launch;
use crate::drive::Profile;
use crate::host::mounting::system_program;
use crate::host::server::Server;
use crate::service::options::Options;
use crate::text::shown;
use crate::units::Size;

/// Reading and rewriting files then causes no I/O but their own.
const QUIET_TIMES: MountFlags = MountFlags::NOATIME.union(MountFlags::LAZYTIME);

/// Runs `command` to its end, and returns what it printed.
pub fn output_of(command: &mut Command) -> Result<String> {
    let program = shown(command.get_program());
    let output = command.output().with_context(|| format!("cannot run {program}"))?;
    ensure!(
        output.status.success(),
        "{program}: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// An image in memory, which takes only as much as is written.
pub struct Image(pub File);

impl Image {
    pub fn blank(size: Size) -> Result<Self> {
        let memory = rustix::fs::memfd_create("image", rustix::fs::MemfdFlags::CLOEXEC);
        let image = File::from(memory.context("cannot make an image in memory")?);
        image.set_len(size.0)?;
        Ok(Self(image))
    }

    /// With an ext4 that has no work of its own left to do, and that `populate` has filled.
    pub fn ext4(size: Size, populate: impl FnOnce(&Path) -> Result<()>) -> Result<Self> {
        let image = Self::blank(size)?;
        let mut mkfs = system_program("mkfs.ext4");
        mkfs.args(["-qF", "-b4096", "-m0", "-N8192", "-Elazy_itable_init=0,lazy_journal_init=0"]);
        output_of(mkfs.arg(image.path()))?;
        populate(&ScratchMount::through_lullfs(&image.path(), "scrub=off".as_ref(), None)?.dir)?;
        Ok(image)
    }

    pub fn path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd()).into()
    }
}

/// A mount in a temporary folder. Dropping it takes everything down.
pub struct ScratchMount {
    pub dir: PathBuf,
    server: Option<Server>,
    folder: TempDir,
}

impl ScratchMount {
    fn unmounted() -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("lullfs-").tempdir()?;
        let dir = folder.path().join("mount");
        std::fs::create_dir(&dir)?;
        Ok(Self { dir, server: None, folder })
    }

    /// It learns the drive only if `options` say so. The calling process must have no other thread.
    pub fn through_lullfs(
        device: &Path,
        options: &std::ffi::OsStr,
        profile: Option<Profile>,
    ) -> Result<Self> {
        let (mut mount, mut options) =
            (Self::unmounted()?, Options::parse(&["learn=off".into(), options.into()])?);
        options.state = Some(mount.folder.path().join("state"));
        options.flags |= QUIET_TIMES;
        mount.server = Some(Launch { device, dir: &mount.dir, options, profile }.mount()?);
        Ok(mount)
    }

    /// The ext4 on a block device, without lullfs.
    pub fn bare(device: &Path) -> Result<Self> {
        Self::bare_as(device, "ext4")
    }

    pub fn bare_as(device: &Path, fstype: &str) -> Result<Self> {
        let mount = Self::unmounted()?;
        rustix::mount::mount(device, &mount.dir, fstype, QUIET_TIMES, None)
            .with_context(|| format!("cannot mount {}", shown(device)))?;
        Ok(mount)
    }
}

impl Drop for ScratchMount {
    fn drop(&mut self) {
        let _ = rustix::mount::unmount(&self.dir, UnmountFlags::DETACH);
        if let Some(server) = &self.server {
            server.wait(Duration::from_secs(30));
        }
    }
}
