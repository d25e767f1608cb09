//! Reading and checking a volume that is not mounted.

use bytes::Bytes;
use crc32c::crc32c;
use roaring::RoaringBitmap;
use rustix::io::Errno;

use super::Log;
use super::layout::{Page, Segment, VolumeBlock};
use super::map::entries;
use super::open::{Perform, read, read_leniently};
use super::record::{BLOCK_LEN, Entry, decode_summary, digest};
use super::space::State;
use crate::device::Outcome;
use crate::units::{BLOCK, Block, BlockRange, DeviceOffset, Size, VolumeOffset};

/// Something that a check found wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// A block of data, and whether it could at least be read.
    Data {
        at: DeviceOffset,
        of: VolumeOffset,
        readable: bool,
    },
    /// One copy of a page, whose other copy is good.
    PageCopy(DeviceOffset),
    /// Both copies of the page that maps this much of the volume.
    Page {
        at: DeviceOffset,
        of: VolumeOffset,
        len: Size,
    },
    Summary(DeviceOffset),
    /// The segment here has another number of live blocks than its usage says.
    Count(DeviceOffset),
}

impl Log {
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
                    let bytes = read(device, BlockRange::at(entry.block, 1))?;
                    data.extend(
                        Some(&bytes)
                            .filter(|own| crc32c(own) == entry.checksum)
                            .ok_or(Errno::IO)?,
                    );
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
        let doubtful = self.check_segments(device, fault, progress);
        let (mut counts, mut complete) = (vec![0_u16; self.layout.segments as usize], true);
        let mut count = |device: Perform<'_>, entry: Entry, owner: Option<VolumeBlock>| {
            let (segment, _) = self.layout.locate(entry.block)?;
            counts[segment.0 as usize] = counts[segment.0 as usize].saturating_add(1);
            let owner = owner.filter(|_| doubtful.contains(segment.0))?;
            let found = read(device, BlockRange::at(entry.block, 1)).map(|bytes| crc32c(&bytes));
            let (at, of) = (entry.block.offset(), VolumeOffset(owner.0 * BLOCK.0));
            (found != Ok(entry.checksum)).then_some(Fault::Data { at, of, readable: found.is_ok() })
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
                let [of, end] = [blocks.start, blocks.end].map(|own| VolumeOffset(own.0 * BLOCK.0));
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
        for (segment, count) in (0..).map(Segment).zip(counts).filter(|_| complete) {
            if self.map.tables.usage(segment).live != count {
                fault(Fault::Count(self.layout.start_of(segment).offset()));
            }
        }
    }

    /// Returns the segments whose live blocks must be tried one by one.
    fn check_segments(
        &self,
        device: Perform<'_>,
        fault: &mut dyn FnMut(Fault),
        progress: &mut dyn FnMut(Size),
    ) -> RoaringBitmap {
        let (mut doubtful, mut done) = (RoaringBitmap::new(), Size::ZERO);
        for segment in (0..self.layout.segments).map(Segment) {
            let usage = self.map.tables.usage(segment);
            if usage.live == 0 {
                continue;
            }
            let whole = (self.space.state(segment) != State::Open)
                .then(|| read(device, self.layout.contents(segment)));
            let sound = |data: &Bytes| digest(data.chunks(BLOCK_LEN).map(crc32c)) == usage.digest;
            if !whole.as_ref().is_some_and(|whole| whole.as_ref().is_ok_and(sound)) {
                doubtful.insert(segment.0);
                let summary = self.layout.summary(segment);
                // One that a crash kept from the device is written by the next mount.
                if whole.is_some()
                    && !self.summaries_due.contains(&segment)
                    && decode_summary(&self.layout, &read_leniently(device, summary), usage.digest)
                        .is_none()
                {
                    fault(Fault::Summary(summary.start.offset()));
                }
            }
            done += Size(u64::from(usage.live) * BLOCK.0);
            progress(done);
        }
        doubtful
    }
}
