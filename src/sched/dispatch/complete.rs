//! What follows from a completion: replies, deliveries, retries and accounts.

use bytes::Bytes;

use super::Scheduler;
use super::flight::{Filled, Flight, Purpose};
use crate::drive::{Completion, Kind, Outcome};
use crate::sched::idle::Means;
use crate::sched::queue::{Job, Waiting};
use crate::sched::{Event, Source, Work, WriteFailure};
use crate::units::{BlockRange, Extent, Size, Span, Time};

/// Finite work aims to clear what is waiting within this many idle periods; buffered work, which
/// is lost if it piles up, within the second number.
const CLEARING_PERIODS: (f64, f64) = (16.0, 2.0);

impl Scheduler {
    /// `now` should be taken as soon as the completion is seen.
    pub fn complete(&mut self, now: Time, completion: Completion) {
        let Completion { id, outcome } = completion;
        let flight = self.flights.remove(id).expect("a device completes each command once");
        if let (Kind::Read, Ok(data)) = (flight.kind, &outcome) {
            assert_eq!(Size::of(data), flight.extent.len, "a device never answers short");
        }
        let began = flight.sent.max(std::mem::replace(&mut self.last_completion, now));
        if let Some(predictor) = &mut self.predictor {
            predictor.completed(now, id, outcome.is_ok());
        }
        if flight.kind == Kind::Read && began == flight.sent {
            self.meter.note_round_trip(now - began);
        }
        if self.flights.count() == 0 && matches!(flight.kind, Kind::Read | Kind::Write) {
            // A drive that reorders may have ended somewhere other than at the last command sent.
            self.position = (flight.extent.end(), flight.kind == Kind::Read);
        }
        let blocks = flight.extent.touched_blocks();
        if flight.kind.changes_data() && outcome.is_ok() && self.suspects.write_succeeded(blocks) {
            self.tasks.events.push_back(Event::Rewritten(blocks));
        }
        let source = match &flight.purpose {
            Purpose::Foreground(job, filled) => {
                if outcome.is_err() && (job.members.len() > 1 || flight.extent != job.extent) {
                    self.retry_singly(&flight, job);
                    self.meter.background_done(began, now, flight.extent.end());
                } else {
                    self.finish_job(now, &flight, job, *filled, &outcome);
                }
                Source::Shared
            }
            &Purpose::Background { task, source, step } => {
                self.tasks.charge(task, now - began, &self.policy);
                self.forcing.note_done(now, source, now - began);
                match (flight.kind, &outcome, step) {
                    (Kind::Read, Ok(_), Some(step)) => {
                        self.idle.note_read(step, flight.extent.len, now - began)
                    }
                    (Kind::Read, Ok(_), None) => {}
                    (Kind::Read, Err(errno), _) if flight.stale.is_none() => {
                        self.suspects.background_read_failed(now, blocks, *errno);
                    }
                    (Kind::Read, Err(_), _) => {}
                    _ => {
                        let result = outcome.clone().map(drop).map_err(WriteFailure::Device);
                        self.tasks.written(
                            now,
                            task,
                            blocks,
                            result,
                            !self.flights.has_background_write(),
                        );
                    }
                }
                source
            }
            Purpose::Canary => {
                if let Some(bad) = self.suspects.canary_returned(now, outcome.clone().map(drop)) {
                    self.tasks.give_up(now, bad);
                }
                Source::Idle
            }
        };
        if source != Source::Gap {
            self.gaps.opened_at = now;
        }
        if matches!(source, Source::Idle | Source::Forced) {
            self.meter.background_done(began, now, flight.extent.end());
            self.manners.note_command(now, now - began);
        }
        if let (Kind::Read, Ok(data)) = (flight.kind, &outcome) {
            self.deliver(now, &flight, data, source);
        }
    }

