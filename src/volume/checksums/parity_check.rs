//! Verifies the stored parity, which can rot like anything else, as the scrub passes over its group.

use roaring::RoaringBitmap;
use rustix::io::Errno;

use super::layout::{Group, Layout, Sum};
use super::metadata::{File, Lane, MetadataRequest, Reason};
use super::parity::ParityUpdater;
use super::shared::Shared;
use crate::drive::Outcome;
use crate::units::{BLOCK, Size};

const CHECKS_AT_ONCE: usize = 4;

/// Reads all the parity of `group`.
pub fn load(layout: &Layout, group: Group) -> MetadataRequest {
    let len = Size(layout.stripes.count() as u64 * BLOCK.0);
    MetadataRequest::Load(File::Parity, layout.parity_at(group, 0), len)
}

#[derive(Debug, Default)]
pub struct ParityChecker {
    unchecked: RoaringBitmap,
}

impl ParityChecker {
    pub fn add(&mut self, group: Group) {
        self.unchecked.insert(group.0);
    }

    pub fn is_idle(&self, shared: &Shared) -> bool {
        self.unchecked.is_empty() && shared.folder.count(Lane::ParityLoads) == 0
    }

    pub fn poll(&mut self, shared: &mut Shared) {
        while shared.folder.count(Lane::ParityLoads) < CHECKS_AT_ONCE
            && !shared.is_crowded()
            && let Some(group) = self.unchecked.min().map(Group)
        {
            if shared.cache.summary().is_some_and(|summary| summary.get(group).fresh() > 0) {
                let layout = shared.layout;
                let Some(page) = shared.page(group) else { return };
                let stored = |stripe| page.parity(stripe).filter(|sum| *sum != Sum::of_zeros());
                let sums = (0..layout.stripes.count()).map(stored).collect();
                shared.folder.push(load(&layout, group), Reason::ParityCheck(group, sums));
            }
            self.unchecked.remove(group.0);
        }
    }
}

/// Takes the parity of `group`, whose stripes should have `sums`.
pub fn loaded(
    (group, sums): (Group, Vec<Option<Sum>>),
    outcome: Outcome,
    is_repairing: bool,
    shared: &mut Shared,
    parity: &mut ParityUpdater,
) {
    // Parity that cannot be read is made again, but not while it may be all that can rebuild a
    // block, nor while the whole folder fails.
    let is_needed = is_repairing
        || shared.flaws.unreadable.overlaps(shared.layout.blocks_of(group))
        || shared.flaws.has_mismatches()
        || !shared.doubt.is_judged()
        || shared.cache.is_failing();
    if outcome.as_ref().is_err_and(|errno| *errno != Errno::IO || is_needed) {
        return;
    }
    let found = Sum::of_each(&outcome.unwrap_or_default());
    for (stripe, sum) in sums.into_iter().enumerate().filter_map(|(at, sum)| Some((at, sum?))) {
        // A stripe that has been written since may have new parity already.
        if found.get(stripe) != Some(&sum)
            && shared.page(group).is_none_or(|page| page.parity(stripe) == Some(sum))
        {
            parity.note_damaged(group, stripe, sum, shared);
        }
    }
}
