//! What moves a log volume on: requests, ended commands, its tasks' events, and time.

use bytes::Bytes;
use rustix::io::Errno;

use super::append::Flow;
use super::change::{Change, Patch};
use super::read::Reader;
use super::{Errand, Finding, Log, Occupancy, Purpose};
use crate::device::Outcome;
use crate::sched::{Event, Scheduler, Ticket, Work};
use crate::units::{Size, Span, Time};
use crate::volume::{Request, RequestId};

/// A longer read is refused, since its buffer is made at once.
const LONGEST_READ: Size = Size::mib(64);
/// Fresh data goes to the device after this long even if nobody flushes it.
const LINGER: Span = Span::secs(1);

impl Log {
    /// When `advance` must be called even if nothing else happens.
    pub fn next_wake(&self) -> Option<Time> {
        let writes =
            [self.seal_at, self.parity_due(), self.flushes.witness_due.map(|(due, _)| due)];
        writes.into_iter().flatten().min().filter(|_| self.failure.is_none())
    }

    /// Stops cleaning ahead of need, and from now on follows changes with a checkpoint, so that
    /// the next mount has nothing to roll forward.
    pub fn close(&mut self, now: Time, scheduler: &mut Scheduler) {
        self.closing = true;
        self.advance(now, scheduler);
    }

    pub fn submit(
        &mut self,
        now: Time,
        id: RequestId,
        request: Request,
        scheduler: &mut Scheduler,
    ) {
        let (offset, len) = match &request {
            Request::Read { offset, len } | Request::Zero { offset, len } => (*offset, *len),
            Request::Write { offset, data } => (*offset, Size::of(data)),
            Request::Flush => Default::default(),
        };
        let inside = offset.0.checked_add(len.0).is_some_and(|end| end <= self.size().0);
        match request {
            Request::Flush if self.read_only => self.replies.push_back((id, Ok(Bytes::new()))),
            Request::Flush => match self.failure {
                Some(errno) => self.replies.push_back((id, Err(errno))),
                None => self.begin_flush(id),
            },
            _ if !inside => self.replies.push_back((id, Err(Errno::INVAL))),
            _ if len == Size::ZERO => self.replies.push_back((id, Ok(Bytes::new()))),
            Request::Read { .. } if len > LONGEST_READ => {
                self.replies.push_back((id, Err(Errno::INVAL)))
            }
            Request::Read { .. } => self.begin_read(Reader::Request(id), offset, len),
            Request::Write { data, .. } => {
                self.changes.push_back(Change { id, offset, len, data: Some(data) })
            }
            Request::Zero { .. } => self.changes.push_back(Change { id, offset, len, data: None }),
        }
        self.advance(now, scheduler);
    }

    pub fn done(&mut self, now: Time, ticket: Ticket, outcome: Outcome, scheduler: &mut Scheduler) {
        match (self.commands.end(ticket), outcome) {
            (Purpose::Data(fetch), outcome) => self.fetched(fetch, outcome),
            (Purpose::Page(page, copy), outcome) => self.page_read(page, copy, outcome),
            (Purpose::Victim(segment, blocks), outcome) => {
                self.victim_read(segment, blocks, outcome)
            }
            (Purpose::Mend(id, blocks), outcome) => self.mend_read(id, blocks, outcome),
            (Purpose::Parity(flow, segment), outcome) => {
                self.parity_written(flow, segment, outcome.is_ok())
            }
            // Recovery can do without it.
            (Purpose::Witness, _) => {}
            (Purpose::Restore(block), outcome) => self.restore_step_done(block, outcome),
            (Purpose::RestoreFlush, outcome) => {
                outcome.err().into_iter().for_each(|errno| self.fail(errno));
                self.restore_flushed();
            }
            // A chunk that failed stays in memory, where reads still find it.
            (_, Err(errno)) => self.fail(errno),
            (Purpose::BeforeParity(flow, segment), Ok(_)) => self.write_parity(flow, segment),
            (Purpose::AfterParity(_), Ok(_)) => {}
            (Purpose::Chunk(start, _), Ok(_)) => drop(self.unwritten.remove(&start)),
            (Purpose::Flush(below), Ok(_)) => {
                self.flushes.durable = self.flushes.durable.max(below);
                self.flushes.under_way = false;
            }
            (Purpose::Checkpoint, Ok(_)) => {
                self.checkpoint.iter_mut().for_each(|own| own.in_flight -= 1)
            }
        }
        self.advance(now, scheduler);
    }

