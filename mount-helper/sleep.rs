//! `--sleep pre|post`: stops the users of a mount before its daemon, so that the machine can suspend.
//!
//! The kernel freezes all processes at once. One that is waiting for the disk cannot be frozen until
//! the daemon has answered, and by then the daemon is frozen, so the suspend fails. Freezing the
//! others first, by their control groups, lets each finish its request.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use lullfs::cli::complain;
use lullfs::host::mount_table::Tag;
use lullfs::host::systemd::daemon_unit;
use lullfs::text::shown;

/// The groups that `pre` has frozen, one a line.
const FROZEN: &str = "/run/lullfs-sleep";
/// For each step. It is what the kernel allows its own freezer.
const TIMEOUT: Duration = Duration::from_secs(20);
/// The units without which nothing would suspend or resume.
const SYSTEM: [&str; 3] = ["init.scope", "systemd-", "dbus"];

#[derive(Clone)]
struct Group(PathBuf);

impl Group {
    /// That of version 2, wherever it is mounted.
    fn top() -> Option<Self> {
        let places = ["/sys/fs/cgroup", "/sys/fs/cgroup/unified"].map(PathBuf::from);
        places.into_iter().find(|place| place.join("cgroup.controllers").exists()).map(Self)
    }

    fn read(&self, file: &str) -> String {
        fs::read_to_string(self.0.join(file)).unwrap_or_default()
    }

    fn members(&self) -> Vec<u32> {
        self.read("cgroup.procs").lines().flat_map(str::parse).collect()
    }

    fn children(&self) -> Vec<Self> {
        let entries = fs::read_dir(&self.0).into_iter().flatten().flatten();
        entries.map(|entry| entry.path()).filter(|path| path.is_dir()).map(Self).collect()
    }

    fn holds(&self, is_spared: &impl Fn(&Self) -> bool) -> bool {
        is_spared(self) || self.children().iter().any(|child| child.holds(is_spared))
    }

    /// The largest groups below it that hold none that is spared.
    fn all_but(&self, is_spared: &impl Fn(&Self) -> bool) -> Vec<Self> {
        let within = |child: Self| match child.holds(is_spared) {
            true => child.all_but(is_spared),
            false => vec![child],
        };
        self.children().into_iter().flat_map(within).collect()
    }

    fn is_system(&self) -> bool {
        let name = self.0.file_name().unwrap_or_default().to_string_lossy();
        let is_of_users = self.0.iter().any(|part| part == "user.slice" || part == "machine.slice");
        (!is_of_users && SYSTEM.iter().any(|start| name.starts_with(start)))
            || self.members().contains(&std::process::id())
            || self.serves_display()
    }

    /// The daemon whose unit it is.
    fn daemon(&self) -> Option<u32> {
        self.members().into_iter().find(|pid| self.0.ends_with(daemon_unit(pid)))
    }

    /// A daemon's helpers use its file system like any other process, so they get a group apart.
    fn set_helpers_apart(&self) {
        if let Some(daemon) = self.daemon() {
            let helpers = self.0.join("helpers");
            let _ = fs::create_dir(&helpers);
            for pid in self.members().into_iter().filter(|pid| *pid != daemon) {
                let _ = fs::write(helpers.join("cgroup.procs"), pid.to_string());
            }
        }
        self.children().iter().for_each(Self::set_helpers_apart);
    }

    /// Whether it has the server of any FUSE file system, which others may be waiting for.
    fn serves_fuse(&self) -> bool {
        self.members().into_iter().any(|pid| has_open(pid, &["/dev/fuse"]))
    }

    /// The kernel may switch consoles as it suspends, and then waits for a display server to agree.
    fn serves_display(&self) -> bool {
        let screens = ["/dev/dri/card", "/dev/nvidia", "/dev/fb"];
        self.members()
            .into_iter()
            .any(|pid| has_open(pid, &screens) && has_open(pid, &["/dev/tty"]))
    }
}

/// Whether a process has a file open whose path starts with any of `starts`.
fn has_open(pid: u32, starts: &[&str]) -> bool {
    let files = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
    let mut paths = files.flat_map(|file| file.path().read_link());
    paths.any(|path| {
        starts.iter().any(|start| path.as_os_str().as_bytes().starts_with(start.as_bytes()))
    })
}

/// Returns whether it came to hold within `TIMEOUT`.
fn wait_until(holds: impl Fn() -> bool) -> bool {
    let start = Instant::now();
    while !holds() && start.elapsed() < TIMEOUT {
        std::thread::sleep(Duration::from_millis(20));
    }
    holds()
}

/// systemd runs all hooks at once, and another may need a service that is about to be frozen.
fn await_other_hooks() {
    let parent = std::os::unix::process::parent_id();
    let is_running_hook = |pid: &str| {
        let facts = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
        pid != std::process::id().to_string()
            && facts.contains("State:")
            && !facts.contains("State:\tZ")
    };
    wait_until(|| {
        let hooks = fs::read_to_string(format!("/proc/{parent}/task/{parent}/children"));
        !hooks.unwrap_or_default().split_whitespace().any(is_running_hook)
    });
}

fn freeze(mut groups: Vec<Group>) -> Result<()> {
    // What someone else has frozen is theirs to thaw.
    groups.retain(|group| group.read("cgroup.freeze").trim() == "0");
    let mut record = File::options().append(true).create(true).open(FROZEN)?;
    for group in &groups {
        record.write_all(&[group.0.as_os_str().as_bytes(), b"\n"].concat())?;
        let _ = fs::write(group.0.join("cgroup.freeze"), "1");
    }
    let busy = || groups.iter().find(|group| group.read("cgroup.events").contains("frozen 0"));
    if let (false, Some(group)) = (wait_until(|| busy().is_none()), busy()) {
        complain(&format!("{} does not stop, so the suspend may fail", shown(&group.0)));
    }
    Ok(())
}

pub fn before() -> Result<()> {
    if Tag::running().is_empty() {
        return Ok(());
    }
    let top = Group::top().context("without cgroup version 2, a busy mount may stop a suspend")?;
    await_other_hooks();
    top.set_helpers_apart();
    freeze(top.all_but(&|group| group.is_system() || group.serves_fuse()))?;
    freeze(top.all_but(&|group| group.is_system() || group.daemon().is_some()))
}

pub fn after() -> Result<()> {
    let Ok(record) = fs::read(FROZEN) else { return Ok(()) };
    for group in record.split(|byte| *byte == b'\n').filter(|line| !line.is_empty()) {
        let _ = fs::write(Path::new(OsStr::from_bytes(group)).join("cgroup.freeze"), "0");
    }
    Ok(fs::remove_file(FROZEN)?)
}
