//! The scrub, and what is remembered of it.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::time::Duration;

use lullfs::client::TaskState;
use rustix::process::Signal;

use crate::harness::{eventually, site};

const READS: usize = 1;

#[test]
fn under_load_it_finds_bad_sectors_and_then_leaves_the_disk_alone() {
    let site = site!();
    site.ext4("a.img", 256);
    let (first, second) = ((200 << 20) + 512, (250 << 20) + 8192);
    let disk = site.disk(&format!("--image a.img --bad {first} --bad {second}+8K"));
    let script = "#!/bin/sh\necho $1 $LULLFS_OFFSET $LULLFS_UNREPAIRED >> \"$2/../events\"\n";
    fs::write(site.path("hook"), script).unwrap();
    fs::set_permissions(site.path("hook"), fs::Permissions::from_mode(0o755)).unwrap();
    site.mount(&format!("{} m -o on_event=hook,slowdown=50%", disk.path));
    std::thread::scope(|scope| {
        let wait = scope.spawn(|| site.run("lullfs scrub wait m"));
        let file = File::create(site.path("m/load")).unwrap();
        while !wait.is_finished() {
            file.write_all_at(&[7; 8192], fastrand::u64(..1 << 20)).and(file.sync_data()).unwrap();
            std::thread::sleep(Duration::from_millis(100));
        }
        wait.join().unwrap().fails(3, &["damage"]);
    });
    let found = || {
        site.status("m")
            .engine
            .errors
            .iter()
            .map(|error| (error.offset, error.length))
            .collect::<Vec<_>>()
    };
    assert_eq!(found(), [(first - 512, 4096), (second, 8192)]);
    assert_eq!(site.status("m").foreign_traffic, 0);
    assert!(site.run("lullfs errors m").ok().contains(&format!("unreadable at offset {second}")));
    let events = || fs::read_to_string(site.path("events")).unwrap_or_default();
    eventually("the program hears of the pass", || events().contains("pass 2"));
    assert!(events().contains(&format!("damage {}", first - 512)));

    site.run("lullfs umount m").ok();
    site.mount(&format!("{} m", disk.path));
    assert_eq!(found().len(), 2);
    site.run("lullfs scrub wait m").fails(3, &["damage"]);
    // ext4 reads its bitmaps soon after mounting.
    eventually("no more is read", || {
        let reads = disk.statistic(READS);
        std::thread::sleep(Duration::from_secs(2));
        disk.statistic(READS) == reads
    });
    assert_eq!(site.scrub("m").passes, 1);
}

#[test]
fn progress_survives_umount_and_kill_9() {
    let site = site!();
    site.ext4("a.img", 16 << 10);
    let disk = site.disk("--image a.img");
    let mount = || site.mount(&format!("{} m", disk.path));
    mount();
    eventually("it advances", || site.scrub("m").done_bytes > 32 << 20);
    site.run("lullfs scrub pause m").ok();
    site.run("lullfs scrub wait m").fails(5, &["paused"]);
    let paused_at = site.scrub("m").done_bytes;
    site.run("lullfs umount m").ok();
    mount();
    assert_eq!(site.scrub("m").state, TaskState::Paused);
    assert!(site.scrub("m").done_bytes >= paused_at);

    site.run("lullfs scrub resume m").ok();
    eventually("it advances", || site.scrub("m").done_bytes > paused_at + (64 << 20));
    let reached = site.scrub("m").done_bytes;
    // Of the next two saves, the second was begun after this.
    let progress = site.path(site.status("m").state.unwrap()).join("progress");
    for _ in 0..2 {
        let before = fs::read(&progress).unwrap();
        eventually("it is saved unasked", || fs::read(&progress).unwrap() != before);
    }
    site.daemon("m").signal(Signal::KILL);
    site.run("umount m").ok();
    mount();
    let scrub = site.scrub("m");
    assert!(scrub.done_bytes >= reached && (scrub.state, scrub.passes) == (TaskState::Running, 0));
    site.run("lullfs scrub cancel m").ok();
    site.run("lullfs scrub wait m").fails(5, &["cancelled"]);
}

