//! The foreground requests that have not been answered, and how far each has got.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use rustix::io::Errno;
use smallvec::SmallVec;

use super::fingerprint::{Print, WITNESSES};
use super::layout::{Group, PAGE};
use super::mends::Contents;
use crate::device::Outcome;
use crate::sched::{BlockSet, Scheduler};
use crate::units::{Block, BlockRange, Extent, Size, Span, Time};
use crate::volume::{Request, RequestId};

/// Waits are charged up to this share of the response times, saved up to this much. More would
/// let a slow state folder starve the parity and the scrub.
const CHARGED: (f64, Span) = (0.02, Span::millis(50));

/// A verified read of whole blocks: of all of a read's, or of one that a write covers in part.
#[derive(Debug)]
pub struct Look {
    pub blocks: BlockRange,
    pub sight: Sight,
}

#[derive(Debug)]
pub enum Sight {
    Reading,
    /// It waits for the checksums.
    Read(Outcome),
    /// It waits for a mend to say what these blocks hold.
    Mending(Vec<u8>, BlockSet),
    Seen(Contents),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Queued,
    Looking,
    Marking,
    Sent,
}

#[derive(Debug)]
pub struct Access {
    pub id: RequestId,
    pub request: Request,
    pub extent: Extent,
    pub stage: Stage,
    pub looks: SmallVec<[Look; 1]>,
    /// Since when it has waited for the state folder.
    pub held_since: Option<Time>,
    /// When it arrived, less the time that it has waited so.
    pub began: Time,
}

impl Access {
    pub fn blocks(&self) -> BlockRange {
        self.extent.touched_blocks()
    }

    pub fn is_read(&self) -> bool {
        matches!(self.request, Request::Read { .. })
    }

    /// `old`, which is the contents of `block`, with this write's bytes over it.
    pub fn over(&self, block: Block, old: &[u8]) -> Vec<u8> {
        let whole = Extent::new(block.offset(), Size::of(old));
        let part =
            Extent::between(whole.start.max(self.extent.start), whole.end().min(self.extent.end()));
        let mut new = old.to_vec();
        match &self.request {
            Request::Write { data, .. } => {
                new[whole.index_of(part)].copy_from_slice(&data[self.extent.index_of(part)])
            }
            _ => new[whole.index_of(part)].fill(0),
        }
        new
    }

    /// The prints that the disk will bear after this write.
    pub fn prints(&self) -> Vec<Print> {
        let print = |block: Block| {
            let old = match self.looks.iter().find(|look| look.blocks.contains(block)) {
                Some(Look { sight: Sight::Seen(contents), .. }) => contents.bytes()?,
                _ => &[0; PAGE][..],
            };
            Print::of(block, &self.over(block, old))
        };
        WITNESSES
            .into_iter()
            .filter(|block| self.blocks().contains(*block))
            .filter_map(print)
            .collect()
    }
}

#[derive(Debug, Default)]
pub struct Accesses {
    /// By order of arrival.
    pub all: BTreeMap<u64, Access>,
    pub arrivals: u64,
    /// Those that are not just waiting for the disk.
    pub waiting: BTreeSet<u64>,
    /// How much waiting may yet be charged to the background's budget.
    chargeable: Span,
    last_answer: Time,
}

impl Accesses {
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// Whether the foreground has left the disk alone for a while.
    pub fn have_paused(&self, now: Time) -> bool {
        self.is_empty() && now - self.last_answer > Span::millis(100)
    }

    /// The groups of each write that is on its way to the disk.
    pub fn changing(&self) -> impl Iterator<Item = Range<u32>> {
        let sent = self.all.values().filter(|access| access.stage == Stage::Sent);
        sent.map(|access| Group::span(access.blocks()))
    }

    /// Time spent waiting for the state folder comes out of the background's budget.
    pub fn hold(&mut self, now: Time, access: &mut Access, is_held: bool, to: &mut Scheduler) {
        if is_held {
            access.held_since.get_or_insert(now);
        } else if let Some(since) = access.held_since.take() {
            let charge = self.chargeable.min(now - since);
            to.charge_delay(charge);
            self.chargeable -= charge;
            access.began += now - since;
        }
    }

    pub fn note_answered(&mut self, now: Time, access: &Access) {
        self.last_answer = now;
        self.chargeable = (self.chargeable + (now - access.began) * CHARGED.0).min(CHARGED.1);
    }

    pub fn wait_for_marks(&self) -> bool {
        self.waiting.iter().any(|key| self.all[key].stage == Stage::Marking)
    }

    /// Hands out what a mend has found.
    pub fn learn(&mut self, found: &BTreeMap<Block, Contents>) {
        let unsent = self.all.values_mut().filter(|access| access.stage != Stage::Sent);
        for Look { blocks, sight } in unsent.flat_map(|access| &mut access.looks) {
            for (&block, contents) in found.range(blocks.start..blocks.end) {
                match (&mut *sight, contents) {
                    (Sight::Mending(..) | Sight::Seen(_), _) if blocks.count() == 1 => {
                        *sight = Sight::Seen(contents.clone());
                    }
                    (Sight::Mending(buffer, awaited), Contents::Good(bytes)) => {
                        let start = (block.offset() - blocks.start.offset()).as_usize();
                        buffer[start..][..bytes.len()].copy_from_slice(bytes);
                        awaited.remove(BlockRange::at(block, 1));
                        if awaited.is_empty() {
                            *sight = Sight::Seen(Contents::Good(std::mem::take(buffer).into()));
                        }
                    }
                    (Sight::Mending(..), _) => {
                        *sight = Sight::Seen(Contents::Unreadable(Errno::IO))
                    }
                    _ => {}
                }
            }
        }
    }
}
