//! Two disks with one UUID, as a mirror leaves them.

use crate::harness::{Loop, site};

#[test]
fn a_mount_by_uuid_never_gets_a_stale_mirror_without_a_word() {
    // Without udev, the search for a UUID reads every disk.
    let site = site!(alone);
    site.ext4("a.img", 16);
    site.blank("copy.img", 16 << 20);
    let (copy, disk) = (Loop::over(&site, "copy.img"), Loop::over(&site, "a.img"));
    let uuid = site.run("blkid -p -s UUID -o value a.img").ok();
    let by_uuid = format!("UUID={} m", uuid.trim());
    site.mount(&format!("{} m -o checksums", disk.0));
    site.run(&format!("lullfs mirror start m {}", copy.0)).ok();
    site.run("lullfs mirror finish m").fails(0, &["same UUID", &copy.0]);
    site.blank("m/later", 0);
    site.run("lullfs umount m").ok();

    site.try_mount(&by_uuid).fails(0, &["also on", &copy.0]);
    assert!(site.path("m/later").exists());
    assert!(site.status("m").warnings.iter().any(|warning| warning.contains(&copy.0)));
    site.run("lullfs umount m").ok();

    drop(disk);
    std::fs::rename(site.path("a.img"), site.path("away.img")).unwrap();
    site.try_mount(&by_uuid).fails(0, &["last served from another disk"]);
    site.run("lullfs umount m").ok();

    // Each has now had writes that the other lacks.
    let disk = Loop::over(&site, "away.img");
    site.try_mount(&by_uuid).fails(1, &["stale copy", &copy.0, &disk.0]);
}
