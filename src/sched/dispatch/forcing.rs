//! Background commands that go ahead of waiting requests.

use super::search::{Found, Search, Transfer};
use crate::sched::idle::{ReadTimes, Step};
use crate::units::{Size, Span, Time};

/// A forced stretch of reads, with the seek to it, holds the disk for this long. The longer, the
/// less of it is positioning. With the last reads and the way back, no request waits 100 ms for one.
const STRETCH: Span = Span::millis(70);
/// Each command of it: the most that every kernel sends whole. Two are in flight at a time.
const FORCED_READ: Size = Size::kib(512);

/// What goes ahead.
#[derive(Clone, Copy, Debug)]
pub enum Cut {
    Promoted,
    Probes,
    Stretch,
}

#[derive(Clone, Copy, Debug, Default)]
enum State {
    /// The foreground goes next.
    #[default]
    Done,
    Ready,
    /// Until the device's queue has run down.
    Awaiting(Cut),
    /// What is left of a stretch, and when it must end even so.
    Reading(Size, Time),
}

#[derive(Debug, Default)]
pub struct Forcing(State);

/// The nearest work, how much of it a stretch takes, and the time to reach it.
fn plan(search: &Search<'_>, reads: &ReadTimes) -> Option<(Found, Size, Span)> {
    let found = search.nearest(reads.bytes_in(STRETCH))?;
    let guess = || reads.positioning(Step { opens_window: true, jump: found.jump });
    let approach = found.timing.map_or_else(guess, |(seek, wait)| seek + wait).min(STRETCH * 0.5);
    Some((found, reads.bytes_in(STRETCH - approach), approach))
}

impl Forcing {
    /// The bytes that a stretch would bring now, and how long it would take, with the way back.
    pub fn offer(search: &Search<'_>, reads: &ReadTimes) -> Option<(Size, Span)> {
        let (found, bytes, approach) = plan(search, reads)?;
        let way_back = found.timing.map_or(approach, |(seek, _)| seek);
        Some((bytes, STRETCH + way_back))
    }

    /// A new stretch, and its first transfer.
    pub fn begin(search: &Search<'_>, reads: &ReadTimes) -> Option<(Self, Transfer)> {
        let (found, bytes, _) = plan(search, reads)?;
        Some((
            Self(State::Reading(bytes, search.now + STRETCH)),
            search.transfer(&found, FORCED_READ)?,
        ))
    }

    pub fn is_under_way(&self) -> bool {
        matches!(self.0, State::Reading(..))
    }

    /// Whether the stretch has bytes and time left.
    pub fn has_room(&self, now: Time) -> bool {
        matches!(self.0, State::Reading(left, end) if left > Size::ZERO && now < end)
    }

    /// The next transfer of the stretch.
    pub fn read_on(&self, search: &Search<'_>) -> Option<Transfer> {
        let State::Reading(left, end) = self.0 else { return None };
        if left == Size::ZERO || search.now >= end {
            return None;
        }
        // With a profile, a short seek to other wanted blocks is quicker than reading through a hole.
        let ahead = search.ahead().filter(|(_, hole)| *hole < left);
        let near = || {
            search
                .nearest(left)
                .filter(|own| own.timing.is_some_and(|(seek, wait)| search.now + seek + wait < end))
        };
        let (found, hole) = match ahead {
            Some((_, Size::ZERO)) => ahead,
            _ => near().map(|found| (found, Size::ZERO)).or(ahead),
        }?;
        search.read_on(&found, hole, FORCED_READ)
    }

    pub fn note_read(&mut self, len: Size) {
        if let State::Reading(left, _) = &mut self.0 {
            *left -= len.min(*left);
        }
    }

    pub fn note_foreground(&mut self) {
        self.0 = State::Ready;
    }

    pub fn end(&mut self) {
        self.0 = State::Done;
    }

    /// Forced commands take turns with the foreground's.
    pub fn has_turn(&self) -> bool {
        matches!(self.0, State::Ready | State::Awaiting(_))
    }

    pub fn wait_for_queue(&mut self, cut: Cut) {
        self.0 = State::Awaiting(cut);
    }

    pub fn awaited(&self) -> Option<Cut> {
        match self.0 {
            State::Awaiting(cut) => Some(cut),
            _ => None,
        }
    }
}
