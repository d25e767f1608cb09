//! Grants time to background work that goes through the file system.

use super::Scheduler;
use crate::units::{Span, Time};

impl Scheduler {
    /// Asks to send ordinary requests for a few tens of milliseconds. A refusal says when to ask
    /// again. There is one errand at a time.
    pub fn begin_errand(&mut self, now: Time) -> Result<(), Time> {
        if let Some((_, until)) = self.manners.hold(now, self.raised) {
            return Err(until);
        }
        self.errands.advance(now, self.meter.outstanding());
        self.errands.begin(now, self.budget.allows_errands())
    }

    /// `waited` is the part of the errand that was spent waiting for the disk.
    pub fn end_errand(&mut self, now: Time, waited: Span) {
        self.errands.advance(now, self.meter.outstanding());
        let delay = self.errands.end(now, waited, self.meter.clients().is_some_and(|all| all > 1));
        self.budget.charge_errand(waited, delay);
    }
}
