//! One parity update.
//!
//! It adds up one group's blocks as they come, in any order: from background reads, which the scrub
//! shares, or straight from large writes. The platter turns past a whole group whichever of its
//! stripes are wanted, so an update reads all of it.

use std::collections::BTreeSet;

use super::layout::{Group, Layout, PAGE, Sum};
use super::metadata::{File, MetadataQueue, MetadataRequest, Reason};
use super::page::Page;
use crate::units::{Block, BlockRange, BlockSet, Time};
use crate::volume::xor::xor_into;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// A large write, whose neighbours may bring the rest of the group.
    Stream,
    Written,
    Backlog,
}

#[derive(Debug)]
pub struct Update {
    pub origin: Origin,
    /// Since when the group has been stale. None if it has no checksums yet.
    pub since: Option<Time>,
    /// When the missing blocks are read.
    pub reads_at: Time,
    /// Whether another is needed after it.
    pub is_outdated: bool,
    group: Group,
    missing: BlockSet,
    /// A block for each stripe.
    totals: Vec<u8>,
    /// The stripes whose totals are no good.
    spoilt: BTreeSet<usize>,
    /// The stripes that are being stored, and how many stores that takes.
    storing: Option<(Vec<(usize, Sum)>, usize)>,
}

impl Update {
    pub fn new(
        layout: &Layout,
        group: Group,
        origin: Origin,
        since: Option<Time>,
        reads_at: Time,
    ) -> Self {
        Self {
            origin,
            since,
            reads_at,
            is_outdated: false,
            group,
            missing: layout.blocks_of(group).into(),
            totals: vec![0; layout.stripes.count() * PAGE],
            spoilt: BTreeSet::new(),
            storing: None,
        }
    }

    pub fn missing(&self) -> &BlockSet {
        &self.missing
    }

    pub fn is_storing(&self) -> bool {
        self.storing.is_some()
    }

    /// Adds those of `blocks` that are missing. `right` gives each one's right contents, if it can.
    /// Returns whether there were any.
    pub fn add<'a>(
        &mut self,
        layout: &Layout,
        blocks: BlockRange,
        mut right: impl FnMut(Block) -> Option<&'a [u8]>,
    ) -> bool {
        for block in self.missing.runs_in(blocks).flat_map(BlockRange::blocks) {
            let stripe = layout.stripes.of(block).expect("there is parity");
            match right(block) {
                Some(bytes) => xor_into(&mut self.totals[stripe * PAGE..][..PAGE], bytes),
                None => _ = self.spoilt.insert(stripe),
            }
        }
        self.missing.remove(blocks) > 0
    }

    /// Spoils the stripes that hold the old contents of `blocks`.
    pub fn spoil(&mut self, layout: &Layout, blocks: BlockRange) {
        for block in blocks.blocks().filter(|block| !self.missing.contains(*block)) {
            self.spoilt.extend(layout.stripes.of(block));
            self.is_outdated = true;
        }
    }

    /// The stale stripes that it can still make.
    pub fn stripes(&self, layout: &Layout, page: &Page) -> Vec<usize> {
        let stale = (0..layout.stripes.count()).filter(|stripe| page.parity(*stripe).is_none());
        stale.filter(|stripe| !self.spoilt.contains(stripe)).collect()
    }

    /// Stores the parity of `stripes`, unless it is zeros. Returns whether it is done already.
    pub fn store(&mut self, layout: &Layout, stripes: &[usize], to: &mut MetadataQueue) -> bool {
        let total = |first: usize, count: usize| &self.totals[first * PAGE..][..count * PAGE];
        let sums: Vec<_> =
            stripes.iter().map(|&stripe| (stripe, Sum::of(total(stripe, 1)))).collect();
        let stored = sums.iter().filter(|(_, sum)| *sum != Sum::of_zeros());
        let (stored, mut stores): (Vec<_>, _) = (stored.map(|(stripe, _)| *stripe).collect(), 0);
        for run in stored.chunk_by(|earlier, later| earlier + 1 == *later) {
            let (at, bytes) =
                (layout.parity_at(self.group, run[0]), total(run[0], run.len()).to_vec());
            to.push(
                MetadataRequest::Store(File::Parity, at, bytes.into()),
                Reason::ParityStore(self.group),
            );
            stores += 1;
        }
        self.storing = Some((sums, stores));
        stores == 0
    }

    /// Returns whether that was its last store.
    pub fn stored(&mut self, succeeded: bool) -> bool {
        let (sums, stores) = self.storing.as_mut().expect("it is storing");
        sums.retain(|_| succeeded);
        *stores -= 1;
        *stores == 0
    }

    /// The checksums of the stripes that it has made.
    pub fn into_sums(self) -> Vec<(usize, Sum)> {
        let mut sums = self.storing.map(|(sums, _)| sums).unwrap_or_default();
        sums.retain(|(stripe, _)| !self.spoilt.contains(stripe));
        sums
    }
}