#[test]
fn reads_that_bypass_lullfs_are_noticed() {
    let site = site!();
    let disk = site.disk("--size 64G");
    site.run(&format!("lullfs export {} m -o state=state", disk.path)).ok();
    site.run("dd if=m/disk of=m/disk bs=1M count=8 seek=100 conv=fsync").ok();
    eventually("it advances", || site.scrub("m").done_bytes > 64 << 20);
    assert_eq!(site.status("m").foreign_traffic, 0);
    eventually("they are noticed", || {
        site.run(&format!("dd if={} of=/dev/null iflag=direct bs=64K count=16", disk.path)).ok();
        site.status("m").foreign_traffic > 0
    });
}

#[test]
fn writes_to_another_partition_are_noticed() {
    let site = site!("addpart");
    let disk = site.disk("--size 64G");
    for (number, start) in [(1, 2048), (2, 100 << 20)] {
        site.run(&format!("addpart {} {number} {start} {}", disk.path, 20 << 20)).ok();
    }
    site.run(&format!("lullfs export {}p1 m -o state=state", disk.path)).ok();
    eventually("it advances", || site.scrub("m").done_bytes > 64 << 20);
    assert_eq!(site.status("m").foreign_traffic, 0);
    eventually("they are noticed", || {
        site.run(&format!(
            "dd if=/dev/zero of={}p2 oflag=direct conv=nocreat bs=64K count=16",
            disk.path
        ))
        .ok();
        site.scrub("m").stalled.is_some() && site.status("m").foreign_traffic > 0
    });
}

#[test]
fn a_renamed_image_keeps_its_state_and_a_clone_gets_its_own() {
    let site = site!();
    site.ext4("a.img", 32);
    site.run("cp a.img clone.img").ok();
    site.mount("a.img m");
    site.run("lullfs scrub wait m").ok();
    site.mount("clone.img n -o scrub=off");
    assert_eq!(site.scrub("n").passes, 0);
    site.run("lullfs umount m").ok();
    site.run("mv a.img b.img").ok();
    site.mount("b.img m -o scrub=off");
    assert_eq!(site.scrub("m").passes, 1);
}

#[test]
fn a_damaged_full_or_missing_state_folder_does_not_stop_the_mount() {
    let site = site!();
    site.ext4("a.img", 32);
    site.run("mount -t tmpfs -o size=64k tmpfs n").ok();
    site.mount("a.img m -o state=n");
    let folder = site.path(site.status("m").state.unwrap());
    site.run("lullfs umount m").ok();
    for name in ["progress", "origin.json"] {
        fs::write(folder.join(name), "rubbish").unwrap();
    }
    site.try_mount("a.img m -o state=n").fails(0, &["progress", "damaged"]);
    site.run("lullfs scrub wait m").ok();

    fs::write(site.path("n/filler"), [0; 1 << 17]).unwrap_err();
    site.run("lullfs scrub start m").ok();
    site.run("lullfs scrub wait m").ok();
    let complains = || site.run("lullfs status m").ok().contains("not being saved");
    eventually("it says so", complains);
    fs::remove_file(site.path("n/filler")).unwrap();
    eventually("it recovers", || !complains());
    site.run("lullfs umount m").ok();

    site.try_mount("a.img m -o state=a.img/state").fails(0, &["will not be saved"]);
    site.run("lullfs scrub wait m").ok();
}

#[test]
fn a_frozen_state_folder_holds_up_no_request() {
    let site = site!("fsfreeze");
    site.ext4("a.img", 64);
    site.ext4("state.img", 16);
    site.run("mount state.img n").ok();
    site.mount("a.img m -o state=n,scrub=off");
    site.run("fsfreeze --freeze n").ok();
    let steps = [
        "lullfs scrub start m",
        "dd if=/dev/zero of=m/file count=99 conv=fsync",
        "lullfs scrub wait m",
    ];
    let results = steps.map(|step| site.run(step));
    site.run("fsfreeze --unfreeze n").ok();
    results.into_iter().for_each(|result| drop(result.ok()));
}
