//! The surveys that are under way, and what waits for one.
//!
//! A survey adds up one group's blocks as they come, in any order: from background reads, which
//! the scrub shares, or straight from large writes. The platter turns past a whole group whichever
//! of its stripes are wanted, so a survey reads all of it.

use std::collections::{BTreeMap, BTreeSet};

use roaring::RoaringBitmap;

use super::layout::{Group, Layout, PAGE, Sum, xor_into};
use super::stale::{SETTLING, StaleGroups};
use crate::sched::{BlockSet, TaskId, Tasks, Work};
use crate::units::{Block, BlockRange, Size, Span, Time};

/// The memory for the surveys of each origin, and the most that it may hold.
const SURVEY_ROOM: (Size, usize) = (Size::mib(6), 64);
/// After a failure to store parity, the first pause and the longest.
pub const PAUSES: (Span, Span) = (Span::secs(10), Span::secs(3600));

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// A large write, whose neighbours may bring the rest of the group.
    Stream,
    Written,
    Backlog,
}

#[derive(Debug)]
pub struct Survey {
    pub origin: Origin,
    /// Since when the group has been stale. None if it has no checksums yet.
    pub since: Option<Time>,
    /// When the missing blocks are read.
    pub reads_at: Time,
    pub missing: BlockSet,
    /// A block for each stripe.
    pub totals: Vec<u8>,
    /// The stripes whose totals are no good.
    pub spoilt: BTreeSet<usize>,
    /// Whether a write spoilt any, so that another survey is needed.
    pub is_outdated: bool,
    /// The stripes that are being stored, and how many stores that takes.
    pub storing: Option<(Vec<(usize, Sum)>, usize)>,
}

impl Survey {
    pub fn add(&mut self, layout: &Layout, block: Block, bytes: Option<&[u8]>) {
        let stripe = layout.stripes.of(block).expect("there is parity");
        match bytes {
            Some(bytes) => xor_into(&mut self.totals[stripe * PAGE..][..PAGE], bytes),
            None => _ = self.spoilt.insert(stripe),
        }
    }
}

#[derive(Debug)]
pub struct Parity {
    /// The backlog has a task of its own, or its long runs would keep the head from new writes.
    pub updates: TaskId,
    pub backlog: TaskId,
    pub stale: StaleGroups,
    pub surveys: BTreeMap<Group, Survey>,
    pub counts: [usize; 3],
    /// When each survey needs looking at, and those that wait for a page.
    pub agenda: BTreeSet<(Time, Group)>,
    pub unloaded: BTreeSet<Group>,
    /// From here on, groups with no checksums have yet to be surveyed in this pass of the scrub.
    pub unlearnt_from: Option<Group>,
    /// Groups whose stored parity is to be verified.
    pub unchecked: RoaringBitmap,
    /// When work goes on after a failure, and how long the next pause is.
    pub resume_at: Option<Time>,
    pub pause: Span,
    /// Whether updates take turns with the foreground, at once and whatever the budget.
    pub is_instant: bool,
    /// How many updates have followed writes, and their total time from write to stored parity.
    pub updated: (u64, Span),
    pub damaged_blocks: u64,
}

impl Parity {
    pub fn new(now: Time, tasks: &mut Tasks) -> Self {
        Self {
            updates: tasks.open(now, Work::Finite),
            backlog: tasks.open(now, Work::Finite),
            stale: StaleGroups::default(),
            surveys: BTreeMap::new(),
            counts: [0; 3],
            agenda: BTreeSet::new(),
            unloaded: BTreeSet::new(),
            unlearnt_from: None,
            unchecked: RoaringBitmap::new(),
            resume_at: None,
            pause: PAUSES.0,
            is_instant: false,
            updated: (0, Span::ZERO),
            damaged_blocks: 0,
        }
    }

    pub fn owns(&self, task: TaskId) -> bool {
        task == self.updates || task == self.backlog
    }

    pub fn task(&self, origin: Origin) -> TaskId {
        if origin == Origin::Backlog { self.backlog } else { self.updates }
    }

    pub fn has_room(&self, layout: &Layout, origin: Origin) -> bool {
        let room = SURVEY_ROOM.0.as_usize() / (layout.stripes.count() * PAGE);
        self.counts[origin as usize] < room.min(SURVEY_ROOM.1) && self.resume_at.is_none()
    }

    pub fn open(
        &mut self,
        layout: &Layout,
        group: Group,
        origin: Origin,
        since: Option<Time>,
        reads_at: Time,
    ) {
        let survey = Survey {
            origin,
            since,
            reads_at,
            missing: layout.blocks_of(group).into(),
            totals: vec![0; layout.stripes.count() * PAGE],
            spoilt: BTreeSet::new(),
            is_outdated: false,
            storing: None,
        };
        self.surveys.insert(group, survey);
        self.counts[origin as usize] += 1;
        self.agenda.insert((reads_at, group));
    }

    /// Spoils the stripes that hold the old contents of `blocks`, which lie in one group.
    pub fn spoil(&mut self, layout: &Layout, blocks: BlockRange) {
        let Some(survey) = self.surveys.get_mut(&Group::of(blocks.start)) else { return };
        for block in blocks.blocks().filter(|block| !survey.missing.contains(*block)) {
            survey.spoilt.extend(layout.stripes.of(block));
            survey.is_outdated = true;
        }
    }

    pub fn note_page_loaded(&mut self, now: Time, group: Group) {
        self.agenda.extend(self.unloaded.remove(&group).then_some((now, group)));
    }

    /// Since when the longest waiting group has waited.
    pub fn oldest(&self) -> Option<Time> {
        self.surveys.values().filter_map(|survey| survey.since).chain(self.stale.oldest()).min()
    }

    /// The same, for groups that were written in this mount.
    pub fn oldest_written(&self) -> Option<Time> {
        let written = self.surveys.values().filter(|survey| survey.origin != Origin::Backlog);
        written.filter_map(|survey| survey.since).chain(self.stale.first_written()).min()
    }

    pub fn is_paused(&self) -> bool {
        self.resume_at.is_some()
    }

    /// Has every survey read what it lacks now, ahead of the foreground.
    pub fn hurry(&mut self, now: Time) {
        self.is_instant = true;
        self.agenda.extend(self.surveys.keys().map(|group| (now, *group)));
    }

    pub fn settling(&self) -> Span {
        if self.is_instant { Span::ZERO } else { SETTLING }
    }

    pub fn next_wake(&self, now: Time) -> Option<Time> {
        let written = self.stale.first_written().map(|since| since + self.settling());
        let wakes = [self.agenda.first().map(|(at, _)| *at), written, self.resume_at];
        wakes.into_iter().flatten().filter(|at| *at > now).min()
    }
}
