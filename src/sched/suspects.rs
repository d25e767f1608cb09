//! Narrows failed reads to their blocks, and tells bad blocks from a device that is gone.
//!
//! A failing read takes a real drive seconds, so a suspect range is read block by block: that
//! fails once for each bad block, where halving the range would fail many times. A failure
//! counts against blocks only if a read elsewhere, the canary, works straight afterwards.

use rustix::io::Errno;

use crate::units::{Block, BlockRange, BlockSet, Span, Time};

const FIRST_PAUSE: Span = Span::millis(50);
const LONGEST_PAUSE: Span = Span::secs(30);

#[derive(Debug)]
pub struct Suspects {
    disk: BlockRange,
    /// Blocks of failed reads that have not been read since. Bad blocks stay here.
    pub blocks: BlockSet,
    /// The blocks of a failed read, which waits for the canary.
    failed_read: Option<BlockRange>,
    last_good: Option<Block>,
    failed_canaries: u32,
    errno: Errno,
    resume_at: Time,
}

impl Suspects {
    pub fn new(disk: BlockRange) -> Self {
        Self {
            disk,
            blocks: BlockSet::default(),
            failed_read: None,
            last_good: None,
            failed_canaries: 0,
            errno: Errno::IO,
            resume_at: Time(0),
        }
    }

    /// The start of `blocks` that may be read at once: one suspect, or a stretch with none.
    pub fn readable_part(&self, blocks: BlockRange) -> BlockRange {
        match self.blocks.runs_in(blocks).next() {
            Some(run) => BlockRange::new(blocks.start, run.start.max(blocks.start.plus(1))),
            None => blocks,
        }
    }

    /// No background command may be sent before this.
    pub fn resume_at(&self) -> Time {
        self.resume_at
    }

    /// The error with which the device fails everything, if it does.
    pub fn device_failure(&self) -> Option<Errno> {
        (self.failed_canaries >= 3).then_some(self.errno)
    }

    /// The block to read before any other, if the device is in doubt.
    pub fn canary(&self) -> Option<Block> {
        if self.failed_read.is_none() && self.failed_canaries == 0 {
            return None;
        }
        // Steps of the golden ratio spread the tries over the disk, wherever it is damaged.
        let share = (f64::from(self.failed_canaries + 1) * 0.618_034).fract();
        let anywhere = Block((self.disk.count() as f64 * share) as u64);
        Some(self.last_good.filter(|_| self.failed_canaries == 0).unwrap_or(anywhere))
    }

    pub fn background_read_failed(&mut self, now: Time, blocks: BlockRange, errno: Errno) {
        if matches!(errno, Errno::NOMEM | Errno::AGAIN | Errno::INTR) {
            self.resume_at = now + FIRST_PAUSE;
        } else {
            self.failed_read = Some(blocks);
        }
    }

    /// Returns the block that is now known to be bad.
    pub fn canary_returned(&mut self, now: Time, result: Result<(), Errno>) -> Option<Block> {
        let failed_read = self.failed_read.take();
        let Err(errno) = result else {
            self.failed_canaries = 0;
            // A block is bad when it fails by itself, having failed before.
            let repeated = failed_read.filter(|blocks| self.blocks.insert(*blocks) == 0);
            return repeated.filter(|blocks| blocks.count() == 1).map(|blocks| blocks.start);
        };
        let pause = FIRST_PAUSE * f64::from(1 << self.failed_canaries.min(16));
        self.resume_at = now + pause.min(LONGEST_PAUSE);
        (self.failed_canaries, self.errno) = (self.failed_canaries.saturating_add(1), errno);
        None
    }

    /// Returns whether any of `blocks` is suspect. An earlier failure says nothing of the new data.
    pub fn write_succeeded(&mut self, blocks: BlockRange) -> bool {
        self.failed_read = self.failed_read.filter(|failed_read| !blocks.overlaps(*failed_read));
        self.blocks.overlaps(blocks)
    }

    /// Returns whether any of `blocks` was suspect.
    pub fn read_succeeded(&mut self, blocks: BlockRange) -> bool {
        if blocks.is_empty() {
            return false;
        }
        self.last_good = Some(blocks.start);
        self.failed_read = self.failed_read.filter(|failed_read| !blocks.overlaps(*failed_read));
        self.blocks.remove(blocks) > 0
    }
}
