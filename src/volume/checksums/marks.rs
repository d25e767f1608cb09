//! Which groups are being written. A write waits until the header durably says so, and after a
//! crash the checksums of marked groups are dropped.
//!
//! A mark covers one group while commits are cheap or rare. When they cost the writes more than
//! their allowance, a mark also fills the space up to its neighbours, ever further, until writes
//! stop missing: scattered writes with a slow state folder end up marking all that they span.

use std::ops::Range;

use roaring::RoaringBitmap;

use super::chore::{Chore, Chores, Lane, PATIENCE, Reason};
use super::fingerprint::Print;
use super::header::Header;
use super::layout::Group;
use crate::units::{Span, Time};

/// What each write allows to be spent on commits: under 1% of a hard disk's response.
const ALLOWANCE: Span = Span::micros(50);
/// And each period, so that rare writes keep exact marks.
const PERIOD_ALLOWANCE: Span = Span::micros(2500);
const MOST_CREDIT: Span = Span::millis(100);
/// The most groups that are marked ahead of a stream.
const MOST_AHEAD: u32 = 32;
const MOST_RUNS: usize = 1024;
const MOST_PRINTS: usize = 64;
/// How long writes wait for the checksums to be voided, once a commit is late or has failed.
const VOID_PATIENCE: Span = Span::secs(1);
const RETRY: Span = Span::secs(5);

/// What a header allows to be written.
#[derive(Clone, Debug, Default, PartialEq)]
struct Leave {
    groups: RoaringBitmap,
    /// The latest for each block comes last.
    prints: Vec<Print>,
}

impl Leave {
    fn limit_to(&mut self, other: &Self) {
        self.groups &= &other.groups;
        self.prints.retain(|print| other.prints.contains(print));
    }
}

#[derive(Debug)]
struct Commit {
    leave: Leave,
    sent: Time,
    is_awaited: bool,
}

#[derive(Debug)]
pub struct Marks {
    /// None if no checksums are kept.
    header: Option<Header>,
    /// What the next commit will hold, and what the latest and every later one does.
    wanted: Leave,
    durable: Leave,
    needs_commit: bool,
    commit: Option<Commit>,
    retry_at: Option<Time>,
    /// Whether the stored checksums have been declared void, so that writes need no marks.
    void: bool,
    /// The groups written since `take_recent`, and those that a stream is about to write.
    recent: RoaringBitmap,
    ahead: Range<u32>,
    /// The longest space between marks that is filled.
    reach: u32,
    credit: Span,
}

fn runs(groups: &RoaringBitmap) -> impl Iterator<Item = (u32, u32)> {
    let mut members = groups.iter();
    std::iter::from_fn(move || members.next_range().map(|run| (*run.start(), *run.end())))
}

fn fill_spaces(groups: &mut RoaringBitmap, reach: u32) {
    let runs: Vec<_> = runs(groups).collect();
    for pair in runs.windows(2).filter(|pair| pair[1].0 - pair[0].1 - 1 <= reach) {
        groups.insert_range(pair[0].1..pair[1].0);
    }
}

impl Marks {
    pub fn new(header: Option<Header>) -> Self {
        let prints = header.as_ref().map(|header| header.prints.clone()).unwrap_or_default();
        let leave = Leave { groups: RoaringBitmap::new(), prints };
        Self {
            header,
            wanted: leave.clone(),
            durable: leave,
            needs_commit: false,
            commit: None,
            retry_at: None,
            void: false,
            recent: RoaringBitmap::new(),
            ahead: 0..0,
            reach: 0,
            credit: MOST_CREDIT,
        }
    }

    pub fn marked_groups(&self) -> u64 {
        self.wanted.groups.len()
    }

    /// Whether the header is as it should be, or cannot be made so for now.
    pub fn is_settled(&self) -> bool {
        self.retry_at.is_some() || (!self.needs_commit && self.commit.is_none())
    }

    pub fn next_wake(&self) -> Option<Time> {
        self.retry_at
    }

    /// Asks leave to write `groups`, which will then bear `prints`. Ask again until it is given.
    pub fn admit(
        &mut self,
        now: Time,
        groups: Range<u32>,
        prints: &[Print],
        chores: &Chores,
    ) -> bool {
        if self.header.is_none() {
            return true;
        }
        self.recent.insert_range(groups.clone());
        if !self.wanted.groups.contains_range(groups.clone()) {
            self.want(groups.clone());
        }
        for print in prints {
            self.needs_commit |= !self.wanted.prints.contains(print);
            self.wanted.prints.retain(|other| other != print);
            self.wanted.prints.push(*print);
        }
        if self.wanted.prints.len() > MOST_PRINTS {
            let prints = &mut self.wanted.prints;
            let outdated = (0..prints.len()).find(|index| !is_latest(prints, *index));
            prints.remove(outdated.expect("there are few witnesses"));
            self.narrow();
        }
        let allowed = self.durable.groups.contains_range(groups)
            && prints.iter().all(|print| self.durable.prints.contains(print));
        if let Some(commit) = self.commit.as_mut().filter(|_| !allowed) {
            commit.is_awaited = true;
        }
        let voided =
            chores.count(Lane::Voids) == 0 || chores.age(now, Lane::Voids) >= VOID_PATIENCE;
        allowed || (self.void && voided)
    }

    fn want(&mut self, groups: Range<u32>) {
        let marked = &self.wanted.groups;
        let before =
            marked.range(groups.start.saturating_sub(self.reach + 1)..groups.start).next_back();
        let after = marked.range(groups.end..=groups.end.saturating_add(self.reach)).next();
        self.wanted
            .groups
            .insert_range(before.unwrap_or(groups.start)..after.unwrap_or(groups.end));
        self.needs_commit = true;
    }

