//! Naming what is damaged, repairing from a backup, and ending the alarm.

use super::*;

fn write_file(site: &Site, name: &str, seed: u64, len: u64) -> Vec<u8> {
    let bytes = random_bytes(seed, len as usize);
    fs::write(site.path("m").join(name), &bytes).unwrap();
    site.run("sync -f m").ok();
    bytes
}

fn only_what_matches_its_checksum_is_taken_from_a_backup(is_log: &bool) {
    let site = site!();
    site.ext4("a", 64);
    if *is_log {
        site.run("lullfs format a --force").ok();
    }
    let disk = site.ruin(&[]);
    site.mount(&format!("{} m -o checksums,scrub=off", disk.path));
    // A name that is not text, and a last block that is short.
    let name = <std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(b"caf\xe9");
    let bytes = write_file(&site, "file", 1, MIB + 100);
    fs::rename(site.path("m/file"), site.path("m").join(name)).unwrap();
    site.run("lullfs mirror start m mirror").ok();
    site.run("lullfs mirror finish m").ok();
    site.run("lullfs umount m").ok();
    drop(disk);

    let place = |offset: u64| site.copies_of(&bytes[offset as usize..])[0];
    let lost =
        Vec::from_iter((MIB / BLOCK - 63..=MIB / BLOCK).map(|block| (place(block * BLOCK), BLOCK)));
    let disk = site.ruin(&lost);
    site.mount(&format!("{} m -o checksums,scrub=off", disk.path));
    assert_eq!(site.whole_pass(), 3);
    site.run("lullfs repair m --from nowhere").fails(1, &["nowhere", "No such file"]);

    // This one is older, and lacks what was written to some of the blocks since.
    fs::create_dir(site.path("old")).unwrap();
    let mut old = bytes.clone();
    (1..=40).for_each(|block| old[(MIB - block * BLOCK) as usize] ^= 1);
    fs::write(site.path("old").join(name), old).unwrap();
    let ran = site.run("lullfs repair m --from old");
    // A log's own parity may have rebuilt a few.
    let taken = if *is_log { "KiB from the backup" } else { "96.00 KiB from the backup" };
    assert!(ran.out.contains(taken), "{}{}", ran.out, ran.err);
    ran.fails(3, &["no match in the backup"]);
    assert!(fs::read(site.path("m").join(name)).is_err());

    site.run("lullfs repair m --from mirror").ok();
    assert!(fs::read(site.path("m").join(name)).unwrap() == bytes);
    assert_eq!(site.whole_pass(), 0);
    site.run("lullfs umount m").ok();
}

#[test]
fn a_backup_gives_only_what_matches_its_checksum_on_a_plain_and_a_log_volume() {
    side_by_side(&[false, true], only_what_matches_its_checksum_is_taken_from_a_backup);
}

#[test]
fn without_checksums_a_restored_file_ends_the_alarm_and_a_retired_block_is_accepted() {
    let site = site!("e2fsck");
    site.ext4("a", 32);
    let retired = 30 * MIB / BLOCK;
    // More than twelve, so that their list has an indirect block.
    let list = String::from_iter((retired - 20..=retired).map(|block| format!("{block}\n")));
    fs::write(site.path("list"), list).unwrap();
    site.run("e2fsck -fy -l list a");
    site.mount("a m -o scrub=off");
    let bytes = write_file(&site, "file", 1, 100 * KIB);
    site.run("cp -r m backup").ok();
    site.run("lullfs umount m").ok();
    let disk = site.ruin(&[(site.copies_of(&bytes)[0], 512), (retired * BLOCK, 512)]);
    let mount = || site.mount(&format!("{} m -o scrub=off", disk.path));
    mount();
    let both = vec!["file".into(), "in no file: retired by the file system as a bad block".into()];
    assert_eq!((site.whole_pass(), site.holders()), (3, both.clone()));

    site.run("lullfs repair m --from backup").fails(1, &["no checksums", "nothing was changed"]);
    site.run("lullfs repair m").fails(3, &["8.00 KiB"]);
    assert!(fs::read(site.path("m/file")).is_err() && site.holders() == both);

    write_file(&site, "new", 1, 100 * KIB);
    fs::rename(site.path("m/new"), site.path("m/file")).unwrap();
    let ran = site.run("lullfs repair m");
    assert_eq!(ran.out, "repaired 4.00 KiB, 4.00 KiB in free space\n");
    ran.fails(3, &["4.00 KiB", "--accept"]);
    assert_eq!(site.run("lullfs repair m --accept").ok(), "accepted 4.00 KiB\n");
    site.run("lullfs umount m").ok();
    mount();
    assert_eq!(site.whole_pass(), 0);
    assert!(site.run("lullfs errors m").ok().contains("accepted: in no file: retired"));
    assert!(fs::read(site.path("m/file")).unwrap() == bytes);
}

