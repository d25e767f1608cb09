//! Writes that nobody waits for yet, and that go in gaps and idle windows until somebody does.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::drive::{Operation, Outcome};
use crate::sched::{TaskId, Tasks, Ticket, WriteFailure};
use crate::units::{Block, BlockRange, BlockSet, Size, Span, Time};

/// What is left of a write after this long goes with the foreground. Until it is written, its
/// segment can be neither audited nor cleaned.
const LONGEST: Span = Span::secs(10);

struct Write {
    blocks: BlockRange,
    data: Bytes,
    /// With those that are on their way.
    left: BlockSet,
    due: Time,
}

#[derive(Default)]
pub struct Deferred {
    writes: BTreeMap<Ticket, Write>,
}

impl Deferred {
    pub fn begin(
        &mut self,
        now: Time,
        ticket: Ticket,
        (start, data): (Block, Bytes),
        (tasks, task): (&mut Tasks, TaskId),
    ) {
        let blocks = BlockRange::at(start, Size::of(&data).blocks());
        tasks.write(task, start, data.clone());
        self.writes.insert(ticket, Write { blocks, data, left: blocks.into(), due: now + LONGEST });
    }

    /// Takes word of background writes. Returns those that have ended.
    pub fn written(
        &mut self,
        now: Time,
        blocks: BlockRange,
        outcome: Result<(), WriteFailure>,
        (tasks, task): (&mut Tasks, TaskId),
    ) -> Vec<(Ticket, Outcome)> {
        let mut ended = Vec::new();
        for (&ticket, write) in self.writes.iter_mut().filter(|(_, own)| own.left.overlaps(blocks))
        {
            match outcome {
                Ok(()) => {
                    write.left.remove(blocks);
                    ended.extend(write.left.is_empty().then_some((ticket, Ok(Bytes::new()))));
                }
                Err(WriteFailure::Superseded) => write.due = now,
                Err(WriteFailure::Device(errno)) => {
                    tasks.abort(task, write.blocks);
                    ended.push((ticket, Err(errno)));
                }
            }
        }
        ended.iter().for_each(|(ticket, _)| drop(self.writes.remove(ticket)));
        ended
    }

    /// Withdraws a write that is overdue or came before `hurried`, and gives what is left of it as
    /// one command. That covers any part that is on its way, so the scheduler sends it after those.
    pub fn pop_urgent(
        &mut self,
        now: Time,
        hurried: Ticket,
        (tasks, task): (&mut Tasks, TaskId),
    ) -> Option<(Ticket, Operation)> {
        let (&ticket, _) =
            self.writes.iter().find(|(own, write)| **own < hurried || write.due <= now)?;
        let Write { blocks, data, left, .. } = self.writes.remove(&ticket)?;
        tasks.abort(task, blocks);
        let rest = left.runs().reduce(BlockRange::hull).expect("it has not ended").extent();
        Some((ticket, Operation::write(rest.start, data.slice(blocks.extent().index_of(rest)))))
    }

    pub fn next_wake(&self) -> Option<Time> {
        self.writes.values().map(|write| write.due).min()
    }
}
