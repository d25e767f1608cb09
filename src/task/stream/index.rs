//! Finds the registered extents in a range of the volume, however they overlap.

use std::collections::BTreeMap;
use std::ops::Range;

use super::message::Placement;

/// Extents are kept apart by length, in powers of four. One that reaches an offset then starts
/// at most its class's length before it.
#[derive(Debug, Default)]
pub struct Index {
    /// Each extent's length by its start in the volume, its tag and its own offset.
    classes: BTreeMap<u32, BTreeMap<(u64, u64, u64), u64>>,
}

/// The number of bits, an even one, that holds `length`.
fn class_of(length: u64) -> u32 {
    (length.ilog2() + 1).next_multiple_of(2).clamp(14, 63)
}

impl Index {
    pub fn insert(&mut self, tag: u64, extent: Placement) {
        let class = self.classes.entry(class_of(extent.length)).or_default();
        class.insert((extent.volume, tag, extent.at), extent.length);
    }

    pub fn remove(&mut self, tag: u64, extent: Placement) {
        if let Some(class) = self.classes.get_mut(&class_of(extent.length)) {
            class.remove(&(extent.volume, tag, extent.at));
        }
    }

    /// The parts of extents that lie in `volume`, each with its tag.
    pub fn within(&self, volume: Range<u64>) -> impl Iterator<Item = (u64, Placement)> {
        let Range { start, end } = volume;
        let candidates = self.classes.iter().flat_map(move |(bits, class)| {
            class.range((start.saturating_sub(1 << bits), 0, 0)..(end, 0, 0))
        });
        let parts = candidates.map(move |(&(volume, tag, at), &length)| {
            (tag, Placement { at, volume, length }.clipped_to_volume(&(start..end)))
        });
        parts.filter(|(_, part)| part.length > 0)
    }
}
