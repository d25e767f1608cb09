//! The dispatcher: decides what the device is sent, and when.

mod background;
mod complete;
mod errands;
mod flight;
mod foreground;
mod gaps;
mod manners;

use std::fmt;

use rustix::io::Errno;

use self::background::Forcing;
use self::flight::{Filled, Flights, Purpose};
use self::gaps::GapRecord;
pub use self::manners::Hold;
use self::manners::Manners;
use super::average::Average;
use super::cost::{Budget, Errands, Meter};
use super::idle::{IdleOverview, IdlePolicy};
use super::queue::{Job, Queue, Waiting};
use super::suspects::Suspects;
use super::{Depth, Event, Order, Policy, Source, Tasks, Ticket};
use crate::drive::{Command, DeviceShape, Distrust, Kind, Operation, Predictor, Profile};
use crate::units::{BlockRange, DeviceOffset, Span, Time};

/// Of the latest foreground commands.
const LEAST_READ_SHARE: f64 = 0.2;

/// Why gaps are not being filled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GapsOff {
    NotCalibrated,
    ByOption,
    TooDeep,
    Distrusted(Distrust),
}

impl fmt::Display for GapsOff {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotCalibrated => formatter.write_str("not calibrated"),
            Self::ByOption => formatter.write_str("turned off with gaps=off"),
            Self::TooDeep => formatter.write_str("with a depth over 2 the drive chooses the order"),
            Self::Distrusted(distrust) => distrust.fmt(formatter),
        }
    }
}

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
    /// The share of the slowdown that is left unspent, for delays outside the scheduler.
    pub held_back: f64,
    shape: DeviceShape,
    queue: Queue,
    /// The job whose gap is being filled. It goes next.
    pinned: Option<(Job, Filled)>,
    flights: Flights,
    /// The end of the latest command sent, and whether that was a read.
    position: (DeviceOffset, bool),
    last_completion: Time,
    predictor: Option<Predictor>,
    read_share: Average<32>,
    gaps: GapRecord,
    idle: IdlePolicy,
    forcing: Forcing,
    meter: Meter,
    budget: Budget,
    errands: Errands,
    /// The slowdown that a deadline needs.
    raised: Option<f64>,
    had_work: bool,
    /// Whether the present busy period serves the load.
    is_loaded: bool,
    suspects: Suspects,
    manners: Manners,
    stopped: bool,
    wake: Option<Time>,
}

impl Scheduler {
    pub fn new(now: Time, shape: DeviceShape, policy: Policy, profile: Option<Profile>) -> Self {
        Self {
            policy,
            tasks: Tasks::new(shape),
            held_back: 0.0,
            shape,
            queue: Queue::default(),
            pinned: None,
            flights: Flights::default(),
            position: (DeviceOffset(0), false),
            last_completion: now,
            predictor: profile.map(Predictor::new),
            read_share: Average::default(),
            gaps: GapRecord::new(now),
            idle: IdlePolicy::new(now),
            forcing: Forcing::default(),
            meter: Meter::new(now, shape.size),
            budget: Budget::default(),
            errands: Errands::default(),
            raised: None,
            had_work: false,
            is_loaded: false,
            suspects: Suspects::new(shape.whole().touched_blocks()),
            manners: Manners::default(),
            stopped: false,
            wake: None,
        }
    }

    pub fn shape(&self) -> DeviceShape {
        self.shape
    }

    /// Queues a foreground operation, aligned to sectors and within the device. As with any disk,
    /// operations that are outstanding together may be carried out in any order.
    pub fn submit(&mut self, now: Time, ticket: Ticket, operation: Operation) {
        self.errands.advance(now, self.meter.outstanding());
        self.meter.arrive(now);
        if operation.kind() != Kind::Flush {
            self.manners.note_awake();
        }
        self.queue.push(Waiting { ticket, operation, arrived: now, alone: false });
    }

    /// Notes that somebody waits on the foreground. Otherwise its operations are a volume's own, such
    /// as a repair or a page of its map, and neither end an idle period nor count in the budget.
    pub fn note_load(&mut self) {
        self.is_loaded = true;
    }

    /// The next command to send. Call until None after any event, and at `next_wake`.
    pub fn poll_command(&mut self, now: Time) -> Option<Command> {
        let has_work = self.has_work();
        if has_work && !self.had_work {
            self.budget.open();
        }
        self.had_work = has_work;
        (self.raised, self.wake) =
            if has_work { self.tasks.review(now, &self.policy) } else { (None, None) };
        self.raised = self
            .raised
            .map(|raised| raised.min(self.policy.max_slowdown))
            .filter(|raised| *raised > self.policy.slowdown);
        self.budget.allowed =
            self.raised.unwrap_or(0.0).max(self.policy.slowdown * (1.0 - self.held_back));
        if self.meter.outstanding() > 0 { self.poll_foreground(now) } else { self.poll_idle(now) }
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.tasks.events.pop_front()
    }

    /// Valid once `poll_command` has returned None.
    pub fn next_wake(&self) -> Option<Time> {
        self.wake
    }

