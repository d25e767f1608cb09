//! A tiny log volume on a disk that loses power, beside a plain array of what it should hold.

use std::collections::{BTreeMap, HashMap};

use fastrand::Rng;
use lullfs::drive::{Command, Completion, DeviceShape, Outcome};
use lullfs::engine::{Engine, Notice, Output, Request, RequestId, Saved, Settings};
use lullfs::task::Control;
use lullfs::units::{Size, Span, Time, VolumeOffset};
use lullfs::volume::log::{self, Fault, Layout, Log, LogError, Recovery, Superblock, Tuning};
use rustix::io::Errno;

use crate::disk::{BLOCK, Disk, blocks_of};

#[derive(Clone, Copy, PartialEq)]
pub enum Geometry {
    /// Segments of a dozen blocks, so that everything happens often.
    Tiny,
    /// The real width of parity.
    Small,
    /// The same, with the volume a quarter smaller than it could be.
    Roomy,
    /// Real segments of 2 MiB, whose summaries have two blocks.
    Wide,
}

fn fingerprint(bytes: &[u8]) -> u32 {
    crc32c::crc32c(bytes)
}

pub struct Bed {
    pub random: Rng,
    pub disk: Disk,
    pub engine: Engine,
    pub layout: Layout,
    pub now: Time,
    pub model: Vec<u8>,
    /// For the next mount.
    pub saved: Saved,
    pub notices: Vec<Notice>,
    /// With none, each mount draws its own.
    pub tuning: Option<Tuning>,
    /// For each block, the checksums of what it may hold after a crash, oldest first.
    allowed: Vec<Vec<u32>>,
    /// Each with the number of writes that the disk had done when it was sent.
    flights: Vec<(u64, Command)>,
    replies: HashMap<RequestId, Outcome>,
    issued: u64,
}

fn engine(shape: DeviceShape, now: Time, saved: Saved) -> Engine {
    let mut settings = Settings { scrub: None, ..Settings::default() };
    // This disk's timing is nonsense, so the slowdown that it seems to suffer must not count.
    settings.policy.slowdown = 100.0;
    Engine::new(now, shape, settings, None, saved)
}

impl Bed {
    /// Its volume is as large as the format allows, or a little less.
    pub fn new(seed: u64, geometry: Geometry) -> Self {
        let mut random = Rng::with_seed(seed);
        let (device_blocks, margin, segment_blocks, parity_blocks, page_entries) = match geometry {
            Geometry::Tiny => (340, 1, random.u64(8..=14), 1 + seed % 2, 8 + seed % 9),
            Geometry::Small | Geometry::Roomy => (1700, 20, random.u64(68..=80), 17, 40 + seed % 9),
            Geometry::Wide => (5800, 256, 512, 17, 455),
        };
        let sized = |volume_blocks| Superblock {
            id: seed.into(),
            device_blocks,
            volume_blocks,
            margin,
            segment_blocks,
            parity_blocks,
            page_entries,
            overlay_capacity: segment_blocks * if geometry == Geometry::Tiny { 8 } else { 24 },
        };
        let most = (1..device_blocks).rev().find(|own| Layout::new(sized(*own)).is_ok()).unwrap();
        let slack = if geometry == Geometry::Roomy { most / 4 } else { random.u64(..30) };
        let layout = Layout::new(sized(most - slack)).unwrap();
        let mut disk = Disk::new(device_blocks as usize);
        log::format(&mut |command| disk.perform(command), layout.superblock).unwrap();
        let (model, allowed, flights, replies, tuning, notices, saved, issued) = Default::default();
        let (now, engine) = (Time(0), engine(disk.shape(), Time(0), Saved::default()));
        let mut bed = Self {
            random,
            disk,
            engine,
            layout,
            now,
            model,
            tuning,
            notices,
            saved,
            allowed,
            flights,
            replies,
            issued,
        };
        bed.mount().unwrap();
        bed.expect(vec![0; layout.size().as_usize()]);
        bed
    }

    pub fn full(seed: u64, geometry: Geometry) -> Self {
        let mut bed = Self::new(seed, geometry);
        bed.write(0, bed.model.len()).unwrap();
        (0..30).for_each(|_| bed.churn().unwrap());
        bed.flush().unwrap();
        bed
    }

    pub fn log(&self) -> &Log {
        self.engine.volume.downcast::<Log>().unwrap()
    }

    /// The blocks of the disk that hold the only copy of a block of the volume, with that block.
    pub fn owners(&self) -> BTreeMap<usize, usize> {
        let mut places = HashMap::<_, Vec<_>>::new();
        for (at, bytes) in self.disk.live.chunks(BLOCK).enumerate() {
            places.entry(fingerprint(bytes)).or_default().push(at);
        }
        let blocks = self.model.chunks(BLOCK).enumerate().filter(|(_, own)| !own.contains(&0));
        let sole = |(owner, bytes)| match places.get(&fingerprint(bytes))?[..] {
            [at] if self.layout.is_payload(lullfs::units::Block(at as u64)) => Some((at, owner)),
            _ => None,
        };
        blocks.filter_map(sole).collect()
    }

