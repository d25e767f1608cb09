//! How long idle reads of each size take on this device, learnt from those that were made.

use crate::sched::average::Average;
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

/// How a read stands to the one before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub opens_window: bool,
    /// The head had to move, rather than read on.
    pub jumps: bool,
    /// How far look-ahead was left to carry the head first.
    pub read_ahead: Option<Size>,
}

/// A window of reads of one size, as a function of how long it has been open. Times are seconds.
#[derive(Clone, Copy, Debug)]
pub struct ReadModel {
    pub size: Size,
    /// One read, with its share of the jumps between runs.
    pub cycle: f64,
    /// What is left of the read in service at a random moment.
    residual: f64,
    /// The first read has to position with this chance, for a time spread evenly up to `reach`.
    jump_chance: f64,
    pub reach: f64,
}

impl ReadModel {
    /// The bytes read by a window that is interrupted after `open`, and how long the
    /// interrupting request waits.
    pub fn interrupted(&self, open: f64) -> (f64, f64) {
        let through = (open / self.reach).min(1.0);
        let positioned = self.jump_chance * self.reach * through * (1.0 - through / 2.0);
        let positioning = self.jump_chance * self.reach * (1.0 - through).powi(2) / 2.0;
        let unstarted = self.jump_chance * (1.0 - through);
        let bytes = self.size.0 as f64 * ((open - positioned) / self.cycle + 0.5);
        (bytes, positioning + self.residual * (1.0 + unstarted))
    }
}

#[derive(Debug, Default)]
pub struct ReadTimes {
    /// Reads that carry on from the one before.
    streaming: [Moments; SIZES.len()],
    /// The positioning before a window's first read, which may be none.
    opening: Moments,
    /// The positioning at a jump within a window, and how often there is one.
    jump: Moments,
    jumps: Average<1024>,
    mebibytes: Average<1024>,
}

impl ReadTimes {
    /// Returns the part of `time` that was not transfer.
    pub fn record(&mut self, step: Step, len: Size, time: Span) -> Span {
        let seconds = time.min(OUTLIER).as_secs_f64();
        let class = SIZES.iter().position(|size| len <= *size).unwrap_or(SIZES.len() - 1);
        let positioning = (seconds - self.streaming_time(class).0 * (len / SIZES[class])).max(0.0);
        if step.opens_window {
            self.opening.add(positioning);
            return Span::from_secs_f64(positioning);
        }
        self.jumps.add(f64::from(u8::from(step.jumps)));
        self.mebibytes.add(len / Size::mib(1));
        if step.jumps {
            self.jump.add(positioning);
        } else if len == SIZES[class] {
            self.streaming[class].add(seconds);
        }
        Span::from_secs_f64(positioning)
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
        (moments.mean.mean() * scale, moments.square.mean() * scale * scale)
    }

    pub fn models(&self) -> impl Iterator<Item = ReadModel> + '_ {
        let jumps_per_mib = self.jumps.mean() / self.mebibytes.mean().max(1e-6);
        let (first, first_square) = (self.opening.mean.mean(), self.opening.square.mean());
        let reach = (1.5 * first_square / first.max(1e-9)).max(2.0 * first).max(1e-6);
        let mut quickest_per_byte = f64::INFINITY;
        SIZES.iter().enumerate().map(move |(class, &size)| {
            // A larger read is never the slower way, whatever older timings from other zones say.
            let (measured, square) = self.streaming_time(class);
            quickest_per_byte = quickest_per_byte.min(measured / size.0 as f64);
            let jumps = (jumps_per_mib * (size / Size::mib(1))).min(1.0);
            let jumping = jumps * self.jump.mean.mean();
            let square = square + jumps * self.jump.square.mean() + 2.0 * measured * jumping;
            ReadModel {
                size,
                cycle: quickest_per_byte * size.0 as f64 + jumping + HANDLING.as_secs_f64(),
                residual: square / (2.0 * (measured + jumping)).max(1e-9),
                jump_chance: 2.0 * first / reach,
                reach,
            }
        })
    }

    /// How many bytes stream past in `time`, going by the size that has been timed most.
    pub fn bytes_in(&self, time: Span) -> Size {
        let class =
            (0..SIZES.len()).max_by_key(|&class| self.streaming[class].mean.samples()).unwrap_or(0);
        SIZES[class] * (time.as_secs_f64() / self.streaming_time(class).0.max(1e-9))
    }
}
