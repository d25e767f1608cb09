//! Mending a segment: reading all of it, rebuilding what is bad, and handing that to whoever waits.
//!
//! Every sign of damage in a segment leads here, whether a read, the scrub or the cleaner met it.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::findings::{FLAW_LIMIT, Holds, Suspect};
use super::layout::Segment;
use super::parity::{Flaw, Image};
use super::read::Waiter;
use super::record::Written;
use super::space::State;
use super::{Log, Purpose};
use crate::device::{Operation, Outcome};
use crate::units::{Block, BlockRange};

/// And one more that a read waits for. Each holds a segment in memory, of at most 8 MiB.
const MENDS_AT_ONCE: usize = 2;
/// A segment is asked for in pieces of this many blocks, and one that fails block by block.
pub const PIECE: u64 = 32;

/// Tells a mend from an earlier one of the same segment, whose reads may still be under way.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct MendId(Segment, u64);

struct Mend {
    id: MendId,
    image: Image,
    /// What a segment that was open held at the start.
    index: Option<Vec<Written>>,
    reads_left: usize,
    /// The blocks of pieces that failed. They go one at a time, since each may fail slowly.
    singles: Vec<Block>,
    has_read: bool,
}

#[derive(Default)]
pub struct Mender {
    due: BTreeSet<Segment>,
    mends: BTreeMap<Segment, Mend>,
    waiters: BTreeMap<Segment, Vec<Waiter>>,
    pub begun: u64,
}

impl Mender {
    pub fn is_busy(&self) -> bool {
        !(self.due.is_empty() && self.mends.is_empty())
    }

    pub fn order(&mut self, segment: Segment) {
        self.due.insert(segment);
    }

    pub fn withdraw(&mut self, segment: Segment) {
        if !self.waiters.contains_key(&segment) {
            self.due.remove(&segment);
        }
    }

    pub fn order_for(&mut self, segment: Segment, waiter: Waiter) {
        self.waiters.entry(segment).or_default().push(waiter);
        if !self.mends.contains_key(&segment) {
            self.order(segment);
        }
    }
}

impl Log {
    pub(super) fn advance_mends(&mut self) {
        while self.mender.mends.len() <= MENDS_AT_ONCE {
            let Mender { due, mends, waiters, .. } = &self.mender;
            let has_room = self.restorer.has_room() && self.findings.suspects() < FLAW_LIMIT;
            let victims = self.cleaner.victims.keys().filter(|own| due.contains(own));
            let others = victims.chain(due.iter().take_while(|_| has_room));
            let read = waiters.keys().filter(|own| due.contains(own));
            let mut next = read.chain(others.take_while(|_| mends.len() < MENDS_AT_ONCE));
            let Some(&segment) = next.find(|own| !mends.contains_key(own)) else { return };
            self.mender.due.remove(&segment);
            self.begin_mend(segment);
        }
    }

    /// The part of `segment` that has been sent to the device.
    fn on_device(&self, segment: Segment) -> BlockRange {
        let whole = self.layout.whole(segment);
        self.stream_in(segment)
            .map_or(whole, |own| BlockRange::at(whole.start, own.sealed() as u64))
    }

    fn begin_mend(&mut self, segment: Segment) {
        let (mut image, blocks) = (Image::new(self.layout, segment), self.on_device(segment));
        let stream = self.stream_in(segment);
        let index = stream.map(|stream| stream.filling.index[..stream.sealed()].to_vec());
        if let Some(stream) = stream {
            image.put(self.layout.parity(segment).start, stream.parity.bytes());
        } else if !self.space.state(segment).is_filled() {
            return self.cancel_mend(segment);
        }
        self.mender.begun += 1;
        let (id, mut pieces) = (MendId(segment, self.mender.begun), Vec::<BlockRange>::new());
        for block in blocks.blocks() {
            let last = pieces.last_mut().filter(|last| last.end == block && last.count() < PIECE);
            match (self.buffered(block), last) {
                (Some(bytes), _) => image.put(block, bytes),
                _ if self.findings.unreadable.contains(&block) => {
                    _ = image.unreadable.insert(block)
                }
                (None, Some(last)) => last.end = block.plus(1),
                (None, None) => pieces.push(BlockRange::at(block, 1)),
            }
        }
        let mend = Mend {
            id,
            image,
            index,
            reads_left: pieces.len(),
            singles: Vec::new(),
            has_read: pieces.is_empty(),
        };
        if pieces.is_empty() {
            return self.conclude_mend(mend);
        }
        self.mender.mends.insert(segment, mend);
        pieces.into_iter().for_each(|piece| self.read_for_mend(id, piece));
    }

