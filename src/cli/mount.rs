//! `mount` and `export`, for the command and for the mount(8) helper.

use std::path::Path;

use anyhow::{Result, ensure};

use super::complain;
use crate::client::Client;
use crate::daemon::kernel::file_system;
use crate::daemon::kernel::mount_table::Mount;
use crate::daemon::kernel::reclaim;
use crate::daemon::kernel::server::Server;
use crate::daemon::launch::Launch;
use crate::daemon::options::Options;

pub fn mount(device: &Path, dir: &Path, options: Options) -> Result<()> {
    if options.remount {
        return remount(&Client::at(dir)?, options);
    }
    settle(&Launch { device, dir, options, profile: None }.mount()?, dir);
    name_umount_helper(dir);
    Ok(())
}

pub fn export(device: &Path, dir: &Path, options: Options) -> Result<()> {
    Launch { device, dir, options, profile: None }.export().map(|server| settle(&server, dir))
}

fn settle(server: &Server, dir: &Path) {
    let mortal = hand_to_systemd(dir).err().map(|error| {
        format!("the daemon has no systemd unit, so logging out may end it: {error:#}")
    });
    let warnings = server.warnings.iter().chain(&mortal).map(String::as_str);
    warnings.chain(reclaim::warning()).for_each(|warning| complain(&format!("warning: {warning}")));
}

/// umount(8) goes by the type on top, unless its own table of mounts names a helper.
fn name_umount_helper(dir: &Path) {
    if let (true, Ok((mounted, _))) =
        (Path::new("/sbin/umount.lullfs").exists(), Mount::holding(dir))
    {
        let mut mount = file_system::system_program("mount");
        mount.args(["--fake", "--internal-only", "--types=lullfs", "--options=helper=lullfs"]);
        let _ = mount.arg(mounted.source).arg(mounted.point).output();
    }
}

/// Otherwise the daemon would be ended with the session or the unit that started it.
fn hand_to_systemd(dir: &Path) -> Result<()> {
    if !Path::new("/run/systemd/system").is_dir() || !rustix::process::geteuid().is_root() {
        return Ok(());
    }
    let unit = format!("lullfs@{}.service", Client::at(dir)?.status()?.pid);
    let output = file_system::system_program("systemctl").args(["start", &unit]).output()?;
    let said = String::from_utf8_lossy(output.stderr.trim_ascii());
    ensure!(output.status.success(), "{said} (`lullfs setup` installs the unit)");
    Ok(())
}

/// mount(8) repeats all the options from fstab, so those that are fixed are passed over.
fn remount(client: &Client, mut options: Options) -> Result<()> {
    if let Some(fstype) = client.status()?.fstype {
        file_system::vet_options(&fstype, &mut options)?;
    }
    file_system::remount(client.dir(), &options)?;
    Ok(client.set(&options.changes)?)
}
