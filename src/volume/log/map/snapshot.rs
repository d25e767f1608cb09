//! The overlay as it was at one instant, for a checkpoint to read in slices while it changes.

use std::collections::BTreeMap;

use super::{Overlay, Recent};
use crate::volume::log::layout::VolumeBlock;

#[derive(Default)]
pub struct Snapshot {
    /// Where reading goes on. None once all has been read.
    next: Option<VolumeBlock>,
    /// What the overlay had for the unread blocks that have changed since.
    before: BTreeMap<VolumeBlock, Option<Recent>>,
}

impl Snapshot {
    pub fn of_now() -> Self {
        Self { next: Some(VolumeBlock(0)), before: BTreeMap::new() }
    }

    /// Must come before any change to the overlay's entry for `block`, which is now `recent`.
    pub fn preserve(&mut self, block: VolumeBlock, recent: Option<Recent>) {
        if self.next.is_some_and(|next| next <= block) {
            self.before.entry(block).or_insert(recent);
        }
    }

    /// About `count` more entries, in order. None once all have been read.
    pub fn read(&mut self, overlay: &Overlay, count: usize) -> Option<Vec<(VolumeBlock, Recent)>> {
        let mut present = overlay.range(self.next?..).map(|(block, recent)| (*block, *recent));
        let mut entries: Vec<_> = present.by_ref().take(count).collect();
        self.next = present.next().map(|(block, _)| block);
        let later = self.next.map(|next| self.before.split_off(&next)).unwrap_or_default();
        let before = std::mem::replace(&mut self.before, later);
        if !before.is_empty() {
            entries.retain(|(block, _)| !before.contains_key(block));
            entries.extend(before.into_iter().filter_map(|(block, recent)| Some((block, recent?))));
            entries.sort_by_key(|(block, _)| *block);
        }
        Some(entries)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::volume::log::record::Entry;

    #[test]
    fn it_reads_as_it_was_however_the_overlay_changes() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let (mut overlay, mut snapshot) = (Overlay::new(), Snapshot::default());
            let mut change = |overlay: &mut Overlay, snapshot: &mut Snapshot| {
                let (block, checksum) = (VolumeBlock(random.u64(..60)), random.u32(..));
                let before = match checksum % 2 {
                    0 => {
                        overlay.insert(block, Recent::new(Entry { checksum, ..Entry::HOLE }, true))
                    }
                    _ => overlay.remove(&block),
                };
                snapshot.preserve(block, before);
            };
            (0..100).for_each(|_| change(&mut overlay, &mut snapshot));
            let (expected, mut found) = (overlay.clone(), Vec::new());
            snapshot = Snapshot::of_now();
            while let Some(entries) = snapshot.read(&overlay, 3) {
                found.extend(entries.into_iter().map(|(block, recent)| (block, recent.entry())));
                (0..10).for_each(|_| change(&mut overlay, &mut snapshot));
            }
            assert!(expected.into_iter().map(|(block, recent)| (block, recent.entry())).eq(found));
        }
    }
}