#[test]
fn btrfs_names_compressed_files_snapshots_and_duplicated_metadata() {
    let site = site!("mkfs.btrfs", "btrfs");
    site.blank("a", 160 * MIB);
    site.run("mkfs.btrfs -q -m dup a").ok();
    site.mount("a m -o scrub=off,compress=lzo");
    site.run("btrfs subvolume create m/home").ok();
    let plain = write_file(&site, "home/plain", 1, 256 * KIB);
    // Half of each block is noise, which lzo stores as it is.
    let noise = random_bytes(2, 256 * KIB as usize);
    let text = Vec::from_iter(noise.chunks(2048).flat_map(|half| [half, &[b'x'; 2048]].concat()));
    fs::write(site.path("m/home/text"), text).unwrap();
    site.run("btrfs subvolume snapshot m/home m/monday").ok();
    // The file now uses only part of the extent that it shares with the snapshot.
    let file = OpenOptions::new().write(true).open(site.path("m/home/plain")).unwrap();
    file.write_all_at(&random_bytes(3, 64 * KIB as usize), 0).unwrap();
    drop(file);
    fs::create_dir(site.path("m/a folder with a name that is easy to find")).unwrap();
    site.run("lullfs umount m").ok();

    let image = fs::read(site.path("a")).unwrap();
    let find = |bytes: &[u8]| {
        let places = image.windows(bytes.len()).enumerate();
        let places = places.filter(|(_, own)| own[0] == bytes[0] && *own == bytes);
        Vec::from_iter(places.map(|(at, _)| at as u64 / BLOCK * BLOCK))
    };
    let [replaced, kept] = [8 * KIB, 200 * KIB].map(|at| site.copies_of(&plain[at as usize..])[0]);
    let compressed = find(&noise[100 * KIB as usize + 500..][..32])[0];
    // The second copy of the latest node with the name. Its generation is in its header.
    let generation = |at: &u64| {
        let header = &image[(at / (16 * KIB) * 16 * KIB) as usize..];
        u64::from_le_bytes(*header[80..].first_chunk().unwrap())
    };
    let node = find(b"a folder with a name").into_iter().max_by_key(generation).unwrap();
    let disk = site.ruin(&[replaced, kept, compressed, node].map(|at| (at, 512)));
    site.mount(&format!("{} m -o scrub=off,subvol=home", disk.path));
    assert_eq!(site.whole_pass(), 3);
    assert!(
        site.holders()
            .contains(&"in /monday/plain of the top subvolume, outside this mount".into())
    );
    assert!(site.holders().contains(&"plain".into()));
    site.run("lullfs umount m").ok();

    site.mount(&format!("{} m -o scrub=off", disk.path));
    let reports = site.unrepaired();
    let at = |offset| {
        let own = reports.iter().filter(|own| own.offset == offset);
        let point = format!("{}/", site.path("m").display());
        let mut named = Vec::from_iter(own.filter_map(|own| {
            Some((own.path.clone()?.replace(&point, ""), own.file_offset? / KIB))
        }));
        named.sort();
        named
    };
    let both = |name, kib| ["home", "monday"].map(|top| (format!("{top}/{name}"), kib));
    assert_eq!(at(replaced), [("monday/plain".into(), 8)]);
    assert_eq!(at(kept), both("plain", 200));
    assert_eq!(at(compressed), both("text", 128));
    let metadata = reports.iter().find(|own| own.offset == node).unwrap();
    assert!(metadata.no_path.as_ref().unwrap().contains("one of two copies"), "{metadata:?}");
}
