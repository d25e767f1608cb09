//! Which ranges of the volume are scattered, and which of those are worth rejoining.
//!
//! A range is what one page of the map covers. It is measured when it has been read or written,
//! while its page is in memory anyway, so the survey itself reads nothing.

use std::collections::VecDeque;
use std::ops::Range;

use roaring::RoaringBitmap;

use crate::units::{Block, Span, Time};
use crate::volume::log::layout::{Layout, Page, VolumeBlock};
use crate::volume::log::record::Entry;
use crate::volume::log::store::Store;

/// A range that is not read sequentially must go unwritten for this many periods, not one.
const PERIODS: usize = 6;
/// And is rejoined only once in this long, however often it is scattered again.
const RESPITE: Span = Span::secs(24 * 3600);
/// Moving a range costs its readers a seek there and a seek back, so it must save more than that.
const LEAST_SEEKS: u64 = 3;
/// A range is shredded if there is a needless seek for every so many blocks: 64 KiB.
const SHREDDED: u64 = 16;
/// How many sequential readers are followed at once.
const STREAMS: usize = 8;
/// Read-ahead sends its requests out of order by up to this many.
const DISORDER: u64 = 4;
/// The work of measuring a range.
const MEASURING: u64 = 4;

#[derive(Default)]
pub struct Survey {
    /// The latest sequential readers, and what each has read.
    streams: VecDeque<Range<VolumeBlock>>,
    /// Read sequentially since they were last rejoined. These sets all hold numbers of pages.
    streamed: RoaringBitmap,
    /// Written in this period, in the one before, and so on.
    changed: VecDeque<RoaringBitmap>,
    period_ends: Option<Time>,
    /// Since `respite_ends` was set.
    rejoined: RoaringBitmap,
    respite_ends: Time,
    /// To be measured and judged.
    due: RoaringBitmap,
    /// Those whose latest measuring is up to date, or will be again in a period.
    measured: RoaringBitmap,
    /// As last measured. Each of these three is part of the one before.
    used: RoaringBitmap,
    scattered: RoaringBitmap,
    shredded: RoaringBitmap,
    /// Worth rejoining: those that are read sequentially, and the others.
    queues: [RoaringBitmap; 2],
}

/// The blocks that hold data, and the seeks that reading them in order takes beyond the fewest.
fn measure(entries: &[Entry], layout: &Layout) -> (u64, u64) {
    // A summary, parity and a head or two lie between the blocks of one write.
    let skipped = layout.superblock.segment_blocks - layout.payload + 2;
    let blocks = || entries.iter().filter(|own| !own.is_hole()).map(|own| own.block);
    let is_seek = |(one, next): &(Block, Block)| next <= one || *next > one.plus(1 + skipped);
    let (used, seeks) =
        (blocks().count() as u64, blocks().zip(blocks().skip(1)).filter(is_seek).count());
    (used, (seeks as u64).saturating_sub(used.div_ceil(layout.payload)))
}

pub fn is_scattered(entries: &[Entry], layout: &Layout) -> bool {
    measure(entries, layout).1 >= LEAST_SEEKS
}

fn number(page: Page) -> u32 {
    page.0 as u32
}

fn put(set: &mut RoaringBitmap, page: u32, is_member: bool) {
    _ = if is_member { set.insert(page) } else { set.remove(page) };
}

impl Survey {
    /// How many ranges with data have been measured, and how many of those are scattered.
    pub fn counts(&self) -> (u64, u64) {
        (self.used.len(), self.scattered.len())
    }

    pub fn note_read(&mut self, blocks: Range<VolumeBlock>, layout: &Layout) {
        let pages = |blocks: &Range<VolumeBlock>| {
            number(layout.page_of(blocks.start))
                ..=number(layout.page_of(VolumeBlock(blocks.end.0 - 1)))
        };
        let reach = (blocks.end.0 - blocks.start.0) * DISORDER;
        let follows = |own: &Range<VolumeBlock>| own.end.0.abs_diff(blocks.start.0) <= reach;
        let known = self.streams.iter().position(follows).and_then(|at| self.streams.remove(at));
        let mut stream = known.clone().unwrap_or(blocks.clone());
        stream.end = stream.end.max(blocks.end);
        let is_long =
            |own: &Range<VolumeBlock>| own.end.0 - own.start.0 >= layout.superblock.page_entries;
        if is_long(&stream) {
            let news = if known.as_ref().is_some_and(is_long) { &blocks } else { &stream };
            self.due.extend(pages(news).filter(|page| self.streamed.insert(*page)));
        }
        self.due.extend(pages(&blocks).filter(|page| !self.measured.contains(*page)));
        self.streams.push_front(stream);
        self.streams.truncate(STREAMS);
    }

