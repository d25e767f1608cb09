//! Timed reads, with a record of what the drive may have cached.

use std::collections::VecDeque;

use super::cache::Cache;
use super::probe::{Probe, Timing};
use super::{LONGEST_READ, Refusal};
use crate::drive::DeviceShape;
use crate::units::{DeviceOffset, Extent, Size, Span, Time};

/// A drive that fails this many reads needs rescuing, not exercise.
const FAILURE_LIMIT: u32 = 32;
/// A drive may keep what passed before a sector, up to a track of it.
const READ_BEHIND: Size = Size::mib(2);

pub struct Reader<'a> {
    probe: &'a mut dyn Probe,
    pub shape: DeviceShape,
    pub random: fastrand::Rng,
    pub cache: Cache,
    pub reads: u64,
    failures: u32,
    /// The reads that the cache may remember, newest first.
    recent: VecDeque<DeviceOffset>,
}

impl<'a> Reader<'a> {
    pub fn new(probe: &'a mut dyn Probe, seed: u64) -> Self {
        Self {
            shape: probe.shape(),
            probe,
            random: fastrand::Rng::with_seed(seed),
            cache: Cache::default(),
            reads: 0,
            failures: 0,
            recent: VecDeque::new(),
        }
    }

    pub fn now(&self) -> Time {
        self.probe.now()
    }

    pub fn wait_until(&mut self, time: Time) {
        self.probe.wait_until(time);
    }

    pub fn pause(&mut self, span: Span) {
        self.wait_until(self.now() + span);
    }

    pub fn align(&self, offset: DeviceOffset) -> DeviceOffset {
        DeviceOffset(offset.0 - offset.0 % self.shape.sector.0)
    }

    pub fn anywhere(&mut self) -> DeviceOffset {
        let offset = DeviceOffset(self.random.u64(..self.shape.size.0));
        self.align(offset)
    }

    /// None if the read failed.
    pub fn read(&mut self, extent: Extent) -> Result<Option<Timing>, Refusal> {
        assert!(extent.len <= LONGEST_READ);
        self.reads += 1;
        match self.probe.read(extent) {
            Ok(timing) => {
                if self.cache.answered(timing) {
                    // A hit may make its entry the newest, but it pushes none out.
                    let entry =
                        self.recent.iter().position(|&read| self.shadows(read, extent.start));
                    entry.and_then(|index| self.recent.remove(index));
                }
                self.recent.push_front(extent.start);
                self.recent.truncate(self.cache.turnover());
                Ok(Some(timing))
            }
            Err(cause) if self.failures + 1 >= FAILURE_LIMIT => {
                Err(Refusal::Unreadable { failures: FAILURE_LIMIT, cause })
            }
            Err(_) => {
                self.failures += 1;
                Ok(None)
            }
        }
    }

    pub fn sector(&mut self, offset: DeviceOffset) -> Result<Option<Timing>, Refusal> {
        self.read(Extent::new(offset, self.shape.sector))
    }

    /// None if the read failed, or says nothing of the platter because the cache answered it.
    pub fn uncached_sector(&mut self, offset: DeviceOffset) -> Result<Option<Timing>, Refusal> {
        Ok(self.sector(offset)?.filter(|timing| !self.cache.answered(*timing)))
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

    /// Pushes the oldest entry out of the cache, with a read that needs only a short seek.
    pub fn displace(&mut self) -> Result<(), Refusal> {
        let step = Size(self.random.u64(READ_BEHIND.0..2 * READ_BEHIND.0));
        let below = self.recent.front().filter(|last| last.0 >= step.0).map(|&last| last - step);
        let offset = match below.filter(|&offset| !self.may_be_cached(offset)) {
            Some(offset) => self.align(offset),
            None => self.anywhere(),
        };
        let oldest = self.recent.back().copied();
        if self.uncached_sector(offset)?.is_none() && self.recent.back().copied() == oldest {
            // Even on a drive whose cache holds most of it, waiting for a turnover must end.
            self.recent.pop_back();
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