    fn fail(&mut self, errno: Errno) {
        if self.failure.is_none() {
            self.failure = Some(errno);
            self.findings.queue.push_back(Finding::Failure(errno));
        }
    }

    /// Takes an event of one of its own tasks, or gives the event back.
    pub fn take_event(
        &mut self,
        now: Time,
        event: Event,
        scheduler: &mut Scheduler,
    ) -> Option<Event> {
        let Some([cleaning, auditing]) = self.tasks else { return Some(event) };
        match event {
            Event::Delivered { task, blocks, data, source } if task == cleaning => {
                if self.failure.is_none() {
                    self.take_for_cleaning(blocks, &data, Some(source));
                }
            }
            Event::Delivered { task, blocks, data, .. } if task == auditing => {
                self.take_for_audit(blocks, Some(&data));
            }
            Event::Unreadable { task, blocks } if task == cleaning => {
                self.victim_unreadable(blocks)
            }
            Event::Unreadable { task, blocks } if task == auditing => {
                self.take_for_audit(blocks, None)
            }
            Event::Finished { task } if task == cleaning || task == auditing => return None,
            other => return Some(other),
        }
        self.advance(now, scheduler);
        None
    }

    /// Does all that can be done without waiting.
    pub fn advance(&mut self, now: Time, scheduler: &mut Scheduler) {
        if self.failure.is_none() {
            self.advance_writing(now);
        }
        if let Some(errno) = self.failure {
            let flushes = self.flushes.waiting.drain(..).map(|(id, _)| id);
            let refused = self.changes.drain(..).map(|change| change.id).chain(flushes);
            self.replies.extend(refused.map(|id| (id, Err(errno))));
            let victims: Vec<_> = self.cleaner.victims.keys().copied().collect();
            victims.into_iter().for_each(|segment| self.dismiss_victim(segment));
        }
        self.advance_audits();
        self.advance_repairs();
        let tasks = &mut scheduler.tasks;
        let open = || [Work::Finite, Work::Endless].map(|work| tasks.open(now, work));
        let [cleaning, auditing] = *self.tasks.get_or_insert_with(open);
        for errand in self.errands.drain(..) {
            match errand {
                Errand::Clean(blocks) => drop(tasks.read(cleaning, blocks)),
                Errand::Promote(blocks) => {
                    tasks.read(cleaning, blocks);
                    tasks.promote(cleaning, blocks);
                }
                Errand::Spare(blocks) => tasks.abort(cleaning, blocks),
                Errand::Audit(blocks) => drop(tasks.read(auditing, blocks)),
                Errand::DropAudit(blocks) => tasks.abort(auditing, blocks),
            }
        }
        self.commands.release(now, scheduler);
    }

    fn advance_repairs(&mut self) {
        self.advance_restoring();
        self.advance_census();
        self.advance_mends();
        self.judge_suspects();
    }

    fn advance_writing(&mut self, now: Time) {
        // Each part may let another go on. Every round but the last gets something done.
        loop {
            let before = self.progress();
            self.take_changes();
            self.clean();
            self.advance_repairs();
            self.sweep();
            self.advance_checkpoint();
            if self.progress() != before {
                continue;
            }
            // With no command under way nothing will change. Only damage brings that about,
            // by pinning more segments or pages than the volume has to spare.
            if !self.commands.is_idle() {
                break;
            }
            let Some(change) = self.changes.pop_front() else { break };
            self.patch = Patch::Unasked;
            self.replies.push_back((change.id, Err(Errno::NOSPC)));
        }
        if self.stream(Flow::Fresh).is_gathering()
            && *self.seal_at.get_or_insert(now + LINGER) <= now
        {
            self.seal(Flow::Fresh);
        }
        self.advance_flushes();
        self.advance_witness(now);
        self.advance_parity(now);
    }

    fn progress(&self) -> [u64; 7] {
        let Occupancy { free, being_cleaned, stuck, .. } = self.occupancy();
        [
            free,
            being_cleaned,
            stuck,
            self.map.overlay.len() as u64,
            self.counts.checkpoints,
            self.commands.next_ticket().0,
            self.mender.begun,
        ]
    }
}
