//! The `lullfs` command: arguments, exit codes and rendering.

mod calibrate;
mod check;
mod demo;
pub mod format;
mod helper;
mod metrics;
mod mirror;
pub mod mount;
mod render;
mod repair;
mod scan;
mod setup;
mod status;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, CommandFactory, Parser, Subcommand, ValueEnum};

pub use self::helper::run_if_helper;
use crate::client::{self, Action, Client, Refusal, Task, Verdict};
use crate::daemon::options::{Options, Usage, anchored};
use crate::text::shown;

const FAILURE: u8 = 1;
const USAGE: u8 = 2;
const DAMAGE: u8 = 3;
const INCOMPLETE: u8 = 4;
const INTERRUPTED: u8 = 5;

const OPTIONS_HELP: &str = "\
Options for -o (`lullfs set` changes the first seven, and those of the scan):
  slowdown=5%        How much background work may add to the mean response time
  max_slowdown=25%   How far a task that would miss its period may raise that
  scrub=30d|off      One pass in each period
  depth=auto|N       Requests in flight
  order=sptf         Or fcfs, clook, sstf, sptf-swN
  gaps=on|off        Whether rotational gaps are filled
  idle=on|off        Whether idle windows are used
  profile=FILE       The drive's geometry, instead of the saved calibration
  state=DIR          Where progress and logs are kept
  fstype=TYPE        The file system, instead of probing for it
  on_event=PROGRAM   Run for damage, findings and finished passes
  io=uring|threads   How requests reach the kernel
";

/// Each part is whole lines.
fn options_help() -> String {
    let rest = "Every other option of a mount goes to its file system.";
    [OPTIONS_HELP, scan::OPTIONS_HELP, repair::OPTIONS_HELP, rest].concat()
}

/// Scrubs a hard disk in its rotational gaps and idle windows, at a slowdown that you choose.
#[derive(Parser)]
#[command(name = "lullfs", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Mount the file system on DEVICE, with upkeep behind it
    #[command(after_help = options_help())]
    Mount(Target),
    /// Serve DEVICE as the file DIR/disk, which needs no root
    #[command(after_help = options_help())]
    Export(Target),
    /// Unmount DIR, and wait for its daemon to end
    #[command(alias = "unmount")]
    Umount { dir: PathBuf },
    /// Show one mount, or list them all
    Status(status::Arguments),
    /// Change the options of a running mount
    #[command(after_help = options_help())]
    Set {
        dir: PathBuf,
        #[arg(required = true, value_name = "OPTION=VALUE")]
        options: Vec<String>,
    },
    /// Control the scrub, or wait for it
    Scrub { action: TaskAction, dir: PathBuf },
    /// Control the virus scan, wait for it, or list what it found
    Scan(scan::Arguments),
    /// Copy the live volume to an image or a device
    Mirror(mirror::Arguments),
    /// Rebuild damaged blocks from parity, or accept them as they are
    Repair(repair::Arguments),
    /// Learn a hard disk from its timing, so that mounts can fill its rotational gaps
    Calibrate(calibrate::Arguments),
    /// Make a log-structured volume on DEVICE, with a file system on it
    Format(format::Arguments),
    /// Verify a log volume that is not mounted, changing nothing; exit 3 if it is damaged
    Check { device: PathBuf },
    /// List every damaged range
    Errors {
        dir: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Print every mount's figures in Prometheus's text format
    Metrics,
    /// Install the mount helper, the systemd unit, manual pages and shell completions
    Setup(setup::Arguments),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Scrub a simulated disk behind a load, and measure the slowdown
    Demo,
}

#[derive(Args)]
struct Target {
    /// A block device or an image file
    device: PathBuf,
    /// The mount point
    dir: PathBuf,
    /// Options, separated by commas
    #[arg(short, long)]
    options: Vec<OsString>,
}

#[derive(Clone, Copy, ValueEnum)]
enum TaskAction {
    /// Begin a pass now, unless one is under way
    Start,
    /// Hold the pass, across unmounts too
    Pause,
    /// Go on after a pause
    Resume,
    /// Drop the pass; the next comes at its usual time
    Cancel,
    /// Wait for the pass; exit 0 if clean, 3 if damage is unrepaired, 4 if not all was verified, 5 if paused or cancelled
    Wait,
}

