//! Background tasks. A new one is a file with an `impl Task`, and an entry in `TASKS`.

mod damage;
mod learn;
pub mod mirror;
mod notice;
mod pass;
mod read_back;
mod saved;
mod scrub;
pub mod status;
pub mod stream;

use std::any::Any;
use std::collections::VecDeque;
use std::fmt::Debug;

pub use self::damage::{Damage, DamageRecord};
pub use self::learn::{Learn, Learnt};
pub use self::notice::Notice;
pub use self::pass::{Control, Pass, PassEnd, PassRecord, Passes, Schedule, Tally};
pub use self::read_back::ReadBack;
pub use self::saved::{DamageMarks, Progress, Record, Save, Saved};
pub use self::scrub::Scrub;
use self::status::EngineStatus;
use self::stream::Streams;
use crate::drive::{Command, Completion, Outcome};
use crate::sched::{Event, Policy, Scheduler, TaskId};
use crate::units::{BlockRange, Span, Time};
use crate::volume::{Finding, Request, RequestId, Volume};

type Open = fn(&mut Context) -> Box<dyn Task>;

/// The tasks of every engine. Of two with an equal claim on the disk, the earlier goes first.
pub const TASKS: &[Open] = &[
    |cx| Box::new(Scrub::open(cx)),
    |cx| Box::new(DamageRecord::open(cx)),
    |_| Box::new(Streams::default()),
];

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

/// A task that works in passes need only give its `Passes`, and take its events.
#[expect(unused_variables, reason = "the defaults do nothing")]
pub trait Task: Any + Debug + Send {
    /// With these, the engine starts, controls, reports and saves its passes.
    fn passes(&self) -> Option<&Passes> {
        None
    }

    fn passes_mut(&mut self) -> Option<&mut Passes> {
        None
    }

    /// Whether it opened `id` on the scheduler.
    fn owns(&self, id: TaskId) -> bool {
        self.passes().is_some_and(|passes| passes.id() == id)
    }

    /// Takes an event of its own blocks.
    fn take_event(&mut self, event: Event, cx: &mut Context);

    fn observe(&mut self, news: &News, cx: &mut Context) {}

    /// Sees each reply of the volume. Returns whether the request was its own.
    fn take_reply(&mut self, id: RequestId, outcome: &Outcome) -> bool {
        false
    }

    /// Runs before each command is chosen.
    fn poll(&mut self, cx: &mut Context) {}

    /// When it must be polled even if nothing else happens.
    fn next_wake(&self) -> Option<Time> {
        None
    }

    /// After `News::WindingDown`: whether it has done what an unmount would lose.
    fn has_caught_up(&self) -> bool {
        true
    }

    /// Adds its part to a status.
    fn describe(&self, status: &mut EngineStatus, volume: &dyn Volume) {}

    /// Adds its part to a save. With `whole`, that may not build on an earlier one.
    fn save(&mut self, save: &mut Save, whole: bool, scheduler: &Scheduler, volume: &dyn Volume) {
        self.passes().inspect(|passes| passes.save(&mut save.record, scheduler));
    }
}

/// What every task is told.
#[derive(Debug)]
pub enum News<'a> {
    /// A foreground request, before the volume has it.
    Request(RequestId, &'a Request),
    Sent(&'a Command),
    /// The end of a command, before anything that follows from it.
    Ended(&'a Completion),
    /// An event of the scheduler, before its owner has it.
    Event(&'a Event),
    Found(Finding),
    /// Damage that was on record is gone from these blocks of the device.
    Repaired(BlockRange),
    /// A pass has begun or ended, or its task was given a control or a new period.
    Schedule(TaskId, Schedule),
    /// Known damage gets another try.
    ScrubBegun,
    /// The volume has been replaced, before any request.
    VolumeOpened,
    /// The device and the volume have gained these blocks.
    Grown(BlockRange),
    /// An unmount is near.
    WindingDown,
    /// No more background commands will be sent.
    Closing,
}

/// What the tasks share with each other and with the engine.
#[derive(Debug, Default)]
pub struct Shared {
    pub settings: Settings,
    /// What the last mount left. Each task takes its part as it opens.
    pub saved: Saved,
    /// Whether anything has changed since the last save.
    pub is_unsaved: bool,
    /// What the tasks have yet to be told.
    pub news: VecDeque<News<'static>>,
    pub notices: VecDeque<Notice>,
}

/// What a task may use in a call.
pub struct Context<'a> {
    pub now: Time,
    pub scheduler: &'a mut Scheduler,
    pub volume: &'a mut dyn Volume,
    pub shared: &'a mut Shared,
}

impl Context<'_> {
    /// Every task hears of it before the next event.
    pub fn report(&mut self, finding: impl Into<Option<Finding>>) {
        self.shared.news.extend(finding.into().map(News::Found));
    }

    pub fn notify(&mut self, notice: Notice) {
        self.shared.notices.push_back(notice);
    }
}

/// A task as its service reaches it, with what it works on.
pub struct Handle<'a, T> {
    pub task: &'a mut T,
    pub scheduler: &'a mut Scheduler,
    pub volume: &'a mut dyn Volume,
}
