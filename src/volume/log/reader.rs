//! Reads. Every block is checked against the map's checksum before it is handed on, and one
//! that is bad or unreadable waits to be rebuilt.

use std::collections::HashMap;
use std::ops::Range;

use rustix::io::Errno;

use super::commands::Purpose;
use super::layout::{Page, VolumeBlock};
use super::parity::Image;
use super::record::{BLOCK_LEN, Entry};
use super::repair::Repairer;
use super::store::Store;
use crate::drive::{Buffer, Outcome};
use crate::units::{BLOCK, BlockRange, Size, VolumeOffset};
use crate::volume::RequestId;

/// One command reads over this many unwanted blocks, such as a head, or a summary and parity.
const BRIDGE: u64 = 80;
/// And is at most this long: 2 MiB.
const LONGEST: u64 = 512;

/// The request that a read is for. None is for the old bytes of a block that is partly changed.
type Asker = Option<RequestId>;

struct Reading {
    first: VolumeBlock,
    /// Whole blocks, from `first`.
    buffer: Buffer,
    asked: Range<usize>,
    parts_left: usize,
    failure: Option<Errno>,
}

/// Some of a read's blocks, all in one page of the map.
struct Part {
    asker: Asker,
    blocks: Range<VolumeBlock>,
}

/// A block of a read that waits for its segment to be repaired. It counts as a part.
pub struct Waiter {
    asker: Asker,
    pub owner: VolumeBlock,
    pub entry: Entry,
}

/// One command's share of a read. It counts as a part.
pub struct Fetch {
    asker: Asker,
    span: BlockRange,
    wanted: Vec<(VolumeBlock, Entry)>,
}

impl Reading {
    fn slot(&mut self, block: VolumeBlock) -> &mut [u8] {
        &mut self.buffer.as_mut()[(block.0 - self.first.0) as usize * BLOCK_LEN..][..BLOCK_LEN]
    }
}

#[derive(Default)]
pub struct Reader {
    readings: HashMap<Asker, Reading>,
    unpaged: HashMap<Page, Vec<Part>>,
    old_bytes: Option<Outcome>,
}

impl Reader {
    pub fn begin(&mut self, asker: Asker, offset: VolumeOffset, len: Size, store: &mut Store) {
        let (first, end) = (offset.0 / BLOCK.0, (offset + len).0.div_ceil(BLOCK.0));
        let skipped = (offset.0 % BLOCK.0) as usize;
        let reading = Reading {
            first: VolumeBlock(first),
            buffer: Buffer::new(Size((end - first) * BLOCK.0)),
            asked: skipped..skipped + len.as_usize(),
            parts_left: 1,
            failure: None,
        };
        assert!(self.readings.insert(asker, reading).is_none(), "{asker:?} is outstanding");
        // Parts share commands, or a drive that orders its queue could take a stream out of turn.
        let (mut start, mut fetches) = (VolumeBlock(first), Vec::new());
        while start.0 < end {
            let stop =
                store.layout.mapped_by(store.layout.page_of(start)).end.min(VolumeBlock(end));
            self.reading(asker).parts_left += 1;
            self.plan_part(Part { asker, blocks: start..stop }, &mut fetches, store);
            start = stop;
        }
        send(fetches, store);
        self.end_part(asker, None, store);
    }

    /// What `block` holds, or None while it is being read. It is kept until `forget_old_bytes`.
    pub fn old_bytes(&mut self, block: VolumeBlock, store: &mut Store) -> Option<Outcome> {
        if self.old_bytes.is_none() {
            self.begin(None, block.offset(), BLOCK, store);
        }
        self.old_bytes.clone()
    }

    pub fn is_reading_old_bytes(&self) -> bool {
        self.readings.contains_key(&None)
    }

    pub fn forget_old_bytes(&mut self) {
        self.old_bytes = None;
    }

    fn reading(&mut self, asker: Asker) -> &mut Reading {
        self.readings.get_mut(&asker).expect("a read lasts until its parts have ended")
    }

    /// Looks the blocks up and sends for them in one go. A checkpoint waits for earlier commands
    /// before it frees a segment, so what was looked up is still there when it is read.
    fn read_part(&mut self, part: Part, store: &mut Store) {
        let mut fetches = Vec::new();
        self.plan_part(part, &mut fetches, store);
        send(fetches, store);
    }

