//! The damage that a mount has met, and what each damaged block holds.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::layout::{Page, VolumeBlock};
use super::map::Map;
use crate::units::{Block, BlockRange, VolumeOffset};

/// The most blocks in each of the sets here. Further ones are reported and not followed up.
pub const FLAW_LIMIT: usize = 1 << 18;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    Mismatch(Block),
    Unreadable(Block),
    /// It has been read with its proper bytes.
    Repaired(Block),
    /// Its bytes no longer matter.
    Obsolete(Block),
    /// Writes are refused from now on, and some that were answered may be lost.
    Failure(rustix::io::Errno),
}

/// What a block of the device is used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holds {
    Data(VolumeOffset),
    /// The log's own, or parity.
    Metadata,
    Nothing,
}

#[derive(Default)]
pub struct Findings {
    queue: VecDeque<Finding>,
    /// Damaged, and not yet put right.
    flawed: BTreeSet<Block>,
    /// Those of them that are in use, and that parity could not rebuild when last tried.
    lost: BTreeSet<Block>,
    /// For repaired blocks too, what they held when they were found.
    holders: BTreeMap<Block, Holds>,
    /// Bad blocks that may be dead, by the block of the volume that each was written as.
    suspects: BTreeMap<(VolumeBlock, Block), Suspect>,
    /// A repair needs a checkpoint to begin.
    wants_checkpoint: bool,
    /// Bad blocks that are taken up again when a checkpoint has ended.
    after_checkpoint: BTreeSet<Block>,
}

#[derive(Clone, Copy)]
pub struct Suspect {
    pub readable: bool,
    pub rebuilt: bool,
}

impl Findings {
    pub fn poll(&mut self) -> Option<Finding> {
        self.queue.pop_front()
    }

    pub fn note_failure(&mut self, errno: rustix::io::Errno) {
        self.queue.push_back(Finding::Failure(errno));
    }

    pub fn lost(&self) -> usize {
        self.lost.len()
    }

    pub fn has_lost(&self, blocks: BlockRange) -> bool {
        self.lost.range(blocks.start..blocks.end).next().is_some()
    }

    pub fn holder(&self, block: Block) -> Option<Holds> {
        self.holders.get(&block).copied()
    }

    pub fn flawed_in(&self, blocks: BlockRange) -> Vec<Block> {
        self.flawed.range(blocks.start..blocks.end).copied().collect()
    }

    pub fn suspects(&self) -> usize {
        self.suspects.len()
    }

    /// Follows a block that is reported by someone else. Returns whether it is news.
    pub fn track(&mut self, block: Block) -> bool {
        self.flawed.len() < FLAW_LIMIT && self.flawed.insert(block)
    }

    /// The same, where what the block holds is not known. It may once have held something else.
    pub fn track_afresh(&mut self, block: Block) -> bool {
        let is_news = self.track(block);
        if is_news {
            self.holders.remove(&block);
        }
        is_news
    }

    pub fn note_flaw(&mut self, block: Block, readable: bool) {
        let finding = if readable { Finding::Mismatch } else { Finding::Unreadable };
        self.queue.push_back(finding(block));
        self.track(block);
    }

    pub fn note_holder(&mut self, block: Block, holds: Holds) {
        if self.holders.len() >= FLAW_LIMIT + FLAW_LIMIT / 4 {
            self.holders.retain(|block, _| self.flawed.contains(block));
        }
        self.holders.insert(block, holds);
    }

    /// A rebuilt block may be moved before its page of the map has come to say that it was live.
    pub fn note_moved(&mut self, block: Block, owner: VolumeBlock) {
        if self.suspects.contains_key(&(owner, block)) {
            self.note_holder(block, Holds::Data(owner.offset()));
        }
    }

    pub fn note_repaired(&mut self, block: Block) {
        if self.flawed.remove(&block) {
            self.lost.remove(&block);
            self.queue.push_back(Finding::Repaired(block));
        }
    }

    /// `block` has died. If it is unreadable it stays so, until it is written.
    pub fn note_dead(&mut self, block: Block) {
        if self.flawed.contains(&block) {
            if self.lost.remove(&block) {
                self.note_holder(block, Holds::Nothing);
            }
            self.queue.push_back(Finding::Obsolete(block));
        }
    }

    /// Whether a read fails because of the block or of the whole device is for the scheduler to
    /// say, so an unreadable one is not reported from here.
    pub fn note_lost(&mut self, block: Block, readable: bool) {
        if readable {
            self.note_flaw(block, true);
        }
        self.track(block);
        self.lost.extend(self.flawed.get(&block));
    }

    pub fn note_tried_again(&mut self, block: Block) {
        self.lost.remove(&block);
    }

    /// Finds out whether the bad `block`, which was written as `owner`, still is that.
    pub fn suspect(&mut self, owner: VolumeBlock, block: Block, suspect: Suspect, map: &Map) {
        let live = match map.settled(owner) {
            Some(entry) => entry.block == block,
            None if map.is_broken(map.layout().page_of(owner)) => true,
            None => {
                self.suspects.insert((owner, block), suspect);
                return;
            }
        };
        let data = Holds::Data(owner.offset());
        // If the cleaner has moved it since it was rebuilt, what it held then is of more interest.
        if live || !suspect.rebuilt || self.holder(block) != Some(data) {
            self.note_holder(block, if live { data } else { Holds::Nothing });
        }
        if live && !suspect.rebuilt {
            self.note_lost(block, suspect.readable);
        }
    }

    /// Returns the page that the next suspect waits for.
    pub fn judge_suspects(&mut self, map: &Map) -> Option<Page> {
        loop {
            let (&(owner, block), &suspect) = self.suspects.first_key_value()?;
            let page = map.layout().page_of(owner);
            if map.settled(owner).is_none() && !map.is_broken(page) {
                return Some(page);
            }
            self.suspects.pop_first();
            self.suspect(owner, block, suspect, map);
        }
    }

    /// Asks for a checkpoint, after which those of `blocks` that are bad get another try.
    pub fn await_checkpoint<const N: usize>(&mut self, blocks: [Block; N]) {
        self.wants_checkpoint = true;
        self.after_checkpoint.extend(blocks.iter().filter(|own| self.flawed.contains(own)));
    }

    pub fn wants_checkpoint(&self) -> bool {
        self.wants_checkpoint
    }

    pub fn awaits_checkpoint(&self) -> bool {
        self.wants_checkpoint || !self.after_checkpoint.is_empty()
    }

    pub fn note_checkpoint_begun(&mut self) {
        self.wants_checkpoint = false;
    }

    /// Returns the blocks that get another try.
    pub fn note_checkpoint_ended(&mut self) -> Vec<Block> {
        let ready = (!self.wants_checkpoint).then(|| std::mem::take(&mut self.after_checkpoint));
        ready.into_iter().flatten().filter(|block| self.flawed.contains(block)).collect()
    }
}
