//! Protection belongs to the volume, whatever the options, its size or its place.

use super::*;

#[test]
fn only_off_discards_checksums_or_parity() {
    let site = site!();
    site.ext4("a", 64);
    site.mount("a m -o parity=10%,parity_dir=elsewhere");
    site.unmount();
    let contents = site.protected_file();
    site.rot(&contents);
    for options in ["a m", "a m -o checksums", "a m -o ro,checksums=off"] {
        site.mount(options);
        site.unmount();
    }
    site.mount("a m");
    assert_eq!(site.integrity().parity.unwrap().burst_bytes, 300 << 10);
    site.assert_repairs(&contents);
    site.unmount();

    site.try_mount("a m -o parity=off").fails(0, &["discarded the stored parity"]);
    assert!(site.integrity().checksums && site.integrity().parity.is_none());
    assert_eq!(fs::read_dir(site.path("elsewhere")).unwrap().count(), 0);
    site.unmount();
    site.try_mount("a m -o checksums=off").fails(0, &["discarded the stored checksums"]);
    site.unmount();
    site.mount("a m");
    assert_eq!(site.status("m").engine.integrity, None);
}

#[test]
fn protection_survives_growing_and_shrinking() {
    let site = site!("resize2fs");
    site.ext4("a", 256);
    site.mount("a m");
    // It keeps `file` out of the stripes of what a resize writes.
    fs::write(site.path("m/first"), random_bytes(2, 16 * MIB as usize)).unwrap();
    site.unmount();
    let contents = site.protected_file();
    for size in ["400M", "200M"] {
        site.rot(&contents);
        site.run("e2fsck -fy a").ok();
        site.run(&format!("resize2fs a {size}")).ok();
        site.run(&format!("truncate -s {size} a")).ok();
        site.try_mount("a m").fails(0, &["changed size"]);
        site.assert_repairs(&contents);
        assert_eq!((site.scrub_afresh(), site.integrity().unverified_bytes), (0, 0));
        site.unmount();
    }
    assert_eq!(fs::read_dir(site.path("state")).unwrap().count(), 1);
}

#[test]
fn a_copy_neither_takes_nor_changes_the_state_of_its_original_and_a_moved_disk_keeps_it() {
    let site = site!();
    site.ext4("a", 64);
    let contents = site.protected_file();
    site.rot(&contents);
    site.run("cp -a state before").ok();
    let folder = fs::read_dir(site.path("before")).unwrap().next().unwrap().unwrap().file_name();
    let is_untouched = format!("diff -r before/{0} state/{0}", folder.display());

    site.run("cp a beside").ok();
    site.mount("beside m");
    assert_eq!(site.status("m").engine.integrity, None);
    site.unmount();
    site.run(&is_untouched).ok();

    // With the original out of sight, this may be the disk itself.
    site.run("cp a moved").ok();
    site.run("mv a unplugged").ok();
    site.try_mount("moved m").fails(0, &["a copy of those checksums"]);
    site.assert_repairs(&contents);
    site.unmount();
    site.run(&is_untouched).ok();

    site.mount("unplugged m");
    site.assert_repairs(&contents);
}

#[test]
fn a_finished_mirror_on_a_larger_disk_has_the_checksums_and_fails_where_it_lacks_a_block() {
    let site = site!("losetup");
    site.ext4("a", 64);
    let contents = site.protected_file();
    let lost = site.place_of(&contents[MIB as usize / 2..]);
    site.run("rm -r state").ok();
    for (seed, options) in [(2, "scrub=off"), (3, "checksums")] {
        let disk = site.disk(&format!("--image a --bad {lost}+4K"));
        site.blank("larger", 100 * MIB);
        let target = site.run("losetup -f --show larger").ok().trim().to_owned();
        // The device then goes when the test does.
        let _held = File::open(&target).unwrap();
        site.run(&format!("losetup -d {target}")).ok();
        site.mount(&format!("{} m -o {options}", disk.path));
        let other = random_bytes(seed, MIB as usize);
        fs::write(site.path("m/other"), &other).unwrap();
        site.run(&format!("lullfs mirror start m {target}")).ok();
        assert_eq!(site.run("lullfs mirror finish m").code, Some(3));
        site.overwrite("m/other", 0, &[9; 8192]);
        site.unmount();
        drop(disk);

        site.mount(&format!("{target} m -o scrub=off"));
        assert_eq!(site.integrity().protected_bytes >= MIB - 8192, options == "checksums");
        assert_eq!(fs::read(site.path("m/file")).unwrap_err().raw_os_error(), Some(libc::EIO));
        assert!(fs::read(site.path("m/other")).unwrap() == other);
        assert_eq!((site.scrub_afresh(), site.damaged_files()), (3, vec!["file".into()]));
        fs::write(site.path("m/file"), &contents).unwrap();
        site.unmount();
        if options == "checksums" {
            site.overwrite(&target, site.place_of(&other[MIB as usize / 2..]), b"rot");
            site.mount(&format!("{target} m"));
            assert!(fs::read(site.path("m/other")).is_err(), "its checksums go on being kept");
            site.unmount();
        }
    }
}
