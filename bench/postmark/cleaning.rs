//! `cleaning`: Figure 7 of Lumb et al., in virtual time.

use anyhow::Result;
use clap::{Args, value_parser};
use lullfs::drive::{DeviceShape, Profile};
use lullfs::engine::{Engine, Saved, Settings};
use lullfs::sim::{DiskSpec, Media, Rig, SimDisk, Zoning};
use lullfs::units::{Size, Span, Time, Turns};
use lullfs::volume::log::{self, Counts, Log, Superblock, Tuning};
use serde::Serialize;

use super::files::{FOLDERS, Files};
use super::{Load, Parameters};
use crate::report::Report;

/// The host's time for a transaction.
const THINK: Span = Span::micros(100);

#[derive(Args)]
pub struct Options {
    /// How full the volume is, in percent. Files that are only in the cache come on top, so more
    /// than 85 needs a smaller cache.
    #[arg(long, value_delimiter = ',', default_value = "20,40,60,80,85", value_parser = value_parser!(u64).range(5..=96))]
    full: Vec<u64>,
    /// Measured, after twice as many that age the volume.
    #[arg(long, default_value_t = 25_000, value_parser = value_parser!(u64).range(100..=100_000))]
    transactions: u64,
    /// The file system's buffer cache. The paper's held 8% of the disk. With 0, data and metadata
    /// are written through, and only whole files are read.
    #[arg(long, default_value_t = 32, value_parser = value_parser!(u64).range(0..=64))]
    cache_mib: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Cleaning {
    /// As a mount does it.
    Background,
    /// Only while a write waits, with reads of whole segments.
    Foreground,
    /// The same, but its commands take no time.
    Costless,
}

/// The paper's disk: one surface of an Atlas, of which the log takes 400 MiB in segments of
/// 512 KiB. Parity has the same 3% of those as of a real disk's.
fn files(cache: Size) -> Result<Files> {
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
    let superblock = Superblock { segment_blocks: 128, parity_blocks: 4, ..usual }.sized();
    log::format(&mut |command| media.apply(&command), superblock)?;
    let tuning = Tuning { cleans_ahead: false, ..Tuning::default() };
    let (log, _) = Log::open(&mut |command| media.apply(&command), shape, tuning, true)?;
    let (settings, profile) =
        (Settings { scrub: None, ..Settings::default() }, Profile::of_simulated(&spec));
    let engine = Engine::new(Time(0), shape, settings, Some(profile), Saved::default());
    let rig = Rig::of(engine.with_volume(Time(0), log), SimDisk::new(spec, media, 1));
    Ok(Files::new(rig, cache))
}

/// Transactions a second, how full the volume was, and the counts before and after.
fn measure(cleaning: Cleaning, full: u64, options: &Options) -> Result<(f64, f64, [Counts; 2])> {
    let (mut files, transactions) = (files(Size::mib(options.cache_mib))?, options.transactions);
    let mut load = Load::new(Parameters {
        number: 0,
        transactions,
        min_size: 5000,
        max_size: 10_000,
        subdirectories: FOLDERS,
        read_bias: 5,
        create_bias: 5,
        seed: 42,
    });
    files.clean_at_no_cost();
    while files.fullness() < full as f64 / 100.0 {
        load.create(&mut files)?;
    }
    files.log().set_cleans_ahead(cleaning == Cleaning::Background);
    if cleaning != Cleaning::Costless {
        files.log().set_backend(Box::new(|to, now, ticket, operation, _| {
            to.submit(now, ticket, operation)
        }));
    }
    let mut start = (files.rig.now, files.log().counts());
    for done in 0..3 * transactions {
        if done == 2 * transactions {
            start = (files.rig.now, files.log().counts());
        }
        // Appends make files grow, so the odds lean a little to hold the volume at its level. At
        // first they lean far, while the files that the cache held back are written.
        load.parameters.create_bias = match 100.0 * files.fullness() - full as f64 {
            1.0.. => 1,
            0.0.. => 4,
            _ => 6,
        };
        load.transact(&mut files)?;
        files.rest(THINK);
    }
    let rate = transactions as f64 / (files.rig.now - start.0).as_secs_f64();
    Ok((rate, files.fullness(), [start.1, files.log().counts()]))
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
}

pub fn run(options: &Options) -> Result<Report> {
    let mut rows = Vec::new();
    for &full in &options.full {
        let (foreground, ..) = measure(Cleaning::Foreground, full, options)?;
        let (no_cost, ..) = measure(Cleaning::Costless, full, options)?;
        let (gaps, level, [before, after]) = measure(Cleaning::Background, full, options)?;
        let gain = |figure: fn(&Counts) -> Size| figure(&after) - figure(&before);
        let moved = Some(gain(Counts::moved)).filter(|moved| *moved > Size::ZERO);
        rows.push(Row {
            percent_full: 100.0 * level,
            foreground_per_second: foreground,
            gaps_per_second: gaps,
            no_cost_per_second: no_cost,
            gaps_over_no_cost: gaps / no_cost,
            gaps_over_foreground: gaps / foreground,
            no_cost_over_foreground: no_cost / foreground,
            share_read_free: moved.map(|moved| gain(|own| own.gap + own.idle + own.shared) / moved),
            write_amplification: gain(|own| own.written_to_device) / gain(|own| own.written),
        });
    }
    let method = "PostMark-style transactions on files of 5 to 10 KB, by one client through a \
        buffer cache, on an aged log volume on 400 MiB of a simulated one-surface Atlas, in virtual time.";
    Ok(Report::new(method).table("cleaning", &rows))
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
        let (_, level, _) = measure(Cleaning::Costless, full, &options).unwrap();
        assert!((100.0 * level - full as f64).abs() < 2.0, "{level}");
    }
}
