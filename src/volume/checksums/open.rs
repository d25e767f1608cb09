//! Opens the stored checksums before the first request, and works out whether they are in doubt.

use indicatif::HumanBytes;
use rustix::io::Errno;

use super::doubt::Lapse;
use super::fingerprint::{self, Fingerprint, LogHead, Print};
use super::header::{Header, ParityHeader, Seal, Session, Unreadable};
use super::intents::{IntentLog, RING_SIZE, Replay};
use super::layout::{GROUP_BLOCKS, Group, HEADER_COPY, Layout, Stripes, Sum};
use super::metadata::{File, MetadataRequest, Perform};
use super::stored;
use super::summary::{Entry, Summary};
use super::trouble::Trouble;
use crate::drive::{DeviceShape, Outcome};
use crate::units::{BLOCK, Block, BlockRange, BlockSet, Extent, Size, Span, Time};

/// How many blocks are compared to tell a superblock that is gone from a disk that was wiped.
const SAMPLE: usize = 16;
/// How long after a file is changed its data reaches the disk: usually, since Linux writes back
/// after 35 s, and at the most that is allowed for.
const WRITE_BACK: (Span, Span) = (Span::secs(60), Span::secs(600));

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
    pub(super) intents: IntentLog,
    /// What was being written at a crash.
    pub(super) unverified: BlockSet,
    /// The gaps that each lapse had before this mount.
    pub(super) earlier_gaps: Vec<BlockSet>,
    /// Whether a use of the disk without lullfs would have been noticed.
    pub(super) is_proven: bool,
    /// Whether this mount has found cause for doubt.
    pub has_lapsed: bool,
    /// Whether there were none before, and whether there was no such parity.
    pub is_new: bool,
    pub is_parity_new: bool,
    pub warnings: Vec<String>,
    /// They hold only while something is unverified.
    pub passing_warnings: Vec<String>,
}

/// The stored headers.
#[derive(Debug)]
pub struct Headers {
    is_absent: bool,
    /// With whether both copies were whole.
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

impl Headers {
    /// Fails if the stored files are of a later release, or cannot be read.
    pub fn load(perform: Perform<'_>) -> Result<Self, OpenFailure> {
        let parity = match perform(MetadataRequest::Load(File::Parity, 0, BLOCK)) {
            Ok(bytes) => Ok(unless_newer(File::Parity, ParityHeader::decode(&bytes))?),
            Err(errno) => Err(errno),
        };
        let bytes = perform(MetadataRequest::Load(File::Checksums, 0, HEADER_COPY + HEADER_COPY))?;
        let checksums = unless_newer(File::Checksums, Header::decode(&bytes))?;
        Ok(Self { is_absent: bytes.is_empty(), checksums, parity })
    }

    pub(super) fn header(&self) -> Option<&Header> {
        self.checksums.as_ref().map(|(header, _)| header)
    }

    /// The parity that the volume has.
    pub fn stripes(&self) -> Stripes {
        let parity = self.header().map(|header| header.parity).or(self.parity.unwrap_or_default());
        parity.unwrap_or_default().stripes
    }

    pub fn are_sound(&self) -> bool {
        self.header().is_some()
    }

    /// Whether the file of parity is the one that belongs to the checksums.
    pub fn have_their_parity(&self) -> bool {
        self.header().is_some_and(|header| self.parity == Ok(Some(header.parity)))
    }

    /// Whether the first release wrote them last.
    pub fn are_of_first_release(&self) -> bool {
        self.header().is_some_and(|header| header.session.is_none())
    }

    /// Whether they were closed with the disk just as `fingerprint` shows it.
    pub fn describe(&self, fingerprint: &Fingerprint) -> bool {
        self.header().is_some_and(|header| {
            let are_known = fingerprint.prints.iter().all(|print| header.prints.contains(print));
            are_known && fingerprint.is_telling() && !header.is_open()
        })
    }
}

/// What it takes to open them. Times are by the wall clock.
pub struct Opening<'a> {
    pub shape: DeviceShape,
    pub stripes: Stripes,
    pub now: Time,
    /// When the file of checksums was last written.
    pub stored_at: Time,
    /// Whether a mount has left word that it went on without them.
    pub void: bool,
    /// The folder's seal as it was found, and as it is from now on.
    pub seals: [Seal; 2],
    /// A random number, to tell new files from all others.
    pub nonce: u64,
    pub perform: Perform<'a>,
    pub read_disk: &'a mut dyn FnMut(Extent) -> Outcome,
}

