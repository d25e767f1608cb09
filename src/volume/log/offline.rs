//! Reading and checking a volume that is not mounted.

use std::collections::BTreeMap;

use bytes::Bytes;
use roaring::RoaringBitmap;
use rustix::io::Errno;

use super::Log;
use super::findings::FLAW_LIMIT;
use super::layout::{Page, Segment, VolumeBlock};
use super::map::entries;
use super::open::{Perform, read, read_image};
use super::parity::{Flaw, Image};
use super::record::{BLOCK_LEN, Entry};
use crate::device::Outcome;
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
struct Survey {
    flaws: BTreeMap<Block, Flaw>,
    /// The segments whose live blocks must be tried one by one, against the map.
    doubtful: RoaringBitmap,
}

impl Log {
    /// A segment as a mend would see it.
    fn image_of(&self, device: Perform<'_>, segment: Segment) -> Image {
        let mut image = read_image(device, self.layout, segment);
        for block in self.layout.whole(segment).blocks() {
            if let Some(bytes) = self.buffered(block) {
                image.put(block, bytes);
                image.unreadable.remove(&block);
            }
        }
        if let Some(stream) = self.stream_in(segment) {
            image.put(self.layout.parity(segment).start, stream.parity.bytes());
        }
        image
    }

    /// Both copies of a stored page, each if it is good.
    fn copies(&self, device: Perform<'_>, page: Page) -> Option<[(Block, Option<Bytes>); 2]> {
        let slot = self.map.tables.reference(page).slot()?;
        Some([0, 1].map(|copy| {
            let block = self.layout.page_at(page, slot, copy);
            let bytes = read(device, BlockRange::at(block, 1)).ok();
            (block, bytes.filter(|bytes| self.map.is_genuine(page, bytes)))
        }))
    }

    /// Reads from a volume that has just been opened, such as to see what file system it holds.
    pub fn read_offline(
        &mut self,
        device: Perform<'_>,
        offset: VolumeOffset,
        len: Size,
    ) -> Outcome {
        let end =
            offset.0.checked_add(len.0).filter(|end| *end <= self.size().0).ok_or(Errno::INVAL)?;
        let mut data = Vec::new();
        for block in (offset.0 / BLOCK.0..end.div_ceil(BLOCK.0)).map(VolumeBlock) {
            let page = self.layout.page_of(block);
            if self.map.get(block).is_none() {
                let copies = self.copies(device, page).into_iter().flatten();
                self.map
                    .admit(page, &copies.filter_map(|(_, bytes)| bytes).next().ok_or(Errno::IO)?);
                self.bury();
            }
            match self.map.get(block).filter(|entry| !entry.is_hole()) {
                None => data.resize(data.len() + BLOCK_LEN, 0),
                Some(entry) => {
                    let found = read(device, BlockRange::at(entry.block, 1)).ok();
                    if let Some(bytes) = found.filter(|bytes| entry.matches(bytes)) {
                        data.extend_from_slice(&bytes);
                        continue;
                    }
                    let (segment, _) = self.layout.locate(entry.block).ok_or(Errno::IO)?;
                    let mut image = self.image_of(device, segment);
                    if !image.heal_block(entry.block, entry.checksum) {
                        return Err(Errno::IO);
                    }
                    data.extend(image.block(entry.block));
                }
            }
        }
        Ok(Bytes::from(data).slice((offset.0 % BLOCK.0) as usize..).split_to(len.as_usize()))
    }

    /// Verifies every page and every live block of a volume that has just been opened. It calls
    /// `progress` with the live bytes done.
    pub fn check(
        &self,
        device: Perform<'_>,
        fault: &mut dyn FnMut(Fault),
        progress: &mut dyn FnMut(Size),
    ) {
        let Survey { mut flaws, doubtful } = self.survey(device, fault, progress);
        let (mut counts, mut complete) = (vec![0_u16; self.layout.segments as usize], true);
        let mut latest = None::<Image>;
        let mut count = |device: Perform<'_>, entry: Entry, owner: Option<VolumeBlock>| {
            let (segment, _) = self.layout.locate(entry.block)?;
            counts[segment.0 as usize] = counts[segment.0 as usize].saturating_add(1);
            let (at, of) = (entry.block.offset(), owner?.offset());
            let mut flaw = flaws.remove(&entry.block);
            if doubtful.contains(segment.0) {
                let found = read(device, BlockRange::at(entry.block, 1));
                flaw = (!found.is_ok_and(|bytes| entry.matches(&bytes))).then(|| {
                    latest.take_if(|image| image.segment != segment);
                    let image = latest.get_or_insert_with(|| self.image_of(device, segment));
                    image.flaws.clear();
                    image.heal_block(entry.block, entry.checksum);
                    image.flaws.pop()
                })?;
            }
            flaw.map(|own| Fault::Data { at, of, readable: own.readable, repairable: own.rebuilt })
        };
        for (block, recent) in &self.map.overlay {
            count(device, recent.entry(), Some(*block)).into_iter().for_each(&mut *fault);
        }
        for page in (0..self.layout.table_pages + self.layout.map_pages).map(Page) {
            let Some(copies) = self.copies(device, page) else { continue };
            let good = copies.iter().find_map(|(_, bytes)| bytes.as_ref());
            for (block, _) in copies.iter().filter(|(_, own)| own.is_none() && good.is_some()) {
                fault(Fault::PageCopy(block.offset()));
            }
            if page.0 < self.layout.table_pages {
                continue;
            }
            let blocks = self.layout.mapped_by(page);
            let Some(bytes) = good else {
                let [of, end] = [blocks.start, blocks.end].map(VolumeBlock::offset);
                fault(Fault::Page { at: copies[0].0.offset(), of, len: end - of });
                complete = false;
                continue;
            };
            for (block, entry) in
                (blocks.start.0..blocks.end.0).map(VolumeBlock).zip(entries(bytes))
            {
                let recent = self.map.overlay.get(&block);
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
            if self.map.tables.usage(segment).live != count {
                fault(Fault::Count(self.layout.start_of(segment).offset()));
            }
        }
    }

    fn survey(
        &self,
        device: Perform<'_>,
        fault: &mut dyn FnMut(Fault),
        progress: &mut dyn FnMut(Size),
    ) -> Survey {
        let (mut survey, mut done) = (Survey::default(), Size::ZERO);
        for segment in (0..self.layout.segments).map(Segment) {
            let usage = self.map.tables.usage(segment);
            if usage.live == 0 {
                continue;
            }
            let mut image = self.image_of(device, segment);
            if let Some(stream) = self.stream_in(segment) {
                image.heal_payload(&stream.filling.index);
            } else if image.heal(usage.digest).is_none() {
                fault(Fault::Summary(self.layout.summary(segment).start.offset()));
                survey.doubtful.insert(segment.0);
            }
            if survey.flaws.len() < FLAW_LIMIT {
                survey.flaws.extend(image.flaws.iter().map(|flaw| (flaw.block, *flaw)));
            } else if !image.flaws.is_empty() {
                survey.doubtful.insert(segment.0);
            }
            done += Size(u64::from(usage.live) * BLOCK.0);
            progress(done);
        }
        survey
    }
}
