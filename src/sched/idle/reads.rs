//! How long idle reads of each size take on this device, learnt from those that were made.

use crate::sched::average::{Average, Line};
use crate::units::{Size, Span};

pub const SIZES: [Size; 7] = [
    Size::kib(16),
    Size::kib(32),
    Size::kib(64),
    Size::kib(128),
    Size::kib(256),
    Size::kib(512),
    Size::mib(1),
];
/// Assumed until a read has been timed.
const FIRST_GUESS_PER_MIB: Span = Span::millis(8);
/// Assumed until a jump has been timed: a short seek and half a turn, and then a full stroke.
const FIRST_GUESS_JUMP: (Span, Span) = (Span::millis(5), Span::millis(13));
/// Counted against every read for the processor's trouble, so that small ones must earn their place.
const HANDLING: Span = Span::micros(15);
/// A read this slow met an error, a spin-up or a stalled host, and is not typical.
const OUTLIER: Span = Span::millis(250);

/// The mean and the mean square of a time in seconds.
#[derive(Clone, Copy, Debug, Default)]
struct Moments {
    mean: Average<256>,
    square: Average<256>,
}

impl Moments {
    fn add(&mut self, seconds: f64) {
        self.mean.add(seconds);
        self.square.add(seconds * seconds);
    }
}

/// How a read stands to the command before it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Step {
    pub opens_window: bool,
    /// The root of the distance as a share of the disk, unless the drive reads on to it.
    pub jump: Option<f64>,
}

/// Reads of one size that follow each other.
#[derive(Clone, Copy, Debug)]
pub struct ReadModel {
    pub size: Size,
    /// The seconds for each.
    pub cycle: f64,
    /// How much longer a request waits for one than if all took that time.
    pub unevenness: f64,
}

#[derive(Debug, Default)]
pub struct ReadTimes {
    /// Reads that carry on from the one before.
    streaming: [Moments; SIZES.len()],
    /// The seconds before a read's first block, by whether it opens a window and whether it jumps.
    positioning: [[Line; 2]; 2],
}

impl ReadTimes {
    pub fn record(&mut self, step: Step, len: Size, time: Span) {
        let seconds = time.min(OUTLIER).as_secs_f64();
        let class = SIZES.iter().position(|size| len <= *size).unwrap_or(SIZES.len() - 1);
        if step.opens_window || step.jump.is_some() {
            let positioning = seconds - self.time_for(len).as_secs_f64();
            let line = &mut self.positioning[usize::from(step.opens_window)]
                [usize::from(step.jump.is_some())];
            line.add(step.jump.unwrap_or(0.0), positioning);
        } else if len == SIZES[class] {
            self.streaming[class].add(seconds);
        }
    }

    /// How much longer than one that reads on such a read takes.
    pub fn positioning(&self, step: Step) -> Span {
        let (base, slope) = (FIRST_GUESS_JUMP.0.as_secs_f64(), FIRST_GUESS_JUMP.1.as_secs_f64());
        let line =
            &self.positioning[usize::from(step.opens_window)][usize::from(step.jump.is_some())];
        let guess = step.jump.map_or(0.0, |root| base + slope * root);
        Span::from_secs_f64(line.at(step.jump.unwrap_or(0.0), slope).unwrap_or(guess).max(0.0))
    }

    /// The mean and mean square. An untried size is assumed to be as fast as the nearest tried
    /// one, so that it gets its turn.
    fn streaming_time(&self, class: usize) -> (f64, f64) {
        let tried = (0..SIZES.len()).filter(|&other| self.streaming[other].mean.samples() >= 4);
        let Some(nearest) = tried.min_by_key(|other| other.abs_diff(class)) else {
            let mean = FIRST_GUESS_PER_MIB.as_secs_f64() * (SIZES[class] / Size::mib(1));
            return (mean, mean * mean);
        };
        let (moments, scale) = (self.streaming[nearest], SIZES[class] / SIZES[nearest]);
        // A drive with no look-ahead loses a turn at each read, however large.
        let more =
            FIRST_GUESS_PER_MIB.as_secs_f64() * (scale - 1.0) * (SIZES[nearest] / Size::mib(1));
        let scale =
            if scale > 1.0 { scale.min(1.0 + more / moments.mean.mean().max(1e-9)) } else { scale };
        (moments.mean.mean() * scale, moments.square.mean() * scale * scale)
    }

    pub fn models(&self) -> impl Iterator<Item = ReadModel> + '_ {
        let mut quickest_per_byte = f64::INFINITY;
        SIZES.iter().enumerate().map(move |(class, &size)| {
            // A larger read is never the slower way, whatever older timings from other zones say.
            let (mean, square) = self.streaming_time(class);
            quickest_per_byte = quickest_per_byte.min(mean / size.0 as f64);
            let cycle = quickest_per_byte * size.0 as f64 + HANDLING.as_secs_f64();
            ReadModel { size, cycle, unevenness: (square / (mean * mean).max(1e-18)).max(1.0) }
        })
    }

    /// Of a read that carries on from the one before.
    pub fn time_for(&self, len: Size) -> Span {
        let class = SIZES.iter().position(|size| len <= *size).unwrap_or(SIZES.len() - 1);
        Span::from_secs_f64(self.streaming_time(class).0 * (len / SIZES[class]))
    }

    /// How many bytes stream past in `time`, going by the size that has been timed most.
    pub fn bytes_in(&self, time: Span) -> Size {
        let class =
            (0..SIZES.len()).max_by_key(|&class| self.streaming[class].mean.samples()).unwrap_or(0);
        SIZES[class] * (time.as_secs_f64() / self.streaming_time(class).0.max(1e-9))
    }
}
