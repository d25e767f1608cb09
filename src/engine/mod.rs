//! A volume, its scheduler and its tasks, as one state machine with no clock and no I/O.
//!
//! The daemon drives it from a real device and the rig from a simulated one. After any input,
//! the driver polls commands until there are none, then outputs, then sleeps until `next_wake`.

pub mod integrity;
mod log;
mod report;
mod rig;
mod saved;
pub mod status;
pub mod stream;

use std::collections::VecDeque;

use rustix::io::Errno;

use self::integrity::Integrity;
use self::saved::Unsaved;
pub use self::saved::{Progress, Record, Save, Saved};
use self::stream::Streams;
use crate::drive::{Command, Completion, DeviceShape, Outcome, Profile};
use crate::sched::{Event, GapsOff, Policy, Scheduler, Source};
use crate::task::{Control, DamageLog, PassEnd, Scrub};
use crate::units::{BlockRange, Extent, Size, Span, Time};
use crate::volume::log::Log;
use crate::volume::{Plain, Volume};
pub use crate::volume::{Request, RequestId};

/// A disk that has been quiet this long may have spun down.
const MAY_SLEEP_AFTER: Span = Span::secs(5);
/// How long a pass waits to hear whether it has.
const POWER_ANSWER: Span = Span::secs(2);
/// A sleeping disk is woken when this many times what the pass should take is left of its period.
const WAKE_FACTOR: f64 = 3.0;
/// Assumed of a disk that has completed no pass.
const SLOW_DISK_PER_SECOND: Size = Size::mib(50);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Settings {
    pub policy: Policy,
    /// The scrub's period. With none, a pass starts only on request.
    pub scrub: Option<Span>,
}

