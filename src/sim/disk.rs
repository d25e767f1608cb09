//! The simulated disk's firmware: its queue, caches and faults.

use std::collections::VecDeque;
use std::f64::consts::TAU;

use rustix::io::Errno;

use super::cache::ReadCache;
use super::mechanics::Mechanics;
use super::media::Media;
use super::spec::{DiskSpec, QueueOrder};
use crate::drive::{Command, Completion, Kind, Operation, Outcome};
use crate::units::{DeviceOffset, Extent, Size, Span, Time, Turns};

/// The turns that the drive spends rereading a bad sector before it gives up.
const RETRY_TURNS: f64 = 8.0;
/// How many commands the drive chooses among, as with SATA's native queue.
const QUEUE_DEPTH: usize = 32;
/// A command that has waited this long goes next.
const QUEUE_TIMEOUT: Span = Span::secs(1);
/// The most separate writes that the cache holds.
const DIRTY_LIMIT: usize = 64;

/// What the disk has been asked to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub commands: u64,
    pub read: Size,
    pub written: Size,
    pub flushes: u64,
    pub failed_reads: u64,
    /// The most commands that it has held at once.
    pub deepest_queue: usize,
}

/// Reading on after a read. It yields at once to any command that needs the head.
#[derive(Clone, Copy)]
struct LookAhead {
    position: DeviceOffset,
    at: Time,
    limit: DeviceOffset,
}

pub struct SimDisk {
    /// Its speed, noise and layout may be changed between commands.
    pub spec: DiskSpec,
    pub media: Media,
    pub tally: Tally,
    mechanics: Mechanics,
    cache: ReadCache,
    look_ahead: Option<LookAhead>,
    /// Cached writes that have yet to reach the platter.
    dirty: Vec<Extent>,
    /// Commands, each with the time from which the drive can act on it.
    waiting: VecDeque<(Time, Command)>,
    /// Completions in the order, and with the times, of their reports.
    finished: VecDeque<(Time, Completion)>,
    free_at: Time,
    bad: Vec<Extent>,
    failure: Option<Errno>,
    random: fastrand::Rng,
}

impl SimDisk {
    pub fn new(spec: DiskSpec, media: Media, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        Self {
            mechanics: Mechanics::new(&spec, Turns(random.f64())),
            cache: ReadCache::new(spec.cache_segments, spec.look_ahead),
            spec,
            media,
            tally: Tally::default(),
            look_ahead: None,
            dirty: Vec::new(),
            waiting: VecDeque::new(),
            finished: VecDeque::new(),
            free_at: Time(0),
            bad: Vec::new(),
            failure: None,
            random,
        }
    }

    /// Makes reads of `extent` fail, until it is written.
    pub fn spoil(&mut self, extent: Extent) {
        self.bad.push(extent);
    }

    /// Makes every command fail with `failure`, as when the cable is pulled, or work again.
    pub fn fail_all(&mut self, failure: Option<Errno>) {
        self.failure = failure;
    }

    pub fn submit(&mut self, now: Time, command: Command) {
        self.run_until(now);
        self.waiting.push_back((now + self.spec.overhead, command));
        self.tally.commands += 1;
        let held = self.waiting.len() + self.finished.len();
        self.tally.deepest_queue = self.tally.deepest_queue.max(held);
    }

    /// When `poll_completion` should next be called. It need not yield anything then.
    pub fn next_event(&self) -> Option<Time> {
        let report = self.finished.front().map(|(at, _)| *at);
        let start = self.waiting.front().map(|(ready, _)| self.free_at.max(*ready));
        report.into_iter().chain(start).min()
    }

    pub fn poll_completion(&mut self, now: Time) -> Option<Completion> {
        self.run_until(now);
        if self.finished.front()?.0 > now {
            return None;
        }
        self.finished.pop_front().map(|(_, completion)| completion)
    }

