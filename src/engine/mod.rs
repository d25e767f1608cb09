//! A volume, its scheduler and its tasks, as one state machine with no clock and no I/O.
//!
//! The daemon drives it from a real device and the rig from a simulated one. After any input,
//! the driver polls commands until there are none, then outputs, then sleeps until `next_wake`.

mod built_in;
mod report;

use std::any::Any;

pub use self::built_in::Protect;
use crate::drive::{Command, Completion, DeviceShape, Outcome, Profile};
use crate::sched::{Event, GapsOff, Scheduler};
use crate::task::{Context, Control, Handle, News, Passes, Shared, TASKS, Task};
pub use crate::task::{Notice, Progress, Record, Save, Saved, Settings, status};
use crate::units::{Size, Span, Time};
use crate::volume::checksums::Lane;
pub use crate::volume::{CannotGrow, Request, RequestId};
use crate::volume::{Plain, Volume};

/// A disk that has been quiet this long may have spun down.
const MAY_SLEEP_AFTER: Span = Span::secs(5);
/// How long a pass waits to hear whether it has.
const POWER_ANSWER: Span = Span::secs(2);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    Reply { id: RequestId, outcome: Outcome },
    Notice(Notice),
}

#[derive(Debug)]
pub struct Engine {
    pub scheduler: Scheduler,
    pub volume: Box<dyn Volume>,
    tasks: Vec<Box<dyn Task>>,
    shared: Shared,
    /// What has been announced.
    gaps_off: Option<GapsOff>,
    device_failing: bool,
    asking_power: bool,
    unanswered: usize,
}

impl Engine {
    /// With a plain volume.
    pub fn new(
        now: Time,
        shape: DeviceShape,
        settings: Settings,
        profile: Option<Profile>,
        saved: Saved,
    ) -> Self {
        let scheduler = Scheduler::new(now, shape, settings.policy, profile);
        let mut engine = Self {
            gaps_off: scheduler.gaps_off(),
            scheduler,
            volume: Box::new(Plain::new(shape)),
            tasks: Vec::new(),
            shared: Shared { settings, saved, ..Shared::default() },
            device_failing: false,
            asking_power: false,
            unanswered: 0,
        };
        TASKS.iter().for_each(|open| engine.add_task(now, open));
        engine
    }

    /// Serves `volume` in place of the plain one. It must come before any request.
    pub fn with_volume(mut self, now: Time, volume: impl Volume) -> Self {
        self.volume = Box::new(volume);
        self.tell(now, &News::VolumeOpened);
        self.volume.advance(now, &mut self.scheduler);
        self
    }

    /// For a task that only some mounts have.
    pub fn add_task(&mut self, now: Time, open: impl FnOnce(&mut Context) -> Box<dyn Task>) {
        let (tasks, mut cx) = self.parts(now);
        tasks.push(open(&mut cx));
    }

    /// Panics unless it has a task of this type, as do the next two.
    pub fn task<T: Task>(&self) -> &T {
        let mut tasks = self.tasks.iter();
        tasks.find_map(|task| (&**task as &dyn Any).downcast_ref()).expect("the task was added")
    }

