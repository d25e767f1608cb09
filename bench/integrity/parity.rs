//! `parity`: the comparison of Mi, Riska, Smirni and Riedel, "Enhancing Data Availability through
//! Background Activities": instant against deferred parity, alone and with the scrub.

use anyhow::{Result, ensure};
use clap::Args;
use lullfs::engine::Settings;
use lullfs::sched::Policy;
use lullfs::sim::SimFolder;
use lullfs::sim::load::{self, Load, exponential};
use lullfs::task::Control;
use lullfs::text::parse_size;
use lullfs::units::{BLOCK, Size, Span, Time};
use serde::Serialize;

use super::simulated::{Learnt, Shares, Updates, protection};
use crate::report::Report;

/// Its Table 1, in hours: between visible errors, between latent ones, and to recover from a
/// visible one. Of the locality factors, that of two latent errors is 0 and the others are 1.
const VISIBLE: f64 = 120_000.0;
const LATENT: f64 = 84_972.0;
const RECOVERY: f64 = 1.4;
const K: f64 = 1.41;
/// How many times rarer parity makes latent errors (its section 7.3).
const PARITY_GAIN: f64 = 48.0;
const SLOWDOWN: f64 = 0.07;

/// Equation 1, or equation 2 where a scrub passes in that many hours.
fn hours_to_loss(latent: f64, pass: Option<f64>) -> f64 {
    1.0 / match pass {
        None => RECOVERY / VISIBLE.powi(2) + RECOVERY / (VISIBLE * latent) + 1.0 / latent,
        Some(pass) => (RECOVERY / K.powi(2) + RECOVERY / K + 0.5 * pass / K) / latent.powi(2),
    }
}

/// Against a disk with neither: by equation 3, which averages the times to loss of the stale and
/// the fresh share, and by averaging their rates of loss, which is harsher.
fn gains(stale: f64, pass: Option<f64>) -> (f64, f64) {
    let [bare, protected] = [LATENT, PARITY_GAIN * LATENT]
        .map(|latent| hours_to_loss(latent, pass) / hours_to_loss(LATENT, None));
    (stale * bare + (1.0 - stale) * protected, 1.0 / (stale / bare + (1.0 - stale) / protected))
}

/// Made to the figures of the paper's Tables 2 and 3, since its traces are not public.
struct Trace {
    name: &'static str,
    mean_pause: Span,
    variability: f64,
    write_share: f64,
}

const fn t2(name: &'static str, write_share: f64) -> Trace {
    Trace { name, mean_pause: Span::micros(96_720), variability: 6.41, write_share }
}

const TRACES: [Trace; 5] = [
    Trace {
        name: "T1, 40% writes",
        mean_pause: Span::micros(62_850),
        variability: 1.0,
        write_share: 0.4,
    },
    t2("T2, 1% writes", 0.01),
    t2("T2, 10% writes", 0.1),
    t2("T2, 50% writes", 0.5),
    t2("T2, 90% writes", 0.9),
];

impl Trace {
    /// Pauses come from two exponential distributions, which each make up half of the mean.
    fn load(&self, size: Size) -> impl Load {
        let (square, mean, mut random) =
            (self.variability.powi(2), self.mean_pause, fastrand::Rng::with_seed(1));
        let short = (1.0 + ((square - 1.0) / (square + 1.0)).sqrt()) / 2.0;
        let pauses = std::iter::repeat_with(move || {
            let share = if random.f64() < short { short } else { 1.0 - short };
            exponential(&mut random, mean * (0.5 / share))
        });
        load::paced(Time(0), pauses, load::uniform(size, BLOCK, self.write_share, 1))
    }
}

#[derive(Args)]
pub struct Options {
    #[arg(long, default_value = "4GiB", value_parser = parse_size)]
    size: Size,
    /// The length of each run.
    #[arg(long, default_value_t = 600, value_parser = clap::value_parser!(i64).range(1..=36_000))]
    seconds: i64,
}

