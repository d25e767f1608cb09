//! Foreground requests: reads are verified, and writes are logged first and recorded after.
//!
//! Requests that share a block take turns unless both are reads, so a block's checksum cannot
//! change while a read looks at it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use bytes::Bytes;
use rustix::io::Errno;
use smallvec::SmallVec;

use super::access::{Access, Contents, Look, Sight, Stage};
use super::cache::Change;
use super::checkpoint::Checkpointer;
use super::intents::Position;
use super::layout::{Group, Sum};
use super::metadata::Lane;
use super::parity::ParityUpdater;
use super::repairer::Repairer;
use super::shared::Shared;
use super::transfers::Transfer;
use crate::drive::Outcome;
use crate::sched::Tasks;
use crate::units::{Block, BlockRange, DeviceOffset, Extent, Size, Span, Time};
use crate::volume::{Request, RequestId};

/// A write of this size may be part of a stream.
const LARGE: Size = Size::kib(64);
/// Waits are charged up to this share of the response times, saved up to this much. More would
/// let a slow state folder starve the parity and the scrub.
const CHARGED: (f64, Span) = (0.02, Span::millis(50));

#[derive(Debug)]
struct Flush {
    id: RequestId,
    /// How much of the write-intent log must be durable.
    position: Position,
    /// The disk's answer, and when it came.
    answer: Option<(Outcome, Time)>,
}

#[derive(Debug, Default)]
pub struct Foreground {
    /// By order of arrival.
    accesses: BTreeMap<u64, Access>,
    arrivals: u64,
    /// Those that are not just waiting for the disk.
    waiting: BTreeSet<u64>,
    flushes: Vec<Flush>,
    replies: VecDeque<(RequestId, Outcome)>,
    /// How much waiting may yet be charged to the background's budget, and how much is to be.
    chargeable: Span,
    charged: Span,
    last_answer: Time,
}

impl Foreground {
    pub fn is_empty(&self) -> bool {
        self.accesses.is_empty() && self.flushes.is_empty()
    }

    /// Whether it has left the disk alone for a while.
    pub fn has_paused(&self, now: Time) -> bool {
        self.accesses.is_empty() && now - self.last_answer > Span::millis(100)
    }

    /// The blocks of each write that is on its way to the disk.
    pub fn writing(&self) -> impl Iterator<Item = BlockRange> + Clone {
        self.accesses.values().filter(|access| access.stage == Stage::Sent).map(Access::blocks)
    }

    pub fn poll_reply(&mut self) -> Option<(RequestId, Outcome)> {
        self.replies.pop_front()
    }

    /// The waiting for the state folder that comes out of the background's budget.
    pub fn take_charge(&mut self) -> Span {
        std::mem::take(&mut self.charged)
    }

    pub fn submit(
        &mut self,
        id: RequestId,
        request: Request,
        shared: &mut Shared,
        log: Option<&mut Checkpointer>,
    ) {
        let (offset, len) = match &request {
            Request::Read { offset, len } | Request::Zero { offset, len } => (offset.0, *len),
            Request::Write { offset, data } => (offset.0, Size::of(data)),
            Request::Flush => {
                let position =
                    log.map(|log| log.intents.want_durable(shared.now)).unwrap_or_default();
                self.flushes.push(Flush { id, position, answer: None });
                return shared.disk.begin(Transfer::Flush(id), request);
            }
        };
        if offset.checked_add(len.0).is_none_or(|end| end > shared.layout.shape.size.0) {
            self.replies.push_back((id, Err(Errno::INVAL)));
        } else if len == Size::ZERO {
            self.replies.push_back((id, Ok(Bytes::new())));
        } else {
            let (extent, looks) = (Extent::new(DeviceOffset(offset), len), SmallVec::new());
            let (stage, began) = (Stage::Queued, shared.now);
            self.arrivals += 1;
            self.accesses.insert(
                self.arrivals,
                Access { id, request, extent, stage, looks, held_since: None, began },
            );
            self.waiting.insert(self.arrivals);
        }
    }

    /// Takes each request as far as it can go.
    pub fn poll(
        &mut self,
        shared: &mut Shared,
        repairer: &mut Repairer,
        mut log: Option<&mut Checkpointer>,
    ) {
        for key in std::mem::take(&mut self.waiting) {
            let mut access = self.accesses.remove(&key).expect("a waiting access is known");
            let mut waits = self.look(key, &mut access, shared, repairer);
            if let (true, Some(Look { blocks, sight: Sight::Seen(contents) })) =
                (access.is_read(), access.looks.first())
            {
                let within = shared.layout.shape.extent_of(*blocks).index_of(access.extent);
                self.answer(
                    shared.now,
                    &access,
                    contents.outcome().map(|bytes| bytes.slice(within)),
                );
                continue;
            }
            if access.stage == Stage::Ready {
                waits = repairer.locked().is_some_and(|own| own.overlaps(access.blocks()));
                if !waits {
                    log.iter_mut()
                        .for_each(|log| log.note_write(access.blocks(), &access.prints(), shared));
                    shared.disk.begin(Transfer::Change(key), access.request.clone());
                    access.stage = Stage::Sent;
                }
            }
            self.accesses.insert(key, access);
            self.waiting.extend(waits.then_some(key));
        }
        self.answer_flushes(shared, log);
    }

