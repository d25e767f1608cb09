//! Log volumes: `format`, `check`, and real file systems on top.

use std::fs;
use std::os::unix::fs::FileExt;

use rustix::process::Signal;

use crate::harness::{LULLFS, Ran, Site, eventually, random_bytes, site};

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

fn overwrite(site: &Site, at: u64, bytes: &[u8]) {
    let image = fs::OpenOptions::new().write(true).open(site.path("disk")).unwrap();
    image.write_all_at(bytes, at).unwrap();
}

/// Leaves in `kept` a volume of 64 MiB that holds the file `file`. Returns that file's contents.
fn keep_a_volume(site: &Site) -> Vec<u8> {
    let data = random_bytes(3, 3 << 20);
    site.blank("kept", 64 << 20);
    site.run("lullfs format kept").ok();
    site.mount("kept m -o scrub=off");
    fs::write(site.path("m/file"), &data).unwrap();
    site.run("lullfs umount m").ok();
    data
}

fn shell(site: &Site, script: &str) {
    Ran::of(site.command("sh").args(["-ec", script])).ok();
}

const ZERO_START: &str = "dd if=/dev/zero of=disk bs=1M count=1 conv=notrunc";
const ZERO_END: &str = "dd if=/dev/zero of=disk bs=1M seek=63 count=1 conv=notrunc";
const GROW: &str = "truncate -s 300M disk";

#[test]
fn volume_opens_and_is_not_blank_whatever_was_written_over_its_ends() {
    let site = site!("sgdisk", "partx");
    let data = keep_a_volume(&site);
    let mbr = r"printf '\125\252' | dd of=disk bs=1 seek=510 conv=notrunc";
    let accidents: [&[&str]; 9] = [
        &["sgdisk -o disk"],
        &["sgdisk -n 1:0:+20M -n 2:0:0 disk"],
        &["sgdisk -n 1:0:0 disk", "sgdisk -m 1 disk"],
        &[ZERO_START, ZERO_END],
        &[GROW, ZERO_START],
        &[GROW, mbr],
        &[GROW, "sgdisk -n 1:0:0 disk"],
        &[ZERO_START, ZERO_END, GROW],
        &[GROW, "dd if=/dev/zero of=disk bs=1M count=2 conv=notrunc"],
    ];
    for accident in accidents.map(|steps| steps.join("; ")) {
        println!("{accident}");
        shell(&site, &format!("cp kept disk; {accident}; cp disk before"));
        site.run("lullfs format disk").fails(1, &["already holds a log volume"]);
        site.run("lullfs check disk").fails(3, &["repair"]);
        site.run("cmp disk before").ok();
        site.try_mount("disk m").fails(0, &["warning", "superblock"]);
        assert!(fs::read(site.path("m/file")).unwrap() == data);
        site.run("lullfs scrub start m").ok();
        site.run("lullfs scrub wait m").ok();
        site.run("lullfs umount m").ok();
        site.run("lullfs check disk").ok();
        site.run("rm -r state").ok();
    }
    shell(&site, "cp kept disk; sgdisk -n 1:0:0 disk");
    let disk = site.disk("--image disk --sector 512");
    site.try_mount(&format!("{} m", disk.path)).fails(0, &["unused partition table"]);
    assert!(fs::read(site.path("m/file")).unwrap() == data);
}

