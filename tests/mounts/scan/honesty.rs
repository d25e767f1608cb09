//! A file that changes, moves or cannot be read is never called clean.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use lullfs::client::Obstacle;
use lullfs::host::extents::runs;
use rustix::process::{Signal, kill_process};

use super::{eicar, infected};
use crate::harness::{LULLFS, Ran, Site, eventually, random_bytes, site};

const LEN: usize = 1 << 20;

/// Runs a pass over the clean file `m/a/file`, with `meddle` between its reading and its verdict.
fn pass_with_meddling(site: &Site, meddle: impl FnOnce()) -> i32 {
    site.ext4("d", 32);
    site.mount_to_scan("scan=off,scan_timeout=5m");
    site.put("m/a/file", random_bytes(1, LEN));
    let engine = site.yara_pid();
    kill_process(engine, Signal::STOP).unwrap();
    site.run("lullfs scan start m").ok();
    eventually("the file has been read", || site.bytes_scanned().0 == LEN as u64);
    meddle();
    kill_process(engine, Signal::CONT).unwrap();
    site.run("lullfs scan wait m").code.unwrap()
}

#[test]
fn a_write_to_the_cache_after_the_reading_is_seen_even_with_the_time_put_back() {
    let site = site!();
    let code = pass_with_meddling(&site, || {
        let file = File::options().write(true).open(site.path("m/a/file")).unwrap();
        let modified = file.metadata().unwrap().modified().unwrap();
        file.write_all_at(&eicar(), 5).unwrap();
        file.set_modified(modified).unwrap();
    });
    assert_eq!((code, site.found()), (3, vec!["a/file".to_owned()]));
}

#[test]
fn a_file_is_followed_when_its_folder_is_renamed() {
    let site = site!();
    let code = pass_with_meddling(&site, || {
        site.put("m/a/new", eicar());
        fs::rename(site.path("m/a"), site.path("m/b")).unwrap();
    });
    assert_eq!((code, site.found()), (3, vec!["b/new".to_owned()]));
    assert_eq!(site.findings().scanner.unwrap().scanned_files, 2);
}

#[test]
fn a_file_that_is_deleted_meanwhile_is_no_failure() {
    let site = site!();
    assert_eq!(pass_with_meddling(&site, || fs::remove_dir_all(site.path("m/a")).unwrap()), 0);
}

#[test]
fn blocks_that_a_file_has_left_are_not_taken_for_the_file() {
    let site = site!();
    // Closing it would be a change, and the file might then be read again outside the pass.
    let mut held_open = None;
    let code = pass_with_meddling(&site, || {
        let open = |name| File::options().read(true).write(true).open(site.path(name)).unwrap();
        site.put("m/donor", vec![0; LEN]);
        let (file, donor) = (open("m/a/file"), open("m/donor"));
        donor.sync_all().unwrap();
        fs::remove_file(site.path("m/donor")).unwrap();
        let changed = file.metadata().unwrap().ctime_nsec();
        // What e4defrag does: the kernel's `move_extent`, with a donor and a count of blocks.
        let mut request = [(donor.as_raw_fd() as u64) << 32, 0, 0, LEN as u64 / 4096, 0];
        // SAFETY: the kernel reads and writes that structure, which has this size.
        let moved = unsafe { libc::ioctl(file.as_raw_fd(), 0xc028_660f, &raw mut request) };
        assert_eq!((moved, file.metadata().unwrap().ctime_nsec()), (0, changed));
        held_open = Some(file);
    });
    drop(held_open);
    assert_eq!((code, site.bytes_scanned().0), (0, 2 * LEN as u64), "it is read again");
}

#[test]
fn a_file_that_never_rests_is_listed_until_it_does() {
    let site = site!();
    site.ext4("d", 64);
    site.mount_to_scan("");
    site.put("m/busy", random_bytes(1, 16 << 20));
    let (file, over) =
        (File::options().write(true).open(site.path("m/busy")), AtomicBool::default());
    let (code, unscanned) = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !over.load(Ordering::Relaxed) {
                file.as_ref().unwrap().write_all_at(b"x", 0).unwrap();
                std::thread::sleep(Duration::from_micros(500));
            }
        });
        site.run("lullfs scan start m");
        let code = site.run("lullfs scan wait m").code;
        let unscanned = site.findings().unscanned;
        over.store(true, Ordering::Relaxed);
        (code, unscanned)
    });
    assert_eq!((code, unscanned[0].kind), (Some(4), Obstacle::Changing));
    eventually("it is scanned after all", || site.findings().unscanned.is_empty());
}

#[test]
fn an_unreadable_block_leaves_its_file_listed_and_the_rest_of_it_searched() {
    let site = site!();
    let mut bad = String::new();
    site.image_with(64, || {
        for (name, contents) in
            [("m/a", random_bytes(1, 3 * LEN)), ("m/b", infected(3 * LEN, 2 * LEN))]
        {
            site.put(name, contents);
            let file = File::open(site.path(name)).unwrap();
            file.sync_all().unwrap();
            bad += &format!("--bad {}+4096 ", runs(&file, 8192..8193).unwrap()[0].at.0);
        }
    });
    let disk = site.slow_disk(&bad);
    site.mount(&format!("{} m -o rules=rules.yar,scrub=off", disk.path));
    assert_eq!(
        (site.run("lullfs scan wait m").code, site.found()),
        (Some(3), vec!["b".to_owned()])
    );
    let unscanned = site.findings().unscanned;
    assert!(unscanned.len() == 2 && unscanned[0].reason.contains("byte 8192"), "{unscanned:?}");
    site.put("m/a", "mended");
    fs::remove_file(site.path("m/b")).unwrap();
    assert_eq!(site.pass(), 0);
    site.run("lullfs umount m").ok();
}

#[test]
fn rules_that_change_during_a_pass_are_applied_to_all_of_it() {
    let site = site!();
    let code = pass_with_meddling(&site, || {
        site.put("other.yar", super::rule("Start", &random_bytes(1, LEN)[..16]));
        site.run("lullfs set m rules=other.yar").ok();
    });
    assert_eq!((code, site.scan_task().passes), (3, 1));
}

#[test]
fn a_mount_of_one_folder_is_not_taken_for_the_whole() {
    let site = site!();
    site.image_with(16, || {
        site.put("m/a/good", "good");
        site.put("m/b/bad", eicar());
    });
    site.put("rules.yar", super::rule("Eicar", &eicar()));
    site.mount("d m -o scrub=off");
    site.run("mount --bind m/a n").ok();
    site.run("umount m").ok();
    site.run("lullfs set n rules=rules.yar").ok();
    let waited = Ran::of(site.command_for(3, LULLFS).args(["scan", "wait", "n"]));
    assert_ne!(waited.code, Some(0), "{}", waited.out);
    assert_eq!(site.status("n").engine.tasks["scan"].passes, 0);
}
