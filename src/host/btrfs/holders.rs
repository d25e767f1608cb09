//! Finds what holds a place on the device, through the extent tree and its back references.
//!
//! The extent tree lags until a transaction is committed, so what was written since may seem free.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use rustix::io::Errno;

use super::chunks::{ChunkMap, Copy};
use super::tree::{self, number};
use crate::units::{BLOCK, BlockSet, DeviceOffset, Extent, Size};

const ROOT_TREE: u64 = 1;
const EXTENT_TREE: u64 = 2;
const TOP_SUBVOLUME: u64 = 5;
/// The numbers of all other subvolumes. The first is also the inode of each one's top folder.
const SUBVOLUMES: Range<u64> = 256..u64::MAX - 255;
const FILE_ITEM: u8 = 108;
const ROOT_BACKREF: u8 = 144;
const EXTENT_ITEM: u8 = 168;
const METADATA_ITEM: u8 = 169;
const HOLDS_DATA: u64 = 1;
/// The boot loader's space with the first superblock, and the other two.
const RESERVED: [Extent; 3] = [
    Extent::new(DeviceOffset(0), Size::mib(1)),
    Extent::new(DeviceOffset(64 << 20), BLOCK),
    Extent::new(DeviceOffset(256 << 30), BLOCK),
];
/// Most extents begin no further back than this.
const LOOK_BACK: Size = Size::mib(1);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Holder {
    /// `path` is from the top subvolume, and `offset` is that of the place in the file. Where the file
    /// is compressed, it is where all that the place helps to decode begins.
    File {
        path: PathBuf,
        offset: u64,
    },
    Metadata {
        has_twin: bool,
    },
    Free,
}

pub struct Holders<'a> {
    folder: BorrowedFd<'a>,
    chunks: &'a ChunkMap,
    node: Size,
}

impl<'a> Holders<'a> {
    /// `folder` is any that is open on the file system.
    pub fn new(folder: BorrowedFd<'a>, chunks: &'a ChunkMap) -> Result<Self, Errno> {
        Ok(Self { folder, chunks, node: tree::node_size(folder)? })
    }

    /// The path of `folder` from the top subvolume.
    pub fn folder_path(&self) -> Result<PathBuf, Errno> {
        let (_, tree) = tree::path_of(self.folder, 0, SUBVOLUMES.start)?;
        self.path_of(tree, rustix::fs::fstat(self.folder)?.st_ino)
    }

    /// The parts of `place`, once for each holder. A part that is left out is in an extent that no file
    /// with a name uses there, or beyond the file system.
    pub fn of(&self, place: Extent) -> Result<Vec<(Extent, Holder)>, Errno> {
        let inside =
            Extent::between(place.start, place.end().min(DeviceOffset(self.chunks.size.0)));
        let (mut found, mut free) = (Vec::new(), BlockSet::from(inside.touched_blocks()));
        for reserved in RESERVED {
            free.remove(reserved.touched_blocks());
            found.push((reserved, Holder::Metadata { has_twin: false }));
        }
        for (copy, wanted) in self.chunks.copies_at(place) {
            for (extent, holds_data) in self.extents_in(&copy, &wanted)? {
                free.remove(copy.place_of(extent.clone()).touched_blocks());
                match holds_data {
                    true => found.extend(self.files_in(&copy, extent, &wanted)?),
                    false => found.push((
                        copy.place_of(extent),
                        Holder::Metadata { has_twin: copy.has_twin },
                    )),
                }
            }
        }
        found.extend(free.runs().map(|run| (run.extent(), Holder::Free)));
        found.retain(|(part, _)| part.len > Size::ZERO && part.overlaps(place));
        Ok(found)
    }

    /// The allocated extents that have some of `wanted`, each with whether it holds data.
    fn extents_in(
        &self,
        copy: &Copy,
        wanted: &Range<u64>,
    ) -> Result<Vec<(Range<u64>, bool)>, Errno> {
        let mut extents = Vec::new();
        for first in [wanted.start.saturating_sub(LOOK_BACK.0).max(copy.logical), copy.logical] {
            let (keys, mut has_earlier) =
                ((first, 0, 0)..=(wanted.end - 1, u8::MAX, u64::MAX), false);
            extents.clear();
            tree::search(self.folder, EXTENT_TREE, keys, |(start, kind, len), item| {
                let (len, holds_data) = match kind {
                    EXTENT_ITEM => {
                        (len, number(item, 16).is_none_or(|flags| flags & HOLDS_DATA != 0))
                    }
                    METADATA_ITEM => (self.node.0, false),
                    _ => return,
                };
                has_earlier |= start <= wanted.start;
                extents.extend(
                    (start + len > wanted.start).then_some((start..start + len, holds_data)),
                );
            })?;
            if has_earlier || first == copy.logical {
                break;
            }
        }
        Ok(extents)
    }

    /// The files that use some of `wanted` of `extent`. Snapshots and reflinks share extents.
    fn files_in(
        &self,
        copy: &Copy,
        extent: Range<u64>,
        wanted: &Range<u64>,
    ) -> Result<Vec<(Extent, Holder)>, Errno> {
        let references = match tree::references(self.folder, extent.start) {
            Err(Errno::NOENT) => Vec::new(),
            other => other?,
        };
        let mut files = Vec::new();
        for [inode, offset, subvolume] in references {
            if subvolume != TOP_SUBVOLUME && !SUBVOLUMES.contains(&subvolume) {
                files.push((copy.place_of(extent.clone()), Holder::Metadata { has_twin: false }));
                continue;
            }
            let (key, mut used) = ((inode, FILE_ITEM, offset), None);
            let found = tree::search(self.folder, subvolume, key..=key, |_, item| {
                let is_compressed = item.get(16).is_some_and(|method| *method != 0);
                used =
                    number(item, 37).zip(number(item, 45)).map(
                        |(skipped, len)| match is_compressed {
                            true => extent.start.max(wanted.start)..extent.end.min(wanted.end),
                            false => extent.start + skipped..extent.start + skipped + len,
                        },
                    );
            });
            match (found.and_then(|()| self.path_of(subvolume, inode)), used) {
                (Ok(path), Some(used)) => {
                    files.push((copy.place_of(used), Holder::File { path, offset }))
                }
                (Ok(_) | Err(Errno::NOENT), _) => {}
                (Err(errno), _) => return Err(errno),
            }
        }
        Ok(files)
    }

    /// It fails with `NOENT` if the file or its subvolume has been deleted.
    fn path_of(&self, mut subvolume: u64, mut inode: u64) -> Result<PathBuf, Errno> {
        let mut parts = Vec::new();
        loop {
            parts.push(tree::path_of(self.folder, subvolume, inode)?.0);
            if subvolume == TOP_SUBVOLUME {
                return Ok(parts.iter().rev().flatten().collect());
            }
            let (keys, mut parent) =
                ((subvolume, ROOT_BACKREF, 0)..=(subvolume, ROOT_BACKREF, u64::MAX), None);
            // The folder that it is in, 10 bytes more, and its name.
            tree::search(self.folder, ROOT_TREE, keys, |(_, _, tree), item| {
                parent = number(item, 0).map(|folder| (tree, folder));
                parts.extend(item.get(18..).map(|name| OsStr::from_bytes(name).into()));
            })?;
            (subvolume, inode) = parent.ok_or(Errno::NOENT)?;
        }
    }
}
