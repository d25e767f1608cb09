//! A disk in memory that loses power, and goes wrong in the ways that real ones do.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;
use fastrand::Rng;
use lullfs::drive::{DeviceShape, Kind, Operation, Outcome};
use lullfs::units::Size;
use rustix::io::Errno;

pub const BLOCK: usize = 4096;

/// What becomes of the next write, which is answered as if all were well.
#[derive(Clone, Copy)]
pub enum Stray {
    Lost,
    /// It lands near this block instead.
    Misdirected(usize),
}

#[derive(Clone, Default)]
pub struct Disk {
    pub live: Vec<u8>,
    durable: Vec<u8>,
    /// Each with its number.
    unflushed: Vec<(u64, usize, Bytes)>,
    pub writes: u64,
    pub failed_reads: u64,
    /// Writes and flushes fail once this many more have been done.
    pub fuse: u64,
    /// One flush fails, after this many more have been done.
    pub failing_flush: Option<u64>,
    /// This many reads fail.
    pub outage: u64,
    /// After this many reads comes an outage of this length.
    pub outage_after: Option<(u64, u64)>,
    /// Blocks that fail to read until they are written, or for good if they are `worn`.
    pub unreadable: BTreeSet<usize>,
    pub worn: BTreeSet<usize>,
    pub unwritable: Option<usize>,
    pub stray: Option<Stray>,
    /// The blocks that stray writes have left wrong.
    pub strayed: BTreeSet<usize>,
}

pub fn blocks_of(bytes: Range<usize>) -> Range<usize> {
    bytes.start / BLOCK..bytes.end.div_ceil(BLOCK)
}

impl Disk {
    pub fn new(blocks: usize) -> Self {
        let live = vec![0; blocks * BLOCK];
        Self { durable: live.clone(), live, fuse: u64::MAX, ..Self::default() }
    }

    pub fn shape(&self) -> DeviceShape {
        DeviceShape { size: Size::of(&self.live), sector: Size(512) }
    }

    pub fn block(&self, block: usize) -> &[u8] {
        &self.live[block * BLOCK..][..BLOCK]
    }

    pub fn perform(&mut self, operation: Operation) -> Outcome {
        self.perform_sent_at(self.writes, operation)
    }

    /// A flush covers only the writes that had been done when it was sent.
    pub fn perform_sent_at(&mut self, writes: u64, operation: Operation) -> Outcome {
        let (mut at, len) =
            (operation.extent().start.0 as usize, operation.extent().len.as_usize());
        let blocks = blocks_of(at..at + len);
        if operation.kind() == Kind::Read {
            match &mut self.outage_after {
                Some((0, _)) => self.outage = self.outage_after.take().unwrap().1,
                Some((reads, _)) => *reads -= 1,
                None => {}
            }
            let fails = self.outage > 0 || self.unreadable.range(blocks).next().is_some();
            self.failed_reads += u64::from(fails);
            self.outage = self.outage.saturating_sub(1);
            return if fails { Err(Errno::IO) } else { Ok(self.live[at..][..len].to_vec().into()) };
        }
        self.fuse = self.fuse.checked_sub(1).ok_or(Errno::IO)?;
        let Operation::Write(_, pieces) = operation else {
            let left = self.failing_flush.take();
            self.failing_flush =
                left.map(|left| left.checked_sub(1).ok_or(Errno::IO)).transpose()?;
            for (_, at, data) in self.unflushed.extract_if(.., |own| own.0 < writes) {
                self.durable[at..][..data.len()].copy_from_slice(&data);
            }
            return Ok(Bytes::new());
        };
        if self.unwritable.is_some_and(|block| blocks.contains(&block)) {
            return Err(Errno::IO);
        } else if let Some(stray) = self.stray.take() {
            self.strayed.extend(blocks);
            let Stray::Misdirected(block) = stray else { return Ok(Bytes::new()) };
            at = (block * BLOCK).min(self.live.len() - len);
            self.strayed.extend(blocks_of(at..at + len));
        }
        self.unreadable
            .retain(|own| !blocks_of(at..at + len).contains(own) || self.worn.contains(own));
        for piece in pieces {
            self.live[at..][..piece.len()].copy_from_slice(&piece);
            self.unflushed.push((self.writes, at, piece.clone()));
            at += piece.len();
        }
        self.writes += 1;
        Ok(Bytes::new())
    }

    /// Changes bytes on the platter, once the drive has emptied its cache.
    pub fn corrupt(&mut self, bytes: Range<usize>, change: impl FnOnce(&mut [u8])) {
        self.perform(Operation::Flush).unwrap();
        change(&mut self.live[bytes.clone()]);
        self.durable[bytes.clone()].copy_from_slice(&self.live[bytes]);
    }

    pub fn wipe(&mut self, block: usize) {
        self.corrupt(block * BLOCK..(block + 1) * BLOCK, |bytes| bytes.fill(0xa5));
    }

    /// Drops, reorders and tears what was not flushed.
    pub fn lose_power(&mut self, random: &mut Rng) {
        random.shuffle(&mut self.unflushed);
        for (_, at, data) in &self.unflushed {
            let kept = [0.0, 0.5, 0.97, 1.0, 1.0][random.usize(..5)];
            for (at, sector) in
                (*at..).step_by(512).zip(data.chunks(512)).filter(|_| random.f64() < kept)
            {
                self.durable[at..][..512].copy_from_slice(sector);
            }
        }
        for (_, at, data) in self.unflushed.drain(..) {
            self.live[at..][..data.len()].copy_from_slice(&self.durable[at..][..data.len()]);
        }
    }
}
