//! What a log volume asks of the scheduler, and what its commands have shown of the device.

use std::collections::{BTreeMap, BTreeSet};

use rustix::io::Errno;

use super::findings::FLAW_LIMIT;
use super::layout::{Page, Segment};
use super::reader::Fetch;
use super::repair::RepairId;
use super::writer::Flow;
use crate::drive::{Kind, Operation};
use crate::sched::{Scheduler, TaskId, Ticket, Work};
use crate::units::{Block, BlockRange, Size, Time};

/// Why a command was sent.
pub enum Purpose {
    Data(Fetch),
    /// The page, and which copy.
    Page(Page, usize),
    Chunk(Block, Flow),
    /// It makes the chunks below this number durable.
    Flush(u64),
    Checkpoint,
    Victim(Segment, BlockRange),
    /// The interim parity of a segment, and the flushes around it.
    BeforeParity(Flow, Segment),
    Parity(Flow, Segment),
    AfterParity(Flow),
    CommitMarker,
    Repair(RepairId, BlockRange),
    Rewrite(Block),
    RewriteFlush,
}

impl Purpose {
    pub fn is_cleaning(&self) -> bool {
        match self {
            Self::Victim(..) => true,
            Self::Chunk(_, flow)
            | Self::BeforeParity(flow, _)
            | Self::Parity(flow, _)
            | Self::AfterParity(flow) => *flow == Flow::Moved,
            _ => false,
        }
    }
}

/// Has a command carried out, and answered through `Log::done`.
pub type Backend = Box<dyn FnMut(&mut Scheduler, Time, Ticket, Operation, &Purpose) + Send>;

/// A call to the task interface that is yet to be made.
pub enum Call {
    Clean(BlockRange),
    Promote(BlockRange),
    Spare(BlockRange),
    Audit(BlockRange),
    DropAudit(BlockRange),
}

pub struct Commands {
    backend: Backend,
    issued: u64,
    under_way: BTreeMap<Ticket, Purpose>,
    /// The blocks of writes that a later write may go over, and so must wait for. None is for a
    /// flush: of two at once on a buffered image, only one would hear of an error.
    exclusive: BTreeMap<Ticket, Option<BlockRange>>,
    outbox: Vec<(Ticket, Operation)>,
    /// The cleaner's and the audits', once there is a scheduler.
    tasks: Option<[TaskId; 2]>,
    calls: Vec<Call>,
    written: Size,
    /// Why nothing may be written. After a failed write, what the device holds is unknown.
    failure: Option<Errno>,
    /// Blocks that failed to read, and have not been written since.
    unreadable: BTreeSet<Block>,
    /// Blocks that are watched, each with whether it has been written.
    watched: BTreeMap<Block, bool>,
}

impl Commands {
    pub fn new(failure: Option<Errno>) -> Self {
        let backend: Backend = Box::new(|scheduler, now, ticket, operation, _| {
            scheduler.submit(now, ticket, operation)
        });
        let (issued, under_way, exclusive, outbox, tasks, calls, written, unreadable, watched) =
            Default::default();
        Self {
            backend,
            issued,
            under_way,
            exclusive,
            outbox,
            tasks,
            calls,
            written,
            failure,
            unreadable,
            watched,
        }
    }

    pub fn set_backend(&mut self, backend: Backend) {
        self.backend = backend;
    }

    pub fn send(&mut self, operation: Operation, purpose: Purpose) {
        let (blocks, ticket) = (operation.extent().touched_blocks(), self.next_ticket());
        self.issued += 1;
        if operation.kind() == Kind::Write {
            self.written += operation.extent().len;
            self.note_readable(blocks);
            self.watched.range_mut(blocks.start..blocks.end).for_each(|(_, own)| *own = true);
            if matches!(purpose, Purpose::Parity(..) | Purpose::Rewrite(_) | Purpose::CommitMarker)
            {
                self.exclusive.insert(ticket, Some(blocks));
            }
        } else if operation.kind() == Kind::Flush {
            self.exclusive.insert(ticket, None);
        }
        self.outbox.push((ticket, operation));
        self.under_way.insert(ticket, purpose);
    }