    /// Ends a part, having filled in what is in memory and added the rest to `fetches`.
    fn plan_part(&mut self, part: Part, fetches: &mut Vec<Fetch>, store: &mut Store) {
        let (asker, page) = (part.asker, store.layout.page_of(part.blocks.start));
        let blocks = (part.blocks.start.0..part.blocks.end.0).map(VolumeBlock);
        let entries = blocks.map(|block| Some((block, store.map.get(block)?)));
        let Some(entries) = entries.collect::<Option<Vec<_>>>() else {
            store.pager.load(page, &store.map, &mut store.commands);
            return self.unpaged.entry(page).or_default().push(part);
        };
        store.map.touch(page);
        let reading = self.reading(asker);
        for (block, entry) in entries {
            if entry.is_hole() {
                reading.slot(block).fill(0);
            } else if let Some(data) = store.writer.buffered(entry.block) {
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
                fetches.push(Fetch { asker, span, wanted: vec![(block, entry)] });
            }
        }
        self.end_part(asker, None, store);
    }

    /// `page` has just been read, or found to be broken.
    pub fn page_done(&mut self, page: Page, store: &mut Store) {
        for part in self.unpaged.remove(&page).unwrap_or_default() {
            match store.map.is_broken(page) {
                true => self.end_part(part.asker, Some(Errno::IO), store),
                false => self.read_part(part, store),
            }
        }
    }

    pub fn fetched(
        &mut self,
        fetch: Fetch,
        outcome: Outcome,
        store: &mut Store,
        repairer: &mut Repairer,
    ) {
        let (Fetch { asker, span, wanted }, mut failure) = (fetch, None);
        for (owner, entry) in wanted {
            let at = (entry.block.0 - span.start.0) as usize * BLOCK_LEN;
            let bytes = outcome.as_ref().ok().map(|data| &data[at..][..BLOCK_LEN]);
            if let Some(bytes) = bytes.filter(|bytes| entry.matches(bytes)) {
                self.reading(asker).slot(owner).copy_from_slice(bytes);
                store.findings.note_repaired(entry.block);
            } else if store.findings.has_lost(BlockRange::at(entry.block, 1)) {
                // Each try could take a failing drive minutes, so the next is left to the scrub.
                failure = Some(Errno::IO);
            } else {
                let (segment, _) = store.layout.locate(entry.block).expect("entries are validated");
                self.reading(asker).parts_left += 1;
                repairer.order_for(segment, Waiter { asker, owner, entry });
            }
        }
        self.end_part(asker, failure, store);
    }

    /// Takes the best that a repair could make of a segment. With no `image` the segment is out of
    /// use, so the map should name another by now.
    pub fn end_wait(&mut self, waiter: Waiter, image: Option<&Image>, store: &mut Store) {
        let Waiter { asker, owner, entry } = waiter;
        if let Some(bytes) = image.map(|image| image.block(entry.block)) {
            self.reading(asker).slot(owner).copy_from_slice(bytes);
            self.end_part(asker, (!entry.matches(bytes)).then_some(Errno::IO), store);
        } else if store.map.get(owner) == Some(entry) {
            self.end_part(asker, Some(Errno::IO), store);
        } else {
            self.read_part(Part { asker, blocks: owner..VolumeBlock(owner.0 + 1) }, store);
        }
    }

    fn end_part(&mut self, asker: Asker, failure: Option<Errno>, store: &mut Store) {
        let reading = self.reading(asker);
        reading.failure = reading.failure.or(failure);
        reading.parts_left -= 1;
        if reading.parts_left == 0
            && let Some(Reading { buffer, asked, failure, .. }) = self.readings.remove(&asker)
        {
            let outcome = failure.map_or(Ok(buffer.freeze().slice(asked)), Err);
            match asker {
                Some(id) => store.replies.push_back((id, outcome)),
                None => self.old_bytes = Some(outcome),
            }
        }
    }
}

fn send(fetches: Vec<Fetch>, store: &mut Store) {
    fetches.into_iter().for_each(|fetch| store.commands.read(fetch.span, Purpose::Data(fetch)));
}
