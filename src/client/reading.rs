//! A client's account of one range or file: which units have been handed out, and which it must
//! make itself because the daemon cannot deliver them. Sets here hold the numbers of units.

use std::ops::Range;

use super::file::SourceFile;
use crate::protocol::stream::{Content, Placement, gaps, sample_size};
use crate::units::{Block, BlockRange, BlockSet};

/// Ordinary reads for a sample leap after this many bytes.
const STRIDE: u64 = 1 << 20;
const GOLDEN_RATIO: f64 = 0.618_033_988_75;

#[derive(Debug)]
pub struct Reading {
    pub unit: u64,
    /// Its offsets count from 0, and the user's from here.
    pub base: u64,
    length: u64,
    pub file: Option<SourceFile>,
    pub extents: Vec<Placement>,
    /// Its registrations that have not ended.
    pub tags: Vec<u64>,
    /// Handed out, or aborted.
    done: BlockSet,
    /// How many more make the sample.
    enough: u64,
    is_sample: bool,
    /// Those that it has yet to make itself.
    own: BlockSet,
    holes: BlockSet,
    promoted: BlockSet,
    /// How many it had to make itself, and how many the daemon has delivered.
    own_total: u64,
    pub streamed: u64,
    cursor: Block,
    leaps: u64,
}

impl Reading {
    pub fn new(range: Range<u64>, unit: u64, share: f64, file: Option<SourceFile>) -> Self {
        let length = range.end - range.start;
        let (extents, tags, done, own, holes, promoted) = Default::default();
        Self {
            unit,
            base: range.start,
            length,
            file,
            extents,
            tags,
            done,
            enough: sample_size(length.div_ceil(unit), share),
            is_sample: share < 1.0,
            own,
            holes,
            promoted,
            own_total: 0,
            streamed: 0,
            cursor: Block(0),
            leaps: 0,
        }
    }

    fn units(&self, range: &Range<u64>) -> BlockRange {
        let end = range.end.min(self.length);
        let end = if range.start < end { end.div_ceil(self.unit) } else { 0 };
        BlockRange::new(Block(range.start / self.unit), Block(end))
    }

    fn all(&self) -> BlockRange {
        self.units(&(0..self.length))
    }

    /// Takes note of the next stretch of a file.
    pub fn lay(&mut self, stretch: &Range<u64>, extents: Option<&[Placement]>) {
        let units = self.units(stretch);
        self.own.insert(units);
        if let Some(extents) = extents {
            self.holes.insert(units);
            for touched in
                extents.iter().map(|extent| self.units(&extent.own())).collect::<Vec<_>>()
            {
                self.own.remove(touched);
                self.holes.remove(touched);
            }
            self.extents.extend(extents);
        }
        self.own_total = self.own.count();
    }

    /// The file has changed, so all the rest takes ordinary reads.
    pub fn fall_back(&mut self) {
        gaps(&self.done, self.all()).for_each(|run| _ = self.own.insert(run));
        (self.holes, self.extents, self.own_total) =
            (BlockSet::default(), Vec::new(), self.all().count());
    }

    pub fn is_complete(&self) -> bool {
        self.enough == 0 || self.done.count() == self.all().count()
    }

    pub fn has_own(&self) -> bool {
        !self.own.is_empty()
    }

    /// Returns false if the unit at `offset` is no longer wanted.
    pub fn hand_out(&mut self, offset: u64) -> bool {
        let unit = self.units(&(offset..offset + 1));
        let is_new = self.done.insert(unit) > 0;
        self.own.remove(unit);
        self.enough -= u64::from(is_new);
        is_new
    }

    pub fn abort(&mut self, range: &Range<u64>) {
        self.done.insert(self.units(range));
        self.own.remove(self.units(range));
    }

    pub fn promote(&mut self, range: &Range<u64>) {
        self.promoted.insert(self.units(range));
    }

    /// The next unit to make, and whether that needs an I/O lease. In a sample they keep step
    /// with the daemon's, so that neither kind is favoured.
    pub fn next_own(&self) -> Option<(Block, bool)> {
        if let Some(run) = self.promoted.runs().find_map(|run| self.own.runs_in(run).next()) {
            return Some((run.start, false));
        }
        let (made, theirs) =
            (self.own_total - self.own.count(), self.all().count() - self.own_total);
        let is_ahead = u128::from(made) * u128::from(theirs)
            > u128::from(self.streamed) * u128::from(self.own_total);
        let unit = self.own.run_from(self.cursor).or_else(|| self.own.runs().next())?.start;
        let waits = self.is_sample && is_ahead && !self.tags.is_empty();
        (!waits).then_some((unit, !self.holes.contains(unit)))
    }

    /// Returns the unit's offset and content.
    pub fn make(&mut self, unit: Block) -> (u64, Content) {
        let range = unit.0 * self.unit..self.length.min((unit.0 + 1) * self.unit);
        self.own.remove(BlockRange::at(unit, 1));
        self.cursor = unit.plus(1);
        let stride = (STRIDE / self.unit).min(self.own_total / 64).max(1);
        if self.is_sample && (self.own_total - self.own.count()).is_multiple_of(stride) {
            self.leaps += 1;
            let share = (self.leaps as f64 * GOLDEN_RATIO).fract();
            self.cursor = Block((self.all().count() as f64 * share) as u64);
        }
        let file = self.file.as_ref().expect("the daemon delivers all of a range");
        match self.holes.contains(unit) && file.is_unchanged() {
            true => (range.start, Content::Zeros(range.end - range.start)),
            false => (range.start, file.read(range)),
        }
    }
}
