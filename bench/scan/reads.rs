//! `scan-reads`: how much the disk reads, as the kernel counts it below lullfs.

use std::fs;

use anyhow::{Result, ensure};
use clap::Args;
use lullfs::client::{Action, Client, Task};
use lullfs::daemon::scratch::ScratchMount;
use lullfs::host::simulated::SimulatedDisk;
use lullfs::text::parse_size;
use lullfs::units::Size;
use serde::Serialize;

use super::setting::{self, Signatures, await_passes, bytes_read, check_findings};
use crate::mounted::{FILE, desktop};
use crate::report::Report;

#[derive(Args)]
pub struct Options {
    /// The size of all files together. The disk, which is held in memory, has twice that.
    #[arg(long, default_value = "2GiB", value_parser = parse_size)]
    files: Size,
}

#[derive(Serialize)]
struct Row {
    work: &'static str,
    read_mb: f64,
    times_the_scrub: f64,
    percent_of_the_files: f64,
}

pub fn run(options: &Options) -> Result<Report> {
    ensure!(options.files >= Size::mib(64), "--files must be at least 64MiB");
    let (spec, signatures) = (desktop(Size(options.files.0 * 2)), Signatures::new()?);
    let disk = SimulatedDisk::start(spec, setting::image(options.files)?.0, &[], 1)?;
    fs::remove_file(ScratchMount::bare(disk.path())?.dir.join(FILE))?;
    let mut counts = vec![bytes_read(disk.path())?];

    let mount = ScratchMount::through_lullfs(disk.path(), "".as_ref(), None)?;
    await_passes(&Client::at(&mount.dir)?, |_| true)?;
    drop(mount);
    counts.push(bytes_read(disk.path())?);

    let mount = ScratchMount::through_lullfs(disk.path(), signatures.rules().as_ref(), None)?;
    let client = Client::at(&mount.dir)?;
    check_findings(&await_passes(&client, |_| true)?)?;
    counts.push(bytes_read(disk.path())?);

    // A remount drops the names that this file system has cached.
    rustix::mount::mount_remount(&mount.dir, rustix::mount::MountFlags::RDONLY, "")?;
    client.control(Task::Scan, Action::Start)?;
    check_findings(&await_passes(&client, |_| true)?)?;
    counts.push(bytes_read(disk.path())?);

    let works = ["a scrub", "a scrub and a scan", "a second scan"];
    let row = |(work, pair): (_, &[u64])| {
        let read = (pair[1] - pair[0]) as f64;
        Row {
            work,
            read_mb: read / 1e6,
            times_the_scrub: read / (counts[1] - counts[0]) as f64,
            percent_of_the_files: 100.0 * read / options.files.0 as f64,
        }
    };
    let method = format!(
        "Whole passes over {} of files from 4 KiB to 100 MiB, with YARA rules and no load, on a \
         simulated Desktop of twice that size in real time. The kernel counts the disk's reads.",
        indicatif::HumanBytes(options.files.0)
    );
    let rows: Vec<_> = works.into_iter().zip(counts.windows(2)).map(row).collect();
    Ok(Report::new(method).table("reads", &rows))
}
