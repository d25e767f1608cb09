//! Log volumes: `format`, `check`, and real file systems on top.

use std::fs;
use std::os::unix::fs::FileExt;

use rustix::process::Signal;

use crate::harness::{Site, eventually, random_bytes, site};

#[test]
fn killed_daemon_leaves_a_clean_file_system_with_every_synced_file() {
    let site = site!("e2fsck");
    site.blank("disk", 128 << 20);
    site.run("lullfs format disk").ok();
    site.mount("disk m");
    site.write_files("m", 1);
    site.run("sync -f m").ok();
    let (daemon, path) = (site.daemon("m"), site.path("m/churn"));
    let churn = std::thread::spawn(move || {
        let data = random_bytes(2, 8 << 20);
        while fs::write(&path, &data).and_then(|()| fs::File::open(&path)?.sync_all()).is_ok() {}
    });
    eventually("the log wraps", || site.status("m").engine.log.unwrap().written_bytes > 200 << 20);
    daemon.signal(Signal::KILL);
    churn.join().unwrap();
    site.run("umount m").ok();
    site.run("lullfs check disk").ok();
    site.mount("disk m");
    site.check_files("m", 1);
    site.run("lullfs umount m").ok();
    site.run("lullfs export disk n -o state=state").ok();
    site.run("e2fsck -fn n/disk").ok();
}

#[test]
fn each_file_system_gives_freed_space_back() {
    let site = site!("mkfs.xfs", "mkfs.btrfs");
    site.blank("disk", 512 << 20);
    for fs in ["ext4", "xfs", "btrfs"] {
        site.run(&format!("lullfs format disk --force --fs {fs}")).ok();
        site.mount("disk m");
        assert_eq!(site.status("m").fstype.as_deref(), Some(fs));
        let live = || site.status("m").engine.log.unwrap().live_bytes;
        fs::write(site.path("m/big"), random_bytes(1, 40 << 20)).unwrap();
        site.run("sync -f m").ok();
        let before = live();
        fs::remove_file(site.path("m/big")).unwrap();
        eventually("discards arrive", || {
            site.run("sync -f m").ok();
            live() < before - (30 << 20)
        });
        site.run("lullfs umount m").ok();
        site.run("lullfs check disk").ok();
    }
}

#[test]
fn format_refuses_what_it_would_destroy() {
    let site = site!();
    site.ext4("disk", 64);
    site.run("lullfs format disk").fails(1, &["ext4", "--force"]);
    site.run("lullfs check disk").fails(1, &["not a log volume"]);
    site.run("lullfs format disk --force --fs xfs").fails(1, &["too small"]);
    site.mount("disk m");
    site.run("lullfs format disk --force").fails(1, &["disk"]);
    site.run("lullfs umount m").ok();
    site.run("lullfs format disk --force").ok();
    site.run("lullfs format disk").fails(1, &["log volume", "--force"]);
    // The last superblock survives this, and must not be taken for a volume.
    site.run("mkfs.ext4 -qF -Enodiscard disk 32M").ok();
    site.mount("disk m");
    assert_eq!(site.status("m").engine.volume, "plain");
}

#[test]
fn partition_table_over_an_old_volume_is_left_alone() {
    let site = site!();
    site.blank("disk", 64 << 20);
    site.run("lullfs format disk").ok();
    // As fdisk makes it: the first 440 bytes stay, and one partition starts at 1 MiB.
    let image = fs::OpenOptions::new().write(true).open(site.path("disk")).unwrap();
    image.write_all_at(&[0, 32, 33, 0, 0x83, 40, 32, 8, 0, 8, 0, 0, 0, 0xf0, 0, 0], 446).unwrap();
    image.write_all_at(&[0x55, 0xaa], 510).unwrap();
    image.write_all_at(&random_bytes(1, 8192), 1 << 20).unwrap();
    let before = fs::read(site.path("disk")).unwrap();
    site.run("lullfs mount disk m -o state=state").fails(1, &["partition"]);
    assert!(fs::read(site.path("disk")).unwrap() == before);
}

/// A volume with one file, and where in the image each block of that file is.
fn volume_with_a_file(site: &Site, data: &[u8]) -> (fs::File, Vec<u64>) {
    site.blank("disk", 64 << 20);
    site.run("lullfs format disk").ok();
    site.mount("disk m -o scrub=off");
    fs::write(site.path("m/file"), data).unwrap();
    site.run("lullfs umount m").ok();
    let image = fs::read(site.path("disk")).unwrap();
    let place = |block| image.chunks(4096).position(|own| own == block).unwrap() as u64 * 4096;
    let file = fs::OpenOptions::new().write(true).open(site.path("disk")).unwrap();
    (file, data.chunks(4096).map(place).collect())
}

#[test]
fn burst_is_repaired_by_a_read_and_by_a_scrub() {
    let (site, data) = (site!(), random_bytes(7, 200 << 10));
    let (image, places) = volume_with_a_file(&site, &data);
    for by_scrub in [false, true] {
        image.write_all_at(&[0xa5; 64 << 10], places[3] + 1000).unwrap();
        image.write_all_at(&[0; 4096], 0).unwrap();
        site.run("lullfs check disk").fails(3, &["faults found: 2, repairable: 2"]);
        site.mount("disk m -o scrub=off");
        if by_scrub {
            site.run("lullfs scrub start m").ok();
            site.run("lullfs scrub wait m").ok();
        } else {
            assert!(fs::read(site.path("m/file")).unwrap() == data);
        }
        eventually("it is repaired", || {
            let errors = site.status("m").engine.errors;
            errors.iter().any(|error| error.offset == places[3])
                && errors.iter().all(|error| error.repaired)
        });
        site.run("lullfs umount m").ok();
        site.run("lullfs check disk").ok();
    }
}

#[test]
fn damage_beyond_parity_gives_an_error() {
    let (site, data) = (site!(), random_bytes(7, 400 << 10));
    let (image, places) = volume_with_a_file(&site, &data);
    places.iter().for_each(|at| image.write_all_at(&[0; 9], *at).unwrap());
    site.run("lullfs check disk").fails(3, &["is damaged"]);
    site.mount("disk m");
    site.run("lullfs scrub wait m").fails(3, &["damage"]);
    assert!(site.run("lullfs errors m").ok().contains("mismatch at offset"));
    assert!(fs::read(site.path("m/file")).is_err());
}
