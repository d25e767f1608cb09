//! The targets of checksums and parity that take a real daemon, and real time. They need root.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use lullfs::client::{Action, Client, Task, Verdict};
use lullfs::daemon::launch::Launch;
use lullfs::daemon::scratch::{Image, ScratchMount};
use lullfs::host::simulated::SimulatedDisk;
use lullfs::service::options::Options;
use lullfs::text::parse_size;
use lullfs::units::{BLOCK, Size};
use rustix::fs::FallocateFlags;
use serde::Serialize;

use crate::mounted::fio::Fio;
use crate::mounted::live::Load;
use crate::mounted::sequential::{STREAMS, measure};
use crate::mounted::{desktop, filled_image};
use crate::report::Report;

/// With every checksum learnt, if `options` keep any, and no scrub after that.
fn mount(device: &Path, options: &str) -> Result<ScratchMount> {
    let mount =
        ScratchMount::through_lullfs(device, format!("scrub=off,{options}").as_ref(), None)?;
    if !options.is_empty() {
        let client = Client::at(&mount.dir)?;
        client.control(Task::Scrub, Action::Start)?;
        ensure!(client.wait(Task::Scrub)? == Verdict::Clean, "the first pass was not clean");
        let integrity = client.status()?.engine.integrity;
        ensure!(
            integrity.is_some_and(|integrity| integrity.unverified_bytes == 0),
            "not every checksum was learnt"
        );
    }
    Ok(mount)
}

#[derive(Args)]
pub struct Live {
    /// The length of each run.
    #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u64).range(1..=3600))]
    seconds: u64,
    /// The size of the disk, which is held in memory.
    #[arg(long, default_value = "4GiB", value_parser = parse_size)]
    size: Size,
}

#[derive(Serialize)]
struct LiveRow {
    load: &'static str,
    plain_ms: f64,
    with_parity_ms: f64,
    slowdown_percent: f64,
}

impl Live {
    pub fn run(self) -> Result<Report> {
        let spec = desktop(self.size.max(Size::mib(64)));
        let disk = SimulatedDisk::start(spec.clone(), filled_image(spec.shape.size)?.0, &[], 1)?;
        let writes = Load::Half.job().replace("randread", "randwrite");
        let jobs =
            [("Half", Load::Half.job()), ("Busy", Load::Busy.job()), ("Half, all writes", writes)];
        let means = |options| -> Result<Vec<f64>> {
            let mount = mount(disk.path(), options)?;
            let mean =
                |job| Ok(Fio::run(&mount.dir, job, Duration::from_secs(self.seconds))?.mean_ms);
            jobs.iter().map(|(_, job)| mean(job)).collect()
        };
        let pairs = means("")?.into_iter().zip(means("parity")?);
        let rows: Vec<_> = (jobs.iter().zip(pairs))
            .map(|((load, _), (plain_ms, with_parity_ms))| LiveRow {
                load,
                plain_ms,
                with_parity_ms,
                slowdown_percent: 100.0 * (with_parity_ms / plain_ms - 1.0),
            })
            .collect();
        let method = format!(
            "fio with one seed, in a file that covers an ext4 on a simulated {} Desktop in real time, mounted through \
             lullfs with no profile and no scrub: plain, and with checksums and parity in this machine's temporary folder.",
            indicatif::HumanBytes(spec.shape.size.0)
        );
        Ok(Report::new(method).table("cost", &rows))
    }
}

#[derive(Args)]
pub struct Rate {
    /// How often each mount is measured, in turn, for a second of each load.
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
}

#[derive(Serialize)]
struct RateRow {
    load: &'static str,
    plain_mb_per_second: f64,
    checksums_mb_per_second: f64,
    percent_kept: f64,
}

impl Rate {
    pub fn run(self) -> Result<Report> {
        let (image, mut rates) =
            (filled_image(Size::gib(1))?, [const { [Vec::new(), Vec::new()] }; STREAMS.len()]);
        for (side, options) in
            (0..self.rounds).flat_map(|_| ["", "checksums"].into_iter().enumerate())
        {
            let runs = measure(&mount(&image.path(), options)?.dir, &STREAMS, 1)?;
            rates.iter_mut().zip(runs).for_each(|(rates, run)| rates[side].push(run.mb_per_second));
        }
        let median = |mut rates: Vec<f64>| {
            rates.sort_by(f64::total_cmp);
            rates[rates.len() / 2]
        };
        let rows: Vec<_> = (STREAMS.iter().zip(rates.map(|sides| sides.map(median))))
            .map(|((load, _), [plain, checksums])| RateRow {
                load,
                plain_mb_per_second: plain,
                checksums_mb_per_second: checksums,
                percent_kept: 100.0 * checksums / plain,
            })
            .collect();
        let method = "Direct I/O by fio in one file on ext4, on a 1 GiB image in memory, in real time, through lullfs with no \
            scrub. Medians of runs taken in turn. The checksums are all learnt, and are in this machine's temporary folder.";
        Ok(Report::new(method).table("sequential", &rows))
    }
}

#[derive(Args)]
pub struct Memory {
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u64).range(1..=64))]
    tib: u64,
    /// How many scattered blocks are written and read in each of four steps.
    #[arg(long, default_value_t = 10_000)]
    blocks: u64,
}

#[derive(Serialize)]
struct MemoryRow {
    blocks_written: u64,
    protected_tib: f64,
    daemon_peak_mib: f64,
}

impl Memory {
    pub fn run(self) -> Result<Report> {
        let (size, folder) = (Size::gib(1024 * self.tib), tempfile::tempdir()?);
        let (image, dir) = (Image::blank(size)?, folder.path().join("export"));
        fs::create_dir(&dir)?;
        let mut options = Options::parse(&["parity,verify_writes".into()])?;
        options.state = Some(folder.path().join("state"));
        Launch { device: &image.path(), dir: &dir, options, profile: None }.export()?;
        let client = Client::at(&dir)?;
        let rows = self.scatter(&client, size);
        client.unmount()?;
        let method = format!(
            "Peak resident memory of a real daemon that exports a sparse {} TiB image with checksums, parity and \
             verify_writes, with the scrub running. All of it is zeroed first, so that every group has checksums; then \
             each write and read falls in another group, and so needs another page.",
            self.tib
        );
        Ok(Report::new(method).table("memory", &rows?))
    }

    fn scatter(&self, client: &Client, size: Size) -> Result<Vec<MemoryRow>> {
        let disk = File::options().read(true).write(true).open(client.dir().join("disk"))?;
        rustix::fs::fallocate(
            &disk,
            FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
            0,
            size.0,
        )?;
        let step = |step: u64| {
            let places = || {
                let mut random = fastrand::Rng::with_seed(step);
                (0..self.blocks).map(move |_| random.u64(0..size.blocks()) * BLOCK.0)
            };
            let mut block = [step as u8; BLOCK.as_usize()];
            places().try_for_each(|place| disk.write_all_at(&block, place))?;
            places().try_for_each(|place| disk.read_exact_at(&mut block, place))?;
            let status = client.status()?;
            Ok(MemoryRow {
                blocks_written: step * self.blocks,
                protected_tib: Size(
                    status.engine.integrity.context("no checksums")?.protected_bytes,
                ) / Size::gib(1024),
                daemon_peak_mib: crate::footprint::memory_of(status.pid, "VmHWM")? / Size::mib(1),
            })
        };
        (1..=4).map(step).collect()
    }
}
