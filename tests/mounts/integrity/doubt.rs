//! Whatever puts the checksums in doubt, rot is still found and no write is undone.

use std::time::Duration;

use super::*;

/// Rot, then a mount without lullfs that edits one file in place and writes another.
fn rot_is_told_from_edits(site: &Site, fstype: &str) {
    site.file_system(fstype);
    site.mount("a m -o parity");
    fs::write(site.path("m/edited"), random_bytes(2, 4 * MIB as usize)).unwrap();
    site.unmount();
    let contents = site.protected_file();
    let at = site.rot(&contents);
    site.run("mount -o loop a n").ok();
    site.overwrite("n/edited", 0, &[9; 8192]);
    fs::write(site.path("n/new"), "a new file").unwrap();
    site.run("umount n").ok();

    site.mount("a m -o repair=auto");
    assert_eq!(site.scrub_afresh(), 3);
    let errors = site.status("m").engine.errors;
    assert_eq!(Vec::from_iter(errors.iter().map(|own| (own.offset, own.length))), [(at, 4096)]);
    assert!(fs::read(site.path("m/file")).is_err(), "doubt causes no repair");
    let doubt = site.integrity().doubt.unwrap();
    assert!(doubt.relearnt_bytes >= 8192 && doubt.undecided_bytes == 0, "{doubt:?}");
    assert!(site.run("lullfs status m").ok().contains("edited and learnt again"));
    assert_eq!(site.read_at("m/edited", 0, 8192).unwrap(), [9; 8192]);
}

#[test]
fn rot_is_told_from_edits_on_ext4() {
    rot_is_told_from_edits(&site!(), "ext4");
}

#[test]
fn rot_is_told_from_edits_on_xfs() {
    rot_is_told_from_edits(&site!("mkfs.xfs"), "xfs");
}

#[test]
fn rot_is_told_from_edits_on_btrfs() {
    rot_is_told_from_edits(&site!("mkfs.btrfs"), "btrfs");
}

#[test]
fn rot_is_repaired_after_a_read_only_mount_of_xfs_without_lullfs() {
    let site = site!("mkfs.xfs");
    site.file_system("xfs");
    site.mount("a m -o parity");
    // It keeps `file` out of the stripes of what a mount writes.
    fs::write(site.path("m/first"), random_bytes(2, 4 * MIB as usize)).unwrap();
    site.unmount();
    let contents = site.protected_file();
    site.rot(&contents);
    site.run("mount -o loop,ro a n").ok();
    site.run("umount n").ok();
    site.mount("a m");
    site.assert_repairs(&contents);
}

/// Each of `moves` runs on a mount without lullfs, and moves a file in many pieces.
fn a_moved_file_is_no_damage(site: &Site, fstype: &str, moves: &str) {
    site.file_system(fstype);
    site.mount("a m -o parity");
    let contents = random_bytes(1, 4 * MIB as usize);
    let (file, piece) = (File::create(site.path("m/file")).unwrap(), 1 << 16);
    // Every other piece is cut out again, so that it is in many whatever the allocator does.
    let padded: Vec<u8> =
        contents.chunks(piece).flat_map(|own| [&[7; 1 << 16], own].concat()).collect();
    file.write_all_at(&padded, 0).and_then(|()| file.sync_data()).unwrap();
    if fstype == "btrfs" {
        // It cannot cut a file, and its balance moves one however it lies.
        file.write_all_at(&contents, 0).and_then(|()| file.set_len(4 * MIB)).unwrap();
    } else {
        for at in (0..contents.len()).step_by(piece) {
            let mode = rustix::fs::FallocateFlags::COLLAPSE_RANGE;
            rustix::fs::fallocate(&file, mode, at as u64, piece as u64).unwrap();
        }
    }
    file.sync_all().unwrap();
    drop(file);
    assert_eq!(site.scrub_afresh(), 0);
    site.unmount();
    site.run("mount -o loop a n").ok();
    site.run(moves).ok();
    site.run("umount n").ok();

    site.mount("a m");
    assert_eq!(site.scrub_afresh(), 0);
    let doubt = site.integrity().doubt.unwrap();
    assert!(doubt.relearnt_bytes >= 3 * MIB && doubt.undecided_bytes == 0, "{doubt:?}");
    assert!(fs::read(site.path("m/file")).unwrap() == contents);
}

#[test]
fn a_file_that_e4defrag_has_moved_is_no_damage() {
    a_moved_file_is_no_damage(&site!("e4defrag"), "ext4", "e4defrag n/file");
}

