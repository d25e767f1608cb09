//! Makes the checksums durable, and then trims the write-intent log and brings the header up to date.

use std::ops::Range;

use rustix::io::Errno;

use super::doubt::Lapse;
use super::fingerprint::Print;
use super::handover::Handover;
use super::header::{Header, Session};
use super::intents::{Cut, IntentLog};
use super::metadata::{File, Lane, MetadataRequest, Reason};
use super::shared::Shared;
use super::summary::Summary;
use super::transfers::Transfer;
use super::trouble::Trouble;
use crate::units::{BlockRange, BlockSet, Size, Span, Time};
use crate::volume::Request;

/// A write leaves the log after one to two of these. A header that failed is tried again as often.
const PERIOD: Span = Span::secs(5);
/// Listing the blocks in doubt takes a while, so their progress is saved only this often.
const DOUBT_PERIOD: Span = Span::secs(60);

/// The start of a checkpoint.
#[derive(Debug, Default)]
struct Moment {
    cut: Cut,
    /// By the wall clock.
    time: Time,
    writes: u64,
}

#[derive(Debug)]
struct Running {
    moment: Moment,
    unanswered: usize,
    is_thorough: bool,
    /// Whether the state folder has taken everything so far.
    is_stored: bool,
    /// Whether the writes that it is to cover are on the disk, and in the pages that it stores.
    covers_writes: bool,
    /// The pages of the summary that it stores, and the summary's age after that.
    summary_pages: Vec<Range<usize>>,
    summary_age: u64,
    /// The size of the disk that this summary describes.
    disk: Size,
    lapses: Option<Vec<Lapse>>,
}

#[derive(Debug)]
pub struct Checkpointer {
    pub intents: IntentLog,
    header: Header,
    needs_commit: bool,
    /// The sequence of the commit under way, and whether it says that the log is lossy.
    commit: Option<(u64, bool)>,
    retry_at: Option<Time>,
    due: Option<Time>,
    /// Whether the next should come at once, and cover even the latest writes.
    is_wanted: bool,
    is_closing: bool,
    running: Option<Running>,
    last: Moment,
    /// Whether the latest thorough one did all that it should.
    has_saved_all: bool,
    doubt_saved_at: Time,
    /// How far the wall clock is ahead of the engine's.
    clock_offset: Span,
    handover: Option<Handover>,
}

impl Checkpointer {
    pub fn new(now: Time, header: Header, intents: IntentLog) -> Self {
        let time = header.session.map_or(now, |session| session.opened);
        Self {
            intents,
            header,
            needs_commit: false,
            commit: None,
            retry_at: None,
            due: None,
            is_wanted: false,
            is_closing: false,
            running: None,
            last: Moment { time, ..Moment::default() },
            has_saved_all: false,
            doubt_saved_at: now,
            clock_offset: Span::ZERO,
            handover: None,
        }
    }

    pub fn set_clock_offset(&mut self, offset: Span) {
        self.clock_offset = offset;
    }

    pub fn next_wake(&self) -> Option<Time> {
        self.due.filter(|_| self.running.is_none()).into_iter().chain(self.retry_at).min()
    }

    /// Comes before a write is sent. `prints` are those that it gives the disk.
    pub fn note_write(&mut self, blocks: BlockRange, prints: &[Print], shared: &mut Shared) {
        self.intents.log(shared.now + self.clock_offset, blocks, prints, &mut shared.folder);
    }

    pub fn note_written(&mut self, blocks: BlockRange) {
        self.handover.iter_mut().for_each(|handover| _ = handover.written.insert(blocks));
    }

    /// Has everything so far made durable. `is_saved` tells when.
    pub fn save(&mut self) {
        self.is_wanted = true;
    }

    /// Once that is done, the header says that the next mount may believe every checksum.
    pub fn close(&mut self) {
        (self.is_wanted, self.is_closing) = (true, true);
    }

    /// Also true if the state folder has failed, or hangs.
    pub fn is_saved(&self, shared: &Shared) -> bool {
        let is_saving = self.is_wanted || self.running.as_ref().is_some_and(|own| own.is_thorough);
        let is_committed = self.retry_at.is_some() || (!self.needs_commit && self.commit.is_none());
        let hangs = |lane| shared.folder.is_hung(lane);
        (!is_saving && is_committed) || hangs(Lane::Stores) || hangs(Lane::Commits)
    }

