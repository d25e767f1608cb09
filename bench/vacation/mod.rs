//! `vacation`: the simulated disk against "Analysis of Methods for Scheduling Low Priority Disk
//! Drive Tasks", by Eitan Bachmat and Jiri Schindler.

mod closed_form;
mod scan;

use lullfs::units::Span;
use serde::Serialize;

use crate::report::Report;
use scan::{Algorithm, Model, Scan};

/// Foreground requests a second.
const RATES: [u32; 6] = [20, 40, 60, 80, 100, 120];
/// The basic model's response times in their Table 1(a), for each rate. Its caption puts the
/// ordered scan at a radius of 0.25, but the values are those of the equations at a radius of 0.
const PRINTED_ORDERED: [f64; 6] = [12.92, 14.22, 16.13, 19.39, 26.86, 65.04];
const PRINTED_GREEDY: [f64; 6] = [11.77, 12.86, 14.58, 17.70, 25.02, 63.08];
/// From their Table 2, which was measured on a real drive: the percentage of the disk done, and
/// for each rate the long seeks and the mean seek in cylinders until then.
const PRINTED_SEEKS: [(usize, [u32; 6], [f64; 6]); 5] = [
    (50, [17, 4, 0, 0, 0, 0], [0.4, 0.3, 0.3, 0.2, 0.2, 0.2]),
    (75, [203, 137, 108, 37, 49, 62], [0.7, 0.6, 0.6, 0.5, 0.5, 0.5]),
    (90, [683, 750, 882, 699, 848, 986], [2.0, 1.9, 2.6, 1.6, 2.3, 2.4]),
    (95, [997, 1243, 1557, 1469, 1727, 2070], [7.3, 10.3, 37.3, 36.3, 42.7, 92.9]),
    (100, [1449, 1978, 2564, 2773, 3160, 3756], [63.9, 105.5, 178.4, 211.2, 248.8, 344.9]),
];
/// The paper counts a seek as missed if it is over this many cylinders.
const LONG_SEEK: u32 = 14;

#[derive(clap::Args)]
pub struct Options {
    /// How many whole passes each figure is the mean of.
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=100))]
    passes: u64,
}

#[derive(Serialize)]
struct Response {
    algorithm: Algorithm,
    per_second: u32,
    load: f64,
    paper_ms: f64,
    closed_form_ms: f64,
    simulated_ms: f64,
    off_paper_percent: f64,
    off_closed_form_percent: f64,
}

#[derive(Serialize)]
struct Variant {
    model: Model,
    algorithm: Algorithm,
    per_second: u32,
    closed_form_ms: Option<f64>,
    simulated_ms: f64,
    closed_form_total_seconds: Option<f64>,
    simulated_total_seconds: f64,
}

#[derive(Serialize)]
struct Seeks {
    per_second: u32,
    disk_done_percent: usize,
    paper_long_seeks: u32,
    simulated_long_seeks: usize,
    paper_mean_cylinders: f64,
    simulated_mean_cylinders: f64,
}

pub fn run(options: &Options) -> Report {
    let (mut responses, mut variants, mut seeks) = (Vec::new(), Vec::new(), Vec::new());
    for model in [Model::Vacationing, Model::Permanent] {
        for algorithm in [Algorithm::OrderedAtEdge, Algorithm::Ordered, Algorithm::Greedy] {
            if (model, algorithm) == (Model::Permanent, Algorithm::OrderedAtEdge) {
                continue;
            }
            for (column, per_second) in RATES.into_iter().enumerate() {
                let scans = scans(algorithm, model, per_second, options.passes);
                let variant = Variant::of(algorithm, model, per_second, &scans);
                if model == Model::Vacationing {
                    responses.extend(Response::of(&variant, column));
                }
                if (model, algorithm) == (Model::Vacationing, Algorithm::Greedy) {
                    seeks.extend(Seeks::of(&scans, column));
                }
                variants.extend((algorithm != Algorithm::OrderedAtEdge).then_some(variant));
            }
        }
    }
    Report::new(format!(
        "A simulated Atlas 10K II in virtual time, one command at a time, against Bachmat and \
         Schindler's basic model: means over {} whole passes of a scan beside Poisson 4 KiB reads.\n\
         The paper's ordered column is what its equations give for a scan at the edge of the disk \
         (ordered-at-edge), not at the radius of 0.25 that it states (ordered).",
        options.passes
    ))
    .table("responses", &responses)
    .table("variants", &variants)
    .table("greedy_seeks", &seeks)
}

