//! Decides whether something may be overwritten with a mirror. Each reason reads as the rest of a
//! sentence that starts with the target's name.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Result, bail, ensure};
use rustix::fs::{Dev, SeekFrom, seek};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::stamp::Stamp;
use crate::host::device::{Access, DeviceFile, OpenProblem, SysBlock};
use crate::host::mount_table::Mount;
use crate::host::probe::Contents;
use crate::text::{cause, shown};

/// How many devices and images deep a stack is followed.
const DEPTH: u32 = 16;
const CHUNK: u64 = 256 << 10;
/// This much is read in search of data: half a GiB.
const CHUNKS: u64 = 2048;
/// Of a larger device, so many chunks at its start, and as many spread over the rest.
const SAMPLES: u64 = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Node {
    File { device: Dev, inode: u64 },
    Device(Dev),
}

impl Node {
    pub fn of(metadata: &Metadata) -> Self {
        match metadata.is_file() {
            true => Self::File { device: metadata.dev(), inode: metadata.ino() },
            false => Self::Device(metadata.rdev()),
        }
    }
}

/// The mount that is being copied.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Source {
    pub tag: String,
    pub node: Node,
    pub size: u64,
}

fn number_of(device: &SysBlock) -> Option<Dev> {
    let text = device.read("dev")?;
    let (major, minor) = text.split_once(':')?;
    Some(rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?))
}

/// The whole disk of a device, and what lies behind it if it is a loop device, and so on down.
fn loop_chain(top: Node) -> Vec<Node> {
    let disk = |node: Node| match node {
        Node::Device(number) => SysBlock::of(number).map(|device| device.whole_disk()),
        Node::File { .. } => None,
    };
    let whole = |node| disk(node).as_ref().and_then(number_of).map_or(node, Node::Device);
    let behind =
        |node: &Node| Some(whole(Node::of(&fs::metadata(disk(*node)?.backing_file()?).ok()?)));
    std::iter::successors(Some(whole(top)), behind).take(DEPTH as usize).collect()
}

/// Whether two nodes lead to the same bytes by different ways. Partitions of one disk do not.
fn are_aliases(one: Node, other: Node) -> bool {
    // Unlike a serial number, which the bays of a dock may share.
    let world_wide_name = |node| match node {
        Node::Device(number) => SysBlock::of(number)?
            .serial()
            .filter(|name| name.starts_with("naa.") || name.starts_with("eui.")),
        Node::File { .. } => None,
    };
    let is_same_disk =
        world_wide_name(one).is_some_and(|name| Some(name) == world_wide_name(other));
    let (one, other) = (loop_chain(one), loop_chain(other));
    one[0] != other[0] && (is_same_disk || one.iter().any(|node| other.contains(node)))
}

impl Source {
    /// Whether writing to `path` would write to the source.
    fn underlies_path(&self, path: &Path, depth: u32) -> bool {
        match fs::metadata(path) {
            Ok(found) if Node::of(&found) == self.node => true,
            Ok(found) if !found.is_file() && !found.is_dir() => self.underlies(found.rdev(), depth),
            _ => Mount::holding(path).is_ok_and(|(mount, _)| self.underlies_mount(&mount, depth)),
        }
    }

    fn underlies_mount(&self, mount: &Mount, depth: u32) -> bool {
        let Some(depth) = depth.checked_sub(1) else { return false };
        let by_number = |number| {
            let mounts = Mount::all().unwrap_or_default();
            mounts.iter().any(|own| own.device == number && self.underlies_mount(own, depth))
        };
        match mount.tag() {
            Some(tag) if tag.to_string() == self.tag => true,
            Some(tag) => {
                tag.device().is_some_and(|own| self.underlies(own, depth) || by_number(own))
            }
            None if mount.source.starts_with("/dev") => {
                let named = fs::metadata(&mount.source).map(|node| node.rdev());
                self.underlies(mount.device, depth)
                    || named.is_ok_and(|own| self.underlies(own, depth))
            }
            // A file system on top of folders names them as its source, or in an option.
            None => {
                let sources =
                    std::env::split_paths(&mount.source).filter(|_| mount.source.is_absolute());
                let mut folders =
                    sources.chain(mount.upper.clone()).filter(|own| *own != mount.point);
                folders.any(|folder| folder.is_absolute() && self.underlies_path(&folder, depth))
            }
        }
    }

    fn underlies(&self, number: Dev, depth: u32) -> bool {
        let (Some(device), Some(depth)) = (SysBlock::of(number), depth.checked_sub(1)) else {
            return false;
        };
        let disk = device.whole_disk();
        let members = fs::read_dir(disk.attribute("slaves")).into_iter().flatten().flatten();
        let mut members =
            members.filter_map(|entry| number_of(&SysBlock::named(entry.file_name())?));
        let is_beneath = |file: PathBuf| {
            file == Path::new("/").join(&self.tag) || self.underlies_path(&file, depth)
        };
        [Some(number), number_of(&disk)]
            .into_iter()
            .flatten()
            .any(|own| Node::Device(own) == self.node)
            || disk.backing_file().is_some_and(is_beneath)
            || members.any(|member| self.underlies(member, depth))
    }