    /// Another disk holds just what this one does now. From here on, what parts them is noted.
    pub fn begin_handover(&mut self, shared: &mut Shared) {
        let (mut header, current_at) = (self.header.clone(), shared.now + self.clock_offset);
        header.session = header.session.map(|own| Session { current_at, is_lossy: false, ..own });
        (header.prints, header.stale_since) = (self.intents.prints(), None);
        header.set_open(false);
        self.handover = Some(Handover { header, written: BlockSet::default(), has_parity: false });
        self.has_saved_all = false;
    }

    /// None unless a `save` has succeeded since it began.
    pub fn end_handover(&mut self) -> Option<Handover> {
        self.handover.take().filter(|_| self.has_saved_all)
    }

    /// `writing` are the writes in flight. Returns whether a checkpoint has begun.
    pub fn poll(&mut self, shared: &mut Shared, writing: impl Iterator<Item = BlockRange>) -> bool {
        let (now, was_running) = (shared.now, self.running.is_some());
        // Changes that wait for their pages would keep a thorough one from covering its writes.
        let waits = shared.cache.has_waiting_changes() && !shared.folder.is_late(Lane::Loads);
        let drains = self.is_closing
            && !shared.cache.outdated().is_empty()
            && !shared.cache.is_failing()
            && ![Lane::Loads, Lane::Stores].iter().any(|lane| shared.folder.is_late(*lane));
        if was_running {
        } else if (self.is_wanted && !waits && !drains) || self.due.is_some_and(|due| due <= now) {
            self.begin(shared, self.is_wanted && !(self.is_closing && (waits || drains)), writing);
        } else if self.is_wanted
            || !(shared.cache.is_saved() && self.intents.is_empty())
            || shared.doubt.has_unsaved_progress()
        {
            self.due.get_or_insert(now + PERIOD);
        }
        self.intents.poll(now, &mut shared.folder);
        self.poll_header(shared);
        !was_running && self.running.is_some()
    }

    fn begin(
        &mut self,
        shared: &mut Shared,
        is_thorough: bool,
        writing: impl Iterator<Item = BlockRange>,
    ) {
        (self.due, self.is_wanted) = (None, self.is_wanted && !is_thorough);
        let (cut, time) = (self.intents.cut(&mut shared.folder), shared.now + self.clock_offset);
        let moment = Moment { cut, time, writes: shared.disk.writes() };
        writing.for_each(|blocks| self.note_write(blocks, &[], shared));
        // The file system's own flushes usually make this one needless.
        let flushes =
            !shared.disk.has_flushed(if is_thorough { &moment } else { &self.last }.writes);
        let Shared { cache, folder, layout, .. } = shared;
        let has_pages =
            if is_thorough { !cache.has_waiting_changes() } else { !folder.is_late(Lane::Loads) };
        let covers_writes = has_pages && cache.outdated().is_empty();

        cache.take_lost_entries();
        cache.store_all(folder);
        // An entry must not be durable before its page is.
        let (mut steps, mut summary_pages) =
            (vec![MetadataRequest::Sync(File::Checksums)], Vec::new());
        while let Some((pages, bytes)) = cache.summary_mut().and_then(Summary::take_unsaved) {
            steps.push(MetadataRequest::Store(
                File::Checksums,
                layout.summary_at(pages.start),
                bytes,
            ));
            summary_pages.push(pages);
        }
        steps.extend((steps.len() > 1).then_some(MetadataRequest::Sync(File::Checksums)));
        let unanswered = steps.len() + usize::from(flushes);
        steps.into_iter().for_each(|step| folder.push(step, Reason::Checkpoint));
        let summary_age = cache.summary().map_or(0, Summary::age);
        if flushes {
            shared.disk.begin(Transfer::Checkpoint, Request::Flush);
        }
        // A block leaves doubt as it is written, which may be before its page has the new checksum.
        let saves_doubt = (is_thorough || shared.now - self.doubt_saved_at >= DOUBT_PERIOD)
            && !shared.cache.has_waiting_changes();
        let lapses = saves_doubt.then(|| shared.doubt.lapses(&shared.layout));
        let is_stored = true;
        self.running = Some(Running {
            moment,
            unanswered,
            is_thorough,
            is_stored,
            covers_writes,
            summary_pages,
            summary_age,
            disk: shared.layout.shape.size,
            lapses,
        });
    }

