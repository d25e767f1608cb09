//! `verify_writes`: keeps a copy of what the device was told to write, and reads it back later.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use super::status::{EngineStatus, ReadBackStatus};
use super::{Context, News, Task};
use crate::drive::{Command, CommandId, DeviceShape, Operation};
use crate::sched::{Event, TaskId, Tasks, Work};
use crate::units::{BLOCK, Block, BlockRange, BlockSet, Extent, Size, Span, Time};
use crate::volume::{Finding, Volume};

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

/// A block that did not read back as it was written.
#[derive(Debug)]
struct Misread {
    block: Block,
    /// All that it should hold, if that is known.
    written: Option<Bytes>,
    /// None if it is unreadable.
    found: Option<Bytes>,
}

#[derive(Debug)]
pub struct ReadBack {
    task: TaskId,
    shape: DeviceShape,
    /// Blocks written while this much waits are not verified.
    buffer: Size,
    flights: Vec<Flight>,
    copies: BTreeMap<Block, Copy>,
    /// Writes whose blocks have not been asked for yet, oldest first.
    resting: VecDeque<(Time, CommandId, BlockRange)>,
    /// Blocks whose latest read-back failed. One that fails again is not rewritten again.
    rewritten: BlockSet,
    counts: ReadBackStatus,
    is_winding_down: bool,
}

impl ReadBack {
    pub const FULL_BUFFER: Size = Size::mib(32);

    pub fn open(buffer: Size, cx: &mut Context) -> Self {
        cx.scheduler.never_hold_writes();
        // The copies are the bound. The task may also hold as much in rewrites.
        let task = cx.scheduler.tasks.open(cx.now, Work::Buffered(buffer + buffer));
        let (flights, copies, resting, rewritten, counts, is_winding_down) = Default::default();
        let shape = cx.scheduler.shape();
        Self { task, shape, buffer, flights, copies, resting, rewritten, counts, is_winding_down }
    }

    /// Asks for the blocks that were written by `now` less the delay, or sooner if room is short.
    fn ask_for_due(&mut self, now: Time, tasks: &mut Tasks) {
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
    fn hurry(&mut self, tasks: &mut Tasks) {
        self.ask_for_due(Time(0) + Span::FOREVER * 2.0, tasks);
    }

    /// Sees every command as it is sent.
    fn note_sent(&mut self, command: &Command, tasks: &mut Tasks) {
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
    fn note_ended(&mut self, now: Time, id: CommandId, succeeded: bool, tasks: &mut Tasks) {
        let Some(index) = self.flights.iter().position(|flight| flight.id == id) else { return };
        let Flight { operation, is_raced, .. } = self.flights.swap_remove(index);
        let (extent, blocks) = (operation.extent(), operation.extent().touched_blocks());
        tasks.abort(self.task, blocks);
        let (Operation::Write(_, pieces), true) = (&operation, succeeded && !is_raced) else {
            let outdated: Vec<_> =
                self.copies.range(blocks.start..blocks.end).map(|(block, _)| *block).collect();
            self.counts.overwritten_blocks += outdated.len() as u64;
            self.counts.dropped_blocks += if is_raced && matches!(operation, Operation::Write(..)) {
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
                self.counts.dropped_blocks += u64::from(own.count() > 0);
                continue;
            }
            self.counts.overwritten_blocks += u64::from(is_known);
            let blank = || Copy { bytes: vec![0; whole.len.as_usize()], sectors: 0, command: id };
            let copy = self.copies.entry(block).or_insert_with(blank);
            copy.command = id;
            for (sector, bytes) in (part.start / SECTOR..).zip(own) {
                copy.bytes[sector * SECTOR..][..SECTOR].copy_from_slice(bytes);
                copy.sectors |= 1 << sector;
            }
        }
        self.resting.push_back((now, id, blocks));
        self.ask_for_due(now, tasks);
    }

    /// Takes blocks that were read back, or found unreadable if there is no data.
    fn compare(&mut self, blocks: BlockRange, data: Option<&Bytes>) -> Vec<Misread> {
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
                self.counts.verified_blocks += 1;
            } else {
                self.counts.failed_blocks += 1;
                let (written, found) =
                    (is_whole.then(|| bytes.into()), found.map(Bytes::copy_from_slice));
                misreads.push(Misread { block, written, found });
            }
        }
        misreads
    }
}

impl Task for ReadBack {
    fn owns(&self, id: TaskId) -> bool {
        id == self.task
    }

    fn take_event(&mut self, event: Event, cx: &mut Context) {
        let (blocks, misreads) = match event {
            Event::Delivered { blocks, data, .. } => (blocks, self.compare(blocks, Some(&data))),
            Event::Unreadable { blocks, .. } => (blocks, self.compare(blocks, None)),
            _ => return,
        };
        let mut retried = BlockSet::default();
        self.rewritten.runs_in(blocks).for_each(|run| _ = retried.insert(run));
        self.rewritten.remove(blocks);
        // The copy is then sure to be right. Any other volume decides for itself what to do.
        let rewrites = cx.volume.is_sole_writer();
        for Misread { block, written, found } in misreads {
            let single = BlockRange::at(block, 1);
            let is_first = retried.remove(single) == 0;
            let written = written.filter(|_| is_first);
            match found {
                None => cx.report(Finding::Unreadable(single)),
                Some(_) => cx.report(rewrites.then_some(Finding::Mismatch(single))),
            }
            cx.volume.misread(cx.now, block, written.clone(), found.as_deref(), cx.scheduler);
            if !rewrites || written.is_some() {
                self.rewritten.insert(single);
            }
            if let Some(written) = written.filter(|_| rewrites) {
                cx.scheduler.tasks.write(self.task, block, written);
                cx.scheduler.tasks.promote(self.task, single);
            }
        }
        retried.runs().filter(|_| rewrites).for_each(|run| cx.report(Finding::Cured(run)));
    }

    fn observe(&mut self, news: &News, cx: &mut Context) {
        let tasks = &mut cx.scheduler.tasks;
        match news {
            News::Sent(command) => self.note_sent(command, tasks),
            News::Ended(end) => self.note_ended(cx.now, end.id, end.outcome.is_ok(), tasks),
            // What waits to be read back is then shared with the pass.
            News::Schedule(_, schedule) if schedule.under_way => self.hurry(tasks),
            News::Grown(_) => self.shape = cx.scheduler.shape(),
            News::WindingDown => self.is_winding_down = true,
            _ => {}
        }
    }

    fn poll(&mut self, cx: &mut Context) {
        let tasks = &mut cx.scheduler.tasks;
        self.ask_for_due(cx.now, tasks);
        if self.is_winding_down {
            self.hurry(tasks);
            tasks.promote(self.task, tasks.disk());
        }
    }

    fn next_wake(&self) -> Option<Time> {
        self.resting.front().map(|(written, ..)| *written + DELAY)
    }

    fn has_caught_up(&self) -> bool {
        self.copies.is_empty()
    }

    fn describe(&self, status: &mut EngineStatus, _: &dyn Volume) {
        let (waiting_blocks, buffer_blocks) = (self.copies.len() as u64, self.buffer.blocks());
        status.integrity.get_or_insert_default().verify_writes =
            Some(ReadBackStatus { waiting_blocks, buffer_blocks, ..self.counts });
    }
}
