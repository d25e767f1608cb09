//! Finds the folder that belongs to a volume, and keeps other daemons out of it.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Result, bail, ensure};
use rustix::fs::{Mode, OFlags};
use serde::{Deserialize, Serialize};

use super::NewerFormat;
use crate::device::DeviceFile;
use crate::text::{shown, unicode};
use crate::units::{Block, BlockRange, Size};
use crate::volume::checksums::Fingerprint;

const ORIGIN: &str = "origin.json";
const VERSION: u32 = 1;
/// The most copies of one file system that have a folder each.
const COPIES: u32 = 256;

/// What tells a volume from its copies, which share its UUID and size.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Origin {
    version: u32,
    /// The disk's serial number and the partition's start.
    serial: Option<String>,
    /// The image, or the file behind a loop device.
    file: Option<String>,
    /// That file's inode and time of birth, which survive a rename.
    inode: Option<String>,
}

fn inode_of(file: &Path) -> Option<String> {
    let metadata = fs::metadata(file).ok()?;
    let born = metadata.created().ok()?.duration_since(SystemTime::UNIX_EPOCH).ok()?;
    Some(format!("{}-{}", metadata.ino(), born.as_nanos()))
}

impl Origin {
    fn is(&self, other: &Self) -> bool {
        let same = |a: &Option<String>, b: &Option<String>| a.is_some() && a == b;
        same(&self.serial, &other.serial)
            || same(&self.inode, &other.inode)
            // A copy put in an image's place has not been read, whatever its name.
|| (same(&self.file, &other.file) && self.inode.as_ref().zip(other.inode.as_ref()).is_none())
    }

    /// Whether `self`, which was recorded, is known to be another copy than `present`.
    fn is_apart_from(&self, present: &Self) -> bool {
        let still_there = self.file.as_ref().is_some_and(|file| Path::new(file).exists());
        let differ = |a: &Option<String>, b: &Option<String>| a.is_some() && b.is_some() && a != b;
        still_there || differ(&self.serial, &present.serial) || differ(&self.inode, &present.inode)
    }
}

#[derive(Clone, Debug)]
pub struct Identity {
    /// `UUID-SIZE`.
    name: Option<String>,
    /// The name while the device holds nothing with a UUID.
    blank_name: String,
    /// Whether a damaged superblock may have hidden or changed the UUID.
    is_unsure: bool,
    size: Size,
    origin: Origin,
}

impl Identity {
    /// Names the device, whatever it holds.
    pub fn place(&self) -> &str {
        &self.blank_name
    }

    pub fn of(device: &DeviceFile, uuid: Option<&str>) -> Self {
        let file = match device.sys() {
            Some(sys) => sys.whole_disk().backing_file(),
            None => fs::canonicalize(device.path()).ok(),
        };
        let start = device.sys().and_then(|sys| sys.read("start")).unwrap_or_else(|| "0".into());
        let origin = Origin {
            version: VERSION,
            serial: device.sys().and_then(|sys| Some(format!("{}@{start}", sys.serial()?))),
            inode: file.as_deref().and_then(inode_of),
            file: file.map(unicode),
        };
        let place = [&origin.serial, &origin.inode, &origin.file].into_iter().flatten().next();
        let place = place.cloned().unwrap_or_else(|| unicode(device.path()));
        let (size, hash) = (device.shape().size.0, crc32c::crc32c((place + &start).as_bytes()));
        let name = uuid.map(|uuid| format!("{uuid}-{size}"));
        let first = || device.read(device.shape().extent_of(BlockRange::at(Block(0), 1)));
        let is_unsure = uuid.is_none()
            || first().is_ok_and(|first| Fingerprint::is_of_damaged_superblock(&first));
        Self {
            name,
            blank_name: format!("blank-{hash:08x}-{size}"),
            is_unsure,
            size: Size(size),
            origin,
        }
    }
}

/// A volume's folder, locked for as long as this or a clone of the process holds it.
#[derive(Debug)]
pub struct VolumeFolder {
    handle: File,
    path: PathBuf,
}

impl VolumeFolder {
    /// Makes `root` and the folder if need be. It fails with `NewerFormat` or an I/O error.
    pub fn open(root: &Path, identity: &Identity) -> Result<Self> {
        DirBuilder::new().recursive(true).mode(0o755).create(root)?;
        let name = identity.name.as_ref().unwrap_or(&identity.blank_name);
        let paths = (1..=COPIES).map(|copy| match copy {
            1 => root.join(name),
            _ => root.join(format!("{name}.{copy}")),
        });
        let (existing, free): (Vec<_>, Vec<_>) = paths.partition(|path| path.exists());
        let mut heirs = Vec::new();
        for path in existing {
            match read_origin(&path)? {
                // This process holds the device, so a lock can only be that of a daemon that is ending.
                Some(origin) if origin.is(&identity.origin) => heirs.insert(0, (path, 100)),
                Some(origin) if origin.is_apart_from(&identity.origin) => {}
                _ => heirs.push((path, 1)),
            }
        }
        let blank = root.join(&identity.blank_name);
        if heirs.is_empty() && identity.is_unsure && !blank.exists() {
            heirs.extend(with_checksums_of(root, identity).map(|path| (path, 100)));
        }
        if let (true, Some(path)) = (heirs.is_empty() && blank.exists(), free.first()) {
            // The device has been given a file system since it was last served.
            read_origin(&blank)?;
            fs::rename(blank, path)?;
        }
        for (path, tries) in heirs.into_iter().chain(free.into_iter().map(|path| (path, 1))) {
            if let Some(folder) = Self::lock(path, tries)? {
                return Ok(folder);
            }
        }
        bail!("it already holds {COPIES} copies of {name}")
    }

