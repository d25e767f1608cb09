//! Damage and a crash together.

use lullfs::units::{Block, Span};
use lullfs::volume::log::{LogError, Segment};

use crate::bed::{Bed, Geometry};
use crate::disk::BLOCK;

/// The places of the heads on the disk, by sequence number.
fn heads(bed: &Bed) -> Vec<usize> {
    let sequence = |at: &usize| u64::from_le_bytes(bed.disk.block(*at)[40..48].try_into().unwrap());
    let blocks =
        (0..bed.disk.live.len() / BLOCK).filter(|at| bed.layout.is_payload(Block(*at as u64)));
    let mut heads: Vec<_> =
        blocks.filter(|at| bed.disk.block(*at).starts_with(b"lullfsHD")).collect();
    heads.sort_by_key(sequence);
    heads
}

/// A crash after several segments of writes with one flush at the end, and no checkpoint.
fn crashed_with_long_tail(seed: u64) -> Bed {
    let mut bed = Bed::new(seed, Geometry::Small);
    bed.tuning = Some(lullfs::volume::log::Tuning { chunk_blocks: 10, ..Default::default() });
    bed.kill();
    bed.mount().unwrap();
    bed.rest();
    bed.write(0, 4 * bed.layout.payload as usize * BLOCK).and_then(|_| bed.flush()).unwrap();
    bed.rest();
    assert_eq!(bed.log().counts().checkpoints, 1);
    bed.kill();
    bed
}

#[test]
fn bad_head_in_the_tail_is_rebuilt() {
    let mut bed = crashed_with_long_tail(1);
    let (disk, model) = (bed.disk.clone(), bed.model.clone());
    for head in heads(&bed) {
        bed.disk = disk.clone();
        bed.disk.wipe(head);
        bed.mount().unwrap();
        assert!(bed.read(0, model.len()).unwrap() == model, "head {head}");
        bed.rest();
        bed.kill();
        assert!(bed.disk.block(head) == disk.block(head), "head {head} is not rewritten");
    }
}

#[test]
fn head_beyond_reach_refuses_a_writable_mount_and_the_rest_can_be_read() {
    let mut bed = crashed_with_long_tail(2);
    let (disk, heads) = (bed.disk.clone(), heads(&bed));
    for &head in &heads {
        let (segment, place) = bed.layout.locate(Block(head as u64)).unwrap();
        bed.disk = disk.clone();
        bed.disk.wipe(head);
        bed.disk.wipe(bed.layout.parity(segment).start.plus(bed.layout.column(place)).0 as usize);
        let before = bed.disk.writes;
        assert_eq!(bed.mount(), Err(LogError::BrokenLog((head * BLOCK) as u64)));
        assert_eq!(bed.open(false).unwrap().log_broken_at, Some(Block(head as u64)));
        let found = bed.read(0, bed.model.len()).unwrap();
        let kept =
            found.chunks(BLOCK).zip(bed.model.chunks(BLOCK)).take_while(|(a, b)| a == b).count();
        assert_eq!(kept > 0, head != heads[0]);
        assert!(found[kept * BLOCK..].iter().all(|byte| *byte == 0));
        assert_eq!((bed.flush_only().is_ok(), bed.disk.writes), (true, before));
    }
}

#[test]
fn wholly_lost_segment_of_the_tail_is_noticed() {
    let mut bed = crashed_with_long_tail(3);
    let lost = bed.layout.whole(Segment(1));
    lost.blocks().for_each(|block| bed.disk.wipe(block.0 as usize));
    assert_eq!(bed.mount(), Err(LogError::BrokenLog(lost.start.offset().0)));
}

#[test]
fn lost_end_of_a_flushed_log_is_noticed() {
    let mut bed = crashed_with_long_tail(3);
    let first = heads(&bed)[9];
    (first..bed.disk.live.len() / BLOCK - 1).for_each(|block| bed.disk.wipe(block));
    assert!(matches!(bed.mount(), Err(LogError::BrokenLog(_))));
}

#[test]
fn outage_during_recovery_drops_nothing() {
    let mut bed = crashed_with_long_tail(4);
    let (disk, model) = (bed.disk.clone(), bed.model.clone());
    for (after, outage) in (0..24).flat_map(|after| [1, 20, 100, 400].map(|own| (after, own))) {
        bed.disk = disk.clone();
        bed.disk.outage_after = Some((after, outage));
        let mounted = bed.mount();
        (bed.disk.outage, bed.disk.outage_after) = (0, None);
        if mounted.is_err() {
            bed.mount().unwrap();
        }
        assert!(bed.read(0, model.len()).unwrap() == model, "{outage} failures after {after}");
        bed.kill();
    }
}

/// Forty blocks in the open segment, with their parity saved.
fn begun(seed: u64) -> Bed {
    let mut bed = Bed::new(seed, Geometry::Small);
    bed.tuning = Some(Default::default());
    bed.remount();
    bed.write(0, 40 * BLOCK).and_then(|_| bed.flush()).unwrap();
    bed.rest();
    bed
}

#[test]
fn mount_keeps_the_parity_of_a_column_that_it_cannot_read() {
    let mut bed = begun(1);
    bed.unmount();
    let block = bed.owners().into_keys().next().unwrap();
    bed.disk.wipe(block);
    bed.disk.unreadable.insert(block + 17);
    bed.mount().unwrap();
    bed.write(99 * BLOCK, BLOCK).and_then(|_| bed.flush()).unwrap();
    bed.rest();
    bed.unmount();
    bed.disk.unreadable.clear();
    bed.mount().unwrap();
    bed.verify();
}

#[test]
fn power_cut_leaves_flushed_blocks_their_parity() {
    for seed in 0..20 {
        let mut bed = begun(seed);
        let block = bed.owners().into_keys().nth(9).unwrap();
        bed.disk.wipe(block);
        // One of these shares its column.
        bed.write(50 * BLOCK, 4 * BLOCK).unwrap();
        // The cut comes just after the new parity is written, and all of that is kept.
        let parity = bed.layout.parity(Segment(0)).extent();
        let parity = parity.start.0 as usize..parity.end().0 as usize;
        let (old, end) = (bed.disk.live[parity.clone()].to_vec(), bed.now + Span::secs(9));
        while bed.disk.live[parity.clone()] == old {
            assert!(bed.now < end);
            bed.step();
        }
        let new = bed.disk.live[parity.clone()].to_vec();
        bed.kill();
        bed.disk.lose_power(&mut bed.random);
        bed.disk.corrupt(parity, |bytes| bytes.copy_from_slice(&new));
        bed.mount().unwrap();
        bed.verify();
    }
}

#[test]
fn unwritable_place_for_interim_parity_refuses_no_write() {
    let mut bed = begun(1);
    bed.disk.unwritable = Some(bed.layout.parity(Segment(0)).start.0 as usize + 3);
    for _ in 0..3 {
        bed.write(0, BLOCK).and_then(|_| bed.flush()).unwrap();
        bed.rest();
    }
}

#[test]
fn checkpoints_that_are_damaged_in_different_places_make_a_whole_one() {
    let mut bed = Bed::new(1, Geometry::Wide);
    bed.tuning = Some(Default::default());
    bed.remount();
    bed.write(0, 470 * BLOCK).unwrap();
    bed.unmount();
    let [one, other] = [0, 1].map(|copy| bed.layout.root(copy).0 as usize);
    assert!(bed.disk.block(other + 1).iter().any(|byte| *byte != 0));
    bed.disk.unreadable.insert(one);
    bed.disk.wipe(other + 1);
    bed.mount().unwrap();
    bed.verify();
}