#[derive(Serialize)]
struct Row {
    load: &'static str,
    parity: &'static str,
    pass_seconds: Option<f64>,
    slowdown_percent: f64,
    mean_update_seconds: Option<f64>,
    stale_percent: Option<f64>,
    mttdl_hours: String,
    mttdl_gain: String,
    gain_by_rates: String,
}

pub fn run(options: &Options) -> Result<Report> {
    let (size, length) = (options.size.max(Size::mib(64)), Span::secs(options.seconds));
    let settings =
        Settings { policy: Policy { slowdown: SLOWDOWN, ..Policy::default() }, scrub: None };
    let (learnt, mut rows) = (Learnt::new(size)?, Vec::new());
    let kinds = [
        ("none", None),
        ("instant", Some(Updates::Instant)),
        ("deferred", Some(Updates::Deferred)),
    ];
    for trace in &TRACES {
        let plain = learnt.plain(settings, true).run_for(&mut trace.load(size), length);
        for (scrubs, (parity, updates)) in
            [false, true].into_iter().flat_map(|scrubs| kinds.map(|kind| (scrubs, kind))).skip(1)
        {
            let mut rig = match updates {
                Some(updates) => learnt.protected(settings, true, &SimFolder::on_ssd(), updates),
                None => learnt.plain(settings, true),
            };
            let (mut shares, mut begun) = (Shares::default(), 0);
            let measured = rig.run(&mut trace.load(size), |rig, sent| {
                shares.sample(rig);
                if scrubs && rig.passes() == begun {
                    rig.control_scrub(Control::Start);
                    begun += 1;
                }
                sent >= plain.requests
            });
            ensure!(measured.failures == 0, "{} requests failed", measured.failures);
            let scrub = rig.scrub_status();
            let passes = (begun.max(1) - 1) as f64 + Size(scrub.done_bytes) / size;
            let pass_seconds = scrubs.then(|| measured.elapsed.as_secs_f64() / passes);
            let stale = updates.map(|_| shares.stale());
            let (gain, by_rates) =
                gains(stale.unwrap_or(1.0), pass_seconds.map(|seconds| seconds / 3600.0));
            rows.push(Row {
                load: trace.name,
                parity,
                pass_seconds,
                slowdown_percent: 100.0 * measured.slowdown_against(&plain),
                mean_update_seconds: updates
                    .map(|_| protection(&rig).parity.mean_delay().as_secs_f64()),
                stale_percent: stale.map(|stale| 100.0 * stale),
                mttdl_hours: format!("{:.2e}", gain * hours_to_loss(LATENT, None)),
                mttdl_gain: format!("{gain:.2e}"),
                gain_by_rates: format!("{by_rates:.2e}"),
            });
        }
    }
    let method = format!(
        "A simulated, calibrated {} Desktop in virtual time at slowdown=7%, under made loads with the pauses and write \
         shares of the paper's traces T1 and T2, spread evenly over the disk. Instant parity reads the group at once, \
         taking turns with the foreground. Rows with a pass time have the scrub running without pause. The mean time to \
         data loss (MTTDL) is from the paper's equations 1 to 3 with the measured share of stale parity, and its gain is \
         against no scrub and no parity; the last column averages rates of loss where equation 3 averages times.",
        indicatif::HumanBytes(size.0)
    );
    Ok(Report::new(method).table("parity", &rows))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_equations_give_the_papers_own_results() {
        let is_near = |(gain, _): (f64, f64), theirs: f64| (gain / theirs - 1.0).abs() < 0.05;
        // Tables 4 and 5, Table 9, and Table 10.
        assert!(is_near(gains(1.0, Some(3617.8 / 3600.0)), 4e4));
        assert!(is_near(gains(0.0, None), 48.4));
        assert!(is_near(gains(0.0, Some(726.4 / 3600.0)), 1.12e8));
    }
}
