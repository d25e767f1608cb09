//! Whole passes of the scrub under the made loads, in virtual time.

use clap::{Args, ValueEnum};
use lullfs::drive::DeviceShape;
use lullfs::drive::geometry::{Cylinders, TrackRun};
use lullfs::engine::Settings;
use lullfs::sched::{IdleMode, Order, Policy};
use lullfs::sim::load::{self, Load};
use lullfs::sim::{BareDisk, DiskSpec, Rig};
use lullfs::text::parse_size;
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
    Bunched,
    Hot,
    Sync,
    Stream,
}

impl MadeLoad {
    pub fn on(self, span: Size, seed: u64) -> Box<dyn Load> {
        match self {
            Self::Half => Box::new(load::half(Time(0), span, seed)),
            Self::Busy => Box::new(load::busy(Time(0), span, seed)),
            Self::Oltp => Box::new(load::oltp(Time(0), span, seed)),
            Self::Bunched => Box::new(load::bunched(Time(0), span, seed)),
            Self::Hot => Box::new(load::busy(Time(0), span * 0.05, seed)),
            Self::Sync => Box::new(load::sync(Time(0), span, seed)),
            Self::Stream => Box::new(load::stream(Time(0), span)),
        }
    }
}

pub fn desktop(size: Size) -> DiskSpec {
    DiskSpec::desktop(DeviceShape { size, sector: Size(512) })
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Preset {
    Nearline,
    Desktop,
}

/// The flags that choose an experiment's drive.
#[derive(Clone, Copy, Args)]
pub struct Drive {
    /// The simulated drive [default: nearline, or desktop with --write-cache or --profile].
    #[arg(long)]
    drive: Option<Preset>,
    /// From 64MiB; in real time it is held in memory.
    #[arg(long, default_value = "4GiB", value_parser = parse_size)]
    size: Size,
    /// Give Desktop a write cache. Nearline has one.
    #[arg(long)]
    write_cache: bool,
    #[command(flatten)]
    firmware: crate::firmware::Options,
}

impl Drive {
    /// With Desktop as the default, if it `is_implied` by another flag.
    pub fn or_desktop(self, is_implied: bool) -> Self {
        Self { drive: self.drive.or(is_implied.then_some(Preset::Desktop)), ..self }
    }

    fn preset(&self) -> Preset {
        self.or_desktop(self.write_cache).drive.unwrap_or(Preset::Nearline)
    }

    pub fn spec(&self) -> DiskSpec {
        let size = Size::mib(self.size.clamp(Size::mib(64), Size::gib(32 << 10)).0 >> 20);
        self.firmware.applied_to(match self.preset() {
            Preset::Nearline => DiskSpec::nearline(DeviceShape { size, sector: Size(512) }),
            Preset::Desktop if self.write_cache => {
                DiskSpec { write_cache: Size::mib(16), ..desktop(size) }
            }
            Preset::Desktop => desktop(size),
        })
    }
}

impl std::fmt::Display for Drive {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{} {:?}", indicatif::HumanBytes(self.size.0), self.preset())
    }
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
    p99_slowdown_percent: f64,
    longest_ms: f64,
    bare_longest_ms: f64,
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

/// What lullfs knows of the drive as a pass begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Knowledge {
    Nothing,
    /// Nothing yet, as on a first mount.
    Learning,
    /// What an earlier mount learnt at rest.
    Learnt,
    Exact,
}

fn mount(spec: &DiskSpec, settings: Settings, profile: Knowledge, seed: u64) -> Rig {
    let rig = Rig::new(spec.clone(), settings, profile == Knowledge::Exact, seed);
    match profile {
        Knowledge::Learning => rig.learning(None, seed),
        Knowledge::Learnt => rig.learning(Rig::learnt_profile(spec, seed), seed),
        Knowledge::Nothing | Knowledge::Exact => rig,
    }
}

fn measure(
    spec: &DiskSpec,
    load: MadeLoad,
    policy: Policy,
    profile: Knowledge,
    (seed, longest): (u64, Span),
) -> (Row, Vec<Progress>) {
    let size = spec.shape.size;
    let mut rig = mount(spec, Settings { policy, ..Settings::default() }, profile, seed);
    let calibrated = profile != Knowledge::Nothing && profile != Knowledge::Learning;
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
        rig.passes() > 0 || rig.now >= Time(0) + longest
    });
    let same = Rig::new(spec.clone(), Settings { policy, scrub: None }, calibrated, seed)
        .run(&mut *load.on(size, seed), |_, sent| sent >= with.requests);
    let bare = BareDisk::new(spec.clone(), seed).run(&mut *load.on(size, seed), with.requests);
    // An order other than the default is the user's choice, and its cost is not the scrub's.
    let baseline = if policy.order == Policy::default().order { bare } else { same };
    let status = rig.engine.status(rig.now);
    let scrub = &status.tasks["scrub"];
    let percent = |part: u64, whole: u64| 100.0 * part as f64 / whole.max(1) as f64;
    let row = Row {
        load,
        order: policy.order.to_string(),
        calibrated,
        mb_per_second: megabytes_per_second(scrub.done_bytes, with.elapsed),
        first_tenth_mb_per_second: tenth.unwrap_or(0.0),
        slowdown_percent: 100.0 * with.slowdown_against(&baseline),
        p99_slowdown_percent: 100.0 * (with.p99_response / baseline.p99_response - 1.0),
        longest_ms: with.longest_response.as_millis_f64(),
        bare_longest_ms: bare.longest_response.as_millis_f64(),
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
            measure(
                &DiskSpec::atlas(),
                MadeLoad::Oltp,
                gaps_alone(order),
                Knowledge::Exact,
                (self.seed, LONGEST_PASS),
            )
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
    /// Whether the drive has been learnt. If not, it is learnt during the pass.
    #[arg(long, value_delimiter = ',', default_value = "false,true")]
    calibrated: Vec<bool>,
    /// Give the exact profile or none, and learn nothing.
    #[arg(long)]
    no_learning: bool,
    #[command(flatten)]
    drive: Drive,
    /// Stop after this many simulated seconds, if the pass has not ended.
    #[arg(long, default_value_t = 6 * 3600, value_parser = clap::value_parser!(i64).range(1..=10_000_000))]
    seconds: i64,
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

impl Pass {
    pub fn run(self) -> anyhow::Result<Report> {
        let spec = self.drive.spec();
        let policy = Policy { order: self.order, ..Policy::default() };
        let cases = self
            .load
            .iter()
            .flat_map(|&load| self.calibrated.iter().map(move |&calibrated| (load, calibrated)));
        let rows = cases.map(|(load, calibrated)| {
            let profile = match (calibrated, self.no_learning) {
                (false, true) => Knowledge::Nothing,
                (false, false) => Knowledge::Learning,
                (true, false) => Knowledge::Learnt,
                (true, true) => Knowledge::Exact,
            };
            measure(&spec, load, policy, profile, (self.seed, Span::secs(self.seconds)))
        });
        let method = &format!(
            "One pass at the default 5% on a simulated {}, in virtual time. \
             The slowdown is against the same load on the bare disk.",
            self.drive
        );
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
