//! `replay`: what the scrub would cost a recorded workload, and how long a pass would take.

mod playback;
#[cfg(test)]
mod tests;
mod trial;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;
use lullfs::drive::DeviceShape;
use lullfs::sim::DiskSpec;
use lullfs::text::{parse_size, shown, unicode};
use lullfs::units::{Size, Span};
use serde::Serialize;

use crate::report::Report;
use crate::trace::{self, Trace};
use playback::Pace;
use trial::{Setup, Trial};

/// A trace that covers less still gets a disk with tracks enough to seek among.
const SMALLEST_DEFAULT: Size = Size::gib(4);
/// The layout of a larger disk takes too much memory, so the time for its pass is scaled up.
const LARGEST_SIMULATED: Size = Size::gib(1024);
/// A mean response time over fewer requests is mostly noise.
const ENOUGH_REQUESTS: u64 = 10_000;
/// After a pause this long, the scrub has the disk to itself whatever came before.
const LONGEST_USEFUL_PAUSE: Span = Span::millis(500);
/// A trace that the disk cannot carry at 1/4096 of its speed is sent one request at a time.
const MOST_HALVINGS: u32 = 12;

#[derive(clap::Args)]
pub struct Options {
    /// A blkparse, fio, MSR Cambridge, SPC, MQSim or CSV trace, perhaps gzipped; - for standard input.
    trace: PathBuf,
    #[command(flatten)]
    reading: trace::Options,
    /// The simulated disk.
    #[arg(long, default_value = "nearline")]
    disk: Preset,
    #[command(flatten)]
    firmware: crate::firmware::Options,
    /// The size of the disk, such as 500GB or 4TiB [default: as far as the trace reaches].
    #[arg(long, value_parser = parse_disk_size)]
    size: Option<Size>,
    /// How much the scrub may add to the mean response time.
    #[arg(long, default_value = "5%", value_parser = parse_slowdown)]
    slowdown: f64,
    /// Give lullfs the disk's exact geometry, so that it also reads in rotational gaps.
    #[arg(long)]
    calibrated: bool,
    /// Play the trace this many times as fast.
    #[arg(long, default_value_t = 1.0, value_parser = parse_speed)]
    speed: f64,
    /// Stop a run after this many disk commands, and extrapolate.
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u64).range(1000..))]
    commands: u64,
}

#[derive(Clone, Copy, PartialEq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
enum Preset {
    /// A drive as it is sold today, of any size, with its write cache on.
    Nearline,
    /// 7,200 rpm, of any size, with no write cache.
    Desktop,
    /// The 9 GB Quantum Atlas 10K.
    Atlas,
}

#[derive(Serialize)]
struct Workload {
    file: String,
    format: String,
    device: String,
    requests: usize,
    reads_percent: f64,
    duration_seconds: f64,
}

#[derive(Serialize)]
struct Disk {
    model: Preset,
    size_bytes: u64,
    calibrated: bool,
    /// Whether it keeps up at the speed asked for. If not, the figures are for `speed`.
    carries_the_load: bool,
    /// None when the requests are sent one after another.
    speed: Option<f64>,
    busy_percent: f64,
}

#[derive(Serialize)]
struct Slowdown {
    target_percent: f64,
    measured_percent: f64,
    estimated_percent: f64,
    response_without_ms: f64,
    response_with_ms: f64,
    requests: u64,
}

#[derive(Serialize)]
struct Pass {
    /// None if the scrub got nowhere.
    time: Option<String>,
    seconds: Option<f64>,
    megabytes_per_second: f64,
    extrapolated: bool,
    simulated_percent: f64,
}

struct Findings {
    disk: Disk,
    slowdown: Slowdown,
    pass: Pass,
    notes: Vec<String>,
}

