//! The summaries of the latest segments, which saves the cleaner reading them.
//!
//! They are checked against the segment's digest like any other, so one that is out of date does
//! no harm.

use std::collections::VecDeque;

use super::layout::Segment;
use crate::units::Size;

/// About a gigabyte of the log.
const MOST: Size = Size::mib(4);

#[derive(Default)]
pub struct Summaries(VecDeque<(Segment, Box<[u8]>)>);

impl Summaries {
    pub fn add(&mut self, segment: Segment, summary: &[u8]) {
        self.0.truncate(MOST.as_usize() / summary.len() - 1);
        self.0.push_front((segment, summary.into()));
    }

    pub fn get(&self, segment: Segment) -> Option<&[u8]> {
        self.0.iter().find(|(own, _)| *own == segment).map(|(_, summary)| &**summary)
    }
}
