//! What a stream holds for its reader.

use std::ops::Range;

use bytes::Bytes;

use super::message::{Content, Delivery};
use crate::drive::Buffer;
use crate::sched::Source;
use crate::task::Tally;
use crate::units::{BLOCK, BlockRange, BlockSet, Size};

/// Reading pauses while this much waits.
const FULL: Size = Size::mib(8);
/// What a delivery counts for besides its data.
const OVERHEAD: Size = Size(128);
/// Zeros take no memory, but a reader may have to write them out. 1 GiB of them fills the outbox.
const ZEROS_PER_BYTE: u64 = 128;
/// The most runs of written blocks that are remembered.
const WRITTEN_RUNS: usize = 1 << 16;

/// A copy of `content` that pins no larger buffer, and is aligned for direct I/O if it is long.
pub fn detached(content: &Content) -> Content {
    match content {
        Content::Data(data) if Size::of(data) < BLOCK => {
            Content::Data(Bytes::copy_from_slice(data))
        }
        Content::Data(data) => Content::Data(Buffer::copy_of(data).freeze()),
        other => other.clone(),
    }
}

#[derive(Debug, Default)]
pub struct Outbox {
    deliveries: Vec<Delivery>,
    held: Size,
    pub tally: Tally,
    written: BlockSet,
    /// No fewer than the runs in `written`.
    written_runs: usize,
    overflowed: bool,
}

impl Outbox {
    pub fn is_empty(&self) -> bool {
        self.deliveries.is_empty()
    }

    /// The share of its room that is taken.
    pub fn fullness(&self) -> f64 {
        self.held / FULL
    }

    pub fn push(&mut self, delivery: Delivery) {
        self.held += OVERHEAD;
        match &delivery {
            Delivery::Units { content, source, .. } => self.count(content, *source),
            Delivery::Written(ranges) => self.held += Size(size_of_val(&ranges[..]) as u64),
            _ => {}
        }
        self.deliveries.push(delivery);
    }

    fn count(&mut self, content: &Content, source: Option<Source>) {
        self.held += match content {
            Content::Data(data) => Size::of(data),
            other => Size(other.len() / ZEROS_PER_BYTE),
        };
        let tally = &mut self.tally;
        *match (content, source) {
            (Content::Unreadable(_), _) => &mut tally.unreadable,
            (_, Some(Source::Gap)) => &mut tally.gap,
            (_, Some(Source::Idle)) => &mut tally.idle,
            (_, Some(Source::Shared)) => &mut tally.shared,
            (_, Some(Source::Forced)) => &mut tally.forced,
            (_, None) => return,
        } += Size(content.len());
    }

    /// The ranges of the units that wait.
    pub fn units(&self) -> impl Iterator<Item = Range<u64>> {
        self.deliveries.iter().filter_map(|delivery| match delivery {
            Delivery::Units { offset, content, .. } => Some(*offset..offset + content.len()),
            _ => None,
        })
    }

    pub fn has_writes(&self) -> bool {
        self.overflowed || !self.written.is_empty()
    }

    pub fn note_written(&mut self, blocks: BlockRange) {
        if self.overflowed {
            return;
        }
        let joins =
            self.written.overlaps(BlockRange::new(blocks.start.minus(1), blocks.end.plus(1)));
        self.written_runs += usize::from(!joins);
        self.written.insert(blocks);
        if self.written_runs > WRITTEN_RUNS {
            (self.written, self.overflowed) = (BlockSet::default(), true);
        }
    }

    /// Puts what has been written in line.
    pub fn tell_writes(&mut self) {
        let written = std::mem::take(&mut self.written);
        self.written_runs = 0;
        if std::mem::take(&mut self.overflowed) || (!written.is_empty() && self.fullness() > 4.0) {
            self.push(Delivery::Overflowed);
        } else if !written.is_empty() {
            let bytes = |run: BlockRange| run.start.offset().0..run.end.offset().0;
            self.push(Delivery::Written(written.runs().map(bytes).collect()));
        }
    }

    pub fn take(&mut self) -> Vec<Delivery> {
        self.tell_writes();
        self.held = Size::ZERO;
        std::mem::take(&mut self.deliveries)
    }
}
