//! Makes a profile from a model's layout and the timing of recorded requests.

use anyhow::{Result, ensure};
use lullfs::drive::geometry::{Cylinders, TrackRun};
use lullfs::drive::{CommandId, Kind, Predictor, Profile};
use lullfs::units::{DeviceOffset, Size, Span, Turns};

use super::angles::{AngleSample, Angles};
use super::model::Model;
use super::recording::{Request, SECTOR};

const FEWEST_READS: usize = 50;
/// The angles are fitted to the latest reads only, which bounds the time.
const MOST_REQUESTS: usize = 20_000;

/// The error of the predictor for each random read from `first` on. It hears of every request.
pub fn replay(profile: &Profile, requests: &[Request], first: usize) -> Vec<Option<Span>> {
    let mut predictor = Predictor::new(profile.clone());
    let mut errors = Vec::new();
    for (index, request) in requests.iter().enumerate() {
        predictor.sent(request.sent, CommandId(0), request.kind, request.extent());
        let expected = predictor.leaving(request.sent).map(|(_, done)| done);
        predictor.completed(request.done, CommandId(0), true);
        if index >= first && request.is_random_read {
            errors.push(expected.map(|expected| request.done - expected));
        }
    }
    errors
}

pub fn fit(model: &Model, requests: &[Request]) -> Result<Profile> {
    let requests = &requests[requests.len().saturating_sub(MOST_REQUESTS)..];
    let random = requests.iter().filter(|request| request.is_random_read).count();
    ensure!(
        random >= FEWEST_READS,
        "its first half has {random} random reads; {FEWEST_READS} are needed"
    );
    let (quickest, per_block) = cache_hits(model, requests);
    let samples: Vec<AngleSample> = requests
        .iter()
        .filter(|request| {
            let from_cache = quickest + per_block * request.blocks as f64 + Span::micros(700);
            request.is_random_read
                || (request.kind == Kind::Read && request.done - request.sent > from_cache)
        })
        .filter_map(|request| sample(model, request, per_block))
        .collect();
    let angles = Angles::fit(model, &samples);
    let runs = model.tracks.iter().map(|place| {
        let zone = &model.zones[place.zone];
        TrackRun {
            start: DeviceOffset(place.first_block * SECTOR.0),
            tracks: 1,
            track_size: Size(place.blocks * SECTOR.0),
            turn_size: Size(zone.sectors * SECTOR.0),
            angle: Turns(angles.of(place) + place.first_sector as f64 / zone.sectors as f64)
                .wrapped(),
            skew: Turns(0.0),
            cylinder: Cylinders((zone.first_cylinder + place.cylinder) as f64),
            step: Cylinders(0.0),
        }
    });
    let mut profile = Profile {
        period: Span::from_secs_f64(1.0 / angles.turns_per_second),
        layout: runs.collect::<Vec<_>>().try_into()?,
        seek: model.seek.clone(),
        overhead: Span::ZERO,
        bus_per_mib: per_block * (Size::mib(1) / SECTOR),
        copy_per_mib: Span::ZERO,
        look_ahead: if per_block > Span::ZERO {
            Size(model.zones[0].sectors * SECTOR.0)
        } else {
            Size::ZERO
        },
        zero_latency: false,
    };
    fit_overhead(&mut profile, requests);
    Ok(profile)
}

/// The time of a cache hit: a constant, and so much for each block. Zeros if there are none.
fn cache_hits(model: &Model, requests: &[Request]) -> (Span, Span) {
    let near = requests.iter().filter(|it| it.kind == Kind::Read && !it.is_random_read);
    let mut times = std::collections::BTreeMap::<u64, Vec<Span>>::new();
    near.for_each(|it| times.entry(it.blocks).or_default().push(it.done - it.sent));
    let mut usual =
        times.into_iter().filter(|it| it.1.len() >= 20).filter_map(|(blocks, mut times)| {
            times.sort();
            // Hits all take the same time, and misses do not.
            let (low, high) = (times[times.len() / 10], times[times.len() / 3]);
            (high - low < model.period * 0.02).then_some((blocks as f64, high))
        });
    let Some((first, last)) = usual.next().zip(usual.next_back()) else {
        return Default::default();
    };
    let per_block = ((last.1 - first.1) * (1.0 / (last.0 - first.0))).max(Span::ZERO);
    (first.1 - per_block * first.0, per_block)
}

/// A read ends with its last sector, unless the bus is slower than the platter.
fn sample(model: &Model, request: &Request, per_block: Span) -> Option<AngleSample> {
    let place = *model.place_of(request.block);
    let (within, sectors) =
        (request.block - place.first_block, model.zones[place.zone].sectors as f64);
    let transfer = per_block.max(model.period * (1.0 / sectors)) * request.blocks as f64;
    (within + request.blocks <= place.blocks).then(|| AngleSample {
        place,
        seconds: (request.done - transfer).0 as f64 / 1e9,
        depth: (place.first_sector + within) as f64 / sectors,
    })
}

/// The overhead decides only in which turn a read is caught, so every plausible one is tried.
fn fit_overhead(profile: &mut Profile, requests: &[Request]) {
    let half_turn = profile.period * 0.5;
    let mut misses = |overhead: Span| {
        profile.overhead = overhead;
        let errors = replay(profile, requests, 0);
        errors.iter().filter(|error| error.is_none_or(|error| error.abs() > half_turn)).count()
    };
    let best =
        (0..=30).map(|step| Span::micros(100 * step)).min_by_key(|&overhead| misses(overhead));
    profile.overhead = best.unwrap_or_default();
}
