//! Tells a closed load from an open one by what arrivals see of the queue.
//!
//! In an open load a delay is passed on until the disk next idles. With N clients that each wait
//! for their request, it reaches N requests and no more, because later ones are sent later too.
//! Such clients arrive at a rate in proportion to N - n, where n requests are outstanding, so
//! N = mean(n) + variance(n) / (mean(n) - mean n seen by arrivals). Open arrivals see the mean,
//! or more, and N is unbounded.

use crate::sched::average::Average;
use crate::units::Time;

/// More clients than the kernel lets through at once: a load that seems to have them is open.
const MOST_CLIENTS: f64 = 512.0;
/// At each arrival.
const PEAK_FADE: f64 = 1.0 - 1.0 / 512.0;
/// A pause longer than this many mean times between arrivals is a break in the load, not a part of it.
const LONGEST_PAUSE: f64 = 8.0;

#[derive(Debug, Default)]
pub struct ConcurrencyEstimate {
    changed_at: Time,
    /// Since the last arrival: the integrals of 1, n and n² over time.
    integrals: [f64; 3],
    means: [Average<512>; 3],
    seen: Average<512>,
    /// Arrivals since the disk was last idle.
    busy_for: u64,
    /// The most that were lately outstanding at once: there are no fewer clients than that.
    peak: f64,
}

impl ConcurrencyEstimate {
    /// Called before `outstanding` changes.
    pub fn advance(&mut self, now: Time, outstanding: usize) {
        let (mut seconds, n) = ((now - self.changed_at).as_secs_f64(), outstanding as f64);
        if outstanding == 0 {
            seconds = seconds.min(LONGEST_PAUSE * self.means[0].mean().max(1e-3));
            self.busy_for = 0;
        }
        for (integral, power) in self.integrals.iter_mut().zip([1.0, n, n * n]) {
            *integral += seconds * power;
        }
        self.changed_at = now;
    }

    pub fn arrive(&mut self, now: Time, outstanding: usize) {
        self.advance(now, outstanding);
        self.seen.add(outstanding as f64);
        self.busy_for += 1;
        self.peak = (self.peak * PEAK_FADE).max(outstanding as f64 + 1.0);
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
        let counted = (shortfall > 0.0 && clients <= MOST_CLIENTS).then_some(clients);
        // Bursts on top of a closed load hide it. But an open queue of length n wanders down to
        // nothing within some n² arrivals, so one that does neither that nor grow is being held.
        let queue = self.seen.mean() + 1.0;
        let held = (self.busy_for as f64 > 4.0 * queue * queue + 64.0).then_some(3.0 * queue);
        counted
            .into_iter()
            .chain(held)
            .reduce(f64::min)
            .map(|clients| (clients.max(self.peak).round() as u32).max(1))
    }
}
