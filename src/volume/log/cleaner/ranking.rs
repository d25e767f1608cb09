//! Which segment is the best to clean, among millions, without looking at them all.
//!
//! Segments are ranked in groups, each by its best. A group is looked at again when something in
//! it has changed, and in turn as the log's clock makes it older.

use std::collections::BTreeSet;

use crate::volume::log::layout::Segment;
use crate::volume::log::space::State;
use crate::volume::log::store::Store;

const GROUP: u32 = 64;
/// For each tick of the clock, so no age is out by more than 0.4% of a lap of the log.
const GROUPS_AGED: u32 = 4;

/// A score, which is never negative, so that its bits sort as it does.
type Score = u32;

#[derive(Default)]
pub struct Ranking {
    /// Of each group.
    best: Vec<Option<(Score, Segment)>>,
    order: BTreeSet<(Score, Segment)>,
    /// Segments with more live blocks are left out.
    most_live: u64,
    clock: u32,
    /// The next group to be aged.
    cursor: u32,
}

/// Cleaning gains the dead blocks and costs the live ones. Waiting would make it cheaper, but the
/// less so the longer the data has lasted already. The best share to clean at goes with the root of
/// the rate at which data dies, so age does not outweigh a segment's being all but full.
fn score(live: u64, payload: u64, age: u32) -> Score {
    let (live, dead, age) = (live as f32, (payload - live) as f32, age as f32 + 1.0);
    (dead / live.max(1.0) * age.sqrt()).to_bits()
}

impl Ranking {
    /// Brings the ranking up to date, for segments with at most `most_live` blocks live. Returns
    /// false if that takes another turn.
    pub fn update(&mut self, most_live: u64, store: &mut Store) -> bool {
        let segments = store.layout.segments;
        let groups = segments.div_ceil(GROUP);
        if std::mem::replace(&mut self.most_live, most_live) != most_live {
            store.space.note_changes(0..segments);
        }
        self.best.resize(groups as usize, None);
        let clock = store.writer.position().clock;
        let ticks = clock.wrapping_sub(std::mem::replace(&mut self.clock, clock));
        let aged = ticks.saturating_mul(GROUPS_AGED).min(groups);
        let end = self.cursor + aged;
        store.space.note_changes(self.cursor * GROUP..end.min(groups) * GROUP);
        store.space.note_changes(0..end.saturating_sub(groups) * GROUP);
        self.cursor = end % groups;
        while let Some(segment) = store.space.first_changed() {
            if !store.slice.take(1) {
                return false;
            }
            self.rank(segment.0 / GROUP, store);
        }
        true
    }

    fn rank(&mut self, group: u32, store: &mut Store) {
        let members = group * GROUP..(group + 1) * GROUP;
        store.space.forget_changes(members.clone());
        let mut best = None;
        for segment in members.take_while(|own| *own < store.layout.segments).map(Segment) {
            let usage = store.map.usage(segment);
            let (live, age) = (u64::from(usage.live), self.clock.wrapping_sub(usage.stamp));
            if store.space.state(segment) == State::Closed && live <= self.most_live {
                let own = Some((score(live, store.layout.payload, age), segment));
                if own > best && store.writer.first_buffered(segment).is_none() {
                    best = own;
                }
            }
        }
        if let Some(old) = std::mem::replace(&mut self.best[group as usize], best) {
            self.order.remove(&old);
        }
        self.order.extend(best);
    }

    pub fn best(&self) -> Option<Segment> {
        self.order.last().map(|(_, segment)| *segment)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn age_counts_but_does_not_make_a_full_segment_worth_cleaning() {
        let (payload, lap) = (1979, 2_600_000);
        assert!(score(1500, payload, lap) > score(1400, payload, lap / 10));
        assert!(score(payload - 8, payload, 100 * lap) < score(1500, payload, lap / 10));
    }
}
