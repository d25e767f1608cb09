//! `scan`: the rate of a pass behind a load, and the slowdown that fio measures from outside.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use lullfs::client::{Action, Client, Task};
use lullfs::daemon::scratch::ScratchMount;
use lullfs::host::device::SysBlock;
use lullfs::host::mounting::system_program;
use lullfs::host::simulated::SimulatedDisk;

use lullfs::text::parse_size;
use lullfs::units::Size;
use serde::Serialize;

use super::setting::{self, Signatures, await_passes, bytes_read, check_findings};
use crate::mounted::fio::Fio;
use crate::mounted::live::{LONGEST, Load};
use crate::mounted::{FILE, Mounting, desktop};
use crate::report::Report;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Engine {
    Clamd,
    Yara,
}

#[derive(Args)]
pub struct Options {
    #[arg(long, default_value = "half")]
    load: Load,
    #[arg(long, default_value = "clamd")]
    engine: Engine,
    /// The size of all files together. The disk, which is held in memory, has twice that.
    #[arg(long, default_value = "2GiB", value_parser = parse_size)]
    files: Size,
    /// Stop after this long, if the pass has not ended. The baseline takes as long again.
    #[arg(long, default_value_t = LONGEST, value_parser = clap::value_parser!(u64).range(1..=LONGEST))]
    seconds: u64,
    /// How long clamscan runs at most, and its baseline again. With 0 it is left out.
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u64).range(0..=LONGEST))]
    clamscan_seconds: u64,
    #[command(flatten)]
    mounting: Mounting,
}

#[derive(Serialize)]
struct Row {
    scanner: &'static str,
    seconds: f64,
    percent_of_pass: f64,
    mb_per_second: f64,
    slowdown_percent: f64,
    requests: u64,
    mean_response_ms: f64,
    mean_response_alone_ms: f64,
}

#[derive(Serialize)]
struct Details {
    estimated_slowdown_percent: f64,
    gap_mb: f64,
    idle_mb: f64,
    shared_mb: f64,
    forced_mb: f64,
    ordinary_mb: f64,
    gaps_filled: u64,
    gaps_missed: u64,
    gaps_off: Option<String>,
}

/// Runs the load in `dir` for as long as `work` takes, which returns the bytes that it scanned.
/// Then it runs the load alone for the same time.
fn compare(
    scanner: &'static str,
    options: &Options,
    dir: &Path,
    work: impl FnOnce(&Fio) -> Result<u64>,
) -> Result<Row> {
    let (beside, (bytes, elapsed)) = options.load.beside(dir, |fio| {
        let start = Instant::now();
        Ok((work(fio)?, start.elapsed()))
    })?;
    let (alone, ()) = options.load.beside(dir, |fio| fio.pause(elapsed))?;
    let bytes = bytes as f64;
    Ok(Row {
        scanner,
        seconds: elapsed.as_secs_f64(),
        percent_of_pass: 100.0 * bytes / options.files.0 as f64,
        mb_per_second: bytes / 1e6 / elapsed.as_secs_f64(),
        slowdown_percent: 100.0 * (beside.mean_ms / alone.mean_ms - 1.0),
        requests: beside.requests,
        mean_response_ms: beside.mean_ms,
        mean_response_alone_ms: alone.mean_ms,
    })
}

