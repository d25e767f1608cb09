//! Foreground loads for the rig. Each gives the same requests for the same seed.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::units::{BLOCK, Size, Span, Time, VolumeOffset};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    pub writes: bool,
    pub offset: VolumeOffset,
    pub len: Size,
}

impl Access {
    pub const FLUSH: Self = Self { writes: true, offset: VolumeOffset(0), len: Size::ZERO };
}

pub trait Load {
    /// When the next request arrives, unless that waits on a completion or the load has ended.
    fn next_arrival(&mut self) -> Option<Time>;
    /// The request of which `next_arrival` spoke.
    fn take(&mut self) -> Access;
    fn completed(&mut self, now: Time);
}

pub fn exponential(random: &mut fastrand::Rng, mean: Span) -> Span {
    mean * -(1.0 - random.f64()).ln()
}

/// Endless requests spread evenly over the first `span` of a volume, each of `len` bytes.
pub fn uniform(span: Size, len: Size, write_share: f64, seed: u64) -> impl Iterator<Item = Access> {
    let mut random = fastrand::Rng::with_seed(seed);
    std::iter::repeat_with(move || Access {
        writes: random.f64() < write_share,
        offset: VolumeOffset(random.u64(0..=(span - len).blocks()) * BLOCK.0),
        len,
    })
}

/// `accesses`, with a flush after each `every` writes.
pub fn synced(accesses: impl Iterator<Item = Access>, every: u64) -> impl Iterator<Item = Access> {
    let mut writes = 0_u64;
    accesses.flat_map(move |access| {
        writes += u64::from(access.writes);
        let syncs = access.writes && writes.is_multiple_of(every);
        std::iter::once(access).chain(syncs.then_some(Access::FLUSH))
    })
}

/// Requests that arrive at given times, however slowly they are served.
pub struct Open<Arrivals: Iterator<Item = (Time, Access)>>(std::iter::Peekable<Arrivals>);

impl<Arrivals: Iterator<Item = (Time, Access)>> Open<Arrivals> {
    pub fn new(arrivals: Arrivals) -> Self {
        Self(arrivals.peekable())
    }
}

impl<Arrivals: Iterator<Item = (Time, Access)>> Load for Open<Arrivals> {
    fn next_arrival(&mut self) -> Option<Time> {
        self.0.peek().map(|(time, _)| *time)
    }

    fn take(&mut self) -> Access {
        self.0.next().expect("an arrival was announced").1
    }

    fn completed(&mut self, _now: Time) {}
}

/// `accesses` from `start`, each after a pause from `pauses`.
pub fn paced(
    start: Time,
    pauses: impl Iterator<Item = Span>,
    accesses: impl Iterator<Item = Access>,
) -> impl Load {
    let times = pauses.scan(start, |time, pause| {
        *time += pause;
        Some(*time)
    });
    Open::new(times.zip(accesses))
}

pub fn poisson(per_second: f64, seed: u64) -> impl Iterator<Item = Span> {
    let mut random = fastrand::Rng::with_seed(!seed);
    std::iter::repeat_with(move || exponential(&mut random, Span::from_secs_f64(1.0 / per_second)))
}

/// Clients that each wait for their request, think, and send another. `accesses` must not end.
pub struct Closed<Accesses> {
    ready: BinaryHeap<Reverse<Time>>,
    think: Span,
    accesses: Accesses,
}

impl<Accesses: Iterator<Item = Access>> Closed<Accesses> {
    pub fn new(start: Time, clients: u32, think: Span, accesses: Accesses) -> Self {
        let first = |client| Reverse(start + think * (f64::from(client) / f64::from(clients)));
        Self { ready: (0..clients).map(first).collect(), think, accesses }
    }
}

impl<Accesses: Iterator<Item = Access>> Load for Closed<Accesses> {
    fn next_arrival(&mut self) -> Option<Time> {
        self.ready.peek().map(|ready| ready.0)
    }

