//! Checksums that may be out of date, because the disk may have been written without them.
//!
//! Whatever the cause, they are kept and compared. A block that matches is protected again. One
//! that differs waits for a verdict: it is damage, an edit, or undecided. Until then a read gives
//! what the disk holds, and no block in doubt is ever repaired unasked.
//!
//! Only the blocks in doubt are stored, and not where each stands: a later mount compares them again.

use serde::{Deserialize, Serialize};

use super::layout::{Group, Layout};
use super::summary::Summary;
use super::verdict::{Docket, Verdicts};
use crate::units::{Block, BlockRange, BlockSet, Time};

/// The header has room for this many lapses, each with this many runs and gaps, up to this block.
const MOST_STORED: (usize, [usize; 2], Block) = (4, [144, 56], Block(1 << 40));
/// Beyond this many runs of one standing, the rest is listed in as many equal parts of the disk.
const MOST_LISTED: u64 = 1 << 14;

/// A time in which the disk may have been written without its checksums.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Lapse {
    pub cause: String,
    /// The runs that are still in doubt, in order, each as its start and its end.
    pub runs: Vec<(Block, Block)>,
    /// The same for the groups that a mount has found to lack checksums since. What it learnt there
    /// shows nothing of what they held before.
    pub gaps: Vec<(Block, Block)>,
    /// A file last changed before this is as its checksums say. None if no time proves that.
    pub unchanged_before: Option<Time>,
    /// A file last modified after this may have been written in the lapse.
    pub changed_after: Time,
    /// Whether the disk has shrunk, which moves files and leaves no trace of where they were.
    pub has_shrunk: bool,
}

impl Lapse {
    /// Adds it to `earlier`. Where two cover a block, the older counts. But a write that file times
    /// do not show in this one may have gone to a block of any.
    pub fn follow(self, earlier: &mut Vec<Self>) {
        for lapse in earlier.iter_mut() {
            lapse.has_shrunk |= self.has_shrunk;
            lapse.unchanged_before = lapse.unchanged_before.min(self.unchanged_before);
        }
        let mut covered = BlockSet::default();
        earlier.retain(|lapse| lapse.ranges().map(|run| covered.insert(run)).sum::<u64>() > 0);
        earlier.push(self);
        // With no room for both, what changed between two lapses is left undecided.
        while earlier.len() > MOST_STORED.0 {
            let (second, mut both) = (earlier.remove(1), earlier[0].blocks());
            second.ranges().for_each(|run| _ = both.insert(run));
            earlier[0].runs = coarse_runs(&both, MOST_STORED.1[0]);
            earlier[0].add_gaps(set_of(&second.gaps));
            earlier[0].changed_after = earlier[0].changed_after.max(second.changed_after);
        }
    }

    /// Comes before a mount learns anything.
    pub fn note_gaps(lapses: &mut [Self], layout: &Layout, summary: &Summary) {
        let lacks = |group: &Group| summary.known_in(*group) < layout.blocks_of(*group).count();
        let groups = summary.groups().take_while(|_| !lapses.is_empty());
        let gaps = blocks_of(layout, groups.filter(lacks));
        lapses.iter_mut().for_each(|lapse| lapse.add_gaps(gaps.clone()));
    }

    fn add_gaps(&mut self, mut gaps: BlockSet) {
        set_of(&self.gaps).runs().for_each(|run| _ = gaps.insert(run));
        self.gaps = coarse_runs(&gaps, MOST_STORED.1[1]);
    }

    pub fn are_storable(lapses: &[Self]) -> bool {
        let fits = |lapse: &Self| {
            let mut all = lapse.runs.iter().chain(&lapse.gaps);
            lapse.runs.len() <= MOST_STORED.1[0]
                && lapse.gaps.len() <= MOST_STORED.1[1]
                && all.all(|(start, end)| start <= end && *end <= MOST_STORED.2)
                && lapse.cause.len() < 200
        };
        lapses.len() <= MOST_STORED.0 && lapses.iter().all(fits)
    }

