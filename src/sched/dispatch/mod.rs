//! The dispatcher: decides what the device is sent and when, and passes on what comes back.

mod back_off;
mod drive_state;
mod flight;
mod forcing;
mod gaps;
mod idling;
mod probes;
mod search;
mod write_back;

use std::ops::ControlFlow;

use bytes::Bytes;
use rustix::io::Errno;

use self::back_off::BackOff;
pub use self::back_off::Hold;
use self::drive_state::DriveState;
pub use self::drive_state::GapsOff;
use self::flight::{Filled, Flight, Purpose};
use self::forcing::{Cut, Forcing};
use self::gaps::GapFiller;
use self::idling::IdleFiller;
pub use self::probes::Probes;
use self::search::{Search, Transfer};
use self::write_back::{Need, WriteBack};
use super::cost::{Accounts, Slowdown};
use super::idle::{IdleOverview, IdlePolicy, Means, Step};
use super::pick::GapPick;
use super::queue::{Job, Origin, Queue, Waiting};
use super::suspects::Suspects;
use super::{Depth, Event, IdleMode, Order, Policy, Source, Tasks, Ticket, Work, WriteFailure};
use crate::drive::{
    Command, Completion, DeviceShape, Kind, Operation, Outcome, Predictor, Profile,
};
use crate::units::{BlockRange, Extent, Size, Span, Time};

/// The second command is sent this long before the drive needs it: time for the host to wake
/// and to search the gap. Until then, each arrival widens the choice.
const LEAD: Span = Span::micros(300);
/// A burst of probes holds the disk for about this long.
const PROBE_BURST: Span = Span::millis(40);
/// A control period goes on through a pause of this length, which loads often have.
const LONGEST_LULL: Span = Span::millis(1500);
/// A write that ends this soon went to the drive's cache: no seek and wait is as quick.
const CACHED_WRITE: Span = Span::millis(1);

