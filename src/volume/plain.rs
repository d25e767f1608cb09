//! The plain volume: the disk as it is. Its only work is with requests that split a sector.

use std::collections::{HashMap, VecDeque};

use bytes::Bytes;
use rustix::io::Errno;

use super::status::VolumeStatus;
use super::{CannotGrow, Request, RequestId, Volume};
use crate::drive::{DeviceShape, Operation, Outcome};
use crate::sched::{Scheduler, Ticket};
use crate::units::{DeviceOffset, Extent, Size, Time, VolumeOffset};

/// A range to zero that splits a sector is written instead, if it is no longer than this.
const RAGGED_ZERO: Size = Size::mib(1);

#[derive(Debug)]
enum Stage {
    /// The sectors around this extent are being read.
    Reading(Extent),
    /// The sectors around this extent are being read, to be written back with the data in them.
    Patching(Extent, Bytes),
    /// These sectors are being changed. The flag says whether by a patch.
    Changing(Extent, bool),
    Flushing,
}

/// A write, or a zeroing if there is no data.
#[derive(Debug)]
struct Change {
    id: RequestId,
    extent: Extent,
    data: Option<Bytes>,
    /// Whether it keeps its place in the order, as a patch does.
    is_ordered: bool,
}

#[derive(Debug)]
pub struct Plain {
    shape: DeviceShape,
    stages: HashMap<RequestId, Stage>,
    /// How many of them are patches. A file system on top makes none.
    patches: usize,
    /// Changes that share a sector with an earlier one, where either is a patch. A patch writes
    /// back bytes that it was not given, so it would undo the other.
    blocked: VecDeque<Change>,
    replies: VecDeque<(RequestId, Outcome)>,
}

impl Plain {
    pub fn new(shape: DeviceShape) -> Self {
        Self {
            shape,
            stages: HashMap::new(),
            patches: 0,
            blocked: VecDeque::new(),
            replies: VecDeque::new(),
        }
    }

    fn around(&self, extent: Extent) -> Extent {
        let sector = self.shape.sector.0;
        let start = DeviceOffset(extent.start.0 / sector * sector);
        Extent::between(start, DeviceOffset(extent.end().0.next_multiple_of(sector)))
    }

    fn change(&mut self, now: Time, change: Change, scheduler: &mut Scheduler) {
        let sectors = self.around(change.extent);
        let is_patch = sectors != change.extent;
        let is_ordered = is_patch || change.is_ordered;
        let conflicts = |stage: &Stage| match stage {
            Stage::Patching(extent, _) => self.around(*extent).overlaps(sectors),
            Stage::Changing(other, patch) => (is_ordered || *patch) && other.overlaps(sectors),
            Stage::Reading(_) | Stage::Flushing => false,
        };
        if self.blocked.iter().any(|earlier| self.around(earlier.extent).overlaps(sectors))
            || ((is_ordered || self.patches > 0) && self.stages.values().any(conflicts))
        {
            return self.blocked.push_back(change);
        }
        let (stage, operation) = match change.data {
            Some(data) if is_patch => {
                (Stage::Patching(change.extent, data), Operation::Read(sectors))
            }
            Some(data) => {
                (Stage::Changing(sectors, is_ordered), Operation::write(sectors.start, data))
            }
            None => (Stage::Changing(sectors, false), Operation::Zero(sectors)),
        };
        self.patches += usize::from(is_ordered);
        self.start(now, change.id, stage, operation, scheduler);
    }

    fn start(
        &mut self,
        now: Time,
        id: RequestId,
        stage: Stage,
        operation: Operation,
        scheduler: &mut Scheduler,
    ) {
        assert!(self.stages.insert(id, stage).is_none(), "{id:?} is already outstanding");
        scheduler.submit(now, Ticket(id.0), operation);
    }
}

impl Volume for Plain {
    fn size(&self) -> Size {
        self.shape.size
    }

    fn submit(&mut self, now: Time, id: RequestId, request: Request, scheduler: &mut Scheduler) {
        let (VolumeOffset(offset), len) = match &request {
            Request::Read { offset, len } | Request::Zero { offset, len } => (*offset, *len),
            Request::Write { offset, data } => (*offset, Size::of(data)),
            Request::Flush => {
                return self.start(now, id, Stage::Flushing, Operation::Flush, scheduler);
            }
        };
        let extent = Extent::new(DeviceOffset(offset), len);
        if offset.checked_add(len.0).is_none_or(|end| end > self.shape.size.0) {
            return self.replies.push_back((id, Err(Errno::INVAL)));
        } else if len == Size::ZERO {
            return self.replies.push_back((id, Ok(Bytes::new())));
        }
        let data = match request {
            Request::Write { data, .. } => Some(data),
            Request::Zero { .. } if self.around(extent) == extent => None,
            Request::Zero { .. } if len <= RAGGED_ZERO => Some(vec![0; len.as_usize()].into()),
            Request::Zero { .. } => return self.replies.push_back((id, Err(Errno::OPNOTSUPP))),
            Request::Read { .. } | Request::Flush => {
                let read = Operation::Read(self.around(extent));
                return self.start(now, id, Stage::Reading(extent), read, scheduler);
            }
        };
        self.change(now, Change { id, extent, data, is_ordered: false }, scheduler);
    }

    fn write_first(
        &mut self,
        now: Time,
        id: RequestId,
        offset: VolumeOffset,
        data: Bytes,
        to: &mut Scheduler,
    ) {
        let extent = Extent::new(DeviceOffset(offset.0), Size::of(&data));
        self.change(now, Change { id, extent, data: Some(data), is_ordered: true }, to);
    }

    fn done(&mut self, now: Time, ticket: Ticket, outcome: Outcome, scheduler: &mut Scheduler) {
        let id = RequestId(ticket.0);
        let stage = self.stages.remove(&id).expect("the scheduler answers each ticket once");
        let patched = matches!(stage, Stage::Patching(..) | Stage::Changing(_, true));
        let outcome = match (stage, outcome) {
            (Stage::Reading(extent), Ok(data)) => {
                Ok(data.slice(self.around(extent).index_of(extent)))
            }
            (Stage::Patching(extent, patch), Ok(old)) => {
                let (sectors, mut data) = (self.around(extent), old.to_vec());
                data[sectors.index_of(extent)].copy_from_slice(&patch);
                let write = Operation::write(sectors.start, data.into());
                return self.start(now, id, Stage::Changing(sectors, true), write, scheduler);
            }
            (_, outcome) => outcome,
        };
        self.patches -= usize::from(patched);
        self.replies.push_back((id, outcome));
        for change in std::mem::take(&mut self.blocked) {
            self.change(now, change, scheduler);
        }
    }

    fn poll_reply(&mut self) -> Option<(RequestId, Outcome)> {
        self.replies.pop_front()
    }

    fn grow(&mut self, _: Time, shape: DeviceShape) -> Result<(), CannotGrow> {
        self.shape = shape;
        Ok(())
    }

    fn status(&self, _: Time) -> VolumeStatus {
        VolumeStatus { kind: "plain", log: None, integrity: None }
    }
}
