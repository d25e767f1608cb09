//! Reading and checking a volume that is not mounted.

use std::collections::BTreeMap;

use bytes::Bytes;
use roaring::RoaringBitmap;
use rustix::io::Errno;

use super::findings::FLAW_LIMIT;
use super::layout::{Page, Segment, VolumeBlock};
use super::map::entries;
use super::open::{Perform, read, read_image};
use super::parity::{Flaw, Image};
use super::record::{BLOCK_LEN, Entry};
use super::store::Store;
use crate::drive::Outcome;
use crate::units::{BLOCK, Block, BlockRange, DeviceOffset, Size, VolumeOffset};

/// Something that a check found wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// A live block of data.
    Data { at: DeviceOffset, of: VolumeOffset, readable: bool, repairable: bool },
    /// A block of a segment that holds no live data, and that parity rebuilds: a head, the
    /// summary, parity itself, or dead data that parity still covers.
    Support { at: DeviceOffset, readable: bool },
    /// One copy of a page, whose other copy is good.
    PageCopy(DeviceOffset),
    /// Both copies of the page that maps this much of the volume.
    Page { at: DeviceOffset, of: VolumeOffset, len: Size },
    /// One that parity cannot rebuild.
    Summary(DeviceOffset),
    /// The segment here has another number of live blocks than its usage says.
    Count(DeviceOffset),
}

impl Fault {
    /// Whether a scrub puts it right.
    pub fn is_repairable(self) -> bool {
        matches!(
            self,
            Self::Data { repairable: true, .. } | Self::Support { .. } | Self::PageCopy(_)
        )
    }
}

/// What a reading of the segments has found.
#[derive(Default)]
struct Examined {
    flaws: BTreeMap<Block, Flaw>,
    /// The segments whose live blocks must be tried one by one, against the map.
    doubtful: RoaringBitmap,
}

/// A segment as a repair would see it.
fn image_of(store: &Store, device: Perform<'_>, segment: Segment) -> Image {
    let mut image = read_image(device, store.layout, segment);
    for block in store.layout.whole(segment).blocks() {
        if let Some(bytes) = store.writer.buffered(block) {
            image.put(block, bytes);
            image.unreadable.remove(&block);
        }
    }
    if let Some(open) = store.writer.open_in(segment) {
        image.put(store.layout.parity(segment).start, open.parity().bytes());
    }
    image
}

/// Both copies of a stored page, each if it is good.
fn copies(store: &Store, device: Perform<'_>, page: Page) -> Option<[(Block, Option<Bytes>); 2]> {
    Some(store.map.copies(page)?.map(|block| {
        let bytes = read(device, BlockRange::at(block, 1)).ok();
        (block, bytes.filter(|bytes| store.map.is_genuine(page, bytes)))
    }))
}

pub fn read_volume(
    store: &mut Store,
    device: Perform<'_>,
    offset: VolumeOffset,
    len: Size,
) -> Outcome {
    let end = offset
        .0
        .checked_add(len.0)
        .filter(|end| *end <= store.layout.size().0)
        .ok_or(Errno::INVAL)?;
    let mut data = Vec::new();
    for block in (offset.0 / BLOCK.0..end.div_ceil(BLOCK.0)).map(VolumeBlock) {
        let page = store.layout.page_of(block);
        if store.map.get(block).is_none() {
            let copies = copies(store, device, page).into_iter().flatten();
            store.map.admit(page, &copies.filter_map(|(_, bytes)| bytes).next().ok_or(Errno::IO)?);
            store.bury();
        }
        match store.map.get(block).filter(|entry| !entry.is_hole()) {
            None => data.resize(data.len() + BLOCK_LEN, 0),
            Some(entry) => {
                let found = read(device, BlockRange::at(entry.block, 1)).ok();
                if let Some(bytes) = found.filter(|bytes| entry.matches(bytes)) {
                    data.extend_from_slice(&bytes);
                    continue;
                }
                let (segment, _) = store.layout.locate(entry.block).ok_or(Errno::IO)?;
                let mut image = image_of(store, device, segment);
                if !image.repair_block(entry.block, entry.checksum) {
                    return Err(Errno::IO);
                }
                data.extend(image.block(entry.block));
            }
        }
    }
    Ok(Bytes::from(data).slice((offset.0 % BLOCK.0) as usize..).split_to(len.as_usize()))
}

