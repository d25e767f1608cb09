//! The predictor against a recording of a physical drive.

mod angles;
mod blocks;
mod fit;
mod model;
mod recording;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use lullfs::text::{cause, shown};
use lullfs::units::{Size, Span};
use serde::Serialize;

use crate::report::Report;
use crate::trace::lines::Lines;
use model::Model;

#[derive(clap::Args)]
#[group(id = "predict_options")]
pub struct Options {
    /// A DiskSim model with a `dm_layout_g1` layout.
    model: PathBuf,
    /// A DiskSim validation trace of the same drive.
    trace: PathBuf,
    /// The seek curve [default: the file that the model names, in the model's folder].
    #[arg(long)]
    seek: Option<PathBuf>,
}

#[derive(Debug, Serialize)]
struct Fitted {
    requests: usize,
    rpm: f64,
    overhead_ms: f64,
    bus_ms_per_block: f64,
}

/// The shares are of all random reads, so a whole turn or no prediction at all is a miss.
#[derive(Debug, Serialize)]
struct Predicted {
    random_reads: usize,
    within_200us: f64,
    within_500us: f64,
    wrong_turn: f64,
    not_predicted: f64,
    median_error_ms: f64,
    #[serde(skip)]
    curve: Vec<Within>,
}

#[derive(Debug, Serialize)]
struct Within {
    error_ms: f64,
    percent: f64,
}

pub fn run(options: &Options) -> Result<Report> {
    let (fitted, predicted) = measure(options)?;
    let method = format!(
        "The predictor on the recording {}: fitted to the first half, and judged on the second \
         half's reads that lie over {} blocks from the request before.",
        shown(&options.trace),
        recording::FAR
    );
    Ok(Report::new(method)
        .series("errors", &predicted.curve)
        .table("fitted", &[fitted])
        .table("predicted", &[predicted]))
}

fn measure(options: &Options) -> Result<(Fitted, Predicted)> {
    let model = Model::read(&options.model, options.seek.as_deref())?;
    let requests = read_file(&options.trace, |lines| recording::read(lines, model.blocks))?;
    let half = requests.len() / 2;
    let profile = fit::fit(&model, &requests[..half]).with_context(|| shown(&options.trace))?;
    let errors = fit::replay(&profile, &requests, half);
    ensure!(!errors.is_empty(), "{}: its second half has no random reads", shown(&options.trace));
    let mut sizes: Vec<Span> =
        errors.iter().map(|it| it.map_or(Span::FOREVER, Span::abs)).collect();
    sizes.sort();
    let within = |limit| sizes.partition_point(|&size| size <= limit) as f64 / sizes.len() as f64;
    let fitted = Fitted {
        requests: half,
        rpm: Span::secs(60) / profile.period,
        overhead_ms: profile.overhead.as_millis_f64(),
        bus_ms_per_block: profile.bus_per_mib.as_millis_f64() * (recording::SECTOR / Size::mib(1)),
    };
    let point =
        |error: Span| Within { error_ms: error.as_millis_f64(), percent: 100.0 * within(error) };
    let any = within(Span::FOREVER - Span(1));
    let predicted = Predicted {
        curve: (0..=50).map(|step| point(Span::micros(20 * step))).collect(),
        random_reads: sizes.len(),
        within_200us: within(Span::micros(200)),
        within_500us: within(Span::micros(500)),
        wrong_turn: any - within(profile.period * 0.5),
        not_predicted: 1.0 - any,
        median_error_ms: sizes[sizes.len() / 2].as_millis_f64(),
    };
    Ok((fitted, predicted))
}

/// Puts the file's name before any error.
fn read_file<T>(path: &Path, parse: impl FnOnce(Lines) -> Result<T>) -> Result<T> {
    let file = File::open(path).map_err(|error| anyhow!("cannot be opened: {}", cause(error)));
    file.and_then(Lines::open).and_then(parse).with_context(|| shown(path))
}
