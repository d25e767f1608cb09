//! Takes a device for a new daemon, or says who has it.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use crate::host::device::{Access, DeviceFile, OpenProblem, SysBlock};
use crate::host::mount_table::{Mount, Tag};
use crate::text::shown;

/// udev and a process that is just ending hold a device for a moment.
const TIMEOUT: Duration = Duration::from_secs(1);
/// A daemon outlives its unmount by the time that it takes to flush the disk and save its state.
const TIMEOUT_WITH_DAEMON: Duration = Duration::from_secs(30);

/// Opens `path` for this process alone. Like mount(8), it falls back on reading a device that is
/// write-protected, and adds a warning.
pub fn claim(path: &Path, mut access: Access, warnings: &mut Vec<String>) -> Result<DeviceFile> {
    let start = Instant::now();
    let mut timeout = TIMEOUT;
    loop {
        let error = match DeviceFile::open(path, access) {
            Ok(device) => return Ok(device),
            Err(error) => error,
        };
        match (&error.problem, fs::metadata(path)) {
            (OpenProblem::WriteProtected, _) if access == Access::ReadWrite => {
                warnings.push(format!("{} is write-protected, so it is read-only", shown(path)));
                access = Access::ReadOnly;
            }
            (OpenProblem::Busy | OpenProblem::HeldBy(_), Ok(device)) => {
                if let Some(user) = user_of(&device) {
                    bail!("{} is in use: {user}", shown(path));
                }
                let has_daemon = Tag::running().iter().any(|tag| tag.serves(&device));
                if has_daemon {
                    timeout = TIMEOUT_WITH_DAEMON.min(start.elapsed() + TIMEOUT);
                }
                if start.elapsed() < timeout {
                    std::thread::sleep(Duration::from_millis(20));
                } else if has_daemon {
                    bail!(
                        "{} is in use by the daemon of an earlier mount; close what is still open \
                         there, or unmount it in other mount namespaces",
                        shown(path)
                    );
                } else {
                    bail!(error);
                }
            }
            _ => bail!(error),
        }
    }
}

/// Who is using `device` and will not let go unasked.
fn user_of(device: &Metadata) -> Option<String> {
    let sys = Some(device)
        .filter(|device| !device.is_file())
        .and_then(|device| SysBlock::of(device.rdev()));
    let is_part = |other: SysBlock| Some(&other) == sys.as_ref() || Some(other.whole_disk()) == sys;
    for mount in Mount::all().unwrap_or_default() {
        let point = shown(&mount.point);
        let by_name = || SysBlock::named(mount.source.strip_prefix("/dev").ok()?);
        if mount.tag().is_some_and(|tag| tag.serves(device)) {
            return Some(format!("lullfs has it mounted on {point}; unmount it first"));
        } else if SysBlock::of(mount.device).or_else(by_name).is_some_and(is_part) {
            return Some(format!(
                "{} is mounted on {point}; unmount it first",
                shown(&mount.source)
            ));
        }
    }
    let holder = sys?.holders().next()?;
    Some(format!("it is part of {}; stop that first, or mount that instead", shown(holder.node())))
}
