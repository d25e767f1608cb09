//! `log-large`: the processor time and memory that a large, full and aged log volume takes.

use anyhow::{Context, Result, ensure};
use clap::{Args, value_parser};
use lullfs::drive::{Command, Completion};
use lullfs::engine::{Engine, Output, Request, RequestId, Saved, Settings};
use lullfs::sim::{Media, SimDisk};
use lullfs::units::{BLOCK, Size, Span, Time, VolumeOffset};
use lullfs::volume::log::{Log, Tuning};
use serde::Serialize;

use super::aged_disk::AgedDisk;
use crate::footprint::{peak_memory, processor_time};
use crate::report::Report;

/// Each with its share of the requests, in percent, and its length in blocks.
const MIX: [(Step, u8, u64); 7] = [
    (Step::Read, 30, 1),
    (Step::Read, 4, 256),
    (Step::Write, 40, 1),
    (Step::Write, 10, 16),
    (Step::Discard, 12, 1),
    (Step::Discard, 3, 256),
    (Step::Flush, 1, 0),
];

#[derive(Args)]
pub struct Options {
    /// The disk's size in TiB.
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u64).range(8..=64))]
    tib: u64,
    #[arg(long, default_value_t = 60_000, value_parser = value_parser!(u64).range(100..=500_000))]
    requests: u64,
    /// The run is repeated, and each call's least time counts. That leaves out the moments when the
    /// machine was busy with something else.
    #[arg(long, default_value_t = 2, value_parser = value_parser!(u64).range(1..=9))]
    runs: u64,
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

/// A call to the engine.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Step {
    Read,
    Write,
    Discard,
    Flush,
    Completion,
    /// With any slice of the volume's own work.
    Poll,
}

#[derive(Serialize)]
struct CallRow {
    call: Step,
    count: usize,
    mean_us: f64,
    p999_us: f64,
    worst_us: f64,
}

#[derive(Serialize)]
struct Row {
    tib: u64,
    percent_full: f64,
    us_per_request: f64,
    requests_per_second: f64,
    moved_mib: f64,
    checkpoints: u64,
    write_amplification: f64,
    peak_mib: f64,
    limit_mib: u64,
}

/// One client's requests on an engine whose every call is timed.
struct Run {
    engine: Engine,
    disk: SimDisk,
    contents: AgedDisk,
    flights: Vec<Command>,
    now: Time,
    /// In nanoseconds.
    calls: Vec<(Step, u32)>,
}

impl Run {
    fn timed<T>(&mut self, step: Step, call: impl FnOnce(&mut Engine, Time) -> T) -> T {
        let start = processor_time();
        let result = call(&mut self.engine, self.now);
        self.calls.push((step, (processor_time() - start).0 as u32));
        result
    }

    fn call(&mut self, step: Step, id: RequestId, request: Request) -> Result<()> {
        self.timed(step, |engine, now| engine.submit(now, id, request));
        loop {
            while let Some(command) = self.timed(Step::Poll, Engine::poll_command) {
                self.flights.push(command.clone());
                self.disk.submit(self.now, command);
            }
            while let Some(output) = self.engine.poll_output() {
                if let Output::Reply { outcome, .. } = output {
                    return Ok(outcome.map(drop)?);
                }
            }
            let next = self.disk.next_event().into_iter().chain(self.engine.next_wake()).min();
            self.now = self.now.max(next.context("the engine is stuck")?);
            if let Some(Completion { id, .. }) = self.disk.poll_completion(self.now) {
                let command = self.flights.extract_if(.., |own| own.id == id).next();
                let outcome = self.contents.apply(&command.expect("it was sent").operation);
                self.timed(Step::Completion, |engine, now| {
                    engine.complete(now, Completion { id, outcome })
                });
            }
        }
    }
}

