//! Naming the files that hold unreadable blocks.

use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use lullfs::client::{Client, DamageReport};
use lullfs::host::extents::runs;

use crate::harness::{Site, eventually, random_bytes, site};

const BLOCK: u64 = 4096;

/// Where `offset` of a file lies on its disk.
fn place(path: &Path, offset: u64) -> u64 {
    let file = File::open(path).unwrap();
    file.sync_all().unwrap();
    runs(&file, offset..offset + 1).unwrap()[0].at.0
}

fn errors(site: &Site) -> Vec<DamageReport> {
    Client::at(site.path("m")).unwrap().errors().unwrap()
}

fn names_at(reports: &[DamageReport], offset: u64) -> Vec<(String, Option<u64>)> {
    let name = |report: &DamageReport| report.path.clone().or(report.no_path.clone()).unwrap();
    let there = reports.iter().filter(|report| report.offset == offset);
    let mut names: Vec<_> = there.map(|report| (name(report), report.file_offset)).collect();
    names.sort();
    names
}

fn damaged_files_are_named(site: &Site, mkfs: &str, reflinks: bool) {
    const SIZE: u64 = 512 << 20;
    site.blank("a.img", SIZE);
    site.run(&format!("{mkfs} a.img")).ok();
    site.mount("a.img m -o scrub=off");
    fs::create_dir_all(site.path("m/deep/er")).unwrap();
    let odd = site.path("m/deep").join(std::ffi::OsStr::from_bytes(b"\xff\x1b[2J\n"));
    fs::write(site.path("m/deep/er/big"), random_bytes(1, 1 << 20)).unwrap();
    fs::write(&odd, random_bytes(2, 10_000)).unwrap();
    fs::hard_link(&odd, site.path("m/deep/er/link")).unwrap();
    if reflinks {
        site.run("cp --reflink=always m/deep/er/big m/twin").ok();
    }
    let (big, small) = (place(&site.path("m/deep/er/big"), 7 * BLOCK), place(&odd, BLOCK));
    fs::remove_file(site.path("m/deep/er/link")).unwrap();
    site.run("lullfs umount m").ok();

    let free = SIZE - 9 * BLOCK;
    let disk =
        site.disk(&format!("--image a.img --bad {big}+8192 --bad {small}+512 --bad {free}+512"));
    site.mount(&format!("{} m", disk.path));
    site.run("lullfs scrub wait m").fails(3, &["damage"]);
    let file = |name: &str, offset| (format!("{}/{name}", site.path("m").display()), Some(offset));
    let mut holders = vec![file("deep/er/big", 7 * BLOCK)];
    holders.extend(reflinks.then(|| file("twin", 7 * BLOCK)));
    let reports = errors(site);
    assert_eq!(names_at(&reports, big), holders);
    assert_eq!(names_at(&reports, small), [file("deep/\\xff\x1b[2J\n", BLOCK)]);
    assert_eq!(names_at(&reports, free), [("in no file: free space".into(), None)]);
    assert_eq!(site.status("m").engine.errors, reports);
    let text = site.run("lullfs errors m").ok();
    assert!(text.contains("deep/er/big at byte 28672") && !text.contains('\x1b'), "{text}");

    fs::rename(site.path("m/deep/er/big"), site.path("m/moved")).unwrap();
    eventually("the new name is given", || {
        names_at(&errors(site), big)[0] == file("moved", 7 * BLOCK)
    });
    site.run("umount m").ok();
}

#[test]
fn unreadable_blocks_are_traced_to_their_files_on_ext4() {
    damaged_files_are_named(&site!(), "mkfs.ext4 -q -b4096 -Elazy_itable_init=0", false);
}

#[test]
fn unreadable_blocks_are_traced_to_every_file_that_shares_them_on_xfs() {
    damaged_files_are_named(&site!("mkfs.xfs"), "mkfs.xfs -q -m reflink=1", true);
}

#[test]
fn where_no_file_can_be_named_the_reason_is_given() {
    let site = site!("mkfs.btrfs");
    site.blank("a.img", 128 << 20);
    site.run("mkfs.btrfs -q a.img").ok();
    let disk = site.disk(&format!("--image a.img --bad {}+512", 127 << 20));
    for (command, reason) in [("mount", "free space"), ("export", "on an export")] {
        site.run(&format!("lullfs {command} {} m -o state=state", disk.path)).ok();
        site.run("lullfs scrub wait m").fails(3, &["damage"]);
        assert!(site.run("lullfs errors m").ok().contains(reason), "{command}");
        site.run("lullfs umount m").ok();
    }
}
