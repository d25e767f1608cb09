//! A volume with checksums and parity on a simulated disk, beside a plain copy of what it should hold.

use std::cell::Cell;
use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::rc::Rc;

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
use lullfs::drive::{DeviceShape, Operation};
use lullfs::engine::Protect;
use lullfs::engine::status::IntegrityStatus;
use lullfs::engine::{Engine, Notice, Progress, Request, Saved, Settings};
use lullfs::sim::{DiskSpec, Media, Rig, SimDisk, SimFolder};
use lullfs::task::Control;
use lullfs::units::{BLOCK, DeviceOffset, Extent, Size, Span, Time, VolumeOffset};
use lullfs::volume::checksums::ChecksummedVolume;
use lullfs::volume::checksums::{GROUP_BLOCKS, Order, Stripes};

pub const GROUPS: usize = 12;
pub const BLOCK_BYTES: usize = BLOCK.as_usize();
pub const GROUP_BYTES: usize = GROUP_BLOCKS as usize * BLOCK_BYTES;
pub const SECTOR: usize = 512;
/// The last group is short, and so is its last block.
pub const BYTES: usize = GROUPS * GROUP_BYTES - 100 * BLOCK_BYTES - 3 * SECTOR;
const SHAPE: DeviceShape = DeviceShape { size: Size(BYTES as u64), sector: Size(SECTOR as u64) };

pub fn extent(bytes: &Range<usize>) -> Extent {
    Extent::new(DeviceOffset(bytes.start as u64), Size(bytes.len() as u64))
}

pub fn blocks_of(bytes: &Range<usize>) -> Range<usize> {
    bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES)
}

pub fn bytes_of(block: usize) -> Range<usize> {
    block * BLOCK_BYTES..BYTES.min((block + 1) * BLOCK_BYTES)
}

#[derive(Clone, Copy, Debug)]
pub struct Mode {
    pub repairs_mismatches: bool,
    pub verifies_writes: bool,
}

/// A write that a crash may undo, unless a flush was sent after its answer.
struct Undo {
    bytes: Range<usize>,
    old: Vec<u8>,
    answered: Option<Time>,
}

pub struct Bed {
    pub rig: Rig,
    pub random: fastrand::Rng,
    pub mode: Mode,
    pub model: Vec<u8>,
    /// The sectors that were made unreadable. They hold garbage until they are rewritten.
    pub dead: Vec<Range<usize>>,
    /// The blocks reported as damaged, the warnings, and the damage to checksums and to parity.
    pub reported: BTreeSet<usize>,
    pub warnings: Vec<String>,
    /// What the next mount finds saved.
    saved: Saved,
    undos: Vec<Undo>,
    flushed: Rc<Cell<Time>>,
}

impl Bed {
    pub fn new(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut model = vec![0; BYTES];
        random.fill(&mut model);
        let mut bed = Self {
            rig: Rig::new(DiskSpec::desktop(SHAPE), Settings::default(), false, seed),
            random,
            mode: Mode { repairs_mismatches: false, verifies_writes: false },
            model,
            dead: Vec::new(),
            reported: BTreeSet::new(),
            warnings: Vec::new(),
            saved: Saved::default(),
            undos: Vec::new(),
            flushed: Rc::default(),
        };
        (bed.rig.disk.media, bed.rig.folder) = (Media::memory(), SimFolder::on_ssd());
        bed.poke(0, bed.model.clone());
        bed.mount();
        bed
    }

    pub fn peek(&mut self, bytes: &Range<usize>) -> Bytes {
        self.rig.disk.media.apply(&Operation::Read(extent(bytes))).expect("memory does not fail")
    }

    pub fn poke(&mut self, start: usize, data: Vec<u8>) {
        let write = Operation::write(DeviceOffset(start as u64), data.into());
        self.rig.disk.media.apply(&write).expect("memory does not fail");
    }

    pub fn noise(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.random.fill(&mut bytes);
        bytes
    }

    pub fn status(&self) -> IntegrityStatus {
        self.rig.engine.status(self.rig.now).integrity.expect("it has checksums")
    }

    pub fn take_notices(&mut self) {
        for notice in std::mem::take(&mut self.rig.notices) {
            match notice {
                Notice::Damage(extent) | Notice::Mismatch(extent) => {
                    self.reported
                        .extend(extent.touched_blocks().blocks().map(|block| block.0 as usize));
                }
                Notice::Warning(warning) => self.warnings.push(warning),
                _ => {}
            }
        }
    }

