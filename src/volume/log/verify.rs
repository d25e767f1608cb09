//! Checks what the scrub reads, in any order, with eight bytes for each segment.
//!
//! Blocks add up to their segment's digests, so a sound segment costs no further reading, and one
//! whose sum is wrong is mended. One whose sum cannot be had, because it was being filled, is
//! *audited*: read again in the background, and added up as far as it goes.

use std::collections::{BTreeMap, BTreeSet};

use roaring::RoaringBitmap;

use super::layout::Segment;
use super::record::{BLOCK_LEN, checksum, digest, digest_term};
use super::restore::Proper;
use super::space::{Failing, State};
use super::{Errand, Log};
use crate::units::{Block, BlockRange};

const AUDITS_AT_ONCE: usize = 16;
/// In place of a count: the pass has no more to learn from this segment's blocks.
const SETTLED: u32 = u32::MAX;

struct Audit {
    /// What the missing blocks should add up to.
    sum: u32,
    missing: BTreeSet<Block>,
}

#[derive(Default)]
pub struct Verifier {
    /// For each segment, how many blocks the pass has brought and the sum of their terms.
    sums: Vec<[u32; 2]>,
    due: RoaringBitmap,
    audits: BTreeMap<Segment, Audit>,
}

impl Verifier {
    /// What the pass has seen of `segment` is about to be overwritten.
    pub fn note_reuse(&mut self, segment: Segment) {
        if let Some([count, _]) = self.sums.get_mut(segment.0 as usize)
            && *count > 0
        {
            *count = SETTLED;
        }
    }
}

impl Log {
    /// Forgets the sums and audits of a pass.
    pub fn reset_scrub(&mut self) {
        let audited: Vec<_> = self.verifier.audits.keys().copied().collect();
        audited.into_iter().for_each(|segment| self.drop_audit(segment));
        (self.verifier.sums, self.verifier.due) = Default::default();
    }

    /// The whole of the segment that holds `block`, if that has anything to verify. Sums are not
    /// saved, so a pass that goes on in a new mount must read all of a segment that it had begun.
    pub fn verified_with(&self, block: Block) -> Option<BlockRange> {
        let (segment, _) = self.layout.locate(block)?;
        (self.map.tables.live(segment) > 0).then(|| self.layout.whole(segment))
    }

    /// Takes blocks that the scrub has read.
    pub fn scrubbed(&mut self, blocks: BlockRange, data: &[u8]) {
        if self.verifier.sums.is_empty() {
            self.verifier.sums = vec![[0; 2]; self.layout.segments as usize];
        }
        for (block, bytes) in blocks.blocks().zip(data.chunks_exact(BLOCK_LEN)) {
            let located = self.layout.locate(block);
            if located.is_none_or(|(segment, _)| !self.space.state(segment).is_filled()) {
                self.verify_alone(block, bytes);
            }
            let Some((segment, place)) = located else { continue };
            let [count, sum] = &mut self.verifier.sums[segment.0 as usize];
            let (state, usage) = (self.space.state(segment), self.map.tables.usage(segment));
            if *count == SETTLED {
                continue;
            } else if state == State::Open {
                self.verifier.due.insert(segment.0);
            } else if usage.live > 0 {
                *sum = sum.wrapping_add(digest_term(place, checksum(bytes)));
                *count += 1;
                if u64::from(*count) < self.layout.superblock.segment_blocks {
                    continue;
                } else if *sum != usage.whole_digest() {
                    self.mender.order(segment);
                } else {
                    self.note_sound(segment);
                }
            }
            self.verifier.sums[segment.0 as usize][0] = SETTLED;
        }
    }

    /// Checks a block that is no part of a segment's sum.
    fn verify_alone(&mut self, block: Block, bytes: &[u8]) {
        let is_good = match self.proper(block) {
            Proper::Anything | Proper::Foreign => true,
            Proper::Bytes(proper) => proper == bytes,
            Proper::Twin(_, sum) => checksum(bytes) == sum,
            Proper::InSegment(_) | Proper::NotYetKnown => return,
        };
        if is_good {
            self.note_good(block);
        } else {
            self.findings.note_flaw(block, true);
            self.restorer.order(block);
        }
    }

