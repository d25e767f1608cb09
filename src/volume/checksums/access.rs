//! Foreground requests: reads are verified, and writes are marked first and recorded after.
//!
//! Requests that share a block take turns unless both are reads, so a block's checksum is never
//! in doubt while a read looks at it.

use bytes::Bytes;
use rustix::io::Errno;
use smallvec::SmallVec;

use super::accesses::{Access, Look, Sight, Stage};
use super::chore::Lane;
use super::layout::{Group, PAGE, Sum};
use super::ledger::Change;
use super::mends::Contents;
use super::{Guard, Transfer};
use crate::device::Outcome;
use crate::sched::{BlockSet, Scheduler};
use crate::units::{Block, BlockRange, DeviceOffset, Extent, Size, Time, VolumeOffset};
use crate::volume::{Request, RequestId};

/// A write of this size may be part of a stream.
const LARGE: Size = Size::kib(64);

impl Guard {
    pub fn submit(&mut self, now: Time, id: RequestId, request: Request, to: &mut Scheduler) {
        let (offset, len) = match &request {
            Request::Read { offset, len } | Request::Zero { offset, len } => (offset.0, *len),
            Request::Write { offset, data } => (offset.0, Size::of(data)),
            Request::Flush => (0, Size::ZERO),
        };
        if request == Request::Flush {
            let writes = self.checkpoints.writes;
            self.transfer(now, Transfer::Flush { writes, asker: Some(id) }, request, to);
        } else if offset.checked_add(len.0).is_none_or(|end| end > self.size().0) {
            self.replies.push_back((id, Err(Errno::INVAL)));
        } else if len == Size::ZERO {
            self.replies.push_back((id, Ok(Bytes::new())));
        } else {
            let (extent, looks) = (Extent::new(DeviceOffset(offset), len), SmallVec::new());
            let access = Access {
                id,
                request,
                extent,
                stage: Stage::Queued,
                looks,
                held_since: None,
                began: now,
            };
            self.accesses.arrivals += 1;
            self.accesses.all.insert(self.accesses.arrivals, access);
            self.accesses.waiting.insert(self.accesses.arrivals);
        }
        self.advance(now, to);
    }

    pub(super) fn step_accesses(&mut self, now: Time, to: &mut Scheduler) {
        for key in std::mem::take(&mut self.accesses.waiting) {
            let mut access = self.accesses.all.remove(&key).expect("a waiting access is known");
            let waits = self.step(now, key, &mut access, to);
            if let (true, Some(Look { blocks, sight: Sight::Seen(contents) })) =
                (access.is_read(), access.looks.first())
            {
                let within = self.layout.shape.extent_of(*blocks).index_of(access.extent);
                self.replies
                    .push_back((access.id, contents.outcome().map(|bytes| bytes.slice(within))));
                self.accesses.note_answered(now, &access);
                continue;
            }
            self.accesses.all.insert(key, access);
            self.accesses.waiting.extend(waits.then_some(key));
        }
    }