    pub fn save(&mut self) {
        let save = self.rig.engine.take_save(true).expect("a whole save is always made");
        let Progress::Whole(remaining) = save.progress else {
            unreachable!("it was asked for whole")
        };
        self.saved = Saved { record: save.record, remaining };
    }

    /// After `unmount` or `crash`.
    pub fn mount(&mut self) {
        self.take_notices();
        for sectors in std::mem::take(&mut self.dead) {
            if self.peek(&sectors) != self.model[sectors.clone()] {
                self.dead.push(sectors);
            }
        }
        let (now, media) =
            (self.rig.now, std::mem::replace(&mut self.rig.disk.media, Media::Blank));
        let mut disk = SimDisk::new(DiskSpec::desktop(SHAPE), media, self.random.u64(..));
        self.dead.iter().for_each(|sectors| disk.spoil(extent(sectors)));
        let settings = Settings { scrub: None, ..Settings::default() };
        let mut rig = Rig::of(Engine::new(now, SHAPE, settings, None, self.saved.clone()), disk);
        let flushed = self.flushed.clone();
        rig.now = now;
        rig.poll = Box::new(move |engine, now| {
            let command = engine.poll_command(now)?;
            flushed.set(if command.operation == Operation::Flush { now } else { flushed.get() });
            Some(command)
        });
        let Mode { repairs_mismatches, verifies_writes } = self.mode;
        let settings = lullfs::volume::checksums::Settings {
            repairs_mismatches,
            has_judge: true,
            ..lullfs::volume::checksums::Settings::default()
        };
        let verifies_writes = verifies_writes.then_some(lullfs::task::ReadBack::FULL_BUFFER);
        let protect = Protect { checksums: None, verifies_writes, settings, ..Protect::default() };
        let warnings;
        (self.rig, warnings) =
            rig.with_checksums(std::mem::take(&mut self.rig.folder), Stripes::DEFAULT, protect);
        self.warnings.extend(warnings);
        self.undos.clear();
    }

    pub fn unmount(&mut self) {
        self.rig.unmount();
        self.save();
    }

    /// Cuts the power: each sector that was not flushed holds its old or its new contents.
    pub fn crash(&mut self) {
        self.rig.folder.crash(&mut self.random);
        let flushed = self.flushed.get();
        let mut undos = std::mem::take(&mut self.undos);
        undos.retain(|undo| undo.answered.is_none_or(|answered| answered >= flushed));
        for Undo { bytes, old, .. } in undos.iter().rev() {
            for (start, old) in bytes.clone().step_by(SECTOR).zip(old.chunks(SECTOR)) {
                if self.random.bool() {
                    self.poke(start, old.to_vec());
                }
            }
        }
        for Undo { bytes, .. } in undos {
            let held = self.peek(&bytes);
            self.model[bytes].copy_from_slice(&held);
        }
    }

    pub fn write(&mut self, start: usize, data: Vec<u8>) -> Result<()> {
        self.model[start..][..data.len()].copy_from_slice(&data);
        self.rig.call(Request::Write { offset: VolumeOffset(start as u64), data: data.into() })?;
        Ok(())
    }

    /// Returns whether the read succeeded, and fails if it gave wrong bytes.
    pub fn read(&mut self, bytes: &Range<usize>) -> Result<bool> {
        let Extent { start, len } = extent(bytes);
        let outcome = self.rig.call(Request::Read { offset: VolumeOffset(start.0), len });
        ensure!(
            outcome.iter().all(|data| *data == self.model[bytes.clone()]),
            "a read of {bytes:?} gave wrong bytes"
        );
        Ok(outcome.is_ok())
    }

