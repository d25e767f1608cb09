//! Every kind of file, on every kind of file system.

use std::ffi::OsStr;
use std::fs::{self, File, FileTimes};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, symlink};
use std::time::SystemTime;

use lullfs::host::extents::runs;
use rustix::fs::{FallocateFlags, Mode, OFlags, fallocate, mkdirat, openat};

use super::{eicar, infected};
use crate::harness::{Site, random_bytes, site};

const MIB: usize = 1 << 20;

#[test]
fn odd_files_are_scanned_or_passed_over_as_they_should_be() {
    let site = site!();
    site.ext4("d", 64);
    site.mount_to_scan("scan=off");
    site.put(OsStr::from_bytes(b"m/a \x1b[2J\n\xff,"), eicar());
    site.put("m/empty", "");
    site.put("m/first", infected(9000, 4090));
    fs::hard_link(site.path("m/first"), site.path("m/second")).unwrap();
    site.put("outside", eicar());
    for (target, link) in [("..", "m/up"), ("loop", "m/loop"), ("../outside", "m/out")] {
        symlink(target, site.path(link)).unwrap();
    }
    site.run("mkfifo m/pipe").ok();
    site.put("m/nest/covered", eicar());
    site.run("mount -t tmpfs none m/nest").ok();
    site.put("m/nest/foreign", eicar());
    // The string crosses the end of the first piece, and the last one lies beyond a terabyte.
    for (name, at) in [("m/seam", (32 << 20) - 30), ("m/sparse", 1 << 40), ("m/hollow", 0)] {
        let file = File::create(site.path(name)).unwrap();
        file.set_len(2 << 40).unwrap();
        file.write_all_at(&eicar()[..if at > 0 { 68 } else { 67 }], at).unwrap();
    }
    let (mut folder, name) = (File::open(site.path("m")).unwrap(), "x".repeat(250));
    for _ in 0..20 {
        mkdirat(&folder, &name, Mode::RWXU).unwrap();
        folder = openat(&folder, &name, OFlags::CLOEXEC, Mode::empty()).unwrap().into();
    }
    let flags = OFlags::CREATE | OFlags::WRONLY | OFlags::CLOEXEC;
    rustix::io::write(openat(folder, "deep", flags, Mode::empty()).unwrap(), &eicar()).unwrap();

    assert_eq!(site.pass(), 3);
    let deep = format!("{name}/").repeat(20) + "deep";
    let odd = "a \x1b[2J\n\\xff,";
    assert_eq!(site.found(), [odd, "first", "nest/covered", "seam", "second", "sparse", &deep]);
    assert_eq!(site.findings().unscanned, []);
    let task = site.scan_task();
    assert!(task.done_bytes == task.total_bytes && task.total_bytes > 6 << 40, "{task:?}");
    for command in ["lullfs scan findings m", "lullfs status m"] {
        let text = site.run(command).ok();
        assert!(text.contains(r"a \u{1b}[2J\n\xff,: Eicar") && !text.contains('\x1b'), "{text}");
    }
    let json: serde_json::Value = site.run("lullfs scan findings m --json").ok().parse().unwrap();
    assert_eq!((&json["version"], &json["findings"][0]["rule"]), (&1.into(), &"Eicar".into()));
    site.run("umount m/nest").ok();
}

#[test]
fn a_signature_that_straddles_two_distant_extents_is_found() {
    let site = site!();
    site.ext4("d", 256);
    site.mount_to_scan("scan=off");
    // Cutting the middle out of a file leaves its ends where they were.
    let (file, contents) =
        (File::create(site.path("m/split")).unwrap(), infected(2 * MIB, MIB - 34));
    fallocate(&file, FallocateFlags::empty(), 0, 66 << 20).unwrap();
    file.write_all_at(&contents[..MIB], 0).unwrap();
    file.write_all_at(&contents[MIB..], 65 << 20).unwrap();
    fallocate(&file, FallocateFlags::COLLAPSE_RANGE, 1 << 20, 64 << 20).unwrap();
    let seam = runs(&file, (1 << 20) - 1..(1 << 20) + 1).unwrap();
    assert!(seam[0].at.0.abs_diff(seam[1].at.0) > 1 << 20, "{seam:?}");
    drop(file);
    assert_eq!((site.pass(), site.found()), (3, vec!["split".to_owned()]));
    assert_eq!(site.bytes_scanned(), (2 << 20, 2 << 20), "it is streamed, and then confirmed");
}