    /// Takes back what a fault that has passed had led to.
    pub(super) fn note_good(&mut self, block: Block) {
        self.findings.note_repaired(block);
        if let Some((page, slot)) = self.layout.page_in(block)
            && self.map.tables.reference(page).slot() == Some(slot)
        {
            self.paging.broken.remove(&page);
        } else if let Some((segment, _)) = self.layout.locate(block)
            && self.space.state(segment) == State::Shunned(Failing::Reads)
            && self.findings.flawed_in(self.layout.whole(segment)).is_empty()
        {
            self.space.set(segment, State::Free);
        }
    }

    /// The sum may have been gathered over weeks, so it says nothing of damage found meanwhile.
    fn note_sound(&mut self, segment: Segment) {
        if self.space.state(segment) == State::Stuck
            || !self.findings.flawed_in(self.layout.whole(segment)).is_empty()
        {
            self.mender.order(segment);
        }
    }

    /// The scrub has read all that it can. Sums are short where it met an unreadable block.
    pub fn finish_scrub(&mut self) {
        for (segment, [count, _]) in (0..).zip(std::mem::take(&mut self.verifier.sums)) {
            if count != 0 && count != SETTLED {
                self.verifier.due.insert(segment);
            }
        }
    }

    /// Whether anything that the scrub has read is still in doubt, or being put right.
    pub fn is_verifying(&self) -> bool {
        !(self.verifier.due.is_empty() && self.verifier.audits.is_empty()) || self.is_repairing()
    }

    /// Whether any damage is being looked into or put right.
    pub fn is_repairing(&self) -> bool {
        let writes = self.checkpoint_wanted
            || !self.after_checkpoint.is_empty()
            || self.cleaner.victims.values().any(|victim| victim.condemned);
        self.mender.is_busy()
            || self.census.is_busy()
            || self.restorer.is_busy()
            || self.findings.suspects() > 0
            || (writes && self.failure.is_none())
    }

    pub(super) fn advance_audits(&mut self) {
        while self.verifier.audits.len() < AUDITS_AT_ONCE
            && let Some(segment) = self.verifier.due.min().map(Segment)
        {
            let (mut blocks, buffered) = (self.layout.whole(segment), self.first_buffered(segment));
            let mut sum = self.map.tables.usage(segment).whole_digest();
            if let Some(stream) = self.stream_in(segment) {
                blocks.end = buffered.unwrap_or(blocks.start.plus(stream.sealed() as u64));
                let index = stream.filling.index.iter().take(blocks.count() as usize);
                sum = digest(0, index.map(|written| written.checksum));
            } else if buffered.is_some() && self.failure.is_none() {
                return;
            }
            self.verifier.due.remove(segment.0);
            if buffered.is_some() && self.failure.is_some() {
                self.mender.order(segment);
            } else if !blocks.is_empty() && self.map.tables.live(segment) > 0 {
                let missing = blocks.blocks().collect();
                self.verifier.audits.insert(segment, Audit { sum, missing });
                self.errands.push(Errand::Audit(blocks));
            }
        }
    }

    pub(super) fn drop_audit(&mut self, segment: Segment) {
        self.verifier.due.remove(segment.0);
        if self.verifier.audits.remove(&segment).is_some() {
            self.errands.push(Errand::DropAudit(self.layout.whole(segment)));
        }
    }

    /// Takes blocks that were read for an audit, or could not be if there is no data.
    pub(super) fn take_for_audit(&mut self, blocks: BlockRange, data: Option<&[u8]>) {
        for (at, block) in (0..).step_by(BLOCK_LEN).zip(blocks.blocks()) {
            let Some((segment, place)) = self.layout.locate(block) else { continue };
            let Some(audit) = self.verifier.audits.get_mut(&segment) else { continue };
            if let (true, Some(data)) = (audit.missing.remove(&block), data) {
                let term = digest_term(place, checksum(&data[at..][..BLOCK_LEN]));
                audit.sum = audit.sum.wrapping_sub(term);
            }
            if audit.missing.is_empty() {
                if audit.sum != 0 {
                    self.mender.order(segment);
                }
                self.verifier.audits.remove(&segment);
            }
        }
    }
}
