//! Emptying one segment: its summary, then which blocks are live, then the blocks in any order.
//!
//! They are moved together once all have come, in the volume's order. Moving them as they came
//! would cut files up wherever a gap happened to end.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::layout::{Page, Segment};
use super::parity::Image;
use super::record::{BLOCK_LEN, Entry, Written, checksum, decode_summary};
use super::space::State;
use super::{Cleaning, Errand, Log, Purpose};
use crate::device::{Operation, Outcome};
use crate::sched::Source;
use crate::units::{BLOCK, Block, BlockRange};

/// Reading over this many dead blocks is quicker than a command of its own for what follows.
const BRIDGE: u64 = 64;

/// How a victim's blocks are being got.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Means {
    Background,
    Promoted,
    /// A foreground read is under way.
    Reading,
    /// What that brought, until it is known what in it is live.
    Held(BlockRange, Bytes),
    /// Something in it is bad, so it waits for the segment to be mended.
    Mending,
}

pub struct Victim {
    pub means: Means,
    /// Victims that were chosen earlier have lower ranks.
    pub rank: u64,
    /// The dead blocks that it had then.
    pub gain: u64,
    /// It is emptied for its damage, whatever that gains.
    pub condemned: bool,
    /// What it holds is the best that parity could make of it.
    mended: bool,
    /// The summary as far as it has come, until `index` is made of it.
    summary: Vec<u8>,
    index: Vec<Written>,
    /// Blocks to be read: first the summary's, then those that are counted as live.
    wanted: BTreeSet<Block>,
    /// Live blocks that have come, and how.
    gathered: BTreeMap<Block, (Box<[u8]>, Option<Source>)>,
    /// Blocks that cannot be judged without a page of the map.
    unsifted: BTreeMap<Page, Vec<Block>>,
}

impl Victim {
    /// What it wants, in as few commands as is sensible.
    fn stretches(&self) -> Vec<BlockRange> {
        let mut stretches = Vec::<BlockRange>::new();
        for &block in &self.wanted {
            match stretches.last_mut().filter(|last| block <= last.end.plus(BRIDGE)) {
                Some(last) => last.end = block.plus(1),
                None => stretches.push(BlockRange::at(block, 1)),
            }
        }
        stretches
    }

    /// From the first block that it wants to the last, once all of those are known.
    fn span(&self) -> Option<BlockRange> {
        let known = !self.index.is_empty() && self.unsifted.is_empty();
        let (first, last) = self.wanted.first().zip(self.wanted.last()).filter(|_| known)?;
        Some(BlockRange::new(*first, last.plus(1)))
    }

    /// Lowest for the victim to take from the gaps next. One that is half done costs as much to
    /// read as a new one, so it is left to the gaps until only the slivers remain.
    pub fn turn(&self, payload: u64) -> (bool, u64) {
        let nearly_done =
            self.span().is_some() && self.wanted.len() as u64 * 8 <= payload - self.gain;
        (!nearly_done, if nearly_done { self.rank } else { u64::MAX - self.rank })
    }
}

impl Log {
    pub(super) fn adopt_victim(&mut self, segment: Segment, rank: u64) {
        let blocks = self.layout.summary(segment);
        let victim = Victim {
            means: Means::Background,
            rank,
            condemned: false,
            mended: false,
            gain: self.layout.payload - self.map.tables.live(segment),
            summary: vec![0; blocks.extent().len.as_usize()],
            index: Vec::new(),
            wanted: blocks.blocks().collect(),
            gathered: BTreeMap::new(),
            unsifted: BTreeMap::new(),
        };
        self.space.set(segment, State::Victim);
        self.cleaner.to_move += self.map.tables.live(segment);
        self.cleaner.victims.insert(segment, victim);
        if self.tuning.cleaning == Cleaning::Background {
            self.errands.push(Errand::Clean(blocks));
        }
    }

    pub(super) fn dismiss_victim(&mut self, segment: Segment) {
        if self.cleaner.victims.remove(&segment).is_some() {
            self.cleaner.to_move -= self.map.tables.live(segment);
            self.cleaner.look_again = true;
            self.errands.push(Errand::Spare(self.layout.contents(segment)));
        }
    }

