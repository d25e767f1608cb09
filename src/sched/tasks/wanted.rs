//! The blocks that one task wants, and how they are spread over the disk.

use crate::units::{Block, BlockRange, BlockSet, Size};

const REGIONS: u64 = 256;
/// What a set may take before foreground reads stop punching holes in it: this much for any
/// disk, and `BYTES_PER_SHARD` more for each 4 GiB, which is 6 MiB for each TiB.
const BASE_BYTES: Size = Size::mib(4);
const BYTES_PER_SHARD: Size = Size::kib(24);

#[derive(Clone, Debug)]
pub struct Wanted {
    set: BlockSet,
    /// Those of them that are left for later, and the rest if there are any such.
    deferred: BlockSet,
    open: Option<BlockSet>,
    disk: BlockRange,
    /// The members in each of the equal parts of the disk.
    regions: Vec<u64>,
}

impl Wanted {
    pub fn new(disk: BlockRange, set: BlockSet) -> Self {
        let count = REGIONS.min(disk.count()).max(1);
        let (deferred, regions) = (BlockSet::default(), vec![0; count as usize]);
        let mut wanted = Self { set, deferred, open: None, disk, regions };
        wanted.regions =
            (0..count).map(|region| wanted.set.count_in(wanted.bounds(region))).collect();
        wanted
    }

    pub fn set(&self) -> &BlockSet {
        &self.set
    }

    /// Those that a search may choose.
    pub fn open(&self) -> &BlockSet {
        self.open.as_ref().unwrap_or(&self.set)
    }

    pub fn deferred(&self) -> &BlockSet {
        &self.deferred
    }

    pub fn defer(&mut self, range: BlockRange) {
        for run in self.set.runs_in(range) {
            self.open.get_or_insert_with(|| self.set.clone()).remove(run);
            self.deferred.insert(run);
        }
    }

    pub fn reopen(&mut self, range: BlockRange) {
        if let Some(open) = &mut self.open {
            self.deferred.remove(range);
            open.remove(range);
            self.set.runs_in(range).for_each(|run| _ = open.insert(run));
            self.open.take_if(|_| self.deferred.is_empty());
        }
    }

    fn region_of(&self, block: Block) -> u64 {
        let regions = self.regions.len() as u64;
        (block.0 * regions / self.disk.count().max(1)).min(regions - 1)
    }

    fn bounds(&self, region: u64) -> BlockRange {
        let start =
            |region: u64| Block((region * self.disk.count()).div_ceil(self.regions.len() as u64));
        BlockRange::new(start(region), start(region + 1))
    }

    pub fn insert(&mut self, range: BlockRange) {
        for region in self.region_of(range.start)..=self.region_of(range.end) {
            self.regions[region as usize] += self.set.insert(range.intersect(self.bounds(region)));
        }
        self.reopen(range);
    }

    pub fn remove(&mut self, range: BlockRange) {
        for region in self.region_of(range.start)..=self.region_of(range.end) {
            self.regions[region as usize] -= self.set.remove(range.intersect(self.bounds(region)));
        }
        self.reopen(range);
    }

    /// Whether taking `range` out would split a run where memory is already short.
    pub fn too_fragmented_for(&self, range: BlockRange) -> bool {
        let shards = self.disk.extent().len / Size::gib(4);
        self.set.memory_near(range.start) > BYTES_PER_SHARD + BASE_BYTES * (1.0 / shards.max(1.0))
            && self.set.contains(range.start.minus(1))
            && self.set.contains(range.end)
    }

    /// The percentage of each region that is not wanted. It is 100 only when nothing is.
    pub fn map(&self) -> Vec<u8> {
        let left = |(region, count): (u64, &u64)| {
            (count * 100).div_ceil(self.bounds(region).count().max(1))
        };
        (0..).zip(&self.regions).map(|region| 100 - left(region) as u8).collect()
    }

    pub fn lag(&self) -> Lag<'_> {
        Lag { wanted: self, most: self.regions.iter().copied().max().unwrap_or(0).max(1) as f64 }
    }
}

/// How far each region is behind the others.
pub struct Lag<'a> {
    wanted: &'a Wanted,
    most: f64,
}

impl Lag<'_> {
    /// What is left of the region of `block`, as a share of the most that is left of any.
    pub fn at(&self, block: Block) -> f64 {
        self.wanted.regions[self.wanted.region_of(block) as usize] as f64 / self.most
    }
}
