//! The log as a `Volume`: hands each request, answer and event to the worker that waits for it.

use bytes::Bytes;
use rustix::io::Errno;

use super::changes::Change;
use super::commands::Purpose;
use super::record::BLOCK_LEN;
use super::store::Store;
use super::{Log, findings, status};
use crate::drive::Outcome;
use crate::sched::{Event, Scheduler, Ticket};
use crate::units::{Block, BlockRange, Size, Time};
use crate::volume::checksums::{Order, Recollection};
use crate::volume::placement::BlockMap;
use crate::volume::status::{DamageReport, VolumeStatus};
use crate::volume::{Finding, Offered, Request, RequestId, Unrepaired, Volume};

/// A longer read is refused, since its buffer is made at once.
const LONGEST_READ: Size = Size::mib(64);

impl Volume for Log {
    fn size(&self) -> Size {
        Self::size(self)
    }

    fn submit(&mut self, now: Time, id: RequestId, request: Request, to: &mut Scheduler) {
        let (offset, len) = match &request {
            Request::Read { offset, len } | Request::Zero { offset, len } => (*offset, *len),
            Request::Write { offset, data } => (*offset, Size::of(data)),
            Request::Flush => Default::default(),
        };
        let inside = offset.0.checked_add(len.0).is_some_and(|end| end <= self.size().0);
        let store = &mut self.store;
        match request {
            Request::Flush if !self.writable => store.replies.push_back((id, Ok(Bytes::new()))),
            Request::Flush => match store.commands.failure() {
                Some(errno) => store.replies.push_back((id, Err(errno))),
                None => self.flusher.begin(id, store),
            },
            _ if !inside => store.replies.push_back((id, Err(Errno::INVAL))),
            _ if len == Size::ZERO => store.replies.push_back((id, Ok(Bytes::new()))),
            Request::Read { .. } if len > LONGEST_READ => {
                store.replies.push_back((id, Err(Errno::INVAL)))
            }
            Request::Read { .. } => self.reader.begin(Some(id), offset, len, store),
            Request::Write { data, .. } => {
                self.changes.push(Change { id, offset, len, data: Some(data) })
            }
            Request::Zero { .. } => self.changes.push(Change { id, offset, len, data: None }),
        }
        self.advance(now, to);
    }

    fn done(&mut self, now: Time, ticket: Ticket, outcome: Outcome, to: &mut Scheduler) {
        self.heed(now, to);
        let Self { store, repairer, .. } = self;
        match (store.commands.end(ticket), outcome) {
            (Purpose::Data(fetch), outcome) => self.reader.fetched(fetch, outcome, store, repairer),
            (Purpose::Page(page, copy), outcome) => self.page_done(page, copy, outcome),
            (Purpose::Victim(segment, blocks), outcome) => {
                if let Some(victim) = self.cleaner.victim(segment) {
                    victim.read_done(blocks, outcome, store, repairer);
                }
            }
            (Purpose::Repair(id, blocks), outcome) => {
                if repairer.is_upkeep(id, store) {
                    to.suspects.charge_latest(now);
                }
                if let Some(ended) = repairer.read_done(id, blocks, outcome, store) {
                    self.end_repair(ended);
                }
            }
            (Purpose::Parity(flow, _), Ok(_)) => {
                store.writer.parity_written(flow, &mut store.commands)
            }
            // No data was at stake, so the volume stays writable.
            (Purpose::Parity(_, segment), Err(_)) => {
                self.examine(self.layout().parity(segment), true)
            }
            // Recovery can do without it.
            (Purpose::CommitMarker, _) => {}
            (Purpose::Rewrite(block), outcome) => repairer.rewrite_done(block, outcome, store),
            (Purpose::RewriteFlush, outcome) => {
                outcome.err().into_iter().for_each(|errno| store.fail(errno));
                repairer.rewrites_flushed(store);
            }
            // A chunk that failed stays in memory, where reads still find it.
            (_, Err(errno)) => store.fail(errno),
            (Purpose::BeforeParity(flow, segment), Ok(_)) => {
                store.writer.write_parity(flow, segment, &mut store.commands)
            }
            (Purpose::AfterParity(_), Ok(_)) => {}
            (Purpose::Chunk(start, _), Ok(_)) => store.writer.chunk_written(start),
            (Purpose::Flush(below), Ok(_)) => self.flusher.flushed(below, store),
            (Purpose::Checkpoint, Ok(_)) => self.checkpointer.command_done(),
        }
        self.advance(now, to);
    }

    fn poll_reply(&mut self) -> Option<(RequestId, Outcome)> {
        self.store.replies.pop_front()
    }

    fn buffers_writes(&self) -> bool {
        true
    }

    fn failure(&self) -> Option<Errno> {
        self.store.commands.failure()
    }

    fn status(&self, now: Time) -> VolumeStatus {
        status::of(self, now)
    }

    fn take_event(&mut self, now: Time, event: Event, to: &mut Scheduler) -> Option<Finding> {
        let [cleaning, auditing] = self.store.commands.tasks()?;
        let mut finding = None;
        if let Event::Unreadable { blocks, .. } = event {
            self.note_unreadable(blocks, false);
            finding = Some(Finding::Unreadable(blocks));
        }
        let Self { store, cleaner, verifier, repairer, .. } = self;
        match event {
            Event::Delivered { task, blocks, data, source } if task == cleaning => {
                for read in blocks.blocks().zip(data.chunks(BLOCK_LEN)) {
                    let victim =
                        store.layout.locate(read.0).and_then(|(own, _)| cleaner.victim(own));
                    victim
                        .into_iter()
                        .for_each(|own| own.take(read, Some(source), store, repairer));
                }
            }
            Event::Unreadable { task, blocks } if task == cleaning => {
                for block in blocks.blocks() {
                    let victim =
                        store.layout.locate(block).and_then(|(own, _)| cleaner.victim(own));
                    victim.into_iter().for_each(|own| own.repair(store, repairer));
                }
            }
            Event::Delivered { task, blocks, data, .. } if task == auditing => {
                verifier.take_for_audit(blocks, Some(&data), store, repairer)
            }
            Event::Unreadable { task, blocks } if task == auditing => {
                verifier.take_for_audit(blocks, None, store, repairer)
            }
            Event::Slow(_) => {}
            Event::Recovered(blocks) => {
                store.commands.note_readable(blocks);
                return None;
            }
            _ => return finding,
        }
        self.advance(now, to);
        finding
    }

