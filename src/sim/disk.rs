//! The simulated disk's firmware: its queue, caches and faults.

use std::collections::VecDeque;
use std::f64::consts::TAU;

use rustix::io::Errno;

use super::cache::ReadCache;
use super::defects::{Defect, Defects};
use super::firmware::{Destage, Firmware};
use super::mechanics::Mechanics;
use super::media::Media;
use super::media_cache::{self, MediaCache};
use super::spec::{DiskSpec, QueueOrder};
use super::write_cache::WriteCache;
use crate::drive::geometry::Track;
use crate::drive::{Command, Completion, Kind, Operation, Outcome};
use crate::units::{DeviceOffset, Extent, Size, Span, Time, Turns};

/// How many commands the drive chooses among, as with SATA's native queue.
const QUEUE_DEPTH: usize = 32;
/// A command that has waited this long goes next.
const QUEUE_TIMEOUT: Span = Span::secs(1);
/// The media cache is cleaned after this long without a command.
const CLEANING_DELAY: Span = Span::millis(100);

/// What the disk has been asked to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub commands: u64,
    pub read: Size,
    pub written: Size,
    pub flushes: u64,
    pub failed_reads: u64,
    /// How often a command found the heads parked.
    pub unparkings: u64,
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
    pub defects: Defects,
    mechanics: Mechanics,
    cache: ReadCache,
    look_ahead: Option<LookAhead>,
    write_cache: WriteCache,
    media_cache: MediaCache,
    /// How far the drive's own scan has got.
    scanned: Size,
    /// Commands, each with the time from which the drive can act on it.
    waiting: VecDeque<(Time, Command)>,
    /// Completions in the order, and with the times, of their reports.
    finished: VecDeque<(Time, Completion)>,
    free_at: Time,
    /// When the last command ended.
    idle_since: Time,
    /// A flush is not a queued command, so nothing is taken while it lasts.
    flushed_at: Time,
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
            write_cache: WriteCache::default(),
            media_cache: MediaCache::default(),
            scanned: Size::ZERO,
            waiting: VecDeque::new(),
            finished: VecDeque::new(),
            free_at: Time(0),
            idle_since: Time(0),
            flushed_at: Time(0),
            defects: Defects::default(),
            failure: None,
            random,
        }
    }

    /// Makes reads of `extent` fail, until it is written.
    pub fn spoil(&mut self, extent: Extent) {
        self.defects.add(Defect::bad(extent));
    }

    /// Makes every command fail with `failure`, as when the cable is pulled, or work again.
    pub fn fail_all(&mut self, failure: Option<Errno>) {
        self.failure = failure;
    }

    /// Drops every command, and with `Media::Memory` undoes the writes that are only in the cache.
    /// The disk can be used again at once.
    pub fn cut_power(&mut self, now: Time) {
        self.run_until(now);
        self.write_cache.lose(&mut self.media);
        self.cache.forget(self.spec.shape.whole());
        self.waiting.clear();
        self.finished.clear();
        (self.look_ahead, self.free_at, self.idle_since, self.flushed_at) = (None, now, now, now);
    }

    pub fn submit(&mut self, now: Time, command: Command) {
        self.run_until(now);
        let ready = now + self.spec.overhead;
        if self.caches_at_once(&command.operation, ready) {
            self.read_ahead_until(ready);
            let (end, outcome) = self.serve(&command.operation, ready);
            self.idle_since = self.idle_since.max(end);
            let report = end + self.reporting_delay();
            let place = self.finished.partition_point(|(at, _)| *at <= report);
            self.finished.insert(place, (report, Completion { id: command.id, outcome }));
        } else {
            self.waiting.push_back((ready, command));
        }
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

    /// Whether the write cache takes `operation` without waiting for the head.
    fn caches_at_once(&self, operation: &Operation, ready: Time) -> bool {
        let Operation::Write(extent, _) = operation else { return false };
        let holds_back = |earlier: &Operation| {
            earlier.kind() == Kind::Flush || earlier.extent().overlaps(*extent)
        };
        self.spec.firmware.caches_while_busy
            && self.free_at > ready
            && self.flushed_at <= ready
            && self.write_cache.has_room_for(*extent, &self.spec)
            && !self.waiting.iter().any(|(_, earlier)| holds_back(&earlier.operation))
    }

    /// Starts everything that the drive would have started by `now`.
    fn run_until(&mut self, now: Time) {
        while self.free_at <= now {
            let command = self.waiting.front().map(|(ready, _)| self.free_at.max(*ready));
            let goes_first = |&(at, is_urgent): &(Time, bool)| {
                at <= now && command.is_none_or(|start| at < start || (is_urgent && at == start))
            };
            let when_free = |(at, is_urgent): (Time, bool)| (at.max(self.free_at), is_urgent);
            let destage = self.write_cache.due(self.spec.firmware.destage).map(when_free);
            let cleaning = (self.media_cache.count() > 0)
                .then(|| when_free((self.idle_since + CLEANING_DELAY, false)));
            if let Some((at, is_burst)) = destage.filter(goes_first) {
                if is_burst {
                    self.write_cache.begin_burst(at);
                }
                self.free_at = self.write_back_one(at);
            } else if let Some((at, _)) = cleaning.filter(goes_first) {
                self.free_at = self.clean_one(at);
            } else if let Some(start) = command.filter(|start| *start <= now) {
                self.serve_next(start);
            } else {
                break;
            }
        }
    }

    fn serve_next(&mut self, start: Time) {
        self.read_ahead_until(start);
        self.mechanics.spin_to(&self.spec, start);
        let start = start + self.wake(start);
        let Some(index) = self.choose(start) else {
            return self.free_at = self.write_back_one(start);
        };
        let (_, command) = self.waiting.remove(index).expect("it chose one");
        let (end, outcome) = self.serve(&command.operation, start);
        (self.free_at, self.idle_since) = (end, end);
        let report = end + self.reporting_delay();
        let report = self.finished.back().map_or(report, |(last, _)| report.max(*last));
        self.finished.push_back((report, Completion { id: command.id, outcome }));
    }

    fn reporting_delay(&mut self) -> Span {
        let noise = self.spec.noise;
        let usual = self.exponential(noise.jitter);
        if self.random.f64() < noise.late_share {
            usual + self.exponential(noise.late)
        } else {
            usual
        }
    }

    /// Ends what the drive took up while it had no command. Returns how long that takes.
    fn wake(&mut self, now: Time) -> Span {
        let (firmware, idle) = (self.spec.firmware, now - self.idle_since.max(self.free_at));
        let (offset, delay) = if firmware.parking.is_some_and(|after| idle > after) {
            self.tally.unparkings += 1;
            (Size::ZERO, Firmware::UNPARKING)
        } else if let Some(after) = firmware.media_scan.filter(|after| idle > *after) {
            // It reads a track in each turn, and finishes the one that it is on.
            let turns = (idle - after) / self.spec.period;
            self.scanned += self.mechanics.head.turn_size * turns.ceil();
            self.scanned.0 %= self.spec.shape.size.0;
            (self.scanned, self.spec.period * (turns.ceil() - turns))
        } else {
            return Span::ZERO;
        };
        self.mechanics.head = self.spec.track_of(DeviceOffset(0) + offset);
        self.look_ahead = None;
        delay
    }

    /// The waiting command that goes next, or None if a cached write goes before it.
    fn choose(&self, now: Time) -> Option<usize> {
        let competes = self.spec.firmware.destage == Destage::Positioning;
        let in_order = self.spec.queue == QueueOrder::Arrival || self.waiting.len() == 1;
        if (in_order && !competes) || now - self.waiting[0].0 > QUEUE_TIMEOUT {
            return Some(0);
        }
        let queue = self.waiting.iter().take(if in_order { 1 } else { QUEUE_DEPTH });
        let reaches = queue.take_while(|(ready, _)| *ready <= now).map(|(_, command)| {
            let (kind, extent) = (command.operation.kind(), command.operation.extent());
            let needs_head = match command.operation {
                Operation::Read(_) => !self.is_cached(extent),
                Operation::Write(..) => !self.write_cache.has_room_for(extent, &self.spec),
                Operation::Zero(_) | Operation::Flush => false,
            };
            match self.spec.layout.track_of(extent.start) {
                Some(track) if needs_head => self.reach(kind, &track, extent.start, now),
                _ => now,
            }
        });
        let (reach, index) = reaches.zip(0..).min().expect("the first is ready");
        let cached = competes.then(|| self.nearest_dirty(now)).flatten();
        cached.is_none_or(|(cached, _)| reach <= cached).then_some(index)
    }

    /// When the drive expects to reach `offset`. It allows for its own seek noise.
    fn reach(&self, kind: Kind, track: &Track, offset: DeviceOffset, now: Time) -> Time {
        let mut seek = self.mechanics.seek(&self.spec, kind, track);
        if seek > Span::ZERO {
            seek += self.spec.noise.seek * 2.0;
        }
        self.mechanics.next_pass(track.angle_of(offset), now + seek)
    }

    /// When the head can first reach a cached write, and which that is.
    fn nearest_dirty(&self, now: Time) -> Option<(Time, usize)> {
        let dirty = self.write_cache.dirty().iter();
        dirty.map(|own| self.reach(Kind::Write, &own.track, own.extent.start, now)).zip(0..).min()
    }

    fn is_cached(&self, extent: Extent) -> bool {
        self.cache.holds(extent)
            || self.write_cache.holds(extent)
            || self.stream_serving(extent).is_some()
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
        let defect = match operation.kind() {
            Kind::Read => self.defects.met_by_read(extent),
            Kind::Write => self.defects.met_by_write(extent),
            Kind::Zero | Kind::Flush => None,
        };
        if let Some(Defect { retry, is_readable, .. }) = defect {
            self.tally.failed_reads += u64::from(!is_readable);
            let end = self.access(Kind::Read, extent, start) + retry;
            return (end, if is_readable { self.media.apply(operation) } else { Err(Errno::IO) });
        }
        let end = match operation.kind() {
            Kind::Read => self.read(extent, start),
            Kind::Write => self.write(extent, start),
            Kind::Zero => {
                self.write_cache.forget(extent, &self.spec);
                start
            }
            Kind::Flush => {
                self.tally.flushes += 1;
                let count = self.write_cache.dirty().len();
                self.flushed_at = (0..count).fold(start, |time, _| self.write_back_one(time));
                self.flushed_at
            }
        };
        if operation.kind().changes_data() {
            self.look_ahead = None;
            self.cache.forget(extent);
            self.defects.remap(extent);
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
            None if self.cache.holds(extent) || self.write_cache.holds(extent) => return over_bus,
            None if self.media_cache.place_of(extent) != extent => {
                return self.access(Kind::Read, self.media_cache.place_of(extent), start);
            }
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
            self.write_cache.forget(extent, &self.spec);
            return self.write_to_platter(extent, time);
        }
        // The bus fills the cache while the head empties it.
        let received = time + self.bus_time(extent.len);
        while !self.write_cache.has_room_for(extent, &self.spec) {
            time = self.write_back_one(time);
        }
        self.write_cache.insert(time, extent, &self.spec, &mut self.media);
        time.max(received)
    }

    fn write_back_one(&mut self, start: Time) -> Time {
        let (_, nearest) = self.nearest_dirty(start).expect("something is dirty");
        let extent = self.write_cache.take(nearest);
        self.read_ahead_until(start);
        self.write_to_platter(extent, start)
    }

    fn write_to_platter(&mut self, mut extent: Extent, mut time: Time) -> Time {
        self.media_cache.forget(extent);
        let takes_it = extent.len <= media_cache::LONGEST;
        if let Some(own) = self.spec.firmware.media_cache.filter(|_| takes_it) {
            if self.media_cache.count() >= own.entries {
                time = self.clean_one(time);
            }
            extent = self.media_cache.admit(extent, &self.mechanics.head, own, &self.spec);
        }
        self.access(Kind::Write, extent, time)
    }

    /// Writes home one stretch of the media cache.
    fn clean_one(&mut self, mut time: Time) -> Time {
        let band = self.spec.firmware.media_cache.and_then(|own| own.band);
        let Some(stretch) = self.media_cache.clean(band, self.spec.shape.whole()) else {
            return time;
        };
        self.read_ahead_until(time);
        if band.is_some() {
            time = self.access(Kind::Read, stretch, time);
        }
        self.access(Kind::Write, stretch, time)
    }

    /// Seeks to `extent` and transfers it. Returns the end.
    fn access(&mut self, kind: Kind, extent: Extent, start: Time) -> Time {
        self.look_ahead = None;
        let mut seek = self.mechanics.seek(&self.spec, kind, &self.spec.track_of(extent.start));
        if seek > Span::ZERO {
            let normal = (-2.0 * (1.0 - self.random.f64()).ln()).sqrt();
            seek += self.spec.noise.seek * (normal * (TAU * self.random.f64()).cos());
        }
        self.mechanics.transfer(&self.spec, extent, start + seek.max(Span::ZERO))
    }

    fn bus_time(&self, len: Size) -> Span {
        self.spec.bus_per_mib * (len / Size::mib(1))
    }

    fn exponential(&mut self, mean: Span) -> Span {
        mean * -(1.0 - self.random.f64()).ln()
    }
}
