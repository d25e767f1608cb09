//! Turns completion times into angles. It follows the platter by the reads of sectors whose angles
//! are known: a mount's own reads where the drive is mapped, and otherwise a few anchors.

use std::collections::VecDeque;

use super::Refusal;
use super::findings::Findings;
use super::reader::{Reader, quantile};
use super::rotation::Rotation;
use super::sampler::consensus;
use crate::drive::geometry::Track;
use crate::drive::phase::Phase;
use crate::units::{DeviceOffset, Size, Span, Time, Turns};

/// The time between anchors while the doubt about the angle is above `SURE`, and otherwise.
const ANCHOR_EVERY: (Span, Span) = (Span::millis(90), Span::millis(250));
const SURE: Span = Span::micros(22);
/// With this many in a burst, one that is late is outvoted.
const ANCHORS_WHEN_LOST: usize = 3;
/// How far apart two prompt samples of a sector may be, on the quietest and the noisiest host.
const TOLERANCES: (Span, Span) = (Span::micros(45), Span::micros(160));
/// How far the measured period may be from the truth, as a share of it.
const PERIOD_DOUBT: f64 = 5e-4;
const REMEMBERED_ERRORS: usize = 32;

/// What a read of one sector showed.
#[derive(Clone, Copy, Debug)]
pub enum Sample {
    Angle(Turns),
    Cached,
    /// It was not read, or the platter's own angle was in doubt at the time.
    Missed,
    Failed,
}

pub struct Spindle {
    pub phase: Phase,
    /// Sectors and the angles of their ends, in the order in which they are next read.
    anchors: VecDeque<(DeviceOffset, Turns)>,
    observed_at: Time,
    errors: VecDeque<Span>,
    /// While a mount's reads are being followed: the doubt that they have lately left.
    heard_doubt: Option<Span>,
}

impl Spindle {
    pub async fn lock_on(reader: &mut Reader, rotation: Rotation) -> Result<Self, Refusal> {
        let mut spindle = Self {
            phase: Phase::with_speed_doubt(rotation.period, PERIOD_DOUBT),
            anchors: rotation.anchors.into(),
            observed_at: Time(0),
            errors: VecDeque::new(),
            heard_doubt: None,
        };
        for _ in 0..4 {
            let offsets: Vec<_> = spindle.anchors.iter().map(|anchor| anchor.0).collect();
            reader.forget(&offsets[..ANCHORS_WHEN_LOST]).await?;
            spindle.read_with_anchors(reader, &[], ANCHORS_WHEN_LOST, &Findings::default()).await?;
        }
        Ok(spindle)
    }

    /// Adds `by` to every angle.
    pub fn turn(&mut self, by: Turns) {
        self.phase.turn(by);
        self.anchors.iter_mut().for_each(|anchor| anchor.1 += by);
    }

    /// Reads `offsets` in one burst, with as many anchors as it takes.
    pub async fn sample(
        &mut self,
        reader: &mut Reader,
        offsets: &[DeviceOffset],
        map: &Findings,
    ) -> Result<Vec<Sample>, Refusal> {
        let (expected, tolerance) =
            (reader.now() + reader.wait, self.phase.time_for(self.tolerance()));
        let doubt = self.heard_doubt.unwrap_or_else(|| self.phase.uncertainty(expected));
        let since = expected - self.observed_at;
        let is_due = match self.heard_doubt {
            Some(_) => doubt > tolerance * 0.5,
            None => since >= if doubt > SURE { ANCHOR_EVERY.0 } else { ANCHOR_EVERY.1 },
        };
        let anchors = if doubt > tolerance { ANCHORS_WHEN_LOST } else { usize::from(is_due) };
        self.read_with_anchors(reader, offsets, anchors, map).await
    }