    fn advance(&mut self, now: Time, to: &mut Scheduler) {
        self.heed(now, to);
        if let Some(errno) = self.failure() {
            let refused = self.changes.drain().chain(self.flusher.drain());
            self.store.replies.extend(refused.map(|id| (id, Err(errno))));
            self.cleaner.give_up(&mut self.store);
        } else {
            self.advance_writing(now);
        }
        self.spread_news();
        self.verifier.advance(&mut self.store, &mut self.repairer);
        self.advance_repairs();
        self.store.commands.release(now, to);
    }

    fn next_wake(&self) -> Option<Time> {
        let writes = [self.store.writer.next_wake(), self.flusher.next_wake()];
        let writes = writes.into_iter().filter(|_| self.store.commands.may_write());
        writes.chain([self.repairer.next_wake()]).flatten().min()
    }

    fn poll_finding(&mut self, to: &mut Scheduler) -> Option<Finding> {
        let one = |block| BlockRange::at(block, 1);
        Some(match self.store.findings.poll() {
            Some(findings::Finding::Unreadable(block)) => {
                to.suspects.note_unreadable(one(block));
                Finding::Unreadable(one(block))
            }
            Some(findings::Finding::Mismatch(block)) => Finding::Mismatch(one(block)),
            Some(findings::Finding::Repaired(block)) => Finding::Restored(one(block)),
            Some(findings::Finding::Obsolete(block)) => Finding::Obsolete(one(block)),
            Some(findings::Finding::Failure(errno)) => Finding::Failure(errno),
            None if self.judging && !self.verifier.is_auditing() && !self.is_repairing() => {
                Finding::PassJudged
            }
            None => return None,
        })
    }

    /// Stops cleaning ahead of need, and from now on follows changes with a checkpoint, so that
    /// the next mount has nothing to roll forward.
    fn close(&mut self) -> Option<Finding> {
        self.closing = true;
        None
    }

    fn scrubbed(
        &mut self,
        now: Time,
        blocks: BlockRange,
        data: Option<&[u8]>,
        to: &mut Scheduler,
    ) -> bool {
        match data {
            Some(data) => self.verifier.scrubbed(blocks, data, &mut self.store, &mut self.repairer),
            None => self.note_unreadable(blocks, true),
        }
        self.advance(now, to);
        true
    }

    fn finish_scrub(&mut self, now: Time, to: &mut Scheduler) -> Option<Finding> {
        self.verifier.finish();
        self.judging = true;
        self.advance(now, to);
        None
    }

    fn reset_scrub(&mut self, _: &mut Scheduler) {
        self.judging = false;
        self.verifier.reset(&mut self.store);
    }

    /// The whole of the segment that holds `block`, if that has anything to verify. Sums are not
    /// saved, so a pass that goes on in a new mount must read all of a segment that it had begun.
    fn verified_with(&self, block: Block) -> Option<BlockRange> {
        let (segment, _) = self.layout().locate(block)?;
        (self.store.map.live(segment) > 0).then(|| self.layout().whole(segment))
    }

    fn checks_reads(&self) -> bool {
        true
    }

    fn block_map(&self) -> Option<BlockMap<'_>> {
        Some(BlockMap(self))
    }

    fn recall(&mut self, damage: &Unrepaired, _: &Recollection) {
        damage.unreadable.iter().for_each(|blocks| self.note_unreadable(*blocks, false));
        damage.mismatched.iter().for_each(|blocks| self.examine(*blocks, false));
    }

    fn read_failed(&mut self, now: Time, blocks: BlockRange, _: bool, to: &mut Scheduler) {
        self.note_unreadable(blocks, false);
        self.advance(now, to);
    }

    fn misread(
        &mut self,
        now: Time,
        block: Block,
        _: Option<Bytes>,
        _: Option<&[u8]>,
        to: &mut Scheduler,
    ) {
        self.examine(BlockRange::at(block, 1), true);
        self.advance(now, to);
    }

    fn is_sole_writer(&self) -> bool {
        true
    }

    fn refresh(&mut self, blocks: BlockRange) {
        self.repairer.refresh(blocks);
    }

    fn offer(&mut self, contents: Offered) {
        self.repairer.offer(contents);
    }

    /// Whatever the order, it looks into the damage again.
    fn repair(&mut self, _: Order, damage: &Unrepaired) {
        self.repairer.obey();
        for &blocks in damage.unreadable.iter().chain(&damage.mismatched) {
            self.examine(blocks, true);
        }
    }

    fn is_repairing(&self) -> bool {
        let Store { findings, commands, .. } = &self.store;
        let writes = findings.awaits_checkpoint() || self.cleaner.is_rescuing();
        self.repairer.is_busy() || findings.suspects() > 0 || (writes && commands.may_write())
    }

    fn locate(&self, report: DamageReport) -> Vec<DamageReport> {
        status::split_by_holder(self, &report)
    }
}
