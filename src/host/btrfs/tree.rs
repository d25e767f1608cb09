//! The kernel's look-ups in the trees of a mounted btrfs.

use std::ffi::OsStr;
use std::ops::RangeInclusive;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use bytes::Buf;
use rustix::io::Errno;

use crate::units::Size;

/// The most references to one extent that are asked for.
const MOST_REFERENCES: usize = 2730;

/// Items are in the order of their keys: the object, the type and an offset.
pub type Key = (u64, u8, u64);

/// The kernel's `btrfs_ioctl_search_args`. Each pair is the least and the greatest.
#[repr(C)]
struct Search {
    tree: u64,
    objects: [u64; 2],
    offsets: [u64; 2],
    transactions: [u64; 2],
    types: [u32; 2],
    items: u32,
    unused: [u32; 9],
    found: [u8; 3992],
}

/// The kernel's `btrfs_ioctl_ino_lookup_args`.
#[repr(C)]
struct Lookup {
    tree: u64,
    inode: u64,
    path: [u8; 4080],
}

/// # Safety
/// `argument` must be what `request` takes, and any pointer in it valid for that.
unsafe fn ask<T>(file: BorrowedFd, request: libc::Ioctl, argument: &mut T) -> Result<(), Errno> {
    // SAFETY: by the caller's promise.
    match unsafe { libc::ioctl(file.as_raw_fd(), request, std::ptr::from_mut(argument)) } {
        0 => Ok(()),
        _ => Err(Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO)),
    }
}

/// Gives `each` the items of `tree` within `keys`. One that is too large to fetch comes empty.
pub fn search(
    file: BorrowedFd,
    tree: u64,
    keys: RangeInclusive<Key>,
    mut each: impl FnMut(Key, &[u8]),
) -> Result<(), Errno> {
    let (mut next, last) = keys.into_inner();
    while next <= last {
        let mut search = Search {
            tree,
            objects: [next.0, last.0],
            offsets: [next.2, last.2],
            transactions: [0, u64::MAX],
            types: [next.1, last.1].map(u32::from),
            items: u32::MAX,
            unused: [0; 9],
            found: [0; 3992],
        };
        // SAFETY: this is BTRFS_IOC_TREE_SEARCH, with its argument.
        unsafe { ask(file, libc::_IOWR::<Search>(0x94, 17), &mut search) }?;
        let mut found = &search.found[..];
        for _ in 0..search.items {
            let [_transaction, object, offset] = [(); 3].map(|()| found.get_u64_ne());
            let [kind, len] = [(); 2].map(|()| found.get_u32_ne());
            let item;
            (item, found) = found.split_at(len as usize);
            next = (object, kind as u8, offset);
            each(next, item);
        }
        next = match next {
            _ if search.items == 0 || next == last => break,
            (object, u8::MAX, u64::MAX) => (object + 1, 0, 0),
            (object, kind, u64::MAX) => (object, kind + 1, 0),
            (object, kind, offset) => (object, kind, offset + 1),
        };
    }
    Ok(())
}

/// The little-endian number at byte `at` of an item.
pub fn number(item: &[u8], at: usize) -> Option<u64> {
    Some(u64::from_le_bytes(*item.get(at..)?.first_chunk()?))
}

/// A path of `inode` within the subvolume `tree`, and that tree. Tree 0 is the one of `file`.
pub fn path_of(file: BorrowedFd, tree: u64, inode: u64) -> Result<(PathBuf, u64), Errno> {
    let mut lookup = Lookup { tree, inode, path: [0; 4080] };
    // SAFETY: this is BTRFS_IOC_INO_LOOKUP, with its argument.
    unsafe { ask(file, libc::_IOWR::<Lookup>(0x94, 18), &mut lookup) }?;
    let path = lookup.path.split(|byte| *byte == 0).next().unwrap_or_default();
    Ok((OsStr::from_bytes(path.strip_suffix(b"/").unwrap_or(path)).into(), lookup.tree))
}

/// The size of a block of metadata.
pub fn node_size(file: BorrowedFd) -> Result<Size, Errno> {
    let mut info = [0_u32; 256];
    // SAFETY: this is BTRFS_IOC_FS_INFO, whose argument is 1 KiB with no pointers.
    unsafe { ask(file, libc::_IOR::<[u32; 256]>(0x94, 31), &mut info) }?;
    Ok(Size(info[8].into()))
}

/// Each file item that refers to any part of the extent at `logical`: its inode, offset and tree.
pub fn references(file: BorrowedFd, logical: u64) -> Result<Vec<[u64; 3]>, Errno> {
    const IGNORE_OFFSET: u64 = 1;
    // Four 32-bit counts come first, of which the third is that of the numbers after them.
    let mut answer = vec![0_u64; 2 + 3 * MOST_REFERENCES];
    let (room, at) = (size_of_val(&answer[..]) as u64, answer.as_mut_ptr().expose_provenance());
    let mut query = [logical, room, 0, 0, 0, IGNORE_OFFSET, at as u64];
    // SAFETY: this is BTRFS_IOC_LOGICAL_INO_V2, and `answer` has the room that the query states.
    unsafe { ask(file, libc::_IOWR::<[u64; 7]>(0x94, 59), &mut query) }?;
    let count = (&answer[1].to_ne_bytes()[..]).get_u32_ne() as usize;
    Ok(answer[2..].as_chunks().0.iter().take(count / 3).copied().collect())
}