fn clamscan(options: &Options, disk: &Path, signatures: &Signatures) -> Result<Row> {
    let sys = disk.file_name().and_then(SysBlock::named).context("/sys is not mounted")?;
    let set_scheduler = |name| fs::write(sys.attribute("queue/scheduler"), name);
    set_scheduler("mq-deadline").context("without mq-deadline, the idle class means nothing")?;
    let mount = ScratchMount::bare(disk)?;
    let row = compare("ionice -c3 clamscan", options, &mount.dir, |fio| {
        let mut command = system_program("ionice");
        command.args(["-c3", "clamscan", "-r", "-d"]).arg(signatures.database());
        let mut child =
            command.arg(mount.dir.join(setting::FOLDER)).stdout(Stdio::null()).spawn()?;
        let (start, limit) = (Instant::now(), Duration::from_secs(options.clamscan_seconds));
        while start.elapsed() < limit && fio.pause(Duration::from_millis(100)).is_ok() {
            if let Some(ending) = child.try_wait()? {
                ensure!(ending.code() == Some(1), "clamscan did not find the mark: {ending}");
                return Ok(options.files.0);
            }
        }
        // All that it has had read counts for it, scanned or not.
        let counts = fs::read_to_string(format!("/proc/{}/io", child.id()));
        child.kill().and_then(|()| child.wait())?;
        let read = counts?.lines().find_map(|line| line.strip_prefix("read_bytes: ")?.parse().ok());
        read.context("the kernel does not count a process's reads")
    });
    set_scheduler("none")?;
    row
}

pub fn run(options: &Options) -> Result<Report> {
    ensure!(options.files >= Size::mib(64), "--files must be at least 64MiB");
    let (spec, mut signatures) = (desktop(Size(options.files.0 * 2)), Signatures::new()?);
    let disk = SimulatedDisk::start(spec.clone(), setting::image(options.files)?.0, &[], 1)?;
    let rival = (options.clamscan_seconds > 0).then(|| clamscan(options, disk.path(), &signatures));
    let rival = rival.transpose()?;

    let engine =
        if options.engine == Engine::Yara { signatures.rules() } else { signatures.clamd()? };
    let mount =
        options.mounting.mount(disk.path(), &spec, &format!("scrub=off,scan=off,{engine}"))?;
    // The load's file loses its name, so that both scanners have the same work.
    let (load, elsewhere) = (File::open(mount.dir.join(FILE))?, tempfile::tempdir()?);
    fs::remove_file(mount.dir.join(FILE))?;
    let handle = format!("/proc/{}/fd/{}", std::process::id(), load.as_raw_fd());
    std::os::unix::fs::symlink(handle, elsewhere.path().join(FILE))?;
    rustix::fs::syncfs(&load)?;

    let (client, mut last) = (Client::at(&mount.dir)?, None);
    let ours = compare("lullfs", options, elsewhere.path(), |_| {
        let (start, before) = (Instant::now(), bytes_read(disk.path())?);
        client.control(Task::Scan, Action::Start)?;
        let status = await_passes(&client, |_| start.elapsed().as_secs() < options.seconds)?;
        client.control(Task::Scan, Action::Pause)?;
        let task = &status.engine.tasks["scan"];
        let done = task.done_bytes.min(options.files.0);
        ensure!(bytes_read(disk.path())? - before >= done, "the files were not read from the disk");
        if task.passes > 0 {
            check_findings(&status)?;
        }
        last = Some(status);
        Ok(done)
    })?;

    let (status, mb) = (last.expect("the pass has run"), |bytes: u64| bytes as f64 / 1e6);
    let (from, gaps) = (status.engine.tasks["scan"].bytes_from, status.engine.gaps);
    let details = Details {
        estimated_slowdown_percent: 100.0 * status.engine.foreground.slowdown_since_mount,
        gap_mb: mb(from.gap),
        idle_mb: mb(from.idle),
        shared_mb: mb(from.shared),
        forced_mb: mb(from.forced),
        ordinary_mb: mb(status.scan.scanner.unwrap_or_default().ordinary_bytes),
        gaps_filled: gaps.filled,
        gaps_missed: gaps.missed,
        gaps_off: gaps.reason,
    };
    let profile = options.mounting.profile_in_words();
    let method = format!(
        "{} of files from 4 KiB to 100 MiB on a simulated Desktop of twice that, in real time, behind \
         {:?} by fio in a file that lies between them. lullfs has {:?} and {profile}; clamscan has \
         the bare disk with mq-deadline. Each slowdown is against the load alone on the same mount.",
        indicatif::HumanBytes(options.files.0),
        options.load,
        options.engine,
    );
    let rows: Vec<_> = [ours].into_iter().chain(rival).collect();
    Ok(Report::new(method).table("scanners", &rows).table("lullfs", &[details]))
}
