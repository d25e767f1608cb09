//! Background reads of volume ranges, for the mirror, the scanner and clients.

#![allow(dead_code, unused_variables)]

use super::{Engine, Request, RequestId};
use crate::device::Outcome;
use crate::sched::Event;
use crate::units::Time;

#[derive(Debug, Default)]
pub struct Streams {}

impl Streams {
    /// Sees each foreground request as it arrives.
    pub(super) fn note_request(&mut self, now: Time, id: RequestId, request: &Request) {}

    /// Sees each reply of the volume, and gives back those that are for the foreground.
    pub(super) fn note_reply(&mut self, id: RequestId, outcome: Outcome) -> Option<Outcome> {
        Some(outcome)
    }

    pub(super) fn next_wake(&self) -> Option<Time> {
        None
    }
}

impl Engine {
    /// Runs before each command is chosen.
    pub(super) fn tend_streams(&mut self, now: Time) {}

    /// Sees each event first, and gives back those that it does not use up.
    pub(super) fn offer_to_streams(&mut self, now: Time, event: Event) -> Option<Event> {
        Some(event)
    }
}
