//! The record of where a mirror's source has been written, which outlives a crash of the daemon.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::units::{Block, BlockRange};

/// A region is 1 MiB, or as much more as keeps the record within 128 KiB.
const LEAST_REGION_BLOCKS: u64 = 256;
const MOST_REGIONS: u64 = 1 << 20;

/// A bit for each region of the volume, in memory that another process may share.
#[derive(Clone)]
pub struct Touched {
    words: Arc<dyn AsRef<[AtomicU64]> + Send + Sync>,
    volume: BlockRange,
}

impl fmt::Debug for Touched {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Touched({} regions)", self.regions().count())
    }
}

impl Touched {
    /// How many words it needs.
    pub const WORDS: usize = (MOST_REGIONS / 64) as usize;

    pub fn new(words: Arc<dyn AsRef<[AtomicU64]> + Send + Sync>, volume: BlockRange) -> Self {
        assert!((*words).as_ref().len() >= Self::WORDS);
        Self { words, volume }
    }

    fn region_blocks(&self) -> u64 {
        self.volume.count().div_ceil(MOST_REGIONS).max(LEAST_REGION_BLOCKS)
    }

    /// Called before the write can reach the device.
    pub fn mark(&self, blocks: BlockRange) {
        let (blocks, region) = (blocks.intersect(self.volume), self.region_blocks());
        if !blocks.is_empty() {
            for bit in blocks.start.0 / region..blocks.end.0.div_ceil(region) {
                (*self.words).as_ref()[bit as usize / 64]
                    .fetch_or(1 << (bit % 64), Ordering::SeqCst);
            }
        }
    }

    pub fn regions(&self) -> impl Iterator<Item = BlockRange> {
        let (words, region) = ((*self.words).as_ref(), self.region_blocks());
        let is_set =
            |bit: &u64| words[*bit as usize / 64].load(Ordering::SeqCst) >> (bit % 64) & 1 == 1;
        let bits = (0..self.volume.count().div_ceil(region)).filter(is_set);
        bits.map(move |bit| BlockRange::at(Block(bit * region), region).intersect(self.volume))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_marked_block_lies_in_a_listed_region_on_a_volume_of_any_size() {
        for blocks in [1, 257, (1 << 28) + 1, 1 << 36] {
            let words: Vec<_> = (0..Touched::WORDS).map(|_| AtomicU64::new(0)).collect();
            let touched = Touched::new(Arc::new(words), BlockRange::at(Block(0), blocks));
            touched.mark(BlockRange::at(Block(blocks - 1), 5));
            let regions: Vec<_> = touched.regions().collect();
            assert_eq!(regions.len(), 1);
            assert!(regions[0].contains(Block(blocks - 1)) && regions[0].end == Block(blocks));
        }
    }
}
