//! Does each event to the machine and its file system, and tells the oracle.

use anyhow::{Result, ensure};
use lullfs::units::{BLOCK, Block, BlockRange, Span, Time};
use lullfs::volume::checksums::{GROUP_BLOCKS, Order, Stripes, Sum};
use rustix::io::Errno;

use super::Event;
use super::files::{File, FileSystem, JOURNAL};
use super::machine::{Machine, MountOptions, State};
use super::oracle::{Count, Doubts, Expected, Oracle, Untimed};

const SIZES: std::ops::Range<u64> = 2 * GROUP_BLOCKS..4 * GROUP_BLOCKS;
const MOST_FILES: usize = 24;
/// How often the journal is committed, and the longest that a write stays in the page cache.
const COMMIT: Span = Span::secs(5);
const WRITE_BACK: Span = Span::secs(35);
/// After a crash, a file that changed this long before the last checkpoint counts as changed.
const MARGIN: Span = Span::secs(61);
/// With a folder that works, everything is stored within this time.
const SETTLING: Span = Span::secs(30);
/// Longer than a tick of the clock that stamps files.
const TICK: Span = Span::millis(50);

/// A write that a power cut may lose, until the disk has been sent more than `flushes`.
struct Unflushed {
    block: Block,
    bytes: Vec<u8>,
    before: Option<Expected>,
    flushes: u64,
}

struct Backup {
    state: State,
    doubts: Doubts,
    seen: (Time, Block),
    current_at: Time,
}

pub struct World {
    pub random: fastrand::Rng,
    pub oracle: Oracle,
    machine: Machine,
    files: FileSystem,
    unflushed: Vec<Unflushed>,
    /// The writes in place since the journal was committed.
    uncommitted: Vec<(BlockRange, Untimed)>,
    backup: Option<Backup>,
    /// When the state folder last saw the disk, and where that ended then.
    seen: (Time, Block),
    moved_by_shrinking: Vec<(Time, BlockRange)>,
    last_write: Time,
    /// The stored checksums know of every file that was changed before this.
    current_at: Time,
    /// Since when the state folder has worked.
    working_since: Time,
}

impl World {
    pub fn new(seed: u64) -> Result<Self> {
        let (mut random, now) = (fastrand::Rng::with_seed(seed), Time(100_000_000_000_001));
        let mut files = FileSystem::default();
        files.end = Block(random.u64(SIZES));
        let mut world = Self {
            random,
            oracle: Oracle::default(),
            machine: Machine::new(now, files.end),
            seen: (now, files.end),
            moved_by_shrinking: Vec::new(),
            files,
            unflushed: Vec::new(),
            uncommitted: Vec::new(),
            backup: None,
            last_write: now,
            current_at: now,
            working_since: Time(0),
        };
        (0..MOST_FILES).try_for_each(|_| world.create())?;
        world.mount_with(Some(Stripes::DEFAULT))?;
        world.scrub()?;
        Ok(world)
    }

