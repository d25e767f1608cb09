//! A state folder that is full, damaged or frozen costs protection, and nothing else.

use std::time::{Duration, Instant};

use super::*;

fn stored(site: &Site, name: &str) -> String {
    format!("{}/{name}", site.status("m").state.unwrap())
}

#[test]
fn a_full_folder_costs_protection_only() {
    let site = site!();
    let mut bytes = site.noise(96);
    fs::create_dir(site.path("state")).unwrap();
    site.run("mount -t tmpfs -o size=1m state state").ok();
    let said = site.export("parity");
    assert!(
        said.contains("parity will take up to 2.88 MiB")
            && said.contains("cannot hold all the parity"),
        "{said}"
    );
    site.run("lullfs scrub wait m").ok();
    assert!(site.warnings().contains("cannot store parity: No space left"));
    assert_eq!(site.integrity().unverified_bytes, 0);

    assert!(fs::write(site.path("state/filler"), vec![1; MIB as usize]).is_err());
    for round in 0..2 {
        let at = (7 + 40 * round) * MIB as usize;
        bytes[at..][..MIB as usize].fill(3);
        site.overwrite("m/disk", at as u64, &bytes[at..][..MIB as usize]);
        site.unmount();
        site.export("parity");
        assert!(site.read_at("m/disk", 0, bytes.len()).unwrap() == bytes);
        assert_eq!(site.scrub_afresh(), 0);
    }
}

#[test]
fn damage_to_the_stored_files_is_never_taken_for_damage_to_the_disk() {
    let site = site!();
    let bytes = site.noise(16);
    site.export("parity,repair=auto");
    site.run("lullfs scrub wait m").ok();
    let (checksums, parity) = (stored(&site, "checksums"), stored(&site, "parity"));
    let cut =
        |file: &str, len| File::options().write(true).open(file).unwrap().set_len(len).unwrap();
    let harms: [(&dyn Fn(), &str); 6] = [
        (&|| site.overwrite(&checksums, 18 * 4096 + 500, b"rot"), "checksums are damaged"),
        (&|| cut(&checksums, 19 * 4096), "checksums are damaged"),
        (&|| site.overwrite(&checksums, 0, &[0xff; 65536]), "checksums are damaged"),
        (&|| site.overwrite(&parity, 9 * 4096, b"rot"), "parity was damaged"),
        (&|| cut(&parity, 20 * 4096), "parity was damaged"),
        (&|| fs::remove_file(&parity).unwrap(), "parity is missing"),
    ];
    for (harm, warning) in harms {
        site.unmount();
        harm();
        site.export("parity,repair=auto");
        assert_eq!(site.scrub_afresh(), 0);
        assert!(site.warnings().contains(warning), "{warning} in {}", site.warnings());
        assert_eq!(site.status("m").engine.error_count, 0);
        assert_eq!(site.integrity().parity.unwrap().protected_bytes, 16 * MIB, "{warning}");
    }
    assert!(fs::read(site.path("a")).unwrap() == bytes);
}

#[test]
fn a_frozen_folder_holds_writes_only_briefly_and_a_crash_then_raises_no_false_alarm() {
    let site = site!("fsfreeze");
    site.noise(32);
    site.ext4("other", 32);
    fs::create_dir(site.path("state")).unwrap();
    site.run("mount -o loop other state").ok();
    site.export("checksums");
    site.run("lullfs scrub wait m").ok();

    struct Thaw<'a>(&'a Site);
    impl Drop for Thaw<'_> {
        fn drop(&mut self) {
            self.0.run("fsfreeze -u state");
        }
    }
    let (daemon, thaw, start) = (site.daemon("m"), Thaw(&site), Instant::now());
    site.run("fsfreeze -f state").ok();
    (0..10).for_each(|index| site.overwrite("m/disk", index * 3 * MIB, &[7; 4096]));
    assert!(start.elapsed() < Duration::from_secs(25), "the writes waited once each");
    assert!(site.warnings().contains("no answer"));
    daemon.signal(Signal::KILL);
    drop(thaw);
    daemon.await_end();
    site.run("umount m").ok();
    assert!(site.export("checksums").contains("40.00 KiB that were being written"));
    assert_eq!(site.scrub_afresh(), 0);
}

#[test]
fn a_folder_that_cannot_be_made_leaves_a_working_mount_and_a_warning() {
    let site = site!();
    site.ext4("a", 32);
    fs::write(site.path("state"), "a file").unwrap();
    site.mount("a m -o parity,verify_writes");
    site.write_files("m", 1);
    assert!(site.warnings().contains("this mount is unprotected"));
    assert_eq!(site.scrub_afresh(), 0);
    site.check_files("m", 1);
}
