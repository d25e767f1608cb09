//! `live`: the scrub's rate behind a load, and the slowdown that fio measures from outside.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::{Args, ValueEnum};
use lullfs::client::{Action, Client, Status, Task};
use lullfs::daemon::scratch::ScratchMount;
use lullfs::host::simulated::SimulatedDisk;

use lullfs::text::parse_size;
use lullfs::units::Size;
use serde::Serialize;

use super::Mounting;
use super::fio::{Fio, Measured};
use crate::report::Report;

/// fio's jobs all start at once, so their first seconds are not counted.
const RAMP: Duration = Duration::from_secs(2);
pub const LONGEST: u64 = 7200;
/// The bare disk is compared by its requests a second, which settle quickly.
const LONGEST_BARE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Load {
    /// 4 KiB reads, Poisson, 45 a second.
    Half,
    /// Ten clients that think for 30 ms, with 8 KiB requests, two reads for each write.
    Busy,
}

impl Load {
    pub fn job(self) -> String {
        let job = match self {
            // One job would hold back an arrival while it waited, and so leave out the queueing.
            Self::Half => "rw=randread bs=4k numjobs=45 rate_iops=1 rate_process=poisson",
            Self::Busy => "rw=randrw rwmixread=67 bs=8k numjobs=10 thinktime=30ms",
        };
        format!("{job} ioengine=psync ramp_time={}", RAMP.as_secs())
    }

    /// Runs the load in `dir` for as long as `work` takes. It is always ended by an interrupt,
    /// because fio's own time limit lets each job make one more request.
    pub fn beside<T>(
        self,
        dir: &Path,
        work: impl FnOnce(&Fio) -> Result<T>,
    ) -> Result<(Measured, T)> {
        let fio = Fio::start(dir, &self.job(), Duration::from_secs(2 * LONGEST))?;
        fio.pause(RAMP)?;
        let result = work(&fio)?;
        fio.interrupt();
        Ok((fio.finish()?, result))
    }
}

#[derive(Args)]
pub struct Options {
    #[arg(long, default_value = "half")]
    load: Load,
    /// Stop after this long, if the pass has not ended. The baseline takes as long again.
    #[arg(long, default_value_t = LONGEST, value_parser = clap::value_parser!(u64).range(1..=LONGEST))]
    seconds: u64,
    /// The size of the disk, which is held in memory.
    #[arg(long, default_value = "4GiB", value_parser = parse_size)]
    size: Size,
    #[command(flatten)]
    mounting: Mounting,
    /// Also run the load on the disk without lullfs.
    #[arg(long)]
    bare: bool,
}

#[derive(Serialize)]
struct Scrub {
    seconds: f64,
    percent_of_pass: f64,
    mb_per_second: f64,
    gap_mb: f64,
    idle_mb: f64,
    shared_mb: f64,
    forced_mb: f64,
    gaps_filled: u64,
    gaps_missed: u64,
    gaps_off: Option<String>,
}

#[derive(Serialize)]
struct Slowdown {
    target_percent: f64,
    measured_percent: f64,
    estimated_percent: f64,
}

#[derive(Serialize)]
struct Run {
    run: &'static str,
    requests: u64,
    requests_per_second: f64,
    mean_response_ms: f64,
}

fn run_row(run: &'static str, measured: Measured) -> Run {
    let Measured { requests, per_second, mean_ms, .. } = measured;
    Run { run, requests, requests_per_second: per_second, mean_response_ms: mean_ms }
}

fn scrub_row(status: &Status, elapsed: Duration) -> Scrub {
    let (scrub, gaps) = (&status.engine.tasks["scrub"], &status.engine.gaps);
    let (seconds, mb) = (elapsed.as_secs_f64(), |bytes: u64| bytes as f64 / 1e6);
    Scrub {
        seconds,
        percent_of_pass: 100.0 * scrub.done_bytes as f64 / scrub.total_bytes as f64,
        mb_per_second: mb(scrub.done_bytes) / seconds,
        gap_mb: mb(scrub.bytes_from.gap),
        idle_mb: mb(scrub.bytes_from.idle),
        shared_mb: mb(scrub.bytes_from.shared),
        forced_mb: mb(scrub.bytes_from.forced),
        gaps_filled: gaps.filled,
        gaps_missed: gaps.missed,
        gaps_off: gaps.reason.clone(),
    }
}

/// Runs one pass, or for `limit`. Returns the status at the end, and the time taken.
fn scrub(client: &Client, fio: &Fio, limit: Duration) -> Result<(Status, Duration)> {
    client.control(Task::Scrub, Action::Start)?;
    let start = Instant::now();
    loop {
        fio.pause(Duration::from_millis(250))?;
        let (status, elapsed) = (client.status()?, start.elapsed());
        if status.engine.tasks["scrub"].passes > 0 || elapsed >= limit {
            return Ok((status, elapsed));
        }
    }
}

pub fn run(options: &Options) -> Result<Report> {
    let (spec, load) = (super::desktop(options.size.max(Size::mib(64))), options.load);
    let baseline = |dir: &Path, length| {
        load.beside(dir, |fio| fio.pause(length)).map(|(measured, ())| measured)
    };
    let disk = SimulatedDisk::start(spec.clone(), super::filled_image(spec.shape.size)?.0, &[], 1)?;
    let mount = options.mounting.mount(disk.path(), &spec, "scrub=off")?;
    let client = Client::at(&mount.dir)?;

    let limit = Duration::from_secs(options.seconds);
    let (running, (status, elapsed)) = load.beside(&mount.dir, |fio| scrub(&client, fio, limit))?;
    client.control(Task::Scrub, Action::Pause)?;
    let paused = baseline(&mount.dir, elapsed)?;
    drop(mount);
    let mut runs = vec![run_row("scrub running", running), run_row("scrub paused", paused)];
    if options.bare {
        runs.push(run_row(
            "bare disk",
            baseline(&ScratchMount::bare(disk.path())?.dir, elapsed.min(LONGEST_BARE))?,
        ));
    }

    let slowdown = Slowdown {
        target_percent: 100.0 * status.engine.foreground.target,
        measured_percent: 100.0 * (running.mean_ms / paused.mean_ms - 1.0),
        estimated_percent: 100.0 * status.engine.foreground.slowdown_since_mount,
    };
    let profile = options.mounting.profile_in_words();
    let method = format!(
        "{:?} by fio, with one seed and for the same time with the scrub running and paused, in a file that covers an ext4 \
         on a simulated {} Desktop in real time, mounted through lullfs with {profile}.",
        options.load,
        indicatif::HumanBytes(spec.shape.size.0)
    );
    let report = Report::new(method).table("scrub", &[scrub_row(&status, elapsed)]);
    Ok(report.table("slowdown", &[slowdown]).table("load", &runs))
}
