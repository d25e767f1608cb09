//! Finds the folder that belongs to a volume, and keeps other daemons out of it.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{Mode, OFlags};

pub use super::origin::Identity;
use super::origin::{self, Origin};
use crate::text::shown;

/// The daemon's log, which nothing else writes.
pub const LOG: &str = "log";
/// The most copies of one file system that have a folder each.
const COPIES: u32 = 256;
/// This process holds the device, so a lock on its folder can only be that of a daemon that is ending.
const LOCK_TRIES: u32 = 100;

/// A volume's folder, locked for as long as this or a clone of the process holds it.
#[derive(Debug)]
pub struct VolumeFolder {
    handle: File,
    path: PathBuf,
    is_new: bool,
    is_resized: bool,
    /// The folders of disks that have the same UUID, and are nowhere to be seen.
    lookalikes: Vec<PathBuf>,
}

/// The folders in `root` whose names `fits`, each with its origin, the latest used first.
fn folders(
    root: &Path,
    fits: impl Fn(&str) -> bool,
) -> impl Iterator<Item = Result<(PathBuf, Option<Origin>)>> {
    let entries = fs::read_dir(root).into_iter().flatten().flatten();
    let mut paths: Vec<_> =
        entries.map(|entry| entry.path()).filter(|path| path.is_dir()).collect();
    paths.retain(|path| path.file_stem().and_then(|stem| stem.to_str()).is_some_and(&fits));
    let used = |path: &PathBuf| {
        let times =
            ["checksums", "progress"].map(|name| path.join(name).metadata().ok()?.modified().ok());
        std::cmp::Reverse(times.into_iter().max())
    };
    paths.sort_by_cached_key(used);
    paths.into_iter().map(|path| Ok((path.clone(), Origin::read(&path)?)))
}

/// A folder keeps the name that it was made with, whatever size its disk comes to have.
fn size_in(stem: &str, prefix: &str) -> Option<u64> {
    stem.strip_prefix(prefix)?.strip_prefix('-')?.parse().ok()
}

fn has_uuid(stem: &str, identity: &Identity) -> bool {
    identity.uuid().is_some_and(|uuid| size_in(stem, uuid).is_some())
}

impl VolumeFolder {
    /// Makes `root` and the folder if need be. It fails with `NewerFormat` or an I/O error.
    pub fn open(root: &Path, identity: &Identity) -> Result<Self> {
        DirBuilder::new().recursive(true).mode(0o755).create(root)?;
        let name = identity.folder_name();
        Self::find(root, identity, true)?
            .with_context(|| format!("it already holds {COPIES} copies of {name}"))
    }

    /// The same, but it makes and renames nothing.
    pub fn open_existing(root: &Path, identity: &Identity) -> Result<Self> {
        Self::find(root, identity, false)?.context("it has no folder for this volume")
    }

    fn find(root: &Path, identity: &Identity, may_make: bool) -> Result<Option<Self>> {
        let (mut own, mut unknown, mut lookalikes) = (Vec::new(), Vec::new(), Vec::new());
        for found in folders(root, |stem| has_uuid(stem, identity)) {
            let (path, origin) = found?;
            match origin {
                Some(origin) if origin.is(identity) => own.push((path, LOCK_TRIES)),
                Some(origin) if origin.is_elsewhere(identity) => {}
                Some(origin) if !origin.may_be(identity) => lookalikes.push(path),
                _ => unknown.push((path, 1)),
            }
        }
        own.extend(unknown);
        let name = identity.folder_name();
        let mut free = (1..=COPIES)
            .map(|copy| root.join(if copy == 1 { name.clone() } else { format!("{name}.{copy}") }))
            .filter(|path| may_make && !path.exists())
            .peekable();
        if own.is_empty() {
            match (Self::blank(root, identity)?, free.peek()) {
                // The device has been given a file system since it was last served.
                (Some(blank), Some(path)) if identity.uuid().is_some() => {
                    fs::rename(blank, path)?;
                    own.push((path.clone(), 1));
                }
                (Some(blank), _) => own.push((blank, LOCK_TRIES)),
                (None, _) => own
                    .extend(Self::last_checksummed(root, identity).map(|path| (path, LOCK_TRIES))),
            }
        }
        for (path, tries) in own.into_iter().chain(free.map(|path| (path, 1))) {
            let (is_new, last_size) = (!path.exists(), Self::last_size(&path));
            if let Some(folder) = Self::lock(path, tries)? {
                let is_resized = last_size.is_some_and(|size| size != identity.size().0);
                return Ok(Some(Self { is_new, is_resized, lookalikes, ..folder }));
            }
        }
        Ok(None)
    }

