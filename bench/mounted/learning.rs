//! `learning-live`: a first mount learns a small Nearline drive in real time.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use lullfs::client::{Client, LearningState};
use lullfs::daemon::scratch::ScratchMount;
use lullfs::drive::DeviceShape;
use lullfs::host::signals::Termination;
use lullfs::host::simulated::SimulatedDisk;
use lullfs::sim::DiskSpec;
use lullfs::units::Size;
use serde::Serialize;

use super::filled_image;
use super::fio::Fio;
use crate::report::Report;

const SHAPE: DeviceShape = DeviceShape { size: Size::gib(1), sector: Size(512) };
const HALF: &str = "rw=randread bs=4k numjobs=45 rate_iops=1 rate_process=poisson";

#[derive(clap::Args)]
pub struct Options {
    /// How long Half runs first.
    #[arg(long, default_value = "4m")]
    half: humantime::Duration,
    /// The longest rest after that. It ends when the drive is learnt.
    #[arg(long, default_value = "2m")]
    rest: humantime::Duration,
    #[command(flatten)]
    firmware: crate::firmware::Options,
}

#[derive(Serialize)]
struct Row {
    after: &'static str,
    seconds: f64,
    state: LearningState,
    mapped_percent: f64,
    probes: u64,
    gaps_on: bool,
    accuracy: Option<f64>,
    mean_response_ms: Option<f64>,
}

pub fn run(options: &Options) -> Result<Report> {
    let (termination, spec) =
        (Termination::catch(), options.firmware.applied_to(DiskSpec::nearline(SHAPE)));
    let disk = SimulatedDisk::start(spec, filled_image(SHAPE.size)?.0, &[], 1)?;
    let mount = ScratchMount::through_lullfs(disk.path(), "learn=on".as_ref(), None)?;
    let (client, start) = (Client::at(&mount.dir)?, Instant::now());
    let row = |after, mean_response_ms| -> Result<Row> {
        let engine = client.status()?.engine;
        let learning = engine.learning.context("the mount does not learn")?;
        Ok(Row {
            after,
            seconds: start.elapsed().as_secs_f64(),
            state: learning.state,
            mapped_percent: 100.0 * learning.mapped_bytes as f64 / learning.total_bytes as f64,
            probes: learning.probes,
            gaps_on: engine.gaps.enabled,
            accuracy: engine.gaps.accuracy,
            mean_response_ms,
        })
    };
    let half = |length| Fio::run(&mount.dir, HALF, length).map(|measured| Some(measured.mean_ms));
    let mut rows = vec![row("Half", half(*options.half)?)?];
    let end = Instant::now() + *options.rest;
    while row("", None)?.state == LearningState::Learning && Instant::now() < end {
        anyhow::ensure!(!termination.wait_for(Duration::from_millis(500)), "interrupted");
    }
    rows.push(row("rest", None)?);
    rows.push(row("Half again", half(Duration::from_secs(10))?)?);
    let method =
        "A first mount of a simulated 1 GiB Nearline drive with the default options, in real time.";
    Ok(Report::new(method).table("learning", &rows))
}
