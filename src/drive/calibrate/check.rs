//! Judges a profile on reads that had no part in making it.

use super::Refusal;
use super::findings::Findings;
use super::positions::Tracks;
use super::reader::{Reader, quantile};
use super::spindle::{Sample, Spindle};
use crate::drive::geometry::{Layout, TrackRun};
use crate::drive::{CommandId, Kind, Predictor, Profile};
use crate::units::{BLOCK, DeviceOffset, Extent, Span, Turns};

/// A prediction this close is right.
pub const CLOSE: Span = Span::micros(200);
/// The reads from which the predictor learns the phase, before it is judged.
const WARM_UP: usize = 16;

/// How well the predictor did on random reads. Shares run from 0 to 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize)]
pub struct Accuracy {
    pub reads: usize,
    /// Reads that ended within 0.2 ms of the prediction.
    pub close: f64,
    /// Reads that ended at the predicted angle, but in another turn.
    pub wrong_turn: f64,
    /// Reads that ended at another angle each time that they were tried. The rest were merely late.
    pub misplaced: f64,
    pub median_error: Span,
}

impl Accuracy {
    /// Lateness is the host's doing and may pass, so it is held against a profile only when it is
    /// the rule. The monitor would not trust a profile below about 0.6.
    pub fn is_good(&self) -> bool {
        self.misplaced <= 0.04 && self.wrong_turn <= 0.15 && self.close >= 0.5
    }
}

fn random_block(reader: &mut Reader, tracks: &Tracks) -> Extent {
    let track = tracks.get(reader.random.u64(..tracks.count()));
    let start = (track.extent.start + track.extent.len * reader.random.f64()).block().offset();
    // A simulator's own layout may reach past the end of its disk.
    let start = DeviceOffset(start.max(track.extent.start).0 % reader.shape.size.0);
    Extent::between(start, (start + BLOCK).min(reader.shape.whole().end()))
}

/// Gives the predictor that mounts use `count` random reads in the mapped part of the drive.
pub async fn check(
    reader: &mut Reader,
    profile: &Profile,
    count: usize,
) -> Result<Accuracy, Refusal> {
    let tracks = Tracks::new(&profile.layout);
    let mut predictor = Predictor::new(profile.clone());
    let mut error_of = async |reader: &mut Reader, extent: Extent| {
        let timing = reader.burst(&[extent], 1).await?[0].map(|read| read.timing);
        let (sent, done) = timing.map_or((reader.now(), reader.now()), |it| (it.sent, it.done));
        predictor.sent(sent, CommandId(0), Kind::Read, extent);
        let error = predictor.completed(done, CommandId(0), timing.is_some());
        Ok::<_, Refusal>(error.unwrap_or(Span::FOREVER))
    };
    let fresh_block = |reader: &mut Reader| {
        for _ in 0..reader.cache.turnover() + 8 {
            let extent = random_block(reader, &tracks);
            if !reader.may_be_cached(extent.start) {
                return extent;
            }
        }
        random_block(reader, &tracks)
    };
    let off_angle = |error: Span| {
        error == Span::FOREVER
            || profile.period * Turns(error / profile.period).centred().0.abs() > CLOSE
    };
    let (mut errors, mut suspects) = (Vec::new(), Vec::new());
    for index in 0..WARM_UP + count {
        let extent = fresh_block(reader);
        let error = error_of(reader, extent).await?;
        if index >= WARM_UP {
            errors.push(error.abs());
            suspects.extend(off_angle(error).then_some(extent));
        }
    }
    let close = errors.iter().filter(|&&error| error <= CLOSE).count();
    let wrong_turn = errors.iter().filter(|&&error| error > CLOSE && !off_angle(error)).count();
    for _ in 0..if suspects.len() * 2 < count { 4 } else { 0 } {
        for _ in 0..if suspects.is_empty() { 0 } else { reader.cache.turnover() } {
            let extent = fresh_block(reader);
            error_of(reader, extent).await?;
        }
        for extent in std::mem::take(&mut suspects) {
            suspects.extend(off_angle(error_of(reader, extent).await?).then_some(extent));
        }
    }
    let share = |reads: usize| reads as f64 / count as f64;
    Ok(Accuracy {
        reads: count,
        close: share(close),
        wrong_turn: share(wrong_turn),
        misplaced: share(suspects.len()),
        median_error: quantile(errors, 0.5).unwrap_or_default(),
    })
}

/// What must be added to the spindle's angles to make them those of `map`. None if the map does
/// not fit the drive.
pub async fn fit(
    reader: &mut Reader,
    spindle: &mut Spindle,
    map: &Layout,
) -> Result<Option<Turns>, Refusal> {
    const SAMPLES: usize = 48;
    let (tracks, sector) = (Tracks::new(map), reader.shape.sector);
    let end = map.runs().last().map_or(DeviceOffset(0), TrackRun::end);
    let aligned = |run: &TrackRun| (run.start.0 | run.track_size.0).is_multiple_of(sector.0);
    if tracks.count() == 0 || end > reader.shape.whole().end() || !map.runs().iter().all(aligned) {
        return Ok(None);
    }
    let mut offsets = Vec::new();
    for _ in 0..4 * SAMPLES {
        // These lie far apart, so fewer fit in a burst.
        let count = reader.width.div_ceil(4).min(SAMPLES - offsets.len());
        let starts: Vec<_> = (0..count).map(|_| random_block(reader, &tracks).start).collect();
        let samples = spindle.sample(reader, &starts, &Findings::default()).await?;
        for (start, sample) in starts.into_iter().zip(samples) {
            if let (Some(track), Sample::Angle(angle)) = (map.track_of(start), sample) {
                offsets.push(track.angle_of(start + sector) - angle);
            }
        }
        if offsets.len() == SAMPLES {
            break;
        }
    }
    if offsets.len() < SAMPLES / 2 {
        return Err(Refusal::NoRotation);
    }
    let reach = spindle.phase.turns_in(CLOSE).0;
    let around = |centre: Turns| {
        let apart = offsets.iter().map(move |&offset| (offset - centre).centred().0);
        apart.filter(|apart| apart.abs() < reach)
    };
    let centre = offsets.iter().copied().max_by_key(|&centre| around(centre).count());
    // By chance a tenth agree. The rest may have been late, or be in a part that needs repair.
    let centre = centre.filter(|&centre| around(centre).count() * 5 > offsets.len() * 2);
    Ok(centre.map(|centre| centre + Turns(quantile(around(centre), 0.5).unwrap_or(0.0))))
}
