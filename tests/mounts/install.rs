//! `lullfs setup`, and what it installs. Only each test's own namespace sees it in /sbin.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::harness::{Ran, Site, site};

fn fsck(site: &Site, flag: &str) -> Ran {
    Ran::of(site.command("fsck").args(["-A", "-T", flag]).env("FSTAB_FILE", site.path("fstab")))
}

#[test]
fn the_unit_is_valid_and_all_can_be_removed() {
    let site = site!("systemd-analyze");
    site.install();
    let verdict =
        site.run("systemd-analyze verify --man=no root/etc/systemd/system/lullfs@1.service");
    assert!(verdict.code == Some(0) && !verdict.err.contains("lullfs"), "{}", verdict.err);
    site.run("/sbin/mount.lullfs --keep 1").fails(1, &["no lullfs daemon"]);
    site.run("lullfs setup --root root --remove").ok();
    assert_eq!(site.run("find root -type f").ok(), "");
}

#[test]
fn an_fstab_line_with_a_uuid_and_a_pass_number_is_checked_and_mounted() {
    let site = site!();
    site.install();
    let uuid =
        format!("{:08x}-0000-4000-8000-{:012x}", std::process::id(), fastrand::u64(..1 << 48));
    site.blank("a.img", 64 << 20);
    site.run(&format!("mkfs.ext4 -q -U {uuid} a.img")).ok();
    site.blank("log.img", 128 << 20);
    site.run("lullfs format log.img").ok();
    let (_disk, root) = (site.disk("--image a.img"), site.root.display());
    let fstab = format!(
        "UUID={uuid} {root}/m lullfs ro,nofail,state={root}/state 0 2\n\
         {root}/log.img {root}/n lullfs state={root}/state 0 2\n"
    );
    fs::write(site.path("fstab"), fstab).unwrap();
    assert_eq!(fsck(&site, "-p").ok().matches("clean").count(), 2);
    assert_eq!(fs::read_dir(site.path("state")).unwrap().count(), 2, "fstab's options are used");
    for _ in 0..2 {
        site.run("mount --fstab fstab -a").ok();
    }
    assert!(site.run("findmnt -no OPTIONS m").ok().starts_with("ro"));
    assert_eq!(site.status("n").engine.volume, "log");
    site.run("fsck.lullfs -p log.img").fails(8, &["in use"]);
    assert!(site.run("cat /run/mount/utab").ok().contains("helper=lullfs"));
    site.run("umount m n").ok();
    assert!(!site.has_remains_of("log.img"), "umount waits for the daemon");
    assert_eq!(site.run("cat /run/mount/utab").ok(), "");

    site.run("lullfs export log.img n -o state=state").ok();
    Ran::of(site.command("debugfs").args(["-w", "-R", "sif <2> links_count 9", "n/disk"])).ok();
    site.run("lullfs umount n").ok();
    assert_eq!(fsck(&site, "-fp").code, Some(1), "errors were corrected");
    fsck(&site, "-fn").ok();
}

#[test]
fn under_systemd_the_daemon_is_handed_to_its_unit() {
    let site = site!();
    site.ext4("a.img", 32);
    site.run("mount -t tmpfs tmpfs /run").ok();
    fs::create_dir_all("/run/systemd/system").unwrap();
    let script =
        "#!/bin/sh\necho \"$@\" > asked; test -e works || { echo no such unit >&2; exit 5; }\n";
    fs::write(site.path("n/systemctl"), script).unwrap();
    fs::set_permissions(site.path("n/systemctl"), fs::Permissions::from_mode(0o755)).unwrap();
    let mount = format!(
        "env PATH={} {} mount a.img m -o state=state",
        site.path("n").display(),
        crate::harness::LULLFS
    );
    site.run(&mount).fails(0, &["no such unit", "lullfs setup"]);
    site.run("lullfs umount m").ok();
    site.blank("works", 0);
    assert!(!site.run(&mount).err.contains("systemd"));
    let expected = format!("start lullfs@{}.service\n", site.status("m").pid);
    assert_eq!(fs::read_to_string(site.path("asked")).unwrap(), expected);
}

#[test]
fn the_command_takes_what_fstab_takes_and_leaves_no_line_in_the_table_of_mount_8() {
    let site = site!();
    site.install();
    let label = format!("{:x}", fastrand::u64(..));
    site.blank("a.img", 64 << 20);
    site.run(&format!("mkfs.ext4 -q -L {label} a.img")).ok();
    let _disk = site.disk("--image a.img");
    site.mount("absent m -o nofail");
    site.mount(&format!("LABEL={label} m"));
    site.try_mount("a.img m -o remount,checksums").fails(0, &["cannot add checksums"]);
    assert!(site.run("cat /run/mount/utab").ok().contains("helper=lullfs"));
    site.run("lullfs umount m").ok();
    assert_eq!(site.run("cat /run/mount/utab").ok(), "");
}

#[test]
fn a_check_that_changes_nothing_keeps_the_checksums() {
    let site = site!();
    site.install();
    site.ext4("a.img", 32);
    site.mount("a.img m -o checksums");
    site.run("lullfs scrub wait m").ok();
    site.run("lullfs umount m").ok();
    // The line lacks `checksums`, so a writable export would discard them.
    let line = format!("{0}/a.img {0}/m lullfs state={0}/state 0 2\n", site.root.display());
    fs::write(site.path("fstab"), line).unwrap();
    fsck(&site, "-fn").ok();
    site.mount("a.img m -o checksums,scrub=off");
    assert!(site.status("m").engine.integrity.unwrap().protected_bytes > 30 << 20);
}
