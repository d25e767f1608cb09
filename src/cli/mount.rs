//! `mount` and `export`, for the command and for the mount(8) helper.

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::complain;
use crate::client::Client;
use crate::daemon::file_system;
use crate::daemon::launch::Launch;
use crate::daemon::sharing::{Served, Turn};
use crate::host::device::SysBlock;
use crate::host::fstab::Source;
use crate::host::mount_table::Mount;
use crate::host::server::Server;
use crate::host::{mounting, reclaim, systemd, twins};
use crate::service::options::Options;
use crate::text::shown;

pub fn mount(device: &Path, dir: &Path, mut options: Options) -> Result<()> {
    if options.remount {
        return remount(&Client::at(dir)?, options);
    }
    let device = &resolve(device, &mut options)?;
    if options.nofail && !device.exists() {
        return Ok(());
    }
    let (remarks, mut rests_on) = (options.remarks.clone(), options.folders());
    let turn = Turn::take(device);
    let pid = match Served::find(device) {
        Some(served) => {
            served.mount(device, dir, options)?.iter().for_each(|text| warn(text));
            served.pid()
        }
        None => settle(&Launch { device, dir, options, profile: None }.mount()?),
    };
    drop(turn);
    let Ok((mount, _)) = Mount::holding(dir) else { return Ok(()) };
    mounting::name_umount_helper(&mount, &remarks);
    if systemd::is_in_charge() {
        rests_on.extend(device.is_file().then(|| device.clone()));
        let below = mount.tag().and_then(|tag| SysBlock::of(tag.device()?));
        if let Err(error) = systemd::order_mount(pid, &mount.point, below, &rests_on) {
            warn(&format!("a shutdown may close the device before it unmounts it: {error:#}"));
        }
    }
    Ok(())
}

/// The device that `name` stands for, as in fstab. Where a copy has the same UUID, it is never left
/// to chance which of them that is.
pub fn resolve(name: &Path, options: &mut Options) -> Result<PathBuf> {
    let source = Source(name.into());
    options.is_named_by_contents |= source.fits_copies();
    let found = source.device();
    if options.is_named_by_contents
        && let Some(original) = twins::choose(&found, &options.state_root())?
    {
        let (copy, original) = (shown(found), original.node());
        warn(&format!("{copy} seems to be a copy of {}, which is used instead", shown(&original)));
        return Ok(original);
    }
    Ok(found)
}

pub fn export(device: &Path, dir: &Path, mut options: Options) -> Result<()> {
    let device = &resolve(device, &mut options)?;
    Launch { device, dir, options, profile: None }.export().map(|server| _ = settle(&server))
}

fn warn(warning: &str) {
    complain(&format!("warning: {warning}"));
}

/// Returns the daemon's process number.
fn settle(server: &Server) -> u32 {
    server.warnings.iter().map(String::as_str).chain(reclaim::warning()).for_each(warn);
    if systemd::is_in_charge()
        && let Err(error) = systemd::keep_daemon(server.pid())
    {
        warn(&format!(
            "the daemon has no systemd unit, so logging out may end it: {error:#} (`lullfs setup` \
             installs the unit)"
        ));
    }
    server.pid()
}

/// mount(8) repeats all the options from fstab, so those that are fixed are passed over.
fn remount(client: &Client, mut options: Options) -> Result<()> {
    let status = client.status()?;
    let has_checksums = status.engine.integrity.is_some_and(|integrity| integrity.checksums);
    if options.integrity.has_checksums() && !has_checksums {
        warn("a remount cannot add checksums or parity; unmount, and mount again");
    }
    if let Some(fstype) = status.fstype {
        file_system::validate_options(&fstype, &mut options)?;
    }
    mounting::remount(client.dir(), options.flags, &options.file_system)?;
    Ok(client.set(&options.changeable)?)
}
