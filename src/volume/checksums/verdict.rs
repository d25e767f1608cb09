//! Tells rot from an edit, for blocks that differ from a checksum in doubt.
//!
//! A block that differs in a file that has not changed is damage, as in SnapRAID. But a
//! defragmenter moves a file and leaves its times alone, and then every block of its new place
//! differs. So a run of a file counts as damaged only if part of it still matches, or if it cannot
//! have come from elsewhere. Its contents are looked for among the stored checksums, which still
//! describe the place that a moved file has left, unless that has been written since.

use std::collections::{HashMap, HashSet};

use serde::{Deserialize, Serialize};

use super::doubt::Lapse;
use super::layout::{Group, Layout, Sum};
use super::metadata::Perform;
use super::stored;
use crate::drive::Outcome;
use crate::units::{BLOCK, BlockRange, BlockSet, Extent, Span, Time};

/// The blocks of one run that are looked for elsewhere. No longer a run is called damaged merely
/// because they are not found.
const SAMPLE: usize = 256;
/// The most blocks that are looked for at once, which takes about 100 MiB. The rest is undecided.
const MOST_SAMPLED: usize = 1 << 20;
/// So many checksums of a run in one group show where it came from. Chance gives fewer: on 16 TB
/// it puts a given checksum in a given group once in 5 million times.
const TRACE: usize = 4;

/// What a file system says of a file, by the wall clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileTimes {
    pub born: Option<Time>,
    pub modified: Time,
    /// Also of its name, owner or links. No user can set it.
    pub changed: Time,
}

impl FileTimes {
    /// The latest that the file can have changed. A kernel stamps files from a clock that ticks
    /// coarsely, and some file systems keep whole seconds.
    fn changed_by(&self) -> Time {
        self.changed + Span::millis(if self.changed.0 % 1_000_000_000 == 0 { 2000 } else { 20 })
    }

    /// Whether its contents are known to be newer than `time`.
    pub fn is_edited_after(&self, time: Time) -> bool {
        let tick = self.changed_by() - self.changed;
        self.modified.max(self.born.unwrap_or(self.modified)).min(self.changed) + tick > time
    }
}

/// What speaks for or against a run of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Evidence {
    Times(FileTimes),
    /// The file system has checksums of its own, and they fail.
    Corrupt,
    /// It may be damaged, and nothing can tell.
    None,
}

/// Consecutive bytes of a file, which are consecutive on the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileRun {
    pub extent: Extent,
    pub evidence: Evidence,
    /// Whether the file has no other.
    pub is_whole_file: bool,
}

/// The blocks that wait for a verdict, and what else was known at that moment.
#[derive(Clone, Debug)]
pub struct Docket {
    pub(super) layout: Layout,
    pub unjudged: BlockSet,
    pub(super) unchecked: BlockSet,
    /// All other blocks that differ, or whose checksums are new.
    pub(super) unmatched: [BlockSet; 4],
    /// For how many blocks the stored checksums may no longer be those from before the doubt.
    pub(super) lost_checksums: u64,
    /// Each with the blocks whose checksums an earlier mount may have learnt after it.
    pub(super) lapses: Vec<(Lapse, BlockSet)>,
}

/// A block that is in none of these cannot be judged until more has been compared.
#[derive(Clone, Debug, Default)]
pub struct Verdicts {
    pub damaged: BlockSet,
    pub edited: BlockSet,
    pub undecided: BlockSet,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verdict {
    Edited,
    Undecided,
    Later,
    Damaged,
}

/// The blocks of a docket that one lapse has put in doubt.
struct Case<'a> {
    lapse: &'a Lapse,
    gaps: &'a BlockSet,
    unjudged: BlockSet,
    verdicts: Vec<(FileRun, Verdict)>,
}

/// A run that may have moved.
struct Suspect {
    case: usize,
    run: FileRun,
    is_unchanged: bool,
    /// Whether part of it matches. A file can be moved back onto part of an earlier place.
    seems_in_place: bool,
    /// The different checksums of its first blocks, without that of zeros.
    sums: HashSet<Sum>,
    /// Those of them that some stored page has, and the most that one page has.
    found: HashSet<Sum>,
    found_together: usize,
}

impl Suspect {
    fn has_moved(&self) -> bool {
        self.found_together >= self.sums.len().clamp(2, TRACE)
    }
}