    /// Takes `access` as far as it can go. Returns whether it waits for anything but the disk.
    fn step(&mut self, now: Time, key: u64, access: &mut Access, to: &mut Scheduler) -> bool {
        let blocks = access.blocks();
        if access.stage == Stage::Queued {
            let conflicts = |other: &Access| {
                other.blocks().overlaps(blocks) && !(other.is_read() && access.is_read())
            };
            let is_late = |lane| self.chores.is_late(now, lane);
            let is_crowded = self.ledger.is_crowded(&self.chores)
                && !is_late(Lane::Loads)
                && !is_late(Lane::Stores);
            if (is_crowded && !access.is_read())
                || self.accesses.all.range(..key).any(|(_, other)| conflicts(other))
            {
                return true;
            }
            self.begin_looks(now, key, access, to);
        }
        if access.stage == Stage::Looking {
            let mut is_held = false;
            for look in &mut access.looks {
                self.verify(now, look);
                is_held |= matches!(look.sight, Sight::Read(_));
            }
            self.accesses.hold(now, access, is_held, to);
            if access.is_read()
                || !access.looks.iter().all(|look| matches!(look.sight, Sight::Seen(_)))
            {
                return access.looks.iter().any(|look| !matches!(look.sight, Sight::Reading));
            }
            access.stage = Stage::Marking;
        }
        let groups = Group::span(blocks);
        let is_marked = self.marks.admit(now, groups.clone(), &access.prints(), &self.chores);
        if access.extent.len >= LARGE && matches!(access.request, Request::Write { .. }) {
            self.marks.run_ahead(Group(groups.end - 1), self.layout.groups());
        }
        self.accesses.hold(now, access, !is_marked, to);
        if !is_marked || self.mends.group().is_some_and(|group| groups.contains(&group.0)) {
            return true;
        }
        access.stage = Stage::Sent;
        self.transfer(now, Transfer::Change(key), access.request.clone(), to);
        false
    }

    fn begin_looks(&mut self, now: Time, key: u64, access: &mut Access, to: &mut Scheduler) {
        let (blocks, whole) = (access.blocks(), self.layout.shape.blocks_within(access.extent));
        let mut looks: SmallVec<[BlockRange; 2]> = SmallVec::new();
        if access.is_read() {
            looks.push(blocks);
        } else {
            let edges = [blocks.start, blocks.end.minus(1)]
                .into_iter()
                .filter(|edge| !whole.contains(*edge));
            let matters = |edge: &Block| {
                self.ledger.summary().is_some()
                    || self.flaws.is_mismatched(*edge)
                    || self.flaws.spare(*edge).is_some()
            };
            looks.extend(edges.filter(matters).map(|edge| BlockRange::at(edge, 1)));
            looks.dedup();
        }
        for (index, blocks) in looks.into_iter().enumerate() {
            // The pages are loaded while the disk reads.
            Group::split(blocks)
                .for_each(|(group, _)| _ = self.ledger.page(now, group, &mut self.chores));
            self.read(now, Transfer::Look(key, index), blocks, to);
            access.looks.push(Look { blocks, sight: Sight::Reading });
        }
        access.stage = Stage::Looking;
    }

    pub(super) fn looked(&mut self, key: u64, index: usize, outcome: Outcome) {
        let access = self.accesses.all.get_mut(&key).expect("it waits for its look");
        access.looks[index].sight = Sight::Read(outcome);
        self.accesses.waiting.insert(key);
    }

    fn verify(&mut self, now: Time, look: &mut Look) {
        let (blocks, Sight::Read(outcome)) = (look.blocks, &look.sight) else { return };
        let is_late = self.chores.is_late(now, Lane::Loads);
        let (buffer, suspects) = match outcome {
            Ok(data) => {
                let is_loaded =
                    |(group, _)| self.ledger.page(now, group, &mut self.chores).is_some();
                if !is_late && !Group::split(blocks).all(is_loaded) {
                    return;
                }
                let suspects = self.doubts(now, blocks, data);
                if suspects.is_empty() {
                    look.sight = Sight::Seen(Contents::Good(data.clone()));
                    return;
                }
                (data.to_vec(), suspects)
            }
            Err(_) if self.may_rebuild(blocks) => {
                (vec![0; self.layout.shape.extent_of(blocks).len.as_usize()], blocks.into())
            }
            Err(errno) => {
                look.sight = Sight::Seen(Contents::Unreadable(*errno));
                return;
            }
        };
        suspects.runs().for_each(|run| self.mends.ask_urgently(run));
        look.sight = Sight::Mending(buffer, suspects);
    }

