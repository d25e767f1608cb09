//! A device that changes its size under a mount.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::harness::{Loop, Site, eventually, random_bytes, site};

fn resize(site: &Site, mib: u64) {
    site.run(&format!("truncate -s {mib}M a.img")).ok();
}

fn warns_of(site: &Site, words: &str) -> bool {
    site.status("m").warnings.iter().any(|warning| warning.contains(words))
}

#[test]
fn a_file_system_grows_with_its_device_unasked() {
    let site = site!("mkfs.btrfs");
    site.blank("a.img", 120 << 20);
    site.run("mkfs.btrfs -q a.img").ok();
    let disk = Loop::over(&site, "a.img");
    site.mount(&format!("{} m -o scrub=off", disk.0));
    resize(&site, 400);
    site.run(&format!("losetup --set-capacity {}", disk.0)).ok();
    eventually("the loop device grew", || site.attribute("m", "size") == (400 << 11).to_string());
    site.run("btrfs filesystem resize max m").ok();
    site.run("dd if=/dev/zero of=m/file bs=1M count=130 conv=fsync").ok();
    site.run("lullfs umount m").ok();
    site.run(&format!("btrfs check {}", disk.0)).ok();
}

/// The last group of checksums is a part of one at first: of zeros, or of data.
#[test]
fn new_space_is_protected_like_the_old_even_if_the_daemon_is_killed() {
    let site = site!();
    for (seed, is_zeros, is_killed) in [(1, true, false), (2, false, false), (3, true, true)] {
        let mut bytes = random_bytes(seed, 11 << 20);
        bytes[3 << 20..4 << 20].iter_mut().for_each(|byte| *byte *= u8::from(!is_zeros));
        fs::write(site.path("a.img"), &bytes[..4 << 20]).unwrap();
        let export = format!("lullfs export a.img m -o parity,state=state{seed}");
        site.run(&export).ok();
        site.run("lullfs scrub wait m").ok();
        let image = || File::options().write(true).open(site.path("a.img")).unwrap();
        image().write_all_at(&bytes[4 << 20..], 4 << 20).unwrap();
        eventually("it grew", || site.path("m/disk").metadata().unwrap().len() == 11 << 20);
        bytes[5 << 20..7 << 20].fill(7);
        let disk = File::options().write(true).open(site.path("m/disk")).unwrap();
        disk.write_all_at(&bytes[5 << 20..7 << 20], 5 << 20).and(disk.sync_data()).unwrap();
        drop(disk);
        if is_killed {
            let daemon = site.daemon("m");
            daemon.signal(rustix::process::Signal::KILL);
            daemon.await_end();
            site.run("umount m").ok();
            site.run(&export).ok();
        }
        site.run("lullfs scrub start m").ok();
        site.run("lullfs scrub wait m").ok();
        site.run("lullfs umount m").ok();

        for block in [800, 1100, 2500] {
            image().write_all_at(b"rot", block << 12).unwrap();
        }
        site.run(&export).ok();
        let integrity = site.status("m").engine.integrity.unwrap();
        assert_eq!((integrity.protected_bytes, integrity.doubt), (11 << 20, None), "seed {seed}");
        site.run("lullfs scrub start m").ok();
        site.run("lullfs scrub wait m").fails(3, &[]);
        site.run("lullfs repair m").ok();
        assert!(fs::read(site.path("m/disk")).unwrap() == bytes, "seed {seed}");
        site.run("lullfs umount m").ok();
    }
}

#[test]
fn growth_waits_for_a_mirror_and_what_cannot_be_followed_is_a_warning() {
    let site = site!();
    site.blank("a.img", 4 << 20);
    site.run("lullfs export a.img m -o state=state").ok();
    site.run("lullfs mirror start m first.img").ok();
    resize(&site, 8);
    eventually("it warned", || warns_of(&site, "until the mirror is finished"));
    site.run("lullfs mirror finish m").ok();
    eventually("it grew", || site.status("m").engine.size_bytes == 8 << 20);
    site.run("lullfs mirror start m second.img").ok();
    site.run("lullfs mirror finish m").ok();
    assert_eq!(site.run("stat -c %s first.img second.img").ok(), "4194304\n8388608\n");
    resize(&site, 6);
    eventually("it warned", || warns_of(&site, "has shrunk"));
    site.run("lullfs umount m").ok();

    resize(&site, 128);
    site.run("lullfs format a.img --fs none").ok();
    site.run("lullfs export a.img m -o state=state,scrub=off").ok();
    resize(&site, 256);
    eventually("it warned", || warns_of(&site, "a log volume keeps the size"));
}
