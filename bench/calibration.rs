//! Calibrates simulated drives in virtual time, and compares what is found with the truth.

use clap::{Args, ValueEnum};
use lullfs::drive::calibrate::{Plan, calibrate, judge};
use lullfs::drive::{DeviceShape, Profile, profile_file};
use lullfs::sim::{DiskSpec, SimProbe};
use lullfs::units::{BLOCK, DeviceOffset, Size, Span};
use serde::Serialize;

use crate::report::Report;

const JUDGED_READS: usize = 4000;
const TARGET: f64 = 0.95;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    Random,
    Presets,
    Modern,
}

#[derive(Args)]
pub struct Options {
    /// How many drives to draw.
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u32).range(1..))]
    drives: u32,
    /// The seed of the first drive; the others follow it.
    #[arg(long, default_value_t = 0)]
    seed: u32,
    /// Only the random drives, only Atlas and Desktop, or only Modern.
    #[arg(long)]
    only: Option<Part>,
}

#[derive(Default, Serialize)]
struct Row {
    drive: String,
    rpm: u32,
    cache_entries: usize,
    seconds: f64,
    reads: u64,
    mapped: f64,
    /// Of random places: those whose track has both ends within a block of the true ones.
    true_boundaries: f64,
    /// Of random pairs of tracks up to 30 apart: the 90th percentile of the error in the seek.
    short_seek_error_ms: f64,
    within_200us: Option<f64>,
    /// The same for the simulator's own description, which noise keeps from 1.
    flawless_within_200us: f64,
    profile_bytes: usize,
    refusal: Option<String>,
}

#[derive(Serialize)]
struct Summary {
    drives: usize,
    at_least_95_percent: usize,
    refused: usize,
    accepted_below_95_percent: usize,
    worst_accepted: Option<f64>,
}

pub fn run(options: &Options) -> anyhow::Result<Report> {
    let wanted = |part| options.only.is_none_or(|only| only == part);
    let (seed, hour) = (u64::from(options.seed), Span::secs(3600));
    let mut report = Report::new(format!(
        "Calibration of simulated drives in virtual time. Accuracy is the share of {JUDGED_READS} \
         fresh random reads that the predictor puts within 0.2 ms."
    ));
    if wanted(Part::Random) {
        let rows = (seed..seed + u64::from(options.drives)).map(|seed| {
            let (spec, surfaces) = DiskSpec::random(seed);
            let name = format!("{seed}: {} x {:?}", surfaces.count, surfaces.order);
            measure(name, &spec, Span::secs(300), seed)
        });
        let rows = rows.collect::<anyhow::Result<Vec<_>>>()?;
        report = report.table("random", &rows).table("summary", &[summarise(&rows)]);
    }
    if wanted(Part::Presets) {
        let mut rows = vec![measure("Atlas".into(), &DiskSpec::atlas(), hour, seed)?];
        for sector in [Size(512), Size::kib(4)] {
            let shape = DeviceShape { size: Size::gib(4), sector };
            for (name, spec) in
                [("Desktop", DiskSpec::desktop(shape)), ("Modern", DiskSpec::modern(shape))]
            {
                rows.push(measure(
                    format!("{name}, 4 GiB, {} B sectors", sector.0),
                    &spec,
                    hour,
                    seed,
                )?);
            }
        }
        report = report.table("presets", &rows);
    }
    if wanted(Part::Modern) {
        let spec = DiskSpec::modern(DiskSpec::MODERN_SHAPE);
        let rows = [
            measure("Modern, 3 TB, 5 minutes".into(), &spec, Span::secs(300), seed)?,
            measure("Modern, 3 TB, to the end".into(), &spec, hour * 24.0, seed)?,
        ];
        report = report.table("modern", &rows);
    }
    Ok(report)
}

fn summarise(rows: &[Row]) -> Summary {
    let accepted = || rows.iter().filter_map(|row| row.within_200us);
    Summary {
        drives: rows.len(),
        at_least_95_percent: accepted().filter(|&share| share >= TARGET).count(),
        refused: rows.len() - accepted().count(),
        accepted_below_95_percent: accepted().filter(|&share| share < TARGET).count(),
        worst_accepted: accepted().min_by(f64::total_cmp),
    }
}

fn measure(drive: String, spec: &DiskSpec, time: Span, seed: u64) -> anyhow::Result<Row> {
    let accuracy = |profile: &Profile| {
        let mut probe = SimProbe::new(spec.clone(), seed + 1);
        judge(&mut probe, profile, JUDGED_READS, !seed).map(|accuracy| accuracy.close)
    };
    let row = Row {
        drive,
        rpm: (Span::secs(60) / spec.period).round() as u32,
        cache_entries: spec.cache_segments,
        flawless_within_200us: accuracy(&Profile::of_simulated(spec))?,
        ..Row::default()
    };
    let plan = Plan { time, earlier: None, seed };
    let found = match calibrate(&mut SimProbe::new(spec.clone(), seed), &plan, &mut |_| true) {
        Ok(found) => found,
        Err(refusal) => return Ok(Row { refusal: Some(refusal.to_string()), ..row }),
    };
    // What is judged is what a mount would load.
    let identity = profile_file::Identity::of_shape(spec.shape);
    let bytes = profile_file::encode(&identity, &found.profile)?;
    let (_, profile) = profile_file::decode(&bytes)?;
    let (true_boundaries, short_seek_error) = compare(&profile, spec);
    Ok(Row {
        seconds: found.took.as_secs_f64(),
        reads: found.reads,
        mapped: profile.layout.mapped() / spec.shape.size,
        true_boundaries,
        short_seek_error_ms: short_seek_error.as_millis_f64(),
        within_200us: Some(accuracy(&profile)?),
        profile_bytes: bytes.len(),
        ..row
    })
}

fn compare(profile: &Profile, spec: &DiskSpec) -> (f64, Span) {
    let mut random = fastrand::Rng::with_seed(1);
    let both = |offset| profile.layout.track_of(offset).zip(spec.layout.track_of(offset));
    let (mut right, mut errors) = (0_u32, Vec::new());
    for _ in 0..20_000 {
        let offset = DeviceOffset(random.u64(..spec.shape.size.0));
        let Some((found, real)) = both(offset) else { continue };
        let Some(other) = both(offset + real.turn_size * (1.0 + 29.0 * random.f64())) else {
            continue;
        };
        let apart = found.extent.start.distance(real.extent.start);
        right += u32::from(apart.max(found.extent.end().distance(real.extent.end())) <= BLOCK);
        let predicted = profile.overhead + profile.seek.between(&found, &other.0);
        errors.push((predicted - spec.overhead - spec.seek.between(&real, &other.1)).abs());
    }
    errors.sort();
    let high = errors.get(errors.len() * 9 / 10).copied().unwrap_or_default();
    (f64::from(right) / errors.len().max(1) as f64, high)
}
