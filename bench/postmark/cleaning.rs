//! `cleaning`: Figure 7 of Lumb et al., in virtual time.

use anyhow::{Result, anyhow};
use clap::{Args, value_parser};
use lullfs::device::DeviceShape;
use lullfs::device::sim::{DiskSpec, Media, SimDisk, Zoning};
use lullfs::drive::Profile;
use lullfs::engine::rig::Rig;
use lullfs::engine::{Engine, Request, Saved, Settings};
use lullfs::units::{BLOCK, Size, Span, Time, Turns, VolumeOffset};
use lullfs::volume::log::{self, Cleaning, Counts, Log, Superblock, Tuning};
use roaring::RoaringBitmap;
use serde::Serialize;

use super::{Load, Parameters, Store};
use crate::report::Report;

const INODES_PER_BLOCK: u64 = 16;
const FOLDERS: u64 = 100;
const MOST_FILES: u64 = 48_000;
/// The host's time for a transaction.
const THINK: Span = Span::micros(100);

#[derive(Args)]
pub struct Options {
    /// How full the volume is, in percent.
    #[arg(long, value_delimiter = ',', default_value = "20,40,60,80,85,90,95", value_parser = value_parser!(u64).range(5..=96))]
    full: Vec<u64>,
    /// Measured, after twice as many that age the volume.
    #[arg(long, default_value_t = 25_000, value_parser = value_parser!(u64).range(100..=100_000))]
    transactions: u64,
}

/// The least of a file system: folders, then inodes, then data. It caches no data.
struct Files {
    rig: Rig,
    blocks: Vec<Vec<u32>>,
    free: RoaringBitmap,
}

impl Files {
    fn each_run(
        &mut self,
        blocks: &[u32],
        request: fn(VolumeOffset, Size) -> Request,
    ) -> Result<()> {
        for run in blocks.chunk_by(|one, next| one + 1 == *next) {
            let offset = VolumeOffset(u64::from(run[0]) * BLOCK.0);
            self.rig.call(request(offset, Size(run.len() as u64 * BLOCK.0)))?;
        }
        Ok(())
    }

    fn write(&mut self, blocks: &[u32]) -> Result<()> {
        self.each_run(blocks, |offset, len| Request::Write { offset, data: Media::zeros(len) })
    }

    fn write_metadata(&mut self, file: u64, folder_too: bool) -> Result<()> {
        let blocks = [FOLDERS + file / INODES_PER_BLOCK, file % FOLDERS].map(|block| block as u32);
        self.write(&blocks[..1 + usize::from(folder_too)])
    }

    fn log(&mut self) -> &mut Log {
        self.rig.engine.volume.log_mut().expect("it was made so")
    }
}

impl Store for Files {
    fn grow(&mut self, file: u64, old: u64, new: u64) -> Result<()> {
        let mut own = std::mem::take(&mut self.blocks[file as usize]);
        while (own.len() as u64) < new.div_ceil(BLOCK.0) {
            own.push(self.free.min().ok_or(anyhow!("the volume is full; lower --full"))?);
            self.free.remove_smallest(1);
        }
        self.write(&own[(old / BLOCK.0) as usize..])?;
        self.blocks[file as usize] = own;
        self.write_metadata(file, old == 0)
    }

    fn read(&mut self, file: u64, _size: u64) -> Result<()> {
        self.each_run(&self.blocks[file as usize].clone(), |offset, len| Request::Read {
            offset,
            len,
        })
    }

    fn delete(&mut self, file: u64) -> Result<()> {
        let own = std::mem::take(&mut self.blocks[file as usize]);
        self.free.extend(&own);
        self.each_run(&own, |offset, len| Request::Zero { offset, len })?;
        self.write_metadata(file, true)
    }
}

/// The paper's disk: one surface of an Atlas, of which the volume takes 400 MiB.
fn files(cleaning: Cleaning) -> Result<Files> {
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
    log::format(&mut |command| media.apply(&command), Superblock::for_device(Size::mib(400), 1)?)?;
    let tuning = Tuning { cleaning, ..Tuning::default() };
    let (log, _) = Log::open(&mut |command| media.apply(&command), shape, tuning, true)?;
    let free =
        ((FOLDERS + MOST_FILES / INODES_PER_BLOCK) as u32..log.size().blocks() as u32).collect();
    let (settings, profile) =
        (Settings { scrub: None, ..Settings::default() }, Profile::of_simulated(&spec));
    let engine = Engine::new(Time(0), shape, settings, Some(profile), Saved::default());
    let rig = Rig::of(engine.with_log(Time(0), log), SimDisk::new(spec, media, 1));
    Ok(Files { rig, blocks: vec![Vec::new(); MOST_FILES as usize], free })
}

/// Transactions a second, how full the volume was, and the counts before and after.
fn measure(cleaning: Cleaning, full: u64, transactions: u64) -> Result<(f64, f64, [Counts; 2])> {
    let mut files = files(Cleaning::Costless)?;
    let size = files.log().size();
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
    while files.log().occupancy().live / size < full as f64 / 100.0 {
        load.create(&mut files)?;
    }
    files.log().set_cleaning(cleaning);
    let mut start = (files.rig.now, files.log().counts());
    for done in 0..3 * transactions {
        if done == 2 * transactions {
            start = (files.rig.now, files.log().counts());
        }
        // Appends make files grow, so the odds lean a little to hold the volume at its level.
        let over = files.log().occupancy().live / size > full as f64 / 100.0;
        load.parameters.create_bias = if over { 4 } else { 6 };
        load.transact(&mut files)?;
        files.rig.rest(THINK);
    }
    let rate = transactions as f64 / (files.rig.now - start.0).as_secs_f64();
    Ok((rate, files.log().occupancy().live / size, [start.1, files.log().counts()]))
}

#[derive(Serialize)]
struct Row {
    percent_full: f64,
    foreground_per_second: f64,
    gaps_per_second: f64,
    no_cost_per_second: f64,
    gaps_over_no_cost: f64,
    gaps_over_foreground: f64,
    share_read_free: Option<f64>,
    write_amplification: f64,
}

pub fn run(options: &Options) -> Result<Report> {
    let mut rows = Vec::new();
    for &full in &options.full {
        let (foreground, ..) = measure(Cleaning::Foreground, full, options.transactions)?;
        let (no_cost, ..) = measure(Cleaning::Costless, full, options.transactions)?;
        let (gaps, level, [before, after]) =
            measure(Cleaning::Background, full, options.transactions)?;
        let gain = |figure: fn(&Counts) -> Size| figure(&after) - figure(&before);
        let moved = Some(gain(Counts::moved)).filter(|moved| *moved > Size::ZERO);
        rows.push(Row {
            percent_full: 100.0 * level,
            foreground_per_second: foreground,
            gaps_per_second: gaps,
            no_cost_per_second: no_cost,
            gaps_over_no_cost: gaps / no_cost,
            gaps_over_foreground: gaps / foreground,
            share_read_free: moved.map(|moved| gain(|own| own.gap + own.idle + own.shared) / moved),
            write_amplification: gain(|own| own.written_to_device) / gain(|own| own.written),
        });
    }
    let method = "PostMark-style transactions on files of 5 to 10 KB, by one client with no data \
        cache, on an aged log volume on 400 MiB of a simulated one-surface Atlas, in virtual time.";
    Ok(Report::new(method).table("cleaning", &rows))
}
