//! `parity-cost`: what checksums and parity together add to the foreground's response.

use anyhow::Result;
use clap::Args;
use lullfs::engine::Settings;
use lullfs::sim::SimFolder;
use lullfs::sim::load::{self, Load};
use lullfs::text::parse_size;
use lullfs::units::{BLOCK, Size, Span, Time};
use serde::Serialize;

use super::simulated::{Learnt, Shares, Updates, protection};
use crate::report::Report;

#[derive(Args)]
pub struct Options {
    #[arg(long, default_value = "4GiB", value_parser = parse_size)]
    size: Size,
    /// The length of each run. What the load writes is held in memory.
    #[arg(long, default_value_t = 300, value_parser = clap::value_parser!(i64).range(1..=3600))]
    seconds: i64,
}

#[derive(Serialize)]
struct Row {
    load: &'static str,
    calibrated: bool,
    state_folder: &'static str,
    plain_ms: f64,
    slowdown_percent: f64,
    stale_percent: f64,
    mean_update_seconds: f64,
    marked_percent: f64,
}

#[derive(Serialize)]
struct FirstPass {
    plain_seconds: f64,
    with_parity_seconds: f64,
}

fn load_of(name: &str, size: Size) -> Box<dyn Load> {
    match name {
        "Half" => Box::new(load::half(Time(0), size, 1)),
        "Busy" => Box::new(load::busy(Time(0), size, 1)),
        _ => Box::new(load::paced(
            Time(0),
            load::poisson(45.0, 1),
            load::uniform(size, BLOCK, 1.0, 1),
        )),
    }
}

pub fn run(options: &Options) -> Result<Report> {
    let (size, length) = (options.size.max(Size::mib(64)), Span::secs(options.seconds));
    let (learnt, settings) = (Learnt::new(size)?, Settings { scrub: None, ..Settings::default() });
    let mut rows = Vec::new();
    for (load, calibrated) in ["Half", "Busy", "Half, all writes"]
        .into_iter()
        .flat_map(|load| [(load, false), (load, true)])
    {
        let plain = learnt.plain(settings, calibrated).run_for(&mut *load_of(load, size), length);
        for (state_folder, speed) in
            [("SSD", SimFolder::on_ssd()), ("hard disk", SimFolder::on_hard_disk())]
        {
            let (mut rig, mut shares) = (
                learnt.protected(settings, calibrated, &speed, Updates::Deferred),
                Shares::default(),
            );
            let measured = rig.run(&mut *load_of(load, size), |rig, sent| {
                shares.sample(rig);
                sent >= plain.requests
            });
            anyhow::ensure!(measured.failures == 0, "{} requests failed", measured.failures);
            rows.push(Row {
                load,
                calibrated,
                state_folder,
                plain_ms: plain.mean_response().as_millis_f64(),
                slowdown_percent: 100.0 * measured.slowdown_against(&plain),
                stale_percent: 100.0 * shares.stale(),
                mean_update_seconds: protection(&rig).parity.mean_delay().as_secs_f64(),
                marked_percent: 100.0 * shares.being_written(),
            });
        }
    }
    let first_pass = FirstPass {
        plain_seconds: learnt.first_pass_without_checksums().as_secs_f64(),
        with_parity_seconds: learnt.first_pass.as_secs_f64(),
    };
    let method = format!(
        "The same requests with and without checksums and parity, on a simulated {} Desktop in virtual time, with no \
         scrub and no page of checksums cached at the start. The simulated state folder reads in 0.15 ms and syncs in \
         1 ms as an SSD, and in 6 ms and 20 ms as a hard disk. Marked is what a crash of the daemon would leave unverified. The \
         first pass is on an idle disk.",
        indicatif::HumanBytes(size.0)
    );
    Ok(Report::new(method).table("cost", &rows).table("first_pass", &[first_pass]))
}
