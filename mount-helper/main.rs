//! `mount.lullfs`: what mount(8) runs for `-t lullfs`, from the command line or from fstab.

mod fsck;
mod generator;
mod keep;
mod shutdown;
mod sleep;
mod table;
mod umount;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::Parser;
use lullfs::cli::mount::{mount, resolve};
use lullfs::cli::{complain, is_usage};
use lullfs::client::Client;
use lullfs::host::fstab::{Fstab, Line};
use lullfs::host::mount_table::{Mount, Tag};
use lullfs::host::state_root;
use lullfs::service::options::{Options, Usage};
use lullfs::text::shown;

/// mount(8)'s codes for bad usage or permission, and for a mount that failed.
const USAGE: u8 = 1;
const MOUNT_FAILED: u8 = 32;

/// The mount(8) helper of lullfs. Install it as /sbin/mount.lullfs.
#[derive(Parser)]
#[command(name = "mount.lullfs", version)]
struct Arguments {
    device: PathBuf,
    dir: PathBuf,
    /// Options, separated by commas; see `lullfs mount --help`
    #[arg(short)]
    options: Vec<OsString>,
    /// Drop options that nobody knows
    #[arg(short)]
    sloppy: bool,
    /// Check the options, but do not mount
    #[arg(short)]
    fake: bool,
    /// Ignored
    #[arg(short)]
    no_mtab: bool,
    /// Say what has been mounted
    #[arg(short)]
    verbose: bool,
    /// Refused; run mount under nsenter instead
    #[arg(short = 'N')]
    namespace: Option<OsString>,
    /// lullfs, or lullfs.TYPE for fstype=TYPE
    #[arg(short = 't', value_name = "TYPE")]
    kind: Option<String>,
}

fn run(arguments: Arguments) -> Result<()> {
    let Arguments { device, dir, .. } = &arguments;
    let unsupported = || Usage("-N is not supported; run mount under nsenter instead".into());
    ensure!(arguments.namespace.is_none(), unsupported());
    let fstab = Fstab::read();
    let is_this =
        |line: &&Line| state_root::resolve(&line.point) == *dir && line.source.leads_to(device);
    let line = fstab.of_lullfs().find(is_this);
    let shared = line.map(|line| table::shared_options(&fstab, line)).unwrap_or_default();
    let mut options = Options::parse(&[shared, arguments.options.clone()].concat())?;
    if let Some(line) = line {
        // mount(8) has resolved the name, and keeps `x-*` from its helpers.
        options.is_named_by_contents = line.source.fits_copies();
        let remarks = Options::parse(std::slice::from_ref(&line.options)).map(|own| own.remarks);
        options.remarks.extend(remarks.unwrap_or_default());
    }
    options.sloppy = arguments.sloppy;
    let subtype = arguments.kind.as_deref().and_then(|kind| kind.strip_prefix("lullfs."));
    options.fstype = options.fstype.or(subtype.map(String::from));
    if arguments.fake {
        return Ok(());
    }
    ensure!(rustix::process::geteuid().is_root(), Usage("only root may mount lullfs".into()));
    // `mount -a` sees only the loop device, so it cannot tell by itself that a line is done.
    if options.remount || !is_mounted(device, dir, &options) {
        mount(device, dir, options)?;
    }
    if arguments.verbose && device.exists() {
        complain(&format!("{} is mounted on {}", shown(device), shown(dir)));
    }
    Ok(())
}

fn is_mounted(device: &Path, dir: &Path, options: &Options) -> bool {
    let serves = |tag: Tag| {
        let is_its = |device: &Path| device.metadata().is_ok_and(|own| tag.answers_for(&own));
        is_its(device) || resolve(device, &mut options.clone()).is_ok_and(|meant| is_its(&meant))
    };
    Mount::holding(dir).is_ok_and(|(mount, plain)| {
        plain == mount.point && !mount.is_export() && mount.tag().is_some_and(serves)
    }) && Client::at(dir).is_ok_and(|client| client.status().is_ok())
}

fn main() -> ExitCode {
    if let Some(code) = lullfs::cli::run_if_helper() {
        return code;
    }

    let failed = |code: u8| {
        move |error: anyhow::Error| {
            complain(&format!("{error:#}"));
            code
        }
    };
    let ended = |result: Result<()>| result.map_or_else(failed(USAGE), |()| 0).into();
    match &std::env::args_os().skip(1).collect::<Vec<_>>()[..] {
        [mode, rest @ ..] if mode == "--fsck" => {
            return fsck::run(rest).unwrap_or_else(failed(fsck::OPERATIONAL_ERROR)).into();
        }
        [mode, rest @ ..] if mode == "--umount" => {
            return umount::run(rest).unwrap_or_else(failed(USAGE)).into();
        }
        [mode, pid] if mode == "--keep" => return ended(keep::run(&shown(pid))),
        [mode, units] if mode == "--generate" => return ended(generator::run(units.as_ref())),
        [mode, when] if mode == "--sleep" && when == "pre" => return ended(sleep::before()),
        [mode, when] if mode == "--sleep" && when == "post" => return ended(sleep::after()),
        [mode] if mode == "--shutdown" => return ended(shutdown::run()),
        _ => {}
    }
    match Arguments::try_parse().map(run) {
        Ok(Ok(())) => ExitCode::SUCCESS,
        Ok(Err(error)) => {
            complain(&format!("{error:#}"));
            ExitCode::from(if is_usage(&error) { USAGE } else { MOUNT_FAILED })
        }
        Err(error) => {
            let _ = error.print();
            ExitCode::from(if error.use_stderr() { USAGE } else { 0 })
        }
    }
}