    fn ranges(&self) -> impl Iterator<Item = BlockRange> {
        self.runs.iter().map(|(start, end)| BlockRange::new(*start, *end))
    }

    fn blocks(&self) -> BlockSet {
        set_of(&self.runs)
    }

    pub(super) fn gap_blocks(&self) -> BlockSet {
        set_of(&self.gaps)
    }

    /// Takes the blocks that it covers out of `rest`.
    pub(super) fn take_from(&self, rest: &mut BlockSet) -> BlockSet {
        let mut taken = BlockSet::default();
        for run in self.ranges() {
            rest.runs_in(run).for_each(|part| _ = taken.insert(part));
            rest.remove(run);
        }
        taken
    }
}

fn set_of(runs: &[(Block, Block)]) -> BlockSet {
    let mut blocks = BlockSet::default();
    runs.iter().for_each(|(start, end)| _ = blocks.insert(BlockRange::new(*start, *end)));
    blocks
}

/// `groups` are in order.
fn blocks_of(layout: &Layout, groups: impl Iterator<Item = Group>) -> BlockSet {
    let (mut blocks, mut run) = (BlockSet::default(), BlockRange::default());
    for next in groups.map(|group| layout.blocks_of(group)) {
        if run.end == next.start {
            run.end = next.end;
        } else {
            blocks.insert(std::mem::replace(&mut run, next));
        }
    }
    blocks.insert(run);
    blocks
}

