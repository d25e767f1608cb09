//! The checksum cache: a bounded set of pages, and the changes that wait for a page to be loaded.
//!
//! A group's changes are applied in the order given, so a change never has to wait for its page.
//! Whenever a page cannot be had or kept, the stored one stays as it is, and the blocks that have
//! been written since are *outdated*: their checksums are dropped as soon as that can be stored.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use roaring::RoaringBitmap;

use super::layout::{GROUP_BLOCKS, Group, Layout, Sum, place};
use super::metadata::{File, Lane, MetadataQueue, MetadataRequest, Reason};
use super::page::Page;
use super::summary::{Entry, Summary};
use crate::drive::Outcome;
use crate::units::{BLOCK, Block, BlockRange, BlockSet};

/// The unchanged pages that are kept: 16 MiB, for 12 GiB of disk.
const CLEAN_PAGES: usize = 4096;
/// This many changed pages are stored without waiting for a checkpoint.
const STORE_BATCH: usize = 512;
/// New work waits while this many pages are changed or on their way, or this many checksums wait
/// for their pages. At twice as many, writes leave their blocks outdated.
const CROWD: (usize, usize) = (2048, 1 << 20);
/// The groups with outdated blocks that are taken up at once, and the pages tried again.
const DRAINED_AT_ONCE: usize = 64;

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

    /// The blocks whose stored checksums it makes wrong.
    fn rewritten(&self) -> BlockRange {
        match self {
            Self::Set(first, sums) => BlockRange::at(*first, sums.len() as u64),
            Self::Zero(blocks) | Self::Forget(blocks) => *blocks,
            Self::Check(..) | Self::Parity(_) | Self::BadParity(..) => BlockRange::default(),
        }
    }
}

#[derive(Debug)]
pub enum News {
    Mismatch(Block),
    /// They were read, and agree with their checksums, if only by having just been learnt.
    Match(BlockRange),
    Learnt(BlockRange),
    /// They have lost their checksums, and should be read.
    Forgotten(BlockRange),
    /// The group's page was damaged.
    Lost(Group),
    /// A change was put off because the state folder does not keep up.
    Shed,
    /// Blocks that were read could not be compared.
    Skipped,
}

#[derive(Debug)]
struct Slot {
    page: Box<Page>,
    /// Its key in `Cache::clean`, while it is there.
    used: u64,
    is_being_stored: bool,
    /// The entry of the page that the file holds, and the blocks that were written after it.
    stored: Entry,
    rewritten: [bool; GROUP_BLOCKS as usize],
}

#[derive(Debug)]
pub struct Cache {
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
    /// No page in memory has checksums for them, and no changed page has any of them.
    outdated: BlockSet,
    /// The groups whose pages could not be read, and those that are having their second try.
    unavailable: RoaringBitmap,
    retried: RoaringBitmap,
    /// Whether a store has failed since `note_folder_works`, and since `take_lost_entries`.
    is_failing: bool,
    has_lost_entries: bool,
    news: Vec<News>,
}

