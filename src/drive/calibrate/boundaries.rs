//! Where tracks begin. Along a track the angle grows evenly, and at its end it jumps by the skew.

use std::collections::HashMap;

use super::sampler::{AngleSampler, Sampled};
use crate::units::{DeviceOffset, Size, Turns};

/// The least and the most that a turn is taken to hold.
const TURN_LIMITS: (f64, f64) = (16e3, 32e6);
/// How much the next track may differ from the last, as a share, without a fresh start.
const TURN_DOUBT: f64 = 0.2;
/// The smallest jump that is believed, in tolerances.
const JUMP: f64 = 2.2;
/// With this many boundaries exactly in step, tracks are a whole number of sectors.
const WHOLE_AFTER: u64 = 7;
const PRECEDENT_LIMIT: usize = 4096;

/// What has followed what so far. Drives repeat themselves, so these are the first guesses.
#[derive(Default)]
pub struct Precedents {
    /// By the size of a stretch's tracks: the size of the next stretch's.
    successors: HashMap<Size, Size>,
    /// By the size of a stretch's tracks: the most that such a stretch has had.
    lengths: HashMap<Size, u64>,
    /// By the size of a stretch's tracks: a steady skew, and over how many tracks it was measured.
    pub skews: HashMap<Size, (f64, u64)>,
}

/// Consecutive tracks of one size.
#[derive(Clone, Copy, Debug)]
pub struct Stretch {
    pub start: DeviceOffset,
    pub tracks: u64,
    /// In bytes. It need not be whole sectors, if the drive's own are smaller than it admits.
    pub track_size: f64,
    pub turn_size: f64,
    sector: Size,
}

impl Stretch {
    pub fn boundary(&self, track: u64) -> DeviceOffset {
        let sectors = (track as f64 * self.track_size / self.sector.0 as f64).round();
        self.start + Size(sectors as u64 * self.sector.0)
    }
}

/// Walks up a region, one stretch at a time.
pub struct Walker {
    pub sampler: AngleSampler,
    /// The bytes in a turn hereabouts.
    turn: f64,
    /// The latest jumps that were made sure of.
    skews: [f64; 2],
    /// The track size of the latest stretch with several tracks.
    usual: Option<Size>,
    /// How much smaller that is than the one before it.
    shrink: Option<Size>,
    /// If odd tracks have cut that stretch short: the tracks since it began, with those.
    interrupted: Option<u64>,
    /// The tracks since the usual size last changed.
    gone: u64,
}

impl Walker {
    pub fn new(sampler: AngleSampler) -> Self {
        Self {
            sampler,
            turn: 0.0,
            skews: [f64::NAN; 2],
            usual: None,
            shrink: None,
            interrupted: None,
            gone: 0,
        }
    }

    /// The stretch from `start`, up to the first boundary at or after `until`.
    pub async fn stretch(&mut self, start: DeviceOffset, until: DeviceOffset) -> Sampled<Stretch> {
        self.sampler.forget_before(start);
        let size = match self.guess_size(start).await? {
            Some(size) => size,
            None => self.track_end(start).await? - start,
        };
        let (sector, track_size) = (self.sampler.shape.sector, size.0 as f64);
        let first = Stretch { start, tracks: 1, track_size, turn_size: track_size, sector };
        let mut stretch = self.extend(first, until).await?;
        stretch.turn_size = self.turn_size(&stretch).await?;
        self.turn = stretch.turn_size;
        let is_new = stretch.tracks > 1 && self.usual != Some(size);
        self.gone = stretch.tracks + if is_new { 0 } else { self.gone };
        self.interrupted = (stretch.tracks == 1).then_some(self.gone);
        if stretch.tracks > 1 {
            let mut precedents = self.sampler.findings.precedents.get();
            if precedents.lengths.len() >= PRECEDENT_LIMIT {
                *precedents = Precedents::default();
            }
            let length = precedents.lengths.entry(size).or_default();
            *length = stretch.tracks.max(*length);
            if let Some(before) = self.usual.replace(size).filter(|&before| before != size) {
                precedents.successors.insert(before, size);
                self.shrink = Some(before - size.min(before)).filter(|&by| by.0 > 0 && by < size);
            }
        }
        Ok(stretch)
    }

