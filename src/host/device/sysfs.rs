//! What the kernel publishes about block devices.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Dev, major, minor};

use crate::units::Size;

/// A block device's folder in sysfs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SysBlock(PathBuf);

impl SysBlock {
    pub fn of(number: Dev) -> Option<Self> {
        let link = format!("/sys/dev/block/{}:{}", major(number), minor(number));
        fs::canonicalize(link).ok().map(Self)
    }

    /// By the kernel's name, such as `sdb1`.
    pub fn named(name: impl AsRef<Path>) -> Option<Self> {
        fs::canonicalize(Path::new("/sys/class/block").join(name)).ok().map(Self)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        names_in(Path::new("/sys/class/block")).filter_map(Self::named)
    }

    /// The usual path of its device node.
    pub fn node(&self) -> PathBuf {
        Path::new("/dev").join(self.0.file_name().unwrap_or_default())
    }

    pub fn attribute(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// None if it is missing or empty.
    pub fn read(&self, name: &str) -> Option<String> {
        let text = fs::read_to_string(self.attribute(name)).ok()?;
        Some(text.trim().to_owned()).filter(|text| !text.is_empty())
    }

    /// The device itself, unless it is a partition.
    pub fn whole_disk(&self) -> Self {
        let parent = self.0.parent().filter(|_| self.attribute("partition").exists());
        Self(parent.unwrap_or(&self.0).to_owned())
    }

    /// Whether it loses writes at a power cut unless it is flushed.
    pub fn has_volatile_cache(&self) -> bool {
        self.whole_disk().read("queue/write_cache").is_some_and(|mode| mode == "write back")
    }

    /// The RAID or device-mapper devices that are built on it.
    pub fn holders(&self) -> impl Iterator<Item = Self> {
        names_in(&self.attribute("holders")).filter_map(Self::named)
    }

    /// Those that it is built on.
    pub fn members(&self) -> impl Iterator<Item = Self> + use<> {
        names_in(&self.attribute("slaves")).filter_map(Self::named)
    }

    /// None once it is gone or detached.
    pub fn size(&self) -> Option<Size> {
        let sectors: u64 = self.read("size")?.parse().ok()?;
        (sectors > 0).then_some(Size(sectors * 512))
    }

    /// The file behind a loop device.
    pub fn backing_file(&self) -> Option<PathBuf> {
        let mut name = fs::read(self.attribute("loop/backing_file")).ok()?;
        name.pop_if(|last| *last == b'\n');
        Some(OsString::from_vec(name).into())
    }

    /// What names the whole disk wherever it is plugged in.
    pub fn serial(&self) -> Option<String> {
        let disk = self.whole_disk();
        let names = ["wwid", "device/wwid", "serial", "device/serial", "dm/uuid", "md/uuid"];
        names.into_iter().find_map(|name| disk.read(name))
    }

    /// The serial number in an ATA drive's answer to IDENTIFY, which some USB bridges pass on too.
    pub fn ata_serial(&self) -> Option<String> {
        // The answer starts at byte 60 of that page, and its words 10 to 19 are the number.
        let page = fs::read(self.whole_disk().attribute("device/vpd_pg89")).ok()?;
        let letters = page.get(80..100)?.chunks(2).flat_map(|word| [word[1], word[0]]);
        let serial: String = letters.filter(u8::is_ascii_graphic).map(char::from).collect();
        Some(serial).filter(|serial| !serial.is_empty())
    }
}

fn names_in(folder: &Path) -> impl Iterator<Item = OsString> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.file_name())
}
