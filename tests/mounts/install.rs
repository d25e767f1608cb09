//! `lullfs setup`, and what it installs. Only each test's own namespace sees it in /sbin.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::harness::{Ran, Site, site};

fn fsck(site: &Site, flag: &str) -> Ran {
    let mut fsck = site.command("fsck");
    Ran::of(fsck.args(["-A", "-T", flag]).env("FSTAB_FILE", site.path("fstab")).env("LC_ALL", "C"))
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
    assert!(!site.path("state").exists(), "only a mount makes a state folder");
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
    let arguments = fs::read(format!("/proc/{}/cmdline", site.status("m").pid)).unwrap();
    assert_eq!(arguments[0], b'@', "the last kill of a shutdown spares it");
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
    site.mount(&format!("LABEL={label} m -o _netdev"));
    site.try_mount("a.img m -o remount,checksums").fails(0, &["cannot add checksums"]);
    assert!(site.run("cat /run/mount/utab").ok().contains("helper=lullfs,_netdev"));
    site.run("lullfs umount m").ok();
    assert_eq!(site.run("cat /run/mount/utab").ok(), "");
}

/// Leaves `a.img` unmounted, with checksums and parity in the places that `options` name.
fn protect(site: &Site, options: &str) {
    site.install();
    site.ext4("a.img", 16);
    site.run(&format!("lullfs mount a.img m -o parity,{options}")).ok();
    site.run("lullfs scrub wait m").ok();
    site.run("lullfs umount m").ok();
}

#[track_caller]
fn is_still_protected(site: &Site, options: &str) {
    site.run(&format!("lullfs mount a.img m -o scrub=off,{options}")).ok();
    let integrity = site.status("m").engine.integrity.unwrap();
    assert_eq!(integrity.protected_bytes, 16 << 20);
    assert!(integrity.parity.unwrap().protected_bytes > 8 << 20);
    site.run("lullfs umount m").ok();
}

/// `options` and `others` may say ROOT for the site's folder.
fn write_fstab(site: &Site, options: &str, others: &str) {
    let table = format!("ROOT/a.img ROOT/m lullfs {options} 0 2\n{others}\n");
    fs::write(site.path("fstab"), table.replace("ROOT", site.root.to_str().unwrap())).unwrap();
}

#[test]
fn a_check_keeps_the_protection_current_whatever_the_line_and_the_locale_say() {
    let site = site!();
    protect(&site, "state=n/état");
    for (options, flag) in
        [("", "-fn"), ("checksums=off", "-fp"), ("parity=10%,parity_dir=ROOT/n/p", "-fp")]
    {
        write_fstab(&site, &format!("state=ROOT/n/état,{options}"), "");
        fsck(&site, flag).ok();
        is_still_protected(&site, "state=n/état");
    }
    assert_eq!(site.run("ls n").ok().lines().count(), 1);
}

#[test]
fn nothing_is_made_or_reset_while_the_state_or_the_parity_is_not_mounted() {
    let site = site!();
    protect(&site, "state=n/state,parity_dir=p/parity");
    let options = "state=ROOT/n/state,parity_dir=ROOT/p/parity";
    for (point, warning) in [("n", "unprotected"), ("p", "parity_dir= is not used")] {
        site.run(&format!("mount -t tmpfs tmpfs {point}")).ok();
        write_fstab(&site, options, "");
        assert!(fsck(&site, "-p").ok().contains("clean"));
        site.run(&format!("umount {point}")).ok();
        is_still_protected(&site, "state=n/state");

        // Here fstab shows that a file system is missing.
        fs::rename(site.path(point), site.path("away")).unwrap();
        fs::create_dir(site.path(point)).unwrap();
        write_fstab(&site, options, &format!("tmpfs ROOT/{point} tmpfs defaults"));
        fsck(&site, "-fp").fails(0, &["not checked", "mount that first"]);
        fsck(&site, "-fy").fails(8, &["not checked"]);
        let mut mount = site.command("mount");
        Ran::of(
            mount.arg(site.path("m")).args(["-o", "ro"]).env("LIBMOUNT_FSTAB", site.path("fstab")),
        )
        .fails(0, &["is not mounted", warning]);
        site.run("umount m").ok();
        fs::remove_dir(site.path(point)).expect("nothing was made there");
        fs::rename(site.path("away"), site.path(point)).unwrap();
        is_still_protected(&site, "state=n/state");
    }
}

#[test]
fn systemd_is_told_to_mount_the_state_folder_before_the_check_and_the_mount() {
    let site = site!();
    site.install();
    let table = "LABEL=a-b /srv/a lullfs parity_dir=/ssd/p 0 2\nLABEL=a-b /b lullfs state=/var/x/s 0 0\n\
                 a /ssd ext4 nofail\nb /var ext4\nc:/ /var/x nfs\nd /home ext4\n";
    fs::write(site.path("fstab"), table).unwrap();
    site.run("env SYSTEMD_FSTAB=fstab root/etc/systemd/system-generators/lullfs n n n").ok();
    for unit in ["srv-a.mount", "b.mount", r"systemd-fsck@dev-disk-by\x2dlabel-a\x2db.service"] {
        let text = fs::read_to_string(site.path(format!("n/{unit}.d/lullfs.conf"))).unwrap();
        assert!(text.ends_with("After=systemd-remount-fs.service var.mount ssd.mount\n"), "{text}");
    }
}