    async fn guess_size(&mut self, start: DeviceOffset) -> Sampled<Option<Size>> {
        let Some(usual) = self.usual else { return Ok(None) };
        let successor = self.sampler.findings.precedents.get().successors.get(&usual).copied();
        let next_zone = self.shrink.filter(|_| successor.is_none()).map(|by| usual - by);
        let mut guesses: Vec<Size> =
            successor.into_iter().chain(next_zone).chain([usual]).collect();
        guesses.rotate_right(usize::from(self.interrupted.is_some()));
        for size in guesses {
            if self.is_boundary(start + size, false).await?
                && self.is_boundary(start + size, true).await?
            {
                self.turn = size.0 as f64;
                return Ok(Some(size));
            }
        }
        Ok(None)
    }

    /// The end of the track that holds `from`.
    pub async fn track_end(&mut self, from: DeviceOffset) -> Sampled<DeviceOffset> {
        let mut end = from;
        for attempt in 0..3 {
            if attempt > 0 || self.turn == 0.0 {
                self.sampler.forget_all();
                self.turn = self.rough_turn(from).await?;
            }
            let sure;
            (end, sure) = self.search_end(from).await?;
            if sure {
                break;
            }
        }
        Ok(end)
    }

    /// The bytes in a turn, from the middle of three steps: at most one of them crosses a boundary.
    async fn rough_turn(&mut self, near: DeviceOffset) -> Sampled<f64> {
        let mut step = Size::kib(24);
        loop {
            let from = near.min(self.sampler.shape.whole().end() - step * 4.0);
            let mut angles = [Turns(0.0); 4];
            for (index, angle) in angles.iter_mut().enumerate() {
                *angle = self.sampler.settled_angle(from + step * index as f64).await?;
            }
            let mut sweeps = [0, 1, 2].map(|index| (angles[index + 1] - angles[index]).centred().0);
            sweeps.sort_by(|a, b| a.abs().total_cmp(&b.abs()));
            if sweeps[1].abs() > 0.05 || step >= Size::mib(1) {
                let turn = step.0 as f64 / sweeps[1].abs().max(1e-3);
                return Ok(turn.clamp(TURN_LIMITS.0, TURN_LIMITS.1));
            }
            step = step * 4.0;
        }
    }

    /// Steps along the track, learning its density, until the angle jumps; then bisects.
    async fn search_end(&mut self, from: DeviceOffset) -> Sampled<(DeviceOffset, bool)> {
        let (sector, end) = (self.sampler.shape.sector, self.sampler.shape.whole().end());
        let (mut on, mut angle) = (from, self.sampler.settled_angle(from).await?);
        let (mut swept, mut doubt) = (0.0, TURN_DOUBT);
        let mut off = loop {
            let gone = (on - from).0 as f64 / self.turn;
            if on + sector == end {
                return Ok((end, true));
            } else if gone > 1.0 + doubt * 0.5 {
                // No track is longer than a turn, so its skew happens to be nothing.
                return Ok((from + self.sampler.sectors(self.turn), true));
            }
            // A whole track ends close to a full turn: step to just before that, then just after.
            let before_end = 1.0 - doubt - gone;
            let step = match before_end > 0.02 {
                true => gone.clamp(1.0 / 12.0, 0.4).min(before_end),
                false => 1.0 + doubt - gone,
            };
            let next = (on + self.sampler.sectors(step * self.turn)).min(end - sector);
            let seen = self.sampler.settled_angle(next).await?;
            let jump = self.jump((on, angle), (next, seen));
            if jump.abs() > self.least_jump() + doubt * step {
                break (next, jump);
            }
            swept += (next - on).0 as f64 / self.turn + jump;
            (on, angle) = (next, seen);
            if swept > 0.04 {
                self.turn = ((on - from).0 as f64 / swept).clamp(TURN_LIMITS.0, TURN_LIMITS.1);
                doubt = TURN_DOUBT.min(1.5 * self.sampler.tolerance() / swept);
            } else if (on - from).0 as f64 > self.turn {
                return Ok((on, false));
            }
        };
        let base = (on, angle);
        while off.0 - on > sector {
            let middle = on + self.sampler.sectors((off.0 - on).0 as f64 / 2.0);
            let rough = self.sampler.rough_angle(middle).await?;
            let mut jump = self.jump(base, (middle, rough));
            if jump.abs().min((jump - off.1).abs()) > 1.5 * self.sampler.tolerance() {
                let settled = self.sampler.settled_angle(middle).await?;
                jump = self.jump(base, (middle, settled));
            }
            if jump.abs() < Turns(jump - off.1).centred().0.abs() {
                on = middle;
            } else {
                off.0 = middle;
            }
        }
        Ok((off.0, self.is_boundary(off.0, true).await?))
    }

