//! Making a volume, and opening one: its checkpoint, then the tail of its log.
//!
//! This happens before there is a scheduler, so the caller lends a way to carry out one command.

use std::ops::Range;

use bytes::Bytes;

use super::commands::Commands;
use super::layout::{Layout, Page, Segment, Superblock};
use super::map::{Map, Overlay, Reference, Tables};
use super::parity::Image;
use super::record::{BLOCK_LEN, is_sealed};
use super::repair::{PIECE, Repairer};
use super::replay::roll_forward;
use super::root::{self, Filling, Position, Root};
use super::space::Space;
use super::store::Store;
use super::writer::Writer;
use super::{LogError, Tuning};
use crate::drive::{DeviceShape, Operation, Outcome};
use crate::units::{Block, BlockRange};

/// Carries out a command and waits for it.
pub type Perform<'a> = &'a mut dyn FnMut(Operation) -> Outcome;

/// Tables are read this many pages at a time.
const PAGES_PER_READ: u64 = 256;

/// Two damaged roots may differ in this many stretches, each of which is tried both ways.
const MOST_SPLICES: usize = 8;

/// What opening found, beyond the volume itself.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Recovery {
    pub chunks_replayed: u64,
    /// Copies that were bad while their twins were good.
    pub bad_copies: Vec<(&'static str, Block)>,
    /// A head that had been flushed is bad, so the writes after it are out of reach.
    pub log_broken_at: Option<Block>,
    /// The log ends at a block that cannot be read, so it may have gone on.
    pub log_unreadable_at: Option<Block>,
    /// A copy of the checkpoint that is not whole, in the way that a crash leaves one.
    pub torn_copy: Option<Block>,
}

impl Recovery {
    /// Whether the superblock had to be worked out from the checkpoints.
    pub fn lost_both_superblocks(&self) -> bool {
        self.bad_copies.iter().filter(|(what, _)| *what == "superblock").count() == 2
    }
}

/// What a mount writes before anything else, to finish what a crash cut short.
pub(super) type Completions = Vec<(Block, Bytes)>;

pub(super) fn read(device: Perform<'_>, blocks: BlockRange) -> Outcome {
    device(Operation::Read(blocks.extent()))
}

/// Gives zeros for the blocks that cannot be read, and lists them.
pub(super) fn read_leniently(device: Perform<'_>, blocks: BlockRange) -> (Bytes, Vec<Block>) {
    if let Ok(data) = read(device, blocks) {
        return (data, Vec::new());
    }
    let (mut data, mut failed) = (vec![0; blocks.extent().len.as_usize()], vec![blocks]);
    // The last round is for a fault that has passed meanwhile.
    for len in [PIECE, 1, 1] {
        let pieces = failed.iter().flat_map(|range| {
            range
                .blocks()
                .step_by(len as usize)
                .map(move |at| BlockRange::at(at, len).intersect(*range))
        });
        let fails = |piece: &BlockRange| {
            let part = &mut data[blocks.extent().index_of(piece.extent())];
            read(device, *piece).map(|bytes| part.copy_from_slice(&bytes)).is_err()
        };
        failed = pieces.filter(fails).collect();
    }
    (data.into(), failed.iter().map(|range| range.start).collect())
}

pub(super) fn read_image(device: Perform<'_>, layout: Layout, segment: Segment) -> Image {
    let (data, unreadable) = read_leniently(device, layout.whole(segment));
    let mut image = Image::new(layout, segment);
    image.put(layout.start_of(segment), &data);
    image.unreadable.extend(unreadable);
    image
}

fn write(device: Perform<'_>, start: Block, data: Bytes) -> Result<(), LogError> {
    device(Operation::write(start.offset(), data)).map(drop).map_err(LogError::Device)
}

fn flush(device: Perform<'_>) -> Result<(), LogError> {
    device(Operation::Flush).map(drop).map_err(LogError::Device)
}

