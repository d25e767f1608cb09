//! How much memory this process may count on, so that its buffers can be sized to fit.

use std::fs;
use std::path::Path;

use rustix::mm::{MlockAllFlags, mlockall};
use rustix::thread::{CapabilitySet, capabilities};

use crate::units::Size;

/// With this much, every buffer has its full size.
const PLENTY: Size = Size::mib(1536);
const LEAST_SHARE: f64 = 1.0 / 16.0;
/// Version 1 shows no limit as a number beyond this.
const NO_LIMIT: u64 = 1 << 60;

/// This process's group under a `controller` of version 1, or under version 2 if that is empty.
pub fn group(controller: &str) -> Option<String> {
    let groups = fs::read_to_string("/proc/self/cgroup").ok()?;
    let mut hierarchies = groups.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
    let found = hierarchies.find(|(names, _)| names.split(',').any(|name| name == controller));
    found.map(|(_, group)| group.to_owned())
}

pub fn version_1_limit() -> Option<Size> {
    // A container may see its own group as the top one.
    let read = |group| fs::read_to_string(format!("/sys/fs/cgroup/memory{group}/memory.stat"));
    let figures = read(group("memory")?).or_else(|_| read(String::new())).ok()?;
    let limit = figures.lines().find_map(|line| line.strip_prefix("hierarchical_memory_limit "))?;
    limit.parse().ok().filter(|limit| *limit < NO_LIMIT).map(Size)
}

fn version_2_limit(top: &Path, group: &str) -> Option<Size> {
    let own = top.join(group.trim_start_matches('/'));
    let groups = own.ancestors().take_while(|group| group.starts_with(top));
    let files = groups.flat_map(|group| ["memory.max", "memory.high"].map(|name| group.join(name)));
    files.filter_map(|file| fs::read_to_string(file).ok()?.trim().parse().ok()).min().map(Size)
}

/// The least of the machine's memory and the limits of its cgroups.
pub fn limit() -> Size {
    let machine = rustix::system::sysinfo();
    let machine = Size(machine.totalram as u64 * u64::from(machine.mem_unit));
    let version_2 = group("").and_then(|group| version_2_limit("/sys/fs/cgroup".as_ref(), &group));
    version_1_limit().into_iter().chain(version_2).fold(machine, Size::min)
}

/// The share of its full size that each large buffer gets under `limit`.
pub fn share(limit: Size) -> f64 {
    (limit / PLENTY).clamp(LEAST_SHARE, 1.0)
}

/// Keeps every page that this process has used or will use in memory. Swapped out to the disk that
/// it serves, a daemon could never be read back.
pub fn lock() {
    // Under a limit on locked memory, later allocations would fail.
    if capabilities(None).is_ok_and(|own| own.effective.contains(CapabilitySet::IPC_LOCK)) {
        let _ = mlockall(MlockAllFlags::CURRENT | MlockAllFlags::FUTURE | MlockAllFlags::ONFAULT);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_of_a_group_and_those_above_it_counts() {
        let top = tempfile::tempdir().unwrap();
        fs::create_dir_all(top.path().join("a/b")).unwrap();
        fs::write(top.path().join("a/b/memory.max"), "max\n").unwrap();
        assert_eq!(version_2_limit(top.path(), "/a/b"), None);
        fs::write(top.path().join("a/b/memory.high"), "8192\n").unwrap();
        fs::write(top.path().join("a/memory.max"), "4096\n").unwrap();
        assert_eq!(version_2_limit(top.path(), "/a/b"), Some(Size(4096)));
    }
}