pub fn run(options: &Options) -> Result<Report> {
    anyhow::ensure!(
        options.disk != Preset::Atlas || options.size.is_none(),
        "an Atlas has 9 GB; leave out --size, or use --disk nearline"
    );
    let trace = trace::read(&options.trace, &options.reading)?;
    let reads = trace.requests.iter().filter(|(_, access)| !access.writes).count();
    let workload = Workload {
        file: unicode(&options.trace),
        format: trace.format.to_string(),
        device: trace.device.clone(),
        requests: trace.requests.len(),
        reads_percent: 100.0 * reads as f64 / trace.requests.len() as f64,
        duration_seconds: trace.duration().as_secs_f64(),
    };
    let Findings { disk, slowdown, pass, notes } = examine(trace, options);
    let method = format!(
        "{} on a simulated disk in virtual time, with and without the scrub.\n\
         The slowdown is {:.1}%, and a pass over {:.1} GB {}.",
        shown(&options.trace),
        slowdown.measured_percent,
        disk.size_bytes as f64 / 1e9,
        pass.time.as_ref().map_or("makes no progress".to_owned(), |time| format!("takes {time}")),
    );
    Ok(Report::new([vec![method], notes].concat().join("\n"))
        .table("trace", &[workload])
        .table("disk", &[disk])
        .table("slowdown", &[slowdown])
        .table("pass", &[pass]))
}

fn examine(trace: Trace, options: &Options) -> Findings {
    let (size, spec) = disk_for(&trace, options);
    let mut trace = trace.fitted(spec.shape.size);
    let mut notes = std::mem::take(&mut trace.notes);
    let setup = Setup {
        trace: &trace,
        spec: options.firmware.applied_to(spec),
        slowdown: options.slowdown,
        calibrated: options.calibrated,
        commands: options.commands,
    };
    let (pace, busy) = bearable_pace(&setup, options.speed, &mut notes);
    let speed = match pace {
        Pace::Timed { speed, .. } => Some(speed),
        Pace::InTurn => None,
    };
    let whole = setup.scrub(pace, 0);
    let pass = pass_of(&whole, &setup, size, &mut notes);
    let slowdown = slowdown_of(whole, &setup, pace, &mut notes);
    let disk = Disk {
        model: options.disk,
        size_bytes: size.0,
        calibrated: options.calibrated,
        carries_the_load: speed == Some(options.speed) || trace.duration() == Span::ZERO,
        speed,
        busy_percent: 100.0 * busy,
    };
    Findings { disk, slowdown, pass, notes }
}

/// The size that the figures are for, and the disk that stands for it.
fn disk_for(trace: &Trace, options: &Options) -> (Size, DiskSpec) {
    if options.disk == Preset::Atlas {
        let atlas = DiskSpec::atlas();
        return (atlas.shape.size, atlas);
    }
    let reach = Size::gib(trace.reach().0.div_ceil(Size::gib(1).0));
    let size = options.size.unwrap_or(reach.max(SMALLEST_DEFAULT));
    let sector = Size(512);
    let simulated = Size(size.min(LARGEST_SIMULATED).0 / sector.0 * sector.0);
    let preset =
        if options.disk == Preset::Desktop { DiskSpec::desktop } else { DiskSpec::nearline };
    (size, preset(DeviceShape { size: simulated, sector }))
}

/// The pace nearest to `asked` that the disk carries with no scrub, and how busy it is then.
fn bearable_pace(setup: &Setup, asked: f64, notes: &mut Vec<String>) -> (Pace, f64) {
    if setup.trace.duration() == Span::ZERO {
        notes.push("The trace has no times, so each request follows the one before.".to_owned());
        return (Pace::InTurn, 1.0);
    }
    let requests = (setup.trace.requests.len() as u64).max(ENOUGH_REQUESTS).min(setup.commands);
    let refusal = "The disk cannot carry this load, even with no scrub";
    for halvings in 0..=MOST_HALVINGS {
        let speed = asked / f64::from(1 << halvings);
        let pace = Pace::Timed { speed, longest_pause: Span::FOREVER };
        if let Some(busy) = setup.busy_share(pace, requests) {
            if halvings > 0 {
                notes
                    .push(format!("{refusal}. The figures are for --speed {speed}, which it can."));
            }
            return (pace, busy);
        }
    }
    notes.push(format!("{refusal}. In these figures each request waits for the one before."));
    (Pace::InTurn, 1.0)
}

