//! The pieces of files that are in memory, on their way from the block stream to the engines.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::piece::Piece;
use super::room::Room;
use crate::host::extents::Run;
use crate::protocol::stream::{Order, Registration};
use crate::service::scan::arena::Arena;
use crate::service::scan::engines::{Case, Outcome};
use crate::units::{BLOCK, Size};

/// On a slow disk, pieces spend their time partly filled, and the more that is wanted, the more the
/// gaps bring. So this many times the room may be registered, with half of what is missing counted.
const OVERBOOKING: f64 = 1.5;
/// A disk is slow if it has brought less than this, in this long.
const SLOW: (Size, Duration) = (Size::mib(100), Duration::from_secs(2));
/// Reading narrows when no more than the first can be spared, and widens again at the second.
const MARGIN: (Size, Size) = (Size::mib(8), Size::mib(24));

pub const PIECE_LIMIT: usize = 8192;
const ALL_RUNS_LIMIT: usize = 1 << 17;
const MARK_LIMIT: u64 = 512;
/// What may wait with the engines: enough to last them through a lease.
const WITH_ENGINES: (usize, u64) = (1024, 16 << 20);
/// A piece is nearly whole when this part of it is missing, and at most this much.
const NEARLY_WHOLE: (u64, Size) = (32, Size::kib(256));
/// Promoted reads go whatever the budget, so they are rare, and only for what frees much memory.
const PROMOTION: (Duration, Size) = (Duration::from_secs(1), Size::mib(2));

pub struct Pipeline {
    pub arena: Arena,
    pub room: Room,
    pub pieces: HashMap<u64, Piece>,
    tags: u64,
    /// How many runs each tag has in the stream.
    registered: HashMap<u64, usize>,
    runs: usize,
    orders: Vec<Order>,
    wants_mark: bool,
    marks_sent: u64,
    marks_seen: u64,
    promoted_at: Instant,
    /// What the stream has yet to bring.
    to_come: Size,
    is_slow: bool,
    /// When that was last judged, and how much had been read by then.
    sampled: (Instant, u64),
    is_narrowed: bool,
    /// The tags of the pieces at each later stage.
    pub to_read: VecDeque<u64>,
    pub to_judge: VecDeque<u64>,
    with_engines: (usize, u64),
    fenced: VecDeque<(u64, u64)>,
    pub to_check: VecDeque<u64>,
}

impl Pipeline {
    pub fn new(arena: Arena, room: Room) -> Self {
        Self {
            arena,
            room,
            pieces: HashMap::new(),
            tags: 0,
            registered: HashMap::new(),
            runs: 0,
            orders: Vec::new(),
            wants_mark: false,
            marks_sent: 0,
            marks_seen: 0,
            promoted_at: Instant::now(),
            to_come: Size::ZERO,
            is_slow: false,
            sampled: (Instant::now(), 0),
            is_narrowed: false,
            to_read: VecDeque::new(),
            to_judge: VecDeque::new(),
            with_engines: (0, 0),
            fenced: VecDeque::new(),
            to_check: VecDeque::new(),
        }
    }

    pub fn has_room(&self, len: Size, owed: bool) -> bool {
        // Ordinary reads go one after another, so nothing is gained by lining up many.
        let (room, pieces, to_read) = match owed {
            true => (self.room.for_pass, PIECE_LIMIT - 256, 2),
            false => (self.room.in_all, PIECE_LIMIT, 4),
        };
        let booked = self.arena.reserved() + len;
        let may_overbook = self.is_slow && !self.is_narrowed && booked <= room * OVERBOOKING;
        (booked <= room || may_overbook && booked <= room + (self.to_come + len) * 0.5)
            && self.pieces.len() < pieces
            && self.runs < ALL_RUNS_LIMIT
            && self.to_read.len() < to_read
    }

