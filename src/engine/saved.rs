//! What an engine needs kept between mounts, handed out as it changes.

use serde::{Deserialize, Serialize};

use super::Engine;
use crate::task::{Damage, ScrubRecord};
use crate::units::{BlockRange, BlockSet};
use crate::volume::checksums::Recollection;

/// With more separate ranges than this since the last save, the whole set is saved instead.
const DONE_LIMIT: usize = 1 << 17;

/// Everything but the blocks that the scrub has yet to read.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub scrub: ScrubRecord,
    pub damage: Vec<Damage>,
    #[serde(flatten)]
    pub recollection: Recollection,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Saved {
    pub record: Record,
    pub remaining: BlockSet,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Progress {
    /// The blocks that remain. An engine's first save is one of these.
    Whole(BlockSet),
    /// Blocks that no longer remain.
    Done(Vec<BlockRange>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Save {
    pub record: Record,
    pub progress: Progress,
}

#[derive(Debug, Default)]
pub struct Unsaved {
    changed: bool,
    /// None when only the whole set will do.
    done: Option<Vec<BlockRange>>,
}

impl Unsaved {
    pub fn note_record(&mut self) {
        self.changed = true;
    }

    pub fn note_everything(&mut self) {
        *self = Self { changed: true, done: None };
    }

    pub fn note_done(&mut self, blocks: BlockRange) {
        self.changed = true;
        let Some(done) = &mut self.done else { return };
        match done.last_mut() {
            Some(last) if last.end == blocks.start => last.end = blocks.end,
            _ => done.push(blocks),
        }
        self.done.take_if(|done| done.len() > DONE_LIMIT);
    }
}

impl Engine {
    /// What has changed since the last call. With `whole` there is always a save, of the whole set.
    pub fn take_save(&mut self, whole: bool) -> Option<Save> {
        if !std::mem::take(&mut self.unsaved.changed) && !whole {
            return None;
        }
        let remaining = || self.scheduler.tasks.wanted(self.scrub.id).cloned().unwrap_or_default();
        let done = self.unsaved.done.replace(Vec::new()).filter(|_| !whole);
        Some(Save {
            record: Record {
                scrub: *self.scrub.record(),
                damage: self.damage.list().collect(),
                recollection: self.recollection(),
            },
            progress: done.map_or_else(|| Progress::Whole(remaining()), Progress::Done),
        })
    }
}
