//! Notices that a file system was mounted or checked behind lullfs's back.
//!
//! Any such use rewrites the superblock of ext4 or btrfs. XFS may only move its log, and its
//! repair program may only rewrite the headers of the allocation groups.

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::drive::Outcome;
use crate::units::{Block, DeviceOffset, Span, Time};

/// The blocks that may hold a superblock, or XFS's first headers.
pub const SUPERBLOCKS: [Block; 4] = [Block(0), Block(1), Block(2), Block(16)];
const SECTOR: u64 = 512;
/// Where XFS's superblock, and the two headers after it, keep their CRCs.
const XFS_CRCS: [usize; 3] = [224, 216, 312];

/// A hash of what a file system keeps in one of `SUPERBLOCKS`. It is 0 for anything else, so that
/// damage there is still found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Print(pub Block, pub u64);

fn field<const LEN: usize>(bytes: &[u8], at: usize) -> Option<[u8; LEN]> {
    bytes.get(at..at + LEN)?.try_into().ok()
}

/// An older XFS leaves the field zero.
fn passes_xfs_crc(sector: &[u8], at: usize) -> bool {
    field(sector, at).map(u32::from_le_bytes).is_some_and(|stored| {
        stored == 0
            || stored == crc32c::crc32c(&[&sector[..at], &[0; 4], &sector[at + 4..]].concat())
    })
}

/// The record in `bytes`, and whether it passes its own checksum or has none.
fn record(block: Block, bytes: &[u8]) -> Option<(&[u8], bool)> {
    let stored = |at| field(bytes, at).map(u32::from_le_bytes);
    match (block.0, bytes.get(..4)?) {
        (0, b"XFSB") => {
            // The next two sectors say what is free, and which inodes there are.
            let sector = usize::from(u16::from_be_bytes(field(bytes, 102)?)).max(SECTOR as usize);
            let headers = &bytes[..bytes.len().min(3 * sector)];
            let mut sectors = headers.chunks(sector).zip(XFS_CRCS);
            Some((headers, sectors.all(|(sector, at)| passes_xfs_crc(sector, at))))
        }
        (1, b"XAGF") | (2, b"XAGI") => {
            Some((bytes, passes_xfs_crc(bytes, XFS_CRCS[block.0 as usize])))
        }
        (0, _) if field(bytes, 1024 + 0x38)? == [0x53, 0xef] => {
            let (superblock, checked) = (bytes.get(1024..2048)?, stored(1024 + 0x64)? & 0x400 != 0);
            Some((superblock, !checked || !crc32c::crc32c(&superblock[..1020]) == stored(2044)?))
        }
        (16, _) if field(bytes, 0x40)? == *b"_BHRfS_M" => {
            let checked = field(bytes, 0xc4)? == [0, 0];
            Some((bytes, !checked || crc32c::crc32c(&bytes[32..]) == stored(0)?))
        }
        _ => None,
    }
}

impl Print {
    /// None for a superblock that is itself damaged, which says nothing of who wrote it.
    pub fn of(block: Block, bytes: &[u8]) -> Option<Self> {
        match record(block, bytes) {
            Some((record, sound)) => sound.then(|| Self(block, XxHash3_64::oneshot(record))),
            None => Some(Self(block, 0)),
        }
    }
}

/// When an ext4 was last written, by the clock of whoever did so. `first` is its first block.
pub fn last_written(first: &[u8]) -> Option<Time> {
    let (_, is_sound) = record(Block(0), first).filter(|_| !first.starts_with(b"XFSB"))?;
    let seconds = u32::from_le_bytes(field(first, 1024 + 0x30)?);
    is_sound.then(|| Time(0) + Span::secs(seconds.into()))
}

/// The end of what has been written to an XFS log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogHead {
    /// The cycle and the sector, as one number that differs after any write.
    pub position: u64,
    pub last_written: Block,
}

/// All that tells one state of a file system from the next.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint {
    /// A superblock that is unreadable or damaged has none.
    pub(super) prints: Vec<Print>,
    pub(super) log_head: Option<LogHead>,
}

impl Fingerprint {
    /// `read` gives a block of the disk.
    pub fn take(mut read: impl FnMut(Block) -> Outcome) -> Self {
        let blocks = SUPERBLOCKS.map(|block| (block, read(block).ok()));
        let prints = blocks.iter().filter_map(|(block, bytes)| Print::of(*block, bytes.as_ref()?));
        let log_head = blocks[0].1.as_ref().and_then(|first| LogHead::find(first, read));
        Self { prints: prints.collect(), log_head }
    }

    /// Whether `first`, a disk's first block, is a superblock that fails its own checksum.
    pub fn is_of_damaged_superblock(first: &[u8]) -> bool {
        Print::of(Block(0), first).is_none()
    }

    /// Whether the disk holds a file system whose use elsewhere would change this.
    pub fn is_telling(&self) -> bool {
        self.prints.iter().any(|print| print.1 != 0)
    }
}

impl LogHead {
    /// None unless `first`, the disk's first block, is of an XFS with a log of its own.
    pub fn find(first: &[u8], mut read: impl FnMut(Block) -> Outcome) -> Option<Self> {
        let number = |at| field(first, at).map(|bytes| u64::from(u32::from_be_bytes(bytes)));
        let start = field(first, 48).map(u64::from_be_bytes).filter(|start| *start > 0)?;
        let group_bits = first.get(124).filter(|bits| first.starts_with(b"XFSB") && **bits < 32)?;
        let (block_size, group_blocks) = (number(4)?, number(84)?);
        let start = (start >> group_bits)
            .checked_mul(group_blocks)?
            .checked_add(start % (1 << group_bits))?;
        let (start, sectors) = (start.checked_mul(block_size)?, number(96)? * block_size / SECTOR);
        let place = |sector: u64| Some(DeviceOffset(start.checked_add(sector * SECTOR)?));
        // Each sector starts with the number of the pass over the log that wrote it, except that a
        // record's first sector has a magic number before that.
        let mut cycle = |sector| {
            let at = place(sector)?;
            let (block, within) = (read(at.block()).ok()?, (at - at.block().offset()).as_usize());
            let word = |index| field(&block, within + index).map(u32::from_be_bytes);
            word(if word(0)? == 0xfeed_babe { 4 } else { 0 })
        };
        let (present, mut last, mut beyond) = (cycle(0)?, 0, sectors);
        while beyond > last + 1 {
            let middle = last.midpoint(beyond);
            *(if cycle(middle)? == present { &mut last } else { &mut beyond }) = middle;
        }
        Some(Self { position: u64::from(present) << 32 | last, last_written: place(last)?.block() })
    }
}
