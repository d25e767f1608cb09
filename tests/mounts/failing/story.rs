//! The whole of docs/failing.md: from slow sectors to a new disk.

use lullfs::client::DamageKind;

use super::*;

const FILES: [&str; 3] = ["ledger.db", "photos/holiday.raw", "photos/wedding.raw"];

fn contents(file: usize) -> Vec<u8> {
    random_bytes(file as u64 + 1, 2 * MIB as usize + 1000)
}

#[track_caller]
fn assert_all_is_well(site: &Site) {
    for (file, name) in FILES.iter().enumerate() {
        assert!(fs::read(site.path("m").join(name)).unwrap() == contents(file), "{name} differs");
    }
    let status = site.status("m").engine;
    assert_eq!((status.unrepaired_count, status.slow_count), (0, 0), "{:?}", status.errors);
}

fn play(&(mkfs, mib): &(&str, u64)) {
    let site = site!(mkfs.split(' ').next().unwrap());
    site.blank("a", mib * MIB);
    site.run(&format!("{mkfs} a")).ok();
    site.record_events();
    let mount = |device: &str| site.mount(&format!("{device} m -o parity,scrub=off,on_event=hook"));
    let unmount = || site.run("lullfs umount m").ok();

    let disk = site.ruin(&[]);
    mount(&disk.path);
    fs::create_dir(site.path("m/photos")).unwrap();
    FILES
        .iter()
        .enumerate()
        .for_each(|(at, name)| fs::write(site.path("m").join(name), contents(at)).unwrap());
    site.run("cp -r m backup").ok();
    site.run("sync -f m").ok();
    assert_eq!(site.whole_pass(), 0);
    unmount();
    drop(disk);
    let place = |file: usize, offset: u64| site.copies_of(&contents(file)[offset as usize..])[0];

    // A slow sector is rewritten.
    let slow = place(0, MIB);
    let disk = site.disk(&format!("--image a --preset nearline --slow {slow}"));
    mount(&disk.path);
    assert_eq!(site.whole_pass(), 0);
    eventually("it is rewritten", || site.status("m").engine.slow_count == 0);
    let reports = site.status("m").engine.errors;
    let found = Vec::from_iter(reports.iter().map(|own| (own.offset, own.kind, own.repaired)));
    assert_eq!(found, [(slow, DamageKind::Slow, true)]);
    unmount();
    drop(disk);

    // Parity rebuilds scattered bad sectors.
    let disk = site.ruin(&[0, 1, 2].map(|file| (place(file, (file as u64 + 1) * 5 * BLOCK), 512)));
    mount(&disk.path);
    assert_eq!(site.whole_pass(), 0);
    assert_all_is_well(&site);
    eventually("it is told", || site.events("incident unreadable").len() == 1);
    let told = &site.events("incident unreadable")[0];
    assert!(
        told.contains("12.00 KiB repaired") && FILES.iter().all(|own| told.contains(own)),
        "{told}"
    );
    unmount();
    drop(disk);

    // A scratch is beyond its reach, and so is one in free space.
    let scratch = place(1, MIB);
    let disk = site.ruin(&[(scratch, 256 * KIB), (mib * MIB - 5 * MIB, 200 * KIB)]);
    mount(&disk.path);
    assert_eq!(
        (site.whole_pass(), site.holders()),
        (3, vec!["in no file: free space".into(), FILES[1].into()])
    );
    assert!(fs::read(site.path("m").join(FILES[1])).is_err());
    site.run("lullfs repair m").fails(3, &["--from"]);
    assert_eq!(site.holders(), [FILES[1]]);
    assert!(site.run("lullfs repair m --from backup").ok().contains("from the backup"));
    assert_all_is_well(&site);

    // The data moves to a larger disk.
    site.blank("larger", (mib + 32) * MIB);
    let target = site.run("losetup -f --show larger").ok().trim().to_owned();
    // The device then goes when the test does.
    let _held = fs::File::open(&target).unwrap();
    site.run(&format!("losetup -d {target}")).ok();
    site.run(&format!("lullfs mirror start m {target}")).ok();
    site.run("lullfs mirror finish m").ok();
    unmount();
    drop(disk);
    assert_eq!(site.events("incident").len(), 3, "{:#?}", site.events("incident"));

    assert_eq!([site.events("warning"), site.events("failure")].concat(), [""; 0]);

    mount(&target);
    assert_eq!(site.whole_pass(), 0);
    assert_all_is_well(&site);
    let mut status = site.status("m");
    // The first mount of a copy says that it may be one.
    status.warnings.retain(|warning| !warning.contains("last served from another disk"));
    assert_eq!((status.engine.error_count, status.warnings), (0, vec![]));
    let integrity = status.engine.integrity.unwrap();
    assert_eq!(integrity.protected_bytes, (mib + 32) * MIB);
    assert!(integrity.parity.unwrap().protected_bytes > (mib + 24) * MIB);
    unmount();
}

#[test]
fn a_user_gets_through_a_failing_disk_on_ext4_xfs_and_btrfs() {
    let ext4 = ("mkfs.ext4 -q -b4096 -Elazy_itable_init=0", 64);
    side_by_side(&[ext4, ("mkfs.xfs -q", 300), ("mkfs.btrfs -q", 160)], play);
}
