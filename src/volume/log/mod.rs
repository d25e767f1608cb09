//! The log volume: a log-structured logical disk, after de Jonge et al., whose cleaner reads in
//! the background as in Lumb et al. docs/format.md gives the layout and the order of writes.

mod append;
mod change;
mod checkpoint;
mod cleaner;
mod layout;
pub mod locate;
mod map;
mod offline;
mod open;
mod paging;
mod read;
mod record;
mod root;
mod space;
mod tables;
mod verify;
mod victim;

use std::collections::{BTreeMap, HashMap, VecDeque};

use bytes::Bytes;
use rustix::io::Errno;

use self::append::{Flow, Stream, Unwritten};
use self::change::{Change, Flushes, Patch, Wait};
use self::checkpoint::{Checkpoint, Tail};
use self::cleaner::Cleaner;
pub use self::layout::{Layout, Page, Segment, Superblock};
use self::map::Map;
pub use self::offline::Fault;
pub use self::open::{Label, Perform, Recovery, format, label};
use self::paging::Paging;
use self::read::{Fetch, Reader, Reading};
use self::root::Position;
use self::space::Space;
pub use self::verify::Finding;
use self::verify::Verifier;
use super::{Request, RequestId};
use crate::device::{Kind, Operation, Outcome};
use crate::sched::{Event, Scheduler, Source, TaskId, TaskSpec, Ticket, Work};
use crate::text::cause;
use crate::units::{BLOCK, Block, BlockRange, Size, Span, Time};

/// A longer read is refused, since its buffer is made at once.
const LONGEST_READ: Size = Size::mib(64);
/// Fresh data goes to the device after this long even if nobody flushes it.
const LINGER: Span = Span::secs(1);

/// Each reads as the rest of a sentence that starts with the device's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LogError {
    #[error("is not a log volume; `lullfs format` makes one")]
    NotALog,
    #[error("is a log volume of format {0}, which this lullfs does not know; use a newer lullfs")]
    Newer(u32),
    #[error("is a log volume whose {0} is damaged beyond use; restore it from a backup")]
    Damaged(&'static str),
    #[error("is truncated: its log volume was made on {0} bytes; copy the whole image again")]
    Truncated(u64),
    #[error(
        "is a log volume whose log is damaged at byte {0}, so the last writes before the crash \
         are lost; mount it with -o ro and copy the files off"
    )]
    BrokenLog(u64),
    #[error("is too small or too large for a log volume, which takes from 32 MiB to 256 TiB")]
    UnfitSize,
    #[error("cannot be written: {}; check the disk and its cable", cause(*.0))]
    Device(Errno),
}

/// Mounts clean in the background; the others are what that is compared with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cleaning {
    Background,
    /// Only while a write waits, with reads of whole segments.
    Foreground,
    /// The same, but the experiment carries out its commands, from `poll_costless`.
    Costless,
}

/// Choices that leave no mark on the format. Tests shrink them.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    pub cleaning: Cleaning,
    pub cache_pages: usize,
    /// This many changed pages call for a checkpoint.
    pub dirty_pages: usize,
    /// The most log that recovery reads.
    pub tail: Size,
    /// From 2 up.
    pub chunk_blocks: u64,
}

impl Default for Tuning {
    /// Pages take at most 48 MiB in the cache, 24 MiB changed and 24 MiB being written.
    fn default() -> Self {
        Self {
            cleaning: Cleaning::Background,
            cache_pages: 12_288,
            dirty_pages: 6144,
            tail: Size::mib(256),
            chunk_blocks: 250,
        }
    }
}

/// Since the volume was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// By the volume's user.
    pub written: Size,
    pub written_to_device: Size,
    pub checkpoints: u64,
    /// What the cleaner has moved, by how it was read.
    pub gap: Size,
    pub idle: Size,
    pub shared: Size,
    pub forced: Size,
    pub foreground: Size,
}

impl Counts {
    fn moved_from(&mut self, source: Option<Source>) -> &mut Size {
        match source {
            Some(Source::Gap) => &mut self.gap,
            Some(Source::Idle) => &mut self.idle,
            Some(Source::Shared) => &mut self.shared,
            Some(Source::Forced) => &mut self.forced,
            None => &mut self.foreground,
        }
    }

