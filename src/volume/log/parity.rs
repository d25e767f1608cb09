//! A segment's interleaved parity, and what can be rebuilt from it.
//!
//! With P blocks of parity, places that are a multiple of P apart form a *column*, which ends in
//! one block of parity and whose exclusive-or is zero. So any P blocks in a row can be rebuilt.

use std::collections::{BTreeMap, BTreeSet};

use super::layout::{Layout, Segment};
use super::record::{BLOCK_LEN, Written, checksum, decode_summary, digest, encode_summary};
use crate::units::{Block, BlockRange};
use crate::volume::xor::{self, xor_into};

/// The live blocks of a segment.
pub type Roll = BTreeMap<Block, Written>;

/// The parity of some blocks of a segment, as it is stored.
#[derive(Clone)]
pub struct Parity(Vec<u8>);

impl Parity {
    pub fn new(layout: &Layout) -> Self {
        Self(vec![0; layout.superblock.parity_blocks as usize * BLOCK_LEN])
    }

    /// Takes in the blocks that lie from `place` on.
    pub fn add(&mut self, layout: &Layout, place: u64, data: &[u8]) {
        for (place, bytes) in (place..).zip(data.chunks_exact(BLOCK_LEN)) {
            xor_into(&mut self.0[layout.column(place) as usize * BLOCK_LEN..][..BLOCK_LEN], bytes);
        }
    }

    pub fn set_column(&mut self, column: u64, bytes: &[u8]) {
        self.0[column as usize * BLOCK_LEN..][..BLOCK_LEN].copy_from_slice(bytes);
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn column(&self, column: u64) -> &[u8] {
        &self.0[column as usize * BLOCK_LEN..][..BLOCK_LEN]
    }
}

/// A block that was not as it should be.
#[derive(Clone, Copy, Debug)]
pub struct Flaw {
    pub block: Block,
    pub readable: bool,
    /// Whether the image now has its proper bytes.
    pub rebuilt: bool,
}

/// A whole segment in memory.
pub struct Image {
    layout: Layout,
    pub segment: Segment,
    bytes: Vec<u8>,
    /// These have zeros here.
    pub unreadable: BTreeSet<Block>,
    pub flaws: Vec<Flaw>,
}

impl Image {
    pub fn new(layout: Layout, segment: Segment) -> Self {
        let bytes = vec![0; layout.superblock.segment_blocks as usize * BLOCK_LEN];
        Self { layout, segment, bytes, unreadable: BTreeSet::new(), flaws: Vec::new() }
    }

    pub fn place(&self, block: Block) -> u64 {
        block.0 - self.layout.start_of(self.segment).0
    }

    pub fn blocks(&self, blocks: BlockRange) -> &[u8] {
        &self.bytes[self.layout.whole(self.segment).extent().index_of(blocks.extent())]
    }

    pub fn block(&self, block: Block) -> &[u8] {
        self.blocks(BlockRange::at(block, 1))
    }