/// `make` is given the name of the image.
fn scans_freshly_written_files(site: &Site, make: &str, options: &str, is_streamed: bool) {
    site.blank("d", 400 << 20);
    site.run(&format!("{make} d")).ok();
    site.mount_to_scan(&format!("scan=off,{options}"));
    site.write_files("m", 1);
    site.put("m/tiny", eicar());
    site.put("m/a/b/tail", infected(70_001, 70_001 - 68));
    site.put("m/squeezable", [vec![b'a'; 300_000], eicar(), vec![b'b'; 300_000]].concat());
    // What a deleted file has left in blocks that are only reserved is no part of the new file.
    site.put("m/old", infected(MIB, 5000));
    site.run("sync -f m").ok();
    fs::remove_file(site.path("m/old")).unwrap();
    site.run("sync -f m").ok();
    site.run("fallocate -l 8M m/reserved").ok();
    // On the disk it is still clean.
    let rewritten = File::options().write(true).open(site.path("m/1-40")).unwrap();
    rewritten.write_all_at(&eicar(), 777).unwrap();
    drop(rewritten);
    assert_eq!(site.pass(), 3, "{make}");
    assert_eq!(site.found(), ["1-40", "a/b/tail", "squeezable", "tiny"], "{make}");
    assert_eq!(site.findings().unscanned, []);
    let (streamed, ordinary) = site.bytes_scanned();
    assert_eq!(streamed > ordinary, is_streamed, "{make}: {streamed} and {ordinary}");
    site.run("lullfs umount m").ok();
    fs::remove_file(site.path("d")).unwrap();
}

#[test]
fn ext4_is_scanned_in_each_of_its_forms() {
    let site = site!();
    scans_freshly_written_files(&site, "mkfs.ext4 -q -b1024 -Oinline_data -I512", "", true);
    scans_freshly_written_files(&site, "mkfs.ext4 -q -b4096", "data=journal", false);
}

#[test]
fn xfs_and_btrfs_are_scanned() {
    let site = site!("mkfs.xfs", "mkfs.btrfs");
    scans_freshly_written_files(&site, "mkfs.xfs -q", "", true);
    scans_freshly_written_files(&site, "mkfs.btrfs -q", "compress-force=zlib", false);
}

#[test]
fn a_file_of_more_extents_than_the_stream_takes_at_once_is_read_to_its_end() {
    let site = site!();
    site.ext4("d", 64);
    site.mount_to_scan("scan=off");
    let file = File::create(site.path("m/sieve")).unwrap();
    (0..5000).for_each(|index| file.write_all_at(b"x", index * 8192).unwrap());
    assert_eq!(site.pass(), 0);
    assert!(site.bytes_scanned() == (4999 * 4096 + 1, 0), "{:?}", site.bytes_scanned());
}

#[test]
fn a_log_volume_is_scanned() {
    scans_freshly_written_files(&site!(), "lullfs format", "", true);
}

#[test]
fn a_scan_changes_no_access_time_and_fills_no_cache() {
    let site = site!("fincore");
    let names = ["m/folder/clean", "m/folder/infected", "m/folder"];
    site.image_with(64, || {
        site.put(names[0], random_bytes(1, 8 * MIB));
        site.put(names[1], infected(8 * MIB, 100));
    });
    for options in ["strictatime", "strictatime,data=journal,state=other"] {
        site.mount_to_scan(&format!("scan=off,{options}"));
        let long_ago = FileTimes::new().set_accessed(SystemTime::UNIX_EPOCH);
        for name in names {
            File::open(site.path(name)).unwrap().set_times(long_ago).unwrap();
        }
        assert_eq!(site.pass(), 3);
        for name in names {
            let accessed = site.path(name).metadata().unwrap().accessed().unwrap();
            assert_eq!(accessed, SystemTime::UNIX_EPOCH, "{name} with {options}");
        }
        let cached = site.run(&format!("fincore -nr -o PAGES {} {}", names[0], names[1])).ok();
        assert_eq!(cached, "0\n0\n", "{options}");
        site.run("lullfs umount m").ok();
    }
}
