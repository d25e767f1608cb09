//! A tiny log volume on a disk that loses power, beside a plain array of what it should hold.

use std::collections::HashMap;

use bytes::Bytes;
use fastrand::Rng;
use lullfs::device::{Command, Completion, DeviceShape, Kind, Operation, Outcome};
use lullfs::engine::{Engine, Output, Request, RequestId, Saved, Settings};
use lullfs::units::{Size, Span, Time, VolumeOffset};
use lullfs::volume::log::{self, Cleaning, Fault, Layout, Log, LogError, Superblock, Tuning};
use rustix::io::Errno;

pub const BLOCK: usize = 4096;

#[derive(Clone)]
pub struct Disk {
    pub live: Vec<u8>,
    pub durable: Vec<u8>,
    unflushed: Vec<(usize, Bytes)>,
    /// Writes and flushes fail once this many more have been done.
    pub fuse: u64,
    pub unreadable: Option<usize>,
}

impl Disk {
    pub fn shape(&self) -> DeviceShape {
        DeviceShape { size: Size::of(&self.live), sector: Size(512) }
    }

    pub fn perform(&mut self, operation: Operation) -> Outcome {
        let (mut at, len) =
            (operation.extent().start.0 as usize, operation.extent().len.as_usize());
        if operation.kind() == Kind::Read {
            let is_bad = self.unreadable.is_some_and(|bad| (at..at + len).contains(&bad));
            return if is_bad {
                Err(Errno::IO)
            } else {
                Ok(self.live[at..][..len].to_vec().into())
            };
        }
        self.fuse = self.fuse.checked_sub(1).ok_or(Errno::IO)?;
        if let Operation::Write(_, pieces) = operation {
            for piece in pieces {
                self.live[at..][..piece.len()].copy_from_slice(&piece);
                self.unflushed.push((at, piece.clone()));
                at += piece.len();
            }
        } else {
            for (at, data) in self.unflushed.drain(..) {
                self.durable[at..][..data.len()].copy_from_slice(&data);
            }
        }
        Ok(Bytes::new())
    }

    /// Drops, reorders and tears what was not flushed.
    pub fn lose_power(&mut self, random: &mut Rng) {
        random.shuffle(&mut self.unflushed);
        for (at, data) in &self.unflushed {
            let kept = [0.0, 0.5, 0.97, 1.0, 1.0][random.usize(..5)];
            for (at, sector) in
                (*at..).step_by(512).zip(data.chunks(512)).filter(|_| random.f64() < kept)
            {
                self.durable[at..][..512].copy_from_slice(sector);
            }
        }
        for (at, data) in self.unflushed.drain(..) {
            self.live[at..][..data.len()].copy_from_slice(&self.durable[at..][..data.len()]);
        }
    }
}

pub struct Bed {
    pub random: Rng,
    pub disk: Disk,
    pub engine: Engine,
    pub layout: Layout,
    pub now: Time,
    pub model: Vec<u8>,
    /// For each block, the checksums of what it may hold after a crash, oldest first.
    allowed: Vec<Vec<u32>>,
    flights: Vec<Command>,
    replies: HashMap<RequestId, Outcome>,
    issued: u64,
}

fn engine(shape: DeviceShape, now: Time) -> Engine {
    Engine::new(now, shape, Settings { scrub: None, ..Settings::default() }, None, Saved::default())
}

impl Bed {
    /// Its volume is as large as the format allows, or a little less.
    pub fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let (segment_blocks, slack) = (random.u64(8..=14), random.u64(..30));
        let sized = |volume_blocks| Superblock {
            id: seed.into(),
            device_blocks: 340,
            volume_blocks,
            margin: 1,
            segment_blocks,
            parity_blocks: 1,
            page_entries: 8 + seed % 9,
            overlay_capacity: 8 * segment_blocks,
        };
        let most = (1..340).rev().find(|blocks| Layout::new(sized(*blocks)).is_ok()).unwrap();
        let (layout, image) = (Layout::new(sized(most - slack)).unwrap(), vec![0; 340 * BLOCK]);
        let (live, unflushed) = (image.clone(), Vec::new());
        let mut disk = Disk { live, durable: image, unflushed, fuse: u64::MAX, unreadable: None };
        log::format(&mut |command| disk.perform(command), layout.superblock).unwrap();
        let (model, allowed, flights, replies) = Default::default();
        let (now, engine) = (Time(0), engine(disk.shape(), Time(0)));
        let mut bed =
            Self { random, disk, engine, layout, now, model, allowed, flights, replies, issued: 0 };
        bed.mount().unwrap();
        bed.expect(vec![0; layout.size().as_usize()]);
        bed
    }

    pub fn expect(&mut self, model: Vec<u8>) {
        self.allowed = model.chunks(BLOCK).map(|block| vec![crc32c::crc32c(block)]).collect();
        self.model = model;
    }

    /// Forgets all that was in memory. Some of the commands in flight reach the disk.
    pub fn kill(&mut self) {
        for command in std::mem::take(&mut self.flights) {
            if self.random.bool() {
                let _ = self.disk.perform(command.operation);
            }
        }
        self.replies.clear();
    }

    pub fn mount(&mut self) -> Result<(), LogError> {
        let (random, shape) = (&mut self.random, self.disk.shape());
        let tuning = Tuning {
            cleaning: if random.u8(..4) == 0 { Cleaning::Foreground } else { Cleaning::Background },
            cache_pages: [1, 3, 64][random.usize(..3)],
            dirty_pages: random.usize(1..12),
            tail: Size::kib(random.u64(..400)),
            chunk_blocks: random.u64(2..12),
        };
        let (log, _) = Log::open(&mut |command| self.disk.perform(command), shape, tuning, true)?;
        self.engine = engine(shape, self.now).with_log(self.now, log);
        Ok(())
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
        let (log, _) = Log::open(device, shape, Tuning::default(), false)?;
        log.check(device, &mut |fault| faults.push(fault), &mut |_| {});
        assert_eq!(self.disk.fuse, fuse, "a check writes nothing");
        Ok(faults)
    }

    /// Carries out any one of the commands in flight.
    pub fn step(&mut self) {
        self.flights.extend(std::iter::from_fn(|| self.engine.poll_command(self.now)));
        self.now += Span::micros(if self.flights.is_empty() { 20_000 } else { 500 });
        if !self.flights.is_empty() {
            let Command { id, operation } =
                self.flights.swap_remove(self.random.usize(..self.flights.len()));
            self.engine
                .complete(self.now, Completion { id, outcome: self.disk.perform(operation) });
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
                if let Output::Reply { id, outcome } = output {
                    self.replies.insert(id, outcome);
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
        for block in at / BLOCK..(at + len).div_ceil(BLOCK) {
            self.allowed[block].push(crc32c::crc32c(&self.model[block * BLOCK..][..BLOCK]));
        }
        self.submit(request)
    }

    pub fn write(&mut self, at: usize, len: usize) -> Outcome {
        let id = self.begin_change(at, len, false);
        self.wait(id)
    }

    pub fn flush(&mut self) -> Outcome {
        let id = self.submit(Request::Flush);
        let outcome = self.wait(id)?;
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
        let mut ids = Vec::new();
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

    /// Every block must hold what was last flushed to it, or something written since.
    pub fn verify(&mut self) {
        let found = self.read(0, self.model.len()).expect("reading the volume");
        for (block, bytes) in found.chunks(BLOCK).enumerate() {
            assert!(self.allowed[block].contains(&crc32c::crc32c(bytes)), "block {block} is wrong");
        }
        self.expect(found.into());
    }
}
