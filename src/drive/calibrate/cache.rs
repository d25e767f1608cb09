//! How the drive's cache behaves, so that its answers are not taken for the platter's.

use super::Refusal;
use super::reader::{Reader, quantile};
use crate::drive::Profile;
use crate::units::{DeviceOffset, Size, Span};

/// A repeated read that waits for the platter takes a turn, which is longer than this.
const SLOWEST_HIT: Span = Span::micros(2500);
/// No arm settles on another track this quickly.
const HIT_SCATTER: Span = Span::micros(300);
/// After a pause the host's processors have gone to sleep, and each one woken adds to a hit.
const RESTED_HIT_SCATTER: Span = Span::micros(700);
const MOST_ENTRIES: usize = 512;
const LOOK_AHEAD_LIMITS: (Size, Size) = (Size::kib(16), Size::mib(32));
/// What is assumed of a drive that cannot be had alone for long enough to measure it.
const USUAL: (Span, usize, Size) = (Span::micros(120), 32, Size::mib(2));
/// With this many hits among the last 16 reads that should have missed, the cache is larger.
const SURPRISES: u32 = 5;

#[derive(Clone, Copy, Debug, Default)]
pub struct Cache {
    /// How long a hit takes. None without a cache.
    pub hit: Option<Span>,
    /// How many separate reads it remembers.
    pub entries: usize,
    pub look_ahead: Size,
    /// A bit for each of the latest reads that should have missed, set if it hit.
    surprises: u16,
}

impl Cache {
    pub fn answers_in(&self, took: Span) -> bool {
        self.hit.is_some_and(|hit| took < hit + HIT_SCATTER)
    }

    /// The part of a command's time that overlaps the command before.
    pub fn round_trip(&self) -> Span {
        self.hit.unwrap_or_default()
    }

    /// Corrects a count of entries that was too low: a busy host makes hits look like misses.
    pub fn note_expected_miss(&mut self, was_hit: bool) {
        self.surprises = self.surprises << 1 | u16::from(was_hit);
        // A hit that takes longer cannot be told from a lucky miss.
        if self.surprises.count_ones() >= SURPRISES && self.hit < Some(SLOWEST_HIT * 0.4) {
            (self.entries, self.surprises) = (MOST_ENTRIES.min(self.entries * 5 / 4 + 4), 0);
        }
    }

    /// After this many other reads, a read has been forgotten.
    pub fn turnover(&self) -> usize {
        if self.hit.is_some() { self.entries + 1 + self.entries / 16 } else { 0 }
    }
}

/// Under a mount, other commands upset a measurement of the cache. So it starts from what is usual,
/// and from the quickest commands that have been seen.
pub fn assumed(reader: &Reader, profile: Option<&Profile>) -> Cache {
    let hit = reader
        .traffic
        .round_trip()
        .or(profile.map(|own| own.overhead).filter(|own| *own > Span::ZERO));
    let look_ahead = profile.map_or(USUAL.2, |own| own.look_ahead);
    Cache { hit: hit.or(Some(USUAL.0)), entries: USUAL.1, look_ahead, surprises: 0 }
}

/// Gives `assumed` some hits to go by.
pub async fn sample_hits(reader: &mut Reader) -> Result<(), Refusal> {
    for _ in 0..4 {
        let offset = reader.anywhere();
        reader.sectors(&[offset; 5], 1).await?;
    }
    Ok(())
}

/// Brings what was `assumed` up to date. Look-ahead is measured only if the mount is at rest.
pub async fn refine(reader: &mut Reader, period: Span) -> Result<(), Refusal> {
    reader.cache.hit = reader.traffic.round_trip().or(reader.cache.hit);
    let (overheard, assumed) = (reader.overheard, reader.cache.look_ahead);
    reader.pause(Span::secs(1)).await;
    if reader.overheard == overheard {
        measure_look_ahead(reader, period).await?;
    }
    if reader.overheard != overheard {
        reader.cache.look_ahead = assumed;
    }
    Ok(())
}

/// Whether a hit takes as long as it did. If not, the host was busy then, or is now.
pub async fn still_holds(reader: &mut Reader) -> Result<bool, Refusal> {
    let (hit, _) = measure_hit(reader).await?;
    Ok(match hit.zip(reader.cache.hit) {
        // Time that the host adds is never the cache's.
        Some((now, then)) => now + HIT_SCATTER * 0.3 > then,
        None => hit.is_none(),
    })
}

/// The time of a hit, and how far beyond a read it is had.
async fn measure_hit(reader: &mut Reader) -> Result<(Option<Span>, Size), Refusal> {
    let hit = quantile(follow_ups(reader, Size::ZERO).await?, 0.3).filter(|&it| it < SLOWEST_HIT);
    if hit.is_some() {
        return Ok((hit, Size::ZERO));
    }
    // Some drives keep only what they have read ahead.
    let beyond = Size::kib(8);
    let times = follow_ups(reader, beyond).await?;
    let [quick, usual] = [0.1, 0.5].map(|share| quantile(times.iter().copied(), share));
    let alike = |&quick: &Span| quick < SLOWEST_HIT && usual < Some(quick + HIT_SCATTER);
    Ok((quick.filter(alike), beyond))
}

