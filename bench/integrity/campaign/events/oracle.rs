//! What each block should hold, what has been promised of it, and the cases that no promise covers.
//!
//! It goes by what was done to the disk, and asks the volume for nothing but what a user sees.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail, ensure};
use lullfs::units::{Block, BlockRange, BlockSet, Time};
use lullfs::volume::checksums::Sum;
use serde::Serialize;

use super::files::FileSystem;

/// What is counted. Those from `RotInAChangedFile` on are the limits of the design.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Count {
    Rotted,
    ListedAsDamage,
    ReportedUndecided,
    Repaired,
    OverwrittenOrDeletedBeforeAScrub,
    /// It was learnt as right: the file was written or moved since the block was last known good.
    RotInAChangedFile,
    /// The list went back with a restored folder, or a failing folder had not taken it.
    ListedButNotStored,
    /// Writes in place whose file time a crash has lost, and that no log records: because they were
    /// not synced, because the folder was failing or not in use, or because it was put back.
    TracelessUnsynced,
    TracelessWithoutTheFolder,
    TracelessAfterARestore,
    /// Files that a shrink has moved, where the next mount finds the disk no smaller than before.
    TracelessInAnUnseenShrink,
    /// Those of them that were then listed as damage, and that an ordered repair undid.
    TracelessTakenForDamage,
    TracelessUndone,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Unreported,
    Undecided,
    /// With whether the state folder has taken the list since.
    Listed(bool),
    /// It was accepted, or no promise covers it. It may yet be found and repaired.
    Settled,
}

#[derive(Clone, Copy, Debug)]
struct Rot {
    wrong: Sum,
    stage: Stage,
}

/// What one block should hold, and holds instead.
#[derive(Clone, Copy, Debug)]
pub struct Expected {
    right: Sum,
    rot: Option<Rot>,
}

/// A write in place whose file time is not on the disk.
#[derive(Clone, Copy, Debug)]
pub struct Untimed {
    pub at: Time,
    /// Why the write-intent log may lack it after a power cut.
    pub unlogged: Option<Count>,
}

/// What goes back with a restored state folder.
#[derive(Clone, Default)]
pub struct Doubts {
    /// For each block that may be in doubt, when it was last known good.
    since: BTreeMap<Block, Time>,
    /// The writes that nothing but their contents shows.
    traceless: BTreeSet<Block>,
}

#[derive(Default)]
pub struct Oracle {
    blocks: BTreeMap<Block, Expected>,
    doubts: Doubts,
    /// The writes whose times a crash has lost.
    untimed: BTreeMap<Block, Untimed>,
    pub counts: BTreeMap<Count, u64>,
}

fn count(counts: &mut BTreeMap<Count, u64>, what: Count) {
    *counts.entry(what).or_default() += 1;
}

impl Oracle {
    /// Returns what was expected before.
    pub fn note_write(&mut self, block: Block, right: Sum) -> Option<Expected> {
        let before = self.blocks.insert(block, Expected { right, rot: None });
        if before.and_then(|own| own.rot).is_some_and(|rot| rot.stage == Stage::Unreported) {
            count(&mut self.counts, Count::OverwrittenOrDeletedBeforeAScrub);
        }
        before
    }

    /// A power cut has lost a write. Damage that it had overwritten stays off the list.
    pub fn take_back(&mut self, block: Block, before: Option<Expected>) {
        self.blocks.remove(&block);
        if let Some(Expected { right, rot }) = before {
            let rot = rot.map(|rot| Rot { stage: Stage::Settled, ..rot });
            self.blocks.insert(block, Expected { right, rot });
        }
    }

    pub fn has_rot(&self, block: Block) -> bool {
        self.blocks.get(&block).is_some_and(|own| own.rot.is_some())
    }

    pub fn note_rot(&mut self, block: Block, wrong: Sum) {
        let expected = self.blocks.get_mut(&block).expect("it is in a file");
        expected.rot = Some(Rot { wrong, stage: Stage::Unreported });
        count(&mut self.counts, Count::Rotted);
    }

    pub fn shrink(&mut self, end: Block) {
        for block in self.blocks.range(end..).map(|(block, _)| *block).collect::<Vec<_>>() {
            self.note_write(block, Sum::of_zeros());
            self.blocks.remove(&block);
        }
    }

    /// From `time` on, `blocks` may have been written without their checksums.
    pub fn doubt(&mut self, blocks: BlockRange, time: Time) {
        for block in blocks.blocks() {
            let since = self.doubts.since.entry(block).or_insert(time);
            *since = time.min(*since);
        }
    }

    pub fn note_lost_time(&mut self, block: Block, write: Untimed) {
        self.untimed.insert(block, write);
    }

    pub fn note_traceless(&mut self, block: Block, why: Count) {
        if self.doubts.traceless.insert(block) {
            count(&mut self.counts, why);
        }
    }

    /// Only the durable log shows the writes since `time`, if that does.
    pub fn note_volatile_log_lost(&mut self, time: Time) {
        for (block, write) in self.untimed.clone().into_iter().filter(|own| own.1.at >= time) {
            write.unlogged.into_iter().for_each(|why| self.note_traceless(block, why));
        }
    }

    pub fn doubts(&self) -> Doubts {
        self.doubts.clone()
    }

    /// The folder is put back to one that was current at `time`, and has these `listed`.
    pub fn restore(&mut self, doubts: &Doubts, time: Time, listed: &BlockSet) {
        self.doubts.traceless.extend(&doubts.traceless);
        for (&block, &since) in &doubts.since {
            self.doubt(BlockRange::at(block, 1), since);
        }
        for (block, _) in self.untimed.clone().into_iter().filter(|own| own.1.at >= time) {
            self.note_traceless(block, Count::TracelessAfterARestore);
        }
        self.unlist(|block, _| !listed.contains(block));
    }

