//! Checks what the scrub reads, in any order, with eight bytes for each segment.
//!
//! Blocks add up to their segment's digest, so a sound segment costs no further reading. One
//! whose sum is wrong, or cannot be had, is *audited*: read again and compared with its summary
//! block by block. Only a bad block that the map still names is damage.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crc32c::crc32c;
use roaring::RoaringBitmap;

use super::layout::{Page, Segment, VolumeBlock};
use super::record::{BLOCK_LEN, Written, decode_summary, digest_term};
use super::space::State;
use super::{Errand, Log};
use crate::units::{Block, BlockRange};

const AUDITS_AT_ONCE: usize = 16;
/// The most bad blocks that are followed until they are cured, and that wait for the map.
const MISMATCH_LIMIT: usize = 1 << 18;
/// In place of a count: the pass has no more to learn from this segment's blocks.
const SETTLED: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    Mismatch(Block),
    /// A block that mismatched has read well, been written afresh, or is no longer needed.
    Cured(Block),
}

struct Audit {
    /// An open segment's is known from the start.
    index: Option<Vec<Written>>,
    summary: Vec<u8>,
    /// Of each block read.
    checksums: BTreeMap<Block, u32>,
    missing: BTreeSet<Block>,
}

#[derive(Default)]
pub struct Verifier {
    /// For each segment, how many blocks the pass has brought and the sum of their terms.
    sums: Vec<[u32; 2]>,
    due: RoaringBitmap,
    audits: BTreeMap<Segment, Audit>,
    /// Bad blocks that may be dead, each with the block of the volume that it was written as.
    suspects: BTreeSet<(VolumeBlock, Block)>,
    pub mismatched: BTreeSet<Block>,
    /// Bad copies of pages, which a checkpoint will replace.
    bad_pages: BTreeSet<(Page, Block)>,
    pub findings: VecDeque<Finding>,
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

    pub fn awaits_checkpoint(&self) -> bool {
        !self.bad_pages.is_empty()
    }
}

impl Log {
    /// Forgets the sums and audits of a pass.
    pub fn reset_scrub(&mut self) {
        let audited: Vec<_> = self.verifier.audits.keys().copied().collect();
        audited.into_iter().for_each(|segment| self.drop_audit(segment));
        (self.verifier.sums, self.verifier.due) = Default::default();
    }

    /// Takes blocks that the scrub has read.
    pub fn scrubbed(&mut self, blocks: BlockRange, data: &[u8]) {
        if self.verifier.sums.is_empty() {
            self.verifier.sums = vec![[0; 2]; self.layout.segments as usize];
        }
        let whole = (self.layout.payload + self.layout.summary_blocks) as u32;
        for (block, bytes) in blocks.blocks().zip(data.chunks_exact(BLOCK_LEN)) {
            let Some((segment, place)) = self.layout.locate(block) else {
                self.verify_page(block, bytes);
                continue;
            };
            let [count, sum] = &mut self.verifier.sums[segment.0 as usize];
            if *count == SETTLED || place >= whole.into() {
                continue;
            }
            let state = self.space.state(segment);
            if matches!(state, State::Closed | State::Victim | State::Stuck) {
                *sum = sum.wrapping_add(digest_term(place, crc32c(bytes)));
                *count += 1;
                if *count < whole {
                    continue;
                }
            }
            *count = SETTLED;
            let usage = self.map.tables.usage(segment);
            if state == State::Open || (usage.live > 0 && *sum != usage.digest) {
                self.verifier.due.insert(segment.0);
            } else if usage.live > 0 {
                let contents = self.layout.contents(segment);
                let cured = self.verifier.mismatched.range(contents.start..contents.end);
                cured
                    .copied()
                    .collect::<Vec<_>>()
                    .into_iter()
                    .for_each(|own| self.note_harmless(own));
            }
        }
    }

    /// The scrub has read all that it can. Sums are short where it met an unreadable block, or
    /// began under an earlier mount.
    pub fn finish_scrub(&mut self) {
        for (segment, [count, _]) in (0..).zip(std::mem::take(&mut self.verifier.sums)) {
            if count != 0 && count != SETTLED {
                self.verifier.due.insert(segment);
            }
        }
    }

    /// Whether anything that the scrub has read is still in doubt.
    pub fn is_verifying(&self) -> bool {
        let verifier = &self.verifier;
        let renewing =
            self.failure.is_none() && self.checkpoint.is_some() && verifier.awaits_checkpoint();
        renewing
            || !(verifier.due.is_empty()
                && verifier.audits.is_empty()
                && verifier.suspects.is_empty())
    }

    fn verify_page(&mut self, block: Block, bytes: &[u8]) {
        let Some((page, slot)) = self.layout.page_in(block) else { return };
        let reference = self.map.tables.reference(page);
        if reference.slot() != Some(slot)
            || self.map.frozen.contains_key(&page)
            || reference.matches(bytes)
        {
            self.note_harmless(block);
        } else {
            self.note_bad_page(page, block);
            self.renew_page(page);
        }
    }

    pub(super) fn note_bad_page(&mut self, page: Page, copy: Block) {
        self.note_mismatch(copy);
        if self.paging.broken.contains(&page) {
            self.verifier.bad_pages.retain(|(other, _)| *other != page);
        } else if self.verifier.bad_pages.len() < MISMATCH_LIMIT {
            self.verifier.bad_pages.insert((page, copy));
        }
    }

