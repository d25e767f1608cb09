//! What tells a disk from its copies, which share its UUID.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::device::{DeviceFile, SysBlock};
use super::state_file::NewerFormat;
use crate::text::unicode;
use crate::units::{Block, BlockRange, Size};
use crate::volume::checksums::Fingerprint;

pub(super) const FILE: &str = "origin.json";
/// How the folder of a device with no UUID begins.
pub(super) const BLANK: &str = "blank-";
const VERSION: u32 = 1;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Origin {
    version: u32,
    /// The disk's serial number and the partition's start.
    serial: Option<String>,
    /// The same as an ATA drive itself gives it. A USB dock may give its own as `serial`.
    #[serde(default)]
    drive: Option<String>,
    /// The image, or the file behind a loop device.
    file: Option<String>,
    /// That file's inode and time of birth, which survive a rename.
    inode: Option<String>,
    /// The name of a device that has none of those.
    #[serde(default)]
    node: Option<String>,
    #[serde(default)]
    pub size: Option<u64>,
}

fn inode_of(file: &Path) -> Option<String> {
    let metadata = fs::metadata(file).ok()?;
    let born = metadata.created().ok()?.duration_since(SystemTime::UNIX_EPOCH).ok()?;
    Some(format!("{}-{}", metadata.ino(), born.as_nanos()))
}

/// None unless both are known.
fn agree(one: &Option<String>, other: &Option<String>) -> Option<bool> {
    Some(one.as_ref()? == other.as_ref()?)
}

impl Origin {
    /// `sys` is None for an image.
    fn of(path: &Path, sys: Option<&SysBlock>) -> Self {
        let file =
            sys.map_or_else(|| fs::canonicalize(path).ok(), |sys| sys.whole_disk().backing_file());
        let placed = |name: String| format!("{name}@{}", start_of(sys));
        let origin = Self {
            version: VERSION,
            serial: sys.and_then(SysBlock::serial).map(placed),
            drive: sys.and_then(SysBlock::ata_serial).map(placed),
            inode: file.as_deref().and_then(inode_of),
            file: file.map(unicode),
            node: None,
            size: None,
        };
        Self { node: sys.filter(|_| origin.is_nameless()).map(|sys| unicode(sys.node())), ..origin }
    }

    /// None if it is missing or damaged.
    pub fn read(folder: &Path) -> Result<Option<Self>, NewerFormat> {
        let (path, mut text) = (folder.join(FILE), Vec::new());
        let _ = File::open(&path).and_then(|file| file.take(1 << 16).read_to_end(&mut text));
        NewerFormat::refuse_json(path, &text, VERSION)?;
        Ok(serde_json::from_slice(&text).ok())
    }

    /// The surest evidence that both have decides. A copy put in an image's place is not that
    /// image, whatever its name.
    fn is_same(&self, other: &Self) -> bool {
        let evidence = agree(&self.drive, &other.drive).or(agree(&self.serial, &other.serial));
        let evidence =
            evidence.or(agree(&self.inode, &other.inode)).or(agree(&self.file, &other.file));
        evidence.or(agree(&self.node, &other.node)) == Some(true)
    }

    pub fn is_nameless(&self) -> bool {
        self.serial.is_none() && self.drive.is_none() && self.file.is_none()
    }

    pub fn is(&self, present: &Identity) -> bool {
        self.is_same(&present.origin)
    }

    /// Whether the first release recorded nothing of a disk that, like this one, has no name.
    pub fn may_be(&self, present: &Identity) -> bool {
        self.is_nameless() && self.node.is_none() && present.origin.is_nameless()
    }

    /// Whether the disk that was recorded can be seen beside `present`, which is thus a copy.
    pub fn is_elsewhere(&self, present: &Identity) -> bool {
        let other_file = self.file.as_ref().filter(|_| self.file != present.origin.file);
        other_file.is_some_and(|file| Path::new(file).exists())
            // A device's name may have passed to another disk.
            || (!self.is_nameless() && SysBlock::all().any(|sys| self.is_same(&Self::of(&sys.node(), Some(&sys)))))
    }
}

fn start_of(sys: Option<&SysBlock>) -> String {
    sys.and_then(|sys| sys.read("start")).unwrap_or_else(|| "0".into())
}

#[derive(Clone, Debug)]
pub struct Identity {
    uuid: Option<String>,
    place: String,
    /// Whether a damaged superblock may have hidden or changed the UUID.
    is_unsure: bool,
    origin: Origin,
}

impl Identity {
    pub fn of(device: &DeviceFile, uuid: Option<&str>) -> Self {
        let first = || device.read(device.shape().extent_of(BlockRange::at(Block(0), 1)));
        let is_unsure = uuid.is_none()
            || first().is_ok_and(|first| Fingerprint::is_of_damaged_superblock(&first));
        Self { is_unsure, ..Self::new(device.path(), device.sys(), device.shape().size, uuid) }
    }

    /// The same without opening the device.
    pub fn of_path(path: &Path, uuid: Option<&str>) -> io::Result<Self> {
        let metadata = fs::metadata(path)?;
        let sys = SysBlock::of(metadata.rdev()).filter(|_| !metadata.is_file());
        let size =
            sys.as_ref().and_then(SysBlock::size).unwrap_or(Size(metadata.len() / 512 * 512));
        Ok(Self::new(path, sys.as_ref(), size, uuid))
    }

    fn new(path: &Path, sys: Option<&SysBlock>, size: Size, uuid: Option<&str>) -> Self {
        let origin = Origin { size: Some(size.0), ..Origin::of(path, sys) };
        let place = [&origin.serial, &origin.inode, &origin.file].into_iter().flatten().next();
        let place = place.cloned().unwrap_or_else(|| unicode(path)) + &start_of(sys);
        let place = format!("{BLANK}{:08x}-{}", crc32c::crc32c(place.as_bytes()), size.0);
        Self { uuid: uuid.map(String::from), place, is_unsure: false, origin }
    }

    pub fn size(&self) -> Size {
        Size(self.origin.size.unwrap_or_default())
    }

    /// Names the device, whatever it holds.
    pub fn place(&self) -> &str {
        &self.place
    }

    pub(super) fn uuid(&self) -> Option<&str> {
        self.uuid.as_deref()
    }

    pub(super) fn is_unsure(&self) -> bool {
        self.is_unsure
    }

    pub(super) fn origin(&self) -> &Origin {
        &self.origin
    }

    /// That of a new folder.
    pub(super) fn folder_name(&self) -> String {
        self.uuid().map_or_else(|| self.place.clone(), |uuid| format!("{uuid}-{}", self.size().0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_drive_is_known_by_its_own_serial_number_whatever_a_dock_says() {
        let disk = |serial: &str, drive: Option<&str>| Origin {
            serial: Some(serial.into()),
            drive: drive.map(String::from),
            ..Origin::default()
        };
        assert!(disk("sata", Some("A")).is_same(&disk("dock", Some("A"))));
        assert!(!disk("dock", Some("A")).is_same(&disk("dock", Some("B"))));
        assert!(disk("sata", None).is_same(&disk("sata", Some("A"))));
        assert!(!disk("sata", Some("A")).is_same(&disk("dock", None)));
    }
}
