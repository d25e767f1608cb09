//! The two tables that stay in memory: the directory of the map's pages, and each segment's usage.
//!
//! They are kept as they are stored, so an empty volume's are untouched zeros.

use std::collections::BTreeSet;

use bytes::{Buf, BufMut, Bytes};

use crate::volume::log::layout::{
    Layout, Page, REFERENCE_LEN, REFERENCES_PER_PAGE, Segment, USAGE_LEN, USAGES_PER_PAGE,
};
use crate::volume::log::record::{BLOCK_LEN, checksum};

/// Which slot holds a page, and the page's checksum. A page of zeros is not stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reference(pub [u8; REFERENCE_LEN]);

impl Reference {
    pub fn of(bytes: &[u8]) -> Self {
        Self(*bytes.first_chunk().expect("a whole reference"))
    }

    pub fn slot(self) -> Option<bool> {
        (self.0[0] != 0).then_some(self.0[0] == 2)
    }

    pub fn checksum(self) -> u32 {
        (&self.0[1..]).get_u32_le()
    }

    pub fn matches(self, page: &[u8]) -> bool {
        self.checksum() == checksum(page)
    }

    /// The reference to new contents, which go in the slot that the last checkpoint does not use.
    pub fn succeeded_by(self, page: &[u8]) -> Self {
        if page == [0; BLOCK_LEN] {
            return Self::default();
        }
        let [a, b, c, d] = checksum(page).to_le_bytes();
        Self([if self.slot() == Some(false) { 2 } else { 1 }, a, b, c, d])
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    /// The entries of the map that name a block here, with those replaced but not yet settled.
    pub live: u16,
    /// The log's clock when the segment was closed.
    pub stamp: u32,
    /// Of its payload and summary.
    pub digest: u32,
    pub parity_digest: u32,
}

impl Usage {
    pub fn whole_digest(self) -> u32 {
        self.digest.wrapping_add(self.parity_digest)
    }
}

pub struct Tables {
    layout: Layout,
    bytes: Vec<u8>,
    /// To the tables' own pages.
    references: Vec<Reference>,
    dirty: BTreeSet<Page>,
}

impl Tables {
    pub fn new(layout: Layout, references: Vec<Reference>) -> Self {
        let bytes = vec![0; layout.table_pages as usize * BLOCK_LEN];
        Self { layout, bytes, references, dirty: BTreeSet::new() }
    }

    pub fn page_mut(&mut self, page: Page) -> &mut [u8] {
        &mut self.bytes[page.0 as usize * BLOCK_LEN..][..BLOCK_LEN]
    }

    pub fn references(&self) -> &[Reference] {
        &self.references
    }

    pub fn is_dirty(&self) -> bool {
        !self.dirty.is_empty()
    }

    pub fn make_dirty(&mut self, page: Page) {
        self.dirty.insert(page);
    }

    fn reference_at(&self, page: Page) -> usize {
        let index = page.0 - self.layout.table_pages;
        (index / REFERENCES_PER_PAGE) as usize * BLOCK_LEN
            + (index % REFERENCES_PER_PAGE) as usize * REFERENCE_LEN
    }

    fn usage_at(&self, segment: Segment) -> usize {
        let index = u64::from(segment.0);
        (self.layout.directory_pages + index / USAGES_PER_PAGE) as usize * BLOCK_LEN
            + (index % USAGES_PER_PAGE) as usize * USAGE_LEN
    }

    fn change(&mut self, at: usize) -> &mut [u8] {
        self.dirty.insert(Page((at / BLOCK_LEN) as u64));
        &mut self.bytes[at..]
    }

    pub fn reference(&self, page: Page) -> Reference {
        match self.references.get(page.0 as usize) {
            Some(reference) => *reference,
            None => Reference::of(&self.bytes[self.reference_at(page)..]),
        }
    }

    /// Points the directory at the new contents of a page of the map.
    pub fn renew(&mut self, page: Page, contents: &[u8]) {
        let reference = self.reference(page).succeeded_by(contents);
        self.change(self.reference_at(page)).put_slice(&reference.0);
    }

    pub fn usage(&self, segment: Segment) -> Usage {
        let mut bytes = &self.bytes[self.usage_at(segment)..];
        let (live, stamp) = (bytes.get_u16_le(), bytes.get_u32_le());
        Usage { live, stamp, digest: bytes.get_u32_le(), parity_digest: bytes.get_u32_le() }
    }

    pub fn set_usage(&mut self, segment: Segment, usage: Usage) {
        let mut bytes = self.change(self.usage_at(segment));
        bytes.put_u16_le(usage.live);
        bytes.put_u32_le(usage.stamp);
        bytes.put_u32_le(usage.digest);
        bytes.put_u32_le(usage.parity_digest);
    }

    /// Copies the changed pages for a checkpoint, and gives them new references.
    pub fn freeze(&mut self) -> Vec<(Page, Bytes)> {
        let dirty = std::mem::take(&mut self.dirty);
        let copy = |page: Page| {
            let (contents, index) = (Bytes::copy_from_slice(self.page_mut(page)), page.0 as usize);
            self.references[index] = self.references[index].succeeded_by(&contents);
            (page, contents)
        };
        dirty.into_iter().map(copy).collect()
    }
}