    /// Refuses a target that is the source or lies on it. It need not exist.
    pub fn keep_apart(&self, target: &Path) -> Result<()> {
        let found = fs::metadata(target);
        ensure!(
            !found.as_ref().is_ok_and(|found| Node::of(found) == self.node),
            "is the source itself; name another disk or image"
        );
        let is_alias =
            |found: &Metadata| !found.is_file() && are_aliases(Node::of(found), self.node);
        ensure!(
            !found.as_ref().is_ok_and(is_alias),
            "is the source itself, by another way; name another disk"
        );
        let place = target.parent().filter(|_| found.is_err()).unwrap_or(target);
        ensure!(
            !self.underlies_path(place, DEPTH),
            "lies on the source, the volume that is to be copied; name a place on another disk"
        );
        Ok(())
    }
}

/// What names it for good, if anything does.
pub fn identity(metadata: &Metadata) -> Option<String> {
    let birth = |file: &Metadata| match file
        .created()
        .map(|at| at.duration_since(SystemTime::UNIX_EPOCH))
    {
        Ok(Ok(born)) => format!("born {}", born.as_nanos()),
        _ => format!("inode {}", file.ino()),
    };
    if metadata.is_file() {
        return Some(birth(metadata));
    }
    let device = SysBlock::of(metadata.rdev())?;
    let backing = || Some(birth(&fs::metadata(device.whole_disk().backing_file()?).ok()?));
    let start = device.read("start").or_else(|| device.read("loop/offset")).unwrap_or_default();
    Some(format!("{}@{start}", device.serial().or_else(backing)?))
}

/// An image's time of modification, on a file system that sets it as each write is made.
pub fn reliable_time(file: &File) -> Option<i64> {
    let local =
        [libc::EXT4_SUPER_MAGIC, libc::XFS_SUPER_MAGIC, libc::BTRFS_SUPER_MAGIC, libc::TMPFS_MAGIC];
    let kind = rustix::fs::fstatfs(file).ok()?.f_type as u32;
    let image = file
        .metadata()
        .ok()
        .filter(|own| own.is_file() && local.map(|own| own as u32).contains(&kind))?;
    Stamp::outside(&image).modified
}

/// Whether the target is yet to be made. Another user's link could lead anywhere, and another
/// user's file may be held open to read the copy.
pub fn is_missing(target: &Path, force: bool) -> Result<bool> {
    let Ok(found) = fs::symlink_metadata(target) else { return Ok(true) };
    let is_foreign = ![0, rustix::process::geteuid().as_raw()].contains(&found.uid());
    ensure!(
        !(is_foreign && found.is_symlink()),
        "is a link of another user's; name what it leads to"
    );
    ensure!(
        force || !(is_foreign && found.is_file()),
        "belongs to another user; --force takes it over"
    );
    Ok(false)
}

/// Says who has the target, if anyone does, and what a device holds, if that is recognised.
pub fn ensure_free(target: &Path) -> Result<Option<String>> {
    let device = match DeviceFile::open(target, Access::ReadWrite).map_err(|error| error.problem) {
        Ok(device) => device,
        Err(OpenProblem::Empty) => return Ok(None),
        Err(OpenProblem::WriteProtected) => bail!("is write-protected; name another"),
        Err(problem) => bail!(problem),
    };
    Ok(
        match Contents::read_by(|start| {
            device.read(crate::units::Extent::new(start, crate::units::BLOCK))
        }) {
            Contents::FileSystem { fstype, .. } => Some(format!("data ({})", shown(fstype))),
            _ => None,
        },
    )
}

pub fn is_zeros(bytes: &[u8]) -> bool {
    bytes.chunks(256).all(|part| part.iter().fold(0, |all, byte| all | byte) == 0)
}

/// Where the first data at or after `from` lies, as far as the file system knows.
pub fn next_data(file: &File, from: u64) -> Option<u64> {
    match seek(file, SeekFrom::Data(from)) {
        Err(Errno::NXIO) => None,
        found => Some(found.unwrap_or(from)),
    }
}

/// Whether `file` holds anything but zeros. Of a large device, only samples are read, and an
/// image with more data than is read counts as holding some.
pub fn holds_data(file: &File, length: u64, is_image: bool) -> Result<bool> {
    let mut chunk = vec![0; CHUNK as usize];
    let mut has_data = |start: u64| -> io::Result<bool> {
        let part = &mut chunk[..CHUNK.min(length - start) as usize];
        file.read_exact_at(part, start).map(|()| !is_zeros(part))
    };
    let starts: Vec<u64> = if is_image {
        let from = |start: u64| next_data(file, start).filter(|start| *start < length);
        std::iter::successors(from(0), |start| from(start + CHUNK))
            .take(CHUNKS as usize + 1)
            .collect()
    } else if length <= CHUNK * CHUNKS {
        (0..length).step_by(CHUNK as usize).collect()
    } else {
        let spread = (1..=SAMPLES).map(|index| (length - CHUNK) / SAMPLES * index);
        (0..SAMPLES).map(|index| index * CHUNK).chain(spread).chain([length - CHUNK]).collect()
    };
    if starts.len() as u64 > CHUNKS {
        return Ok(true);
    }
    match starts.into_iter().map(&mut has_data).find(|found| !matches!(found, Ok(false))) {
        Some(Err(error)) => bail!("cannot be read: {}; check the disk", cause(error)),
        found => Ok(found.is_some()),
    }
}