    /// Starts everything that the drive would have started by `now`.
    fn run_until(&mut self, now: Time) {
        while self.free_at <= now {
            let ready = self.waiting.front().map(|(ready, _)| *ready);
            if !self.dirty.is_empty() && ready.is_none_or(|ready| ready > self.free_at) {
                self.free_at = self.write_back_one(self.free_at);
            } else if let Some(ready) = ready.filter(|ready| *ready <= now) {
                self.serve_next(self.free_at.max(ready));
            } else {
                break;
            }
        }
    }

    fn serve_next(&mut self, start: Time) {
        self.read_ahead_until(start);
        self.mechanics.spin_to(&self.spec, start);
        let (_, command) = self.waiting.remove(self.choose(start)).expect("it chose one");
        let (end, outcome) = self.serve(&command.operation, start);
        self.free_at = end;
        let noise = self.spec.noise;
        let mut report = end + self.exponential(noise.jitter);
        if self.random.f64() < noise.late_share {
            report += self.exponential(noise.late);
        }
        let report = self.finished.back().map_or(report, |(last, _)| report.max(*last));
        self.finished.push_back((report, Completion { id: command.id, outcome }));
    }

    fn choose(&self, now: Time) -> usize {
        let in_order = self.spec.queue == QueueOrder::Arrival || self.waiting.len() == 1;
        if in_order || now - self.waiting[0].0 > QUEUE_TIMEOUT {
            return 0;
        }
        let queue = self.waiting.iter().take(QUEUE_DEPTH).enumerate();
        queue
            .take_while(|(_, (ready, _))| *ready <= now)
            .min_by_key(|(_, (_, command))| match command.operation {
                Operation::Read(extent) if !self.is_cached(extent) => {
                    self.reach(Kind::Read, extent, now)
                }
                Operation::Write(extent, _) if !self.has_room_for(extent) => {
                    self.reach(Kind::Write, extent, now)
                }
                _ => now,
            })
            .map_or(0, |(index, _)| index)
    }

    /// When the drive expects to reach `extent`. It allows for its own seek noise.
    fn reach(&self, kind: Kind, extent: Extent, now: Time) -> Time {
        if extent.start >= self.spec.shape.whole().end() {
            return now;
        }
        let mut seek = self.mechanics.seek(&self.spec, kind, extent.start);
        if seek > Span::ZERO {
            seek += self.spec.noise.seek * 2.0;
        }
        self.mechanics.reach(&self.spec, extent.start, now + seek)
    }

    fn is_cached(&self, extent: Extent) -> bool {
        self.cache.holds(extent) || self.stream_serving(extent).is_some()
    }

    fn has_room_for(&self, extent: Extent) -> bool {
        let held: Size = self.dirty.iter().map(|dirty| dirty.len).sum();
        held + extent.len <= self.spec.write_cache && self.dirty.len() < DIRTY_LIMIT
    }

    fn serve(&mut self, operation: &Operation, start: Time) -> (Time, Outcome) {
        let (extent, shape) = (operation.extent(), self.spec.shape);
        let aligned = (extent.start.0 | extent.len.0).is_multiple_of(shape.sector.0);
        let empty = extent.len == Size::ZERO && operation.kind() != Kind::Flush;
        if let Some(failure) = self.failure {
            return (start, Err(failure));
        } else if !aligned || empty || !shape.whole().covers(extent) {
            return (start, Err(Errno::INVAL));
        }
        let end = match operation.kind() {
            Kind::Read if self.bad.iter().any(|bad| bad.overlaps(extent)) => {
                self.tally.failed_reads += 1;
                let end = self.access(Kind::Read, extent, start);
                return (end + self.spec.period * RETRY_TURNS, Err(Errno::IO));
            }
            Kind::Read => self.read(extent, start),
            Kind::Write => self.write(extent, start),
            Kind::Zero => start,
            Kind::Flush => {
                self.tally.flushes += 1;
                (0..self.dirty.len()).fold(start, |time, _| self.write_back_one(time))
            }
        };
        if operation.kind().changes_data() {
            self.look_ahead = None;
            self.cache.forget(extent);
            self.remap(extent);
        }
        (end, self.media.apply(operation))
    }

