//! `calibrate`: runs the calibrator on a real device, and saves what it finds.

use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use rustix::io::Errno;

use super::complain;
use crate::drive::DeviceShape;
use crate::drive::calibrate::{Calibration, Plan, Probe, Progress, Stage, Timing, calibrate};
use crate::drive::geometry::{Cylinders, Layout};
use crate::drive::profile_file::{Identity, Problem};
use crate::host::claim::claim;
use crate::host::clock::Clock;
use crate::host::device::{Access, DeviceFile};
use crate::host::signals::Termination;
use crate::host::{priority, profiles, state_root};
use crate::text::{cause, shown, unicode};
use crate::units::{Extent, Size, Span, Time};

const LONGEST_TIME: Duration = Duration::from_secs(30 * 86_400);
/// A sleep can overrun, so the end of a wait is spent watching the clock.
const SPIN: Span = Span::micros(150);

#[derive(clap::Args)]
#[group(id = "calibrate")]
pub struct Arguments {
    /// A hard disk, or a partition of one, that is not in use. It is only read
    device: PathBuf,
    /// Save the profile here, for the option profile=, instead of where mounts look for it
    #[arg(long, value_name = "FILE", conflicts_with = "state")]
    output: Option<PathBuf>,
    /// Stop after about this long. Another run goes on from there
    #[arg(long, default_value = "5m", value_parser = parse_time)]
    time: Duration,
    /// The state folder to save the profile in, as the option state= names it
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn parse_time(text: &str) -> Result<Duration, String> {
    let time = text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    let time = time.ok().filter(|time| (Duration::from_secs(1)..=LONGEST_TIME).contains(time));
    time.ok_or_else(|| "give a time from 1s to 30d, such as 90s, 5m or 2h".into())
}

struct DeviceProbe {
    device: DeviceFile,
    clock: Clock,
}

impl Probe for DeviceProbe {
    fn shape(&self) -> DeviceShape {
        self.device.shape()
    }

    fn now(&self) -> Time {
        self.clock.now()
    }

    fn wait_until(&mut self, time: Time) {
        std::thread::sleep((time - SPIN - self.now()).to_duration());
        while self.now() < time {
            std::hint::spin_loop();
        }
    }

    fn read(&mut self, extent: Extent) -> Result<Timing, Errno> {
        let sent = self.now();
        self.device.read(extent).map(|_| Timing { sent, done: self.now() })
    }
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let name = shown(&arguments.device);
    let device = claim(&arguments.device, Access::ReadOnly, &mut Vec::new())?;
    ensure!(device.is_direct(), "{name}: found no rotation: it is only read through memory");
    let drive = Identity::of(&device);
    let path = destination(arguments, &drive)?;
    let earlier = earlier_map(&path, &drive, arguments.output.is_some())?;
    let had_earlier = earlier.is_some();

    let termination = Termination::catch();
    priority::be_prompt();
    let mut display = Display::new();
    let plan = Plan { time: arguments.time.into(), earlier, seed: fastrand::u64(..) };
    let mut probe = DeviceProbe { device, clock: Clock::starting_at(Time(0)) };
    let outcome = calibrate(&mut probe, &plan, &mut |progress| {
        display.show(progress, termination.is_requested());
        !termination.is_requested()
    });
    display.bar.finish_and_clear();
    let found = outcome.map_err(|refusal| anyhow!("{name}: {refusal}; no profile was saved"))?;
    if had_earlier && !found.resumed {
        complain(&format!(
            "warning: {} did not fit the drive's timing; replacing it",
            shown(&path)
        ));
    }
    let saved = profiles::save(&path, &drive, &found.profile)?;
    let report = Report::new(arguments, &found, drive.shape.size, &path, saved);
    let text = if arguments.json { serde_json::to_string_pretty(&report)? } else { report.text() };
    Ok(writeln!(io::stdout(), "{text}")?)
}

/// A place that cannot be written is refused now, not after minutes of work.
fn destination(arguments: &Arguments, drive: &Identity) -> Result<PathBuf> {
    let path = match &arguments.output {
        Some(output) => output.clone(),
        None => {
            let path =
                drive.path_in(&arguments.state.clone().unwrap_or_else(state_root::default_root));
            let folder = path.parent().unwrap_or(&path);
            std::fs::create_dir_all(folder).map_err(|error| {
                anyhow!("cannot make {}: {}; use --state or --output", shown(folder), cause(error))
            })?;
            path
        }
    };
    profiles::check_writable(&path)?;
    Ok(path)
}

/// A file that the user named is replaced only if it is empty or this drive's profile.
fn earlier_map(path: &Path, drive: &Identity, named: bool) -> Result<Option<Layout>> {
    let error = match profiles::load(path, drive) {
        Ok(profile) => return Ok(Some(profile.layout)),
        Err(error) => error,
    };
    let empty = path.metadata().is_ok_and(|file| file.is_file() && file.len() == 0);
    match error.problem {
        Problem::Missing => {}
        Problem::Foreign if empty => {}
        Problem::Foreign | Problem::OtherDrive(_) if named => {
            bail!(
                "{} is not this drive's profile, so it is left alone; remove it or name another file",
                shown(path)
            )
        }
        Problem::Foreign | Problem::OtherDrive(_) | Problem::Damaged(_) => {
            complain(&format!("warning: the profile {} is damaged; starting afresh", shown(path)));
        }
        _ => bail!(error),
    }
    Ok(None)
}

/// A bar on a terminal, and otherwise a line now and then.
struct Display {
    bar: ProgressBar,
    shown: Option<(&'static str, Instant)>,
    on_terminal: bool,
}

impl Display {
    fn new() -> Self {
        let style = ProgressStyle::with_template("{msg:32} {wide_bar} {percent:>3}% {elapsed:>4}");
        let bar = ProgressBar::new(1000).with_style(style.expect("the template is valid"));
        Self { bar, shown: None, on_terminal: io::stderr().is_terminal() }
    }