    fn answer_flushes(&mut self, shared: &mut Shared, mut log: Option<&mut Checkpointer>) {
        let is_logged = |flush: &Flush| {
            log.as_ref().is_none_or(|log| log.intents.has_reached(flush.position, &shared.folder))
        };
        let is_over = |flush: &mut Flush| {
            flush.answer.is_some() && is_logged(flush) && !shared.disk.is_flushing_for_itself()
        };
        let mut longest = None;
        for Flush { id, answer, .. } in self.flushes.extract_if(.., is_over) {
            let (outcome, since) = answer.expect("the disk has answered");
            self.replies.push_back((id, shared.disk.unreported_failure().map_or(outcome, Err)));
            longest = longest.max(Some(shared.now - since));
        }
        if let Some(wait) = longest {
            shared.disk.note_reported();
            log.iter_mut().for_each(|log| log.intents.note_wait(shared.now, wait));
            self.charge(wait);
        }
    }

    pub fn flushed(&mut self, now: Time, id: RequestId, outcome: Outcome) {
        let flush = self.flushes.iter_mut().find(|flush| flush.id == id);
        flush.expect("it waits for the disk").answer = Some((outcome, now));
    }

    fn answer(&mut self, now: Time, access: &Access, outcome: Outcome) {
        self.last_answer = now;
        self.chargeable = (self.chargeable + (now - access.began) * CHARGED.0).min(CHARGED.1);
        self.replies.push_back((access.id, outcome));
    }

    fn charge(&mut self, wait: Span) {
        let charge = self.chargeable.min(wait);
        self.chargeable -= charge;
        self.charged += charge;
    }

    /// Has `access` read and verify what it must. Returns whether it waits for anything but the disk.
    fn look(
        &mut self,
        key: u64,
        access: &mut Access,
        shared: &mut Shared,
        repairer: &mut Repairer,
    ) -> bool {
        if access.stage == Stage::Queued {
            let conflicts = |other: &Access| {
                other.blocks().overlaps(access.blocks()) && !(other.is_read() && access.is_read())
            };
            let is_late = |lane| shared.folder.is_late(lane);
            let is_crowded = shared.is_crowded() && !is_late(Lane::Loads) && !is_late(Lane::Stores);
            if (is_crowded && !access.is_read())
                || self.accesses.range(..key).any(|(_, other)| conflicts(other))
            {
                return true;
            }
            begin_looks(key, access, shared);
        }
        if access.stage == Stage::Looking {
            access.looks.iter_mut().for_each(|look| verify(look, shared, repairer));
            let any = |is: fn(&Sight) -> bool| access.looks.iter().any(|look| is(&look.sight));
            let (is_held, is_seen) = (
                any(|sight| matches!(sight, Sight::Read(_))),
                !any(|sight| !matches!(sight, Sight::Seen(_))),
            );
            if is_held {
                access.held_since.get_or_insert(shared.now);
            } else if let Some(since) = access.held_since.take() {
                self.charge(shared.now - since);
                access.began += shared.now - since;
            }
            if is_seen && !access.is_read() {
                access.stage = Stage::Ready;
            }
        }
        access.looks.iter().any(|look| !matches!(look.sight, Sight::Reading))
    }

    pub fn looked(&mut self, key: u64, index: usize, outcome: Outcome) {
        let access = self.accesses.get_mut(&key).expect("it waits for its look");
        access.looks[index].sight = Sight::Read(outcome);
        self.waiting.insert(key);
    }

    /// Hands out what a repair has found.
    pub fn learn(&mut self, found: &BTreeMap<Block, Contents>) {
        let unsent = self.accesses.values_mut().filter(|access| access.stage != Stage::Sent);
        unsent.flat_map(|access| &mut access.looks).for_each(|look| look.learn(found));
    }

