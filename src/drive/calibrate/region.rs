//! Maps one region of the drive into runs of tracks.

use std::ops::Range;

use super::boundaries::{Stretch, Walker};
use super::sampler::{AngleSampler, Sampled, Unreadable};
use super::skews::{self, Pattern};
use crate::drive::geometry::{Cylinders, TrackRun};
use crate::units::{DeviceOffset, Extent, Size, Turns};

/// How much is left out after a sector that cannot be read, since its neighbours may be bad too.
const DETOUR: Size = Size::mib(8);

/// The tracks that begin in `extent`.
#[derive(Clone, Copy, Debug)]
pub struct Region {
    pub extent: Extent,
    pub starts_a_track: bool,
    /// Where the mapped part of the drive resumes.
    pub limit: DeviceOffset,
}

pub async fn map_region(sampler: AngleSampler, region: Region) {
    let mut walker = Walker::new(sampler);
    let (mut position, mut at_boundary) = (region.extent.start, region.starts_a_track);
    // Reads made beyond an unreadable sector say nothing of the tracks before it.
    let mut until = region.extent.end();
    while position < region.extent.end() {
        let step = match at_boundary {
            true => map_stretch(&mut walker, position, until, region.limit).await,
            false => walker.track_end(position - walker.sampler.shape.sector).await,
        };
        match step {
            Ok(next) => (position, at_boundary) = (next, true),
            Err(Unreadable(bad)) if at_boundary && bad > position + DETOUR && bad < until => {
                until = bad - DETOUR * 0.5;
            }
            Err(_) => (position, at_boundary) = (position + DETOUR, false),
        }
        if position >= until {
            until = region.extent.end();
        }
    }
}

/// Returns where the stretch ends.
async fn map_stretch(
    walker: &mut Walker,
    start: DeviceOffset,
    until: DeviceOffset,
    limit: DeviceOffset,
) -> Sampled<DeviceOffset> {
    let mut stretch = walker.stretch(start, until).await?;
    let limit = limit.min(walker.sampler.shape.whole().end());
    if stretch.boundary(stretch.tracks) > limit {
        match stretch.tracks {
            1 => stretch.track_size = (limit - start).0 as f64,
            _ => stretch.tracks -= 1,
        }
    }
    let mut first = 0;
    while first < stretch.tracks {
        let (pattern, count) =
            skews::measure(&mut walker.sampler, &stretch, first..stretch.tracks).await?;
        for run in runs(&stretch, first..first + count, pattern) {
            walker.sampler.findings.add(run);
        }
        first += count;
    }
    Ok(stretch.boundary(stretch.tracks))
}

/// The arm's positions are filled in later; a step of zero marks a cylinder.
fn runs(stretch: &Stretch, tracks: Range<u64>, pattern: Pattern) -> Vec<TrackRun> {
    let size_of = |track: u64| stretch.boundary(track + 1) - stretch.boundary(track);
    let mut runs = Vec::new();
    let mut first = tracks.start;
    while first < tracks.end {
        let limit = tracks.end.min(tracks.start + pattern.next_extra(first - tracks.start));
        let track_size = size_of(first);
        let end = (first..limit).find(|&track| size_of(track) != track_size).unwrap_or(limit);
        runs.push(TrackRun {
            start: stretch.boundary(first),
            tracks: (end - first) as u32,
            track_size,
            turn_size: Size(stretch.turn_size.round() as u64).max(track_size),
            angle: pattern.angle_of(first - tracks.start).wrapped(),
            skew: Turns(pattern.skew).wrapped(),
            cylinder: Cylinders(0.0),
            step: Cylinders(if pattern.has_cylinders() { 0.0 } else { 1.0 }),
        });
        first = end;
    }
    runs
}
