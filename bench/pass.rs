//! Whole passes of the scrub under the made loads, in virtual time.

use clap::{Args, ValueEnum};
use lullfs::drive::DeviceShape;
use lullfs::drive::geometry::{Cylinders, TrackRun};
use lullfs::engine::Settings;
use lullfs::sched::{IdleMode, Order, Policy};
use lullfs::sim::load::{self, Load};
use lullfs::sim::{DiskSpec, Measured, Rig};
use lullfs::units::{DeviceOffset, Size, Span, Time};
use serde::Serialize;

use crate::report::Report;

/// A pass that takes longer than this is reported as far as it got.
const LONGEST_PASS: Span = Span::secs(6 * 3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum MadeLoad {
    Half,
    Busy,
    Oltp,
}

impl MadeLoad {
    pub fn on(self, span: Size, seed: u64) -> Box<dyn Load> {
        match self {
            Self::Half => Box::new(load::half(Time(0), span, seed)),
            Self::Busy => Box::new(load::busy(Time(0), span, seed)),
            Self::Oltp => Box::new(load::oltp(Time(0), span, seed)),
        }
    }
}

pub fn desktop(size: Size) -> DiskSpec {
    DiskSpec::desktop(DeviceShape { size, sector: Size(512) })
}

pub fn gaps_alone(order: Order) -> Policy {
    Policy { order, slowdown: 0.02, idle: IdleMode::Off, force: false, ..Policy::default() }
}

pub fn megabytes_per_second(bytes: u64, time: Span) -> f64 {
    bytes as f64 / 1e6 / time.as_secs_f64()
}

#[derive(Serialize)]
struct Row {
    load: MadeLoad,
    order: String,
    calibrated: bool,
    mb_per_second: f64,
    first_tenth_mb_per_second: f64,
    slowdown_percent: f64,
    estimate_percent: f64,
    gap_percent: f64,
    idle_percent: f64,
    forced_percent: f64,
    gaps_missed_percent: f64,
    done_percent: f64,
    /// With no scrub, and that against the drive's own queue.
    requests_per_second: f64,
    of_bare_disk_percent: f64,
}

/// A pass at one moment.
#[derive(Serialize)]
struct Progress {
    load: MadeLoad,
    order: String,
    profile: &'static str,
    seconds: f64,
    done_percent: f64,
}

fn report(method: &str, name: &str, passes: impl Iterator<Item = (Row, Vec<Progress>)>) -> Report {
    let (rows, progress): (Vec<_>, Vec<_>) = passes.unzip();
    Report::new(method)
        .table(name, &rows)
        .series("progress", &progress.into_iter().flatten().collect::<Vec<_>>())
}

fn measure(
    spec: &DiskSpec,
    load: MadeLoad,
    policy: Policy,
    calibrated: bool,
    seed: u64,
) -> (Row, Vec<Progress>) {
    let size = spec.shape.size;
    let mut rig =
        Rig::new(spec.clone(), Settings { policy, ..Settings::default() }, calibrated, seed);
    let (mut tenth, mut look_at, mut progress) = (None, Time(0), Vec::new());
    let with = rig.run(&mut *load.on(size, seed), |rig, _| {
        if rig.now >= look_at || rig.passes() > 0 {
            let (done, elapsed) = (rig.scrub_status().done_bytes, rig.now - Time(0));
            tenth = tenth.or((done >= size.0 / 10).then(|| megabytes_per_second(done, elapsed)));
            look_at = rig.now + Span::millis(500).max(elapsed * 0.01);
            let done_percent = 100.0 * done as f64 / size.0 as f64;
            if done_percent >= 2.0 * progress.len() as f64 || rig.passes() > 0 {
                let profile = if calibrated { "with a profile" } else { "no profile" };
                progress.push(Progress {
                    load,
                    order: policy.order.to_string(),
                    profile,
                    seconds: elapsed.as_secs_f64(),
                    done_percent,
                });
            }
        }
        rig.passes() > 0 || rig.now >= Time(0) + LONGEST_PASS
    });
    let without = |policy: Policy, calibrated: bool| -> Measured {
        let mut rig = Rig::new(spec.clone(), Settings { policy, scrub: None }, calibrated, seed);
        rig.run(&mut *load.on(size, seed), |_, sent| sent >= with.requests)
    };
    let (same, bare) = (without(policy, calibrated), without(Policy::default(), false));
    let status = rig.engine.status(rig.now);
    let scrub = &status.tasks["scrub"];
    let percent = |part: u64, whole: u64| 100.0 * part as f64 / whole.max(1) as f64;
    let row = Row {
        load,
        order: policy.order.to_string(),
        calibrated,
        mb_per_second: megabytes_per_second(scrub.done_bytes, with.elapsed),
        first_tenth_mb_per_second: tenth.unwrap_or(0.0),
        slowdown_percent: 100.0 * with.slowdown_against(&same),
        estimate_percent: 100.0 * status.foreground.slowdown_since_mount,
        gap_percent: percent(scrub.bytes_from.gap, scrub.done_bytes),
        idle_percent: percent(scrub.bytes_from.idle, scrub.done_bytes),
        forced_percent: percent(scrub.bytes_from.forced, scrub.done_bytes),
        gaps_missed_percent: percent(status.gaps.missed, status.gaps.filled),
        done_percent: percent(scrub.done_bytes, size.0),
        requests_per_second: same.requests as f64 / same.elapsed.as_secs_f64(),
        of_bare_disk_percent: 100.0 * (bare.elapsed / same.elapsed),
    };
    (row, progress)
}

#[derive(Args)]
pub struct Gaps {
    /// The foreground orders to try.
    #[arg(long, value_delimiter = ',', default_value = "fcfs,clook,sstf,sptf,sptf-sw40,sptf-sw60")]
    order: Vec<Order>,
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

impl Gaps {
    pub fn run(self) -> anyhow::Result<Report> {
        let rows = self.order.iter().map(|&order| {
            measure(&DiskSpec::atlas(), MadeLoad::Oltp, gaps_alone(order), true, self.seed)
        });
        let method = "One whole pass in rotational gaps alone, under the transaction load of Lumb et al., \
            on a simulated Atlas with noise, in virtual time. The slowdown is against the same order with no scrub. \
            They reached 3.1 MB/s outside the firmware and 4.9 MB/s inside it.";
        Ok(report(method, "orders", rows))
    }
}

#[derive(Args)]
pub struct Pass {
    #[arg(long, value_delimiter = ',', default_value = "half,busy")]
    load: Vec<MadeLoad>,
    #[arg(long, default_value = "sptf")]
    order: Order,
    /// Whether the drive has a profile.
    #[arg(long, value_delimiter = ',', default_value = "false,true")]
    calibrated: Vec<bool>,
    /// Give the drive a write cache.
    #[arg(long)]
    write_cache: bool,
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

impl Pass {
    pub fn run(self) -> anyhow::Result<Report> {
        let mut spec = desktop(Size::gib(4));
        if self.write_cache {
            spec.write_cache = Size::mib(16);
        }
        let policy = Policy { order: self.order, ..Policy::default() };
        let cases = self
            .load
            .iter()
            .flat_map(|&load| self.calibrated.iter().map(move |&calibrated| (load, calibrated)));
        let rows =
            cases.map(|(load, calibrated)| measure(&spec, load, policy, calibrated, self.seed));
        let method = "One whole pass at the default 5% on a simulated 4 GiB Desktop, in virtual time. \
            The slowdown is against the same requests with no scrub.";
        Ok(report(method, "passes", rows))
    }
}

/// A Desktop of many TiB, with one run of tracks for each zone as a calibration would record it.
pub fn large_desktop(size: Size) -> DiskSpec {
    const ZONES: u64 = 16;
    let mut spec = desktop(Size::gib(4));
    let small = spec.layout.runs().to_vec();
    let (mut start, mut cylinder, mut runs) = (DeviceOffset(0), 0.0, Vec::new());
    for zone in 0..ZONES {
        let model = small[zone as usize * small.len() / ZONES as usize];
        let tracks = (size.0 / ZONES).div_ceil(model.track_size.0) as u32;
        let run = TrackRun {
            start,
            tracks,
            cylinder: Cylinders(cylinder),
            step: Cylinders(1.0),
            ..model
        };
        (start, cylinder) = (run.end(), cylinder + f64::from(tracks));
        runs.push(run);
    }
    spec.shape.size = size;
    spec.layout = runs.try_into().expect("the zones were laid end to end");
    spec.seek = DiskSpec::arm(Cylinders(cylinder), Span::micros(900), Span::millis(15));
    spec
}
