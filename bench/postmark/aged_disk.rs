//! A log volume of many terabytes, full and aged, whose blocks are worked out rather than stored.
//!
//! Its tables are whole. Its map and summaries exist only in a few regions, spread over the disk
//! and together far larger than the map's cache. Those hold the best victims, and a load must keep
//! to them. All data is zeros.

use std::collections::HashMap;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use anyhow::Result;
use bytes::Bytes;
use lullfs::drive::{Operation, Outcome};
use lullfs::units::{BLOCK, Block, Size};
use lullfs::volume::log::encoding::{
    Encoder, Entry, Position, Tables, Usage, VolumeBlock, Written, checksum, encode_summary,
};
use lullfs::volume::log::{Layout, Page, Segment, Superblock};

const LEN: usize = BLOCK.as_usize();
const REGIONS: u64 = 16;
const REGION_SEGMENTS: u64 = 1024;
/// Data lies in runs of this many blocks, shuffled among this many segments.
const RUN: u64 = 16;
const FAMILY: usize = 64;
/// Blank pages after each region, for the map's read-ahead to run into.
const SPARE_PAGES: u64 = 128;
/// Free segments beyond the reserve. So few keep the cleaner hard at work.
const FREE: u64 = 100;
/// One segment in this many is cold: very old, and with this many blocks dead.
const COLD: (u32, u64) = (10, 8);

pub struct AgedDisk {
    pub layout: Layout,
    /// The checksum of a block of zeros.
    zeros: u32,
    /// For each run of a region's volume, its place among the runs of the region's segments.
    places: Vec<u32>,
    /// For each place, the run that was written there. It may have moved on since.
    owners: Vec<u32>,
    /// What has been written, as blocks of `file`. Zeros are left out.
    stored: HashMap<Block, u32>,
    file: File,
}

impl AgedDisk {
    /// With this `share` of the volume live.
    pub fn new(size: Size, share: f64, random: &mut fastrand::Rng) -> Result<Self> {
        let layout = Layout::new(Superblock::for_device(size, 1)?)?;
        let runs = (layout.payload / RUN) as u32;
        let (mut places, mut owners) = (Vec::new(), Vec::new());
        for family in (0..REGION_SEGMENTS as u32).step_by(FAMILY) {
            let first = places.len();
            for segment in family..family + FAMILY as u32 {
                let live = 0.55 + 0.1 * random.f64();
                places
                    .extend((segment * runs..(segment + 1) * runs).filter(|_| random.f64() < live));
            }
            random.shuffle(&mut places[first..]);
            let stale = (0..FAMILY as u32 * runs).map(|_| random.usize(first..places.len()) as u32);
            owners.extend(stale);
        }
        (0..).zip(&places).for_each(|(run, place)| owners[*place as usize] = run);
        let (zeros, file) = (checksum(&[0; LEN]), tempfile::tempfile()?);
        let mut disk = Self { layout, zeros, places, owners, stored: HashMap::new(), file };
        disk.format(share, random)?;
        Ok(disk)
    }

    /// The blocks of the volume that may be used.
    pub fn regions(&self) -> Vec<Range<u64>> {
        let starts = (0..REGIONS).map(|region| region * self.pages_apart() * self.page_entries());
        starts.map(|start| start..start + self.places.len() as u64 * RUN).collect()
    }

    fn page_entries(&self) -> u64 {
        self.layout.superblock.page_entries
    }

    fn pages_apart(&self) -> u64 {
        self.layout.map_pages / REGIONS
    }

    fn segments_apart(&self) -> u64 {
        u64::from(self.layout.segments) / REGIONS
    }

    fn region_pages(&self) -> u64 {
        self.places.len() as u64 * RUN / self.page_entries() + SPARE_PAGES
    }

    /// None outside the regions.
    fn page(&self, page: Page) -> Option<Vec<u8>> {
        let number = page.0.checked_sub(self.layout.table_pages)?;
        let (region, within) = (number / self.pages_apart(), number % self.pages_apart());
        (region < REGIONS && within < self.region_pages()).then(|| {
            let (mut bytes, runs) = (Vec::with_capacity(LEN), self.layout.payload / RUN);
            for block in within * self.page_entries()..(within + 1) * self.page_entries() {
                let Some(&place) = self.places.get((block / RUN) as usize) else { break };
                let segment = region * self.segments_apart() + u64::from(place) / runs;
                let start = self.layout.start_of(Segment(segment as u32));
                let block = start.plus(u64::from(place) % runs * RUN + block % RUN);
                Entry { block, checksum: self.zeros }.put(&mut bytes);
            }
            bytes.resize(LEN, 0);
            bytes
        })
    }

