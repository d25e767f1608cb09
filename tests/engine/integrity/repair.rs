//! What is repaired, and what is left alone.

use lullfs::task::DamageRecord;
use lullfs::units::{Block, BlockRange};

use super::*;

#[test]
fn a_read_heals_a_dead_burst_of_the_stated_length_wherever_it_starts() {
    let (mut rig, bytes) = learnt(3, protect(false, false));
    let burst = status(&rig).parity.unwrap().burst_bytes;
    for start in [0, MIB + 512, MIB + 3584, GROUP - 40 * KIB + 512, 3 * GROUP - burst] {
        kill(&mut rig, start, burst);
        assert!(rig.call(read(start, burst)).unwrap() == bytes[start as usize..][..burst as usize]);
        assert!(peek(&mut rig, 0, 3 * GROUP) == bytes, "from {start}");
    }
    rig.rest(Span::secs(10));
    assert!(errors(&rig).iter().all(|error| matches!(error, (.., DamageKind::Unreadable, true))));
    kill(&mut rig, 4 * MIB, STRIDE + 512);
    assert_eq!(rig.call(read(4 * MIB, BLOCK)), Err(Errno::IO));
}

#[test]
fn a_scrub_heals_many_dead_sectors_without_slowing_down() {
    let (mut rig, bytes) = learnt(20, protect(false, false));
    (0..20).for_each(|group| kill(&mut rig, group * GROUP + MIB, 512));
    rig.rest(HOUR);
    let start = rig.now;
    run_scrub(&mut rig);
    // Each fails in its range, and then by itself.
    assert_eq!(rig.disk.tally.failed_reads, 40);
    assert!(rig.now - start < Span::secs(40 * 7 + 40), "{:?}", rig.now - start);
    assert!(peek(&mut rig, 0, 20 * GROUP) == bytes);
    assert_eq!(errors(&rig).iter().filter(|error| error.3).count(), 20);
}

#[test]
fn a_slow_sector_is_rewritten_once_its_checksum_vouches_for_it() {
    let (mut rig, bytes) = learnt(2, protect(false, false));
    [MIB, 4 * MIB].into_iter().for_each(|at| rig.disk.defects.add(Defect::slow(extent(at, 512))));
    poke(&mut rig, 4 * MIB, &[7; 512]);
    run_scrub(&mut rig);
    rig.rest(Span::secs(60));
    let (slow, mismatch) = (DamageKind::Slow, DamageKind::Mismatch);
    let expected = [
        (4 * MIB, BLOCK, mismatch, false),
        (4 * MIB, BLOCK, slow, false),
        (MIB, BLOCK, slow, true),
    ];
    assert_eq!((errors(&rig), rig.disk.tally.written), (expected.into(), Size(BLOCK)));
    assert!(peek(&mut rig, 0, GROUP) == bytes[..GROUP as usize]);
}

#[test]
fn a_physical_sector_that_two_blocks_share_is_rewritten_whole_even_across_groups() {
    let (mut rig, bytes) = learnt(2, protect(false, false));
    for start in [MIB - 3584, GROUP - 3584] {
        poke(&mut rig, start, &[0; BLOCK as usize]);
        rig.disk.defects.add(Defect { sector: Size(BLOCK), ..Defect::bad(extent(start, BLOCK)) });
    }
    run_scrub(&mut rig);
    rig.rest(Span::secs(600));
    assert!(errors(&rig).iter().all(|error| error.3), "{:?}", errors(&rig));
    assert!(peek(&mut rig, 0, 2 * GROUP) == bytes);
}

#[test]
fn a_write_at_any_moment_of_a_repair_from_a_backup_or_of_a_refresh_wins() {
    let (mut rig, _) = learnt(2, protect(false, false));
    let lost = [MIB, MIB + STRIDE];
    for steps in 0..60 {
        let backup = lost.map(|at| (Block(at / BLOCK), peek(&mut rig, at, BLOCK).into()));
        lost.into_iter().for_each(|at| poke(&mut rig, at, &noise(1000 + steps, 512)));
        assert_eq!(rig.call(read(MIB, STRIDE + BLOCK)), Err(Errno::IO));
        rig.engine.volume.refresh(BlockRange::at(Block(MIB / BLOCK + 1), 1));
        rig.engine.with_task(rig.now, |own: &mut DamageRecord, cx| {
            own.restore(backup.clone().into(), cx)
        });
        (0..steps).for_each(|_| _ = rig.step(Some(rig.now + Span::millis(1))));
        rig.call(write(MIB, noise(steps, 2 * BLOCK))).unwrap();
        rig.rest(Span::secs(4));
        assert!(peek(&mut rig, MIB, 2 * BLOCK) == noise(steps, 2 * BLOCK), "after {steps} steps");
        assert!(rig.call(read(lost[1], BLOCK)).unwrap() == backup[1].1);
    }
}

