//! Filling an idle period: which transfer goes next, and when.

use super::search::{Search, Transfer};
use crate::drive::Kind;
use crate::sched::idle::{Approach, ClosedLoop, IdleHistory, IdlePolicy, Step, Turn};
use crate::units::{DeviceOffset, Extent, Size, Span, Time};

/// A read is held back, rather than left to wait in the drive, if it has this to spare: twice the
/// time that a host takes to wake.
const HOLD_BACK: Span = Span::micros(600);

/// A drive's cache holds some hundreds of writes, which take it about this long.
const LONGEST_DESTAGING: Span = Span::secs(1);

#[derive(Debug)]
pub struct IdleFiller {
    pub history: IdleHistory,
    pub policy: Box<dyn IdlePolicy>,
    /// The idle time that the drive still needs for the writes in its cache, and where the last ended.
    destaging: Span,
    written_to: DeviceOffset,
}

impl IdleFiller {
    pub fn new(now: Time) -> Self {
        let (history, policy) = (IdleHistory::new(now), Box::new(ClosedLoop::default()));
        Self { history, policy, destaging: Span::ZERO, written_to: DeviceOffset(0) }
    }

    /// Notes a command that has ended, after the drive had `rested` for so long. Idle time belongs
    /// first to a drive's cached writes: to take it would only make later writes wait.
    pub fn note_done(&mut self, kind: Kind, extent: Extent, took: Span, rested: Span) {
        self.destaging = (self.destaging - rested).max(Span::ZERO);
        let reads = self.history.reads();
        if kind == Kind::Flush {
            self.destaging = Span::ZERO;
        } else if kind == Kind::Write {
            let jumps = std::mem::replace(&mut self.written_to, extent.end()) != extent.start;
            let seek = reads.positioning(Step { opens_window: false, jump: jumps.then_some(0.0) });
            let needed = seek + reads.time_for(extent.len);
            // A write that took half of that went to the platter, or made room by writing another.
            let left = if took < needed * 0.5 { needed - took } else { Span::ZERO };
            self.destaging = (self.destaging + left).min(LONGEST_DESTAGING);
        }
    }

    /// Otherwise returns when to ask again, if at all in this period.
    pub fn next(&mut self, search: &Search<'_>) -> Result<(Transfer, Step), Option<Time>> {
        let (now, history, opens_window) = (search.now, &self.history, self.history.is_untouched());
        let destaged = search.drive.last_completion() + self.destaging;
        if now < destaged {
            return Err(Some(destaged));
        }
        let size = |approach| match self.policy.turn(now, history, approach) {
            Turn::Read(size) => Ok(size),
            Turn::Wait(until) => Err(Some(until)),
            Turn::Closed => Err(None),
        };
        // A search is dear, so the best that it could find is judged first.
        let mut read = size(Approach::reading_on(opens_window))?;
        let ahead = search.ahead().filter(|(_, hole)| *hole == Size::ZERO).map(|(found, _)| found);
        let found = ahead.or_else(|| search.nearest(history.typical_window())).ok_or(None)?;
        let step = Step { opens_window, jump: found.jump };
        let (time, spare) = found.timing.map_or_else(
            || (history.reads().positioning(step), Span::ZERO),
            |(seek, wait)| (seek + wait.min(HOLD_BACK), wait - wait.min(HOLD_BACK)),
        );
        if time > Span::ZERO {
            read = size(Approach { opens_window, spare, time })?;
        }
        if spare > Span::ZERO {
            return Err(Some(now + spare + HOLD_BACK * 0.5));
        }
        let transfer = search.transfer(&found, read).ok_or(None)?;
        self.history.note_sent();
        Ok((transfer, step))
    }
}
