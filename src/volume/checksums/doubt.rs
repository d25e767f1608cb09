//! Checksums that may be out of date, because the disk may have been written without them.
//!
//! Whatever the cause, they are kept and compared. A block that matches is protected again. One
//! that differs waits for a verdict: it is damage, an edit, or undecided. Until then a read gives
//! what the disk holds, and no block in doubt is ever repaired unasked.
//!
//! Only the groups in doubt are stored. A group stays so until nothing in it is left to settle, and
//! a later mount compares it again.

use roaring::RoaringBitmap;
use serde::{Deserialize, Serialize};

use super::layout::{Group, Layout};
use super::summary::Summary;
use super::verdict::{Docket, Verdicts};
use crate::units::{Block, BlockRange, BlockSet, Time};

/// The header has room for this many lapses, each with this many runs of groups.
const MOST_STORED: (usize, usize) = (4, 256);

/// A time in which the disk may have been written without its checksums.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Lapse {
    pub cause: String,
    /// The runs of groups that are still in doubt, each as its first and last.
    pub groups: Vec<(u32, u32)>,
    /// A file last changed before this is as its checksums say. None if no time proves that.
    pub unchanged_before: Option<Time>,
    /// A file last modified after this may have been written in the lapse.
    pub changed_after: Time,
    /// Whether the disk has shrunk, which moves files and leaves no trace of where they were.
    pub has_shrunk: bool,
}

impl Lapse {
    /// Adds it to `earlier`. Where two cover a group, the older counts.
    pub fn follow(self, earlier: &mut Vec<Self>) {
        earlier.iter_mut().for_each(|lapse| lapse.has_shrunk |= self.has_shrunk);
        earlier.push(self);
        while earlier.len() > MOST_STORED.0 {
            let second = earlier.remove(1);
            let first = &mut earlier[0];
            first.groups = coarse_runs(&(first.bitmap() | second.bitmap()));
            first.unchanged_before = first.unchanged_before.min(second.unchanged_before);
        }
    }

    pub fn are_storable(lapses: &[Self]) -> bool {
        let fits = |lapse: &Self| lapse.groups.len() <= MOST_STORED.1 && lapse.cause.len() < 200;
        lapses.len() <= MOST_STORED.0 && lapses.iter().all(fits)
    }

    pub fn covers(&self, group: Group) -> bool {
        self.groups.iter().any(|(first, last)| (*first..=*last).contains(&group.0))
    }

    fn bitmap(&self) -> RoaringBitmap {
        let mut groups = RoaringBitmap::new();
        self.groups.iter().for_each(|(first, last)| _ = groups.insert_range(*first..=*last));
        groups
    }
}

/// The runs of `groups`, with the shortest spaces between them filled until there are few enough.
fn coarse_runs(groups: &RoaringBitmap) -> Vec<(u32, u32)> {
    let mut members = groups.iter();
    let runs =
        std::iter::from_fn(|| members.next_range().map(std::ops::RangeInclusive::into_inner));
    let mut runs: Vec<_> = runs.collect();
    if runs.len() > MOST_STORED.1 {
        let mut spaces: Vec<_> = runs.windows(2).map(|pair| pair[1].0 - pair[0].1).collect();
        let longest_filled = *spaces.select_nth_unstable(runs.len() - MOST_STORED.1).1;
        runs.dedup_by(|later, earlier| {
            let joins = later.0 - earlier.1 <= longest_filled;
            earlier.1 = if joins { later.1 } else { earlier.1 };
            joins
        });
    }
    runs
}

/// Where a block in doubt stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Unchecked,
    /// It differs from its checksum, or cannot be read. So do all the rest.
    Unjudged,
    /// It is learnt again once all has been compared. Until then its old checksum may show where a
    /// moved file came from.
    Edited,
    Undecided,
    Damaged,
}

