//! What a file system can say of its space with no walk of its files: on btrfs all, and otherwise
//! which of it is free or its own.

use std::fs::File;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::Path;

use rustix::io::Errno;

use super::claims::{Owner, Stretch};
use super::retired::retired;
use crate::host::btrfs::{ChunkMap, Holder, Holders};
use crate::host::device::SysBlock;
use crate::text::shown;
use crate::units::{DeviceOffset, Extent, Size, VolumeOffset};

const FS_IOC_GETFSMAP: libc::Ioctl = 0xc0c0_583b_u32 as libc::Ioctl;
const SPECIAL_OWNER: u32 = 0x10;
const FREE: u64 = 1;
const UNKNOWN: u64 = 2;
const RECORDS: usize = 256;

/// The kernel's `fsmap`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
struct Record {
    device: u32,
    flags: u32,
    physical: u64,
    owner: u64,
    offset: u64,
    length: u64,
    reserved: [u64; 3],
}

/// The kernel's `fsmap_head`.
#[repr(C)]
struct Query {
    flags: [u32; 2],
    room: u32,
    entries: u32,
    reserved: [u64; 6],
    keys: [Record; 2],
    records: [Record; RECORDS],
}

pub enum SpaceMap {
    Btrfs(ChunkMap),
    Other { device: u64, retired: Vec<Stretch> },
}

impl SpaceMap {
    /// `top` is the top folder of the mount, on `device`.
    pub fn of(top: BorrowedFd, device: u64) -> Result<Self, Errno> {
        let other = || {
            let volume = SysBlock::of(device).and_then(|own| File::open(own.node()).ok());
            Self::Other {
                device,
                retired: volume.and_then(|own| retired(&own)).unwrap_or_default(),
            }
        };
        Ok(ChunkMap::of(top)?.map_or_else(other, Self::Btrfs))
    }

    /// Parts that lie on `stretch`, and may reach beyond it. A file's mount point is left empty.
    pub fn owners_of(
        &self,
        top: BorrowedFd,
        stretch: Stretch,
    ) -> Result<Vec<(Stretch, Owner)>, Errno> {
        let chunks = match self {
            Self::Btrfs(chunks) => chunks,
            Self::Other { device, retired } => {
                let retired = retired
                    .iter()
                    .filter_map(|own| Some((own.intersect(stretch)?, Owner::Retired)));
                return Ok(retired.chain(outside_files(top, *device, stretch)).collect());
            }
        };
        let holders = Holders::new(top, chunks)?;
        let mounted = holders.folder_path()?;
        let owner = |holder| match holder {
            Holder::File { path, offset } => match path.strip_prefix(&mounted) {
                Ok(path) => Owner::File { point: "".into(), path: path.into(), offset },
                Err(_) => Owner::Unknown(format!(
                    "in {} of the top subvolume, outside this mount",
                    shown(Path::new("/").join(path))
                )),
            },
            Holder::Metadata { has_twin: true } => Owner::DuplicatedMetadata,
            Holder::Metadata { has_twin: false } => Owner::Metadata,
            Holder::Free => Owner::Free,
        };
        let found =
            holders.of(Extent::new(DeviceOffset(stretch.start.0), stretch.len()))?.into_iter();
        let held = |place: Extent| Stretch::at(VolumeOffset(place.start.0), place.len);
        Ok(found.map(|(place, holder)| (held(place), owner(holder))).collect())
    }
}

/// The first few parts of `stretch` of `device` that are in no file. A file system that cannot
/// tell gives none.
fn outside_files(folder: BorrowedFd, device: u64, stretch: Stretch) -> Vec<(Stretch, Owner)> {
    let low = Record { device: device as u32, physical: stretch.start.0, ..Record::default() };
    let (flags, owner, offset) = (u32::MAX, u64::MAX, u64::MAX);
    let mut query = Query {
        flags: [0; 2],
        room: RECORDS as u32,
        entries: 0,
        reserved: [0; 6],
        keys: [low, Record { physical: stretch.end.0, flags, owner, offset, ..low }],
        records: [Record::default(); RECORDS],
    };
    // SAFETY: the kernel writes the header and at most `room` records, which follow it.
    if unsafe { libc::ioctl(folder.as_raw_fd(), FS_IOC_GETFSMAP, &raw mut query) } != 0 {
        return Vec::new();
    }
    let records = query.records.iter().take(query.entries as usize);
    let special = records.filter(|record| {
        record.device == low.device && record.flags & SPECIAL_OWNER != 0 && record.owner != UNKNOWN
    });
    special
        .filter_map(|record| {
            let held = Stretch::at(VolumeOffset(record.physical), Size(record.length));
            let owner = if record.owner == FREE { Owner::Free } else { Owner::Metadata };
            Some((held.intersect(stretch)?, owner))
        })
        .collect()
}
