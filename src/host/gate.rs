//! Lets a process into a mount's file system without making the mount busy.
//!
//! Any open file makes `umount` fail. So a visitor works in a private copy of the mount, which
//! is attached nowhere and has no nested mounts. That copy keeps the file system alive, though,
//! so a visit is short, and ends as soon as the table of mounts changes.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, fstat, fstatfs, openat2};
use rustix::io::Errno;
use rustix::mount::{OpenTreeFlags, open_tree};

use crate::host::mount_table::Mount;

/// Below the kernel's limit on a path, by more than any name.
const PATH_PART: usize = 3800;

/// The way into the file system of one daemon.
pub struct Gate {
    tag: String,
    table: File,
    /// Where the file system may be mounted whole, the likeliest first. None until it is looked up.
    mounts: Option<Vec<Mount>>,
    point: PathBuf,
    /// The device and inode of its top folder, which tell it from a mount of a part of it.
    top: Option<(u64, u64)>,
}

/// The top folder of a file system. No path that is opened from it follows a link or leaves it.
pub struct Root {
    tree: OwnedFd,
    device: u64,
    keeps_busy: bool,
}

impl Gate {
    /// `dir` is where the daemon named `tag` was first mounted.
    pub fn new(tag: String, dir: PathBuf) -> io::Result<Self> {
        let table = File::open("/proc/thread-self/mountinfo")?;
        Ok(Self { tag, table, mounts: None, point: dir, top: None })
    }

    /// Where the latest visit found the mount.
    pub fn point(&self) -> &Path {
        &self.point
    }

    /// Whether no mount has come or gone since the last `enter`. If one has, drop the `Root`.
    pub fn is_current(&mut self) -> bool {
        let mut table = [PollFd::new(&self.table, PollFlags::PRI)];
        if poll(&mut table, Some(&Timespec::default())) != Ok(0) {
            self.mounts = None;
        }
        self.mounts.is_some()
    }

    /// None while the file system is not mounted, or is hidden by another mount.
    pub fn enter(&mut self) -> io::Result<Option<Root>> {
        if !self.is_current() {
            let all = Mount::all()?;
            let is_on_top =
                |mount: &&Mount| all.iter().rfind(|at| at.point == mount.point) == Some(mount);
            let mut mounts = all.clone();
            mounts.retain(|mount| mount.tag().is_some_and(|tag| tag.to_string() == self.tag));
            mounts.retain(|mount| is_on_top(&mount) && !mount.is_partial());
            mounts.sort_by_key(|mount| mount.point != self.point);
            self.mounts = Some(mounts);
        }
        for mount in self.mounts.iter().flatten() {
            let flags = OpenTreeFlags::OPEN_TREE_CLOEXEC | OpenTreeFlags::AT_NO_AUTOMOUNT;
            let copy = open_tree(CWD, &mount.point, flags | OpenTreeFlags::OPEN_TREE_CLONE);
            // An unbindable mount has no copies.
            let keeps_busy = matches!(copy, Err(Errno::INVAL));
            let tree = match if keeps_busy { open_tree(CWD, &mount.point, flags) } else { copy } {
                Err(Errno::NOENT | Errno::NOTDIR) => continue,
                other => other?,
            };
            let found = fstat(&tree)?;
            let is_ours = match self.top {
                Some(top) => top == (found.st_dev, found.st_ino),
                // btrfs gives each subvolume a device number of its own.
                None => {
                    found.st_dev == mount.device
                        || fstatfs(&tree)?.f_type as u32 == libc::BTRFS_SUPER_MAGIC as u32
                }
            };
            if is_ours {
                (self.top, self.point) = (Some((found.st_dev, found.st_ino)), mount.point.clone());
                return Ok(Some(Root { tree, device: found.st_dev, keeps_busy }));
            }
        }
        Ok(None)
    }
}

impl Root {
    /// Any folder, on the mount that it is on. That mount is busy while this is held.
    pub fn at(dir: &Path) -> io::Result<Self> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let tree = rustix::fs::open(dir, flags, Mode::empty())?;
        Ok(Self { device: fstat(&tree)?.st_dev, tree, keeps_busy: true })
    }

    /// Whether `umount` fails while this is held.
    pub fn keeps_busy(&self) -> bool {
        self.keeps_busy
    }

    pub fn device(&self) -> u64 {
        self.device
    }

    /// Opens the relative `path`, which may be of any length. Reading it changes no access time.
    pub fn open(&self, path: &Path, flags: OFlags) -> Result<OwnedFd, Errno> {
        let within = |from: &Option<OwnedFd>, part: &Path, flags: OFlags| {
            let resolve = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
            let from = from.as_ref().unwrap_or(&self.tree);
            openat2(from, part, flags | OFlags::CLOEXEC, Mode::empty(), resolve)
        };
        let (mut from, mut part) = (None, PathBuf::from("."));
        for name in path {
            if part.as_os_str().len() > PATH_PART {
                from = Some(within(&from, &part, OFlags::PATH)?);
                part.clear();
            }
            part.push(name);
        }
        let quiet = OFlags::NOATIME | OFlags::NONBLOCK | OFlags::NOCTTY;
        within(&from, &part, if flags.contains(OFlags::PATH) { flags } else { flags | quiet })
    }
}

impl AsFd for Root {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.tree.as_fd()
    }
}

/// Whether a failure to open a path means only that what it named is no longer there.
pub fn is_gone(errno: Errno) -> bool {
    matches!(errno, Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::XDEV | Errno::STALE)
}
