//! Writes and discards, which are taken in order, and flushes.

use std::collections::VecDeque;

use bytes::Bytes;
use rustix::io::Errno;

use super::append::Flow;
use super::layout::VolumeBlock;
use super::read::Reader;
use super::record::{BLOCK_LEN, Entry, Head, checksum};
use super::root::Position;
use super::{Log, Purpose};
use crate::device::{Buffer, Operation};
use crate::units::{BLOCK, Size, Span, Time, VolumeOffset};
use crate::volume::RequestId;

/// Changes wait while this many chunks are on their way to the device.
pub const CHUNKS_IN_FLIGHT: usize = 8;

/// The witness is written this long after the last flush.
const WITNESS_LINGER: Span = Span::secs(1);

/// What is left of a write, or of a discard if there is no data.
pub struct Change {
    pub id: RequestId,
    pub offset: VolumeOffset,
    pub len: Size,
    pub data: Option<Bytes>,
}

/// The old bytes of the block that the first change covers only in part. No other change is
/// taken meanwhile, so they stay current.
pub enum Patch {
    Unasked,
    Reading,
    Read(Result<Bytes, Errno>),
}

/// What the first change waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    Device,
    Checkpoint,
    Overlay,
    Segment,
}

#[derive(Default)]
pub struct Flushes {
    /// Each with the sequence number below which chunks must be durable.
    pub waiting: VecDeque<(RequestId, u64)>,
    pub durable: u64,
    pub under_way: bool,
    /// What the witness or a checkpoint says is durable.
    witnessed: u64,
    /// When the witness is to be written, if `durable` is then still this.
    pub witness_due: Option<(Time, u64)>,
}

impl Flushes {
    /// A checkpoint stands for the chunks below `sequence`.
    pub fn note_checkpoint(&mut self, sequence: u64) {
        self.durable = self.durable.max(sequence);
        self.witnessed = self.witnessed.max(sequence);
    }
}

impl Log {
    pub(super) fn take_changes(&mut self) {
        self.wait = None;
        while let Some(mut change) = self.changes.pop_front() {
            let mut step = Ok(());
            while change.len > Size::ZERO && step.is_ok() {
                step = self.step(&mut change);
            }
            let outcome = match step {
                Ok(()) => Ok(Bytes::new()),
                Err(Err(errno)) => Err(errno),
                Err(Ok(wait)) => {
                    self.wait = Some(wait);
                    return self.changes.push_front(change);
                }
            };
            self.patch = Patch::Unasked;
            self.replies.push_back((change.id, outcome));
        }
    }

    /// Takes one block of a change, or up to a page's worth of a discard.
    fn step(&mut self, change: &mut Change) -> Result<(), Result<Wait, Errno>> {
        let block = VolumeBlock(change.offset.0 / BLOCK.0);
        let (page, within) = (self.layout.page_of(block), (change.offset.0 % BLOCK.0) as usize);
        let mut len = change.len.min(Size((BLOCK_LEN - within) as u64));
        if matches!(self.patch, Patch::Reading) {
            return Err(Ok(Wait::Device));
        } else if self.paging.broken.contains(&page) {
            return Err(if self.retry_page(page, change.id) {
                Ok(Wait::Device)
            } else {
                Err(Errno::IO)
            });
        }
        if len == BLOCK && change.data.is_none() {
            let most = change.len.blocks().min(self.layout.mapped_by(page).end.0 - block.0);
            len = Size(self.discard(block, most).map_err(Ok)? * BLOCK.0);
        } else if len == BLOCK {
            self.make_room().map_err(Ok)?;
            self.write_block(block, &change.data.as_ref().expect("it is a write")[..BLOCK_LEN]);
        } else {
            let mut bytes = self.old_bytes(block)?.to_vec();
            self.make_room().map_err(Ok)?;
            let part = &mut bytes[within..][..len.as_usize()];
            match &change.data {
                Some(data) => part.copy_from_slice(&data[..len.as_usize()]),
                None => part.fill(0),
            }
            self.patch = Patch::Unasked;
            self.write_block(block, &bytes);
        }
        if let Some(data) = &mut change.data {
            bytes::Buf::advance(data, len.as_usize());
            self.counts.written += len;
        }
        (change.offset, change.len) = (change.offset + len, change.len - len);
        Ok(())
    }