    /// `stale_since` is when the oldest stale parity became so.
    pub fn flushed(&mut self, succeeded: bool, shared: &mut Shared, stale_since: Option<Time>) {
        self.running.as_mut().expect("a checkpoint asked for it").covers_writes &= succeeded;
        self.stored(None, shared, stale_since);
    }

    pub fn stored(
        &mut self,
        failure: Option<Errno>,
        shared: &mut Shared,
        stale_since: Option<Time>,
    ) {
        let running = self.running.as_mut().expect("a checkpoint asked for it");
        running.unanswered -= 1;
        if let Some((errno, summary)) = failure.zip(shared.cache.summary_mut()) {
            running.is_stored = false;
            running.summary_pages.drain(..).for_each(|pages| summary.unsave(pages));
            shared.flaws.warn(Trouble::Unsaved(errno));
        }
        if let Some(ended) = self.running.take_if(|running| running.unanswered == 0) {
            self.end(ended, shared, stale_since);
        }
    }

    fn end(&mut self, ended: Running, shared: &mut Shared, stale_since: Option<Time>) {
        let Running { moment, is_thorough, is_stored, .. } = ended;
        // A page that could not be stored has left its blocks outdated, or an entry to be saved.
        let is_whole = is_stored && ended.covers_writes && shared.cache.outdated().is_empty();
        let lacks_entries = shared.cache.take_lost_entries();
        let (before, is_whole) = (self.header.clone(), is_whole && !lacks_entries);
        if is_stored {
            shared.cache.note_folder_works();
            self.header.summary_age = ended.summary_age;
            self.header.set_disk_size(ended.disk);
        }
        if is_whole {
            let (covered, next) =
                if is_thorough { (&moment, None) } else { (&self.last, Some(&moment.cut)) };
            self.intents.trim(&covered.cut, next, &mut shared.folder);
            self.header.session.iter_mut().for_each(|session| session.current_at = covered.time);
            (self.header.prints, self.header.stale_since) = (self.intents.prints(), stale_since);
            if let Some(lapses) = ended.lapses {
                (self.header.lapses, self.doubt_saved_at) = (lapses, shared.now);
            }
            let closes =
                is_thorough && self.is_closing && !self.is_wanted && self.intents.is_empty();
            self.header.set_open(!closes && self.header.is_open());
        }
        // With the lost entries saved, a second one can succeed.
        let may_succeed = is_stored && lacks_entries && shared.cache.outdated().is_empty();
        self.is_wanted |= is_thorough && may_succeed && self.is_closing;
        self.has_saved_all = if is_thorough { is_whole } else { self.has_saved_all };
        self.needs_commit |= self.header != before;
        self.last = moment;
    }

    fn poll_header(&mut self, shared: &mut Shared) {
        let is_lossy = self.intents.is_lossy();
        if let Some(session) = self.header.session.as_mut().filter(|own| own.is_lossy != is_lossy) {
            (session.is_lossy, self.needs_commit) = (is_lossy, true);
        }
        self.retry_at.take_if(|retry| *retry <= shared.now);
        if self.needs_commit && self.commit.is_none() && self.retry_at.is_none() {
            let commit = MetadataRequest::Commit(File::Checksums, 0, self.header.next_commit());
            shared.folder.push(commit, Reason::Header);
            (self.commit, self.needs_commit) = (Some((self.header.sequence, is_lossy)), false);
        }
    }

    pub fn committed(&mut self, failure: Option<Errno>, shared: &mut Shared) {
        let (sequence, says_lossy) = self.commit.take().expect("there is one commit at a time");
        if let Some(errno) = failure {
            (self.needs_commit, self.retry_at) = (true, Some(shared.now + PERIOD));
            shared.flaws.warn(Trouble::Unrecorded(errno));
        } else if self.header.is_open() || self.needs_commit {
            self.intents.note_header(sequence, says_lossy, &mut shared.folder);
        } else {
            shared.folder.push(MetadataRequest::Empty(File::VolatileIntents), Reason::Nobody);
        }
    }
}
