//! The dispatcher: decides what the device is sent and when, and passes on what comes back.

mod back_off;
mod drive_state;
mod flight;
mod forcing;
mod gaps;
mod probes;
mod search;

use std::ops::ControlFlow;

use bytes::Bytes;
use rustix::io::Errno;

use self::back_off::BackOff;
pub use self::back_off::Hold;
use self::drive_state::DriveState;
pub use self::drive_state::GapsOff;
use self::flight::{Filled, Flight, Purpose};
use self::forcing::{FORCED, Forcing};
use self::gaps::GapFiller;
pub use self::probes::Probes;
use self::search::{Search, Transfer};
use super::cost::Accounts;
use super::idle::{ClosedLoop, IdleHistory, IdleOverview, IdlePolicy, Means, Step, Turn};
use super::pick::GapPick;
use super::queue::{Job, Origin, Queue, Waiting};
use super::suspects::Suspects;
use super::{Event, IdleMode, Order, Policy, Source, Tasks, Ticket, WriteFailure};
use crate::drive::{
    Command, Completion, DeviceShape, Kind, Operation, Outcome, Predictor, Profile,
};
use crate::units::{BlockRange, Extent, Size, Span, Time};

/// The second command is sent this long before the drive needs it: time for the host to wake
/// and to search the gap. Until then, each arrival widens the choice.
const LEAD: Span = Span::micros(500);
/// An idle read is held back, rather than left to wait in the drive, if it has this to spare.
const HOLD_BACK: Span = Span::micros(600);

/// The scheduler's figures at one moment.
#[derive(Clone, Copy, Debug)]
pub struct Overview {
    pub slowdown: f64,
    pub slowdown_since_start: f64,
    pub allowed: f64,
    pub requests: u64,
    pub mean_response: Span,
    pub order: Order,
    pub depth: u32,
    pub in_flight: u32,
    pub accuracy: Option<f64>,
    pub conservatism: Option<Span>,
    pub gaps_filled: u64,
    pub gaps_missed: u64,
    pub idle: IdleOverview,
}

#[derive(Debug)]
pub struct Scheduler {
    pub policy: Policy,
    pub tasks: Tasks,
    pub probes: Probes,
    pub suspects: Suspects,
    shape: DeviceShape,
    queue: Queue,
    /// The job whose gap is being filled. It goes next.
    pinned: Option<(Job, Filled)>,
    drive: DriveState,
    accounts: Accounts,
    gaps: GapFiller,
    pauses: IdleHistory,
    idle: Box<dyn IdlePolicy>,
    forcing: Forcing,
    /// Whether a forced read waits for the device's queue to run down.
    draining: bool,
    back_off: BackOff,
    stopped: bool,
    wake: Option<Time>,
}

impl Scheduler {
    pub fn new(now: Time, shape: DeviceShape, policy: Policy, profile: Option<Profile>) -> Self {
        Self {
            policy,
            tasks: Tasks::new(shape),
            probes: Probes::default(),
            shape,
            queue: Queue::default(),
            pinned: None,
            drive: DriveState::new(now, profile),
            accounts: Accounts::new(now, shape.size),
            gaps: GapFiller::new(now),
            pauses: IdleHistory::new(now),
            idle: Box::new(ClosedLoop::default()),
            forcing: Forcing::default(),
            draining: false,
            suspects: Suspects::new(now, shape.whole().touched_blocks()),
            back_off: BackOff::default(),
            stopped: false,
            wake: None,
        }
    }

    /// Replaces the closed loop, which mounts use.
    pub fn set_idle_policy(&mut self, policy: Box<dyn IdlePolicy>) {
        self.idle = policy;
    }

    pub fn profile(&self) -> Option<&Profile> {
        self.drive.predictor().map(|predictor| &predictor.model.profile)
    }

    pub fn set_profile(&mut self, profile: Profile) {
        self.drive.set_profile(profile);
    }

    pub fn shape(&self) -> DeviceShape {
        self.shape
    }

    /// The device has become larger.
    pub fn grow(&mut self, shape: DeviceShape) {
        self.shape = shape;
        self.tasks.grow(shape);
        self.suspects.grow(self.tasks.disk());
    }

    /// Queues a foreground operation, aligned to sectors and within the device. As with any disk,
    /// operations that are outstanding together may be carried out in any order.
    pub fn submit(&mut self, now: Time, ticket: Ticket, operation: Operation) {
        if self.suspects.refuses(now, &operation) {
            return self.tasks.events.push_back(Event::Done { ticket, outcome: Err(Errno::IO) });
        }
        self.accounts.arrive(now);
        if operation.kind() != Kind::Flush {
            self.back_off.note_awake();
        }
        self.queue.push(Waiting { ticket, operation, arrived: now, alone: false });
    }

