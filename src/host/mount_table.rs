//! Finds lullfs's mounts in the kernel's table.
//!
//! A daemon has a `Tag`, which is the name of its socket. An export shows the tag as its source,
//! and a mount as the file behind its loop device. So no registry is kept, and none goes stale.

use std::ffi::OsString;
use std::fmt;
use std::fs::{self, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::SocketAddr;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};

use crate::host::device::SysBlock;

/// `lullfs-DEVICE-RANDOM`. The random part keeps others from taking the name first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tag(String);

impl Tag {
    pub fn new(device: &Metadata) -> io::Result<Self> {
        let mut random = [0; 8];
        io::Read::read_exact(&mut fs::File::open("/dev/urandom")?, &mut random)?;
        Ok(Self(format!("{}{:016x}", Self::prefix(device), u64::from_le_bytes(random))))
    }

    /// What the tags of all daemons of `device` start with.
    pub fn prefix(device: &Metadata) -> String {
        match device.is_file() {
            true => format!("lullfs-{:x}.{:x}-", device.dev(), device.ino()),
            false => format!("lullfs-{:x}-", device.rdev()),
        }
    }

    fn parse(name: &Path) -> Option<Self> {
        let name = name.to_str()?;
        let (device, random) = name.strip_prefix("lullfs-")?.split_once('-')?;
        let mut digits = device.chars().filter(|digit| *digit != '.').chain(random.chars());
        let valid = random.len() == 16 && digits.all(|digit| digit.is_ascii_hexdigit());
        valid.then(|| Self(name.to_owned()))
    }

    /// None unless `device` is the loop device of a mount.
    pub fn behind(device: &SysBlock) -> Option<Self> {
        Self::parse(device.backing_file()?.strip_prefix("/").ok()?)
    }

    /// None for an export.
    pub fn loop_device(&self) -> Option<SysBlock> {
        SysBlock::all().find(|device| Self::behind(device).as_ref() == Some(self))
    }

    /// The device that is served, or the one that holds the image.
    pub fn device(&self) -> Option<rustix::fs::Dev> {
        u64::from_str_radix(self.0.split(['-', '.']).nth(1)?, 16).ok()
    }

    pub fn serves(&self, device: &Metadata) -> bool {
        self.0.starts_with(&Self::prefix(device))
    }

    /// The same, but its loop device counts too. Without lullfs's udev rule, a UUID leads there.
    pub fn answers_for(&self, device: &Metadata) -> bool {
        self.serves(device)
            || SysBlock::of(device.rdev()).and_then(|sys| Self::behind(&sys)).as_ref() == Some(self)
    }

    /// In the abstract namespace, where a socket vanishes with its process.
    pub fn address(&self) -> io::Result<SocketAddr> {
        SocketAddr::from_abstract_name(&self.0)
    }

    /// The daemons that are running, mounted or not.
    pub fn running() -> Vec<Self> {
        let sockets = fs::read("/proc/net/unix").unwrap_or_default();
        let sockets = String::from_utf8_lossy(&sockets);
        sockets.lines().filter_map(|line| Self::parse(line.split_once(" @")?.1.as_ref())).collect()
    }
}

impl fmt::Display for Tag {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

/// A line of the table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    id: u64,
    pub device: rustix::fs::Dev,
    /// The folder of the file system that is mounted.
    root: PathBuf,
    pub point: PathBuf,
    pub source: PathBuf,
    fstype: String,
    /// The folder that an overlay writes to.
    pub upper: Option<PathBuf>,
    /// Who mounted a FUSE file system. Otherwise root.
    pub owner: u32,
}

impl Mount {
    pub fn all() -> io::Result<Vec<Self>> {
        let table = fs::read("/proc/thread-self/mountinfo")?;
        Ok(table.split(|byte| *byte == b'\n').filter_map(Self::parse).collect())
    }