impl Default for Settings {
    fn default() -> Self {
        Self { policy: Policy::default(), scrub: Some(Span::secs(30 * 24 * 3600)) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    Reply { id: RequestId, outcome: Outcome },
    Notice(Notice),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    PassStarted,
    PassEnded(PassEnd),
    /// Newly found to be unreadable.
    Damage(Extent),
    /// Newly found not to match its checksum.
    Mismatch(Extent),
    /// Damage that was on record is gone.
    Repaired(Extent),
    /// Something has cost protection.
    Warning(String),
    GapsOn,
    GapsOff(String),
    DeviceFailing(Errno),
    /// Answer with `Engine::set_asleep`.
    PowerStateWanted,
}

#[derive(Debug)]
pub struct Engine {
    /// Further tasks register here, and take their events with `poll_task_event`.
    pub scheduler: Scheduler,
    pub volume: Volume,
    pub streams: Streams,
    scrub: Scrub,
    scrub_period: Option<Span>,
    damage: DamageLog,
    integrity: Integrity,
    unsaved: Unsaved,
    notices: VecDeque<Notice>,
    task_events: VecDeque<Event>,
    /// What has been announced.
    gaps_off: Option<GapsOff>,
    device_failing: bool,
    asking_power: bool,
    unanswered: usize,
    /// The scrub has read everything, and the pass ends when the log has judged it.
    concluding: bool,
}

impl Engine {
    pub fn new(
        now: Time,
        shape: DeviceShape,
        settings: Settings,
        profile: Option<Profile>,
        saved: Saved,
    ) -> Self {
        let mut scheduler = Scheduler::new(now, shape, settings.policy, profile);
        let progress = (saved.record.scrub, saved.remaining);
        Self {
            scrub: Scrub::new(now, settings.scrub, progress, &mut scheduler.tasks),
            damage: DamageLog::new(now, &saved.record.damage, &mut scheduler),
            integrity: Integrity::recalling(saved.record.recollection),
            gaps_off: scheduler.gaps_off(),
            scheduler,
            volume: Volume::Plain(Plain::new(shape)),
            streams: Streams::default(),
            scrub_period: settings.scrub,
            unsaved: Unsaved::default(),
            notices: VecDeque::new(),
            task_events: VecDeque::new(),
            device_failing: false,
            asking_power: false,
            unanswered: 0,
            concluding: false,
        }
    }

    pub fn size(&self) -> Size {
        self.volume.size()
    }

    pub fn submit(&mut self, now: Time, id: RequestId, request: Request) {
        self.asking_power = false;
        self.unanswered += 1;
        self.scheduler.note_load();
        self.streams.note_request(now, id, &request);
        self.volume.submit(now, id, request, &mut self.scheduler);
    }

    pub fn complete(&mut self, now: Time, completion: Completion) {
        if self.unanswered > 0 {
            self.scheduler.note_load();
        }
        self.note_completion(now, &completion);
        self.scheduler.complete(now, completion);
        self.take_events(now);
        self.announce_changes();
    }

    pub fn poll_command(&mut self, now: Time) -> Option<Command> {
        if self.scrub.next_start().is_some_and(|start| start <= now) {
            self.begin_pass(now);
            if self.scheduler.quiet_for(now) >= MAY_SLEEP_AFTER {
                self.scheduler.let_sleep(now + POWER_ANSWER);
                self.asking_power = true;
                self.notices.push_back(Notice::PowerStateWanted);
            }
        }
        self.tend_log(now);
        self.tend_streams(now);
        self.tend_integrity(now);
        let command = self.scheduler.poll_command(now);
        command.iter().for_each(|command| self.note_command(command));
        self.take_events(now);
        command
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        while let Some((id, outcome)) = self.volume.poll_reply() {
            if let Some(outcome) = self.streams.note_reply(id, outcome) {
                self.unanswered -= 1;
                return Some(Output::Reply { id, outcome });
            }
        }
        self.notices.pop_front().map(Output::Notice)
    }

    /// The events of tasks that were opened on `scheduler` from outside.
    pub fn poll_task_event(&mut self) -> Option<Event> {
        self.task_events.pop_front()
    }

    /// Valid once `poll_command` has returned None.
    pub fn next_wake(&self) -> Option<Time> {
        let log = self.volume.log().and_then(Log::next_wake);
        let parts = [log, self.streams.next_wake(), self.integrity_wake()];
        [self.scheduler.next_wake(), self.scrub.next_start()]
            .into_iter()
            .chain(parts)
            .flatten()
            .min()
    }

    pub fn control_scrub(&mut self, now: Time, control: Control) {
        self.unsaved.note_record();
        self.scrub.set_paused(now, control == Control::Pause, &mut self.scheduler.tasks);
        match control {
            Control::Start | Control::Resume => {
                self.asking_power = false;
                self.scheduler.let_sleep(now);
                if control == Control::Start && !self.scrub.is_under_way() {
                    self.begin_pass(now);
                }
            }
            Control::Cancel if self.scrub.is_under_way() => self.end_pass(now, PassEnd::Cancelled),
            Control::Cancel | Control::Pause => {}
        }
        self.follow_scrub(now);
    }

    /// Until then the scrub leaves the choice of blocks to the other tasks, and shares their reads.
    pub fn let_scrub_follow(&mut self, until: Time) {
        self.scheduler.tasks.share_reads_until(self.scrub.id, until);
    }

    pub fn settings(&self) -> Settings {
        Settings { policy: self.scheduler.policy, scrub: self.scrub_period }
    }

    pub fn set(&mut self, now: Time, settings: Settings) {
        self.scheduler.policy = settings.policy;
        if std::mem::replace(&mut self.scrub_period, settings.scrub) != settings.scrub {
            self.scrub.set_period(now, settings.scrub, &mut self.scheduler.tasks);
            self.scheduler.let_sleep(now);
            self.follow_scrub(now);
        }
        self.announce_changes();
    }

    pub fn has_background_work(&self) -> bool {
        self.scheduler.has_work()
    }

    pub fn note_foreign_traffic(&mut self, now: Time) {
        self.asking_power = false;
        self.scheduler.note_foreign_traffic(now);
    }

    /// Answers `Notice::PowerStateWanted`. An answer that events have overtaken is ignored.
    pub fn set_asleep(&mut self, now: Time, asleep: bool) {
        if std::mem::take(&mut self.asking_power) {
            let guess = Span::from_secs_f64(self.size() / SLOW_DISK_PER_SECOND);
            // The last pass may itself have slept, so it counts only if it was quicker than the guess.
            let needed = self.scrub.record().last_duration.map_or(guess, |last| last.min(guess));
            let latest = self.scrub.period_end().map(|end| end - needed * WAKE_FACTOR);
            self.scheduler.let_sleep(latest.filter(|_| asleep).unwrap_or(now));
        }
    }

    /// Starts no more background commands. A log volume, or one with checksums, writes a checkpoint.
    pub fn stop_background(&mut self, now: Time) {
        self.scheduler.stop_background();
        self.close_guard(now);
        if let Some(log) = self.volume.log_mut() {
            log.close(now, &mut self.scheduler);
        }
    }

    pub fn is_drained(&self) -> bool {
        self.scheduler.is_drained()
    }

    /// After `stop_background`: whether the process may end.
    pub fn has_closed(&self, _now: Time) -> bool {
        self.is_drained() && self.volume.guard().is_none_or(|guard| guard.is_drained())
    }

    fn begin_pass(&mut self, now: Time) {
        self.scrub.begin(now, &mut self.scheduler.tasks);
        self.follow_scrub(now);
        self.unsaved.note_everything();
        self.notices.push_back(Notice::PassStarted);
    }

    fn end_pass(&mut self, now: Time, end: PassEnd) {
        self.concluding = false;
        self.volume.log_mut().into_iter().for_each(Log::reset_scrub);
        self.take_skipped();
        let end = self.scrub.end(now, end, &mut self.scheduler.tasks);
        if let Some(guard) = self.volume.guard_mut() {
            guard.drop_pass(&mut self.scheduler.tasks);
        }
        self.follow_scrub(now);
        self.unsaved.note_everything();
        self.notices.push_back(Notice::PassEnded(end));
    }

    fn take_events(&mut self, now: Time) {
        let mut any = false;
        while let Some(event) = self.scheduler.poll_event() {
            any = true;
            let Some(event) = self.offer_to_streams(now, event) else { continue };
            let Some(event) = self.offer_to_integrity(now, event) else { continue };
            let Some(event) = self.offer_to_log(now, event) else { continue };
            match event {
                Event::Done { ticket, outcome } => {
                    self.volume.done(now, ticket, outcome, &mut self.scheduler)
                }
                Event::Delivered { task, blocks, source, .. } if task == self.scrub.id => {
                    self.note_scrubbed(blocks, Some(source));
                }
                Event::Unreadable { task, blocks } if task == self.scrub.id => {
                    self.note_scrubbed(blocks, None);
                    self.note_damage(blocks);
                }
                Event::Finished { task } if task == self.scrub.id => {
                    self.end_pass(now, PassEnd::Complete)
                }
                Event::Unreadable { task, blocks } if task == self.damage.probe => {
                    self.note_damage(blocks)
                }
                Event::Delivered { task, .. } | Event::Finished { task }
                    if task == self.damage.probe => {}
                Event::Suspected(blocks) => self.damage.suspected(blocks, &mut self.scheduler),
                Event::Rewritten(blocks) => self.damage.rewritten(blocks, &mut self.scheduler),
                Event::Recovered(blocks) => {
                    if self.damage.recovered(blocks) {
                        self.unsaved.note_record();
                    }
                }
                other => self.task_events.push_back(other),
            }
        }
        self.take_findings(now);
        if any {
            self.advance_guard(now);
        }
    }

    fn note_scrubbed(&mut self, blocks: BlockRange, source: Option<Source>) {
        self.scrub.count(self.scheduler.shape().extent_of(blocks).len, source);
        self.unsaved.note_done(blocks);
    }

    fn note_damage(&mut self, blocks: BlockRange) {
        if self.damage.unreadable(blocks) {
            self.unsaved.note_record();
            self.notices.push_back(Notice::Damage(self.scheduler.shape().extent_of(blocks)));
        }
    }

    fn announce_changes(&mut self) {
        let gaps_off = self.scheduler.gaps_off();
        if std::mem::replace(&mut self.gaps_off, gaps_off) != gaps_off {
            self.notices
                .push_back(gaps_off.map_or(Notice::GapsOn, |why| Notice::GapsOff(why.to_string())));
        }
        let failure = self.scheduler.device_failure();
        if !std::mem::replace(&mut self.device_failing, failure.is_some()) {
            self.notices.extend(failure.map(Notice::DeviceFailing));
        }
    }
}