    /// Records a write that has ended, and answers it. Returns its blocks.
    pub fn changed(
        &mut self,
        key: u64,
        outcome: Outcome,
        shared: &mut Shared,
        parity: &mut ParityUpdater,
        tasks: &mut Tasks,
    ) -> BlockRange {
        let access = self.accesses.remove(&key).expect("it waits for its write");
        let (blocks, shape) = (access.blocks(), shared.layout.shape);
        match outcome {
            Ok(_) => {
                let parts = Group::split(shape.blocks_within(access.extent));
                for (group, part) in parts.filter(|(_, part)| !part.is_empty()) {
                    let data = match &access.request {
                        Request::Write { data, .. } => {
                            Some(&data[access.extent.index_of(shape.extent_of(part))])
                        }
                        _ => None,
                    };
                    let set = |data| Change::Set(part.start, Sum::of_each(data));
                    shared.apply(group, data.map_or(Change::Zero(part), set));
                    shared.clear(part);
                    parity.note_rewritten(part, data, access.extent.len >= LARGE, shared, tasks);
                }
                for look in &access.looks {
                    patched(&access, look, shared);
                    parity.note_rewritten(look.blocks, None, false, shared, tasks);
                }
                // A spare that came to light after the write was let through lacks its bytes.
                for edge in [blocks.start, blocks.end.minus(1)] {
                    if access.looks.iter().all(|look| !look.blocks.contains(edge)) {
                        shared.flaws.drop_spares(BlockRange::at(edge, 1));
                    }
                }
            }
            Err(Errno::OPNOTSUPP | Errno::ROFS) => {}
            // Any part of it may have been written.
            Err(_) => {
                for (group, part) in Group::split(blocks) {
                    shared.apply(group, Change::Forget(part));
                    shared.flaws.drop_spares(part);
                    shared.doubt.clear(part);
                    parity.note_rewritten(part, None, false, shared, tasks);
                }
            }
        }
        self.answer(shared.now, &access, outcome);
        blocks
    }
}

fn begin_looks(key: u64, access: &mut Access, shared: &mut Shared) {
    let (blocks, whole) = (access.blocks(), shared.layout.shape.blocks_within(access.extent));
    let mut looks: SmallVec<[BlockRange; 2]> = SmallVec::new();
    if access.is_read() {
        looks.push(blocks);
    } else {
        let edges = [blocks.start, blocks.end.minus(1)].into_iter();
        let matters = |edge: &Block| {
            let is_flawed =
                shared.flaws.is_mismatched(*edge) || shared.flaws.spare(*edge).is_some();
            !whole.contains(*edge) && (shared.has_checksums() || is_flawed)
        };
        looks.extend(edges.filter(matters).map(|edge| BlockRange::at(edge, 1)));
        looks.dedup();
    }
    for (index, blocks) in looks.into_iter().enumerate() {
        // The pages are loaded while the disk reads.
        shared.has_pages(blocks);
        shared.disk.read(Transfer::Look(key, index), blocks);
        access.looks.push(Look { blocks, sight: Sight::Reading });
    }
    access.stage = Stage::Looking;
}

fn verify(look: &mut Look, shared: &mut Shared, repairer: &mut Repairer) {
    let (blocks, Sight::Read(outcome)) = (look.blocks, &look.sight) else { return };
    look.sight = match outcome {
        Ok(_) if !shared.has_pages(blocks) => return,
        Ok(data) => match shared.suspects(blocks, data) {
            suspects if suspects.is_empty() => Sight::Seen(Contents::Good(data.clone())),
            suspects => Sight::Repairing(data.to_vec(), suspects),
        },
        Err(_) if shared.may_rebuild(blocks) => {
            let len = shared.layout.shape.extent_of(blocks).len;
            Sight::Repairing(vec![0; len.as_usize()], blocks.into())
        }
        Err(errno) => Sight::Seen(Contents::Unreadable(*errno)),
    };
    if let Sight::Repairing(_, suspects) = &look.sight {
        suspects.runs().for_each(|run| repairer.ask_urgently(run));
    }
}

/// Records a write to part of a block.
fn patched(access: &Access, look: &Look, shared: &mut Shared) {
    let (block, Sight::Seen(old)) = (look.blocks.start, &look.sight) else { return };
    let right = shared.flaws.spare(block).map(|spare| Bytes::from(access.over(block, spare)));
    let sum = match (old, &right) {
        (Contents::Mismatched(old), _) => {
            Some(shared.flaws.patch(block, &access.over(block, old), right, access.extent))
        }
        (_, Some(right)) => {
            shared.flaws.keep_spare(block, right.clone());
            Some(Sum::of(right))
        }
        (Contents::Good(old) | Contents::Differing(old), None) => {
            Some(Sum::of(&access.over(block, old)))
        }
        (Contents::Unreadable(_), None) => None,
    };
    if !shared.flaws.is_mismatched(block) {
        shared.doubt.clear(look.blocks);
    }
    let change = sum.map_or(Change::Forget(look.blocks), |sum| Change::Set(block, vec![sum]));
    shared.apply(Group::of(block), change);
}