    /// Does `event`, after whatever mount or unmount it needs, and checks every promise.
    pub fn play(&mut self, event: Event) -> Result<()> {
        use Event::*;
        self.machine.rest(TICK, None);
        match event {
            PowerCut | Rot | BackUp | Wait => {}
            Unmount | OutsideUse | UnprotectedMount | Grow | Shrink => self.unmount()?,
            Restore if self.random.bool() => self.unmount()?,
            Restore => self.crash(),
            _ if self.machine.is_mounted() => {}
            _ => {
                let named = [None, None, None, Some(Stripes::DEFAULT), Stripes::within(0.1)];
                let stripes = self.random.choice(named).flatten();
                self.mount_with(stripes)?;
            }
        }
        match event {
            Create | Delete | Rename | Defragment | BufferedWrite | DirectWrite | Fdatasync => {
                self.use_files(event)?
            }
            Read => self.read()?,
            Wait => {
                let longest = [2_000, 20_000, 100_000, 1_500_000][self.random.usize(0..4)];
                let span = Span::millis(self.random.i64(0..longest));
                self.wait(span)?;
            }
            Unmount => {}
            Kill => self.crash(),
            PowerCut => self.cut_power(),
            FolderFills | FolderDropsOut | FolderHangs => {
                self.oracle.doubt(self.disk(), self.current_at);
                let folder = self.machine.folder();
                folder.failure = (event == FolderFills).then_some(Errno::NOSPC);
                (folder.is_gone, folder.hangs) = (event == FolderDropsOut, event == FolderHangs);
            }
            FolderComesBack => self.bring_folder_back(),
            BackUp => {
                let (state, doubts) = (self.machine.back_up(), self.oracle.doubts());
                let (seen, current_at) = (self.seen, self.current_at);
                self.backup = Some(Backup { state, doubts, seen, current_at });
            }
            Restore => self.restore(),
            OutsideUse | UnprotectedMount => {
                self.machine.folder().void |= event == UnprotectedMount;
                self.use_outside()?;
            }
            Grow => {
                let end = self.larger();
                self.resize(end)?;
            }
            Shrink => {
                let end = Block(self.random.u64(SIZES.start..=self.files.end.0));
                self.resize(end)?;
            }
            Mirror => self.mirror()?,
            Rot => self.rot(),
            Scrub => self.scrub()?,
            Repair => {
                self.check(false)?;
                self.machine.repair(Order::Rebuild)?;
            }
            Accept => self.accept()?,
        }
        self.check(event == Repair)
    }

    /// Ends with a pass that must find all that is left.
    pub fn finish(&mut self) -> Result<()> {
        self.play(Event::FolderComesBack)?;
        self.wait(SETTLING)?;
        self.play(Event::Scrub)
    }

    fn check(&mut self, may_undo: bool) -> Result<()> {
        self.oracle.check_alarms(&self.machine.take_alarms())?;
        self.oracle.check_disk(|block| self.machine.held(block), may_undo)?;
        self.machine.save();
        let listed = self.machine.listed();
        if !self.machine.is_mounted() {
            self.oracle.note_end(&listed);
        }
        self.oracle.check_list(&listed, self.machine.has_working_folder())
    }

    fn disk(&self) -> BlockRange {
        BlockRange::new(Block(0), self.files.end)
    }

    fn larger(&mut self) -> Block {
        Block(self.random.u64(self.files.end.0..SIZES.end))
    }

    fn has_settled_folder(&self) -> bool {
        self.machine.has_working_folder() && self.machine.now() - self.working_since >= SETTLING
    }

    fn bring_folder_back(&mut self) {
        if !self.machine.has_working_folder() {
            self.machine.bring_folder_back();
            self.working_since = self.machine.now();
        }
    }

    fn noise(&mut self, blocks: BlockRange) -> Vec<u8> {
        let mut bytes = vec![0; blocks.extent().len.as_usize()];
        self.random.fill(&mut bytes);
        bytes
    }

    fn write(&mut self, first: Block, data: Vec<u8>) -> Result<()> {
        let sums = Sum::of_each(&data);
        let blocks = BlockRange::at(first, sums.len() as u64);
        let old = self.machine.peek(blocks);
        self.last_write = self.machine.now();
        self.machine.write(first, data)?;
        // What was found before the write is about the old contents.
        self.oracle.check_alarms(&self.machine.take_alarms())?;
        let flushes = self.machine.flushes();
        self.unflushed.retain(|write| write.flushes == flushes);
        for ((block, sum), bytes) in blocks.blocks().zip(sums).zip(old.chunks(BLOCK.as_usize())) {
            let before = self.oracle.note_write(block, sum);
            self.unflushed.push(Unflushed { block, bytes: bytes.to_vec(), before, flushes });
        }
        Ok(())
    }

    fn write_noise(&mut self, blocks: BlockRange) -> Result<()> {
        let data = self.noise(blocks);
        self.write(blocks.start, data)
    }

    fn commit(&mut self) -> Result<()> {
        let block = Block(self.random.u64(JOURNAL.start.0..JOURNAL.end.0));
        self.write_noise(BlockRange::at(block, 1))?;
        self.machine.flush()?;
        self.files.commit();
        self.uncommitted.clear();
        Ok(())
    }

