//! Whether the idle policy holds its target, and how much work it does beside the alternatives.

use std::collections::{HashMap, VecDeque};
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::Args;
use lullfs::engine::Settings;
use lullfs::sched::Policy;
use lullfs::sched::idle::{IdlePolicy, IdleWindow};
use lullfs::sim::cases::{Recording, TARGETS};
use lullfs::sim::load::{self, Access, Load, Open};
use lullfs::sim::{BareDisk, DiskSpec, Measured, Rig};
use lullfs::task::Control;
use lullfs::units::{BLOCK, Size, Span, Time, VolumeOffset};
use serde::Serialize;

use crate::idle_policies::{FixedWindow, OpenLoop};
use crate::pass::{desktop, megabytes_per_second};
use crate::report::Report;
use crate::trace::{self, Trace};

const DISK: Size = Size::gib(4);
/// The read of the common practices and of the open loop: about 5 ms, like the paper's jobs.
const PLAIN_READ: Size = Size::kib(512);
const SEARCHED_READS: [Size; 3] = [Size::kib(32), Size::kib(128), PLAIN_READ];
/// Longer pauses of a trace are cut to this. Any policy uses them fully, so they would only
/// hide the differences.
const LONGEST_PAUSE: Span = Span::secs(1);
/// A trace is slowed until its requests, served one by one, would take no more than this share.
const CARRIED: f64 = 0.6;

type Requests = Vec<(Time, Access)>;

fn timed(
    pauses: impl Iterator<Item = Span>,
    accesses: impl Iterator<Item = Access>,
    length: Span,
) -> Requests {
    let times = pauses.scan(Time(0), |time, pause| {
        *time += pause;
        Some(*time).filter(|time| *time < Time(0) + length)
    });
    times.zip(accesses).collect()
}

fn made_loads(length: Span, seed: u64) -> Vec<(String, Requests)> {
    let scattered = || load::uniform(DISK, BLOCK, 0.0, seed);
    let pauses = |mut draw: Box<dyn FnMut(&mut fastrand::Rng) -> Span>| {
        let mut random = fastrand::Rng::with_seed(!seed);
        std::iter::repeat_with(move || draw(&mut random))
    };
    let mixed = |random: &mut fastrand::Rng, sparse: bool| {
        load::exponential(random, Span::millis(if sparse { 300 } else { 18 }))
    };
    let mut sparse = false;
    let bursty = move |random: &mut fastrand::Rng| {
        sparse ^= random.u32(0..if sparse { 20 } else { 180 }) == 0;
        mixed(random, sparse)
    };
    let chunk = Size::kib(256);
    let stream = (0..).map(|index| Access {
        writes: false,
        offset: VolumeOffset(index * chunk.0 % DISK.0),
        len: chunk,
    });
    let light = (length.as_secs_f64() / 2.0 * 10.0) as usize;
    let change = load::poisson(10.0, seed).take(light).chain(load::poisson(60.0, seed + 1));
    let loads = [
        (
            "low variability",
            timed(
                pauses(Box::new(|random| Span::micros(random.i64(25_000..45_000)))),
                scattered(),
                length,
            ),
        ),
        (
            "high variability",
            timed(
                pauses(Box::new(move |random| {
                    let sparse = random.u32(0..10) == 0;
                    mixed(random, sparse)
                })),
                scattered(),
                length,
            ),
        ),
        ("bursty", timed(pauses(Box::new(bursty)), scattered(), length)),
        (
            "sequential stream",
            timed(
                pauses(Box::new(|random| Span::micros(random.i64(20_000..30_000)))),
                stream,
                length,
            ),
        ),
        ("sudden change", timed(change, scattered(), length)),
    ];
    loads.map(|(name, requests)| (name.to_owned(), requests)).into()
}

/// A trace, with long pauses cut, and slowed until the disk carries it.
pub struct RecordedLoad {
    name: String,
    trace: Trace,
}

impl RecordedLoad {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let name = path.file_name().context("a trace is a file")?.to_string_lossy().into_owned();
        Ok(Self { name, trace: trace::read(path, &trace::Options::default())? })
    }

    /// Also returns by how much it was slowed.
    fn slowed(&self, spec: &DiskSpec, length: Span) -> (Requests, f64) {
        let requests = self.trace.fitted(spec.shape.size).requests;
        let accesses = || requests.iter().map(|(_, access)| *access);
        let pauses = || {
            let times = requests.iter().map(|(time, _)| *time);
            times.scan(Time(0), |last, time| {
                Some((time - std::mem::replace(last, time)).min(LONGEST_PAUSE))
            })
        };
        let mut one_by_one = load::Closed::new(Time(0), 1, Span::ZERO, accesses().cycle());
        let busy = BareDisk::new(spec.clone(), 1).run(&mut one_by_one, requests.len() as u64);
        let stretch = (busy.elapsed / pauses().sum::<Span>() / CARRIED).max(1.0);
        (timed(pauses().map(|pause| pause * stretch), accesses(), length), stretch)
    }
}

impl Recording for RecordedLoad {
    fn name(&self) -> String {
        self.name.clone()
    }