    fn old_bytes(&mut self, block: VolumeBlock) -> Result<Bytes, Result<Wait, Errno>> {
        if matches!(self.patch, Patch::Unasked) {
            self.patch = Patch::Reading;
            self.begin_read(Reader::Patch, block.offset(), BLOCK);
        }
        match &self.patch {
            Patch::Read(outcome) => outcome.clone().map_err(Err),
            Patch::Unasked | Patch::Reading => Err(Ok(Wait::Device)),
        }
    }

    fn write_block(&mut self, block: VolumeBlock, data: &[u8]) {
        self.append(Flow::Fresh, block, data, checksum(data));
        self.tail.now.changes += 1;
        self.cleaner.unpaced += 1;
        self.note_change(block);
    }

    /// Discards up to `most` blocks of one page. Returns how many.
    fn discard(&mut self, first: VolumeBlock, most: u64) -> Result<u64, Wait> {
        let is_hole = |at| self.map.get(VolumeBlock(at)).is_some_and(Entry::is_hole);
        if self.map.is_blank(self.layout.page_of(first)) || (first.0..first.0 + most).all(is_hole) {
            return Ok(most);
        }
        let count = self.make_room()?.min(most);
        self.append_zeros(first, count as u32);
        self.tail.now.changes += count;
        self.cleaner.look_again = true;
        self.note_change(VolumeBlock(first.0 + count - 1));
        Ok(count)
    }

    /// Readies a chunk for one more record. Returns how many entries of the map may change.
    fn make_room(&mut self) -> Result<u64, Wait> {
        let (in_overlay, in_tail) = (self.room_in_overlay(), self.tail.changes_left());
        if in_overlay == 0 {
            return Err(Wait::Overlay);
        } else if in_tail == 0 {
            return Err(Wait::Checkpoint);
        }
        // A head that falls on a segment's last block makes a chunk by itself.
        while !self.stream(Flow::Fresh).is_gathering() {
            if self.unwritten.len() >= CHUNKS_IN_FLIGHT {
                return Err(Wait::Device);
            }
            if self.stream(Flow::Fresh).filling.segment.is_none() {
                if self.tail.segments_left() == 0 {
                    return Err(Wait::Checkpoint);
                } else if !self.has_segment_to_spare() {
                    return Err(Wait::Segment);
                }
                let next = self.allocate(self.position.next).expect("one is to spare");
                self.enter_next_segment(next);
            }
            self.begin_chunk(Flow::Fresh);
        }
        Ok(in_overlay.min(in_tail))
    }

    /// What is left once the cleaner has moved all that it means to.
    pub(super) fn room_in_overlay(&self) -> u64 {
        let taken = self.map.overlay.len() as u64 + self.blocks_to_move();
        self.layout.superblock.overlay_capacity.saturating_sub(taken)
    }

    pub(super) fn begin_flush(&mut self, id: RequestId) {
        self.seal(Flow::Fresh);
        self.flushes.waiting.push_back((id, self.position.sequence));
    }

    /// The sequence number below which every chunk has been written.
    pub(super) fn written_below(&self) -> u64 {
        let unwritten = self.unwritten.values().filter_map(|chunk| chunk.sequence);
        unwritten.min().unwrap_or(self.position.sequence)
    }

    /// Once flushes stop, notes the last of them well away from the log. Otherwise recovery could
    /// not tell damage to the log's end from writes that a crash lost, and would drop it unseen.
    pub(super) fn advance_witness(&mut self, now: Time) {
        let Flushes { durable, witnessed, witness_due, .. } = &mut self.flushes;
        witness_due.take_if(|(_, then)| then != durable || witnessed >= durable);
        if witnessed < durable
            && witness_due.get_or_insert((now + WITNESS_LINGER, *durable)).0 <= now
        {
            (*witnessed, *witness_due) = (*durable, None);
            let (Position { epoch, sequence, next, .. }, at) =
                (self.position, self.layout.witness());
            let head = Head { epoch, sequence, durable: *durable, next, records: Vec::new() };
            let bytes = Buffer::copy_of(&head.encode(&self.layout, at)).freeze();
            self.send(Operation::write(at.offset(), bytes), Purpose::Witness);
        }
    }

    pub(super) fn advance_flushes(&mut self) {
        while let Some(&(id, needed)) = self.flushes.waiting.front() {
            if needed > self.flushes.durable {
                if !self.flushes.under_way && needed <= self.written_below() {
                    self.flushes.under_way = true;
                    self.send(Operation::Flush, Purpose::Flush(self.written_below()));
                }
                return;
            }
            self.flushes.waiting.pop_front();
            self.replies.push_back((id, Ok(Bytes::new())));
        }
    }
}