    fn least_jump(&self) -> f64 {
        JUMP * self.sampler.tolerance()
    }

    /// How much further round `to` is than it would be on the track of `from`.
    fn jump(&self, from: (DeviceOffset, Turns), to: (DeviceOffset, Turns)) -> f64 {
        (to.1 - from.1 - Turns((to.0 - from.0).0 as f64 / self.turn)).centred().0
    }

    async fn is_boundary(&mut self, offset: DeviceOffset, make_sure: bool) -> Sampled<bool> {
        self.jumps_between(offset - self.sampler.shape.sector, offset, make_sure).await
    }

    /// Two rough angles are enough if they show no jump, or a familiar one.
    async fn jumps_between(
        &mut self,
        before: DeviceOffset,
        after: DeviceOffset,
        make_sure: bool,
    ) -> Sampled<bool> {
        if after >= self.sampler.shape.whole().end() {
            return Ok(false);
        }
        if !make_sure {
            let to = (after, self.sampler.rough_angle(after).await?);
            let from = (before, self.sampler.rough_angle(before).await?);
            let jump = self.jump(from, to);
            if jump.abs() < self.least_jump() {
                return Ok(false);
            } else if self.is_familiar(jump) {
                return Ok(true);
            }
        }
        let to = (after, self.sampler.settled_angle(after).await?);
        let from = (before, self.sampler.settled_angle(before).await?);
        let jump = self.jump(from, to);
        let jumps = jump.abs() >= self.least_jump();
        if jumps && !self.is_familiar(jump) {
            self.skews = [jump, self.skews[0]];
        }
        Ok(jumps)
    }

    fn is_familiar(&self, jump: f64) -> bool {
        self.skews.iter().any(|skew| (jump - skew).abs() < self.sampler.tolerance())
    }

    /// Finds how many tracks are like the first, by doubling and then bisecting. Once boundaries
    /// are out of step they stay so, and therefore only the last has to be made sure of.
    async fn extend(&mut self, first: Stretch, until: DeviceOffset) -> Sampled<Stretch> {
        let wanted = (until.max(first.start) - first.start).0 as f64 / first.track_size;
        let size = first.boundary(1) - first.start;
        let precedent = self.sampler.findings.precedents.get().lengths.get(&size).copied();
        // After a defect, the sweep goes on to where it would have ended.
        let gone = self.interrupted.filter(|_| self.usual == Some(size)).unwrap_or(0);
        let precedent = precedent.map(|length| length.saturating_sub(gone));
        let mut guesses = precedent.map_or(Vec::new(), |length| vec![length + 1, length]);
        let (mut found, mut too_many) = (vec![first], wanted.ceil().max(1.0) as u64 + 1);
        let mut bisecting = false;
        loop {
            let best = *found.last().expect("the first track stays");
            if best.tracks + 1 >= too_many {
                if found.len() == 1 || self.ends_in_step(&best).await? {
                    return Ok(best);
                }
                too_many = best.tracks;
                found.pop();
                continue;
            }
            let guess = guesses.pop().filter(|tracks| (best.tracks + 1..too_many).contains(tracks));
            let tracks = guess.unwrap_or(match bisecting {
                true => best.tracks.midpoint(too_many),
                false => (best.tracks * 3 - 1).min(too_many - 1),
            });
            match self.locate(&found, tracks, guess.is_none()).await? {
                Some(longer) => found.push(longer),
                None if guess.is_some() && !guesses.is_empty() && tracks > 2 => {
                    (too_many, guesses) = (tracks, Vec::new());
                }
                None => (too_many, bisecting) = (tracks, true),
            }
        }
    }

