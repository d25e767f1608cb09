//! Timed reads, with a record of what the drive may have cached.

use std::collections::VecDeque;

use rustix::io::Errno;

use super::cache::Cache;
use super::line::{Line, Need, Shared, suspend};
use super::probe::{Burst, Overheard, Timing};
use super::traffic::Traffic;
use super::{LONGEST_READ, Refusal};
use crate::drive::DeviceShape;
use crate::units::{DeviceOffset, Extent, Size, Span, Time};

/// A drive that fails this many reads needs rescuing, not exercise. Under a mount, each failure
/// also holds up the foreground for seconds.
const FAILURE_LIMITS: (u32, u32) = (32, 4);
/// A drive may keep what passed before a sector, up to a track of it.
const READ_BEHIND: Size = Size::mib(2);
/// Under a mount, a burst should hold the disk for about this long, with this many reads.
const BURST: Span = Span::millis(50);
const WIDTHS: (usize, usize) = (3, 16);
/// The end of a longer read is blurred by copying and by zero-latency access.
const SHORT_READ: Size = Size::kib(32);
const HEARD_LIMIT: usize = 256;

/// A read that succeeded.
#[derive(Clone, Copy, Debug)]
pub struct Read {
    pub timing: Timing,
    /// As if it had been sent to an idle drive: without any wait behind the read before.
    pub took: Span,
    /// If so, it says nothing of the platter.
    pub is_cached: bool,
}

pub struct Reader {
    line: Shared<Line>,
    pub shape: DeviceShape,
    /// Whether a mount uses the drive between bursts, and the drive may be writing back its cache.
    pub is_mounted: bool,
    pub random: fastrand::Rng,
    pub cache: Cache,
    pub traffic: Traffic,
    /// The mount's latest short reads from the platter: where and when each ended.
    pub heard: VecDeque<(DeviceOffset, Time)>,
    /// How many of the mount's commands have been overheard.
    pub overheard: u64,
    pub reads: u64,
    /// How many reads a burst should have, if the drive chooses their order.
    pub width: usize,
    /// How long the latest burst waited for its turn.
    pub wait: Span,
    /// Where reads have failed.
    failed: Vec<DeviceOffset>,
    /// The reads that the cache may remember, newest first.
    recent: VecDeque<DeviceOffset>,
    /// When a read of the mount's last pushed an entry out of the cache.
    last_displaced: Option<Time>,
}

impl Reader {
    pub fn new(line: Shared<Line>, shape: DeviceShape, is_mounted: bool, seed: u64) -> Self {
        Self {
            line,
            shape,
            is_mounted,
            random: fastrand::Rng::with_seed(seed),
            cache: Cache::default(),
            traffic: Traffic::new(shape.size),
            heard: VecDeque::new(),
            overheard: 0,
            reads: 0,
            width: if is_mounted { WIDTHS.1 / 2 } else { 1 },
            wait: Span::ZERO,
            failed: Vec::new(),
            recent: VecDeque::new(),
            last_displaced: None,
        }
    }

    pub fn now(&self) -> Time {
        self.line.get().now
    }

    pub async fn await_need(&mut self, need: Need) {
        self.line.get().need = Some(need);
        suspend().await;
        let overheard = std::mem::take(&mut self.line.get().overheard);
        overheard.into_iter().for_each(|command| self.overhear(command));
    }

    pub async fn pause(&mut self, span: Span) {
        self.await_need(Need::Until(self.now() + span)).await;
    }

    /// Breaks up a long calculation, which would hold up a mount's requests.
    pub async fn give_way(&mut self) {
        if self.is_mounted {
            self.pause(Span::millis(1)).await;
        }
    }

    pub fn align(&self, offset: DeviceOffset) -> DeviceOffset {
        DeviceOffset(offset.0 - offset.0 % self.shape.sector.0)
    }

    pub fn anywhere(&mut self) -> DeviceOffset {
        let offset = DeviceOffset(self.random.u64(..self.shape.size.0));
        self.align(offset)
    }

    /// Gives None for a read that failed or was left out.
    pub async fn burst(
        &mut self,
        reads: &[Extent],
        overlap: usize,
    ) -> Result<Vec<Option<Read>>, Refusal> {
        assert!(!reads.is_empty() && reads.iter().all(|read| read.len <= LONGEST_READ));
        let asked = self.now();
        self.await_need(Need::Reads(Burst { reads: reads.to_vec(), overlap })).await;
        let timings = self.line.get().answer.take().expect("a burst is answered");
        self.reads += reads.len() as u64;
        let limit = if self.is_mounted { FAILURE_LIMITS.1 } else { FAILURE_LIMITS.0 };
        for (read, timing) in reads.iter().zip(&timings) {
            let Some(cause) = timing.err().filter(|cause| *cause != Errno::CANCELED) else {
                continue;
            };
            self.failed.push(read.start);
            if self.failed.len() >= limit as usize {
                return Err(Refusal::Unreadable { failures: limit, cause });
            }
        }
        let mut ended: Vec<(Timing, usize)> = timings
            .iter()
            .zip(0..)
            .filter_map(|(timing, index)| Some((timing.ok()?, index)))
            .collect();
        ended.sort_by_key(|(timing, _)| timing.done);
        let (mut results, mut before) = (vec![None; reads.len()], None);
        for &(timing, index) in &ended {
            let began = before
                .map_or(timing.sent, |done: Time| timing.sent.max(done - self.cache.round_trip()));
            let took = timing.done - began;
            let is_cached = self.cache.answers_in(took);
            // Behind another read, completions that the host saw late would pass for hits.
            if began == timing.sent && !self.may_be_cached(reads[index].start) {
                self.cache.note_expected_miss(is_cached);
            }
            self.traffic.note_time(timing.took());
            self.remember(reads[index].start, is_cached);
            (results[index], before) = (Some(Read { timing, took, is_cached }), Some(timing.done));
        }
        if let Some((sent, done)) = ended.iter().map(|(timing, _)| timing.sent).min().zip(before) {
            self.wait = sent - asked;
            if self.is_mounted && overlap >= self.width {
                let width = if done - sent > BURST { self.width - 1 } else { self.width + 1 };
                self.width = width.clamp(WIDTHS.0, WIDTHS.1);
            }
        }
        Ok(results)
    }