    async fn read_with_anchors(
        &mut self,
        reader: &mut Reader,
        offsets: &[DeviceOffset],
        count: usize,
        map: &Findings,
    ) -> Result<Vec<Sample>, Refusal> {
        // An anchor that is read keeps its neighbours in the cache, so those that are wanted go first.
        let mut anchors: Vec<_> = self
            .anchors
            .iter()
            .copied()
            .filter(|anchor| count > 0 && !reader.is_surely_cached(anchor.0))
            .collect();
        anchors.sort_by_key(|&(at, _)| {
            (reader.may_be_cached(at), offsets.iter().any(|&other| reader.shadows(at, other)))
        });
        anchors.truncate(count);
        self.anchors.retain(|anchor| !anchors.contains(anchor));
        self.anchors.extend(&anchors);
        let all: Vec<_> =
            anchors.iter().map(|anchor| anchor.0).chain(offsets.iter().copied()).collect();
        if all.is_empty() {
            return Ok(Vec::new());
        }
        let reads = reader.sectors(&all, all.len()).await?;
        let is_hearing = self.listen(reader, |offset| map.track_of(offset));
        let doubt = self.phase.uncertainty(reader.now());
        self.heard_doubt =
            is_hearing.then(|| doubt.max(self.heard_doubt.unwrap_or_default() * 0.7));
        let seen = anchors.iter().zip(&reads).filter_map(|(anchor, read)| {
            read.filter(|read| !read.is_cached).map(|read| (anchor.1, read.timing.done))
        });
        self.observe_together(seen.collect());
        let limit = self.phase.time_for(self.tolerance()) * 1.5;
        let samples = reads.iter().zip(&all).skip(anchors.len()).map(|(read, offset)| match read {
            Some(read) if read.is_cached => Sample::Cached,
            Some(read) if self.phase.uncertainty(read.timing.done) <= limit => {
                Sample::Angle(self.phase.angle_at(read.timing.done))
            }
            None if reader.has_failed(*offset) => Sample::Failed,
            _ => Sample::Missed,
        });
        let samples = samples.collect();
        let unreadable = self.anchors.iter().position(|anchor| reader.has_failed(anchor.0));
        unreadable.filter(|_| self.anchors.len() > 1).and_then(|index| self.anchors.remove(index));
        Ok(samples)
    }

    /// Takes in the mount's reads of mapped sectors. Returns whether there were any lately.
    pub fn listen(
        &mut self,
        reader: &mut Reader,
        map: impl Fn(DeviceOffset) -> Option<Track>,
    ) -> bool {
        let mut any = false;
        for (end, time) in reader.heard.drain(..) {
            if let Some(track) = map(end - Size(1)).filter(|_| time > self.observed_at) {
                self.observe(track.angle_of(end), time);
                any = true;
            }
        }
        any
    }

    /// Takes in reads that ended within some turns of each other. A filter that has lost the platter
    /// believes the first that it is given, so that is one which the others bear out.
    pub fn observe_together(&mut self, mut seen: Vec<(Turns, Time)>) {
        let late = |&(angle, time): &(Turns, Time)| (self.phase.angle_at(time) - angle).wrapped();
        let (usual, _) = consensus(&seen.iter().map(late).collect::<Vec<_>>(), self.tolerance().0);
        seen.sort_by(|a, b| {
            let [a, b] = [a, b].map(|one| (late(one) - usual).centred().0.abs());
            a.total_cmp(&b)
        });
        seen.into_iter().for_each(|(angle, time)| self.observe(angle, time));
    }

    fn observe(&mut self, angle: Turns, time: Time) {
        // Otherwise the error would be the filter's, and not the host's.
        if self.phase.uncertainty(time) < TOLERANCES.1 * 0.5 {
            let error = (self.phase.angle_at(time) - angle).centred();
            self.errors.push_front(self.phase.time_for(error).abs());
            self.errors.truncate(REMEMBERED_ERRORS);
        }
        self.phase.observe(angle, time);
        self.observed_at = self.observed_at.max(time);
    }

    pub fn tolerance(&self) -> Turns {
        let usual = quantile(self.errors.iter().copied(), 0.4).unwrap_or(TOLERANCES.1);
        self.phase.turns_in((usual * 4.0).clamp(TOLERANCES.0, TOLERANCES.1))
    }

    /// How long after `end` of `track` passed a read was seen to complete, at `done`.
    pub fn lateness(&self, track: &Track, end: DeviceOffset, done: Time) -> Span {
        let late = self.phase.angle_at(done) - track.angle_of(end);
        self.phase.time_for((late + Turns(0.25)).wrapped() - Turns(0.25))
    }
}
