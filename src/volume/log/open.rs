//! Making a volume, and opening one: its checkpoint, then the tail of its log.
//!
//! This happens before there is a scheduler, so the caller lends a way to carry out one command.

use bytes::Bytes;
use crc32c::crc32c;

use super::append::{Flow, Stream};
use super::layout::{Layout, Page, Segment, Superblock};
use super::map::{Map, Overlay};
use super::record::{BLOCK_LEN, Entry, Head, Record, Written};
use super::root::{self, Filling, Position, Root};
use super::space::{Space, State};
use super::tables::{Reference, Tables};
use super::{Log, LogError, Tuning};
use crate::device::{DeviceShape, Operation, Outcome};
use crate::units::{Block, BlockRange};

/// Carries out a command and waits for it.
pub type Perform<'a> = &'a mut dyn FnMut(Operation) -> Outcome;

/// Tables are read this many pages at a time.
const PAGES_PER_READ: u64 = 256;

/// What opening found, beyond the volume itself.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Recovery {
    pub chunks_replayed: u64,
    /// Copies that were bad while their twins were good.
    pub bad_copies: Vec<(&'static str, Block)>,
    /// A head that had been flushed is bad, so the writes after it are out of reach.
    pub log_broken_at: Option<Block>,
}

pub(super) fn read(device: Perform<'_>, blocks: BlockRange) -> Outcome {
    device(Operation::Read(blocks.extent()))
}

/// Gives zeros for blocks that cannot be read.
pub(super) fn read_leniently(device: Perform<'_>, blocks: BlockRange) -> Bytes {
    read(device, blocks).unwrap_or_else(|_| {
        let mut one = |block| read(device, BlockRange::at(block, 1)).map(Vec::from);
        blocks.blocks().flat_map(|block| one(block).unwrap_or(vec![0; BLOCK_LEN])).collect()
    })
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

/// What the two ends of a device say.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Label {
    pub superblock: Result<Superblock, LogError>,
    /// If not, the one at the end may be a leftover under something that was made later.
    pub at_start: bool,
}

/// None if the device has no trace of a log volume's superblock.
pub fn label(device: Perform<'_>, shape: DeviceShape) -> Option<Label> {
    let last = Block(shape.size.blocks().checked_sub(1)?);
    let [first, second] =
        [Block(0), last].map(|at| Superblock::decode(&read(device, BlockRange::at(at, 1)).ok()?));
    // The last block of a device may also be the last of a partition, with a volume of its own.
    let second = second.filter(|own| !own.is_ok_and(|own| own.device_blocks != last.0 + 1));
    let superblock = match first {
        None => second?,
        Some(Err(LogError::Damaged(_))) => second.or(first)?,
        Some(first) => first,
    };
    Some(Label { superblock, at_start: first.is_some() })
}

/// A chunk of the tail.
struct Found {
    at: Block,
    head: Head,
    checksum: u32,
    intact: bool,
    /// What the device has where the summary belongs, if the chunk fills its segment.
    summary: Option<Bytes>,
}

