//! Learns a drive's profile from the timing of reads. `docs/calibration.md` explains the method.

mod boundaries;
mod cache;
mod check;
mod findings;
mod learner;
mod learning;
mod line;
mod mapping;
mod positions;
mod probe;
mod reader;
mod region;
mod rotation;
mod sampler;
mod seeks;
mod skews;
mod spindle;
mod traffic;
mod transfer;
mod watch;

use rustix::io::Errno;

use super::Profile;
use crate::drive::geometry::Layout;
use crate::units::{Size, Span};
pub use check::{Accuracy, CLOSE};
use findings::Findings;
pub use learner::Learner;
pub use learning::Activity;
use line::{Line, Need, Shared};
use mapping::Mapper;
pub use probe::{Burst, Overheard, Probe, Timing, Timings};
use reader::Reader;
use spindle::Spindle;

/// Longer reads would be split on their way to the drive.
pub const LONGEST_READ: Size = Size::kib(512);
/// On less than this, the cache holds too much of what is read.
const SMALLEST_MAP: Size = Size::mib(64);
/// The least and the most tracks in the tour that measures seeks.
const STOPS: (usize, usize) = (48, 280);
/// About how many turns a read of the tour or the check takes.
const TURNS_PER_READ: f64 = 1.3;
/// Other work on the host can spoil a measurement. So the rotation is looked for this often, or that
/// often on a device with a cache such as disks have.
const ROTATION_TRIES: (usize, usize) = (3, 8);
/// The cache is checked after this long, and then each time that the run's age has doubled.
const FIRST_REVIEW: Span = Span::secs(12);

/// Why there is no profile.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Refusal {
    #[error("found no rotation: it is flash, memory or a virtual disk, and needs no calibration")]
    NoRotation,
    #[error("found no rotation: a cache answers every repeated read, as on a virtual disk")]
    AllCached,
    #[error("it is too small to calibrate: at least 64 MiB are needed")]
    TooSmall,
    #[error("{failures} reads failed, the last with {cause}; copy the data off the drive")]
    Unreadable { failures: u32, cause: Errno },
    #[error("too little of it was mapped to be of use; allow more time, on an idle machine")]
    TooLittleMapped,
    #[error("{}", self.reason())]
    Irregular,
    #[error(
        "the profile predicted only {:.0}% of fresh reads within 0.2 ms ({:.0}% were at another \
         angle, {:.0}% a turn off); the drive may be shingled or busy, or the machine too loaded",
        .0.close * 100.0, .0.misplaced * 100.0, .0.wrong_turn * 100.0
    )]
    Inaccurate(Accuracy),
}

