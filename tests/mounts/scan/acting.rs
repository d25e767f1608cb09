//! Events, quarantine, and unmounting.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::time::Duration;

use lullfs::client::TaskState;
use rustix::mount::{UnmountFlags, unmount};

use super::eicar;
use crate::harness::{NOBODY, eventually, random_bytes, site};

#[test]
fn on_event_hears_of_each_finding_once_and_no_shell_sees_the_name() {
    let site = site!();
    let name = "m/$(touch oops); x";
    site.image_with(16, || site.put(name, eicar()));
    let line = "$1|$LULLFS_TASK|$3|$LULLFS_RULE|$LULLFS_INFECTED";
    site.put("hook", format!("#!/bin/sh\necho \"{line}\" >>{}/events\n", site.root.display()));
    site.run("install hook program").ok();
    site.mount_to_scan("scan=off,on_event=program");
    assert_eq!((site.pass(), site.pass()), (3, 3));
    let events = || fs::read_to_string(site.path("events")).unwrap_or_default();
    eventually("both passes are told of", || events().matches("pass|").count() == 2);
    let finding = format!("finding|scan|{}|Eicar|\n", site.path(name).display());
    assert_eq!(events(), finding + "pass|scan|||1\npass|scan|||1\n");
    assert_eq!(fs::read(site.path(name)).unwrap(), eicar(), "by default it is only reported");
}

#[test]
fn quarantine_can_be_undone_but_not_through_a_link_or_over_another_file() {
    let site = site!();
    site.image_with(16, || {
        site.put("m/home/bad", eicar());
        site.put("m/home/good", "good");
        chown(site.path("m/home/bad"), Some(NOBODY), None).unwrap();
    });
    site.mount_to_scan("quarantine");
    assert_eq!(site.run("lullfs scan wait m").code, Some(3));
    assert!(!site.path("m/home/bad").exists() && site.path("m/home/good").exists());
    // All that undoing takes is on the disk itself.
    site.run("lullfs umount m").ok();
    site.mount_to_scan("quarantine,state=elsewhere");
    assert_eq!((site.pass(), site.found()), (3, vec!["home/bad".to_owned()]));
    let held = site.findings().findings[0].quarantined.clone().unwrap();
    assert_eq!(fs::read(&held).unwrap(), eicar());
    assert_eq!(site.path(held).parent().unwrap().metadata().unwrap().mode() & 0o777, 0o700);

    site.run("lullfs scan restore m m/home/good").fails(1, &["not in quarantine"]);
    site.put("m/home/bad", "newer");
    site.run("lullfs scan restore m m/home/bad").fails(1, &["exists"]);
    fs::remove_file(site.path("m/home/bad")).unwrap();
    fs::rename(site.path("m/home"), site.path("m/real")).unwrap();
    symlink(site.path("n"), site.path("m/home")).unwrap();
    site.run("lullfs scan restore m home/bad").fails(1, &["link"]);
    fs::remove_file(site.path("m/home")).unwrap();
    fs::rename(site.path("m/real"), site.path("m/home")).unwrap();

    site.run("lullfs scan restore m m/home/bad").ok();
    assert_eq!(site.pass(), 3);
    assert_eq!(site.path("m/home/bad").metadata().unwrap().uid(), NOBODY);
    assert!(site.findings().findings[0].left_in_place.as_ref().unwrap().contains("restored"));
}

#[test]
fn a_folder_that_poses_as_the_quarantine_hides_nothing() {
    let site = site!();
    site.image_with(16, || {
        site.put("m/.lullfs-quarantine/0123456789abcdef", eicar());
        let folder = site.path("m/.lullfs-quarantine");
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o700)).unwrap();
        chown(folder, Some(NOBODY), None).unwrap();
    });
    site.mount_to_scan("quarantine");
    assert_eq!(site.run("lullfs scan wait m").code, Some(3));
    assert!(site.findings().findings[0].left_in_place.as_ref().unwrap().contains("not root's"));
}

#[test]
fn a_plain_umount_works_at_any_moment_and_the_pass_goes_on_afterwards() {
    let site = site!();
    site.image_with(256, || {
        (0..6000).for_each(|at| site.put(format!("m/{}/{at}", at % 200), random_bytes(at, 30_000)));
        site.put("m/199/last", eicar());
    });
    let disk = site.slow_disk("");
    let (mount, mut interrupted) = (format!("{} m -o rules=rules.yar,scrub=off", disk.path), 0);
    for round in 0..10 {
        site.mount(&mount);
        let daemon = site.daemon("m");
        if round % 2 == 1 {
            site.put(format!("m/written-{round}"), "just now");
        }
        std::thread::sleep(Duration::from_millis(round * 47));
        interrupted += u32::from(site.scan_task().state == TaskState::Running);
        // Entering makes the mount busy for an instant, but a scanner that held it would fail both.
        let umount = || unmount(site.path("m"), UnmountFlags::empty());
        if umount().is_err() {
            std::thread::sleep(Duration::from_millis(30));
            umount().unwrap();
        }
        daemon.await_end();
    }
    assert!(interrupted >= 5, "{interrupted}");
    site.mount(&mount);
    assert_eq!((site.run("lullfs scan wait m").code, site.scan_task().passes), (Some(3), 1));
    assert_eq!(fs::read(site.path("m/written-9")).unwrap(), b"just now");
    site.run("lullfs umount m").ok();
}

#[test]
fn a_new_file_is_not_moved_for_what_an_earlier_one_at_its_path_matched() {
    let site = site!();
    site.image_with(16, || site.put("m/file", eicar()));
    site.mount_to_scan("scan=off");
    assert_eq!(site.pass(), 3);
    site.put("m/file", "harmless");
    site.run("lullfs set m quarantine=on clamd=nobody-listens").ok();
    site.pass();
    assert_eq!(site.findings().unscanned_count, 1);
    assert_eq!(fs::read(site.path("m/file")).unwrap(), b"harmless");
}
