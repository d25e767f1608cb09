//! Verifies the stored parity, which can rot like anything else.

use rustix::io::Errno;

use super::chore::{Chore, File, Lane, Reason};
use super::layout::{Group, Sum};
use super::ledger::Change;
use super::{Guard, Trouble};
use crate::device::Outcome;
use crate::units::{BLOCK, Size, Time};

const CHECKS_AT_ONCE: usize = 4;

impl Guard {
    pub(super) fn load_parity(&self, group: Group) -> Chore {
        let len = Size(self.layout.stripes.count() as u64 * BLOCK.0);
        Chore::Load(File::Parity, self.layout.parity_at(group, 0), len)
    }

    /// Reads stored parity back, as the scrub passes over its group.
    pub(super) fn check_parity(&mut self, now: Time) {
        while self.chores.count(Lane::ParityLoads) < CHECKS_AT_ONCE
            && let Some(group) = self.parity.unchecked.min().map(Group)
        {
            if self.ledger.summary().is_some_and(|summary| summary.get(group).fresh() > 0) {
                let Some(page) = self.ledger.page(now, group, &mut self.chores) else { return };
                let stored = |stripe| page.parity(stripe).filter(|sum| *sum != Sum::of_zeros());
                let sums = (0..self.layout.stripes.count()).map(stored).collect();
                self.chores.push(now, self.load_parity(group), Reason::ParityCheck(group, sums));
            }
            self.parity.unchecked.remove(group.0);
        }
    }

    pub(super) fn parity_checked(
        &mut self,
        now: Time,
        group: Group,
        sums: Vec<Option<Sum>>,
        outcome: Outcome,
    ) {
        // Parity that cannot be read is made again, but not while it may be all that can rebuild
        // a block.
        let is_needed = !self.mends.is_idle()
            || self.flaws.unreadable.overlaps(self.layout.blocks_of(group))
            || self.flaws.has_mismatches();
        if outcome.as_ref().is_err_and(|errno| *errno != Errno::IO || is_needed) {
            return;
        }
        let found = Sum::of_each(&outcome.unwrap_or_default());
        for (stripe, sum) in
            sums.into_iter().enumerate().filter_map(|(stripe, sum)| Some((stripe, sum?)))
        {
            // A stripe that has been written since may have new parity already.
            let is_current = |guard: &mut Self| {
                let page = guard.ledger.page(now, group, &mut guard.chores);
                page.is_none_or(|page| page.parity(stripe) == Some(sum))
            };
            if found.get(stripe) != Some(&sum) && is_current(self) {
                self.parity_is_damaged(now, group, stripe, sum);
            }
        }
    }

    pub(super) fn parity_is_damaged(&mut self, now: Time, group: Group, stripe: usize, sum: Sum) {
        self.parity.damaged_blocks += 1;
        self.ledger.apply(now, group, Change::BadParity(stripe, sum), &mut self.chores);
        self.want_parity(now, group);
        self.warn(Trouble::ParityDamaged);
    }
}