impl Docket {
    /// A file that was edited after this needs no `FileRun`.
    pub fn changed_after(&self) -> Time {
        self.lapses.iter().map(|(lapse, _)| lapse.changed_after).max().unwrap_or_default()
    }

    /// Whether nothing is left to compare, so that every block gets a verdict.
    pub fn is_final(&self) -> bool {
        self.unchecked.is_empty()
    }

    /// For when the files cannot be looked at.
    pub fn undecided(&self) -> Verdicts {
        Verdicts { undecided: self.unjudged.clone(), ..Verdicts::default() }
    }

    /// `runs` are all that touch `unjudged`, of every regular file. What is in none of them is free
    /// space or the file system's own, and counts as edited.
    pub fn judge(
        &self,
        runs: &[FileRun],
        perform: Perform<'_>,
        read_disk: &mut dyn FnMut(Extent) -> Outcome,
    ) -> Verdicts {
        let (mut rest, mut cases) = (self.unjudged.clone(), Vec::new());
        let (mut suspects, mut sampled) = (Vec::new(), 0);
        for (lapse, gaps) in &self.lapses {
            let unjudged = lapse.take_from(&mut rest);
            let mut case = Case { lapse, gaps, unjudged, verdicts: Vec::new() };
            for &run in
                runs.iter().filter(|run| case.unjudged.overlaps(run.extent.touched_blocks()))
            {
                match self.weigh(&run, &case, perform) {
                    Ok(verdict) => case.verdicts.push((run, verdict)),
                    Err(_) if sampled >= MOST_SAMPLED => {
                        case.verdicts.push((run, Verdict::Undecided))
                    }
                    Err([is_unchanged, seems_in_place]) => {
                        let sums = self.sample(&run, read_disk);
                        sampled += sums.len();
                        suspects.push(Suspect {
                            case: cases.len(),
                            run,
                            is_unchanged,
                            seems_in_place,
                            sums,
                            found: HashSet::new(),
                            found_together: 0,
                        });
                    }
                }
            }
            cases.push(case);
        }
        let has_looked = self.look_for(&mut suspects, perform);
        let files_have_moved = self.has_shrunk() || suspects.iter().any(Suspect::has_moved);
        for suspect in &suspects {
            let is_short = suspect.run.extent.touched_blocks().count() <= SAMPLE as u64;
            let unknown = (suspect.sums.len() - suspect.found.len()) as u64;
            let is_unknown = has_looked && unknown > suspect.found.len() as u64;
            let would_be_found = is_short && !files_have_moved && unknown > self.lost_checksums;
            let verdict = match (suspect.has_moved(), suspect.seems_in_place) {
                (true, false) => Verdict::Edited,
                (false, true) if suspect.is_unchanged && has_looked => Verdict::Damaged,
                (false, false) if suspect.is_unchanged && is_unknown && would_be_found => {
                    Verdict::Damaged
                }
                _ => Verdict::Undecided,
            };
            cases[suspect.case].verdicts.push((suspect.run, verdict));
        }
        let mut verdicts = Verdicts::default();
        cases.into_iter().for_each(|case| case.add_to(&mut verdicts));
        verdicts
    }

    fn has_shrunk(&self) -> bool {
        self.lapses.iter().any(|(lapse, _)| lapse.has_shrunk)
    }

    /// Where the run may have moved here, the error says whether its file is surely unchanged, and
    /// whether it seems to be in place.
    fn weigh(
        &self,
        run: &FileRun,
        case: &Case<'_>,
        perform: Perform<'_>,
    ) -> Result<Verdict, [bool; 2]> {
        let blocks = run.extent.touched_blocks();
        let times = match run.evidence {
            Evidence::Times(times) => times,
            Evidence::Corrupt => return Ok(Verdict::Damaged),
            Evidence::None => return Ok(Verdict::Undecided),
        };
        let lapse = case.lapse;
        if times.is_edited_after(lapse.changed_after) {
            return Ok(Verdict::Edited);
        }
        let is_unchanged = lapse.unchanged_before.is_some_and(|time| times.changed_by() <= time);
        // No defragmenter moves a file of one block.
        let is_unmovable = run.is_whole_file && run.extent.len <= BLOCK && !self.has_shrunk();
        let differing = self.unjudged.count_in(blocks);
        // Shrinking takes the checksums of a moved file's old place with it.
        let seems_in_place = (!self.has_shrunk() || 2 * differing <= blocks.count())
            && self.any_matches(run.extent.whole_blocks(), case, perform);
        // One checksum leaves no trace.
        if is_unmovable || (seems_in_place && differing == 1) {
            Ok(if is_unchanged { Verdict::Damaged } else { Verdict::Undecided })
        } else if !seems_in_place && self.unchecked.overlaps(blocks) {
            Ok(Verdict::Later)
        } else {
            Err([is_unchanged, seems_in_place])
        }
    }

