//! Decides which idle periods get a window that the budget covers only part of the time.
//!
//! A long seek costs most and cannot be interrupted, so the periods chosen are those that find
//! the head nearest to wanted blocks.

use std::collections::VecDeque;

use crate::units::Size;

const REMEMBERED: usize = 32;
/// Each window owed, or overdrawn, moves the bar by this share of the remembered distances. So
/// the count of windows never strays from the budget's by more than about seven.
const CORRECTION: f64 = 0.15;

#[derive(Debug, Default)]
pub struct Ration {
    distances: VecDeque<Size>,
    owed: f64,
}

impl Ration {
    /// Whether a seek over `distance` is among the shortest `share` of recent ones.
    pub fn is_near(&self, distance: Size, share: f64) -> bool {
        let shorter = self.distances.iter().filter(|other| **other < distance).count();
        (shorter as f64 + 0.5) / (self.distances.len() + 1) as f64 <= share + CORRECTION * self.owed
    }

    /// Whether to open a window that starts `distance` away.
    pub fn admit(&mut self, distance: Size, share: f64) -> bool {
        let admitted = self.is_near(distance, share);
        self.owed += share - f64::from(u8::from(admitted));
        self.distances.push_front(distance);
        self.distances.truncate(REMEMBERED);
        admitted
    }
}
