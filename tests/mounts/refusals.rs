//! Each refusal names its cause, and leaves nothing behind.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::FileExt;
use std::process::Stdio;

use rustix::fs::{FlockOperation, fcntl_lock};

use crate::harness::{Site, site};

#[track_caller]
fn refuses(site: &Site, arguments: &str, code: i32, words: &[&str]) {
    site.try_mount(arguments).fails(code, words);
    assert!(!site.is_mounted("m") && !site.has_remains_of("a.img"));
}

#[test]
fn a_device_that_cannot_be_mounted() {
    let site = site!("mkfs.btrfs", "mkswap");
    site.blank("a.img", 0);
    refuses(&site, "a.img m", 1, &["a.img", "empty"]);
    site.blank("a.img", 128 << 20);
    refuses(&site, "a.img m", 1, &["a.img", "no file system"]);
    refuses(&site, "absent m", 1, &["absent", "does not exist"]);
    refuses(&site, "n m", 1, &["not a block device"]);
    refuses(&site, "a.img absent", 1, &["mount point absent", "does not exist"]);
    site.run("mkswap a.img").ok();
    refuses(&site, "a.img m", 1, &["swap"]);
    site.blank("b.img", 128 << 20);
    site.run("mkfs.btrfs -qf a.img b.img").ok();
    refuses(&site, "a.img m", 1, &["multi-device btrfs"]);
    assert!(!site.path("state").exists());
}

#[test]
fn a_file_system_that_the_kernel_refuses() {
    let site = site!();
    site.ext4("a.img", 32);
    refuses(&site, "a.img m -o fstype=xfs", 1, &["holds ext4, not xfs"]);
    // This spoils the superblock's checksum.
    let image = fs::File::options().write(true).open(site.path("a.img")).unwrap();
    image.write_all_at(b"spoilt", 1024 + 0x78).unwrap();
    refuses(&site, "a.img m", 1, &["cannot mount the ext4", "a.img"]);
}

#[test]
fn a_wrong_option() {
    let site = site!();
    site.ext4("a.img", 32);
    refuses(&site, "a.img m -o slowdwn=5%", 2, &["slowdwn", "did you mean slowdown"]);
    refuses(&site, "a.img m -o slowdown=fast", 2, &["slowdown=fast", "5%"]);
    refuses(&site, "a.img m -o commit=often", 2, &["commit=often"]);
    refuses(&site, "a.img m -o scan=often", 2, &["scan=often", "period"]);
    refuses(&site, "a.img m -o on_event=absent", 1, &["on_event", "not a program"]);
    site.run("lullfs export a.img m -o scrbu=1d").fails(2, &["scrbu", "did you mean scrub"]);
    assert!(!site.path("state").exists());
}

#[test]
fn a_state_folder_on_the_served_disk() {
    let site = site!();
    site.ext4("a.img", 32);
    std::os::unix::fs::symlink("m/deep", site.path("link")).unwrap();
    for state in ["m", "m/state", "n/../m/state", "link/state"] {
        refuses(&site, &format!("a.img m -o state={state}"), 1, &["state folder", "served disk"]);
    }
    assert_eq!(fs::read_dir(site.path("m")).unwrap().count(), 0);
}

#[test]
fn a_device_in_use() {
    let site = site!();
    site.ext4("a.img", 32);
    let (disk, n) = (site.disk("--size 32M"), site.path("n").display().to_string());
    site.run(&format!("mkfs.ext4 -q {}", disk.path)).ok();
    site.run(&format!("mount {} n", disk.path)).ok();
    refuses(&site, &format!("{} m", disk.path), 1, &["in use", &n]);
    site.run("umount n").ok();
    site.mount(&format!("{} n", disk.path));
    assert_ne!(site.run(&format!("mount {} m", disk.path)).code, Some(0));
    site.run("lullfs umount n").ok();
    site.run("mount -o loop a.img n").ok();
    refuses(&site, "a.img m", 1, &["in use", "/dev/loop"]);
    site.run("umount n").ok();
    site.mount("a.img n");
    site.try_mount("a.img n").fails(1, &["in use", &n]);
    site.run("lullfs export a.img m -o state=state").fails(1, &["in use", &n]);
}

/// Each way to take `device` must find it in use. A volume is mounted on `n`, to be mirrored.
#[track_caller]
fn is_in_use(site: &Site, device: &str) {
    let commands = [
        "mount DEVICE m -o state=state",
        "export DEVICE m -o state=state",
        "export DEVICE m -o state=state,ro",
        "format DEVICE --force",
        "check DEVICE",
        "calibrate DEVICE --state state",
        "mirror start n DEVICE --force",
    ];
    for command in commands {
        site.run(&format!("lullfs {}", command.replace("DEVICE", device))).fails(1, &["in use"]);
    }
}

#[test]
fn a_device_that_another_program_has_locked() {
    let site = site!("qemu-io");
    ["a.img", "b.img"].into_iter().for_each(|image| site.ext4(image, 32));
    site.mount("b.img n");
    let disk = site.disk("--size 32M");
    for device in ["a.img", &disk.path] {
        let mut qemu = site.command("qemu-io");
        qemu.args(["-f", "raw", device]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut qemu = qemu.spawn().unwrap();
        writeln!(qemu.stdin.as_ref().unwrap(), "length").unwrap();
        BufReader::new(qemu.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
        is_in_use(&site, device);
        qemu.wait().unwrap();
    }
    let image = fs::File::open(site.path("a.img")).unwrap();
    fcntl_lock(&image, FlockOperation::NonBlockingLockShared).unwrap();
    is_in_use(&site, "a.img");
    drop(image);
    site.mount("a.img m");
}

#[test]
fn a_device_that_lullfs_holds_is_refused_by_qemu() {
    let site = site!("qemu-io");
    ["a.img", "b.img"].into_iter().for_each(|image| site.ext4(image, 32));
    let disk = site.disk("--image b.img");
    let qemu = |device: &str| site.run(&format!("qemu-io -f raw -c length {device}"));
    for device in ["a.img", &disk.path] {
        for (verb, options) in [("mount", ""), ("mount", ",ro"), ("export", ""), ("export", ",ro")]
        {
            site.run(&format!("lullfs {verb} {device} m -o state=state{options}")).ok();
            qemu(device).fails(1, &["lock"]);
            site.run("lullfs umount m").ok();
            qemu(device).ok();
        }
    }
}

#[test]
fn state_of_a_newer_release_is_left_untouched() {
    let site = site!();
    site.ext4("a.img", 32);
    site.mount("a.img m");
    let folder = site.path(site.status("m").state.unwrap());
    site.run("lullfs umount m").ok();
    fs::write(folder.join("origin.json"), r#"{"version": 2}"#).unwrap();
    let contents =
        || ["origin.json", "progress", "log"].map(|name| fs::read(folder.join(name)).unwrap());
    let before = contents();
    refuses(&site, "a.img m", 1, &["origin.json", "newer"]);
    assert_eq!(contents(), before);
}