    /// Sends `count` requests, several at a time: writes within `window`, and reads anywhere. Only
    /// a read of a block in `damaged` may fail. Unless it `finishes`, the last are left in flight.
    pub fn work(
        &mut self,
        window: &Range<usize>,
        damaged: &BTreeSet<usize>,
        count: usize,
        finishes: bool,
    ) -> Result<()> {
        // Requests take effect in the order sent, so each read's answer is known as it is sent.
        let mut outstanding = HashMap::new();
        for left in (0..count).rev() {
            let (request, bytes) = self.some_request(window);
            let (mut expected, mut undo) = (None, None);
            match &request {
                Request::Read { .. } => expected = Some(self.model[bytes.clone()].to_vec()),
                Request::Flush => {}
                Request::Write { .. } | Request::Zero { .. } => {
                    undo = Some(self.undos.len());
                    self.undos.push(Undo {
                        bytes: bytes.clone(),
                        old: self.model[bytes.clone()].to_vec(),
                        answered: None,
                    });
                    match &request {
                        Request::Write { data, .. } => {
                            self.model[bytes.clone()].copy_from_slice(data)
                        }
                        _ => self.model[bytes.clone()].fill(0),
                    }
                }
            }
            outstanding.insert(self.rig.submit(request), (bytes, expected, undo));
            let most = if left == 0 && finishes { 0 } else { self.random.usize(0..8) };
            while outstanding.len() > most {
                ensure!(self.rig.step(None), "the engine is stuck");
                while let Some((id, outcome)) = self.rig.poll_reply() {
                    let (bytes, expected, undo) = outstanding.remove(&id).expect("it was sent");
                    undo.into_iter()
                        .for_each(|undo| self.undos[undo].answered = Some(self.rig.now));
                    match (outcome, expected) {
                        (Ok(data), Some(expected)) => {
                            ensure!(data == expected, "a read of {bytes:?} gave wrong bytes")
                        }
                        (Err(_), Some(_)) if damaged.range(blocks_of(&bytes)).next().is_some() => {}
                        (Err(errno), _) => bail!("a request for {bytes:?} failed with {errno}"),
                        (Ok(_), None) => {}
                    }
                }
            }
            if outstanding.is_empty() && self.random.u8(0..4) == 0 {
                self.rig.rest(Span::millis(self.random.i64(0..6000)));
            }
            self.take_notices();
        }
        Ok(())
    }

    fn some_request(&mut self, window: &Range<usize>) -> (Request, Range<usize>) {
        let kind = self.random.u8(0..20);
        let within = if kind < 6 { 0..BYTES } else { window.clone() };
        let grain = [1, SECTOR, BLOCK_BYTES, BLOCK_BYTES][self.random.usize(0..4)];
        let longest =
            [2 * BLOCK_BYTES, 16 * BLOCK_BYTES, 200 * BLOCK_BYTES][self.random.usize(0..3)];
        let start = self.random.usize(within.clone()) / grain * grain;
        let bytes = start..within.end.min(start + self.random.usize(1..=longest / grain) * grain);
        let (offset, len) = (VolumeOffset(start as u64), extent(&bytes).len);
        let request = match kind {
            0..10 => Request::Read { offset, len },
            10..18 => Request::Write { offset, data: self.noise(bytes.len()).into() },
            18 => Request::Zero { offset, len },
            _ => Request::Flush,
        };
        (request, bytes)
    }

    fn run_until(&mut self, what: &str, holds: impl Fn(&Rig) -> bool) -> Result<()> {
        let limit = self.rig.now + Span::secs(3600);
        while !holds(&self.rig) {
            ensure!(self.rig.now < limit, "{what} did not end: {:?}", self.status());
            self.rig.step(Some(self.rig.now + Span::secs(1)));
            self.judge();
            self.take_notices();
        }
        Ok(())
    }

    /// Stands in for a file system that knows which blocks were written.
    fn judge(&mut self) {
        let Some(docket) =
            self.rig.engine.volume.downcast::<ChecksummedVolume>().and_then(|own| own.docket())
        else {
            return;
        };
        let mut verdicts = lullfs::volume::checksums::Verdicts::default();
        for block in docket.unjudged.runs().flat_map(lullfs::units::BlockRange::blocks) {
            let bytes = bytes_of(block.0 as usize);
            let is_right = self.peek(&bytes) == self.model[bytes];
            if is_right { &mut verdicts.edited } else { &mut verdicts.damaged }
                .insert(lullfs::units::BlockRange::at(block, 1));
        }
        self.rig.engine.with_checksummed(self.rig.now, |own| own.take_verdicts(&verdicts));
    }

    /// A whole pass that begins now.
    pub fn scrub(&mut self) -> Result<()> {
        self.rig.control_scrub(Control::Cancel);
        self.rig.control_scrub(Control::Start);
        let passes = self.rig.passes();
        self.run_until("a scrub", |rig| rig.passes() > passes)
    }

    /// Lets parity and the read-back catch up with the writes, and their intents be trimmed.
    pub fn settle(&mut self) -> Result<()> {
        self.run_until("upkeep", |rig| rig.engine.has_wound_down())?;
        self.rig.rest(Span::secs(11));
        self.take_notices();
        Ok(())
    }

    /// Lets suspects around a bad sector be read again, each by itself.
    pub fn narrow(&mut self) -> Result<()> {
        self.run_until("narrowing", |rig| !rig.engine.damage().iter().any(|own| own.unconfirmed))
    }

    pub fn repair(&mut self) -> Result<()> {
        self.rig.engine.repair(self.rig.now, Order::Rebuild);
        self.run_until("a repair", |rig| !rig.engine.volume.is_repairing())
    }
}