pub fn check(
    store: &Store,
    device: Perform<'_>,
    fault: &mut dyn FnMut(Fault),
    progress: &mut dyn FnMut(Size),
) {
    let Examined { mut flaws, doubtful } = examine(store, device, fault, progress);
    let (mut counts, mut complete) = (vec![0_u16; store.layout.segments as usize], true);
    let mut latest = None::<Image>;
    let mut count = |device: Perform<'_>, entry: Entry, owner: Option<VolumeBlock>| {
        let (segment, _) = store.layout.locate(entry.block)?;
        counts[segment.0 as usize] = counts[segment.0 as usize].saturating_add(1);
        let (at, of) = (entry.block.offset(), owner?.offset());
        let mut flaw = flaws.remove(&entry.block);
        if doubtful.contains(segment.0) {
            let found = read(device, BlockRange::at(entry.block, 1));
            flaw = (!found.is_ok_and(|bytes| entry.matches(&bytes))).then(|| {
                latest.take_if(|image| image.segment != segment);
                let image = latest.get_or_insert_with(|| image_of(store, device, segment));
                image.flaws.clear();
                image.repair_block(entry.block, entry.checksum);
                image.flaws.pop()
            })?;
        }
        flaw.map(|own| Fault::Data { at, of, readable: own.readable, repairable: own.rebuilt })
    };
    for (block, recent) in store.map.overlay() {
        count(device, recent.entry(), Some(*block)).into_iter().for_each(&mut *fault);
    }
    for page in (0..store.layout.table_pages + store.layout.map_pages).map(Page) {
        let Some(copies) = copies(store, device, page) else { continue };
        let good = copies.iter().find_map(|(_, bytes)| bytes.as_ref());
        for (block, _) in copies.iter().filter(|(_, own)| own.is_none() && good.is_some()) {
            fault(Fault::PageCopy(block.offset()));
        }
        if page.0 < store.layout.table_pages {
            continue;
        }
        let blocks = store.layout.mapped_by(page);
        let Some(bytes) = good else {
            let [of, end] = [blocks.start, blocks.end].map(VolumeBlock::offset);
            fault(Fault::Page { at: copies[0].0.offset(), of, len: end - of });
            complete = false;
            continue;
        };
        for (block, entry) in (blocks.start.0..blocks.end.0).map(VolumeBlock).zip(entries(bytes)) {
            let recent = store.map.overlay().get(&block);
            if !recent.is_some_and(|recent| recent.settled) {
                let owner = recent.is_none().then_some(block);
                count(device, entry, owner).into_iter().for_each(&mut *fault);
            }
        }
    }
    for Flaw { block, readable, .. } in flaws.into_values().filter(|flaw| flaw.rebuilt) {
        fault(Fault::Support { at: block.offset(), readable });
    }
    for (segment, count) in (0..).map(Segment).zip(counts).filter(|_| complete) {
        if store.map.usage(segment).live != count {
            fault(Fault::Count(store.layout.start_of(segment).offset()));
        }
    }
}

fn examine(
    store: &Store,
    device: Perform<'_>,
    fault: &mut dyn FnMut(Fault),
    progress: &mut dyn FnMut(Size),
) -> Examined {
    let (mut examined, mut done) = (Examined::default(), Size::ZERO);
    for segment in (0..store.layout.segments).map(Segment) {
        let usage = store.map.usage(segment);
        if usage.live == 0 {
            continue;
        }
        let mut image = image_of(store, device, segment);
        if let Some(open) = store.writer.open_in(segment) {
            image.repair_payload(open.sealed());
        } else if image.repair(usage.digest).is_none() {
            fault(Fault::Summary(store.layout.summary(segment).start.offset()));
            examined.doubtful.insert(segment.0);
        }
        if examined.flaws.len() < FLAW_LIMIT {
            examined.flaws.extend(image.flaws.iter().map(|flaw| (flaw.block, *flaw)));
        } else if !image.flaws.is_empty() {
            examined.doubtful.insert(segment.0);
        }
        done += Size(u64::from(usage.live) * BLOCK.0);
        progress(done);
    }
    examined
}
