//! Opens the stored checksums before the first request, and drops those that cannot be believed.

use indicatif::HumanBytes;
use rustix::io::Errno;

use super::chore::{Chore, File};
use super::fingerprint::{Fingerprint, LogHead};
use super::header::{Header, ParityHeader, Unreadable};
use super::layout::{Group, HEADER_COPY, Layout, PAGE, Stripes, Sum};
use super::page::Page;
use super::summary::Summary;
use crate::device::{DeviceShape, Outcome};
use crate::sched::BlockSet;
use crate::text::cause;
use crate::units::{BLOCK, Block, BlockRange, Extent, Size};

/// More than a page can have been stored since its entry was, for a dropped one to stay older.
const GENERATIONS_AHEAD: u16 = 1024;
const SUMMARY_PAGES_AT_ONCE: usize = 256;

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
    pub stripes: Stripes,
    /// Whether the latest `Chore::Void` set its sign.
    pub void: bool,
    /// A random number, to tell new files from all others.
    pub nonce: u64,
    pub perform: &'a mut dyn FnMut(Chore) -> Outcome,
    pub read_disk: &'a mut dyn FnMut(Extent) -> Outcome,
}

/// Fails only if `bytes`, the start of the checksums' file, are of a later release.
pub fn refuse_newer(bytes: &[u8]) -> Result<(), OpenFailure> {
    match Header::decode(bytes) {
        Err(Unreadable::Newer(version)) => Err(OpenFailure::Newer(File::Checksums, version)),
        _ => Ok(()),
    }
}

/// Reads the start of the checksums' file.
pub const LOAD_HEADER: Chore = Chore::Load(File::Checksums, 0, Size(2 * HEADER_COPY.0));

