//! `overhead`: what the trip through FUSE and the engine costs, with the disk taken out.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;
use lullfs::client::{Client, Task};
use lullfs::daemon::scratch::{Image, ScratchMount, output_of};
use lullfs::host::mounting::system_program;
use lullfs::units::Size;
use serde::Serialize;

use super::sequential::{STREAMS, measure, rows};
use crate::report::Report;

const SMALL: [(&str, &str); 2] = [
    ("4 KiB reads, one at a time", "rw=randread bs=4k ioengine=psync"),
    ("4 KiB writes, one at a time", "rw=randwrite bs=4k ioengine=psync"),
];
/// The daemon looks once more at its state, five seconds after the last of its work.
const SETTLE: Duration = Duration::from_secs(6);
const IDLE: Duration = Duration::from_secs(5);

#[derive(Args)]
pub struct Options {
    /// The length of each run.
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=3600))]
    seconds: u64,
    /// Options for the mount, such as io=threads.
    #[arg(short, long, default_value = "")]
    options: String,
}

#[derive(Serialize)]
struct Latency {
    load: &'static str,
    bare_ms: f64,
    lullfs_ms: f64,
    added_ms: f64,
}

#[derive(Serialize)]
struct Idle {
    seconds: u64,
    cpu_ms: f64,
    resident_mib: f64,
    peak_resident_mib: f64,
}

fn bare_loop(image: &Image) -> Result<ScratchMount> {
    let attach = ["--find", "--show", "--direct-io=on"];
    let device = output_of(system_program("losetup").args(attach).arg(image.path()))?;
    let mount = ScratchMount::bare(device.as_ref());
    // While it is mounted, this only marks the device to go with the mount.
    output_of(system_program("losetup").arg("--detach").arg(device))?;
    mount
}

fn idle(pid: u32) -> Result<Idle> {
    let cpu_ns = || -> Result<u64> {
        let threads = std::fs::read_dir(format!("/proc/{pid}/task"))?.flatten();
        let lines = threads
            .filter_map(|thread| std::fs::read_to_string(thread.path().join("schedstat")).ok());
        let times = lines.filter_map(|line| line.split(' ').next()?.parse::<u64>().ok());
        times.reduce(|sum, time| sum + time).context("the kernel keeps no scheduler statistics")
    };
    std::thread::sleep(SETTLE);
    let before = cpu_ns()?;
    std::thread::sleep(IDLE);
    let cpu_ms = cpu_ns()?.saturating_sub(before) as f64 / 1e6;
    let mib = |field| crate::footprint::memory_of(pid, field).map(|size| size / Size::mib(1));
    let (resident_mib, peak_resident_mib) = (mib("VmRSS")?, mib("VmHWM")?);
    Ok(Idle { seconds: IDLE.as_secs(), cpu_ms, resident_mib, peak_resident_mib })
}

pub fn run(options: &Options) -> Result<Report> {
    let image = super::filled_image(Size::gib(1))?;
    let both = |dir: &Path| -> Result<_> {
        Ok((measure(dir, &SMALL, options.seconds)?, measure(dir, &STREAMS, options.seconds)?))
    };
    let bare = both(&bare_loop(&image)?.dir)?;
    let mount = ScratchMount::through_lullfs(&image.path(), options.options.as_ref(), None)?;
    let client = Client::at(&mount.dir)?;
    client.wait(Task::Scrub)?;
    let lullfs = both(&mount.dir)?;
    let idle = idle(client.status()?.pid)?;

    let runs = SMALL.iter().zip(bare.0.iter().zip(&lullfs.0));
    let latency: Vec<_> = runs
        .map(|((load, _), (bare, lullfs))| Latency {
            load,
            bare_ms: bare.mean_ms,
            lullfs_ms: lullfs.mean_ms,
            added_ms: lullfs.mean_ms - bare.mean_ms,
        })
        .collect();
    let method = "Direct I/O by fio in one file on ext4, on a 1 GiB image in memory, in real time: \
                  on a bare loop device, and through lullfs after its first pass.";
    let report = Report::new(method).table("latency", &latency);
    Ok(report.table("sequential", &rows(&bare.1, &lullfs.1)).table("idle", &[idle]))
}
