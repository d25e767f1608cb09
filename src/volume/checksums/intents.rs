//! The write-intent log: the blocks whose stored checksums may be out of date because they are
//! being written. After a crash those checksums are dropped, and no others.
//!
//! No write waits for it. A volatile copy is made before each write is sent, so it is exact if only
//! the daemon dies. The durable copy is made before a flush is answered, because a file's times
//! need not show a write that was synced just before a power cut. Where that would cost too much
//! the log becomes *lossy*: the header says so, and flushes stop waiting.

use std::collections::BTreeMap;

use bytes::{Buf, BufMut};
use twox_hash::XxHash3_64;

use super::fingerprint::{Print, SUPERBLOCKS};
use super::metadata::{File, Lane, MetadataQueue, MetadataRequest, Reason};
use crate::units::{Block, BlockRange, BlockSet, Size, Span, Time};

const VERSION: u8 = 1;
/// A sector, which a disk writes whole or not at all.
const RECORD: usize = 512;
const RUNS_IN_A_RECORD: usize = 32;
/// The records go round a ring. It holds 10 s of scattered writes at 50,000 a second.
const RING: u64 = 1 << 14;
pub const RING_SIZE: Size = Size(RING * RECORD as u64);
/// The share of the time that flushes may wait for the durable copy, and the most that is saved up.
const ALLOWANCE: (f64, Span) = (0.01, Span::millis(100));
/// For this long after a flush another is expected, so the durable copy is made as writes arrive.
const EAGER_FOR: Span = Span::secs(1);

#[derive(Clone, Debug, Default, PartialEq)]
struct Record {
    /// That of the header to which it belongs.
    session: u64,
    sequence: u64,
    /// The first record that still counts.
    oldest: u64,
    /// The least that the header's own sequence can be.
    commits: u64,
    /// By the wall clock.
    time: Time,
    /// The latest two of each superblock, the later last.
    prints: Vec<Print>,
    runs: Vec<BlockRange>,
}

impl Record {
    fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(RECORD);
        bytes.extend([VERSION, self.prints.len() as u8, self.runs.len() as u8]);
        for number in [self.session, self.sequence, self.oldest, self.commits, self.time.0 as u64] {
            bytes.put_u64_le(number);
        }
        for Print(block, hash) in &self.prints {
            bytes.put_u8(block.0 as u8);
            bytes.put_u64_le(*hash);
        }
        for run in &self.runs {
            bytes.put_uint_le(run.start.0, 6);
            bytes.put_uint_le(run.count(), 6);
        }
        bytes.resize(RECORD - 8, 0);
        bytes.put_u64_le(XxHash3_64::oneshot(&bytes));
        bytes
    }

    fn decode(bytes: &[u8; RECORD]) -> Option<Self> {
        let (mut body, sum) = bytes.split_at(RECORD - 8);
        let is_sound = XxHash3_64::oneshot(body).to_le_bytes() == sum;
        let [version, prints, runs] = [(); 3].map(|()| usize::from(body.get_u8()));
        let fits = prints <= 2 * SUPERBLOCKS.len() && runs <= RUNS_IN_A_RECORD;
        if !(is_sound && version == usize::from(VERSION) && fits) {
            return None;
        }
        let [session, sequence, oldest, commits, time] = [(); 5].map(|()| body.get_u64_le());
        let prints = (0..prints).map(|_| Print(Block(body.get_u8().into()), body.get_u64_le()));
        let prints = prints.collect();
        let runs =
            (0..runs).map(|_| BlockRange::at(Block(body.get_uint_le(6)), body.get_uint_le(6)));
        let (runs, time) = (runs.collect(), Time(time as i64));
        Some(Self { session, sequence, oldest, commits, time, prints, runs })
    }
}

/// What a copy of the log says after a crash.
#[derive(Debug)]
pub struct Replay {
    pub written: BlockSet,
    /// The prints that the superblocks may bear, if the machine has stayed up.
    pub prints: Vec<Print>,
    /// When the latest write was sent.
    pub time: Time,
    pub commits: u64,
    /// Whether no record is missing.
    pub is_whole: bool,
    /// Whether the ring was too small for them.
    pub has_overflowed: bool,
}

impl Replay {
    /// None if `bytes` hold nothing of `session`.
    pub fn of(session: u64, bytes: &[u8], disk: BlockRange) -> Option<Self> {
        let records = bytes.as_chunks().0.iter().filter_map(Record::decode);
        let mut records: Vec<_> = records.filter(|record| record.session == session).collect();
        // A record that was written again as it filled is always in the same place.
        records.sort_by_key(|record| record.sequence);
        let Record { sequence, oldest, commits, time, prints, .. } = records.last()?.clone();
        records.retain(|record| record.sequence >= oldest);
        let mut written = BlockSet::default();
        for run in records.iter().flat_map(|record| &record.runs) {
            written.insert(run.intersect(disk));
        }
        let earlier = sequence.saturating_sub(oldest);
        let (is_whole, has_overflowed) = (records.len() as u64 > earlier, earlier >= RING);
        Some(Self { written, prints, time, commits, is_whole, has_overflowed })
    }
}