    fn write_back(&mut self, due: impl Fn(Time) -> bool) -> Result<()> {
        for (_, inode, blocks) in
            self.files.dirty.extract_if(.., |own| due(own.0)).collect::<Vec<_>>()
        {
            self.write_noise(blocks)?;
            self.files.file(inode).touched = self.machine.now();
        }
        Ok(())
    }

    /// Times are committed before the data that they stand for is written back.
    fn sync(&mut self) -> Result<()> {
        self.commit()?;
        self.write_back(|_| true)?;
        self.machine.flush()
    }

    /// A mount and an unmount both do this.
    fn write_superblock(&mut self) -> Result<()> {
        self.write(Block(0), FileSystem::superblock(self.machine.now()))?;
        self.sync()
    }

    fn wait(&mut self, span: Span) -> Result<()> {
        let end = self.machine.now() + span;
        while self.machine.now() < end {
            let (left, is_clean) = (end - self.machine.now(), self.files.is_committed());
            let step =
                if is_clean && self.files.dirty.is_empty() { left } else { left.min(COMMIT) };
            self.machine.rest(step, Some(&self.files).filter(|_| self.random.bool()));
            if step == COMMIT {
                (!is_clean).then(|| self.commit()).transpose()?;
                let now = self.machine.now();
                self.write_back(|due| due <= now)?;
            }
        }
        if self.machine.is_mounted()
            && self.has_settled_folder()
            && end - self.last_write >= SETTLING
        {
            self.current_at = self.current_at.max(self.last_write - MARGIN);
        }
        Ok(())
    }

    fn create(&mut self) -> Result<()> {
        let longest = [1, 8, 40, 300][self.random.usize(0..4)];
        let (count, pieces) = (self.random.u64(1..=longest), self.random.u64(1..4));
        if let Some(runs) = self.files.allocate(count, pieces, &mut self.random) {
            let mut file = File::new(runs, self.machine.now());
            file.runs.iter().try_for_each(|run| self.write_noise(*run))?;
            file.touched = self.machine.now();
            self.files.add(file);
        }
        self.commit()
    }

    /// Leaves the file's times alone. Returns false if it cannot be read, or there is no room.
    fn move_file(&mut self, inode: u64) -> Result<bool> {
        let file = self.files.file(inode).clone();
        let runs = self.files.allocate(file.blocks().count() as u64, 1, &mut self.random);
        let Some(runs) = runs.filter(|_| !file.blocks().any(|block| self.oracle.has_rot(block)))
        else {
            return Ok(false);
        };
        self.sync()?;
        let mut data: Vec<u8> = file.runs.iter().flat_map(|run| self.machine.peek(*run)).collect();
        for run in &runs {
            let rest = data.split_off(run.extent().len.as_usize());
            self.write(run.start, std::mem::replace(&mut data, rest))?;
        }
        let file = self.files.file(inode);
        (file.runs, file.touched) = (runs, self.machine.now());
        self.commit().map(|()| true)
    }

    fn some_blocks_of(&mut self, inode: u64, most: u64) -> BlockRange {
        let run = *self.random.choice(&self.files.file(inode).runs).expect("no file is empty");
        let first = Block(self.random.u64(run.start.0..run.end.0));
        run.intersect(BlockRange::at(first, self.random.u64(1..=most)))
    }

