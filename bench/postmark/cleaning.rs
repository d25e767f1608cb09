//! `cleaning`: Figure 7 of Lumb et al., in virtual time.

use anyhow::Result;
use clap::{Args, value_parser};
use lullfs::drive::{DeviceShape, Profile};
use lullfs::engine::{Engine, Saved, Settings};
use lullfs::sim::{DiskSpec, Media, Rig, SimDisk, Zoning};
use lullfs::units::{Size, Span, Time, Turns};
use lullfs::volume::log::{self, Counts, Layout, Log, Superblock, Tuning};
use serde::Serialize;

use super::files::{FOLDERS, Files};
use super::{Load, Parameters};
use crate::report::Report;

/// The host's time for a transaction.
const THINK: Span = Span::micros(100);

#[derive(Args)]
pub struct Options {
    /// How much of the segments' payload is live, in percent. A volume that `format` makes is
    /// full at 88 to 90.
    #[arg(long, value_delimiter = ',', default_value = "20,40,60,70,80,85,90,93", value_parser = value_parser!(u64).range(5..=96))]
    full: Vec<u64>,
    /// Measured, after twice as many that age the volume.
    #[arg(long, default_value_t = 25_000, value_parser = value_parser!(u64).range(100..=100_000))]
    transactions: u64,
    /// The file system's buffer cache. The paper's held 8% of the disk. With 0, data and metadata
    /// are written through, and only whole files are read.
    #[arg(long, default_value_t = 32, value_parser = value_parser!(u64).range(0..=64))]
    cache_mib: u64,
    /// How often all changed blocks are written and flushed. The default is ext4's commit interval.
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u64).range(1..=86_400))]
    write_back_seconds: u64,
    #[arg(long, default_value_t = 42)]
    seed: u64,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
enum Cleaning {
    /// As a mount does it.
    #[serde(rename = "in gaps")]
    Background,
    /// Only while a write waits, with reads of whole segments.
    #[serde(rename = "whole segments")]
    Foreground,
    /// The same, but it reads the summary and then each run of live blocks, one after another.
    /// The paper does not say how its baseline reads.
    #[serde(rename = "run by run (a guess at the paper's)")]
    RunByRun,
    /// Whole segments, but its commands take no time.
    #[serde(rename = "at no cost")]
    Costless,
}

/// The paper's disk: one surface of an Atlas, of which the log takes 400 MiB in segments of
/// 512 KiB. Parity has the same 3% of those as of a real disk's. The volume is as large as the
/// format allows.
fn files(cache: Size, cleaning: Cleaning) -> Result<Files> {
    let shape = DeviceShape { size: Size::mib(1460), sector: Size(512) };
    let skew = Turns(11.0 / 36.0);
    let (outer_track, inner_track) = (Size(334 * 512), Size(229 * 512));
    let zoning = Zoning {
        surfaces: 1,
        zones: 24,
        outer_track,
        inner_track,
        taper: 1.95,
        track_skew: skew,
        cylinder_skew: skew,
    };
    let spec = DiskSpec { shape, layout: zoning.layout(shape), ..DiskSpec::atlas() };
    let mut media = Media::memory();
    let usual = Superblock::for_device(Size::mib(400), 1)?;
    let sized = |volume_blocks| Superblock {
        segment_blocks: 128,
        parity_blocks: 4,
        volume_blocks,
        ..usual
    };
    let largest = (1..usual.device_blocks).rev().map(sized).find(|own| Layout::new(*own).is_ok());
    let superblock = largest.expect("the usual size fits");
    log::format(&mut |command| media.apply(&command), superblock)?;
    let mut tuning = Tuning { cleans_ahead: false, ..Tuning::default() };
    if cleaning == Cleaning::RunByRun {
        tuning.bridge = 0;
    }
    let (log, _) = Log::open(&mut |command| media.apply(&command), shape, tuning, true)?;
    let (settings, profile) =
        (Settings { scrub: None, ..Settings::default() }, Profile::of_simulated(&spec));
    let engine = Engine::new(Time(0), shape, settings, Some(profile), Saved::default());
    let rig = Rig::of(engine.with_volume(Time(0), log), SimDisk::new(spec, media, 1));
    Ok(Files::new(rig, cache))
}

#[derive(Clone, Copy, Serialize)]
struct Run {
    percent_full: f64,
    cleaning: Cleaning,
    per_second: f64,
    write_amplification: f64,
    /// Of the blocks that were moved: in gaps, in idle windows, or by the foreground anyway.
    share_read_free: Option<f64>,
}