    /// The mount that holds `path`, and the plain spelling of `path`. It asks the file system
    /// nothing about a mount point, so it works on one whose daemon has died.
    pub fn holding(path: &Path) -> io::Result<(Self, PathBuf)> {
        let handle = rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        let plain = fs::read_link(format!("/proc/thread-self/fd/{}", handle.as_raw_fd()))?;
        let details =
            fs::read_to_string(format!("/proc/thread-self/fdinfo/{}", handle.as_raw_fd()))?;
        // While it is open, the mount is busy.
        drop(handle);
        let id = details.lines().find_map(|line| line.strip_prefix("mnt_id:")?.trim().parse().ok());
        let mount = Self::all()?.into_iter().find(|mount| Some(mount.id) == id);
        Ok((mount.ok_or_else(|| io::Error::other("it is in no mount"))?, plain))
    }

    pub fn parse(line: &[u8]) -> Option<Self> {
        let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
        let dash = 6 + fields.get(6..)?.iter().position(|field| *field == b"-")?;
        let text = |index: usize| fields.get(index).map(|field| String::from_utf8_lossy(field));
        let numbers = text(2)?;
        let (major, minor) = numbers.split_once(':')?;
        let options = text(dash + 3)?;
        let owner = options.split(',').find_map(|item| item.strip_prefix("user_id=")?.parse().ok());
        let mut items = fields[dash + 3].split(|byte| *byte == b',');
        let upper = items.find_map(|item| item.strip_prefix(b"upperdir="));
        Some(Self {
            id: text(0)?.parse().ok()?,
            device: rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?),
            root: unescape(fields[3]),
            point: unescape(fields[4]),
            source: unescape(fields[dash + 2]),
            fstype: text(dash + 1)?.into_owned(),
            upper: upper.map(unescape),
            owner: owner.unwrap_or(0),
        })
    }

    /// Whether it shows only a folder of its file system. A subvolume of btrfs cannot be told from one.
    pub fn is_partial(&self) -> bool {
        self.root != Path::new("/") && self.fstype != "btrfs"
    }

    pub fn is_export(&self) -> bool {
        self.fstype == "fuse.lullfs"
    }

    /// None unless it is a mount or an export of lullfs.
    pub fn tag(&self) -> Option<Tag> {
        if self.is_export() {
            return Tag::parse(&self.source);
        }
        // These show a device number of their own making, so only their source tells.
        let is_numberless =
            self.fstype == "btrfs" || (self.fstype.starts_with("fuse.") && self.owner == 0);
        let named = || SysBlock::named(self.source.strip_prefix("/dev").ok()?);
        Tag::behind(&if is_numberless { named() } else { SysBlock::of(self.device) }?)
    }
}

/// The table writes spaces, tabs, newlines and backslashes as `\ooo`.
pub(super) fn unescape(mut field: &[u8]) -> PathBuf {
    let mut name = Vec::new();
    while let Some((&first, rest)) = field.split_first() {
        let octal = rest.get(..3).filter(|_| first == b'\\');
        let escaped =
            octal.and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        name.push(escaped.unwrap_or(first));
        field = &rest[if escaped.is_some() { 3 } else { 0 }..];
    }
    OsString::from_vec(name).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_export_is_recognised_whatever_its_folder_is_called() {
        let line = b"61 29 0:52 / /a\\040-\\040b\\134\xff rw shared:1 - fuse.lullfs \
                     lullfs-fe00.c-00000000000000ff rw,user_id=1000,group_id=1000";
        let mount = Mount::parse(line).unwrap();
        assert_eq!(mount.point, OsString::from_vec(b"/a - b\\\xff".to_vec()));
        assert_eq!(mount.owner, 1000);
        assert_eq!(mount.tag(), Some(Tag("lullfs-fe00.c-00000000000000ff".into())));
        assert_eq!(Tag::parse("lullfs-backup-2024.img".as_ref()), None);
    }
}
