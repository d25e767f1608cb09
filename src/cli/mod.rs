//! The `lullfs` command: arguments, exit codes and rendering.

mod calibrate;
mod check;
mod demo;
pub mod format;
mod metrics;
mod mirror;
pub mod mount;
mod pass;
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
use clap::error::ErrorKind;
use clap::{Args, CommandFactory, Parser, Subcommand};

use crate::client::{self, Client, Refusal, Task};
pub use crate::service::helper::run_if_helper;
use crate::service::options::{self, Options, Usage, anchored};
use crate::text::shown;

const FAILURE: u8 = 1;
const USAGE: u8 = 2;
const DAMAGE: u8 = 3;
const INCOMPLETE: u8 = 4;
const INTERRUPTED: u8 = 5;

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
    #[command(after_help = options::help())]
    Mount(Target),
    /// Serve DEVICE as the file DIR/disk, which needs no root
    #[command(after_help = options::help())]
    Export(Target),
    /// Unmount DIR, and wait for its daemon to end
    #[command(alias = "unmount")]
    Umount { dir: PathBuf },
    /// Show one mount, or list them all
    Status(status::Arguments),
    /// Change the options of a running mount
    #[command(after_help = options::help())]
    Set {
        dir: PathBuf,
        #[arg(required = true, value_name = "OPTION=VALUE")]
        options: Vec<String>,
    },
    /// Control the scrub, or wait for it
    Scrub { action: pass::Verb, dir: PathBuf },
    /// Control the virus scan, wait for it, or list what it found
    Scan(scan::Arguments),
    /// Copy the live volume to an image or a device
    Mirror(mirror::Arguments),
    /// Rebuild damaged blocks from parity or a backup, or accept them as they are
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
    /// Install the mount helper, the files for systemd and udev, manual pages and shell completions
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

pub fn main() -> ExitCode {
    if let Some(code) = run_if_helper() {
        return code;
    }

    let outcome = match Arguments::try_parse() {
        Ok(arguments) => run(arguments.command),
        Err(error) => {
            match (error.kind() == ErrorKind::InvalidSubcommand).then(pass::of_other_task) {
                Some(Some((client, task, verb))) => pass::run(&client, &task, verb),
                _ => error.exit(),
            }
        }
    };
    match outcome {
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
        Command::Scrub { action, dir } => {
            return pass::run(&Client::at(dir)?, Task::Scrub.name(), action);
        }
        Command::Scan(arguments) => return scan::run(arguments),
        Command::Mirror(arguments) => return mirror::run(arguments),
        Command::Repair(arguments) => return repair::run(arguments),
        Command::Calibrate(arguments) => calibrate::run(&arguments)?,
        Command::Errors { dir, json } => status::errors(&Client::at(dir)?, json)?,
    }
    Ok(ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_names_every_command() {
        let commands = include_str!("../../packaging/man/lullfs.8");
        for name in Arguments::command().get_subcommands().map(clap::Command::get_name) {
            let forms = [format!(" \"{name} "), format!(".B {name}\n")];
            assert!(forms.iter().any(|form| commands.contains(form)), "{name}");
        }
    }

    #[test]
    fn the_manual_lists_the_table_of_options() {
        let page = include_str!("../../packaging/man/mount.lullfs.8");
        let listed = &page[page.find(".TP\n").unwrap()..page.find(".SH EXIT STATUS").unwrap()];
        assert!(listed == options::manual(), "put this under OPTIONS:\n{}", options::manual());
    }
}
