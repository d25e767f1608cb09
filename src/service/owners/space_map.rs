//! Asks a file system which of its space is free or its own, which takes no walk of its files.

use std::os::fd::{AsRawFd, BorrowedFd};

use super::claims::{Owner, Stretch};
use crate::units::{Size, VolumeOffset};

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

/// The first few parts of `stretch` of `device` that are in no file. A file system that cannot
/// tell gives none.
pub fn outside_files(folder: BorrowedFd, device: u64, stretch: Stretch) -> Vec<(Stretch, Owner)> {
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
