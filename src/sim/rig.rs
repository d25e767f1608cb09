//! An engine on a simulated disk, in virtual time.

use std::collections::VecDeque;

use bytes::Bytes;

use super::load::{Access, Load};
use super::run::{Measured, Server, run};
use super::{DiskSpec, Media, SimDisk, SimFolder};
use crate::drive::{Command, Outcome, Profile};
use crate::engine::status::{LearningState, TaskStatus};
use crate::engine::{Engine, Notice, Output, Protect, Request, RequestId, Saved, Settings};
use crate::task::{Control, Learn, Scrub, Task};
use crate::units::{Size, Span, Time};
use crate::volume::checksums::Stripes;

type Poll = dyn FnMut(&mut Engine, Time) -> Option<Command>;

pub struct Rig {
    pub engine: Engine,
    pub disk: SimDisk,
    /// Holds the checksums, if the engine keeps any.
    pub folder: SimFolder,
    /// Gives the bytes that a load writes.
    pub payload: fn(Size) -> Bytes,
    pub now: Time,
    /// The latest thousand notices.
    pub notices: VecDeque<Notice>,
    /// Stands in for `Engine::poll_command`, so that an experiment can watch or time it.
    pub poll: Box<Poll>,
    replies: VecDeque<(RequestId, Outcome)>,
    issued: u64,
}

impl Rig {
    /// A first mount on a blank disk, with a flawless profile if `calibrated`.
    pub fn new(spec: DiskSpec, settings: Settings, calibrated: bool, seed: u64) -> Self {
        let profile = calibrated.then(|| Profile::of_simulated(&spec));
        let engine = Engine::new(Time(0), spec.shape, settings, profile, Saved::default());
        Self::of(engine, SimDisk::new(spec, Media::Blank, seed))
    }

    pub fn of(mut engine: Engine, disk: SimDisk) -> Self {
        if disk.spec.write_cache > Size::ZERO {
            engine.scheduler.note_volatile_cache();
        }
        let (notices, replies) = (VecDeque::new(), VecDeque::new());
        Self {
            engine,
            disk,
            folder: SimFolder::default(),
            payload: Media::zeros,
            now: Time(0),
            notices,
            poll: Box::new(Engine::poll_command),
            replies,
            issued: 0,
        }
    }

    /// Has the engine learn the drive as a mount does, going on from `earlier`.
    pub fn learning(mut self, earlier: Option<Profile>, seed: u64) -> Self {
        earlier.iter().for_each(|profile| self.engine.scheduler.set_profile(profile.clone()));
        self.engine.add_task(self.now, |cx| Box::new(Learn::open(earlier, seed, drop, cx)));
        self
    }

    /// The profile that a first mount of `spec` learns at rest, in about an hour for each 4 TB.
    /// None if it gives up.
    pub fn learnt_profile(spec: &DiskSpec, seed: u64) -> Option<Profile> {
        let settings = Settings { scrub: None, ..Settings::default() };
        let mut rig = Self::new(spec.clone(), settings, false, seed).learning(None, seed);
        while rig.engine.task::<Learn>().status().state == LearningState::Learning && rig.step(None)
        {
        }
        rig.engine.scheduler.profile().cloned()
    }

    /// Gives the engine the checksums in `folder`, before any request. Returns the warnings too.
    pub fn with_checksums(
        mut self,
        mut folder: SimFolder,
        stripes: Stripes,
        mut protect: Protect,
    ) -> (Self, Vec<String>) {
        let opened = folder.open(self.now, self.disk.spec.shape, stripes, &mut self.disk.media);
        let mut opened = opened.expect("the simulated folder works when it is opened");
        let warnings =
            [&mut opened.warnings, &mut opened.passing_warnings].map(std::mem::take).concat();
        protect.checksums = Some(opened);
        (Self { engine: self.engine.protected(self.now, protect), folder, ..self }, warnings)
    }

    /// Ends as a daemon does.
    pub fn unmount(&mut self) {
        let limit = self.now + Span::secs(5);
        self.engine.wind_down(self.now);
        while !self.engine.has_wound_down() && self.now < limit {
            self.step(Some(limit));
        }
        self.engine.stop_background(self.now);
        while !self.engine.has_closed() {
            assert!(self.step(None), "the engine is stuck");
        }
    }

