//! The suspect blocks that wait for a repair, and the repair that is under way.

use std::collections::BTreeMap;

use super::Settings;
use super::access::Contents;
use super::layout::Group;
use super::parity::ParityUpdater;
use super::repair::{Order, Progress, Repair};
use super::shared::Shared;
use crate::drive::Outcome;
use crate::units::{Block, BlockRange, BlockSet, Span, Time};

/// While the foreground is busy, a repair that nobody waits for is followed by a pause of this many
/// times its length, up to this long. Its reads are outside the scheduler's budget.
const PAUSE: (f64, Span) = (20.0, Span::secs(10));

#[derive(Debug, Default)]
pub struct Repairer {
    settings: Settings,
    /// Blocks that a request waits for, that the user asked about, and all others.
    urgent: BlockSet,
    ordered: BlockSet,
    others: BlockSet,
    order: Option<Order>,
    present: Option<Box<Repair>>,
    begun: u64,
    /// Until when the others wait, if the foreground is busy.
    others_wait_until: Time,
    is_closing: bool,
    found: Option<BTreeMap<Block, Contents>>,
}

impl Repairer {
    pub fn new(settings: Settings) -> Self {
        Self { settings, ..Self::default() }
    }

    /// The blocks that no write may enter.
    pub fn locked(&self) -> Option<BlockRange> {
        self.present.as_ref().map(|repair| repair.locked())
    }

    /// Whether all that is left must wait for the disk to be given a rest, or for the user.
    pub fn is_held_back(&self, shared: &Shared) -> bool {
        self.present.is_none()
            && self.urgent.is_empty()
            && self.ordered.is_empty()
            && self.first_allowed(shared).is_none()
    }

    fn first_allowed(&self, shared: &Shared) -> Option<Group> {
        let mut groups = self.others.runs().flat_map(Group::span).map(Group);
        groups.find(|group| shared.caution.allows(shared.layout.blocks_of(*group)))
    }

    pub fn ask(&mut self, blocks: BlockRange) {
        self.others.insert(blocks);
    }

    pub fn ask_urgently(&mut self, blocks: BlockRange) {
        self.urgent.insert(blocks);
    }

    pub fn order(&mut self, order: Order, blocks: impl Iterator<Item = BlockRange>) {
        self.order = Some(order);
        blocks.for_each(|run| _ = self.ordered.insert(run));
    }

    pub fn has_orders(&self) -> bool {
        !self.ordered.is_empty() || self.present.as_ref().is_some_and(|own| own.is_ordered())
    }

    pub fn is_idle(&self) -> bool {
        self.present.is_none()
            && [&self.urgent, &self.ordered, &self.others].iter().all(|set| set.is_empty())
    }

    /// What has not been looked at yet.
    pub fn suspects(&self) -> impl Iterator<Item = BlockRange> {
        self.present.iter().flat_map(|repair| repair.suspects.runs()).chain(self.others.runs())
    }

    /// Begins no more that nobody waits for.
    pub fn close(&mut self) {
        (self.ordered, self.is_closing) = (BlockSet::default(), true);
    }

    fn next(&mut self, has_paused: bool, shared: &Shared) -> Option<Box<Repair>> {
        let others_wait = self.is_closing || (!has_paused && shared.now < self.others_wait_until);
        let awaited = [&self.urgent, &self.ordered].iter().find_map(|set| set.runs().next());
        let group = match awaited {
            Some(first) => Group::of(first.start),
            None if others_wait => return None,
            None => self.first_allowed(shared)?,
        };
        let Self { urgent, ordered, others, .. } = self;
        let (blocks, [mut suspects, mut orders]) =
            (shared.layout.blocks_of(group), <[BlockSet; 2]>::default());
        ordered.runs_in(blocks).for_each(|run| _ = orders.insert(run));
        for set in [urgent, ordered, others] {
            set.runs_in(blocks).for_each(|run| _ = suspects.insert(run));
            set.remove(blocks);
        }
        self.begun += 1;
        Some(Box::new(Repair::new(
            self.begun,
            shared.now,
            group,
            [suspects, orders],
            self.order,
            awaited.is_some(),
            self.settings,
        )))
    }

    /// `writing` are the foreground's writes in flight, and `has_paused` whether it has left the
    /// disk alone for a while. Returns whether anything was done.
    pub fn poll(
        &mut self,
        mut writing: impl Iterator<Item = BlockRange>,
        has_paused: bool,
        shared: &mut Shared,
        parity: &mut ParityUpdater,
    ) -> bool {
        let Some(mut repair) = self.present.take().or_else(|| self.next(has_paused, shared)) else {
            return false;
        };
        let is_written = writing.any(|blocks| blocks.overlaps(repair.locked()));
        let progress = repair.poll(is_written, &mut self.others, shared, parity);
        if let Progress::Ended = progress {
            self.others_wait_until =
                shared.now + ((shared.now - repair.began) * PAUSE.0).min(PAUSE.1);
            self.found = Some(repair.finish(shared, parity));
        } else {
            self.present = Some(repair);
        }
        !matches!(progress, Progress::Waits)
    }

    /// What the repair that has just ended found its blocks to hold.
    pub fn take_found(&mut self) -> Option<BTreeMap<Block, Contents>> {
        self.found.take()
    }

    /// The one that waits for the disk.
    pub fn present(&mut self) -> &mut Repair {
        self.present.as_mut().expect("a repair waits for its transfers")
    }

    /// It may have gone on without the answer.
    pub fn answered(&mut self, number: u64, is_parity: bool, outcome: Outcome) {
        if let Some(repair) = self.present.as_mut().filter(|repair| repair.number == number) {
            repair.answered(is_parity, outcome);
        }
    }
}
