//! The queueing results of Bachmat and Schindler's basic model, under their equations' numbers.
//! Times are in milliseconds, and rates in requests a millisecond.

/// A seek over the share d of the stroke takes `SEEK_BASE + SEEK_SLOPE * d`: their A and B.
pub const SEEK_BASE: f64 = 3.02;
pub const SEEK_SLOPE: f64 = 4.77;
/// Their R, H and X.
pub const TURN: f64 = 6.0;
pub const HEAD_SWITCH: f64 = 0.6;
pub const TRANSFER: f64 = 0.1;
pub const TRACKS: u32 = 40_889;
/// Reading the next track.
const SHORT_VACATION: f64 = HEAD_SWITCH + TURN;

/// The mean of a random time, and the mean of its square.
#[derive(Clone, Copy)]
struct Moments {
    mean: f64,
    square: f64,
}

impl Moments {
    fn uniform(longest: f64) -> Self {
        Self { mean: longest / 2.0, square: longest * longest / 3.0 }
    }

    /// The sum with an independent time.
    fn plus(self, other: Self) -> Self {
        let square = self.square + 2.0 * self.mean * other.mean + other.square;
        Self { mean: self.mean + other.mean, square }
    }

    /// A request that starts with this seek.
    fn served(self) -> Self {
        self.plus(Self::uniform(TURN)).plus(Self { mean: TRANSFER, square: TRANSFER * TRANSFER })
    }
}

/// Equations 1 and 12.
fn service() -> Moments {
    let (base, slope) = (SEEK_BASE, SEEK_SLOPE);
    let square = base * base + 2.0 * base * slope / 3.0 + slope * slope / 6.0;
    Moments { mean: base + slope / 3.0, square }.served()
}

pub fn load(rate: f64) -> f64 {
    rate * service().mean
}

/// The Pollaczek-Khinchine wait.
fn queueing(rate: f64) -> f64 {
    rate * service().square / (2.0 * (1.0 - load(rate)))
}

/// Equation 18.
pub fn greedy_response(rate: f64) -> f64 {
    service().mean + queueing(rate) + SHORT_VACATION / 2.0
}

/// Equation 20.
pub fn greedy_permanent_response(rate: f64) -> f64 {
    greedy_response(rate) + load(rate) * SHORT_VACATION / (1.0 - load(rate))
}

/// Equation 19, for either priority.
pub fn greedy_total(rate: f64) -> f64 {
    f64::from(TRACKS) * SHORT_VACATION / (1.0 - load(rate))
}

/// A moment of `extra` plus a seek between `radius` and a random place: equations 6 and 7.
fn seek_moment(radius: f64, extra: f64, power: i32) -> f64 {
    let integral = |distance: f64| (SEEK_BASE + extra + distance * SEEK_SLOPE).powi(power + 1);
    (integral(radius) + integral(1.0 - radius) - 2.0 * integral(0.0))
        / (f64::from(power + 1) * SEEK_SLOPE)
}

/// A busy period starts during the first vacation, which seeks, or a later one. For each: its
/// chance, and the service of its first request (equations 4, 5 and 13).
fn openings(rate: f64, radius: f64) -> [(f64, Moments); 2] {
    let seek = Moments { mean: seek_moment(radius, 0.0, 1), square: seek_moment(radius, 0.0, 2) };
    let long = |power| seek_moment(radius, TURN, power);
    let rest = Moments { mean: long(2) / (2.0 * long(1)), square: long(3) / (3.0 * long(1)) };
    let none_in = |time: f64| (-rate * time).exp();
    let outlasted = none_in(SEEK_BASE + TURN) / (rate * SEEK_SLOPE)
        * (2.0 - none_in(radius * SEEK_SLOPE) - none_in((1.0 - radius) * SEEK_SLOPE));
    [
        (1.0 - outlasted, rest.plus(seek.served())),
        (outlasted, Moments::uniform(SHORT_VACATION).plus(seek.served())),
    ]
}

/// Equations 11 and 17, with the scan at `radius`, a share of the stroke.
pub fn ordered_response(rate: f64, radius: f64) -> f64 {
    let (mut sum, mut weights) = (0.0, 0.0);
    for (chance, first) in openings(rate, radius) {
        let requests = 1.0 - load(rate) + rate * first.mean;
        let exceptional = rate * (first.square - service().square) / 2.0 + first.mean;
        sum += chance * (requests * queueing(rate) + exceptional);
        weights += chance * requests;
    }
    sum / weights
}

/// Equations 14 to 16, by the midpoint rule over half of the symmetric stroke.
pub fn ordered_total(rate: f64) -> f64 {
    const STEPS: u32 = 100;
    let track_time = |step: u32| {
        let openings = openings(rate, (f64::from(step) + 0.5) / f64::from(2 * STEPS));
        let first: f64 = openings.iter().map(|(chance, first)| chance * first.mean).sum();
        let vacations = 1.0 + openings[1].0 / (1.0 - (-rate * SHORT_VACATION).exp());
        (1.0 / rate + first / (1.0 - load(rate))) / vacations
    };
    f64::from(TRACKS) * (0..STEPS).map(track_time).sum::<f64>() / f64::from(STEPS)
}