    pub async fn sectors(
        &mut self,
        offsets: &[DeviceOffset],
        overlap: usize,
    ) -> Result<Vec<Option<Read>>, Refusal> {
        let sector = self.shape.sector;
        let reads: Vec<Extent> = offsets.iter().map(|&start| Extent::new(start, sector)).collect();
        self.burst(&reads, overlap).await
    }

    /// None if the read failed.
    pub async fn sector(&mut self, offset: DeviceOffset) -> Result<Option<Read>, Refusal> {
        Ok(self.sectors(&[offset], 1).await?[0])
    }

    pub fn has_failed(&self, offset: DeviceOffset) -> bool {
        self.failed.contains(&offset)
    }

    /// The overlap with which each read goes straight on from the one before. A drive that was left
    /// idle for a moment would go to write back its cache.
    pub fn chained(&self) -> usize {
        if self.is_mounted { 2 } else { 1 }
    }

    fn remember(&mut self, offset: DeviceOffset, was_cached: bool) {
        if was_cached {
            // A hit may make its entry the newest, but it pushes none out.
            let entry = self.recent.iter().position(|&read| self.shadows(read, offset));
            entry.and_then(|index| self.recent.remove(index));
        }
        self.recent.push_front(offset);
        self.recent.truncate(self.cache.turnover());
    }

    fn overhear(&mut self, Overheard { extent, is_read, timing }: Overheard) {
        self.overheard += 1;
        let is_short = extent.len <= SHORT_READ;
        let streams = is_read && self.recent.contains(&extent.start);
        if is_short {
            self.traffic.note_time(timing.took());
        }
        if !streams {
            self.traffic.note_request(extent.end() - Size(1));
        }
        if !is_read {
            return;
        }
        let is_cached = streams || self.cache.answers_in(timing.took());
        if !is_cached {
            self.last_displaced = Some(timing.done);
            if is_short && !self.may_be_cached(extent.start) {
                self.heard.drain(..usize::from(self.heard.len() == HEARD_LIMIT));
                self.heard.push_back((extent.end(), timing.done));
            }
        }
        self.remember(extent.end(), is_cached);
    }

    /// Whether a read at `read` could leave `offset` in the cache.
    pub fn shadows(&self, read: DeviceOffset, offset: DeviceOffset) -> bool {
        read <= offset + READ_BEHIND && offset <= read + self.cache.look_ahead + READ_BEHIND
    }

    pub fn may_be_cached(&self, offset: DeviceOffset) -> bool {
        self.recent.iter().any(|&read| self.shadows(read, offset))
    }

    /// Look-ahead gets no further than this before the next read calls the head away.
    pub fn is_surely_cached(&self, offset: DeviceOffset) -> bool {
        let reach = self.cache.look_ahead.min(Size::kib(16));
        self.recent.iter().any(|&read| (read..=read + reach).contains(&offset))
    }

    /// Pushes the oldest entries out of the cache, with reads that need only short seeks. If a
    /// mount's reads are doing that anyway, it waits for them.
    pub async fn displace(&mut self) -> Result<(), Refusal> {
        const BRISK: Span = Span::millis(100);
        if self.last_displaced.is_some_and(|last| self.now() - last < BRISK * 2.0) {
            self.pause(BRISK).await;
            return Ok(());
        }
        let (mut offsets, mut last) = (Vec::new(), self.recent.front().copied());
        for _ in 0..self.width {
            let step = Size(self.random.u64(READ_BEHIND.0..2 * READ_BEHIND.0));
            let below = last.filter(|last| last.0 >= step.0).map(|last| last - step);
            last = Some(match below.filter(|&offset| !self.may_be_cached(offset)) {
                Some(offset) => self.align(offset),
                None => self.anywhere(),
            });
            offsets.extend(last);
        }
        let oldest = self.recent.back().copied();
        let reads = self.sectors(&offsets, self.width).await?;
        if reads.iter().flatten().all(|read| read.is_cached)
            && self.recent.back().copied() == oldest
        {
            // Even on a drive whose cache holds most of it, waiting for a turnover must end.
            self.recent.pop_back();
        }
        Ok(())
    }

    /// Waits until the cache has forgotten the reads of `offsets`. A load that keeps reading one
    /// of them would keep it there, so the wait has an end.
    pub async fn forget(&mut self, offsets: &[DeviceOffset]) -> Result<(), Refusal> {
        for _ in 0..2 * self.cache.turnover() {
            if !offsets.iter().any(|offset| self.recent.contains(offset)) {
                break;
            }
            self.displace().await?;
        }
        Ok(())
    }
}

/// The value that `share` of `values` lie below. None if there are none.
pub fn quantile<T: PartialOrd + Copy>(
    values: impl IntoIterator<Item = T>,
    share: f64,
) -> Option<T> {
    let mut values: Vec<T> = values.into_iter().collect();
    values.sort_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
    values.get((values.len() as f64 * share) as usize).or(values.last()).copied()
}
