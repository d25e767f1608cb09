//! The scanner's calls to the kernel that rustix lacks.

use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};

use rustix::io::Errno;

const FS_IOC_FIEMAP: libc::Ioctl = libc::_IOWR::<[u64; 4]>(b'f' as u32, 11);
const FS_IOC_FSGETXATTR: libc::Ioctl = libc::_IOR::<[u32; 7]>(b'X' as u32, 31);
const EXTENTS_AT_ONCE: usize = 32;

/// The kernel's `fiemap_extent`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct MappedExtent {
    pub logical: u64,
    pub physical: u64,
    pub length: u64,
    reserved: [u64; 2],
    pub flags: u32,
    padding: [u32; 3],
}

/// The kernel's `fiemap`.
#[repr(C)]
#[derive(Default)]
struct ExtentQuery {
    start: u64,
    length: u64,
    flags: u32,
    mapped: u32,
    room: u32,
    reserved: u32,
    extents: [MappedExtent; EXTENTS_AT_ONCE],
}

fn checked<Number: Default + PartialOrd>(result: Number) -> Result<Number, Errno> {
    let errno = || Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO);
    if result < Number::default() { Err(errno()) } else { Ok(result) }
}

/// The first few extents that touch `range`.
pub fn fiemap(file: BorrowedFd, range: Range<u64>) -> Result<Vec<MappedExtent>, Errno> {
    let (start, length, room) = (range.start, range.end - range.start, EXTENTS_AT_ONCE as u32);
    let mut query = ExtentQuery { start, length, room, ..ExtentQuery::default() };
    // SAFETY: the kernel writes the header and at most `room` extents, which follow it.
    checked(unsafe { libc::ioctl(file.as_raw_fd(), FS_IOC_FIEMAP, &raw mut query) })?;
    Ok(query.extents[..query.mapped as usize].to_vec())
}

pub fn is_real_time(file: BorrowedFd) -> Result<bool, Errno> {
    let mut attributes = [0u32; 7];
    // SAFETY: the kernel writes an `fsxattr`, which has that size. Its flags come first.
    checked(unsafe { libc::ioctl(file.as_raw_fd(), FS_IOC_FSGETXATTR, &raw mut attributes) })?;
    Ok(attributes[0] & 1 != 0)
}

pub fn write_back(file: BorrowedFd, range: Range<u64>) -> Result<(), Errno> {
    let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE
        | libc::SYNC_FILE_RANGE_WRITE
        | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    let (start, len) = (range.start as i64, (range.end - range.start) as i64);
    // SAFETY: this call takes no pointers.
    checked(unsafe { libc::sync_file_range(file.as_raw_fd(), start, len, flags) }).map(drop)
}
