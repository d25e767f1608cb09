//! Turns the logical addresses that btrfs reports into places on its one device.

use std::os::fd::{AsFd, AsRawFd};

use bytes::Buf;
use rustix::io::Errno;

use crate::units::{DeviceOffset, Extent, Size};

const TREE_SEARCH: libc::Ioctl = libc::_IOWR::<Search>(0x94, 17);
const CHUNK_TREE: u64 = 3;
const FIRST_CHUNK_TREE: u64 = 256;
const CHUNK_ITEM: u32 = 228;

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

/// One copy of a chunk. With one device, each copy is whole.
struct Copy {
    logical: u64,
    place: Extent,
}

/// In the order of their logical addresses.
pub struct ChunkMap(Vec<Copy>);

impl ChunkMap {
    /// None unless `file` is on btrfs. It takes root.
    pub fn of(file: impl AsFd) -> Result<Option<Self>, Errno> {
        if rustix::fs::fstatfs(&file)?.f_type as u32 != libc::BTRFS_SUPER_MAGIC as u32 {
            return Ok(None);
        }
        let (mut copies, mut next) = (Vec::new(), 0);
        loop {
            let mut search = Search {
                tree: CHUNK_TREE,
                objects: [FIRST_CHUNK_TREE; 2],
                offsets: [next, u64::MAX],
                transactions: [0, u64::MAX],
                types: [CHUNK_ITEM; 2],
                items: u32::MAX,
                unused: [0; 9],
                found: [0; 3992],
            };
            // SAFETY: the kernel reads and writes only the `Search`, whose size the request carries.
            if unsafe { libc::ioctl(file.as_fd().as_raw_fd(), TREE_SEARCH, &raw mut search) } != 0 {
                return Err(
                    Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO)
                );
            } else if search.items == 0 {
                return Ok(Some(Self(copies)));
            }
            let mut found = &search.found[..];
            for _ in 0..search.items {
                let [_transaction, _object, logical] = [(); 3].map(|()| found.get_u64_ne());
                let [_type, len] = [(); 2].map(|()| found.get_u32_ne());
                let mut item;
                (item, found) = found.split_at(len as usize);
                // The chunk's length, 40 bytes more, and for each copy its device, place and UUID.
                let len = Size(item.get_u64_le());
                for stripe in item[40..].chunks_exact(32) {
                    let start = DeviceOffset((&stripe[8..]).get_u64_le());
                    copies.push(Copy { logical, place: Extent::new(start, len) });
                }
                next = logical + 1;
            }
        }
    }

    /// Every place that holds some of `len` bytes from `logical`, each with how many come before it.
    pub fn places_of(&self, logical: u64, len: Size) -> impl Iterator<Item = (Size, Extent)> {
        let first = self.0.partition_point(|copy| copy.logical + copy.place.len.0 <= logical);
        self.0[first..].iter().take_while(move |copy| copy.logical < logical + len.0).map(
            move |copy| {
                let (start, end) = (
                    logical.max(copy.logical),
                    (logical + len.0).min(copy.logical + copy.place.len.0),
                );
                (
                    Size(start - logical),
                    Extent::new(copy.place.start + Size(start - copy.logical), Size(end - start)),
                )
            },
        )
    }
}