    fn use_files(&mut self, event: Event) -> Result<()> {
        let Some(inode) = self.files.pick(&mut self.random) else { return self.create() };
        let (now, blocks) = (self.machine.now(), self.some_blocks_of(inode, 8));
        match event {
            Event::Create if self.files.files.len() < MOST_FILES => self.create(),
            Event::Create | Event::Delete => {
                self.files.remove(inode);
                self.commit()
            }
            Event::Rename => {
                self.files.file(inode).times.changed = now;
                self.commit()
            }
            Event::Defragment if self.files.file(inode).blocks().count() == 1 => Ok(()),
            Event::Defragment => self.move_file(inode).map(drop),
            Event::BufferedWrite => {
                self.files.file(inode).modify(now);
                let due = now + (WRITE_BACK - COMMIT) * self.random.f64();
                self.files.dirty.push((due, inode, blocks));
                Ok(())
            }
            _ => {
                self.files.file(inode).modify(now);
                let has_folder = self.machine.is_mounted() && self.has_settled_folder();
                self.write_noise(blocks)?;
                self.files.file(inode).touched = self.machine.now();
                let mut unlogged = Some(Count::TracelessUnsynced);
                if event == Event::Fdatasync {
                    self.machine.flush()?;
                    unlogged = (!has_folder).then_some(Count::TracelessWithoutTheFolder);
                }
                self.uncommitted.push((blocks, Untimed { at: now, unlogged }));
                Ok(())
            }
        }
    }

    fn read(&mut self) -> Result<()> {
        let Some(inode) = self.files.pick(&mut self.random) else { return Ok(()) };
        let listed = self.machine.listed();
        for run in self.files.file(inode).runs.clone() {
            let outcome = self.machine.read(run)?;
            self.oracle.check_read(run, outcome.as_deref().ok(), &listed)?;
        }
        Ok(())
    }

    fn mount_with(&mut self, stripes: Option<Stripes>) -> Result<()> {
        self.machine.bring_folder_back();
        self.working_since = Time(0);
        let [repairs_mismatches, scrubs] = [(); 2].map(|()| self.random.bool());
        let is_export = self.random.u8(0..6) == 0;
        let options = MountOptions { stripes, repairs_mismatches, is_export, scrubs };
        self.current_at = self.machine.now() - TICK;
        let (seen_at, end) =
            std::mem::replace(&mut self.seen, (self.machine.now(), self.files.end));
        let is_unseen = |(at, _): &&(Time, _)| *at > seen_at && self.files.end >= end;
        for block in self.moved_by_shrinking.iter().filter(is_unseen).flat_map(|own| own.1.blocks())
        {
            self.oracle.note_traceless(block, Count::TracelessInAnUnseenShrink);
        }
        self.machine.mount(options, self.random.u64(..))?;
        self.write_superblock()
    }

    fn unmount(&mut self) -> Result<()> {
        if self.machine.is_mounted() {
            self.write_superblock()?;
            if self.has_settled_folder() {
                self.current_at = self.machine.now() - TICK;
            } else {
                self.oracle.doubt(self.disk(), self.current_at);
            }
            self.machine.unmount();
            self.check(false)?;
            self.machine.rest(TICK, None);
        }
        Ok(())
    }

    /// The file system loses what it has not committed.
    fn lose_times(&mut self) {
        self.files.crash();
        for (blocks, write) in std::mem::take(&mut self.uncommitted) {
            blocks.blocks().for_each(|block| self.oracle.note_lost_time(block, write));
        }
    }

    fn crash(&mut self) {
        if self.machine.is_mounted() {
            self.machine.kill();
            self.oracle.doubt(self.disk(), self.current_at);
            self.lose_times();
        }
    }

    fn cut_power(&mut self) {
        self.crash();
        self.machine.folder().crash(&mut self.random);
        self.oracle.note_volatile_log_lost(self.current_at);
        let flushes = self.machine.flushes();
        for write in std::mem::take(&mut self.unflushed).into_iter().rev() {
            if write.flushes == flushes && self.random.bool() {
                self.machine.poke(write.block, write.bytes);
                self.oracle.take_back(write.block, write.before);
            }
        }
    }

    fn restore(&mut self) {
        if let Some(Backup { state, doubts, seen, current_at }) = &self.backup {
            self.machine.restore(state);
            self.oracle.restore(doubts, *current_at, &state.listed());
            (self.seen, self.current_at) = (*seen, *current_at);
            self.oracle.doubt(BlockRange::at(Block(0), SIZES.end), self.current_at);
        }
    }

