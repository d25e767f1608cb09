//! The disk as a file.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::{FileExt, chown};

use rustix::fs::FallocateFlags;
use rustix::process::Signal;

use crate::harness::{NOBODY, random_bytes, site};

#[test]
fn it_behaves_as_an_array_of_bytes_at_any_alignment() {
    const LEN: usize = (6 << 20) + 512;
    let site = site!();
    let (mut model, mut random) = (random_bytes(1, LEN), fastrand::Rng::with_seed(2));
    fs::write(site.path("a.img"), &model).unwrap();
    site.run("lullfs export a.img m -o state=state,scrub=1s").ok();
    let disk =
        File::options().read(true).write(true).truncate(true).open(site.path("m/disk")).unwrap();
    for step in 0..600 {
        let (start, scale) = (random.usize(..LEN), random.u32(1..22));
        // As on a block device, only whole sectors can be discarded.
        let grain = if step % 10 == 1 { 4096 } else { 1 };
        let (start, len) =
            (start - start % grain, random.usize(1..1 << scale).next_multiple_of(grain));
        let part = &mut model[start..LEN.min(start + len)];
        if step % 3 == 0 {
            part.copy_from_slice(&random_bytes(step, part.len()));
            disk.write_all_at(part, start as u64).unwrap();
        } else if step % 10 == 1 {
            part.fill(0);
            let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            rustix::fs::fallocate(&disk, punch, start as u64, part.len() as u64).unwrap();
        } else {
            let mut read = vec![0; part.len()];
            disk.read_exact_at(&mut read, start as u64).unwrap();
            assert!(read == part, "step {step}");
        }
    }
    assert_eq!(disk.write_at(b"x", LEN as u64).unwrap_err().kind(), ErrorKind::StorageFull);
    assert!(fs::read(site.path("m/disk")).unwrap() == model);
    drop(disk);
    site.run("lullfs umount m").ok();
    assert!(fs::read(site.path("a.img")).unwrap() == model);
}

#[test]
fn one_whose_daemon_was_killed_can_be_unmounted() {
    let site = site!();
    site.blank("a.img", 1 << 20);
    site.run("lullfs export a.img m -o state=state,ro").ok();
    assert!(File::options().write(true).open(site.path("m/disk")).is_err());
    let daemon = site.daemon("m");
    daemon.signal(Signal::KILL);
    daemon.await_end();
    site.run("lullfs umount m/").ok();
    assert!(!site.is_mounted("m"));
}

#[test]
fn it_needs_no_root() {
    let site = site!("fusermount3");
    site.blank("a.img", 32 << 20);
    fs::create_dir(site.path("state")).unwrap();
    for name in ["a.img", "m", "state"] {
        chown(site.path(name), Some(NOBODY), Some(NOBODY)).unwrap();
    }
    // Most machines let everyone open /dev/fuse; only this test's namespace is made like them.
    site.run("mount -t tmpfs tmpfs n").ok();
    site.run("mknod -m 666 n/fuse c 10 229").ok();
    site.run("mount --bind n/fuse /dev/fuse").ok();
    site.as_nobody("export a.img m -o state=state").ok();
    site.run(&format!(
        "setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups mkfs.ext4 -q m/disk"
    ))
    .ok();
    site.as_nobody("scrub wait m").ok();
    assert_eq!(site.scrub("m").passes, 1, "root may ask too");
    site.as_nobody("mirror start m state/copy.img").ok();
    site.as_nobody("mirror finish m").ok();
    site.as_nobody("umount m").ok();
    site.run("cmp a.img state/copy.img").ok();
    assert!(!site.is_mounted("m") && !site.has_remains_of("a.img"));
    site.run("e2fsck -fn a.img").ok();
}