    fn read(&mut self, extent: Extent, start: Time) -> Time {
        self.tally.read += extent.len;
        let over_bus = start + self.bus_time(extent.len);
        let limit = (extent.end() + self.spec.look_ahead).min(self.spec.shape.whole().end());
        let (position, at) = match self.stream_serving(extent) {
            Some(ahead) => {
                // Look-ahead that had reached its limit starts again only now.
                let from = if ahead.position < ahead.limit { ahead.at } else { start };
                let rest = Extent::between(ahead.position, extent.end());
                self.mechanics.stream(&self.spec, rest, from, start + Span::FOREVER)
            }
            None if self.cache.holds(extent) => return over_bus,
            None => {
                self.cache.begin(extent.start);
                (extent.end(), self.access(Kind::Read, extent, start))
            }
        };
        self.cache.extend_to(position);
        if self.spec.cache_segments > 0 && self.spec.look_ahead > Size::ZERO {
            self.look_ahead = Some(LookAhead { position, at, limit });
        }
        at.max(over_bus)
    }

    /// The look-ahead, if `extent` starts in what it has read.
    fn stream_serving(&self, extent: Extent) -> Option<LookAhead> {
        let newest = self.cache.newest()?;
        self.look_ahead.filter(|ahead| (newest.start..=ahead.position).contains(&extent.start))
    }

    fn read_ahead_until(&mut self, now: Time) {
        if let Some(ahead) = &mut self.look_ahead {
            let rest = Extent::between(ahead.position, ahead.limit);
            (ahead.position, ahead.at) = self.mechanics.stream(&self.spec, rest, ahead.at, now);
            self.cache.extend_to(ahead.position);
        }
    }

    fn write(&mut self, extent: Extent, mut time: Time) -> Time {
        self.tally.written += extent.len;
        if extent.len > self.spec.write_cache {
            return self.access(Kind::Write, extent, time);
        }
        // The bus fills the cache while the head empties it.
        let received = time + self.bus_time(extent.len);
        while !self.has_room_for(extent) {
            time = self.write_back_one(time);
        }
        self.dirty.push(extent);
        time.max(received)
    }

    fn write_back_one(&mut self, start: Time) -> Time {
        let nearest = (0..self.dirty.len())
            .min_by_key(|&index| self.reach(Kind::Write, self.dirty[index], start))
            .expect("something is dirty");
        let extent = self.dirty.remove(nearest);
        self.read_ahead_until(start);
        self.access(Kind::Write, extent, start)
    }

    /// Seeks to `extent` and transfers it. Returns the end.
    fn access(&mut self, kind: Kind, extent: Extent, start: Time) -> Time {
        self.look_ahead = None;
        let mut seek = self.mechanics.seek(&self.spec, kind, extent.start);
        if seek > Span::ZERO {
            let normal = (-2.0 * (1.0 - self.random.f64()).ln()).sqrt();
            seek += self.spec.noise.seek * (normal * (TAU * self.random.f64()).cos());
        }
        self.mechanics.transfer(&self.spec, extent, start + seek.max(Span::ZERO))
    }

    /// A write makes the drive remap the bad sectors under it.
    fn remap(&mut self, written: Extent) {
        let outside = self.bad.iter().flat_map(|bad| {
            let before = Extent::between(bad.start, bad.end().min(written.start));
            [before, Extent::between(bad.start.max(written.end()), bad.end())]
        });
        self.bad = outside.filter(|part| part.len > Size::ZERO).collect();
    }

    fn bus_time(&self, len: Size) -> Span {
        self.spec.bus_per_mib * (len / Size::mib(1))
    }

    fn exponential(&mut self, mean: Span) -> Span {
        mean * -(1.0 - self.random.f64()).ln()
    }
}
