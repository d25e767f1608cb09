//! Learns how far the drive's look-ahead carries on by itself.
//!
//! A read that has to position cannot be interrupted, and look-ahead can. So when the next wanted
//! block is a little way ahead, it is cheaper to wait until the drive has got there.

use crate::sched::average::Average;
use crate::units::Size;

/// Distances are judged in classes: up to this, then doubling.
const NEAREST: Size = Size::kib(256);
const CLASSES: usize = 5;
/// A distance that has failed is tried again one time in this many.
const RETRY: u32 = 32;

#[derive(Debug, Default)]
pub struct ReadAhead {
    /// The share of reads in each class that found their blocks waiting.
    arrived: [Average<8>; CLASSES],
    asked: u32,
}

fn class_of(distance: Size) -> usize {
    distance.0.div_ceil(NEAREST.0).next_power_of_two().ilog2() as usize
}

impl ReadAhead {
    /// Whether to wait for look-ahead to cover `distance`.
    pub fn is_worth_trying(&mut self, distance: Size) -> bool {
        self.asked = self.asked.wrapping_add(1);
        let works = |share: &Average<8>| share.samples() < 3 || share.mean() > 0.5;
        self.arrived
            .get(class_of(distance))
            .is_some_and(|share| works(share) || self.asked.is_multiple_of(RETRY))
    }

    pub fn record(&mut self, distance: Size, arrived: bool) {
        if let Some(share) = self.arrived.get_mut(class_of(distance)) {
            share.add(f64::from(u8::from(arrived)));
        }
    }
}
