//! Tells a closed load from an open one by what arrivals see of the queue.
//!
//! In an open load a delay is passed on until the disk next idles. With N clients that each wait
//! for their request, it reaches N requests and no more, because later ones are sent later too.
//! Such clients arrive at a rate in proportion to N - n, where n requests are outstanding, so
//! N = mean(n) + variance(n) / (mean(n) - mean n seen by arrivals). Open arrivals see the mean,
//! or more, and N is unbounded.

use crate::sched::average::Average;
use crate::units::{Span, Time};

/// More clients than the kernel lets through at once: a load that seems to have them is open.
const MOST_CLIENTS: f64 = 512.0;
/// A pause longer than this is a break in the load, not a part of it.
const LONGEST_PAUSE: Span = Span::millis(250);

#[derive(Debug, Default)]
pub struct Crowd {
    changed_at: Time,
    /// Since the last arrival: the integrals of 1, n and n² over time.
    integrals: [f64; 3],
    means: [Average<512>; 3],
    seen: Average<512>,
}

impl Crowd {
    /// Called before `outstanding` changes.
    pub fn advance(&mut self, now: Time, outstanding: usize) {
        let (seconds, n) =
            ((now - self.changed_at).min(LONGEST_PAUSE).as_secs_f64(), outstanding as f64);
        for (integral, power) in self.integrals.iter_mut().zip([1.0, n, n * n]) {
            *integral += seconds * power;
        }
        self.changed_at = now;
    }

    pub fn arrive(&mut self, now: Time, outstanding: usize) {
        self.advance(now, outstanding);
        self.seen.add(outstanding as f64);
        for (mean, integral) in self.means.iter_mut().zip(std::mem::take(&mut self.integrals)) {
            mean.add(integral);
        }
    }

    /// None for an open load.
    pub fn clients(&self) -> Option<u32> {
        let [time, sum, squares] = self.means.map(|mean| mean.mean());
        let mean = sum / time;
        let shortfall = mean - self.seen.mean();
        let clients = mean + (squares / time - mean * mean) / shortfall;
        (shortfall > 0.0 && clients <= MOST_CLIENTS).then(|| (clients.round() as u32).max(1))
    }
}
