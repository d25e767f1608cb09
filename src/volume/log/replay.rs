//! Rolling forward: the chunks that follow the checkpoint, rebuilt from parity where need be.

use bytes::Bytes;

use super::append::Flow;
use super::layout::Segment;
use super::open::{Completions, Perform, Recovery, read_image, read_leniently};
use super::parity::{Flaw, Image, Parity};
use super::record::{BLOCK_LEN, Entry, Head, Record, Written, checksum};
use super::root::Position;
use super::space::State;
use super::{Log, LogError};
use crate::units::{Block, BlockRange};

/// Where no head names the next segment, this many that were free are looked into.
const GUESSES: usize = 2;

/// A chunk of the tail.
struct Found {
    at: Block,
    head: Head,
    checksum: u32,
    rebuilt: Completions,
    /// Whether some of its data is bad for good, and whether it could all be read.
    lost: Option<bool>,
    ending: Option<Ending>,
}

/// Of a chunk that fills its segment.
struct Ending {
    /// Of the payload.
    parity: Parity,
    /// What the device has after the payload, if that can be read.
    stored: Option<Bytes>,
    /// Whether some of the payload is bad for good, so that `parity` is of no use in rebuilding it.
    has_lost: bool,
}

impl Log {
    pub(super) fn roll_forward(
        &mut self,
        device: Perform<'_>,
        recovery: &mut Recovery,
        completions: &mut Completions,
    ) -> Result<(), LogError> {
        let (mut tail, durable) = self.read_tail(device, recovery);
        // What is wrong with a chunk that was flushed is damage. In a later one it may be a tear.
        let is_torn = |found: &Found| found.lost.is_some() && found.head.sequence >= durable;
        if let Some(torn) = tail.iter().position(is_torn) {
            recovery.log_unreadable_at = (tail[torn].lost == Some(false)).then_some(tail[torn].at);
            tail.truncate(torn);
        }
        for mut found in tail {
            let (segment, _) = self.layout.locate(found.at).expect("it was read from one");
            let (flushed, lost) = (found.head.sequence < durable, found.lost.is_some());
            let mut wrong = std::mem::take(&mut found.rebuilt);
            wrong.extend(self.replay(found)?.map(|own| (self.layout.summary(segment).start, own)));
            if !flushed {
                completions.extend(wrong);
            } else if lost || !wrong.is_empty() {
                self.mender.order(segment);
            }
            recovery.chunks_replayed += 1;
        }
        for flow in [Flow::Fresh, Flow::Moved] {
            self.resume(device, flow, completions);
        }
        Ok(())
    }

    /// The chunks that follow the checkpoint, and the number below which they had been flushed.
    fn read_tail(&mut self, device: Perform<'_>, recovery: &mut Recovery) -> (Vec<Found>, u64) {
        let (layout, filling) = (self.layout, &self.stream(Flow::Fresh).filling);
        let Position { mut sequence, next, .. } = self.position;
        let mut image = read_image(device, layout, filling.segment.unwrap_or(next));
        let mut at = layout.start_of(image.segment).plus(filling.index.len() as u64);
        let mut next = filling.segment.map(|_| next);
        image.heal_payload(&filling.index);
        if !image.flaws.is_empty() {
            self.mender.order(image.segment);
        }
        let (mut tail, mut durable, mut changes) = (Vec::<Found>::new(), 0, 0);
        while changes <= layout.superblock.overlay_capacity
            && let Some((found, after)) = self.read_chunk(&mut image, at, sequence)
        {
            (at, sequence, next) = (after, sequence + 1, Some(found.head.next));
            durable = durable.max(found.head.durable);
            changes += found.head.records.len() as u64;
            if found.ending.is_some() {
                image = read_image(device, layout, found.head.next);
                (at, next) = (layout.start_of(found.head.next), None);
            }
            tail.push(found);
        }
        let rest = BlockRange::new(at, layout.whole(image.segment).end);
        let is_dark = rest.blocks().all(|block| image.unreadable.contains(&block));
        recovery.log_unreadable_at = image.unreadable.contains(&at).then_some(at);
        durable = durable.max(self.durable_beyond(device, image, sequence, next));
        let (witness, _) = read_leniently(device, BlockRange::at(layout.witness(), 1));
        let witness = Head::decode(&layout, layout.witness(), &witness);
        durable = durable.max(
            witness.filter(|own| own.epoch == self.position.epoch).map_or(0, |own| own.durable),
        );
        recovery.log_broken_at = (durable > sequence || is_dark).then_some(at);
        (tail, durable)
    }

