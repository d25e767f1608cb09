//! `promise`: the slowdown against the bare disk, on drives and loads drawn at random.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use lullfs::sched::idle::IdleWindow;
use lullfs::sim::cases::{Case, LoadKind, Recording, Reference};
use lullfs::units::{Size, Span};
use serde::Serialize;

use crate::idle_policies::FixedWindow;
use crate::report::Report;
use crate::slowdown::RecordedLoad;

/// The sizes of read with which fixed windows are tried.
const READS: [Size; 2] = [Size::kib(64), Size::kib(512)];
/// Halvings of the range of waits, from 0.25 ms to 2 s: to within a factor of 1.15.
const STEPS: u32 = 6;

#[derive(clap::Args)]
pub struct Options {
    /// Recorded workloads for an eighth of the cases, in any format that `replay` reads.
    traces: Vec<PathBuf>,
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u64).range(1..=100_000))]
    cases: u64,
    /// The seed of the first case. Those below 1000 were used for tuning.
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u64).range(..1 << 60))]
    seed: u64,
    /// The requests of each case. At this many, the luck of a run is about a point.
    #[arg(long, default_value_t = 40_000, value_parser = clap::value_parser!(u64).range(100..=100_000_000))]
    requests: u64,
    /// Search for the best fixed window in one case of this many; 0 for none. It takes ten times as long.
    #[arg(long, default_value_t = 1)]
    fixed_every: u64,
}

#[derive(Serialize)]
struct Row {
    seed: u64,
    drive: String,
    profile: bool,
    kind: LoadKind,
    load: String,
    bare_response_ms: f64,
    target_percent: f64,
    slowdown_percent: f64,
    p99_slowdown_percent: f64,
    shown_percent: f64,
    measured_percent: Option<f64>,
    margin_percent: Option<f64>,
    /// A mount with no background work.
    idle_mount_percent: f64,
    /// Beyond what the load read anyway.
    mb_per_second: f64,
    best_fixed_mb_per_second: Option<f64>,
}

#[derive(Serialize)]
struct Summary {
    cases: usize,
    within_one_point_percent: f64,
    most_points_over: f64,
    shown_within_two_points_percent: f64,
    median_of_target_used_percent: f64,
    median_p99_slowdown_percent: f64,
    worst_p99_slowdown_percent: f64,
    worst_idle_mount_percent: f64,
    median_of_best_fixed_percent: Option<f64>,
}

/// The most bytes a second of any fixed window that was tried and met the target.
fn best_fixed(case: &Case, reference: &Reference, requests: u64) -> f64 {
    let mut best = 0.0_f64;
    let mut meets = |wait, length, read| {
        let window = Box::new(FixedWindow(IdleWindow { wait, length, read }));
        let outcome = case.run_with(window, requests);
        let meets = reference.slowdown(&outcome) <= case.target;
        best = best.max(if meets { reference.gain(&outcome) } else { 0.0 });
        meets
    };
    let bisect = |is_beyond: &mut dyn FnMut(Span) -> bool, (mut low, mut high): (f64, f64)| {
        for _ in 0..STEPS {
            let middle = low.midpoint(high);
            *(if is_beyond(Span::from_millis_f64(middle.exp2())) { &mut high } else { &mut low }) =
                middle;
        }
    };
    for read in READS {
        if !meets(Span::ZERO, Span::FOREVER, read) {
            bisect(&mut |wait| meets(wait, Span::FOREVER, read), (-2.0, 11.0));
        }
    }
    bisect(&mut |length| !meets(Span::ZERO, length, READS[0]), (-2.0, 8.0));
    best
}

fn row(case: &Case, options: &Options) -> Row {
    let (reference, outcome) = (case.reference(options.requests), case.run(options.requests));
    let searches = (case.seed - options.seed).checked_rem(options.fixed_every) == Some(0);
    let fixed = searches.then(|| best_fixed(case, &reference, options.requests));
    Row {
        seed: case.seed,
        drive: case.drive_in_words.clone(),
        profile: case.calibrated,
        kind: case.kind,
        load: case.load_in_words.clone(),
        bare_response_ms: reference.baseline().mean_response().as_millis_f64(),
        target_percent: 100.0 * case.target,
        slowdown_percent: 100.0 * reference.slowdown(&outcome),
        p99_slowdown_percent: 100.0
            * (outcome.measured.p99_response / reference.baseline().p99_response - 1.0),
        shown_percent: 100.0 * outcome.status.slowdown_since_mount,
        measured_percent: outcome.status.measured_slowdown.map(|share| 100.0 * share),
        margin_percent: outcome.status.measured_margin.map(|share| 100.0 * share),
        idle_mount_percent: 100.0 * reference.passive.measured.slowdown_against(&reference.bare),
        mb_per_second: reference.gain(&outcome) / 1e6,
        best_fixed_mb_per_second: fixed.map(|rate| rate / 1e6),
    }
}

fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied()
}

fn summary(rows: &[Row]) -> Summary {
    let share = |holds: fn(&Row) -> bool| {
        100.0 * rows.iter().filter(|row| holds(row)).count() as f64 / rows.len() as f64
    };
    let most = |of: fn(&Row) -> f64| rows.iter().map(of).fold(f64::MIN, f64::max);
    let middle = |of: fn(&Row) -> f64| median(rows.iter().map(of)).unwrap_or_default();
    // Where no fixed window does any work, there is nothing to compare with.
    let of_fixed = rows.iter().filter_map(|row| {
        Some(100.0 * row.mb_per_second / row.best_fixed_mb_per_second.filter(|rate| *rate > 0.01)?)
    });
    Summary {
        cases: rows.len(),
        within_one_point_percent: share(|row| row.slowdown_percent <= row.target_percent + 1.0),
        most_points_over: most(|row| row.slowdown_percent - row.target_percent),
        // A mount that is quicker than the bare disk shows no slowdown.
        shown_within_two_points_percent: share(|row| {
            (row.shown_percent - row.slowdown_percent.max(0.0)).abs() <= 2.0
        }),
        median_of_target_used_percent: middle(|row| {
            100.0 * row.slowdown_percent / row.target_percent
        }),
        median_p99_slowdown_percent: middle(|row| row.p99_slowdown_percent),
        worst_p99_slowdown_percent: most(|row| row.p99_slowdown_percent),
        worst_idle_mount_percent: most(|row| row.idle_mount_percent),
        median_of_best_fixed_percent: median(of_fixed),
    }
}

pub fn run(options: &Options) -> Result<Report> {
    let read = |path: &PathBuf| Ok(Arc::new(RecordedLoad::read(path)?) as Arc<dyn Recording>);
    let recordings: Vec<_> = options.traces.iter().map(read).collect::<Result<_>>()?;
    let seeds = options.seed..options.seed + options.cases;
    let rows: Vec<Row> = seeds.map(|seed| row(&Case::draw(seed, &recordings), options)).collect();
    let method = format!(
        "Passes back to back for {} requests, on simulated drives in virtual time, with an exact profile or none. \
         The slowdown is against the same load on the bare disk, or on a mount with no background work \
         if that is quicker. `shown` is what `lullfs status` gives for the whole mount.",
        options.requests
    );
    Ok(Report::new(method).table("cases", &rows).table("summary", &[summary(&rows)]))
}