    /// Mounts the disk without the checksums. One time in eight that ends in a power cut.
    fn use_outside(&mut self) -> Result<()> {
        use Event::*;
        self.oracle.doubt(self.disk(), self.current_at);
        self.write_superblock()?;
        for _ in 0..self.random.u8(0..5) {
            self.machine.rest(TICK, None);
            let event = self.random.choice([Create, Rename, Defragment, BufferedWrite, Fdatasync]);
            self.use_files(event.expect("there are some"))?;
        }
        if self.random.u8(0..8) > 0 {
            return self.write_superblock();
        }
        self.lose_times();
        self.cut_power();
        Ok(())
    }

    /// As resize2fs does, it moves the files that lie beyond the new end.
    fn resize(&mut self, end: Block) -> Result<()> {
        self.write_superblock()?;
        self.files.end = end;
        let is_beyond = |file: &File| file.runs.iter().any(|run| run.end > end);
        let beyond = self.files.files.iter().filter(|(_, file)| is_beyond(file));
        for inode in beyond.map(|(inode, _)| *inode).collect::<Vec<_>>() {
            if self.move_file(inode)? {
                let now = self.machine.now();
                self.moved_by_shrinking
                    .extend(self.files.file(inode).runs.iter().map(|run| (now, *run)));
            } else {
                self.files.remove(inode);
            }
        }
        self.machine.resize(end);
        self.oracle.shrink(end);
        self.oracle.doubt(self.disk(), self.current_at);
        Ok(())
    }

    fn mirror(&mut self) -> Result<()> {
        self.bring_folder_back();
        self.sync()?;
        self.check(false)?;
        let (end, late) = (self.larger(), BlockRange::at(JOURNAL.start, 1));
        let (now, late) = (self.machine.now(), (late.start, self.noise(late)));
        if self.machine.move_to_mirror(end, late)? {
            self.current_at = now - TICK;
            (self.files.end, self.seen) = (end, (now, end));
            // The original may have repaired or listed more since the copy was whole.
            self.machine.take_alarms();
            return Ok(());
        }
        ensure!(!self.has_settled_folder(), "a mirror was not given the checksums");
        self.machine.flush()
    }

    /// Garbles a few blocks of a file, or flips a bit in each.
    fn rot(&mut self) {
        let Some(inode) = self.files.pick(&mut self.random) else { return };
        let most = if self.random.u8(0..5) == 0 { 12 } else { 1 };
        let lists =
            [Some(self.machine.listed()), self.backup.as_ref().map(|own| own.state.listed())];
        let flushes = self.machine.flushes();
        for block in self.some_blocks_of(inode, most).blocks() {
            // What is in the drive's cache cannot rot, and a block is followed through one rot only.
            let is_cached =
                self.unflushed.iter().any(|own| (own.block, own.flushes) == (block, flushes));
            if is_cached
                || self.oracle.has_rot(block)
                || lists.iter().flatten().any(|own| own.contains(block))
            {
                continue;
            }
            let mut bytes = self.machine.peek(BlockRange::at(block, 1));
            bytes[self.random.usize(0..BLOCK.as_usize())] ^= 1 << self.random.u8(0..8);
            self.oracle.note_rot(block, Sum::of(&bytes));
            self.machine.poke(block, bytes);
        }
    }

    fn scrub(&mut self) -> Result<()> {
        (!self.files.is_committed() || !self.files.dirty.is_empty())
            .then(|| self.sync())
            .transpose()?;
        let (began, must_complete) = (self.machine.now(), self.has_settled_folder());
        let is_complete = self.machine.scrub(&self.files)?;
        ensure!(is_complete || !must_complete, "a pass with a working folder was not complete");
        self.check(false)?;
        if must_complete {
            let (listed, undecided) = (self.machine.listed(), self.machine.undecided());
            self.oracle.check_pass(&self.files, &listed, &undecided)?;
            self.current_at = self.current_at.max(began - MARGIN);
        }
        Ok(())
    }

    /// Between two passes, so that the user knows what is accepted, and it is learnt again.
    fn accept(&mut self) -> Result<()> {
        self.finish()?;
        self.oracle.accept(&self.machine.listed());
        self.oracle.accept(&self.machine.undecided());
        self.machine.repair(Order::Accept)?;
        self.scrub()
    }
}
