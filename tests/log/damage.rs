//! Damage of particular shapes, and at awkward moments.

use std::collections::BTreeSet;

use lullfs::engine::status::DamageKind;
use lullfs::units::{Block, Size};
use lullfs::volume::log::{Fault, LogError, Page, Segment};
use rustix::io::Errno;

use crate::bed::{Bed, Geometry};
use crate::disk::{BLOCK, Stray};
use crate::each_seed;

/// A block of the device in a closed segment, and the block of the volume that it holds.
fn live_block(bed: &mut Bed) -> (usize, usize) {
    bed.write(0, bed.model.len()).and_then(|_| bed.flush()).unwrap();
    bed.rest();
    let owners = bed.owners();
    let width = bed.layout.superblock.parity_blocks as usize;
    let is_fit = |(block, owner): &(usize, usize)| {
        *owner < bed.model.len() / BLOCK / 2
            && bed.layout.locate(Block(*block as u64)).unwrap().1 < 8
            && owners.contains_key(&(block + width))
    };
    owners.clone().into_iter().find(is_fit).unwrap()
}

/// The places of the heads on the disk, by sequence number.
fn heads(bed: &Bed) -> Vec<usize> {
    let sequence = |at: &usize| u64::from_le_bytes(bed.disk.block(*at)[40..48].try_into().unwrap());
    let blocks = 0..bed.disk.live.len() / BLOCK;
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
    // The last head holds nothing but the proof that the others were flushed.
    for &head in &heads[..heads.len() - 1] {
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

#[test]
fn outages_under_load_give_errors_and_leave_no_trace() {
    each_seed(60, |mut bed| {
        for _ in 0..6 {
            bed.remount();
            for _ in 0..8 {
                bed.disk.outage_after = Some((bed.random.u64(..4), bed.random.u64(1..30)));
                bed.jostle();
            }
            (bed.disk.outage, bed.disk.outage_after) = (0, None);
            bed.scrub(false);
            bed.verify();
            let blocks = bed.model.len() / BLOCK;
            (0..blocks).step_by(7).for_each(|block| drop(bed.write(block * BLOCK, BLOCK).unwrap()));
            assert_eq!(bed.log().occupancy().stuck, 0);
        }
    });
}

#[test]
fn stale_version_of_a_block_that_ends_in_its_own_crc_is_noticed() {
    let mut bed = Bed::new(1, Geometry::Small);
    let version = |fill: u8| {
        let mut bytes = vec![fill; BLOCK - 4];
        bytes.extend(crc32c::crc32c(&bytes).to_le_bytes());
        bytes
    };
    assert_eq!(crc32c::crc32c(&version(1)), crc32c::crc32c(&version(2)));
    bed.write_bytes(0, &version(2)).and_then(|_| bed.flush()).unwrap();
    let at = bed.owners().into_keys().next().unwrap() * BLOCK;
    bed.disk.corrupt(at..at + BLOCK, |bytes| bytes.copy_from_slice(&version(1)));
    assert!(bed.read(0, BLOCK).unwrap() == version(2));
}

#[test]
fn damage_beyond_reach_is_named_never_returned_and_cured_by_a_write() {
    for seed in 0..12 {
        let mut bed = Bed::full(seed, Geometry::Roomy);
        let (block, owner) = live_block(&mut bed);
        bed.unmount();
        let other = block + bed.layout.superblock.parity_blocks as usize;
        let owners = [owner, bed.owners()[&other]];
        [block, other].into_iter().for_each(|own| bed.disk.wipe(own));
        bed.disk.unreadable.extend((seed % 2 == 0).then_some(other));
        let faults = bed.check().unwrap();
        assert!(matches!(faults[..], [Fault::Data { repairable: false, .. }, _]), "{faults:?}");
        bed.mount().unwrap();
        bed.scrub(false);
        let reports = bed.damage();
        let named: BTreeSet<_> =
            reports.iter().map(|own| (own.repaired, own.volume_offset)).collect();
        assert_eq!(named, owners.map(|own| (false, Some((own * BLOCK) as u64))).into());
        assert_eq!(bed.read(owner * BLOCK + 9, 1), Err(Errno::IO));
        assert_eq!(bed.verify_what_reads(), 2);
        // The rest of the segment has moved to where parity covers it.
        assert_eq!(bed.log().occupancy().stuck, 1);
        owners.into_iter().for_each(|own| drop(bed.write(own * BLOCK, BLOCK).unwrap()));
        bed.scrub(false);
        assert!(bed.damage().iter().all(|own| own.repaired) && bed.disk.unreadable.is_empty());
        assert_eq!(bed.log().occupancy().stuck, 0);
        bed.verify();
    }
}

#[test]
fn sector_that_writing_does_not_cure_is_vacated_and_shunned() {
    for seed in 0..8 {
        let mut bed = Bed::full(seed, Geometry::Roomy);
        let (block, owner) = live_block(&mut bed);
        bed.disk.unreadable.insert(block);
        bed.disk.worn.insert(block);
        bed.disk.unwritable = (seed % 2 == 0).then_some(block);
        bed.verify();
        bed.rest();
        assert_eq!(bed.log().occupancy().stuck, 1);
        let [report] = &bed.damage()[..] else { panic!("{:?}", bed.damage()) };
        assert_eq!((report.kind, report.volume_offset), (DamageKind::Unreadable, None));
        assert!(bed.read(owner * BLOCK, BLOCK).is_ok());
        (0..3).for_each(|_| drop(bed.write(0, bed.model.len()).unwrap()));
        bed.verify();
    }
}

#[test]
fn cleaner_repairs_what_it_meets() {
    for seed in 0..6 {
        let mut bed = Bed::full(seed, Geometry::Small);
        bed.rest();
        let spared: Vec<_> = bed.owners().into_iter().step_by(70).collect();
        let mut segments = BTreeSet::new();
        for (block, _) in &spared {
            let (segment, _) = bed.layout.locate(Block(*block as u64)).unwrap();
            let summary = bed.layout.summary(segment).start.0 as usize;
            if segments.insert(segment) {
                bed.disk.wipe(if seed % 3 == 0 { summary } else { *block });
                bed.disk.unreadable.extend((seed % 3 == 1).then_some(*block));
            }
        }
        for _ in 0..4 * bed.model.len() / BLOCK {
            let block = bed.random.usize(..bed.model.len() / BLOCK);
            if spared.iter().all(|(_, owner)| *owner != block) {
                bed.write(block * BLOCK, BLOCK).unwrap();
            }
        }
        bed.rest();
        let reports = bed.damage();
        assert!(reports.len() > 3 && reports.iter().all(|own| own.repaired), "{reports:?}");
        assert_eq!(bed.log().occupancy().stuck, 0);
        bed.verify();
    }
}

#[test]
fn scrub_restores_every_copy_of_the_metadata() {
    let mut bed = Bed::full(5, Geometry::Small);
    bed.remount();
    bed.scrub(false);
    let layout = bed.layout;
    let pages = (0..layout.table_pages + layout.map_pages).map(Page);
    let pages = pages.flat_map(|page| [false, true].map(|slot| layout.page_at(page, slot, 1)));
    let copies: Vec<_> = pages.chain([layout.root(1), layout.superblocks()[0]]).collect();
    for dead in [false, true] {
        for block in copies.iter().map(|block| block.0 as usize) {
            bed.disk.wipe(block);
            bed.disk.unreadable.extend(dead.then_some(block));
        }
        bed.scrub(false);
        assert!(bed.disk.unreadable.is_empty() && bed.damage().iter().all(|own| own.repaired));
        assert!(
            bed.disk.block(layout.root(0).0 as usize) == bed.disk.block(layout.root(1).0 as usize)
        );
        assert_eq!(bed.check(), Ok(vec![]));
    }
}

#[test]
fn metadata_with_both_copies_bad_is_written_again_from_memory() {
    let mut bed = Bed::full(5, Geometry::Small);
    bed.remount();
    bed.scrub(false);
    let layout = bed.layout;
    for copy in 0..2 {
        bed.disk.wipe(layout.root(copy).0 as usize);
        for (page, slot) in (0..layout.table_pages).flat_map(|page| [(page, false), (page, true)]) {
            bed.disk.wipe(layout.page_at(Page(page), slot, copy).0 as usize);
        }
    }
    bed.scrub(false);
    assert!(bed.damage().iter().all(|own| own.repaired), "{:?}", bed.damage());
    bed.kill();
    bed.mount().unwrap();
    bed.verify();
}

#[test]
fn unwritable_superblock_does_not_refuse_the_mount() {
    let mut bed = Bed::full(1, Geometry::Tiny);
    bed.unmount();
    bed.disk.wipe(0);
    bed.disk.unwritable = Some(0);
    bed.mount().unwrap();
    (0..20).for_each(|_| bed.churn().unwrap());
    assert!(matches!(&bed.damage()[..], [report] if report.offset == 0 && !report.repaired));
}

#[test]
fn volume_whose_start_holds_something_else_is_not_written() {
    let mut bed = Bed::full(1, Geometry::Small);
    bed.unmount();
    (0..=bed.layout.root(0).0 as usize).for_each(|block| bed.disk.wipe(block));
    let before = bed.disk.writes;
    assert_eq!(bed.mount(), Err(LogError::Overwritten));
    bed.open(false).unwrap();
    bed.verify();
    assert_eq!(bed.disk.writes, before);
}

#[test]
fn parity_of_the_open_segment_is_stale_only_briefly() {
    let mut bed = Bed::new(1, Geometry::Small);
    bed.rest();
    bed.disk.stray = Some(Stray::Lost);
    bed.write(0, BLOCK).and_then(|_| bed.flush()).unwrap();
    (0..10).for_each(|_| bed.step());
    let protection = bed.log().protection(bed.now);
    assert!(protection.stale > Size::ZERO && protection.stale_for.as_secs_f64() > 0.1);
    assert_eq!((protection.protected, protection.burst), (Size::ZERO, Size::kib(64)));
    bed.rest();
    let protection = bed.log().protection(bed.now);
    assert_eq!((protection.protected, protection.stale), (Size::kib(4), Size::ZERO));
    bed.kill();
    bed.mount().unwrap();
    bed.verify();
}