fn pass_of(trial: &Trial, setup: &Setup, size: Size, notes: &mut Vec<String>) -> Pass {
    let (share, elapsed) = (trial.scrubbed / size, trial.elapsed.as_secs_f64());
    let seconds = (share > 0.0).then(|| elapsed / share);
    let extrapolated = trial.scrubbed < setup.spec.shape.size || size > LARGEST_SIMULATED;
    if extrapolated {
        notes.push(format!(
            "The time is extrapolated from the first {:.1}% of the pass, whose end may be slower; \
             --commands simulates more, up to 1 TiB.",
            100.0 * share
        ));
    }
    if trial.allowed > setup.slowdown {
        notes.push(format!(
            "To finish within 30 days, lullfs raised the slowdown to {:.1}%.",
            100.0 * trial.allowed
        ));
    }
    let plays = trial.measured.requests as f64 / setup.trace.requests.len() as f64;
    notes.push(if plays > 1.0 {
        format!("The trace is shorter than a pass, and was played {plays:.1} times.")
    } else {
        format!("The pass met the first {} of the trace's requests.", trial.measured.requests)
    });
    let whole_seconds = |seconds: f64| Duration::from_secs(seconds.ceil() as u64);
    Pass {
        time: seconds.map(|seconds| humantime::format_duration(whole_seconds(seconds)).to_string()),
        seconds,
        megabytes_per_second: seconds.map_or(0.0, |seconds| size.0 as f64 / 1e6 / seconds),
        extrapolated,
        simulated_percent: 100.0 * share,
    }
}

fn slowdown_of(
    mut trial: Trial,
    setup: &Setup,
    mut pace: Pace,
    notes: &mut Vec<String>,
) -> Slowdown {
    if trial.measured.requests < ENOUGH_REQUESTS && !trial.swamped {
        if let Pace::Timed { longest_pause, .. } = &mut pace {
            *longest_pause = LONGEST_USEFUL_PAUSE;
        }
        trial = setup.scrub(pace, ENOUGH_REQUESTS);
        notes.push(
            "That is too few requests for a slowdown, which comes from a run of pass after pass, \
             with pauses cut to half a second."
                .to_owned(),
        );
    }
    if trial.swamped {
        notes.push("With the scrub the disk fell far behind, and the run was stopped.".to_owned());
    }
    let without = setup.baseline(pace, trial.measured.requests);
    Slowdown {
        target_percent: 100.0 * setup.slowdown,
        measured_percent: 100.0 * trial.measured.slowdown_against(&without),
        estimated_percent: 100.0 * trial.estimate,
        response_without_ms: without.mean_response().as_millis_f64(),
        response_with_ms: trial.measured.mean_response().as_millis_f64(),
        requests: trial.measured.requests,
    }
}

fn parse_disk_size(text: &str) -> Result<Size, String> {
    let size = parse_size(text)?;
    let allowed = Size::mib(64)..=Size::gib(1 << 20);
    allowed.contains(&size).then_some(size).ok_or("a disk has from 64MiB to 1024TiB".to_owned())
}

fn parse_slowdown(text: &str) -> Result<f64, String> {
    // 0.05 might be a share or a percentage, so only a whole number may go without its sign.
    let number = text.strip_suffix('%').or((!text.contains('.')).then_some(text));
    let percent = number.and_then(|number| number.trim().parse::<f64>().ok());
    let percent = percent.filter(|percent| (0.0..=1000.0).contains(percent));
    percent.map(|percent| percent / 100.0).ok_or("give from 0% to 1000%, such as 2.5%".to_owned())
}

fn parse_speed(text: &str) -> Result<f64, String> {
    let speed = text.trim_end_matches('x').parse().ok();
    let speed = speed.filter(|speed| (0.001..=1e6).contains(speed));
    speed.ok_or("give a factor from 0.001 to 1000000, such as 2 or 0.5".to_owned())
}