impl Refusal {
    /// In a few words, for a status line.
    pub fn reason(&self) -> &'static str {
        match self {
            Self::NoRotation | Self::AllCached => {
                "no rotation was found: it is flash, a RAID set or a virtual disk"
            }
            Self::TooSmall => "it is smaller than 64 MiB",
            Self::Unreadable { .. } => "reads are failing",
            Self::TooLittleMapped | Self::Irregular | Self::Inaccurate(_) => {
                "its tracks follow no steady pattern, as on a RAID set or a shingled drive"
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Rotation,
    Tracks,
    Seeks,
    Check,
}

#[derive(Clone, Copy, Debug)]
pub struct Progress {
    pub stage: Stage,
    /// How much of the stage is done, from 0 to 1.
    pub share: f64,
}

pub struct Plan {
    /// For all stages together. The shortest useful calibration takes about 20 s.
    pub time: Span,
    /// An earlier map to go on from. It is dropped if it does not fit the drive.
    pub earlier: Option<Layout>,
    pub seed: u64,
}

#[derive(Clone, Debug)]
pub struct Calibration {
    pub profile: Profile,
    pub accuracy: Accuracy,
    /// How many separate reads the drive's cache remembers.
    pub cache_entries: usize,
    /// Whether the earlier map was kept.
    pub resumed: bool,
    pub reads: u64,
    pub took: Span,
}

/// What passes between a calibration and the one who watches it.
#[derive(Default)]
struct Window {
    progress: Option<Progress>,
    is_stopped: bool,
}

/// `watch` hears of progress. Once it returns false, mapping stops and the rest is cut short.
pub fn calibrate(
    probe: &mut dyn Probe,
    plan: &Plan,
    watch: &mut dyn FnMut(Progress) -> bool,
) -> Result<Calibration, Refusal> {
    let window = Shared::<Window>::default();
    let mut look = || {
        let mut window = window.get();
        window.is_stopped |= window.progress.take().is_some_and(|progress| !watch(progress));
    };
    drive(probe, plan.seed, &mut look, async |reader| follow(reader, plan, &window).await)
}

/// How well `profile` predicts `reads` random reads of the drive.
pub fn judge(
    probe: &mut dyn Probe,
    profile: &Profile,
    reads: usize,
    seed: u64,
) -> Result<Accuracy, Refusal> {
    drive(probe, seed, &mut || (), async |reader| check::check(reader, profile, reads).await)
}

/// Runs `work` on a drive that nothing else uses, one read at a time.
fn drive<T>(
    probe: &mut dyn Probe,
    seed: u64,
    between_steps: &mut dyn FnMut(),
    work: impl AsyncFnOnce(&mut Reader) -> T,
) -> T {
    let line = Shared::<Line>::default();
    let mut reader = Reader::new(line.clone(), probe.shape(), false, seed);
    let mut work = std::pin::pin!(work(&mut reader));
    loop {
        line.get().now = probe.now();
        if let Some(result) = line::resume(work.as_mut()) {
            return result;
        }
        between_steps();
        let mut line = line.get();
        match line.need.take() {
            Some(Need::Reads(burst)) => {
                line.answer = Some(burst.reads.into_iter().map(|read| probe.read(read)).collect());
            }
            Some(Need::Until(time)) => probe.wait_until(time),
            Some(Need::Traffic) | None => unreachable!("only a mount has traffic"),
        }
    }
}

async fn follow(
    reader: &mut Reader,
    plan: &Plan,
    window: &Shared<Window>,
) -> Result<Calibration, Refusal> {
    let began = reader.now();
    let tell = |stage, share| window.get().progress = Some(Progress { stage, share });
    tell(Stage::Rotation, 0.0);
    let mut spindle = find_rotation(reader).await?;
    let mut known = None;
    if let Some(earlier) = &plan.earlier
        && let Some(turn) = check::fit(reader, &mut spindle, earlier).await?
    {
        spindle.turn(turn);
        known = Some(Findings::of(earlier.runs().iter().copied()));
    }
    let resumed = known.is_some();

    // Each stop costs its rounds, and two reads of the check.
    let per_stop = spindle.phase.period() * (TURNS_PER_READ * (seeks::ROUNDS + 3) as f64);
    let stops = ((plan.time * 0.3 / per_stop) as usize).clamp(STOPS.0, STOPS.1);
    let deadline = began + plan.time - per_stop * stops as f64 - Span::secs(1);
    let (mut mapper, mut review_at) =
        (Mapper::new(known.unwrap_or_default()), began + FIRST_REVIEW);
    let is_wanted = || !window.get().is_stopped;
    while is_wanted() && reader.now() < deadline && mapper.step(reader, &mut spindle).await? {
        tell(Stage::Tracks, (mapper.findings.mapped() / reader.shape.size).min(1.0));
        if reader.now() >= review_at {
            if !cache::still_holds(reader).await? {
                cache::measure_entries(reader).await?;
                cache::measure_look_ahead(reader, spindle.phase.period()).await?;
            }
            review_at = reader.now() + (reader.now() - began);
        }
    }
    let layout = mapper.findings.layout();
    if layout.mapped() < SMALLEST_MAP * 0.9 {
        return Err(Refusal::TooLittleMapped);
    }

    let stops = if is_wanted() { stops } else { STOPS.0 };
    let report = |share| tell(Stage::Seeks, share);
    let mut profile = seeks::time_the_arm(reader, &mut spindle, &layout, stops, &report).await?;
    tell(Stage::Check, 0.0);
    transfer::measure(reader, &mut spindle, &mut profile).await?;
    let accuracy = check::check(reader, &profile, (stops * 3 / 2).max(100)).await?;
    if !accuracy.is_good() {
        return Err(Refusal::Inaccurate(accuracy));
    }
    let (cache_entries, reads, took) = (reader.cache.entries, reader.reads, reader.now() - began);
    Ok(Calibration { profile, accuracy, cache_entries, resumed, reads, took })
}

async fn find_rotation(reader: &mut Reader) -> Result<Spindle, Refusal> {
    rotation::rule_out(reader).await?;
    let (mut tries, mut has_cache) = (0, false);
    let rotation = loop {
        tries += 1;
        cache::measure_entries(reader).await?;
        has_cache |= reader.traffic.shows_a_cache();
        match rotation::measure(reader).await {
            Err(Refusal::NoRotation | Refusal::AllCached) if tries < ROTATION_TRIES.0 => {}
            Err(Refusal::NoRotation) if tries < ROTATION_TRIES.1 && has_cache => {}
            result => break result?,
        }
    };
    cache::measure_look_ahead(reader, rotation.period).await?;
    Spindle::lock_on(reader, rotation).await
}
