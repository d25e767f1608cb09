//! The scrub: reads every block once in each period.

use serde::{Deserialize, Serialize};

use crate::sched::{Source, TaskId, Tasks, Work};
use crate::units::{BlockSet, MOST_COUNTED, Size, Span, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Control {
    /// Begins a pass now, unless one is under way. A paused one goes on.
    Start,
    /// Holds the pass under way, and any that falls due, until another control.
    Pause,
    Resume,
    /// Drops the pass under way. The next comes at its usual time.
    Cancel,
}

/// How the latest pass ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum PassEnd {
    Complete,
    /// It read everything, but the state folder gave no answer, so not all of it was compared.
    Unverified,
    Cancelled,
    /// One that a later release has added. The pass is not known to be complete.
    #[serde(other)]
    Unknown,
}

/// What a pass has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    pub gap: Size,
    pub idle: Size,
    pub shared: Size,
    pub forced: Size,
    pub unreadable: Size,
}

impl Tally {
    pub fn total(&self) -> Size {
        self.gap + self.idle + self.shared + self.forced + self.unreadable
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pass {
    pub started: Time,
    /// None while it is under way.
    pub end: Option<PassEnd>,
    pub tally: Tally,
    /// Whether blocks were read that could not be compared with their checksums.
    #[serde(default)]
    pub has_skipped: bool,
}

/// All of a scrub's state but the blocks that remain.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubRecord {
    pub passes: u64,
    pub paused: bool,
    pub latest: Option<Pass>,
    /// How the last pass that has ended did so, and how long the last complete one took.
    pub last_end: Option<PassEnd>,
    pub last_duration: Option<Span>,
}

#[derive(Debug)]
pub struct Scrub {
    pub id: TaskId,
    record: ScrubRecord,
    period: Option<Span>,
}

impl Scrub {
    /// Takes up where the saved record and remaining blocks left off.
    pub fn new(
        now: Time,
        period: Option<Span>,
        saved: (ScrubRecord, BlockSet),
        tasks: &mut Tasks,
    ) -> Self {
        let (mut record, remaining) = saved;
        record.passes = record.passes.min(MOST_COUNTED);
        if let Some(Pass { started, tally, .. }) = &mut record.latest {
            // A clock that was set back must not put the next pass off.
            *started = Time(0).max(now.min(*started));
            let Tally { gap, idle, shared, forced, unreadable } = tally;
            for bytes in [gap, idle, shared, forced, unreadable] {
                *bytes = Size(MOST_COUNTED).min(*bytes);
            }
        }
        let mut scrub = Self { id: tasks.open(now, Work::Endless), record, period };
        if scrub.is_under_way() {
            // A set that does not fit this disk proves nothing about it, so the pass starts over.
            let fits =
                !remaining.is_empty() && remaining.count_in(tasks.disk()) == remaining.count();
            if fits {
                tasks.read_set(scrub.id, remaining);
            } else {
                scrub.begin(now, tasks);
            }
        }
        scrub.set_period(now, period, tasks);
        tasks.set_paused(now, scrub.id, record.paused);
        scrub
    }

    pub fn record(&self) -> &ScrubRecord {
        &self.record
    }

    pub fn is_under_way(&self) -> bool {
        self.record.latest.is_some_and(|pass| pass.end.is_none())
    }

    /// The end of the latest pass's period: its deadline, and the start of the next.
    pub fn period_end(&self) -> Option<Time> {
        Some(self.record.latest?.started + self.period?)
    }

    /// When a pass starts by itself. One that is under way is never reset.
    pub fn next_start(&self) -> Option<Time> {
        self.period.filter(|_| !self.is_under_way() && !self.record.paused)?;
        Some(self.period_end().unwrap_or(Time(0)))
    }

    pub fn set_period(&mut self, now: Time, period: Option<Span>, tasks: &mut Tasks) {
        self.period = period;
        tasks.set_due(now, self.id, self.period_end());
    }

    pub fn begin(&mut self, now: Time, tasks: &mut Tasks) {
        self.record.latest =
            Some(Pass { started: now, end: None, tally: Tally::default(), has_skipped: false });
        tasks.read_set(self.id, tasks.disk().into());
        tasks.set_due(now, self.id, self.period_end());
    }

    pub fn set_paused(&mut self, now: Time, paused: bool, tasks: &mut Tasks) {
        if std::mem::replace(&mut self.record.paused, paused) != paused {
            tasks.set_paused(now, self.id, paused);
        }
    }

    /// Counts bytes that were read from `source`, or found unreadable if there is none.
    pub fn count(&mut self, bytes: Size, source: Option<Source>) {
        let Some(Pass { tally, .. }) = &mut self.record.latest else { return };
        *match source {
            Some(Source::Gap) => &mut tally.gap,
            Some(Source::Idle) => &mut tally.idle,
            Some(Source::Shared) => &mut tally.shared,
            Some(Source::Forced) => &mut tally.forced,
            None => &mut tally.unreadable,
        } += bytes;
    }

    pub fn note_skipped(&mut self) {
        self.record.latest.iter_mut().for_each(|pass| pass.has_skipped = true);
    }

    /// Returns how it has ended: one that skipped comparisons is not complete.
    pub fn end(&mut self, now: Time, end: PassEnd, tasks: &mut Tasks) -> PassEnd {
        let Some(pass) = &mut self.record.latest else { return end };
        let end =
            if end == PassEnd::Complete && pass.has_skipped { PassEnd::Unverified } else { end };
        (pass.end, self.record.last_end) = (Some(end), Some(end));
        if end != PassEnd::Cancelled {
            self.record.passes += 1;
            self.record.last_duration = Some(now - pass.started);
        } else if let Some(period) = self.period {
            // Or else an overdue pass would start again the moment that it was cancelled.
            pass.started = now - Span((now - pass.started).0 % period.0.max(1));
        }
        tasks.read_set(self.id, BlockSet::default());
        end
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::drive::DeviceShape;
    use crate::sched::{Policy, Scheduler};

    #[test]
    fn absurd_stored_counts_do_not_overflow() {
        let shape = DeviceShape { size: Size::mib(1), sector: Size(512) };
        let tasks = &mut Scheduler::new(Time(0), shape, Policy::default(), None).tasks;
        let tally = Tally { gap: Size(u64::MAX), idle: Size(u64::MAX), ..Tally::default() };
        let latest = Some(Pass {
            started: Time(0),
            end: Some(PassEnd::Cancelled),
            tally,
            has_skipped: false,
        });
        let record = ScrubRecord { passes: u64::MAX, latest, ..ScrubRecord::default() };
        let mut scrub = Scrub::new(Time(0), None, (record, BlockSet::default()), tasks);
        scrub.count(Size(1), Some(Source::Gap));
        scrub.end(Time(1), PassEnd::Complete, tasks);
        assert_eq!(scrub.record.passes, MOST_COUNTED + 1);
        assert_eq!(scrub.record.latest.unwrap().tally.total(), Size(2 * MOST_COUNTED + 1));
    }
}
