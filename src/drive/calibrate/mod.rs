//! Learns a drive's profile from the timing of reads. `docs/calibration.md` explains the method.

mod boundaries;
mod cache;
mod check;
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
mod transfer;

use rustix::io::Errno;

use super::Profile;
use crate::drive::geometry::Layout;
use crate::units::{Size, Span};
pub use check::{Accuracy, CLOSE};
use positions::Tracks;
pub use probe::{Burst, Probe, Timing, Timings};
use reader::{Reader, quantile};
use spindle::Spindle;

/// Longer reads would be split on their way to the drive.
pub const LONGEST_READ: Size = Size::kib(512);
/// On less than this, the cache holds too much of what is read.
const SMALLEST_MAP: Size = Size::mib(64);
/// The least and the most tracks in the tour that measures seeks.
const STOPS: (usize, usize) = (48, 280);
/// About how many turns a read of the tour or the check takes.
const TURNS_PER_READ: f64 = 1.3;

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
    #[error(
        "the profile predicted only {:.0}% of fresh reads within 0.2 ms ({:.0}% were at another \
         angle, {:.0}% a turn off); the drive may be shingled or busy, or the machine too loaded",
        .0.close * 100.0, .0.misplaced * 100.0, .0.wrong_turn * 100.0
    )]
    Inaccurate(Accuracy),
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

/// `watch` hears of progress. Once it returns false, mapping stops and the rest is cut short.
pub fn calibrate(
    probe: &mut dyn Probe,
    plan: &Plan,
    watch: &mut dyn FnMut(Progress) -> bool,
) -> Result<Calibration, Refusal> {
    let mut reader = Reader::new(probe, plan.seed);
    let (began, reader) = (reader.now(), &mut reader);
    let mut tell = |stage, share| watch(Progress { stage, share });
    tell(Stage::Rotation, 0.0);
    let mut spindle = find_rotation(reader)?;
    let known = match &plan.earlier {
        Some(earlier) => check::adopt(reader, &mut spindle, earlier)?,
        None => None,
    };
    let resumed = known.is_some();

    // Each stop costs its rounds, and two reads of the check.
    let per_stop = spindle.phase.period() * (TURNS_PER_READ * (seeks::ROUNDS + 3) as f64);
    let stops = ((plan.time * 0.3 / per_stop) as usize).clamp(STOPS.0, STOPS.1);
    let deadline = began + plan.time - per_stop * stops as f64 - Span::secs(1);
    let size = reader.shape.size;
    let mut wanted = true;
    let layout =
        mapping::map_tracks(reader, &mut spindle, known.unwrap_or_default(), &mut |at, done| {
            wanted &= tell(Stage::Tracks, (done / size).min(1.0));
            wanted && at.now() < deadline
        })?;
    if layout.mapped() < SMALLEST_MAP * 0.9 {
        return Err(Refusal::TooLittleMapped);
    }

    let stops = if wanted { stops } else { STOPS.0 };
    let mut profile = time_the_arm(reader, &mut spindle, &layout, stops, &mut |_, share| {
        tell(Stage::Seeks, share);
    })?;
    tell(Stage::Check, 0.0);
    transfer::measure(reader, &mut spindle, &mut profile)?;
    let accuracy = check::check(reader, &profile, (stops * 3 / 2).max(100))?;
    if !accuracy.is_good() {
        return Err(Refusal::Inaccurate(accuracy));
    }
    let (cache_entries, reads, took) = (reader.cache.entries, reader.reads, reader.now() - began);
    Ok(Calibration { profile, accuracy, cache_entries, resumed, reads, took })
}

/// How well `profile` predicts `reads` random reads of the drive.
pub fn judge(
    probe: &mut dyn Probe,
    profile: &Profile,
    reads: usize,
    seed: u64,
) -> Result<Accuracy, Refusal> {
    check::check(&mut Reader::new(probe, seed), profile, reads)
}

fn find_rotation(reader: &mut Reader) -> Result<Spindle, Refusal> {
    if reader.shape.size < reader.shape.sector {
        return Err(Refusal::TooSmall);
    }
    rotation::rule_out_flash(reader)?;
    if reader.shape.size < SMALLEST_MAP {
        return Err(Refusal::TooSmall);
    }
    cache::measure_entries(reader)?;
    let period = rotation::measure_period(reader)?;
    cache::measure_look_ahead(reader, period)?;
    Spindle::lock_on(reader, period)
}

/// A profile that lacks only what long reads show.
fn time_the_arm(
    reader: &mut Reader,
    spindle: &mut Spindle,
    layout: &Layout,
    stops: usize,
    report: &mut dyn FnMut(&Reader, f64),
) -> Result<Profile, Refusal> {
    let tracks = Tracks::new(layout);
    let hops = seeks::measure_hops(reader, spindle, &tracks, stops, report)?;
    let in_place = hops.iter().filter(|hop| hop.from == hop.to).map(|hop| hop.time);
    let overhead = reader.cache.hit.or(quantile(in_place, 0.4)).unwrap_or_default();
    let layout = positions::arrange(&tracks, &hops, layout.mapped() / reader.shape.size > 0.9);
    let placed = Tracks::new(&layout);
    let points = hops.iter().filter(|hop| hop.from != hop.to).map(|hop| {
        let distance = placed.get(hop.from).cylinder.0 - placed.get(hop.to).cylinder.0;
        (distance.abs(), hop.time - overhead)
    });
    let seek =
        seeks::fit_curve(points.collect(), placed.stroke()).ok_or(Refusal::TooLittleMapped)?;
    Ok(Profile {
        period: spindle.phase.period(),
        layout,
        seek,
        overhead,
        bus_per_mib: Span::ZERO,
        copy_per_mib: Span::ZERO,
        look_ahead: reader.cache.look_ahead,
        zero_latency: false,
    })
}
