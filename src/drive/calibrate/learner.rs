//! Learns a drive while it is mounted. Its driver sends the bursts that it asks for, and tells it
//! of every other command.

use std::fmt;
use std::pin::Pin;

use super::Refusal;
use super::learning::{Activity, Board, Course};
use super::line::{Line, Need, Shared, resume};
use super::probe::{Burst, Overheard, Timings};
use super::reader::Reader;
use crate::drive::{DeviceShape, Profile};
use crate::units::{Size, Time};

/// The most commands that are kept for the course, and how many it is woken for as it watches.
const OVERHEARD: (usize, usize) = (256, 32);

pub struct Learner {
    course: Pin<Box<dyn Future<Output = Refusal> + Send>>,
    line: Shared<Line>,
    board: Shared<Board>,
    /// None while a burst is with the driver.
    need: Option<Need>,
}

impl fmt::Debug for Learner {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Learner").field("need", &self.need).finish_non_exhaustive()
    }
}

impl Learner {
    /// It goes on from `earlier`, if that fits the drive.
    pub fn new(now: Time, shape: DeviceShape, earlier: Option<Profile>, seed: u64) -> Self {
        let (line, board) = (Shared::<Line>::default(), Shared::<Board>::default());
        let reader = Reader::new(line.clone(), shape, true, seed);
        let course = Box::pin(Course { reader, board: board.clone(), profile: earlier }.run());
        Self { course, line, board, need: Some(Need::Until(now)) }
    }

    pub fn overhear(&mut self, command: Overheard) {
        let overheard = &mut self.line.get().overheard;
        overheard.drain(..usize::from(overheard.len() == OVERHEARD.0));
        overheard.push_back(command);
    }

    /// Goes on as far as it can. `answer` is that of the last burst, once it has ended. Returns the
    /// next burst, if there is one. After a refusal it must not be called again.
    pub fn advance(
        &mut self,
        now: Time,
        answer: Option<Timings>,
    ) -> Result<Option<Burst>, Refusal> {
        let is_ready = match self.need {
            Some(Need::Until(time)) => now >= time,
            Some(Need::Traffic) => self.line.get().overheard.len() >= OVERHEARD.1,
            Some(Need::Reads(_)) | None => answer.is_some(),
        };
        if !is_ready {
            return Ok(None);
        }
        self.line.get().answer = answer;
        self.line.get().now = now;
        if let Some(refusal) = resume(self.course.as_mut()) {
            return Err(refusal);
        }
        self.need = self.line.get().need.take();
        Ok(match self.need.take_if(|need| matches!(need, Need::Reads(_))) {
            Some(Need::Reads(burst)) => Some(burst),
            _ => None,
        })
    }

    pub fn next_wake(&self) -> Option<Time> {
        if let Some(Need::Until(time)) = self.need { Some(time) } else { None }
    }

    pub fn activity(&self) -> Activity {
        self.board.get().activity
    }

    /// None until it has begun to map.
    pub fn mapped(&self) -> Option<Size> {
        self.board.get().draft.as_ref().map(|draft| draft.findings.mapped())
    }

    /// Whether the profile has changed by more than some newly mapped tracks since the last call.
    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.board.get().is_news)
    }

    /// All that is known so far, once it has begun to map. The arm may be untimed.
    pub fn profile(&self) -> Option<Profile> {
        self.board.get().draft.as_ref().map(|draft| draft.profile())
    }
}
