//! `lullfs demo`: a scrub behind a load on a simulated disk, and what it costs the load.

mod mounted;
mod repair;
mod small_files;
mod virtual_time;
mod virus;

use std::io::{self, Write};

use anyhow::{Context, Result};
use indicatif::{DecimalBytes, HumanBytes};

use super::render;
use crate::client::EngineStatus;
use crate::drive::DeviceShape;
use crate::host::signals::Termination;
use crate::sim::{DiskSpec, Rig};
use crate::units::{Size, Span};

const DISK: DeviceShape = DeviceShape { size: Size::gib(4), sector: Size(512) };
/// The load keeps the disk busy about two thirds of the time, so it leaves gaps and idle windows.
const CLIENTS: u32 = 4;
const THINK: Span = Span::millis(45);
const FILE: Size = Size::kib(8);
const WRITE_SHARE: f64 = 0.2;
const MAP_CELLS: usize = 16;

/// What the load saw with the scrub paused and running.
struct Comparison {
    requests: u64,
    paused: Span,
    running: Span,
    /// Two standard errors of the slowdown.
    margin: Option<f64>,
    elapsed: Span,
    status: EngineStatus,
}

fn say(line: impl std::fmt::Display) -> io::Result<()> {
    writeln!(io::stdout(), "{line}")
}

pub fn run() -> Result<()> {
    let (termination, spec) = (Termination::catch(), DiskSpec::nearline(DISK));
    let size = HumanBytes(DISK.size.0);
    say(format_args!(
        "The disk is simulated: {size}, 7,200 rpm, with serpentines and its write cache on."
    ))?;
    let profile =
        Rig::learnt_profile(&spec, 1).context("the simulated disk could not be learnt")?;
    say("A mount learns such a disk in a few idle minutes. Those have just been simulated.")?;
    match mounted::Stage::build(&spec, &profile) {
        Ok(stage) => {
            conclude(&stage.compare(termination)?)?;
            virus::run(termination)?;
            repair::run(termination)
        }
        Err(reason) => {
            say(format_args!("A real mount is not possible here: {reason:#}."))?;
            say("So the same engine runs in virtual time instead.")?;
            Ok(conclude(&virtual_time::compare(&spec, &profile)?)?)
        }
    }
}

fn show_progress(elapsed: Span, status: &EngineStatus) -> io::Result<()> {
    let scrub = &status.tasks["scrub"];
    let cells = scrub.map.chunks(scrub.map.len().div_ceil(MAP_CELLS).max(1));
    let mean =
        |parts: &[u8]| parts.iter().map(|done| usize::from(*done)).sum::<usize>() / parts.len();
    let map: String = cells.map(|parts| render::shade(mean(parts) as u8)).collect();
    let (seconds, progress) = (elapsed.as_secs_f64(), render::progress(scrub));
    say(format_args!("{seconds:4.0} s {map} {progress:>6}  {}", render::sources(scrub)))
}

fn conclude(comparison: &Comparison) -> io::Result<()> {
    let Comparison { requests, paused, running, margin, elapsed, status } = comparison;
    let scrub = &status.tasks["scrub"];
    let rate = DecimalBytes((scrub.done_bytes as f64 / elapsed.as_secs_f64()) as u64);
    let margin = margin.map(|margin| format!(" ± {}", render::percent(margin))).unwrap_or_default();
    say(format_args!(
        "\nThe scrub read {} of the disk at {rate}/s: {}.",
        render::progress(scrub),
        render::sources(scrub)
    ))?;
    say(format_args!(
        "The same {requests} requests took {:.2} ms on average with it paused, and {:.2} ms with it running.",
        paused.as_millis_f64(),
        running.as_millis_f64()
    ))?;
    say(format_args!(
        "Measured slowdown: {}{margin} (target {}; lullfs's own estimate {}).",
        render::percent(*running / *paused - 1.0),
        render::percent(status.foreground.target),
        render::percent(status.foreground.slowdown)
    ))
}