fn measure(options: &Options) -> Result<(Vec<(Step, u32)>, Row)> {
    let mut random = fastrand::Rng::with_seed(options.seed);
    let spec = crate::pass::large_desktop(Size::gib(options.tib * 1024));
    let (shape, mut contents) = (spec.shape, AgedDisk::new(spec.shape.size, 0.85, &mut random)?);
    let (log, _) =
        Log::open(&mut |command| contents.apply(&command), shape, Tuning::default(), true)?;
    let percent_full = 100.0 * (log.occupancy().live / log.size());
    let settings = Settings { scrub: None, ..Settings::default() };
    let engine = Engine::new(Time(0), shape, settings, None, Saved::default());
    let (engine, regions) = (engine.with_volume(Time(0), log), contents.regions());
    let (disk, flights, calls) = (SimDisk::new(spec, Media::Blank, 1), Vec::new(), Vec::new());
    let mut run = Run { engine, disk, contents, flights, now: Time(0), calls };
    let mix: Vec<_> = MIX.iter().flat_map(|own| std::iter::repeat_n(*own, own.1.into())).collect();
    for id in (0..options.requests).map(RequestId) {
        let (step, _, blocks) = mix[random.usize(..mix.len())];
        let region = &regions[random.usize(..regions.len())];
        let offset = VolumeOffset(random.u64(region.start..region.end - blocks) * BLOCK.0);
        let len = Size(blocks * BLOCK.0);
        let request = match step {
            Step::Read => Request::Read { offset, len },
            Step::Write => Request::Write { offset, data: Media::zeros(len) },
            Step::Discard => Request::Zero { offset, len },
            _ => Request::Flush,
        };
        run.call(step, id, request)?;
    }
    let log = run.engine.volume.downcast::<Log>().expect("it was made so");
    ensure!(
        run.engine.damage().is_empty() && log.occupancy().stuck == 0,
        "the cleaner has left the regions that have a map; lower --requests"
    );
    let counts = log.counts();
    let row = Row {
        tib: options.tib,
        percent_full,
        us_per_request: 0.0,
        requests_per_second: options.requests as f64 / (run.now - Time(0)).as_secs_f64(),
        moved_mib: counts.moved() / Size::mib(1),
        checkpoints: counts.checkpoints,
        write_amplification: counts.written_to_device / counts.written,
        peak_mib: peak_memory()? / Size::mib(1),
        limit_mib: 256 + 32 * options.tib,
    };
    Ok((run.calls, row))
}

pub fn run(options: &Options) -> Result<Report> {
    let (mut calls, mut row) = measure(options)?;
    for _ in 1..options.runs {
        let (again, _) = measure(options)?;
        ensure!(again.len() == calls.len(), "two runs of one seed have differed");
        calls.iter_mut().zip(again).for_each(|(call, (_, time))| call.1 = call.1.min(time));
    }
    let micros = |nanos: u64| Span(nanos as i64).as_millis_f64() * 1e3;
    row.us_per_request =
        micros(calls.iter().map(|own| u64::from(own.1)).sum()) / options.requests as f64;
    let steps = [Step::Read, Step::Write, Step::Discard, Step::Flush, Step::Completion, Step::Poll];
    let rows = steps.into_iter().filter_map(|call| {
        let mut times: Vec<u64> =
            calls.iter().filter(|own| own.0 == call).map(|own| own.1.into()).collect();
        times.sort_unstable();
        Some(CallRow {
            call,
            count: times.len(),
            worst_us: micros(*times.last()?),
            mean_us: micros(times.iter().sum()) / times.len() as f64,
            p999_us: micros(times[times.len() * 999 / 1000]),
        })
    });
    let method = "Real processor time of each call to the engine, under one client's random reads, \
        writes and discards of 4 KiB to 1 MiB. The log volume is made up as 85% full and aged, with \
        the cleaner at work and no scrub, on a simulated Desktop in virtual time. The peak is this \
        process's in the first run.";
    Ok(Report::new(method).table("volume", &[row]).table("calls", &rows.collect::<Vec<_>>()))
}
