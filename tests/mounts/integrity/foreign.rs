//! A disk that was used without its checksums raises no false alarm.

use super::*;

const NOTICED: &str = "mounted or checked without";

/// Uses the disk in each way, after a clean end and after a crash.
fn use_elsewhere_is_noticed(site: &Site, fstype: &str, check: &str) {
    let mount_bare = |seed| {
        site.run("mount -o loop a n").ok();
        site.write_files("n", seed);
        site.run("umount n").ok();
    };
    let with_another_folder = |seed| {
        site.mount("a n -o state=other");
        site.write_files("n", seed);
        site.run("lullfs umount n").ok();
    };
    let check = |_| drop(site.run(check).ok());
    let uses: [(_, &dyn Fn(u64), _); 4] = [
        (false, &mount_bare, NOTICED),
        (true, &mount_bare, NOTICED),
        (false, &check, NOTICED),
        (false, &with_another_folder, NOTICED),
    ];
    site.file_system(fstype);
    site.mount("a m -o checksums");
    for (seed, (crashes, use_elsewhere, warning)) in (0..).zip(uses) {
        site.write_files("m", 9);
        site.run("sync -f m").ok();
        assert_eq!(site.scrub_afresh(), 0, "before use {seed}");
        if crashes {
            site.crash()
        } else {
            site.unmount()
        }
        use_elsewhere(seed);
        let said = site.try_mount("a m -o checksums").err;
        assert!(said.contains(warning), "use {seed}: {said}");
    }
    site.run("lullfs scrub wait m").ok();
    assert_eq!((site.integrity().unverified_bytes, site.status("m").engine.error_count), (0, 0));
    assert!(site.integrity().doubt.unwrap().relearnt_bytes > 0);

    // A crash by itself is not taken for that.
    site.write_files("m", 10);
    site.run("sync -f m").ok();
    site.crash();
    let said = site.try_mount("a m -o checksums,scrub=off").err;
    assert!(!said.contains(NOTICED) && site.integrity().protected_bytes > 100 * MIB, "{said}");
    site.check_files("m", 10);
    assert_eq!(site.scrub_afresh(), 0);
}

#[test]
fn use_of_ext4_elsewhere_is_noticed() {
    use_elsewhere_is_noticed(&site!("e2fsck"), "ext4", "e2fsck -fy a");
}

#[test]
fn use_of_xfs_elsewhere_is_noticed() {
    use_elsewhere_is_noticed(&site!("mkfs.xfs", "xfs_repair"), "xfs", "xfs_repair a");
}

#[test]
fn use_of_btrfs_elsewhere_is_noticed() {
    use_elsewhere_is_noticed(&site!("mkfs.btrfs"), "btrfs", "btrfs check --clear-space-cache v2 a");
}

#[test]
fn an_xfs_whose_log_alone_has_moved_is_noticed() {
    let site = site!("mkfs.xfs", "xfs_io");
    site.file_system("xfs");
    site.export("checksums");
    site.run("lullfs scrub wait m").ok();
    site.unmount();
    let start = site.read_at("a", 0, 3 * 4096).unwrap();
    site.run("mount -o loop a n").ok();
    site.write_files("n", 1);
    site.run("sync -f n").ok();
    site.run("xfs_io -x -c shutdown n").ok();
    site.run("umount n").ok();
    site.overwrite("a", 0, &start);
    assert!(site.export("checksums").contains(NOTICED));
    site.run("lullfs scrub wait m").ok();
}

#[test]
fn a_file_system_made_through_an_export_keeps_its_checksums_and_a_damaged_superblock_is_healed() {
    let site = site!();
    site.blank("a", 64 * MIB);
    site.export("parity");
    site.run("mkfs.ext4 -qF m/disk").ok();
    assert_eq!(site.scrub_afresh(), 0);
    site.unmount();
    site.overwrite("a", 1024 + 0x34, b"rot");
    assert_eq!(site.export("parity,repair=auto"), "");
    assert_eq!(site.scrub_afresh(), 0);
    assert!(site.status("m").engine.errors[0].repaired);
    site.run("e2fsck -fn m/disk").ok();
}

#[test]
fn damage_to_the_first_block_is_healed_and_is_not_taken_for_use_elsewhere() {
    let site = site!("mkfs.xfs");
    // The magic and the UUID, and for XFS its next header.
    for (fstype, places) in [("ext4", [1024 + 0x38, 1024 + 0x68, 0]), ("xfs", [0, 32, 600])] {
        site.blank("a", 320 * MIB);
        site.run(&format!("mkfs.{fstype} -q a")).ok();
        site.export("parity");
        site.run("lullfs scrub wait m").ok();
        let first = site.read_at("a", 0, 4096).unwrap();
        for place in places {
            site.unmount();
            site.overwrite("a", place, b"rot");
            site.export("parity,repair=auto");
            assert!(site.read_at("m/disk", 0, 4096).unwrap() == first, "{fstype} at {place}");
            assert_eq!(site.integrity().unverified_bytes, 0);
        }
        site.unmount();
    }

    // A disk that was wiped is no damaged one.
    site.blank("a", 320 * MIB);
    assert!(site.export("parity").contains(NOTICED));
    site.run("lullfs scrub wait m").ok();
}
