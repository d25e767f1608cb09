//! Writes that have been answered and that the drive does not have yet.
//!
//! A drive that caches writes moves its head when it likes, so no gap can be predicted. Holding
//! them here instead keeps its cache empty. To everything above, this is one more volatile cache:
//! a read sees the latest write, and a flush covers every write that was answered before it.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use rustix::io::Errno;

use crate::drive::{Operation, Pieces};
use crate::units::{DeviceOffset, Extent, Size, Time};

/// Adjacent writes go as one command, as in the queue.
const MERGE: (Size, usize) = (Size::mib(1), 128);

#[derive(Clone, Debug)]
pub struct Piece {
    start: DeviceOffset,
    data: Bytes,
    since: Time,
}

impl Piece {
    pub fn extent(&self) -> Extent {
        Extent::new(self.start, Size::of(&self.data))
    }

    /// What lies outside `extent`. It is copied, so that a sliver does not pin a large buffer.
    fn without(self, extent: Extent) -> impl Iterator<Item = Self> {
        let own = self.extent();
        let before = Extent::between(own.start, own.end().min(extent.start));
        let after = Extent::between(own.start.max(extent.end()), own.end());
        [before, after].into_iter().filter(|part| part.len > Size::ZERO).map(move |part| {
            let data = if part == own {
                self.data.clone()
            } else {
                self.data[own.index_of(part)].to_vec().into()
            };
            Self { start: part.start, data, since: self.since }
        })
    }
}

/// What a read must show in place of the drive's bytes, oldest first.
#[derive(Debug, Default)]
pub struct Overlay(Vec<Piece>);

impl Overlay {
    /// The bytes of `extent`, if one write supplies them all.
    pub fn whole(&self, extent: Extent) -> Option<Bytes> {
        let newest = self.0.last().filter(|piece| piece.extent().covers(extent))?;
        Some(newest.data.slice(newest.extent().index_of(extent)))
    }

    /// `data` is what the drive has at `extent`.
    pub fn over(&self, extent: Extent, data: Bytes) -> Bytes {
        if self.0.is_empty() {
            return data;
        }
        let mut data = data.to_vec();
        for piece in &self.0 {
            let own = piece.extent();
            let shared = Extent::between(own.start.max(extent.start), own.end().min(extent.end()));
            data[extent.index_of(shared)].copy_from_slice(&piece.data[own.index_of(shared)]);
        }
        data.into()
    }
}

/// A write goes through the first three fields in turn. Where they overlap, the earlier field is newer.
#[derive(Debug, Default)]
pub struct WriteBuffer {
    /// No two overlap.
    held: BTreeMap<DeviceOffset, Piece>,
    /// To be sent in this order, before anything else.
    outgoing: VecDeque<Piece>,
    /// With the drive. No two overlap.
    sent: Vec<Piece>,
    /// Refused by the drive, and tried again at each flush. Older than all the others.
    failed: Vec<Piece>,
    size: Size,
    /// A failure that no flush has reported yet.
    unreported: Option<Errno>,
}

impl WriteBuffer {
    /// All the bytes that it has.
    pub fn size(&self) -> Size {
        self.size
    }

    /// How many writes are held, and not yet on their way.
    pub fn count(&self) -> usize {
        self.held.len()
    }

    pub fn is_writing(&self) -> bool {
        !self.outgoing.is_empty() || !self.sent.is_empty()
    }

    /// Whether the drive has been offered everything.
    pub fn is_drained(&self) -> bool {
        self.held.is_empty() && !self.is_writing()
    }

    pub fn has_failed(&self) -> bool {
        !self.failed.is_empty()
    }

    pub fn hold(&mut self, now: Time, start: DeviceOffset, pieces: &Pieces) {
        let mut start = start;
        for data in pieces {
            let mut piece = Piece { start, data: data.clone(), since: now };
            for old in self.take_held(piece.extent()) {
                // A block that is written again and again still gets to the drive in time.
                piece.since = piece.since.min(old.since);
                self.size -= old.extent().len;
                old.without(piece.extent()).for_each(|rest| self.insert(rest));
            }
            start = piece.extent().end();
            self.insert(piece);
        }
    }

    fn insert(&mut self, piece: Piece) {
        self.size += piece.extent().len;
        self.held.insert(piece.start, piece);
    }

