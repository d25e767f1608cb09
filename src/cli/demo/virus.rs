//! A part of the demo: a test signature is planted, and found.

use std::ffi::OsString;
use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use indicatif::HumanBytes;

use super::say;
use crate::cli::render;
use crate::client::{Client, TaskState};
use crate::daemon::scratch::{Image, ScratchMount};
use crate::drive::DeviceShape;
use crate::host::signals::Termination;
use crate::host::simulated::SimulatedDisk;
use crate::sim::DiskSpec;
use crate::text::shown;
use crate::units::Size;

const DISK: Size = Size::mib(64);
const FILES: usize = 100;
const PLANTED: &str = "photo-042.jpg";
const LIMIT: Duration = Duration::from_secs(60);

/// The harmless string that all scanners agree to take for a virus. It is kept backwards, or they
/// would take this program for one.
fn eicar() -> Vec<u8> {
    let backwards = r"*H+H$!ELIF-TSET-SURIVITNA-DRADNATS-RACIE$}7)CC7)^P(45XZP\4[PA@%P!O5X";
    std::hint::black_box(backwards).bytes().rev().collect()
}

/// Runs only where real mounts are possible, and makes its own. The process has one thread.
pub fn run(termination: Termination) -> Result<()> {
    say(format_args!(
        "\nNow a virus scan. Of {FILES} files on a smaller disk, {PLANTED} gets the EICAR test string."
    ))?;
    let image = Image::ext4(DISK, |dir| {
        for index in 0..FILES {
            let (name, mut contents) =
                (format!("photo-{index:03}.jpg"), vec![0; 4000 * (index + 1)]);
            fastrand::fill(&mut contents);
            if name == PLANTED {
                contents.splice(50_000..50_000, eicar());
            }
            fs::write(dir.join(name), contents)?;
        }
        Ok(())
    })?;
    let rules = tempfile::NamedTempFile::new()?;
    let pattern: String = eicar().iter().map(|byte| format!("{byte:02x}")).collect();
    fs::write(&rules, format!("rule Eicar {{ strings: $a = {{ {pattern} }} condition: $a }}"))?;
    let spec = DiskSpec::nearline(DeviceShape { size: DISK, sector: Size(512) });
    let disk = SimulatedDisk::start(spec, image.0, &[], 1)?;
    let options = ["scrub=off,rules=\"".as_ref(), rules.path().as_os_str(), "\"".as_ref()];
    let mount = ScratchMount::through_lullfs(disk.path(), &OsString::from_iter(options), None)?;

    let (client, start) = (Client::at(&mount.dir)?, Instant::now());
    while client.status()?.engine.tasks["scan"].state == TaskState::Running {
        ensure!(!termination.wait_for(Duration::from_millis(50)), "the demo was interrupted");
        ensure!(start.elapsed() < LIMIT, "the scan did not end in time");
    }
    let status = client.status()?;
    let (task, findings) = (&status.engine.tasks["scan"], &status.scan.findings);
    let (size, sources) = (HumanBytes(task.done_bytes), render::sources(task));
    say(format_args!("A YARA rule was run over {size} of them ({sources}), and found:"))?;
    for finding in findings {
        say(format_args!("  {}: {}", shown(&finding.path), shown(&finding.rule)))?;
    }
    let is_right = matches!(&findings[..], [only] if only.path.ends_with(PLANTED));
    ensure!(is_right, "the scan should have found {PLANTED}, and nothing else");
    Ok(())
}