    /// Those of `blocks` that are known to be damaged, or that differ from a page in memory.
    pub(super) fn doubts(&mut self, now: Time, blocks: BlockRange, data: &[u8]) -> BlockSet {
        let mut doubts = BlockSet::default();
        self.flaws.mismatches_in(blocks).for_each(|run| _ = doubts.insert(run));
        for (group, part) in Group::split(blocks) {
            let Some(page) = self.ledger.page(now, group, &mut self.chores) else { continue };
            for (block, bytes) in
                part.blocks().zip(self.layout.slice(data, blocks, part).chunks(PAGE))
            {
                if page.sum(block).is_some_and(|sum| sum != Sum::of(bytes)) {
                    doubts.insert(BlockRange::at(block, 1));
                }
            }
        }
        doubts
    }

    /// Records a write that has ended, and answers it.
    pub(super) fn changed(&mut self, now: Time, key: u64, outcome: Outcome, to: &mut Scheduler) {
        let access = self.accesses.all.remove(&key).expect("it waits for its write");
        let (blocks, shape) = (access.blocks(), self.layout.shape);
        self.accesses.note_answered(now, &access);
        self.checkpoints.writes += 1;
        self.marks.note_written(Group::span(blocks));
        match outcome {
            Ok(_) => {
                for (group, part) in Group::split(shape.blocks_within(access.extent))
                    .filter(|(_, part)| !part.is_empty())
                {
                    let data = match &access.request {
                        Request::Write { data, .. } => {
                            Some(&data[access.extent.index_of(shape.extent_of(part))])
                        }
                        _ => None,
                    };
                    let change = data.map_or(Change::Zero(part), |data| {
                        Change::Set(part.start, Sum::of_each(data))
                    });
                    self.ledger.apply(now, group, change, &mut self.chores);
                    self.flaws.clear(part);
                    self.note_rewritten(now, part, data, access.extent.len >= LARGE, to);
                }
                for look in &access.looks {
                    self.patched(now, &access, look, to);
                }
                // A spare that came to light after the write was let through lacks its bytes.
                for edge in [blocks.start, blocks.end.minus(1)] {
                    if access.looks.iter().all(|look| !look.blocks.contains(edge)) {
                        self.flaws.drop_spares(BlockRange::at(edge, 1));
                    }
                }
            }
            Err(Errno::OPNOTSUPP | Errno::ROFS) => {}
            // Any part of it may have been written.
            Err(_) => {
                for (group, part) in Group::split(blocks) {
                    self.ledger.apply(now, group, Change::Forget(part), &mut self.chores);
                    self.flaws.drop_spares(part);
                    self.note_rewritten(now, part, None, false, to);
                }
                to.tasks.read(self.learner, blocks);
            }
        }
        self.replies.push_back((access.id, outcome));
    }

    /// Records a write to part of a block.
    fn patched(&mut self, now: Time, access: &Access, look: &Look, to: &mut Scheduler) {
        let (block, Sight::Seen(old)) = (look.blocks.start, &look.sight) else { return };
        let right = self.flaws.spare(block).map(|spare| Bytes::from(access.over(block, spare)));
        let sum = match (old, &right) {
            (Contents::Mismatched(old), _) => {
                Some(self.flaws.patch(block, &access.over(block, old), right, access.extent))
            }
            (_, Some(right)) => {
                self.flaws.keep_spare(block, right.clone());
                Some(Sum::of(right))
            }
            (Contents::Good(old), None) => Some(Sum::of(&access.over(block, old))),
            (Contents::Unreadable(_), None) => {
                to.tasks.read(self.learner, look.blocks);
                None
            }
        };
        let change = sum.map_or(Change::Forget(look.blocks), |sum| Change::Set(block, vec![sum]));
        self.ledger.apply(now, Group::of(block), change, &mut self.chores);
        self.note_rewritten(now, look.blocks, None, false, to);
    }

    pub(super) fn read(
        &mut self,
        now: Time,
        why: Transfer,
        blocks: BlockRange,
        to: &mut Scheduler,
    ) {
        let Extent { start, len } = self.layout.shape.extent_of(blocks);
        self.transfer(now, why, Request::Read { offset: VolumeOffset(start.0), len }, to);
    }
}
