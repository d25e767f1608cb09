//! A set of blocks, in roaring bitmaps.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::sync::Arc;

use roaring::RoaringBitmap;

use super::{Block, BlockRange, Size};

/// Each bitmap covers 2^20 blocks (4 GiB). One alone would end at 16 TiB, and takes time in
/// proportion to its size to remove a range.
const SHARD_BITS: u32 = 20;
const SHARD_BLOCKS: u64 = 1 << SHARD_BITS;
/// Twice what a shard takes as plain bits, so no honest one is larger.
const SHARD_BYTES_LIMIT: u64 = SHARD_BLOCKS / 4;

/// A clone is cheap, and shares each shard until one side changes it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct BlockSet {
    /// None is empty.
    shards: BTreeMap<u64, Arc<RoaringBitmap>>,
    count: u64,
}

/// The part of `range` in `shard`, counted from the shard's start.
fn part_in(shard: u64, range: BlockRange) -> Range<u32> {
    let base = shard << SHARD_BITS;
    let local = |block: Block| block.0.saturating_sub(base).min(SHARD_BLOCKS) as u32;
    local(range.start)..local(range.end)
}

fn shards_of(range: BlockRange) -> Range<u64> {
    range.start.0 >> SHARD_BITS..range.end.0.div_ceil(SHARD_BLOCKS)
}

fn block_at(shard: u64, local: u32) -> Block {
    Block((shard << SHARD_BITS) + u64::from(local))
}

impl From<BlockRange> for BlockSet {
    fn from(range: BlockRange) -> Self {
        let mut set = Self::default();
        set.insert(range);
        set
    }
}

impl FromIterator<BlockRange> for BlockSet {
    fn from_iter<Ranges: IntoIterator<Item = BlockRange>>(ranges: Ranges) -> Self {
        let mut set = Self::default();
        ranges.into_iter().for_each(|range| _ = set.insert(range));
        set
    }
}

impl BlockSet {
    const EVERYTHING: BlockRange = BlockRange { start: Block(0), end: Block(u64::MAX) };

    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// Returns how many blocks were new.
    pub fn insert(&mut self, range: BlockRange) -> u64 {
        if range.is_empty() {
            return 0;
        }
        let mut added = 0;
        for shard in shards_of(range) {
            let bitmap = Arc::make_mut(self.shards.entry(shard).or_default());
            added += bitmap.insert_range(part_in(shard, range));
        }
        self.count += added;
        added
    }

    /// Returns how many blocks were there.
    pub fn remove(&mut self, range: BlockRange) -> u64 {
        if range.is_empty() {
            return 0;
        }
        let (mut removed, mut emptied) = (0, Vec::new());
        for (&shard, bitmap) in self.shards.range_mut(shards_of(range)) {
            removed += Arc::make_mut(bitmap).remove_range(part_in(shard, range));
            if bitmap.is_empty() {
                emptied.push(shard);
            }
        }
        for shard in emptied {
            self.shards.remove(&shard);
        }
        self.count -= removed;
        removed
    }

    /// Its members that are not in `other`.
    pub fn without(mut self, other: &Self) -> Self {
        for (shard, bitmap) in &mut self.shards {
            if let Some(taken) = other.shards.get(shard) {
                self.count -= bitmap.intersection_len(taken);
                *Arc::make_mut(bitmap) -= &**taken;
            }
        }
        self.shards.retain(|_, bitmap| !bitmap.is_empty());
        self
    }

    pub fn contains(&self, block: Block) -> bool {
        let shard = self.shards.get(&(block.0 >> SHARD_BITS));
        shard.is_some_and(|bitmap| bitmap.contains((block.0 % SHARD_BLOCKS) as u32))
    }

    /// The size of the bitmap for the 4 GiB that hold `block`.
    pub fn memory_near(&self, block: Block) -> Size {
        let shard = self.shards.get(&(block.0 >> SHARD_BITS));
        Size(shard.map_or(0, |bitmap| bitmap.serialized_size() as u64))
    }

    pub fn overlaps(&self, range: BlockRange) -> bool {
        !self.is_empty() && self.runs_in(range).next().is_some()
    }

    pub fn count_in(&self, range: BlockRange) -> u64 {
        let shards = self.shards.range(shards_of(range));
        shards.map(|(&shard, bitmap)| bitmap.range_cardinality(part_in(shard, range))).sum()
    }

