//! What segments hold besides data: the head of each chunk, and the summary.

use bytes::{Buf, BufMut};
use twox_hash::XxHash3_64;

use super::layout::{Layout, Segment, VolumeBlock};
use crate::units::{BLOCK, Block};

pub const BLOCK_LEN: usize = BLOCK.as_usize();
/// A 40-bit block number and a checksum.
pub const ENTRY_LEN: usize = 9;
pub const SUMMARY_HEADER: usize = 32;
/// As many records of 10 bytes as fit in a head.
pub const RECORDS_PER_HEAD: usize = 400;
const HEAD_MAGIC: &[u8; 8] = b"lullfsHD";
const SUMMARY_MAGIC: &[u8; 8] = b"lullfsSM";
const NO_OWNER: u64 = (1 << 40) - 1;

/// XXH3, cut to 32 bits. A CRC would not do: all versions of a block that ends in its own CRC, as
/// some of ext4's do, have the same one, and so has a block that is rebuilt from a stale version.
pub fn checksum(bytes: &[u8]) -> u32 {
    XxHash3_64::oneshot(bytes) as u32
}

/// Pads `bytes` to whole blocks, of which the last four bytes are the checksum of the others.
pub fn seal(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.resize((bytes.len() + 4).next_multiple_of(BLOCK_LEN) - 4, 0);
    bytes.put_u32_le(checksum(&bytes));
    bytes
}

pub fn is_sealed(bytes: &[u8]) -> bool {
    bytes.split_last_chunk().is_some_and(|(body, sum)| checksum(body) == u32::from_le_bytes(*sum))
}

/// Where a block of the volume is stored, and the checksum of its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub block: Block,
    pub checksum: u32,
}

impl Entry {
    /// A block that reads as zeros. Block 0 of the device is a superblock, so it names no data.
    pub const HOLE: Self = Self { block: Block(0), checksum: 0 };

    pub fn is_hole(self) -> bool {
        self.block == Block(0)
    }

    pub fn matches(self, bytes: &[u8]) -> bool {
        checksum(bytes) == self.checksum
    }

    pub fn is_possible(self, layout: &Layout) -> bool {
        self.is_hole() || layout.is_payload(self.block)
    }

    pub fn put(self, bytes: &mut impl BufMut) {
        bytes.put_uint_le(self.block.0, 5);
        bytes.put_u32_le(self.checksum);
    }

    pub fn of(mut bytes: &[u8]) -> Self {
        Self { block: Block(bytes.get_uint_le(5)), checksum: bytes.get_u32_le() }
    }
}

/// What was written to one block of a segment. A head has no owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Written {
    pub owner: Option<VolumeBlock>,
    pub checksum: u32,
}

impl Written {
    pub fn put(self, bytes: &mut Vec<u8>) {
        bytes.put_uint_le(self.owner.map_or(NO_OWNER, |owner| owner.0), 5);
        bytes.put_u32_le(self.checksum);
    }

    pub fn of(mut bytes: &[u8], layout: &Layout) -> Self {
        let owner = Some(bytes.get_uint_le(5)).filter(|at| *at < layout.superblock.volume_blocks);
        Self { owner: owner.map(VolumeBlock), checksum: bytes.get_u32_le() }
    }
}

/// One block's term in the digest of its segment. The digest is the wrapping sum of the terms,
/// so it can be gathered in any order; for each place, different checksums give different terms.
pub fn digest_term(place: u64, checksum: u32) -> u32 {
    let mixed = (checksum ^ (place as u32).wrapping_mul(0x9e37_79b9)).wrapping_mul(0x85eb_ca6b);
    (mixed ^ (mixed >> 15)).wrapping_mul(0xc2b2_ae35)
}

/// Of the blocks from place `first` on.
pub fn digest(first: u64, checksums: impl Iterator<Item = u32>) -> u32 {
    (first..).zip(checksums).fold(0, |sum, (place, own)| sum.wrapping_add(digest_term(place, own)))
}

fn digest_with(index: &[Written], summary: &[u8]) -> u32 {
    digest(
        0,
        index.iter().map(|written| written.checksum).chain(summary.chunks(BLOCK_LEN).map(checksum)),
    )
}