fn measure(cleaning: Cleaning, full: u64, options: &Options) -> Result<Run> {
    let mut files = files(Size::mib(options.cache_mib), cleaning)?;
    let (transactions, period) =
        (options.transactions, Span::secs(options.write_back_seconds as i64));
    let mut load = Load::new(Parameters {
        number: 0,
        transactions,
        min_size: 5000,
        max_size: 10_000,
        subdirectories: FOLDERS,
        read_bias: 5,
        create_bias: 5,
        seed: options.seed,
    });
    files.clean_at_no_cost();
    while files.fullness() < full as f64 / 100.0 {
        load.create(&mut files)?;
        files.write_back(if load.files.len().is_multiple_of(256) { Span::ZERO } else { period })?;
    }
    files.log().set_cleans_ahead(cleaning == Cleaning::Background);
    match cleaning {
        Cleaning::Costless => {}
        Cleaning::RunByRun => files.clean_one_read_at_a_time(),
        Cleaning::Background | Cleaning::Foreground => files.divert(|_| false),
    }
    let mut start = (files.rig.now, files.log().counts());
    for done in 0..3 * transactions {
        if done == 2 * transactions {
            start = (files.rig.now, files.log().counts());
        }
        // Appends make files grow, so the odds lean a little to hold the volume at its level.
        load.parameters.create_bias = if 100.0 * files.fullness() > full as f64 { 4 } else { 6 };
        load.transact(&mut files)?;
        files.write_back(period)?;
        files.rest(THINK);
    }
    let after = files.log().counts();
    let gain = |figure: fn(&Counts) -> Size| figure(&after) - figure(&start.1);
    let moved = Some(gain(Counts::moved)).filter(|moved| *moved > Size::ZERO);
    Ok(Run {
        percent_full: 100.0 * files.fullness(),
        cleaning,
        per_second: transactions as f64 / (files.rig.now - start.0).as_secs_f64(),
        write_amplification: gain(|own| own.written_to_device) / gain(|own| own.written),
        share_read_free: moved.map(|moved| gain(|own| own.gap + own.idle + own.shared) / moved),
    })
}

#[derive(Serialize)]
struct Row {
    percent_full: f64,
    foreground_per_second: f64,
    gaps_per_second: f64,
    no_cost_per_second: f64,
    gaps_over_no_cost: f64,
    gaps_over_foreground: f64,
    /// The most that any cleaner could gain.
    no_cost_over_foreground: f64,
    share_read_free: Option<f64>,
    write_amplification: f64,
    run_by_run_per_second: f64,
    gaps_over_run_by_run: f64,
}

pub fn run(options: &Options) -> Result<Report> {
    let (mut rows, mut runs) = (Vec::new(), Vec::new());
    for &full in &options.full {
        let ways =
            [Cleaning::Foreground, Cleaning::RunByRun, Cleaning::Costless, Cleaning::Background];
        let [whole, by_run, no_cost, gaps] = ways.map(|way| measure(way, full, options));
        let [whole, by_run, no_cost, gaps] = [whole?, by_run?, no_cost?, gaps?];
        rows.push(Row {
            percent_full: gaps.percent_full,
            foreground_per_second: whole.per_second,
            gaps_per_second: gaps.per_second,
            no_cost_per_second: no_cost.per_second,
            gaps_over_no_cost: gaps.per_second / no_cost.per_second,
            gaps_over_foreground: gaps.per_second / whole.per_second,
            no_cost_over_foreground: no_cost.per_second / whole.per_second,
            share_read_free: gaps.share_read_free,
            write_amplification: gaps.write_amplification,
            run_by_run_per_second: by_run.per_second,
            gaps_over_run_by_run: gaps.per_second / by_run.per_second,
        });
        runs.extend([no_cost, gaps, whole, by_run]);
    }
    let method = "PostMark-style transactions on files of 5 to 10 KB, by one client through a \
        buffer cache with periodic write-back, on an aged log volume on 400 MiB of a simulated \
        one-surface Atlas with an exact profile, in virtual time.";
    Ok(Report::new(method).table("cleaning", &rows).table("runs", &runs))
}

#[cfg(test)]
mod tests {
    use clap::FromArgMatches;

    use super::*;

    #[test]
    fn the_fullest_default_level_fits_beside_the_default_cache() {
        let command = Options::augment_args(clap::Command::new("cleaning"));
        let matches = command.get_matches_from(["cleaning", "--transactions", "2000"]);
        let options = Options::from_arg_matches(&matches).unwrap();
        let full = *options.full.iter().max().unwrap();
        let level = measure(Cleaning::Costless, full, &options).unwrap().percent_full;
        assert!((level - full as f64).abs() < 2.0, "{level}");
    }
}
