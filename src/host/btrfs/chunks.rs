//! Turns logical addresses into places on the one device, and back.

use std::ops::Range;
use std::os::fd::AsFd;

use rustix::io::Errno;

use super::tree::{self, number};
use crate::units::{DeviceOffset, Extent, Size};

const CHUNK_TREE: u64 = 3;
const DEVICE_ITEM: u8 = 216;
const CHUNK_ITEM: u8 = 228;

/// One copy of a chunk. With one device, each copy is whole.
#[derive(Clone, Copy)]
pub struct Copy {
    pub logical: u64,
    pub place: Extent,
    /// Whether the chunk has another, as with the profile DUP.
    pub has_twin: bool,
}

impl Copy {
    /// The place of as much of `logical` as it holds.
    pub fn place_of(&self, logical: Range<u64>) -> Extent {
        let within = |at: u64| Size(at.saturating_sub(self.logical)).min(self.place.len);
        Extent::between(
            self.place.start + within(logical.start),
            self.place.start + within(logical.end),
        )
    }
}

pub struct ChunkMap {
    /// In the order of their logical addresses.
    copies: Vec<Copy>,
    /// How much of the device the file system has.
    pub size: Size,
}

impl ChunkMap {
    /// None unless `file` is on btrfs. A balance makes it out of date.
    pub fn of(file: impl AsFd) -> Result<Option<Self>, Errno> {
        if !super::holds(&file) {
            return Ok(None);
        }
        let mut map = Self { copies: Vec::new(), size: Size::ZERO };
        let all = (0, 0, 0)..=(u64::MAX, u8::MAX, u64::MAX);
        tree::search(file.as_fd(), CHUNK_TREE, all, |(_, kind, logical), item| match kind {
            DEVICE_ITEM => map.size = Size(number(item, 8).unwrap_or(0)),
            // The chunk's length, 40 bytes more, and for each copy its device, place and UUID.
            CHUNK_ITEM => {
                let stripes = item.get(48..).unwrap_or_default().chunks_exact(32);
                let has_twin = stripes.len() > 1;
                map.copies.extend(stripes.filter_map(|stripe| {
                    let place =
                        Extent::new(DeviceOffset(number(stripe, 8)?), Size(number(item, 0)?));
                    Some(Copy { logical, place, has_twin })
                }));
            }
            _ => {}
        })?;
        Ok(Some(map))
    }

    /// Every place that holds some of `len` bytes from `logical`, each with how many come before it.
    pub fn places_of(&self, logical: u64, len: Size) -> impl Iterator<Item = (Size, Extent)> {
        let first = self.copies.partition_point(|copy| copy.logical + copy.place.len.0 <= logical);
        let copies =
            self.copies[first..].iter().take_while(move |copy| copy.logical < logical + len.0);
        copies.map(move |copy| {
            (Size(copy.logical.saturating_sub(logical)), copy.place_of(logical..logical + len.0))
        })
    }

    /// Every copy that lies on some of `place`, with the logical addresses of that part.
    pub fn copies_at(&self, place: Extent) -> impl Iterator<Item = (Copy, Range<u64>)> {
        self.copies.iter().filter(move |copy| copy.place.overlaps(place)).map(move |&copy| {
            let (start, end) =
                (place.start.max(copy.place.start), place.end().min(copy.place.end()));
            let [start, end] = [start, end].map(|at| copy.logical + (at - copy.place.start).0);
            (copy, start..end)
        })
    }
}