#[test]
fn repairs_that_nobody_waits_for_make_no_failing_reads_of_their_own() {
    let (mut rig, _) = learnt(4, protect(false, false));
    kill(&mut rig, 4 * MIB, 40 * BLOCK);
    run_scrub(&mut rig);
    assert!(rig.disk.tally.failed_reads <= 40 + 3, "{:?}", rig.disk.tally);
    // Six of the 23 stripes have lost only one block.
    assert_eq!(
        errors(&rig).iter().filter(|error| error.3).map(|error| error.1).sum::<u64>(),
        6 * BLOCK
    );
}

#[test]
fn stale_parity_is_not_used() {
    let (mut rig, _) = learnt(2, protect(true, false));
    kill(&mut rig, MIB, 512);
    rig.call(write(MIB + STRIDE, noise(2, BLOCK))).unwrap();
    let written = rig.disk.tally.written;
    assert_eq!(rig.call(read(MIB, BLOCK)), Err(Errno::IO));
    run_scrub(&mut rig);
    assert_eq!(errors(&rig), [(MIB, BLOCK, DamageKind::Unreadable, false)]);
    assert_eq!(rig.disk.tally.written, written);
}

#[test]
fn a_write_at_any_moment_of_a_repair_wins() {
    let (mut rig, _) = learnt(2, protect(true, false));
    for steps in 0..120 {
        poke(&mut rig, MIB, &noise(1000 + steps, 512));
        // A task's read finds it, so no request holds the block while it is rebuilt.
        let data = peek(&mut rig, MIB, BLOCK);
        assert_eq!(
            rig.engine.volume.validate(rig.now, BlockRange::at(Block(MIB / BLOCK), 1), &data).len(),
            1
        );
        (0..steps).for_each(|_| _ = rig.step(Some(rig.now + Span::millis(1))));
        rig.call(write(MIB, noise(steps, BLOCK))).unwrap();
        rig.rest(Span::secs(4));
        assert!(peek(&mut rig, MIB, BLOCK) == noise(steps, BLOCK), "after {steps} steps");
        assert!(rig.call(read(MIB, BLOCK)).is_ok() && errors(&rig).iter().all(|error| error.3));
    }
    assert!(rig.folder.kept.len() > 50, "the repairs had begun");
}

#[test]
fn a_known_mismatch_stays_repairable_after_writes_to_its_stripe_and_to_part_of_it() {
    let (mut rig, bytes) = learnt(2, protect(false, false));
    poke(&mut rig, MIB, &[7; 512]);
    assert_eq!(rig.call(read(MIB, BLOCK)), Err(Errno::IO));
    rig.call(write(MIB + STRIDE, noise(2, BLOCK))).unwrap();
    rig.call(write(MIB + 1024, vec![9; 512])).unwrap();
    assert_eq!(rig.call(read(MIB, BLOCK)), Err(Errno::IO));
    rig.rest(Span::secs(20));
    let mut rig = crash(rig);
    remedy(&mut rig, Order::Rebuild);
    let mut right = bytes[MIB as usize..][..BLOCK as usize].to_vec();
    right[1024..1536].fill(9);
    assert!(rig.call(read(MIB, BLOCK)).unwrap() == right);
    assert_eq!(rig.folder.kept[0].2[..512], [7; 512]);
}

#[test]
fn a_write_to_part_of_a_block_beyond_repair_does_not_make_the_rest_pass() {
    let (mut rig, _) = learnt(2, protect(true, false));
    [MIB, MIB + STRIDE].into_iter().for_each(|offset| poke(&mut rig, offset + 3584, &[7; 512]));
    for sector in 0..8 {
        rig.call(write(MIB + sector * 512, vec![9; 512])).unwrap();
        assert_eq!(rig.call(read(MIB, BLOCK)).is_ok(), sector == 7);
    }
}

#[test]
fn known_damage_is_not_learnt_as_right_after_a_crash_drops_its_checksum() {
    let (mut rig, _) = learnt(2, protect(false, false));
    poke(&mut rig, MIB, &[7; 512]);
    run_scrub(&mut rig);
    rig.call(write(0, noise(2, BLOCK))).unwrap();
    let mut rig = crash(rig);
    run_scrub(&mut rig);
    assert_eq!(errors(&rig), [(MIB, BLOCK, DamageKind::Mismatch, false)]);
    assert_eq!(rig.call(read(MIB, BLOCK)), Err(Errno::IO));
    remedy(&mut rig, Order::Accept);
    assert_eq!(rig.call(read(MIB, 512)).unwrap()[..], [7; 512]);
}