impl Cache {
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
            outdated: BlockSet::default(),
            unavailable: RoaringBitmap::new(),
            retried: RoaringBitmap::new(),
            is_failing: false,
            has_lost_entries: false,
            news: Vec::new(),
        }
    }

    pub fn summary(&self) -> Option<&Summary> {
        self.summary.as_ref()
    }

    pub fn summary_mut(&mut self) -> Option<&mut Summary> {
        self.summary.as_mut()
    }

    /// The last group gains `tail`, for which no checksum or parity of its page may count.
    pub fn grow(&mut self, layout: Layout, tail: BlockRange, queue: &mut MetadataQueue) {
        let group = Group::of(tail.start);
        // An entry of zeros would claim the tail too, so it gives way to a page at once.
        let was_zeros = !tail.is_empty() && self.entry(group).is_zeros();
        if was_zeros {
            self.fetch(group, queue);
        }
        self.layout = layout;
        self.summary = self.summary.take().map(|old| old.converted(layout, |entry| entry));
        if was_zeros {
            self.carry_out(group, Change::Forget(tail));
        } else if !tail.is_empty() {
            self.apply(group, Change::Forget(tail), queue);
        }
    }

    pub fn take_news(&mut self) -> Vec<News> {
        std::mem::take(&mut self.news)
    }

    pub fn has_news(&self) -> bool {
        !self.news.is_empty()
    }

    fn entry(&self, group: Group) -> Entry {
        self.summary.as_ref().map_or(Entry::default(), |summary| summary.get(group))
    }

    fn update(&mut self, group: Group, change: impl FnOnce(Entry) -> Entry) {
        if let Some(summary) = &mut self.summary {
            summary.set(group, change(summary.get(group)));
        }
    }

    fn crowds(&self, queue: &MetadataQueue, times: usize) -> bool {
        let pages = self.changed.len() + queue.count(Lane::Loads) + self.stores;
        pages > CROWD.0 * times || self.waiting_weight > CROWD.1 * times
    }

    pub fn is_crowded(&self, queue: &MetadataQueue) -> bool {
        self.crowds(queue, 1)
    }

    pub fn has_waiting_checks(&self) -> bool {
        self.waiting_checks > 0
    }

    pub fn has_waiting_changes(&self) -> bool {
        self.waiting_weight > 0
    }

    pub fn outdated(&self) -> &BlockSet {
        &self.outdated
    }

    /// Whether pages have failed to be read or stored, with no sign since that the folder works.
    pub fn is_failing(&self) -> bool {
        self.is_failing || !self.unavailable.is_empty()
    }

    /// Whether the group's page is not worth waiting for.
    pub fn is_overdue(&self, group: Group, queue: &MetadataQueue) -> bool {
        self.unavailable.contains(group.0) || queue.is_late(Lane::Loads)
    }

    /// A checkpoint has succeeded. A page that still cannot be read is therefore damaged.
    pub fn note_folder_works(&mut self) {
        let unavailable = std::mem::take(&mut self.unavailable).into_iter();
        self.retried = unavailable.take(DRAINED_AT_ONCE).collect();
        self.is_failing = false;
    }

    /// Whether a failed store has changed the summary, since the last call.
    pub fn take_lost_entries(&mut self) -> bool {
        std::mem::take(&mut self.has_lost_entries)
    }

    pub fn is_saved(&self) -> bool {
        let is_whole = self.changed.is_empty() && self.outdated.is_empty() && !self.is_failing();
        is_whole && self.summary.as_ref().is_none_or(Summary::is_saved)
    }

    /// None until it has been loaded.
    pub fn page(&mut self, group: Group, queue: &mut MetadataQueue) -> Option<&Page> {
        if self.entry(group).is_empty() {
            return Some(&Page::EMPTY);
        }
        self.fetch(group, queue);
        self.slots.get(&group).map(|slot| &*slot.page)
    }

    fn fetch(&mut self, group: Group, queue: &mut MetadataQueue) {
        let entry = self.entry(group);
        if self.slots.contains_key(&group) {
            self.rank(group);
        } else if entry.is_empty() {
            self.admit(group, Page::EMPTY);
        } else if entry.is_zeros() {
            self.admit(group, Page::of_zeros(&self.layout, group));
        } else if !self.loading.contains_key(&group)
            && !self.unavailable.contains(group.0)
            && queue.count(Lane::Loads) <= 2 * CROWD.0
        {
            self.loading.insert(group, Vec::new());
            let load = MetadataRequest::Load(File::Checksums, self.layout.page_at(group), BLOCK);
            queue.push(load, Reason::PageLoad(group));
        }
    }

    fn admit(&mut self, group: Group, page: Page) {
        let (page, stored) = (Box::new(page), self.entry(group));
        let slot = Slot { page, used: 0, is_being_stored: false, stored, rewritten: [false; _] };
        self.slots.insert(group, slot);
        self.mask(group);
        self.rank(group);
    }

    /// Takes the outdated checksums out of the page in memory, if there is one.
    fn mask(&mut self, group: Group) {
        if let Some(slot) = self.slots.get_mut(&group) {
            let runs = self.outdated.runs_in(self.layout.blocks_of(group));
            runs.for_each(|run| slot.page.forget(&self.layout, run));
        }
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

    fn evict(&mut self, group: Group) -> Option<Slot> {
        self.changed.remove(&group);
        self.slots.remove(&group).inspect(|slot| _ = self.clean.remove(&slot.used))
    }

    /// Gives a group an entry that needs no page.
    fn reset(&mut self, group: Group, entry: fn(Entry) -> Entry) {
        self.update(group, entry);
        self.take_waiting(group);
        self.loading.remove(&group);
        self.evict(group);
        self.outdated.remove(self.layout.blocks_of(group));
        self.unavailable.remove(group.0);
    }

    fn take_waiting(&mut self, group: Group) -> Vec<Change> {
        let changes = self.loading.get_mut(&group).map(std::mem::take).unwrap_or_default();
        for change in &changes {
            self.waiting_weight -= change.weight();
            self.waiting_checks -= usize::from(matches!(change, Change::Check(..)));
        }
        changes
    }

    /// Does without `change`, and all of the group's that wait.
    fn put_off(&mut self, group: Group, change: Option<Change>) {
        for change in self.take_waiting(group).into_iter().chain(change) {
            self.outdated.insert(change.rewritten());
            self.news.extend(matches!(change, Change::Check(..)).then_some(News::Skipped));
        }
        self.mask(group);
    }

    /// Drops the checksums of any number of blocks, at the pace of the state folder.
    pub fn outdate(&mut self, blocks: &BlockSet) {
        blocks.runs().for_each(|run| _ = self.outdated.insert(run));
        for group in self.slots.keys().copied().collect::<Vec<_>>() {
            self.mask(group);
            if self.changed.contains(&group) {
                self.take_up_outdated(group);
            }
        }
    }

    /// Leaves it to the page in memory to drop its outdated checksums from the file.
    fn take_up_outdated(&mut self, group: Group) {
        for run in self.outdated.runs_in(self.layout.blocks_of(group)).collect::<Vec<_>>() {
            self.outdated.remove(run);
            self.carry_out(group, Change::Forget(run));
        }
    }

    /// Takes up a few groups with outdated blocks, if the state folder has room for that.
    pub fn poll(&mut self, queue: &mut MetadataQueue) {
        // A second try says something of a page only while the folder is known to work.
        for group in self.retried.iter().map(Group).collect::<Vec<_>>() {
            self.fetch(group, queue);
            if !self.loading.contains_key(&group) {
                self.retried.remove(group.0);
            }
        }
        let mut from = Group(0);
        for _ in 0..DRAINED_AT_ONCE {
            let has_room = |_: &_| !self.is_failing() && !self.is_crowded(queue);
            let Some(run) = self.outdated.run_from(from.start()).filter(has_room) else { break };
            let group = Group::of(run.start);
            let whole = self.layout.blocks_of(group);
            from = Group(group.0 + 1);
            if run.intersect(whole) == whole {
                self.reset(group, Entry::emptied);
                self.news.push(News::Forgotten(whole));
            } else {
                self.fetch(group, queue);
                if self.slots.contains_key(&group) {
                    self.take_up_outdated(group);
                }
            }
        }
        if self.changed.len() >= STORE_BATCH && self.stores < CROWD.0 {
            self.store_all(queue);
        }
    }

    pub fn apply(&mut self, group: Group, change: Change, queue: &mut MetadataQueue) {
        let whole = self.layout.blocks_of(group);
        match change {
            _ if self.summary.is_none() => return,
            Change::Zero(blocks) if blocks == whole => return self.reset(group, Entry::zeroed),
            _ if !self.changed.contains(&group) && self.crowds(queue, 2) => {
                self.news.extend((!change.rewritten().is_empty()).then_some(News::Shed));
                return self.put_off(group, Some(change));
            }
            _ => self.fetch(group, queue),
        }
        if let Some(changes) = self.loading.get_mut(&group) {
            self.waiting_weight += change.weight();
            self.waiting_checks += usize::from(matches!(change, Change::Check(..)));
            changes.push(change);
        } else if self.slots.contains_key(&group) {
            self.take_up_outdated(group);
            self.carry_out(group, change);
        } else {
            self.put_off(group, Some(change));
        }
    }

    fn carry_out(&mut self, group: Group, change: Change) {
        let (layout, rewritten) = (&self.layout, change.rewritten());
        let slot = self.slots.get_mut(&group).expect("the page was fetched");
        slot.rewritten[place(rewritten.start)..][..rewritten.count() as usize].fill(true);
        let (page, before) = (&mut slot.page, self.summary.as_ref().map(|own| own.get(group)));
        let from = |first: Block, sums: Vec<Sum>| (first.0..).map(Block).zip(sums);
        match change {
            Change::Set(first, sums) => {
                from(first, sums).for_each(|(block, sum)| page.set_sum(layout, block, Some(sum)));
            }
            Change::Zero(blocks) => {
                let zeros = Some(Sum::of_zeros());
                blocks.blocks().for_each(|block| page.set_sum(layout, block, zeros));
            }
            Change::Forget(blocks) => {
                page.forget(layout, blocks);
                self.news.push(News::Forgotten(blocks));
            }
            Change::Check(first, sums) => {
                let mut matched = BlockRange::at(first, sums.len() as u64);
                for (block, sum) in from(first, sums) {
                    match page.sum(block) {
                        None => {
                            page.set_sum(layout, block, Some(sum));
                            match self.news.last_mut() {
                                Some(News::Learnt(run)) if run.end == block && block != first => {
                                    run.end = block.plus(1);
                                }
                                _ => self.news.push(News::Learnt(BlockRange::at(block, 1))),
                            }
                        }
                        Some(known) if known != sum => {
                            let before = BlockRange::new(matched.start, block);
                            self.news.extend([News::Match(before), News::Mismatch(block)]);
                            matched.start = block.plus(1);
                        }
                        Some(_) => {}
                    }
                }
                self.news.push(News::Match(matched));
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
        let is_counted = |entry: Entry| match entry.is_zeros() {
            true => counts.1 as usize == layout.stripes.count(),
            false => entry == entry.counting(counts),
        };
        if !rewritten.is_empty() || !before.is_some_and(is_counted) {
            self.update(group, |entry| entry.counting(counts));
            self.changed.insert(group);
            self.rank(group);
        }
    }

    pub fn store_all(&mut self, queue: &mut MetadataQueue) {
        while let Some(group) = self.changed.pop_first() {
            let entry = self.entry(group);
            let slot = self.slots.get_mut(&group).expect("a changed page is not evicted");
            if entry.is_empty() {
                self.reset(group, Entry::emptied);
            } else if slot.page.is_all_zeros(&self.layout, group) {
                self.reset(group, Entry::zeroed);
            } else {
                let entry = entry.of_generation(entry.generation() + 1);
                let bytes = slot.page.encode(&self.layout, group, entry.generation()).into();
                slot.is_being_stored = true;
                self.stores += 1;
                self.update(group, |_| entry);
                let store =
                    MetadataRequest::Store(File::Checksums, self.layout.page_at(group), bytes);
                queue.push(store, Reason::PageStore(group, entry.generation()));
            }
        }
    }

    /// Only the answer to a page's latest store counts.
    pub fn stored(&mut self, group: Group, generation: u16, succeeded: bool) {
        self.stores -= 1;
        let entry = self.entry(group);
        let is_latest = |slot: &&mut Slot| slot.is_being_stored && entry.generation() == generation;
        let Some(slot) = self.slots.get_mut(&group).filter(is_latest) else { return };
        if succeeded {
            (slot.is_being_stored, slot.stored) = (false, entry);
            if !self.changed.contains(&group) {
                slot.rewritten.fill(false);
            }
            return self.rank(group);
        }
        (self.is_failing, self.has_lost_entries) = (true, true);
        let Slot { stored, rewritten, .. } = self.evict(group).expect("it was found above");
        if stored.is_empty() || stored.is_zeros() {
            return self.reset(group, Entry::emptied);
        }
        self.update(group, |_| stored);
        for block in self.layout.blocks_of(group).blocks().filter(|block| rewritten[place(*block)])
        {
            self.outdated.insert(BlockRange::at(block, 1));
        }
    }

    pub fn loaded(&mut self, group: Group, outcome: Outcome) {
        if !self.loading.contains_key(&group) {
            return;
        } else if !self.retried.remove(group.0) && outcome.is_err() {
            self.unavailable.insert(group.0);
            self.put_off(group, None);
            self.loading.remove(&group);
            return;
        }
        let (changes, entry) = (self.take_waiting(group), self.entry(group));
        self.loading.remove(&group);
        let page =
            outcome.ok().and_then(|bytes| Page::admitted(&self.layout, group, entry, &bytes));
        let (page, generation) = page.unwrap_or_else(|| {
            self.news.push(News::Lost(group));
            (Page::EMPTY, entry.generation())
        });
        self.update(group, |entry| entry.of_generation(generation).counting(page.counts()));
        self.admit(group, page);
        for change in changes {
            self.take_up_outdated(group);
            self.carry_out(group, change);
        }
    }
}
