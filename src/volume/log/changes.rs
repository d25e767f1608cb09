//! Writes and discards, which are taken in order.

use std::collections::VecDeque;

use bytes::Bytes;
use rustix::io::Errno;

use super::layout::VolumeBlock;
use super::reader::Reader;
use super::record::{BLOCK_LEN, Entry, checksum};
use super::store::Store;
use super::writer::{CHUNKS_IN_FLIGHT, Flow, Length};
use crate::drive::Outcome;
use crate::units::{BLOCK, Size, VolumeOffset};
use crate::volume::RequestId;

/// What is left of a write, or of a discard if there is no data.
pub struct Change {
    pub id: RequestId,
    pub offset: VolumeOffset,
    pub len: Size,
    pub data: Option<Bytes>,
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
pub struct Changes {
    queue: VecDeque<Change>,
    wait: Option<Wait>,
    written: Size,
    /// The blocks of data that have been appended.
    blocks: u64,
}

impl Changes {
    pub fn push(&mut self, change: Change) {
        self.queue.push_back(change);
    }

    pub fn wait(&self) -> Option<Wait> {
        self.wait
    }

    pub fn written(&self) -> Size {
        self.written
    }

    pub fn blocks(&self) -> u64 {
        self.blocks
    }

    /// Answers the first change. Returns false if there is none.
    pub fn end_first(&mut self, outcome: Outcome, store: &mut Store, reader: &mut Reader) -> bool {
        let Some(change) = self.queue.pop_front() else { return false };
        reader.forget_old_bytes();
        store.replies.push_back((change.id, outcome));
        true
    }

    /// Gives up the changes that wait.
    pub fn drain(&mut self) -> impl Iterator<Item = RequestId> {
        self.queue.drain(..).map(|change| change.id)
    }

    /// Takes changes until one must wait. The log may grow to `limit`.
    pub fn advance(&mut self, limit: Length, store: &mut Store, reader: &mut Reader) {
        self.wait = None;
        while let Some(change) = self.queue.front_mut() {
            if change.len == Size::ZERO {
                self.end_first(Ok(Bytes::new()), store, reader);
                continue;
            }
            match change.step(limit, store, reader) {
                Ok((written, blocks)) => {
                    self.written += written;
                    self.blocks += blocks;
                }
                Err(Err(errno)) => _ = self.end_first(Err(errno), store, reader),
                Err(Ok(wait)) => return self.wait = Some(wait),
            }
        }
    }
}

impl Change {
    /// Takes one block, or up to a page's worth of a discard. Returns how much of the change's data
    /// that was, and how many blocks were appended.
    fn step(
        &mut self,
        limit: Length,
        store: &mut Store,
        reader: &mut Reader,
    ) -> Result<(Size, u64), Result<Wait, Errno>> {
        let block = VolumeBlock(self.offset.0 / BLOCK.0);
        let (page, within) = (store.layout.page_of(block), (self.offset.0 % BLOCK.0) as usize);
        let mut len = self.len.min(Size((BLOCK_LEN - within) as u64));
        let discards = len == BLOCK && self.data.is_none();
        if reader.is_reading_old_bytes() {
            return Err(Ok(Wait::Device));
        } else if store.map.is_broken(page) {
            let is_tried = store.pager.retry(page, self.id, &store.map, &mut store.commands);
            return Err(if is_tried { Ok(Wait::Device) } else { Err(Errno::IO) });
        }
        if discards {
            let most = self.len.blocks().min(store.layout.mapped_by(page).end.0 - block.0);
            len = Size(discard(block, most, limit, store).map_err(Ok)? * BLOCK.0);
        } else if len == BLOCK {
            make_room(limit, store).map_err(Ok)?;
            write(block, &self.data.as_ref().expect("it is a write")[..BLOCK_LEN], store);
        } else {
            // No other change is taken meanwhile, so the old bytes stay current.
            let old = reader.old_bytes(block, store).ok_or(Ok(Wait::Device))?;
            let mut bytes = old.map_err(Err)?.to_vec();
            make_room(limit, store).map_err(Ok)?;
            let part = &mut bytes[within..][..len.as_usize()];
            match &self.data {
                Some(data) => part.copy_from_slice(&data[..len.as_usize()]),
                None => part.fill(0),
            }
            reader.forget_old_bytes();
            write(block, &bytes, store);
        }
        (self.offset, self.len) = (self.offset + len, self.len - len);
        let taken =
            self.data.as_mut().map_or(Size::ZERO, |own| Size::of(&own.split_to(len.as_usize())));
        Ok((taken, (!discards).into()))
    }
}

fn write(block: VolumeBlock, data: &[u8], store: &mut Store) {
    store.append(Flow::Fresh, block, data, checksum(data));
    store.note_change(block);
}

/// Discards up to `most` blocks of one page. Returns how many.
fn discard(first: VolumeBlock, most: u64, limit: Length, store: &mut Store) -> Result<u64, Wait> {
    let is_hole = |at| store.map.get(VolumeBlock(at)).is_some_and(Entry::is_hole);
    if store.map.is_blank(store.layout.page_of(first)) || (first.0..first.0 + most).all(is_hole) {
        return Ok(most);
    }
    let count = make_room(limit, store)?.min(most);
    store.append_zeros(first, count as u32);
    store.note_change(VolumeBlock(first.0 + count - 1));
    Ok(count)
}

/// Readies a chunk for one more record. Returns how many entries of the map may change.
fn make_room(limit: Length, store: &mut Store) -> Result<u64, Wait> {
    let in_tail = limit.changes.saturating_sub(store.writer.length().changes);
    let in_overlay = store.room_in_overlay();
    if in_overlay == 0 {
        return Err(Wait::Overlay);
    } else if in_tail == 0 {
        return Err(Wait::Checkpoint);
    }
    // A head that falls on a segment's last block makes a chunk by itself.
    while store.writer.of(Flow::Fresh).gathered().is_none() {
        if store.writer.chunks_in_flight() >= CHUNKS_IN_FLIGHT {
            return Err(Wait::Device);
        }
        if store.writer.of(Flow::Fresh).segment().is_none() {
            if store.writer.length().segments >= limit.segments {
                return Err(Wait::Checkpoint);
            } else if !store.has_segment_to_spare() {
                return Err(Wait::Segment);
            }
        }
        store.begin_chunk(Flow::Fresh);
    }
    Ok(in_overlay.min(in_tail))
}
