//! `--shutdown`: the last moment before the power goes. A mount that was busy until all processes
//! were killed has only just been unmounted, and its daemon is still saving its checksums.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use lullfs::host::mount_table::{Mount, Tag};
use rustix::mount::{MountFlags, mount_remount};

/// systemd allows its hooks 90 s.
const TIMEOUT: Duration = Duration::from_secs(60);

pub fn run() -> Result<()> {
    let first = std::fs::read_to_string("/proc/1/comm")?;
    ensure!(first.starts_with("systemd-shut"), "--shutdown is for the last stage of a shutdown");
    let start = Instant::now();
    let is_mounted = |tag: &Tag| {
        Mount::all().is_ok_and(|all| all.iter().any(|own| own.tag().as_ref() == Some(tag)))
    };
    while !Tag::running().iter().all(is_mounted) && start.elapsed() < TIMEOUT {
        std::thread::sleep(Duration::from_millis(50));
    }
    // The daemon's open files have kept systemd from doing this to the state folder's file system.
    for mount in Mount::all().unwrap_or_default().iter().rev() {
        if mount.source.starts_with("/dev") {
            let _ = mount_remount(&mount.point, MountFlags::RDONLY, "");
        }
    }
    Ok(())
}
