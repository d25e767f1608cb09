//! Walks outward from a track over the tracks that hold wanted blocks, ever more sparsely.

use crate::drive::Model;
use crate::drive::geometry::Track;
use crate::units::{BLOCK, Block, BlockSet, DeviceOffset, Size};

pub struct Sweep {
    position: DeviceOffset,
    upward: bool,
    limit: DeviceOffset,
    /// In tracks.
    stride: f64,
    growth: f64,
}

impl Sweep {
    /// From beside `track` towards `limit`. In `visits` steps it covers a good part of the disk:
    /// near tracks are the cheapest, but late in a pass the fuller ones are far away.
    pub fn new(track: &Track, limit: DeviceOffset, disk: Size, visits: u32) -> Self {
        let upward = limit >= track.extent.end();
        let last_stride = (disk / track.turn_size / f64::from(visits)).max(1.0);
        Self {
            position: if upward { track.extent.end() } else { track.extent.start },
            upward,
            limit,
            stride: 0.5,
            growth: last_stride.powf(1.0 / f64::from(visits)),
        }
    }

    pub fn next(&mut self, wanted: &BlockSet, model: &Model) -> Option<Track> {
        // A block that straddles two tracks is found from the first of them.
        let block: Block = if self.upward {
            wanted.run_from(self.position.next_block())?.start
        } else {
            wanted.run_before(self.position.next_block())?.end.minus(1)
        };
        let within = (block.offset() < self.limit) == self.upward;
        let track = model.track_of(block.offset()).filter(|_| within)?;
        self.stride *= self.growth;
        let skipped = Size(track.extent.len.0 * self.stride as u64);
        self.position = if self.upward {
            track.extent.end().max(block.offset() + BLOCK * 0.5) + skipped
        } else {
            DeviceOffset(track.extent.start.0.saturating_sub(skipped.0))
        };
        Some(track)
    }
}