impl Log {
    /// Recovers the volume. Unless `writable`, it gives the device nothing but reads, now or later.
    pub fn open(
        device: Perform<'_>,
        shape: DeviceShape,
        tuning: Tuning,
        writable: bool,
    ) -> Result<(Self, Recovery), LogError> {
        let superblock = label(device, shape).ok_or(LogError::NotALog)?.superblock?;
        let layout = Layout::new(superblock)?;
        if superblock.device_blocks > shape.size.blocks() {
            return Err(LogError::Truncated(Block(superblock.device_blocks).offset().0));
        }
        let (mut recovery, mut repairs) = (Recovery::default(), Vec::new());
        for block in layout.superblocks() {
            let proper = Bytes::from(superblock.encode());
            if read(device, BlockRange::at(block, 1)).as_ref() != Ok(&proper) {
                recovery.bad_copies.push(("superblock", block));
                repairs.push((block, proper));
            }
        }
        let root = read_root(device, &layout, &mut recovery, &mut repairs)?;
        let tables = read_tables(device, &layout, root.tables, &mut recovery)?;
        let open = root.streams.iter().filter_map(|stream| stream.segment);
        let space =
            Space::new(&layout, &tables, &open.chain([root.position.next]).collect::<Vec<_>>());
        let map = Map::new(layout, tables, root.overlay, tuning.cache_pages);
        let mut log =
            Self::new(layout, tuning, map, space, root.position, root.streams.map(Stream::new));
        for found in log.read_tail(device, &mut recovery) {
            repairs.extend(log.replay(found)?);
            recovery.chunks_replayed += 1;
        }
        log.flushes.durable = log.position.sequence;
        log.position.epoch += 1;
        if !writable {
            log.failure = Some(rustix::io::Errno::ROFS);
            return Ok((log, recovery));
        } else if let Some(block) = recovery.log_broken_at {
            return Err(LogError::BrokenLog(block.offset().0));
        }
        // What was read may still be in the drive's cache, if only the daemon had died.
        flush(device)?;
        if !repairs.is_empty() {
            repairs.into_iter().try_for_each(|(block, data)| write(device, block, data))?;
            flush(device)?;
        }
        log.summaries_due.clear();
        Ok((log, recovery))
    }

    /// The chunks that follow the checkpoint, up to the first that was not wholly written.
    fn read_tail(&self, device: Perform<'_>, recovery: &mut Recovery) -> Vec<Found> {
        let (layout, filling) = (&self.layout, &self.stream(Flow::Fresh).filling);
        let Position { epoch, mut sequence, mut next, .. } = self.position;
        let mut segment = filling.segment.unwrap_or(next);
        let mut at = layout.start_of(segment).plus(filling.index.len() as u64);
        let heads = |blocks: BlockRange, data: &[u8]| {
            let heads = blocks.blocks().zip(data.chunks(BLOCK_LEN));
            let heads = heads.filter_map(|(at, bytes)| Head::decode(layout, at, bytes));
            heads.filter(|head| head.epoch == epoch).map(|head| head.durable).max()
        };
        let (mut tail, mut durable, mut changes) = (Vec::<Found>::new(), 0, 0);
        for _ in 0..layout.segments {
            let blocks = BlockRange::new(at, layout.contents(segment).end);
            let (data, end) = (read_leniently(device, blocks), layout.summary(segment).start);
            let from = |block: Block| &data[(block.0 - blocks.start.0) as usize * BLOCK_LEN..];
            durable = durable.max(heads(blocks, &data).unwrap_or(0));
            while at < end
                && changes <= layout.superblock.overlay_capacity
                && let Some(head) = Head::decode(layout, at, &from(at)[..BLOCK_LEN])
                && (head.epoch, head.sequence) == (epoch, sequence)
                && let after = at.plus(1 + head.checksums().count() as u64)
                && after <= end
            {
                let mut sums = from(at).chunks(BLOCK_LEN).map(crc32c);
                let checksum = sums.next().expect("the head is there");
                let intact = head.checksums().all(|proper| sums.next() == Some(proper));
                let summary = (after == end).then(|| Bytes::copy_from_slice(from(end)));
                (next, sequence) = (head.next, sequence + 1);
                changes += head.records.len() as u64;
                tail.push(Found { at, head, checksum, intact, summary });
                at = after;
            }
            if at < end {
                break;
            }
            (segment, at) = (next, layout.start_of(next));
        }
        if next != segment {
            let blocks = layout.contents(next);
            durable = durable.max(heads(blocks, &read_leniently(device, blocks)).unwrap_or(0));
        }
        recovery.log_broken_at = (durable > sequence).then_some(at);
        // Bad data in a chunk that was flushed is damage, to be reported when it is read.
        let torn = tail.iter().position(|found| !found.intact && found.head.sequence >= durable);
        tail.truncate(torn.unwrap_or(tail.len()));
        tail
    }

