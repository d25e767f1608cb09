//! Ordinary fstab lines: several for one disk, and those of other kinds of file system.

use std::fs;

use crate::harness::{Loop, Ran, site};

#[test]
fn subvolumes_that_are_mounted_at_once_share_a_daemon_until_the_last_is_gone() {
    let site = site!("mkfs.btrfs");
    site.install();
    site.blank("a.img", 120 << 20);
    site.run("mkfs.btrfs -q a.img").ok();
    site.mount("a.img m");
    site.run("btrfs subvolume create m/one").ok();
    site.run("btrfs subvolume create m/two").ok();
    site.run("umount m").ok();
    // Whichever line comes first, the daemon has the options of both.
    let table = "ROOT/a.img ROOT/m lullfs subvol=one,state=ROOT/state\n\
                 ROOT/a.img ROOT/n lullfs subvol=two,checksums,scrub=off\n";
    fs::write(site.path("fstab"), table.replace("ROOT", site.root.to_str().unwrap())).unwrap();
    let both = "mount $PWD/m & mount $PWD/n && wait $!";
    let ran =
        Ran::of(site.command("sh").args(["-c", both]).env("LIBMOUNT_FSTAB", site.path("fstab")));
    assert!(ran.code == Some(0) && !ran.err.contains("no effect"), "{}", ran.err);
    let (status, daemon) = (site.status("m"), site.daemon("m"));
    assert_eq!(status.pid, site.status("n").pid);
    assert!(status.engine.integrity.unwrap().checksums);
    assert!(status.state.unwrap().starts_with(site.root.to_str().unwrap()));
    fs::write(site.path("m/file"), "one").unwrap();
    assert!(!site.path("n/file").exists());

    site.run("umount m").ok();
    fs::write(site.path("n/file"), "two").unwrap();
    assert_eq!(site.status("n").dir, site.path("n").to_str().unwrap());
    site.run("umount n").ok();
    daemon.await_end();
    assert!(!site.has_remains_of("a.img"));
}

#[test]
fn a_second_place_shows_the_same_files_and_says_which_options_it_cannot_have() {
    let site = site!();
    site.ext4("a.img", 16);
    site.mount("a.img m -o scrub=off");
    site.try_mount("a.img n -o ro").fails(1, &["in use", "ro"]);
    site.try_mount("a.img n -o scrub=off,noexec,slowdown=9%,parity")
        .fails(0, &["slowdown=9%,checksums,parity has no effect"]);
    fs::write(site.path("m/file"), "text").unwrap();
    assert_eq!(fs::read_to_string(site.path("n/file")).unwrap(), "text");
    assert!(site.run("findmnt -no OPTIONS n").ok().contains("noexec"));
}

#[test]
fn a_file_system_with_a_mount_helper_is_mounted_by_it() {
    let site = site!("mkntfs");
    site.blank("a.img", 8 << 20);
    site.run("mkntfs -qfF a.img").ok();
    site.mount("a.img m -o uid=7,noexec");
    fs::write(site.path("m/file"), "text").unwrap();
    assert_eq!(site.run("stat -c %u m/file").ok(), "7\n");
    assert!(site.run("findmnt -no OPTIONS m").ok().contains("noexec"));
    site.run("lullfs scrub wait m").ok();
    site.run("lullfs umount m").ok();
    assert_eq!(site.run("ntfscat a.img file").ok(), "text");
    site.try_mount("a.img m -o fstype=ntfs-3g,umask=x").fails(1, &["mount.ntfs-3g could not"]);
    assert!(!site.has_remains_of("a.img"));
}

#[test]
fn the_file_system_is_shown_the_real_disk() {
    let site = site!();
    site.ext4("a.img", 16);
    let disk = Loop::over(&site, "a.img");
    let queue = format!("/sys/block/{}/queue", &disk.0["/dev/".len()..]);
    for (rotational, read_ahead) in [("1", "2048"), ("0", "128")] {
        fs::write(format!("{queue}/rotational"), rotational).unwrap();
        fs::write(format!("{queue}/read_ahead_kb"), read_ahead).unwrap();
        site.mount(&format!("{} m -o scrub=off", disk.0));
        assert_eq!(site.attribute("m", "queue/rotational"), rotational);
        assert_eq!(site.attribute("m", "queue/read_ahead_kb"), read_ahead);
        assert_ne!(site.attribute("m", "queue/write_zeroes_max_bytes"), "0");
        site.run("lullfs umount m").ok();
    }
}

#[test]
fn a_disk_that_cannot_zero_a_range_is_never_asked_to() {
    let site = site!();
    site.run("mount -t ramfs ramfs n").ok();
    site.ext4("n/a.img", 16);
    let disk = Loop::over(&site, "n/a.img");
    site.mount(&format!("{} m -o scrub=off", disk.0));
    assert_eq!(site.attribute("m", "queue/write_zeroes_max_bytes"), "0");
    assert_eq!(site.attribute("m", "queue/discard_max_bytes"), "0");
}
