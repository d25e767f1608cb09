//! Judges a profile on reads that had no part in making it.

use super::Refusal;
use super::positions::Tracks;
use super::reader::{Reader, quantile};
use super::spindle::Spindle;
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
pub fn check(reader: &mut Reader, profile: &Profile, count: usize) -> Result<Accuracy, Refusal> {
    let tracks = Tracks::new(&profile.layout);
    let mut predictor = Predictor::new(profile.clone());
    let mut error_of = |reader: &mut Reader, extent: Extent| {
        let timing = reader.read(extent)?;
        let (sent, done) = timing.map_or((reader.now(), reader.now()), |it| (it.sent, it.done));
        predictor.sent(sent, CommandId(0), Kind::Read, extent);
        let error = predictor.completed(done, CommandId(0), timing.is_some());
        Ok(error.unwrap_or(Span::FOREVER))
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
        let error = error_of(reader, extent)?;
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
            error_of(reader, extent)?;
        }
        for extent in std::mem::take(&mut suspects) {
            suspects.extend(off_angle(error_of(reader, extent)?).then_some(extent));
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

/// The runs of an earlier map, turned to this calibration's angle zero. None if they do not fit
/// the drive.
pub fn adopt(
    reader: &mut Reader,
    spindle: &mut Spindle,
    earlier: &Layout,
) -> Result<Option<Vec<TrackRun>>, Refusal> {
    const SAMPLES: usize = 48;
    let tracks = Tracks::new(earlier);
    let end = earlier.runs().last().map_or(DeviceOffset(0), TrackRun::end);
    let sector = reader.shape.sector;
    let aligned = |run: &TrackRun| (run.start.0 | run.track_size.0).is_multiple_of(sector.0);
    if tracks.count() == 0
        || end > reader.shape.whole().end()
        || !earlier.runs().iter().all(aligned)
    {
        return Ok(None);
    }
    let mut offsets = Vec::new();
    for _ in 0..SAMPLES {
        spindle.keep_up(reader, std::iter::empty())?;
        let start = random_block(reader, &tracks).start;
        if let Some((track, timing)) = earlier.track_of(start).zip(reader.uncached_sector(start)?) {
            offsets.push(spindle.phase.angle_at(timing.done) - track.angle_of(start + sector));
        }
    }
    let reach = spindle.phase.turns_in(CLOSE).0;
    let around = |centre: Turns| {
        let apart = offsets.iter().map(move |&offset| (offset - centre).centred().0);
        apart.filter(|apart| apart.abs() < reach)
    };
    let centre = offsets.iter().copied().max_by_key(|&centre| around(centre).count());
    Ok(centre.filter(|&centre| around(centre).count() * 2 > SAMPLES).map(|centre| {
        let turn = centre + Turns(quantile(around(centre), 0.5).unwrap_or(0.0));
        let turned = |run: &TrackRun| TrackRun { angle: (run.angle + turn).wrapped(), ..*run };
        earlier.runs().iter().map(turned).collect()
    }))
}