    pub fn moved(&self) -> Size {
        self.gap + self.idle + self.shared + self.forced + self.foreground
    }
}

/// How the segments stand.
#[derive(Clone, Copy, Debug)]
pub struct Occupancy {
    /// With those that only wait for a checkpoint.
    pub free: u64,
    pub being_cleaned: u64,
    pub stuck: u64,
    pub live: Size,
    pub to_move: Size,
}

/// Why a command was sent.
enum Purpose {
    Data(Fetch),
    /// The page, and which copy.
    Page(Page, usize),
    Chunk(Block, Flow),
    /// It makes the chunks below this number durable.
    Flush(u64),
    Checkpoint,
    Victim(Segment, BlockRange),
}

/// A call to the task interface that is yet to be made.
enum Errand {
    Clean(BlockRange),
    Promote(BlockRange),
    Spare(BlockRange),
    Audit(BlockRange),
    DropAudit(BlockRange),
}

pub struct Log {
    layout: Layout,
    tuning: Tuning,
    map: Map,
    space: Space,
    position: Position,
    streams: [Stream; 2],
    unwritten: BTreeMap<Block, Unwritten>,
    seal_at: Option<Time>,
    changes: VecDeque<Change>,
    patch: Patch,
    wait: Option<Wait>,
    flushes: Flushes,
    readings: HashMap<Reader, Reading>,
    paging: Paging,
    tail: Tail,
    checkpoint: Option<Checkpoint>,
    /// Nothing is written to a segment until this mount's epoch is in a checkpoint.
    has_checkpointed: bool,
    cleaner: Cleaner,
    verifier: Verifier,
    /// Segments that were filled just before a crash, and have no summary on the device yet.
    summaries_due: Vec<Segment>,
    /// Why nothing may be written. After a failed write, what the device holds is unknown.
    failure: Option<Errno>,
    closing: bool,
    counts: Counts,
    /// The cleaner's and the audits', once there is a scheduler.
    tasks: Option<[TaskId; 2]>,
    next_ticket: Ticket,
    commands: BTreeMap<Ticket, Purpose>,
    outbox: Vec<(Ticket, Operation)>,
    costless: VecDeque<(Ticket, Operation)>,
    errands: Vec<Errand>,
    replies: VecDeque<(RequestId, Outcome)>,
}

impl std::fmt::Debug for Log {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "Log({:?}, {:?}, {:?})", self.position, self.occupancy(), self.wait)
    }
}

impl Log {
    fn new(
        layout: Layout,
        tuning: Tuning,
        map: Map,
        space: Space,
        position: Position,
        streams: [Stream; 2],
    ) -> Self {
        Self {
            layout,
            tuning,
            map,
            space,
            position,
            streams,
            unwritten: BTreeMap::new(),
            seal_at: None,
            changes: VecDeque::new(),
            patch: Patch::Unasked,
            wait: None,
            flushes: Flushes::default(),
            readings: HashMap::new(),
            paging: Paging::default(),
            tail: Tail::default(),
            checkpoint: None,
            has_checkpointed: false,
            cleaner: Cleaner::default(),
            verifier: Verifier::default(),
            summaries_due: Vec::new(),
            failure: None,
            closing: false,
            counts: Counts::default(),
            tasks: None,
            next_ticket: Ticket(0),
            commands: BTreeMap::new(),
            outbox: Vec::new(),
            costless: VecDeque::new(),
            errands: Vec::new(),
            replies: VecDeque::new(),
        }
    }