pub fn summary_header(layout: &Layout, segment: Segment) -> Vec<u8> {
    let mut bytes = SUMMARY_MAGIC.to_vec();
    bytes.put_u128_le(layout.superblock.id);
    bytes.put_u64_le(segment.0.into());
    bytes
}

/// The summary of a full segment, and the segment's digest.
pub fn encode_summary(layout: &Layout, segment: Segment, index: &[Written]) -> (Vec<u8>, u32) {
    let mut bytes = summary_header(layout, segment);
    index.iter().for_each(|written| written.put(&mut bytes));
    bytes.resize(layout.summary_blocks as usize * BLOCK_LEN, 0);
    let digest = digest_with(index, &bytes);
    (bytes, digest)
}

/// None unless this is the very summary that the segment with `digest` was given.
pub fn decode_summary(layout: &Layout, summary: &[u8], digest: u32) -> Option<Vec<Written>> {
    let entries = summary[SUMMARY_HEADER..].chunks_exact(ENTRY_LEN).take(layout.payload as usize);
    let index: Vec<_> = entries.map(|bytes| Written::of(bytes, layout)).collect();
    (digest_with(&index, summary) == digest).then_some(index)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Record {
    /// The chunk's next block of data, with its checksum.
    Data(VolumeBlock, u32),
    /// This many blocks now read as zeros.
    Zero(VolumeBlock, u32),
}

/// The first block of a chunk of fresh data, from which recovery rolls forward.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Head {
    /// Counts mounts, so that a chunk that one recovery left out is left out by all later ones.
    pub epoch: u64,
    pub sequence: u64,
    /// Every chunk numbered below this had been flushed when this one was written.
    pub durable: u64,
    /// Where the log goes on once this segment is full.
    pub next: Segment,
    pub records: Vec<Record>,
}

impl Head {
    pub fn encode(&self, layout: &Layout, at: Block) -> Vec<u8> {
        let mut bytes = HEAD_MAGIC.to_vec();
        bytes.put_u128_le(layout.superblock.id);
        for number in [at.0, self.epoch, self.sequence, self.durable] {
            bytes.put_u64_le(number);
        }
        bytes.put_u32_le(self.next.0);
        bytes.put_u32_le(self.records.len() as u32);
        for record in &self.records {
            let (Record::Data(block, number) | Record::Zero(block, number)) = *record;
            bytes.put_u8(matches!(record, Record::Zero(..)).into());
            bytes.put_uint_le(block.0, 5);
            bytes.put_u32_le(number);
        }
        seal(bytes)
    }

    /// The id of the volume that `block` is a head of.
    pub fn id(block: &[u8]) -> Option<u128> {
        Some(block.strip_prefix(HEAD_MAGIC)?.get_u128_le())
    }

    pub fn decode(layout: &Layout, at: Block, block: &[u8]) -> Option<Self> {
        let mut bytes = block.strip_prefix(HEAD_MAGIC).filter(|_| is_sealed(block))?;
        if (bytes.get_u128_le(), bytes.get_u64_le()) != (layout.superblock.id, at.0) {
            return None;
        }
        let [epoch, sequence, durable] = [(); 3].map(|()| bytes.get_u64_le());
        let next = Some(bytes.get_u32_le()).filter(|next| *next < layout.segments)?;
        let count = Some(bytes.get_u32_le() as usize).filter(|count| *count <= RECORDS_PER_HEAD)?;
        let records = (0..count).map(|_| {
            let (kind, first, number) = (bytes.get_u8(), bytes.get_uint_le(5), bytes.get_u32_le());
            let (record, blocks) = match kind {
                0 => (Record::Data(VolumeBlock(first), number), 1),
                1 => (Record::Zero(VolumeBlock(first), number), number.into()),
                _ => return None,
            };
            let superblock = layout.superblock;
            (first + blocks <= superblock.volume_blocks && blocks <= superblock.page_entries)
                .then_some(record)
        });
        let records = records.collect::<Option<_>>()?;
        Some(Self { epoch, sequence, durable, next: Segment(next), records })
    }

    /// The checksums of the chunk's data, in order.
    pub fn checksums(&self) -> impl Iterator<Item = u32> {
        self.records.iter().filter_map(|record| match record {
            Record::Data(_, checksum) => Some(*checksum),
            Record::Zero(..) => None,
        })
    }
}
