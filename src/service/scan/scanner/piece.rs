//! A file, or a part of a large one, that is being put together in memory.

use std::ops::Range;

use crate::host::extents::Run;
use crate::protocol::stream::Placement;
use crate::service::scan::engines::{Case, Outcome};
use crate::units::BLOCK;

/// The most runs of one piece that the stream takes at once.
const RUN_LIMIT: usize = 4096;

pub struct Piece {
    /// The id of its file. None once that has been given up.
    pub file: Option<u64>,
    pub case: Case,
    /// Where the stream reads it. None if it is read in the ordinary way.
    pub runs: Option<Vec<Run>>,
    /// The bytes that the stream has yet to bring, or that ordinary reads have yet to cover.
    pub missing: u64,
    /// The progress that it has yet to make.
    pub worth: u64,
    /// Writes that are told after this mark came after it was mapped.
    pub mark: u64,
    pub outcome: Outcome,
    pub read_errors: u32,
    pub with_engines: bool,
    /// What the stream has brought, in offsets from the piece's start.
    pub received: Vec<Range<u64>>,
    /// Whether its reading is put off for lack of memory.
    pub is_suspended: bool,
}

impl Piece {
    pub fn range(&self) -> Range<u64> {
        self.case.offset..self.case.offset + self.case.slot.len
    }

    pub fn note_received(&mut self, range: Range<u64>) {
        self.missing = self.missing.saturating_sub(range.end - range.start);
        match self.received.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            _ => self.received.push(range),
        }
    }

    /// The memory that it is still to take without being asked again.
    pub fn to_come(&self) -> u64 {
        if self.runs.is_some() { self.missing } else { 0 }
    }

    /// The first `RUN_LIMIT` parts of its runs that have not been received.
    pub fn wanted(&mut self) -> Vec<Placement> {
        self.received.sort_unstable_by_key(|range| range.start);
        let (mut wanted, mut received) = (Vec::new(), self.received.iter().peekable());
        for run in self.runs.iter().flatten() {
            let start = run.offset - self.case.offset;
            let (mut at, end) = (start, start + run.len.0);
            while at < end {
                while received.next_if(|range| range.end <= at).is_some() {}
                let next = received.peek().map_or(end..end, |range| (*range).clone());
                if at < next.start {
                    let length = next.start.min(end) - at;
                    wanted.push(Placement { at, volume: run.at.0 + (at - start), length });
                }
                at = next.end;
            }
        }
        // Runs that share a unit of the stream must go together, or it would come with zeros in it.
        if wanted.len() > RUN_LIMIT {
            let cut = wanted[RUN_LIMIT].at - wanted[RUN_LIMIT].at % BLOCK.0;
            wanted.retain(|part| part.at < cut);
            wanted.iter_mut().for_each(|part| part.length = part.length.min(cut - part.at));
        }
        wanted
    }
}
