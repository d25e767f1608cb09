use std::fs;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::process::Stdio;

use lullfs::client::{MirrorPhase, TaskState};
use lullfs::host::mounting::system_program;
use rustix::process::Signal;

use super::{Loop, Running, assert_same_files, export, mirror, patch, task};
use crate::harness::{LULLFS, Ran, Site, eventually, random_bytes, site};

fn postmark(site: &Site) -> Running {
    let mut command = system_program("postmark");
    command.stdin(Stdio::piped());
    let mut running = Running::start(site, command);
    let script = "set location m\nset number 1500\nset subdirectories 10\n\
                  set transactions 100000000\nrun\nquit\n";
    running.0.stdin.take().unwrap().write_all(script.as_bytes()).unwrap();
    eventually("Postmark runs", || {
        fs::read_dir(site.path("m/s9")).is_ok_and(|own| own.count() > 50)
    });
    running
}

/// One mirror is finished in mid-stride, and one with Postmark held so that files can be compared.
fn mirror_under_postmark(site: &Site) {
    site.mount("disk m -o scrub=off,commit=1");
    site.write_files("m", 1);
    let load = postmark(site);
    site.run("lullfs mirror start m busy").ok();
    site.run("sync -f m").ok();
    site.run("lullfs mirror finish m").ok();
    site.run("e2fsck -fn busy").ok();

    site.run("lullfs mirror start m held").ok();
    site.run("sync -f m").ok();
    site.run("lullfs mirror wait m").ok();
    site.write_files("m", 2);
    load.signal(Signal::STOP);
    let state = || fs::read_to_string(format!("/proc/{}/stat", load.0.id())).unwrap();
    eventually("Postmark has stopped", || state().contains(") T"));
    site.run("lullfs mirror finish m").ok();
    site.run("e2fsck -fn held").ok();
    assert_same_files(site, "held", "");
    let done = task(site);
    assert_eq!((done.state, done.passes, done.done_bytes), (TaskState::Idle, 2, done.total_bytes));
}

#[test]
fn a_mirror_under_postmark_passes_fsck_and_has_the_same_files() {
    let site = site!("postmark", "e2fsck");
    site.ext4("disk", 160);
    mirror_under_postmark(&site);
}

#[test]
fn a_mirror_of_a_log_volume_under_postmark_mounts_without_lullfs() {
    let site = site!("postmark", "e2fsck");
    site.blank("disk", 256 << 20);
    site.run("lullfs format disk").ok();
    mirror_under_postmark(&site);
}

#[test]
fn xfs_and_btrfs_are_copied_with_their_unflushed_files() {
    let site = site!("mkfs.xfs", "mkfs.btrfs");
    for (kind, options, check) in
        [("xfs", ",nouuid", "xfs_repair -n"), ("btrfs", "", "btrfs check")]
    {
        site.blank(kind, 320 << 20);
        site.run(&format!("mkfs.{kind} -q {kind}")).ok();
        site.mount(&format!("{kind} m -o scrub=off"));
        site.run("lullfs mirror start m copy --force").ok();
        site.write_files("m", 3);
        site.run("lullfs mirror finish m").ok();
        site.run("lullfs umount m").ok();
        site.run(&format!("mount -o loop{options} copy n")).ok();
        site.check_files("n", 3);
        site.run("umount n").ok();
        site.run(&format!("{check} copy")).ok();
        eventually("the loop device has gone", || site.run("losetup -j copy").ok().is_empty());
    }
}

#[test]
fn an_image_stays_sparse_and_a_device_gets_its_zeros() {
    let site = site!();
    // It ends within a sector of the device.
    let size = (40 << 20) + 1536;
    site.blank("disk", size);
    [0, 5 << 20, size - 700].into_iter().for_each(|offset| patch(&site, "disk", offset, 700));
    fs::write(site.path("old"), random_bytes(1, 48 << 20)).unwrap();
    let device = Loop::over(&site, "-b4096 old");
    export(&site, "disk m");
    for target in ["image", &device.0] {
        site.run(&format!("lullfs mirror start m {target} --force")).ok();
        patch(&site, "m/disk", 9 << 20, 4 << 20);
        site.run("lullfs mirror wait m").ok();
        assert_eq!(mirror(&site).phase, MirrorPhase::Following);
        patch(&site, "m/disk", 20_000_001, 9999);
        site.run("fallocate -p -o 9M -l 2M m/disk").ok();
        site.run("dd if=/dev/zero of=m/disk bs=1M seek=11 count=2 conv=notrunc").ok();
        site.run("lullfs mirror finish m").ok();
        site.run(&format!("cmp -n {size} disk {target}")).ok();
    }
    let image = site.path("image").metadata().unwrap();
    assert_eq!((image.len(), image.mode() & 0o777), (size, 0o600));
    assert!(image.blocks() * 512 < 256 << 10, "{} sectors", image.blocks());
}