/// Makes an empty volume. It writes the margins and two small checkpoints, whatever the size.
pub fn format(device: Perform<'_>, superblock: Superblock) -> Result<(), LogError> {
    let layout = Layout::new(superblock)?;
    let margin = Bytes::from(vec![0; superblock.margin as usize * BLOCK_LEN]);
    write(device, Block(0), margin.clone())?;
    write(device, Block(superblock.device_blocks - superblock.margin), margin)?;
    flush(device)?;
    let position = Position { generation: 0, epoch: 0, sequence: 0, clock: 0, next: Segment(0) };
    let tables = vec![Reference::default(); layout.table_pages as usize];
    let root = root::encode(&layout, position, [&Filling::default(); 2], &tables, &Overlay::new());
    (0..2).try_for_each(|copy| write(device, layout.root(copy), root.clone().into()))?;
    flush(device)?;
    for block in layout.superblocks() {
        write(device, block, superblock.encode().into())?;
    }
    flush(device)
}

/// Reads the checkpoint, rolls forward, and completes what a crash cut short.
pub(super) fn recover(
    device: Perform<'_>,
    shape: DeviceShape,
    superblock: Superblock,
    tuning: Tuning,
    writable: bool,
) -> Result<(Store, Repairer, Recovery), LogError> {
    let layout = Layout::new(superblock)?;
    if superblock.device_blocks > shape.size.blocks() {
        return Err(LogError::Truncated(Block(superblock.device_blocks).offset().0));
    }
    let (mut recovery, mut completions) = (Recovery::default(), Completions::new());
    let (mut bad, mut foreign_start) = (Vec::new(), false);
    for block in layout.superblocks() {
        let found = read(device, BlockRange::at(block, 1));
        if found.as_deref() != Ok(&superblock.encode()) {
            recovery.bad_copies.push(("superblock", block));
            bad.push((block, found.is_ok()));
            let is_foreign = |own: Bytes| {
                Superblock::decode(&own).is_none() && own.iter().any(|byte| *byte != 0)
            };
            foreign_start |= block == Block(0) && found.is_ok_and(is_foreign);
        }
    }
    let root = read_root(device, &layout, &mut recovery, &mut completions)?;
    if writable && foreign_start && recovery.bad_copies.contains(&("checkpoint", layout.root(0))) {
        return Err(LogError::Overwritten);
    }
    let roots = recovery.bad_copies.iter().filter(|(what, _)| *what == "checkpoint");
    bad.extend(roots.map(|(_, block)| (*block, true)));
    let tables = read_tables(device, &layout, root.tables, &mut bad)?;
    let open = root.open.iter().filter_map(|filling| filling.segment);
    let open: Vec<_> = open.chain([root.position.next]).collect();
    let map = Map::new(layout, tables, root.overlay, tuning);
    let space = Space::new(&map, &open);
    let writer = Writer::new(layout, tuning.chunk_blocks, root.position, root.open);
    let commands = Commands::new((!writable).then_some(rustix::io::Errno::ROFS));
    let (pager, findings, replies, root_sums, mut repairer) = Default::default();
    let mut store =
        Store { layout, map, pager, space, writer, findings, commands, replies, root_sums };
    roll_forward(device, &mut store, &mut repairer, &mut recovery, &mut completions)?;
    store.writer.begin_epoch();
    for (block, readable) in bad {
        store.findings.note_flaw(block, readable);
        repairer.order_block(block);
    }
    if !writable {
        completions.into_iter().for_each(|(block, data)| store.writer.hold(block, data));
        return Ok((store, repairer, recovery));
    } else if let Some(block) = recovery.log_broken_at {
        return Err(LogError::BrokenLog(block.offset().0));
    }
    // What was read may still be in the drive's cache, if only the daemon had died.
    flush(device)?;
    if !completions.is_empty() {
        completions.into_iter().try_for_each(|(block, data)| write(device, block, data))?;
        flush(device)?;
    }
    Ok((store, repairer, recovery))
}

