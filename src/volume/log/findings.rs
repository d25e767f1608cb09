//! The damage that a mount has met, and what each damaged block holds.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::Log;
use super::layout::VolumeBlock;
use super::restore::Proper;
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
    pub queue: VecDeque<Finding>,
    /// Damaged, and not yet put right.
    pub flawed: BTreeSet<Block>,
    /// Those of them that are in use, and that parity could not rebuild when last tried.
    pub lost: BTreeSet<Block>,
    /// Those that are known to be unreadable.
    pub unreadable: BTreeSet<Block>,
    /// For repaired blocks too, what they held when they were found.
    holders: BTreeMap<Block, Holds>,
    /// Bad blocks that may be dead, by the block of the volume that each was written as.
    suspects: BTreeMap<(VolumeBlock, Block), Suspect>,
}

#[derive(Clone, Copy)]
pub struct Suspect {
    pub readable: bool,
    pub rebuilt: bool,
}

impl Findings {
    pub fn flawed_in(&self, blocks: BlockRange) -> Vec<Block> {
        self.flawed.range(blocks.start..blocks.end).copied().collect()
    }

    pub fn suspects(&self) -> usize {
        self.suspects.len()
    }

    /// Follows a block that is reported by someone else. Returns whether it is news.
    pub fn follow(&mut self, block: Block) -> bool {
        self.flawed.len() < FLAW_LIMIT && self.flawed.insert(block)
    }

    /// The same, where what the block holds is not known. It may once have held something else.
    pub fn follow_afresh(&mut self, block: Block) -> bool {
        let is_news = self.follow(block);
        if is_news {
            self.holders.remove(&block);
        }
        is_news
    }

    /// Returns whether it is news.
    pub fn note_flaw(&mut self, block: Block, readable: bool) -> bool {
        let finding = if readable { Finding::Mismatch } else { Finding::Unreadable };
        self.queue.push_back(finding(block));
        self.follow(block)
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
}

impl Log {
    pub fn poll_finding(&mut self) -> Option<Finding> {
        self.findings.queue.pop_front()
    }

    /// What a damaged block holds, or held when it was repaired. None if that is not known: its
    /// segment has yet to be examined, or its summary is lost, or an earlier mount repaired it.
    pub fn holds(&self, block: Block) -> Option<Holds> {
        if let Some(holds) = self.findings.holders.get(&block) {
            return Some(*holds);
        }
        match self.layout.locate(block) {
            Some((segment, _)) if self.map.tables.live(segment) == 0 => Some(Holds::Nothing),
            Some((_, place)) => (place >= self.layout.payload).then_some(Holds::Metadata),
            None if matches!(self.proper(block), Proper::Anything | Proper::Foreign) => {
                Some(Holds::Nothing)
            }
            None => Some(Holds::Metadata),
        }
    }

    /// Finds out whether the bad `block`, which was written as `owner`, still is that.
    pub(super) fn suspect(&mut self, owner: VolumeBlock, block: Block, suspect: Suspect) {
        let (entry, findings) = (self.map.settled(owner), &mut self.findings);
        let live = match entry {
            Some(entry) => entry.block == block,
            None if self.paging.broken.contains(&self.layout.page_of(owner)) => true,
            None => {
                findings.suspects.insert((owner, block), suspect);
                return;
            }
        };
        let data = Holds::Data(owner.offset());
        // If the cleaner has moved it since it was rebuilt, what it held then is of more interest.
        if live || !suspect.rebuilt || findings.holders.get(&block) != Some(&data) {
            findings.note_holder(block, if live { data } else { Holds::Nothing });
        }
        if live && !suspect.rebuilt {
            self.note_lost(block, suspect.readable);
        }
    }

    /// Whether a read fails because of the block or of the whole device is for the scheduler to
    /// say, so an unreadable one is not reported from here.
    pub(super) fn note_lost(&mut self, block: Block, readable: bool) {
        if readable {
            self.findings.note_flaw(block, true);
        }
        self.findings.follow(block);
        if self.findings.flawed.contains(&block) {
            self.findings.lost.insert(block);
        }
    }

    pub(super) fn judge_suspects(&mut self) {
        while let Some((&(owner, block), &suspect)) = self.findings.suspects.first_key_value() {
            let page = self.layout.page_of(owner);
            if self.map.settled(owner).is_none() && !self.paging.broken.contains(&page) {
                self.try_load_page(page);
                return;
            }
            self.findings.suspects.pop_first();
            self.suspect(owner, block, suspect);
        }
    }
}
