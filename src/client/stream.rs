//! Reads ranges and files with the disk's spare time.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::file::{self, SourceFile};
use super::reading::Reading;
use super::units::{ReadId, Unit, Units, Via};
use super::{Client, Error, Refusal};
use crate::host::extents;
use crate::host::mount_table::Mount;
use crate::protocol::connection::{Daemon, Deliveries, Orders};
use crate::protocol::stream::{
    Content, Delivery, EXTENTS_PER_STREAM, Order, Placement, Refused, Registration, StreamRequest,
    UNIT_LIMITS,
};
use crate::text::{cause, shown};

/// So many files are kept open. The others are found again by name.
const HELD_FILES: usize = 64;
/// Ordinary reads go in lots of at most this long and this much.
const LOT: (Duration, u64) = (Duration::from_millis(30), 8 << 20);
const ASK_AGAIN: Duration = Duration::from_millis(15);

/// Consecutive units that wait to be handed out.
#[derive(Debug)]
struct Run {
    id: ReadId,
    offset: u64,
    content: Content,
    via: Via,
}

/// Hands out each unit of what is registered with it exactly once, in any order. As an iterator
/// it waits for the next, and ends when nothing is left or the stream has failed.
///
/// While nobody takes the units, the daemon stops reading them. Dropping it aborts everything.
#[derive(Debug)]
pub struct Stream {
    daemon: Daemon,
    orders: Orders,
    deliveries: Deliveries,
    readings: HashMap<ReadId, Reading>,
    /// Each registration's reading, and its extents if it has been sent.
    tags: HashMap<u64, (ReadId, Option<usize>)>,
    /// Orders that wait for the daemon to have room.
    unsent: VecDeque<(u64, Order)>,
    extents: usize,
    ready: VecDeque<Run>,
    /// Readings that may have units of their own to make: at once, and with an I/O lease.
    makers: [BTreeSet<ReadId>; 2],
    ask_at: Instant,
    counter: u64,
    held_files: usize,
    journals_data: Option<bool>,
    /// That of the latest file.
    device: u64,
    paused: bool,
}

impl Client {
    /// Only root and the mount's owner may, since a stream can read every block.
    pub fn stream(&self) -> Result<Stream, Error> {
        let (orders, deliveries) = self.0.open_stream(false)?;
        let (readings, tags, unsent, ready, makers) = Default::default();
        Ok(Stream {
            daemon: self.0.clone(),
            orders,
            deliveries,
            readings,
            tags,
            unsent,
            extents: 0,
            ready,
            makers,
            ask_at: Instant::now(),
            counter: 0,
            held_files: 0,
            journals_data: None,
            device: self.0.mount.device,
            paused: false,
        })
    }
}

impl Stream {
    pub fn volume_bytes(&self) -> u64 {
        self.deliveries.volume_bytes
    }

    /// Registers bytes of the volume. Units are counted from the start of `range`.
    pub fn read_range(&mut self, range: Range<u64>, units: Units) -> Result<ReadId, Error> {
        self.validate(units)?;
        let (size, range) = (self.volume_bytes(), range.start..range.end.max(range.start));
        if range.end > size {
            return Err(self.misuse(Refused::Outside { offset: range.start, size }));
        }
        let whole = Placement { at: 0, volume: range.start, length: range.end - range.start };
        self.add(
            Reading::new(range, units.bytes, units.share, None),
            vec![vec![whole]],
            whole.length,
            units,
        )
    }

