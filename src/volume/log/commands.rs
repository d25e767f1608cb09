//! The commands that a log volume has under way, and the order that some of them must keep.

use std::collections::{BTreeMap, VecDeque};

use super::append::Flow;
use super::layout::{Page, Segment};
use super::mend::MendId;
use super::read::Fetch;
use super::{Cleaning, Log};
use crate::device::{Kind, Operation};
use crate::sched::{Scheduler, Ticket};
use crate::units::{Block, BlockRange, Time};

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
    Witness,
    Mend(MendId, BlockRange),
    Restore(Block),
    RestoreFlush,
}

#[derive(Default)]
pub struct Commands {
    issued: u64,
    under_way: BTreeMap<Ticket, Purpose>,
    /// The blocks of writes that a later write may go over, and so must wait for. None is for a
    /// flush: of two at once on a buffered image, only one would hear of an error.
    exclusive: BTreeMap<Ticket, Option<BlockRange>>,
    outbox: Vec<(Ticket, Operation)>,
    costless: VecDeque<(Ticket, Operation)>,
}

impl Commands {
    pub fn next_ticket(&self) -> Ticket {
        Ticket(self.issued)
    }

    pub fn is_idle(&self) -> bool {
        self.under_way.is_empty()
    }

    /// Whether all before `barrier` have ended. A mend's reads may take minutes, and do not count:
    /// it is cancelled if its segment is freed.
    pub fn have_passed(&self, barrier: Ticket) -> bool {
        self.under_way.range(..barrier).all(|(_, purpose)| matches!(purpose, Purpose::Mend(..)))
    }

    pub fn end(&mut self, ticket: Ticket) -> Purpose {
        self.exclusive.remove(&ticket);
        self.under_way.remove(&ticket).expect("the scheduler answers each ticket once")
    }

    /// Hands the scheduler those that need not wait.
    pub fn release(&mut self, now: Time, scheduler: &mut Scheduler) {
        let may_go = |(ticket, operation): &mut (Ticket, Operation)| {
            let (kind, blocks) = (operation.kind(), operation.extent().touched_blocks());
            !self.exclusive.range(..*ticket).any(|(_, other)| match other {
                Some(other) => kind == Kind::Write && other.overlaps(blocks),
                None => kind == Kind::Flush,
            })
        };
        for (ticket, operation) in self.outbox.extract_if(.., may_go) {
            scheduler.submit(now, ticket, operation);
        }
    }
}

impl Log {
    /// A command of `Cleaning::Costless`, to be answered through `done`.
    pub fn poll_costless(&mut self) -> Option<(Ticket, Operation)> {
        self.commands.costless.pop_front()
    }

    pub(super) fn is_overwriting(&self, block: Block) -> bool {
        self.commands.exclusive.values().flatten().any(|blocks| blocks.contains(block))
    }

    pub(super) fn send(&mut self, operation: Operation, purpose: Purpose) {
        let blocks = operation.extent().touched_blocks();
        if operation.kind() == Kind::Write {
            self.note_readable(blocks);
        }
        let commands = &mut self.commands;
        let ticket = commands.next_ticket();
        commands.issued += 1;
        if operation.kind() == Kind::Write {
            self.counts.written_to_device += operation.extent().len;
            self.restorer.note_write(blocks);
            if matches!(purpose, Purpose::Parity(..) | Purpose::Restore(_) | Purpose::Witness) {
                commands.exclusive.insert(ticket, Some(blocks));
            }
        } else if operation.kind() == Kind::Flush {
            commands.exclusive.insert(ticket, None);
        }
        let cleans = matches!(
            purpose,
            Purpose::Victim(..)
                | Purpose::Chunk(_, Flow::Moved)
                | Purpose::BeforeParity(Flow::Moved, _)
                | Purpose::Parity(Flow::Moved, _)
                | Purpose::AfterParity(Flow::Moved)
        );
        if cleans && self.tuning.cleaning == Cleaning::Costless {
            commands.costless.push_back((ticket, operation));
        } else {
            commands.outbox.push((ticket, operation));
        }
        commands.under_way.insert(ticket, purpose);
    }
}
