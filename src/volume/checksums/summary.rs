//! Four bytes for each group, all in memory: whether it has a page, and what that page holds.
//!
//! It tells a page that was lost or rolled back from one that was never written, lets a group be
//! forgotten or zeroed with no page, and gives the status its totals.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};

use super::layout::{Group, Layout, PAGE, SUMMARY_ENTRIES};

const GENERATIONS: u16 = 1 << 14;
/// In place of a count of checksums: every block is known to hold zeros.
const ZEROS: u32 = 1023;

/// Ten bits of known checksums, eight of fresh stripes, and fourteen of the page's generation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Entry(u32);

impl Entry {
    /// With `(known, fresh)` as `Page::counts` gives them. The generation stays.
    pub fn counting(self, (known, fresh): (u32, u32)) -> Self {
        Self(self.0 >> 18 << 18 | fresh << 10 | known)
    }

    pub fn emptied(self) -> Self {
        self.counting((0, 0))
    }

    pub fn zeroed(self) -> Self {
        self.counting((ZEROS, 0))
    }

    pub fn without_parity(self) -> Self {
        self.counting((self.known(), 0))
    }

    pub fn of_generation(self, generation: u16) -> Self {
        Self(self.0 & ((1 << 18) - 1) | u32::from(generation % GENERATIONS) << 18)
    }

    pub fn generation(self) -> u16 {
        (self.0 >> 18) as u16
    }

    /// A page may be newer than its entry, which is written after it, but never older.
    pub fn admits(self, generation: u16) -> bool {
        generation.wrapping_sub(self.generation()) % GENERATIONS < GENERATIONS / 2
    }

    fn known(self) -> u32 {
        self.0 & 1023
    }

    pub fn fresh(self) -> u32 {
        self.0 >> 10 & 255
    }

    pub fn is_empty(self) -> bool {
        self.known() == 0
    }

    pub fn is_zeros(self) -> bool {
        self.known() == ZEROS
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    /// Blocks with a checksum.
    pub known: u64,
    /// Blocks in fresh and in stale stripes, times the number of stripes in a group. A group with
    /// no checksum is in neither.
    pub fresh: u64,
    pub stale: u64,
}

#[derive(Debug)]
pub struct Summary {
    layout: Layout,
    entries: Vec<Entry>,
    totals: Totals,
    /// How often each of the summary's own pages has been written, and those that have changed.
    stamps: Vec<u32>,
    unsaved: BTreeSet<usize>,
}

impl Summary {
    pub fn empty(layout: Layout) -> Self {
        let entries = vec![Entry(0); layout.groups() as usize];
        let stamps = vec![0; layout.summary_pages()];
        Self { layout, entries, stamps, totals: Totals::default(), unsaved: BTreeSet::new() }
    }

    /// The same entries for a disk of another size, or with other parity. All is written again.
    pub fn converted(&self, layout: Layout, change: impl Fn(Entry) -> Entry) -> Self {
        let mut summary = Self::empty(layout);
        self.groups()
            .zip(summary.groups())
            .for_each(|(at, _)| summary.set(at, change(self.get(at))));
        summary.stamps.iter_mut().zip(&self.stamps).for_each(|(new, old)| *new = *old);
        summary.unsave(0..layout.summary_pages());
        summary
    }

    pub fn get(&self, group: Group) -> Entry {
        self.entries[group.0 as usize]
    }

    pub fn set(&mut self, group: Group, entry: Entry) {
        let old = std::mem::replace(&mut self.entries[group.0 as usize], entry);
        if old != entry {
            let (old, new) = (self.share(group, old), self.share(group, entry));
            let Totals { known, fresh, stale } = self.totals;
            self.totals = Totals {
                known: known + new.known - old.known,
                fresh: fresh + new.fresh - old.fresh,
                stale: stale + new.stale - old.stale,
            };
            self.unsaved.insert(group.0 as usize / SUMMARY_ENTRIES);
        }
    }

    /// What `entry` adds to the totals.
    fn share(&self, group: Group, entry: Entry) -> Totals {
        let blocks = self.layout.blocks_of(group).count();
        let all = blocks * self.layout.stripes.count() as u64;
        match entry.known() {
            0 => Totals::default(),
            ZEROS => Totals { known: blocks, fresh: all, stale: 0 },
            known => {
                let fresh = all.min(blocks * u64::from(entry.fresh()));
                Totals { known: known.into(), fresh, stale: all - fresh }
            }
        }
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn groups(&self) -> impl Iterator<Item = Group> + use<> {
        (0..self.entries.len() as u32).map(Group)
    }

    pub fn known_in(&self, group: Group) -> u64 {
        self.share(group, self.get(group)).known
    }

    pub fn has_stale_parity(&self, group: Group) -> bool {
        self.share(group, self.get(group)).stale > 0
    }

    pub fn is_saved(&self) -> bool {
        self.unsaved.is_empty()
    }

    /// It only grows, so a page that has gone back to an older version shows in it.
    pub fn age(&self) -> u64 {
        self.stamps.iter().copied().map(u64::from).sum()
    }

    /// Has these of its pages written again.
    pub fn unsave(&mut self, pages: Range<usize>) {
        self.unsaved.extend(pages);
    }

    /// The next run of pages that have changed, and their bytes.
    pub fn take_unsaved(&mut self) -> Option<(Range<usize>, Bytes)> {
        let (first, mut bytes) = (*self.unsaved.first()?, Vec::new());
        let run = self.layout.summary_run(first).take_while(|page| self.unsaved.remove(page));
        let pages = first..first + run.count();
        for page in pages.clone() {
            let mut body = Vec::with_capacity(PAGE);
            self.stamps[page] = self.stamps[page].saturating_add(1);
            body.put_u32_le(self.stamps[page]);
            let entries = self.entries[page * SUMMARY_ENTRIES..].iter().take(SUMMARY_ENTRIES);
            entries.for_each(|entry| body.put_u32_le(entry.0));
            bytes.extend(self.layout.close_page(self.layout.summary_at(page), body));
        }
        Some((pages, bytes.into()))
    }

    /// Takes in one of its pages. Returns false if that is damaged: its groups then have no page.
    pub fn read(&mut self, page: usize, bytes: &[u8]) -> bool {
        let Some(mut body) = self.layout.open_page(self.layout.summary_at(page), bytes) else {
            self.unsaved.insert(page);
            return false;
        };
        self.stamps[page] = body.get_u32_le();
        for group in self.layout.groups_in(page).map(Group) {
            self.set(group, Entry(body.get_u32_le()));
        }
        self.unsaved.remove(&page);
        true
    }
}
