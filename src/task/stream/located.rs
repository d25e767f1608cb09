//! The wanted blocks of a mapped volume whose places on the device are known, found by either address.

use std::collections::BTreeMap;

use crate::units::{Block, BlockRange};
use crate::volume::placement::Seal;

/// They take about 8 MiB for 8 GiB of data, and as much again for its runs.
const MOST_BLOCKS: u64 = 1 << 21;
const MOST_RUNS: u64 = 1 << 16;

/// Blocks that follow each other both in the volume and on the device, within one page of the map.
#[derive(Debug)]
pub struct Run {
    pub volume: Block,
    pub device: Block,
    pub seals: Vec<Seal>,
}

impl Run {
    pub fn in_volume(&self) -> BlockRange {
        BlockRange::at(self.volume, self.seals.len() as u64)
    }

    pub fn on_device(&self) -> BlockRange {
        BlockRange::at(self.device, self.seals.len() as u64)
    }

    /// Where `part` of its blocks of the volume lies.
    pub fn place_of(&self, part: BlockRange) -> BlockRange {
        BlockRange::at(self.device.plus(part.start.0 - self.volume.0), part.count())
    }

    fn split_off(&mut self, count: u64) -> Self {
        let seals = self.seals.split_off(count as usize);
        self.seals.shrink_to_fit();
        Self { volume: self.volume.plus(count), device: self.device.plus(count), seals }
    }
}

#[derive(Debug, Default)]
pub struct Located {
    by_device: BTreeMap<Block, Run>,
    /// Each run's start on the device, by its start in the volume.
    by_volume: BTreeMap<Block, Block>,
    blocks: u64,
}

impl Located {
    pub fn blocks(&self) -> u64 {
        self.blocks
    }

    /// The share of its room that is taken.
    pub fn fullness(&self) -> f64 {
        let runs = self.by_device.len() as f64 / MOST_RUNS as f64;
        runs.max(self.blocks as f64 / MOST_BLOCKS as f64)
    }

    /// It must overlap no other run by either address.
    pub fn insert(&mut self, run: Run) {
        if !run.seals.is_empty() {
            self.blocks += run.seals.len() as u64;
            self.by_volume.insert(run.volume, run.device);
            self.by_device.insert(run.device, run);
        }
    }

    /// The runs with a block in `blocks` of the volume, from the last.
    pub fn touching(&self, blocks: BlockRange) -> impl Iterator<Item = &Run> {
        let runs = self.by_volume.range(..blocks.end).rev().map(|(_, at)| &self.by_device[at]);
        runs.take_while(move |run| run.in_volume().overlaps(blocks))
    }

    /// Takes out what lies in `blocks` of the device.
    pub fn cut_device(&mut self, blocks: BlockRange) -> Vec<Run> {
        let mut cut = Vec::new();
        while let Some((&start, _)) = (self.by_device.range(..blocks.end).next_back())
            .filter(|(_, run)| run.on_device().overlaps(blocks))
        {
            let mut before = self.by_device.remove(&start).expect("it was just found");
            self.by_volume.remove(&before.volume);
            self.blocks -= before.seals.len() as u64;
            let part = before.on_device().intersect(blocks);
            let after = before.split_off(part.end.0 - start.0);
            cut.push(before.split_off(part.start.0 - start.0));
            self.insert(before);
            self.insert(after);
        }
        cut.reverse();
        cut
    }

    /// Takes out what lies in `blocks` of the volume.
    pub fn cut_volume(&mut self, blocks: BlockRange) -> Vec<Run> {
        let place = |run: &Run| run.place_of(run.in_volume().intersect(blocks));
        let places: Vec<_> = self.touching(blocks).map(place).collect();
        places.into_iter().flat_map(|place| self.cut_device(place)).collect()
    }
}
