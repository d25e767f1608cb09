//! The log volume: a log-structured logical disk, after de Jonge et al., whose cleaner reads in
//! the background as in Lumb et al. docs/format.md gives the layout and the order of writes.

mod append;
mod census;
mod change;
mod checkpoint;
mod cleaner;
mod commands;
mod error;
mod events;
mod figures;
mod findings;
mod interim;
mod layout;
pub mod locate;
mod map;
mod mend;
mod offline;
mod open;
mod paging;
mod parity;
mod read;
mod record;
mod replay;
mod restore;
mod root;
mod space;
mod tables;
mod tuning;
mod verify;
mod victim;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use rustix::io::Errno;

use self::append::{Stream, Unwritten};
use self::census::Census;
use self::change::{Change, Flushes, Patch, Wait};
use self::checkpoint::{Checkpoint, Tail};
use self::cleaner::Cleaner;
use self::commands::{Commands, Purpose};
pub use self::error::LogError;
pub use self::figures::{Counts, Occupancy, Protection};
use self::findings::Findings;
pub use self::findings::{Finding, Holds};
pub use self::layout::{Layout, Page, Segment, Superblock};
use self::map::Map;
use self::mend::Mender;
pub use self::offline::Fault;
pub use self::open::{Label, Perform, Recovery, format, label};
use self::paging::Paging;
use self::read::{Reader, Reading};
use self::restore::Restorer;
use self::root::Position;
use self::space::Space;
pub use self::tuning::{Cleaning, Tuning};
use self::verify::Verifier;
use super::RequestId;
use crate::device::Outcome;
use crate::sched::TaskId;
use crate::units::{Block, BlockRange, Size, Time};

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
    mender: Mender,
    census: Census,
    restorer: Restorer,
    findings: Findings,
    /// A repair needs a checkpoint to begin.
    checkpoint_wanted: bool,
    /// Bad blocks that are taken up again when a checkpoint has ended.
    after_checkpoint: BTreeSet<Block>,
    /// Why nothing may be written. After a failed write, what the device holds is unknown.
    failure: Option<Errno>,
    read_only: bool,
    closing: bool,
    counts: Counts,
    /// The cleaner's and the audits', once there is a scheduler.
    tasks: Option<[TaskId; 2]>,
    commands: Commands,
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
            mender: Mender::default(),
            census: Census::default(),
            restorer: Restorer::default(),
            findings: Findings::default(),
            checkpoint_wanted: false,
            after_checkpoint: BTreeSet::new(),
            read_only: false,
            failure: None,
            closing: false,
            counts: Counts::default(),
            tasks: None,
            commands: Commands::default(),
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

    /// Why writes are refused, if they are.
    pub fn failure(&self) -> Option<Errno> {
        self.failure
    }

    pub fn poll_reply(&mut self) -> Option<(RequestId, Outcome)> {
        self.replies.pop_front()
    }

    pub fn set_cleaning(&mut self, cleaning: Cleaning) {
        self.tuning.cleaning = cleaning;
    }
}