    /// A counted block of a victim has died, or been moved.
    pub(super) fn spare_from_cleaning(&mut self, segment: Segment, block: Block) {
        let Some(victim) = self.cleaner.victims.get_mut(&segment) else { return };
        self.cleaner.to_move -= 1;
        victim.gathered.remove(&block);
        if victim.wanted.remove(&block) && victim.means == Means::Background {
            self.errands.push(Errand::Spare(BlockRange::at(block, 1)));
        }
    }

    /// Has the rest of a victim go ahead of the foreground. The dead blocks between live ones are
    /// read too, which makes a few long commands of many short ones.
    pub(super) fn promote_victim(&mut self, segment: Segment) {
        let Some(victim) = self.cleaner.victims.get_mut(&segment) else { return };
        victim.means = Means::Promoted;
        self.errands.extend(victim.stretches().into_iter().map(Errand::Promote));
    }

    pub(super) fn read_victim_now(&mut self, segment: Segment) {
        let Some(victim) = self.cleaner.victims.get_mut(&segment) else { return };
        victim.means = Means::Reading;
        let blocks = victim.span().unwrap_or(self.layout.contents(segment));
        self.errands.push(Errand::Spare(self.layout.contents(segment)));
        self.send(Operation::Read(blocks.extent()), Purpose::Victim(segment, blocks));
    }

    pub(super) fn victim_read(&mut self, segment: Segment, blocks: BlockRange, outcome: Outcome) {
        let victim = self.cleaner.victims.get_mut(&segment);
        let Some(victim) = victim.filter(|victim| victim.means == Means::Reading) else { return };
        match outcome {
            Ok(data) => victim.means = Means::Held(blocks, data),
            Err(_) => self.mend_victim(segment),
        }
    }

    pub(super) fn victim_unreadable(&mut self, blocks: BlockRange) {
        for block in blocks.blocks() {
            self.layout.locate(block).inspect(|(segment, _)| self.mend_victim(*segment));
        }
    }

    pub(super) fn mend_victim(&mut self, segment: Segment) {
        let victim = self.cleaner.victims.get_mut(&segment);
        let Some(victim) = victim.filter(|victim| !victim.mended) else { return };
        if std::mem::replace(&mut victim.means, Means::Mending) != Means::Mending {
            self.errands.push(Errand::Spare(self.layout.contents(segment)));
            self.mender.order(segment);
        }
    }

    /// A mend has made `image` of the `covered` part of a segment.
    pub(super) fn victim_mended(&mut self, segment: Segment, covered: BlockRange, image: Image) {
        let Some(victim) = self.cleaner.victims.get_mut(&segment) else { return };
        if victim.means == Means::Mending && covered == self.layout.whole(segment) {
            (victim.means, victim.mended) = (Means::Held(covered, image.into_bytes().into()), true);
            self.mender.withdraw(segment);
        }
    }

    fn abandon(&mut self, segment: Segment) {
        self.dismiss_victim(segment);
        self.cleaner.pardon(segment);
        self.space.set(segment, State::Stuck);
    }

    /// Takes whatever victims want of `blocks`. With no source, the cleaner read them itself.
    pub(super) fn take_for_cleaning(
        &mut self,
        blocks: BlockRange,
        data: &[u8],
        from: Option<Source>,
    ) {
        for (block, bytes) in blocks.blocks().zip(data.chunks(BLOCK_LEN)) {
            let Some((segment, place)) = self.layout.locate(block) else { continue };
            let Some(victim) = self.cleaner.victims.get_mut(&segment) else { continue };
            if victim.means == Means::Mending || !victim.wanted.remove(&block) {
                continue;
            }
            if let Some(part) = place.checked_sub(self.layout.payload) {
                victim.summary[part as usize * BLOCK_LEN..][..BLOCK_LEN].copy_from_slice(bytes);
                if victim.wanted.is_empty() {
                    self.open_summary(segment);
                }
                continue;
            }
            if checksum(bytes) == victim.index[place as usize].checksum {
                victim.gathered.insert(block, (bytes.into(), from));
            } else {
                victim.wanted.extend((!victim.mended).then_some(block));
                self.mend_victim(segment);
            }
        }
    }