    /// The daemon has ended, and `stored` is the list that it leaves.
    pub fn note_end(&mut self, stored: &BlockSet) {
        self.unlist(|block, is_stored| !is_stored && !stored.contains(block));
    }

    fn unlist(&mut self, is_lost: impl Fn(Block, bool) -> bool) {
        for (block, rot) in
            self.blocks.iter_mut().filter_map(|(at, own)| Some((at, own.rot.as_mut()?)))
        {
            if matches!(rot.stage, Stage::Listed(is_stored) if is_lost(*block, is_stored)) {
                rot.stage = Stage::Unreported;
                count(&mut self.counts, Count::ListedButNotStored);
            }
        }
    }

    /// The user takes these as right.
    pub fn accept(&mut self, blocks: &BlockSet) {
        for block in blocks.runs().flat_map(BlockRange::blocks) {
            let rot = self.blocks.get_mut(&block).and_then(|own| own.rot.as_mut());
            rot.into_iter().for_each(|rot| rot.stage = Stage::Settled);
        }
    }

    /// Nothing is called damage that is none.
    pub fn check_alarms(&mut self, alarms: &BlockSet) -> Result<()> {
        for block in alarms.runs().flat_map(BlockRange::blocks) {
            match self.blocks.get_mut(&block).and_then(|own| own.rot.as_mut()) {
                Some(Rot { stage: Stage::Listed(_) | Stage::Settled, .. }) => {}
                Some(rot) => {
                    rot.stage = Stage::Listed(false);
                    count(&mut self.counts, Count::ListedAsDamage);
                }
                None if self.doubts.traceless.contains(&block) => {
                    count(&mut self.counts, Count::TracelessTakenForDamage);
                }
                None => bail!("false alarm: {block:?} is sound"),
            }
        }
        Ok(())
    }

    /// No write is undone. `may_undo` allows for the traceless ones, after an ordered repair.
    pub fn check_disk(&mut self, held: impl Fn(Block) -> Sum, may_undo: bool) -> Result<()> {
        for (&block, expected) in &mut self.blocks {
            let held = held(block);
            if held == expected.right {
                expected.rot.take().inspect(|_| count(&mut self.counts, Count::Repaired));
            } else if expected.rot.is_none_or(|rot| rot.wrong != held) {
                let is_excused = may_undo && self.doubts.traceless.contains(&block);
                ensure!(is_excused, "a write was undone: {block:?} has lost its contents");
                count(&mut self.counts, Count::TracelessUndone);
                *expected = Expected { right: held, rot: None };
            }
        }
        Ok(())
    }

    /// No listed damage is forgotten. `is_stored` says whether the state folder has this list.
    pub fn check_list(&mut self, listed: &BlockSet, is_stored: bool) -> Result<()> {
        for (block, expected) in &mut self.blocks {
            if let Some(Rot { stage: Stage::Listed(was_stored), .. }) = &mut expected.rot {
                ensure!(listed.contains(*block), "listed damage was forgotten: {block:?}");
                *was_stored |= is_stored;
            }
        }
        Ok(())
    }

    /// A read gives what was written, or rot that is not listed. It fails only for damage.
    pub fn check_read(
        &self,
        blocks: BlockRange,
        data: Option<&[u8]>,
        listed: &BlockSet,
    ) -> Result<()> {
        let Some(data) = data else {
            let may_fail = |block| self.has_rot(block) || self.doubts.traceless.contains(&block);
            ensure!(blocks.blocks().any(may_fail), "false alarm: a read of {blocks:?} failed");
            return Ok(());
        };
        for (block, sum) in blocks.blocks().zip(Sum::of_each(data)) {
            let Expected { right, rot } = self.blocks[&block];
            let is_unknown = |rot: Rot| {
                rot.wrong == sum
                    && !(matches!(rot.stage, Stage::Listed(_)) && listed.contains(block))
            };
            ensure!(
                sum == right
                    || rot.is_some_and(is_unknown)
                    || self.doubts.traceless.contains(&block),
                "a read of {block:?} gave wrong bytes"
            );
        }
        Ok(())
    }

    /// After a complete pass, all rot in unchanged files has been reported, and doubt is over.
    pub fn check_pass(
        &mut self,
        files: &FileSystem,
        listed: &BlockSet,
        undecided: &BlockSet,
    ) -> Result<()> {
        for (&block, rot) in
            self.blocks.iter_mut().filter_map(|(at, own)| Some((at, own.rot.as_mut()?)))
        {
            let since = self.doubts.since.get(&block);
            let (stage, what) = match files.owner(block) {
                _ if matches!(rot.stage, Stage::Listed(_) | Stage::Settled) => continue,
                _ if listed.contains(block) => (Stage::Listed(false), Count::ListedAsDamage),
                _ if undecided.contains(block) => (Stage::Undecided, Count::ReportedUndecided),
                None => (Stage::Settled, Count::OverwrittenOrDeletedBeforeAScrub),
                Some(file) if since.is_some_and(|since| file.touched >= *since) => {
                    (Stage::Settled, Count::RotInAChangedFile)
                }
                Some(_) => bail!("rot in an unchanged file was not reported: {block:?}"),
            };
            if std::mem::replace(&mut rot.stage, stage) != stage {
                count(&mut self.counts, what);
            }
        }
        let is_open = |block: &Block| listed.contains(*block) || undecided.contains(*block);
        self.doubts.since.retain(|block, _| is_open(block));
        self.doubts.traceless.retain(is_open);
        Ok(())
    }
}
