//! `sequential`: how much of the disk's streaming rate a mount keeps.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use lullfs::daemon::scratch::ScratchMount;
use lullfs::drive::Profile;
use lullfs::host::simulated::SimulatedDisk;
use lullfs::units::Size;
use serde::Serialize;

use super::fio::{Fio, Measured};
use crate::report::Report;

/// Each with its name and its fio job.
pub const STREAMS: [(&str, &str); 4] = [
    ("1 MiB reads, one at a time", "rw=read bs=1M ioengine=psync"),
    ("1 MiB reads, four at a time", "rw=read bs=1M ioengine=libaio iodepth=4"),
    ("1 MiB writes, one at a time", "rw=write bs=1M ioengine=psync"),
    ("1 MiB writes, four at a time", "rw=write bs=1M ioengine=libaio iodepth=4"),
];

#[derive(Args)]
pub struct Options {
    /// The length of each run.
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..=3600))]
    seconds: u64,
    /// Give the mount the disk's exact geometry.
    #[arg(long)]
    exact_profile: bool,
}

#[derive(Serialize)]
pub struct Row {
    load: &'static str,
    bare_mb_per_second: f64,
    lullfs_mb_per_second: f64,
    percent_of_bare: f64,
}

pub fn measure(dir: &Path, jobs: &[(&str, &str)], seconds: u64) -> Result<Vec<Measured>> {
    jobs.iter().map(|(_, job)| Fio::run(dir, job, Duration::from_secs(seconds))).collect()
}

/// Pairs the results of `STREAMS`.
pub fn rows(bare: &[Measured], lullfs: &[Measured]) -> Vec<Row> {
    let runs = STREAMS.iter().zip(bare.iter().zip(lullfs));
    runs.map(|((load, _), (bare, lullfs))| Row {
        load,
        bare_mb_per_second: bare.mb_per_second,
        lullfs_mb_per_second: lullfs.mb_per_second,
        percent_of_bare: 100.0 * lullfs.mb_per_second / bare.mb_per_second,
    })
    .collect()
}

pub fn run(options: &Options) -> Result<Report> {
    let spec = super::desktop(Size::gib(4));
    let profile = options.exact_profile.then(|| Profile::of_simulated(&spec));
    let disk = SimulatedDisk::start(spec.clone(), super::filled_image(spec.shape.size)?.0, &[], 1)?;
    let bare = measure(&ScratchMount::bare(disk.path())?.dir, &STREAMS, options.seconds)?;
    let mount = ScratchMount::through_lullfs(disk.path(), "".as_ref(), profile)?;
    let lullfs = measure(&mount.dir, &STREAMS, options.seconds)?;
    let method = "Direct I/O by fio in one file on ext4, on a simulated 4 GiB Desktop in real time: \
                  mounted bare, and through lullfs with the scrub running at its defaults.";
    Ok(Report::new(method).table("sequential", &rows(&bare, &lullfs)))
}
