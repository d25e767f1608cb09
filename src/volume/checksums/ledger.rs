//! The checksums: a bounded cache of pages, and the changes that wait for a page to be loaded.
//!
//! A group's changes are applied in the order given, so a change never has to wait for its page.
//! Whenever a page cannot be had or kept, its group is forgotten, which takes no I/O.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::chore::{Chore, Chores, File, Lane, Reason};
use super::layout::{Group, Layout, Sum};
use super::page::Page;
use super::summary::{Entry, Summary};
use crate::device::Outcome;
use crate::units::{BLOCK, Block, BlockRange, Time};

/// The unchanged pages that are kept: 16 MiB, for 12 GiB of disk.
const CLEAN_PAGES: usize = 4096;
/// This many changed pages are stored without waiting for a checkpoint.
const STORE_BATCH: usize = 512;
/// New work waits while this many pages are changed or on their way, or this many checksums wait
/// for their pages. At twice as many, groups are forgotten.
const CROWD: (usize, usize) = (2048, 1 << 20);

/// A change within one group.
#[derive(Debug)]
pub enum Change {
    /// The blocks from this one were written.
    Set(Block, Vec<Sum>),
    Zero(BlockRange),
    Forget(BlockRange),
    /// The blocks from this one were read. Unknown checksums are learnt, and others compared.
    Check(Block, Vec<Sum>),
    /// The parity of these stripes was stored.
    Parity(Vec<(usize, Sum)>),
    /// The parity of this stripe no longer has this checksum.
    BadParity(usize, Sum),
}

impl Change {
    /// Its memory, in checksums.
    fn weight(&self) -> usize {
        16 + match self {
            Self::Set(_, sums) | Self::Check(_, sums) => sums.len(),
            Self::Parity(stripes) => 4 * stripes.len(),
            Self::Zero(_) | Self::Forget(_) | Self::BadParity(..) => 0,
        }
    }
}

#[derive(Debug)]
pub enum News {
    Mismatch(Block),
    Learnt(Group),
    /// The group's page was damaged, or could not be read.
    Lost(Group),
    /// The group was forgotten because the state folder does not keep up.
    Shed,
}

#[derive(Debug)]
struct Slot {
    page: Box<Page>,
    /// Its key in `Ledger::clean`, while it is there.
    used: u64,
    is_being_stored: bool,
}

#[derive(Debug)]
pub struct Ledger {
    layout: Layout,
    /// None if no checksums are kept: every page is then empty.
    summary: Option<Summary>,
    slots: HashMap<Group, Slot>,
    /// The pages that may be evicted, least recently used first.
    clean: BTreeMap<u64, Group>,
    uses: u64,
    changed: BTreeSet<Group>,
    /// The stores of pages that have not been answered.
    stores: usize,
    loading: HashMap<Group, Vec<Change>>,
    waiting_weight: usize,
    waiting_checks: usize,
    pub news: Vec<News>,
}

impl Ledger {
    pub fn new(layout: Layout, summary: Option<Summary>) -> Self {
        Self {
            layout,
            summary,
            slots: HashMap::new(),
            clean: BTreeMap::new(),
            uses: 0,
            changed: BTreeSet::new(),
            stores: 0,
            loading: HashMap::new(),
            waiting_weight: 0,
            waiting_checks: 0,
            news: Vec::new(),
        }
    }

    pub fn summary(&self) -> Option<&Summary> {
        self.summary.as_ref()
    }

    pub fn summary_mut(&mut self) -> Option<&mut Summary> {
        self.summary.as_mut()
    }

    fn entry(&self, group: Group) -> Entry {
        self.summary.as_ref().map_or(Entry::default(), |summary| summary.get(group))
    }

    fn update(&mut self, group: Group, change: impl FnOnce(Entry) -> Entry) {
        if let Some(summary) = &mut self.summary {
            summary.set(group, change(summary.get(group)));
        }
    }

    fn crowds(&self, chores: &Chores, times: usize) -> bool {
        let pages = self.changed.len() + chores.count(Lane::Loads) + self.stores;
        pages > CROWD.0 * times || self.waiting_weight > CROWD.1 * times
    }