    /// Tracks of another size share a boundary with these now and then, but never two in a row.
    async fn ends_in_step(&mut self, stretch: &Stretch) -> Sampled<bool> {
        let (sector, last) = (stretch.sector, stretch.boundary(stretch.tracks - 1));
        let (before, after) = (last - (sector * 2.0).min(last - stretch.start), last + sector);
        Ok(self.is_boundary(stretch.boundary(stretch.tracks), true).await?
            && (self.jumps_between(before, after, false).await?
                || self.jumps_between(before, after, true).await?))
    }

    /// The stretch of `tracks`, if there is a boundary where those `found` so far put its end.
    async fn locate(
        &mut self,
        found: &[Stretch],
        tracks: u64,
        look_around: bool,
    ) -> Sampled<Option<Stretch>> {
        let best = *found.last().expect("the first track stays");
        let (expected, sector) = (best.boundary(tracks), best.sector);
        if self.is_boundary(expected, false).await? {
            return Ok(Some(Stretch { tracks, ..best }));
        }
        let whole = best.tracks >= WHOLE_AFTER && best.track_size == found[0].track_size;
        if whole || !look_around || best.track_size < 16.0 * sector.0 as f64 {
            return Ok(None);
        }
        let (mut before, mut after) = (expected - sector * 4.0, expected + sector * 3.0);
        if !self.jumps_between(before, after, false).await? {
            return Ok(None);
        }
        while after - before > sector {
            let middle = before + self.sampler.sectors((after - before).0 as f64 / 2.0);
            let below = self.jumps_between(before, middle, false).await?;
            *(if below { &mut after } else { &mut before }) = middle;
        }
        let track_size = (after - best.start).0 as f64 / tracks as f64;
        let longer = Stretch { tracks, track_size, ..best };
        let in_step = |earlier: &Stretch| {
            longer.boundary(earlier.tracks).distance(earlier.boundary(earlier.tracks)) <= sector
        };
        Ok(found.iter().all(in_step).then_some(longer))
    }

    /// Defects and spare sectors leave a track short of a full turn.
    async fn turn_size(&mut self, stretch: &Stretch) -> Sampled<f64> {
        let (first, last) = (stretch.start, stretch.boundary(1) - stretch.sector);
        let share = stretch.track_size / self.turn;
        if share < 0.4 {
            return Ok(self.turn);
        }
        let mut swept = 1.0;
        for _ in 0..3 {
            let from = (first, self.sampler.settled_angle(first).await?);
            let to = (last, self.sampler.settled_angle(last).await?);
            swept = share + self.jump(from, to);
            // An error here would be carried to every track of the stretch.
            if swept > 1.0 - 1.5 * self.sampler.tolerance() {
                return Ok(stretch.track_size);
            } else if stretch.tracks == 1 {
                break;
            }
            self.sampler.read(first).await?;
            self.sampler.read(first).await?;
        }
        Ok((stretch.track_size / swept.max(0.2)).min(TURN_LIMITS.1))
    }
}