    pub fn submit(&mut self, request: Request) -> RequestId {
        self.issued += 1;
        self.engine.submit(self.now, RequestId(self.issued), request);
        RequestId(self.issued)
    }

    pub fn poll_reply(&mut self) -> Option<(RequestId, Outcome)> {
        self.replies.pop_front()
    }

    /// Runs until `request` is answered. Nothing else may be outstanding.
    pub fn call(&mut self, request: Request) -> Outcome {
        self.submit(request);
        loop {
            let moved = self.step(None);
            match self.poll_reply() {
                Some((_, outcome)) => return outcome,
                None => assert!(moved, "the engine is stuck"),
            }
        }
    }

    /// Moves on to the next event, or to `limit` if that is sooner. Returns false if there is
    /// neither. It stops short at a reply.
    pub fn step(&mut self, limit: Option<Time>) -> bool {
        while let Some(command) = (self.poll)(&mut self.engine, self.now) {
            self.disk.submit(self.now, command);
        }
        while let Some(request) = self.engine.volume.poll_metadata() {
            self.folder.submit(self.now, request);
        }
        if self.take_outputs() {
            return true;
        }
        let events = [self.disk.next_event(), self.folder.next_event(), self.engine.next_wake()];
        let next = events.into_iter().chain([limit]).flatten().min();
        self.now = next.map_or(self.now, |next| next.max(self.now));
        if let Some(completion) = self.disk.poll_completion(self.now) {
            self.engine.complete(self.now, completion);
            self.take_outputs();
        } else if let Some((lane, outcome)) = self.folder.poll(self.now) {
            self.engine.metadata_done(self.now, lane, outcome);
            self.take_outputs();
        }
        next.is_some()
    }

    fn take_outputs(&mut self) -> bool {
        let before = self.replies.len();
        while let Some(output) = self.engine.poll_output() {
            match output {
                Output::Reply { id, outcome } => self.replies.push_back((id, outcome)),
                Output::Notice(notice) => self.notices.push_back(notice),
            }
            if self.notices.len() > 1000 {
                self.notices.pop_front();
            }
        }
        self.replies.len() > before
    }

    /// Runs `load` until `stop` says so or the load ends, then lets its requests finish.
    /// `stop` is also told how many requests have been sent.
    pub fn run(
        &mut self,
        load: &mut dyn Load,
        stop: impl FnMut(&mut Self, u64) -> bool,
    ) -> Measured {
        run(self, load, stop)
    }

    pub fn run_for(&mut self, load: &mut dyn Load, span: Span) -> Measured {
        let end = self.now + span;
        self.run(load, |rig, _| rig.now >= end)
    }

    /// Runs `load` until a pass ends, but for at most `limit`.
    pub fn run_pass(&mut self, load: &mut dyn Load, limit: Span) -> Measured {
        let (end, passes) = (self.now + limit, self.passes());
        self.run(load, |rig, _| rig.passes() > passes || rig.now >= end)
    }

    /// Lets `span` go by with no load.
    pub fn rest(&mut self, span: Span) {
        let end = self.now + span;
        while self.now < end {
            self.step(Some(end));
        }
    }

    /// How many the scrub has completed.
    pub fn passes(&self) -> u64 {
        self.engine.task::<Scrub>().passes().map_or(0, |passes| passes.schedule().passes)
    }

    pub fn control_scrub(&mut self, control: Control) {
        self.engine.control(self.now, Scrub::NAME, control);
    }

    pub fn scrub_status(&self) -> TaskStatus {
        self.engine.task_status(self.now, Scrub::NAME).expect("every engine has a scrub")
    }
}

impl Server for Rig {
    fn now(&self) -> Time {
        self.now
    }

    fn send(&mut self, access: Access) -> u64 {
        let request = match access {
            Access::FLUSH => Request::Flush,
            Access { writes: true, offset, len } => {
                Request::Write { offset, data: (self.payload)(len) }
            }
            Access { offset, len, .. } => Request::Read { offset, len },
        };
        self.submit(request).0
    }

    fn advance(&mut self, limit: Option<Time>) -> bool {
        self.step(limit)
    }

    fn answer(&mut self) -> Option<(u64, bool)> {
        self.poll_reply().map(|(id, outcome)| (id.0, outcome.is_ok()))
    }
}
