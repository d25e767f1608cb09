//! What is known of damaged blocks, beyond what their checksums say.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::layout::Sum;
use super::trouble::Trouble;
use crate::units::{Block, BlockRange, BlockSet, Extent, Size};
use crate::volume::Offered;

/// For how many blocks each of the things below is kept. The spares take 16 MiB.
const LIMIT: usize = 4096;
const SECTOR: Size = Size(512);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Finding {
    Mismatch(BlockRange),
    /// Blocks that mismatched are right again, or were written or accepted.
    Cured(BlockRange),
    /// Blocks that could not be read were rebuilt, and whether they were rewritten too.
    Rebuilt(BlockRange, bool),
    Warning(String),
}

/// What one mount hands on to the next about damage, beside the list of it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recollection {
    /// The checksums of what mismatched blocks hold.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    wrong_sums: Vec<(Block, Sum)>,
    /// Blocks that the scrub has counted as done, but that wait for a second look.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    suspects: Vec<BlockRange>,
}

impl Recollection {
    /// The blocks whose wrong contents would be recognised.
    pub fn known_blocks(&self) -> impl Iterator<Item = BlockRange> {
        self.wrong_sums.iter().map(|(block, _)| BlockRange::at(*block, 1))
    }

    pub fn add(&mut self, other: Self) {
        self.wrong_sums.extend(other.wrong_sums);
        self.suspects.extend(other.suspects);
    }

    pub(super) fn suspects(&self) -> impl Iterator<Item = BlockRange> {
        self.suspects.iter().copied()
    }
}

#[derive(Debug, Default)]
pub struct Flaws {
    mismatched: BlockSet,
    /// The checksums of the wrong contents. They keep damage from being learnt as right after the
    /// true checksum has been dropped.
    wrong: BTreeMap<Block, Sum>,
    /// The right contents, rebuilt or kept from a write, while the disk lacks them. Parity is made
    /// from these, so a write to a neighbour does not put the repair out of reach.
    spares: BTreeMap<Block, Bytes>,
    /// The sectors of mismatched blocks that have since been written, as bits.
    patched: BTreeMap<Block, u8>,
    pub unreadable: BlockSet,
    /// Those that are slow to read, and wait to be rewritten.
    pub slow: BlockSet,
    /// What a backup has for damaged blocks. Nothing has vouched for it yet.
    pub offered: Offered,
    findings: VecDeque<Finding>,
    troubles: Vec<Trouble>,
}

fn put<Value>(map: &mut BTreeMap<Block, Value>, block: Block, value: Value) -> bool {
    let has_room = map.len() < LIMIT || map.contains_key(&block);
    has_room && map.insert(block, value).is_none()
}

fn remove<Value>(map: &mut BTreeMap<Block, Value>, blocks: BlockRange) {
    while let Some((&block, _)) = map.range(blocks.start..blocks.end).next() {
        map.remove(&block);
    }
}

impl Flaws {
    pub fn recall(&mut self, mismatched: impl Iterator<Item = BlockRange>, rest: &Recollection) {
        mismatched.for_each(|run| _ = self.mismatched.insert(run));
        let wrong = rest.wrong_sums.iter().copied();
        self.wrong.extend(wrong.filter(|(block, _)| self.mismatched.contains(*block)));
    }

    pub fn recollection(&self, suspects: impl Iterator<Item = BlockRange>) -> Recollection {
        let wrong_sums = self.wrong.iter().map(|(block, sum)| (*block, *sum)).collect();
        Recollection { wrong_sums, suspects: suspects.take(LIMIT).collect() }
    }

    pub fn report(&mut self, finding: Finding) {
        self.findings.push_back(finding);
    }

    pub fn poll_finding(&mut self) -> Option<Finding> {
        self.findings.pop_front()
    }

    /// Each kind of trouble is told once.
    pub fn warn(&mut self, trouble: Trouble) {
        if !self.troubles.contains(&trouble) {
            self.troubles.push(trouble);
            self.report(Finding::Warning(trouble.to_string()));
        }
    }

    /// The checksum of what a mismatched block was found to hold, if that was kept.
    pub fn wrong_sum(&self, block: Block) -> Option<Sum> {
        self.wrong.get(&block).copied()
    }

    pub fn has_mismatches(&self) -> bool {
        !self.mismatched.is_empty()
    }

    pub fn is_mismatched(&self, block: Block) -> bool {
        self.mismatched.contains(block)
    }

    pub fn mismatches_in(&self, blocks: BlockRange) -> impl Iterator<Item = BlockRange> {
        self.mismatched.runs_in(blocks)
    }

    /// Whether contents with the checksum `found` may pass, where `expected` is the stored one.
    pub fn passes(&self, block: Block, found: Sum, expected: Option<Sum>) -> bool {
        match expected.or_else(|| self.spare(block).map(|spare| Sum::of(spare))) {
            Some(expected) => found == expected,
            None => {
                !self.is_mismatched(block)
                    || self.wrong.get(&block).is_some_and(|wrong| *wrong != found)
            }
        }
    }

    pub fn note_mismatch(&mut self, block: Block, found: Sum) {
        let blocks = BlockRange::at(block, 1);
        put(&mut self.wrong, block, found);
        if self.mismatched.insert(blocks) > 0 {
            match self.findings.back_mut() {
                Some(Finding::Mismatch(run)) if run.end == block => run.end = blocks.end,
                _ => self.findings.push_back(Finding::Mismatch(blocks)),
            }
        }
    }

    /// The blocks hold what they should.
    pub fn clear(&mut self, blocks: BlockRange) {
        self.drop_spares(blocks);
        self.unreadable.remove(blocks);
        if self.mismatched.overlaps(blocks) {
            self.findings.extend(self.mismatched.runs_in(blocks).map(Finding::Cured));
            self.mismatched.remove(blocks);
            remove(&mut self.wrong, blocks);
            remove(&mut self.patched, blocks);
        }
    }

    pub fn spare(&self, block: Block) -> Option<&Bytes> {
        self.spares.get(&block)
    }

    pub fn has_spare_in(&self, blocks: BlockRange) -> bool {
        self.spares.range(blocks.start..blocks.end).next().is_some()
    }

    /// Returns whether the block had none, and has one now.
    pub fn keep_spare(&mut self, block: Block, bytes: Bytes) -> bool {
        put(&mut self.spares, block, bytes)
    }

    pub fn drop_spares(&mut self, blocks: BlockRange) {
        remove(&mut self.spares, blocks);
    }

    /// After `written` covered part of a mismatched block, it holds `held` and should hold `right`,
    /// if that is known. Returns its checksum, which goes on mismatching while any damage may remain.
    pub fn patch(
        &mut self,
        block: Block,
        held: &[u8],
        right: Option<Bytes>,
        written: Extent,
    ) -> Sum {
        let is_new = |sector: &u64| {
            let start = Size(sector * SECTOR.0);
            start >= Size::of(held) || written.covers(Extent::new(block.offset() + start, SECTOR))
        };
        let before = self.patched.get(&block).copied().unwrap_or(0);
        let sectors = (0..8).filter(is_new).fold(before, |bits, sector| bits | 1 << sector);
        let found = Sum::of(held);
        if sectors == u8::MAX || right.as_deref() == Some(held) {
            self.clear(BlockRange::at(block, 1));
            return found;
        }
        put(&mut self.patched, block, sectors);
        put(&mut self.wrong, block, found);
        let sum = right.as_deref().map_or(Sum(!found.0), Sum::of);
        right.map(|right| self.keep_spare(block, right));
        sum
    }
}