/// How far the log had got at some moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(u64);

#[derive(Debug)]
pub struct IntentLog {
    tail: Record,
    /// The record that lies first in the ring.
    first_in_ring: u64,
    /// The blocks in the log: from before the latest `cut`, and since.
    older: BlockSet,
    newer: BlockSet,
    /// The records that the durable copy lacks, by their place in the ring.
    unsaved: BTreeMap<u64, Vec<u8>>,
    position: Position,
    durable: Position,
    wanted: Position,
    /// What the commits under way will have made durable.
    saving: Position,
    eager_until: Time,
    credit: Span,
    credited: Time,
    is_lossy: bool,
    /// Whether the header durably says so.
    is_known_lossy: bool,
}

impl IntentLog {
    /// `prints` are those that the disk bears, and `commits` is the header's sequence.
    pub fn new(session: u64, commits: u64, time: Time, prints: Vec<Print>) -> Self {
        Self {
            tail: Record { session, commits, time, prints, ..Record::default() },
            first_in_ring: 0,
            older: BlockSet::default(),
            newer: BlockSet::default(),
            unsaved: BTreeMap::new(),
            position: Position(0),
            durable: Position(0),
            wanted: Position(0),
            saving: Position(0),
            eager_until: Time(0),
            credit: ALLOWANCE.1,
            credited: Time(0),
            is_lossy: false,
            is_known_lossy: false,
        }
    }

    /// What both copies begin with.
    pub fn first_record(&self) -> Vec<u8> {
        self.tail.encode()
    }

    pub fn is_empty(&self) -> bool {
        self.older.is_empty() && self.newer.is_empty()
    }

    /// A block that is written again and again may count twice.
    pub fn blocks(&self) -> u64 {
        self.older.count() + self.newer.count()
    }

    /// Those that the disk bears once the writes so far have ended.
    pub fn prints(&self) -> Vec<Print> {
        let all = &self.tail.prints;
        SUPERBLOCKS
            .iter()
            .filter_map(|block| all.iter().rfind(|own| own.0 == *block))
            .copied()
            .collect()
    }

    /// Comes before a write is sent. `prints` are those that it gives the disk.
    pub fn log(
        &mut self,
        time: Time,
        blocks: BlockRange,
        prints: &[Print],
        to: &mut MetadataQueue,
    ) {
        for print in prints {
            let before = self.tail.prints.iter().rfind(|own| own.0 == print.0).copied();
            self.tail.prints.retain(|own| own.0 != print.0);
            self.tail.prints.extend(before.into_iter().chain([*print]));
        }
        if self.newer.insert(blocks) == 0 && prints.is_empty() {
            return;
        }
        match self.tail.runs.last_mut() {
            Some(last) if last.end == blocks.start => last.end = blocks.end,
            _ => {
                if self.tail.runs.len() == RUNS_IN_A_RECORD {
                    self.begin_record();
                }
                self.tail.runs.push(blocks);
            }
        }
        self.tail.time = time;
        self.write_tail(to);
    }

    fn begin_record(&mut self) {
        self.tail.sequence += 1;
        self.tail.runs.clear();
    }

    fn write_tail(&mut self, to: &mut MetadataQueue) {
        let place = (self.tail.sequence - self.first_in_ring) % RING;
        let record = self.tail.encode();
        let store = MetadataRequest::Store(
            File::VolatileIntents,
            place * RECORD as u64,
            record.clone().into(),
        );
        to.push(store, Reason::Nobody);
        self.position.0 += 1;
        if !self.is_known_lossy {
            self.unsaved.insert(place, record);
        }
    }

    /// Parts the writes so far from those to come. Those in flight must be logged again.
    pub fn cut(&mut self, to: &mut MetadataQueue) -> Cut {
        if !self.tail.runs.is_empty() {
            self.begin_record();
            self.write_tail(to);
        }
        let latest = std::mem::take(&mut self.newer);
        latest.runs().for_each(|run| _ = self.older.insert(run));
        Cut { sequence: self.tail.sequence, latest }
    }

    /// Drops all that came before `cut`, whose data and checksums must be durable. `next` is the
    /// one cut that may have followed it.
    pub fn trim(&mut self, cut: &Cut, next: Option<&Cut>, to: &mut MetadataQueue) {
        self.older = next.map(|next| next.latest.clone()).unwrap_or_default();
        // A log that was emptied has begun again, past every cut before that.
        if cut.sequence <= self.tail.oldest {
            return;
        }
        self.tail.oldest = cut.sequence;
        if self.is_empty() {
            self.begin_record();
            (self.tail.oldest, self.first_in_ring) = (self.tail.sequence, self.tail.sequence);
            (self.is_lossy, self.is_known_lossy) = (false, false);
            self.credit = self.credit.max(ALLOWANCE.1 * 0.25);
            self.unsaved.clear();
        }
        self.write_tail(to);
        self.wanted = self.position;
    }

