//! `postmark-aged`: PostMark on a full and aged log volume, beside an ext4 that is as full.

use std::fs::{self, File};
use std::path::Path;

use anyhow::Result;
use clap::{Args, value_parser};
use lullfs::client::Client;
use lullfs::daemon::scratch::{Image, ScratchMount};
use lullfs::drive::{DeviceShape, Profile};
use lullfs::host::simulated::SimulatedDisk;
use lullfs::sim::DiskSpec;
use lullfs::units::Size;
use serde::Serialize;

use super::log::{DISK, Postmark, Stack, formatted};
use crate::report::Report;

/// The lengths of the files that fill and age the file system.
const BALLAST: std::ops::Range<usize> = 16 << 10..112 << 10;
/// What one of PostMark's files takes, in whole blocks.
const FILE: Size = Size::kib(9);

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    postmark: Postmark,
    /// How full each file system is with PostMark's files, in percent.
    #[arg(long, default_value_t = 85, value_parser = value_parser!(u64).range(50..=92))]
    full: u64,
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u64).range(1..=100))]
    runs: u64,
}

#[derive(Serialize)]
struct Run {
    stack: &'static str,
    transactions_per_second: f64,
    /// These count PostMark's making of its files too.
    write_amplification: Option<f64>,
    share_read_in_background: Option<f64>,
}

#[derive(Serialize)]
struct Row {
    stack: &'static str,
    transactions_per_second: f64,
    least: f64,
    most: f64,
    times_bare: f64,
}

impl Options {
    /// Fills the file system, and replaces random files until as much again has been written. Then
    /// it makes room for PostMark's.
    fn age(&self, dir: &Path) -> Result<()> {
        let (mut random, text) = (fastrand::Rng::with_seed(1), vec![0x5a; BALLAST.end]);
        let space = rustix::fs::statvfs(dir)?;
        let (all, free) = (space.f_blocks * space.f_frsize, space.f_bfree * space.f_frsize);
        let mean = BALLAST.start.midpoint(BALLAST.end) as u64 + space.f_frsize / 2;
        let count = (free - all * (100 - self.full) / 100) / mean;
        let path = |file: u64| dir.join(format!("old{}/{file}", file % 100));
        (0..100).try_for_each(|folder| fs::create_dir(dir.join(format!("old{folder}"))))?;
        for step in 0..2 * count {
            let file = if step < count { step } else { random.u64(..count) };
            let _ = fs::remove_file(path(file));
            fs::write(path(file), &text[..random.usize(BALLAST)])?;
            if step % 256 == 0 {
                rustix::fs::syncfs(File::open(dir)?)?;
            }
        }
        let mut files: Vec<_> = (0..count).collect();
        random.shuffle(&mut files);
        let room = (self.postmark.files * FILE.0 / mean) as usize;
        files.into_iter().take(room).try_for_each(|file| fs::remove_file(path(file)))?;
        Ok(rustix::fs::syncfs(File::open(dir)?)?)
    }

    /// On a copy of `aged`: bare, or through lullfs with `options`.
    fn once(
        &self,
        stack: &'static str,
        aged: &Image,
        options: Option<&str>,
        seed: u64,
    ) -> Result<Run> {
        let mut image = Image::blank(DISK)?;
        std::io::copy(&mut File::open(aged.path())?, &mut image.0)?;
        let spec = DiskSpec::nearline(DeviceShape { size: DISK, sector: Size(512) });
        let profile = Some(Profile::of_simulated(&spec));
        let disk = SimulatedDisk::start(spec, image.0, &[], seed)?;
        let mount = match options {
            Some(options) => ScratchMount::through_lullfs(disk.path(), options.as_ref(), profile)?,
            None => ScratchMount::bare(disk.path())?,
        };
        let transactions_per_second = self.postmark.rate(&mount.dir, seed, false)?;
        let status = options.map(|_| Client::at(&mount.dir)?.status()).transpose()?;
        let log = status.and_then(|status| status.engine.log);
        let share_read_in_background = log.as_ref().map(|log| {
            let (from, paid) =
                (log.cleaner_bytes_from.background, log.cleaner_bytes_from.foreground);
            let free = from.gap + from.idle + from.shared;
            free as f64 / (free + from.forced + paid).max(1) as f64
        });
        let write_amplification = log.and_then(|log| log.write_amplification);
        Ok(Run { stack, transactions_per_second, write_amplification, share_read_in_background })
    }

    pub fn run(self) -> Result<Report> {
        let [bare, log] =
            [Stack::Bare, Stack::Log].map(|stack| formatted(stack, |dir| self.age(dir)));
        let (bare, log) = (bare?, log?);
        let stacks = [
            ("bare ext4", &bare, None),
            ("log", &log, Some("scrub=off")),
            ("log, gaps=off,idle=off", &log, Some("scrub=off,gaps=off,idle=off")),
        ];
        let mut runs = Vec::new();
        for seed in 1..=self.runs {
            for (stack, image, options) in stacks {
                runs.push(self.once(stack, image, options, seed)?);
            }
        }
        let rates = |stack| {
            runs.iter().filter(move |run| run.stack == stack).map(|run| run.transactions_per_second)
        };
        let mean = |stack| rates(stack).sum::<f64>() / self.runs as f64;
        let rows = stacks.map(|(stack, ..)| Row {
            stack,
            transactions_per_second: mean(stack),
            least: rates(stack).fold(f64::MAX, f64::min),
            most: rates(stack).fold(0.0, f64::max),
            times_bare: mean(stack) / mean(stacks[0].0),
        });
        let method = "The postmark program under a memory limit, with files of 5 to 10 KB in 100 \
            folders, on a full ext4 that has been aged by replacing files of 16 to 112 KiB. A \
            simulated 2 GiB Nearline in real time, with its exact geometry and no scrub.";
        Ok(Report::new(method).table("postmark", &rows).table("runs", &runs))
    }
}
