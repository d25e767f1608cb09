//! Which bytes of the volume are a file's. Any answer may be out of date at once, so whoever
//! relies on one asks again afterwards.

use std::ops::Range;
use std::os::fd::AsFd;

use rustix::fs::{fstat, fstatfs, ioctl_getflags};
use rustix::io::Errno;

use crate::host::device::SysBlock;
use crate::host::files;
use crate::units::{Size, VolumeOffset};

const LAST: u32 = 0x1;
const UNKNOWN: u32 = 0x2;
const UNWRITTEN: u32 = 0x800;
const MERGED: u32 = 0x1000;
const SHARED: u32 = 0x2000;
/// Of an inode: compressed, encrypted, with journalled data, or inline.
const INDIRECT_FILE: u32 = 0x4 | 0x800 | 0x4000 | 0x1000_0000;

/// What the volume holds where a run lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holds {
    /// The file's bytes, as of their last write-back.
    Data,
    /// Nothing yet: the run reads as zeros.
    Reserved,
    /// The bytes in some other form: inline, compressed or encrypted.
    Encoded,
    /// The run has no place so far, so its address means nothing.
    Unplaced,
}

/// Consecutive bytes of a file that are consecutive in the volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    /// In the file.
    pub offset: u64,
    pub len: Size,
    /// It is an address in the volume only if `has_volume_addresses`.
    pub at: VolumeOffset,
    pub holds: Holds,
    /// Whether other files hold it too.
    pub shared: bool,
}

/// The runs of `range` of a file or a folder, in order, cut to it and joined where they touch.
/// What is between them is a hole. There is at most one for each block of the range.
pub fn runs(file: impl AsFd, range: Range<u64>) -> Result<Vec<Run>, Errno> {
    let (mut runs, mut next) = (Vec::<Run>::new(), range.start);
    while next < range.end {
        let (extents, before) = (files::fiemap(file.as_fd(), next..range.end)?, next);
        for extent in &extents {
            let start = extent.logical.max(next);
            let end = extent.logical.saturating_add(extent.length).min(range.end);
            if start >= end {
                continue;
            }
            let holds = match extent.flags & !(LAST | MERGED | SHARED) {
                0 => Holds::Data,
                UNWRITTEN => Holds::Reserved,
                flags if flags & UNKNOWN != 0 => Holds::Unplaced,
                _ => Holds::Encoded,
            };
            let at = VolumeOffset(extent.physical.saturating_add(start - extent.logical));
            let shared = extent.flags & SHARED != 0;
            let run = Run { offset: start, len: Size(end - start), at, holds, shared };
            match runs.last_mut() {
                Some(last) if last.leads_to(&run) => last.len += run.len,
                _ => runs.push(run),
            }
            next = end;
        }
        if next == before || extents.last().is_none_or(|extent| extent.flags & LAST != 0) {
            break;
        }
    }
    Ok(runs)
}

impl Run {
    fn leads_to(&self, next: &Self) -> bool {
        (self.offset + self.len.0, self.at + self.len, self.holds, self.shared)
            == (next.offset, next.at, next.holds, next.shared)
    }
}

/// Whether the runs of `file` are addresses in the volume. Those of btrfs are its own, and a
/// real-time file of XFS is on another device.
pub fn has_volume_addresses(file: impl AsFd) -> bool {
    match fstatfs(&file).map(|found| found.f_type as u32) {
        Ok(kind) if kind == libc::EXT4_SUPER_MAGIC as u32 => true,
        Ok(kind) if kind == libc::XFS_SUPER_MAGIC as u32 => {
            files::is_real_time(file.as_fd()) == Ok(false)
        }
        _ => false,
    }
}

/// Whether the file system that holds `file` keeps data in its journal, so that the home of a
/// block may be stale after a write-back. It cannot change while that is mounted.
pub fn journals_data(file: impl AsFd) -> bool {
    let options = || {
        let node = SysBlock::of(fstat(&file).ok()?.st_dev)?.node();
        let name = node.file_name()?.to_str()?;
        std::fs::read_to_string(format!("/proc/fs/ext4/{name}/options")).ok()
    };
    fstatfs(&file).is_ok_and(|found| found.f_type as u32 == libc::EXT4_SUPER_MAGIC as u32)
        && options().is_none_or(|options| options.lines().any(|line| line == "data=journal"))
}

/// The runs that hold the data of `range`, if reading them from the volume gives what reading the
/// file would. The rest of it is zeros. The caller has ruled out `journals_data`, and has had the
/// range written back.
pub fn readable_runs(file: impl AsFd, range: Range<u64>) -> Option<Vec<Run>> {
    if !has_volume_addresses(&file) || ioctl_getflags(&file).ok()?.bits() & INDIRECT_FILE != 0 {
        return None;
    }
    let mut runs = runs(&file, range).ok()?;
    runs.retain(|run| run.holds != Holds::Reserved);
    runs.iter().all(|run| run.holds == Holds::Data).then_some(runs)
}

/// Writes back what the page cache holds of `range`, and waits for it. That gives delayed
/// allocations their place, and makes the next store through a mapping change the file's stamp.
pub fn write_back(file: impl AsFd, range: Range<u64>) -> Result<(), Errno> {
    // Needless waits are left out, because a wait uses up the news of an earlier write's failure.
    match is_written_back(&file, range.clone()) {
        Some(true) => Ok(()),
        _ => files::write_back(file.as_fd(), range),
    }
}

/// Whether the volume has all that the page cache holds of `range`, if the kernel can tell.
pub fn is_written_back(file: impl AsFd, range: Range<u64>) -> Option<bool> {
    Some(range.is_empty() || files::cached(file.as_fd(), range)?.unwritten == 0)
}