    fn read_for_mend(&mut self, id: MendId, blocks: BlockRange) {
        self.send(Operation::Read(blocks.extent()), Purpose::Mend(id, blocks));
    }

    pub(super) fn mend_read(&mut self, id: MendId, blocks: BlockRange, outcome: Outcome) {
        let Some(mend) = self.mender.mends.get_mut(&id.0).filter(|mend| mend.id == id) else {
            return;
        };
        mend.reads_left -= 1;
        match outcome {
            Ok(data) => {
                mend.image.put(blocks.start, &data);
                mend.has_read = true;
            }
            Err(_) if blocks.count() == 1 => drop(mend.image.unreadable.insert(blocks.start)),
            Err(_) => mend.singles.extend(blocks.blocks()),
        }
        if let Some(block) = mend.singles.pop_if(|_| mend.reads_left == 0) {
            mend.reads_left += 1;
            self.read_for_mend(id, BlockRange::at(block, 1));
        } else if mend.reads_left == 0
            && let Some(mend) = self.mender.mends.remove(&id.0)
        {
            self.conclude_mend(mend);
        }
    }

    /// `segment` is free, so whatever was waited for is somewhere else by now.
    pub(super) fn cancel_mend(&mut self, segment: Segment) {
        self.mender.due.remove(&segment);
        self.mender.mends.remove(&segment);
        for waiter in self.mender.waiters.remove(&segment).unwrap_or_default() {
            self.read_again(waiter);
        }
    }

    fn conclude_mend(&mut self, mend: Mend) {
        let Mend { mut image, index, has_read, .. } = mend;
        let (segment, mut covered) = (image.segment, self.layout.whole(image.segment));
        let mut is_final = true;
        let index = match index {
            Some(index) => {
                image.heal_payload(&index);
                covered.end = covered.start.plus(index.len() as u64);
                Some(index)
            }
            None if has_read => self.heal_closed(&mut image, &mut is_final),
            None => None,
        };
        let mut waiters = self.mender.waiters.remove(&segment).unwrap_or_default();
        // A false map may name a block that was never written, and no later mend would cover that.
        let written = self.on_device(segment);
        let is_later = |block| written.contains(block) && !covered.contains(block);
        let later: Vec<_> = waiters.extract_if(.., |own| is_later(own.entry.block)).collect();
        later.into_iter().for_each(|waiter| self.mender.order_for(segment, waiter));
        for waiter in waiters {
            let block = waiter.entry.block;
            // With the summary lost, the map's checksum still tells what is right.
            if has_read && covered.contains(block) && !waiter.entry.matches(image.block(block)) {
                image.flaws.retain(|flaw| flaw.block != block);
                let rebuilt = image.heal_block(block, waiter.entry.checksum);
                let readable = !image.unreadable.contains(&block);
                self.suspect(waiter.owner, block, Suspect { readable, rebuilt });
            }
            self.end_wait(waiter, image.block(block));
        }
        // A device that answers nothing says nothing about its blocks.
        if has_read || image.flaws.iter().any(|flaw| flaw.rebuilt) {
            self.act_on(&image, covered, index.as_deref());
        }
        if is_final {
            self.victim_mended(segment, covered, image);
        }
    }

    /// Returns the index, if it can be had. The mend is not final if a census may yet give one.
    fn heal_closed(&mut self, image: &mut Image, is_final: &mut bool) -> Option<Vec<Written>> {
        let before = self.map.tables.usage(image.segment);
        let mut usage = before;
        let index = image.heal(usage.digest).or_else(|| {
            let result = self.census.result(image.segment);
            *is_final = result.is_some();
            let index;
            (index, usage.digest) = image.heal_from(&result??);
            Some(index)
        })?;
        if image.flaws.iter().all(|flaw| flaw.rebuilt) {
            usage.parity_digest = image.parity_digest();
        }
        if usage != before {
            self.map.tables.set_usage(image.segment, usage);
            self.checkpoint_wanted = true;
        }
        Some(index)
    }

