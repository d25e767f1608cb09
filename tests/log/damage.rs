//! Damage of particular shapes, and at awkward moments.

use std::collections::BTreeSet;

use lullfs::engine::Saved;
use lullfs::engine::status::DamageKind;
use lullfs::task::Control;
use lullfs::units::{Block, BlockRange, Size};
use lullfs::volume::checksums::Order;
use lullfs::volume::log::{Fault, LogError, Page};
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
            bed.rest();
            bed.scrub(false);
            bed.verify();
            let blocks = bed.model.len() / BLOCK;
            (0..blocks).step_by(7).for_each(|block| drop(bed.write(block * BLOCK, BLOCK).unwrap()));
            bed.rest();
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
        let reports = bed.engine.damage();
        let named: BTreeSet<_> =
            reports.iter().map(|own| (own.repaired, own.volume_offset)).collect();
        assert_eq!(named, owners.map(|own| (false, Some((own * BLOCK) as u64))).into());
        assert_eq!(bed.read(owner * BLOCK + 9, 1), Err(Errno::IO));
        assert_eq!(bed.verify_what_reads(), 2);
        // The rest of the segment has moved to where parity covers it.
        assert_eq!(bed.log().occupancy().stuck, 1);
        owners.into_iter().for_each(|own| drop(bed.write(own * BLOCK, BLOCK).unwrap()));
        bed.scrub(false);
        assert!(
            bed.engine.damage().iter().all(|own| own.repaired) && bed.disk.unreadable.is_empty()
        );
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
        let [report] = &bed.engine.damage()[..] else { panic!("{:?}", bed.engine.damage()) };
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
        let reports = bed.engine.damage();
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
        assert!(
            bed.disk.unreadable.is_empty() && bed.engine.damage().iter().all(|own| own.repaired)
        );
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
    assert!(bed.engine.damage().iter().all(|own| own.repaired), "{:?}", bed.engine.damage());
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
    assert!(matches!(&bed.engine.damage()[..], [report] if report.offset == 0 && !report.repaired));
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

#[test]
fn lost_summary_is_made_again_from_the_map() {
    for seed in 0..12 {
        let mut bed = Bed::full(seed, Geometry::Roomy);
        let (block, _) = live_block(&mut bed);
        bed.remount();
        let (segment, _) = bed.layout.locate(Block(block as u64)).unwrap();
        let (owners, end) = (bed.owners(), bed.layout.whole(segment).end.0 as usize);
        let hit = end - if seed % 3 == 0 { 18 } else { 30 }..end;
        hit.clone().for_each(|block| bed.disk.wipe(block));
        bed.disk.unreadable.extend(hit.clone().filter(|_| seed % 2 == 0));
        bed.scrub(false);
        let lost = bed.engine.damage().into_iter().filter(|own| !own.repaired);
        let named =
            lost.filter_map(|own| Some(own.volume_offset?..own.volume_offset? + own.length));
        let named: BTreeSet<_> = named.flat_map(|own| own.step_by(BLOCK)).collect();
        assert!(owners.range(hit).all(|(_, owner)| named.contains(&((owner * BLOCK) as u64))));
        assert_eq!(bed.verify_what_reads(), named.len() as u64);
        assert_eq!(bed.log().occupancy().stuck, u64::from(!named.is_empty()));
        bed.unmount();
        let faults = bed.check().unwrap();
        assert!(faults.iter().all(|own| matches!(own, Fault::Data { .. })), "{faults:?}");
    }
}

#[test]
fn damage_that_comes_during_a_pass_is_not_cleared_by_its_older_readings() {
    let mut bed = Bed::full(1, Geometry::Roomy);
    let (block, owner) = live_block(&mut bed);
    let whole = bed.layout.whole(bed.layout.locate(Block(block as u64)).unwrap().0);
    let before =
        bed.disk.live[whole.extent().start.0 as usize..whole.extent().end().0 as usize].to_vec();
    [block, block + 17].into_iter().for_each(|own| bed.disk.wipe(own));
    assert_eq!(bed.read(owner * BLOCK, BLOCK), Err(Errno::IO));
    bed.engine.volume.scrubbed(bed.now, whole, Some(&before), &mut bed.engine.scheduler);
    assert_eq!(bed.read(owner * BLOCK, BLOCK), Err(Errno::IO));
    bed.rest();
    assert_eq!(bed.engine.damage().iter().filter(|own| !own.repaired).count(), 2);
}

#[test]
fn long_scratch_is_not_read_over_and_over() {
    let mut bed = Bed::full(1, Geometry::Roomy);
    let (block, _) = live_block(&mut bed);
    bed.disk.unreadable.extend(block..block + 40);
    bed.scrub(false);
    bed.rest();
    assert!(bed.disk.failed_reads < 8 * 40, "{} failures", bed.disk.failed_reads);
    bed.disk.failed_reads = 0;
    bed.scrub(false);
    assert!(bed.disk.failed_reads < 4 * 40, "{} failures", bed.disk.failed_reads);
    // A repair tries them all the same, in case the fault has passed.
    bed.disk.unreadable.clear();
    bed.engine.with_task(bed.now, lullfs::task::DamageRecord::retry);
    bed.rest();
    bed.engine.repair(bed.now, Order::Rebuild);
    bed.rest();
    assert!(bed.engine.damage().iter().all(|own| own.repaired), "{:?}", bed.engine.damage());
    bed.verify();
}

#[test]
fn resumed_pass_verifies_the_segments_that_it_had_begun() {
    let mut bed = Bed::full(1, Geometry::Roomy);
    let (block, _) = live_block(&mut bed);
    bed.engine.control(bed.now, "scrub", Control::Start);
    let record = bed.engine.take_save(true).unwrap().record;
    bed.unmount();
    bed.disk.wipe(block);
    let rest = BlockRange::new(Block(block as u64 + 1), Block(bed.layout.superblock.device_blocks));
    bed.saved = Saved { record, remaining: rest.into() };
    bed.mount().unwrap();
    bed.scrub(false);
    assert!(matches!(&bed.engine.damage()[..], [report] if report.repaired));
}
