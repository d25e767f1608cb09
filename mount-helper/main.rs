//! `mount.lullfs`: what mount(8) runs for `-t lullfs`, from the command line or from fstab.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::Parser;
use lullfs::cli::{complain, is_usage};
use lullfs::daemon::options::{Options, Usage};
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
    let mut options = Options::parse(&arguments.options)?;
    options.sloppy = arguments.sloppy;
    let subtype = arguments.kind.as_deref().and_then(|kind| kind.strip_prefix("lullfs."));
    options.fstype = options.fstype.or(subtype.map(String::from));
    if arguments.fake || (options.nofail && !options.remount && !device.exists()) {
        return Ok(());
    }
    ensure!(rustix::process::geteuid().is_root(), Usage("only root may mount lullfs".into()));
    lullfs::cli::mount::mount(device, dir, options)?;
    if arguments.verbose {
        complain(&format!("{} is mounted on {}", shown(device), shown(dir)));
    }
    Ok(())
}

fn main() -> ExitCode {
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
