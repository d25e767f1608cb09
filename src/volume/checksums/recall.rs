//! What one mount hands on to the next about damage, beside the list of it.

use serde::{Deserialize, Serialize};

use super::{Guard, Sum};
use crate::units::{Block, BlockRange};

/// At a mount, up to this many blocks of known damage are looked at again at once.
const RECALLED_BLOCKS: u64 = 4096;
const SUSPECT_RUNS: usize = 4096;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recollection {
    /// The checksums of what mismatched blocks hold.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    wrong_sums: Vec<(Block, Sum)>,
    /// Blocks that the scrub has counted as done, but that wait for a second look.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    suspects: Vec<BlockRange>,
}

impl Guard {
    pub fn recollection(&self) -> Recollection {
        let suspects = self.mends.suspects().take(SUSPECT_RUNS).collect();
        Recollection { wrong_sums: self.flaws.wrong_sums(), suspects }
    }

    /// Takes up the damage of earlier mounts.
    pub fn recall(
        &mut self,
        mismatched: &[BlockRange],
        unreadable: &[BlockRange],
        rest: Recollection,
    ) {
        self.flaws.recall(mismatched.iter().copied(), &rest.wrong_sums);
        unreadable.iter().for_each(|run| _ = self.flaws.unreadable.insert(*run));
        rest.suspects.iter().for_each(|run| self.mends.ask(run.intersect(self.layout.disk())));
        // Its right contents are best worked out before a write makes the parity stale.
        if mismatched.iter().map(|run| run.count()).sum::<u64>() <= RECALLED_BLOCKS {
            mismatched.iter().for_each(|run| self.mends.ask(*run));
        }
    }
}