impl Opening<'_> {
    pub fn open(mut self) -> Result<Opened, OpenFailure> {
        let bytes = (self.perform)(LOAD_HEADER);
        refuse_newer(bytes.as_deref().unwrap_or_default())?;
        let stored_parity = self.parity_header()?;
        let is_new = bytes.as_ref().is_ok_and(|bytes| bytes.is_empty()) && !self.void;
        let mut warnings = Vec::new();
        let Fingerprint { prints, log_head } = Fingerprint::take(|block| self.read_block(block));
        let believed = match Header::decode(&bytes.unwrap_or_default()) {
            _ if self.void => Err("the disk was written while its checksums could not be kept"),
            Ok((header, _)) if header.size != self.shape.size => Err("the disk has changed size"),
            Ok((header, _)) if prints.iter().any(|print| !header.prints.contains(print)) => {
                Err(FOREIGN)
            }
            Ok((header, whole)) => {
                warnings.extend(
                    (!whole).then(|| "one copy of the checksums' header was damaged".into()),
                );
                Ok(header)
            }
            Err(_) => Err("the stored checksums are damaged"),
        };
        let believed = believed.and_then(|header| {
            let is_ours = log_head.is_none_or(|head| self.moved_log_ourselves(&header, head));
            if is_ours { Ok(header) } else { Err(FOREIGN) }
        });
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

        let had_parity = header.parity.stripes == self.stripes && self.stripes != Stripes::NONE;
        let keeps_parity = had_parity && stored_parity == Some(header.parity);
        if !keeps_parity {
            warnings.extend(
                had_parity.then(|| {
                    "the stored parity is missing or damaged; it is being made again".into()
                }),
            );
            let discards = header.parity.stripes != Stripes::NONE && self.stripes == Stripes::NONE;
            warnings.extend(discards.then(|| {
                "mounting without the option parity has discarded the stored parity".into()
            }));
            header.parity = self.begin_parity().unwrap_or_else(|errno| {
                warnings.push(format!(
                    "cannot store parity: {}; damage cannot be repaired",
                    cause(errno)
                ));
                ParityHeader::default()
            });
            header.stale_since = None;
        }
        let layout = Layout { shape: self.shape, stripes: header.parity.stripes, id: header.id };
        let mut summary = Summary::empty(layout);
        if !is_believed {
            summary.unsave();
        } else if !self.read_summary(&layout, &mut summary) {
            warnings.push("some stored checksums are damaged; their blocks are unverified until they are learnt again".into());
        }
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

        header.prints.retain(|old| prints.iter().all(|print| print.0 != old.0));
        header.prints.extend(prints);
        (header.log_head, header.sequence) =
            (log_head.map(|head| head.position), header.sequence + 1);
        while let Some((at, page)) = summary.take_unsaved() {
            (self.perform)(Chore::Store(File::Checksums, at, page.into()))?;
        }
        (self.perform)(Chore::Sync(File::Checksums))?;
        // Commits to come must find their room taken, even if the folder is full by then.
        let mut start = header.encode().to_vec();
        start.resize(2 * HEADER_COPY.as_usize(), 0);
        (self.perform)(Chore::Commit(start.into()))?;
        if self.void {
            (self.perform)(Chore::Void(false))?;
        }
        Ok(Opened { layout, header, summary, unverified, is_new, warnings })
    }

    fn parity_header(&mut self) -> Result<Option<ParityHeader>, OpenFailure> {
        let bytes = (self.perform)(Chore::Load(File::Parity, 0, BLOCK)).unwrap_or_default();
        match ParityHeader::decode(&bytes) {
            Err(Unreadable::Newer(version)) => Err(OpenFailure::Newer(File::Parity, version)),
            header => Ok(header.ok()),
        }
    }

    fn begin_parity(&mut self) -> Result<ParityHeader, Errno> {
        let emptied = (self.perform)(Chore::Empty(File::Parity));
        if self.stripes == Stripes::NONE {
            return Ok(ParityHeader::default());
        }
        let header = ParityHeader { id: self.nonce, stripes: self.stripes };
        emptied?;
        (self.perform)(Chore::Store(File::Parity, 0, header.encode()))?;
        (self.perform)(Chore::Sync(File::Parity))?;
        Ok(header)
    }

    fn read_block(&mut self, block: Block) -> Outcome {
        let extent = self.shape.extent_of(BlockRange::at(block, 1));
        if extent.len == Size::ZERO { Err(Errno::INVAL) } else { (self.read_disk)(extent) }
    }

    /// A log moves with every fsync, too often for the header to follow. But if its latest write
    /// came through lullfs, that block is marked or matches its checksum.
    fn moved_log_ourselves(&mut self, header: &Header, head: LogHead) -> bool {
        let (block, group) = (head.last_written, Group::of(head.last_written));
        let layout = Layout { shape: self.shape, stripes: header.parity.stripes, id: header.id };
        header.log_head == Some(head.position)
            || header.marks.iter().any(|(first, last)| (*first..=*last).contains(&group.0))
            || (self.perform)(Chore::Load(File::Checksums, layout.page_at(group), BLOCK))
                .ok()
                .and_then(|bytes| Page::decode(&layout, group, &bytes)?.0.sum(block))
                .is_some_and(|sum| self.read_block(block).is_ok_and(|bytes| Sum::of(&bytes) == sum))
    }

    /// Returns whether all of it was sound.
    fn read_summary(&mut self, layout: &Layout, summary: &mut Summary) -> bool {
        let mut is_sound = true;
        for first in (0..layout.summary_pages()).step_by(SUMMARY_PAGES_AT_ONCE) {
            let count = SUMMARY_PAGES_AT_ONCE.min(layout.summary_pages() - first);
            let load =
                Chore::Load(File::Checksums, layout.summary_at(first), Size((count * PAGE) as u64));
            let bytes = (self.perform)(load).unwrap_or_default();
            for index in 0..count {
                is_sound &=
                    summary.read(first + index, bytes.get(index * PAGE..).unwrap_or_default());
            }
        }
        is_sound
    }
}

const FOREIGN: &str = "the disk was mounted or checked without these checksums";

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
