//! A page: the checksums of one group's blocks, and of its parity.

use bytes::{Buf, BufMut};

use super::layout::{GROUP_BLOCKS, Group, Layout, MOST_STRIPES, PAGE, Sum, place};
use super::summary::Entry;
use crate::units::{Block, BlockRange};

const BLOCKS: usize = GROUP_BLOCKS as usize;

/// `WORDS` times 64 checksums, each of which may be absent.
#[derive(Clone, Debug)]
struct Sums<const WORDS: usize> {
    present: [u64; WORDS],
    sums: [[Sum; 64]; WORDS],
}

impl<const WORDS: usize> Sums<WORDS> {
    const NONE: Self = Self { present: [0; WORDS], sums: [[Sum(0); 64]; WORDS] };

    fn get(&self, index: usize) -> Option<Sum> {
        let (word, bit) = (index / 64, index % 64);
        (self.present[word] >> bit & 1 == 1).then_some(self.sums[word][bit])
    }

    fn set(&mut self, index: usize, sum: Option<Sum>) {
        let (word, bit) = (index / 64, index % 64);
        self.present[word] = self.present[word] & !(1 << bit) | u64::from(sum.is_some()) << bit;
        self.sums[word][bit] = sum.unwrap_or_default();
    }

    fn count(&self) -> u32 {
        self.present.iter().map(|word| word.count_ones()).sum()
    }

    fn write(&self, body: &mut Vec<u8>) {
        self.present.iter().for_each(|word| body.put_u64_le(*word));
        self.sums.as_flattened().iter().for_each(|sum| body.put_u32_le(sum.0));
    }

    fn read(&mut self, body: &mut &[u8]) {
        self.present.fill_with(|| body.get_u64_le());
        self.sums.as_flattened_mut().fill_with(|| Sum(body.get_u32_le()));
    }
}

#[derive(Clone, Debug)]
pub struct Page {
    blocks: Sums<{ BLOCKS / 64 }>,
    /// A stripe with no checksum here is stale.
    parity: Sums<{ MOST_STRIPES / 64 }>,
}

impl Page {
    pub const EMPTY: Self = Self { blocks: Sums::NONE, parity: Sums::NONE };

    /// The page of a group that holds only zeros, whose parity is zeros too.
    pub fn of_zeros(layout: &Layout, group: Group) -> Self {
        let (mut page, zeros) = (Self::EMPTY, Some(Sum::of_zeros()));
        layout.blocks_of(group).blocks().for_each(|block| page.blocks.set(place(block), zeros));
        (0..layout.stripes.count()).for_each(|stripe| page.parity.set(stripe, zeros));
        page
    }

    pub fn is_all_zeros(&self, layout: &Layout, group: Group) -> bool {
        let zeros = Some(Sum::of_zeros());
        layout.blocks_of(group).blocks().all(|block| self.sum(block) == zeros)
    }

    pub fn sum(&self, block: Block) -> Option<Sum> {
        self.blocks.get(place(block))
    }

    /// Makes the block's stripe stale.
    pub fn set_sum(&mut self, layout: &Layout, block: Block, sum: Option<Sum>) {
        self.blocks.set(place(block), sum);
        if let Some(stripe) = layout.stripes.of(block) {
            self.parity.set(stripe, None);
        }
    }

    pub fn forget(&mut self, layout: &Layout, blocks: BlockRange) {
        blocks.blocks().for_each(|block| self.set_sum(layout, block, None));
    }

    pub fn parity(&self, stripe: usize) -> Option<Sum> {
        self.parity.get(stripe)
    }

    pub fn set_parity(&mut self, stripe: usize, sum: Option<Sum>) {
        self.parity.set(stripe, sum);
    }

    /// How many blocks have a checksum, and how many stripes are fresh.
    pub fn counts(&self) -> (u32, u32) {
        (self.blocks.count(), self.parity.count())
    }

    pub fn encode(&self, layout: &Layout, group: Group, generation: u16) -> Vec<u8> {
        let mut body = Vec::with_capacity(PAGE);
        body.put_u16_le(generation);
        body.put_u16_le(layout.stripes.count() as u16);
        self.blocks.write(&mut body);
        self.parity.write(&mut body);
        layout.close_page(layout.page_at(group), body)
    }

    /// As `decode`, but only as far as the summary's `entry` vouches for it.
    pub fn admitted(
        layout: &Layout,
        group: Group,
        entry: Entry,
        bytes: &[u8],
    ) -> Option<(Self, u16)> {
        let (mut page, generation) = Self::decode(layout, group, bytes)?;
        if entry.fresh() == 0 {
            page.parity = Sums::NONE;
        }
        entry.admits(generation).then_some((page, generation))
    }

    /// The page and its generation, unless it is damaged.
    pub fn decode(layout: &Layout, group: Group, bytes: &[u8]) -> Option<(Self, u16)> {
        let mut body = layout.open_page(layout.page_at(group), bytes)?;
        let (generation, stripes, mut page) = (body.get_u16_le(), body.get_u16_le(), Self::EMPTY);
        page.blocks.read(&mut body);
        if usize::from(stripes) == layout.stripes.count() {
            page.parity.read(&mut body);
        }
        Some((page, generation))
    }
}
