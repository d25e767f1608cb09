//! A segment that is being filled: the chunk that is being gathered, and the parity so far.
//!
//! That parity is saved now and then, in the place where the full parity will go. The chunks that
//! it covers are flushed first. Parity that reached the platter without them would rebuild nothing,
//! and would have replaced parity that did.

use bytes::Bytes;

use super::Flow;
use crate::drive::Buffer;
use crate::units::{BLOCK, Block, BlockRange, Size, Span, Time};
use crate::volume::log::layout::{Layout, Segment, VolumeBlock};
use crate::volume::log::parity::{Image, Parity};
use crate::volume::log::record::{
    BLOCK_LEN, Head, RECORDS_PER_HEAD, Record, Written, checksum, digest, encode_summary,
};
use crate::volume::log::root::Filling;

/// Parity is saved this long after the first write that it lacks.
const LINGER: Span = Span::secs(2);

/// Blocks that are gathered to go in one write.
struct Chunk {
    blocks: BlockRange,
    /// Where it must end.
    limit: Block,
    buffer: Buffer,
    records: Vec<Record>,
}

/// Parity that waits for the blocks that it covers to be durable.
struct Interim {
    bytes: Bytes,
    covers: usize,
    taken: Time,
    flushing: bool,
}

/// A segment that has been filled.
pub struct Closed {
    pub segment: Segment,
    pub digest: u32,
    pub parity_digest: u32,
    /// Its summary and parity.
    pub trailer: Vec<u8>,
}

pub struct OpenSegment {
    layout: Layout,
    filling: Filling,
    chunk: Option<Chunk>,
    /// Of the chunks that are sealed.
    parity: Parity,
    /// How many blocks the parity on the device covers.
    saved: usize,
    unsaved_since: Option<Time>,
    interim: Option<Interim>,
}

impl OpenSegment {
    pub fn new(layout: Layout, filling: Filling) -> Self {
        let (chunk, saved, unsaved_since, interim) = Default::default();
        Self { layout, filling, chunk, parity: Parity::new(&layout), saved, unsaved_since, interim }
    }

    pub fn filling(&self) -> &Filling {
        &self.filling
    }

    /// None between one segment and the next.
    pub fn segment(&self) -> Option<Segment> {
        self.filling.segment
    }

    pub fn parity(&self) -> &Parity {
        &self.parity
    }

    /// What is in sealed chunks.
    pub fn sealed(&self) -> &[Written] {
        let gathered = self.chunk.as_ref().map_or(0, |chunk| chunk.blocks.count());
        &self.filling.index[..self.filling.index.len() - gathered as usize]
    }

    /// How many sealed blocks the parity on the device lacks.
    pub fn unsaved(&self) -> usize {
        self.sealed().len() - self.saved
    }

    pub fn unsaved_since(&self) -> Option<Time> {
        self.unsaved_since
    }

    /// The chunk that is being gathered.
    pub fn gathered(&self) -> Option<(BlockRange, &[u8])> {
        self.chunk.as_ref().map(|chunk| (chunk.blocks, chunk.buffer.as_ref()))
    }

    pub fn has_full_chunk(&self) -> bool {
        (self.chunk.as_ref())
            .is_some_and(|own| own.blocks.end == own.limit || own.records.len() == RECORDS_PER_HEAD)
    }

    pub(super) fn enter(&mut self, segment: Segment) {
        self.filling.segment = Some(segment);
    }

    /// Starts a chunk of at most `most` blocks, unless one is being gathered.
    pub(super) fn begin_chunk(&mut self, flow: Flow, most: u64) {
        let (None, Some(segment)) = (&self.chunk, self.filling.segment) else { return };
        let start = self.layout.start_of(segment).plus(self.filling.index.len() as u64);
        let summary = self.layout.summary(segment).start;
        let limit = start.plus(most).min(summary);
        let end = if limit == summary { self.layout.whole(segment).end } else { limit };
        let buffer = Buffer::new(Size((end.0 - start.0) * BLOCK.0));
        let blocks = BlockRange::at(start, (flow == Flow::Fresh).into());
        if flow == Flow::Fresh {
            self.filling.index.push(Written { owner: None, checksum: 0 });
        }
        self.chunk = Some(Chunk { blocks, limit, buffer, records: Vec::new() });
    }