    /// The stretches of consecutive members in `range`, in order. They break at every 4 GiB.
    pub fn runs_in(&self, range: BlockRange) -> impl Iterator<Item = BlockRange> + '_ {
        self.shards.range(shards_of(range)).flat_map(move |(&shard, bitmap)| {
            // Bounding only the front saves a search, and is what most callers need.
            let part = part_in(shard, range);
            let mut members = bitmap.range(part.start..);
            std::iter::from_fn(move || {
                let run = members.next_range()?;
                let end = block_at(shard, part.end.min(run.end() + 1));
                Some(BlockRange::new(block_at(shard, *run.start()), end))
                    .filter(|run| !run.is_empty())
            })
        })
    }

    pub fn runs(&self) -> impl Iterator<Item = BlockRange> + '_ {
        self.runs_in(Self::EVERYTHING)
    }

    /// The first run at or after `block`, cut to start there.
    pub fn run_from(&self, block: Block) -> Option<BlockRange> {
        self.runs_in(BlockRange::new(block, Self::EVERYTHING.end)).next()
    }

    /// The last run before `block`, cut to end there.
    pub fn run_before(&self, block: Block) -> Option<BlockRange> {
        let range = BlockRange::new(Block(0), block);
        self.shards.range(shards_of(range)).rev().find_map(|(&shard, bitmap)| {
            let run = bitmap.range(part_in(shard, range)).next_range_back()?;
            Some(BlockRange::new(block_at(shard, *run.start()), block_at(shard, run.end() + 1)))
        })
    }

    /// Writes the number of shards, then each one's number, length and portable roaring form.
    /// Numbers are 64 bits, little-endian. Each shard is let go as soon as it is written.
    pub fn write_to(self, writer: &mut impl Write) -> io::Result<()> {
        writer.write_all(&(self.shards.len() as u64).to_le_bytes())?;
        for (shard, mut bitmap) in self.shards {
            if bitmap.serialized_size() as u64 > SHARD_BYTES_LIMIT {
                Arc::make_mut(&mut bitmap).optimize();
            }
            writer.write_all(&shard.to_le_bytes())?;
            writer.write_all(&(bitmap.serialized_size() as u64).to_le_bytes())?;
            bitmap.serialize_into(&mut *writer)?;
        }
        Ok(())
    }

    /// Reads what `write_to` wrote, and refuses any member outside `within`.
    pub fn read_from(reader: &mut impl Read, within: BlockRange) -> io::Result<Self> {
        fn number(reader: &mut impl Read) -> io::Result<u64> {
            let mut bytes = [0; 8];
            reader.read_exact(&mut bytes)?;
            Ok(u64::from_le_bytes(bytes))
        }
        let damaged = || io::Error::new(io::ErrorKind::InvalidData, "a block set is damaged");
        let mut set = Self::default();
        for _ in 0..number(reader)? {
            let (shard, len) = (number(reader)?, number(reader)?);
            if len > SHARD_BYTES_LIMIT || !shards_of(within).contains(&shard) {
                return Err(damaged());
            }
            let bitmap = RoaringBitmap::deserialize_from(reader.by_ref().take(len))?;
            let count = bitmap.len();
            let inside = count > 0 && bitmap.range_cardinality(part_in(shard, within)) == count;
            if !inside || set.shards.insert(shard, Arc::new(bitmap)).is_some() {
                return Err(damaged());
            }
            set.count += count;
        }
        Ok(set)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    /// Straddles 16 TiB, which is also the edge of a shard.
    const BASE: u64 = (1 << 32) - 100;

    proptest! {
        #[test]
        fn agrees_with_a_plain_set(
            steps in prop::collection::vec((any::<bool>(), 0..200u64, 0..60u64), 1..40),
            probe in 0..260u64,
        ) {
            let (mut set, mut model) = (BlockSet::default(), BTreeSet::new());
            for (insert, start, count) in steps {
                let range = BlockRange::at(Block(BASE + start), count);
                let changed = range.blocks().filter(|&block| {
                    if insert { model.insert(block) } else { model.remove(&block) }
                });
                let expected = changed.count() as u64;
                prop_assert_eq!(if insert { set.insert(range) } else { set.remove(range) }, expected);
            }
            let probe = Block(BASE + probe);
            let window = BlockRange::at(probe, 30);
            let inside: Vec<_> = model.range(window.start..window.end).copied().collect();
            prop_assert_eq!(set.count(), model.len() as u64);
            prop_assert_eq!(set.count_in(window), inside.len() as u64);
            prop_assert_eq!(set.runs_in(window).flat_map(BlockRange::blocks).collect::<Vec<_>>(), inside);
            prop_assert_eq!(set.run_from(probe).map(|run| run.start), model.range(probe..).next().copied());
            prop_assert_eq!(
                set.run_before(probe).map(|run| run.end.minus(1)),
                model.range(..probe).next_back().copied()
            );
            let mut saved = Vec::new();
            set.clone().write_to(&mut saved).unwrap();
            prop_assert_eq!(BlockSet::read_from(&mut &saved[..], BlockRange::at(Block(BASE), 260)).unwrap(), set);
        }
    }

    #[test]
    fn a_saved_set_beyond_the_disk_or_cut_short_is_refused() {
        let range = BlockRange::at(Block(5), 100);
        let mut saved = Vec::new();
        BlockSet::from(range).write_to(&mut saved).unwrap();
        assert!(BlockSet::read_from(&mut &saved[..], BlockRange::at(Block(0), 104)).is_err());
        for len in 0..saved.len() {
            assert!(BlockSet::read_from(&mut &saved[..len], range).is_err());
        }
    }
}
