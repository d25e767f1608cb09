//! What is held against each block, and the order in which that is cleared up.

use crate::units::{BlockRange, BlockSet, Size};

/// About half of all bad sectors have another within this distance (Bairavasundaram et al., "An
/// Analysis of Latent Sector Errors in Disk Drives").
const NEIGHBOURHOOD: Size = Size::mib(10);
/// No more than this part of a disk is skipped on each side of one failure.
const MOST_SKIPPED: u64 = 32;
/// Skipped blocks are read this much at a time, so that a failure among them leaves few suspects.
const PIECE: Size = Size::mib(1);
/// How many runs of each task are looked at to choose the next.
const RUNS_COMPARED: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// It lies near a failure.
    Skipped,
    /// It was part of a read that failed.
    Failed,
    /// It has failed by itself, and is not tried again.
    Bad,
    /// It was bad, and gets one more try.
    Former,
    /// It was part of a read that crawled.
    Crawled,
    /// It has crawled by itself.
    Slow,
}

#[derive(Debug)]
pub struct Map {
    disk: BlockRange,
    states: [BlockSet; 6],
    /// Those in any state but `Skipped`, and those in any.
    singles: BlockSet,
    avoided: BlockSet,
    pub unused: BlockSet,
    changes: Vec<BlockRange>,
}

impl Map {
    pub const ALL_BUT_SLOW: [Option<State>; 5] = [
        Some(State::Skipped),
        Some(State::Failed),
        Some(State::Bad),
        Some(State::Former),
        Some(State::Crawled),
    ];

    pub fn new(disk: BlockRange) -> Self {
        let (states, singles, avoided, unused, changes) = Default::default();
        Self { disk, states, singles, avoided, unused, changes }
    }

    /// The tasks have forgotten what was deferred.
    pub fn grow(&mut self, disk: BlockRange) {
        self.disk = disk;
        self.changes.push(disk);
    }

    pub fn of(&self, state: State) -> &BlockSet {
        &self.states[state as usize]
    }

    pub fn singles(&self) -> &BlockSet {
        &self.singles
    }

    pub fn avoided(&self) -> &BlockSet {
        &self.avoided
    }

    /// Blocks whose state has changed.
    pub fn take_change(&mut self) -> Option<BlockRange> {
        self.changes.pop()
    }

    pub fn set(&mut self, blocks: BlockRange, state: Option<State>) {
        let blocks = blocks.intersect(self.disk);
        for set in self.states.iter_mut().chain([&mut self.singles, &mut self.avoided]) {
            set.remove(blocks);
        }
        if let Some(state) = state {
            self.states[state as usize].insert(blocks);
            self.avoided.insert(blocks);
            if state != State::Skipped {
                self.singles.insert(blocks);
            }
        }
        self.changes.push(blocks);
    }

    /// Sets those of `blocks` that are in one of the states `from`.
    pub fn change(&mut self, blocks: BlockRange, from: &[Option<State>], to: Option<State>) {
        if !from.contains(&None) && !self.avoided.overlaps(blocks) {
            return;
        }
        let mut runs = Vec::new();
        for state in from {
            match state {
                Some(state) => runs.extend(self.of(*state).runs_in(blocks)),
                None => runs.extend(BlockSet::from(blocks).without(&self.avoided).runs()),
            }
        }
        runs.into_iter().for_each(|run| self.set(run, to));
    }

    /// Suspects `blocks`, and skips their neighbourhood. A failure at the rim of a skipped stretch
    /// doubles it.
    pub fn note_failed(&mut self, blocks: BlockRange) {
        let around = |reach| BlockRange::new(blocks.start.minus(reach), blocks.end.plus(reach));
        let most = self.disk.count() / MOST_SKIPPED;
        let least = NEIGHBOURHOOD.blocks().min(most);
        let is_new = !self.avoided.overlaps(blocks);
        let beside = [self.avoided.run_before(blocks.start), self.avoided.run_from(blocks.end)];
        let near = beside.into_iter().flatten().filter(|run| run.overlaps(around(least)));
        let reach = near.map(BlockRange::count).fold(least, u64::max).min(most);
        let lesser = [None, Some(State::Skipped), Some(State::Crawled), Some(State::Slow)];
        self.change(blocks, &lesser, Some(State::Failed));
        if is_new {
            self.change(around(reach), &[None], Some(State::Skipped));
        }
    }

    /// The start of `blocks` that may be read at once: one suspect, or a stretch with none.
    pub fn readable_part(&self, blocks: BlockRange) -> BlockRange {
        let is_skipped = self.of(State::Skipped).contains(blocks.start);
        match if is_skipped { &self.singles } else { &self.avoided }.runs_in(blocks).next() {
            Some(run) => BlockRange::new(blocks.start, run.start.max(blocks.start.plus(1))),
            None => blocks,
        }
    }

    /// What to read next of the `wanted` blocks: the likeliest to be good, and those in use first.
    pub fn next<'a>(&self, wanted: impl Iterator<Item = &'a BlockSet>) -> Option<BlockRange> {
        let runs = wanted.flat_map(|set| set.runs().take(RUNS_COMPARED));
        let edges = runs.flat_map(|run| self.edges_of(run));
        edges.min_by_key(|&(rank, blocks)| (self.unused.overlaps(blocks), rank)).map(|own| own.1)
    }

    /// The ways to begin on `run`, each with a rank that rises with the risk.
    fn edges_of(&self, run: BlockRange) -> impl Iterator<Item = (u8, BlockRange)> {
        let (skipped, piece) = (self.of(State::Skipped), PIECE.blocks());
        let pieces = skipped.runs_in(run).take(RUNS_COMPARED).map(move |own| {
            match self.singles.contains(own.start.minus(1)) {
                true => (0, BlockRange::new(own.end.minus(piece), own.end).intersect(own)),
                false => (0, BlockRange::at(own.start, piece).intersect(own)),
            }
        });
        let used = self.unused.overlaps(run).then(|| BlockSet::from(run).without(&self.unused));
        let used = used.and_then(|used| used.runs().next());
        let parts = used.into_iter().chain([run]);
        let ends =
            parts.flat_map(|own| [(own.start, own.start.minus(1)), (own.end.minus(1), own.end)]);
        pieces.chain(ends.map(|(end, outside)| {
            let is_hemmed = self.singles.contains(outside);
            let rank =
                if self.of(State::Former).contains(end) { 3 } else { 1 + u8::from(is_hemmed) };
            (rank, BlockRange::at(end, 1))
        }))
    }
}