    /// Registers a file of this mount, as long as it is now, after writing back what is cached of it.
    /// What does not lie plainly on the volume, or changes meanwhile, takes ordinary reads.
    pub fn read_file(&mut self, path: impl AsRef<Path>, units: Units) -> Result<ReadId, Error> {
        self.validate(units)?;
        let complaint = |what: String| Error::Other(format!("{}: {what}", shown(path.as_ref())));
        let opened = std::path::absolute(&path).and_then(|path| {
            let file = file::open(&path)?;
            Ok((file.metadata()?, file, path))
        });
        let (metadata, file, path) = opened.map_err(|error| complaint(cause(error)))?;
        if !metadata.is_file() {
            return Err(complaint("it is not a regular file".into()));
        } else if metadata.dev() != self.device && !self.holds(&path) {
            return Err(complaint(format!("it is not on {}", shown(self.daemon.dir()))));
        } else if self.daemon.mount.is_export() {
            return self.read_range(0..metadata.len(), units);
        }
        self.device = metadata.dev();
        let (length, stretches) = (metadata.len(), self.map(&file, metadata.len(), units));
        let held = Some(file).filter(|_| self.held_files < HELD_FILES);
        let source = SourceFile::new(path, &metadata, held);
        let mut reading = Reading::new(0..length, units.bytes, units.share, Some(source));
        stretches.iter().for_each(|(range, extents)| reading.lay(range, extents.as_deref()));
        let lists = stretches.into_iter().filter_map(|(_, extents)| extents);
        self.add(reading, lists.filter(|list| !list.is_empty()).collect(), length, units)
    }

    /// Drops the rest of a range or a file. None of its units comes afterwards.
    pub fn abort(&mut self, id: ReadId) -> Result<(), Error> {
        let Some(reading) = self.readings.remove(&id) else { return Ok(()) };
        self.held_files -= usize::from(reading.file.as_ref().is_some_and(SourceFile::is_held));
        self.tell(&reading.tags, |tag| Order::Abort { tag, range: None })
    }

    /// Drops the units that `part` touches, in the offsets of `Unit`.
    pub fn abort_part(&mut self, id: ReadId, part: Range<u64>) -> Result<(), Error> {
        let Some((reading, part)) = self.part_of(id, part) else { return Ok(()) };
        reading.abort(&part);
        if reading.is_complete() {
            return self.abort(id);
        }
        let tags = reading.tags.clone();
        self.tell(&tags, |tag| Order::Abort { tag, range: Some(part.clone()) })
    }

    /// Has the rest take turns with the foreground, whatever the slowdown.
    pub fn promote(&mut self, id: ReadId) -> Result<(), Error> {
        self.promote_part(id, 0..u64::MAX)
    }

    /// The same for the units that `part` touches.
    pub fn promote_part(&mut self, id: ReadId, part: Range<u64>) -> Result<(), Error> {
        let Some((reading, part)) = self.part_of(id, part) else { return Ok(()) };
        reading.promote(&part);
        let tags = reading.tags.clone();
        self.makers[0].insert(id);
        self.tell(&tags, |tag| Order::Promote { tag, range: Some(part.clone()) })
    }

    /// Nothing more is read until it is false again, though what has been read still comes.
    pub fn set_paused(&mut self, paused: bool) -> Result<(), Error> {
        self.paused = paused;
        self.orders.send(&[if paused { Order::Pause } else { Order::Resume }])
    }

    /// Lets the slowdown rise towards `max_slowdown`, if what is registered needs that to be read
    /// within `limit` from now.
    pub fn set_deadline(&mut self, limit: Option<Duration>) -> Result<(), Error> {
        self.orders.send(&[Order::Deadline { seconds: limit.map(|limit| limit.as_secs_f64()) }])
    }

    /// Whether nothing that was registered is left.
    pub fn is_done(&self) -> bool {
        self.readings.is_empty()
    }

    /// The next unit. None if none came within `limit`, or if it `is_done`.
    pub fn next_within(&mut self, limit: Duration) -> Result<Option<Unit>, Error> {
        let next = self.await_unit(limit);
        if next.is_err() {
            self.readings.clear();
            self.orders.close();
        }
        next
    }

    fn await_unit(&mut self, limit: Duration) -> Result<Option<Unit>, Error> {
        let start = Instant::now();
        while !self.is_done() {
            if let Some(unit) = self.hand_out()? {
                return Ok(Some(unit));
            }
            self.make_units()?;
            let left = limit.saturating_sub(start.elapsed());
            let wait = match self.ready.is_empty() {
                false => continue,
                true if self.paused || self.makers[1].is_empty() => left,
                true => left.min(ASK_AGAIN),
            };
            match self.deliveries.next(Some(wait))? {
                Some(delivery) => self.take(delivery)?,
                None if start.elapsed() >= limit => break,
                None => {}
            }
        }
        Ok(None)
    }