#[test]
fn a_mismatch_is_not_overwritten_unless_its_bytes_could_be_kept() {
    let (mut rig, bytes) = learnt(2, protect(true, false));
    poke(&mut rig, MIB, &[7; 512]);
    rig.folder.failure = Some(Errno::NOSPC);
    assert!(rig.call(read(MIB, 512)).unwrap() == bytes[MIB as usize..][..512]);
    assert_eq!(peek(&mut rig, MIB, 512), [7; 512]);
    assert!(rig.engine.integrity_warnings().concat().contains("could not keep"));
}

#[test]
fn parity_that_could_not_be_read_once_still_serves_later() {
    let (mut rig, bytes) = learnt(2, protect(false, false));
    kill(&mut rig, MIB, 512);
    rig.folder.parity_failure = Some(Errno::IO);
    assert_eq!(rig.call(read(MIB, BLOCK)), Err(Errno::IO));
    run_scrub(&mut rig);
    let mut rig = crash(rig);
    rig.folder.parity_failure = None;
    rig.disk.spoil(extent(MIB, 512));
    assert!(rig.call(read(MIB, BLOCK)).unwrap() == bytes[MIB as usize..][..BLOCK as usize]);
}

#[test]
fn a_mismatch_that_fails_to_read_still_waits_for_the_user() {
    let (mut rig, _) = learnt(2, protect(false, false));
    poke(&mut rig, MIB, &[7; 512]);
    run_scrub(&mut rig);
    rig.disk.spoil(extent(MIB, 512));
    assert_eq!(rig.call(read(MIB, BLOCK)), Err(Errno::IO));
    rig.rest(Span::secs(10));
    assert_eq!(peek(&mut rig, MIB, 512), [7; 512]);
}

#[test]
fn wide_damage_is_not_learnt_as_right_either() {
    let (mut rig, _) = learnt(7, protect(false, false));
    poke(&mut rig, 0, &noise(2, 7 * GROUP - BLOCK));
    run_scrub(&mut rig);
    rig.call(write(7 * GROUP - BLOCK, noise(2, BLOCK))).unwrap();
    let mut rig = crash(rig);
    run_scrub(&mut rig);
    assert_eq!(errors(&rig), [(0, 7 * GROUP - BLOCK, DamageKind::Mismatch, false)]);
}

#[test]
fn a_read_over_a_long_dead_burst_does_not_try_every_block() {
    let (mut rig, _) = learnt(2, protect(false, false));
    kill(&mut rig, MIB, 200 * BLOCK);
    assert_eq!(rig.call(read(MIB, MIB)), Err(Errno::IO));
    // Two for each stripe, and as many again while the record of damage is made exact.
    assert!(rig.disk.tally.failed_reads < 110, "{:?}", rig.disk.tally);
    run_scrub(&mut rig);
    let failures = rig.disk.tally.failed_reads;
    assert_eq!(rig.call(read(MIB, MIB)), Err(Errno::IO));
    assert_eq!(rig.disk.tally.failed_reads, failures + 1);
}

#[test]
fn under_ro_a_dead_sector_is_rebuilt_for_reads_but_rewritten_only_on_an_order() {
    let mut protect = protect(false, false);
    protect.settings.writing = lullfs::volume::checksums::Writing::WhenAsked;
    let (mut rig, bytes) = learnt(2, protect);
    kill(&mut rig, MIB, 512);
    assert!(rig.call(read(MIB, 512)).unwrap() == bytes[MIB as usize..][..512]);
    run_scrub(&mut rig);
    assert_eq!(rig.disk.tally.written, Size::ZERO);
    remedy(&mut rig, Order::Rebuild);
    assert!(peek(&mut rig, 0, 2 * GROUP) == bytes);
}

#[test]
fn a_scrub_verifies_the_parity_of_a_group_whose_first_block_is_dead() {
    let (mut rig, _) = learnt(2, protect(false, false));
    kill(&mut rig, 0, 512);
    rig.folder.pages(lullfs::volume::checksums::File::Parity).remove(&5);
    run_scrub(&mut rig);
    assert_eq!(status(&rig).parity.unwrap().damaged_bytes, BLOCK);
}
