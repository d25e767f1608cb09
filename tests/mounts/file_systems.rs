//! Real file systems come through a mount intact.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;

use crate::harness::{LULLFS, Ran, Site, site};

/// Files made without lullfs are read through it, and the other way round.
fn round_trip(site: &Site, device: &str, mkfs: &str, check: &str) {
    site.run(&format!("{mkfs} {device}")).ok();
    site.run(&format!("mount {device} m")).ok();
    site.write_files("m", 1);
    site.run("umount m").ok();
    site.mount(&format!("{device} m"));
    site.check_files("m", 1);
    site.write_files("m", 2);
    site.run("lullfs scrub wait m").ok();
    site.run("sync -f m").ok();
    site.run("fstrim m").ok();
    site.run("lullfs umount m").ok();
    site.run(&format!("{check} {device}")).ok();
    site.run(&format!("mount -o ro {device} m")).ok();
    (1..=2).for_each(|seed| site.check_files("m", seed));
}

#[test]
fn ext4_on_an_image_of_an_odd_size() {
    let site = site!();
    site.blank("a.img", (96 << 20) + 512 + 77);
    round_trip(&site, "a.img", "mkfs.ext4 -q -b1024", "e2fsck -fn");
}

#[test]
fn xfs() {
    let site = site!("mkfs.xfs");
    site.blank("a.img", 320 << 20);
    round_trip(&site, "a.img", "mkfs.xfs -q", "xfs_repair -n");
}

#[test]
fn btrfs() {
    let site = site!("mkfs.btrfs");
    site.blank("a.img", 256 << 20);
    round_trip(&site, "a.img", "mkfs.btrfs -q", "btrfs check --check-data-csum");
}

#[test]
fn a_disk_with_4_kib_sectors() {
    let site = site!();
    let disk = site.disk("--size 96M --sector 4096");
    round_trip(&site, &disk.path, "mkfs.ext4 -q", "e2fsck -fn");
}

#[test]
fn an_image_in_memory() {
    let site = site!();
    site.run("mount -t tmpfs tmpfs n").ok();
    site.blank("n/a.img", 96 << 20);
    round_trip(&site, "n/a.img", "mkfs.ext4 -q", "e2fsck -fn");
}

/// Makes io_uring fail for this thread and its children, as container runtimes do.
fn forbid_io_uring() {
    let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut steps = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ, 1, libc::SYS_io_uring_setup as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
    // SAFETY: the kernel copies the program, which outlives the call.
    assert_eq!(unsafe { libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program) }, 0);
}

#[test]
fn threads_stand_in_for_io_uring_with_a_warning() {
    let site = site!();
    site.ext4("a.img", 96);
    forbid_io_uring();
    site.try_mount("a.img m").fails(0, &["warning", "io_uring"]);
    assert_eq!(site.status("m").io, "threads");
    site.run("lullfs umount m").ok();
    round_trip(&site, "a.img", "mkfs.ext4 -qF", "e2fsck -fn");
}

#[test]
fn each_fsync_flushes_the_disk() {
    const FLUSHES: usize = 16;
    let site = site!();
    site.ext4("a.img", 64);
    let disk = site.disk("--image a.img --write-cache 8M");
    site.mount(&format!("{} m -o scrub=off", disk.path));
    let mut file = File::create(site.path("m/file")).unwrap();
    for _ in 0..5 {
        let before = disk.statistic(FLUSHES);
        file.write_all(b"more").and_then(|()| file.sync_all()).unwrap();
        assert!(disk.statistic(FLUSHES) > before);
    }
}

#[test]
fn a_read_only_mount_changes_no_byte() {
    let site = site!();
    site.ext4("a.img", 32);
    let before = fs::read(site.path("a.img")).unwrap();
    site.mount("a.img m -o ro");
    site.run("lullfs scrub wait m").ok();
    assert_eq!(
        File::create(site.path("m/file")).unwrap_err().kind(),
        ErrorKind::ReadOnlyFilesystem
    );
    site.run("lullfs umount m").ok();
    let device = site.run("losetup --find --show --read-only a.img").ok();
    let mounted = site.try_mount(&format!("{} m", device.trim()));
    site.run(&format!("losetup --detach {}", device.trim())).ok();
    mounted.fails(0, &["write-protected"]);
    assert!(site.status("m").read_only);
    site.run("lullfs umount m").ok();
    assert!(fs::read(site.path("a.img")).unwrap() == before);
}

#[test]
fn mount_8_works_from_fstab_and_remounts() {
    let site = site!();
    site.ext4("a.img", 64);
    // Only this test's namespace sees the helper installed.
    std::os::unix::fs::symlink(env!("CARGO_BIN_EXE_mount-lullfs"), site.path("n/mount.lullfs"))
        .unwrap();
    site.run("mount --no-mtab -t tmpfs tmpfs /run").ok();
    site.run("mount --bind n /sbin").ok();
    let root = site.root.display();
    let options = format!(
        "defaults,noatime,nosuid,nofail,_netdev,x-a=b,commit=9,slowdown=7%,state={root}/state"
    );
    let fstab =
        format!("{root}/a.img {root}/m lullfs {options}\n{root}/absent {root}/n lullfs nofail\n");
    fs::write(site.path("fstab"), fstab).unwrap();
    site.run("mount --fstab fstab -a").ok();
    let flags = || site.run("findmnt -no OPTIONS m").ok();
    assert!(["rw", "noatime", "nosuid", "commit=9"].iter().all(|flag| flags().contains(flag)));
    assert_eq!(site.status("m").options["slowdown"], "7%");
    site.run(&format!("mount --fstab fstab -o remount,ro,slowdown=9% {root}/m")).ok();
    assert!(flags().starts_with("ro"));
    assert_eq!(site.status("m").options["slowdown"], "9%");
    site.run("mount -t lullfs a.img n -o state=state").fails(32, &["in use"]);
    site.run("mount -t lullfs a.img n -o depth=0").fails(1, &["depth=0"]);
}

#[test]
fn odd_names_stay_text() {
    let site = site!();
    let (image, dir) = ("an image,\x1b[2J", std::ffi::OsStr::from_bytes(b"a dir\n\x1b\\\xff"));
    site.ext4("a.img", 32);
    fs::rename(site.path("a.img"), site.path(image)).unwrap();
    fs::create_dir(site.path(dir)).unwrap();
    Ran::of(site.command(LULLFS).args(["mount", "-o", "state=\"a,b\"", image]).arg(dir)).ok();
    assert!(site.path("a,b").is_dir());
    for text in
        [Ran::of(site.command(LULLFS).arg("status").arg(dir)).ok(), site.run("lullfs status").ok()]
    {
        assert!(text.contains(r"a dir\n\u{1b}\\xff") && !text.contains('\x1b'), "{text}");
    }
    Ran::of(site.command(LULLFS).arg("umount").arg(dir)).ok();
}