    /// Whether any of `blocks` matches a checksum from before the lapse, other than that of zeros.
    fn any_matches(&self, blocks: BlockRange, case: &Case<'_>, perform: Perform<'_>) -> bool {
        Group::split(blocks.intersect(self.layout.disk())).any(|(group, part)| {
            let mut matched = BlockSet::from(part);
            for others in self.unmatched.iter().chain([&self.unjudged, &self.unchecked, case.gaps])
            {
                others.runs_in(part).for_each(|run| _ = matched.remove(run));
            }
            !matched.is_empty() && {
                let page = stored::load_page(&self.layout, group, perform);
                let mut sums = matched.runs().flat_map(BlockRange::blocks).map(|at| page.sum(at));
                sums.any(|sum| sum.is_some_and(|sum| sum != Sum::of_zeros()))
            }
        })
    }

    fn sample(&self, run: &FileRun, read_disk: &mut dyn FnMut(Extent) -> Outcome) -> HashSet<Sum> {
        let blocks = run.extent.whole_blocks();
        let first = self.unjudged.runs_in(blocks).next().map_or(blocks.end, |run| run.start);
        let part = BlockRange::at(first, SAMPLE as u64).intersect(blocks);
        let bytes = (!part.is_empty()).then(|| read_disk(self.layout.shape.extent_of(part)).ok());
        let sums = Sum::of_each(&bytes.flatten().unwrap_or_default());
        let differing = part.blocks().zip(sums).filter(|(block, _)| self.unjudged.contains(*block));
        differing.map(|(_, sum)| sum).filter(|sum| *sum != Sum::of_zeros()).collect()
    }

    /// Reads all the stored checksums, if there is anything to look for. Returns whether it could.
    fn look_for(&self, suspects: &mut [Suspect], perform: Perform<'_>) -> bool {
        let mut wanted: HashMap<Sum, Vec<usize>> = HashMap::new();
        for (index, suspect) in suspects.iter().enumerate() {
            suspect.sums.iter().for_each(|sum| wanted.entry(*sum).or_default().push(index));
        }
        if wanted.is_empty() {
            return true;
        }
        stored::for_each_page(&self.layout, perform, |group, page| {
            let sums = self.layout.blocks_of(group).blocks().filter_map(|block| page.sum(block));
            let mut together: HashMap<usize, usize> = HashMap::new();
            for sum in sums.filter(|sum| wanted.contains_key(sum)).collect::<HashSet<_>>() {
                for &index in &wanted[&sum] {
                    let (suspect, count) =
                        (&mut suspects[index], together.entry(index).or_default());
                    *count += 1;
                    suspect.found.insert(sum);
                    suspect.found_together = suspect.found_together.max(*count);
                }
            }
        })
    }
}

impl Case<'_> {
    /// Where runs share a block, the gravest verdict counts.
    fn add_to(self, all: &mut Verdicts) {
        let Self { unjudged: mut open, verdicts, .. } = self;
        let mut take = |verdicts_taken: &[Verdict],
                        blocks_of: fn(Extent) -> BlockRange,
                        taken: &mut BlockSet| {
            for (run, _) in verdicts.iter().filter(|(_, own)| verdicts_taken.contains(own)) {
                for part in open.runs_in(blocks_of(run.extent)).collect::<Vec<_>>() {
                    open.remove(part);
                    taken.insert(part);
                }
            }
        };
        // The rest of a block that a file holds only part of may have been written.
        take(&[Verdict::Damaged], Extent::whole_blocks, &mut all.damaged);
        take(&[Verdict::Later], Extent::touched_blocks, &mut BlockSet::default());
        take(&[Verdict::Damaged, Verdict::Undecided], Extent::touched_blocks, &mut all.undecided);
        open.runs().for_each(|run| _ = all.edited.insert(run));
    }
}
