//! What a mount's own commands show of the load and of the drive, at no cost.

use std::collections::VecDeque;

use super::reader::quantile;
use crate::units::{DeviceOffset, Extent, Size, Span};

const CELLS: usize = 256;
/// The counts are halved when they add up to this, so the last minutes of a busy load count most.
const MEMORY: u32 = 16_384;
/// Fewer requests than this say nothing of where a load works.
const ENOUGH: u32 = 200;
/// A command that ends this soon has probably been answered by a cache.
const QUICK: Span = Span::micros(700);
const QUICK_COMMANDS: usize = 64;

pub struct Traffic {
    size: Size,
    /// The scattered requests in each equal part of the drive.
    counts: [u32; CELLS],
    total: u32,
    quick: VecDeque<Span>,
}

impl Traffic {
    pub fn new(size: Size) -> Self {
        Self { size, counts: [0; CELLS], total: 0, quick: VecDeque::new() }
    }

    fn cell(&self, offset: DeviceOffset) -> usize {
        ((Size(offset.0) / self.size * CELLS as f64) as usize).min(CELLS - 1)
    }

    pub fn note_request(&mut self, offset: DeviceOffset) {
        self.counts[self.cell(offset)] += 1;
        self.total += 1;
        if self.total >= MEMORY {
            self.counts.iter_mut().for_each(|count| *count /= 2);
            self.total = self.counts.iter().sum();
        }
    }

    /// Whether the load works in `extent`: at least a third as much as on the average.
    pub fn is_hot(&self, extent: Extent) -> bool {
        let cells = &self.counts[self.cell(extent.start)..=self.cell(extent.end() - Size(1))];
        self.total >= ENOUGH && cells.iter().any(|count| 3 * count * CELLS as u32 >= self.total)
    }

    /// The share of the load that goes to places of which `holds` is true.
    pub fn share_in(&self, holds: impl Fn(DeviceOffset) -> bool) -> f64 {
        const PLACES: usize = 4;
        let place = |index: usize| self.size * ((index as f64 + 0.5) / (CELLS * PLACES) as f64);
        let held = (0..CELLS * PLACES).filter(|&index| holds(DeviceOffset(0) + place(index)));
        let requests: u32 = held.map(|index| self.counts[index / PLACES]).sum();
        f64::from(requests) / f64::from(self.total.max(ENOUGH)) / PLACES as f64
    }

    pub fn note_time(&mut self, took: Span) {
        if took < QUICK {
            self.quick.push_front(took);
            self.quick.truncate(QUICK_COMMANDS);
        }
    }

    /// Whether the quick commands took alike, as hits do and lucky misses do not.
    pub fn shows_a_cache(&self) -> bool {
        let middle = quantile(self.quick.iter().copied(), 0.6);
        self.round_trip().zip(middle).is_some_and(|(low, middle)| middle - low < QUICK * 0.1)
    }

    /// The time of a command that does not wait for the head, once some have been seen.
    pub fn round_trip(&self) -> Option<Span> {
        quantile(self.quick.iter().copied(), 0.2).filter(|_| self.quick.len() >= 8)
    }
}
