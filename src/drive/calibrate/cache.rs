//! How the drive's cache behaves, so that its answers are not taken for the platter's.

use super::Refusal;
use super::probe::Timing;
use super::reader::{Reader, quantile};
use crate::units::{DeviceOffset, Size, Span};

/// A repeated read that waits for the platter takes a turn, which is longer than this.
const SLOWEST_HIT: Span = Span::micros(2500);
/// No arm settles on another track this quickly.
const HIT_SCATTER: Span = Span::micros(300);
/// After a pause the host's processors have gone to sleep, and each one woken adds to a hit.
const RESTED_HIT_SCATTER: Span = Span::micros(700);
const MOST_ENTRIES: usize = 512;
const LOOK_AHEAD_LIMITS: (Size, Size) = (Size::kib(16), Size::mib(32));

#[derive(Clone, Copy, Debug, Default)]
pub struct Cache {
    /// How long a hit takes. None without a cache.
    pub hit: Option<Span>,
    /// How many separate reads it remembers.
    pub entries: usize,
    pub look_ahead: Size,
}

impl Cache {
    pub fn answered(&self, timing: Timing) -> bool {
        self.hit.is_some_and(|hit| timing.took() < hit + HIT_SCATTER)
    }

    /// After this many other reads, a read has been forgotten.
    pub fn turnover(&self) -> usize {
        if self.hit.is_some() { self.entries + 1 + self.entries / 16 } else { 0 }
    }
}

/// Finds whether there is a cache, and how many reads it remembers.
pub fn measure_entries(reader: &mut Reader) -> Result<(), Refusal> {
    reader.cache.hit =
        quantile(follow_ups(reader, Size::ZERO)?, 0.3).filter(|&it| it < SLOWEST_HIT);
    // Some drives keep only what they have read ahead.
    let mut beyond = Size::ZERO;
    if reader.cache.hit.is_none() {
        beyond = Size::kib(8);
        let times = follow_ups(reader, beyond)?;
        let [quick, usual] = [0.1, 0.5].map(|share| quantile(times.iter().copied(), share));
        let alike = |&quick: &Span| quick < SLOWEST_HIT && usual < Some(quick + HIT_SCATTER);
        reader.cache.hit = quick.filter(alike);
    }
    let mut count = 24;
    while reader.cache.hit.is_some() {
        reader.cache.entries = remembered(reader, count, beyond)?;
        if reader.cache.entries + 2 < count {
            reader.cache.entries =
                reader.cache.entries.max(remembered(reader, count, beyond)?).max(1);
            break;
        } else if count == MOST_ENTRIES {
            break;
        }
        count = MOST_ENTRIES.min(count * 3);
    }
    Ok(())
}

/// A random sector with another `apart` from it.
fn pair(reader: &mut Reader, apart: Size) -> DeviceOffset {
    reader.anywhere().min(reader.shape.whole().end() - apart - reader.shape.sector)
}

/// The times of reads that lie `beyond` the read before.
fn follow_ups(reader: &mut Reader, beyond: Size) -> Result<Vec<Span>, Refusal> {
    let mut times = Vec::new();
    for _ in 0..24 {
        let offset = pair(reader, beyond);
        reader.sector(offset)?;
        if beyond > Size::ZERO {
            // Without a cache the times must scatter, as they would not in a steady rhythm.
            let pause = Span::millis(18) * reader.random.f64();
            reader.pause(Span::millis(1) + pause);
        }
        times.extend(reader.sector(offset + beyond)?.map(Timing::took));
    }
    Ok(times)
}

/// Reads `count` sectors, and then `beyond` each, newest first, for as long as those are hits.
fn remembered(reader: &mut Reader, count: usize, beyond: Size) -> Result<usize, Refusal> {
    let mut offsets: Vec<_> = (0..count).map(|_| pair(reader, beyond)).collect();
    offsets.sort();
    for &offset in offsets.iter().rev() {
        reader.sector(offset)?;
        reader.pause(if beyond > Size::ZERO { Span::millis(1) } else { Span::ZERO });
    }
    let mut deepest = 0;
    for (depth, &offset) in offsets.iter().enumerate() {
        // A late hit looks like a miss, so one miss does not end it.
        if reader.uncached_sector(offset + beyond)?.is_none() {
            deepest = depth + 1;
        } else if depth >= deepest + 3 {
            break;
        }
    }
    Ok(deepest)
}

/// Finds how far an idle drive reads on, to within a sixteenth.
pub fn measure_look_ahead(reader: &mut Reader, period: Span) -> Result<(), Refusal> {
    let limit = LOOK_AHEAD_LIMITS.1.min(reader.shape.size * 0.25);
    let (mut near, mut far) = (Size::ZERO, LOOK_AHEAD_LIMITS.0);
    while reader.cache.hit.is_some() && far <= limit && reads_on(reader, far, period)? {
        (near, far) = (far, far * 4.0);
    }
    far = far.min(limit);
    while near > Size::ZERO && far > near * (17.0 / 16.0) {
        let middle = near + (far - near) * 0.5;
        *(if reads_on(reader, middle, period)? { &mut near } else { &mut far }) = middle;
    }
    reader.cache.look_ahead = if near > Size::ZERO { far } else { Size::ZERO };
    Ok(())
}

/// The majority of three tries, since a hit can be late and a miss can be lucky.
fn reads_on(reader: &mut Reader, distance: Size, period: Span) -> Result<bool, Refusal> {
    // Tracks hold more than this on any drive with megabytes of look-ahead.
    let turns = 3.0 + distance / Size::kib(400);
    let (mut hits, mut misses) = (0, 0);
    while hits < 2 && misses < 2 {
        let from = reader.anywhere().min(reader.shape.whole().end() - distance * 2.0);
        let scatter = reader.random.f64();
        reader.sector(reader.align(from))?;
        reader.pause(period * (turns + scatter));
        let slowest = reader.cache.hit.unwrap_or_default() + RESTED_HIT_SCATTER;
        match reader.sector(reader.align(from + distance))? {
            Some(timing) if timing.took() >= slowest => misses += 1,
            _ => hits += 1,
        }
    }
    Ok(hits == 2)
}
