//! Checks what the scrub reads, in any order, with eight bytes for each segment.
//!
//! Blocks add up to their segment's digests, so a sound segment costs no further reading, and one
//! whose sum is wrong is repaired. One whose sum cannot be had, because it was being filled, is
//! *audited*: read again in the background, and added up as far as it goes.

use std::collections::{BTreeMap, BTreeSet};

use roaring::RoaringBitmap;

use super::commands::Call;
use super::layout::Segment;
use super::record::{BLOCK_LEN, checksum, digest, digest_term};
use super::repair::{Proper, Repairer, note_good, proper};
use super::space::State;
use super::store::Store;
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

    /// Forgets the sums and audits of a pass.
    pub fn reset(&mut self, store: &mut Store) {
        let audited: Vec<_> = self.audits.keys().copied().collect();
        audited.into_iter().for_each(|segment| self.drop_audit(segment, store));
        (self.sums, self.due) = Default::default();
    }

    /// Takes blocks that the scrub has read.
    pub fn scrubbed(
        &mut self,
        blocks: BlockRange,
        data: &[u8],
        store: &mut Store,
        repairer: &mut Repairer,
    ) {
        if self.sums.is_empty() {
            self.sums = vec![[0; 2]; store.layout.segments as usize];
        }
        for (block, bytes) in blocks.blocks().zip(data.chunks_exact(BLOCK_LEN)) {
            let located = store.layout.locate(block);
            if located.is_none_or(|(segment, _)| !store.space.state(segment).is_filled()) {
                verify_alone(block, bytes, store, repairer);
            }
            let Some((segment, place)) = located else { continue };
            let [count, sum] = &mut self.sums[segment.0 as usize];
            let (state, usage) = (store.space.state(segment), store.map.usage(segment));
            if *count == SETTLED {
                continue;
            } else if state == State::Open {
                self.due.insert(segment.0);
            } else if usage.live > 0 {
                *sum = sum.wrapping_add(digest_term(place, checksum(bytes)));
                *count += 1;
                if u64::from(*count) < store.layout.superblock.segment_blocks {
                    continue;
                }
                // The sum may have taken weeks to gather, and says nothing of damage found since.
                if *sum != usage.whole_digest()
                    || state == State::Stuck
                    || !store.findings.flawed_in(store.layout.whole(segment)).is_empty()
                {
                    repairer.order(segment);
                }
            }
            self.sums[segment.0 as usize][0] = SETTLED;
        }
    }

    /// The scrub has read all that it can. Sums are short where it met an unreadable block.
    pub fn finish(&mut self) {
        for (segment, [count, _]) in (0..).zip(std::mem::take(&mut self.sums)) {
            if count != 0 && count != SETTLED {
                self.due.insert(segment);
            }
        }
    }

    pub fn is_auditing(&self) -> bool {
        !(self.due.is_empty() && self.audits.is_empty())
    }

    pub fn advance(&mut self, store: &mut Store, repairer: &mut Repairer) {
        while self.audits.len() < AUDITS_AT_ONCE
            && let Some(segment) = self.due.min().map(Segment)
        {
            let (mut blocks, buffered) =
                (store.layout.whole(segment), store.writer.first_buffered(segment));
            let mut sum = store.map.usage(segment).whole_digest();
            if let Some(open) = store.writer.open_in(segment) {
                blocks.end = buffered.unwrap_or(blocks.start.plus(open.sealed().len() as u64));
                let index = open.sealed().iter().take(blocks.count() as usize);
                sum = digest(0, index.map(|written| written.checksum));
            } else if buffered.is_some() && store.commands.may_write() {
                return;
            }
            self.due.remove(segment.0);
            if buffered.is_some() && !store.commands.may_write() {
                repairer.order(segment);
            } else if !blocks.is_empty() && store.map.live(segment) > 0 {
                let missing = blocks.blocks().collect();
                self.audits.insert(segment, Audit { sum, missing });
                store.commands.call(Call::Audit(blocks));
            }
        }
    }

    pub fn drop_audit(&mut self, segment: Segment, store: &mut Store) {
        self.due.remove(segment.0);
        if self.audits.remove(&segment).is_some() {
            store.commands.call(Call::DropAudit(store.layout.whole(segment)));
        }
    }

    /// Takes blocks that were read for an audit, or could not be if there is no data.
    pub fn take_for_audit(
        &mut self,
        blocks: BlockRange,
        data: Option<&[u8]>,
        store: &Store,
        repairer: &mut Repairer,
    ) {
        for (at, block) in (0..).step_by(BLOCK_LEN).zip(blocks.blocks()) {
            let Some((segment, place)) = store.layout.locate(block) else { continue };
            let Some(audit) = self.audits.get_mut(&segment) else { continue };
            if let (true, Some(data)) = (audit.missing.remove(&block), data) {
                let term = digest_term(place, checksum(&data[at..][..BLOCK_LEN]));
                audit.sum = audit.sum.wrapping_sub(term);
            }
            if audit.missing.is_empty() {
                if audit.sum != 0 {
                    repairer.order(segment);
                }
                self.audits.remove(&segment);
            }
        }
    }
}

/// Checks a block that is no part of a segment's sum.
fn verify_alone(block: Block, bytes: &[u8], store: &mut Store, repairer: &mut Repairer) {
    let is_good = match proper(block, store) {
        Proper::Anything | Proper::Foreign => true,
        Proper::Bytes(proper) => proper == bytes,
        Proper::Twin(_, sum) => checksum(bytes) == sum,
        Proper::InSegment(_) | Proper::NotYetKnown => return,
    };
    if is_good {
        note_good(block, store);
    } else {
        store.findings.note_flaw(block, true);
        repairer.order_block(block);
    }
}