pub fn main() -> ExitCode {
    if let Some(code) = run_if_helper() {
        return code;
    }

    match run(Arguments::parse().command) {
        Ok(code) => code,
        // Whoever was reading has seen enough.
        Err(error)
            if error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            complain(&format!("{error:#}"));
            ExitCode::from(if is_usage(&error) { USAGE } else { FAILURE })
        }
    }
}

/// Whether the fault is in what was asked for.
pub fn is_usage(error: &anyhow::Error) -> bool {
    error.is::<Usage>()
        || matches!(error.downcast_ref(), Some(client::Error::Refused { kind: Refusal::Usage, .. }))
}

/// Writes one line to standard error, if there is one to write to.
pub fn complain(message: &str) {
    let _ = writeln!(io::stderr(), "lullfs: {}", shown(message));
}

fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Mount(Target { device, dir, options }) => {
            mount::mount(&device, &dir, Options::parse(&options)?)?;
        }
        Command::Export(Target { device, dir, options }) => {
            mount::export(&device, &dir, Options::parse(&options)?)?;
        }
        Command::Format(arguments) => format::run(&arguments)?,
        Command::Check { device } => return check::run(&device),
        Command::Metrics => metrics::run()?,
        Command::Setup(arguments) => setup::run(&arguments)?,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "lullfs", &mut script);
            io::stdout().write_all(&script)?;
        }
        Command::Demo => demo::run()?,
        Command::Umount { dir } => Client::at(dir)?.unmount()?,
        Command::Status(arguments) => return status::run(&arguments),
        Command::Set { dir, options } => {
            Client::at(dir)?.set(&options.iter().map(|list| anchored(list)).collect::<Vec<_>>())?
        }
        Command::Scrub { action, dir } => return steer(&Client::at(dir)?, Task::Scrub, action),
        Command::Scan(arguments) => return scan::run(arguments),
        Command::Mirror(arguments) => return mirror::run(arguments),
        Command::Repair(arguments) => return repair::run(arguments),
        Command::Calibrate(arguments) => calibrate::run(&arguments)?,
        Command::Errors { dir, json } => status::errors(&Client::at(dir)?, json)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn steer(client: &Client, task: Task, action: TaskAction) -> Result<ExitCode> {
    let action = match action {
        TaskAction::Start => Action::Start,
        TaskAction::Pause => Action::Pause,
        TaskAction::Resume => Action::Resume,
        TaskAction::Cancel => Action::Cancel,
        TaskAction::Wait => return Ok(conclude(client, task, client.wait(task)?)),
    };
    client.control(task, action)?;
    Ok(ExitCode::SUCCESS)
}

/// Says how a pass ended, unless it was clean, and gives the exit code for that.
fn conclude(client: &Client, task: Task, verdict: Verdict) -> ExitCode {
    let (code, ending) = match verdict {
        Verdict::Clean => return ExitCode::SUCCESS,
        Verdict::Damaged => (DAMAGE, "found damage; `lullfs errors` lists it"),
        Verdict::Infected => (DAMAGE, "found infected files; `lullfs scan findings` lists them"),
        Verdict::Incomplete if task == Task::Scrub => {
            (INCOMPLETE, "could not compare every block, as the state folder gave no answer")
        }
        Verdict::Incomplete => {
            (INCOMPLETE, "left files unscanned; `lullfs scan findings` says why")
        }
        Verdict::Paused => (INTERRUPTED, "is paused"),
        Verdict::Cancelled => (INTERRUPTED, "was cancelled"),
        Verdict::Unknown => (FAILURE, "ended in a way that only the lullfs that mounted it knows"),
    };
    let task = format!("{task:?}").to_lowercase();
    complain(&format!("the {task} of {} {ending}", shown(client.dir())));
    code.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_pages_name_every_command_and_option() {
        let commands = include_str!("../../packaging/man/lullfs.8");
        for name in Arguments::command().get_subcommands().map(clap::Command::get_name) {
            let forms = [format!(" \"{name} "), format!(".B {name}\n")];
            assert!(forms.iter().any(|form| commands.contains(form)), "{name}");
        }
        let options = include_str!("../../packaging/man/mount.lullfs.8");
        for name in crate::daemon::options::names() {
            assert!(options.contains(&format!(" {name}")), "{name}");
            assert!(options_help().contains(&format!("  {name}")), "{name}");
        }
    }
}