    pub fn is_crowded(&self, chores: &Chores) -> bool {
        self.crowds(chores, 1)
    }

    pub fn has_waiting_checks(&self) -> bool {
        self.waiting_checks > 0
    }

    pub fn loading(&self) -> impl Iterator<Item = Group> {
        self.loading.keys().copied()
    }

    pub fn is_saved(&self) -> bool {
        self.changed.is_empty() && self.summary.as_ref().is_none_or(Summary::is_saved)
    }

    /// None until it has been loaded.
    pub fn page(&mut self, now: Time, group: Group, chores: &mut Chores) -> Option<&Page> {
        if self.entry(group).is_empty() {
            return Some(&Page::EMPTY);
        }
        self.fetch(now, group, chores);
        self.slots.get(&group).map(|slot| &*slot.page)
    }

    fn fetch(&mut self, now: Time, group: Group, chores: &mut Chores) {
        let entry = self.entry(group);
        if self.slots.contains_key(&group) {
            self.rank(group);
        } else if entry.is_empty() {
            self.admit(group, Page::EMPTY);
        } else if entry.is_zeros() {
            self.admit(group, Page::of_zeros(&self.layout, group));
        } else if !self.loading.contains_key(&group) && chores.count(Lane::Loads) <= 2 * CROWD.0 {
            self.loading.insert(group, Vec::new());
            let load = Chore::Load(File::Checksums, self.layout.page_at(group), BLOCK);
            chores.push(now, load, Reason::PageLoad(group));
        }
    }

    fn admit(&mut self, group: Group, page: Page) {
        self.slots.insert(group, Slot { page: Box::new(page), used: 0, is_being_stored: false });
        self.rank(group);
    }

    /// Puts a page last in line for eviction, or out of that line if the file lacks its contents.
    fn rank(&mut self, group: Group) {
        let Some(slot) = self.slots.get_mut(&group) else { return };
        self.clean.remove(&slot.used);
        if !slot.is_being_stored && !self.changed.contains(&group) {
            self.uses += 1;
            slot.used = self.uses;
            self.clean.insert(self.uses, group);
        }
        if self.clean.len() > CLEAN_PAGES
            && let Some((_, oldest)) = self.clean.pop_first()
        {
            self.slots.remove(&oldest);
        }
    }

    /// Gives a group an entry that needs no page.
    fn reset(&mut self, group: Group, entry: fn(Entry) -> Entry) {
        self.update(group, entry);
        self.changed.remove(&group);
        self.take_waiting(group);
        if let Some(slot) = self.slots.remove(&group) {
            self.clean.remove(&slot.used);
        }
    }

    fn take_waiting(&mut self, group: Group) -> Option<Vec<Change>> {
        let changes = self.loading.remove(&group)?;
        for change in &changes {
            self.waiting_weight -= change.weight();
            self.waiting_checks -= usize::from(matches!(change, Change::Check(..)));
        }
        Some(changes)
    }

    pub fn apply(&mut self, now: Time, group: Group, change: Change, chores: &mut Chores) {
        let whole = self.layout.blocks_of(group);
        let has_room = self.changed.contains(&group) || !self.crowds(chores, 2);
        match change {
            _ if self.summary.is_none() => return,
            Change::Zero(blocks) if blocks == whole => return self.reset(group, Entry::zeroed),
            Change::Forget(blocks) if blocks == whole => return self.reset(group, Entry::emptied),
            _ if has_room => {}
            Change::Check(..) | Change::Parity(_) | Change::BadParity(..) => return,
            Change::Set(..) | Change::Zero(_) | Change::Forget(_) => {
                self.news.push(News::Shed);
                return self.reset(group, Entry::emptied);
            }
        }
        self.fetch(now, group, chores);
        match self.loading.get_mut(&group) {
            Some(changes) => {
                self.waiting_weight += change.weight();
                self.waiting_checks += usize::from(matches!(change, Change::Check(..)));
                changes.push(change);
            }
            None => self.carry_out(group, change),
        }
        self.store_batch(now, chores);
    }

