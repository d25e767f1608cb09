//! Calls about files that rustix lacks: extents, cached pages, fanotify and mappings.

use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use rustix::io::Errno;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

const FS_IOC_FIEMAP: libc::Ioctl = libc::_IOWR::<[u64; 4]>(b'f' as u32, 11);
const FS_IOC_FSGETXATTR: libc::Ioctl = libc::_IOR::<[u32; 7]>(b'X' as u32, 31);
const SYS_CACHESTAT: libc::c_long = 451;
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

/// How many pages of a range the page cache holds.
pub struct Cached {
    pub pages: u64,
    /// Those that the volume does not have yet.
    pub unwritten: u64,
}

/// None before Linux 6.5.
pub fn cached(file: BorrowedFd, range: Range<u64>) -> Option<Cached> {
    let (range, mut counts) = ([range.start, range.end - range.start], [0u64; 5]);
    // SAFETY: the kernel reads a `cachestat_range` and writes a `cachestat`, which have those sizes.
    let result = unsafe {
        libc::syscall(SYS_CACHESTAT, file.as_raw_fd(), &raw const range, &raw mut counts, 0)
    };
    (result == 0).then(|| Cached { pages: counts[0], unwritten: counts[1] + counts[2] })
}

/// A queue of the `events` in the whole file system of `folder`, each with the handle of a folder
/// and a name. It keeps neither a mount busy nor the file system alive.
pub fn watch(folder: BorrowedFd, events: u64) -> Result<OwnedFd, Errno> {
    let flags = libc::FAN_CLOEXEC | libc::FAN_NONBLOCK | libc::FAN_REPORT_DFID_NAME;
    // SAFETY: the call takes no pointers, and the descriptor that it makes has no other owner.
    let queue = unsafe { OwnedFd::from_raw_fd(checked(libc::fanotify_init(flags, 0))?) };
    let (how, folder) = (libc::FAN_MARK_ADD | libc::FAN_MARK_FILESYSTEM, folder.as_raw_fd());
    // SAFETY: the kernel only reads the path, which ends in a NUL.
    checked(unsafe { libc::fanotify_mark(queue.as_raw_fd(), how, events, folder, c".".as_ptr()) })?;
    Ok(queue)
}

/// Opens the folder that a `file_handle` names, on the mount of the open folder `mount`.
pub fn open_handle(mount: BorrowedFd, handle: &[u8]) -> Result<OwnedFd, Errno> {
    let mut whole = [0u8; 8 + libc::MAX_HANDLE_SZ as usize];
    whole.get_mut(..handle.len()).ok_or(Errno::INVAL)?.copy_from_slice(handle);
    let flags = libc::O_PATH | libc::O_DIRECTORY | libc::O_CLOEXEC;
    // SAFETY: the kernel reads no more than the largest handle, and the descriptor is a new one.
    unsafe {
        let opened = libc::syscall(libc::SYS_open_by_handle_at, mount.as_raw_fd(), &whole, flags);
        Ok(OwnedFd::from_raw_fd(checked(opened)? as i32))
    }
}

/// Shows `look` a part of a file in memory, which nobody may change or cut short meanwhile.
pub fn with_mapped<T>(
    memory: BorrowedFd,
    (at, len): (u64, usize),
    look: impl FnOnce(&[u8]) -> T,
) -> Result<T, Errno> {
    if len == 0 {
        return Ok(look(&[]));
    }
    // SAFETY: the mapping is new, it lasts as long as the slice, and its bytes stay as they are.
    unsafe {
        let start = mmap(std::ptr::null_mut(), len, ProtFlags::READ, MapFlags::SHARED, memory, at)?;
        let seen = look(std::slice::from_raw_parts(start.cast(), len));
        munmap(start, len).map(|()| seen)
    }
}