    /// Has `range` of a file of `size` read, and returns its tag.
    pub fn add(&mut self, file: u64, size: Size, range: Range<u64>, runs: Option<Vec<Run>>) -> u64 {
        self.tags += 1;
        let (tag, slot) = (self.tags, self.arena.reserve(range.end - range.start));
        match &runs {
            None => self.to_read.push_back(tag),
            Some(runs) if runs.is_empty() => self.to_judge.push_back(tag),
            Some(_) => self.wants_mark = true,
        }
        let piece = Piece {
            file: Some(file),
            case: Case { slot, offset: range.start, size: size.0 },
            missing: runs.as_ref().map_or(slot.len, |runs| runs.iter().map(|run| run.len.0).sum()),
            runs,
            worth: 0,
            mark: self.marks_sent + 1,
            outcome: Outcome::default(),
            read_errors: 0,
            with_engines: false,
            received: Vec::new(),
            is_suspended: false,
        };
        let is_streamed = piece.to_come() > 0;
        self.to_come += Size(piece.to_come());
        self.pieces.insert(tag, piece);
        if is_streamed {
            self.register(tag);
        }
        tag
    }

    /// Asks the stream for what a piece lacks, or else passes it on.
    fn register(&mut self, tag: u64) {
        let piece = self.pieces.get_mut(&tag).filter(|piece| !piece.is_suspended);
        let Some(piece) = piece else { return };
        let extents = piece.wanted();
        if extents.is_empty() {
            piece.missing = 0;
            return self.to_judge.push_back(tag);
        }
        self.registered.insert(tag, extents.len());
        self.runs += extents.len();
        let (unit, sample, length) = (BLOCK.0, None, None);
        self.order(Order::Read(Registration { tag, unit, extents, sample, length }));
    }

    /// Keeps an overbooked pipeline within its memory, as a banker would: while the pieces can only
    /// just be finished one after another, the nearest to whole first, no others are read.
    /// `read` is a running count of the bytes that have been read.
    pub fn balance(&mut self, read: u64, now: Instant) {
        if now - self.sampled.0 >= SLOW.1 {
            let lately = read.saturating_sub(std::mem::replace(&mut self.sampled, (now, read)).1);
            self.is_slow = (1..SLOW.0.0).contains(&lately) && self.to_judge.is_empty();
        }
        self.to_come = Size(self.pieces.values().map(Piece::to_come).sum());
        let mut spare = self.room.in_all.0 as i64 - self.arena.reserved().0 as i64;
        if spare >= 0 && !self.is_narrowed {
            return;
        }
        let pieces = self.pieces.iter().map(|(tag, at)| (at.to_come(), at.case.slot.len, *tag));
        let mut pieces: Vec<_> = pieces.collect();
        pieces.sort_unstable();
        let is_overbooked = spare < 0;
        spare += self.to_come.0 as i64;
        let (mut freed, mut margin) = (0, spare);
        for (to_come, len, _) in &pieces {
            margin = margin.min(spare + freed - *to_come as i64);
            freed += (len - to_come) as i64;
        }
        let least = if self.is_narrowed { MARGIN.1 } else { MARGIN.0 };
        self.is_narrowed = is_overbooked && margin < least.0 as i64;
        for (index, (to_come, _, tag)) in pieces.into_iter().enumerate() {
            spare -= to_come as i64;
            self.suspend(tag, self.is_narrowed && spare < 0 && index > 0 && to_come > 0);
        }
    }

    fn suspend(&mut self, tag: u64, suspends: bool) {
        let piece = self.pieces.get_mut(&tag).expect("it has just been listed");
        let is_change = std::mem::replace(&mut piece.is_suspended, suspends) != suspends;
        match (is_change, self.registered.contains_key(&tag)) {
            (true, true) if suspends => self.order(Order::Abort { tag, range: None }),
            (true, false) => self.register(tag),
            _ => {}
        }
    }

    /// Empties a piece, to have it read in the ordinary way before any other.
    pub fn read_again(&mut self, tag: u64) -> io::Result<()> {
        let Some(piece) = self.pieces.get_mut(&tag) else { return Ok(()) };
        let slot = self.arena.reserve(piece.case.slot.len);
        (piece.runs, piece.missing, piece.outcome) = (None, slot.len, Outcome::default());
        self.to_read.push_front(tag);
        self.arena.release(std::mem::replace(&mut piece.case.slot, slot))
    }