/// The runs of `blocks`, with the shortest spaces between them filled until there are few enough.
fn coarse_runs(blocks: &BlockSet, most: usize) -> Vec<(Block, Block)> {
    let mut runs: Vec<_> = blocks.runs().map(|run| (run.start, run.end)).collect();
    if runs.len() > most {
        let mut spaces: Vec<_> = runs.windows(2).map(|pair| pair[1].0.0 - pair[0].1.0).collect();
        let longest_filled = *spaces.select_nth_unstable(runs.len() - most - 1).1;
        runs.dedup_by(|later, earlier| {
            let joins = later.0.0 - earlier.1.0 <= longest_filled;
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
    /// As they were at the mount.
    lapses: Vec<Lapse>,
    earlier_gaps: Vec<BlockSet>,
    /// By `Standing`.
    blocks: [BlockSet; 5],
    /// Whether any have left doubt since `lapses` was last called.
    has_progress: bool,
    /// What has been given new checksums in this mount, until all has been judged.
    renewed: BlockSet,
    /// How many blocks had no checksum when the doubt arose. None if that was in an earlier mount.
    unknown: Option<u64>,
    /// Whether anyone will bring verdicts.
    has_judge: bool,
    /// Blocks that are not in doubt, yet of which nothing shows that they were left alone between
    /// mounts. A mismatch among them is damage, but it is not repaired unasked.
    unproven: BlockSet,
    relearnt: u64,
}

impl Doubt {
    /// `has_lapsed` says whether the last of `lapses` was found by this mount, and `earlier_gaps` are
    /// those that each had before it.
    pub fn new(
        layout: &Layout,
        summary: &Summary,
        lapses: Vec<Lapse>,
        earlier_gaps: Vec<BlockSet>,
        has_lapsed: bool,
        has_judge: bool,
    ) -> Self {
        let mut unchecked = BlockSet::default();
        for run in lapses.iter().flat_map(Lapse::ranges) {
            unchecked.insert(run.intersect(layout.disk()));
        }
        let groups = summary.groups().take_while(|_| !lapses.is_empty());
        let empty = blocks_of(layout, groups.filter(|group| summary.get(*group).is_empty()));
        empty.runs().for_each(|run| _ = unchecked.remove(run));
        let unknown = layout.disk().count().saturating_sub(summary.totals().known);
        let unknown = (has_lapsed && lapses.len() == 1).then_some(unknown);
        let mut doubt = Self { lapses, earlier_gaps, unknown, has_judge, ..Self::default() };
        *doubt.set_mut(Standing::Unchecked) = unchecked;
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

    /// The blocks match their checksums.
    pub fn note_matching(&mut self, blocks: BlockRange) {
        self.unproven.remove(blocks);
        self.has_progress |= self.blocks.iter_mut().map(|set| set.remove(blocks)).sum::<u64>() > 0;
    }

    /// The blocks have been given new checksums, so they show nothing of what they held before.
    pub fn clear(&mut self, blocks: BlockRange) {
        self.note_matching(blocks);
        if self.is_judged() {
            self.renewed = BlockSet::default();
        } else {
            self.renewed.insert(blocks);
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
            unmatched: [edited, undecided, damaged, self.renewed.clone()],
            lost_checksums: self.unknown.map_or(u64::MAX, |count| count + self.renewed.count()),
            lapses: self.lapses.iter().cloned().zip(self.earlier_gaps.clone()).collect(),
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
        edited.runs().for_each(|run| self.clear(run));
        self.has_progress |= !edited.is_empty();
        edited
    }

    /// How many blocks have been taken for edits since the mount.
    pub fn relearnt(&self) -> u64 {
        self.relearnt
    }

    /// That of the latest lapse.
    pub fn cause(&self) -> Option<&str> {
        self.lapses.last().map(|lapse| lapse.cause.as_str())
    }

    pub fn has_unsaved_progress(&self) -> bool {
        self.has_progress
    }

    /// What is left, for the header.
    pub fn lapses(&mut self, layout: &Layout) -> Vec<Lapse> {
        self.has_progress = false;
        let (mut open, part) = (BlockSet::default(), layout.disk().count().div_ceil(MOST_LISTED));
        for set in &self.blocks {
            let (mut from, mut listed) = (Block(0), 0);
            while let Some(run) = set.run_from(from) {
                let grain = if listed < MOST_LISTED { 1 } else { part };
                (from, listed) = (Block(run.end.0.next_multiple_of(grain)), listed + 1);
                open.insert(BlockRange::new(run.start, from));
            }
        }
        let rest = |lapse: &Lapse| Lapse {
            runs: coarse_runs(&lapse.take_from(&mut open), MOST_STORED.1[0]),
            ..lapse.clone()
        };
        self.lapses.iter().map(rest).filter(|lapse| !lapse.runs.is_empty()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_lapses_never_make_an_unchanged_file_count_as_edited() {
        for repeats in [false, true] {
            let mut lapses = Vec::new();
            for at in 1..20 {
                let runs = vec![(Block(0), Block(if repeats { at.min(2) } else { at }))];
                let (cause, changed_after) = (String::new(), Time(at as i64));
                let unchanged_before = Some(changed_after);
                Lapse {
                    cause,
                    runs,
                    gaps: Vec::new(),
                    unchanged_before,
                    changed_after,
                    has_shrunk: false,
                }
                .follow(&mut lapses);
            }
            let lapse = lapses.iter().find(|lapse| lapse.blocks().contains(Block(1))).unwrap();
            assert!(Lapse::are_storable(&lapses) && lapse.changed_after >= Time(2));
            assert_eq!(lapse.unchanged_before, Some(Time(if repeats { 2 } else { 1 })));
        }
    }

    #[test]
    fn stored_runs_cover_every_block_and_keep_the_longest_space() {
        let mut blocks = BlockSet::default();
        for block in (0..5000).map(|at| at * 3).chain([1_000_000]) {
            blocks.insert(BlockRange::at(Block(block), 1));
        }
        let runs = coarse_runs(&blocks, 200);
        assert!(runs.len() <= 200);
        assert_eq!(runs.last(), Some(&(Block(1_000_000), Block(1_000_001))));
        let is_covered =
            |own: BlockRange| runs.iter().any(|run| run.0 <= own.start && own.end <= run.1);
        assert!(blocks.runs().all(is_covered));
    }
}
