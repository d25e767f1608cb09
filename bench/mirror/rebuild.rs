//! `mirror`: whole copies of a busy Atlas through the engine, after "Analysis of Methods for
//! Scheduling Low Priority Disk Drive Tasks", by Eitan Bachmat and Jiri Schindler.

use lullfs::engine::Settings;
use lullfs::sched::idle::IdleWindow;
use lullfs::sched::{Order, Policy, Work};
use lullfs::sim::load::{self, Load};
use lullfs::sim::{DiskSpec, Measured, Rig};
use lullfs::task::stream::blocks_of;
use lullfs::units::{BLOCK, Block, BlockRange, Size, Span, Time};
use serde::Serialize;

use crate::idle_policies::FixedWindow;
use crate::pass::megabytes_per_second;
use crate::report::Report;

/// The paper's loads, and by how much longer its ordered copy took at each.
const PAPER: [(f64, f64); 2] = [(0.15, 4.9), (0.62, 19.2)];

#[derive(clap::Args)]
pub struct Options {
    /// The shares of the time for which the foreground alone keeps the disk busy.
    #[arg(long, value_delimiter = ',', default_value = "0.15,0.62", value_parser = parse_load)]
    load: Vec<f64>,
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

fn parse_load(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|load| (0.01..=0.9).contains(load))
        .ok_or("write a share from 0.01 to 0.9")
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Way {
    Ordered,
    Nearest,
    NearestWithGaps,
    /// With every default, so within a slowdown of 5%.
    AsMounted,
}

#[derive(Serialize)]
struct Row {
    load: f64,
    per_second: f64,
    copy: Way,
    seconds: f64,
    mb_per_second: f64,
    /// The time saved, as a share of the ordered copy's.
    shorter_than_ordered_percent: f64,
    paper_percent: Option<f64>,
    mean_response_ms: f64,
    slowdown_percent: f64,
    gap_percent: f64,
}

fn mean_track(spec: &DiskSpec) -> Size {
    let tracks: u32 = spec.layout.runs().iter().map(|run| run.tracks).sum();
    Size(spec.shape.size.blocks() / u64::from(tracks) * BLOCK.0)
}

/// As in the paper: requests in order of arrival, and a track's worth whenever none waits.
fn rig(spec: &DiskSpec, way: Way, seed: u64) -> Rig {
    let with = |policy| Rig::new(spec.clone(), Settings { policy, scrub: None }, true, seed);
    if way == Way::AsMounted {
        return with(Policy::default());
    }
    let gaps = way == Way::NearestWithGaps;
    let mut rig = with(Policy {
        order: Order::Fcfs,
        gaps,
        force: false,
        slowdown: 10.0,
        ..Policy::default()
    });
    let window = IdleWindow { wait: Span::ZERO, length: Span::FOREVER, read: mean_track(spec) };
    rig.engine.scheduler.set_idle_policy(Box::new(FixedWindow(window)));
    rig
}

fn reads(spec: &DiskSpec, per_second: f64, seed: u64) -> impl Load + use<> {
    load::paced(
        Time(0),
        load::poisson(per_second, seed),
        load::uniform(spec.shape.size, BLOCK, 0.0, seed),
    )
}

/// The scheduler is left no choice, being told of only the next few blocks.
fn in_order(rig: &mut Rig, load: &mut dyn Load) -> Measured {
    let read = mean_track(&rig.disk.spec);
    let task = rig.engine.scheduler.tasks.open(rig.now, Work::Endless);
    let mut next = Block(0);
    rig.run(load, |rig, _| {
        let tasks = &mut rig.engine.scheduler.tasks;
        let is_waiting = tasks.wanted(task).is_some_and(|wanted| !wanted.is_empty());
        let is_done = !is_waiting && next >= tasks.disk().end;
        if !is_waiting {
            tasks.read(task, BlockRange::at(next, read.blocks()));
            next = next.plus(read.blocks());
        }
        is_done
    })
}

/// Also returns how much was read in gaps.
fn copy(spec: &DiskSpec, way: Way, per_second: f64, seed: u64) -> (Measured, Size) {
    let (mut rig, mut load) = (rig(spec, way, seed), reads(spec, per_second, seed));
    if way == Way::Ordered {
        return (in_order(&mut rig, &mut load), Size::ZERO);
    }
    let id =
        rig.engine.streams().open_copy(rig.now, blocks_of(&(0..spec.shape.size.0)).into(), None);
    let measured = rig.run(&mut load, |rig, _| {
        rig.engine.streams().take_deliveries(id);
        rig.engine.streams().report(id).left == Size::ZERO
    });
    (measured, rig.engine.streams().report(id).tally.gap)
}

fn compare(spec: &DiskSpec, load: f64, ways: &[Way], seed: u64) -> Vec<Row> {
    let alone = |way, per_second, requests| {
        rig(spec, way, seed).run(&mut reads(spec, per_second, seed), |_, sent| sent >= requests)
    };
    // So few requests never queue, and their response is their service time.
    let per_second = load / alone(Way::Ordered, 0.5, 4000).mean_response().as_secs_f64();
    let copies: Vec<_> =
        ways.iter().map(|way| (*way, copy(spec, *way, per_second, seed))).collect();
    let ordered = copies[0].1.0.elapsed;
    let paper = PAPER.iter().find(|(own, _)| *own == load).map(|(_, percent)| *percent);
    let row = |(way, (with, gap)): (Way, (Measured, Size))| Row {
        load,
        per_second,
        copy: way,
        seconds: with.elapsed.as_secs_f64(),
        mb_per_second: megabytes_per_second(spec.shape.size.0, with.elapsed),
        shorter_than_ordered_percent: 100.0 * (1.0 - with.elapsed / ordered),
        paper_percent: paper.filter(|_| way == Way::Nearest),
        mean_response_ms: with.mean_response().as_millis_f64(),
        slowdown_percent: 100.0 * with.slowdown_against(&alone(way, per_second, with.requests)),
        gap_percent: 100.0 * (gap / spec.shape.size),
    };
    copies.into_iter().map(row).collect()
}

impl Options {
    pub fn run(self) -> Report {
        let ways = [Way::Ordered, Way::Nearest, Way::NearestWithGaps, Way::AsMounted];
        let rows =
            self.load.iter().flat_map(|load| compare(&DiskSpec::atlas(), *load, &ways, self.seed));
        let method = "One whole copy of a simulated Atlas with noise and a profile, in virtual time, beside \
            Poisson 4 KiB reads, to a target that is never slow. As in Bachmat and Schindler, the first three \
            read a track's worth whenever no request waits, whatever that costs. The last is what a mount does, \
            within 5%. The slowdown is against the same requests with no copy.";
        Report::new(method).table("copies", &rows.collect::<Vec<_>>())
    }
}