    pub fn read(&mut self, blocks: BlockRange, purpose: Purpose) {
        self.send(Operation::Read(blocks.extent()), purpose);
    }

    pub fn call(&mut self, call: Call) {
        self.calls.push(call);
    }

    /// Makes the calls, and hands over the commands that need not wait.
    pub fn release(&mut self, now: Time, scheduler: &mut Scheduler) {
        let tasks = &mut scheduler.tasks;
        let open = || [Work::Finite, Work::Endless].map(|work| tasks.open(now, work));
        let [cleaning, auditing] = *self.tasks.get_or_insert_with(open);
        for call in self.calls.drain(..) {
            match call {
                Call::Clean(blocks) => drop(tasks.read(cleaning, blocks)),
                Call::Promote(blocks) => {
                    tasks.read(cleaning, blocks);
                    tasks.promote(cleaning, blocks);
                }
                Call::Spare(blocks) => tasks.abort(cleaning, blocks),
                Call::Audit(blocks) => drop(tasks.read(auditing, blocks)),
                Call::DropAudit(blocks) => tasks.abort(auditing, blocks),
            }
        }
        let may_go = |(ticket, operation): &mut (Ticket, Operation)| {
            let (kind, blocks) = (operation.kind(), operation.extent().touched_blocks());
            !self.exclusive.range(..*ticket).any(|(_, other)| match other {
                Some(other) => kind == Kind::Write && other.overlaps(blocks),
                None => kind == Kind::Flush,
            })
        };
        for (ticket, operation) in self.outbox.extract_if(.., may_go) {
            (self.backend)(scheduler, now, ticket, operation, &self.under_way[&ticket]);
        }
    }

    pub fn end(&mut self, ticket: Ticket) -> Purpose {
        self.exclusive.remove(&ticket);
        self.under_way.remove(&ticket).expect("the scheduler answers each ticket once")
    }

    pub fn tasks(&self) -> Option<[TaskId; 2]> {
        self.tasks
    }

    pub fn next_ticket(&self) -> Ticket {
        Ticket(self.issued)
    }

    pub fn is_idle(&self) -> bool {
        self.under_way.is_empty()
    }

    /// Whether all before `barrier` have ended. A repair's reads may take minutes, and do not
    /// count: it is cancelled if its segment is freed.
    pub fn have_passed(&self, barrier: Ticket) -> bool {
        self.under_way.range(..barrier).all(|(_, purpose)| matches!(purpose, Purpose::Repair(..)))
    }

    pub fn is_overwriting(&self, block: Block) -> bool {
        self.exclusive.values().flatten().any(|blocks| blocks.contains(block))
    }

    pub fn written(&self) -> Size {
        self.written
    }

    pub fn failure(&self) -> Option<Errno> {
        self.failure
    }

    pub fn may_write(&self) -> bool {
        self.failure.is_none()
    }

    pub fn fail(&mut self, errno: Errno) {
        self.failure = Some(errno);
    }

    pub fn is_unreadable(&self, block: Block) -> bool {
        self.unreadable.contains(&block)
    }

    pub fn note_unreadable(&mut self, block: Block) {
        self.unreadable.extend((self.unreadable.len() < FLAW_LIMIT).then_some(block));
    }

    pub fn note_readable(&mut self, blocks: BlockRange) {
        while let Some(&block) = self.unreadable.range(blocks.start..blocks.end).next() {
            self.unreadable.remove(&block);
        }
    }

    pub fn watch(&mut self, block: Block) {
        self.watched.insert(block, false);
    }

    /// Returns whether `block` was written while it was watched.
    pub fn unwatch(&mut self, block: Block) -> bool {
        self.watched.remove(&block) == Some(true)
    }
}
