//! Appends to the two open segments a chunk at a time, and holds each chunk until it is written.
//!
//! Only fresh data has heads and is rolled forward. A move counts from the next checkpoint, and
//! until then the block's old place is kept, so the order between the two flows never matters.

mod segment;

use std::collections::BTreeMap;

use bytes::Bytes;

pub use self::segment::{Closed, OpenSegment};
use super::commands::{Commands, Purpose};
use super::layout::{Layout, Segment, VolumeBlock};
use super::parity::{Image, Parity};
use super::record::{BLOCK_LEN, Entry, Head, Written};
use super::root::{Filling, Position};
use crate::drive::Operation;
use crate::units::{Block, Span, Time};

/// Changes wait while this many chunks are on their way to the device.
pub const CHUNKS_IN_FLIGHT: usize = 8;
/// Fresh data goes to the device after this long even if nobody flushes it.
const LINGER: Span = Span::secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Fresh,
    Moved,
}

/// An amount of fresh data's log.
#[derive(Clone, Copy, Debug, Default)]
pub struct Length {
    /// To entries of the map.
    pub changes: u64,
    pub segments: u64,
}

/// A chunk on its way to the device.
struct Unwritten {
    data: Bytes,
    /// Moved data has none.
    sequence: Option<u64>,
}

pub struct Writer {
    layout: Layout,
    chunk_blocks: u64,
    position: Position,
    /// Since the mount.
    length: Length,
    open: [OpenSegment; 2],
    unwritten: BTreeMap<Block, Unwritten>,
    seal_at: Option<Time>,
    /// The chunks below this number have been flushed.
    durable: u64,
}

impl Writer {
    pub fn new(layout: Layout, chunk_blocks: u64, position: Position, open: [Filling; 2]) -> Self {
        let open = open.map(|filling| OpenSegment::new(layout, filling));
        let (length, unwritten, seal_at, durable) = Default::default();
        Self { layout, chunk_blocks, position, length, open, unwritten, seal_at, durable }
    }

    pub fn position(&self) -> Position {
        self.position
    }

    pub fn length(&self) -> Length {
        self.length
    }

    /// Fresh data's, then moved data's.
    pub fn open(&self) -> &[OpenSegment; 2] {
        &self.open
    }

    pub fn of(&self, flow: Flow) -> &OpenSegment {
        &self.open[flow as usize]
    }

    pub fn open_in(&self, segment: Segment) -> Option<&OpenSegment> {
        self.open.iter().find(|open| open.segment() == Some(segment))
    }

    /// Gives `flow` a segment. Fresh data gets the one that it was promised, and is promised this.
    pub fn enter(&mut self, flow: Flow, mut segment: Segment) {
        if flow == Flow::Fresh {
            std::mem::swap(&mut self.position.next, &mut segment);
            self.length.segments += 1;
        }
        self.open[flow as usize].enter(segment);
    }

    pub fn begin_chunk(&mut self, flow: Flow) {
        self.open[flow as usize].begin_chunk(flow, self.chunk_blocks);
    }

    /// Adds a block to the chunk that is being gathered.
    pub fn append(&mut self, flow: Flow, owner: VolumeBlock, data: &[u8], checksum: u32) -> Entry {
        self.length.changes += u64::from(flow == Flow::Fresh);
        Entry { block: self.open[flow as usize].append(owner, data, checksum), checksum }
    }

    pub fn append_zeros(&mut self, first: VolumeBlock, count: u32) {
        self.length.changes += u64::from(count);
        self.open[Flow::Fresh as usize].append_zeros(first, count);
    }

    /// The head of the next chunk of fresh data, without its records.
    pub fn head(&self) -> Head {
        let Position { epoch, sequence, next, .. } = self.position;
        Head { epoch, sequence, durable: self.durable, next, records: Vec::new() }
    }

    /// Sends what has been gathered to the device.
    pub fn seal(&mut self, flow: Flow, commands: &mut Commands) -> Option<Closed> {
        let head = (flow == Flow::Fresh).then(|| self.head());
        let sequence = head.as_ref().map(|head| head.sequence);
        let (start, data, closed) = self.open[flow as usize].seal(head)?;
        if flow == Flow::Fresh {
            (self.position.sequence, self.seal_at) = (self.position.sequence + 1, None);
        }
        self.unwritten.insert(start, Unwritten { data: data.clone(), sequence });
        commands.send(Operation::write(start.offset(), data), Purpose::Chunk(start, flow));
        closed.inspect(|_| self.tick())
    }