    fn lock(path: PathBuf, tries: u32) -> Result<Option<Self>> {
        DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let handle = File::from(rustix::fs::open(&path, flags, Mode::empty())?);
        let is_own = handle.metadata()?.uid() == rustix::process::geteuid().as_raw();
        ensure!(is_own, "{} belongs to another user", shown(&path));
        for left in (0..tries).rev() {
            match handle.try_lock() {
                Ok(()) => return Ok(Some(Self { handle, path })),
                Err(fs::TryLockError::WouldBlock) if left == 0 => {}
                Err(fs::TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(20)),
                Err(fs::TryLockError::Error(error)) => bail!(error),
            }
        }
        Ok(None)
    }

    /// Records that the folder is now `identity`'s.
    pub fn adopt(&self, identity: &Identity) -> Result<()> {
        if read_origin(&self.path)?.as_ref() != Some(&identity.origin) {
            let text = serde_json::to_string_pretty(&identity.origin)?;
            self.replace(ORIGIN, |file| writeln!(file, "{text}"))?;
        }
        Ok(())
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// A path that leads into this very folder even after something is mounted over it, so the
    /// daemon can never be made to write to the volume that it serves.
    pub fn file(&self, name: &str) -> PathBuf {
        format!("/proc/self/fd/{}/{name}", self.handle.as_raw_fd()).into()
    }

    /// Gives `name` new contents durably, or leaves the old ones.
    pub fn replace(
        &self,
        name: &str,
        write: impl FnOnce(&mut File) -> io::Result<()>,
    ) -> io::Result<File> {
        let draft = self.file(&format!("{name}.new"));
        let mut file = File::create(&draft)?;
        if let Err(error) = write(&mut file).and_then(|()| file.sync_data()) {
            let _ = fs::remove_file(draft);
            return Err(error);
        }
        fs::rename(draft, self.file(name))?;
        self.handle.sync_all()?;
        Ok(file)
    }
}

/// The folder that last held checksums for this very device. Its parity may rebuild the superblock.
fn with_checksums_of(root: &Path, identity: &Identity) -> Option<PathBuf> {
    let is_its = |path: &PathBuf| {
        let name = path.file_stem().unwrap_or_default().to_string_lossy();
        name.ends_with(&format!("-{}", identity.size.0))
            && read_origin(path)
                .is_ok_and(|origin| origin.is_some_and(|origin| origin.is(&identity.origin)))
    };
    let folders = fs::read_dir(root).ok()?.flatten().map(|entry| entry.path()).filter(is_its);
    let used =
        |path: PathBuf| Some((path.join("checksums").metadata().ok()?.modified().ok()?, path));
    folders.filter_map(used).max().map(|(_, path)| path)
}

/// None if it is missing or damaged.
fn read_origin(folder: &Path) -> Result<Option<Origin>, NewerFormat> {
    let (path, mut text) = (folder.join(ORIGIN), Vec::new());
    let _ = File::open(&path).and_then(|file| file.take(1 << 16).read_to_end(&mut text));
    NewerFormat::refuse_json(path, &text, VERSION)?;
    Ok(serde_json::from_slice(&text).ok())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::Access;

    fn open(image: &Path, uuid: Option<&str>) -> VolumeFolder {
        let identity = Identity::of(&DeviceFile::open(image, Access::Shared).unwrap(), uuid);
        let folder = VolumeFolder::open(&image.with_file_name("state"), &identity).unwrap();
        folder.adopt(&identity).unwrap();
        folder
    }

    #[test]
    fn a_folder_follows_its_image_and_is_not_shared_with_a_copy() {
        let scratch = tempfile::tempdir().unwrap();
        let [first, copy, renamed] = ["a", "b", "c"].map(|name| scratch.path().join(name));
        fs::write(&first, [0; 4096]).unwrap();
        fs::write(open(&first, None).file("mark"), "").unwrap();
        fs::copy(&first, &copy).unwrap();
        let is_marked = |image| open(image, Some("uuid")).file("mark").exists();
        assert!(is_marked(&first), "making a file system keeps the folder");
        assert!(!is_marked(&copy));
        fs::rename(&first, &renamed).unwrap();
        assert!(!is_marked(&copy));
        assert!(is_marked(&renamed));
    }
}