    pub fn handle<T: Task>(&mut self) -> Handle<'_, T> {
        let task = find(&mut self.tasks);
        Handle { task, scheduler: &mut self.scheduler, volume: &mut *self.volume }
    }

    /// Runs `work` on a task, and then does all that follows from it.
    pub fn with_task<T: Task, Result>(
        &mut self,
        now: Time,
        work: impl FnOnce(&mut T, &mut Context) -> Result,
    ) -> Result {
        let (tasks, mut cx) = self.parts(now);
        let result = work(find(tasks), &mut cx);
        self.take_findings(now);
        result
    }

    /// The passes of the task that is called `name`.
    pub fn passes(&self, name: &str) -> Option<&Passes> {
        self.all_passes().find(|passes| passes.name() == name)
    }

    pub fn size(&self) -> Size {
        self.volume.size()
    }

    pub fn submit(&mut self, now: Time, id: RequestId, request: Request) {
        self.asking_power = false;
        self.unanswered += 1;
        self.scheduler.note_load();
        self.tell(now, &News::Request(id, &request));
        self.volume.submit(now, id, request, &mut self.scheduler);
    }

    pub fn complete(&mut self, now: Time, completion: Completion) {
        if self.unanswered > 0 {
            self.scheduler.note_load();
        }
        self.tell(now, &News::Ended(&completion));
        self.scheduler.complete(now, completion);
        self.route_events(now);
        self.announce_changes();
    }

    /// Answers `Volume::poll_metadata`.
    pub fn metadata_done(&mut self, now: Time, lane: Lane, outcome: Outcome) {
        self.volume.metadata_done(now, lane, outcome, &mut self.scheduler);
        self.take_findings(now);
    }

    pub fn poll_command(&mut self, now: Time) -> Option<Command> {
        if self.all_passes().any(|passes| passes.schedule().is_due(now)) {
            self.begin_passes(now);
        }
        let (tasks, mut cx) = self.parts(now);
        tasks.iter_mut().for_each(|task| task.poll(&mut cx));
        spread_news(tasks, &mut cx);
        if self.volume.next_wake().is_some_and(|wake| wake <= now) {
            self.advance_volume(now);
        }
        let command = self.scheduler.poll_command(now);
        command.iter().for_each(|command| self.tell(now, &News::Sent(command)));
        // A request may have been answered as it came, and what follows from that may be a command.
        let had_events = self.route_events(now);
        self.announce_changes();
        command.or_else(|| had_events.then(|| self.poll_command(now)).flatten())
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        while let Some((id, outcome)) = self.volume.poll_reply() {
            if !self.tasks.iter_mut().any(|task| task.take_reply(id, &outcome)) {
                self.unanswered -= 1;
                return Some(Output::Reply { id, outcome });
            }
        }
        self.shared.notices.pop_front().map(Output::Notice)
    }

    /// Valid once `poll_command` has returned None.
    pub fn next_wake(&self) -> Option<Time> {
        let starts = self.all_passes().map(|passes| passes.schedule().next_start());
        let tasks = self.tasks.iter().map(|task| task.next_wake()).chain(starts);
        tasks.chain([self.scheduler.next_wake(), self.volume.next_wake()]).flatten().min()
    }

    /// Does nothing unless a task with passes is called `name`.
    pub fn control(&mut self, now: Time, name: &str, control: Control) {
        if self.passes(name).is_some() && matches!(control, Control::Start | Control::Resume) {
            self.asking_power = false;
            self.scheduler.let_sleep(now);
        }
        self.change_passes(now, |passes, cx| {
            if passes.name() == name {
                passes.control(control, cx);
            }
        });
    }

    /// Until then, passes leave the choice of blocks to the other tasks, and share their reads.
    pub fn share_reads_until(&mut self, until: Time) {
        for passes in self.tasks.iter().filter_map(|task| task.passes()) {
            self.scheduler.tasks.share_reads_until(passes.id(), until);
        }
    }

    pub fn settings(&self) -> Settings {
        Settings { policy: self.scheduler.policy, ..self.shared.settings }
    }

    pub fn set(&mut self, now: Time, settings: Settings) {
        (self.scheduler.policy, self.shared.settings) = (settings.policy, settings);
        self.change_passes(now, Passes::update_period);
        self.announce_changes();
    }

    /// What has changed since the last call. With `whole` there is always a save, of the whole set.
    pub fn take_save(&mut self, whole: bool) -> Option<Save> {
        (std::mem::take(&mut self.shared.is_unsaved) || whole).then(|| {
            // What no task has taken is kept for a mount that has that task.
            let record = self.shared.saved.record.clone();
            let mut save = Save { record, progress: Progress::Done(Vec::new()) };
            for task in &mut self.tasks {
                task.save(&mut save, whole, &self.scheduler, &*self.volume);
            }
            save
        })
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
            let latest = self.all_passes().filter_map(|own| own.latest_wake(self.size())).min();
            self.scheduler.let_sleep(latest.filter(|_| asleep).unwrap_or(now));
        }
    }

    /// Before `stop_background`: hurries the upkeep of the latest writes.
    pub fn wind_down(&mut self, now: Time) {
        self.volume.wind_down(now);
        self.tell(now, &News::WindingDown);
    }

    pub fn has_wound_down(&self) -> bool {
        self.volume.has_caught_up() && self.tasks.iter().all(|task| task.has_caught_up())
    }

    /// Starts no more background commands, and has the volume save what it keeps.
    pub fn stop_background(&mut self, now: Time) {
        self.scheduler.stop_background();
        self.take_findings(now);
        self.shared.news.extend(self.volume.close().map(News::Found));
        self.tell(now, &News::Closing);
        self.advance_volume(now);
    }

    pub fn is_drained(&self) -> bool {
        self.scheduler.is_drained()
    }

    /// After `stop_background`: whether the process may end.
    pub fn has_closed(&self) -> bool {
        self.is_drained() && self.volume.is_drained()
    }

    fn parts(&mut self, now: Time) -> (&mut Vec<Box<dyn Task>>, Context<'_>) {
        let Self { scheduler, volume, tasks, shared, .. } = self;
        (tasks, Context { now, scheduler, volume: &mut **volume, shared })
    }

    fn all_passes(&self) -> impl Iterator<Item = &Passes> {
        self.tasks.iter().filter_map(|task| task.passes())
    }

    fn change_passes(&mut self, now: Time, change: impl Fn(&mut Passes, &mut Context)) {
        let (tasks, mut cx) = self.parts(now);
        tasks.iter_mut().filter_map(|task| task.passes_mut()).for_each(|own| change(own, &mut cx));
        self.take_findings(now);
    }

    fn begin_passes(&mut self, now: Time) {
        self.change_passes(now, |passes, cx| {
            if passes.schedule().is_due(now) {
                passes.begin(cx);
            }
        });
        if self.scheduler.quiet_for(now) >= MAY_SLEEP_AFTER {
            self.scheduler.let_sleep(now + POWER_ANSWER);
            self.asking_power = true;
            self.shared.notices.push_back(Notice::PowerStateWanted);
        }
    }

    fn tell(&mut self, now: Time, news: &News) {
        let (tasks, mut cx) = self.parts(now);
        tasks.iter_mut().for_each(|task| task.observe(news, &mut cx));
        spread_news(tasks, &mut cx);
    }

    /// Gives each event to the task whose blocks it is about, or else to the volume. Returns
    /// whether there were any.
    fn route_events(&mut self, now: Time) -> bool {
        let mut any = false;
        while let Some(event) = self.scheduler.poll_event() {
            any = true;
            if let Event::Done { ticket, outcome } = event {
                self.volume.done(now, ticket, outcome, &mut self.scheduler);
                continue;
            }
            self.tell(now, &News::Event(&event));
            let (tasks, mut cx) = self.parts(now);
            match event.task().and_then(|id| tasks.iter_mut().find(|task| task.owns(id))) {
                Some(owner) => owner.take_event(event, &mut cx),
                None => {
                    let finding = cx.volume.take_event(now, event, cx.scheduler);
                    cx.report(finding);
                }
            }
            spread_news(tasks, &mut cx);
        }
        if any {
            self.volume.end_batch(now, &mut self.scheduler);
        }
        self.take_findings(now);
        any
    }

    fn advance_volume(&mut self, now: Time) {
        self.volume.advance(now, &mut self.scheduler);
        self.take_findings(now);
    }

    fn take_findings(&mut self, now: Time) {
        let (tasks, mut cx) = self.parts(now);
        loop {
            spread_news(tasks, &mut cx);
            let Some(finding) = cx.volume.poll_finding(cx.scheduler) else { return };
            cx.report(finding);
        }
    }

    fn announce_changes(&mut self) {
        let (gaps_off, notices) = (self.scheduler.gaps_off(), &mut self.shared.notices);
        if std::mem::replace(&mut self.gaps_off, gaps_off) != gaps_off {
            notices
                .push_back(gaps_off.map_or(Notice::GapsOn, |why| Notice::GapsOff(why.to_string())));
        }
        let failure = self.scheduler.suspects.device_failure();
        if !std::mem::replace(&mut self.device_failing, failure.is_some()) {
            notices.extend(failure.map(Notice::DeviceFailing));
        }
    }
}

fn spread_news(tasks: &mut [Box<dyn Task>], cx: &mut Context) {
    while let Some(news) = cx.shared.news.pop_front() {
        tasks.iter_mut().for_each(|task| task.observe(&news, cx));
    }
}

fn find<T: Task>(tasks: &mut [Box<dyn Task>]) -> &mut T {
    let mut tasks = tasks.iter_mut();
    tasks.find_map(|task| (&mut **task as &mut dyn Any).downcast_mut()).expect("the task was added")
}
