//! A small file system, as far as checksums can see one: a superblock, a journal, and files with
//! their runs and times. It does no I/O.

use std::collections::BTreeMap;

use lullfs::units::{BLOCK, Block, BlockRange, BlockSet, Time};
use lullfs::volume::checksums::{Evidence, FileRun, FileTimes};

pub const JOURNAL: BlockRange = BlockRange { start: Block(20), end: Block(36) };

#[derive(Clone)]
pub struct File {
    pub runs: Vec<BlockRange>,
    /// As `stat` gives them, and as a crash would leave them.
    pub times: FileTimes,
    committed: FileTimes,
    /// When it was last written or moved, whatever its times say.
    pub touched: Time,
}

impl File {
    pub fn new(runs: Vec<BlockRange>, now: Time) -> Self {
        let times = FileTimes { born: Some(now), modified: now, changed: now };
        Self { runs, times, committed: times, touched: now }
    }

    pub fn blocks(&self) -> impl Iterator<Item = Block> {
        self.runs.iter().flat_map(|run| run.blocks())
    }

    pub fn modify(&mut self, now: Time) {
        (self.times.modified, self.times.changed, self.touched) = (now, now, now);
    }
}

#[derive(Clone, Default)]
pub struct FileSystem {
    /// By inode number.
    pub files: BTreeMap<u64, File>,
    inodes: u64,
    /// Writes that wait in the page cache, each with the time when it is written back.
    pub dirty: Vec<(Time, u64, BlockRange)>,
    /// The end of the disk.
    pub end: Block,
}

impl FileSystem {
    /// An ext4's first block, with no checksum of its own, as a mount or an unmount leaves it.
    pub fn superblock(now: Time) -> Vec<u8> {
        let mut block = vec![0; BLOCK.as_usize()];
        block[1024..][..8].copy_from_slice(&now.0.to_le_bytes());
        block[1024 + 0x30..][..4].copy_from_slice(&((now.0 / 1_000_000_000) as u32).to_le_bytes());
        block[1024 + 0x38..][..2].copy_from_slice(&[0x53, 0xef]);
        block
    }

    pub fn add(&mut self, file: File) {
        self.inodes += 1;
        self.files.insert(self.inodes, file);
    }

    pub fn file(&mut self, inode: u64) -> &mut File {
        self.files.get_mut(&inode).expect("the file exists")
    }

    pub fn remove(&mut self, inode: u64) {
        self.files.remove(&inode);
        self.dirty.retain(|(_, own, _)| *own != inode);
    }

    pub fn pick(&self, random: &mut fastrand::Rng) -> Option<u64> {
        self.files.keys().nth(random.usize(0..self.files.len().max(1))).copied()
    }

    pub fn owner(&self, block: Block) -> Option<&File> {
        self.files.values().find(|file| file.runs.iter().any(|run| run.contains(block)))
    }

    /// Free space for `count` blocks in about `pieces` runs, if there is that much.
    pub fn allocate(
        &self,
        count: u64,
        pieces: u64,
        random: &mut fastrand::Rng,
    ) -> Option<Vec<BlockRange>> {
        let mut free = BlockSet::from(BlockRange::new(JOURNAL.end, self.end));
        self.files.values().flat_map(|file| &file.runs).for_each(|run| _ = free.remove(*run));
        let (mut runs, mut left) = (Vec::new(), count);
        while left > 0 {
            let run = free.run_from(Block(random.u64(0..self.end.0))).or(free.run_from(Block(0)))?;
            let run = run.intersect(BlockRange::at(run.start, left.min(count.div_ceil(pieces))));
            left -= free.remove(run);
            runs.push(run);
        }
        Some(runs)
    }

    pub fn is_committed(&self) -> bool {
        self.files.values().all(|file| file.times == file.committed)
    }

    pub fn commit(&mut self) {
        self.files.values_mut().for_each(|file| file.committed = file.times);
    }

    pub fn crash(&mut self) {
        self.dirty.clear();
        self.files.values_mut().for_each(|file| file.times = file.committed);
    }

    /// What a walk of the files finds in `blocks`.
    pub fn runs_in(&self, blocks: &BlockSet) -> Vec<FileRun> {
        let mut found = Vec::new();
        for file in self.files.values() {
            let (evidence, is_whole_file) = (Evidence::Times(file.times), file.runs.len() == 1);
            let runs = file.runs.iter().filter(|run| blocks.overlaps(**run));
            found.extend(runs.map(|run| FileRun { extent: run.extent(), evidence, is_whole_file }));
        }
        found
    }
}
