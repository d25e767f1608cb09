//! Finding the superblock of a volume that has none at either end of its device.
//!
//! A checkpoint gives the volume's id, and `format` derives all else from the device's size. So the
//! place of checkpoint B tells roughly how large the device was, and the last superblock is looked
//! for there. If that is lost too, the size is taken whose layout agrees with what is stored.

use super::LogError;
use super::layout::{LARGEST_DEVICE, Layout, MARGIN, Page, SMALLEST_DEVICE, Segment, Superblock};
use super::map::Map;
use super::open::{Perform, Recovery, read, read_root, read_tables};
use super::record::{BLOCK_LEN, Head, summary_header};
use super::{Tuning, root};
use crate::drive::DeviceShape;
use crate::units::{BLOCK, Block, BlockRange, Size};

/// Checkpoint B or the commit marker of any volume lies within this many blocks: 16 MiB.
const NEAR_START: u64 = 4096;
/// A scan reads this many blocks at a time.
const STRIDE: u64 = 256;
/// This many pages and summaries are tried against a layout.
const SAMPLES: usize = 8;

/// The layout that `format` gives a device of this many blocks.
fn usual(blocks: u64, id: u128) -> Option<Layout> {
    Layout::new(Superblock::for_device(Size(blocks * BLOCK.0), id).ok()?).ok()
}

pub fn checkpoint_id(device: Perform<'_>, block: Block) -> Option<u128> {
    root::id(&read(device, BlockRange::at(block, 1)).ok()?)
}

/// The first thing that `judge` makes of any of `blocks`. What cannot be read is passed over.
fn scan<T>(
    device: Perform<'_>,
    blocks: BlockRange,
    judge: impl Fn(Block, &[u8]) -> Option<T>,
) -> Option<T> {
    blocks.blocks().step_by(STRIDE as usize).find_map(|start| {
        let piece = BlockRange::at(start, STRIDE).intersect(blocks);
        let data = read(device, piece).ok()?;
        piece.blocks().zip(data.chunks(BLOCK_LEN)).find_map(|(at, bytes)| judge(at, bytes))
    })
}

/// The id of a volume that has left a record on the device.
pub fn trace(device: Perform<'_>, shape: DeviceShape) -> Option<u128> {
    let layout = usual(shape.size.min(LARGEST_DEVICE).blocks(), 0)?;
    (0..2).find_map(|copy| checkpoint_id(device, layout.root(copy))).or_else(|| {
        // Past a start that holds something, a record may be part of an image in a file.
        let is_used = |_, bytes: &[u8]| bytes.iter().any(|byte| *byte != 0).then_some(());
        let starts = [1, MARGIN + 1].map(|len| BlockRange::at(Block(0), len));
        let is_blank = starts.into_iter().all(|start| scan(device, start, is_used).is_none());
        let rest = is_blank.then(|| BlockRange::new(Block(MARGIN), Block(NEAR_START)))?;
        scan(device, rest, |_, bytes| root::id(bytes).or(Head::id(bytes)))
    })
}

/// For each run of sizes up to `most` blocks whose layouts have the same places, the least size
/// and the layout of the largest.
fn runs(most: u64, id: u128) -> impl Iterator<Item = (u64, Layout)> {
    let mut next = SMALLEST_DEVICE.blocks();
    std::iter::from_fn(move || {
        let (least, mut layout) = (next, usual(next, id).filter(|_| next <= most)?);
        let mut step = (least / 4096).clamp(64, 1 << 16);
        while step > 0 {
            let blocks = layout.superblock.device_blocks + step;
            match usual(blocks, id).filter(|own| blocks <= most && own.places() == layout.places())
            {
                Some(larger) => layout = larger,
                None => step /= 2,
            }
        }
        next = layout.superblock.device_blocks + 1;
        Some((least, layout))
    })
}

/// None if the volume `id` does not lie at the start of this device, or too little is left of it.
pub fn search(
    device: Perform<'_>,
    shape: DeviceShape,
    id: u128,
) -> Option<Result<Superblock, LogError>> {
    let blocks = shape.size.min(LARGEST_DEVICE).blocks();
    let same_size = usual(blocks, id)?.root(1);
    let mut places: Vec<_> = runs(blocks, id).map(|(_, layout)| layout.root(1)).collect();
    places.dedup();
    let mut places = std::iter::once(same_size).chain(places);
    let second = places.find(|at| checkpoint_id(device, *at) == Some(id)).unwrap_or(same_size);
    let runs: Vec<_> = runs(blocks, id).filter(|(_, layout)| layout.root(1) == second).collect();
    // The layout does not grow quite evenly with the size, so the ends are given some slack.
    let (least, most) = (runs.first()?.0, runs.last()?.1.superblock.device_blocks);
    let ends = BlockRange::new(Block(least - NEAR_START), Block(blocks.min(most + NEAR_START)));
    let stored = scan(device, ends, |at, bytes| match Superblock::decode(bytes)? {
        Ok(own) => ((own.id, own.device_blocks) == (id, at.0 + 1)).then_some(Ok(own)),
        Err(LogError::Newer(version)) if bytes[12..28] == id.to_le_bytes() => {
            Some(Err(LogError::Newer(version)))
        }
        Err(_) => None,
    });
    stored.or_else(|| {
        // The largest volume of a run has room for all that any other could hold.
        let rank = |(_, layout): &(u64, Layout)| {
            let Superblock { device_blocks, volume_blocks, .. } = layout.superblock;
            let rank = (agreement(device, *layout)?, device_blocks == blocks, volume_blocks);
            Some((rank, layout.superblock))
        };
        runs.iter().filter_map(rank).max_by_key(|(rank, _)| *rank).map(|(_, own)| Ok(own))
    })
}

/// None if what is stored does not agree with `layout`. True if a segment's summary confirms it.
///
/// Summaries and heads name their own places, so an image that lies further on does not pass.
fn agreement(device: Perform<'_>, layout: Layout) -> Option<bool> {
    let mut recovery = Recovery::default();
    let root = read_root(device, &layout, &mut recovery, &mut Vec::new()).ok()?;
    let tables = read_tables(device, &layout, root.tables, &mut Vec::new()).ok()?;
    let map = Map::new(layout, tables, root.overlay, Tuning::default());
    let mut block = |at| read(device, BlockRange::at(at, 1)).unwrap_or_default();
    let pages = (layout.table_pages..layout.table_pages + layout.map_pages).map(Page);
    let stored = pages.filter_map(|page| Some(map.copies(page)?.map(|at| (page, at))));
    let stored: Vec<_> = stored.take(SAMPLES).flatten().collect();
    if !stored.is_empty() && !stored.iter().any(|(page, at)| map.is_genuine(*page, &block(*at))) {
        return None;
    }
    let is_open = |segment| root.open.iter().any(|own| own.segment == Some(segment));
    let closed =
        (0..layout.segments).map(Segment).filter(|own| map.live(*own) > 0 && !is_open(*own));
    let closed: Vec<_> = closed.take(SAMPLES).collect();
    let tail = root.open[0].segment.unwrap_or(root.position.next);
    let has_summary = closed.iter().chain([&tail]).any(|segment| {
        block(layout.summary(*segment).start).starts_with(&summary_header(&layout, *segment))
    });
    let has_head =
        Head::decode(&layout, layout.start_of(tail), &block(layout.start_of(tail))).is_some();
    let is_young = closed.is_empty() && (has_head || recovery.bad_copies.is_empty());
    (has_summary || is_young).then_some(has_summary)
}
