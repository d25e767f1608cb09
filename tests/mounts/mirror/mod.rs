//! The mirror, through the binary and real mounts.

mod copies;
mod failures;
mod refusals;
mod resuming;

use std::fs;
use std::os::unix::fs::FileExt;
use std::process::{Child, Command, Stdio};

use lullfs::client::{MirrorStatus, TaskStatus};
use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{LULLFS, Loop, Site, eventually, random_bytes};

/// A process of the test's, which does not outlast it.
struct Running(Child);

impl Running {
    fn start(site: &Site, mut command: Command) -> Self {
        Self(command.current_dir(&site.root).stdout(Stdio::null()).spawn().unwrap())
    }

    fn lullfs(site: &Site, arguments: &str) -> Self {
        let mut command = Command::new(LULLFS);
        command.args(arguments.split(' ')).stderr(Stdio::null());
        Self::start(site, command)
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn mirror(site: &Site) -> MirrorStatus {
    site.status("m").mirror.unwrap()
}

fn task(site: &Site) -> TaskStatus {
    site.status("m").engine.tasks.remove("mirror").unwrap()
}

fn bytes_read(site: &Site) -> u64 {
    let from = task(site).bytes_from;
    from.gap + from.idle + from.shared + from.forced
}

fn export(site: &Site, arguments: &str) {
    site.run(&format!("lullfs export -o state=state,scrub=off {arguments}")).ok();
}

fn patch(site: &Site, file: &str, offset: u64, length: usize) {
    let file = fs::OpenOptions::new().write(true).open(site.path(file)).unwrap();
    file.write_all_at(&random_bytes(offset, length), offset).unwrap();
}

/// The process that the daemon of `m` runs in `role`.
fn helper(site: &Site, daemon: Pid, role: &str) -> Pid {
    let find = || {
        let threads =
            fs::read_dir(format!("/proc/{}/task", daemon.as_raw_pid())).unwrap().flatten();
        let lists =
            threads.filter_map(|thread| fs::read_to_string(thread.path().join("children")).ok());
        let has_role = |pid: &&str| {
            fs::read_to_string(format!("/proc/{pid}/cmdline")).is_ok_and(|line| line.contains(role))
        };
        lists
            .collect::<String>()
            .split(' ')
            .find(has_role)
            .and_then(|pid| Pid::from_raw(pid.parse().ok()?))
    };
    eventually(&format!("{:?} has a {role}", site.root), || find().is_some());
    find().unwrap()
}

/// Mounts `image` on `n` without lullfs, and compares its files with those in `m`.
fn assert_same_files(site: &Site, image: &str, options: &str) {
    site.run(&format!("mount -o loop{options} {image} n")).ok();
    site.run("diff -r m n").ok();
    site.run("umount n").ok();
}