    /// One that the engines have stays until they are done with its memory.
    pub fn remove(&mut self, tag: u64) -> io::Result<()> {
        let Some(piece) = self.pieces.get_mut(&tag) else { return Ok(()) };
        piece.file = None;
        if piece.with_engines {
            return Ok(());
        }
        let slot = piece.case.slot;
        self.pieces.remove(&tag);
        if self.registered.contains_key(&tag) {
            self.order(Order::Abort { tag, range: None });
        }
        self.arena.release(slot)
    }

    pub fn order(&mut self, order: Order) {
        self.orders.push(order);
    }

    /// What to send to the stream now.
    pub fn take_orders(&mut self) -> Vec<Order> {
        if self.marks_sent - self.marks_seen >= MARK_LIMIT {
            return Vec::new();
        } else if std::mem::take(&mut self.wants_mark) {
            self.marks_sent += 1;
            self.orders.insert(0, Order::Mark { mark: self.marks_sent });
        }
        std::mem::take(&mut self.orders)
    }

    pub fn note_ended(&mut self, tag: u64) {
        self.runs -= self.registered.remove(&tag).unwrap_or(0);
        self.register(tag);
    }

    pub fn next_to_judge(&mut self) -> Option<(u64, Case)> {
        while self.with_engines.0 < WITH_ENGINES.0 && self.with_engines.1 < WITH_ENGINES.1 {
            let tag = self.to_judge.pop_front()?;
            if let Some(piece) = self.pieces.get_mut(&tag) {
                piece.with_engines = true;
                self.with_engines.0 += 1;
                self.with_engines.1 += piece.case.slot.len;
                return Some((tag, piece.case));
            }
        }
        None
    }

    pub fn note_judged(&mut self, tag: u64, outcome: Outcome) -> io::Result<()> {
        let piece = self.pieces.get_mut(&tag).expect("a piece stays while it is judged");
        piece.with_engines = false;
        piece.outcome.add(outcome);
        self.with_engines.0 -= 1;
        self.with_engines.1 -= piece.case.slot.len;
        self.fenced.push_back((self.marks_sent + 1, tag));
        self.wants_mark = true;
        if piece.file.is_none() { self.remove(tag) } else { Ok(()) }
    }

    /// Every write that could have spoilt the pieces before `mark` has been told.
    pub fn note_mark(&mut self, mark: u64) {
        self.marks_seen = mark;
        while let Some(&(_, tag)) = self.fenced.front().filter(|(fence, _)| *fence <= mark) {
            self.fenced.pop_front();
            self.to_check.push_back(tag);
        }
    }

    /// The files of which the volume's `ranges` held a piece that has been mapped.
    pub fn overwritten(&self, mut ranges: Vec<Range<u64>>) -> Vec<u64> {
        ranges.sort_unstable_by_key(|range| range.start);
        // Then the last range that starts before a run ends reaches as far as any before it.
        (1..ranges.len()).for_each(|at| ranges[at].end = ranges[at].end.max(ranges[at - 1].end));
        let is_hit = |run: &Run| {
            let before = ranges.partition_point(|range| range.start < (run.at + run.len).0);
            ranges[..before].last().is_some_and(|range| range.end > run.at.0)
        };
        let mapped = self.pieces.values().filter(|piece| piece.mark <= self.marks_seen);
        let hit = mapped.filter(|piece| piece.runs.iter().flatten().any(is_hit));
        hit.filter_map(|piece| piece.file).collect()
    }

