//! Moves a trace onto a disk that may be smaller than the one on which it was recorded.

use lullfs::sim::load::Access;
use lullfs::units::{BLOCK, Size, VolumeOffset};

use super::number::SECTOR;
use super::{MOST_REQUESTS, Trace};

/// The kernel splits longer requests before lullfs sees them.
const LONGEST: Size = Size::mib(1);

/// A stretch that the trace uses, and where it goes.
struct Island {
    start: u64,
    end: u64,
    moved_to: u64,
}

impl Trace {
    /// The same requests within `disk`, in whole sectors and at most 1 MiB each.
    ///
    /// A trace that fits keeps its addresses. Otherwise the unused space between its requests
    /// shrinks, which keeps runs, repeats and order. If that is not enough, it wraps around.
    pub fn fitted(&self, disk: Size) -> Self {
        let disk = disk.blocks() * BLOCK.0;
        assert!(disk > 0, "a disk has at least one block");
        let mut notes = self.notes.clone();
        let reach = self.reach().0;
        let mut islands = vec![Island { start: 0, end: reach, moved_to: 0 }];
        if reach > disk {
            // Short skips are kept if there is room, because look-ahead serves them.
            islands = self.islands(LONGEST);
            if used(&islands) > disk {
                islands = self.islands(BLOCK);
            }
            let how = if used(&islands) > disk { "wrap around" } else { "are moved closer" };
            notes.push(format!(
                "The addresses reach {:.1} GB and {how} to fit a disk of {:.1} GB.",
                reach as f64 / 1e9,
                disk as f64 / 1e9
            ));
            spread(&mut islands, disk);
        }
        let mut requests = Vec::with_capacity(self.requests.len());
        for (time, access) in &self.requests {
            let start = access.offset.0 - access.offset.0 % SECTOR.0;
            let island = &islands[islands.partition_point(|island| island.end <= start)];
            let mut offset = (start - island.start + island.moved_to) % disk;
            let mut left = access.len.0.next_multiple_of(SECTOR.0);
            while left > 0 {
                let len = left.min(LONGEST.0).min(disk - offset);
                let piece = Access { offset: VolumeOffset(offset), len: Size(len), ..*access };
                requests.push((*time, piece));
                (offset, left) = ((offset + len) % disk, left - len);
            }
            if requests.len() > MOST_REQUESTS {
                notes.push(format!("Only the first {MOST_REQUESTS} pieces of 1 MiB are used."));
                break;
            }
        }
        Self { requests, format: self.format, device: self.device.clone(), notes }
    }

    /// The stretches in use, in order, each widened to multiples of `grain`.
    fn islands(&self, grain: Size) -> Vec<Island> {
        let widened = self.requests.iter().map(|(_, access)| {
            (access.offset.0 - access.offset.0 % grain.0, end_of(access).next_multiple_of(grain.0))
        });
        let mut stretches: Vec<_> = widened.collect();
        stretches.sort_unstable();
        let mut islands: Vec<Island> = Vec::new();
        for (start, end) in stretches {
            match islands.last_mut() {
                Some(last) if start <= last.end => last.end = last.end.max(end),
                _ => islands.push(Island { start, end, moved_to: 0 }),
            }
        }
        islands
    }
}

fn end_of(access: &Access) -> u64 {
    (access.offset + access.len).0
}

fn used(islands: &[Island]) -> u64 {
    islands.iter().map(|island| island.end - island.start).sum()
}

/// Shrinks all the space between `islands` by one factor, so that the last ends within `disk`.
fn spread(islands: &mut [Island], disk: u64) {
    let room = u128::from(disk.saturating_sub(used(islands)));
    let unused = islands.last().map_or(0, |last| last.end) - used(islands);
    let mut used_before = 0;
    for island in islands {
        let space = u128::from(island.start - used_before) * room / u128::from(unused.max(1));
        island.moved_to = used_before + Size(space as u64).blocks() * BLOCK.0;
        used_before += island.end - island.start;
    }
}