    pub fn has_work(&self) -> bool {
        !self.stopped && self.tasks.active().next().is_some()
    }

    /// Sends no more background commands.
    pub fn stop_background(&mut self) {
        self.stopped = true;
    }

    pub fn is_drained(&self) -> bool {
        self.meter.outstanding() == 0 && self.flights.count() == 0
    }

    /// Has `blocks`, which failed in the past, read singly and never merged.
    pub fn suspect(&mut self, blocks: BlockRange) {
        self.suspects.blocks.insert(blocks.intersect(self.tasks.disk()));
    }

    pub fn note_foreign_traffic(&mut self, now: Time) {
        self.manners.note_foreign(now);
    }

    /// Holds background work until `until`, or until something else wakes the disk.
    pub fn let_sleep(&mut self, until: Time) {
        self.manners.let_sleep(until);
    }

    /// How long the device has had nothing to do.
    pub fn quiet_for(&self, now: Time) -> Span {
        if self.is_drained() { now - self.last_completion } else { Span::ZERO }
    }

    /// The error with which the device fails every read, if it does.
    pub fn device_failure(&self) -> Option<Errno> {
        self.suspects.device_failure()
    }

    pub fn hold(&self, now: Time) -> Option<Hold> {
        let failing = self.device_failure().map(Hold::DeviceFailing);
        failing.or(self.manners.hold(now, self.raised).map(|(hold, _)| hold))
    }

    pub fn gaps_off(&self) -> Option<GapsOff> {
        match &self.predictor {
            None => Some(GapsOff::NotCalibrated),
            Some(_) if !self.policy.gaps => Some(GapsOff::ByOption),
            Some(_) if matches!(self.policy.depth, Depth::Fixed(3..)) => Some(GapsOff::TooDeep),
            Some(predictor) => predictor.distrust().map(GapsOff::Distrusted),
        }
    }

    pub fn overview(&self) -> Overview {
        let (slowdown, slowdown_since_start) = self.budget.slowdown();
        let margin = |predictor: &Predictor| predictor.margin(Kind::Read) + self.gaps.conservatism;
        Overview {
            slowdown,
            slowdown_since_start,
            allowed: self
                .raised
                .filter(|_| self.has_work())
                .unwrap_or(0.0)
                .max(self.policy.slowdown),
            requests: self.budget.requests,
            mean_response: self.budget.mean_response(),
            order: self.order(),
            depth: self.depth(),
            in_flight: self.flights.count() as u32,
            accuracy: self.predictor.as_ref().and_then(Predictor::accuracy),
            conservatism: self.predictor.as_ref().map(margin),
            gaps_filled: self.gaps.filled,
            gaps_missed: self.gaps.missed,
            idle: self.idle.overview(),
        }
    }

    /// The predictor, if it may be relied on and the drive is left no choice of order.
    fn trusted(&self) -> Option<&Predictor> {
        let shallow = !matches!(self.policy.depth, Depth::Fixed(3..));
        self.predictor.as_ref().filter(|predictor| shallow && predictor.distrust().is_none())
    }

    /// Whether the load is one that the predictor orders as well as the drive would. Only reads show
    /// the phase and test the margins. Background reads could stand in for the foreground's, but would
    /// then bring a worse order with them, at a cost that the meter cannot see.
    fn orders_well(&self) -> bool {
        self.read_share.known().is_none_or(|share| share >= LEAST_READ_SHARE)
            && self.trusted().is_some_and(|predictor| predictor.knows_phase(self.last_completion))
    }

    fn order(&self) -> Order {
        match self.policy.order {
            Order::Sptf | Order::SptfSw(_) if self.trusted().is_none() || self.depth() > 2 => {
                Order::CLook
            }
            order => order,
        }
    }

    fn depth(&self) -> u32 {
        match self.policy.depth {
            Depth::Fixed(depth) => depth,
            Depth::Auto if self.orders_well() || self.flights.has_background() => 2,
            Depth::Auto => Depth::DEVICE_QUEUE,
        }
    }

    fn wake_at(&mut self, time: Time) {
        self.wake = Some(self.wake.map_or(time, |wake| wake.min(time)));
    }

    fn send(&mut self, now: Time, operation: Operation, purpose: Purpose) -> Command {
        let (kind, extent) = (operation.kind(), operation.extent());
        if kind.changes_data() && matches!(purpose, Purpose::Foreground(..)) {
            self.tasks.supersede(extent.touched_blocks());
        }
        if matches!(kind, Kind::Read | Kind::Write) {
            self.position = (extent.end(), kind == Kind::Read);
        }
        let in_gap = matches!(
            purpose,
            Purpose::Foreground(_, Some(_)) | Purpose::Background { source: Source::Gap, .. }
        );
        let id = self.flights.add(now, kind, extent, purpose);
        if let Some(predictor) = &mut self.predictor {
            predictor.sent(now, id, kind, extent);
            if in_gap {
                predictor.padded_latest();
            }
        }
        Command { id, operation }
    }
}
