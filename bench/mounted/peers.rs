//! `peers`: lullfs beside the scrubbers and scanners in use today, on one disk in one run.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Args;
use lullfs::client::{Action, Client, Task};
use lullfs::daemon::scratch::{Image, ScratchMount, output_of};
use lullfs::drive::{DeviceShape, Profile};
use lullfs::host::device::SysBlock;
use lullfs::host::mounting::system_program;
use lullfs::host::simulated::SimulatedDisk;
use lullfs::sim::{DiskSpec, Rig};
use lullfs::units::Size;
use rustix::process::{Pid, Signal, kill_process};
use serde::Serialize;

use super::fio::Measured;
use super::live::Load;
use crate::report::Report;

const DISK: Size = Size::gib(4);
/// The load's file and the files to scan take turns on the disk, in pieces of this size.
const PIECE: Size = Size::mib(24);
const PIECES: usize = 72;
const TARGETS: [u32; 3] = [1, 5, 10];
/// DISK, DIR and SIGNATURES stand for paths.
const PEERS: [(&str, &str); 4] = [
    ("ionice -c3 badblocks", "ionice -c3 badblocks DISK"),
    (
        "a read capped at 10 MB/s",
        "fio --name=read --readonly --thread --direct=1 --bs=1m --rate=10000000 --filename DISK",
    ),
    ("btrfs scrub, idle class", "btrfs scrub start -B -r -c3 DIR"),
    ("ionice -c3 clamscan", "ionice -c3 clamscan -r --exclude=/load$ -d SIGNATURES DIR"),
];

#[derive(Args)]
pub struct Options {
    #[arg(long, value_delimiter = ',', default_value = "half,busy")]
    load: Vec<Load>,
    /// The length of each of a load's twelve runs.
    #[arg(long, default_value_t = 25, value_parser = clap::value_parser!(u64).range(1..=30))]
    seconds: u64,
}

#[derive(Serialize)]
struct Row {
    load: Load,
    background: &'static str,
    target_percent: Option<u32>,
    mb_per_second: f64,
    slowdown_percent: f64,
    estimated_percent: Option<f64>,
    mean_response_ms: f64,
    requests: u64,
}

fn image() -> Result<Image> {
    let image = Image::blank(DISK)?;
    output_of(system_program("mkfs.btrfs").args(["-q", "-msingle"]).arg(image.path()))?;
    let mount = ScratchMount::through_lullfs(&image.path(), "scrub=off".as_ref(), None)?;
    let (mut load, mut piece) =
        (File::create(mount.dir.join(super::FILE))?, vec![0; PIECE.as_usize()]);
    // The load then writes in place, as on any other file system.
    rustix::fs::ioctl_setflags(&load, rustix::fs::IFlags::NOCOW)?;
    fastrand::Rng::with_seed(1).fill(&mut piece);
    for index in 0..PIECES {
        for file in [&mut load, &mut File::create(mount.dir.join(index.to_string()))?] {
            file.write_all(&piece)?;
            file.sync_all()?;
        }
    }
    Ok(image)
}

/// Ends when dropped.
struct Peer(Child);

impl Drop for Peer {
    fn drop(&mut self) {
        // An interrupt, unlike a kill, has btrfs cancel the scrub that the kernel runs for it.
        let _ = kill_process(Pid::from_child(&self.0), Signal::INT);
        let _ = self.0.wait();
    }
}

struct Bench<'a> {
    disk: &'a Path,
    sys: SysBlock,
    load: Load,
    length: Duration,
}

