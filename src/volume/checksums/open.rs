//! Opens the stored checksums before the first request, and drops those that cannot be believed.

use indicatif::HumanBytes;
use rustix::io::Errno;

use super::chore::{Chore, File};
use super::fingerprint::{Fingerprint, LogHead, Print};
use super::header::{Header, ParityHeader, Unreadable};
use super::layout::{GROUP_BLOCKS, Group, HEADER_COPY, Layout, PAGE, Stripes, Sum};
use super::page::Page;
use super::summary::{PAGES_AT_ONCE, Summary};
use super::trouble::Trouble;
use crate::device::{DeviceShape, Outcome};
use crate::sched::BlockSet;
use crate::units::{BLOCK, Block, BlockRange, Extent, Size};

/// More than a page can have been stored since its entry was, for a dropped one to stay older.
const GENERATIONS_AHEAD: u16 = 1024;
/// How many blocks are compared to tell a superblock that is gone from a disk that was wiped.
const SAMPLE: usize = 16;
const FOREIGN: &str = "the disk was mounted or checked without these checksums";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpenFailure {
    Newer(File, u32),
    Io(Errno),
}

impl From<Errno> for OpenFailure {
    fn from(errno: Errno) -> Self {
        Self::Io(errno)
    }
}

/// The checksums of a volume, ready for use.
#[derive(Debug)]
pub struct Opened {
    pub(super) layout: Layout,
    pub(super) header: Header,
    pub(super) summary: Summary,
    /// What was being written at a crash.
    pub(super) unverified: BlockSet,
    /// Whether there were none before.
    pub is_new: bool,
    pub warnings: Vec<String>,
}

/// What it takes to open them.
pub struct Opening<'a> {
    pub shape: DeviceShape,
    /// None for as many as are stored.
    pub stripes: Option<Stripes>,
    /// What tells this boot of the machine from others.
    pub boot: String,
    /// Whether the latest `Chore::Void` set its sign.
    pub void: bool,
    /// A random number, to tell new files from all others.
    pub nonce: u64,
    pub perform: Perform<'a>,
    pub read_disk: &'a mut dyn FnMut(Extent) -> Outcome,
}

type Perform<'a> = &'a mut dyn FnMut(Chore) -> Outcome;

/// The stored headers.
struct Headers {
    is_absent: bool,
    checksums: Option<(Header, bool)>,
    /// None where it is damaged.
    parity: Result<Option<ParityHeader>, Errno>,
}

fn unless_newer<T>(file: File, read: Result<T, Unreadable>) -> Result<Option<T>, OpenFailure> {
    match read {
        Err(Unreadable::Newer(version)) => Err(OpenFailure::Newer(file, version)),
        read => Ok(read.ok()),
    }
}

fn load_headers(perform: Perform<'_>) -> Result<Headers, OpenFailure> {
    let parity = match perform(Chore::Load(File::Parity, 0, BLOCK)) {
        Ok(bytes) => Ok(unless_newer(File::Parity, ParityHeader::decode(&bytes))?),
        Err(errno) => Err(errno),
    };
    let bytes = perform(Chore::Load(File::Checksums, 0, HEADER_COPY + HEADER_COPY))?;
    let checksums = unless_newer(File::Checksums, Header::decode(&bytes))?;
    Ok(Headers { is_absent: bytes.is_empty(), checksums, parity })
}

/// Fails if the stored files are of a later release, or cannot be read.
pub fn refuse_newer(perform: Perform<'_>) -> Result<(), OpenFailure> {
    load_headers(perform).map(drop)
}

