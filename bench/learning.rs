//! `learning`: a first mount of Nearline learns the drive behind a load, in virtual time.

use clap::{Args, ValueEnum};
use lullfs::drive::DeviceShape;
use lullfs::drive::calibrate::judge;
use lullfs::engine::Settings;
use lullfs::engine::status::LearningState;
use lullfs::sim::load::{self, Load};
use lullfs::sim::{DiskSpec, Rig, SimProbe};
use lullfs::task::Learn;
use lullfs::text::parse_size;
use lullfs::units::{Size, Span, Time};
use serde::Serialize;

use crate::report::Report;

const JUDGED_READS: usize = 4000;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Workload {
    Busy,
    /// Busy within 5% of the disk.
    Hot,
    Half,
    Rest,
}

#[derive(Args)]
pub struct Options {
    #[arg(long, default_value = "4TB", value_parser = parse_disk_size)]
    size: Size,
    #[arg(long, default_value = "busy")]
    load: Workload,
    /// Stop after this long, or two rows after the drive is learnt.
    #[arg(long, default_value = "3d")]
    time: humantime::Duration,
    /// The time that each row covers.
    #[arg(long, default_value = "2h")]
    every: humantime::Duration,
    /// Mount with scrub=off.
    #[arg(long)]
    no_scrub: bool,
    #[command(flatten)]
    firmware: crate::firmware::Options,
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

fn parse_disk_size(text: &str) -> Result<Size, String> {
    let size = parse_size(text).map(|size| Size(size.0 / 512 * 512))?;
    let allowed = Size::mib(256)..=Size::gib(32 << 10);
    allowed.contains(&size).then_some(size).ok_or("a disk has from 256MiB to 32TiB".to_owned())
}

#[derive(Serialize)]
struct Row {
    until: String,
    state: LearningState,
    mapped_percent: f64,
    probes: u64,
    /// Of the requests that were sent: those at a time when gaps were on.
    gaps_on_percent: Option<f64>,
    scrub_megabytes_per_second: f64,
    /// Against the same load on a mount with no background work, in the drive's own order.
    slowdown_percent: Option<f64>,
    longest_response_ms: f64,
}

#[derive(Serialize)]
struct Outcome {
    stopped_because: Option<String>,
    runs_of_tracks: Option<usize>,
    /// The share of fresh random reads that the learnt profile puts within 0.2 ms.
    within_200us: Option<f64>,
    bare_longest_response_ms: f64,
}

impl Options {
    fn load(&self) -> Option<Box<dyn Load>> {
        Some(match self.load {
            Workload::Busy => Box::new(load::busy(Time(0), self.size, self.seed)),
            Workload::Hot => Box::new(load::busy(Time(0), self.size * 0.05, self.seed)),
            Workload::Half => Box::new(load::half(Time(0), self.size, self.seed)),
            Workload::Rest => return None,
        })
    }
}

pub fn run(options: &Options) -> anyhow::Result<Report> {
    let (time, every) = (Span::from(*options.time), Span::from(*options.every));
    anyhow::ensure!(every >= Span::secs(1), "--every is at least 1s");
    let shape = DeviceShape { size: options.size, sector: Size(512) };
    let spec = options.firmware.applied_to(DiskSpec::nearline(shape));
    let unscrubbed = Settings { scrub: None, ..Settings::default() };
    let bare = options.load().map(|mut load| {
        Rig::new(spec.clone(), unscrubbed, false, options.seed)
            .run_for(&mut *load, Span::secs(1800))
    });
    let settings = if options.no_scrub { unscrubbed } else { Settings::default() };
    let mut rig =
        Rig::new(spec.clone(), settings, false, options.seed).learning(None, options.seed);
    let (mut load, mut rows, mut scrubbed) = (options.load(), Vec::<Row>::new(), 0);
    let settled = |rows: &[Row]| {
        rows.iter().rev().take_while(|row| row.state != LearningState::Learning).count()
    };
    while rig.now < Time(0) + time && settled(&rows) < 3 {
        let (end, mut counts) = (Time(0) + every * (rows.len() + 1) as f64, (0, 0));
        let measured = load.as_mut().map(|load| {
            rig.run(&mut **load, |rig, sent| {
                let is_on = rig.engine.scheduler.gaps_off().is_none();
                counts = (sent, counts.1 + u64::from(is_on) * (sent - counts.0));
                rig.now >= end
            })
        });
        rig.rest(end - rig.now);
        let (status, done) = (rig.engine.task::<Learn>().status(), rig.scrub_status().done_bytes);
        let row = Row {
            until: humantime::format_duration((end - Time(0)).to_duration()).to_string(),
            state: status.state,
            mapped_percent: 100.0 * status.mapped_bytes as f64 / status.total_bytes as f64,
            probes: status.probes,
            gaps_on_percent: measured.map(|_| 100.0 * counts.1 as f64 / counts.0.max(1) as f64),
            scrub_megabytes_per_second: done.saturating_sub(std::mem::replace(&mut scrubbed, done))
                as f64
                / 1e6
                / every.as_secs_f64(),
            slowdown_percent: measured
                .zip(bare)
                .map(|(own, bare)| 100.0 * own.slowdown_against(&bare)),
            longest_response_ms: measured.unwrap_or_default().longest_response.as_millis_f64(),
        };
        rows.push(row);
    }
    let profile = rig.engine.scheduler.profile();
    let accuracy = profile.map(|profile| {
        judge(&mut SimProbe::new(spec, !options.seed), profile, JUDGED_READS, options.seed)
    });
    let outcome = Outcome {
        stopped_because: rig.engine.task::<Learn>().status().reason,
        runs_of_tracks: profile.map(|profile| profile.layout.runs().len()),
        within_200us: accuracy.transpose()?.map(|accuracy| accuracy.close),
        bare_longest_response_ms: bare.unwrap_or_default().longest_response.as_millis_f64(),
    };
    let method =
        "A first mount of the simulated Nearline drive, with its write cache on, in virtual time.";
    Ok(Report::new(method.to_owned()).table("learning", &rows).table("outcome", &[outcome]))
}
