//! What the volume has asked of the disk, and how far its writes are known to be durable.

use std::collections::HashMap;

use rustix::io::Errno;

use crate::drive::{DeviceShape, Outcome};
use crate::sched::{Scheduler, Ticket};
use crate::units::{BlockRange, Extent, Time, VolumeOffset};
use crate::volume::Volume;
use crate::volume::{CannotGrow, Plain, Request, RequestId};

/// Why the disk was asked for something.
#[derive(Clone, Copy, Debug)]
pub enum Transfer {
    /// With the access, and which of its looks.
    Look(u64, usize),
    Change(u64),
    Flush(RequestId),
    Checkpoint,
    RepairRead(BlockRange),
    RepairWrite,
}

#[derive(Debug)]
pub struct Transfers {
    shape: DeviceShape,
    plain: Plain,
    unsent: Vec<(RequestId, Request)>,
    /// A flush comes with the number of writes that it covers.
    unanswered: HashMap<RequestId, (Transfer, Option<u64>)>,
    begun: u64,
    /// How many foreground writes have ended: in all, and before the latest flush that succeeded.
    writes: u64,
    flushed: u64,
    /// A device may report a failed write-back to one flush only, so the volume's own flushes must
    /// hand it on.
    own_flushes: usize,
    unreported: Option<Errno>,
}

impl Transfers {
    pub fn new(shape: DeviceShape, failed_flush: Option<Errno>) -> Self {
        Self {
            shape,
            plain: Plain::new(shape),
            unsent: Vec::new(),
            unanswered: HashMap::new(),
            begun: 0,
            writes: 0,
            flushed: 0,
            own_flushes: 0,
            unreported: failed_flush,
        }
    }

    pub fn grow(&mut self, now: Time, shape: DeviceShape) -> Result<(), CannotGrow> {
        self.plain.grow(now, shape).map(|()| self.shape = shape)
    }

    pub fn begin(&mut self, why: Transfer, request: Request) {
        let covers = (request == Request::Flush).then_some(self.writes);
        self.own_flushes += usize::from(covers.is_some() && !matches!(why, Transfer::Flush(_)));
        self.begun += 1;
        self.unanswered.insert(RequestId(self.begun), (why, covers));
        self.unsent.push((RequestId(self.begun), request));
    }

    pub fn read(&mut self, why: Transfer, blocks: BlockRange) {
        let Extent { start, len } = self.shape.extent_of(blocks);
        self.begin(why, Request::Read { offset: VolumeOffset(start.0), len });
    }

    pub fn done(&mut self, now: Time, ticket: Ticket, outcome: Outcome, to: &mut Scheduler) {
        self.plain.done(now, ticket, outcome, to);
    }

    /// Sends what has been begun, and gives the next that has ended.
    pub fn poll(&mut self, now: Time, to: &mut Scheduler) -> Option<(Transfer, Outcome)> {
        self.unsent.drain(..).for_each(|(id, request)| self.plain.submit(now, id, request, to));
        let (id, outcome) = self.plain.poll_reply()?;
        let (why, covers) = self.unanswered.remove(&id).expect("each transfer is answered once");
        self.writes += u64::from(matches!(why, Transfer::Change(_)));
        self.flushed = covers.filter(|_| outcome.is_ok()).unwrap_or(0).max(self.flushed);
        if covers.is_some() && !matches!(why, Transfer::Flush(_)) {
            self.own_flushes -= 1;
            self.unreported = self.unreported.or(outcome.as_ref().err().copied());
        }
        Some((why, outcome))
    }

    pub fn writes(&self) -> u64 {
        self.writes
    }

    pub fn has_flushed(&self, writes: u64) -> bool {
        self.flushed >= writes
    }

    /// While it is, a foreground flush that succeeded proves nothing.
    pub fn is_flushing_for_itself(&self) -> bool {
        self.own_flushes > 0
    }

    /// The failure of a flush of the volume's own, of which the foreground has not been told.
    pub fn unreported_failure(&self) -> Option<Errno> {
        self.unreported
    }

    pub fn note_reported(&mut self) {
        self.unreported = None;
    }
}