    /// Offers every whole block of a read that no write has touched meanwhile.
    fn deliver(&mut self, now: Time, flight: &Flight, data: &Bytes, source: Source) {
        let whole = self.shape.blocks_within(flight.extent);
        let stale = flight.stale.unwrap_or(BlockRange::at(whole.end, 0));
        let fresh =
            [BlockRange::new(whole.start, stale.start), BlockRange::new(stale.end, whole.end)];
        // What a foreground read has before its job's own start was read in the gap.
        let own_start = match &flight.purpose {
            Purpose::Foreground(job, _) => job.extent.start.block().max(whole.start),
            _ => whole.start,
        };
        for blocks in fresh.map(|part| part.intersect(whole)) {
            if self.suspects.read_succeeded(blocks) {
                self.tasks.events.push_back(Event::Recovered(blocks));
            }
            let early = blocks.intersect(BlockRange::new(whole.start, own_start));
            let rest = blocks.intersect(BlockRange::new(own_start, whole.end));
            for (part, source) in [(early, Source::Gap), (rest, source)] {
                if !part.is_empty() && !self.stopped {
                    let data = data.slice(flight.extent.index_of(self.shape.extent_of(part)));
                    self.tasks.offer(now, part, &data, source);
                }
            }
        }
    }

    /// The fault may lie in another part of the command, so each request gets its own try.
    fn retry_singly(&mut self, flight: &Flight, job: &Job) {
        self.suspects
            .blocks
            .insert(Extent::between(flight.extent.start, job.extent.start).whole_blocks());
        for member in &job.members {
            self.queue.push(Waiting { alone: true, ..member.clone() });
        }
    }

    fn finish_job(
        &mut self,
        now: Time,
        flight: &Flight,
        job: &Job,
        filled: Option<Filled>,
        outcome: &Outcome,
    ) {
        let early = Extent::between(flight.extent.start, job.extent.start);
        for member in &job.members {
            let outcome = match outcome {
                Ok(data) if job.kind == Kind::Read => {
                    Ok(data.slice(flight.extent.index_of(member.operation.extent())))
                }
                other => other.clone(),
            };
            self.tasks.events.push_back(Event::Done { ticket: member.ticket, outcome });
        }
        if outcome.is_err() && job.kind == Kind::Read {
            self.suspects.blocks.insert(job.extent.touched_blocks());
            self.tasks.events.push_back(Event::Suspected(job.extent.touched_blocks()));
        }
        let lost = filled.zip(self.predictor.as_ref()).map_or(Span::ZERO, |(filled, predictor)| {
            self.gaps.settle(
                now,
                filled,
                early.len,
                predictor.model.period(),
                predictor.model.profile.copy_per_mib,
            )
        });
        self.account(now, job, lost);
    }

    fn account(&mut self, now: Time, job: &Job, lost: Span) {
        let requests = job.members.len();
        self.errands.advance(now, self.meter.outstanding());
        let reading = self.meter.foreground_done(now, (job.kind, job.extent), requests, lost);
        if !self.is_loaded {
            return;
        }
        self.is_loaded = reading.ended.is_none();
        for index in 0..if self.errands.is_alone() { 0 } else { requests } {
            self.budget.record(
                reading.response,
                reading.delay,
                index == 0 && reading.ended.is_some(),
                reading.streaming && self.raised.is_none(),
            );
        }
        if let Some(period) = reading.ended {
            let demand = self.demand();
            let means = Means {
                mode: self.policy.idle,
                budget: &self.budget,
                demand,
                mean_stall: self.meter.mean_stall.known().map(Span::from_secs_f64),
            };
            let has_work = self.has_work();
            self.idle.begin(now, period, has_work.then_some(means));
        }
    }

    /// The bytes that an idle period should do on average. None if some task is endless.
    fn demand(&mut self) -> Option<Size> {
        let inflow = self.tasks.take_inflow();
        let backlog = self.tasks.active().map(|task| match task.work {
            Work::Endless => None,
            Work::Finite => Some(task.left() * (1.0 / CLEARING_PERIODS.0)),
            Work::Buffered(_) => Some(task.left() * (1.0 / CLEARING_PERIODS.1)),
        });
        Some(inflow + backlog.sum::<Option<Size>>()?)
    }
}
