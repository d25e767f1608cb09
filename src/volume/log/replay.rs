//! Rolling forward: the chunks that follow the checkpoint, rebuilt from parity where need be.

use bytes::Bytes;

use super::LogError;
use super::layout::Segment;
use super::open::{Completions, Perform, Recovery, read_image, read_leniently};
use super::parity::{Flaw, Image, Parity};
use super::record::{BLOCK_LEN, Entry, Head, Record, Written, checksum};
use super::repair::Repairer;
use super::root::Position;
use super::space::State;
use super::store::Store;
use super::writer::Flow;
use crate::units::{Block, BlockRange};

/// Where no head names the next segment, this many that were free are looked into.
const GUESSES: usize = 2;

/// A chunk of the tail.
struct Found {
    at: Block,
    head: Head,
    checksum: u32,
    rebuilt: Completions,
    /// Whether some of its data is bad for good, and whether it could all be read.
    lost: Option<bool>,
    ending: Option<Ending>,
}

/// Of a chunk that fills its segment.
struct Ending {
    /// Of the payload.
    parity: Parity,
    /// What the device has after the payload, if that can be read.
    stored: Option<Bytes>,
    /// Whether some of the payload is bad for good, so that `parity` is of no use in rebuilding it.
    has_lost: bool,
}

pub fn roll_forward(
    device: Perform<'_>,
    store: &mut Store,
    repairer: &mut Repairer,
    recovery: &mut Recovery,
    completions: &mut Completions,
) -> Result<(), LogError> {
    let (mut tail, durable) = read_tail(device, store, repairer, recovery);
    // What is wrong with a chunk that was flushed is damage. In a later one it may be a tear.
    let is_torn = |found: &Found| found.lost.is_some() && found.head.sequence >= durable;
    if let Some(torn) = tail.iter().position(is_torn) {
        recovery.log_unreadable_at = (tail[torn].lost == Some(false)).then_some(tail[torn].at);
        tail.truncate(torn);
    }
    for mut found in tail {
        let (segment, _) = store.layout.locate(found.at).expect("it was read from one");
        let (flushed, lost) = (found.head.sequence < durable, found.lost.is_some());
        let mut wrong = std::mem::take(&mut found.rebuilt);
        wrong.extend(replay(found, store)?.map(|own| (store.layout.summary(segment).start, own)));
        if !flushed {
            completions.extend(wrong);
        } else if lost || !wrong.is_empty() {
            repairer.order(segment);
        }
        recovery.chunks_replayed += 1;
    }
    for flow in [Flow::Fresh, Flow::Moved] {
        resume(device, flow, store, repairer, completions);
    }
    Ok(())
}

/// The chunks that follow the checkpoint, and the number below which they had been flushed.
fn read_tail(
    device: Perform<'_>,
    store: &Store,
    repairer: &mut Repairer,
    recovery: &mut Recovery,
) -> (Vec<Found>, u64) {
    let (layout, filling) = (store.layout, store.writer.of(Flow::Fresh).filling());
    let Position { mut sequence, next, .. } = store.writer.position();
    let mut image = read_image(device, layout, filling.segment.unwrap_or(next));
    let mut at = layout.start_of(image.segment).plus(filling.index.len() as u64);
    let mut next = filling.segment.map(|_| next);
    image.repair_payload(&filling.index);
    if !image.flaws.is_empty() {
        repairer.order(image.segment);
    }
    let (mut tail, mut durable, mut changes) = (Vec::<Found>::new(), 0, 0);
    while changes <= layout.superblock.overlay_capacity
        && let Some((found, after)) = read_chunk(store, &mut image, at, sequence)
    {
        (at, sequence, next) = (after, sequence + 1, Some(found.head.next));
        durable = durable.max(found.head.durable);
        changes += found.head.records.len() as u64;
        if found.ending.is_some() {
            image = read_image(device, layout, found.head.next);
            (at, next) = (layout.start_of(found.head.next), None);
        }
        tail.push(found);
    }
    let rest = BlockRange::new(at, layout.whole(image.segment).end);
    let is_dark = rest.blocks().all(|block| image.unreadable.contains(&block));
    recovery.log_unreadable_at = image.unreadable.contains(&at).then_some(at);
    durable = durable.max(durable_beyond(store, device, image, sequence, next));
    let (marker, _) = read_leniently(device, BlockRange::at(layout.commit_marker(), 1));
    let marker = Head::decode(&layout, layout.commit_marker(), &marker);
    durable = durable.max(
        marker
            .filter(|own| own.epoch == store.writer.position().epoch)
            .map_or(0, |own| own.durable),
    );
    recovery.log_broken_at = (durable > sequence || is_dark).then_some(at);
    (tail, durable)
}

