//! The groups whose parity waits to be made, and how long they have waited.

use std::collections::VecDeque;

use roaring::RoaringBitmap;

use super::layout::Group;
use crate::units::{Span, Time};

/// A group's parity is made this long after its first write, so that one pass serves many.
pub const SETTLING: Span = Span::secs(1);
/// Beyond this many written groups, the rest join the backlog and lose their own times.
const WRITTEN_LIMIT: usize = 1 << 15;

#[derive(Debug, Default)]
pub struct StaleGroups {
    /// Oldest first.
    written: VecDeque<(Group, Time)>,
    listed: RoaringBitmap,
    /// Groups that were learnt, or were stale at the mount. They are taken in address order.
    backlog: RoaringBitmap,
    backlog_since: Time,
    cursor: u32,
}

impl StaleGroups {
    pub fn add_written(&mut self, group: Group, now: Time) {
        if self.listed.contains(group.0) {
        } else if self.written.len() < WRITTEN_LIMIT {
            self.listed.insert(group.0);
            self.written.push_back((group, now));
        } else {
            self.add_backlog(group, now);
        }
    }

    pub fn add_backlog(&mut self, group: Group, since: Time) {
        self.backlog_since =
            if self.backlog.is_empty() { since } else { self.backlog_since.min(since) };
        self.backlog.insert(group.0);
    }

    /// When the oldest written group was written.
    pub fn first_written(&self) -> Option<Time> {
        self.written.front().map(|(_, since)| *since)
    }

    /// The oldest written group, if it was written by `latest`.
    pub fn take_written(&mut self, latest: Time) -> Option<(Group, Time)> {
        self.first_written().filter(|since| *since <= latest)?;
        self.written.pop_front().inspect(|(group, _)| _ = self.listed.remove(group.0))
    }

    pub fn take_backlog(&mut self) -> Option<(Group, Time)> {
        self.cursor = self.backlog.range(self.cursor..).next().or(self.backlog.min())?;
        self.backlog.remove(self.cursor);
        Some((Group(self.cursor), self.backlog_since))
    }

    pub fn oldest(&self) -> Option<Time> {
        let backlog = (!self.backlog.is_empty()).then_some(self.backlog_since);
        self.first_written().into_iter().chain(backlog).min()
    }
}