    /// `page` has just been read from the device.
    pub fn note_loaded(&mut self, page: Page) {
        self.due.extend((!self.measured.contains(number(page))).then_some(number(page)));
    }

    pub fn note_change(&mut self, page: Page) {
        self.changed.resize_with(PERIODS + 1, RoaringBitmap::new);
        if self.changed[0].insert(number(page)) {
            self.queues.iter_mut().for_each(|queue| _ = queue.remove(number(page)));
        }
    }

    /// `page` has been rejoined, or cannot be. It must earn another try.
    pub fn note_tried(&mut self, page: Page) {
        self.streamed.remove(number(page));
        self.rejoined.insert(number(page));
        self.due.insert(number(page));
    }

    /// `page` has left the queue, but may still be worth rejoining.
    pub fn reconsider(&mut self, page: Page) {
        self.due.insert(number(page));
    }

    pub fn note_whole(&mut self, page: Page) {
        self.scattered.remove(number(page));
        self.shredded.remove(number(page));
    }

    pub fn next_wake(&self) -> Option<Time> {
        self.period_ends
    }

    /// Measures and judges what is due. Each period is `quiet` long.
    pub fn advance(&mut self, now: Time, quiet: Span, store: &mut Store) {
        if self.period_ends.take_if(|end| *end <= now).is_some() {
            let oldest = self.changed.pop_back().unwrap_or_default();
            self.due |= oldest | &self.changed[0] | &self.changed[1];
            self.changed.push_front(RoaringBitmap::new());
        }
        if self.changed.iter().any(|pages| !pages.is_empty()) {
            self.period_ends.get_or_insert(now + quiet);
        }
        if now >= self.respite_ends {
            self.due |= std::mem::take(&mut self.rejoined) & &self.shredded;
            self.respite_ends = now + RESPITE;
        }
        while !self.due.is_empty() && store.slice.take(MEASURING) {
            let page = self.due.min().expect("there is one");
            self.due.remove(page);
            let entries = store.map.entries_of(Page(page.into()));
            put(&mut self.measured, page, entries.is_some());
            if let Some(entries) = entries {
                let (used, seeks) = measure(&entries, &store.layout);
                let is_scattered = seeks >= LEAST_SEEKS;
                put(&mut self.used, page, used > 0);
                put(&mut self.scattered, page, is_scattered);
                let most = store.layout.superblock.page_entries;
                put(&mut self.shredded, page, is_scattered && seeks * SHREDDED >= most);
            }
            self.judge(page);
        }
    }

    fn judge(&mut self, page: u32) {
        let last_change = self.changed.iter().position(|pages| pages.contains(page));
        let is_first = last_change.is_none_or(|periods| periods > 1)
            && self.scattered.contains(page)
            && self.streamed.contains(page);
        let is_second =
            last_change.is_none() && self.shredded.contains(page) && !self.rejoined.contains(page);
        put(&mut self.queues[0], page, is_first);
        put(&mut self.queues[1], page, is_second && !is_first);
    }

    pub fn has_next(&self) -> bool {
        self.due.is_empty() && self.queues.iter().any(|queue| !queue.is_empty())
    }

    /// The next range to rejoin. They go in the volume's order from `after` on, and round again,
    /// so that neighbours end up side by side.
    pub fn pop_next(&mut self, after: Page) -> Option<Page> {
        let queue = self.queues.iter_mut().find(|queue| !queue.is_empty())?;
        let page = queue.range(number(after)..).next().or_else(|| queue.min())?;
        queue.remove(page);
        Some(Page(page.into()))
    }
}