    fn held_in(&self, extent: Extent) -> impl Iterator<Item = &Piece> {
        let before = self.held.range(..extent.end()).rev().map(|(_, piece)| piece);
        before.take_while(move |piece| piece.extent().overlaps(extent))
    }

    /// In order of address.
    fn take_held(&mut self, extent: Extent) -> Vec<Piece> {
        let starts: Vec<_> = self.held_in(extent).map(|piece| piece.start).collect();
        starts.iter().rev().filter_map(|start| self.held.remove(start)).collect()
    }

    /// Whether a change to `extent` must wait, or an older write would land on top of it.
    pub fn has_pending(&self, extent: Extent) -> bool {
        self.held_in(extent).next().is_some()
            || self.outgoing.iter().chain(&self.sent).any(|piece| piece.extent().overlaps(extent))
    }

    /// It must be taken as the read is sent, since the drive may serve that before or after a write-back.
    pub fn overlay(&self, extent: Extent) -> Overlay {
        let older = self.failed.iter().chain(&self.sent).chain(&self.outgoing);
        let all = older.filter(|piece| piece.extent().overlaps(extent)).chain(self.held_in(extent));
        Overlay(all.cloned().collect())
    }

    /// Up to `each_way` held writes on either side of `position`.
    pub fn around(&self, position: DeviceOffset, each_way: usize) -> impl Iterator<Item = Extent> {
        let (below, above) = (self.held.range(..position).rev(), self.held.range(position..));
        above.take(each_way).chain(below.take(each_way)).map(|(_, piece)| piece.extent())
    }

    pub fn oldest(&self) -> Option<(Time, Extent)> {
        self.held
            .values()
            .min_by_key(|piece| piece.since)
            .map(|piece| (piece.since, piece.extent()))
    }

    /// Has the held writes that touch `extent` go next.
    pub fn release(&mut self, extent: Extent) {
        let pieces = self.take_held(extent);
        self.outgoing.extend(pieces);
    }

    pub fn release_all(&mut self) {
        self.outgoing.extend(std::mem::take(&mut self.held).into_values());
    }

    /// Has everything go next, even what has failed before.
    pub fn release_for_flush(&mut self) {
        self.failed.drain(..).for_each(|piece| self.outgoing.push_front(piece));
        self.release_all();
    }

    /// The next write for the drive. `is_being_changed` tells whether a command in flight writes
    /// an extent, in which case either could land last.
    pub fn take_write(&mut self, is_being_changed: impl Fn(Extent) -> bool) -> Option<Operation> {
        let mut extent = Extent::new(self.outgoing.front()?.start, Size::ZERO);
        let mut pieces = Pieces::new();
        while let Some(next) = self.outgoing.front().map(Piece::extent) {
            let is_full = extent.len + next.len > MERGE.0 || pieces.len() >= MERGE.1;
            if next.start != extent.end()
                || (is_full && !pieces.is_empty())
                || is_being_changed(next)
            {
                break;
            }
            let piece = self.outgoing.pop_front().expect("it was at the front");
            extent.len += next.len;
            pieces.push(piece.data.clone());
            self.sent.push(piece);
        }
        (!pieces.is_empty()).then_some(Operation::Write(extent, pieces))
    }

    /// Called as any command that changes `extent` is sent. It replaces what had failed there.
    pub fn note_changing(&mut self, extent: Extent) {
        for old in std::mem::take(&mut self.failed) {
            self.size -= old.extent().len;
            for rest in old.without(extent) {
                self.size += rest.extent().len;
                self.failed.push(rest);
            }
        }
    }

    /// A command from `take_write` has ended.
    pub fn written(&mut self, extent: Extent, result: Result<(), Errno>) {
        let done = self.sent.extract_if(.., |piece| extent.covers(piece.extent()));
        match result {
            Ok(()) => self.size -= done.map(|piece| piece.extent().len).sum(),
            Err(errno) => {
                self.failed.extend(done);
                self.note_failure(errno);
            }
        }
    }

    /// A device may report a failed write-back to one flush only, and that may be lullfs's own.
    pub fn note_failure(&mut self, errno: Errno) {
        self.unreported.get_or_insert(errno);
    }

    /// The error with which a flush must fail, whatever the drive said of it.
    pub fn take_failure(&mut self) -> Option<Errno> {
        self.unreported.take().or(self.has_failed().then_some(Errno::IO))
    }
}
