//! Volumes: how the bytes that the file system sees map onto the device.

pub mod checksums;
pub mod log;
pub mod placement;
mod plain;
pub mod status;
mod xor;

use std::any::Any;
use std::collections::BTreeMap;
use std::fmt::Debug;

use bytes::Bytes;
use rustix::io::Errno;

use self::checksums::{Lane, MetadataRequest, Order, Recollection};
use self::placement::BlockMap;
pub use self::plain::Plain;
use self::status::{DamageReport, VolumeStatus};
use crate::drive::{DeviceShape, Outcome};
use crate::sched::{Event, Scheduler, Ticket};
use crate::units::{Block, BlockRange, Size, Time, VolumeOffset};

/// Pairs a reply with its request. The caller chooses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub u64);

/// A foreground request, at any byte alignment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    Read {
        offset: VolumeOffset,
        len: Size,
    },
    Write {
        offset: VolumeOffset,
        data: Bytes,
    },
    /// Makes the range read as zeros and frees its space, or fails with `OPNOTSUPP`.
    Zero {
        offset: VolumeOffset,
        len: Size,
    },
    /// Makes every write that has been answered durable.
    Flush,
}

/// What a volume or a task has found out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Finding {
    /// A background read failed, and the volume has yet to be told.
    ReadFailed(BlockRange),
    Unreadable(BlockRange),
    Mismatch(BlockRange),
    /// Blocks that mismatched are right again, or were written or accepted.
    Cured(BlockRange),
    /// Blocks that could not be read were rebuilt, and whether they were rewritten too.
    Rebuilt(BlockRange, bool),
    /// Damaged blocks have been read with their proper bytes.
    Restored(BlockRange),
    /// What damaged blocks hold no longer matters.
    Obsolete(BlockRange),
    /// Something has cost protection.
    Warning(String),
    /// Writes are refused from now on, and some that were answered may be lost.
    Failure(Errno),
    /// Blocks that the scrub read could not be compared with their checksums.
    Skipped,
    /// All that the scrub's pass has read has been judged. Answer with `reset_scrub`.
    PassJudged,
}

/// Why the new space of a device that has grown is not in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CannotGrow {
    #[error("it waits until {0}")]
    Until(&'static str),
    #[error("that takes a new mount, since the old size was no multiple of 4 KiB")]
    WhileMounted,
    #[error("a log volume keeps the size that it was formatted with")]
    Ever,
}

/// The damage on record that is not repaired.
#[derive(Clone, Debug)]
pub struct Unrepaired {
    pub unreadable: Vec<BlockRange>,
    pub mismatched: Vec<BlockRange>,
}

/// Bytes that may be the right contents of blocks of the device.
pub type Offered = BTreeMap<Block, Bytes>;

/// Block ranges count the device's blocks. The defaults are those of a volume that keeps nothing
/// of its own.
#[expect(unused_variables, reason = "the defaults do nothing")]
pub trait Volume: Any + Debug + Send {
    // Serving requests.

    fn size(&self) -> Size;

    fn submit(&mut self, now: Time, id: RequestId, request: Request, to: &mut Scheduler);

    /// As a write, except that a later one to the same bytes is sure to be carried out after it.
    fn write_first(
        &mut self,
        now: Time,
        id: RequestId,
        offset: VolumeOffset,
        data: Bytes,
        to: &mut Scheduler,
    ) {
        self.submit(now, id, Request::Write { offset, data }, to);
    }

    fn done(&mut self, now: Time, ticket: Ticket, outcome: Outcome, to: &mut Scheduler);

    fn poll_reply(&mut self) -> Option<(RequestId, Outcome)>;

    /// Whether it answers a write before the device has it.
    fn buffers_writes(&self) -> bool {
        false
    }

    /// Whether a large read takes so long to verify that earlier replies should be sent meanwhile.
    fn has_costly_reads(&self) -> bool {
        false
    }

    /// Why writes are refused, if they are.
    fn failure(&self) -> Option<Errno> {
        None
    }

    fn status(&self, now: Time) -> VolumeStatus;

    /// Takes up the larger `shape` of its device, just before the scheduler does.
    fn grow(&mut self, now: Time, shape: DeviceShape) -> Result<(), CannotGrow> {
        Err(CannotGrow::Ever)
    }

    // Its own upkeep.

    /// Is offered each event that belongs to no task.
    fn take_event(&mut self, now: Time, event: Event, to: &mut Scheduler) -> Option<Finding> {
        None
    }

    /// Runs after each batch of events, whoever took them.
    fn end_batch(&mut self, now: Time, to: &mut Scheduler) {}

    /// Does all that can be done without waiting.
    fn advance(&mut self, now: Time, to: &mut Scheduler) {}

    /// When `advance` must be called even if nothing else happens.
    fn next_wake(&self) -> Option<Time> {
        None
    }

    fn poll_finding(&mut self, to: &mut Scheduler) -> Option<Finding> {
        None
    }