    pub fn put(&mut self, start: Block, data: &[u8]) {
        let at = self.place(start) as usize * BLOCK_LEN;
        self.bytes[at..][..data.len()].copy_from_slice(data);
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    /// The parity of the blocks before `end`. A column with a lost block keeps the parity that it
    /// has, which may yet rebuild that block if some other fault passes.
    pub fn parity_before(&self, end: Block) -> Parity {
        let mut parity = Parity::new(&self.layout);
        let blocks = BlockRange::new(self.layout.start_of(self.segment), end);
        parity.add(&self.layout, 0, self.blocks(blocks));
        for column in self.lost_columns() {
            parity.set_column(
                column,
                self.block(self.layout.parity(self.segment).start.plus(column)),
            );
        }
        parity
    }

    fn lost_columns(&self) -> BTreeSet<u64> {
        let lost = self.flaws.iter().filter(|flaw| !flaw.rebuilt);
        lost.map(|flaw| self.layout.column(self.place(flaw.block))).collect()
    }

    /// What the rest of its column makes of `block`, if `accepts` takes that. Parity that was
    /// saved while the segment was open covers only the start of a column, so each length is tried.
    pub fn rebuild(&self, block: Block, accepts: impl Fn(&[u8]) -> bool) -> Option<Vec<u8>> {
        let (layout, place) = (&self.layout, self.place(block));
        let (contents, width) = (layout.contents(self.segment), layout.superblock.parity_blocks);
        let parity = self.block(contents.end.plus(layout.column(place)));
        let column = contents.blocks().skip((place % width) as usize).step_by(width as usize);
        let column: Vec<_> = column.map(|member| self.block(member)).collect();
        let (earlier, rest) = column.split_at_checked((place / width) as usize)?;
        xor::rebuild(parity, earlier.iter().copied(), rest.get(1..)?.iter().copied(), accepts)
    }

    /// Records that `block` was wrong, and takes its `proper` bytes if they are known.
    pub fn correct(&mut self, block: Block, proper: Option<&[u8]>) {
        proper.inspect(|proper| self.put(block, proper));
        let (readable, rebuilt) = (!self.unreadable.contains(&block), proper.is_some());
        self.flaws.push(Flaw { block, readable, rebuilt });
    }

    /// Makes `block` have the checksum `proper`, if it can. Returns whether it has.
    pub fn repair_block(&mut self, block: Block, proper: u32) -> bool {
        let accepts = |bytes: &[u8]| checksum(bytes) == proper;
        if !self.unreadable.contains(&block) && accepts(self.block(block)) {
            return true;
        }
        let rebuilt = self.rebuild(block, accepts);
        self.correct(block, rebuilt.as_deref());
        rebuilt.is_some()
    }

    /// Holds the payload to `index`, as far as that goes.
    pub fn repair_payload(&mut self, index: &[Written]) {
        for (block, written) in self.layout.contents(self.segment).blocks().zip(index) {
            self.repair_block(block, written.checksum);
        }
    }

    /// Repairs all of a closed segment. Returns its index, unless the summary is lost.
    pub fn repair(&mut self, digest: u32) -> Option<Vec<Written>> {
        let index = self.repair_summary(digest)?;
        self.repair_payload(&index);
        self.repair_parity();
        Some(index)
    }

    /// Repairs a segment whose summary is lost, and gives it a new one in which only the blocks of
    /// `roll` have owners. Returns the index and the digest.
    pub fn repair_from(&mut self, roll: &Roll) -> (Vec<Written>, u32) {
        let summary = self.layout.summary(self.segment);
        self.flaws.clear();
        let mut index = Vec::new();
        for block in BlockRange::new(self.layout.start_of(self.segment), summary.start).blocks() {
            let as_it_is = Written { owner: None, checksum: checksum(self.block(block)) };
            let written = roll.get(&block).copied().unwrap_or(as_it_is);
            self.repair_block(block, written.checksum);
            index.push(written);
        }
        let (bytes, digest) = encode_summary(&self.layout, self.segment, &index);
        for (block, proper) in summary.blocks().zip(bytes.chunks(BLOCK_LEN)) {
            self.correct(block, Some(proper));
        }
        self.repair_parity();
        (index, digest)
    }

    pub fn parity_digest(&self) -> u32 {
        let blocks = self.layout.parity(self.segment);
        digest(self.place(blocks.start), self.blocks(blocks).chunks(BLOCK_LEN).map(checksum))
    }

    fn repair_parity(&mut self) {
        let (stored, lost) = (self.layout.parity(self.segment), self.lost_columns());
        let parity = self.parity_before(stored.start);
        for (column, block) in (0..).zip(stored.blocks()) {
            let proper = Some(parity.column(column)).filter(|_| !lost.contains(&column));
            if self.unreadable.contains(&block)
                || proper.is_some_and(|own| own != self.block(block))
            {
                self.correct(block, proper);
            }
        }
    }

    /// Only the digest tells a good summary, and not which of its few blocks are bad. So each is
    /// tried both as it was read and as its column has it.
    fn repair_summary(&mut self, digest: u32) -> Option<Vec<Written>> {
        let summary = self.layout.summary(self.segment);
        let mut doubtful = Vec::new();
        for block in summary.blocks() {
            let other = self.rebuild(block, |_| true).expect("anything is accepted");
            if self.unreadable.contains(&block) || other != self.block(block) {
                doubtful.push((block, other));
            }
        }
        let found = (0..1_u32 << doubtful.len()).find_map(|choice| {
            let mut bytes = self.blocks(summary).to_vec();
            for (_, (block, other)) in (0..).zip(&doubtful).filter(|(n, _)| choice >> n & 1 == 1) {
                let at = (block.0 - summary.start.0) as usize * BLOCK_LEN;
                bytes[at..][..BLOCK_LEN].copy_from_slice(other);
            }
            Some((decode_summary(&self.layout, &bytes, digest)?, bytes))
        });
        let Some((index, bytes)) = found else {
            let mut blamed = self.unreadable.clone();
            if blamed.range(summary.start..summary.end).next().is_none() {
                blamed.extend(summary.blocks());
            }
            blamed.into_iter().for_each(|block| self.correct(block, None));
            return None;
        };
        for (block, proper) in summary.blocks().zip(bytes.chunks(BLOCK_LEN)) {
            if self.unreadable.contains(&block) || proper != self.block(block) {
                self.correct(block, Some(proper));
            }
        }
        Some(index)
    }
}