fn scans(algorithm: Algorithm, model: Model, per_second: u32, passes: u64) -> Vec<Scan> {
    (1..=passes).map(|seed| scan::run(algorithm, model, per_second.into(), seed)).collect()
}

impl Variant {
    fn of(algorithm: Algorithm, model: Model, per_second: u32, scans: &[Scan]) -> Self {
        use closed_form::*;
        let rate = f64::from(per_second) / 1e3;
        let closed = match (model, algorithm) {
            (Model::Vacationing, Algorithm::Ordered) => {
                Some((ordered_response(rate, 0.25), ordered_total(rate)))
            }
            (Model::Vacationing, Algorithm::OrderedAtEdge) => {
                Some((ordered_response(rate, 0.0), ordered_total(rate)))
            }
            (Model::Vacationing, Algorithm::Greedy) => {
                Some((greedy_response(rate), greedy_total(rate)))
            }
            (Model::Permanent, Algorithm::Greedy) => {
                Some((greedy_permanent_response(rate), greedy_total(rate)))
            }
            // The paper refers to Merchant and Yu for this one.
            (Model::Permanent, _) => None,
        };
        let requests: u64 = scans.iter().map(|scan| scan.requests).sum();
        let response: Span = scans.iter().map(|scan| scan.total_response).sum();
        let duration: Span = scans.iter().map(|scan| scan.duration).sum();
        Self {
            model,
            algorithm,
            per_second,
            closed_form_ms: closed.map(|(response, _)| response),
            simulated_ms: response.as_millis_f64() / requests as f64,
            closed_form_total_seconds: closed.map(|(_, total)| total / 1e3),
            simulated_total_seconds: duration.as_secs_f64() / scans.len() as f64,
        }
    }
}

impl Response {
    fn of(variant: &Variant, column: usize) -> Option<Self> {
        let paper_ms = match variant.algorithm {
            Algorithm::Ordered | Algorithm::OrderedAtEdge => PRINTED_ORDERED[column],
            Algorithm::Greedy => PRINTED_GREEDY[column],
        };
        Some(Self {
            algorithm: variant.algorithm,
            per_second: variant.per_second,
            load: closed_form::load(f64::from(variant.per_second) / 1e3),
            paper_ms,
            closed_form_ms: variant.closed_form_ms?,
            simulated_ms: variant.simulated_ms,
            off_paper_percent: 100.0 * (variant.simulated_ms / paper_ms - 1.0),
            off_closed_form_percent: 100.0 * (variant.simulated_ms / variant.closed_form_ms? - 1.0),
        })
    }
}

impl Seeks {
    fn of(scans: &[Scan], column: usize) -> impl Iterator<Item = Self> {
        PRINTED_SEEKS.into_iter().map(move |(percent, long, mean)| {
            let so_far =
                scans.iter().flat_map(|scan| &scan.seeks[..scan.seeks.len() * percent / 100]);
            let cylinders: f64 = so_far.clone().copied().map(f64::from).sum();
            Self {
                per_second: RATES[column],
                disk_done_percent: percent,
                paper_long_seeks: long[column],
                simulated_long_seeks: so_far.clone().filter(|seek| **seek > LONG_SEEK).count()
                    / scans.len(),
                paper_mean_cylinders: mean[column],
                simulated_mean_cylinders: cylinders / so_far.count() as f64,
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_simulated_disk_gives_the_papers_response_times_up_to_a_load_of_0_77() {
        for algorithm in [Algorithm::OrderedAtEdge, Algorithm::Ordered, Algorithm::Greedy] {
            for (column, per_second) in RATES.into_iter().enumerate().take(5) {
                let scans = scans(algorithm, Model::Vacationing, per_second, 3);
                let variant = Variant::of(algorithm, Model::Vacationing, per_second, &scans);
                let row = Response::of(&variant, column).unwrap();
                let case = format!("{algorithm:?} at {per_second}");
                assert!(row.off_closed_form_percent.abs() < 5.0, "{case}: {}", row.simulated_ms);
                if algorithm == Algorithm::Ordered {
                    continue;
                }
                assert!((row.closed_form_ms / row.paper_ms - 1.0).abs() < 0.01, "{case}");
                assert!(row.off_paper_percent.abs() < 5.0, "{case}: {}", row.simulated_ms);
            }
        }
    }
}