#[test]
fn volume_under_another_signature_is_left_alone_until_the_named_command_recovers_it() {
    let site = site!("sgdisk", "partx", "mkswap", "wipefs");
    let data = keep_a_volume(&site);
    let accidents = [
        "mkswap disk",
        "sgdisk -n 1:40M:0 disk; mkfs.ext4 -qF -Eoffset=41943040,nodiscard disk 16M",
        "sgdisk -n 1:0:0 disk; dd if=/dev/urandom of=disk bs=4k seek=256 count=2 conv=notrunc",
        "truncate -s 300M disk; dd if=/dev/urandom of=disk bs=1M count=1 conv=notrunc",
    ];
    for accident in accidents {
        println!("{accident}");
        shell(&site, &format!("cp kept disk; {accident}; cp disk before"));
        site.run("lullfs format disk").fails(1, &["log volume", "--force"]);
        site.run("lullfs check disk").fails(1, &["not a log volume", "wipefs"]);
        site.run("lullfs export disk m -o state=state").fails(0, &["warning", "wipefs"]);
        assert_eq!(site.status("m").engine.volume, "plain");
        site.run("lullfs umount m").ok();
        // The command must stand any name.
        shell(&site, r#"ln -f disk "Jo's disk""#);
        let refusal =
            Ran::of(site.command(LULLFS).args(["mount", "Jo's disk", "m", "-ostate=state"]));
        assert_eq!(refusal.code, Some(1));
        site.run("cmp disk before").ok();
        shell(&site, refusal.err.rsplit('`').nth(1).unwrap());
        site.mount("disk m");
        assert!(fs::read(site.path("m/file")).unwrap() == data);
        site.run("lullfs umount m").ok();
    }
}

#[track_caller]
fn is_plain(site: &Site) {
    site.run("lullfs check disk").fails(1, &["not a log volume"]);
    site.run("lullfs export disk m -o state=state").ok();
    assert_eq!(site.status("m").engine.volume, "plain");
    site.run("lullfs umount m").ok();
}

#[test]
fn later_file_system_is_not_taken_for_the_volume_even_without_its_superblock() {
    let site = site!("mkfs.xfs", "mkfs.btrfs");
    let makers = [("ext4 -qF -Enodiscard", 0), ("xfs -qfK", 0), ("btrfs -qfK", 64 << 10)];
    for (maker, superblock) in makers {
        println!("{maker}");
        site.blank("disk", 400 << 20);
        site.run("lullfs format disk").ok();
        site.run(&format!("mkfs.{maker} disk")).ok();
        assert!(!site.try_mount("disk m").err.contains("log volume"));
        assert_eq!(site.status("m").engine.volume, "plain");
        site.run("lullfs umount m").ok();
        overwrite(&site, superblock, &[0; 4096]);
        is_plain(&site);
    }
}

#[test]
fn image_of_a_volume_in_a_file_or_a_partition_is_not_taken_for_the_disk() {
    let site = site!("sgdisk");
    keep_a_volume(&site);
    let image = fs::read(site.path("kept")).unwrap();
    shell(&site, "mkdir tree; cp kept tree; mkfs.ext4 -qF -dtree disk 100M");
    is_plain(&site);
    overwrite(&site, 0, &[0; 1 << 20]);
    is_plain(&site);
    for at in [1 << 20, 2 << 20, 36 << 20] {
        site.blank("disk", 100 << 20);
        overwrite(&site, at, &image);
        is_plain(&site);
        site.run(&format!("sgdisk -n 1:{}:+60M disk", at / 512)).ok();
        is_plain(&site);
    }
}

#[test]
fn volumes_of_the_first_release_open_without_their_superblocks() {
    let site = site!("tar");
    for name in ["log-closed", "log-crashed"] {
        let archive = format!("{}/tests/fixtures/v1/{name}.tar.gz", env!("CARGO_MANIFEST_DIR"));
        Ran::of(site.command("tar").args(["-xf", &archive])).ok();
        site.run("mv disk kept").ok();
        let (size, mut first) = (site.path("kept").metadata().unwrap().len(), None);
        for (lost, growth) in
            [(&[][..], 0), (&[0, size - 4096], 0), (&[0], 99), (&[0, size - 4096], 99)]
        {
            shell(&site, &format!("cp kept disk; truncate -s +{growth}M disk"));
            lost.iter().for_each(|at| overwrite(&site, *at, &[0; 4096]));
            site.run("lullfs export disk m -o state=fresh,scrub=off").ok();
            assert_eq!(site.status("m").engine.volume, "log");
            let found = fs::read(site.path("m/disk")).unwrap();
            assert!(
                found.starts_with(first.get_or_insert_with(|| found.clone())),
                "{name} {lost:?}"
            );
            site.run("lullfs umount m").ok();
        }
    }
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
