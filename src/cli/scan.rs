//! `lullfs scan`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Subcommand};
use indicatif::HumanBytes;

use super::pass::{self, Verb};
use crate::client::{Client, Finding, ScanStatus, Status, Task, Unscanned};
use crate::protocol::{VERSION, Versioned};
use crate::text::shown;

/// How many lines of each list a status shows.
const LINES_SHOWN: usize = 5;

#[derive(Args)]
pub struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Begin a pass now, unless one is under way
    Start { dir: PathBuf },
    /// Hold all scanning, across unmounts too
    Pause { dir: PathBuf },
    /// Go on after a pause
    Resume { dir: PathBuf },
    /// Drop the pass; the next comes at its usual time
    Cancel { dir: PathBuf },
    /// Wait for the pass; exit 0 if clean, 3 if a file is infected, 4 if some could not be scanned,
    /// 5 if paused or cancelled
    Wait { dir: PathBuf },
    /// List the infected files, and those that are not fully scanned
    Findings {
        dir: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Move files out of quarantine, to where they were found
    Restore {
        dir: PathBuf,
        /// Where each was found, or its place in quarantine
        #[arg(required = true)]
        files: Vec<PathBuf>,
    },
}

pub fn run(arguments: Arguments) -> Result<ExitCode> {
    let (dir, action) = match arguments.command {
        Command::Start { dir } => (dir, Verb::Start),
        Command::Pause { dir } => (dir, Verb::Pause),
        Command::Resume { dir } => (dir, Verb::Resume),
        Command::Cancel { dir } => (dir, Verb::Cancel),
        Command::Wait { dir } => (dir, Verb::Wait),
        Command::Findings { dir, json } => {
            let body = Client::at(dir)?.findings()?;
            let text = match json {
                true => serde_json::to_string_pretty(&Versioned { version: VERSION, body })?,
                false => list(&body),
            };
            writeln!(io::stdout(), "{text}")?;
            return Ok(ExitCode::SUCCESS);
        }
        Command::Restore { dir, files } => {
            let client = Client::at(dir)?;
            for file in files {
                writeln!(io::stdout(), "restored {}", shown(client.restore(file)?))?;
            }
            return Ok(ExitCode::SUCCESS);
        }
    };
    pass::run(&Client::at(dir)?, Task::Scan.name(), action)
}

fn finding(finding: &Finding) -> String {
    let place = match (&finding.quarantined, &finding.left_in_place) {
        (Some(place), _) => format!(" (in quarantine as {place})"),
        (None, Some(why)) => format!(" (not in quarantine: {why})"),
        (None, None) => String::new(),
    };
    shown(format!("{}: {}{place}", finding.path, finding.rule))
}

fn unscanned(file: &Unscanned) -> String {
    shown(format!("{}: not fully scanned: {}", file.path, file.reason))
}

fn list(scan: &ScanStatus) -> String {
    let mut lines: Vec<_> = scan.findings.iter().map(finding).collect();
    lines.extend(scan.unscanned.iter().map(unscanned));
    let infected = scan.finding_count - scan.findings.len() as u64;
    let others = scan.unscanned_count - scan.unscanned.len() as u64;
    if infected + others > 0 {
        lines.push(format!(
            "and {infected} infected and {others} unscanned files that do not fit the list"
        ));
    }
    if lines.is_empty() { "no findings".into() } else { lines.join("\n") }
}

/// Adds its lines to a status for people, each a label and a text.
pub fn describe(status: &Status, line: &mut impl FnMut(&str, String)) {
    let scan = &status.scan;
    if let Some(at) = scan.scanner {
        let (scanned, unchanged, pending) =
            (at.scanned_files, at.unchanged_files, at.pending_files);
        let ordinary = HumanBytes(at.ordinary_bytes);
        line(
            "files",
            format!(
                "{scanned} scanned, {unchanged} unchanged, {pending} waiting; {ordinary} by ordinary reads"
            ),
        );
    }
    let lists: [(_, _, Vec<_>); 2] = [
        ("findings", scan.finding_count, scan.findings.iter().map(finding).collect()),
        ("unscanned", scan.unscanned_count, scan.unscanned.iter().map(unscanned).collect()),
    ];
    for (label, count, lines) in lists {
        match count {
            0 if label == "findings" && scan.scanner.is_some() => line(label, "none".into()),
            0 => {}
            count => line(label, count.to_string()),
        }
        lines.into_iter().take(LINES_SHOWN).for_each(|text| line("", text));
        if let more @ 1.. = count.saturating_sub(LINES_SHOWN as u64) {
            line("", format!("and {more} more; `lullfs scan findings` lists them all"));
        }
    }
}
