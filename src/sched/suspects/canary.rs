//! Tells bad blocks from a device that is gone: by a read elsewhere, straight after a failure.

use rustix::io::Errno;

use crate::units::{Block, BlockRange, Span, Time};

const FIRST_PAUSE: Span = Span::millis(50);
const LONGEST_PAUSE: Span = Span::secs(30);
/// The kernel gives up on a command after 30 s, so a device that is silent for longer hangs.
const HANGS_AFTER: Span = Span::secs(35);
/// How many failed reads can wait for one canary.
const MOST_ACCUSED: usize = 256;

#[derive(Debug)]
pub struct Canary {
    disk: BlockRange,
    is_wanted: bool,
    /// The blocks of the failed reads that wait for it.
    accused: Vec<BlockRange>,
    last_good: Option<Block>,
    failures: u32,
    errno: Errno,
    resume_at: Time,
    hangs: bool,
}

impl Canary {
    pub fn new(disk: BlockRange) -> Self {
        let (is_wanted, accused, last_good, failures, resume_at, hangs) = Default::default();
        Self { disk, is_wanted, accused, last_good, failures, errno: Errno::IO, resume_at, hangs }
    }

    pub fn is_wanted(&self) -> bool {
        self.is_wanted
    }

    pub fn resume_at(&self) -> Time {
        self.resume_at
    }

    pub fn failure(&self) -> Option<Errno> {
        if self.hangs { Some(Errno::TIMEDOUT) } else { (self.failures >= 3).then_some(self.errno) }
    }

    pub fn block(&self) -> Option<Block> {
        // Steps of the golden ratio spread the tries over the disk, wherever it is damaged.
        let share = (f64::from(self.failures + 1) * 0.618_034).fract();
        let anywhere = Block((self.disk.count() as f64 * share) as u64);
        self.is_wanted.then(|| self.last_good.filter(|_| self.failures == 0).unwrap_or(anywhere))
    }

    /// A command has failed, which may be held against `blocks`.
    pub fn want(&mut self, blocks: Option<BlockRange>) {
        self.is_wanted = true;
        self.last_good.take_if(|good| blocks.is_some_and(|blocks| blocks.contains(*good)));
        // A failure during an outage says nothing of its blocks, whenever the next canary works.
        let has_room = self.failures == 0 && self.accused.len() < MOST_ACCUSED;
        self.accused.extend(blocks.filter(|_| has_room));
    }

    /// The host is short of something.
    pub fn pause(&mut self, now: Time) {
        self.resume_at = now + FIRST_PAUSE;
    }

    pub fn acquit(&mut self, blocks: BlockRange) {
        self.accused.retain(|accused| !accused.overlaps(blocks));
    }

    pub fn note_good(&mut self, block: Block) {
        self.last_good = Some(block);
    }

    /// Returns the failed reads that are their blocks' fault.
    pub fn returned(&mut self, now: Time, result: Result<(), Errno>) -> Vec<BlockRange> {
        let accused = std::mem::take(&mut self.accused);
        let Err(errno) = result else {
            (self.is_wanted, self.failures) = (false, 0);
            return accused;
        };
        let pause = FIRST_PAUSE * f64::from(1 << self.failures.min(16));
        self.resume_at = now + pause.min(LONGEST_PAUSE);
        (self.failures, self.errno) = (self.failures.saturating_add(1), errno);
        Vec::new()
    }

    /// Returns when the device will count as hung, unless it answers.
    pub fn watch(&mut self, now: Time, silent_since: Option<Time>) -> Option<Time> {
        let limit = silent_since.map(|since| since + HANGS_AFTER);
        self.hangs = limit.is_some_and(|limit| limit <= now);
        limit.filter(|_| !self.hangs)
    }
}
