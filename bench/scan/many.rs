//! `scan-files`: time and memory as the number of files grows.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::Instant;

use anyhow::{Result, ensure};
use clap::Args;
use lullfs::client::{Action, Client, Status, Task};
use lullfs::daemon::scratch::{Image, ScratchMount, output_of};
use lullfs::host::mounting::system_program;
use lullfs::host::signals::Termination;
use lullfs::units::{BLOCK, Size};
use serde::Serialize;

use super::setting::{MARK, Signatures, await_passes, check_findings};
use crate::report::Report;

#[derive(Args)]
pub struct Options {
    /// The numbers of files. The image is held in memory, and takes 4.5 KiB for each.
    #[arg(long, value_delimiter = ',', default_value = "100000,1000000",
          value_parser = clap::value_parser!(u64).range(1..=20_000_000))]
    counts: Vec<u64>,
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u64).range(1..))]
    files_in_a_folder: u64,
}

#[derive(Serialize)]
struct Row {
    files: u64,
    seconds: f64,
    microseconds_a_file: f64,
    second_pass_seconds: f64,
    peak_mib: f64,
}

/// The private memory of the daemon, the scanner and its children, and what the window holds.
fn memory(status: &Status) -> u64 {
    let text = |pid: u32, name: &str| {
        fs::read_to_string(format!("/proc/{pid}/{name}")).unwrap_or_default()
    };
    let number = |text: &str, name: &str| -> Option<u64> {
        text.lines()
            .find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok())
    };
    let Some(scanner) = status.scan.scanner.and_then(|scanner| scanner.pid) else { return 0 };
    let pids = fs::read_dir("/proc").into_iter().flatten().flatten();
    let pids = pids.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let resident = pids.filter_map(|pid| {
        let lines = text(pid, "status");
        let is_ours =
            [status.pid, scanner].contains(&pid) || number(&lines, "PPid:")? == u64::from(scanner);
        Some((number(&lines, "VmRSS:")? - number(&lines, "RssShmem:")?) << 10).filter(|_| is_ours)
    });
    let files = fs::read_dir(format!("/proc/{scanner}/fd")).into_iter().flatten().flatten();
    let window = files
        .filter(|file| {
            fs::read_link(file.path())
                .is_ok_and(|name| name.to_string_lossy().starts_with("/memfd:"))
        })
        .find_map(|file| Some(fs::metadata(file.path()).ok()?.blocks() * 512));
    resident.sum::<u64>() + window.unwrap_or(0)
}

fn measure(files: u64, options: &Options, signatures: &Signatures) -> Result<Row> {
    let image = Image::blank(
        Size::mib(256)
            + Size(files * BLOCK.0 * 5 / 4 + files / options.files_in_a_folder * 2 * BLOCK.0),
    )?;
    let inodes = format!("-N{}", files + files / options.files_in_a_folder + 1000);
    let mut mkfs = system_program("mkfs.ext4");
    output_of(mkfs.args(["-qF", "-b4096", "-Elazy_itable_init=0", &inodes]).arg(image.path()))?;
    let mount = ScratchMount::through_lullfs(&image.path(), "scrub=off".as_ref(), None)?;
    let termination = Termination::catch();
    for index in 0..files {
        let folder = mount.dir.join((index / options.files_in_a_folder).to_string());
        if index % options.files_in_a_folder == 0 {
            fs::create_dir(&folder)?;
        }
        let contents =
            if index == 0 { MARK.into() } else { index.to_string().repeat(100).into_bytes() };
        fs::write(folder.join(index.to_string()), contents)?;
        ensure!(!termination.is_requested(), "interrupted");
    }
    drop(mount);

    let list = format!("scrub=off,scan=off,{}", signatures.rules());
    let mount = ScratchMount::through_lullfs(&image.path(), list.as_ref(), None)?;
    let (client, mut peak) = (Client::at(&mount.dir)?, 0);
    let mut pass = || -> Result<_> {
        let start = Instant::now();
        client.control(Task::Scan, Action::Start)?;
        let status = await_passes(&client, |status| {
            peak = peak.max(memory(status));
            true
        })?;
        check_findings(&status)?;
        Ok((start.elapsed().as_secs_f64(), status.scan.scanner.unwrap_or_default()))
    };
    let ((seconds, first), (second_pass_seconds, second)) = (pass()?, pass()?);
    let counts = [first.scanned_files, second.unchanged_files];
    ensure!(counts == [files; 2], "the passes met {counts:?} of {files} files");
    let (microseconds_a_file, peak_mib) = (seconds * 1e6 / files as f64, Size(peak) / Size::mib(1));
    Ok(Row { files, seconds, microseconds_a_file, second_pass_seconds, peak_mib })
}

pub fn run(options: &Options) -> Result<Report> {
    let signatures = Signatures::new()?;
    let rows = options.counts.iter().map(|files| measure(*files, options, &signatures));
    let method = format!(
        "Files of under 1 KiB, {} in a folder, on a freshly mounted ext4 image in memory, in real \
         time, with YARA rules. Memory is that of the daemon, the scanner and the rules' process \
         together, with the files being put together, looked at ten times a second.",
        options.files_in_a_folder
    );
    Ok(Report::new(method).table("files", &rows.collect::<Result<Vec<_>>>()?))
}