    fn tick(&mut self) {
        self.position.clock = self.position.clock.wrapping_add(1);
    }

    pub fn is_seal_due(&mut self, now: Time) -> bool {
        self.of(Flow::Fresh).gathered().is_some()
            && *self.seal_at.get_or_insert(now + LINGER) <= now
    }

    pub fn next_wake(&self) -> Option<Time> {
        self.open.iter().filter_map(OpenSegment::parity_due).chain(self.seal_at).min()
    }

    pub fn chunk_written(&mut self, start: Block) {
        self.unwritten.remove(&start);
    }

    pub fn chunks_in_flight(&self) -> usize {
        self.unwritten.len()
    }

    /// The sequence number below which every chunk has been written.
    pub fn written_below(&self) -> u64 {
        let unwritten = self.unwritten.values().filter_map(|chunk| chunk.sequence);
        unwritten.min().unwrap_or(self.position.sequence)
    }

    pub fn durable(&self) -> u64 {
        self.durable
    }

    pub fn note_durable(&mut self, below: u64) {
        self.durable = self.durable.max(below);
    }

    /// The position for a new checkpoint.
    pub fn next_generation(&mut self) -> Position {
        self.position.generation += 1;
        self.position
    }

    /// The bytes of a block that may not have reached the device.
    pub fn buffered(&self, block: Block) -> Option<&[u8]> {
        let chunks = self.open.iter().filter_map(OpenSegment::gathered);
        let gathered = chunks.filter(|(blocks, _)| blocks.contains(block));
        let sent = self.unwritten.range(..=block).next_back().map(|(at, own)| (*at, &own.data[..]));
        gathered.map(|(blocks, data)| (blocks.start, data)).chain(sent).find_map(|(start, data)| {
            data.get((block.0 - start.0) as usize * BLOCK_LEN..)?.get(..BLOCK_LEN)
        })
    }

    /// The first block of `segment` that may not have reached the device.
    pub fn first_buffered(&self, segment: Segment) -> Option<Block> {
        let whole = self.layout.whole(segment);
        let sent = self.unwritten.range(whole.start..whole.end).next().map(|(at, _)| *at);
        sent.or_else(|| Some(self.open_in(segment)?.gathered()?.0.start))
    }

    /// Begins to save the open segments' parity, where that is due or to be done `at_once`.
    pub fn advance_parity(&mut self, now: Time, at_once: bool, commands: &mut Commands) {
        for flow in [Flow::Fresh, Flow::Moved] {
            let Some(segment) = self.of(flow).segment() else { continue };
            let start = self.layout.start_of(segment);
            let written = self.first_buffered(segment).map_or(u64::MAX, |first| first.0 - start.0);
            let open = &mut self.open[flow as usize];
            open.prepare_parity(now, at_once);
            if open.begin_parity_flush(written) {
                commands.send(Operation::Flush, Purpose::BeforeParity(flow, segment));
            }
        }
    }

    /// What the interim parity of `segment` covers is durable.
    pub fn write_parity(&mut self, flow: Flow, segment: Segment, commands: &mut Commands) {
        let open = &mut self.open[flow as usize];
        if open.segment() == Some(segment)
            && commands.may_write()
            && let Some(bytes) = open.take_parity()
        {
            let start = self.layout.parity(segment).start.offset();
            commands.send(Operation::write(start, bytes), Purpose::Parity(flow, segment));
        }
    }

    pub fn parity_written(&self, flow: Flow, commands: &mut Commands) {
        let open = self.of(flow);
        if open.unsaved() == 0 && open.gathered().is_none() && commands.may_write() {
            // Writing has stopped, so nothing else would make it durable.
            commands.send(Operation::Flush, Purpose::AfterParity(flow));
        }
    }

    /// Takes a chunk that recovery has found, with the payload's `parity` if it fills its segment.
    pub fn replay(&mut self, chunk: &[Written], parity: Option<Parity>) -> Option<Closed> {
        self.position.sequence += 1;
        self.open[Flow::Fresh as usize].replay(chunk, parity).inspect(|_| self.tick())
    }

    /// Goes on with the open segment of `flow`, which holds `image`.
    pub fn resume(&mut self, flow: Flow, image: &Image) {
        self.open[flow as usize].resume(image);
    }

    /// Recovery is over.
    pub fn begin_epoch(&mut self) {
        self.position.epoch += 1;
    }

    /// Keeps in memory, for reads to find, what a device that is only read cannot be given.
    pub fn hold(&mut self, start: Block, data: Bytes) {
        self.unwritten.insert(start, Unwritten { data, sequence: None });
    }
}
