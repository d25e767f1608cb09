//! The course of learning under a mount: map, time the arm, watch, and repair.

use super::findings::Findings;
use super::line::Shared;
use super::mapping::Mapper;
use super::positions::{self, Tracks};
use super::reader::Reader;
use super::spindle::Spindle;
use super::watch::Watch;
use super::{Refusal, SMALLEST_MAP, cache, check, rotation, seeks, transfer};
use crate::drive::Profile;
use crate::drive::geometry::{Cylinders, Layout};
use crate::units::{Extent, Size, Span};

/// The waits after each failure in a row, which other work on the host may have caused. The next
/// failure is final.
const RETRY_WAITS: [Span; 4] = [Span::secs(1), Span::secs(3), Span::secs(60), Span::secs(900)];
/// What is left beyond this share of the drive is holes that cannot be mapped.
const COMPLETE: f64 = 0.995;
/// The arm is timed before the map is complete if this share of the load is in the mapped part.
/// With less, requests to the rest are ordered so badly that the slowdown is not held.
const USEFUL: f64 = 0.95;
/// It is timed again when the map has outgrown the seek curve by this much, or at last by that.
const OUTGROWN: (f64, f64) = (1.4, 1.05);
/// The tracks in the tour that times the arm.
const STOPS: usize = 220;
/// For each search. One maps its first tracks after about a quarter of this.
const READS_PER_REVIEW: u64 = 600;
/// The narrowest serpentines give several times this much for each read, and a RAID set less.
const LEAST_YIELD: Size = Size::kib(8);
/// A map takes about 300 bytes of memory for each run. Serpentines need 3,000 runs for a terabyte.
const MOST_RUNS: usize = 150_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Activity {
    #[default]
    Probing,
    /// The drive is learnt, and the mount's own reads check the map.
    Watching,
    /// After a failure.
    Waiting,
}

/// A profile in the making.
#[derive(Clone)]
pub struct Draft {
    /// Its layout is the one that the arm was timed on.
    timed: Profile,
    /// Whether the arm's positions in that layout are to be kept: they may follow a serpentine.
    keeps_positions: bool,
    pub findings: Findings,
}

impl Draft {
    pub fn profile(&self) -> Profile {
        let found = self.findings.layout();
        let layout = match self.keeps_positions {
            true => positions::inherit(&found, &self.timed.layout),
            false => positions::in_order(&Tracks::new(&found)),
        };
        self.timed.with_layout(layout)
    }
}

/// What the course tells its driver.
#[derive(Default)]
pub struct Board {
    pub activity: Activity,
    pub draft: Option<Draft>,
    /// Whether the draft has changed in a way that should be taken up at once.
    pub is_news: bool,
}

pub struct Course {
    pub reader: Reader,
    pub board: Shared<Board>,
    pub profile: Option<Profile>,
}

impl Course {
    /// Ends only when it gives up.
    pub async fn run(mut self) -> Refusal {
        let (mut watch, mut waits) = (Watch::default(), RETRY_WAITS.iter());
        let size = self.reader.shape.size;
        let mut is_learnt = self.profile.as_ref().is_some_and(|profile| {
            profile.layout.mapped() / size >= COMPLETE && !is_outgrown(profile, OUTGROWN.1)
        });
        loop {
            let mut wrong = Vec::new();
            if let Some(profile) = self.profile.as_ref().filter(|_| is_learnt) {
                self.board.get().activity = Activity::Watching;
                self.reader.cache = cache::assumed(&self.reader, Some(profile));
                match watch.until_wrong(&mut self.reader, profile).await {
                    Ok(cells) => wrong = cells,
                    Err(refusal) => return refusal,
                }
            }
            self.board.get().activity = Activity::Probing;
            if let Err(refusal) = rotation::rule_out(&mut self.reader).await {
                return refusal;
            }
            let was_in_doubt = is_learnt && wrong.is_empty();
            let result = self.lesson(&wrong).await;
            if let Some(draft) = self.board.get().draft.as_ref() {
                self.profile = Some(draft.profile()).filter(|own| !own.layout.runs().is_empty());
            }
            is_learnt = result.is_ok();
            let wait = match result {
                Err(refusal @ Refusal::Unreadable { .. }) => return refusal,
                // To find this out takes thousands of reads, so there is only one more try.
                Err(Refusal::Irregular) if waits.len() > 1 => {
                    *waits.by_ref().last().expect("one is left")
                }
                Err(refusal) => match waits.next() {
                    Some(wait) => *wait,
                    None => return refusal,
                },
                // The host may be too noisy for any map, and would have it checked without end.
                Ok(()) if was_in_doubt => RETRY_WAITS[RETRY_WAITS.len() - 1],
                Ok(()) => {
                    waits = RETRY_WAITS.iter();
                    continue;
                }
            };
            self.board.get().activity =
                if is_learnt { Activity::Watching } else { Activity::Waiting };
            self.reader.pause(wait).await;
        }
    }