#[test]
fn unreadable_blocks_are_listed_and_the_rest_is_copied() {
    let site = site!();
    fs::write(site.path("image"), random_bytes(2, 32 << 20)).unwrap();
    let disk = site.disk("--image image --bad 8192000");
    export(&site, &format!("{} m", disk.path));
    site.run("lullfs mirror start m copy").ok();
    for action in ["wait", "finish"] {
        let ran = site.run(&format!("lullfs mirror {action} m"));
        assert_eq!(ran.out, "unreadable at offset 8192000, length 4096\n");
        ran.fails(3, &["could not be read"]);
    }
    let mut expected = random_bytes(2, 32 << 20);
    expected[8_192_000..][..4096].fill(0);
    assert!(fs::read(site.path("copy")).unwrap() == expected);
    site.run("lullfs umount m").ok();
    export(&site, &format!("{} m", disk.path));
    assert_eq!(mirror(&site).unreadable[0].offset, 8_192_000);
    site.run("lullfs umount m").ok();
}

#[test]
fn a_mirror_is_steered_and_an_unfinished_one_cannot_be_mounted() {
    let site = site!();
    site.ext4("disk", 32);
    site.mount("disk m -o scrub=off,idle=off,slowdown=0");
    for action in ["wait", "finish", "pause", "resume"] {
        site.run(&format!("lullfs mirror {action} m")).fails(1, &["mirror start"]);
    }
    let name = std::ffi::OsStr::from_bytes(b"a, \x1b[2J\xff");
    let start = || Ran::of(site.command(LULLFS).args(["mirror", "start", "m"]).arg(name));
    start().ok();
    start().ok();
    site.run("lullfs mirror start m other").fails(1, &["already under way", "\\u{1b}"]);
    assert!(!site.run("lullfs status m").ok().contains('\x1b'));
    site.run("lullfs mirror pause m").ok();
    site.run("lullfs mirror wait m").fails(5, &["paused"]);
    site.run("lullfs umount m").ok();
    site.mount("disk m -o scrub=off,idle=off,slowdown=0");
    assert_eq!(task(&site).state, TaskState::Paused);
    site.run("lullfs mirror resume m").ok();
    assert_eq!(task(&site).state, TaskState::Running);
    site.run("lullfs mirror cancel m").ok();
    site.run("lullfs mirror wait m").fails(5, &["cancelled"]);
    assert!(fs::read(site.path(name)).unwrap().starts_with(b"unfinished lullfs mirror"));

    // Finishing needs no budget.
    site.run("lullfs mirror start m other").ok();
    site.run("lullfs mirror finish m").ok();
    site.run("lullfs mirror finish m").fails(1, &["already finished"]);
    assert_same_files(&site, "other", "");
}

#[test]
fn a_block_that_fails_its_checksum_is_rebuilt_or_listed_and_never_copied() {
    let site = site!();
    for (options, is_rebuilt) in [("checksums", false), ("parity", true)] {
        fs::write(site.path(options), random_bytes(3, 64 << 20)).unwrap();
        // Its superblock shows that nothing has written to it between the mounts.
        site.run(&format!("mkfs.ext4 -qF -Enodiscard {options}")).ok();
        let mut bytes = fs::read(site.path(options)).unwrap();
        export(&site, &format!("{options} m -o {options},repair=auto"));
        site.run("lullfs scrub start m").ok();
        site.run("lullfs scrub wait m").ok();
        // A new mount has no checksums in memory when the first read comes.
        site.run("lullfs umount m").ok();
        export(&site, &format!("{options} m -o {options},repair=auto"));
        patch(&site, options, 20_500, 8);
        site.run("lullfs mirror start m copy --force").ok();
        let ran = site.run("lullfs mirror finish m");
        assert_eq!(ran.code, Some(if is_rebuilt { 0 } else { 3 }), "{}", ran.err);
        if !is_rebuilt {
            bytes[20_480..][..4096].fill(0);
        }
        assert!(fs::read(site.path("copy")).unwrap() == bytes, "{options}");
        site.run("lullfs umount m").ok();
    }
}

#[test]
fn a_file_system_moves_to_a_log_volume_by_a_mirror_to_its_export() {
    let site = site!();
    site.ext4("disk", 64);
    site.mount("disk m -o scrub=off");
    site.write_files("m", 1);
    site.blank("log", 128 << 20);
    site.run("lullfs format log --fs none").ok();
    export(&site, "log n");
    site.run("lullfs mirror start m n/disk").ok();
    site.run("lullfs mirror finish m").ok();
    site.run("lullfs umount n").ok();
    site.mount("log n");
    site.check_files("n", 1);
}
