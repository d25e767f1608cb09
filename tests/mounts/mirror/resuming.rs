use std::fs;
use std::os::unix::fs::symlink;

use lullfs::client::MirrorPhase;
use lullfs::host::server::Process;
use rustix::process::{Signal, kill_process};

use super::{Loop, assert_same_files, bytes_read, export, helper, mirror, patch};
use crate::harness::{PATIENCE, Site, random_bytes, site};

const SIZE: u64 = 32 << 20;

/// Leaves `m` unmounted, with a mirror that lacks one write.
fn interrupted(site: &Site, source: &str, target: &str) {
    export(site, &format!("{source} m"));
    site.run(&format!("lullfs mirror start m {target} --force")).ok();
    site.run("lullfs mirror wait m").ok();
    site.run("lullfs mirror pause m").ok();
    patch(site, "m/disk", 7 << 20, 5000);
    site.run("lullfs set m idle=off slowdown=0").ok();
    site.run("lullfs mirror resume m").ok();
    site.run("lullfs umount m").ok();
}

/// Returns how much the mirror has read in all, and why it began again.
fn finish(site: &Site, source: &str, target: &str) -> (u64, String) {
    export(site, &format!("{source} m"));
    site.run("lullfs mirror finish m").ok();
    site.run(&format!("cmp -n {SIZE} m/disk {target}")).ok();
    let result = (bytes_read(site), mirror(site).restarted.unwrap_or_default());
    site.run("lullfs umount m").ok();
    result
}

#[test]
fn a_remount_keeps_the_progress_unless_the_source_was_written_meanwhile() {
    let site = site!();
    fs::write(site.path("disk"), random_bytes(1, SIZE as usize)).unwrap();
    fs::write(site.path("under"), random_bytes(2, SIZE as usize)).unwrap();
    site.blank("beneath", SIZE);
    let devices = [Loop::over(&site, "under"), Loop::over(&site, "beneath")];
    for (source, target) in [("disk", "copy"), (&devices[0].0, &devices[1].0)] {
        interrupted(&site, source, target);
        let (read, why) = finish(&site, source, target);
        assert!(read < SIZE + (1 << 20) && why.is_empty(), "{read} {why}");

        interrupted(&site, source, target);
        patch(&site, source, 30 << 20, 1);
        assert!(finish(&site, source, target).1.contains("written without it"));

        interrupted(&site, source, target);
        site.run(&format!("lullfs export {source} m -o state=elsewhere")).ok();
        patch(&site, "m/disk", 29 << 20, 8);
        site.run("lullfs umount m").ok();
        assert!(finish(&site, source, target).1.contains("written without it"));
    }
}

#[test]
fn a_target_that_was_changed_or_swapped_is_not_written_to() {
    let site = site!();
    fs::write(site.path("disk"), random_bytes(1, SIZE as usize)).unwrap();
    interrupted(&site, "disk", "copy");
    site.run("mv copy away").ok();
    export(&site, "disk m");
    site.run("lullfs mirror wait m").fails(1, &["does not exist"]);
    site.run("cp away copy").ok();
    site.run("lullfs mirror resume m").fails(1, &["not the one"]);
    site.run("cmp away copy").ok();
    site.run("mv away copy").ok();
    site.run("lullfs mirror resume m").ok();
    site.run("lullfs mirror pause m").ok();
    patch(&site, "copy", 20 << 20, 8);
    site.run("lullfs mirror finish m").fails(1, &["written by something else", "--force"]);
    assert_eq!(mirror(&site).phase, MirrorPhase::Failed);
    site.run("lullfs mirror start m copy --force").ok();
    site.run("lullfs mirror finish m").ok();
    site.run("cmp disk copy").ok();
}

/// Kills the daemon of `m`, and first those of its helpers that are named.
fn crash(site: &Site, roles: &[&str]) {
    let daemon = site.daemon("m");
    let detector = Process::open(helper(site, daemon.pid, "crash-detector")).unwrap();
    let helpers: Vec<_> = roles.iter().map(|role| helper(site, daemon.pid, role)).collect();
    helpers.into_iter().for_each(|pid| kill_process(pid, Signal::KILL).unwrap());
    daemon.signal(Signal::KILL);
    daemon.await_end();
    assert!(detector.wait(PATIENCE));
    site.run("umount m").ok();
}