    /// Reports the flaws of an image, and rewrites those that were rebuilt.
    pub(super) fn act_on(&mut self, image: &Image, covered: BlockRange, index: Option<&[Written]>) {
        for &Flaw { block, readable, rebuilt } in &image.flaws {
            self.findings.lost.remove(&block);
            let place = block.0 - covered.start.0;
            match index.and_then(|index| index.get(place as usize)) {
                Some(Written { owner: Some(owner), .. }) => {
                    self.suspect(*owner, block, Suspect { readable, rebuilt })
                }
                Some(_) if rebuilt => self.findings.note_holder(block, Holds::Metadata),
                Some(_) => self.findings.note_holder(block, Holds::Nothing),
                None if index.is_none() && !rebuilt => {
                    self.findings.follow_afresh(block);
                    self.note_lost(block, readable);
                }
                None if place >= self.layout.payload => {
                    self.findings.note_holder(block, Holds::Metadata)
                }
                None => {}
            }
            if rebuilt {
                self.findings.note_flaw(block, readable);
                self.rewrite(block, Bytes::copy_from_slice(image.block(block)));
            } else if !readable {
                self.findings.follow(block);
            }
        }
        if index.is_none() {
            return;
        }
        let bad: BTreeSet<Block> = image.flaws.iter().map(|flaw| flaw.block).collect();
        for block in self.findings.flawed_in(covered) {
            if !bad.contains(&block) && self.buffered(block).is_none() {
                self.findings.note_repaired(block);
            }
        }
        let has_lost = self.findings.lost.range(covered.start..covered.end).next().is_some();
        if self.space.state(image.segment) == State::Stuck && !has_lost {
            self.space.set(image.segment, State::Closed);
            self.cleaner.look_again = true;
        }
        if image.flaws.iter().any(|flaw| !flaw.rebuilt) {
            // Its neighbours in the column have lost their protection.
            self.condemn(image.segment);
        }
    }
}

#[cfg(test)]
mod tests {
    use rustix::io::Errno;

    use super::super::layout::VolumeBlock;
    use super::super::record::Entry;
    use super::super::{Superblock, Tuning, format};
    use super::*;
    use crate::device::DeviceShape;
    use crate::device::sim::{DiskSpec, Media};
    use crate::engine::rig::Rig;
    use crate::engine::{Request, Settings};
    use crate::units::{BLOCK, Size, VolumeOffset};

    #[test]
    fn a_map_that_names_an_unwritten_block_of_an_open_segment_fails_the_read() {
        let shape = DeviceShape { size: Size(200 * BLOCK.0), sector: Size(512) };
        let superblock = Superblock {
            id: 7,
            device_blocks: 200,
            volume_blocks: 64,
            margin: 1,
            segment_blocks: 12,
            parity_blocks: 2,
            page_entries: 16,
            overlay_capacity: 96,
        };
        let open = |media: &mut Media| {
            Log::open(&mut |command| media.apply(&command), shape, Tuning::default(), true)
                .unwrap()
                .0
        };
        let mount = |log, media| {
            let mut rig = Rig::new(DiskSpec::desktop(shape), Settings::default(), false, 1);
            (rig.disk.media, rig.engine) = (media, rig.engine.with_log(rig.now, log));
            rig
        };
        let mut media = Media::memory();
        format(&mut |command| media.apply(&command), superblock).unwrap();
        let mut rig = mount(open(&mut media), media);
        rig.call(Request::Write { offset: VolumeOffset(0), data: vec![1; 4096].into() }).unwrap();
        rig.unmount();

        let mut log = open(&mut rig.disk.media);
        let segment = log.streams[0].filling.segment.unwrap();
        let entry = Entry { block: log.on_device(segment).end.plus(2), checksum: 5 };
        log.map.set(VolumeBlock(1), entry);
        let mut rig = mount(log, rig.disk.media);
        let mut read =
            |block| rig.call(Request::Read { offset: VolumeOffset(block * BLOCK.0), len: BLOCK });
        assert_eq!((read(1), read(0)), (Err(Errno::IO), Ok(vec![1; 4096].into())));
    }
}
