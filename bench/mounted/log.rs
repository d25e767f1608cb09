//! `log-speed` and `postmark-mounts`: a log volume beside bare ext4, on Desktop in real time.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result};
use clap::{Args, value_parser};
use lullfs::cli::format::{self, FileSystem};
use lullfs::daemon::scratch::{Image, ScratchMount, output_of};
use lullfs::host::mounting::system_program;
use lullfs::host::simulated::SimulatedDisk;
use lullfs::units::Size;
use serde::Serialize;

use super::sequential::{STREAMS, measure};
use crate::report::Report;

const DISK: Size = Size::gib(2);
const RANDOM: (&str, &str) = (
    "4 KiB random writes, 32 at a time",
    "rw=randwrite bs=4k ioengine=libaio iodepth=32 end_fsync=1",
);

#[derive(Clone, Copy, PartialEq)]
enum Stack {
    Bare,
    Plain,
    Log,
}

/// Fills an ext4 at the speed of memory, then works in it on the simulated disk.
fn on_desktop<Found>(
    stack: Stack,
    populate: impl FnOnce(&Path) -> Result<()>,
    work: impl FnOnce(&Path) -> Result<Found>,
) -> Result<Found> {
    let image = Image::blank(DISK)?;
    if stack == Stack::Log {
        format::make(&format::Arguments {
            device: image.path(),
            fs: FileSystem::Ext4,
            force: false,
        })?;
    } else {
        let arguments = ["-qF", "-b4096", "-Elazy_itable_init=0,lazy_journal_init=0"];
        output_of(system_program("mkfs.ext4").args(arguments).arg(image.path()))?;
    }
    populate(&ScratchMount::through_lullfs(&image.path(), "scrub=off".as_ref(), None)?.dir)?;
    let disk = SimulatedDisk::start(super::desktop(DISK), image.0, &[], 1)?;
    let mount = match stack {
        Stack::Bare => ScratchMount::bare(disk.path())?,
        Stack::Plain | Stack::Log => ScratchMount::through_lullfs(disk.path(), "".as_ref(), None)?,
    };
    work(&mount.dir)
}

#[derive(Args)]
pub struct Speed {
    /// The length of each sequential run.
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u64).range(1..=3600))]
    seconds: u64,
    /// The length of the random writes, which should fill the log and keep the cleaner busy.
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u64).range(1..=3600))]
    random_seconds: u64,
}

#[derive(Serialize)]
struct SpeedRow {
    load: &'static str,
    bare_mb_per_second: f64,
    log_mb_per_second: f64,
    times_bare: f64,
}

impl Speed {
    pub fn run(self) -> Result<Report> {
        let populate = |dir: &Path| {
            let (mut file, chunk) = (File::create(dir.join(super::FILE))?, vec![0x5a; 1 << 20]);
            (0..870).try_for_each(|_| file.write_all(&chunk))?;
            Ok(file.sync_all()?)
        };
        let work = |dir: &Path| {
            Ok([
                measure(dir, &STREAMS, self.seconds)?,
                measure(dir, &[RANDOM], self.random_seconds)?,
            ]
            .concat())
        };
        let (bare, log) =
            (on_desktop(Stack::Bare, populate, work)?, on_desktop(Stack::Log, populate, work)?);
        let runs = STREAMS.iter().chain([&RANDOM]).zip(bare.iter().zip(log));
        let rows = runs.map(|((load, _), (bare, log))| SpeedRow {
            load,
            bare_mb_per_second: bare.mb_per_second,
            log_mb_per_second: log.mb_per_second,
            times_bare: log.mb_per_second / bare.mb_per_second,
        });
        let method = "Direct I/O by fio in a file of 870 MiB on ext4, on a simulated 2 GiB Desktop in \
            real time: bare, and on a log volume that it half fills, with the scrub running and no profile.";
        Ok(Report::new(method).table("speed", &rows.collect::<Vec<_>>()))
    }
}

/// A memory cgroup, without which `postmark` would never leave the page cache.
struct MemoryLimit(PathBuf);

impl MemoryLimit {
    fn new(limit: Size) -> Result<Self> {
        let (root, file) = match Path::new("/sys/fs/cgroup/memory/tasks").exists() {
            true => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
            false => ("/sys/fs/cgroup", "memory.max"),
        };
        let group = Self(Path::new(root).join(format!("lullfs-bench-{}", std::process::id())));
        let made = fs::create_dir(&group.0)
            .and_then(|()| fs::write(group.0.join(file), limit.0.to_string()));
        made.context("cannot make a memory cgroup; it takes root").map(|()| group)
    }
}

impl Drop for MemoryLimit {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.0);
    }
}

#[derive(Args)]
pub struct Postmark {
    #[arg(long, default_value_t = 20_000, value_parser = value_parser!(u64).range(1..=80_000))]
    files: u64,
    #[arg(long, default_value_t = 5000, value_parser = value_parser!(u64).range(1..=1_000_000))]
    transactions: u64,
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u64).range(16..=65_536))]
    memory_mib: u64,
}

#[derive(Serialize)]
struct PostmarkRow {
    stack: &'static str,
    /// Postmark counts whole seconds.
    transactions_per_second: f64,
    times_bare: f64,
    whole_run_seconds: f64,
}

impl Postmark {
    fn once(&self, dir: &Path, stack: &'static str) -> Result<PostmarkRow> {
        let (limit, mut script) =
            (MemoryLimit::new(Size::mib(self.memory_mib))?, tempfile::NamedTempFile::new()?);
        writeln!(script, "set size 5000 10000\nset subdirectories 100\nset number {}", self.files)?;
        writeln!(script, "set transactions {}\nrun\nquit", self.transactions)?;
        let (mut shell, start) = (system_program("sh"), Instant::now());
        shell.args(["-c", r#"echo $$ > "$0"/cgroup.procs && postmark "$1" && sync -f ."#]);
        let output = output_of(shell.arg(&limit.0).arg(script.path()).current_dir(dir))?;
        let rate = output
            .split_once("seconds of transactions (")
            .and_then(|(_, rest)| rest.split(' ').next());
        let transactions_per_second = rate.context("postmark gave no rate")?.parse()?;
        Ok(PostmarkRow {
            stack,
            transactions_per_second,
            times_bare: 1.0,
            whole_run_seconds: start.elapsed().as_secs_f64(),
        })
    }

    pub fn run(self) -> Result<Report> {
        let stacks =
            [(Stack::Bare, "bare ext4"), (Stack::Plain, "plain, scrubbing"), (Stack::Log, "log")];
        let rows = stacks
            .into_iter()
            .map(|(stack, name)| on_desktop(stack, |_| Ok(()), |dir| self.once(dir, name)));
        let mut rows = rows.collect::<Result<Vec<_>>>()?;
        let bare = rows[0].transactions_per_second;
        rows.iter_mut().for_each(|row| row.times_bare = row.transactions_per_second / bare);
        let method = "The postmark program under a memory limit, with files of 5 to 10 KB in 100 \
            folders, on a new ext4 on a simulated 2 GiB Desktop in real time, with no profile.";
        Ok(Report::new(method).table("postmark", &rows))
    }
}
