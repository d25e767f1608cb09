//! The two streams that fill segments, a chunk at a time.
//!
//! Only fresh data has heads and is rolled forward. A move counts from the next checkpoint, and
//! until then the block's old place is kept, so the order between the streams never matters.

use bytes::Bytes;

use super::interim::Interim;
use super::layout::{Layout, Segment, VolumeBlock};
use super::parity::Parity;
use super::record::{
    BLOCK_LEN, Entry, Head, RECORDS_PER_HEAD, Record, Written, checksum, digest, encode_summary,
};
use super::root::Filling;
use super::{Log, Purpose};
use crate::device::{Buffer, Operation};
use crate::units::{BLOCK, Block, BlockRange, Size, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Fresh,
    Moved,
}

/// Blocks that are gathered to go in one write.
struct Chunk {
    blocks: BlockRange,
    /// Where it must end.
    limit: Block,
    buffer: Buffer,
    records: Vec<Record>,
}

pub struct Stream {
    pub filling: Filling,
    chunk: Option<Chunk>,
    /// Of the chunks that are sealed.
    pub parity: Parity,
    /// How many blocks the parity on the device covers.
    pub saved: usize,
    pub unsaved_since: Option<Time>,
    pub interim: Option<Interim>,
}

impl Stream {
    pub fn new(layout: &Layout, filling: Filling) -> Self {
        Self {
            filling,
            chunk: None,
            parity: Parity::new(layout),
            saved: 0,
            unsaved_since: None,
            interim: None,
        }
    }

    /// How many blocks of its segment are in sealed chunks.
    pub fn sealed(&self) -> usize {
        let gathered = self.chunk.as_ref().map_or(0, |chunk| chunk.blocks.count());
        self.filling.index.len() - gathered as usize
    }

    pub fn unsaved(&self) -> usize {
        self.sealed() - self.saved
    }

    pub fn is_gathering(&self) -> bool {
        self.chunk.is_some()
    }
}

/// A chunk on its way to the device.
pub struct Unwritten {
    pub data: Bytes,
    /// Moved data has none.
    pub sequence: Option<u64>,
}

impl Log {
    pub(super) fn stream(&self, flow: Flow) -> &Stream {
        &self.streams[flow as usize]
    }

    pub(super) fn stream_in(&self, segment: Segment) -> Option<&Stream> {
        self.streams.iter().find(|stream| stream.filling.segment == Some(segment))
    }

    /// How many more blocks the cleaner could move with no segment being freed.
    pub(super) fn room_for_moves(&self) -> u64 {
        let Filling { segment, index } = &self.stream(Flow::Moved).filling;
        let left = segment.map_or(0, |_| self.layout.payload - index.len() as u64);
        self.space.free.len() * self.layout.payload + left
    }

    /// How many of those are neither promised to victims nor part of the reserve.
    pub(super) fn room_to_spare(&self) -> u64 {
        let needed = self.blocks_to_move() + self.layout.reserve() * self.layout.payload;
        self.room_for_moves().saturating_sub(needed)
    }

    /// Whether fresh data can have another segment and leave the cleaner all that it needs.
    pub(super) fn has_segment_to_spare(&self) -> bool {
        self.space.free.len() > self.layout.reserve()
            && self.room_for_moves() >= self.layout.payload + self.blocks_to_move()
    }

    /// Gives fresh data the segment that it was promised, and promises it `next`.
    pub(super) fn enter_next_segment(&mut self, next: Segment) {
        let segment = std::mem::replace(&mut self.position.next, next);
        self.streams[Flow::Fresh as usize].filling.segment = Some(segment);
        self.tail.now.segments += 1;
    }

    /// Starts a chunk in the stream's segment, unless one is being gathered.
    pub(super) fn begin_chunk(&mut self, flow: Flow) {
        let stream = &mut self.streams[flow as usize];
        let (None, Some(segment)) = (&stream.chunk, stream.filling.segment) else { return };
        let start = self.layout.start_of(segment).plus(stream.filling.index.len() as u64);
        let summary = self.layout.summary(segment).start;
        let limit = start.plus(self.tuning.chunk_blocks).min(summary);
        let end = if limit == summary { self.layout.whole(segment).end } else { limit };
        let buffer = Buffer::new(Size((end.0 - start.0) * BLOCK.0));
        let blocks = BlockRange::at(start, (flow == Flow::Fresh).into());
        if flow == Flow::Fresh {
            stream.filling.index.push(Written { owner: None, checksum: 0 });
        }
        stream.chunk = Some(Chunk { blocks, limit, buffer, records: Vec::new() });
        self.seal_if_full(flow);
    }

    /// Adds a block to the chunk that is being gathered.
    pub(super) fn append(&mut self, flow: Flow, owner: VolumeBlock, data: &[u8], checksum: u32) {
        let stream = &mut self.streams[flow as usize];
        let chunk = stream.chunk.as_mut().expect("a chunk was begun");
        let (block, at) = (chunk.blocks.end, chunk.blocks.extent().len.as_usize());
        chunk.buffer.as_mut()[at..][..BLOCK_LEN].copy_from_slice(data);
        chunk.blocks.end = block.plus(1);
        chunk.records.push(Record::Data(owner, checksum));
        stream.filling.index.push(Written { owner: Some(owner), checksum });
        self.remap(owner, Entry { block, checksum });
        self.seal_if_full(flow);
    }

