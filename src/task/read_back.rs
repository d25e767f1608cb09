//! `verify_writes`: keeps a copy of what the device was told to write, and reads it back later.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use crate::drive::{Command, CommandId, DeviceShape, Operation};
use crate::sched::{TaskId, Tasks, Work};
use crate::units::{BLOCK, Block, BlockRange, Extent, Size, Span, Time};

/// Gives the drive time to empty its cache, and a hot block time to be written again.
const DELAY: Span = Span::secs(2);
const SECTOR: usize = 512;

#[derive(Debug)]
struct Copy {
    bytes: Vec<u8>,
    /// The sectors that were written, as bits.
    sectors: u8,
    /// The command that wrote it last.
    command: CommandId,
}

#[derive(Debug)]
struct Flight {
    id: CommandId,
    operation: Operation,
    /// Whether another write to its bytes was in flight, so that either may have come last.
    is_raced: bool,
}

/// Blocks, since the mount.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReadBackCounts {
    pub verified: u64,
    pub failed: u64,
    pub dropped: u64,
    /// Written again before they were read back.
    pub overwritten: u64,
    pub waiting: u64,
}

/// A block that did not read back as it was written.
#[derive(Debug)]
pub struct Misread {
    pub block: Block,
    /// All that it should hold, if that is known.
    pub written: Option<Bytes>,
    /// None if it is unreadable.
    pub found: Option<Bytes>,
}

#[derive(Debug)]
pub struct ReadBack {
    pub task: TaskId,
    shape: DeviceShape,
    /// Blocks written while this much waits are not verified.
    pub buffer: Size,
    flights: Vec<Flight>,
    copies: BTreeMap<Block, Copy>,
    /// Writes whose blocks have not been asked for yet, oldest first.
    resting: VecDeque<(Time, CommandId, BlockRange)>,
    counts: ReadBackCounts,
}

impl ReadBack {
    pub const FULL_BUFFER: Size = Size::mib(32);

    pub fn new(now: Time, shape: DeviceShape, buffer: Size, tasks: &mut Tasks) -> Self {
        Self {
            // The copies are the bound. The task may also hold as much in rewrites.
            task: tasks.open(now, Work::Buffered(buffer + buffer)),
            shape,
            buffer,
            flights: Vec::new(),
            copies: BTreeMap::new(),
            resting: VecDeque::new(),
            counts: ReadBackCounts::default(),
        }
    }

    pub fn counts(&self) -> ReadBackCounts {
        ReadBackCounts { waiting: self.copies.len() as u64, ..self.counts }
    }

    pub fn next_wake(&self) -> Option<Time> {
        self.resting.front().map(|(written, ..)| *written + DELAY)
    }

    /// Asks for the blocks that were written by `now` less the delay, or sooner if room is short.
    pub fn tend(&mut self, now: Time, tasks: &mut Tasks) {
        let half = self.buffer.blocks() as usize / 2;
        while self
            .next_wake()
            .is_some_and(|due| due <= now || self.copies.len().max(self.resting.len()) > half)
        {
            let Some((_, command, blocks)) = self.resting.pop_front() else { break };
            let own = self
                .copies
                .range(blocks.start..blocks.end)
                .filter(|(_, copy)| copy.command == command);
            own.for_each(|(block, _)| _ = tasks.read(self.task, BlockRange::at(*block, 1)));
        }
    }

    /// Asks for everything now.
    pub fn hurry(&mut self, tasks: &mut Tasks) {
        self.tend(Time(0) + Span::FOREVER * 2.0, tasks);
    }

    /// Sees every command as it is sent.
    pub fn note_sent(&mut self, command: &Command, tasks: &mut Tasks) {
        if !command.operation.kind().changes_data() {
            return;
        }
        let (extent, mut is_raced) = (command.operation.extent(), false);
        for flight in
            self.flights.iter_mut().filter(|flight| flight.operation.extent().overlaps(extent))
        {
            (flight.is_raced, is_raced) = (true, true);
        }
        self.flights.push(Flight {
            id: command.id,
            operation: command.operation.clone(),
            is_raced,
        });
        tasks.abort(self.task, extent.touched_blocks());
    }

    /// Sees every command's end, before anything that follows from it.
    pub fn note_ended(&mut self, now: Time, id: CommandId, succeeded: bool, tasks: &mut Tasks) {
        let Some(index) = self.flights.iter().position(|flight| flight.id == id) else { return };
        let Flight { operation, is_raced, .. } = self.flights.swap_remove(index);
        let (extent, blocks) = (operation.extent(), operation.extent().touched_blocks());
        tasks.abort(self.task, blocks);
        let (Operation::Write(_, pieces), true) = (&operation, succeeded && !is_raced) else {
            let outdated: Vec<_> =
                self.copies.range(blocks.start..blocks.end).map(|(block, _)| *block).collect();
            self.counts.overwritten += outdated.len() as u64;
            self.counts.dropped += if is_raced && matches!(operation, Operation::Write(..)) {
                blocks.count()
            } else {
                0
            };
            return outdated.iter().for_each(|block| drop(self.copies.remove(block)));
        };
        let mut sectors = pieces.iter().flat_map(|piece| piece.chunks(SECTOR));
        for block in blocks.blocks() {
            let whole = self.shape.extent_of(BlockRange::at(block, 1));
            let part = whole.index_of(Extent::between(
                whole.start.max(extent.start),
                whole.end().min(extent.end()),
            ));
            let own = sectors.by_ref().take(part.len() / SECTOR);
            let is_known = self.copies.contains_key(&block);
            if !is_known && self.copies.len() as u64 >= self.buffer.blocks() {
                self.counts.dropped += u64::from(own.count() > 0);
                continue;
            }
            self.counts.overwritten += u64::from(is_known);
            let blank = || Copy { bytes: vec![0; whole.len.as_usize()], sectors: 0, command: id };
            let copy = self.copies.entry(block).or_insert_with(blank);
            copy.command = id;
            for (sector, bytes) in (part.start / SECTOR..).zip(own) {
                copy.bytes[sector * SECTOR..][..SECTOR].copy_from_slice(bytes);
                copy.sectors |= 1 << sector;
            }
        }
        self.resting.push_back((now, id, blocks));
        self.tend(now, tasks);
    }

    /// Takes blocks that were read back, or found unreadable if there is no data.
    pub fn compare(&mut self, blocks: BlockRange, data: Option<&Bytes>) -> Vec<Misread> {
        let mut misreads = Vec::new();
        for (index, block) in blocks.blocks().enumerate() {
            let Some(Copy { mut bytes, sectors, .. }) = self.copies.remove(&block) else {
                continue;
            };
            let found = data.map(|data| &data[index * BLOCK.as_usize()..][..bytes.len()]);
            let mut is_whole = true;
            for (sector, part) in bytes
                .chunks_mut(SECTOR)
                .enumerate()
                .filter(|(sector, _)| sectors >> sector & 1 == 0)
            {
                match found {
                    Some(found) => part.copy_from_slice(&found[sector * SECTOR..][..SECTOR]),
                    None => is_whole = false,
                }
            }
            if found == Some(&bytes) {
                self.counts.verified += 1;
            } else {
                self.counts.failed += 1;
                let (written, found) =
                    (is_whole.then(|| bytes.into()), found.map(Bytes::copy_from_slice));
                misreads.push(Misread { block, written, found });
            }
        }
        misreads
    }
}