/// The chunk numbered `sequence`, if it starts at `at`, and where it ends.
fn read_chunk(
    store: &Store,
    image: &mut Image,
    at: Block,
    sequence: u64,
) -> Option<(Found, Block)> {
    let (layout, end) = (&store.layout, store.layout.summary(image.segment).start);
    let decode = |bytes: &[u8]| {
        let head = Head::decode(layout, at, bytes)?;
        ((head.epoch, head.sequence) == (store.writer.position().epoch, sequence)).then_some(head)
    };
    let earlier = image.flaws.len();
    if decode(image.block(at)).is_none() {
        let rebuilt = image.rebuild(at, |bytes| decode(bytes).is_some())?;
        image.correct(at, Some(&rebuilt));
    }
    let head = decode(image.block(at))?;
    let after = Some(at.plus(1 + head.checksums().count() as u64)).filter(|own| *own <= end)?;
    for (block, proper) in BlockRange::new(at.plus(1), after).blocks().zip(head.checksums()) {
        image.repair_block(block, proper);
    }
    let (good, bad): (Vec<&Flaw>, Vec<_>) =
        image.flaws[earlier..].iter().partition(|flaw| flaw.rebuilt);
    let copy = |blocks| Bytes::copy_from_slice(image.blocks(blocks));
    let rebuilt = good.iter().map(|flaw| (flaw.block, copy(BlockRange::at(flaw.block, 1))));
    let ending = (after == end).then(|| {
        let trailer = BlockRange::new(end, layout.whole(image.segment).end);
        let is_readable = image.unreadable.range(end..).next().is_none();
        let (parity, stored) = (image.parity_before(end), is_readable.then(|| copy(trailer)));
        Ending { parity, stored, has_lost: image.flaws.iter().any(|flaw| !flaw.rebuilt) }
    });
    let lost = (!bad.is_empty()).then(|| bad.iter().all(|flaw| flaw.readable));
    let checksum = checksum(image.block(at));
    Some((Found { at, head, checksum, rebuilt: rebuilt.collect(), lost, ending }, after))
}

/// The most that any head after the break in the log says had been flushed. The proof may lie
/// far on, so heads are followed for as long as there are any.
fn durable_beyond(
    store: &Store,
    device: Perform<'_>,
    mut image: Image,
    mut sequence: u64,
    mut next: Option<Segment>,
) -> u64 {
    let (layout, mut durable, mut guesses) = (store.layout, 0, 0);
    for _ in 0..layout.segments {
        let blocks = layout.contents(image.segment).blocks();
        let heads = blocks.filter_map(|at| Head::decode(&layout, at, image.block(at)));
        for head in heads.filter(|head| head.epoch == store.writer.position().epoch) {
            if head.sequence >= sequence {
                (durable, sequence) = (durable.max(head.durable), head.sequence + 1);
                (next, guesses) = (Some(head.next), 0);
            }
        }
        guesses += usize::from(next.is_none());
        let guess = || store.space.first_free(Segment(image.segment.0 + 1));
        let Some(segment) = next.take().or_else(guess).filter(|_| guesses <= GUESSES) else {
            break;
        };
        image = read_image(device, layout, segment);
    }
    durable
}

/// Returns the summary and parity of a segment that the chunk fills, if the device lacks them.
fn replay(found: Found, store: &mut Store) -> Result<Option<Bytes>, LogError> {
    let Found { mut at, head, checksum, ending, .. } = found;
    if store.writer.of(Flow::Fresh).segment().is_none() {
        if store.space.state(head.next) != State::Free {
            return Err(LogError::Damaged("log"));
        }
        store.space.set(head.next, State::Open);
        store.writer.enter(Flow::Fresh, head.next);
    } else if head.next != store.writer.position().next {
        return Err(LogError::Damaged("log"));
    }
    let mut chunk = vec![Written { owner: None, checksum }];
    for record in head.records {
        match record {
            Record::Zero(first, count) => store.remap_as_holes(first, count),
            Record::Data(owner, checksum) => {
                at = at.plus(1);
                chunk.push(Written { owner: Some(owner), checksum });
                store.remap(owner, Entry { block: at, checksum });
            }
        }
        if store.map.overlay().len() as u64 > store.layout.superblock.overlay_capacity {
            return Err(LogError::Damaged("log"));
        }
    }
    let (parity, ending) = ending.map(|own| (own.parity, (own.stored, own.has_lost))).unzip();
    let Some((closed, (stored, has_lost))) = store.writer.replay(&chunk, parity).zip(ending) else {
        return Ok(None);
    };
    store.close(&closed);
    let mut trailer = closed.trailer;
    if has_lost {
        trailer.truncate(store.layout.summary_blocks as usize * BLOCK_LEN);
    }
    Ok((!stored.is_some_and(|own| own.starts_with(&trailer))).then(|| trailer.into()))
}

/// Works out the parity of a flow's open segment from what the segment holds.
fn resume(
    device: Perform<'_>,
    flow: Flow,
    store: &mut Store,
    repairer: &mut Repairer,
    completions: &Completions,
) {
    let Some(segment) = store.writer.of(flow).segment() else { return };
    let index = store.writer.of(flow).sealed().to_vec();
    let mut image = read_image(device, store.layout, segment);
    for (block, data) in completions {
        if store.layout.whole(segment).contains(*block) {
            image.put(*block, data);
            image.unreadable.remove(block);
        }
    }
    image.repair_payload(&index);
    store.writer.resume(flow, &image);
    // New data may go over blocks that the parity on the device covers. These rewrites come
    // before the mount's first checkpoint, and so before any of it.
    let covered = BlockRange::at(store.layout.start_of(segment), index.len() as u64);
    repairer.act_on(&image, covered, Some(&index), store);
}