    /// Returns the summary of a segment that the chunk fills, if it must be written again.
    fn replay(&mut self, found: Found) -> Result<Option<(Block, Bytes)>, LogError> {
        let Found { mut at, head, checksum, summary, .. } = found;
        if self.stream(Flow::Fresh).filling.segment.is_none() {
            if self.space.state(head.next) != State::Free {
                return Err(LogError::Damaged("log"));
            }
            self.space.set(head.next, State::Open);
            self.enter_next_segment(head.next);
        } else if head.next != self.position.next {
            return Err(LogError::Damaged("log"));
        }
        let fresh = Flow::Fresh as usize;
        self.streams[fresh].filling.index.push(Written { owner: None, checksum });
        for record in head.records {
            match record {
                Record::Zero(first, count) => self.remap_as_holes(first, count),
                Record::Data(owner, checksum) => {
                    at = at.plus(1);
                    self.streams[fresh]
                        .filling
                        .index
                        .push(Written { owner: Some(owner), checksum });
                    self.remap(owner, Entry { block: at, checksum });
                }
            }
            if self.map.overlay.len() as u64 > self.layout.superblock.overlay_capacity {
                return Err(LogError::Damaged("log"));
            }
        }
        self.position.sequence += 1;
        let closed = self.close_if_full(Flow::Fresh);
        let wrong = closed.filter(|(_, proper)| summary.as_deref() != Some(proper));
        self.summaries_due.extend(wrong.iter().map(|(segment, _)| *segment));
        Ok(wrong.map(|(segment, proper)| (self.layout.summary(segment).start, proper.into())))
    }
}

/// The newer of the two roots. The other is to be made the same before anything else is written,
/// since the next checkpoint takes the slots of the one before this.
fn read_root(
    device: Perform<'_>,
    layout: &Layout,
    recovery: &mut Recovery,
    repairs: &mut Vec<(Block, Bytes)>,
) -> Result<Root, LogError> {
    let copies = [0, 1].map(|copy| {
        let first = read(device, BlockRange::at(layout.root(copy), 1)).ok()?;
        let bytes =
            read(device, BlockRange::at(layout.root(copy), root::blocks(layout, &first)?)).ok()?;
        Some((root::generation(layout, &bytes)?, bytes))
    });
    let newest = copies.iter().flatten().max_by_key(|(generation, _)| *generation);
    let (_, bytes) = newest.ok_or(LogError::Damaged("checkpoint"))?;
    for (copy, found) in copies.iter().enumerate().filter(|(_, own)| own.as_ref() != newest) {
        repairs.push((layout.root(copy), bytes.clone()));
        recovery.bad_copies.extend(found.is_none().then_some(("checkpoint", layout.root(copy))));
    }
    root::decode(layout, bytes).ok_or(LogError::Damaged("checkpoint"))
}

fn read_tables(
    device: Perform<'_>,
    layout: &Layout,
    references: Vec<Reference>,
    recovery: &mut Recovery,
) -> Result<Tables, LogError> {
    let mut tables = Tables::new(*layout, references);
    for first in (0..layout.table_pages).step_by(PAGES_PER_READ as usize) {
        for slot in [false, true] {
            let pages = (first..layout.table_pages.min(first + PAGES_PER_READ)).map(Page);
            let pages: Vec<_> =
                pages.filter(|own| tables.reference(*own).slot() == Some(slot)).collect();
            let Some((low, high)) = pages.first().zip(pages.last()) else { continue };
            let start = layout.page_at(*low, slot, 0);
            let data = read_leniently(device, BlockRange::at(start, high.0 - low.0 + 1));
            for &page in &pages {
                let mut bytes =
                    data.slice((page.0 - low.0) as usize * BLOCK_LEN..).split_to(BLOCK_LEN);
                if !tables.reference(page).matches(&bytes) {
                    bytes =
                        read_leniently(device, BlockRange::at(layout.page_at(page, slot, 1), 1));
                    recovery.bad_copies.push(("table page", layout.page_at(page, slot, 0)));
                    tables.dirty.insert(page);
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
