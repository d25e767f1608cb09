//! The blocks that ext2, ext3 and ext4 keep out of use, after `e2fsck -l` or `-c`.
//!
//! They belong to inode 1, which no system call reaches, so it is read from the volume. Only a check of
//! the unmounted file system changes it.

use std::fs::File;
use std::os::unix::fs::FileExt;

use super::claims::Stretch;
use crate::units::{Size, VolumeOffset};

const SUPERBLOCK: u64 = 1024;
const MAGIC: [u8; 2] = [0x53, 0xef];
const HAS_64_BITS: u64 = 0x80;
/// How many blocks are listed, and how many are looked at for that.
const LIMIT: usize = 1 << 20;

/// The little-endian words of `len` bytes at `offset`.
fn words(volume: &File, offset: u64, len: u64) -> Option<Vec<u64>> {
    let mut bytes = vec![0; len as usize];
    volume.read_exact_at(&mut bytes, offset).ok()?;
    Some(bytes.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word).into()).collect())
}

/// None for another file system, or one that cannot be read.
pub fn retired(volume: &File) -> Option<Vec<Stretch>> {
    let superblock = words(volume, SUPERBLOCK, 1024)?;
    if superblock[14].to_le_bytes()[..2] != MAGIC || superblock[6] > 6 {
        return None;
    }
    let block = 1024 << superblock[6];
    let group = words(volume, (SUPERBLOCK / block + 1) * block, 64)?;
    let table = group[2] | if superblock[24] & HAS_64_BITS != 0 { group[10] << 32 } else { 0 };
    // Twelve blocks, and then the tops of trees that are one, two and three deep.
    let map = words(volume, table.checked_mul(block)?.checked_add(40)?, 60)?;
    let mut open: Vec<_> =
        (0_u8..).zip(map).map(|(place, at)| (place.saturating_sub(11), at)).collect();
    let mut found = Vec::new();
    for _ in 0..LIMIT {
        match open.pop() {
            None => break,
            Some((_, 0)) => {}
            Some((0, at)) => found.push(Stretch::at(VolumeOffset(at * block), Size(block))),
            Some((depth, at)) => {
                open.extend(words(volume, at * block, block)?.into_iter().map(|at| (depth - 1, at)))
            }
        }
    }
    found.sort();
    let runs = found.chunk_by(|one, next| one.end == next.start);
    Some(runs.map(|run| Stretch { start: run[0].start, end: run[run.len() - 1].end }).collect())
}