    pub(super) fn append(&mut self, owner: VolumeBlock, data: &[u8], checksum: u32) -> Block {
        let chunk = self.chunk.as_mut().expect("a chunk was begun");
        let (block, at) = (chunk.blocks.end, chunk.blocks.extent().len.as_usize());
        chunk.buffer.as_mut()[at..][..BLOCK_LEN].copy_from_slice(data);
        chunk.blocks.end = block.plus(1);
        chunk.records.push(Record::Data(owner, checksum));
        self.filling.index.push(Written { owner: Some(owner), checksum });
        block
    }

    pub(super) fn append_zeros(&mut self, first: VolumeBlock, count: u32) {
        self.chunk.as_mut().expect("a chunk was begun").records.push(Record::Zero(first, count));
    }

    /// Ends the chunk, and gives its records to `head` if it has one. Returns what to write where,
    /// with the summary and parity if it fills the segment.
    pub(super) fn seal(&mut self, head: Option<Head>) -> Option<(Block, Bytes, Option<Closed>)> {
        let Chunk { blocks, mut buffer, records, .. } = self.chunk.take()?;
        let place = self.filling.index.len() - blocks.count() as usize;
        if let Some(head) = head {
            let bytes = Head { records, ..head }.encode(&self.layout, blocks.start);
            buffer.as_mut()[..BLOCK_LEN].copy_from_slice(&bytes);
            self.filling.index[place].checksum = checksum(&bytes);
        }
        let mut len = blocks.extent().len.as_usize();
        self.parity.add(&self.layout, place as u64, &buffer.as_ref()[..len]);
        let closed = self.close_if_full();
        if let Some(Closed { trailer, .. }) = &closed {
            buffer.as_mut()[len..].copy_from_slice(trailer);
            len += trailer.len();
        }
        Some((blocks.start, buffer.freeze().slice(..len), closed))
    }

    fn close_if_full(&mut self) -> Option<Closed> {
        let layout = self.layout;
        let segment = self.segment().filter(|_| self.sealed().len() as u64 == layout.payload)?;
        let Self { filling, mut parity, .. } =
            std::mem::replace(self, Self::new(layout, Filling::default()));
        let (mut trailer, of_contents) = encode_summary(&layout, segment, &filling.index);
        parity.add(&layout, layout.payload, &trailer);
        let sums = parity.bytes().chunks(BLOCK_LEN).map(checksum);
        let parity_digest = digest(layout.payload + layout.summary_blocks, sums);
        trailer.extend_from_slice(parity.bytes());
        Some(Closed { segment, digest: of_contents, parity_digest, trailer })
    }

    /// Takes a chunk that recovery has found, with the payload's `parity` if it fills the segment.
    pub(super) fn replay(&mut self, chunk: &[Written], parity: Option<Parity>) -> Option<Closed> {
        self.filling.index.extend(chunk);
        self.parity = parity?;
        self.close_if_full()
    }

    /// Works out the parity from what the segment holds.
    pub(super) fn resume(&mut self, image: &Image) {
        let (segment, filled) = (image.segment, self.sealed().len());
        self.parity = image.parity_before(self.layout.start_of(segment).plus(filled as u64));
        if self.parity.bytes() == image.blocks(self.layout.parity(segment)) {
            self.saved = filled;
        }
    }

    pub(super) fn parity_due(&self) -> Option<Time> {
        Some(self.unsaved_since.filter(|_| self.interim.is_none())? + LINGER)
    }

    /// Sets the parity aside to be saved, if that is due or to be done `at_once`.
    pub(super) fn prepare_parity(&mut self, now: Time, at_once: bool) {
        if self.interim.is_none()
            && self.unsaved() > 0
            && (*self.unsaved_since.get_or_insert(now) + LINGER <= now || at_once)
        {
            let (bytes, covers) =
                (Buffer::copy_of(self.parity.bytes()).freeze(), self.sealed().len());
            self.interim = Some(Interim { bytes, covers, taken: now, flushing: false });
        }
    }

    /// Whether the flush before that parity is to be sent, now that so many blocks are `written`.
    pub(super) fn begin_parity_flush(&mut self, written: u64) -> bool {
        let ready = self.interim.as_mut().filter(|interim| interim.covers as u64 <= written);
        ready.is_some_and(|interim| !std::mem::replace(&mut interim.flushing, true))
    }

    /// Gives that parity, to be written now that what it covers is durable.
    pub(super) fn take_parity(&mut self) -> Option<Bytes> {
        let Interim { bytes, covers, taken, .. } = self.interim.take()?;
        self.saved = covers;
        self.unsaved_since = (self.unsaved() > 0).then_some(taken);
        Some(bytes)
    }
}
