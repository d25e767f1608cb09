//! The checkpoint's own record, from which everything else is found.

use std::collections::BTreeMap;

use bytes::{Buf, BufMut};

use super::layout::{Layout, REFERENCE_LEN, Segment, VolumeBlock};
use super::map::{Overlay, Recent, Reference};
use super::record::{BLOCK_LEN, ENTRY_LEN, Entry, Written, is_sealed, seal};

const MAGIC: &[u8; 8] = b"lullfsCP";
const HEADER: usize = 80;
const RECENT_LEN: usize = 15;
const NO_SEGMENT: u32 = u32::MAX;

/// The segment that a flow is filling, and what it has put there.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Filling {
    pub segment: Option<Segment>,
    pub index: Vec<Written>,
}

/// Where the log stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    /// Counts checkpoints.
    pub generation: u64,
    pub epoch: u64,
    /// Of the next chunk of fresh data.
    pub sequence: u64,
    /// Counts the segments ever opened. Their ages are told by it.
    pub clock: u32,
    /// The segment that fresh data goes to after its present one.
    pub next: Segment,
}

#[derive(Debug)]
pub struct Root {
    pub position: Position,
    /// Fresh data's, then moved data's.
    pub open: [Filling; 2],
    pub tables: Vec<Reference>,
    pub overlay: Overlay,
}

pub fn encode(
    layout: &Layout,
    position: Position,
    open: [&Filling; 2],
    tables: &[Reference],
    overlay: &Overlay,
) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(overlay.len() * RECENT_LEN + 64 * BLOCK_LEN);
    bytes.put_slice(MAGIC);
    bytes.put_u128_le(layout.superblock.id);
    for number in [position.generation, position.epoch, position.sequence, overlay.len() as u64] {
        bytes.put_u64_le(number);
    }
    bytes.put_u32_le(position.clock);
    bytes.put_u32_le(position.next.0);
    for filling in open {
        bytes.put_u32_le(filling.segment.map_or(NO_SEGMENT, |segment| segment.0));
        bytes.put_u32_le(filling.index.len() as u32);
    }
    open.iter().flat_map(|filling| &filling.index).for_each(|written| written.put(&mut bytes));
    tables.iter().for_each(|reference| bytes.put_slice(&reference.0));
    for (block, recent) in overlay {
        bytes.put_uint_le(block.0, 5);
        bytes.put_u8(recent.settled.into());
        recent.entry().put(&mut bytes);
    }
    let bytes = seal(bytes);
    assert!(bytes.len() < layout.root_blocks as usize * BLOCK_LEN, "the overlay is bounded");
    bytes
}

/// The id of the volume whose checkpoint starts with the block `first`.
pub fn id(first: &[u8]) -> Option<u128> {
    Some(first.strip_prefix(MAGIC)?.get_u128_le())
}

struct Header {
    position: Position,
    recent: usize,
    open: [(Option<Segment>, usize); 2],
}

fn header(layout: &Layout, first: &[u8]) -> Option<Header> {
    let mut bytes = first.strip_prefix(MAGIC)?;
    let id = bytes.get_u128_le();
    let [generation, epoch, sequence, recent] = [(); 4].map(|()| bytes.get_u64_le());
    let (clock, next) = (bytes.get_u32_le(), Segment(bytes.get_u32_le()));
    let open = [(); 2].map(|()| {
        let segment = Some(Segment(bytes.get_u32_le())).filter(|segment| segment.0 != NO_SEGMENT);
        (segment, bytes.get_u32_le() as usize)
    });
    let possible = |(segment, filled): &(Option<Segment>, usize)| match segment {
        Some(own) => own.0 < layout.segments && *own != next && (*filled as u64) < layout.payload,
        None => *filled == 0,
    };
    let position = Position { generation, epoch, sequence, clock, next };
    (id == layout.superblock.id
        && (generation | epoch | sequence) < 1 << 62
        && recent <= layout.superblock.overlay_capacity
        && next.0 < layout.segments
        && (open[0].0.is_none() || open[0].0 != open[1].0)
        && open.iter().all(possible))
    .then_some(Header { position, recent: recent as usize, open })
}

/// The length in blocks of the checkpoint that starts with the block `first`.
pub fn blocks(layout: &Layout, first: &[u8]) -> Option<u64> {
    let Header { recent, open, .. } = header(layout, first)?;
    let tables = layout.table_pages as usize * REFERENCE_LEN;
    let len = HEADER + (open[0].1 + open[1].1) * ENTRY_LEN + tables + recent * RECENT_LEN;
    Some((len + 4).div_ceil(BLOCK_LEN) as u64)
}

/// The generation that a checkpoint claims, whether it is whole or not.
pub fn generation(layout: &Layout, first: &[u8]) -> Option<u64> {
    Some(header(layout, first)?.position.generation)
}

pub fn decode(layout: &Layout, bytes: &[u8]) -> Option<Root> {
    if blocks(layout, bytes)? as usize * BLOCK_LEN != bytes.len() || !is_sealed(bytes) {
        return None;
    }
    let Header { position, recent, open } = header(layout, bytes)?;
    let mut rest = &bytes[HEADER..];
    let mut take = |count: usize, len: usize| {
        let (taken, left) = rest.split_at(count * len);
        rest = left;
        taken.chunks_exact(len)
    };
    let open = open.map(|(segment, filled)| Filling {
        segment,
        index: take(filled, ENTRY_LEN).map(|bytes| Written::of(bytes, layout)).collect(),
    });
    let tables = take(layout.table_pages as usize, REFERENCE_LEN).map(Reference::of).collect();
    let mut overlay = BTreeMap::new();
    for mut bytes in take(recent, RECENT_LEN) {
        let (block, settled, entry) = (bytes.get_uint_le(5), bytes.get_u8() != 0, Entry::of(bytes));
        if block >= layout.superblock.volume_blocks || !entry.is_possible(layout) {
            return None;
        }
        overlay.insert(VolumeBlock(block), Recent::new(entry, settled));
    }
    Some(Root { position, open, tables, overlay })
}