    /// The frozen pages are durable.
    pub(super) fn note_pages_renewed(&mut self) {
        for (page, copy) in std::mem::take(&mut self.verifier.bad_pages) {
            if self.map.frozen.contains_key(&page) {
                self.note_harmless(copy);
            } else if !self.paging.broken.contains(&page) {
                self.verifier.bad_pages.insert((page, copy));
                self.renew_page(page);
            }
        }
    }

    pub(super) fn advance_audits(&mut self) {
        self.judge_suspects();
        while self.verifier.audits.len() < AUDITS_AT_ONCE
            && self.verifier.suspects.len() < MISMATCH_LIMIT
            && let Some(segment) = self.verifier.due.min().map(Segment)
        {
            let filling = self.streams.iter().map(|stream| &stream.filling);
            let mut index = filling
                .filter(|own| own.segment == Some(segment))
                .map(|own| own.index.clone())
                .next();
            let (mut blocks, buffered) =
                (self.layout.contents(segment), self.first_buffered(segment));
            if let Some(index) = &mut index {
                blocks.end = buffered.unwrap_or(blocks.start.plus(index.len() as u64));
            } else if buffered.is_some() && self.failure.is_none() {
                return;
            } else if buffered.is_some() {
                blocks.end = blocks.start;
            }
            self.verifier.due.remove(segment.0);
            if !blocks.is_empty() && self.map.tables.live(segment) > 0 {
                let summary = vec![0; self.layout.summary(segment).extent().len.as_usize()];
                let (checksums, missing) = (BTreeMap::new(), blocks.blocks().collect());
                self.verifier.audits.insert(segment, Audit { index, summary, checksums, missing });
                self.errands.push(Errand::Audit(blocks));
            }
        }
    }

    pub(super) fn drop_audit(&mut self, segment: Segment) {
        self.verifier.due.remove(segment.0);
        if self.verifier.audits.remove(&segment).is_some() {
            self.errands.push(Errand::DropAudit(self.layout.contents(segment)));
        }
    }

    /// Takes blocks that were read for an audit, or could not be if there is no data.
    pub(super) fn take_for_audit(&mut self, blocks: BlockRange, data: Option<&[u8]>) {
        for (at, block) in (0..).step_by(BLOCK_LEN).zip(blocks.blocks()) {
            let Some((segment, place)) = self.layout.locate(block) else { continue };
            let Some(audit) = self.verifier.audits.get_mut(&segment) else { continue };
            if let (true, Some(data)) = (audit.missing.remove(&block), data) {
                let bytes = &data[at..][..BLOCK_LEN];
                audit.checksums.insert(block, crc32c(bytes));
                if let Some(part) = place.checked_sub(self.layout.payload) {
                    audit.summary[part as usize * BLOCK_LEN..][..BLOCK_LEN].copy_from_slice(bytes);
                }
            }
            if audit.missing.is_empty() {
                self.conclude_audit(segment);
            }
        }
    }

    fn conclude_audit(&mut self, segment: Segment) {
        let Some(audit) = self.verifier.audits.remove(&segment) else { return };
        let digest = self.map.tables.usage(segment).digest;
        let Some(index) =
            audit.index.or_else(|| decode_summary(&self.layout, &audit.summary, digest))
        else {
            let summary = self.layout.summary(segment);
            let read = summary.blocks().all(|block| audit.checksums.contains_key(&block));
            if read && !self.summaries_due.contains(&segment) {
                summary.blocks().for_each(|block| self.note_mismatch(block));
            }
            return;
        };
        for (block, written) in self.layout.contents(segment).blocks().zip(index) {
            match (audit.checksums.get(&block), written.owner) {
                (Some(found), _) if *found == written.checksum => self.note_harmless(block),
                (Some(_), Some(owner)) => self.suspect(owner, block),
                _ => {}
            }
        }
    }

    /// `block`, which was written as `owner`, does not match its checksum.
    pub(super) fn suspect(&mut self, owner: VolumeBlock, block: Block) {
        match self.map.get(owner) {
            Some(entry) if entry.block == block => self.note_mismatch(block),
            None if self.verifier.suspects.len() < 2 * MISMATCH_LIMIT => {
                self.verifier.suspects.insert((owner, block));
            }
            _ => {}
        }
    }

    pub(super) fn judge_suspects(&mut self) {
        while let Some(&(owner, block)) = self.verifier.suspects.first() {
            let page = self.layout.page_of(owner);
            if self.map.get(owner).is_some() {
                self.suspect(owner, block);
            } else if !self.paging.broken.contains(&page) {
                self.try_load_page(page);
                return;
            }
            self.verifier.suspects.pop_first();
        }
    }

    pub(super) fn note_mismatch(&mut self, block: Block) {
        let Verifier { mismatched, findings, .. } = &mut self.verifier;
        if mismatched.len() >= MISMATCH_LIMIT || mismatched.insert(block) {
            findings.push_back(Finding::Mismatch(block));
        }
    }

    pub(super) fn note_harmless(&mut self, block: Block) {
        if self.verifier.mismatched.remove(&block) {
            self.verifier.findings.push_back(Finding::Cured(block));
        }
    }

    /// Takes up mismatches that an earlier mount found.
    pub fn recall_mismatches(&mut self, blocks: impl Iterator<Item = Block>) {
        for block in blocks.take(MISMATCH_LIMIT) {
            self.verifier.mismatched.insert(block);
            if self.layout.locate(block).is_some_and(|(own, _)| self.map.tables.live(own) == 0) {
                self.note_harmless(block);
            }
        }
    }
}