    pub fn is_lossy(&self) -> bool {
        self.is_lossy
    }

    /// A header with this sequence has become durable.
    pub fn note_header(&mut self, sequence: u64, says_lossy: bool, to: &mut MetadataQueue) {
        self.is_known_lossy = self.is_lossy && says_lossy;
        self.tail.commits = sequence;
        self.write_tail(to);
    }

    /// A flush has arrived. It may be answered once `has_reached` the result.
    pub fn want_durable(&mut self, now: Time) -> Position {
        (self.wanted, self.eager_until) = (self.position, now + EAGER_FOR);
        self.position
    }

    pub fn has_reached(&self, position: Position, queue: &MetadataQueue) -> bool {
        self.durable >= position || self.is_known_lossy || queue.is_late(Lane::Intents)
    }

    /// A flush has waited this long for nothing but the log.
    pub fn note_wait(&mut self, now: Time, wait: Span) {
        let earned = (now - std::mem::replace(&mut self.credited, now)) * ALLOWANCE.0;
        self.credit = (self.credit + earned).min(ALLOWANCE.1) - wait;
        self.is_lossy |= self.credit < Span::ZERO && !self.is_empty();
    }

    /// Sends what the durable copy lacks, if it is wanted.
    pub fn poll(&mut self, now: Time, to: &mut MetadataQueue) {
        let wanted = if now < self.eager_until { self.position } else { self.wanted };
        if wanted <= self.durable || self.is_known_lossy || to.count(Lane::Intents) > 0 {
            return;
        }
        self.saving = self.position;
        let records: Vec<_> = std::mem::take(&mut self.unsaved).into_iter().collect();
        for run in records.chunk_by(|earlier, later| earlier.0 + 1 == later.0) {
            let bytes: Vec<u8> = run.iter().flat_map(|(_, record)| record).copied().collect();
            let commit =
                MetadataRequest::Commit(File::Intents, run[0].0 * RECORD as u64, bytes.into());
            to.push(commit, Reason::Intents);
        }
        self.committed(true, to);
    }

    /// After a failure the flushes go on, and the header is to say that the log is lossy.
    pub fn committed(&mut self, succeeded: bool, queue: &MetadataQueue) {
        self.is_lossy |= !succeeded && !self.is_empty();
        if queue.count(Lane::Intents) == 0 {
            self.durable = self.saving;
        }
    }
}

/// A place at which the log can be trimmed.
#[derive(Debug, Default)]
pub struct Cut {
    sequence: u64,
    /// What was logged between the cut before and this one.
    latest: BlockSet,
}

#[cfg(test)]
mod tests {
    use super::*;

    const DISK: BlockRange = BlockRange { start: Block(0), end: Block(1 << 40) };

    /// Carries out the stores of the volatile copy.
    fn replay(queue: &mut MetadataQueue, file: &mut Vec<u8>) -> Replay {
        while let Some(MetadataRequest::Store(_, at, bytes)) = queue.poll() {
            file.resize(file.len().max(at as usize + RECORD), 0);
            file[at as usize..][..RECORD].copy_from_slice(&bytes);
        }
        Replay::of(7, file, DISK).unwrap()
    }

    #[test]
    fn a_replay_gives_exactly_what_has_not_been_trimmed() {
        let (queue, file) = (&mut MetadataQueue::default(), &mut Vec::new());
        let mut log = IntentLog::new(7, 0, Time(0), Vec::new());
        let scatter = |log: &mut IntentLog, queue: &mut _, numbers: std::ops::Range<u64>| {
            numbers.for_each(|at| log.log(Time(1), BlockRange::at(Block(at << 20), 2), &[], queue));
        };
        scatter(&mut log, queue, 0..100);
        let first = log.cut(queue);
        scatter(&mut log, queue, 100..150);
        let second = log.cut(queue);
        assert_eq!(replay(queue, file).written.count(), 300);
        log.trim(&first, Some(&second), queue);
        let found = replay(queue, file);
        assert_eq!((found.written.count(), found.is_whole, log.blocks()), (100, true, 100));
        assert!(Replay::of(8, file, DISK).is_none());

        file[5 * RECORD + 100] ^= 1;
        assert!(!replay(queue, file).is_whole);
        scatter(&mut log, queue, 200..200 + RING * RUNS_IN_A_RECORD as u64);
        assert!(replay(queue, file).has_overflowed);
    }
}