impl Opening<'_> {
    pub fn open(mut self) -> Result<Opened, OpenFailure> {
        let (stored, mut warnings) = (load_headers(self.perform)?, Vec::new());
        let is_new = stored.is_absent && !self.void;
        let mut fingerprint = Fingerprint::take(|block| self.read_block(block));
        let believed = self.believe(stored.checksums, &mut fingerprint, &mut warnings);
        let is_believed = believed.is_ok();
        let mut header = believed.unwrap_or_else(|why| {
            let warning = format!("{why}; it is unverified until its checksums are learnt again");
            warnings.extend((!is_new).then_some(warning));
            Header { id: self.nonce, size: self.shape.size, ..Header::default() }
        });
        if !is_believed {
            // The old header must not outlive its pages.
            (self.perform)(Chore::Empty(File::Checksums))?;
            (self.perform)(Chore::Sync(File::Checksums))?;
        }
        let keeps_parity = self.open_parity(&mut header, stored.parity, &mut warnings);
        let layout = self.layout(&header);
        let mut summary =
            if is_believed { self.read_summary(&header, &mut warnings) } else { blank(layout) };
        if is_believed && !keeps_parity {
            summary
                .groups()
                .for_each(|group| summary.set(group, summary.get(group).without_parity()));
        }
        let unverified = drop_marked(&layout, &std::mem::take(&mut header.marks), &mut summary);
        if !unverified.is_empty() {
            warnings.push(format!(
                "the last mount did not end cleanly: {} that were being written are unverified until \
                 they are learnt again",
                HumanBytes(unverified.count() * BLOCK.0)
            ));
        }
        if header.boot.replace(self.boot.clone()).is_some_and(|boot| boot != self.boot) {
            // The pass that is under way may have gone by such writes already.
            header.passes_in_doubt = 2;
        }
        let Fingerprint { prints, log_head } = fingerprint;
        header.prints.retain(|old| prints.iter().all(|print| print.0 != old.0));
        header.prints.extend(prints);
        header.log_head = log_head.map(|head| head.position);
        self.store(&mut header, &mut summary)?;
        Ok(Opened { layout, header, summary, unverified, is_new, warnings })
    }

    fn layout(&self, header: &Header) -> Layout {
        Layout { shape: self.shape, stripes: header.parity.stripes, id: header.id }
    }

    /// The stored header, or why the disk may hold something else than its checksums say.
    fn believe(
        &mut self,
        stored: Option<(Header, bool)>,
        fingerprint: &mut Fingerprint,
        warnings: &mut Vec<String>,
    ) -> Result<Header, &'static str> {
        if self.void {
            return Err("the disk was written while its checksums could not be kept");
        }
        let (header, is_whole) = stored.ok_or("the stored checksums are damaged")?;
        if header.size != self.shape.size {
            return Err("the disk has changed size");
        }
        let is_gone = |print: &Print| print.1 == 0 && !header.prints.contains(print);
        if fingerprint.prints.iter().any(is_gone) && self.matches_at_its_start(&header) {
            fingerprint.prints.retain(|print| !is_gone(print));
        }
        if fingerprint.prints.iter().any(|print| !header.prints.contains(print))
            || fingerprint.log_head.is_some_and(|head| !self.moved_log_ourselves(&header, head))
        {
            return Err(FOREIGN);
        }
        warnings
            .extend((!is_whole).then(|| "one copy of the checksums' header was damaged".into()));
        Ok(header)
    }

    /// Returns whether the stored parity stays.
    fn open_parity(
        &mut self,
        header: &mut Header,
        stored: Result<Option<ParityHeader>, Errno>,
        warnings: &mut Vec<String>,
    ) -> bool {
        let (had, stripes) = (header.parity.stripes, self.stripes.unwrap_or(header.parity.stripes));
        let warning = match stored {
            _ if had == Stripes::NONE => None,
            _ if stripes == Stripes::NONE => {
                Some("mounting without the option parity has discarded the stored parity")
            }
            _ if stripes != had => None,
            Ok(found) if found == Some(header.parity) => return true,
            Ok(_) => Some("the stored parity is missing or damaged; it is being made again"),
            // It may be back by the next mount, and each block of it is checked before use.
            Err(errno) => {
                warnings.push(Trouble::ParityUnread(errno).to_string());
                return true;
            }
        };
        warnings.extend(warning.map(String::from));
        header.stale_since = None;
        header.parity = self.begin_parity(stripes).unwrap_or_else(|errno| {
            warnings.push(Trouble::ParityUnsaved(errno).to_string());
            ParityHeader::default()
        });
        false
    }

    fn begin_parity(&mut self, stripes: Stripes) -> Result<ParityHeader, Errno> {
        let emptied = (self.perform)(Chore::Empty(File::Parity));
        if stripes == Stripes::NONE {
            return Ok(ParityHeader::default());
        }
        let header = ParityHeader { id: self.nonce, stripes };
        emptied?;
        (self.perform)(Chore::Store(File::Parity, 0, header.encode()))?;
        (self.perform)(Chore::Sync(File::Parity))?;
        Ok(header)
    }

    fn store(&mut self, header: &mut Header, summary: &mut Summary) -> Result<(), Errno> {
        while let Some((pages, bytes)) = summary.take_unsaved() {
            let at = self.layout(header).summary_at(pages.start);
            (self.perform)(Chore::Store(File::Checksums, at, bytes))?;
        }
        (self.perform)(Chore::Sync(File::Checksums))?;
        (header.sequence, header.summary_age) = (header.sequence + 1, summary.age());
        // Commits to come must find their room taken, even if the folder is full by then.
        let mut start = header.encode().to_vec();
        start.resize(2 * HEADER_COPY.as_usize(), 0);
        (self.perform)(Chore::Commit(start.into()))?;
        if self.void {
            (self.perform)(Chore::Void(false))?;
        }
        Ok(())
    }

    fn read_block(&mut self, block: Block) -> Outcome {
        let extent = self.shape.extent_of(BlockRange::at(block, 1));
        if extent.len == Size::ZERO { Err(Errno::INVAL) } else { (self.read_disk)(extent) }
    }

    fn page(&mut self, header: &Header, group: Group) -> Page {
        let layout = self.layout(header);
        let bytes = (self.perform)(Chore::Load(File::Checksums, layout.page_at(group), BLOCK));
        let page = bytes.ok().and_then(|bytes| Page::decode(&layout, group, &bytes));
        page.map_or(Page::EMPTY, |(page, _)| page)
    }

    fn matches(&mut self, page: &Page, block: Block) -> bool {
        page.sum(block)
            .is_some_and(|sum| self.read_block(block).is_ok_and(|bytes| Sum::of(&bytes) == sum))
    }

    /// Whether the first group is much as it was, judged far from its start.
    fn matches_at_its_start(&mut self, header: &Header) -> bool {
        let page = self.page(header, Group(0));
        let is_telling = |block: &Block| page.sum(*block).is_some_and(|sum| sum != Sum::of_zeros());
        let sample: Vec<_> =
            (1..GROUP_BLOCKS).rev().map(Block).filter(is_telling).take(SAMPLE).collect();
        2 * sample.iter().filter(|block| self.matches(&page, **block)).count() > sample.len()
    }

    /// A log moves with every fsync, too often for the header to follow. But if its latest write
    /// came through lullfs, that block is marked or matches its checksum.
    fn moved_log_ourselves(&mut self, header: &Header, head: LogHead) -> bool {
        let group = Group::of(head.last_written);
        let is_marked =
            header.marks.iter().any(|(first, last)| (*first..=*last).contains(&group.0));
        header.log_head == Some(head.position) || is_marked || {
            let page = self.page(header, group);
            self.matches(&page, head.last_written)
        }
    }

    fn read_summary(&mut self, header: &Header, warnings: &mut Vec<String>) -> Summary {
        let layout = self.layout(header);
        let (mut summary, mut is_sound) = (Summary::empty(layout), true);
        for first in (0..layout.summary_pages()).step_by(PAGES_AT_ONCE) {
            let count = PAGES_AT_ONCE.min(layout.summary_pages() - first);
            let load =
                Chore::Load(File::Checksums, layout.summary_at(first), Size((count * PAGE) as u64));
            let bytes = (self.perform)(load).unwrap_or_default();
            for index in 0..count {
                is_sound &=
                    summary.read(first + index, bytes.get(index * PAGE..).unwrap_or_default());
            }
        }
        // There is no telling which page is the old one.
        let has_gone_back = is_sound && summary.age() < header.summary_age;
        warnings.extend((!is_sound || has_gone_back).then(|| Trouble::PageDamaged.to_string()));
        if has_gone_back { blank(layout) } else { summary }
    }
}

fn blank(layout: Layout) -> Summary {
    let mut summary = Summary::empty(layout);
    summary.unsave(0..layout.summary_pages());
    summary
}

fn drop_marked(layout: &Layout, marks: &[(u32, u32)], summary: &mut Summary) -> BlockSet {
    let mut dropped = BlockSet::default();
    for &(first, last) in marks {
        let end = last.saturating_add(1).min(layout.groups());
        for group in (first..end).map(Group) {
            let entry = summary.get(group);
            summary
                .set(group, entry.emptied().of_generation(entry.generation() + GENERATIONS_AHEAD));
        }
        dropped.insert(
            BlockRange::new(Group(first).start(), Group(end).start()).intersect(layout.disk()),
        );
    }
    dropped
}
