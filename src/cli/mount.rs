//! `mount` and `export`, for the command and for the mount(8) helper.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::complain;
use crate::client::Client;
use crate::daemon::file_system;
use crate::daemon::launch::Launch;
use crate::host::mount_table::Mount;
use crate::host::server::Server;
use crate::host::{mounting, reclaim};
use crate::service::options::Options;

const TAGS: [&str; 4] = ["UUID=", "LABEL=", "PARTUUID=", "PARTLABEL="];

pub fn mount(device: &Path, dir: &Path, options: Options) -> Result<()> {
    if options.remount {
        return remount(&Client::at(dir)?, options);
    }
    let device = &resolve(device);
    if !options.nofail || device.exists() {
        settle(&Launch { device, dir, options, profile: None }.mount()?, dir);
        Mount::holding(dir).iter().for_each(|(mount, _)| mounting::name_umount_helper(mount));
    }
    Ok(())
}

/// The device that a name such as `UUID=...` stands for, as in fstab.
fn resolve(device: &Path) -> PathBuf {
    let name = device.as_os_str().as_bytes();
    let is_tag = TAGS.iter().any(|tag| name.starts_with(tag.as_bytes())) && !device.exists();
    let found = is_tag.then(|| mounting::system_program("findfs").arg(device).output().ok());
    let found = found.flatten().filter(|output| output.status.success());
    found.map_or(device.into(), |output| OsStr::from_bytes(output.stdout.trim_ascii()).into())
}

pub fn export(device: &Path, dir: &Path, options: Options) -> Result<()> {
    let device = &resolve(device);
    Launch { device, dir, options, profile: None }.export().map(|server| settle(&server, dir))
}

fn settle(server: &Server, dir: &Path) {
    let mortal = hand_to_systemd(dir).err().map(|error| {
        format!("the daemon has no systemd unit, so logging out may end it: {error:#}")
    });
    let warnings = server.warnings.iter().chain(&mortal).map(String::as_str);
    warnings.chain(reclaim::warning()).for_each(|warning| complain(&format!("warning: {warning}")));
}

/// Otherwise the daemon would be ended with the session or the unit that started it.
fn hand_to_systemd(dir: &Path) -> Result<()> {
    if !Path::new("/run/systemd/system").is_dir() || !rustix::process::geteuid().is_root() {
        return Ok(());
    }
    let unit = format!("lullfs@{}.service", Client::at(dir)?.status()?.pid);
    let output = mounting::system_program("systemctl").args(["start", &unit]).output()?;
    let said = String::from_utf8_lossy(output.stderr.trim_ascii());
    ensure!(output.status.success(), "{said} (`lullfs setup` installs the unit)");
    Ok(())
}

/// mount(8) repeats all the options from fstab, so those that are fixed are passed over.
fn remount(client: &Client, mut options: Options) -> Result<()> {
    let status = client.status()?;
    let has_checksums = status.engine.integrity.is_some_and(|integrity| integrity.checksums);
    if options.integrity.has_checksums() && !has_checksums {
        complain("warning: a remount cannot add checksums or parity; unmount, and mount again");
    }
    if let Some(fstype) = status.fstype {
        file_system::validate_options(&fstype, &mut options)?;
    }
    mounting::remount(client.dir(), options.flags, &options.file_system)?;
    Ok(client.set(&options.changeable)?)
}
