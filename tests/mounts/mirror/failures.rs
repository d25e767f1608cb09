use std::fs::{self, File};

use lullfs::client::MirrorPhase;
use lullfs::host::freeze::{freeze, thaw};
use lullfs::host::server::Process;
use rustix::io::Errno;
use rustix::process::{Pid, Signal, kill_process};

use super::{Running, assert_same_files, export, helper, mirror, task};
use crate::harness::{PATIENCE, Site, eventually, site};

/// Undoes something even if the test fails.
struct Finally<Undo: FnMut()>(Undo);

impl<Undo: FnMut()> Drop for Finally<Undo> {
    fn drop(&mut self) {
        self.0();
    }
}

fn stop(pid: Pid) -> Finally<impl FnMut()> {
    kill_process(pid, Signal::STOP).unwrap();
    Finally(move || _ = kill_process(pid, Signal::CONT))
}

#[test]
fn a_full_or_vanished_target_fails_the_mirror_and_it_goes_on_afterwards() {
    let site = site!();
    site.ext4("disk", 128);
    site.mount("disk m -o scrub=off");
    site.write_files("m", 1);
    site.run("sync -f m").ok();
    fs::create_dir(site.path("room")).unwrap();
    site.run("mount -t tmpfs -o size=4m none room").ok();
    site.run("lullfs mirror start m room/copy").ok();
    site.run("lullfs mirror wait m").fails(1, &["No space left", "make room"]);
    assert!(task(&site).stalled.unwrap().contains("No space left"));
    site.write_files("m", 2);
    site.run("lullfs mirror finish m").fails(1, &["No space left"]);
    site.run("mount -o remount,size=128m room").ok();
    site.run("lullfs mirror resume m").ok();
    site.run("lullfs mirror wait m").ok();

    site.run("mv room/copy room/away").ok();
    site.write_files("m", 3);
    site.run("lullfs mirror finish m").fails(1, &["vanished"]);
    site.run("mv room/away room/copy").ok();
    site.run("lullfs mirror finish m").ok();
    assert_same_files(&site, "room/copy", "");
}

#[test]
fn a_stalled_target_holds_up_neither_writes_nor_the_unmount() {
    let site = site!();
    site.ext4("disk", 128);
    site.ext4("other", 192);
    fs::create_dir(site.path("room")).unwrap();
    site.run("mount -o loop other room").ok();
    site.mount("disk m -o scrub=off");
    site.run("lullfs mirror start m room/copy").ok();
    site.run("lullfs mirror wait m").ok();
    let room = File::open(site.path("room")).unwrap();
    freeze(&room).unwrap();
    let frozen = Finally(|| _ = thaw(&room));
    (1..=3).for_each(|seed| site.write_files("m", seed));
    site.run("sync -f m").ok();
    eventually("the stall shows", || task(&site).stalled.is_some_and(|why| why.contains("target")));
    site.run("lullfs umount m").ok();
    site.mount("disk m -o scrub=off");
    drop(frozen);
    site.run("lullfs mirror finish m").ok();
    assert_same_files(&site, "room/copy", "");
}

fn is_in(pid: Pid, call: libc::c_long) -> bool {
    let line = fs::read_to_string(format!("/proc/{}/syscall", pid.as_raw_pid()));
    line.is_ok_and(|line| line.starts_with(&format!("{call} ")))
}

/// Begins to finish a mirror, and calls `act` with the command, the daemon and the freezer while
/// the freeze waits for the disk. Returns when the freezer has gone.
fn during_the_freeze(site: &Site, act: impl FnOnce(&mut Running, Pid, Pid)) -> Running {
    let (daemon, disk) = (site.daemon("m").pid, site.daemon("n").pid);
    site.run("lullfs mirror wait m").ok();
    let copier = stop(helper(site, daemon, "copier"));
    fs::write(site.path("m/file"), "news").unwrap();
    site.run("sync -f m").ok();
    let mut command = Running::lullfs(site, "mirror finish m");
    let freezer = helper(site, daemon, "freezer");
    let process = Process::open(freezer).unwrap();
    let mut waits = 0;
    eventually("the freezer has synced", || {
        waits = if is_in(freezer, libc::SYS_recvfrom) { waits + 1 } else { 0 };
        waits > 5
    });
    let disk = stop(disk);
    drop(copier);
    eventually("the freeze has begun", || is_in(freezer, libc::SYS_ioctl));
    act(&mut command, daemon, freezer);
    drop(disk);
    assert!(process.wait(PATIENCE));
    command
}

#[test]
fn the_users_own_freeze_serves_and_is_left_in_place() {
    let site = site!();
    site.ext4("disk", 32);
    site.mount("disk m -o scrub=off");
    site.run("lullfs mirror start m copy").ok();
    fs::write(site.path("m/file"), "news").unwrap();
    let top = File::open(site.path("m")).unwrap();
    freeze(&top).unwrap();
    let finished = site.run("lullfs mirror finish m");
    assert_eq!(thaw(&top), Ok(()));
    finished.ok();
    assert_same_files(&site, "copy", "");
}

#[test]
fn the_file_system_is_thawed_whoever_is_killed() {
    let site = site!();
    site.ext4("disk", 32);
    export(&site, "disk n");
    site.mount("n/disk m -o scrub=off");
    site.run("lullfs mirror start m copy").ok();
    let top = File::open(site.path("m")).unwrap();
    let _thawed = Finally(|| _ = thaw(&top));

    during_the_freeze(&site, |command, _, freezer| {
        command.signal(Signal::KILL);
        let link = format!("{}/log", site.status("m").state.unwrap());
        eventually("it is given up", || fs::read_to_string(&link).unwrap().contains("given up"));
        assert!(is_in(freezer, libc::SYS_ioctl));
    });
    assert_eq!((thaw(&top), mirror(&site).phase), (Err(Errno::INVAL), MirrorPhase::Following));

    let mut command =
        during_the_freeze(&site, |_, _, freezer| kill_process(freezer, Signal::KILL).unwrap());
    assert_eq!(command.0.wait().unwrap().code(), Some(1));
    site.run("touch m/thawed").ok();

    during_the_freeze(&site, |_, daemon, _| kill_process(daemon, Signal::KILL).unwrap());
    assert_eq!(thaw(&top), Err(Errno::INVAL));
    drop(_thawed);
    drop(top);
    site.run("umount m").ok();
}
