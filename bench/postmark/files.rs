//! The least of a file system, with a buffer cache, on an engine in virtual time.

use std::collections::{BTreeMap, HashMap};
use std::sync::mpsc;

use anyhow::{Result, anyhow, ensure};
use lullfs::drive::Operation;
use lullfs::engine::Request;
use lullfs::sched::Ticket;
use lullfs::sim::{Media, Rig};
use lullfs::units::{BLOCK, Size, Span, Time, VolumeOffset};
use lullfs::volume::log::Log;
use roaring::RoaringBitmap;

use super::Store;

pub const FOLDERS: u64 = 100;
const MOST_FILES: u64 = 51_200;
/// Inodes have 64 bytes, and a folder's entries 32.
const INODES_PER_BLOCK: u64 = 64;
const ENTRIES_PER_BLOCK: u64 = 128;
const FOLDER_BLOCKS: u64 = MOST_FILES / ENTRIES_PER_BLOCK;

/// Folders, then inodes, then data. A changed block is written when it leaves the cache.
pub struct Files {
    pub rig: Rig,
    /// The commands that `clean_at_no_cost` keeps from the scheduler.
    diverted: mpsc::Receiver<(Ticket, Operation)>,
    blocks: Vec<Vec<u32>>,
    free: RoaringBitmap,
    capacity: usize,
    /// For each cached block, when it was last used and whether it has changed.
    cached: HashMap<u32, (u64, bool)>,
    by_age: BTreeMap<u64, u32>,
    uses: u64,
}

impl Files {
    pub fn new(rig: Rig, cache: Size) -> Self {
        let data = FOLDER_BLOCKS + MOST_FILES / INODES_PER_BLOCK;
        Self {
            free: (data as u32..rig.engine.size().blocks() as u32).collect(),
            rig,
            diverted: mpsc::channel().1,
            blocks: vec![Vec::new(); MOST_FILES as usize],
            capacity: cache.blocks() as usize,
            cached: HashMap::new(),
            by_age: BTreeMap::new(),
            uses: 0,
        }
    }

    pub fn log(&mut self) -> &mut Log {
        self.rig.engine.volume.downcast_mut::<Log>().expect("it was made so")
    }

    /// From now on the cleaner's commands bypass the scheduler, and take no time.
    pub fn clean_at_no_cost(&mut self) {
        let (diverted, commands) = mpsc::channel();
        self.log().set_backend(Box::new(move |scheduler, now, ticket, operation, purpose| {
            match purpose.is_cleaning() {
                true => diverted.send((ticket, operation)).expect("the rig outlives its log"),
                false => scheduler.submit(now, ticket, operation),
            }
        }));
        self.diverted = commands;
    }

    /// Carries out the diverted commands, and then takes a step of the rig.
    fn step(&mut self, limit: Option<Time>) -> bool {
        for (ticket, operation) in self.diverted.try_iter() {
            let (outcome, engine) = (self.rig.disk.media.apply(&operation), &mut self.rig.engine);
            engine.volume.done(self.rig.now, ticket, outcome, &mut engine.scheduler);
        }
        self.rig.step(limit)
    }

    pub fn rest(&mut self, span: Span) {
        let end = self.rig.now + span;
        while self.rig.now < end {
            self.step(Some(end));
        }
    }

    /// The share of the volume that the log counts as live.
    pub fn fullness(&mut self) -> f64 {
        self.log().occupancy().live / self.log().size()
    }

    fn each_run(
        &mut self,
        blocks: &[u32],
        request: fn(VolumeOffset, Size) -> Request,
    ) -> Result<()> {
        for run in blocks.chunk_by(|one, next| one + 1 == *next) {
            let offset = VolumeOffset(u64::from(run[0]) * BLOCK.0);
            self.rig.submit(request(offset, Size(run.len() as u64 * BLOCK.0)));
            while self.rig.poll_reply().map(|(_, outcome)| outcome).transpose()?.is_none() {
                ensure!(self.step(None), "the engine is stuck");
            }
        }
        Ok(())
    }

    /// Returns whether it had changed.
    fn forget(&mut self, block: u32) -> bool {
        let Some((used, changed)) = self.cached.remove(&block) else { return false };
        self.by_age.remove(&used);
        changed
    }

    fn put(&mut self, blocks: &[u32], changed: bool) -> Result<()> {
        for &block in blocks {
            let changed = self.forget(block) | changed;
            self.uses += 1;
            self.cached.insert(block, (self.uses, changed));
            self.by_age.insert(self.uses, block);
        }
        let mut leaving = Vec::new();
        while self.cached.len() > self.capacity
            && let Some((_, &oldest)) = self.by_age.first_key_value()
        {
            leaving.extend(self.forget(oldest).then_some(oldest));
        }
        self.each_run(&leaving, |offset, len| Request::Write { offset, data: Media::zeros(len) })
    }

    fn get(&mut self, blocks: &[u32]) -> Result<()> {
        let missing = blocks.iter().copied().filter(|block| !self.cached.contains_key(block));
        self.each_run(&missing.collect::<Vec<_>>(), |offset, len| Request::Read { offset, len })?;
        self.put(blocks, false)
    }

    /// Looks a file up, and changes the first `changed` of its inode and its entry.
    fn visit(&mut self, file: u64, changed: usize) -> Result<()> {
        let entry = file / FOLDERS / ENTRIES_PER_BLOCK * FOLDERS + file % FOLDERS;
        let blocks = [FOLDER_BLOCKS + file / INODES_PER_BLOCK, entry].map(|block| block as u32);
        if self.capacity > 0 {
            self.get(&blocks)?;
        }
        self.put(&blocks[..changed], true)
    }
}

impl Store for Files {
    fn grow(&mut self, file: u64, old: u64, new: u64) -> Result<()> {
        self.visit(file, if old == 0 { 2 } else { 1 })?;
        let mut own = std::mem::take(&mut self.blocks[file as usize]);
        let last = (old / BLOCK.0) as usize;
        if self.capacity > 0 {
            self.get(&own[last..])?;
        }
        while (own.len() as u64) < new.div_ceil(BLOCK.0) {
            own.push(
                self.free
                    .min()
                    .ok_or(anyhow!("the volume is full; lower --full or --cache-mib"))?,
            );
            self.free.remove_smallest(1);
        }
        self.put(&own[last..], true)?;
        self.blocks[file as usize] = own;
        Ok(())
    }

    fn read(&mut self, file: u64, _size: u64) -> Result<()> {
        self.visit(file, 0)?;
        self.get(&self.blocks[file as usize].clone())
    }

    fn delete(&mut self, file: u64) -> Result<()> {
        self.visit(file, 2)?;
        let own = std::mem::take(&mut self.blocks[file as usize]);
        self.free.extend(&own);
        own.iter().for_each(|block| _ = self.forget(*block));
        self.each_run(&own, |offset, len| Request::Zero { offset, len })
    }
}
