//! Learns the drive while it is mounted, and gives the scheduler each better profile.

use super::status::{EngineStatus, LearningState, LearningStatus};
use super::{Context, News, Task};
use crate::drive::calibrate::{Activity, Learner, Overheard, Refusal, Timing};
use crate::drive::{CommandId, Kind, Profile};
use crate::sched::Event;
use crate::units::{Extent, Size, Span, Time};
use crate::volume::Volume;

/// Newly mapped tracks are handed on after an eighth of the task's age, within these limits.
const HAND_ON_EVERY: (Span, Span) = (Span::secs(10), Span::secs(600));

/// What should outlast the mount.
#[derive(Clone, Debug)]
pub enum Learnt {
    Profile(Profile),
    /// The drive cannot be learnt, for this reason.
    Unlearnable(String),
}

pub struct Learn {
    /// Or why there is none.
    learner: Result<Learner, String>,
    is_on: bool,
    keep: Box<dyn FnMut(Learnt) + Send>,
    /// The reads and writes in flight that are not probes, and when each was sent.
    flights: Vec<(CommandId, Kind, Extent, Time)>,
    size: Size,
    /// As of the profile that was last handed on.
    mapped: Size,
    began: Time,
    hand_on_at: Time,
    probes: u64,
}

impl std::fmt::Debug for Learn {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.status().fmt(formatter)
    }
}

impl Learn {
    /// It goes on from `earlier`, and gives `keep` what it finds.
    pub fn open(
        earlier: Option<Profile>,
        seed: u64,
        keep: impl FnMut(Learnt) + Send + 'static,
        cx: &mut Context,
    ) -> Self {
        let shape = cx.scheduler.shape();
        Self {
            mapped: earlier.as_ref().map_or(Size::ZERO, |profile| profile.layout.mapped()),
            learner: Ok(Learner::new(cx.now, shape, earlier, seed)),
            is_on: true,
            keep: Box::new(keep),
            flights: Vec::new(),
            size: shape.size,
            began: cx.now,
            hand_on_at: cx.now,
            probes: 0,
        }
    }

    /// While it is off it sends nothing. It goes on from where it was.
    pub fn switch(&mut self, is_on: bool) {
        self.is_on = is_on;
    }

    /// Ends it for the rest of the mount.
    pub fn give_up(&mut self, reason: String) {
        self.learner = Err(reason);
    }

    /// All that is known so far.
    pub fn profile(&self) -> Option<Profile> {
        self.learner.as_ref().ok()?.profile()
    }

    pub fn status(&self) -> LearningStatus {
        let state = match self.learner.as_ref().map(Learner::activity) {
            _ if !self.is_on => LearningState::Off,
            Err(_) => LearningState::Stopped,
            Ok(Activity::Probing | Activity::Waiting) => LearningState::Learning,
            Ok(Activity::Watching) => LearningState::Learnt,
        };
        let mapped = self.learner.as_ref().ok().and_then(Learner::mapped).unwrap_or(self.mapped);
        LearningStatus {
            state,
            reason: self.learner.as_ref().err().filter(|_| self.is_on).cloned(),
            mapped_bytes: mapped.min(self.size).0,
            total_bytes: self.size.0,
            probes: self.probes,
        }
    }

    /// Hands on the profile if it is news, or if more is mapped and that `is_due`.
    fn hand_on(&mut self, is_due: bool, cx: &mut Context) {
        let Ok(learner) = &mut self.learner else { return };
        let has_grown = || learner.mapped().is_some_and(|mapped| mapped != self.mapped);
        if !((is_due && has_grown()) | learner.take_news()) {
            return;
        }
        let Some((profile, mapped)) = learner.profile().zip(learner.mapped()) else { return };
        let wait = ((cx.now - self.began) * 0.125).clamp(HAND_ON_EVERY.0, HAND_ON_EVERY.1);
        (self.mapped, self.hand_on_at) = (mapped, cx.now + wait);
        if mapped > Size::ZERO {
            (self.keep)(Learnt::Profile(profile.clone()));
        }
        cx.scheduler.set_profile(profile);
    }

    fn advance(&mut self, cx: &mut Context) {
        let Ok(learner) = &mut self.learner else { return };
        let answer = cx.scheduler.probes.take_answer();
        let result = learner.advance(cx.now, answer);
        self.hand_on(cx.now >= self.hand_on_at, cx);
        match result {
            Ok(burst) => burst.into_iter().for_each(|burst| cx.scheduler.probes.ask(burst)),
            Err(refusal) => {
                let reason = refusal.reason();
                // Bad sectors may have been repaired by the next mount.
                if !matches!(refusal, Refusal::Unreadable { .. }) {
                    (self.keep)(Learnt::Unlearnable(reason.into()));
                }
                self.give_up(reason.into());
            }
        }
    }

    fn running(&self) -> Option<&Learner> {
        self.learner.as_ref().ok().filter(|_| self.is_on)
    }
}

impl Task for Learn {
    fn take_event(&mut self, _: Event, _: &mut Context) {}

    fn observe(&mut self, news: &News, cx: &mut Context) {
        match news {
            News::Sent(command) if cx.scheduler.probes.sent_last(command.id) => self.probes += 1,
            News::Sent(command) if self.running().is_some() => {
                let (kind, extent) = (command.operation.kind(), command.operation.extent());
                if matches!(kind, Kind::Read | Kind::Write) {
                    self.flights.push((command.id, kind, extent, cx.now));
                }
            }
            News::Ended(completion) => {
                let Some(index) = self.flights.iter().position(|own| own.0 == completion.id) else {
                    return;
                };
                let (_, kind, extent, sent) = self.flights.swap_remove(index);
                if let (Ok(learner), Ok(_)) = (&mut self.learner, &completion.outcome) {
                    let timing = Timing { sent, done: cx.now };
                    learner.overhear(Overheard { extent, is_read: kind == Kind::Read, timing });
                }
            }
            News::Closing => {
                self.hand_on(true, cx);
                self.is_on = false;
            }
            _ => {}
        }
    }

    fn poll(&mut self, cx: &mut Context) {
        if self.is_on {
            self.advance(cx);
        }
        cx.scheduler.probes.are_wanted =
            self.running().is_some_and(|learner| learner.activity() == Activity::Probing);
    }

    fn next_wake(&self) -> Option<Time> {
        self.running()?.next_wake()
    }

    fn describe(&self, status: &mut EngineStatus, _: &dyn Volume) {
        status.learning = Some(self.status());
    }
}