    fn fitted(&self, spec: &DiskSpec) -> Requests {
        self.slowed(spec, Span::FOREVER).0
    }
}

fn recorded_load(path: &Path, length: Span) -> anyhow::Result<(String, Requests)> {
    let load = RecordedLoad::read(path)?;
    let ((requests, stretch), name) = (load.slowed(&desktop(DISK), length), load.name);
    Ok((if stretch > 1.0 { format!("{name}, {stretch:.1}x slower") } else { name }, requests))
}

/// Sums the responses of each tenth of a load's requests.
struct Tenths<Inner> {
    load: Inner,
    total: usize,
    waiting: VecDeque<Time>,
    done: usize,
    sums: [Span; 10],
}

fn tenths(requests: &Requests) -> Tenths<impl Load> {
    let (load, total) = (Open::new(requests.iter().copied()), requests.len());
    Tenths { load, total, waiting: VecDeque::new(), done: 0, sums: [Span::ZERO; 10] }
}

impl<Inner: Load> Load for Tenths<Inner> {
    fn next_arrival(&mut self) -> Option<Time> {
        self.load.next_arrival()
    }

    fn take(&mut self) -> Access {
        self.waiting.extend(self.load.next_arrival());
        self.load.take()
    }

    fn completed(&mut self, now: Time) {
        self.sums[10 * self.done / self.total] += now - self.waiting.pop_front().unwrap_or(now);
        self.done += 1;
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct Outcome {
    slowdown: f64,
    worst_tenth: f64,
    estimate: f64,
    /// The scrub's progress.
    mb_per_second: f64,
}

struct Trial<'a> {
    requests: &'a Requests,
    calibrated: bool,
    alone: Measured,
    alone_by_tenths: [Span; 10],
    fixed: HashMap<(Span, Span, Size), Outcome>,
}

impl<'a> Trial<'a> {
    fn new(requests: &'a Requests, calibrated: bool) -> Self {
        let mut rig =
            Rig::new(desktop(DISK), Settings { scrub: None, ..Settings::default() }, calibrated, 1);

        let mut load = tenths(requests);
        let alone = rig.run(&mut load, |_, _| false);
        Self { requests, calibrated, alone, alone_by_tenths: load.sums, fixed: HashMap::new() }
    }

    /// Runs passes back to back. Only lullfs's own policy may also force reads and fill gaps.
    fn run(&self, peer: Option<Box<dyn IdlePolicy>>, slowdown: f64) -> Outcome {
        let own = peer.is_none();
        let policy = Policy { slowdown, force: own, gaps: own, ..Policy::default() };
        let mut rig = Rig::new(desktop(DISK), Settings { policy, scrub: None }, self.calibrated, 1);
        peer.into_iter().for_each(|peer| rig.engine.scheduler.set_idle_policy(peer));
        let own = |rig: &Rig| rig.scrub_status().done_bytes;
        let (mut bytes, mut load) = (0, tenths(self.requests));
        let measured = rig.run(&mut load, |rig, _| {
            if !rig.engine.has_background_work() {
                bytes += own(rig);
                rig.control_scrub(Control::Start);
            }
            false
        });
        let ratios =
            load.sums.into_iter().zip(self.alone_by_tenths).map(|(with, alone)| with / alone);
        Outcome {
            slowdown: measured.slowdown_against(&self.alone),
            worst_tenth: ratios.fold(0.0, f64::max) - 1.0,
            estimate: rig.engine.status(rig.now).foreground.slowdown_since_mount,
            mb_per_second: megabytes_per_second(bytes + own(&rig), measured.elapsed),
        }
    }

    fn fixed(&mut self, wait: Span, length: Span, read: Size) -> Outcome {
        if let Some(outcome) = self.fixed.get(&(wait, length, read)) {
            return *outcome;
        }
        let outcome = self.run(Some(Box::new(FixedWindow(IdleWindow { wait, length, read }))), 0.0);
        self.fixed.insert((wait, length, read), outcome);
        outcome
    }

