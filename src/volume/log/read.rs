//! Reads. Every block is checked against the map's checksum before it is handed on, and one
//! that is bad or unreadable waits to be rebuilt.

use std::ops::Range;

use bytes::Bytes;
use rustix::io::Errno;

use super::change::Patch;
use super::layout::VolumeBlock;
use super::record::{BLOCK_LEN, Entry};
use super::{Log, Purpose};
use crate::device::{Buffer, Operation, Outcome};
use crate::units::{BLOCK, BlockRange, Size, VolumeOffset};
use crate::volume::RequestId;

/// One command reads over this many unwanted blocks, such as a head, or a summary and parity.
const BRIDGE: u64 = 80;
/// And is at most this long: 2 MiB.
const LONGEST: u64 = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Reader {
    Request(RequestId),
    Patch,
}

pub struct Reading {
    first: VolumeBlock,
    /// Whole blocks, from `first`.
    buffer: Buffer,
    asked: Range<usize>,
    parts_left: usize,
    failure: Option<Errno>,
}

/// Some of a read's blocks, all in one page of the map.
pub struct Part {
    reader: Reader,
    blocks: Range<VolumeBlock>,
}

/// A block of a read that waits for its segment to be mended. It counts as a part.
pub struct Waiter {
    reader: Reader,
    pub owner: VolumeBlock,
    pub entry: Entry,
}

/// One command's share of a read. It counts as a part.
pub struct Fetch {
    reader: Reader,
    span: BlockRange,
    wanted: Vec<(VolumeBlock, Entry)>,
}

impl Reading {
    fn slot(&mut self, block: VolumeBlock) -> &mut [u8] {
        &mut self.buffer.as_mut()[(block.0 - self.first.0) as usize * BLOCK_LEN..][..BLOCK_LEN]
    }
}

impl Log {
    pub(super) fn begin_read(&mut self, reader: Reader, offset: VolumeOffset, len: Size) {
        let (first, end) = (offset.0 / BLOCK.0, (offset + len).0.div_ceil(BLOCK.0));
        let skipped = (offset.0 % BLOCK.0) as usize;
        let reading = Reading {
            first: VolumeBlock(first),
            buffer: Buffer::new(Size((end - first) * BLOCK.0)),
            asked: skipped..skipped + len.as_usize(),
            parts_left: 1,
            failure: None,
        };
        assert!(self.readings.insert(reader, reading).is_none(), "{reader:?} is outstanding");
        // Parts share commands, or a drive that orders its queue could take a stream out of turn.
        let (mut start, mut fetches) = (VolumeBlock(first), Vec::new());
        while start.0 < end {
            let stop = self.layout.mapped_by(self.layout.page_of(start)).end.min(VolumeBlock(end));
            self.reading(reader).parts_left += 1;
            self.plan_part(Part { reader, blocks: start..stop }, &mut fetches);
            start = stop;
        }
        self.fetch(fetches);
        self.end_part(reader, None);
    }

    fn reading(&mut self, reader: Reader) -> &mut Reading {
        self.readings.get_mut(&reader).expect("a read lasts until its parts have ended")
    }

    /// Looks the blocks up and sends for them in one go. A checkpoint waits for earlier commands
    /// before it frees a segment, so what was looked up is still there when it is read.
    pub(super) fn read_part(&mut self, part: Part) {
        let mut fetches = Vec::new();
        self.plan_part(part, &mut fetches);
        self.fetch(fetches);
    }

    /// Ends a part, having filled in what is in memory and added the rest to `fetches`.
    fn plan_part(&mut self, part: Part, fetches: &mut Vec<Fetch>) {
        let (reader, page) = (part.reader, self.layout.page_of(part.blocks.start));
        let blocks = (part.blocks.start.0..part.blocks.end.0).map(VolumeBlock);
        let entries = blocks.map(|block| Some((block, self.map.get(block)?)));
        let Some(entries) = entries.collect::<Option<Vec<_>>>() else {
            return self.load_page(page).push(part);
        };
        self.map.touch(page);
        let mut reading = self.readings.remove(&reader).expect("its parts have not ended");
        for (block, entry) in entries {
            if entry.is_hole() {
                reading.slot(block).fill(0);
            } else if let Some(data) = self.buffered(entry.block) {
                reading.slot(block).copy_from_slice(data);
            } else if let Some(fetch) = fetches.last_mut().filter(|fetch| {
                BlockRange::at(fetch.span.end, BRIDGE + 1).contains(entry.block)
                    && entry.block < fetch.span.start.plus(LONGEST)
            }) {
                fetch.span.end = entry.block.plus(1);
                fetch.wanted.push((block, entry));
            } else {
                let span = BlockRange::at(entry.block, 1);
                reading.parts_left += 1;
                fetches.push(Fetch { reader, span, wanted: vec![(block, entry)] });
            }
        }
        self.readings.insert(reader, reading);
        self.end_part(reader, None);
    }

    fn fetch(&mut self, fetches: Vec<Fetch>) {
        for fetch in fetches {
            self.send(Operation::Read(fetch.span.extent()), Purpose::Data(fetch));
        }
    }

    pub(super) fn fail_part(&mut self, part: Part) {
        self.end_part(part.reader, Some(Errno::IO));
    }

    pub(super) fn fetched(&mut self, fetch: Fetch, outcome: Outcome) {
        let Fetch { reader, span, wanted } = fetch;
        let mut failure = None;
        for (owner, entry) in wanted {
            let at = (entry.block.0 - span.start.0) as usize * BLOCK_LEN;
            let bytes = outcome.as_ref().ok().map(|data| &data[at..][..BLOCK_LEN]);
            if let Some(bytes) = bytes.filter(|bytes| entry.matches(bytes)) {
                self.reading(reader).slot(owner).copy_from_slice(bytes);
                self.findings.note_repaired(entry.block);
            } else if self.findings.lost.contains(&entry.block) {
                // Each try could take a failing drive minutes, so the next is left to the scrub.
                failure = Some(Errno::IO);
            } else {
                let (segment, _) = self.layout.locate(entry.block).expect("entries are vetted");
                self.reading(reader).parts_left += 1;
                self.mender.order_for(segment, Waiter { reader, owner, entry });
            }
        }
        self.end_part(reader, failure);
    }

    /// Takes the best that a mend could make of a block.
    pub(super) fn end_wait(&mut self, Waiter { reader, owner, entry }: Waiter, bytes: &[u8]) {
        self.reading(reader).slot(owner).copy_from_slice(bytes);
        self.end_part(reader, (!entry.matches(bytes)).then_some(Errno::IO));
    }

    /// The segment that was waited for is out of use, so the map should name another by now.
    pub(super) fn read_again(&mut self, Waiter { reader, owner, entry }: Waiter) {
        if self.map.get(owner) == Some(entry) {
            return self.end_part(reader, Some(Errno::IO));
        }
        self.read_part(Part { reader, blocks: owner..VolumeBlock(owner.0 + 1) });
    }

    fn end_part(&mut self, reader: Reader, failure: Option<Errno>) {
        let reading = self.reading(reader);
        reading.failure = reading.failure.or(failure);
        reading.parts_left -= 1;
        if reading.parts_left == 0
            && let Some(Reading { buffer, asked, failure, .. }) = self.readings.remove(&reader)
        {
            let outcome: Result<Bytes, _> = failure.map_or(Ok(buffer.freeze().slice(asked)), Err);
            match reader {
                Reader::Request(id) => self.replies.push_back((id, outcome)),
                Reader::Patch => self.patch = Patch::Read(outcome),
            }
        }
    }
}
