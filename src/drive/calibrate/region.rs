//! Maps one region of the drive into runs of tracks.

use std::ops::Range;

use super::boundaries::{Stretch, Walker};
use super::sighter::{Sighted, Sighter, Unreadable};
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

pub async fn map_region(sighter: Sighter<'_>, region: Region) {
    let mut walker = Walker::new(sighter);
    let (mut position, mut at_boundary) = (region.extent.start, region.starts_a_track);
    // Reads made beyond an unreadable sector say nothing of the tracks before it.
    let mut until = region.extent.end();
    while position < region.extent.end() {
        let step = match at_boundary {
            true => map_stretch(&mut walker, position, until, region.limit).await,
            false => walker.track_end(position - walker.sighter.shape.sector).await,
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
    walker: &mut Walker<'_>,
    start: DeviceOffset,
    until: DeviceOffset,
    limit: DeviceOffset,
) -> Sighted<DeviceOffset> {
    let mut stretch = walker.stretch(start, until).await?;
    let limit = limit.min(walker.sighter.shape.whole().end());
    if stretch.boundary(stretch.tracks) > limit {
        match stretch.tracks {
            1 => stretch.track_size = (limit - start).0 as f64,
            _ => stretch.tracks -= 1,
        }
    }
    let mut first = 0;
    while first < stretch.tracks {
        let (pattern, count) =
            skews::follow(&mut walker.sighter, &stretch, first..stretch.tracks).await?;
        for run in runs(&stretch, first..first + count, pattern) {
            walker.sighter.findings.add(run);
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
        let beat = tracks.end.min(tracks.start + pattern.next_beat(first - tracks.start));
        let track_size = size_of(first);
        let end = (first..beat).find(|&track| size_of(track) != track_size).unwrap_or(beat);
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