#[derive(Debug, Default)]
pub struct Doubt {
    lapses: Vec<(Lapse, RoaringBitmap)>,
    /// By `Standing`.
    blocks: [BlockSet; 5],
    /// The groups that may have left doubt since `lapses` was last called.
    touched: RoaringBitmap,
    /// The groups in doubt that had a checksum for every block, not all of them of zeros.
    whole_groups: RoaringBitmap,
    /// Whether anyone will bring verdicts.
    has_judge: bool,
    /// Blocks that are not in doubt, yet of which nothing shows that they were left alone between
    /// mounts. A mismatch among them is damage, but it is not repaired unasked.
    unproven: BlockSet,
    relearnt: u64,
}

impl Doubt {
    pub fn new(layout: &Layout, summary: &Summary, lapses: &[Lapse], has_judge: bool) -> Self {
        let mut doubt = Self { has_judge, ..Self::default() };
        let mut with_checksums = RoaringBitmap::new();
        for group in summary.groups().take_while(|_| !lapses.is_empty()) {
            let (entry, blocks) = (summary.get(group), layout.blocks_of(group));
            with_checksums.extend((!entry.is_empty()).then_some(group.0));
            let is_whole = summary.known_in(group) == blocks.count() && !entry.is_zeros();
            doubt.whole_groups.extend(is_whole.then_some(group.0));
        }
        for lapse in lapses {
            let groups = lapse.bitmap() & &with_checksums;
            with_checksums -= &groups;
            let mut members = groups.iter();
            while let Some(run) = members.next_range() {
                let [first, last] = [run.start(), run.end()].map(|at| layout.blocks_of(Group(*at)));
                doubt.set_mut(Standing::Unchecked).insert(first.hull(last));
            }
            doubt.lapses.push((lapse.clone(), groups));
        }
        doubt
    }

    pub fn set_unproven(&mut self, blocks: BlockRange) {
        self.unproven = blocks.into();
    }

    pub fn set(&self, standing: Standing) -> &BlockSet {
        &self.blocks[standing as usize]
    }

    fn set_mut(&mut self, standing: Standing) -> &mut BlockSet {
        &mut self.blocks[standing as usize]
    }

    /// None unless the block is in doubt.
    pub fn standing(&self, block: Block) -> Option<Standing> {
        use Standing::*;
        let all = [Unchecked, Unjudged, Edited, Undecided, Damaged];
        all.into_iter().find(|standing| self.set(*standing).contains(block))
    }

    /// Whether there is evidence that the block's checksum is current.
    pub fn is_proven(&self, block: Block) -> bool {
        !self.unproven.contains(block) && self.standing(block).is_none()
    }

    /// The blocks match their checksums, or have been given new ones.
    pub fn clear(&mut self, blocks: BlockRange) {
        self.unproven.remove(blocks);
        if self.blocks.iter_mut().map(|set| set.remove(blocks)).sum::<u64>() > 0 {
            self.touched.insert_range(Group::span(blocks));
        }
    }

    /// Moves those of `blocks` that stand as `from`, and returns them.
    fn shift(&mut self, blocks: BlockRange, from: Standing, to: Standing) -> Vec<BlockRange> {
        let runs: Vec<_> = self.set(from).runs_in(blocks).collect();
        for run in &runs {
            self.set_mut(from).remove(*run);
            self.set_mut(to).insert(*run);
        }
        runs
    }

    /// The blocks do not give what their checksums say.
    pub fn note_differing(&mut self, blocks: BlockRange) {
        let next = if self.has_judge { Standing::Unjudged } else { Standing::Undecided };
        self.shift(blocks, Standing::Unchecked, next);
    }

    /// Whether a block that differs from its checksum may be right all the same.
    pub fn excuses(&mut self, block: Block) -> bool {
        self.note_differing(BlockRange::at(block, 1));
        self.standing(block).is_some_and(|standing| standing != Standing::Damaged)
    }