/// What is known of the last mount's writes.
struct LastMount {
    /// Their checksums may be out of date.
    written: BlockSet,
    /// Whether there can have been no others.
    is_known: bool,
    /// As in `Lapse`.
    unchanged_before: Option<Time>,
    changed_after: Time,
}

impl Opening<'_> {
    pub fn open(mut self) -> Result<Opened, OpenFailure> {
        let (stored, mut warnings) = (Headers::load(self.perform)?, Vec::new());
        let mut fingerprint = Fingerprint::take(|block| self.read_block(block));
        let (mut has_lapsed, mut unverified) = (false, BlockSet::default());
        let mut passing_warnings = Vec::new();
        let (mut header, mut summary) = match stored.checksums.clone() {
            Some((mut header, is_whole)) => {
                let damaged = "one copy of the checksums' header was damaged";
                warnings.extend((!is_whole).then(|| damaged.into()));
                let layout = header.layout(self.shape.sector);
                let (mut summary, is_sound) = stored::load_summary(layout, self.perform)?;
                // There is no telling which page is the old one, or how old.
                let has_gone_back = is_sound && summary.age() < header.summary_age;
                warnings
                    .extend((!is_sound || has_gone_back).then(|| Trouble::PageDamaged.to_string()));
                let mut last = self.last_mount(&mut header, &layout);
                let cause =
                    self.cause_for_doubt(&header, &mut last, &mut fingerprint, has_gone_back);
                let has_shrunk = self.shape.size < header.disk_size();
                if let Some(cause) = cause.filter(|_| summary.totals().known > 0) {
                    has_lapsed = true;
                    passing_warnings.push(format!("{cause}; the disk is unverified until a scrub has compared it with its checksums"));
                    let LastMount { unchanged_before, changed_after, .. } = last;
                    let (cause, runs) = (cause.into(), vec![(Block(0), layout.disk().end)]);
                    Lapse {
                        cause,
                        runs,
                        gaps: Vec::new(),
                        unchanged_before,
                        changed_after,
                        has_shrunk,
                    }
                    .follow(&mut header.lapses);
                }
                if !last.written.is_empty() {
                    passing_warnings.push(format!(
                        "the last mount did not end cleanly: {} that were being written are unverified \
                         until they are learnt again",
                        HumanBytes(last.written.count() * BLOCK.0)
                    ));
                }
                unverified = last.written;
                unverified.insert(layout.changed_by_resizing(self.shape));
                stored::forget(&layout, &mut summary, &unverified, self.perform);
                (header, summary)
            }
            None => {
                let damaged = "the stored checksums are damaged; the disk is unverified until they are learnt again";
                warnings.extend((!stored.is_absent).then(|| damaged.into()));
                // The old header must not outlive its pages.
                (self.perform)(MetadataRequest::Empty(File::Checksums))?;
                let header = Header { id: self.nonce, size: self.shape.size, ..Header::default() };
                let layout = header.layout(self.shape.sector);
                (header, Summary::empty(layout).converted(layout, |entry| entry))
            }
        };
        let is_parity_new = self.stripes != header.parity.stripes && self.stripes != Stripes::NONE;
        let is_proven = fingerprint.is_telling()
            || summary.totals().known == 0
            || header.prints.iter().any(|print| print.1 != 0);
        let keeps_parity = self.open_parity(&mut header, stored.parity, &mut warnings);
        let is_resized = header.disk_size() != self.shape.size;
        header.set_disk_size(self.shape.size);
        let layout = header.layout(self.shape.sector);
        if is_resized || !keeps_parity {
            let change = if keeps_parity { |entry| entry } else { Entry::without_parity };
            summary = summary.converted(layout, change);
        }
        unverified.remove(BlockRange::new(layout.disk().end, Block(u64::MAX)));
        let earlier_gaps = header.lapses.iter().map(Lapse::gap_blocks).collect();
        Lapse::note_gaps(&mut header.lapses, &layout, &summary);
        let intents = self.begin_session(&mut header, &mut summary, fingerprint)?;
        let is_new = stored.is_absent;
        Ok(Opened {
            layout,
            header,
            summary,
            intents,
            unverified,
            earlier_gaps,
            is_proven,
            has_lapsed,
            is_new,
            is_parity_new,
            warnings,
            passing_warnings,
        })
    }

    fn begin_session(
        &mut self,
        header: &mut Header,
        summary: &mut Summary,
        Fingerprint { prints, log_head }: Fingerprint,
    ) -> Result<IntentLog, Errno> {
        // A superblock that is damaged keeps the print that a repair will give it back.
        let mut kept = std::mem::replace(&mut header.prints, prints);
        while let Some(old) = kept.pop() {
            let is_missing = header.prints.iter().all(|print| print.0 != old.0);
            header
                .prints
                .extend((is_missing && fingerprint::SUPERBLOCKS.contains(&old.0)).then_some(old));
        }
        (header.log_head, header.passes_in_doubt) = (log_head.map(|head| head.position), 0);
        let (id, now, seal) = (self.nonce, self.now, self.seals[1]);
        header.session = Some(Session { id, opened: now, current_at: now, seal, is_lossy: false });
        header.set_open(true);
        stored::commit(&header.layout(self.shape.sector), header, summary, self.perform)?;
        let intents = IntentLog::new(id, header.sequence, now, header.prints.clone());
        // Without them a crash leaves more in doubt, and that is all.
        for file in [File::VolatileIntents, File::Intents] {
            let _ = (self.perform)(MetadataRequest::Empty(file));
            let _ = (self.perform)(MetadataRequest::Store(file, 0, intents.first_record().into()));
        }
        Ok(intents)
    }

    /// Also gives `header` the prints that those writes have left, where they are known.
    fn last_mount(&mut self, header: &mut Header, layout: &Layout) -> LastMount {
        let known = |written, time| LastMount {
            written,
            is_known: true,
            unchanged_before: Some(time),
            changed_after: time,
        };
        let Some(session) = header.session else {
            // The first release marked what it wrote by whole groups, and stored no times.
            let is_known = !header.is_open() && header.passes_in_doubt == 0;
            let unchanged_before = is_known.then_some(self.stored_at);
            let changed_after = self.stored_at - if is_known { Span::ZERO } else { WRITE_BACK.0 };
            return LastMount {
                written: BlockSet::default(),
                is_known,
                unchanged_before,
                changed_after,
            };
        };
        if !header.is_open() {
            return known(BlockSet::default(), session.current_at);
        }
        let mut replay = |file| {
            let bytes = (self.perform)(MetadataRequest::Load(file, 0, RING_SIZE)).ok()?;
            Replay::of(session.id, &bytes, layout.disk())
        };
        // A copy of the folder may lack checksums that the volatile log has already let go of.
        let is_exact = |replay: &Replay| {
            replay.is_whole && replay.commits <= header.sequence && session.seal == self.seals[0]
        };
        if let Some(Replay { written, prints, time, .. }) =
            replay(File::VolatileIntents).filter(is_exact)
        {
            header.prints = prints;
            return known(written, time.max(session.current_at));
        }
        let durable = replay(File::Intents);
        let is_lossy = session.is_lossy || durable.as_ref().is_some_and(|log| log.has_overflowed);
        let before = |delay: Span| session.opened.max(session.current_at - delay);
        LastMount {
            written: durable.map(|log| log.written).unwrap_or_default(),
            is_known: false,
            unchanged_before: (!is_lossy).then(|| before(WRITE_BACK.1)),
            changed_after: before(WRITE_BACK.0),
        }
    }

    /// Why the disk may hold something else than its checksums say.
    fn cause_for_doubt(
        &mut self,
        header: &Header,
        last: &mut LastMount,
        fingerprint: &mut Fingerprint,
        has_gone_back: bool,
    ) -> Option<&'static str> {
        let is_gone = |print: &Print| print.1 == 0 && !header.prints.contains(print);
        if fingerprint.prints.iter().any(is_gone) && self.matches_at_its_start(header) {
            fingerprint.prints.retain(|print| !is_gone(print));
        }
        let is_foreign = fingerprint.prints.iter().any(|print| !header.prints.contains(print))
            || fingerprint
                .log_head
                .is_some_and(|head| !self.moved_log_ourselves(header, last, head));
        let is_older = is_foreign && !header.is_open() && self.is_older(header, last, fingerprint);
        if is_older || has_gone_back || self.now < last.changed_after {
            last.unchanged_before = None;
        }
        let is_copy = header.session.is_some_and(|session| session.seal != self.seals[0]);
        let causes = [
            (header.disk_size() != self.shape.size, "the disk has changed size"),
            (self.void, "the disk was written while its checksums could not be kept"),
            (
                !last.is_known,
                "the last mount did not end cleanly, and may have made writes that were not recorded",
            ),
            (is_foreign, "the disk was mounted or checked without these checksums"),
            (
                is_copy || has_gone_back,
                "the state folder is a copy, and may be older than the disk",
            ),
        ];
        causes.into_iter().find_map(|(holds, cause)| holds.then_some(cause))
    }

    /// Whether the disk has been put back to an earlier state, or was used where the clock is slow.
    /// Either way its files can differ from their checksums and yet look unchanged.
    fn is_older(&mut self, header: &Header, last: &LastMount, fingerprint: &Fingerprint) -> bool {
        let written =
            self.read_block(Block(0)).ok().and_then(|first| fingerprint::last_written(&first));
        written.is_some_and(|written| written + Span::secs(2) < last.changed_after)
            || fingerprint
                .log_head
                .zip(header.log_head)
                .is_some_and(|(head, was)| head.position <= was)
    }

    /// Returns whether the stored parity stays.
    fn open_parity(
        &mut self,
        header: &mut Header,
        stored: Result<Option<ParityHeader>, Errno>,
        warnings: &mut Vec<String>,
    ) -> bool {
        let warning = match stored {
            _ if header.parity.stripes == Stripes::NONE && self.stripes == Stripes::NONE => {
                return true;
            }
            _ if self.stripes == Stripes::NONE => {
                Some("parity=off has discarded the stored parity")
            }
            _ if self.stripes != header.parity.stripes || header.parity.id == 0 => None,
            Ok(found) if found == Some(header.parity) => return true,
            Ok(_) => Some("the stored parity is missing or damaged; it is being made again"),
            // It may be back by the next mount, and each block of it is checked before use.
            Err(errno) => {
                warnings.push(Trouble::ParityUnread(errno).to_string());
                return true;
            }
        };
        warnings.extend(warning.map(String::from));
        (header.stale_since, header.parity) =
            (None, ParityHeader { id: self.nonce | 1, stripes: self.stripes });
        if let Err(errno) = self.begin_parity(header.parity) {
            warnings.push(Trouble::ParityUnsaved(errno).to_string());
        }
        false
    }

    fn begin_parity(&mut self, header: ParityHeader) -> Result<(), Errno> {
        let emptied = (self.perform)(MetadataRequest::Empty(File::Parity));
        if header.stripes != Stripes::NONE {
            emptied?;
            (self.perform)(MetadataRequest::Store(File::Parity, 0, header.encode()))?;
            (self.perform)(MetadataRequest::Sync(File::Parity))?;
        }
        Ok(())
    }

    fn read_block(&mut self, block: Block) -> Outcome {
        let extent = self.shape.extent_of(BlockRange::at(block, 1));
        if extent.len == Size::ZERO { Err(Errno::INVAL) } else { (self.read_disk)(extent) }
    }

    fn matches(&mut self, block: Block, sum: Option<Sum>) -> bool {
        sum.is_some_and(|sum| self.read_block(block).is_ok_and(|bytes| Sum::of(&bytes) == sum))
    }

    /// Whether the first group is much as it was, judged far from its start.
    fn matches_at_its_start(&mut self, header: &Header) -> bool {
        let page = stored::load_page(&header.layout(self.shape.sector), Group(0), self.perform);
        let is_telling = |block: &Block| page.sum(*block).is_some_and(|sum| sum != Sum::of_zeros());
        let sample: Vec<_> =
            (1..GROUP_BLOCKS).rev().map(Block).filter(is_telling).take(SAMPLE).collect();
        2 * sample.iter().filter(|block| self.matches(**block, page.sum(**block))).count()
            > sample.len()
    }

    /// A log moves with every fsync, too often for the header to follow. But if its latest write
    /// came through lullfs, that block was being written or matches its checksum.
    fn moved_log_ourselves(&mut self, header: &Header, last: &LastMount, head: LogHead) -> bool {
        let (layout, block) = (header.layout(self.shape.sector), head.last_written);
        header.log_head == Some(head.position) || last.written.contains(block) || {
            let page = stored::load_page(&layout, Group::of(block), self.perform);
            self.matches(block, page.sum(block))
        }
    }
}
