//! Where bytes lie on the platters, and how long the arm takes between them.

use serde::{Deserialize, Serialize};

use crate::units::{DeviceOffset, Extent, Size, Span, Turns};

/// A distance across the platter, or a position counted from its outer edge.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Cylinders(pub f64);

/// Consecutive tracks of one size whose angle and position advance evenly.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct TrackRun {
    pub start: DeviceOffset,
    pub tracks: u32,
    /// The bytes on each track.
    pub track_size: Size,
    /// The bytes that a whole turn would hold: more than `track_size` where defects took some.
    pub turn_size: Size,
    /// Where the first track begins.
    pub angle: Turns,
    /// How much later each track begins than the one before.
    pub skew: Turns,
    /// The arm's position at the first track.
    pub cylinder: Cylinders,
    /// How far the arm moves for each track: zero within a cylinder, negative going outward.
    pub step: Cylinders,
}

impl TrackRun {
    pub fn end(&self) -> DeviceOffset {
        self.start + Size(self.track_size.0 * u64::from(self.tracks))
    }

    /// Some of its tracks, as a run of their own.
    pub fn part(&self, tracks: std::ops::Range<u32>) -> Self {
        let Track { extent, angle, cylinder, .. } = self.track(u64::from(tracks.start));
        Self { start: extent.start, tracks: tracks.end - tracks.start, angle, cylinder, ..*self }
    }

    pub fn track(&self, index: u64) -> Track {
        let start = self.start + Size(self.track_size.0 * index);
        Track {
            extent: Extent::new(start, self.track_size),
            turn_size: self.turn_size,
            angle: (self.angle + self.skew * index as f64).wrapped(),
            cylinder: Cylinders(self.cylinder.0 + self.step.0 * index as f64),
        }
    }

    /// `offset` must not lie before the run.
    pub fn track_of(&self, offset: DeviceOffset) -> Option<Track> {
        (offset < self.end()).then(|| self.track((offset - self.start).0 / self.track_size.0))
    }

