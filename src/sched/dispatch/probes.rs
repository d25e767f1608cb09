//! Sends the reads with which the drive is learnt. They come in bursts of a few tens of
//! milliseconds. A burst begins in the place of an idle or forced read, and is paid for like one.

use rustix::io::Errno;

use super::drive_state::DriveState;
use super::flight::{Flight, Purpose};
use super::search::Search;
use crate::drive::calibrate::{Burst, Timing, Timings};
use crate::drive::{Command, CommandId, Operation, Outcome};
use crate::sched::{Depth, Policy, Source};
use crate::units::{BlockSet, Span, Time};

/// A disk that has been quiet this long may have spun down, and is left alone until it is used.
const MAY_SLEEP_AFTER: Span = Span::secs(5);
/// Probes get this many times as long on the disk as tasks do: once gaps are on, a task soon makes
/// up what it has lost.
const WEIGHT: f64 = 2.0;
/// Neither is owed more than this.
const MOST_OWED: Span = Span::millis(200);
/// Tasks that let their turn go by for this long lose it.
const TURN: Span = Span::secs(5);

#[derive(Debug, Default)]
pub struct Probes {
    /// Whether the drive is being learnt. It stays so between bursts.
    pub are_wanted: bool,
    burst: Burst,
    /// For each read that has been sent.
    timings: Vec<Option<Result<Timing, Errno>>>,
    /// The opportunity in which the burst began.
    source: Option<Source>,
    /// The time on the disk that the probes are owed.
    owed: Span,
    last_done: Time,
    last_sent: Option<CommandId>,
}

impl Probes {
    /// The burst before must have been answered.
    pub fn ask(&mut self, burst: Burst) {
        (self.burst, self.source) = (burst, None);
        self.timings.clear();
    }

    /// The timings of the burst, once all its reads have ended.
    pub fn take_answer(&mut self) -> Option<Timings> {
        if self.source.is_none() || self.timings.len() < self.burst.reads.len() {
            return None;
        }
        let answer = self.timings.iter().copied().collect::<Option<Timings>>()?;
        self.ask(Burst::default());
        Some(answer)
    }

    /// Whether the command that has just been sent as `id` is a probe.
    pub fn sent_last(&self, id: CommandId) -> bool {
        self.last_sent == Some(id)
    }

    /// Whether a burst should begin, where a task's read could.
    pub(super) fn have_turn(&self, search: &Search<'_>) -> bool {
        let (now, drive) = (search.now, search.drive);
        self.are_wanted
            && self.source.is_none()
            && !self.burst.reads.is_empty()
            && (drive.flights().count() > 0 || now - drive.last_completion() < MAY_SLEEP_AFTER)
            && (self.owed >= Span::ZERO
                || now - self.last_done > TURN
                || search.candidates().next().is_none())
    }

    pub(super) fn begin(&mut self, source: Source) {
        self.source = Some(source);
    }

    /// Whether a burst has begun, and has more to send. Nothing else is sent meanwhile.
    pub(super) fn are_sending(&self) -> bool {
        self.source.is_some() && self.timings.len() < self.burst.reads.len()
    }

    /// The next read of a burst that has begun, if the drive has room for it.
    pub(super) fn send(
        &mut self,
        now: Time,
        policy: &Policy,
        suspects: &BlockSet,
        drive: &mut DriveState,
    ) -> Option<Command> {
        let room = match policy.depth {
            Depth::Fixed(depth) => self.burst.overlap.min(depth as usize),
            Depth::Auto => self.burst.overlap,
        };
        let source = self.source.filter(|_| drive.flights().count() < room)?;
        while let Some(&extent) = self.burst.reads.get(self.timings.len()) {
            // A failed read holds the disk for seconds, and would be no news.
            let is_suspect = suspects.overlaps(extent.touched_blocks());
            self.timings.push(is_suspect.then_some(Err(Errno::IO)));
            if !is_suspect {
                let purpose = Purpose::Probe { index: self.timings.len() - 1, source };
                let command = drive.send(now, Operation::Read(extent), purpose);
                self.last_sent = Some(command.id);
                return Some(command);
            }
        }
        None
    }

    /// Notes the end of any command, on which the drive `began` at that time.
    pub(super) fn complete(&mut self, now: Time, began: Time, flight: &Flight, outcome: &Outcome) {
        match flight.purpose {
            Purpose::Probe { index, .. } => {
                let timing = Timing { sent: flight.sent, done: now };
                self.timings[index] =
                    Some(outcome.as_ref().map(|_| timing).map_err(|errno| *errno));
                if outcome.is_err() {
                    // Its neighbours may be bad too, and the foreground is waiting.
                    self.timings.resize(self.burst.reads.len(), Some(Err(Errno::CANCELED)));
                }
                self.owed = (self.owed - (now - began)).max(Span::ZERO - MOST_OWED);
                self.last_done = now;
            }
            Purpose::Background { source: Source::Idle | Source::Forced, .. } => {
                self.owed = (self.owed + (now - began) * WEIGHT).min(MOST_OWED);
            }
            _ => {}
        }
    }
}