    pub(super) fn append_zeros(&mut self, first: VolumeBlock, count: u32) {
        let chunk = self.streams[Flow::Fresh as usize].chunk.as_mut().expect("a chunk was begun");
        chunk.records.push(Record::Zero(first, count));
        self.remap_as_holes(first, count);
        self.seal_if_full(Flow::Fresh);
    }

    pub(super) fn remap_as_holes(&mut self, first: VolumeBlock, count: u32) {
        for block in (first.0..).take(count as usize).map(VolumeBlock) {
            if !self.map.get(block).is_some_and(Entry::is_hole) {
                self.remap(block, Entry::HOLE);
            }
        }
    }

    pub(super) fn append_moved(&mut self, owner: VolumeBlock, data: &[u8], checksum: u32) {
        if self.stream(Flow::Moved).filling.segment.is_none() {
            let segment = self.allocate(self.position.next).expect("victims fit the room");
            self.streams[Flow::Moved as usize].filling.segment = Some(segment);
        }
        self.begin_chunk(Flow::Moved);
        self.append(Flow::Moved, owner, data, checksum);
    }

    fn seal_if_full(&mut self, flow: Flow) {
        let is_full = |chunk: &Chunk| {
            chunk.blocks.end == chunk.limit || chunk.records.len() == RECORDS_PER_HEAD
        };
        if self.stream(flow).chunk.as_ref().is_some_and(is_full) {
            self.seal(flow);
        }
    }

    /// Sends what has been gathered to the device, with summary and parity if it fills its segment.
    pub(super) fn seal(&mut self, flow: Flow) {
        let Stream { filling, chunk, parity, .. } = &mut self.streams[flow as usize];
        let Some(Chunk { blocks, mut buffer, records, .. }) = chunk.take() else { return };
        let place = filling.index.len() - blocks.count() as usize;
        let sequence = (flow == Flow::Fresh).then_some(self.position.sequence);
        if let Some(sequence) = sequence {
            let (epoch, next) = (self.position.epoch, self.position.next);
            let durable = self.flushes.durable;
            let head = Head { epoch, sequence, durable, next, records };
            let bytes = head.encode(&self.layout, blocks.start);
            buffer.as_mut()[..BLOCK_LEN].copy_from_slice(&bytes);
            filling.index[place].checksum = checksum(&bytes);
            self.position.sequence += 1;
            self.seal_at = None;
        }
        let mut len = blocks.extent().len.as_usize();
        parity.add(&self.layout, place as u64, &buffer.as_ref()[..len]);
        if let Some(trailer) = self.close_if_full(flow) {
            buffer.as_mut()[len..].copy_from_slice(&trailer);
            len += trailer.len();
        }
        self.write_chunk(blocks.start, buffer.freeze().slice(..len), sequence, flow);
    }

    /// Returns the summary and parity that the segment must be given.
    pub(super) fn close_if_full(&mut self, flow: Flow) -> Option<Vec<u8>> {
        let (stream, layout) = (&mut self.streams[flow as usize], &self.layout);
        let segment =
            stream.filling.segment.filter(|_| stream.sealed() as u64 == layout.payload)?;
        let Stream { filling, mut parity, .. } =
            std::mem::replace(stream, Stream::new(layout, Filling::default()));
        let (mut trailer, of_contents) = encode_summary(layout, segment, &filling.index);
        parity.add(layout, layout.payload, &trailer);
        let sums = parity.bytes().chunks(BLOCK_LEN).map(checksum);
        let of_parity = digest(layout.payload + layout.summary_blocks, sums);
        trailer.extend_from_slice(parity.bytes());
        self.close_segment(segment, [of_contents, of_parity]);
        Some(trailer)
    }

    fn write_chunk(&mut self, start: Block, data: Bytes, sequence: Option<u64>, flow: Flow) {
        self.unwritten.insert(start, Unwritten { data: data.clone(), sequence });
        self.send(Operation::write(start.offset(), data), Purpose::Chunk(start, flow));
    }

    /// The bytes of a block that may not have reached the device.
    pub(super) fn buffered(&self, block: Block) -> Option<&[u8]> {
        let chunks = self.streams.iter().filter_map(|stream| stream.chunk.as_ref());
        let gathered = (chunks.filter(|chunk| chunk.blocks.contains(block)))
            .map(|chunk| (chunk.blocks.start, chunk.buffer.as_ref()));
        let sent = self.unwritten.range(..=block).next_back().map(|(at, own)| (*at, &own.data[..]));
        gathered.chain(sent).find_map(|(start, data)| {
            data.get((block.0 - start.0) as usize * BLOCK_LEN..)?.get(..BLOCK_LEN)
        })
    }

    /// The first block of `segment` that may not have reached the device.
    pub(super) fn first_buffered(&self, segment: Segment) -> Option<Block> {
        let contents = self.layout.whole(segment);
        let sent = self.unwritten.range(contents.start..contents.end).next().map(|(at, _)| *at);
        let gathered = self.streams.iter().filter_map(|stream| stream.chunk.as_ref());
        sent.or(gathered.map(|chunk| chunk.blocks.start).find(|start| contents.contains(*start)))
    }
}
