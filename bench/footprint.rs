//! What the engine costs the host: time for a gap decision, and memory.

use std::cell::RefCell;
use std::rc::Rc;

use anyhow::Context;
use clap::Args;
use lullfs::device::sim::DiskSpec;
use lullfs::engine::rig::Rig;
use lullfs::engine::{Progress, Settings};
use lullfs::sched::{IdleMode, Order, Policy};
use lullfs::units::{Size, Span, Time};
use rustix::time::{ClockId, clock_gettime};
use serde::Serialize;

use crate::pass::{MadeLoad, desktop};
use crate::report::Report;

fn gaps_alone(spec: DiskSpec) -> Rig {
    let policy =
        Policy { order: Order::SptfSw(60), idle: IdleMode::Off, force: false, ..Policy::default() };
    Rig::new(spec, Settings { policy, ..Settings::default() }, true, 1)
}

/// A stop condition: the scrub has done `share` of the disk.
fn has_done(share: f64) -> impl FnMut(&mut Rig, u64) -> bool {
    let mut look_at = Time(0);
    move |rig, _| {
        let looks = rig.now >= look_at;
        if looks {
            look_at = rig.now + Span::secs(5);
        }
        let done =
            || rig.engine.scrub_status(rig.now).done_bytes as f64 / rig.engine.size().0 as f64;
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
    mean_us: f64,
    p999_us: f64,
    worst_us: f64,
}

#[derive(Args)]
pub struct Decision {}

impl Decision {
    pub fn run(self) -> anyhow::Result<Report> {
        let mut rows = Vec::new();
        for (disk, spec) in
            [("Atlas", DiskSpec::atlas()), ("Desktop, 64 GiB", desktop(Size::gib(64)))]
        {
            let size = spec.shape.size;
            let (mut rig, times) = (gaps_alone(spec), Rc::new(RefCell::new(Vec::new())));
            let record = Rc::clone(&times);
            rig.poll = Box::new(move |engine, now| {
                let start = processor_time();
                let command = engine.poll_command(now)?;
                record.borrow_mut().push(processor_time() - start);
                Some(command)
            });
            for until_percent in [50, 90, 100] {
                let mut load = MadeLoad::Oltp.on(size, until_percent.into());
                rig.run(&mut *load, has_done(f64::from(until_percent) / 100.0));
                let mut times: Vec<Span> = times.take();
                times.sort();
                let micros = |span: Span| span.as_millis_f64() * 1e3;
                rows.push(DecisionRow {
                    disk,
                    until_percent,
                    decisions: times.len(),
                    mean_us: micros(times.iter().copied().sum()) / times.len() as f64,
                    p999_us: micros(times[times.len() * 999 / 1000]),
                    worst_us: micros(times[times.len() - 1]),
                });
            }
        }
        let method = "Real processor time to choose each command, foreground order and gap search together, \
            through a pass in gaps alone on simulated disks in virtual time.";
        Ok(Report::new(method).table("decisions", &rows))
    }
}

#[derive(Serialize)]
struct MemoryRow {
    tib: u64,
    done_percent: f64,
    peak_mib: f64,
    limit_mib: u64,
    saved_set_mib: f64,
}

#[derive(Args)]
pub struct Memory {
    /// The disk's size in TiB. The peak is the process's, so one size is measured in a run.
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u64).range(1..=64))]
    tib: u64,
}

impl Memory {
    pub fn run(self) -> anyhow::Result<Report> {
        let size = Size::gib(self.tib * 1024);
        let mut rig = gaps_alone(crate::pass::large_desktop(size));
        rig.run(&mut *MadeLoad::Busy.on(size, 1), has_done(0.5));
        let mut saved = Vec::new();
        let peak = peak_memory()?;
        if let Some(Progress::Whole(set)) =
            rig.engine.take_save(rig.now, true).map(|save| save.progress)
        {
            set.write_to(&mut saved)?;
        }
        let row = MemoryRow {
            tib: self.tib,
            done_percent: 100.0 * (Size(rig.engine.scrub_status(rig.now).done_bytes) / size),
            peak_mib: peak / Size::mib(1),
            limit_mib: 64 + 16 * self.tib,
            saved_set_mib: Size::of(&saved) / Size::mib(1),
        };
        let method = "Peak resident memory of this process, simulated disk included, halfway through a pass in \
            gaps alone under Busy, which leaves the most ragged set. Desktop, in virtual time.";
        Ok(Report::new(method).table("memory", &[row]))
    }
}

pub fn peak_memory() -> anyhow::Result<Size> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).context("no VmHWM")?;
    Ok(Size::kib(line.trim().trim_end_matches(" kB").parse()?))
}
