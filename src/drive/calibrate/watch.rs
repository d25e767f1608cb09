//! Finds the parts of a map that a mount's own reads contradict. It reads nothing itself.

use std::collections::HashMap;

use super::Refusal;
use super::line::Need;
use super::reader::Reader;
use crate::drive::Profile;
use crate::drive::phase::Phase;
use crate::units::{DeviceOffset, Extent, Size, Span};

/// The drive is judged in this many cells, of at least this size.
const CELLS: (u64, Size) = (65_536, Size::mib(16));
/// A read that ends further than this from its angle is a miss.
const ON_ANGLE: Span = Span::micros(300);
/// With more doubt about the platter's angle than this, a read is not judged.
const LOCKED: Span = Span::micros(150);
/// A cell is wrong when a late host would give its run of misses with no more than these odds.
const CHANCE: f64 = 1e-7;
const LEAST_MISSES: f64 = 6.0;
/// The share of misses is a mean over this many reads. Above the second figure, all is in doubt.
const MEMORY: u32 = 256;
const HOPELESS: f64 = 0.8;
/// A cell that has been mapped again this often is left as it is. With this many such cells, the
/// drive is taken to move its data.
const REPAIRS: u8 = 3;
const STUBBORN_CELLS: usize = 16;

#[derive(Default)]
pub struct Watch {
    /// By cell: its latest misses in a row, and how often it has been found wrong.
    misses: HashMap<u64, u32>,
    repairs: HashMap<u64, u8>,
}

impl Watch {
    /// Returns the cells that are wrong, once there are any or the whole map is in doubt.
    pub async fn until_wrong(
        &mut self,
        reader: &mut Reader,
        profile: &Profile,
    ) -> Result<Vec<Extent>, Refusal> {
        let cell_size = Size(reader.shape.size.0 / CELLS.0).max(CELLS.1);
        let (mut phase, mut judged, mut miss_share) = (Phase::new(profile.period), 0, 0.0);
        reader.heard.clear();
        let needed = 'watching: loop {
            reader.await_need(Need::Traffic).await;
            for (end, time) in reader.heard.drain(..) {
                let Some(track) = profile.layout.track_of(end - Size(1)) else { continue };
                let (angle, is_locked) = (track.angle_of(end), phase.uncertainty(time) <= LOCKED);
                let is_miss =
                    phase.time_for((phase.angle_at(time) - angle).centred()).abs() > ON_ANGLE;
                phase.observe(angle, time);
                let cell = (end.0 - 1) / cell_size.0;
                if !is_locked || self.repairs.get(&cell) > Some(&REPAIRS) {
                    continue;
                }
                judged = MEMORY.min(judged + 1);
                miss_share += (f64::from(is_miss) - miss_share) / f64::from(judged);
                if !is_miss {
                    self.misses.remove(&cell);
                    continue;
                }
                let misses = self.misses.entry(cell).or_default();
                *misses += 1;
                let needed = (CHANCE.ln() / miss_share.min(HOPELESS).ln()).max(LEAST_MISSES);
                if judged == MEMORY && (f64::from(*misses) >= needed || miss_share > HOPELESS) {
                    break 'watching needed;
                }
            }
        };
        // Those that are well on their way go with it, since a repair costs much to begin.
        let wrong = self.misses.extract_if(|_, misses| f64::from(*misses) > needed * 0.6);
        let mut wrong: Vec<u64> = wrong.map(|(cell, _)| cell).collect();
        wrong.sort_unstable();
        wrong.iter().for_each(|cell| *self.repairs.entry(*cell).or_default() += 1);
        if self.repairs.values().filter(|repairs| **repairs > REPAIRS).count() >= STUBBORN_CELLS {
            return Err(Refusal::Irregular);
        }
        Ok(wrong
            .iter()
            .map(|cell| Extent::new(DeviceOffset(cell * cell_size.0), cell_size))
            .collect())
    }
}
