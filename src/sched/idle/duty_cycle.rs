//! Decides which idle periods get a window that the budget covers only part of the time.
//!
//! A long seek costs most and cannot be interrupted, so the periods chosen are those that find
//! the head nearest to wanted blocks.

use std::collections::VecDeque;

use super::{Choice, IdleWindow};
use crate::units::Size;

const REMEMBERED: usize = 32;
/// Each window owed, or overdrawn, moves the bar by this share of the remembered distances. So
/// the count of windows never strays from the budget's by more than about seven.
const CORRECTION: f64 = 0.15;

#[derive(Debug, Default)]
pub struct DutyCycle {
    distances: VecDeque<Size>,
    owed: f64,
    /// What is left to this period, and whether its costlier window has been opened.
    choice: Choice,
    opened: bool,
}

impl DutyCycle {
    pub fn begin(&mut self, choice: Choice) {
        (self.choice, self.opened) = (choice, false);
    }

    pub fn window(&self) -> Option<IdleWindow> {
        self.choice.costlier.map(|(window, _)| window).or(self.choice.usual)
    }

    /// Whether `window` is to be used for a read `distance` from the head. If not, the rest of the
    /// period has the usual one.
    pub fn admit(&mut self, distance: Size) -> bool {
        let Some((_, share)) = self.choice.costlier else { return true };
        let admitted = if std::mem::replace(&mut self.opened, true) {
            distance == Size::ZERO || self.is_near(distance, share)
        } else {
            self.open(distance, share)
        };
        self.choice.costlier.take_if(|_| !admitted);
        admitted
    }

    /// Whether a seek over `distance` is among the shortest `share` of recent ones.
    fn is_near(&self, distance: Size, share: f64) -> bool {
        let shorter = self.distances.iter().filter(|other| **other < distance).count();
        (shorter as f64 + 0.5) / (self.distances.len() + 1) as f64 <= share + CORRECTION * self.owed
    }

    /// Whether to open a window that starts `distance` away.
    fn open(&mut self, distance: Size, share: f64) -> bool {
        let admitted = self.is_near(distance, share);
        self.owed += share - f64::from(u8::from(admitted));
        self.distances.push_front(distance);
        self.distances.truncate(REMEMBERED);
        admitted
    }
}