    /// Maps all that is unknown or `wrong`, and leaves a draft that is fit for use.
    async fn lesson(&mut self, wrong: &[Extent]) -> Result<(), Refusal> {
        let (reader, board) = (&mut self.reader, &self.board);
        let post = |draft: &Draft, is_news: bool| {
            let mut board = board.get();
            (board.draft, board.is_news) = (Some(draft.clone()), board.is_news || is_news);
        };
        cache::sample_hits(reader).await?;
        reader.cache = cache::assumed(reader, self.profile.as_ref());
        let rotation = rotation::measure(reader).await?;
        let mut spindle = Spindle::lock_on(reader, rotation).await?;
        let mut draft = first_draft(reader, &mut spindle, self.profile.as_ref(), wrong).await?;
        post(&draft, self.profile.is_some());

        let (size, findings) = (reader.shape.size, draft.findings.clone());
        let mut mapper = Mapper::new(findings.clone());
        let (known, first_read) = (findings.mapped(), reader.reads);
        let (mut reviewed, mut considered) = ((first_read, known), Size::ZERO);
        while findings.run_count() < MOST_RUNS && mapper.step(reader, &mut spindle).await? {
            let (mapped, reads) = (findings.mapped(), reader.reads - reviewed.0);
            if reads >= READS_PER_REVIEW * Mapper::most_searches(reader) as u64 {
                if mapped - reviewed.1 < LEAST_YIELD * reads as f64 {
                    return Err(Refusal::Irregular);
                }
                reviewed = (reader.reads, mapped);
            }
            if mapped < SMALLEST_MAP.max(considered * 1.02) || draft.keeps_positions {
                continue;
            }
            considered = mapped;
            // On a small drive the rest of the map is had sooner than the arm's timing.
            let left = (reader.reads - first_read) as f64
                * ((size - mapped.min(size)) / (mapped - known).max(Size(1)));
            if left > (2 * STOPS * seeks::ROUNDS) as f64
                && reader.traffic.share_in(|offset| findings.track_of(offset).is_some()) >= USEFUL
                && is_outgrown(&draft.profile(), OUTGROWN.0)
            {
                time_the_arm(reader, &mut spindle, &mut draft).await?;
                post(&draft, true);
            }
        }
        let profile = draft.profile();
        if profile.layout.mapped() < SMALLEST_MAP * 0.9 {
            return Err(Refusal::Irregular);
        } else if !draft.keeps_positions || is_outgrown(&profile, OUTGROWN.1) {
            time_the_arm(reader, &mut spindle, &mut draft).await?;
        }
        post(&draft, true);
        // A map that the drive contradicts at once is no use, and neither would another be.
        match check::fit(reader, &mut spindle, &profile.layout).await? {
            Some(_) => Ok(()),
            None => Err(Refusal::Irregular),
        }
    }
}

/// Goes on from `earlier` without what is `wrong`, or afresh if that does not fit the drive.
async fn first_draft(
    reader: &mut Reader,
    spindle: &mut Spindle,
    earlier: Option<&Profile>,
    wrong: &[Extent],
) -> Result<Draft, Refusal> {
    if let Some(earlier) = earlier {
        let sound = earlier.layout.runs().iter().copied().filter(|run| {
            let next = wrong.get(wrong.partition_point(|cell| cell.end() <= run.start));
            next.is_none_or(|cell| cell.start >= run.end())
        });
        let findings = Findings::of(sound);
        // To drop days of work takes two verdicts.
        for _ in 0..2 {
            if let Some(turn) = check::fit(reader, spindle, &findings.layout()).await? {
                spindle.turn(turn);
                let keeps_positions = earlier.is_timed()
                    && earlier.layout.mapped() / reader.shape.size > positions::COMPLETE;
                return Ok(Draft { timed: earlier.clone(), keeps_positions, findings });
            }
        }
    }
    let timed =
        Profile::untimed(spindle.phase.period(), reader.cache.look_ahead, Layout::default());
    Ok(Draft { timed, keeps_positions: false, findings: Findings::default() })
}

async fn time_the_arm(
    reader: &mut Reader,
    spindle: &mut Spindle,
    draft: &mut Draft,
) -> Result<(), Refusal> {
    cache::refine(reader, spindle.phase.period()).await?;
    let mut timed =
        seeks::time_the_arm(reader, spindle, &draft.findings.layout(), STOPS, &|_| ()).await?;
    transfer::measure(reader, spindle, &mut timed).await?;
    draft.keeps_positions = timed.layout.mapped() / reader.shape.size > COMPLETE;
    draft.timed = timed;
    Ok(())
}

/// Whether the mapped tracks lie over `times` as far apart as the longest seek that was timed.
fn is_outgrown(profile: &Profile, times: f64) -> bool {
    let positions = || profile.layout.runs().iter().map(|run| run.cylinder.0);
    let stroke = positions().fold(0.0, f64::max) - positions().fold(f64::MAX, f64::min);
    let Cylinders(timed) = profile.seek.points().last().map_or(Cylinders(0.0), |point| point.0);
    !profile.is_timed() || stroke > timed * times
}
