//! What the tasks need kept between mounts, handed out as it changes.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Damage, PassRecord};
use crate::units::{BlockRange, BlockSet};
use crate::volume::checksums::Recollection;

/// Everything but the blocks that the scrub has yet to read.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub scrub: PassRecord,
    pub damage: Vec<Damage>,
    #[serde(flatten)]
    pub marks: DamageMarks,
    #[serde(flatten)]
    pub recollection: Recollection,
    /// The passes of any other task, by its name, and the blocks that it has yet to read.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub tasks: BTreeMap<String, (PassRecord, Vec<BlockRange>)>,
}

/// What is on record beside the list of damage.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct DamageMarks {
    /// Failed reads that have yet to be narrowed down.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub unconfirmed: Vec<BlockRange>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub accepted: Vec<BlockRange>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub slow: Vec<BlockRange>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub refreshed: Vec<BlockRange>,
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
