//! Periods, pausing, deadlines, progress, status and saved state, for all work that goes in passes.
//!
//! A `Schedule` says when passes begin. `Passes` adds what a pass over the disk's blocks needs.

use serde::{Deserialize, Serialize};

use super::status::{BytesFrom, TaskState, TaskStatus};
use super::{Context, News, Notice, Record, Settings};
use crate::sched::{Event, Scheduler, Source, TaskId, Work};
use crate::units::{BlockRange, BlockSet, MOST_COUNTED, Size, Span, Time};
use crate::volume::Finding;

/// A running task that has done nothing for this long is stalled.
const STALLED_AFTER: Span = Span::secs(10);
/// A sleeping disk is woken when this many times what the pass should take is left of its period.
const WAKE_FACTOR: f64 = 3.0;
/// Assumed of a disk that has completed no pass.
const SLOW_DISK_PER_SECOND: Size = Size::mib(50);
/// How many runs of remaining blocks a record holds. All that lies beyond them is read again.
const RUNS_SAVED: usize = 1024;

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

    /// Makes stored counts safe to add to.
    fn bounded(self) -> Self {
        let [gap, idle, shared, forced, unreadable] =
            [self.gap, self.idle, self.shared, self.forced, self.unreadable]
                .map(|bytes| bytes.min(Size(MOST_COUNTED)));
        Self { gap, idle, shared, forced, unreadable }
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

/// A task's passes as they are stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PassRecord {
    pub passes: u64,
    pub paused: bool,
    pub latest: Option<Pass>,
    pub last_end: Option<PassEnd>,
    pub last_duration: Option<Span>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Schedule {
    /// With none, a pass starts only on request.
    pub period: Option<Span>,
    /// How many were completed.
    pub passes: u64,
    pub paused: bool,
    pub under_way: bool,
    /// When the latest pass's period began.
    pub started: Option<Time>,
    /// How the last pass that has ended did so, and how long the last complete one took.
    pub last_end: Option<PassEnd>,
    pub last_duration: Option<Span>,
}

impl Schedule {
    /// Makes stored values safe to go on from. A clock that was set back must not put the next pass off.
    pub fn restored(self, now: Time) -> Self {
        let started = self.started.map(|started| Time(0).max(now.min(started)));
        Self { passes: self.passes.min(MOST_COUNTED), started, ..self }
    }

    pub fn is_running(&self) -> bool {
        self.under_way && !self.paused
    }

    /// The end of the latest pass's period: its deadline, and the start of the next.
    pub fn period_end(&self) -> Option<Time> {
        Some(self.started? + self.period?)
    }

    /// When a pass starts by itself. One that is under way is never reset.
    pub fn next_start(&self) -> Option<Time> {
        self.period.filter(|_| !self.under_way && !self.paused)?;
        Some(self.period_end().unwrap_or(Time(0)))
    }

    pub fn is_due(&self, now: Time) -> bool {
        self.next_start().is_some_and(|start| start <= now)
    }

    pub fn begin(&mut self, now: Time) {
        (self.under_way, self.started) = (true, Some(now));
    }

    pub fn end(&mut self, now: Time, end: PassEnd) {
        let took = Span::ZERO.max(now - self.started.unwrap_or(now));
        (self.under_way, self.last_end) = (false, Some(end));
        if end != PassEnd::Cancelled {
            (self.passes, self.last_duration) = (self.passes + 1, Some(took));
        } else if let Some(period) = self.period {
            // Or else an overdue pass would start again the moment that it was cancelled.
            self.started = Some(now - Span(took.0 % period.0.max(1)));
        }
    }

    /// Pauses or resumes. Returns `control` if the caller must now begin a pass, or cancel one.
    pub fn control(&mut self, control: Control) -> Option<Control> {
        self.paused = control == Control::Pause;
        let acts = if self.under_way { Control::Cancel } else { Control::Start };
        (control == acts).then_some(control)
    }

    /// All of a status but the progress.
    pub fn status(&self, now: Time) -> TaskStatus {
        let due = self.period_end().filter(|_| self.under_way);
        let seconds_until = |time: Time| (time - now).as_secs_f64().ceil();
        TaskStatus {
            state: match (self.paused, self.under_way) {
                (true, _) => TaskState::Paused,
                (false, true) => TaskState::Running,
                (false, false) => TaskState::Idle,
            },
            passes: self.passes,
            late: due.is_some_and(|due| now > due),
            due_seconds: due.map(|due| seconds_until(due) as i64),
            next_pass_seconds: self.next_start().map(|start| seconds_until(start) as u64),
            last_pass: self.last_end,
            last_pass_seconds: self.last_duration.map(Span::as_secs_f64),
            ..TaskStatus::default()
        }
    }
}

/// Where a task's period comes from.
pub type Period = fn(&Settings) -> Option<Span>;

/// Has every block of the disk read once in each period.
#[derive(Debug)]
pub struct Passes {
    name: &'static str,
    id: TaskId,
    period: Period,
    schedule: Schedule,
    tally: Tally,
    has_skipped: bool,
}

impl Passes {
    /// `name` is the task's in the status, the metrics, the commands and the saved state.
    pub fn open(name: &'static str, period: Period, cx: &mut Context) -> Self {
        let (record, runs) = cx.shared.saved.record.tasks.remove(name).unwrap_or_default();
        let mut remaining = BlockSet::default();
        runs.into_iter()
            .for_each(|run| _ = remaining.insert(run.intersect(cx.scheduler.tasks.disk())));
        Self::resume(name, period, record, remaining, cx)
    }

    /// Takes up where `record` and the `remaining` blocks left off.
    pub(super) fn resume(
        name: &'static str,
        period: Period,
        record: PassRecord,
        remaining: BlockSet,
        cx: &mut Context,
    ) -> Self {
        let (now, tasks) = (cx.now, &mut cx.scheduler.tasks);
        let PassRecord { passes, paused, latest, last_end, last_duration } = record;
        let schedule = Schedule {
            period: period(&cx.shared.settings),
            passes,
            paused,
            under_way: latest.is_some_and(|pass| pass.end.is_none()),
            started: latest.map(|pass| pass.started),
            last_end: last_end.or(latest.and_then(|pass| pass.end)),
            last_duration,
        };
        let mut own = Self {
            name,
            id: tasks.open(now, Work::Endless),
            period,
            schedule: schedule.restored(now),
            tally: latest.map(|pass| pass.tally.bounded()).unwrap_or_default(),
            has_skipped: latest.is_some_and(|pass| pass.has_skipped),
        };
        // A set that does not fit this disk proves nothing about it, so the pass starts over.
        let fits = !remaining.is_empty() && remaining.count_in(tasks.disk()) == remaining.count();
        match (schedule.under_way, fits) {
            (true, true) => tasks.read_set(own.id, remaining),
            (true, false) => own.reset(now, cx.scheduler),
            (false, _) => {}
        }
        cx.scheduler.tasks.set_due(now, own.id, own.schedule.period_end());
        cx.scheduler.tasks.set_paused(now, own.id, paused);
        own
    }

    pub fn name(&self) -> &'static str {
        self.name
    }

    pub fn id(&self) -> TaskId {
        self.id
    }

    pub fn schedule(&self) -> &Schedule {
        &self.schedule
    }

    /// Counts what has been read, reports what could not be, and ends the pass with its last block.
    pub fn take_event(&mut self, event: &Event, cx: &mut Context) {
        match *event {
            Event::Delivered { blocks, source, .. } => self.count(blocks, Some(source), cx),
            Event::Unreadable { blocks, .. } => {
                self.count(blocks, None, cx);
                cx.report(Finding::ReadFailed(blocks));
            }
            Event::Finished { .. } if self.has_read_all(cx) => _ = self.end(PassEnd::Complete, cx),
            _ => {}
        }
    }

    /// Counts blocks that were read from `source`, or found unreadable if there is none.
    pub fn count(&mut self, blocks: BlockRange, source: Option<Source>, cx: &mut Context) {
        cx.shared.is_unsaved = true;
        *match source {
            Some(Source::Gap) => &mut self.tally.gap,
            Some(Source::Idle) => &mut self.tally.idle,
            Some(Source::Shared) => &mut self.tally.shared,
            Some(Source::Forced) => &mut self.tally.forced,
            None => &mut self.tally.unreadable,
        } += cx.scheduler.shape().extent_of(blocks).len;
    }

    /// False while the task wants blocks again that it was given before `Event::Finished`.
    pub fn has_read_all(&self, cx: &Context) -> bool {
        cx.scheduler.tasks.wanted(self.id).is_none_or(BlockSet::is_empty)
    }

    /// Keeps the pass under way from counting as complete, in this mount or a later one.
    pub fn note_skipped(&mut self, cx: &mut Context) {
        self.has_skipped |= self.schedule.under_way;
        cx.shared.is_unsaved |= self.schedule.under_way;
    }

    fn reset(&mut self, now: Time, scheduler: &mut Scheduler) {
        self.schedule.begin(now);
        (self.tally, self.has_skipped) = Default::default();
        scheduler.tasks.read_set(self.id, scheduler.tasks.disk().into());
        scheduler.tasks.set_due(now, self.id, self.schedule.period_end());
    }

    pub fn begin(&mut self, cx: &mut Context) {
        self.reset(cx.now, cx.scheduler);
        cx.shared.is_unsaved = true;
        cx.notify(Notice::PassStarted(self.name));
        self.announce(cx);
    }

    /// Returns how it has ended: one that skipped some of its work is not complete.
    pub fn end(&mut self, end: PassEnd, cx: &mut Context) -> PassEnd {
        let is_partial = end == PassEnd::Complete && self.has_skipped;
        let end = if is_partial { PassEnd::Unverified } else { end };
        self.schedule.end(cx.now, end);
        cx.scheduler.tasks.read_set(self.id, BlockSet::default());
        cx.shared.is_unsaved = true;
        cx.notify(Notice::PassEnded(self.name, end));
        self.announce(cx);
        end
    }

    pub fn control(&mut self, control: Control, cx: &mut Context) {
        if self.schedule.paused != (control == Control::Pause) {
            cx.scheduler.tasks.set_paused(cx.now, self.id, !self.schedule.paused);
        }
        cx.shared.is_unsaved = true;
        match self.schedule.control(control) {
            Some(Control::Start) => self.begin(cx),
            Some(_) => _ = self.end(PassEnd::Cancelled, cx),
            None => self.announce(cx),
        }
    }

    /// A pass that is under way covers what the disk has gained too.
    pub fn note_growth(&mut self, added: BlockRange, cx: &mut Context) {
        if self.schedule.under_way {
            cx.scheduler.tasks.read(self.id, added);
            cx.shared.is_unsaved = true;
        }
    }

    /// Takes up the period of new settings.
    pub fn update_period(&mut self, cx: &mut Context) {
        let period = (self.period)(&cx.shared.settings);
        if std::mem::replace(&mut self.schedule.period, period) != period {
            cx.scheduler.tasks.set_due(cx.now, self.id, self.schedule.period_end());
            cx.scheduler.let_sleep(cx.now);
            self.announce(cx);
        }
    }

    pub(super) fn announce(&self, cx: &mut Context) {
        cx.shared.news.push_back(News::Schedule(self.id, self.schedule));
    }

    /// How long the pass under way can leave a disk of `size` asleep, and still end in time.
    pub fn latest_wake(&self, size: Size) -> Option<Time> {
        let guess = Span::from_secs_f64(size / SLOW_DISK_PER_SECOND);
        // The last pass may itself have slept, so it counts only if it was quicker than the guess.
        let needed = self.schedule.last_duration.map_or(guess, |last| last.min(guess));
        let due = self.schedule.period_end().filter(|_| self.schedule.under_way)?;
        Some(due - needed * WAKE_FACTOR)
    }

    pub fn status(&self, now: Time, scheduler: &Scheduler) -> TaskStatus {
        let (schedule, tasks, size) = (&self.schedule, &scheduler.tasks, scheduler.shape().size);
        let running =
            tasks.outlook(now, self.id, &scheduler.policy).filter(|_| schedule.is_running());
        let stalled = running
            .and_then(|outlook| scheduler.stall(now, outlook.since_progress > STALLED_AFTER));
        let advancing = running.filter(|_| stalled.is_none());
        let is_mapped = schedule.under_way
            || matches!(schedule.last_end, Some(PassEnd::Complete | PassEnd::Unverified));
        let (Tally { gap, idle, shared, forced, .. }, status) = (self.tally, schedule.status(now));
        TaskStatus {
            done_bytes: self.tally.total().min(size).0,
            total_bytes: size.0,
            // Nothing tells how many of the suspect blocks will fail.
            eta_seconds: advancing
                .filter(|_| !tasks.is_starved(self.id))
                .and_then(|outlook| outlook.time_left)
                .map(|left| left.as_secs_f64().ceil() as u64),
            bytes_per_second: advancing.map_or(0, |outlook| outlook.bytes_per_second as u64),
            bytes_from: BytesFrom { gap: gap.0, idle: idle.0, shared: shared.0, forced: forced.0 },
            stalled: stalled.map(|hold| hold.to_string()),
            late: status.late || running.is_some_and(|outlook| outlook.late),
            map: tasks.map(self.id).iter().map(|done| if is_mapped { *done } else { 0 }).collect(),
            ..status
        }
    }

    pub(super) fn record(&self) -> PassRecord {
        let Schedule { passes, paused, under_way, started, last_end, last_duration, .. } =
            self.schedule;
        let (end, tally, has_skipped) =
            (last_end.filter(|_| !under_way), self.tally, self.has_skipped);
        let latest = started.map(|started| Pass { started, end, tally, has_skipped });
        PassRecord { passes, paused, latest, last_end, last_duration }
    }

    pub fn save(&self, record: &mut Record, scheduler: &Scheduler) {
        let wanted = scheduler.tasks.wanted(self.id).into_iter().flat_map(BlockSet::runs);
        let mut runs: Vec<_> = wanted.take(RUNS_SAVED).collect();
        if let Some(last) = runs.get_mut(RUNS_SAVED - 1) {
            last.end = scheduler.tasks.disk().end;
        }
        record.tasks.insert(self.name.into(), (self.record(), runs));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::drive::DeviceShape;
    use crate::sched::Policy;
    use crate::task::Shared;
    use crate::units::{BLOCK, Block};
    use crate::volume::Plain;

    #[test]
    fn absurd_stored_counts_do_not_overflow() {
        let (now, shape) = (Time(0), DeviceShape { size: Size::mib(1), sector: Size(512) });
        let scheduler = &mut Scheduler::new(now, shape, Policy::default(), None);
        let (volume, shared) = (&mut Plain::new(shape), &mut Shared::default());
        let cx = &mut Context { now, scheduler, volume, shared };
        let tally = Tally { gap: Size(u64::MAX), idle: Size(u64::MAX), ..Tally::default() };
        let pass = Pass { started: now, end: Some(PassEnd::Cancelled), tally, has_skipped: false };
        let record = PassRecord { passes: u64::MAX, latest: Some(pass), ..PassRecord::default() };
        let mut passes = Passes::resume("own", |_| None, record, BlockSet::default(), cx);
        passes.count(BlockRange::at(Block(0), 1), Some(Source::Gap), cx);
        passes.end(PassEnd::Complete, cx);
        assert_eq!(passes.schedule.passes, MOST_COUNTED + 1);
        assert_eq!(passes.tally.total(), Size(2 * MOST_COUNTED) + BLOCK);
    }
}