#[test]
fn a_crash_costs_only_the_regions_that_were_written() {
    let site = site!();
    fs::write(site.path("disk"), random_bytes(1, SIZE as usize)).unwrap();
    for (roles, meddle, why) in [
        (&[][..], false, ""),
        (&[], true, "written without it"),
        (&["copier"], false, "not closed in good order"),
        (&["copier", "crash-detector"], false, "no record of the last writes"),
    ] {
        export(&site, "disk m");
        site.run("lullfs mirror start m copy --force").ok();
        site.run("lullfs mirror wait m").ok();
        // A write of part of a block must be read back, and nothing may be read.
        site.run("lullfs set m idle=off slowdown=0").ok();
        patch(&site, "m/disk", (7 << 20) + fastrand::u64(..1 << 20), 100);
        crash(&site, roles);
        if meddle {
            patch(&site, "disk", 30 << 20, 8);
        }
        let (read, said) = finish(&site, "disk", "copy");
        assert!(said.contains(why) && (read < SIZE + (4 << 20)) == why.is_empty(), "{read} {said}");
    }
}

#[test]
fn a_mounted_log_volume_resumes_after_a_remount_and_after_a_crash() {
    let site = site!("e2fsck");
    site.blank("disk", 192 << 20);
    site.run("lullfs format disk").ok();
    site.mount("disk m -o scrub=off");
    site.write_files("m", 1);
    site.run("lullfs mirror start m copy").ok();
    site.run("lullfs umount m").ok();
    site.mount("disk m -o scrub=off");
    assert_eq!(mirror(&site).restarted, None);
    site.run("lullfs mirror wait m").ok();
    site.write_files("m", 2);
    site.run("sync -f m").ok();
    site.write_files("m", 3);
    crash(&site, &[]);
    site.mount("disk m -o scrub=off");
    site.run("lullfs mirror finish m").ok();
    site.run("e2fsck -fn copy").ok();
    assert_same_files(&site, "copy", "");
    site.check_files("m", 2);
}

#[test]
fn a_damaged_record_means_copying_again_and_a_newer_one_stops_the_mount() {
    let site = site!();
    fs::write(site.path("disk"), random_bytes(1, SIZE as usize)).unwrap();
    interrupted(&site, "disk", "copy");
    let folder = fs::read_dir(site.path("state")).unwrap().next().unwrap().unwrap().path();
    let mut record = fs::read(folder.join("mirror")).unwrap();
    fs::write(folder.join("mirror"), "{\"version\":2}\n").unwrap();
    site.run("lullfs export disk m -o state=state").fails(1, &["newer"]);
    let place = record.len() - 6;
    record[place] ^= 1;
    fs::write(folder.join("mirror"), record).unwrap();
    assert!(finish(&site, "disk", "copy").1.contains("damaged"));
}

#[test]
fn copying_again_keeps_the_targets_copy_of_a_block_that_has_gone_bad() {
    let site = site!();
    let bytes = random_bytes(1, SIZE as usize);
    fs::write(site.path("disk"), &bytes).unwrap();
    export(&site, "disk m -o checksums");
    site.run("lullfs scrub start m").ok();
    site.run("lullfs scrub wait m").ok();
    site.run("lullfs mirror start m copy").ok();
    site.run("lullfs mirror wait m").ok();
    site.run("lullfs umount m").ok();
    patch(&site, "disk", 20_500, 8);
    export(&site, "disk m -o checksums");
    site.run("lullfs mirror wait m").fails(3, &["could not be read"]);
    assert!(mirror(&site).restarted.is_some() && fs::read(site.path("copy")).unwrap() == bytes);

    // It reads well again by the time of the finish.
    site.run("dd if=copy of=disk bs=4096 skip=5 seek=5 count=1 conv=notrunc,fsync").ok();
    site.run("lullfs mirror finish m").ok();
    site.run("cmp disk copy").ok();
}

#[test]
fn a_target_that_is_written_while_it_is_open_is_never_called_finished() {
    let site = site!();
    site.blank("disk", SIZE);
    site.blank("beneath", SIZE);
    let device = Loop::over(&site, "beneath");
    export(&site, "disk m");
    for (target, offset) in [("copy", 20 << 20), (&device.0, 1024)] {
        site.run(&format!("lullfs mirror start m {target} --force")).ok();
        site.run("lullfs mirror wait m").ok();
        patch(&site, target, offset, 8);
        for _ in 0..2 {
            site.run("lullfs mirror finish m").fails(1, &["written by something else"]);
        }
    }
}

#[test]
fn a_replugged_device_that_shows_no_file_system_is_not_trusted() {
    let site = site!();
    site.blank("disk", SIZE);
    site.blank("beneath", SIZE);
    let device = Loop::over(&site, "beneath");
    symlink(&device.0, site.path("plug")).unwrap();
    interrupted(&site, "disk", "plug");
    let replugged = Loop::over(&site, "beneath");
    drop(device);
    site.run(&format!("ln -sf {} plug", replugged.0)).ok();
    export(&site, "disk m");
    site.run("lullfs mirror finish m").fails(1, &["may have been swapped"]);
}
