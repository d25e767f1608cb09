//! The writes that the streams have yet to hear of.

use std::collections::HashMap;
use std::ops::Range;

use super::{Content, blocks_of, bytes_of};
use crate::units::BlockRange;
use crate::volume::RequestId;

/// A write or a zeroing.
#[derive(Debug)]
pub struct Change {
    pub range: Range<u64>,
    /// What the range holds afterwards, if a copy wants to know and that is certain.
    pub content: Option<Content>,
}

#[derive(Debug, Default)]
pub struct Changes {
    outstanding: HashMap<RequestId, Change>,
    ended: Vec<Change>,
}

impl Changes {
    pub fn begin(&mut self, id: RequestId, mut change: Change) {
        if change.content.is_some() {
            // Writes that are outstanding together may land in either order.
            let Range { start, end } = change.range;
            for other in self.outstanding.values_mut() {
                if other.range.start < end && start < other.range.end {
                    (other.content, change.content) = (None, None);
                }
            }
        }
        self.outstanding.insert(id, change);
    }

    /// Keeps the change for `take_ended` only if it `is_watched`.
    pub fn end(&mut self, id: RequestId, failed: bool, is_watched: bool) {
        if let Some(mut change) = self.outstanding.remove(&id).filter(|_| is_watched) {
            // A write that failed may have happened in part.
            change.content.take_if(|_| failed);
            self.ended.push(change);
        }
    }

    /// Adds a change that no request made.
    pub fn add(&mut self, blocks: BlockRange) {
        self.ended.push(Change { range: bytes_of(blocks), content: None });
    }

    /// Has the outstanding writes read back, rather than passed on.
    pub fn forget_contents(&mut self) {
        self.outstanding.values_mut().for_each(|change| change.content = None);
    }

    pub fn outstanding(&self) -> impl Iterator<Item = BlockRange> {
        self.outstanding.values().map(|change| blocks_of(&change.range))
    }

    pub fn has_ended(&self) -> bool {
        !self.ended.is_empty()
    }

    pub fn take_ended(&mut self) -> impl Iterator<Item = Change> {
        self.ended.drain(..)
    }
}