    /// Marks ahead of a large write at `group`, by half of what has just been written behind it,
    /// so that a stream does not stop for each group.
    pub fn run_ahead(&mut self, group: Group, groups: u32) {
        let behind =
            self.recent.range(group.0.saturating_sub(2 * MOST_AHEAD)..=group.0).next_range_back();
        let length = behind.map_or(0, |run| (run.end() - run.start()).div_ceil(2));
        let ahead = |length: u32| group.0..groups.min(group.0 + 1 + length);
        if self.header.is_some() && !self.wanted.groups.contains_range(ahead(length.div_ceil(2))) {
            self.ahead = ahead(length);
            self.wanted.groups.insert_range(ahead(length));
            self.needs_commit = true;
        }
    }

    pub fn note_written(&mut self, groups: Range<u32>) {
        if self.header.is_some() {
            self.recent.insert_range(groups);
            self.credit = (self.credit + ALLOWANCE).min(MOST_CREDIT);
        }
    }

    /// The groups that should stay marked for another period: those written since the last call,
    /// and all others too while commits cost more than their allowance.
    pub fn take_recent(&mut self) -> RoaringBitmap {
        self.credit = (self.credit + PERIOD_ALLOWANCE).min(MOST_CREDIT);
        if self.credit < Span::ZERO {
            self.recent |= &self.wanted.groups;
        } else if self.recent.is_empty() {
            (self.reach, self.credit) = (0, self.credit.max(MOST_CREDIT * 0.25));
        } else {
            self.reach /= 2;
        }
        self.recent.insert_range(std::mem::take(&mut self.ahead));
        std::mem::take(&mut self.recent)
    }

    fn around(&self, mut groups: RoaringBitmap) -> RoaringBitmap {
        groups |= &self.recent;
        groups.insert_range(self.ahead.clone());
        fill_spaces(&mut groups, self.reach);
        groups
    }

    /// Whether `clear_but` would clear anything.
    pub fn has_more_than(&self, kept: &RoaringBitmap) -> bool {
        !self.wanted.groups.is_subset(&self.around(kept.clone()))
    }

    /// Clears every mark but those of `kept` and of recent writes. The data and the pages of the
    /// others must be durable.
    pub fn clear_but(&mut self, kept: RoaringBitmap) {
        let (before, kept) = (self.wanted.clone(), self.around(kept));
        self.wanted.groups &= &kept;
        let stays = |(index, print): &(usize, &Print)| {
            is_latest(&before.prints, *index) || kept.contains(Group::of(print.0).0)
        };
        self.wanted.prints =
            before.prints.iter().enumerate().filter(stays).map(|(_, print)| *print).collect();
        self.needs_commit |= self.wanted != before;
        self.narrow();
    }

    fn narrow(&mut self) {
        self.durable.limit_to(&self.wanted);
        self.commit.iter_mut().for_each(|commit| commit.leave.limit_to(&self.wanted));
    }

    pub fn is_in_doubt(&self) -> bool {
        self.header.as_ref().is_some_and(|header| header.passes_in_doubt > 0)
    }

    /// Changes the rest of the header, and has it committed.
    pub fn amend(&mut self, change: impl FnOnce(&mut Header)) {
        if let Some(header) = &mut self.header {
            let before = header.clone();
            change(header);
            self.needs_commit |= *header != before;
        }
    }

    /// This goes with the next commit, whenever that is.
    pub fn note_summary_age(&mut self, age: u64) {
        self.header.iter_mut().for_each(|header| header.summary_age = age);
    }

    /// Sends the next commit. `awaited` says whether a write waits for it.
    pub fn tend(&mut self, now: Time, awaited: bool, chores: &mut Chores) {
        let Some(header) = &mut self.header else { return };
        self.retry_at.take_if(|retry| *retry <= now);
        let is_stuck = self.retry_at.is_some() || chores.age(now, Lane::Commits) >= PATIENCE;
        let is_current = !self.needs_commit && self.commit.is_none();
        if (is_stuck && !self.void) || (is_current && self.void) {
            self.void = is_stuck;
            chores.push(now, Chore::Void(self.void), Reason::Void(self.void));
        }
        if !self.needs_commit || self.commit.is_some() || self.retry_at.is_some() {
            return;
        }
        while runs(&self.wanted.groups).nth(MOST_RUNS).is_some() {
            self.reach = (2 * self.reach).max(1);
            fill_spaces(&mut self.wanted.groups, self.reach);
        }
        header.sequence += 1;
        header.marks = runs(&self.wanted.groups).collect();
        header.prints.clone_from(&self.wanted.prints);
        chores.push(now, Chore::Commit(header.encode()), Reason::Commit);
        self.commit = Some(Commit { leave: self.wanted.clone(), sent: now, is_awaited: awaited });
        self.needs_commit = false;
    }

    pub fn committed(&mut self, now: Time, succeeded: bool) {
        let commit = self.commit.take().expect("there is one commit at a time");
        if !succeeded {
            (self.needs_commit, self.retry_at) = (true, Some(now + RETRY));
            return;
        }
        self.durable = commit.leave;
        if commit.is_awaited {
            self.credit = (self.credit - (now - commit.sent)).max(Span::ZERO - MOST_CREDIT * 0.1);
            if self.credit < Span::ZERO {
                let growth = if self.reach < 16 { 2 } else { 4 };
                self.reach = (self.reach * growth).clamp(1, 1 << 28);
            }
        }
    }
}

fn is_latest(prints: &[Print], index: usize) -> bool {
    prints[index + 1..].iter().all(|later| later.0 != prints[index].0)
}
