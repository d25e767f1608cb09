//! What the engine costs the host: time for a gap decision, and memory.

use std::cell::RefCell;
use std::rc::Rc;

use anyhow::{Context, bail};
use clap::Args;
use lullfs::drive::{DeviceShape, Profile};
use lullfs::engine::{Engine, Progress, Saved, Settings};
use lullfs::sched::{IdleMode, Order, Policy};
use lullfs::sim::{DiskSpec, Media, Rig, SimDisk};
use lullfs::units::{Block, BlockRange, BlockSet, Size, Span, Time};
use rustix::time::{ClockId, clock_gettime};
use serde::Serialize;

use crate::pass::{MadeLoad, desktop, large_desktop};
use crate::report::Report;

const LARGE: Size = Size(20_000_000_000_000);

fn gap_settings() -> Settings {
    let policy =
        Policy { order: Order::SptfSw(60), idle: IdleMode::Off, force: false, ..Policy::default() };
    Settings { policy, ..Settings::default() }
}

fn gaps_alone(spec: DiskSpec) -> Rig {
    Rig::new(spec, gap_settings(), true, 1)
}

/// A stop condition: the scrub has done `share` of the disk.
fn has_done(share: f64) -> impl FnMut(&mut Rig, u64) -> bool {
    let mut look_at = Time(0);
    move |rig, _| {
        let looks = rig.now >= look_at;
        if looks {
            look_at = rig.now + Span::secs(5);
        }
        let done = || rig.scrub_status().done_bytes as f64 / rig.engine.size().0 as f64;
        rig.passes() > 0 || (looks && done() >= share)
    }
}

/// The thread's processor time, which leaves out the moments when the machine ran something else.
fn processor_time() -> Span {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    Span::secs(time.tv_sec) + Span(time.tv_nsec)
}

#[derive(Serialize)]
struct DecisionRow {
    disk: &'static str,
    until_percent: u32,
    decisions: usize,
    gaps_filled: u64,
    mean_us: f64,
    p999_us: f64,
    worst_us: f64,
}

#[derive(Args)]
pub struct Decision {
    /// Only the large Nearline drive.
    #[arg(long)]
    only_nearline: bool,
}

/// Times each command's choice while `run` goes on.
fn time_decisions(rig: &mut Rig, disk: &'static str, run: impl FnOnce(&mut Rig)) -> DecisionRow {
    let times = Rc::new(RefCell::new(Vec::new()));
    let record = Rc::clone(&times);
    rig.poll = Box::new(move |engine, now| {
        let start = processor_time();
        let command = engine.poll_command(now)?;
        record.borrow_mut().push(processor_time() - start);
        Some(command)
    });
    let filled = rig.engine.scheduler.overview().gaps_filled;
    run(rig);
    let mut times: Vec<Span> = times.take();
    times.sort();
    let micros = |span: Span| span.as_millis_f64() * 1e3;
    DecisionRow {
        disk,
        until_percent: (100 * rig.scrub_status().done_bytes / rig.engine.size().0) as u32,
        decisions: times.len(),
        gaps_filled: rig.engine.scheduler.overview().gaps_filled - filled,
        mean_us: micros(times.iter().copied().sum()) / times.len() as f64,
        p999_us: micros(times[times.len() * 999 / 1000]),
        worst_us: micros(times[times.len() - 1]),
    }
}

impl Decision {
    pub fn run(self) -> anyhow::Result<Report> {
        let mut rows = Vec::new();
        let small = [("Atlas", DiskSpec::atlas()), ("Desktop, 16 GiB", desktop(Size::gib(16)))];
        for (disk, spec) in small.into_iter().filter(|_| !self.only_nearline) {
            let (size, mut rig) = (spec.shape.size, gaps_alone(spec));
            for until_percent in [50, 90, 100] {
                let mut load = MadeLoad::Oltp.on(size, until_percent);
                let is_done = has_done(until_percent as f64 / 100.0);
                rows.push(time_decisions(&mut rig, disk, |rig| _ = rig.run(&mut *load, is_done)));
            }
        }
        let spec = DiskSpec::nearline(DeviceShape { size: LARGE, ..DiskSpec::NEARLINE_SHAPE });
        let profile = Rig::learnt_profile(&spec, 1).context("the drive was not learnt")?;
        let mut rig = Rig::new(spec, Settings::default(), false, 1).learning(Some(profile), 1);
        rows.push(time_decisions(&mut rig, "Nearline, 20 TB, learnt, Busy, the defaults", |rig| {
            rig.run_for(&mut *MadeLoad::Busy.on(LARGE, 1), Span::secs(900));
        }));
        let method = "Real processor time to choose each command, foreground order and gap search together, \
            through a pass in gaps alone on simulated disks in virtual time, and for 15 minutes on Nearline.";
        Ok(Report::new(method).table("decisions", &rows))
    }
}