    pub fn expect(&mut self, model: Vec<u8>) {
        self.allowed = model.chunks(BLOCK).map(|block| vec![fingerprint(block)]).collect();
        self.model = model;
    }

    /// Forgets all that was in memory. Some of the commands in flight reach the disk.
    pub fn kill(&mut self) {
        for (sent, command) in std::mem::take(&mut self.flights) {
            if self.random.bool() {
                let _ = self.disk.perform_sent_at(sent, command.operation);
            }
        }
        self.replies.clear();
    }

    pub fn mount(&mut self) -> Result<(), LogError> {
        self.open(true).map(drop)
    }

    pub fn open(&mut self, writable: bool) -> Result<Recovery, LogError> {
        let (random, shape) = (&mut self.random, self.disk.shape());
        let scale = self.layout.superblock.segment_blocks / 12;
        let tuning = self.tuning.unwrap_or(Tuning {
            cleans_ahead: random.u8(..4) != 0,
            cache_pages: [1, 3, 64][random.usize(..3)],
            dirty_pages: random.usize(1..12),
            tail: Size::kib(random.u64(..400 * scale.max(1))),
            chunk_blocks: random.u64(2..12),
        });
        let device = &mut |command| self.disk.perform(command);
        let (log, recovery) = Log::open(device, shape, tuning, writable)?;
        self.engine =
            engine(shape, self.now, std::mem::take(&mut self.saved)).with_volume(self.now, log);
        Ok(recovery)
    }

    pub fn remount(&mut self) {
        self.unmount();
        self.mount().unwrap();
    }

    /// Cuts the power in the middle of some writes, and mounts again.
    pub fn crash_after_some_work(&mut self) {
        self.disk.fuse = self.random.u64(..30);
        while self.churn().is_ok() {}
        self.disk.fuse = u64::MAX;
        self.kill();
        self.disk.lose_power(&mut self.random);
        self.mount().unwrap();
        self.verify();
    }

    /// Lets time go by until nothing more is written.
    pub fn rest(&mut self) {
        for _ in 0..100 {
            let (end, writes) = (self.now + Span::millis(2500), self.disk.writes);
            while self.now < end {
                self.step();
            }
            if self.disk.writes == writes && self.flights.is_empty() {
                return;
            }
        }
        panic!("it never comes to rest: {:?}", self.engine.volume);
    }

    pub fn scrub(&mut self, busy: bool) {
        let passes = |bed: &Self| bed.engine.task_status(bed.now, "scrub").unwrap().passes;
        let before = passes(self);
        self.engine.control(self.now, "scrub", Control::Start);
        for round in 0..100_000 {
            if passes(self) > before {
                return;
            }
            if busy && round < 400 && round % 4 == 0 { self.churn().unwrap() } else { self.step() }
        }
        panic!("the pass did not end: {:?}", self.engine.status(self.now));
    }

    pub fn unmount(&mut self) {
        self.engine.stop_background(self.now);
        while !self.engine.is_drained() {
            self.step();
        }
    }

    pub fn check(&mut self) -> Result<Vec<Fault>, LogError> {
        let (shape, fuse, mut faults) = (self.disk.shape(), self.disk.fuse, Vec::new());
        let device = &mut |command| self.disk.perform(command);
        let (log, recovery) = Log::open(device, shape, Tuning::default(), false)?;
        let is_whole = recovery.bad_copies.is_empty() && recovery.log_broken_at.is_none();
        log.check(device, &mut |fault| faults.push(fault), &mut |_| {});
        faults.extend((!is_whole).then_some(Fault::PageCopy(Default::default())));
        assert_eq!(self.disk.fuse, fuse, "a check writes nothing");
        Ok(faults)
    }

    /// Carries out any one of the commands in flight.
    pub fn step(&mut self) {
        let commands = std::iter::from_fn(|| self.engine.poll_command(self.now));
        self.flights.extend(commands.map(|command| (self.disk.writes, command)));
        self.now += Span::micros(if self.flights.is_empty() { 20_000 } else { 500 });
        if !self.flights.is_empty() {
            let (sent, Command { id, operation }) =
                self.flights.swap_remove(self.random.usize(..self.flights.len()));
            self.engine.complete(
                self.now,
                Completion { id, outcome: self.disk.perform_sent_at(sent, operation) },
            );
        }
    }

    fn submit(&mut self, request: Request) -> RequestId {
        self.issued += 1;
        self.engine.submit(self.now, RequestId(self.issued), request);
        RequestId(self.issued)
    }

    fn wait(&mut self, id: RequestId) -> Outcome {
        for _ in 0..100_000 {
            while let Some(output) = self.engine.poll_output() {
                match output {
                    Output::Reply { id, outcome } => drop(self.replies.insert(id, outcome)),
                    Output::Notice(notice) => self.notices.push(notice),
                }
            }
            match self.replies.remove(&id) {
                Some(outcome) => return outcome,
                None => self.step(),
            }
        }
        panic!("stuck: {:?}", self.engine.volume);
    }

    pub fn read(&mut self, at: usize, len: usize) -> Outcome {
        let id =
            self.submit(Request::Read { offset: VolumeOffset(at as u64), len: Size(len as u64) });
        self.wait(id)
    }

