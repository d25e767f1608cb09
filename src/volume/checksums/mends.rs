//! The suspect blocks that wait for a mend, and the state of the one that is under way.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use rustix::io::Errno;

use super::layout::{Group, Layout};
use super::page::Page;
use crate::device::Outcome;
use crate::sched::BlockSet;
use crate::units::{Block, BlockRange, Span, Time};

/// While the foreground is busy, a mend that nobody waits for is followed by a pause of this many
/// times its length, up to this long. Its reads are outside the scheduler's budget.
const PAUSE: (f64, Span) = (20.0, Span::secs(10));

/// What a block was found to hold.
#[derive(Clone, Debug)]
pub enum Contents {
    Good(Bytes),
    Mismatched(Bytes),
    Unreadable(Errno),
}

impl Contents {
    pub fn bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Good(bytes) | Self::Mismatched(bytes) => Some(bytes),
            Self::Unreadable(_) => None,
        }
    }

    pub fn outcome(&self) -> Outcome {
        match self {
            Self::Good(bytes) => Ok(bytes.clone()),
            Self::Mismatched(_) => Err(Errno::IO),
            Self::Unreadable(errno) => Err(*errno),
        }
    }
}

/// What the user has asked to be done with a mismatch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remedy {
    Rebuild,
    Accept,
}

/// The steps of a mend. Each begins when the one before has all its answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Look,
    Gather,
    Rebuild,
    Rewrite,
    Flush,
    ReadBack,
    Finish,
}

#[derive(Debug)]
pub struct Mend {
    pub number: u64,
    pub group: Group,
    pub suspects: BlockSet,
    /// Those of them that the user asked about.
    pub ordered: BlockSet,
    pub next: Step,
    pub page: Page,
    pub transfers: usize,
    pub chores: usize,
    /// What the disk gave, before it is judged and after.
    pub unjudged: BTreeMap<Block, Outcome>,
    pub found: BTreeMap<Block, Contents>,
    /// None unless it has been read.
    pub parity: Option<Bytes>,
    /// The blocks of failed reads, which are tried one at a time, and the stripes of the failures.
    pub singles: VecDeque<Block>,
    pub failed: Vec<usize>,
    pub began: Time,
    /// The right contents of the blocks to be rewritten.
    pub rebuilt: BTreeMap<Block, Bytes>,
    /// Whether the bytes to be replaced could not be kept.
    pub keeping_failed: bool,
    /// Whether any block's right contents have newly come to light.
    pub gained: bool,
}

#[derive(Debug, Default)]
pub struct Mends {
    /// Blocks that a request waits for, that the user asked about, and all others.
    urgent: BlockSet,
    ordered: BlockSet,
    others: BlockSet,
    pub remedy: Option<Remedy>,
    pub present: Option<Box<Mend>>,
    begun: u64,
    /// Until when the others wait, if the foreground is busy.
    pub others_wait_until: Time,
}

impl Mends {
    pub fn group(&self) -> Option<Group> {
        self.present.as_ref().map(|mend| mend.group)
    }

    pub fn ask(&mut self, blocks: BlockRange) {
        self.others.insert(blocks);
    }

    pub fn ask_urgently(&mut self, blocks: BlockRange) {
        self.urgent.insert(blocks);
    }

    pub fn order(&mut self, remedy: Remedy, blocks: impl Iterator<Item = BlockRange>) {
        self.remedy = Some(remedy);
        blocks.for_each(|run| _ = self.ordered.insert(run));
    }

    pub fn has_orders(&self) -> bool {
        !self.ordered.is_empty()
            || self.present.as_ref().is_some_and(|mend| !mend.ordered.is_empty())
    }

    pub fn is_idle(&self) -> bool {
        self.present.is_none()
            && [&self.urgent, &self.ordered, &self.others].iter().all(|set| set.is_empty())
    }

    /// The mend under way, or else the next. Put it back in `present` unless it is over.
    pub fn take(&mut self, now: Time, layout: &Layout, may_pause: bool) -> Option<Box<Mend>> {
        if self.present.is_some() {
            return self.present.take();
        }
        let Self { urgent, ordered, others, .. } = self;
        if urgent.is_empty() && ordered.is_empty() && may_pause && now < self.others_wait_until {
            return None;
        }
        let group =
            Group::of([&*urgent, ordered, others].iter().find_map(|set| set.runs().next())?.start);
        let (blocks, mut suspects, mut own_orders) =
            (layout.blocks_of(group), BlockSet::default(), BlockSet::default());
        ordered.runs_in(blocks).for_each(|run| _ = own_orders.insert(run));
        for set in [urgent, ordered, others] {
            set.runs_in(blocks).for_each(|run| _ = suspects.insert(run));
            set.remove(blocks);
        }
        self.begun += 1;
        Some(Box::new(Mend {
            number: self.begun,
            group,
            suspects,
            ordered: own_orders,
            next: Step::Look,
            page: Page::EMPTY,
            transfers: 0,
            chores: 0,
            unjudged: BTreeMap::new(),
            found: BTreeMap::new(),
            parity: None,
            singles: VecDeque::new(),
            failed: Vec::new(),
            began: now,
            rebuilt: BTreeMap::new(),
            keeping_failed: false,
            gained: false,
        }))
    }

    pub fn note_ended(&mut self, now: Time, mend: &Mend) {
        self.others_wait_until = now + ((now - mend.began) * PAUSE.0).min(PAUSE.1);
    }

    /// What has not been looked at yet.
    pub fn suspects(&self) -> impl Iterator<Item = BlockRange> {
        self.present.iter().flat_map(|mend| mend.suspects.runs()).chain(self.others.runs())
    }

    /// Begins no more that nobody waits for.
    pub fn abandon(&mut self, now: Time) {
        (self.ordered, self.others_wait_until) = (BlockSet::default(), now + Span::FOREVER);
    }

    /// The answer to a chore of the mend with this number: parity, or else a keeping.
    pub fn answered(&mut self, number: u64, is_parity: bool, outcome: Outcome) {
        let Some(mend) =
            self.present.as_mut().filter(|mend| mend.number == number && mend.chores > 0)
        else {
            return;
        };
        match (is_parity, mend.next) {
            (true, Step::Rebuild) => mend.parity = outcome.ok(),
            (false, Step::Rewrite) => mend.keeping_failed |= outcome.is_err(),
            _ => return,
        }
        mend.chores -= 1;
    }
}
