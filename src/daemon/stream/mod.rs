//! Serves block streams to clients.

#![allow(dead_code, unused_variables)]

use crate::engine::Engine;
use crate::units::Time;

/// Lives on the engine's thread, and passes what streams have read to the threads that want it.
#[derive(Default)]
pub struct Outlets {}

impl Outlets {
    /// Runs on each turn of the event loop, before it may sleep. Returns whether it gave the
    /// engine new input.
    pub(super) fn tend(&mut self, engine: &mut Engine, now: Time) -> bool {
        false
    }
}