/// The newer of the two roots. The other is to be made the same before anything else is written,
/// since the next checkpoint takes the slots of the one before this.
pub(super) fn read_root(
    device: Perform<'_>,
    layout: &Layout,
    recovery: &mut Recovery,
    completions: &mut Completions,
) -> Result<Root, LogError> {
    let copies = [0, 1].map(|copy| {
        let mut twice = |blocks| read(device, blocks).or_else(|_| read(device, blocks)).ok();
        let first = twice(BlockRange::at(layout.root(copy), 1))?;
        let bytes = twice(BlockRange::at(layout.root(copy), root::blocks(layout, &first)?))?;
        Some((root::generation(layout, &bytes)?, bytes))
    });
    let whole = copies.iter().flatten().filter(|(_, bytes)| is_sealed(bytes));
    let newest = whole.max_by_key(|(generation, _)| *generation);
    let Some((generation, bytes)) = newest else {
        let bytes = splice_roots(device, layout).ok_or(LogError::Damaged("checkpoint"))?;
        for start in [0, 1].map(|copy| layout.root(copy)) {
            completions.push((start, bytes.clone()));
            recovery.bad_copies.push(("checkpoint", start));
        }
        return root::decode(layout, &bytes).ok_or(LogError::Damaged("checkpoint"));
    };
    for (copy, found) in copies.iter().enumerate().filter(|(_, own)| own.as_ref() != newest) {
        completions.push((layout.root(copy), bytes.clone()));
        match found {
            Some((_, own)) if is_sealed(own) => {}
            Some((own, _)) if own.abs_diff(*generation) <= 1 => {
                recovery.torn_copy = Some(layout.root(copy))
            }
            _ => recovery.bad_copies.push(("checkpoint", layout.root(copy))),
        }
    }
    root::decode(layout, bytes).ok_or(LogError::Damaged("checkpoint"))
}

/// Makes a whole root of two that are damaged in different places.
fn splice_roots(device: Perform<'_>, layout: &Layout) -> Option<Bytes> {
    let lengths = [0, 1].map(|copy| {
        root::blocks(layout, &read(device, BlockRange::at(layout.root(copy), 1)).ok()?)
    });
    lengths.into_iter().flatten().find_map(|len| {
        let [(one, unreadable), (other, _)] =
            [0, 1].map(|copy| read_leniently(device, BlockRange::at(layout.root(copy), len)));
        let mut one = one.to_vec();
        for at in unreadable.iter().map(|block| (block.0 - layout.root(0).0) as usize * BLOCK_LEN) {
            one[at..][..BLOCK_LEN].copy_from_slice(&other[at..][..BLOCK_LEN]);
        }
        let mut runs = Vec::<Range<usize>>::new();
        for at in (0..one.len())
            .step_by(BLOCK_LEN)
            .filter(|at| one[*at..][..BLOCK_LEN] != other[*at..][..BLOCK_LEN])
        {
            match runs.last_mut().filter(|run| run.end == at) {
                Some(run) => run.end += BLOCK_LEN,
                None => runs.push(at..at + BLOCK_LEN),
            }
        }
        (0..1_u32 << Some(runs.len()).filter(|count| *count <= MOST_SPLICES)?).find_map(|choice| {
            let mut bytes = one.clone();
            for (_, run) in (0..).zip(&runs).filter(|(index, _)| choice >> index & 1 == 1) {
                bytes[run.clone()].copy_from_slice(&other[run.clone()]);
            }
            is_sealed(&bytes).then(|| bytes.into())
        })
    })
}

pub(super) fn read_tables(
    device: Perform<'_>,
    layout: &Layout,
    references: Vec<Reference>,
    bad: &mut Vec<(Block, bool)>,
) -> Result<Tables, LogError> {
    let mut tables = Tables::new(*layout, references);
    for first in (0..layout.table_pages).step_by(PAGES_PER_READ as usize) {
        for slot in [false, true] {
            let pages = (first..layout.table_pages.min(first + PAGES_PER_READ)).map(Page);
            let pages: Vec<_> =
                pages.filter(|own| tables.reference(*own).slot() == Some(slot)).collect();
            let Some((low, high)) = pages.first().zip(pages.last()) else { continue };
            let start = layout.page_at(*low, slot, 0);
            let (data, unreadable) =
                read_leniently(device, BlockRange::at(start, high.0 - low.0 + 1));
            for &page in &pages {
                let mut bytes =
                    data.slice((page.0 - low.0) as usize * BLOCK_LEN..).split_to(BLOCK_LEN);
                if !tables.reference(page).matches(&bytes) {
                    let block = layout.page_at(page, slot, 0);
                    (bytes, _) = read_leniently(device, BlockRange::at(layout.twin(block), 1));
                    bad.push((block, !unreadable.contains(&block)));
                }
                if !tables.reference(page).matches(&bytes) {
                    return Err(LogError::Damaged("table of segments and pages"));
                }
                tables.page_mut(page).copy_from_slice(&bytes);
            }
        }
    }
    Ok(tables)
}