    /// The chunk numbered `sequence`, if it starts at `at`, and where it ends.
    fn read_chunk(&self, image: &mut Image, at: Block, sequence: u64) -> Option<(Found, Block)> {
        let (layout, end) = (&self.layout, self.layout.summary(image.segment).start);
        let decode = |bytes: &[u8]| {
            let head = Head::decode(layout, at, bytes)?;
            ((head.epoch, head.sequence) == (self.position.epoch, sequence)).then_some(head)
        };
        let earlier = image.flaws.len();
        if decode(image.block(at)).is_none() {
            let rebuilt = image.rebuild(at, |bytes| decode(bytes).is_some())?;
            image.correct(at, Some(&rebuilt));
        }
        let head = decode(image.block(at))?;
        let after = Some(at.plus(1 + head.checksums().count() as u64)).filter(|own| *own <= end)?;
        for (block, proper) in BlockRange::new(at.plus(1), after).blocks().zip(head.checksums()) {
            image.heal_block(block, proper);
        }
        let (good, bad): (Vec<&Flaw>, Vec<_>) =
            image.flaws[earlier..].iter().partition(|flaw| flaw.rebuilt);
        let copy = |blocks| Bytes::copy_from_slice(image.blocks(blocks));
        let rebuilt = good.iter().map(|flaw| (flaw.block, copy(BlockRange::at(flaw.block, 1))));
        let ending = (after == end).then(|| {
            let trailer = BlockRange::new(end, layout.whole(image.segment).end);
            let is_readable = image.unreadable.range(end..).next().is_none();
            let (parity, stored) = (image.parity_before(end), is_readable.then(|| copy(trailer)));
            Ending { parity, stored, has_lost: image.flaws.iter().any(|flaw| !flaw.rebuilt) }
        });
        let lost = (!bad.is_empty()).then(|| bad.iter().all(|flaw| flaw.readable));
        let checksum = checksum(image.block(at));
        Some((Found { at, head, checksum, rebuilt: rebuilt.collect(), lost, ending }, after))
    }

    /// The most that any head after the break in the log says had been flushed. The proof may lie
    /// far on, so heads are followed for as long as there are any.
    fn durable_beyond(
        &self,
        device: Perform<'_>,
        mut image: Image,
        mut sequence: u64,
        mut next: Option<Segment>,
    ) -> u64 {
        let (layout, mut durable, mut guesses) = (self.layout, 0, 0);
        for _ in 0..layout.segments {
            let blocks = layout.contents(image.segment).blocks();
            let heads = blocks.filter_map(|at| Head::decode(&layout, at, image.block(at)));
            for head in heads.filter(|head| head.epoch == self.position.epoch) {
                if head.sequence >= sequence {
                    (durable, sequence) = (durable.max(head.durable), head.sequence + 1);
                    (next, guesses) = (Some(head.next), 0);
                }
            }
            guesses += usize::from(next.is_none());
            let guess = || self.space.first_free(Segment(image.segment.0 + 1));
            let Some(segment) = next.take().or_else(guess).filter(|_| guesses <= GUESSES) else {
                break;
            };
            image = read_image(device, layout, segment);
        }
        durable
    }

    /// Returns the summary and parity of a segment that the chunk fills, if the device lacks them.
    fn replay(&mut self, found: Found) -> Result<Option<Bytes>, LogError> {
        let Found { mut at, head, checksum, ending, .. } = found;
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
                    let written = Written { owner: Some(owner), checksum };
                    self.streams[fresh].filling.index.push(written);
                    self.remap(owner, Entry { block: at, checksum });
                }
            }
            if self.map.overlay.len() as u64 > self.layout.superblock.overlay_capacity {
                return Err(LogError::Damaged("log"));
            }
        }
        self.position.sequence += 1;
        let Some(Ending { parity, stored, has_lost }) = ending else { return Ok(None) };
        self.streams[fresh].parity = parity;
        let mut trailer = self.close_if_full(Flow::Fresh).expect("the chunk fills its segment");
        if has_lost {
            trailer.truncate(self.layout.summary_blocks as usize * BLOCK_LEN);
        }
        Ok((!stored.is_some_and(|own| own.starts_with(&trailer))).then(|| trailer.into()))
    }

    /// Works out the parity of a stream's open segment from what the segment holds.
    fn resume(&mut self, device: Perform<'_>, flow: Flow, completions: &Completions) {
        let stream = &mut self.streams[flow as usize];
        let Some(segment) = stream.filling.segment else { return };
        let (mut image, filled) = (read_image(device, self.layout, segment), stream.sealed());
        for (block, data) in completions {
            if self.layout.whole(segment).contains(*block) {
                image.put(*block, data);
                image.unreadable.remove(block);
            }
        }
        image.heal_payload(&stream.filling.index);
        stream.parity = image.parity_before(self.layout.start_of(segment).plus(filled as u64));
        if stream.parity.bytes() == image.blocks(self.layout.parity(segment)) {
            stream.saved = filled;
        }
        // New data may go over blocks that the parity on the device covers. These rewrites come
        // before the mount's first checkpoint, and so before any of it.
        let index = stream.filling.index.clone();
        let covered = BlockRange::at(self.layout.start_of(segment), filled as u64);
        self.act_on(&image, covered, Some(&index));
    }
}
