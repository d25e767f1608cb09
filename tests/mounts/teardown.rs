//! However a mount ends, the data is safe and nothing is left.

use std::fs::{self, File};
use std::io::Write;

use rustix::process::Signal;

use crate::harness::{eventually, site};

#[test]
fn a_plain_umount_takes_everything_down_and_a_new_mount_waits_for_it() {
    let site = site!();
    site.ext4("a.img", 64);
    for seed in 0..5 {
        site.mount("a.img m");
        assert!(site.has_remains_of("a.img"));
        site.write_files("m", seed % 2);
        site.run("umount m").ok();
    }
    eventually("all has gone", || !site.has_remains_of("a.img"));
    site.run("e2fsck -fn a.img").ok();
    assert_eq!(fs::read_dir(site.path("state")).unwrap().count(), 1);
}

#[test]
fn the_daemon_holds_nothing_of_its_caller() {
    let site = site!();
    site.ext4("a.img", 32);
    let script = format!("exec 7>held; '{}' mount a.img m -o state=state", crate::harness::LULLFS);
    crate::harness::Ran::of(site.command("sh").args(["-c", &script])).ok();
    let process = site.path(format!("/proc/{}", site.status("m").pid));
    assert_eq!(fs::read_link(process.join("cwd")).unwrap(), site.path("/"));
    let mut held =
        fs::read_dir(process.join("fd")).unwrap().flat_map(|fd| fs::read_link(fd.unwrap().path()));
    assert!(
        !held.any(|path| path.ends_with("held") || path.to_string_lossy().starts_with("pipe:"))
    );
    site.run("lullfs umount m").ok();
    assert!(!site.has_remains_of("a.img"));
}

#[test]
fn after_kill_9_writers_get_an_error_and_synced_files_are_intact() {
    let site = site!();
    site.ext4("a.img", 64);
    site.mount("a.img m");
    site.write_files("m", 1);
    site.run("sync -f m").ok();
    let daemon = site.daemon("m");
    daemon.signal(Signal::KILL);
    daemon.await_end();
    let late = File::create(site.path("m/late"))
        .and_then(|mut file| file.write_all(b"x").and(file.sync_all()));
    assert!(late.is_err());
    site.run("lullfs status m").fails(1, &["daemon", "has ended"]);
    site.run("lullfs umount m").ok();
    eventually("all has gone", || !site.has_remains_of("a.img"));
    site.mount("a.img m");
    site.check_files("m", 1);
    site.run("lullfs umount m").ok();
    site.run("e2fsck -fn a.img").ok();
}

#[test]
fn sigterm_waits_for_a_busy_mount_and_loses_nothing() {
    let site = site!();
    site.ext4("a.img", 64);
    site.mount("a.img m");
    let (daemon, log) = (site.daemon("m"), site.path(site.status("m").state.unwrap()).join("log"));
    let open = File::create(site.path("m/open")).unwrap();
    site.run("lullfs umount m").fails(1, &["busy"]);
    daemon.signal(Signal::TERM);
    eventually("it is logged", || {
        fs::read_to_string(&log).is_ok_and(|log| log.contains("still serving"))
    });
    site.write_files("m", 1);
    drop(open);
    daemon.await_end();
    assert!(!site.is_mounted("m"));
    site.run("e2fsck -fn a.img").ok();
    site.mount("a.img m");
    site.check_files("m", 1);
}