    pub fn size(&self) -> Size {
        self.layout.size()
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    pub fn counts(&self) -> Counts {
        self.counts
    }

    pub fn occupancy(&self) -> Occupancy {
        Occupancy {
            free: self.space.in_prospect(),
            being_cleaned: self.cleaner.victims.len() as u64,
            stuck: self.space.stuck,
            live: Size(self.space.live_blocks * BLOCK.0),
            to_move: Size(self.cleaner.to_move * BLOCK.0),
        }
    }

    /// Why writes are refused, if they are.
    pub fn failure(&self) -> Option<Errno> {
        self.failure
    }

    pub fn poll_reply(&mut self) -> Option<(RequestId, Outcome)> {
        self.replies.pop_front()
    }

    pub fn poll_finding(&mut self) -> Option<Finding> {
        self.verifier.findings.pop_front()
    }

    /// A command of `Cleaning::Costless`, to be answered through `done`.
    pub fn poll_costless(&mut self) -> Option<(Ticket, Operation)> {
        self.costless.pop_front()
    }

    pub fn set_cleaning(&mut self, cleaning: Cleaning) {
        self.tuning.cleaning = cleaning;
    }

    /// When `advance` must be called even if nothing else happens.
    pub fn next_wake(&self) -> Option<Time> {
        self.seal_at
    }

    /// Stops cleaning ahead of need, and from now on follows changes with a checkpoint, so that
    /// the next mount has nothing to roll forward.
    pub fn close(&mut self, now: Time, scheduler: &mut Scheduler) {
        self.closing = true;
        self.advance(now, scheduler);
    }

    pub fn submit(
        &mut self,
        now: Time,
        id: RequestId,
        request: Request,
        scheduler: &mut Scheduler,
    ) {
        let (offset, len) = match &request {
            Request::Read { offset, len } | Request::Zero { offset, len } => (*offset, *len),
            Request::Write { offset, data } => (*offset, Size::of(data)),
            Request::Flush => Default::default(),
        };
        let inside = offset.0.checked_add(len.0).is_some_and(|end| end <= self.size().0);
        match request {
            Request::Flush
                if self.failure == Some(Errno::ROFS) && self.counts.written == Size::ZERO =>
            {
                self.replies.push_back((id, Ok(Bytes::new())));
            }
            Request::Flush => match self.failure {
                Some(errno) => self.replies.push_back((id, Err(errno))),
                None => self.begin_flush(id),
            },
            _ if !inside => self.replies.push_back((id, Err(Errno::INVAL))),
            _ if len == Size::ZERO => self.replies.push_back((id, Ok(Bytes::new()))),
            Request::Read { .. } if len > LONGEST_READ => {
                self.replies.push_back((id, Err(Errno::INVAL)))
            }
            Request::Read { .. } => self.begin_read(Reader::Request(id), offset, len),
            Request::Write { data, .. } => {
                self.changes.push_back(Change { id, offset, len, data: Some(data) })
            }
            Request::Zero { .. } => self.changes.push_back(Change { id, offset, len, data: None }),
        }
        self.advance(now, scheduler);
    }

    pub fn done(&mut self, now: Time, ticket: Ticket, outcome: Outcome, scheduler: &mut Scheduler) {
        let purpose =
            self.commands.remove(&ticket).expect("the scheduler answers each ticket once");
        match (purpose, outcome) {
            (Purpose::Data(fetch), outcome) => self.fetched(fetch, outcome),
            (Purpose::Page(page, copy), outcome) => self.page_read(page, copy, outcome),
            (Purpose::Victim(segment, blocks), outcome) => {
                self.victim_read(segment, blocks, outcome)
            }
            // A chunk that failed stays in memory, where reads still find it.
            (_, Err(errno)) => self.failure = self.failure.or(Some(errno)),
            (Purpose::Chunk(start, _), Ok(_)) => drop(self.unwritten.remove(&start)),
            (Purpose::Flush(below), Ok(_)) => {
                self.flushes.durable = self.flushes.durable.max(below);
                self.flushes.under_way = false;
            }
            (Purpose::Checkpoint, Ok(_)) => {
                self.checkpoint.iter_mut().for_each(|own| own.in_flight -= 1)
            }
        }
        self.advance(now, scheduler);
    }

    /// Takes an event of one of its own tasks, or gives the event back.
    pub fn take_event(
        &mut self,
        now: Time,
        event: Event,
        scheduler: &mut Scheduler,
    ) -> Option<Event> {
        let Some([cleaning, auditing]) = self.tasks else { return Some(event) };
        match event {
            Event::Delivered { task, blocks, data, source } if task == cleaning => {
                if self.failure.is_none() {
                    self.take_for_cleaning(blocks, &data, Some(source));
                }
            }
            Event::Delivered { task, blocks, data, .. } if task == auditing => {
                self.take_for_audit(blocks, Some(&data));
            }
            Event::Unreadable { task, blocks } if task == cleaning => self.give_up_on(blocks),
            Event::Unreadable { task, blocks } if task == auditing => {
                self.take_for_audit(blocks, None)
            }
            Event::Finished { task } if task == cleaning || task == auditing => return None,
            other => return Some(other),
        }
        self.advance(now, scheduler);
        None
    }

    /// Does all that can be done without waiting.
    pub fn advance(&mut self, now: Time, scheduler: &mut Scheduler) {
        if self.failure.is_none() {
            self.advance_writing(now);
        }
        if let Some(errno) = self.failure {
            let flushes = self.flushes.waiting.drain(..).map(|(id, _)| id);
            let refused = self.changes.drain(..).map(|change| change.id).chain(flushes);
            self.replies.extend(refused.map(|id| (id, Err(errno))));
            let victims: Vec<_> = self.cleaner.victims.keys().copied().collect();
            victims.into_iter().for_each(|segment| self.dismiss_victim(segment));
            self.seal_at = None;
        }
        self.advance_audits();
        let tasks = &mut scheduler.tasks;
        let open =
            || [Work::Finite, Work::Endless].map(|work| tasks.open(now, TaskSpec::blocks(work)));
        let [cleaning, auditing] = *self.tasks.get_or_insert_with(open);
        for errand in self.errands.drain(..) {
            match errand {
                Errand::Clean(blocks) => drop(tasks.read(cleaning, blocks)),
                Errand::Promote(blocks) => {
                    tasks.read(cleaning, blocks);
                    tasks.promote(cleaning, blocks);
                }
                Errand::Spare(blocks) => tasks.abort(cleaning, blocks),
                Errand::Audit(blocks) => drop(tasks.read(auditing, blocks)),
                Errand::DropAudit(blocks) => tasks.abort(auditing, blocks),
            }
        }
        for (ticket, operation) in self.outbox.drain(..) {
            scheduler.submit(now, ticket, operation);
        }
    }

    fn advance_writing(&mut self, now: Time) {
        // Each part may let another go on. Every round but the last gets something done.
        loop {
            let before = self.progress();
            self.take_changes();
            self.clean();
            self.sweep();
            self.advance_checkpoint();
            if self.progress() != before {
                continue;
            }
            // With no command under way nothing will change. Only damage brings that about,
            // by pinning more segments or pages than the volume has to spare.
            if !self.commands.is_empty() {
                break;
            }
            let Some(change) = self.changes.pop_front() else { break };
            self.patch = Patch::Unasked;
            self.replies.push_back((change.id, Err(Errno::NOSPC)));
        }
        if self.stream(Flow::Fresh).is_gathering()
            && *self.seal_at.get_or_insert(now + LINGER) <= now
        {
            self.seal(Flow::Fresh);
        }
        self.advance_flushes();
    }

    fn progress(&self) -> [u64; 6] {
        let Occupancy { free, being_cleaned, stuck, .. } = self.occupancy();
        [
            free,
            being_cleaned,
            stuck,
            self.map.overlay.len() as u64,
            self.counts.checkpoints,
            self.next_ticket.0,
        ]
    }

    fn send(&mut self, operation: Operation, purpose: Purpose) {
        if operation.kind() == Kind::Write {
            self.counts.written_to_device += operation.extent().len;
        }
        let ticket = self.next_ticket;
        self.next_ticket.0 += 1;
        let cleans = matches!(purpose, Purpose::Victim(..) | Purpose::Chunk(_, Flow::Moved));
        if cleans && self.tuning.cleaning == Cleaning::Costless {
            self.costless.push_back((ticket, operation));
        } else {
            self.outbox.push((ticket, operation));
        }
        self.commands.insert(ticket, purpose);
    }
}
