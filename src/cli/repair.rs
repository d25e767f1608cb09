//! `lullfs repair`, and the lines of a status that say how well a volume is protected.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::Args;
use indicatif::HumanBytes;

use super::render::duration;
use super::{DAMAGE, complain};
use crate::client::{
    Client, DoubtStatus, IntegrityStatus, ParityStatus, ReadBackStatus, RepairReport, Status,
};
use crate::text::shown;

const UNDECIDED_SHOWN: usize = 5;

#[derive(Args)]
pub struct Arguments {
    dir: PathBuf,
    /// Take what parity cannot rebuild from a mirror, an image, or a folder with the same tree
    #[arg(long, value_name = "PATH", conflicts_with_all = ["accept", "undecided"])]
    from: Option<PathBuf>,
    /// Take mismatched and undecided blocks as they are, and let unreadable ones fail no more passes
    #[arg(long)]
    accept: bool,
    /// Rebuild undecided blocks too, which undoes any edit among them
    #[arg(long, conflicts_with = "accept")]
    undecided: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: Arguments) -> Result<ExitCode> {
    let client = Client::at(&arguments.dir)?;
    let report = match &arguments {
        Arguments { from: Some(backup), .. } => client.repair_from(backup),
        Arguments { accept: true, .. } => client.accept(),
        Arguments { undecided: true, .. } => client.repair_undecided(),
        _ => client.repair(),
    }?;
    let text = if arguments.json {
        serde_json::to_string_pretty(&report)?
    } else {
        outcome(&report, arguments.accept)
    };
    writeln!(io::stdout(), "{text}")?;
    warn_of_undecided(report.undecided_bytes);
    let left = report.mismatched_bytes + report.unreadable_bytes;
    if left == 0 {
        return Ok(ExitCode::SUCCESS);
    }
    let status = client.status()?.engine;
    let has_parity = status.integrity.as_ref().is_some_and(|integrity| integrity.parity.is_some());
    let why = match (arguments.accept, has_parity) {
        (true, _) => "cannot be read",
        _ if arguments.from.is_some() => {
            "has no match in the backup or no checksum, or could not be rewritten"
        }
        (false, true) => "could not be rebuilt from parity, or rewritten",
        (false, false) => "cannot be rebuilt without the option parity",
    };
    let has_checksums = status.integrity.is_some_and(|integrity| integrity.checksums);
    let backup =
        if has_checksums && arguments.from.is_none() { "name a backup with --from, " } else { "" };
    let accepting = if report.mismatched_bytes > 0 && status.log.is_none() {
        "keep a mismatch as it is with --accept"
    } else {
        "acknowledge the loss with --accept"
    };
    complain(&format!(
        "{} of {} {why}; {backup}restore the files that `lullfs errors` lists and repair again, or {accepting}",
        HumanBytes(left),
        shown(client.dir())
    ));
    Ok(DAMAGE.into())
}

pub fn warn_of_undecided(bytes: u64) {
    if bytes > 0 {
        complain(&format!(
            "warning: {} differ from their checksums, and may be rot or edits; `lullfs errors` says where",
            HumanBytes(bytes)
        ));
    }
}

fn doubt(doubt: &DoubtStatus) -> String {
    let parts = [
        (doubt.unchecked_bytes, "to be compared"),
        (doubt.unjudged_bytes, "waiting for a verdict"),
        (doubt.relearnt_bytes, "edited and learnt again"),
        (doubt.undecided_bytes, "undecided"),
    ];
    let parts = parts.iter().filter(|part| part.0 > 0);
    let parts: Vec<_> =
        parts.map(|(bytes, what)| format!("{} {what}", HumanBytes(*bytes))).collect();
    format!(
        "{}: {}",
        doubt.cause,
        if parts.is_empty() { "settled".into() } else { parts.join(", ") }
    )
}

fn outcome(report: &RepairReport, accepts: bool) -> String {
    let (verb, done) =
        (if accepts { "accepted" } else { "repaired" }, HumanBytes(report.repaired_bytes));
    let parts =
        [(report.restored_bytes, "from the backup"), (report.cleared_bytes, "in free space")];
    let parts = parts.iter().filter(|part| part.0 > 0);
    let done = parts.fold(done.to_string(), |text, (bytes, how)| {
        format!("{text}, {} {how}", HumanBytes(*bytes))
    });
    match &report.kept {
        _ if report.repaired_bytes == 0 => format!("nothing was {verb}"),
        Some(kept) => format!("{verb} {done}; the replaced bytes are in {}", shown(kept)),
        None => format!("{verb} {done}"),
    }
}

fn checksums(integrity: &IntegrityStatus) -> String {
    let (protected, unverified) =
        (HumanBytes(integrity.protected_bytes), integrity.unverified_bytes);
    let rest = if unverified > 0 {
        format!(", {} unverified", HumanBytes(unverified))
    } else {
        String::new()
    };
    let repair = if integrity.repairs_mismatches {
        "are repaired at once"
    } else {
        "wait for `lullfs repair`"
    };
    format!("{protected} protected{rest}; mismatches {repair}")
}

fn parity(parity: &ParityStatus) -> String {
    let stale = match parity.stale_bytes {
        0 => "none stale".into(),
        bytes => format!(
            "{} stale for up to {}",
            HumanBytes(bytes),
            duration(parity.stale_seconds.ceil() as u64)
        ),
    };
    let (fresh, burst) = (HumanBytes(parity.protected_bytes), HumanBytes(parity.burst_bytes));
    format!("{fresh} up to date, {stale}; repairs bursts of {burst}")
}

fn read_back(counts: &ReadBackStatus) -> String {
    let ReadBackStatus { verified_blocks, failed_blocks, dropped_blocks, waiting_blocks, .. } =
        counts;
    format!(
        "{verified_blocks} blocks verified, {failed_blocks} failed, {dropped_blocks} dropped, {waiting_blocks} waiting"
    )
}

/// Adds its lines to a status for people, each a label and a text.
pub fn describe(status: &Status, line: &mut impl FnMut(&str, String)) {
    let Some(integrity) = &status.engine.integrity else { return };
    if status.engine.failure.is_some() {
        return line(
            "checksums",
            "nothing can be verified or repaired while the device fails".into(),
        );
    } else if integrity.checksums {
        line("checksums", checksums(integrity));
    }
    if let Some(status) = &integrity.doubt {
        line("doubt", doubt(status));
        status
            .undecided
            .iter()
            .take(UNDECIDED_SHOWN)
            .for_each(|own| line("", super::render::undecided(own)));
    }
    integrity.parity.iter().for_each(|status| line("parity", parity(status)));
    integrity.verify_writes.iter().for_each(|counts| line("writes", read_back(counts)));
}