    fn misuse(&self, refused: Refused) -> Error {
        self.daemon.refused(Refusal::Usage, refused.to_string())
    }

    fn validate(&self, units: Units) -> Result<(), Error> {
        if !(UNIT_LIMITS.0..=UNIT_LIMITS.1).contains(&units.bytes) {
            return Err(self.misuse(Refused::Unit(units.bytes)));
        }
        (0.0..=1.0).contains(&units.share).then_some(()).ok_or_else(|| self.misuse(Refused::Sample))
    }

    /// btrfs gives each subvolume a device number of its own.
    fn holds(&self, path: &Path) -> bool {
        Mount::holding(path).is_ok_and(|(mount, _)| mount.device == self.daemon.mount.device)
    }

    fn map(&mut self, file: &File, length: u64, units: Units) -> Vec<file::Stretch> {
        if *self.journals_data.get_or_insert_with(|| extents::journals_data(file)) {
            return vec![(0..length, None)];
        }
        file::map(file, length, units.bytes)
    }

    fn part_of(&mut self, id: ReadId, part: Range<u64>) -> Option<(&mut Reading, Range<u64>)> {
        let reading = self.readings.get_mut(&id)?;
        let part = part.start.saturating_sub(reading.base)..part.end.saturating_sub(reading.base);
        Some((reading, part))
    }

    fn add(
        &mut self,
        mut reading: Reading,
        lists: Vec<Vec<Placement>>,
        length: u64,
        units: Units,
    ) -> Result<ReadId, Error> {
        self.counter += 1;
        let id = ReadId(self.counter);
        if reading.is_complete() {
            return Ok(id);
        }
        // Otherwise the sample is counted here, and a little more is read than is needed.
        let sample = Some(units.share)
            .filter(|share| *share < 1.0 && lists.len() == 1 && !reading.has_own());
        for extents in lists {
            self.counter += 1;
            let (tag, length) = (self.counter, Some(length));
            reading.tags.push(tag);
            self.tags.insert(tag, (id, None));
            self.unsent.push_back((
                tag,
                Order::Read(Registration { tag, unit: units.bytes, extents, length, sample }),
            ));
        }
        self.held_files += usize::from(reading.file.as_ref().is_some_and(SourceFile::is_held));
        self.makers[0].extend(reading.has_own().then_some(id));
        self.readings.insert(id, reading);
        self.send_what_fits().map(|()| id)
    }

    fn send_what_fits(&mut self) -> Result<(), Error> {
        let mut orders = Vec::new();
        while let Some((tag, order)) = self.unsent.front() {
            if let (Order::Read(wanted), Some((_, sent))) = (order, self.tags.get_mut(tag)) {
                if self.extents + wanted.extents.len() > EXTENTS_PER_STREAM {
                    break;
                }
                self.extents += *sent.insert(wanted.extents.len());
            }
            let is_live = self.tags.contains_key(tag);
            orders.extend(self.unsent.pop_front().filter(|_| is_live).map(|(_, order)| order));
        }
        self.orders.send(&orders)
    }

    /// Gives an order for each of `tags`, behind its registration.
    fn tell(&mut self, tags: &[u64], order: impl Fn(u64) -> Order) -> Result<(), Error> {
        let mut orders = Vec::new();
        for &tag in tags {
            match (self.tags.get(&tag), order(tag)) {
                (Some((_, Some(_))), order) => orders.push(order),
                (_, Order::Abort { range: None, .. }) => _ = self.tags.remove(&tag),
                (_, order) => self.unsent.push_back((tag, order)),
            }
        }
        self.orders.send(&orders)
    }

