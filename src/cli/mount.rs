//! `mount` and `export`, for the command and for the mount(8) helper.

use std::path::Path;

use anyhow::Result;

use super::complain;
use crate::client::Client;
use crate::daemon::kernel::file_system;
use crate::daemon::kernel::server::Server;
use crate::daemon::launch::Launch;
use crate::daemon::options::Options;

pub fn mount(device: &Path, dir: &Path, options: Options) -> Result<()> {
    if options.remount {
        return remount(&Client::at(dir)?, options);
    }
    Launch { device, dir, options, profile: None }.mount().map(report)
}

pub fn export(device: &Path, dir: &Path, options: Options) -> Result<()> {
    Launch { device, dir, options, profile: None }.export().map(report)
}

fn report(server: Server) {
    server.warnings.iter().for_each(|warning| complain(&format!("warning: {warning}")));
}

/// mount(8) repeats all the options from fstab, so those that are fixed are passed over.
fn remount(client: &Client, mut options: Options) -> Result<()> {
    if let Some(fstype) = client.status()?.fstype {
        file_system::vet_options(&fstype, &mut options)?;
    }
    file_system::remount(client.dir(), &options)?;
    Ok(client.set(&options.changes)?)
}