impl Bench<'_> {
    fn bytes_read(&self) -> Result<f64> {
        let line = self.sys.read("stat").context("the disk has no statistics")?;
        Ok(512.0 * line.split_whitespace().nth(2).unwrap_or_default().parse::<f64>()?)
    }

    /// Also returns the bytes that the disk read for each request.
    fn alone(&self, dir: &Path) -> Result<(Measured, f64)> {
        let (alone, bytes) = self.load.beside(dir, |fio| {
            let before = self.bytes_read()?;
            fio.pause(self.length)?;
            Ok(self.bytes_read()? - before)
        })?;
        Ok((alone, bytes / alone.requests as f64))
    }

    /// Its slowdown is left to `judge`.
    fn row(&self, background: &'static str, bytes: f64, with: Measured) -> Row {
        Row {
            load: self.load,
            background,
            target_percent: None,
            mb_per_second: bytes / 1e6 / self.length.as_secs_f64(),
            slowdown_percent: f64::NAN,
            estimated_percent: None,
            mean_response_ms: with.mean_ms,
            requests: with.requests,
        }
    }

    /// Runs the load alone once more, because one lucky baseline would shift all of its rows.
    fn judge(&self, dir: &Path, before: Measured, mut rows: Vec<Row>) -> Result<Vec<Row>> {
        let alone_ms = before.mean_ms.midpoint(self.alone(dir)?.0.mean_ms);
        for row in &mut rows {
            row.slowdown_percent = 100.0 * (row.mean_response_ms / alone_ms - 1.0);
        }
        Ok(rows)
    }

    /// Also judges the `rows` of lullfs against the bare disk.
    fn peers(&self, signatures: &Path, mut rows: Vec<Row>) -> Result<Vec<Row>> {
        let mount = ScratchMount::bare_as(self.disk, "btrfs")?;
        let (alone, bytes_a_request) = self.alone(&mount.dir)?;
        let measure = |(name, line): (&'static str, &str)| {
            let paths = [("DISK", self.disk), ("DIR", &mount.dir), ("SIGNATURES", signatures)];
            let (program, rest) = line.split_once(' ').expect("each has arguments");
            let mut command = system_program(program);
            for word in rest.split(' ') {
                command.arg(
                    paths.iter().find(|path| path.0 == word).map_or(word.as_ref(), |path| path.1),
                );
            }
            let (with, (bytes, _peer)) = self.load.beside(&mount.dir, |fio| {
                let (before, child) = (
                    self.bytes_read()?,
                    command.stdout(Stdio::null()).stderr(Stdio::null()).spawn(),
                );
                let mut peer = Peer(child.with_context(|| format!("cannot run {program}"))?);
                fio.pause(self.length)?;
                ensure!(peer.0.try_wait()?.is_none(), "{name} is missing, failed or ended early");
                Ok((self.bytes_read()? - before, peer))
            })?;
            let of_the_load = bytes_a_request * with.requests as f64;
            Ok(self.row(name, (bytes - of_the_load).max(0.0), with))
        };
        rows.extend(PEERS.into_iter().map(measure).collect::<Result<Vec<_>>>()?);
        self.judge(&mount.dir, alone, rows)
    }

    fn lullfs(&self, profile: Option<Profile>) -> Result<Vec<Row>> {
        let name = if profile.is_some() { "lullfs with a profile" } else { "lullfs" };
        let mount = ScratchMount::through_lullfs(self.disk, "scrub=off".as_ref(), profile)?;
        let client = Client::at(&mount.dir)?;
        let measure = |target: u32| {
            client.set(&[format!("slowdown={target}%")])?;
            let (with, engine) = self.load.beside(&mount.dir, |fio| {
                let start = Instant::now();
                client.control(Task::Scrub, Action::Start)?;
                fio.pause(self.length.saturating_sub(start.elapsed()))?;
                Ok(client.status()?.engine)
            })?;
            client.control(Task::Scrub, Action::Cancel)?;
            Ok(Row {
                target_percent: Some(target),
                estimated_percent: Some(100.0 * engine.foreground.slowdown),
                ..self.row(name, engine.tasks["scrub"].done_bytes as f64, with)
            })
        };
        TARGETS.into_iter().map(measure).collect()
    }
}

pub fn run(options: &Options) -> Result<Report> {
    let spec = DiskSpec::nearline(DeviceShape { size: DISK, sector: Size(512) });
    let (learnt, folder) = (Rig::learnt_profile(&spec, 1), tempfile::tempdir()?);
    let signatures = folder.path().join("one.ndb");
    fs::write(&signatures, format!("Absent:0:*:{}\n", "6c756c6c".repeat(6)))?;
    let disk = SimulatedDisk::start(spec.clone(), image()?.0, &[], 1)?;
    let sys = || disk.path().file_name().and_then(SysBlock::named).context("/sys is not mounted");
    let set_scheduler = |name| anyhow::Ok(fs::write(sys()?.attribute("queue/scheduler"), name)?);
    let mut rows = Vec::new();
    for &load in &options.load {
        let bench = Bench {
            disk: disk.path(),
            sys: sys()?,
            load,
            length: Duration::from_secs(options.seconds),
        };
        set_scheduler("none")?;
        let mut own = bench.lullfs(learnt.clone())?;
        own.extend(bench.lullfs(None)?);
        set_scheduler("mq-deadline")
            .context("without mq-deadline, the idle class means nothing")?;
        rows.extend(bench.peers(&signatures, own)?);
    }
    let method = format!(
        "The first {} s of a pass, on one simulated 4 GiB Nearline in real time that holds a btrfs. \
         fio's load is in a file spread over all of it. The peers have the bare disk with \
         mq-deadline, and are credited with all that they read. lullfs scrubs at three targets, \
         with a learnt profile and with none. Each slowdown is against the bare disk alone, \
         before and after.",
        options.seconds
    );
    Ok(Report::new(method).table("peers", &rows))
}
