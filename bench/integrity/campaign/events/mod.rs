//! `faults --events`: all that can put checksums in doubt, in any order, over a small file system.

mod files;
mod machine;
mod oracle;
mod world;

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use serde::Serialize;

use self::oracle::Count;
use self::world::World;
use crate::report::Report;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
enum Event {
    Create,
    Delete,
    Rename,
    Defragment,
    /// In place: written back later, at once, and synced without the file's times.
    BufferedWrite,
    DirectWrite,
    Fdatasync,
    Read,
    Wait,
    /// The next event that needs a mount makes one, with options that are drawn anew.
    Unmount,
    Kill,
    PowerCut,
    FolderFills,
    FolderDropsOut,
    FolderHangs,
    FolderComesBack,
    BackUp,
    Restore,
    OutsideUse,
    /// A mount that could not open the state folder.
    UnprotectedMount,
    Grow,
    Shrink,
    Mirror,
    Rot,
    Scrub,
    Repair,
    Accept,
}

/// How often each is drawn.
const WEIGHTS: [(Event, usize); 27] = {
    use Event::*;
    [
        (Create, 10),
        (Delete, 2),
        (Rename, 2),
        (Defragment, 2),
        (BufferedWrite, 8),
        (DirectWrite, 4),
        (Fdatasync, 10),
        (Read, 10),
        (Wait, 24),
        (Unmount, 4),
        (Kill, 6),
        (PowerCut, 8),
        (FolderFills, 2),
        (FolderDropsOut, 3),
        (FolderHangs, 2),
        (FolderComesBack, 8),
        (BackUp, 4),
        (Restore, 2),
        (OutsideUse, 6),
        (UnprotectedMount, 2),
        (Grow, 2),
        (Shrink, 2),
        (Mirror, 2),
        (Rot, 20),
        (Scrub, 14),
        (Repair, 8),
        (Accept, 1),
    ]
};

#[derive(Serialize)]
struct EventRow {
    event: Event,
    times: u64,
}

#[derive(Serialize)]
struct BlockRow {
    outcome: Count,
    blocks: u64,
}

fn campaign(events: usize, seed: u64) -> Result<(BTreeMap<Event, u64>, BTreeMap<Count, u64>)> {
    let (mut world, mut played) = (World::new(seed)?, BTreeMap::new());
    let deck: Vec<_> = WEIGHTS
        .into_iter()
        .flat_map(|(event, weight)| std::iter::repeat_n(event, weight))
        .collect();
    for number in 1..=events {
        let event = deck[world.random.usize(0..deck.len())];
        world.play(event).with_context(|| format!("seed {seed}, event {number} ({event:?})"))?;
        *played.entry(event).or_default() += 1;
    }
    world.finish().with_context(|| format!("seed {seed}, the last scrub"))?;
    Ok((played, world.oracle.counts))
}

pub fn run(events: usize, seed: u64) -> Result<Report> {
    let (played, counts) = campaign(events, seed)?;
    let method = "Events in random order on a simulated Desktop of 6 to 12 MiB, with a small file system and a \
        simulated state folder, in virtual time. The campaign stops with an error at the first write that is \
        undone, listed damage that is forgotten, false alarm, or rot in an unchanged file that a complete pass \
        does not report. It excuses and counts rot in a file that changed while its checksums were in doubt, \
        entries of the list that the state folder does not have, and traceless writes: those in place whose file \
        time a crash has lost, and that no log records, and \
        moves by a shrink that growth has hidden from the next mount.";
    let played: Vec<_> =
        played.into_iter().map(|(event, times)| EventRow { event, times }).collect();
    let counts: Vec<_> =
        counts.into_iter().map(|(outcome, blocks)| BlockRow { outcome, blocks }).collect();
    Ok(Report::new(method).table("events", &played).table("blocks", &counts))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_run_of_events_undoes_no_write_and_hides_no_rot() {
        let (played, counts) = campaign(1500, 1).unwrap();
        assert_eq!(played.len(), WEIGHTS.len());
        for outcome in [Count::ListedAsDamage, Count::ReportedUndecided, Count::Repaired] {
            assert!(counts[&outcome] >= 10, "{counts:?}");
        }
    }
}