    pub fn store_batch(&mut self, now: Time, chores: &mut Chores) {
        if self.changed.len() >= STORE_BATCH && self.stores < CROWD.0 {
            self.store_all(now, chores);
        }
    }

    fn carry_out(&mut self, group: Group, change: Change) {
        let layout = &self.layout;
        let page = &mut self.slots.get_mut(&group).expect("the page was fetched").page;
        let from = |first: Block, sums: Vec<Sum>| (first.0..).map(Block).zip(sums);
        let before = page.counts();
        let rewrites = matches!(change, Change::Set(..) | Change::Zero(_));
        match change {
            Change::Set(first, sums) => {
                from(first, sums).for_each(|(block, sum)| page.set_sum(layout, block, Some(sum)));
            }
            Change::Zero(blocks) => {
                let zeros = Some(Sum::of_zeros());
                blocks.blocks().for_each(|block| page.set_sum(layout, block, zeros));
            }
            Change::Forget(blocks) => {
                blocks.blocks().for_each(|block| page.set_sum(layout, block, None));
            }
            Change::Check(first, sums) => {
                for (block, sum) in from(first, sums) {
                    match page.sum(block) {
                        None => page.set_sum(layout, block, Some(sum)),
                        Some(known) if known != sum => self.news.push(News::Mismatch(block)),
                        Some(_) => {}
                    }
                }
                self.news.extend((page.counts() != before).then_some(News::Learnt(group)));
            }
            Change::Parity(stripes) => {
                for (stripe, sum) in stripes {
                    if layout.members(group, stripe).all(|block| page.sum(block).is_some()) {
                        page.set_parity(stripe, Some(sum));
                    }
                }
            }
            Change::BadParity(stripe, sum) if page.parity(stripe) == Some(sum) => {
                page.set_parity(stripe, None);
            }
            Change::BadParity(..) => {}
        }
        let counts = page.counts();
        if rewrites || counts != before {
            self.update(group, |entry| entry.counting(counts));
            self.changed.insert(group);
            self.rank(group);
        }
    }

    pub fn store_all(&mut self, now: Time, chores: &mut Chores) {
        while let Some(group) = self.changed.pop_first() {
            let entry = self.entry(group);
            let slot = self.slots.get_mut(&group).expect("a changed page is not evicted");
            if entry.is_empty() {
                self.reset(group, Entry::emptied);
            } else if slot.page.is_all_zeros(&self.layout, group) {
                self.reset(group, Entry::zeroed);
            } else {
                let entry = entry.of_generation(entry.generation() + 1);
                let bytes = slot.page.encode(&self.layout, group, entry.generation());
                slot.is_being_stored = true;
                self.stores += 1;
                self.update(group, |_| entry);
                let store = Chore::Store(File::Checksums, self.layout.page_at(group), bytes.into());
                chores.push(now, store, Reason::PageStore(group, entry.generation()));
            }
        }
    }

    /// Only the answer to a page's latest store counts.
    pub fn stored(&mut self, group: Group, generation: u16, succeeded: bool) {
        self.stores -= 1;
        let is_latest = self.entry(group).generation() == generation;
        let Some(slot) =
            self.slots.get_mut(&group).filter(|slot| is_latest && slot.is_being_stored)
        else {
            return;
        };
        slot.is_being_stored = false;
        if succeeded { self.rank(group) } else { self.reset(group, Entry::emptied) }
    }

    pub fn loaded(&mut self, group: Group, outcome: Outcome) {
        let Some(changes) = self.take_waiting(group) else { return };
        let entry = self.entry(group);
        let page = outcome.ok().and_then(|bytes| Page::decode(&self.layout, group, &bytes));
        let (mut page, generation) =
            page.filter(|(_, generation)| entry.admits(*generation)).unwrap_or_else(|| {
                self.news.push(News::Lost(group));
                (Page::EMPTY, entry.generation())
            });
        if entry.fresh() == 0 {
            page.drop_parity();
        }
        self.update(group, |entry| entry.of_generation(generation).counting(page.counts()));
        self.admit(group, page);
        changes.into_iter().for_each(|change| self.carry_out(group, change));
    }
}