    /// The blocks still hold what was found wrong with them before.
    pub fn note_damaged(&mut self, blocks: BlockRange) {
        for from in [Standing::Unchecked, Standing::Unjudged, Standing::Edited, Standing::Undecided]
        {
            self.shift(blocks, from, Standing::Damaged);
        }
    }

    /// The user takes all that is undecided for damage.
    pub fn condemn_undecided(&mut self, disk: BlockRange) {
        self.shift(disk, Standing::Undecided, Standing::Damaged);
    }

    /// What waits for a verdict, if anything does.
    pub fn docket(&self, layout: Layout) -> Option<Docket> {
        let [unchecked, unjudged, edited, undecided, damaged] = self.blocks.clone();
        (!unjudged.is_empty()).then(|| Docket {
            layout,
            unjudged,
            unchecked,
            judged: [edited, undecided, damaged],
            whole_groups: self.whole_groups.clone(),
            lapses: self.lapses.iter().map(|(lapse, _)| lapse.clone()).collect(),
        })
    }

    /// Passes over what has been written meanwhile. Returns the damage.
    pub fn take_verdicts(&mut self, verdicts: &Verdicts) -> Vec<BlockRange> {
        let mut take = |blocks: &BlockSet, verdict| -> Vec<_> {
            blocks.runs().flat_map(|run| self.shift(run, Standing::Unjudged, verdict)).collect()
        };
        take(&verdicts.edited, Standing::Edited);
        take(&verdicts.undecided, Standing::Undecided);
        take(&verdicts.damaged, Standing::Damaged)
    }

    /// Whether all has been compared, and has had its verdict.
    pub fn is_judged(&self) -> bool {
        self.set(Standing::Unchecked).is_empty() && self.set(Standing::Unjudged).is_empty()
    }

    /// The blocks whose checksums must now be dropped and learnt again.
    pub fn take_edited(&mut self) -> BlockSet {
        self.take(Standing::Edited)
    }

    /// The same, for the undecided blocks that the user takes as right.
    pub fn accept_undecided(&mut self) -> BlockSet {
        self.take(Standing::Undecided)
    }

    fn take(&mut self, standing: Standing) -> BlockSet {
        let edited = std::mem::take(self.set_mut(standing));
        self.relearnt += edited.count();
        edited.runs().for_each(|run| _ = self.touched.insert_range(Group::span(run)));
        edited
    }

    /// How many blocks have been taken for edits since the mount.
    pub fn relearnt(&self) -> u64 {
        self.relearnt
    }

    /// That of the latest lapse.
    pub fn cause(&self) -> Option<&str> {
        self.lapses.last().map(|(lapse, _)| lapse.cause.as_str())
    }

    pub fn has_unsaved_progress(&self) -> bool {
        !self.touched.is_empty()
    }

    /// What is left, for the header.
    pub fn lapses(&mut self, layout: &Layout) -> Vec<Lapse> {
        let is_settled = |group: &u32| {
            self.blocks.iter().all(|set| !set.overlaps(layout.blocks_of(Group(*group))))
        };
        let settled: RoaringBitmap =
            std::mem::take(&mut self.touched).into_iter().filter(is_settled).collect();
        self.lapses.iter_mut().for_each(|(_, groups)| *groups -= &settled);
        let open = self.lapses.iter().filter(|(_, groups)| !groups.is_empty());
        open.map(|(lapse, groups)| Lapse { groups: coarse_runs(groups), ..lapse.clone() }).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stored_runs_cover_every_group_and_keep_the_longest_space() {
        let groups: RoaringBitmap = (0..5000).map(|at| at * 3).chain([1_000_000]).collect();
        let runs = coarse_runs(&groups);
        assert!(runs.len() <= MOST_STORED.1);
        assert_eq!(runs.last(), Some(&(1_000_000, 1_000_000)));
        assert!(groups.iter().all(|group| runs.iter().any(|run| (run.0..=run.1).contains(&group))));
    }
}
