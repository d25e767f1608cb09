//! `lullfs check`: verifies a log volume that is not mounted, and changes nothing.

use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Result, bail};
use indicatif::{HumanBytes, ProgressBar};

use super::{DAMAGE, complain};
use crate::host::claim::claim;
use crate::host::device::Access;
use crate::host::volume::{identify, open_log, refusal, way_back};
use crate::text::shown;
use crate::units::{BLOCK, Size};
use crate::volume::log::{Fault, Identity, LogError};

/// Further faults are only counted.
const FAULTS_SHOWN: u64 = 1000;

/// The same fault as `first`, in the block `len` further on.
fn carried_on(first: Fault, len: Size) -> Option<Fault> {
    match first {
        Fault::Data { at, of, readable, repairable } => {
            Some(Fault::Data { at: at + len, of: of + len, readable, repairable })
        }
        Fault::Support { at, readable } => Some(Fault::Support { at: at + len, readable }),
        _ => None,
    }
}

fn describe(fault: Fault, Size(len): Size) -> String {
    let kind = |readable| if readable { "checksum mismatch" } else { "unreadable" };
    match fault {
        Fault::Data { at, of, readable, repairable } => format!(
            "{} at offset {}, length {len}, which holds offset {} of the volume; {}",
            kind(readable),
            at.0,
            of.0,
            if repairable { "parity rebuilds it" } else { "it is beyond parity's reach" }
        ),
        Fault::Support { at, readable } => format!(
            "{} at offset {}, length {len}, which holds no data in use; parity rebuilds it",
            kind(readable),
            at.0
        ),
        Fault::PageCopy(at) => format!("damaged page at offset {}; its twin is good", at.0),
        Fault::Page { at, of, len } => format!(
            "damaged page at offset {}, and its twin: {} bytes of the volume from offset {} are lost",
            at.0, len.0, of.0
        ),
        Fault::Summary(at) => {
            format!("damaged segment summary at offset {}; it is beyond parity's reach", at.0)
        }
        Fault::Count(at) => format!("wrong live count for the segment at offset {}", at.0),
    }
}

pub fn run(device: &Path) -> Result<ExitCode> {
    let device = claim(device, Access::ReadOnly, &mut Vec::new())?;
    let opened = match identify(&device) {
        Identity::Log(superblock) => superblock.and_then(|own| open_log(&device, own)),
        Identity::Covered(foreign) => bail!(
            "{} is not a log volume now. {}",
            shown(device.path()),
            way_back(&device, foreign)
        ),
        Identity::Remains | Identity::Plain => Err(LogError::NotALog),
    };
    let (log, recovery) = opened.map_err(|error| refusal(&device, error))?;
    let (name, live) = (shown(device.path()), log.occupancy().live.0);
    let (bar, mut faults, mut repairable) = (ProgressBar::new(live), 0, 0);
    if let Some(block) = recovery.torn_copy {
        let at = block.offset().0;
        let why = "as a crash may leave it; the next mount restores it";
        writeln!(std::io::stdout(), "the checkpoint at offset {at} is not whole, {why}")?;
    }
    let mut report = |text: String, is_repairable: bool| {
        faults += 1;
        repairable += u64::from(is_repairable);
        if faults <= FAULTS_SHOWN {
            let _ = bar.suspend(|| writeln!(std::io::stdout(), "{text}"));
        }
    };
    for (what, block) in &recovery.bad_copies {
        let has_twin = *what != "superblock" || !recovery.lost_both_superblocks();
        let source =
            if has_twin { "its twin is good" } else { "the checkpoints give its contents" };
        report(format!("damaged {what} at offset {}; {source}", block.offset().0), true);
    }
    if let Some(at) = recovery.log_broken_at.map(|block| block.offset().0) {
        report(format!("damaged log at offset {at}; later writes are lost"), false);
    } else if let Some(at) = recovery.log_unreadable_at.map(|block| block.offset().0) {
        report(
            format!("unreadable end of the log at offset {at}; any later writes are lost"),
            false,
        );
    }
    // A run of bad blocks is one fault.
    let mut run = None::<(Fault, Size)>;
    let mut end_run = |run: Option<(Fault, Size)>| {
        run.inspect(|(fault, len)| report(describe(*fault, *len), fault.is_repairable()));
    };
    let mut take = |fault| match &mut run {
        Some((first, len)) if carried_on(*first, *len) == Some(fault) => *len += BLOCK,
        _ => end_run(run.replace((fault, BLOCK))),
    };
    let perform = &mut |command| device.perform(command);
    log.check(perform, &mut take, &mut |done| bar.set_position(done.0));
    end_run(run);
    bar.finish_and_clear();
    if faults > 0 {
        let advice = if repairable > 0 { "; mount it and run a scrub to repair those" } else { "" };
        complain(&format!(
            "{name} is damaged; faults found: {faults}, repairable: {repairable}{advice}"
        ));
        return Ok(DAMAGE.into());
    }
    let (live, size) = (HumanBytes(live), HumanBytes(log.size().0));
    writeln!(std::io::stdout(), "{name} is clean: {live} of {size} in use")?;
    Ok(ExitCode::SUCCESS)
}