#[test]
fn a_file_that_xfs_fsr_has_moved_is_no_damage() {
    a_moved_file_is_no_damage(&site!("mkfs.xfs", "xfs_fsr"), "xfs", "xfs_fsr n/file");
}

#[test]
fn a_balanced_btrfs_is_no_damage() {
    a_moved_file_is_no_damage(
        &site!("mkfs.btrfs"),
        "btrfs",
        "btrfs balance start --full-balance n",
    );
}

#[test]
fn a_write_that_was_synced_without_its_time_is_kept_although_the_state_folder_had_dropped_out() {
    let site = site!("mkfs.xfs", "xfs_io");
    site.ext4("a", 64);
    site.blank("other", 320 * MIB);
    fs::create_dir(site.path("state")).unwrap();
    site.run("mkfs.xfs -q other").ok();
    site.run("mount -o loop other state").ok();
    let mut contents = site.protected_file();
    site.mount("a m -o repair=auto,lazytime");
    site.run("xfs_io -x -c shutdown state").ok();
    site.overwrite("m/file", 8192, &[9; 4096]);
    contents[8192..][..4096].fill(9);
    site.crash();
    site.run("umount state").ok();
    site.run("mount -o loop other state").ok();
    site.rot(&contents);
    site.mount("a m");
    site.assert_repairs(&contents);
}

#[test]
fn a_restored_state_folder_undoes_no_write_and_an_export_says_what_differs() {
    let site = site!();
    let bytes = site.noise(16);
    site.export("parity");
    site.run("lullfs scrub wait m").ok();
    site.unmount();
    site.run("cp -a state backup").ok();
    site.export("parity");
    site.overwrite("m/disk", 5 * MIB, &[9; 8192]);
    site.unmount();
    site.run("cp -aT backup state").ok();

    assert!(site.export("repair=auto").contains("the state folder is a copy"));
    site.run("lullfs scrub wait m").fails(0, &["8.00 KiB differ"]);
    site.run("lullfs repair m").fails(0, &["8.00 KiB differ"]);
    assert_eq!(site.read_at("m/disk", 5 * MIB, 8192).unwrap(), [9; 8192]);
    assert!(
        site.run("lullfs errors m")
            .ok()
            .starts_with("undecided difference at offset 5242880, length 8192")
    );
    assert!(site.warnings().contains("an export has no file times"));
    site.run("lullfs repair m --undecided").ok();
    assert!(site.read_at("m/disk", 0, bytes.len()).unwrap() == bytes);
    assert_eq!(site.integrity().doubt.unwrap().undecided_bytes, 0);
}

#[test]
fn what_an_export_leaves_undecided_is_judged_by_the_next_mount() {
    let site = site!();
    site.ext4("a", 64);
    let contents = site.protected_file();
    site.rot(&contents);
    std::thread::sleep(Duration::from_millis(50));
    site.run("e2fsck -fy a").ok();
    site.export("scrub=off");
    assert_eq!(site.scrub_afresh(), 0);
    assert!(site.integrity().doubt.unwrap().undecided_bytes >= 4096);
    site.unmount();
    site.mount("a m");
    site.assert_repairs(&contents);
    assert_eq!(site.warnings(), "");
}

#[test]
fn repair_auto_leaves_a_write_to_an_image_with_no_known_superblock() {
    let site = site!();
    site.noise(8);
    site.export("parity");
    site.run("lullfs scrub wait m").ok();
    site.unmount();
    site.overwrite("a", MIB, b"a guest's write");
    site.export("repair=auto");
    assert_eq!([(); 2].map(|()| site.scrub_afresh()), [3, 3]);
    assert_eq!(site.read_at("a", MIB, 15).unwrap(), b"a guest's write");
}

#[test]
fn writes_of_a_mount_that_could_not_reach_its_state_folder_are_not_damage() {
    let site = site!();
    site.noise(8);
    site.export("parity");
    site.run("lullfs scrub wait m").ok();
    site.unmount();
    site.run("mv state away").ok();
    fs::write(site.path("state"), "no folder").unwrap();
    site.export("parity");
    site.overwrite("m/disk", MIB, b"a write");
    site.unmount();
    fs::remove_file(site.path("state")).unwrap();
    site.run("mv away state").ok();
    assert!(site.export("parity").contains("could not be kept"));
    assert_eq!(site.read_at("m/disk", MIB, 7).unwrap(), b"a write");
}