    /// Bisects on the wait for several lengths, and on the length for no wait, with each size of
    /// read. The best of all the windows tried so far, for any target, wins.
    fn best_fixed(&mut self, target: f64) -> Option<(IdleWindow, Outcome)> {
        for read in SEARCHED_READS {
            for length in [Span::FOREVER, Span::millis(20)] {
                if self.fixed(Span::ZERO, length, read).slowdown > target {
                    bisect(|wait| self.fixed(wait, length, read).slowdown <= target);
                }
            }
            if self.fixed(Span::ZERO, Span::FOREVER, read).slowdown > target {
                bisect(|length| self.fixed(Span::ZERO, length, read).slowdown > target);
            }
        }
        let within = self.fixed.iter().filter(|(_, outcome)| outcome.slowdown <= target);
        let best = within
            .max_by(|a, b| a.1.mb_per_second.total_cmp(&b.1.mb_per_second).then(b.0.cmp(a.0)));
        best.map(|(&(wait, length, read), outcome)| (IdleWindow { wait, length, read }, *outcome))
    }
}

/// Homes in, to about 1%, on the time between 0.25 ms and 2 s from which `is_beyond` holds. The best
/// wait may lie just under `LONGEST_PAUSE`, where a coarser search would step over it.
fn bisect(mut is_beyond: impl FnMut(Span) -> bool) {
    let (mut low, mut high) = (-2.0_f64, 11.0_f64);
    for _ in 0..10 {
        let middle = low.midpoint(high);
        *(if is_beyond(Span::from_millis_f64(middle.exp2())) { &mut high } else { &mut low }) =
            middle;
    }
}

#[derive(Serialize)]
struct Row {
    load: String,
    target_percent: f64,
    slowdown_percent: f64,
    worst_tenth_percent: f64,
    estimate_percent: f64,
    mb_per_second: f64,
    of_best_fixed_percent: Option<f64>,
    best_fixed: Option<String>,
    best_fixed_worst_tenth_percent: Option<f64>,
    open_loop_slowdown_percent: Option<f64>,
    open_loop_mb_per_second: Option<f64>,
}

#[derive(Serialize)]
struct PracticeRow {
    load: String,
    requests: u64,
    mean_response_ms: f64,
    no_wait_slowdown_percent: f64,
    no_wait_mb_per_second: f64,
    fixed_wait_slowdown_percent: f64,
    fixed_wait_mb_per_second: f64,
}

#[derive(Args)]
pub struct Slowdown {
    /// Recorded workloads to run, in any format that `replay` reads. With none, the made loads run.
    traces: Vec<PathBuf>,
    /// The simulated seconds of each load.
    #[arg(long, default_value_t = 300, value_parser = clap::value_parser!(i64).range(10..=100_000))]
    seconds: i64,
    /// Run only lullfs's own policy, which takes a fiftieth of the time.
    #[arg(long)]
    no_peers: bool,
    /// Give the drive a profile.
    #[arg(long)]
    calibrated: bool,
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

impl Slowdown {
    pub fn run(self) -> anyhow::Result<Report> {
        let length = Span::secs(self.seconds);
        let loads = match self.traces.as_slice() {
            [] => made_loads(length, self.seed),
            paths => paths
                .iter()
                .map(|path| recorded_load(path, length))
                .collect::<anyhow::Result<_>>()?,
        };
        let (mut rows, mut practices) = (Vec::new(), Vec::new());
        for (name, requests) in &loads {
            let mut trial = Trial::new(requests, self.calibrated);
            for target in TARGETS {
                let ours = trial.run(None, target);
                let open_loop = (!self.no_peers)
                    .then(|| trial.run(Some(Box::new(OpenLoop::new(PLAIN_READ))), target));
                let best = if self.no_peers { None } else { trial.best_fixed(target) };
                rows.push(Row {
                    load: name.clone(),
                    target_percent: 100.0 * target,
                    slowdown_percent: 100.0 * ours.slowdown,
                    worst_tenth_percent: 100.0 * ours.worst_tenth,
                    best_fixed_worst_tenth_percent: best.map(|(_, best)| 100.0 * best.worst_tenth),
                    estimate_percent: 100.0 * ours.estimate,
                    mb_per_second: ours.mb_per_second,
                    of_best_fixed_percent: best
                        .map(|(_, best)| 100.0 * ours.mb_per_second / best.mb_per_second),
                    best_fixed: best.map(|(window, best)| describe(window, best)),
                    open_loop_slowdown_percent: open_loop.map(|outcome| 100.0 * outcome.slowdown),
                    open_loop_mb_per_second: open_loop.map(|outcome| outcome.mb_per_second),
                });
            }
            if !self.no_peers {
                let [none, fixed] =
                    [0, 6].map(|wait| trial.fixed(Span::millis(wait), Span::FOREVER, PLAIN_READ));
                practices.push(PracticeRow {
                    load: name.clone(),
                    requests: trial.alone.requests,
                    mean_response_ms: trial.alone.mean_response().as_millis_f64(),
                    no_wait_slowdown_percent: 100.0 * none.slowdown,
                    no_wait_mb_per_second: none.mb_per_second,
                    fixed_wait_slowdown_percent: 100.0 * fixed.slowdown,
                    fixed_wait_mb_per_second: fixed.mb_per_second,
                });
            }
        }
        let profile = if self.calibrated { "an exact" } else { "no" };
        let method = format!(
            "Passes back to back on a simulated 4 GiB Desktop with {profile} profile, in virtual time. \
            The slowdown is against the same requests with no scrub. Pauses in traces are cut to 1 s."
        );
        Ok(Report::new(method).table("targets", &rows).table("common practices", &practices))
    }
}

fn describe(window: IdleWindow, outcome: Outcome) -> String {
    let length = match window.length {
        Span::FOREVER => "open".to_owned(),
        length => format!("{:.1} ms", length.as_millis_f64()),
    };
    let (wait, kib) = (window.wait.as_millis_f64(), window.read.0 >> 10);
    format!("{:.2} MB/s: I {wait:.1} ms, T {length}, {kib} KiB", outcome.mb_per_second)
}
