//! `lullfs check`: verifies a log volume that is not mounted, and changes nothing.

use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use indicatif::{HumanBytes, ProgressBar};

use super::{DAMAGE, complain};
use crate::daemon::claim::claim;
use crate::daemon::volume::{open_log, refusal};
use crate::device::Access;
use crate::text::shown;
use crate::volume::log::Fault;

/// Further faults are only counted.
const FAULTS_SHOWN: u64 = 1000;

fn describe(fault: Fault) -> String {
    match fault {
        Fault::Data { at, of, readable } => {
            let kind = if readable { "checksum mismatch" } else { "unreadable block" };
            format!("{kind} at offset {}, which holds offset {} of the volume", at.0, of.0)
        }
        Fault::PageCopy(at) => format!("damaged page at offset {}; its twin is good", at.0),
        Fault::Page { at, of, len } => format!(
            "damaged page at offset {}, and its twin: {} bytes of the volume from offset {} are lost",
            at.0, len.0, of.0
        ),
        Fault::Summary(at) => format!("damaged segment summary at offset {}", at.0),
        Fault::Count(at) => format!("wrong live count for the segment at offset {}", at.0),
    }
}

pub fn run(device: &Path) -> Result<ExitCode> {
    let device = claim(device, Access::ReadOnly, &mut Vec::new())?;
    let (log, recovery) = open_log(&device).map_err(|error| refusal(&device, error))?;
    let (name, live) = (shown(device.path()), log.occupancy().live.0);
    let (bar, mut faults) = (ProgressBar::new(live), 0);
    let mut report = |text: String| {
        faults += 1;
        if faults <= FAULTS_SHOWN {
            let _ = bar.suspend(|| writeln!(std::io::stdout(), "{text}"));
        }
    };
    // Damaged pages are met again below.
    for (what, block) in recovery.bad_copies.iter().filter(|(what, _)| !what.ends_with("page")) {
        report(format!(
            "damaged {what} at offset {}; the next mount restores it",
            block.offset().0
        ));
    }
    if let Some(block) = recovery.log_broken_at {
        report(format!("damaged log at offset {}; later writes are lost", block.offset().0));
    }
    log.check(
        &mut |command| device.perform(command),
        &mut |fault| report(describe(fault)),
        &mut |done| bar.set_position(done.0),
    );
    bar.finish_and_clear();
    if faults > 0 {
        complain(&format!("{name} is damaged; faults found: {faults}"));
        return Ok(DAMAGE.into());
    }
    let (live, size) = (HumanBytes(live), HumanBytes(log.size().0));
    writeln!(std::io::stdout(), "{name} is clean: {live} of {size} in use")?;
    Ok(ExitCode::SUCCESS)
}
