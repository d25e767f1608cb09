//! `live`: the scrub's rate behind a load, and the slowdown that fio measures from outside.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::{Args, ValueEnum};
use lullfs::client::{Action, Client, Status, Task};
use lullfs::daemon::scratch::ScratchMount;
use lullfs::engine::status::TaskState;
use lullfs::host::simulated::SimulatedDisk;
use serde::Serialize;

use super::Mounting;
use super::fio::{Fio, Measured};
use crate::pass::Drive;
use crate::report::Report;

/// fio's jobs all start at once, so their first seconds are not counted.
const RAMP: Duration = Duration::from_secs(2);
pub const LONGEST: u64 = 7200;
/// A host that is kept off its processors for more of the time makes the disks late at random,
/// which hides a slowdown. The run is then repeated, up to this often in all.
const MOST_STOLEN: (f64, u32) = (0.01, 3);

#[derive(Clone, Copy, Debug, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Load {
    /// 4 KiB reads, Poisson, 45 a second.
    Half,
    /// Ten clients that think for 30 ms, with 8 KiB requests, two reads for each write.
    Busy,
    /// Half from one job, which sends together what fell due while it waited.
    Bunched,
    /// Busy within 5% of the disk.
    Hot,
    /// Four clients that think for 60 ms, with a sync after every fourth write.
    Sync,
    /// One sequential reader, at 10 MiB a second.
    Stream,
}