/// The scheduler's figures at one moment.
#[derive(Clone, Copy, Debug)]
pub struct Overview {
    pub slowdown: Slowdown,
    pub allowed: f64,
    /// The bytes in the write buffer, if writes are being held or any are left.
    pub write_buffer: Option<Size>,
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
    idle: IdleFiller,
    forcing: Forcing,
    write_back: WriteBack,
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
            idle: IdleFiller::new(now),
            forcing: Forcing::default(),
            write_back: WriteBack::default(),
            suspects: Suspects::new(now, shape.whole().touched_blocks()),
            back_off: BackOff::default(),
            stopped: false,
            wake: None,
        }
    }

    /// Replaces the closed loop, which mounts use.
    pub fn set_idle_policy(&mut self, policy: Box<dyn IdlePolicy>) {
        self.idle.policy = policy;
    }

    /// Notes that the device may lose writes until it is flushed. No write is held otherwise.
    pub fn note_volatile_cache(&mut self) {
        self.write_back.is_volatile = true;
    }

    /// Has every write reach the device before it is answered.
    pub fn never_hold_writes(&mut self) {
        self.write_back.is_watched = true;
    }

    /// Whether writes that were answered have been refused by the device, and are only in memory.
    pub fn has_failed_writes(&self) -> bool {
        self.write_back.buffer.has_failed()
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
        if let Some(data) = self.answer_from_buffer(now, &operation) {
            self.accounts.answered_at_once(now);
            return self.tasks.events.push_back(Event::Done { ticket, outcome: Ok(data) });
        }
        if self.suspects.refuses(now, &operation) {
            return self.tasks.events.push_back(Event::Done { ticket, outcome: Err(Errno::IO) });
        }
        self.accounts.arrive(now);
        if operation.kind() != Kind::Flush {
            self.back_off.note_awake();
        }
        self.queue.push(Waiting { ticket, operation, arrived: now, alone: false });
    }

    /// Holds a write, or serves a read that one held write covers. Otherwise it has the buffer
    /// send what must reach the drive before `operation`.
    fn answer_from_buffer(&mut self, now: Time, operation: &Operation) -> Option<Bytes> {
        let (kind, extent) = (operation.kind(), operation.extent());
        // A change that waits for held writes must not be kept waiting by more of them.
        let waits =
            |other: &Operation| other.kind().changes_data() && other.extent().overlaps(extent);
        let may_hold = kind == Kind::Write
            && self.write_back.is_holding()
            && !self.suspects.singles().overlaps(extent.touched_blocks())
            && self.suspects.device_failure().is_none()
            && !self.queue.has(waits);
        if may_hold && self.write_back.hold(now, operation, self.policy.write_buffer) {
            self.drive.note_job(kind, extent);
            self.drive.flights_mut().note_held(extent);
            self.tasks.supersede(extent.touched_blocks());
            return Some(Bytes::new());
        }
        let buffer = &mut self.write_back.buffer;
        match kind {
            Kind::Read => return buffer.overlay(extent).whole(extent),
            Kind::Write | Kind::Zero => buffer.release(extent),
            Kind::Flush => buffer.release_for_flush(),
        }
        None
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
        self.accounts.review(now, has_work, needed, &self.policy);
        self.review_steering(now);
        let command = self.choose_command(now)?;
        let (kind, extent) = (command.operation.kind(), command.operation.extent());
        if kind == Kind::Read {
            self.drive.flights_mut().set_overlay(self.write_back.buffer.overlay(extent));
        }
        self.write_back.note_sent(kind, extent);
        Some(command)
    }

    /// lullfs takes the order from the drive, and holds its writes, only to fill gaps.
    fn review_steering(&mut self, now: Time) {
        let Self { policy, drive, write_back, accounts, .. } = &*self;
        let is_worthwhile = policy.gaps
            && drive.can_steer(policy)
            && self.gaps.are_worth_filling()
            && accounts.experiment.may_steer()
            && self.background_hold(now).is_none();
        let caches_writes = drive.predictor().is_some_and(Predictor::caches_writes);
        let holds = is_worthwhile && caches_writes && write_back.can_hold(now, policy.write_buffer);
        let steers = is_worthwhile && (holds || !caches_writes || write_back.is_drive_clean(now));
        self.drive.is_steered = steers || (policy.order != Order::Sptf && drive.can_steer(policy));
        let settling = self.write_back.set_holding(now, holds);
        if steers {
            self.accounts.experiment.note_steering();
        } else if self.write_back.buffer.is_writing() {
            self.accounts.experiment.note_carry_over(now, now + settling);
        }
    }

    fn choose_command(&mut self, now: Time) -> Option<Command> {
        let probe = self.send_probe(now);
        if probe.is_some() || self.probes.are_sending() {
            return probe;
        }
        if self.accounts.outstanding() == 0 {
            self.forcing.note_foreground();
        }
        if self.pinned.is_none()
            && !self.forcing.is_under_way()
            && let ControlFlow::Break(command) = self.poll_write_back(now)
        {
            return command;
        }
        if self.accounts.outstanding() > 0 {
            self.poll_foreground(now)
        } else {
            self.poll_idle(now)
        }
    }

    /// It breaks with none while a burst must end before anything else goes.
    fn poll_write_back(&mut self, now: Time) -> ControlFlow<Option<Command>> {
        let flights = self.drive.flights();
        let is_idle = self.accounts.outstanding() == 0 && flights.count() == 0;
        let has_flush = || self.queue.has(|waiting| waiting.kind() == Kind::Flush);
        let has_flush = self.write_back.is_holding() && has_flush();
        if flights.count() <= 1 && !flights.has_cut_in() && !has_flush {
            self.write_back.plan(now, &self.drive, self.policy.write_buffer, is_idle);
        }
        let depth = match self.policy.depth {
            Depth::Fixed(depth) => depth,
            Depth::Auto => Depth::DEVICE_QUEUE,
        };
        match self.write_back.need(flights, depth as usize, has_flush) {
            Need::Send(operation) => {
                ControlFlow::Break(Some(self.drive.send(now, operation, Purpose::WriteBack)))
            }
            Need::Wait => ControlFlow::Break(None),
            Need::Nothing => ControlFlow::Continue(()),
        }
    }

    /// `now` should be taken as soon as the completion is seen.
    pub fn complete(&mut self, now: Time, completion: Completion) {
        let last_completion = self.drive.last_completion();
        let ((flight, began), outcome) =
            (self.drive.complete(now, &completion), completion.outcome);
        if flight.kind == Kind::Read && began == flight.sent {
            self.accounts.meter().note_round_trip(now - began);
        }
        self.idle.note_done(flight.kind, flight.extent, now - began, began - last_completion);
        let outcome = self.write_back.amend(now, &flight, outcome);
        let blocks = flight.extent.touched_blocks();
        let result = outcome.as_ref().map(drop).map_err(|errno| *errno);
        let ended = flight.ended(result, now - began);
        match flight.purpose {
            Purpose::Canary => self.suspects.canary_returned(now, result, &mut self.tasks),
            _ => self.suspects.note_ended(now, &ended, &mut self.tasks.events),
        }
        if ended.is_wasted() {
            self.accounts.note_wasted(began, now, flight.extent.end());
        }
        self.probes.complete(now, began, &flight, &outcome);
        let source = match &flight.purpose {
            Purpose::Foreground(job, filled) => {
                if outcome.is_err() && (job.members.len() > 1 || flight.extent != job.extent) {
                    self.retry_singly(&flight, job);
                } else {
                    self.finish_job(now, &flight, job, *filled, &outcome);
                }
                Source::Shared
            }
            &Purpose::Background { task, source, step } => {
                self.tasks.charge(task, now - began, &self.policy);
                match (flight.kind, &outcome, step) {
                    (Kind::Read, Ok(_), Some(step)) => {
                        self.idle.history.note_read(step, flight.extent.len, now - began)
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
            Purpose::WriteBack => {
                let position = (flight.kind == Kind::Write).then(|| flight.extent.end());
                self.accounts.meter().set_aside(began, now, position);
                Source::Shared
            }
            Purpose::Canary => Source::Idle,
        };
        self.gaps.note_done(now, began, source);
        if source == Source::Gap {
            self.accounts.meter().gap_done();
        }
        if matches!(source, Source::Idle | Source::Forced) && !ended.is_wasted() {
            self.accounts.meter().background_done(began, now, flight.extent.end());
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
        self.write_back.buffer.release_for_flush();
    }

    pub fn is_drained(&self) -> bool {
        self.accounts.outstanding() == 0
            && self.drive.flights().count() == 0
            && self.write_back.buffer.is_drained()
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
        self.idle.history.hurry();
    }

    pub fn gaps_off(&self) -> Option<GapsOff> {
        self.drive.gaps_off(&self.policy)
    }

    pub fn overview(&self) -> Overview {
        let (predictor, held) = (self.drive.predictor(), self.write_back.buffer.size());
        let (gaps_filled, gaps_missed) = self.gaps.counts();
        let raised = self.accounts.raised().filter(|_| self.has_work());
        Overview {
            slowdown: self.accounts.slowdown(),
            allowed: raised.unwrap_or(0.0).max(self.policy.slowdown),
            write_buffer: (self.write_back.is_holding() || held > Size::ZERO).then_some(held),
            order: self.drive.order(&self.policy),
            depth: self.drive.depth(&self.policy),
            in_flight: self.drive.flights().count() as u32,
            accuracy: predictor.and_then(Predictor::accuracy),
            conservatism: predictor.map(|own| own.margin(Kind::Read) + self.gaps.conservatism()),
            gaps_filled,
            gaps_missed,
            idle: self.idle.history.overview(self.idle.policy.window(&self.idle.history)),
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
        if self.forcing.is_under_way() {
            if let Some(transfer) = self
                .forcing
                .read_on(&self.search(now))
                .filter(|_| self.background_hold(now).is_none())
            {
                return self.send_forced(now, transfer);
            } else if flights.has_background() && self.forcing.has_room(now) {
                // A task may ask for what follows only when it has had what is being read.
                return None;
            }
            // A burst of the write buffer may have been waiting for the stretch to end.
            self.forcing.end();
            return self.choose_command(now);
        }
        if self.queue.is_empty() {
            return None;
        }
        let leaving =
            self.drive.trusted(&self.policy).filter(|_| depth <= 2).and_then(|predictor| {
                let (head, _) = predictor.leaving(now)?;
                Some((head, head.at - predictor.model.profile.overhead - LEAD))
            });
        if flights.count() > 0 && !self.queue.has_one_at(self.drive.position()) {
            match leaving.filter(|(head, _)| !head.doubtful) {
                Some((_, due)) if now < due => return self.wait_until(due),
                // After a burst, the end of the first read shows where the head is.
                None if self.write_back.is_holding() && depth <= 2 && flights.has(Kind::Read) => {
                    return None;
                }
                _ => {}
            }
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
        self.drive.note_job(job.kind, job.extent);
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
        let Some(cut) = promoted
            .then_some(Cut::Promoted)
            .or(self.forcing.awaited())
            .or_else(|| self.buy_cut(now))
        else {
            return ControlFlow::Continue(());
        };
        let (in_flight, is_steered) =
            (self.drive.flights().count(), self.drive.depth(&self.policy) <= 2);
        let reordered = if is_steered { in_flight } else { self.accounts.outstanding() };
        self.accounts.meter().note_reordered(reordered + 1);
        if in_flight > 1 && !is_steered {
            self.forcing.wait_for_queue(cut);
            return ControlFlow::Break(None);
        }
        self.forcing.end();
        let command = match cut {
            Cut::Promoted => self.send_promoted(now),
            _ if self.background_hold(now).is_some() => None,
            Cut::Probes => self.begin_probes(now, Source::Forced),
            Cut::Stretch => Forcing::begin(&self.search(now), self.idle.history.reads()).and_then(
                |(stretch, first)| {
                    self.forcing = stretch;
                    self.send_forced(now, first)
                },
            ),
        };
        if command.is_some() { ControlFlow::Break(command) } else { ControlFlow::Continue(()) }
    }

    /// What the budget pays for, to go ahead of the waiting foreground.
    fn buy_cut(&mut self, now: Time) -> Option<Cut> {
        let may_force = self.policy.force && self.background_hold(now).is_none();
        let reach = self.accounts.reach_of_forcing().filter(|_| may_force);
        let (search, budget) = (self.search(now), &self.accounts.budget);
        if let Some(reach) =
            reach.filter(|_| budget.allows_unpriced() && self.probes.have_turn(&search))
        {
            self.accounts.budget.claim_unpriced(PROBE_BURST * reach);
            return Some(Cut::Probes);
        }
        let offer = reach.filter(|_| budget.is_in_credit()).and_then(|reach| {
            let (bytes, time) = Forcing::offer(&search, self.idle.history.reads())?;
            Some((bytes, time * reach))
        });
        self.accounts.budget.buys(offer).then_some(Cut::Stretch)
    }

    fn poll_idle(&mut self, now: Time) -> Option<Command> {
        // One short read at a time: an arriving request waits only for what is left of it.
        if self.drive.flights().count() > 0 || !self.has_work() {
            return None;
        }
        if now < self.suspects.resume_at() {
            self.wake_at(self.suspects.resume_at());
        } else if let Some(command) = self.send_promoted(now) {
            return Some(command);
        }
        if let Some(until) = self.background_hold(now) {
            return self.wait_until(until);
        } else if self.policy.idle == IdleMode::Off {
            return None;
        }
        if self.probes.have_turn(&self.search(now)) {
            let (delay, budget) =
                (self.idle.history.delay_from(now, PROBE_BURST), &mut self.accounts.budget);
            if delay.is_none() || budget.allows_unpriced() {
                delay.into_iter().for_each(|delay| budget.claim_unpriced(delay));
                return self.begin_probes(now, Source::Idle);
            }
            self.wake_at(self.idle.history.since() + self.idle.history.quiet());
        }
        let Self { policy, drive, tasks, suspects, accounts, gaps, shape, idle, .. } = self;
        let (stream, conservatism) = (accounts.stream(), gaps.conservatism());
        let stream = stream.filter(|_| idle.history.delay_from(now, Span::ZERO).is_some());
        let suspects = suspects.avoided();
        match idle.next(&Search {
            now,
            policy,
            disk: shape.size,
            drive,
            tasks,
            stream,
            conservatism,
            suspects,
        }) {
            Ok((transfer, step)) => {
                Some(self.send_for_task(now, transfer, Source::Idle, Some(step)))
            }
            Err(until) => until.and_then(|until| self.wait_until(until)),
        }
    }

    /// Until when background commands must wait, if they must.
    fn background_hold(&self, now: Time) -> Option<Time> {
        if !self.has_work() {
            return Some(now + Span::FOREVER);
        }
        let back_off = self.back_off.hold(now, self.accounts.raised()).map(|(_, until)| until);
        // Buffered work would be lost by waiting.
        let may_wait =
            |_: &Time| !self.tasks.active().any(|task| matches!(task.work, Work::Buffered(_)));
        let control = self.accounts.experiment.control_until(now).filter(may_wait);
        // Nothing is learnt from a load that has stopped.
        let history = &self.idle.history;
        let stops = (self.accounts.outstanding() == 0)
            .then(|| history.since() + history.quiet().max(LONGEST_LULL));
        let control =
            control.map(|until| until.min(stops.unwrap_or(until))).filter(|until| now < *until);
        back_off.max(control).max(Some(self.suspects.hold_until()).filter(|resume| now < *resume))
    }

    fn search(&self, now: Time) -> Search<'_> {
        let Self { policy, drive, tasks, suspects, .. } = self;
        let (stream, conservatism) = (self.accounts.stream(), self.gaps.conservatism());
        Search {
            now,
            policy,
            disk: self.shape.size,
            drive,
            tasks,
            stream,
            conservatism,
            suspects: suspects.avoided(),
        }
    }

    /// There is no command until `time`.
    fn wait_until(&mut self, time: Time) -> Option<Command> {
        self.wake_at(time);
        None
    }

    fn wake_at(&mut self, time: Time) {
        self.wake = Some(self.wake.map_or(time, |wake| wake.min(time)));
    }

    /// Sends `job`, or first a command in its gap.
    fn send_job(&mut self, now: Time, job: Job, filled: Option<Filled>) -> Command {
        let may_fill = self.background_hold(now).is_none()
            && self.suspects.canary().is_none()
            && !self.write_back.buffer.is_writing();
        let allows_gaps = self.accounts.budget.allows_gaps();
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

    /// A write waits for the older ones that the write buffer has for its blocks.
    fn send_forced(&mut self, now: Time, transfer: Transfer) -> Option<Command> {
        let (buffer, extent) = (&mut self.write_back.buffer, self.shape.extent_of(transfer.2));
        if transfer.1 == Kind::Write && buffer.has_pending(extent) {
            buffer.release(extent);
            self.forcing.end();
            return self.poll_write_back(now).break_value().flatten();
        }
        self.forcing.note_read(extent.len);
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
        self.send_forced(now, self.search(now).promoted()?)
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
                    self.accounts
                        .budget
                        .note_work(self.tasks.offer(now, part, &data, source), source);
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
        let was_cached = job.kind == Kind::Write && now - flight.sent < CACHED_WRITE;
        if was_cached
            && self.drive.flights().has(Kind::Read)
            && self.accounts.outstanding() > job.members.len()
        {
            self.accounts.overtook(now, job, flight.sent);
        } else if let Some(period) = self.accounts.foreground_done(now, job, lost) {
            let means =
                Means { budget: &self.accounts.budget, mean_stall: self.accounts.mean_stall() };
            let means =
                (self.has_work() && self.policy.idle == IdleMode::Adaptive).then_some(means);
            let debt = means.as_ref().map_or(Span::ZERO, |own| own.budget.debt());
            self.idle.history.begin(now, period, debt);
            self.idle.policy.begin(&self.idle.history, means);
        }
    }
}
