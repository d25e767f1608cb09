//! Other disks that hold a file system with the same UUID, as a mirror does.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Result, bail};

use super::device::{Access, DeviceFile, SysBlock};
use super::mount_table::Tag;
use super::mounting::system_program;
use super::probe::Contents;
use super::state_folder::{Identity, VolumeFolder};
use crate::text::shown;

const UDEV_RECORDS: &str = "/run/udev/data";
pub const WAY_OUT: &str = "unplug the copy, give it a new UUID, or name the disk in fstab by its \
                           link under /dev/disk/by-id";

pub fn has_udev() -> bool {
    Path::new(UDEV_RECORDS).is_dir()
}

/// It does not read the disk, so one that sleeps stays asleep. A snapshot's links rank low, so it
/// is never taken for its origin.
fn udev_links_to(disk: &SysBlock, uuid: &str) -> bool {
    let record = disk.read("dev").and_then(|dev| fs::read(format!("{UDEV_RECORDS}/b{dev}")).ok());
    let record = String::from_utf8_lossy(&record.unwrap_or_default()).into_owned();
    record.lines().any(|line| line.strip_prefix("E:ID_FS_UUID=") == Some(uuid))
        && !record.lines().any(|line| line.starts_with("L:-"))
}

/// Without udev, every disk has to be read.
fn probe_for(uuid: &str) -> Vec<SysBlock> {
    let mut blkid = system_program("blkid");
    blkid.args(["--cache-file=/dev/null", "--output=device", "--match-token"]);
    let listed = blkid.arg(format!("UUID={uuid}")).output().map(|output| output.stdout);
    let disk = |node| SysBlock::of(fs::metadata(OsStr::from_bytes(node)).ok()?.rdev());
    listed.unwrap_or_default().split(|byte| *byte == b'\n').filter_map(disk).collect()
}

/// The twins of `own`, which holds `uuid`. Without udev, none is found unless it `may_probe`.
pub fn of(own: &SysBlock, uuid: &str, may_probe: bool) -> Vec<SysBlock> {
    let mut disks = match may_probe && !has_udev() {
        true => probe_for(uuid),
        false => SysBlock::all().filter(|disk| udev_links_to(disk, uuid)).collect(),
    };
    // Neither lullfs's loop device nor a path of a multipath device is another disk.
    disks.retain(|disk| {
        disk != own
            && Tag::behind(disk).is_none()
            && disk.holders().chain(disk.whole_disk().holders()).next().is_none()
    });
    disks
}

pub fn names(disks: &[SysBlock]) -> String {
    Vec::from_iter(disks.iter().map(|disk| shown(disk.node()))).join(" and ")
}

/// For a name that fits copies too, and happened to lead to `found`: the disk that is meant, where
/// that is another. Of several, it is the only one that lullfs has ever served.
pub fn choose(found: &Path, state_root: &Path) -> Result<Option<SysBlock>> {
    let Ok(device) = DeviceFile::open(found, Access::Shared) else { return Ok(None) };
    let contents = Contents::of(&device);
    let Some((own, uuid)) = device.sys().zip(contents.uuid()) else { return Ok(None) };
    if Tag::behind(own).is_some() {
        return Ok(None);
    }
    let was_served = |disk: &&SysBlock| {
        Identity::of_path(&disk.node(), Some(uuid))
            .is_ok_and(|identity| VolumeFolder::has_served(state_root, &identity))
    };
    if has_udev() && !was_served(&own) {
        // Early in a boot, the original may be slower to appear than its copy.
        let _ = system_program("udevadm").args(["settle", "--timeout=30"]).output();
    }
    let disks = [vec![own.clone()], of(own, uuid, true)].concat();
    match Vec::from_iter(disks.iter().filter(was_served))[..] {
        _ if disks.len() == 1 => Ok(None),
        [only] => Ok(Some(only.clone()).filter(|only| only != own)),
        _ => bail!(
            "{} hold the same file system (UUID {uuid}), and one may be a stale copy; {WAY_OUT}",
            names(&disks)
        ),
    }
}