#[derive(Serialize)]
struct MemoryRow {
    tib: u64,
    done_percent: f64,
    peak_mib: f64,
    limit_mib: u64,
    runs: usize,
}

#[derive(Args)]
pub struct Memory {
    /// The sizes of disk in TiB, smallest first, since the peak is the process's.
    #[arg(long, value_delimiter = ',', default_value = "2,20", value_parser = clap::value_parser!(u64).range(1..=64))]
    tib: Vec<u64>,
    /// Simulate the whole first half of the pass, which takes about two minutes for each TiB.
    #[arg(long)]
    whole: bool,
}

/// Half a pass is simulated on a disk of this size, and its pattern repeated over the large one.
const TILE: Size = Size::gib(64);

fn halfway(size: Size) -> Rig {
    let mut rig = gaps_alone(large_desktop(size));
    rig.run(&mut *MadeLoad::Busy.on(size, 1), has_done(0.5));
    rig
}

fn saved_by(rig: &mut Rig) -> anyhow::Result<Saved> {
    let save = rig.engine.take_save(true).context("nothing was saved")?;
    let Progress::Whole(remaining) = save.progress else { bail!("the save is not whole") };
    Ok(Saved { record: save.record, remaining })
}

/// A rig on a disk of `size` that has done what `tile` has in each part, and ten minutes more.
fn tiled(tile: &Saved, size: Size) -> Rig {
    let mut done = BlockSet::from(BlockRange::at(Block(0), TILE.blocks()));
    for run in tile.remaining.runs() {
        done.remove(run);
    }
    let mut remaining = BlockSet::from(BlockRange::at(Block(0), size.blocks()));
    for base in (0..size.blocks()).step_by(TILE.blocks() as usize) {
        for run in done.runs() {
            remaining.remove(BlockRange::at(run.start.plus(base), run.count()));
        }
    }
    let (spec, saved) = (large_desktop(size), Saved { record: tile.record.clone(), remaining });
    let engine =
        Engine::new(Time(0), spec.shape, gap_settings(), Some(Profile::of_simulated(&spec)), saved);
    let mut rig = Rig::of(engine, SimDisk::new(spec, Media::Blank, 1));
    rig.run_for(&mut *MadeLoad::Busy.on(size, 1), Span::secs(600));
    rig
}

impl Memory {
    pub fn run(self) -> anyhow::Result<Report> {
        let tile = (!self.whole).then(|| saved_by(&mut halfway(TILE))).transpose()?;
        let mut rows = Vec::new();
        for &tib in &self.tib {
            let size = Size::gib(tib * 1024);
            let mut rig = tile.as_ref().map_or_else(|| halfway(size), |tile| tiled(tile, size));
            let remaining = saved_by(&mut rig)?.remaining;
            rows.push(MemoryRow {
                tib,
                done_percent: 100.0 * (1.0 - remaining.count() as f64 / size.blocks() as f64),
                peak_mib: peak_memory()? / Size::mib(1),
                limit_mib: 64 + 16 * tib,
                runs: remaining.runs().count(),
            });
        }
        let how = if self.whole {
            ""
        } else {
            " The pattern of half a pass over 64 GiB is repeated over the disk."
        };
        let method = format!(
            "Peak resident memory of this process halfway through a pass in gaps alone under Busy, which \
             leaves the most ragged set. A simulated Desktop, in virtual time.{how}"
        );
        Ok(Report::new(method).table("memory", &rows))
    }
}

pub fn peak_memory() -> anyhow::Result<Size> {
    memory_of(std::process::id(), "VmHWM")
}

/// A `field` of the kernel's account of a process's memory.
pub fn memory_of(pid: u32, field: &str) -> anyhow::Result<Size> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status"))?;
    let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
    let amount = line.with_context(|| format!("process {pid} has no {field}"))?;
    Ok(Size::kib(amount.trim().trim_end_matches(" kB").parse()?))
}
