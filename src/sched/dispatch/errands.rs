//! Upkeep that the scheduler does not send itself, but grants time to or is told of.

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
        let is_open = self.meter.clients().is_none();
        let before_lull = is_open && self.errands.has_company() && self.meter.outstanding() > 0;
        self.errands.begin(now, self.budget.allows_errands(), before_lull)
    }

    /// How long an errand should go on. Beside a load, that is about one request.
    pub fn errand_length(&self) -> Span {
        Span::millis(if self.errands.has_company() { 5 } else { 30 })
    }

    /// Counts time that a foreground request lost to upkeep before or after the scheduler had it.
    pub fn charge_delay(&mut self, delay: Span) {
        self.budget.charge_unseen(delay);
    }

    /// The requests that have just ended were upkeep's own, and say nothing of the load. So work goes
    /// on after the shortest pause.
    pub fn note_upkeep_ended(&mut self) {
        self.idle.hurry();
    }

    /// `waited` is the part of the errand that was spent waiting for the disk.
    pub fn end_errand(&mut self, now: Time, waited: Span) {
        self.errands.advance(now, self.meter.outstanding());
        let delay = self.errands.end(now, waited, self.meter.clients().is_some_and(|all| all > 1));
        delay.into_iter().for_each(|delay| self.budget.charge_errand(waited, delay));
    }
}