    /// Notes that somebody waits on the foreground. Otherwise its operations are a volume's own, such
    /// as a repair or a page of its map, and neither end an idle period nor count in the budget.
    pub fn note_load(&mut self) {
        self.accounts.note_load();
        self.suspects.note_load();
    }

    /// The next command to send. Call until None after any event, and at `next_wake`.
    pub fn poll_command(&mut self, now: Time) -> Option<Command> {
        let suspects_wake = self.suspects.review(now, self.drive.silent_since(), &mut self.tasks);
        let has_work = self.has_work();
        let (needed, wake) =
            if has_work { self.tasks.review(now, &self.policy) } else { (None, None) };
        self.wake = wake.into_iter().chain(suspects_wake).min();
        self.accounts.review(has_work, needed, &self.policy);
        let probe = self.send_probe(now);
        if probe.is_some() || self.probes.are_sending() {
            probe
        } else if self.accounts.outstanding() > 0 {
            self.poll_foreground(now)
        } else {
            self.poll_idle(now)
        }
    }

    /// `now` should be taken as soon as the completion is seen.
    pub fn complete(&mut self, now: Time, completion: Completion) {
        let ((flight, began), outcome) =
            (self.drive.complete(now, &completion), completion.outcome);
        if flight.kind == Kind::Read && began == flight.sent {
            self.accounts.note_round_trip(now - began);
        }
        let blocks = flight.extent.touched_blocks();
        let result = outcome.as_ref().map(drop).map_err(|errno| *errno);
        let ended = flight.ended(result, now - began);
        match flight.purpose {
            Purpose::Canary => self.suspects.canary_returned(now, result, &mut self.tasks),
            _ => self.suspects.note_ended(now, &ended, &mut self.tasks.events),
        }
        self.probes.complete(now, began, &flight, &outcome);
        let source = match &flight.purpose {
            Purpose::Foreground(job, filled) => {
                if outcome.is_err() && (job.members.len() > 1 || flight.extent != job.extent) {
                    self.retry_singly(&flight, job);
                    self.accounts.background_done(began, now, flight.extent.end());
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
                        self.pauses.note_read(step, flight.extent.len, now - began)
                    }
                    (Kind::Read, ..) => {}
                    _ => {
                        let result = result.map_err(WriteFailure::Device);
                        let is_last = !self.drive.flights().has_background_write();
                        self.tasks.written(now, task, blocks, result, is_last);
                    }
                }
                source
            }
            &Purpose::Probe { source, .. } => source,
            Purpose::Canary => Source::Idle,
        };
        if source != Source::Gap {
            self.gaps.note_opened(now);
        }
        if matches!(source, Source::Idle | Source::Forced) && !ended.is_wasted() {
            self.accounts.background_done(began, now, flight.extent.end());
            self.back_off.note_command(now, now - began);
        }
        if let (Kind::Read, Ok(data)) = (flight.kind, &outcome) {
            self.deliver(now, &flight, data, source, ended.is_wasted());
        }
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.tasks.events.pop_front()
    }

    /// Valid once `poll_command` has returned None.
    pub fn next_wake(&self) -> Option<Time> {
        self.wake
    }

    pub fn has_work(&self) -> bool {
        let is_wanted = self.probes.are_wanted || self.suspects.canary().is_some();
        !self.stopped && (is_wanted || self.tasks.active().next().is_some())
    }

    /// Sends no more background commands.
    pub fn stop_background(&mut self) {
        self.stopped = true;
    }

    pub fn is_drained(&self) -> bool {
        self.accounts.outstanding() == 0 && self.drive.flights().count() == 0
    }

    pub fn note_foreign_traffic(&mut self, now: Time) {
        self.back_off.note_foreign(now);
    }

    /// Holds background work until `until`, or until something else wakes the disk.
    pub fn let_sleep(&mut self, until: Time) {
        self.back_off.let_sleep(until);
    }

    /// Holds background work until `until`, for the disk to cool.
    pub fn let_cool(&mut self, until: Time) {
        self.back_off.let_cool(until);
    }

    /// How long the device has had nothing to do.
    pub fn quiet_for(&self, now: Time) -> Span {
        if self.is_drained() { now - self.drive.last_completion() } else { Span::ZERO }
    }

    /// What holds background work up, or else what is to blame if it `is_stuck`.
    pub fn stall(&self, now: Time, is_stuck: bool) -> Option<Hold> {
        let back_off = self.back_off.hold(now, self.accounts.raised()).map(|(hold, _)| hold);
        let blame = self.suspects.blame(now, &self.policy, &self.tasks).filter(|_| is_stuck);
        self.suspects.stall(now, self.drive.silent_since()).or(back_off).or(blame)
    }

    /// Asks for an I/O lease: leave to send ordinary requests for a few tens of milliseconds. A
    /// refusal says when to ask again. There is one lease at a time.
    pub fn begin_lease(&mut self, now: Time) -> Result<(), Time> {
        match self.back_off.hold(now, self.accounts.raised()) {
            Some((_, until)) => Err(until),
            None => self.accounts.begin_lease(now),
        }
    }

    /// How long a lease should go on. Beside a load, that is about one request.
    pub fn lease_length(&self) -> Span {
        self.accounts.lease_length()
    }

    /// `waited` is the part of the lease that was spent waiting for the disk.
    pub fn end_lease(&mut self, now: Time, waited: Span) {
        self.accounts.end_lease(now, waited);
    }

    /// Counts time that a foreground request lost to upkeep before or after the scheduler had it.
    pub fn charge_delay(&mut self, delay: Span) {
        self.accounts.charge_delay(delay);
    }

    /// The requests that have just ended were upkeep's own, and say nothing of the load. So work goes
    /// on after the shortest pause.
    pub fn note_upkeep_ended(&mut self) {
        self.pauses.hurry();
    }

    pub fn gaps_off(&self) -> Option<GapsOff> {
        self.drive.gaps_off(&self.policy)
    }

    pub fn overview(&self) -> Overview {
        let (budget, predictor) = (self.accounts.budget(), self.drive.predictor());
        let (slowdown, slowdown_since_start) = budget.slowdown();
        let (gaps_filled, gaps_missed) = self.gaps.counts();
        let raised = self.accounts.raised().filter(|_| self.has_work());
        Overview {
            slowdown,
            slowdown_since_start,
            allowed: raised.unwrap_or(0.0).max(self.policy.slowdown),
            requests: budget.requests,
            mean_response: budget.mean_response(),
            order: self.drive.order(&self.policy),
            depth: self.drive.depth(&self.policy),
            in_flight: self.drive.flights().count() as u32,
            accuracy: predictor.and_then(Predictor::accuracy),
            conservatism: predictor.map(|own| own.margin(Kind::Read) + self.gaps.conservatism()),
            gaps_filled,
            gaps_missed,
            idle: self.pauses.overview(self.idle.choice()),
        }
    }

    fn poll_foreground(&mut self, now: Time) -> Option<Command> {
        let (flights, depth) = (self.drive.flights(), self.drive.depth(&self.policy));
        if flights.count() >= depth as usize || flights.is_starving_a_command(now) {
            return None;
        }
        if let Some((job, filled)) = self.pinned.take() {
            return Some(self.send_job(now, job, Some(filled)));
        }
        if self.queue.is_empty() {
            return None;
        }
        let leaving =
            self.drive.trusted(&self.policy).filter(|_| depth <= 2).and_then(|predictor| {
                let (head, _) = predictor.leaving(now)?;
                Some((head, head.at - predictor.model.profile.overhead - LEAD))
            });
        if let Some((head, due)) = leaving
            && now < due
            && !head.doubtful
            && flights.count() > 0
            && !self.queue.has_one_at(self.drive.position())
        {
            self.wake_at(due);
            return None;
        }
        if let ControlFlow::Break(command) = self.cut_in(now) {
            return command;
        }
        let prediction = self.drive.predictor().zip(leaving.map(|(head, _)| head));
        let origin = Origin { now, position: self.drive.position(), prediction };
        let order = self.drive.order(&self.policy);
        let job = self.queue.take(
            order,
            origin,
            self.suspects.singles(),
            self.drive.flights().admission(),
        )?;
        self.forcing.note_foreground();
        self.drive.note_job(job.kind);
        Some(self.send_job(now, job, None))
    }

    /// Lets a background command go before the waiting foreground, if it is promoted or paid for.
    /// It breaks with none while that command waits for the device's queue to run down.
    fn cut_in(&mut self, now: Time) -> ControlFlow<Option<Command>> {
        if !self.forcing.has_turn() || self.drive.flights().has_background() || !self.has_work() {
            return ControlFlow::Continue(());
        }
        let promoted = now >= self.suspects.resume_at()
            && (self.suspects.canary().is_some()
                || self.tasks.active().any(|task| !task.promoted.is_empty()));
        let starved = self.accounts.raised().is_some() || self.forcing.is_starved(now);
        let may_force = self.policy.force && starved && self.background_hold(now).is_none();
        let savings = if may_force { self.accounts.savings(self.forcing.duration()) } else { 0.0 };
        if !promoted && savings < 1.0 && !self.draining {
            return ControlFlow::Continue(());
        }
        if self.drive.trusted(&self.policy).is_none() {
            self.accounts.note_reordered(self.accounts.outstanding() + 1);
        }
        self.draining = self.drive.flights().count() > 1 && self.drive.depth(&self.policy) > 2;
        if self.draining {
            return ControlFlow::Break(None);
        }
        let Some(command) = self.send_promoted(now).or_else(|| self.send_forced(now, savings))
        else {
            return ControlFlow::Continue(());
        };
        self.forcing.note_forced();
        ControlFlow::Break(Some(command))
    }

    fn poll_idle(&mut self, now: Time) -> Option<Command> {
        self.draining = false;
        // One short read at a time: an arriving request waits only for what is left of it.
        if self.drive.flights().count() > 0 || !self.has_work() {
            return None;
        }
        if now < self.suspects.resume_at() {
            self.wake_at(self.suspects.resume_at());
        } else if let Some(command) = self.send_promoted(now) {
            return Some(command);
        }
        let turn = match (self.background_hold(now), self.policy.idle) {
            (Some(until), _) => Turn::Wait(until),
            (None, IdleMode::Off) => Turn::Closed,
            (None, IdleMode::Adaptive) => self.idle.turn(now, &self.pauses),
        };
        let size = match turn {
            Turn::Read(size) => size,
            Turn::Wait(until) => {
                self.wake_at(until);
                return None;
            }
            Turn::Closed => return None,
        };
        if self.probes.have_turn(&self.search(now)) {
            return self.begin_probes(now, Source::Idle);
        }
        // A seek is quicker than look-ahead, so that is awaited only while the budget is tight.
        let ahead = self.search(now).ahead(size).filter(|_| self.idle.choice().budget_bound);
        let awaited = ahead.and_then(|(transfer, distance)| {
            let ready =
                self.drive.last_completion() + self.pauses.read_ahead_wait(now, distance)?;
            Some((transfer, ready - now, Some(distance)))
        });
        let (transfer, spare, read_ahead) = awaited.or_else(|| {
            let horizon = self.pauses.typical_window();
            let (transfer, _, spare) =
                self.search(now).nearest(size, horizon, self.gaps.conservatism())?;
            Some((transfer, spare, None))
        })?;
        let jumps = !self.drive.streams_to(transfer.2.start);
        let distance = transfer.2.start.offset().distance(self.drive.position());
        let seek = if jumps && read_ahead.is_none() { distance } else { Size::ZERO };
        if !self.idle.admit(now, seek, &self.pauses) {
            return self.poll_idle(now);
        }
        if spare > HOLD_BACK {
            self.wake_at(now + spare - HOLD_BACK * 0.5);
            return None;
        }
        let step = self.pauses.note_sent(jumps, read_ahead);
        Some(self.send_for_task(now, transfer, Source::Idle, Some(step)))
    }

    /// Until when background commands must wait, if they must.
    fn background_hold(&self, now: Time) -> Option<Time> {
        if !self.has_work() {
            return Some(now + Span::FOREVER);
        }
        let back_off = self.back_off.hold(now, self.accounts.raised()).map(|(_, until)| until);
        back_off.max(Some(self.suspects.hold_until()).filter(|resume| now < *resume))
    }

    fn search(&self, now: Time) -> Search<'_> {
        let Self { policy, drive, tasks, suspects, .. } = self;
        Search { now, policy, disk: self.shape.size, drive, tasks, suspects: suspects.avoided() }
    }

    fn wake_at(&mut self, time: Time) {
        self.wake = Some(self.wake.map_or(time, |wake| wake.min(time)));
    }

    /// Sends `job`, or first a command in its gap.
    fn send_job(&mut self, now: Time, job: Job, filled: Option<Filled>) -> Command {
        let may_fill = self.background_hold(now).is_none() && self.suspects.canary().is_none();
        let allows_gaps = self.accounts.budget().allows_gaps();
        let found =
            may_fill.then(|| self.gaps.search(&self.search(now), &job, filled, allows_gaps));
        let (operation, filled) = match found.flatten() {
            None => (job.operation(), filled),
            Some((task, _, GapPick::Merged(blocks), filled)) => {
                let (early, model) =
                    (blocks.extent(), self.drive.predictor().map(|own| &own.model));
                let time = model.and_then(|model| {
                    Some(model.time_for(&model.track_of(early.start)?, early.len))
                });
                self.tasks.charge(task, time.unwrap_or_default(), &self.policy);
                (Operation::Read(Extent::between(early.start, job.extent.end())), Some(filled))
            }
            Some((task, kind, GapPick::Separate(blocks), filled)) => {
                self.pinned = Some((job, Filled { commands: filled.commands + 1, ..filled }));
                return self.send_for_task(now, (task, kind, blocks), Source::Gap, None);
            }
        };
        if job.kind.changes_data() {
            self.tasks.supersede(job.extent.touched_blocks());
        }
        self.drive.send(now, operation, Purpose::Foreground(job, filled))
    }

    fn send_forced(&mut self, now: Time, savings: f64) -> Option<Command> {
        if self.background_hold(now).is_some() {
            return None;
        }
        if self.probes.have_turn(&self.search(now)) {
            return self.begin_probes(now, Source::Forced);
        }
        let size = self.pauses.reads().bytes_in(FORCED.0).min(FORCED.1);
        let (transfer, promise, _) =
            self.search(now).nearest(size, size, self.gaps.conservatism())?;
        if promise.is_some_and(|promise| !self.forcing.accepts(promise, savings)) {
            return None;
        }
        if self.drive.trusted(&self.policy).is_some() {
            self.accounts.note_reordered(self.drive.flights().count() + 1);
        }
        Some(self.send_for_task(now, transfer, Source::Forced, None))
    }

    fn begin_probes(&mut self, now: Time, source: Source) -> Option<Command> {
        self.probes.begin(source);
        self.send_probe(now)
    }

    fn send_probe(&mut self, now: Time) -> Option<Command> {
        self.probes.send(now, &self.policy, self.suspects.avoided(), &mut self.drive)
    }

    /// The canary and promoted blocks, which go whatever the budget.
    fn send_promoted(&mut self, now: Time) -> Option<Command> {
        if now < self.suspects.resume_at() {
            return None;
        }
        if let Some(canary) = self.suspects.canary() {
            let extent = self.shape.extent_of(BlockRange::at(canary, 1));
            return Some(self.drive.send(now, Operation::Read(extent), Purpose::Canary));
        }
        let transfer = self.search(now).promoted()?;
        Some(self.send_for_task(now, transfer, Source::Forced, None))
    }

    fn send_for_task(
        &mut self,
        now: Time,
        transfer: Transfer,
        source: Source,
        step: Option<Step>,
    ) -> Command {
        let (task, kind, blocks) = transfer;
        let operation = if kind == Kind::Read {
            Operation::Read(self.shape.extent_of(self.suspects.readable_part(blocks)))
        } else {
            Operation::Write(self.shape.extent_of(blocks), self.tasks.take_write(task, blocks))
        };
        self.drive.send(now, operation, Purpose::Background { task, source, step })
    }

    /// Offers every whole block of a read that no write has touched meanwhile.
    fn deliver(&mut self, now: Time, flight: &Flight, data: &Bytes, source: Source, crawled: bool) {
        let whole = self.shape.blocks_within(flight.extent);
        // What a foreground read has before its job's own start was read in the gap.
        let own_start = match &flight.purpose {
            Purpose::Foreground(job, _) => job.extent.start.block().max(whole.start),
            _ => whole.start,
        };
        for blocks in flight.fresh_blocks(self.shape) {
            self.suspects.note_read(blocks, crawled, &mut self.tasks.events);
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
        self.suspects.doubt(Extent::between(flight.extent.start, job.extent.start).whole_blocks());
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
        let lost = filled.zip(self.drive.predictor()).map_or(
            Span::ZERO,
            |(filled, Predictor { model, .. })| {
                self.gaps.settle(now, filled, early.len, model.period(), model.profile.copy_per_mib)
            },
        );
        if let Some(period) = self.accounts.foreground_done(now, job, lost) {
            let (demand, mean_stall) = (self.tasks.take_demand(), self.accounts.mean_stall());
            let means = Means {
                mode: self.policy.idle,
                budget: self.accounts.budget(),
                demand,
                mean_stall,
            };
            let means = self.has_work().then_some(means);
            self.pauses.begin(
                now,
                period,
                means.as_ref().map_or(Span::ZERO, |own| own.budget.debt()),
            );
            self.idle.begin(&self.pauses, means);
        }
    }
}
