//! The simulated disk's read cache: which stretches it holds, not their bytes.

use std::collections::VecDeque;

use crate::units::{DeviceOffset, Extent, Size};

pub struct ReadCache {
    /// The newest, which look-ahead extends, is first.
    segments: VecDeque<Extent>,
    count: usize,
    segment_size: Size,
}

impl ReadCache {
    pub fn new(count: usize, look_ahead: Size) -> Self {
        let segment_size = (look_ahead * 2.0).max(Size::kib(256));
        Self { segments: VecDeque::new(), count, segment_size }
    }

    pub fn holds(&self, extent: Extent) -> bool {
        self.segments.iter().any(|segment| segment.covers(extent))
    }

    pub fn newest(&self) -> Option<Extent> {
        self.segments.front().copied()
    }

    pub fn begin(&mut self, start: DeviceOffset) {
        self.segments.push_front(Extent::new(start, Size::ZERO));
        self.segments.truncate(self.count);
    }

    /// Grows the newest segment to `end`, dropping its oldest bytes when it is full.
    pub fn extend_to(&mut self, end: DeviceOffset) {
        if let Some(newest) = self.segments.front_mut() {
            let len = (end - newest.start).min(self.segment_size);
            *newest = Extent::new(end - len, len);
        }
    }

    pub fn forget(&mut self, extent: Extent) {
        self.segments.retain(|segment| !segment.overlaps(extent));
    }
}