impl Load {
    pub fn job(self) -> String {
        let job = match self {
            // One job would hold back an arrival while it waited, and so leave out the queueing.
            Self::Half => "rw=randread bs=4k numjobs=45 rate_iops=1 rate_process=poisson",
            Self::Busy => "rw=randrw rwmixread=67 bs=8k numjobs=10 thinktime=30ms",
            Self::Bunched => {
                "rw=randread bs=4k ioengine=io_uring iodepth=32 rate_iops=45 rate_process=poisson"
            }
            Self::Hot => "rw=randrw rwmixread=67 bs=8k numjobs=10 thinktime=30ms size=5%",
            Self::Sync => "rw=randrw rwmixread=67 bs=8k numjobs=4 thinktime=60ms fdatasync=4",
            Self::Stream => "rw=read bs=256k rate=10m",
        };
        format!("{job} ramp_time={}", RAMP.as_secs())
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
    /// Stop after this long, if the pass has not ended.
    #[arg(long, default_value_t = LONGEST, value_parser = clap::value_parser!(u64).range(1..=LONGEST))]
    seconds: u64,
    /// Start pass after pass until the time is up.
    #[arg(long)]
    repeat: bool,
    #[command(flatten)]
    drive: Drive,
    #[command(flatten)]
    mounting: Mounting,
    /// The bare disk is always run.
    #[arg(long, hide = true)]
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
    p99_percent: f64,
    stolen_percent: f64,
}

#[derive(Serialize)]
struct Run {
    run: &'static str,
    requests: u64,
    requests_per_second: f64,
    mean_response_ms: f64,
    p99_response_ms: f64,
}

fn run_row(run: &'static str, measured: Measured) -> Run {
    let Measured { requests, per_second, mean_ms, p99_ms, .. } = measured;
    Run {
        run,
        requests,
        requests_per_second: per_second,
        mean_response_ms: mean_ms,
        p99_response_ms: p99_ms,
    }
}

fn scrub_row(status: &Status, elapsed: Duration) -> Scrub {
    let (scrub, gaps) = (&status.engine.tasks["scrub"], &status.engine.gaps);
    let (seconds, mb) = (elapsed.as_secs_f64(), |bytes: u64| bytes as f64 / 1e6);
    let earlier =
        if scrub.state == TaskState::Running { scrub.passes } else { scrub.passes.max(1) - 1 };
    let done = earlier * scrub.total_bytes + scrub.done_bytes;
    Scrub {
        seconds,
        percent_of_pass: 100.0 * done as f64 / scrub.total_bytes as f64,
        mb_per_second: mb(done) / seconds,
        gap_mb: mb(scrub.bytes_from.gap),
        idle_mb: mb(scrub.bytes_from.idle),
        shared_mb: mb(scrub.bytes_from.shared),
        forced_mb: mb(scrub.bytes_from.forced),
        gaps_filled: gaps.filled,
        gaps_missed: gaps.missed,
        gaps_off: gaps.reason.clone(),
    }
}

/// Runs one pass, or if they `repeat`, several, for at most `limit`. Returns the status at the end,
/// and the time taken.
fn scrub(client: &Client, fio: &Fio, limit: Duration, repeat: bool) -> Result<(Status, Duration)> {
    client.control(Task::Scrub, Action::Start)?;
    let start = Instant::now();
    loop {
        fio.pause(Duration::from_millis(250))?;
        let (status, elapsed) = (client.status()?, start.elapsed());
        let has_ended = status.engine.tasks["scrub"].state != TaskState::Running;
        if (has_ended && !repeat) || elapsed >= limit {
            return Ok((status, elapsed));
        } else if has_ended {
            client.control(Task::Scrub, Action::Start)?;
        }
    }
}

/// The processors' time that the hypervisor has taken, and all their time, in ticks.
fn stolen_ticks() -> Result<[f64; 2]> {
    let stat = std::fs::read_to_string("/proc/stat")?;
    let ticks: Vec<f64> =
        stat.split_whitespace().skip(1).take(8).filter_map(|own| own.parse().ok()).collect();
    Ok([ticks.get(7).copied().unwrap_or(0.0), ticks.iter().sum()])
}

/// Runs `work` again if the host stalled meanwhile. Also returns the share of the time that was stolen.
pub fn undisturbed<T>(mut work: impl FnMut() -> Result<T>) -> Result<(T, f64)> {
    for tries in 1.. {
        let (before, result, after) = (stolen_ticks()?, work()?, stolen_ticks()?);
        let stolen = (after[0] - before[0]) / (after[1] - before[1]).max(1.0);
        if stolen <= MOST_STOLEN.0 || tries == MOST_STOLEN.1 {
            return Ok((result, stolen));
        }
        eprintln!(
            "lullfs-bench: the host stalled for {:.1}% of the run; repeating it",
            100.0 * stolen
        );
    }
    unreachable!("the tries are bounded")
}

pub fn run(options: &Options) -> Result<Report> {
    let drive = options.drive.or_desktop(options.mounting.has_profile_file());
    let (spec, load, limit) = (drive.spec(), options.load, Duration::from_secs(options.seconds));
    let disk =
        || SimulatedDisk::start(spec.clone(), super::filled_image(spec.shape.size)?.0, &[], 1);
    let disks = [disk()?, disk()?, disk()?];
    let ((bare, (paused, (running, (status, elapsed)))), stolen) = undisturbed(|| {
        let mount = options.mounting.mount(disks[0].path(), &spec, "scrub=off,learn=on")?;
        let paused = options.mounting.mount(disks[1].path(), &spec, "scrub=off,learn=off")?;
        let (bare, client) = (ScratchMount::bare(disks[2].path())?, Client::at(&mount.dir)?);
        load.beside(&bare.dir, |_| {
            load.beside(&paused.dir, |_| {
                load.beside(&mount.dir, |fio| scrub(&client, fio, limit, options.repeat))
            })
        })
    })?;
    let runs = [
        run_row("scrub running", running),
        run_row("scrub paused", paused),
        run_row("bare disk", bare),
    ];
    let slowdown = Slowdown {
        target_percent: 100.0 * status.engine.foreground.target,
        measured_percent: 100.0 * (running.mean_ms / bare.mean_ms - 1.0),
        estimated_percent: 100.0 * status.engine.foreground.slowdown_since_mount,
        p99_percent: 100.0 * (running.p99_ms / bare.p99_ms - 1.0),
        stolen_percent: 100.0 * stolen,
    };
    let profile = options.mounting.profile_in_words();
    let method = format!(
        "{load:?} by fio with one seed, in a file that covers an ext4 on a simulated {drive} in real time. \
         Three such disks run at once: through lullfs with {profile} and the scrub running, the same \
         with no background work, and bare. The slowdown is against the bare one."
    );
    let report = Report::new(method).table("scrub", &[scrub_row(&status, elapsed)]);
    Ok(report.table("slowdown", &[slowdown]).table("load", &runs))
}