    /// Whether a daemon has served this file system from this very device.
    pub fn has_served(root: &Path, identity: &Identity) -> bool {
        folders(root, |stem| has_uuid(stem, identity)).flatten().any(|(path, origin)| {
            // A name such as `sdb` is no evidence: at the next boot it may be the copy's.
            let is_its = |own: Origin| !own.is_nameless() && own.is(identity);
            origin.is_some_and(is_its) && path.join(LOG).exists()
        })
    }

    /// False for a new folder, and for one that a mirror has made for its copy.
    pub fn was_served(&self) -> bool {
        self.file(LOG).exists()
    }

    /// Whether any folder is known to be this very device's.
    pub fn exists(root: &Path, identity: &Identity) -> bool {
        folders(root, |_| true)
            .flatten()
            .any(|(_, origin)| origin.as_ref().is_some_and(|own| own.is(identity)))
    }

    /// The folder that the device had while it held nothing with a UUID.
    fn blank(root: &Path, identity: &Identity) -> Result<Option<PathBuf>> {
        let is_its = |(path, origin): &(PathBuf, Option<Origin>)| {
            path.ends_with(identity.place()) || origin.as_ref().is_some_and(|own| own.is(identity))
        };
        Origin::read(&root.join(identity.place()))?;
        Ok(folders(root, |stem| stem.starts_with(origin::BLANK))
            .flatten()
            .find(is_its)
            .map(|own| own.0))
    }

    /// If a damaged superblock may have hidden the UUID, the folder that last held checksums for this
    /// very device. Its parity may rebuild the superblock.
    fn last_checksummed(root: &Path, identity: &Identity) -> Option<PathBuf> {
        let is_its = |(path, origin): &(PathBuf, Option<Origin>)| {
            origin.as_ref().is_some_and(|own| own.is(identity))
                && Self::last_size(path) == Some(identity.size().0)
                && path.join("checksums").exists()
        };
        folders(root, |_| identity.is_unsure()).flatten().find(is_its).map(|own| own.0)
    }

    fn last_size(path: &Path) -> Option<u64> {
        let named = || path.file_stem()?.to_str()?.rsplit('-').next()?.parse().ok();
        Origin::read(path).ok().flatten().and_then(|origin| origin.size).or_else(named)
    }

    fn unlocked(path: PathBuf) -> Result<Self> {
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let handle = File::from(rustix::fs::open(&path, flags, Mode::empty())?);
        let is_own = handle.metadata()?.uid() == rustix::process::geteuid().as_raw();
        ensure!(is_own, "{} belongs to another user", shown(&path));
        Ok(Self { handle, path, is_new: false, is_resized: false, lookalikes: Vec::new() })
    }

    fn lock(path: PathBuf, tries: u32) -> Result<Option<Self>> {
        DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
        let folder = Self::unlocked(path)?;
        for left in (0..tries).rev() {
            match folder.handle.try_lock() {
                Ok(()) => return Ok(Some(folder)),
                Err(fs::TryLockError::WouldBlock) if left == 0 => {}
                Err(fs::TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(20)),
                Err(fs::TryLockError::Error(error)) => bail!(error),
            }
        }
        Ok(None)
    }

    /// Records that the folder is now `identity`'s.
    pub fn adopt(&self, identity: &Identity) -> Result<()> {
        if Origin::read(&self.path)?.as_ref() != Some(identity.origin()) {
            let text = serde_json::to_string_pretty(identity.origin())?;
            self.replace(origin::FILE, |file| writeln!(file, "{text}"))?;
        }
        Ok(())
    }

    /// Whether it has just been made.
    pub fn is_new(&self) -> bool {
        self.is_new
    }

    /// Whether its disk had another size the last time.
    pub fn is_resized(&self) -> bool {
        self.is_resized
    }

    /// The folders that may be this disk's from another place, or its original's. They are not in
    /// use, and only for reading.
    pub fn lookalikes(&self) -> impl Iterator<Item = Self> {
        let opened = self.lookalikes.iter().filter_map(|path| Self::unlocked(path.clone()).ok());
        opened.filter(|other| other.handle.try_lock_shared().is_ok())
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
        super::state_file::replace(&self.file(name), write)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::device::{Access, DeviceFile};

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