    fn show(&mut self, progress: Progress, interrupted: bool) {
        let label = match progress.stage {
            _ if interrupted => "finishing, to keep what is mapped",
            Stage::Rotation => "timing the cache and the spindle",
            Stage::Tracks => "mapping tracks",
            Stage::Seeks => "timing seeks",
            Stage::Check => "checking on fresh reads",
        };
        let every = Duration::from_millis(if self.on_terminal { 500 } else { 10_000 });
        if self.shown.is_some_and(|(last, at)| last == label && at.elapsed() < every) {
            return;
        }
        self.shown = Some((label, Instant::now()));
        if self.on_terminal {
            self.bar.set_message(label);
            self.bar.set_position((progress.share * 1000.0) as u64);
        } else if progress.share > 0.0 {
            complain(&format!("{label}: {:.0}%", progress.share * 100.0));
        } else {
            complain(label);
        }
    }
}

#[derive(serde::Serialize)]
struct Report {
    version: u32,
    device: String,
    profile: String,
    profile_bytes: Size,
    mapped_bytes: Size,
    total_bytes: Size,
    resumed: bool,
    seconds: f64,
    reads: u64,
    rpm: f64,
    tracks: u64,
    smallest_track_bytes: Size,
    largest_track_bytes: Size,
    shortest_seek_ms: f64,
    longest_seek_ms: f64,
    overhead_ms: f64,
    cache_entries: usize,
    look_ahead_bytes: Size,
    zero_latency: bool,
    checked_reads: usize,
    /// The share of the checked reads that ended within 0.2 ms of the prediction.
    accuracy: f64,
    median_error_ms: f64,
}

impl Report {
    fn new(
        arguments: &Arguments,
        found: &Calibration,
        total: Size,
        path: &Path,
        saved: Size,
    ) -> Self {
        let (profile, runs) = (&found.profile, found.profile.layout.runs());
        // A lone track may be cut short, so it counts only where there are no others.
        let least = if runs.iter().any(|run| run.tracks > 1) { 2 } else { 1 };
        let sizes = || runs.iter().filter(|run| run.tracks >= least).map(|run| run.turn_size);
        Self {
            version: 1,
            device: unicode(&arguments.device),
            profile: unicode(path),
            profile_bytes: saved,
            mapped_bytes: profile.layout.mapped(),
            total_bytes: total,
            resumed: found.resumed,
            seconds: found.took.as_secs_f64(),
            reads: found.reads,
            rpm: Span::secs(60) / profile.period,
            tracks: runs.iter().map(|run| u64::from(run.tracks)).sum(),
            smallest_track_bytes: sizes().min().unwrap_or_default(),
            largest_track_bytes: sizes().max().unwrap_or_default(),
            shortest_seek_ms: profile.seek.time(Cylinders(0.0)).as_millis_f64(),
            longest_seek_ms: profile.seek.time(Cylinders(f64::MAX)).as_millis_f64(),
            overhead_ms: profile.overhead.as_millis_f64(),
            cache_entries: found.cache_entries,
            look_ahead_bytes: profile.look_ahead,
            zero_latency: profile.zero_latency,
            checked_reads: found.accuracy.reads,
            accuracy: found.accuracy.close,
            median_error_ms: found.accuracy.median_error.as_millis_f64(),
        }
    }

    fn text(&self) -> String {
        let kib = |size: Size| size.0 >> 10;
        let mapped = (self.mapped_bytes / self.total_bytes * 1000.0).round() / 10.0;
        let more = if mapped < 99.5 { "; run it again to map more" } else { "" };
        let cache = match self.cache_entries {
            0 => "none".to_owned(),
            entries => {
                format!("{entries} entries, {} KiB of look-ahead", kib(self.look_ahead_bytes))
            }
        };
        let (largest, smallest) = (kib(self.largest_track_bytes), kib(self.smallest_track_bytes));
        let (shortest, longest) = (self.shortest_seek_ms, self.longest_seek_ms);
        let (percent, checked) = (self.accuracy * 100.0, self.checked_reads);
        [
            format!("{}: calibrated in {:.0} s", shown(&self.device), self.seconds),
            format!("rotation  {:.1} rpm", self.rpm),
            format!("tracks    {}, of {largest} to {smallest} KiB", self.tracks),
            format!("seeks     {shortest:.2} to {longest:.2} ms, after {:.2} ms", self.overhead_ms),
            format!("cache     {cache}"),
            format!("mapped    {mapped}% of the drive{more}"),
            format!("accuracy  {percent:.1}% of {checked} fresh random reads within 0.2 ms"),
            format!("profile   {}", shown(&self.profile)),
        ]
        .join("\n  ")
    }
}