    /// Nothing is ready.
    fn take(&mut self, delivery: Delivery) -> Result<(), Error> {
        let (Delivery::Units { tag, .. } | Delivery::Ended { tag }) = delivery else {
            return Ok(());
        };
        let Some(&(id, extents)) = self.tags.get(&tag) else { return Ok(()) };
        let reading = self.readings.get_mut(&id).filter(|reading| reading.tags.contains(&tag));
        self.makers[0].extend(reading.as_ref().map(|_| id));
        let Delivery::Units { offset, content, source, .. } = delivery else {
            if let Some(reading) = reading {
                reading.tags.retain(|own| *own != tag);
                if reading.tags.is_empty() && !reading.has_own() {
                    self.abort(id)?;
                }
            }
            self.tags.remove(&tag);
            self.extents -= extents.unwrap_or(0);
            return self.send_what_fits();
        };
        let Some(reading) = reading else { return Ok(()) };
        let range = offset..offset + content.len();
        if reading.file.as_ref().is_none_or(|file| file.still_lies_in(&range, &reading.extents)) {
            reading.streamed += content.len().div_ceil(reading.unit);
            self.ready.push_back(Run { id, offset, content, via: Via::of(source) });
            return Ok(());
        }
        reading.fall_back();
        let tags = std::mem::take(&mut reading.tags);
        self.tell(&tags, |tag| Order::Abort { tag, range: None })
    }

    /// Makes a lot of the units that the daemon cannot deliver.
    fn make_units(&mut self) -> Result<(), Error> {
        if self.paused {
            return Ok(());
        }
        self.make_lot(false);
        if self.ready.is_empty() && !self.makers[1].is_empty() && Instant::now() >= self.ask_at {
            // The lease lasts for as long as the connection.
            match self.daemon.exchange(StreamRequest::Lease, &[], true)? {
                (true, _connection) => self.make_lot(true),
                (false, _) => self.ask_at = Instant::now() + ASK_AGAIN,
            }
        }
        Ok(())
    }

    fn make_lot(&mut self, has_lease: bool) {
        let (start, mut bytes, queue) = (Instant::now(), 0, usize::from(has_lease));
        while let Some(&id) =
            self.makers[queue].first().filter(|_| start.elapsed() < LOT.0 && bytes < LOT.1)
        {
            match self.readings.get_mut(&id).and_then(|own| Some((own.next_own()?, own))) {
                Some(((unit, needs_lease), reading)) if has_lease || !needs_lease => {
                    let (offset, content) = reading.make(unit);
                    bytes += reading.unit;
                    self.ready.push_back(Run { id, offset, content, via: Via::Other });
                }
                next => {
                    self.makers[1].extend(next.map(|_| id));
                    self.makers[queue].remove(&id);
                }
            }
        }
    }

    fn hand_out(&mut self) -> Result<Option<Unit>, Error> {
        static ZEROS: LazyLock<Bytes> = LazyLock::new(|| vec![0; UNIT_LIMITS.1 as usize].into());
        while let Some(Run { id, offset, content, via }) = self.ready.pop_front() {
            let Some(reading) = self.readings.get_mut(&id) else { continue };
            let length = content.len().min(reading.unit);
            if length < content.len() {
                let content = content.part(length, content.len() - length);
                self.ready.push_front(Run { id, offset: offset + length, content, via });
            }
            if reading.hand_out(offset) {
                let data = match content.part(0, length) {
                    Content::Data(data) => Some(data),
                    Content::Zeros(_) => Some(ZEROS.slice(..length as usize)),
                    Content::Unreadable(_) => None,
                };
                let unit = Unit { id, offset: reading.base + offset, length, via, data };
                if reading.is_complete() {
                    self.abort(id)?;
                }
                return Ok(Some(unit));
            }
        }
        Ok(None)
    }
}

impl Iterator for Stream {
    type Item = Result<Unit, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.paused && !self.is_done() {
            let stuck = self.daemon.failure("the stream is paused, so no unit would ever come");
            let next = self.next_within(Duration::ZERO);
            return Some(next.and_then(|unit| unit.ok_or(stuck)));
        }
        self.next_within(Duration::MAX).transpose()
    }
}
