//! Foreground flushes, and the commit marker that tells recovery of the latest one.

use std::collections::VecDeque;

use bytes::Bytes;

use super::commands::Purpose;
use super::store::Store;
use super::writer::Flow;
use crate::drive::{Buffer, Operation};
use crate::units::{Span, Time};
use crate::volume::RequestId;

/// The commit marker is written this long after the last flush.
const LINGER: Span = Span::secs(1);

#[derive(Default)]
pub struct Flusher {
    /// Each with the sequence number below which chunks must be durable.
    waiting: VecDeque<(RequestId, u64)>,
    under_way: bool,
    /// What the commit marker or a checkpoint says is durable.
    marked: u64,
    /// When the commit marker is to be written, if just this much is durable then.
    marker_due: Option<(Time, u64)>,
}

impl Flusher {
    pub fn begin(&mut self, id: RequestId, store: &mut Store) {
        store.seal(Flow::Fresh);
        self.waiting.push_back((id, store.writer.position().sequence));
    }

    pub fn flushed(&mut self, below: u64, store: &mut Store) {
        store.writer.note_durable(below);
        self.under_way = false;
    }

    /// A checkpoint stands for the chunks below `sequence`.
    pub fn note_checkpoint(&mut self, sequence: u64, store: &mut Store) {
        store.writer.note_durable(sequence);
        self.marked = self.marked.max(sequence);
    }

    /// Gives up the flushes that wait.
    pub fn drain(&mut self) -> impl Iterator<Item = RequestId> {
        self.waiting.drain(..).map(|(id, _)| id)
    }

    pub fn next_wake(&self) -> Option<Time> {
        self.marker_due.map(|(due, _)| due)
    }

    pub fn advance(&mut self, now: Time, store: &mut Store) {
        while let Some(&(id, needed)) = self.waiting.front() {
            if needed > store.writer.durable() {
                if !self.under_way && needed <= store.writer.written_below() {
                    self.under_way = true;
                    store
                        .commands
                        .send(Operation::Flush, Purpose::Flush(store.writer.written_below()));
                }
                break;
            }
            self.waiting.pop_front();
            store.replies.push_back((id, Ok(Bytes::new())));
        }
        self.advance_marker(now, store);
    }

    /// Once flushes stop, notes the last of them well away from the log. Otherwise recovery could
    /// not tell damage to the log's end from writes that a crash lost, and would drop it unseen.
    fn advance_marker(&mut self, now: Time, store: &mut Store) {
        let durable = store.writer.durable();
        self.marker_due.take_if(|(_, then)| *then != durable || self.marked >= durable);
        if self.marked < durable && self.marker_due.get_or_insert((now + LINGER, durable)).0 <= now
        {
            (self.marked, self.marker_due) = (durable, None);
            let at = store.layout.commit_marker();
            let bytes = Buffer::copy_of(&store.writer.head().encode(&store.layout, at)).freeze();
            store.commands.send(Operation::write(at.offset(), bytes), Purpose::CommitMarker);
        }
    }
}