    /// A segment's summary, its digest and its live blocks. None outside the regions.
    fn summary(&self, segment: Segment) -> Option<(Vec<u8>, u32, u64)> {
        let (number, runs) = (u64::from(segment.0), self.layout.payload / RUN);
        let (region, within) = (number / self.segments_apart(), number % self.segments_apart());
        (region < REGIONS && within < REGION_SEGMENTS).then(|| {
            let first = region * self.pages_apart() * self.page_entries();
            let places = within * runs..(within + 1) * runs;
            let owners = places.clone().map(|place| u64::from(self.owners[place as usize]) * RUN);
            let owners = owners
                .flat_map(|start| start..start + RUN)
                .map(|own| Some(VolumeBlock(first + own)));
            let index = owners.chain(std::iter::repeat(None)).take(self.layout.payload as usize);
            let index: Vec<_> =
                index.map(|owner| Written { owner, checksum: self.zeros }).collect();
            let is_live = |place: &u64| {
                u64::from(self.places[self.owners[*place as usize] as usize]) == *place
            };
            let (bytes, digest) = encode_summary(&self.layout, segment, &index);
            (bytes, digest, places.filter(is_live).count() as u64 * RUN)
        })
    }

    fn format(&mut self, share: f64, random: &mut fastrand::Rng) -> Result<()> {
        let (layout, lap) = (self.layout, self.layout.segments);
        let mut tables = Tables::new(layout, vec![Default::default(); layout.table_pages as usize]);
        let (clock, free) = (100 * lap, (layout.reserve() + FREE + 1) as u32);
        let is_free = |segment: u32| segment % (lap / free) == lap / free - 1;
        let mut left = share * layout.superblock.volume_blocks as f64;
        for segment in
            (0..lap).filter(|own| !is_free(*own) || self.summary(Segment(*own)).is_some())
        {
            let cold = (layout.payload - COLD.1) as f64 / f64::from(COLD.0);
            let usual = (left / f64::from(lap - segment) - cold) / (1.0 - 1.0 / f64::from(COLD.0));
            let (digest, live, age) = match self.summary(Segment(segment)) {
                Some((_, digest, live)) => (digest, live, random.u32(lap / 2..lap)),
                None if segment % COLD.0 == 0 => (0, layout.payload - COLD.1, 90 * lap),
                None => (
                    0,
                    (usual as u64).clamp(layout.payload * 2 / 3, layout.payload),
                    random.u32(..lap / 2),
                ),
            };
            left -= live as f64;
            let usage = Usage { live: live as u16, stamp: clock - age, digest, parity_digest: 0 };
            tables.set_usage(Segment(segment), usage);
        }
        tables.begin_freezing();
        for page in (layout.table_pages..layout.table_pages + layout.map_pages).map(Page) {
            tables.renew(page, self.page(page).as_deref().unwrap_or(b"never read"));
        }
        while let Some((page, bytes)) = tables.freeze_next() {
            (0..2).try_for_each(|copy| self.write(layout.page_at(page, false, copy), &bytes))?;
        }
        let next =
            (0..lap).map(Segment).find(|own| tables.usage(*own).live == 0).expect("some are free");
        let position = Position { generation: 1, epoch: 0, sequence: 0, clock, next };
        let (root, _) =
            Encoder::new(&layout, position, &Default::default(), tables.references(), 0).finish();
        for (copy, superblock) in layout.superblocks().into_iter().enumerate() {
            self.write(layout.root(copy), &root.concat())?;
            self.write(superblock, &layout.superblock.encode())?;
        }
        Ok(())
    }

    fn write(&mut self, start: Block, data: &[u8]) -> std::io::Result<()> {
        for (block, bytes) in (start.0..).map(Block).zip(data.chunks(LEN)) {
            if bytes != [0; LEN] || self.stored.contains_key(&block) {
                let next = self.stored.len() as u32;
                let at = *self.stored.entry(block).or_insert(next);
                self.file.write_all_at(bytes, u64::from(at) * BLOCK.0)?;
            }
        }
        Ok(())
    }

    pub fn apply(&mut self, operation: &Operation) -> Outcome {
        let blocks = operation.extent().touched_blocks();
        let mut data = Vec::new();
        match operation {
            Operation::Write(_, pieces) => {
                self.write(blocks.start, &pieces.concat()).expect("room in the temporary folder")
            }
            Operation::Read(extent) => data = vec![0; extent.len.as_usize()],
            _ => {}
        }
        for (block, bytes) in blocks.blocks().zip(data.chunks_mut(LEN)) {
            if let Some(at) = self.stored.get(&block) {
                self.file.read_exact_at(bytes, u64::from(*at) * BLOCK.0).expect("it was written");
            } else if let Some(page) =
                self.layout.page_in(block).and_then(|(page, _)| self.page(page))
            {
                bytes.copy_from_slice(&page);
            } else if let Some((segment, place)) = self.layout.locate(block)
                && self.layout.summary(segment).contains(block)
                && let Some((summary, ..)) = self.summary(segment)
            {
                bytes.copy_from_slice(
                    &summary[(place - self.layout.payload) as usize * LEN..][..LEN],
                );
            }
        }
        Ok(Bytes::from(data))
    }
}
