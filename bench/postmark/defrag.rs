//! `log-defrag`: sequential reads after random overwrites, with the defragmenter and without.

use anyhow::Result;
use clap::{Args, value_parser};
use lullfs::drive::DeviceShape;
use lullfs::engine::{Request, Settings};
use lullfs::sim::{DiskSpec, Media, Rig, load};
use lullfs::units::{BLOCK, Size, Span, VolumeOffset};
use lullfs::volume::log::{self, Log, Superblock, Tuning};
use serde::Serialize;

use crate::report::Report;

const REQUEST: Size = Size::mib(1);
const IDLE: Span = Span::secs(120);

#[derive(Args)]
pub struct Options {
    /// How much of the range is overwritten, in percent.
    #[arg(long, value_delimiter = ',', default_value = "1,10,30,100", value_parser = value_parser!(u64).range(0..=100))]
    overwritten: Vec<u64>,
    /// The length of the range.
    #[arg(long, default_value_t = 256, value_parser = value_parser!(u64).range(16..=1024))]
    mib: u64,
    /// Give the engine the disk's exact geometry.
    #[arg(long)]
    exact_profile: bool,
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

#[derive(Serialize)]
struct Row {
    overwritten_percent: u64,
    bare_mb_per_second: f64,
    scattered_mb_per_second: f64,
    after_two_minutes_mb_per_second: f64,
    percent_of_bare: f64,
    /// From the last write. None if it was still at work.
    idle_seconds_to_rejoin: Option<i64>,
    /// In the hour after that.
    later_commands: u64,
    /// With 45 random reads a second in place of idleness, against the same with no defragmenter.
    slowdown_percent: f64,
    loaded_seconds_to_rejoin: f64,
}

impl Options {
    fn disk(&self) -> Rig {
        let spec = DiskSpec::nearline(DeviceShape { size: Size::gib(4), sector: Size(512) });
        let settings = Settings { scrub: None, ..Settings::default() };
        Rig::new(spec, settings, self.exact_profile, self.seed)
    }

    fn offsets(&self, step: Size) -> impl Iterator<Item = VolumeOffset> + use<> {
        (0..Size::mib(self.mib).0).step_by(step.as_usize()).map(VolumeOffset)
    }

    /// In MB/s.
    fn read(&self, rig: &mut Rig) -> Result<f64> {
        let start = rig.now;
        for offset in self.offsets(REQUEST) {
            rig.call(Request::Read { offset, len: REQUEST })?;
        }
        Ok(Size::mib(self.mib).0 as f64 / 1e6 / (rig.now - start).as_secs_f64())
    }

    /// Writes the range, reads it, and overwrites `percent` of its blocks.
    fn scattered(&self, percent: u64, defragments: bool) -> Result<Rig> {
        let mut rig = self.disk();
        let (shape, mut media) = (rig.disk.spec.shape, Media::memory());
        let device = &mut |command| media.apply(&command);
        log::format(device, Superblock::for_device(shape.size, 1)?)?;
        let (mut log, _) = Log::open(device, shape, Tuning::default(), true)?;
        log.set_defragments(defragments);
        (rig.disk.media, rig.engine) = (media, rig.engine.with_volume(rig.now, log));
        for offset in self.offsets(REQUEST) {
            rig.call(Request::Write { offset, data: Media::zeros(REQUEST) })?;
        }
        rig.call(Request::Flush)?;
        self.read(&mut rig)?;
        let mut blocks: Vec<_> = self.offsets(BLOCK).collect();
        fastrand::Rng::with_seed(self.seed).shuffle(&mut blocks);
        for &offset in &blocks[..blocks.len() * percent as usize / 100] {
            rig.call(Request::Write { offset, data: Media::zeros(BLOCK) })?;
        }
        rig.call(Request::Flush)?;
        Ok(rig)
    }

    fn row(&self, percent: u64, bare: f64) -> Result<Row> {
        let rejoined =
            |rig: &Rig| rig.engine.volume.downcast::<Log>().map(|log| log.fragmentation().rejoined);
        let (mut rig, mut latest) = (self.scattered(percent, true)?, 0);
        for second in 1..=IDLE.0 / Span::secs(1).0 {
            let before = rejoined(&rig);
            rig.rest(Span::secs(1));
            latest = if rejoined(&rig) > before { second } else { latest };
        }
        let (after, whole) = (self.read(&mut rig)?, rejoined(&rig));
        rig.rest(IDLE);
        let commands = rig.disk.tally.commands;
        rig.rest(Span::secs(3600));
        let later_commands = rig.disk.tally.commands - commands;

        let half = |rig: &Rig| load::half(rig.now, Size::mib(self.mib), self.seed);
        rig = self.scattered(percent, true)?;
        let end = rig.now + Span::secs(3600);
        let loaded = rig.run(&mut half(&rig), |rig, _| rejoined(rig) >= whole || rig.now > end);
        rig = self.scattered(percent, false)?;
        let unloaded = rig.run_for(&mut half(&rig), loaded.elapsed);
        Ok(Row {
            overwritten_percent: percent,
            bare_mb_per_second: bare,
            scattered_mb_per_second: self.read(&mut rig)?,
            after_two_minutes_mb_per_second: after,
            percent_of_bare: 100.0 * after / bare,
            idle_seconds_to_rejoin: Some(latest).filter(|own| Span::secs(*own) < IDLE),
            later_commands,
            slowdown_percent: 100.0 * loaded.slowdown_against(&unloaded),
            loaded_seconds_to_rejoin: loaded.elapsed.as_secs_f64(),
        })
    }

    pub fn run(self) -> Result<Report> {
        let bare = self.read(&mut self.disk())?;
        let rows = self.overwritten.iter().map(|percent| self.row(*percent, bare));
        let method = "Reads of 1 MiB, one at a time, through a range that has been read once and then \
            overwritten at random in blocks of 4 KiB. A log volume with no scrub on a simulated 4 GiB \
            Nearline, in virtual time. The bare disk is read at its start, where it is fastest.";
        Ok(Report::new(method).table("defrag", &rows.collect::<Result<Vec<_>>>()?))
    }
}
