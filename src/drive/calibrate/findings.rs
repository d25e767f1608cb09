//! What the searches of all regions share: above all, the map so far.

use std::collections::BTreeMap;

use super::boundaries::Precedents;
use super::line::Shared;
use crate::drive::geometry::{Layout, Track, TrackRun};
use crate::units::{DeviceOffset, Size, Turns};

#[derive(Default)]
struct Map {
    /// By their starts. Neighbouring regions may both have mapped a track.
    runs: BTreeMap<DeviceOffset, TrackRun>,
    mapped: Size,
}

#[derive(Clone, Default)]
pub struct Findings {
    pub tolerance: Shared<Turns>,
    pub precedents: Shared<Precedents>,
    map: Shared<Map>,
}

impl Findings {
    pub fn of(runs: impl IntoIterator<Item = TrackRun>) -> Self {
        let findings = Self::default();
        runs.into_iter().for_each(|run| findings.add(run));
        findings
    }

    pub fn add(&self, run: TrackRun) {
        let map = &mut *self.map.get();
        let kept = map.runs.entry(run.start).or_insert(TrackRun { tracks: 0, ..run });
        if run.end() > kept.end() {
            map.mapped += run.end() - kept.end();
            *kept = run;
        }
    }

    /// A track that was mapped twice may count twice.
    pub fn mapped(&self) -> Size {
        self.map.get().mapped
    }

    pub fn run_count(&self) -> usize {
        self.map.get().runs.len()
    }

    pub fn track_of(&self, offset: DeviceOffset) -> Option<Track> {
        self.map.get().runs.range(..=offset).next_back()?.1.track_of(offset)
    }

    /// Of two runs that share a track, the first is believed.
    pub fn layout(&self) -> Layout {
        let (map, mut end) = (self.map.get(), DeviceOffset(0));
        let apart = map.runs.values().filter_map(|run| {
            let shared = (end.max(run.start) - run.start).0.div_ceil(run.track_size.0);
            let own =
                (shared < u64::from(run.tracks)).then(|| run.part(shared as u32..run.tracks))?;
            end = own.end();
            Some(own)
        });
        Layout::try_from(apart.collect::<Vec<_>>()).expect("the runs are in order and apart")
    }
}
