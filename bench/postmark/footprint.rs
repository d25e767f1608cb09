//! `log-footprint`: a large log volume's memory under random writes, and its recovery.

use anyhow::Result;
use clap::{Args, value_parser};
use lullfs::drive::{Command, CommandId};
use lullfs::engine::{Engine, Request, Saved, Settings};
use lullfs::sim::{Media, Rig, SimDisk, load};
use lullfs::units::{BLOCK, Size, Span, Time};
use lullfs::volume::log::{self, Log, Superblock, Tuning};
use serde::Serialize;

use crate::report::Report;

#[derive(Args)]
pub struct Options {
    /// The disk's size in TiB. The peak is the process's, so one size is measured in a run.
    #[arg(long, default_value_t = 2, value_parser = value_parser!(u64).range(1..=64))]
    tib: u64,
    /// Random writes of 4 KiB. Each takes up to 12 KiB in the temporary folder.
    #[arg(long, default_value_t = 500_000, value_parser = value_parser!(u64).range(1000..))]
    writes: u64,
}

#[derive(Serialize)]
struct Row {
    tib: u64,
    writes_per_second: f64,
    write_amplification: f64,
    peak_mib: f64,
    limit_mib: u64,
    longest_recovery_seconds: f64,
    its_reading_mib: f64,
}

pub fn run(options: &Options) -> Result<Report> {
    let spec = crate::pass::large_desktop(Size::gib(options.tib * 1024));
    let (shape, image) = (spec.shape, tempfile::tempfile()?);
    // Few file systems hold a file of the whole size, and only the start of the disk is used.
    let superblock = Superblock::for_device(shape.size, 1)?;
    let used = log::Layout::new(superblock)?.start_of(log::Segment(0)).offset().0;
    image.set_len(used + 2 * options.writes * BLOCK.0 + Size::gib(1).0)?;
    let (mut media, end) = (Media::Image(image.try_clone()?), image.metadata()?.len());
    let mut near_start = |command: lullfs::drive::Operation| match command.extent().start.0 < end {
        true => media.apply(&command),
        false => Media::Blank.apply(&command),
    };
    log::format(&mut near_start, superblock)?;
    let (log, _) = Log::open(&mut near_start, shape, Tuning::default(), true)?;
    let settings = Settings { scrub: None, ..Settings::default() };
    let engine =
        Engine::new(Time(0), shape, settings, None, Saved::default()).with_volume(Time(0), log);
    let accesses = load::uniform(engine.size(), BLOCK, 1.0, 1);
    let mut rig = Rig::of(engine, SimDisk::new(spec.clone(), media, 1));
    let (mut longest, mut tail_began) = ((Span::ZERO, Size::ZERO), (0, 0));
    for (done, access) in (0..options.writes).zip(accesses) {
        rig.call(Request::Write { offset: access.offset, data: Media::zeros(BLOCK) })?;
        let checkpoints =
            rig.engine.volume.downcast::<Log>().map_or(0, |log| log.counts().checkpoints);
        if checkpoints != tail_began.0 {
            tail_began = (checkpoints, done);
        }
        // Recovery is tried whenever the tail is about as long as it gets.
        if done - tail_began.1 == 50_000 || done + 1 == options.writes {
            let mut disk = SimDisk::new(spec.clone(), Media::Image(image.try_clone()?), 2);
            let mut now = Time(0);
            let mut timed = |operation| {
                disk.submit(now, Command { id: CommandId(0), operation });
                loop {
                    now = disk.next_event().expect("a command is under way");
                    if let Some(completion) = disk.poll_completion(now) {
                        return completion.outcome;
                    }
                }
            };
            Log::open(&mut timed, shape, Tuning::default(), false)?;
            longest = longest.max((now - Time(0), disk.tally.read));
        }
    }
    let counts = rig.engine.volume.downcast::<Log>().map(Log::counts).unwrap_or_default();
    let row = Row {
        tib: options.tib,
        writes_per_second: options.writes as f64 / (rig.now - Time(0)).as_secs_f64(),
        write_amplification: counts.written_to_device / counts.written,
        peak_mib: crate::footprint::peak_memory()? / Size::mib(1),
        limit_mib: 256 + 32 * options.tib,
        longest_recovery_seconds: longest.0.as_secs_f64(),
        its_reading_mib: longest.1 / Size::mib(1),
    };
    let method = "Random 4 KiB writes all over a new log volume on a simulated Desktop, in virtual \
        time. The peak is this process's, with the simulated disk and a second, recovering volume.";
    Ok(Report::new(method).table("footprint", &[row]))
}
