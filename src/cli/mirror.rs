//! `lullfs mirror`.

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::FileTypeExt;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Subcommand};
use indicatif::HumanBytes;

use super::pass::{self, Verb};
use super::{DAMAGE, complain};
use crate::client::{Client, MirrorPhase, Status, Task, Verdict};
use crate::host::twins;
use crate::text::shown;

/// With more than this left, `finish` says that it will take a while.
const LONG_WAY: u64 = 1 << 30;

#[derive(Args)]
pub struct Arguments {
    #[command(subcommand)]
    action: MirrorAction,
}

#[derive(Subcommand)]
enum MirrorAction {
    /// Begin to copy the volume of DIR to TARGET, and to follow its writes
    Start {
        dir: PathBuf,
        /// A block device, or an image, which is made if it does not exist
        target: PathBuf,
        /// Overwrite a target that holds data
        #[arg(long)]
        force: bool,
    },
    /// Hold the mirror and close its target, across unmounts too
    Pause { dir: PathBuf },
    /// Go on after a pause, or after the target has failed
    Resume { dir: PathBuf },
    /// Drop the mirror, and leave its target as it is
    Cancel { dir: PathBuf },
    /// Wait until all is copied; exit 3 if some was unreadable, 5 if paused or cancelled
    Wait { dir: PathBuf },
    /// Copy the rest, freeze briefly, and leave a consistent copy; exit 3 if some was unreadable
    Finish { dir: PathBuf },
}

pub fn run(arguments: Arguments) -> Result<ExitCode> {
    let (dir, verb) = match arguments.action {
        MirrorAction::Start { dir, target, force } => {
            Client::at(dir)?.start_mirror(target, force)?;
            return Ok(ExitCode::SUCCESS);
        }
        MirrorAction::Pause { dir } => (dir, Verb::Pause),
        MirrorAction::Resume { dir } => (dir, Verb::Resume),
        MirrorAction::Cancel { dir } => (dir, Verb::Cancel),
        MirrorAction::Wait { dir } => {
            let client = Client::at(dir)?;
            return report(&client, client.wait(Task::Mirror)?);
        }
        MirrorAction::Finish { dir } => {
            let client = Client::at(dir)?;
            let behind = client.status()?.mirror.map_or(0, |mirror| mirror.behind_bytes);
            if behind > LONG_WAY {
                let left = HumanBytes(behind);
                complain(&format!("{left} are left, and are now copied whatever the slowdown"));
            }
            let verdict = client.finish_mirror()?;
            warn_of_twin(&client.status()?);
            return report(&client, verdict);
        }
    };
    pass::run(&Client::at(dir)?, Task::Mirror.name(), verb)
}

/// An image is found only by its name, but a disk is found by its UUID too.
fn warn_of_twin(status: &Status) {
    let is_disk =
        |name: &str| fs::metadata(name).is_ok_and(|own| own.file_type().is_block_device());
    if let Some(mirror) = status.mirror.as_ref().filter(|mirror| is_disk(&mirror.target)) {
        complain(&format!(
            "warning: {} now has the same UUID as {}, so a mount by UUID= may get the stale copy; {}",
            shown(&mirror.target),
            shown(&status.device),
            twins::WAY_OUT
        ));
    }
}

fn report(client: &Client, verdict: Verdict) -> Result<ExitCode> {
    if verdict != Verdict::Damaged {
        return Ok(pass::conclude(client, Task::Mirror.name(), verdict));
    }
    let ranges = client.mirror_unreadable()?;
    for range in &ranges {
        // The exit code must tell of the damage even if nobody reads the list.
        let _ = writeln!(
            io::stdout(),
            "unreadable at offset {}, length {}",
            range.offset,
            range.length
        );
    }
    let lost = HumanBytes(ranges.iter().map(|range| range.length).sum());
    let dir = shown(client.dir());
    complain(&format!(
        "{lost} of {dir} could not be read, and are missing or old in the copy; see `lullfs errors`"
    ));
    Ok(DAMAGE.into())
}

/// Adds its lines to a status for people, each a label and a text.
pub fn describe(status: &Status, line: &mut impl FnMut(&str, String)) {
    let Some(mirror) = &status.mirror else { return };
    let (target, behind) = (shown(&mirror.target), HumanBytes(mirror.behind_bytes));
    let text = match (mirror.phase, &mirror.failure) {
        (_, Some(failure)) => format!("failed: {}; then `lullfs mirror resume`", shown(failure)),
        (MirrorPhase::Following, _) => {
            format!("{target} follows writes, {behind} behind, until `lullfs mirror finish`")
        }
        (MirrorPhase::Finished, _) => format!("{target} is finished"),
        (MirrorPhase::Cancelled, _) => format!("{target} was left unfinished"),
        _ => format!("{target} lacks {behind}"),
    };
    line("copy", text);
    mirror.restarted.iter().for_each(|why| line("", format!("it began again: {}", shown(why))));
    if mirror.unreadable_count > 0 {
        let count = mirror.unreadable_count;
        line("", format!("unreadable ranges: {count}; `lullfs mirror wait` lists them"));
    }
}