    /// Called while files wait for room. Has the last blocks of a nearly whole piece fetched.
    pub fn promote(&mut self, now: Instant) {
        if now - self.promoted_at < PROMOTION.0 {
            return;
        }
        self.promoted_at = now;
        let reading = self.registered.keys().filter_map(|tag| Some((*tag, self.pieces.get(tag)?)));
        let nearly_whole = reading.filter(|(_, Piece { case, missing, .. })| {
            case.slot.len >= PROMOTION.1.0
                && *missing <= (case.slot.len / NEARLY_WHOLE.0).min(NEARLY_WHOLE.1.0)
        });
        if let Some((tag, _)) =
            nearly_whole.max_by_key(|(_, at)| at.case.slot.len / (at.missing + 1))
        {
            self.order(Order::Promote { tag, range: None });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::extents::Holds;
    use crate::protocol::stream::Placement;
    use crate::units::VolumeOffset;

    fn window_with(len: Size) -> (Pipeline, u64) {
        let mut pipeline = Pipeline::new(Arena::new().unwrap(), Room::FULL);
        let run = Run { offset: 0, len, at: VolumeOffset(8192), holds: Holds::Data, shared: false };
        let tag = pipeline.add(7, len, 0..len.0, Some(vec![run]));
        assert!(matches!(pipeline.take_orders()[..], [Order::Mark { mark: 1 }, Order::Read(_)]));
        (pipeline, tag)
    }

    #[test]
    fn only_a_write_after_the_mapping_spoils_a_piece() {
        let (mut pipeline, _) = window_with(BLOCK);
        let writes = vec![4096..5000, 0..9000];
        assert!(pipeline.overwritten(writes.clone()).is_empty());
        pipeline.note_mark(1);
        assert_eq!(pipeline.overwritten(writes), [7]);
        assert!(pipeline.overwritten(vec![0..8192, 12288..20000]).is_empty());
    }

    #[test]
    fn an_overbooked_pipeline_finishes_every_piece_within_its_memory_and_reads_nothing_twice() {
        let (mut pipeline, mut random) =
            (Pipeline::new(Arena::new().unwrap(), Room::FULL), fastrand::Rng::with_seed(1));
        let (mut stream, mut now) = (Vec::<(u64, u64)>::new(), Instant::now());
        let (len, chunk) = (Size::mib(60), Size::kib(256).0);
        let (mut added, mut read, mut judged, mut was_narrowed) = (0, 0, 0, false);
        while judged < 30 {
            while added < 30 && pipeline.has_room(len, true) {
                let run =
                    Run { offset: 0, len, at: VolumeOffset(0), holds: Holds::Data, shared: false };
                pipeline.add(added, len, 0..len.0, Some(vec![run]));
                added += 1;
            }
            for order in pipeline.take_orders() {
                match order {
                    Order::Mark { mark } => pipeline.note_mark(mark),
                    Order::Abort { tag, .. } => {
                        stream.retain(|unit| unit.0 != tag);
                        pipeline.note_ended(tag);
                    }
                    Order::Read(Registration { tag, extents, .. }) => {
                        let units = |part: &Placement| {
                            (part.at..part.at + part.length).step_by(chunk as usize)
                        };
                        stream.extend(extents.iter().flat_map(units).map(|at| (tag, at)));
                    }
                    _ => {}
                }
            }
            if !stream.is_empty() {
                let (tag, at) = stream.swap_remove(random.usize(..stream.len()));
                pipeline.pieces.get_mut(&tag).unwrap().note_received(at..at + chunk);
                read += chunk;
                if stream.iter().all(|unit| unit.0 != tag) {
                    pipeline.note_ended(tag);
                }
            }
            now += Duration::from_millis(20);
            pipeline.balance(read, now);
            was_narrowed |= pipeline.is_narrowed;
            assert!(pipeline.arena.reserved() - pipeline.to_come <= Room::FULL.in_all);
            assert!(now.duration_since(Instant::now()) < Duration::from_secs(200), "it is stuck");
            while let Some((tag, _)) = pipeline.next_to_judge() {
                pipeline.note_judged(tag, Outcome::default()).unwrap();
                pipeline.remove(tag).unwrap();
                judged += 1;
            }
        }
        assert!(was_narrowed && read == 30 * len.0, "{read}");
    }

    #[test]
    fn only_a_nearly_whole_piece_is_promoted() {
        let (mut pipeline, tag) = window_with(Size::mib(16));
        pipeline.promote(Instant::now() + PROMOTION.0);
        assert!(pipeline.take_orders().is_empty());
        pipeline.pieces.get_mut(&tag).unwrap().missing = 65536;
        pipeline.promote(Instant::now() + 3 * PROMOTION.0);
        assert!(matches!(pipeline.take_orders()[..], [Order::Promote { .. }]));
    }
}