    /// A victim that still has something live afterwards is stuck.
    fn move_victim(&mut self, segment: Segment) {
        let Some(victim) = self.cleaner.victims.get_mut(&segment) else { return };
        let (start, mut blocks) = (self.layout.start_of(segment), Vec::new());
        for (block, (bytes, from)) in std::mem::take(&mut victim.gathered) {
            let written = victim.index[(block.0 - start.0) as usize];
            let entry = Entry { block, checksum: written.checksum };
            blocks.extend(written.owner.map(|owner| (owner, entry, bytes, from)));
        }
        blocks.sort_unstable_by_key(|(owner, ..)| *owner);
        for (owner, entry, bytes, from) in blocks {
            if self.map.confirm(owner, entry) {
                self.findings.note_moved(entry.block, owner);
                self.append_moved(owner, &bytes, entry.checksum);
                *self.counts.moved_from(from) += BLOCK;
            }
            self.bury();
        }
        if self.cleaner.victims.contains_key(&segment) {
            self.abandon(segment);
        }
    }

    fn open_summary(&mut self, segment: Segment) {
        let Some(victim) = self.cleaner.victims.get_mut(&segment) else { return };
        let digest = self.map.tables.usage(segment).digest;
        let Some(index) = decode_summary(&self.layout, &victim.summary, digest) else {
            victim.wanted.extend(self.layout.summary(segment).blocks().filter(|_| !victim.mended));
            return self.mend_victim(segment);
        };
        (victim.index, victim.summary) = (index, Vec::new());
        self.sift(
            segment,
            BlockRange::at(self.layout.start_of(segment), self.layout.payload).blocks(),
        );
    }

    /// Wants those of `blocks` that are live, and sets aside those that need a page.
    fn sift(&mut self, segment: Segment, blocks: impl Iterator<Item = Block>) {
        let Some(victim) = self.cleaner.victims.get_mut(&segment) else { return };
        let (start, mut runs) = (self.layout.start_of(segment), Vec::<BlockRange>::new());
        for block in blocks {
            let Some(owner) = victim.index[(block.0 - start.0) as usize].owner else { continue };
            let recent = self.map.overlay.get(&owner);
            let unsettled = recent.is_some_and(|recent| !recent.settled);
            match self.map.get(owner) {
                Some(entry) if entry.block == block => {
                    victim.wanted.insert(block);
                    match runs.last_mut().filter(|run| run.end == block) {
                        Some(run) => run.end = block.plus(1),
                        None => runs.push(BlockRange::at(block, 1)),
                    }
                }
                Some(_) if !unsettled => {}
                _ => victim.unsifted.entry(self.layout.page_of(owner)).or_default().push(block),
            }
        }
        // Once all that are counted have been found, the others need no looking up.
        if (victim.wanted.len() + victim.gathered.len()) as u64 == self.map.tables.live(segment) {
            victim.unsifted.clear();
        }
        match victim.means {
            Means::Background => self.errands.extend(runs.into_iter().map(Errand::Clean)),
            Means::Promoted if victim.unsifted.is_empty() => self.promote_victim(segment),
            _ => {}
        }
    }

    /// `page` has just been read, or found to be broken. One reading serves every victim.
    pub(super) fn sift_with(&mut self, page: Page) {
        let victims = self.cleaner.victims.iter_mut();
        let waiting =
            victims.filter_map(|(at, victim)| Some((*at, victim.unsifted.remove(&page)?)));
        for (segment, mut blocks) in waiting.collect::<Vec<_>>() {
            if self.paging.broken.contains(&page) {
                blocks.clear();
            }
            self.sift(segment, blocks.into_iter());
        }
    }

    /// Does what can be done for a victim without waiting.
    pub(super) fn advance_victim(&mut self, segment: Segment) {
        let Some(victim) = self.cleaner.victims.get(&segment) else { return };
        if let Means::Held(blocks, data) = victim.means.clone() {
            // The first time round may only find the summary, which comes last.
            for _ in 0..2 {
                if self.cleaner.victims.get(&segment).is_some_and(|own| !own.wanted.is_empty()) {
                    self.take_for_cleaning(blocks, &data, None);
                }
            }
        }
        let Some(victim) = self.cleaner.victims.get(&segment) else { return };
        if victim.wanted.is_empty() && victim.unsifted.is_empty() {
            return self.move_victim(segment);
        }
        let mut from = Page(0);
        while let Some(victim) = self.cleaner.victims.get(&segment)
            && let Some((&page, _)) = victim.unsifted.range(from..).next()
            && self.try_load_page(page)
        {
            from = Page(page.0 + 1);
        }
    }
}
