use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, lchown, symlink};

use super::{Loop, export, patch};
use crate::harness::{NOBODY, site};

#[test]
fn the_source_and_all_that_lies_on_it_are_refused_even_with_force() {
    let site = site!();
    site.ext4("disk", 128);
    fs::hard_link(site.path("disk"), site.path("twin")).unwrap();
    let source = Loop::over(&site, "disk");
    site.mount(&format!("{} m", source.0));
    site.ext4("m/inner", 16);
    site.run("mount -o loop m/inner n").ok();
    symlink("m", site.path("link")).unwrap();
    let upper = site.run("findmnt -no SOURCE m").ok();
    let refused = |target: &str, words| {
        site.run(&format!("lullfs mirror start m {target} --force")).fails(1, words)
    };
    refused(&source.0, &["is the source"]);
    for target in ["m/copy", "link/copy", "m/inner", "n/copy", upper.trim()] {
        refused(target, &["lies on the source"]);
    }
    refused("twin", &["in use"]);
    refused(&Loop::over(&site, "twin").0, &["is the source"]);
    for folder in ["m/upper", "m/work", "lower", "merged"] {
        fs::create_dir(site.path(folder)).unwrap();
    }
    let layers =
        format!("lowerdir=lower,upperdir={0}/m/upper,workdir={0}/m/work", site.root.display());
    if site.run(&format!("mount -t overlay -o {layers} overlay merged")).code == Some(0) {
        refused("merged/copy", &["lies on the source"]);
        site.run("umount merged").ok();
    }
    assert!(!site.path("m/copy").exists() && !site.path("n/copy").exists());
    assert!(site.status("m").mirror.is_none());
    site.run("umount n").ok();
}

#[test]
fn a_target_that_is_small_or_in_use_or_holds_data_is_left_as_it_was() {
    let site = site!();
    site.blank("disk", 16 << 20);
    export(&site, "disk m");
    let refused =
        |target: &str, words| site.run(&format!("lullfs mirror start m {target}")).fails(1, words);
    refused("disk --force", &["is the source"]);
    refused("m/disk --force", &["lies on the source"]);
    refused("n", &["not a block device or an image"]);
    refused("missing/copy", &["cannot be made"]);

    site.blank("small", 8 << 20);
    refused("small", &["too small"]);
    refused(&format!("{} --force", Loop::over(&site, "small").0), &["too small"]);

    site.ext4("used", 32);
    site.run("cp used before").ok();
    refused("used", &["holds data (ext4)", "--force"]);
    let device = Loop::over(&site, "used");
    refused("used --force", &["in use"]);
    site.run(&format!("mount -o ro {} n", device.0)).ok();
    refused(&format!("{} --force", device.0), &["in use"]);
    site.run("umount n").ok();
    site.run("cmp used before").ok();

    site.blank("locked", 16 << 20);
    let lock = File::open(site.path("locked")).unwrap();
    lock.lock().unwrap();
    refused("locked --force", &["in use"]);

    fs::write(site.path("note"), "precious").unwrap();
    refused("note", &["holds data"]);
    assert_eq!(fs::read(site.path("note")).unwrap(), b"precious");
    site.blank("speck", 32 << 20);
    patch(&site, "speck", 25_000_000, 8);
    refused("speck", &["holds data"]);
    refused(&Loop::over(&site, "speck").0, &["holds data"]);

    site.as_nobody("mirror start m copy").fails(1, &["permission denied"]);
    site.blank("theirs", 0);
    symlink("note", site.path("lure")).unwrap();
    for name in ["theirs", "lure"] {
        lchown(site.path(name), Some(NOBODY), None).unwrap();
    }
    refused("theirs", &["another user"]);
    refused("lure --force", &["another user"]);
    site.run("lullfs mirror start m note --force").ok();
    assert_eq!(site.path("note").metadata().unwrap().mode() & 0o777, 0o600);
    site.run("lullfs mirror finish m").ok();
    site.run("cmp disk note").ok();
}