    fn begin_change(&mut self, at: usize, len: usize, zero: bool) -> RequestId {
        let (offset, part) = (VolumeOffset(at as u64), &mut self.model[at..][..len]);
        part.fill(0);
        for sector in part.chunks_mut(512).filter(|_| !zero) {
            sector.fill(self.random.u8(1..));
        }
        let request = match zero {
            true => Request::Zero { offset, len: Size::of(part) },
            false => Request::Write { offset, data: part.to_vec().into() },
        };
        for block in blocks_of(at..at + len) {
            self.allowed[block].push(fingerprint(&self.model[block * BLOCK..][..BLOCK]));
        }
        self.submit(request)
    }

    pub fn write(&mut self, at: usize, len: usize) -> Outcome {
        let id = self.begin_change(at, len, false);
        self.wait(id)
    }

    pub fn write_bytes(&mut self, at: usize, data: &[u8]) -> Outcome {
        self.model[at..][..data.len()].copy_from_slice(data);
        for block in blocks_of(at..at + data.len()) {
            self.allowed[block].push(fingerprint(&self.model[block * BLOCK..][..BLOCK]));
        }
        let id = self
            .submit(Request::Write { offset: VolumeOffset(at as u64), data: data.to_vec().into() });
        self.wait(id)
    }

    /// Writes at once to parts of a few blocks, of which any may fail and then changes nothing.
    pub fn jostle(&mut self) {
        let mut blocks: Vec<_> = (0..self.model.len() / BLOCK).collect();
        self.random.shuffle(&mut blocks);
        let whole = blocks[0];
        let mut sent = Vec::new();
        for block in [whole, whole].into_iter().chain(blocks[1..4].iter().copied()) {
            let (at, len) =
                if sent.is_empty() { (0, BLOCK) } else { (self.random.usize(..999), 99) };
            let (at, data) = (block * BLOCK + at, vec![self.random.u8(1..); len]);
            let write =
                Request::Write { offset: VolumeOffset(at as u64), data: data.clone().into() };
            sent.push((self.submit(write), at, data));
            (0..self.random.u8(..6)).for_each(|_| self.step());
        }
        for (id, at, data) in sent {
            if self.wait(id).is_ok() {
                self.model[at..][..data.len()].copy_from_slice(&data);
            }
        }
        self.expect(self.model.clone());
    }

    pub fn flush_only(&mut self) -> Outcome {
        let id = self.submit(Request::Flush);
        self.wait(id)
    }

    pub fn flush(&mut self) -> Outcome {
        let outcome = self.flush_only()?;
        self.allowed.iter_mut().for_each(|values| drop(values.drain(..values.len() - 1)));
        Ok(outcome)
    }

    /// A read, with a few writes and discards on its heels, and now and then a flush or a pause.
    pub fn churn(&mut self) -> Result<(), Errno> {
        let mut range = || {
            let grain = if self.random.u8(..5) == 0 { 1 } else { BLOCK };
            let at = self.random.usize(..self.model.len()) / grain * grain;
            let most = [1, 1, 3, 12][self.random.usize(..4)] * BLOCK;
            (at, self.random.usize(1..=most).next_multiple_of(grain).min(self.model.len() - at))
        };
        let [(at, len), changes @ ..] = [(); 4].map(|()| range());
        let expected = self.model[at..][..len].to_vec();
        let read =
            self.submit(Request::Read { offset: VolumeOffset(at as u64), len: Size(len as u64) });
        // A flush that is sent ahead of the changes promises nothing about them.
        let mut ids =
            Vec::from_iter((self.random.u8(..8) == 0).then(|| self.submit(Request::Flush)));
        for (start, count) in
            changes.into_iter().filter(|(own, n)| own + n <= at || at + len <= *own)
        {
            let zero = self.random.u8(..12) == 0;
            ids.push(self.begin_change(start, count, zero));
        }
        ids.into_iter().try_for_each(|id| self.wait(id).map(drop))?;
        assert!(self.wait(read).expect("a read") == expected, "wrong bytes at {at}");
        match self.random.u8(..8) {
            0 | 1 => drop(self.flush()?),
            2 => (0..20).for_each(|_| self.step()),
            _ => {}
        }
        Ok(())
    }

    /// Each block must read as it should, or not at all. Returns how many fail.
    pub fn verify_what_reads(&mut self) -> u64 {
        let mut failures = 0;
        for at in (0..self.model.len()).step_by(BLOCK) {
            match self.read(at, BLOCK) {
                Ok(found) => assert!(found == self.model[at..][..BLOCK], "wrong bytes at {at}"),
                Err(_) => failures += 1,
            }
        }
        failures
    }

    /// Every block must hold what was last flushed to it, or something written since.
    pub fn verify(&mut self) {
        let found = self.read(0, self.model.len()).expect("reading the volume");
        for (block, bytes) in found.chunks(BLOCK).enumerate() {
            assert!(self.allowed[block].contains(&fingerprint(bytes)), "block {block} is wrong");
        }
        self.expect(found.into());
    }
}