    fn is_sound(&self) -> bool {
        let numbers = [self.angle.0, self.skew.0, self.cylinder.0, self.step.0];
        self.tracks > 0
            && self.start.0 < 1 << 62
            && (Size(1)..=self.turn_size).contains(&self.track_size)
            && self.turn_size <= Size::mib(64)
            && numbers.iter().all(|number| number.abs() < 1e9)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Track {
    pub extent: Extent,
    pub turn_size: Size,
    /// Where the first byte lies.
    pub angle: Turns,
    pub cylinder: Cylinders,
}

impl Track {
    /// Where `offset` lies. It may be the track's end.
    pub fn angle_of(&self, offset: DeviceOffset) -> Turns {
        self.angle + self.sweep(offset - self.extent.start)
    }

    /// The angle that `len` bytes take up.
    pub fn sweep(&self, len: Size) -> Turns {
        Turns(len / self.turn_size)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum GeometryError {
    #[error("run {0} of its tracks is impossible, or overlaps the one before")]
    Run(usize),
    #[error("its seek curve is empty, out of order, or outside 0 to 1 s")]
    SeekCurve,
}

/// A table of runs of tracks in address order. It may have holes, where nothing is known.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Vec<TrackRun>", into = "Vec<TrackRun>")]
pub struct Layout {
    runs: Vec<TrackRun>,
}

impl TryFrom<Vec<TrackRun>> for Layout {
    type Error = GeometryError;

    fn try_from(runs: Vec<TrackRun>) -> Result<Self, GeometryError> {
        let mut end = DeviceOffset(0);
        for (index, run) in runs.iter().enumerate() {
            if !run.is_sound() || run.start < end {
                return Err(GeometryError::Run(index));
            }
            end = run.end();
        }
        Ok(Self { runs })
    }
}

impl From<Layout> for Vec<TrackRun> {
    fn from(layout: Layout) -> Self {
        layout.runs
    }
}

impl Layout {
    pub fn runs(&self) -> &[TrackRun] {
        &self.runs
    }

    pub fn track_of(&self, offset: DeviceOffset) -> Option<Track> {
        let index = self.runs.partition_point(|run| run.start <= offset);
        self.runs[index.checked_sub(1)?].track_of(offset)
    }

    /// The bytes whose place is known.
    pub fn mapped(&self) -> Size {
        self.runs.iter().map(|run| run.end() - run.start).sum()
    }
}

/// Seek time by distance. The point at distance zero is the time to switch heads.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Vec<(Cylinders, Span)>", into = "Vec<(Cylinders, Span)>")]
pub struct SeekCurve {
    points: Vec<(Cylinders, Span)>,
}

impl TryFrom<Vec<(Cylinders, Span)>> for SeekCurve {
    type Error = GeometryError;

    fn try_from(points: Vec<(Cylinders, Span)>) -> Result<Self, GeometryError> {
        let ordered = points.windows(2).all(|pair| pair[0].0 < pair[1].0);
        let sound = points.iter().all(|(distance, time)| {
            (0.0..1e9).contains(&distance.0) && (Span::ZERO..=Span::secs(1)).contains(time)
        });
        if points.is_empty() || !ordered || !sound {
            return Err(GeometryError::SeekCurve);
        }
        Ok(Self { points })
    }
}

impl From<SeekCurve> for Vec<(Cylinders, Span)> {
    fn from(curve: SeekCurve) -> Self {
        curve.points
    }
}

impl SeekCurve {
    pub fn points(&self) -> &[(Cylinders, Span)] {
        &self.points
    }

    /// Straight between points, and level beyond the first and the last.
    pub fn time(&self, distance: Cylinders) -> Span {
        let next = self.points.partition_point(|point| point.0 <= distance);
        let (near, near_time) = self.points[next.saturating_sub(1)];
        match self.points.get(next) {
            Some(&(far, far_time)) if next > 0 => {
                near_time + (far_time - near_time) * ((distance.0 - near.0) / (far.0 - near.0))
            }
            _ => near_time,
        }
    }

    /// Zero if both are the same track.
    pub fn between(&self, from: &Track, to: &Track) -> Span {
        if from.extent.start == to.extent.start {
            return Span::ZERO;
        }
        self.time(Cylinders((from.cylinder.0 - to.cylinder.0).abs()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(start: u64) -> TrackRun {
        TrackRun {
            start: DeviceOffset(start),
            tracks: 4,
            track_size: Size(1000),
            turn_size: Size(1000),
            angle: Turns(0.5),
            skew: Turns(0.25),
            cylinder: Cylinders(10.0),
            step: Cylinders(-1.0),
        }
    }

    #[test]
    fn tracks_follow_their_run_and_holes_are_unknown() {
        let layout = Layout::try_from(vec![run(1000), run(9000)]).unwrap();
        let track = layout.track_of(DeviceOffset(4999)).unwrap();
        assert_eq!(track.extent, Extent::new(DeviceOffset(4000), Size(1000)));
        assert_eq!((track.angle, track.cylinder), (Turns(0.25), Cylinders(7.0)));
        for unknown in [999, 5000, 13_000] {
            assert_eq!(layout.track_of(DeviceOffset(unknown)), None);
        }
    }

    #[test]
    fn overlapping_and_impossible_runs_are_refused() {
        assert_eq!(Layout::try_from(vec![run(0), run(3999)]), Err(GeometryError::Run(1)));
        let not_a_number = TrackRun { skew: Turns(f64::NAN), ..run(0) };
        assert_eq!(Layout::try_from(vec![not_a_number]), Err(GeometryError::Run(0)));
    }

    #[test]
    fn seek_times_are_interpolated() {
        let points = vec![(Cylinders(1.0), Span(1000)), (Cylinders(11.0), Span(2000))];
        let curve = SeekCurve::try_from(points).unwrap();
        let times = [0.0, 6.0, 99.0].map(|distance| curve.time(Cylinders(distance)).0);
        assert_eq!(times, [1000, 1500, 2000]);
    }
}
