//! Passes, and what happens between them.

use std::fs::{self, File};
use std::time::Duration;

use lullfs::client::TaskState;
use rustix::mm::{MapFlags, MsyncFlags, ProtFlags, mmap, msync, munmap};

use super::{eicar, infected, rule};
use crate::harness::{eventually, random_bytes, site};

#[test]
fn verdicts_outlast_a_mount_and_only_what_changed_is_read_again() {
    let site = site!();
    site.image_with(64, || {
        site.write_files("m", 1);
        site.put("m/bad", infected(1 << 20, 9));
    });
    site.mount_to_scan("");
    assert_eq!(site.run("lullfs scan wait m").code, Some(3));
    let total = site.scan_task().total_bytes;
    assert!(site.bytes_scanned().0 >= total && total > 16 << 20);
    site.run("lullfs umount m").ok();

    site.mount_to_scan("scan=off");
    assert_eq!((site.found(), site.scan_task().passes), (vec!["bad".to_owned()], 1));
    assert_eq!((site.pass(), site.bytes_scanned()), (3, (0, 0)));
    assert_eq!(site.scan_task().done_bytes, total);
    site.put("m/bad", random_bytes(2, 8192));
    assert_eq!((site.pass(), site.bytes_scanned()), (0, (8192, 0)));
    site.run("lullfs umount m").ok();

    site.mount("d m -o state=elsewhere");
    site.put("m/behind-its-back", eicar());
    site.run("lullfs umount m").ok();
    site.mount_to_scan("");
    eventually("the change is found", || site.found() == ["behind-its-back"]);
    assert_eq!(site.scan_task().passes, 3);
}

#[test]
fn changes_are_scanned_as_they_settle_without_a_pass() {
    let site = site!();
    site.image_with(32, || site.put("m/mapped", [0; 8192]));
    site.mount_to_scan("");
    site.run("lullfs scan wait m").ok();
    site.put("m/a/b/new", eicar());
    eventually("a new file is found", || site.found() == ["a/b/new"]);
    fs::rename(site.path("m/a"), site.path("m/c")).unwrap();
    eventually("it is followed", || site.found() == ["c/b/new"]);
    fs::remove_dir_all(site.path("m/c")).unwrap();
    eventually("it is forgotten", || site.found().is_empty());

    // No event tells of this while the mapping lasts.
    let file = File::options().read(true).write(true).open(site.path("m/mapped")).unwrap();
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the mapping is new, and is used only within its length and until it is removed.
    unsafe {
        let memory = mmap(std::ptr::null_mut(), 8192, access, MapFlags::SHARED, file, 0).unwrap();
        memory.cast::<u8>().copy_from(eicar().as_ptr(), eicar().len());
        msync(memory, 8192, MsyncFlags::SYNC).unwrap();
        eventually("a store through a mapping is found", || site.found() == ["mapped"]);
        munmap(memory, 8192).unwrap();
    }
    assert_eq!(site.scan_task().passes, 1);
}

#[test]
fn a_pause_outlasts_a_mount_and_a_cancelled_pass_stays_undone() {
    let site = site!();
    site.image_with(32, || site.put("m/old", eicar()));
    site.mount_to_scan("scan=off");
    site.run("lullfs scan wait m").fails(1, &["lullfs scan start"]);
    site.run("lullfs scan pause m").ok();
    site.run("lullfs umount m").ok();
    site.mount_to_scan("");
    site.run("lullfs scan wait m").fails(5, &["paused"]);
    assert_eq!(site.scan_task().state, TaskState::Paused);

    // A clamd that says nothing holds the pass up for long enough to cancel it.
    let silent = std::os::unix::net::UnixListener::bind(site.path("socket")).unwrap();
    site.run("lullfs set m clamd=socket").ok();
    site.run("lullfs scan resume m").ok();
    eventually("the pass begins", || site.scan_task().state == TaskState::Running);
    site.run("lullfs set m clamd=off").ok();
    site.run("lullfs scan cancel m").ok();
    drop(silent);
    site.run("lullfs scan wait m").fails(5, &["cancelled"]);
    site.put("m/new", eicar());
    eventually("watching goes on", || !site.found().is_empty());
    std::thread::sleep(Duration::from_millis(500));
    assert_eq!(site.found(), ["new"]);
    assert_eq!((site.pass(), site.found().len()), (3, 2));
}

#[test]
fn a_clean_pass_does_not_answer_for_newer_rules() {
    let site = site!();
    site.image_with(32, || site.put("m/file", "not yet known"));
    site.mount_to_scan("scan=off");
    assert_eq!(site.pass(), 0);
    site.run("lullfs scan wait m").ok();
    site.put("rules.yar", rule("Newer", b"not yet known"));
    site.run("lullfs scan wait m").fails(1, &["present rules", "lullfs scan start"]);
    assert_eq!(site.pass(), 3);
}

#[test]
fn the_scrub_and_the_scan_share_their_reads() {
    let site = site!();
    let fill = || (0..40).for_each(|at| site.put(format!("m/{at}/a"), random_bytes(at, 2 << 20)));
    site.image_with(128, fill);
    let disk = site.slow_disk("");
    let before = disk.statistic(3);
    site.mount(&format!("{} m -o rules=rules.yar", disk.path));
    site.run("lullfs scan wait m").ok();
    site.run("lullfs scrub wait m").ok();
    let read = (disk.statistic(3) - before) * 512;
    assert!((128 << 20..140 << 20).contains(&read), "{read}");
    site.run("lullfs umount m").ok();
}
