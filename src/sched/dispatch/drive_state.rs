//! What the scheduler knows of the drive: the commands that it holds, and where its head is.

use std::fmt;

use super::flight::{Flight, Flights, Purpose};
use crate::drive::{Command, Completion, Distrust, Kind, Operation, Predictor, Profile};
use crate::sched::average::Average;
use crate::sched::pick::STREAM_GAP;
use crate::sched::{Depth, Order, Policy, Source};
use crate::units::{Block, DeviceOffset, Extent, Size, Time};

/// Of the latest foreground requests, those that read from the platter. Only they show its angle.
const LEAST_READ_SHARE: f64 = 0.2;
/// After a flush, this many reads are chosen without knowing where the head is: those in flight.
const HIDDEN_BY_FLUSH: f64 = 2.0;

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

#[derive(Debug)]
pub struct DriveState {
    flights: Flights,
    /// The end of the latest command sent, and whether that was a read.
    position: (DeviceOffset, bool),
    last_completion: Time,
    predictor: Option<Predictor>,
    read_share: Average<128>,
    /// Whether lullfs chooses the order, and not the drive.
    pub is_steered: bool,
}

impl DriveState {
    pub fn new(now: Time, profile: Option<Profile>) -> Self {
        Self {
            flights: Flights::default(),
            position: (DeviceOffset(0), false),
            last_completion: now,
            predictor: profile.filter(Profile::is_timed).map(Predictor::new),
            read_share: Average::default(),
            is_steered: false,
        }
    }

    /// Takes a profile that has been learnt further, or begun afresh.
    pub fn set_profile(&mut self, profile: Profile) {
        match (&mut self.predictor, Some(profile).filter(Profile::is_timed)) {
            (Some(predictor), Some(profile)) => predictor.model.profile = profile,
            (predictor, profile) => *predictor = profile.map(Predictor::new),
        }
    }

    pub fn flights(&self) -> &Flights {
        &self.flights
    }

    pub fn flights_mut(&mut self) -> &mut Flights {
        &mut self.flights
    }

    pub fn position(&self) -> DeviceOffset {
        self.position.0
    }

    pub fn streams_to(&self, start: Block) -> bool {
        let (position, reading) = self.position;
        reading && (position..=position + STREAM_GAP).contains(&start.offset())
    }

    pub fn last_completion(&self) -> Time {
        self.last_completion
    }

    /// Since when the device has had commands, and has completed none.
    pub fn silent_since(&self) -> Option<Time> {
        self.flights.first_sent().map(|sent| sent.max(self.last_completion))
    }

    pub fn predictor(&self) -> Option<&Predictor> {
        self.predictor.as_ref()
    }

    /// The predictor, if it may be relied on and the drive is left no choice of order.
    pub fn trusted(&self, policy: &Policy) -> Option<&Predictor> {
        let shallow = !matches!(policy.depth, Depth::Fixed(3..));
        self.predictor.as_ref().filter(|predictor| shallow && predictor.distrust().is_none())
    }

    /// Whether the load is one that the predictor orders as well as the drive would. Only reads show
    /// the phase and test the margins. Background reads could stand in for the foreground's, but would
    /// then bring a worse order with them, at a cost that the meter cannot see.
    pub fn can_steer(&self, policy: &Policy) -> bool {
        self.read_share.known().is_none_or(|share| share >= LEAST_READ_SHARE)
            && self.trusted(policy).is_some()
    }

    /// Whether lullfs chooses the order, and knows the phase.
    pub fn orders_well(&self, policy: &Policy) -> bool {
        let knows_phase = |predictor: &Predictor| predictor.knows_phase(self.last_completion);
        self.is_steered && self.trusted(policy).is_some_and(knows_phase)
    }

    pub fn order(&self, policy: &Policy) -> Order {
        match policy.order {
            Order::Sptf | Order::SptfSw(_)
                if self.trusted(policy).is_none() || self.depth(policy) > 2 =>
            {
                Order::CLook
            }
            order => order,
        }
    }

    pub fn depth(&self, policy: &Policy) -> u32 {
        match policy.depth {
            Depth::Fixed(depth) => depth,
            Depth::Auto if self.orders_well(policy) || self.flights.has_cut_in() => 2,
            Depth::Auto => Depth::DEVICE_QUEUE,
        }
    }

    pub fn gaps_off(&self, policy: &Policy) -> Option<GapsOff> {
        match &self.predictor {
            None => Some(GapsOff::NotCalibrated),
            Some(_) if !policy.gaps => Some(GapsOff::ByOption),
            Some(_) if matches!(policy.depth, Depth::Fixed(3..)) => Some(GapsOff::TooDeep),
            Some(predictor) => predictor.distrust().map(GapsOff::Distrusted),
        }
    }

    /// Notes a foreground job, as it is chosen or held.
    pub fn note_job(&mut self, kind: Kind, extent: Extent) {
        if matches!(kind, Kind::Read | Kind::Write) {
            let is_cached = |own: &Predictor| own.may_skip_platter(kind, extent);
            let shows_angle = kind == Kind::Read && !self.predictor.as_ref().is_some_and(is_cached);
            self.read_share.add(f64::from(shows_angle));
        } else if kind == Kind::Flush {
            self.read_share.add(-HIDDEN_BY_FLUSH);
        }
    }

    pub fn send(&mut self, now: Time, operation: Operation, purpose: Purpose) -> Command {
        let (kind, extent) = (operation.kind(), operation.extent());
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

    /// Returns the command's record, and when the drive began on it.
    pub fn complete(&mut self, now: Time, completion: &Completion) -> (Flight, Time) {
        let Completion { id, ref outcome } = *completion;
        let flight = self.flights.remove(id).expect("a device completes each command once");
        if let (Kind::Read, Ok(data)) = (flight.kind, outcome) {
            assert_eq!(Size::of(data), flight.extent.len, "a device never answers short");
        }
        let began = flight.sent.max(std::mem::replace(&mut self.last_completion, now));
        if let Some(predictor) = &mut self.predictor {
            predictor.completed(now, id, outcome.is_ok());
        }
        if self.flights.count() == 0 && matches!(flight.kind, Kind::Read | Kind::Write) {
            // A drive that reorders may have ended somewhere other than at the last command sent.
            self.position = (flight.extent.end(), flight.kind == Kind::Read);
        }
        (flight, began)
    }
}