/// Finds whether there is a cache, and how many reads it remembers.
pub async fn measure_entries(reader: &mut Reader) -> Result<(), Refusal> {
    let (hit, beyond) = measure_hit(reader).await?;
    reader.cache = Cache { hit, ..Cache::default() };
    let mut count = 24;
    while reader.cache.hit.is_some() {
        reader.cache.entries = remembered(reader, count, beyond).await?;
        if reader.cache.entries + 2 < count {
            reader.cache.entries =
                reader.cache.entries.max(remembered(reader, count, beyond).await?).max(1);
            break;
        } else if count == MOST_ENTRIES {
            break;
        }
        count = MOST_ENTRIES.min(count * 3);
    }
    reader.cache.surprises = 0;
    Ok(())
}

/// A random sector with another `apart` from it.
fn pair(reader: &mut Reader, apart: Size) -> DeviceOffset {
    reader.anywhere().min(reader.shape.whole().end() - apart - reader.shape.sector)
}

/// The times of reads that lie `beyond` the read before.
async fn follow_ups(reader: &mut Reader, beyond: Size) -> Result<Vec<Span>, Refusal> {
    let mut times = Vec::new();
    for _ in 0..24 {
        let offset = pair(reader, beyond);
        reader.sector(offset).await?;
        if beyond > Size::ZERO {
            // Without a cache the times must scatter, as they would not in a steady rhythm.
            let pause = Span::millis(18) * reader.random.f64();
            reader.pause(Span::millis(1) + pause).await;
        }
        times.extend(reader.sector(offset + beyond).await?.map(|read| read.took));
    }
    Ok(times)
}

/// Reads `count` sectors, and then `beyond` each, newest first, for as long as those are hits.
async fn remembered(reader: &mut Reader, count: usize, beyond: Size) -> Result<usize, Refusal> {
    let mut offsets: Vec<_> = (0..count).map(|_| pair(reader, beyond)).collect();
    offsets.sort();
    for &offset in offsets.iter().rev() {
        reader.sector(offset).await?;
        reader.pause(if beyond > Size::ZERO { Span::millis(1) } else { Span::ZERO }).await;
    }
    let mut deepest = 0;
    for (depth, &offset) in offsets.iter().enumerate() {
        // A late hit looks like a miss, so one miss does not end it.
        if reader.sector(offset + beyond).await?.is_none_or(|read| read.is_cached) {
            deepest = depth + 1;
        } else if depth >= deepest + 3 {
            break;
        }
    }
    Ok(deepest)
}

/// Finds how far an idle drive reads on, to within a sixteenth.
pub async fn measure_look_ahead(reader: &mut Reader, period: Span) -> Result<(), Refusal> {
    let before = reader.cache;
    let limit = LOOK_AHEAD_LIMITS.1.min(reader.shape.size * 0.25);
    let (mut near, mut far) = (Size::ZERO, LOOK_AHEAD_LIMITS.0);
    while reader.cache.hit.is_some() && far <= limit && reads_on(reader, far, period).await? {
        (near, far) = (far, far * 4.0);
    }
    far = far.min(limit);
    while near > Size::ZERO && far > near * (17.0 / 16.0) {
        let middle = near + (far - near) * 0.5;
        *(if reads_on(reader, middle, period).await? { &mut near } else { &mut far }) = middle;
    }
    // The hits that it looked for are no sign of more entries.
    let look_ahead = if near > Size::ZERO { far } else { Size::ZERO };
    reader.cache = Cache { look_ahead, ..before };
    Ok(())
}

/// The majority of three tries, since a hit can be late and a miss can be lucky.
async fn reads_on(reader: &mut Reader, distance: Size, period: Span) -> Result<bool, Refusal> {
    // Tracks hold more than this on any drive with megabytes of look-ahead.
    let turns = 3.0 + distance / Size::kib(400);
    let (mut hits, mut misses) = (0, 0);
    while hits < 2 && misses < 2 {
        let from = reader.anywhere().min(reader.shape.whole().end() - distance * 2.0);
        let scatter = reader.random.f64();
        reader.sector(reader.align(from)).await?;
        reader.pause(period * (turns + scatter)).await;
        let slowest = reader.cache.hit.unwrap_or_default() + RESTED_HIT_SCATTER;
        match reader.sector(reader.align(from + distance)).await? {
            Some(read) if read.took >= slowest => misses += 1,
            _ => hits += 1,
        }
    }
    Ok(hits == 2)
}