    /// The next piece of work on what it keeps in the state folder. Poll it before each command is
    /// sent, and after the last.
    fn poll_metadata(&mut self) -> Option<MetadataRequest> {
        None
    }

    /// The requests of each lane must be answered in order.
    fn metadata_done(&mut self, now: Time, lane: Lane, outcome: Outcome, to: &mut Scheduler) {}

    /// Hurries the upkeep of the latest writes. `has_caught_up` tells when that is done.
    fn wind_down(&mut self, now: Time) {}

    fn has_caught_up(&self) -> bool {
        true
    }

    /// From the next `advance` on, it saves all that the next mount needs.
    fn close(&mut self) -> Option<Finding> {
        None
    }

    /// Whether it waits for nothing but the scheduler.
    fn is_drained(&self) -> bool {
        true
    }

    // The scrub.

    /// Takes blocks that the scrub has read, or found unreadable if there is no data. Returns false
    /// if there is no room for them now, and they should be read again.
    fn scrubbed(
        &mut self,
        now: Time,
        blocks: BlockRange,
        data: Option<&[u8]>,
        to: &mut Scheduler,
    ) -> bool {
        true
    }

    /// The scrub has read all that it can. `Finding::PassJudged` follows, here or later.
    fn finish_scrub(&mut self, now: Time, to: &mut Scheduler) -> Option<Finding> {
        Some(Finding::PassJudged)
    }

    /// Forgets a pass that has ended.
    fn reset_scrub(&mut self, to: &mut Scheduler) {}

    /// Says whether it may read the disk to learn checksums, and whether a pass does that anyway.
    fn set_learning(&mut self, now: Time, may_learn: bool, in_pass: bool, to: &mut Scheduler) {}

    /// All that one mount must read for `block` to be verified, if that is more than the block.
    fn verified_with(&self, block: Block) -> Option<BlockRange> {
        None
    }

    // Other background reads.

    /// Whether it checks what it reads. It then reports cures by itself, and an ordinary read may
    /// succeed where a background read has failed.
    fn checks_reads(&self) -> bool {
        false
    }

    /// None if each block of the volume is the same block of the device.
    fn block_map(&self) -> Option<BlockMap<'_>> {
        None
    }

    /// Whether `validate` can judge `blocks` yet. If not, it is getting ready to.
    fn can_validate(&mut self, now: Time, blocks: BlockRange) -> bool {
        true
    }

    /// The runs of a background read that are known to be wrong, and must not be passed on. An
    /// ordinary read of them gives the right bytes or an error.
    fn validate(&mut self, now: Time, blocks: BlockRange, data: &[u8]) -> Vec<BlockRange> {
        Vec::new()
    }

    // Damage.

    /// Takes up the damage of earlier mounts.
    fn recall(&mut self, damage: &Unrepaired, rest: &Recollection) {}

    /// What the next mount should `recall`. None if that has not changed.
    fn recollection(&self) -> Option<Recollection> {
        None
    }

    /// Answers `Finding::ReadFailed`. `is_new` unless all of `blocks` were on record.
    fn read_failed(&mut self, now: Time, blocks: BlockRange, is_new: bool, to: &mut Scheduler) {}

    /// A block that was just written read back as `found`, or not at all. `written` is what it
    /// should hold, if that is known and worth another try.
    fn misread(
        &mut self,
        now: Time,
        block: Block,
        written: Option<Bytes>,
        found: Option<&[u8]>,
        to: &mut Scheduler,
    ) {
    }

    /// From the next `advance` on, it rewrites those of these slow blocks that match their checksums.
    fn refresh(&mut self, blocks: BlockRange) {}

    /// Gives the next `repair` what a backup has for some blocks, in place of any earlier offer. It is
    /// used only where it matches the checksum.
    fn offer(&mut self, contents: Offered) {}

    /// Whether nobody else ever writes to the device, so that a mismatch cannot be an edit.
    fn is_sole_writer(&self) -> bool {
        false
    }

    /// From the next `advance` on, it carries out `order`. `is_repairing` tells when that is over.
    fn repair(&mut self, order: Order, damage: &Unrepaired) {}

    fn is_repairing(&self) -> bool {
        false
    }

    /// Says where the file system sees a range of the device, with a report for each run that
    /// holds one thing.
    fn locate(&self, report: DamageReport) -> Vec<DamageReport> {
        vec![DamageReport { volume_offset: Some(report.offset), ..report }]
    }
}

impl dyn Volume {
    /// The volume itself, if it is a `V`.
    pub fn downcast<V: Volume>(&self) -> Option<&V> {
        (self as &dyn Any).downcast_ref()
    }

    pub fn downcast_mut<V: Volume>(&mut self) -> Option<&mut V> {
        (self as &mut dyn Any).downcast_mut()
    }

    /// The volume's blocks that change when `blocks` of the device are written in the background.
    /// A volume with a map only moves or restores its blocks that way.
    pub fn changed_by(&self, blocks: BlockRange) -> Option<BlockRange> {
        self.block_map().is_none().then_some(blocks)
    }
}