    fn take(&mut self) -> Access {
        self.ready.pop();
        self.accesses.next().expect("a closed load's requests do not end")
    }

    fn completed(&mut self, now: Time) {
        self.ready.push(Reverse(now + self.think));
    }
}

/// An event loop, as one job of fio is: it waits for its requests before it pauses, so those that
/// fell due meanwhile come together. A delay therefore makes the next bunch larger.
pub struct Bunched<Pauses, Accesses> {
    pauses: Pauses,
    accesses: Accesses,
    /// When the next request should be sent, and when the loop last woke or will wake.
    due: Time,
    awake: Time,
    outstanding: u32,
}

impl<Pauses, Accesses> Bunched<Pauses, Accesses> {
    const DEPTH: u32 = 32;

    pub fn new(start: Time, pauses: Pauses, accesses: Accesses) -> Self {
        Self { pauses, accesses, due: start, awake: start, outstanding: 0 }
    }
}

impl<Pauses, Accesses> Load for Bunched<Pauses, Accesses>
where
    Pauses: Iterator<Item = Span>,
    Accesses: Iterator<Item = Access>,
{
    fn next_arrival(&mut self) -> Option<Time> {
        (self.due <= self.awake && self.outstanding < Self::DEPTH).then_some(self.awake)
    }

    fn take(&mut self) -> Access {
        self.outstanding += 1;
        self.due += self.pauses.next().expect("the pauses do not end");
        self.accesses.next().expect("the requests do not end")
    }

    fn completed(&mut self, now: Time) {
        self.outstanding -= 1;
        if self.due <= self.awake {
            self.awake = now;
        } else if self.outstanding == 0 {
            // The length of the pause was worked out before the wait.
            self.awake = now + (self.due - self.awake);
        }
    }
}

/// 4 KiB reads, Poisson, 45 a second: about half of what a desktop drive can do.
pub fn half(start: Time, span: Size, seed: u64) -> impl Load {
    paced(start, poisson(45.0, seed), uniform(span, BLOCK, 0.0, seed))
}

/// The same requests from an event loop.
pub fn bunched(start: Time, span: Size, seed: u64) -> impl Load {
    Bunched::new(start, poisson(45.0, seed), uniform(span, BLOCK, 0.0, seed))
}

/// Four clients that think for 60 ms, with the requests of `busy` and a flush for four writes.
pub fn sync(start: Time, span: Size, seed: u64) -> impl Load {
    Closed::new(start, 4, Span::millis(60), synced(uniform(span, Size::kib(8), 1.0 / 3.0, seed), 4))
}

/// One reader of 256 KiB at a time, at 10 MiB a second.
pub fn stream(start: Time, span: Size) -> impl Load {
    const LEN: Size = Size::kib(256);
    let offsets = (0..span.0 / LEN.0).cycle().map(|index| VolumeOffset(index * LEN.0));
    let accesses = offsets.map(|offset| Access { writes: false, offset, len: LEN });
    paced(start, std::iter::repeat(Span::millis(25)), accesses)
}

/// Ten clients that think for 30 ms, with 8 KiB requests, two reads for each write.
pub fn busy(start: Time, span: Size, seed: u64) -> impl Load {
    Closed::new(start, 10, Span::millis(30), uniform(span, Size::kib(8), 1.0 / 3.0, seed))
}

/// The transaction load of Lumb et al.: as `busy`, but sizes are multiples of 4 KiB drawn from
/// an exponential distribution with a mean of 8 KiB.
pub fn oltp(start: Time, span: Size, seed: u64) -> impl Load {
    const LARGEST: Size = Size::kib(128);
    let mut random = fastrand::Rng::with_seed(!seed);
    let accesses = uniform(span, LARGEST, 1.0 / 3.0, seed).map(move |access| {
        let blocks = 1 + u64::from(random.u32(..).trailing_zeros());
        Access { len: Size(blocks * BLOCK.0).min(LARGEST), ..access }
    });
    Closed::new(start, 10, Span::millis(30), accesses)
}
