//! Checksums in doubt are compared, and what differs is judged by its file.

use lullfs::drive::DeviceShape;
use lullfs::volume::checksums::ChecksummedVolume;
use lullfs::volume::checksums::{Evidence, FileRun, FileTimes};

use super::*;

/// Before the first mount.
const LONG_AGO: Time = Time(-3_600_000_000_001);

fn judged(repairs_mismatches: bool) -> Protect {
    let mut protect = protect(repairs_mismatches, false);
    protect.settings.has_judge = true;
    protect
}

fn file(offset: u64, len: u64, modified: Time, changed: Time) -> FileRun {
    let evidence = Evidence::Times(FileTimes { born: Some(LONG_AGO), modified, changed });
    FileRun { extent: extent(offset, len), evidence, is_whole_file: true }
}

fn old_file(offset: u64, len: u64) -> FileRun {
    file(offset, len, LONG_AGO, LONG_AGO)
}

/// A whole pass, on a disk with these files.
fn scrub_with(rig: &mut Rig, files: &[FileRun]) {
    let passes = rig.passes();
    rig.control_scrub(Control::Start);
    while rig.passes() == passes {
        assert!(rig.now < Time(0) + HOUR, "the pass did not end");
        rig.step(Some(rig.now + Span::millis(100)));
        let docket = rig.engine.volume.downcast::<ChecksummedVolume>().unwrap().docket();
        if let Some(docket) = docket {
            let read_disk = &mut |extent| rig.disk.media.apply(&Operation::Read(extent));
            let verdicts = docket.judge(files, &mut |own| rig.folder.perform(own), read_disk);
            rig.engine.with_checksummed(rig.now, |volume| volume.take_verdicts(&verdicts));
        }
    }
}

/// Unmounts, lets `meanwhile` work on the disk, and mounts with a state folder that was restored.
fn with_lapse(mut rig: Rig, protect: Protect, meanwhile: impl FnOnce(&mut Rig)) -> Rig {
    rig.unmount();
    rig.now += Span::secs(10);
    meanwhile(&mut rig);
    rig.folder.restore(&rig.folder.clone());
    remount(rig, protect)
}

/// What has been taken for edits, and what is undecided.
fn outcome(rig: &Rig) -> [u64; 2] {
    let doubt = status(rig).doubt.unwrap();
    [doubt.relearnt_bytes, doubt.undecided_bytes]
}

#[test]
fn rot_in_an_unchanged_file_is_damage_and_an_edit_is_learnt() {
    let (rig, bytes) = learnt(4, judged(true));
    let mut edited = LONG_AGO;
    let mut rig = with_lapse(rig, judged(true), |rig| {
        [MIB, 4 * MIB, 7 * MIB].into_iter().for_each(|at| poke(rig, at, &[7; 512]));
        edited = rig.now;
    });
    assert_eq!(status(&rig).protected_bytes, 0);
    assert_eq!(rig.call(read(MIB, 512)).unwrap()[..], [7; 512], "it has not been judged");
    scrub_with(&mut rig, &[old_file(MIB, MIB), file(4 * MIB, MIB, edited, edited)]);
    assert_eq!(errors(&rig), [(MIB, BLOCK, DamageKind::Mismatch, false)]);
    assert_eq!((outcome(&rig), status(&rig).unverified_bytes), ([2 * BLOCK, 0], 0));

    // Neither now nor in a later mount is it repaired unasked.
    assert_eq!(rig.call(read(MIB, 512)), Err(Errno::IO));
    rig.unmount();
    let mut rig = remount(rig, judged(true));
    (0..2).for_each(|_| scrub_with(&mut rig, &[]));
    assert_eq!(peek(&mut rig, MIB, 512), [7; 512]);
    remedy(&mut rig, Order::Rebuild);
    assert!(rig.call(read(MIB, 512)).unwrap() == bytes[MIB as usize..][..512]);
    assert_eq!(rig.call(read(4 * MIB, 512)).unwrap()[..], [7; 512]);
    rig.unmount();
    assert_eq!(status(&remount(rig, judged(true))).doubt, None);
}

#[test]
fn damage_is_rebuilt_although_its_stripe_has_an_edit_of_space_that_was_never_used() {
    let (mut rig, bytes) = learnt(2, judged(false));
    rig.call(Request::Zero { offset: VolumeOffset(2 * MIB), len: Size(MIB) }).unwrap();
    let mut rig = with_lapse(rig, judged(false), |rig| {
        poke(rig, MIB, &[7; 512]);
        poke(rig, 2 * MIB, &noise(2, MIB));
    });
    scrub_with(&mut rig, &[old_file(MIB, MIB)]);
    remedy(&mut rig, Order::Rebuild);
    assert!(rig.call(read(MIB, BLOCK)).unwrap() == bytes[MIB as usize..][..BLOCK as usize]);
}

#[test]
fn a_file_that_has_moved_is_no_damage_and_one_that_is_wholly_garbled_is() {
    for (moves, len) in [(true, 2 * BLOCK), (true, 2 * MIB), (false, BLOCK), (false, 9 * BLOCK)] {
        let (rig, bytes) = learnt(4, judged(false));
        let new = if moves { bytes[..len as usize].to_vec() } else { noise(2, len) };
        let mut rig = with_lapse(rig, judged(false), |rig| poke(rig, 7 * MIB, &new));
        scrub_with(&mut rig, &[old_file(7 * MIB, len)]);
        let damage =
            Vec::from_iter((!moves).then_some((7 * MIB, len, DamageKind::Mismatch, false)));
        assert_eq!((errors(&rig), outcome(&rig)), (damage, [u64::from(moves) * len, 0]));
    }
}

#[test]
fn a_file_whose_times_prove_nothing_is_left_to_the_user() {
    let (rig, bytes) = learnt(2, judged(true));
    let mut renamed = LONG_AGO;
    let mut rig = with_lapse(rig, judged(true), |rig| {
        poke(rig, MIB, &[7; 512]);
        renamed = rig.now;
    });
    let files = [file(MIB, MIB, LONG_AGO, renamed)];
    for _ in 0..2 {
        scrub_with(&mut rig, &files);
        remedy(&mut rig, Order::Rebuild);
        assert_eq!((errors(&rig), outcome(&rig)), (vec![], [0, BLOCK]));
        assert_eq!(rig.call(read(MIB, 512)).unwrap()[..], [7; 512]);
        rig.unmount();
        rig = remount(rig, judged(true));
        assert_eq!(status(&rig).unverified_bytes, BLOCK, "it is compared again");
    }
    scrub_with(&mut rig, &files);
    remedy(&mut rig, Order::RebuildUndecided);
    assert!(rig.call(read(MIB, BLOCK)).unwrap() == bytes[MIB as usize..][..BLOCK as usize]);
}

#[test]
fn listed_damage_outlasts_doubt_unless_it_was_overwritten() {
    let (mut rig, _) = learnt(2, judged(false));
    [MIB, 4 * MIB].into_iter().for_each(|at| poke(&mut rig, at, &[7; 512]));
    run_scrub(&mut rig);
    let mut rig = with_lapse(rig, judged(false), |rig| poke(rig, 4 * MIB, &[8; 512]));
    assert_eq!(rig.call(read(4 * MIB, 512)).unwrap()[..], [8; 512]);
    remedy(&mut rig, Order::Rebuild);
    assert_eq!(peek(&mut rig, 4 * MIB, 512), [8; 512]);
    poke(&mut rig, MIB, &[7; 512]);
    scrub_with(&mut rig, &[]);
    let listed = |offset, repaired| (offset, BLOCK, DamageKind::Mismatch, repaired);
    assert_eq!(errors(&rig), [listed(MIB, false), listed(4 * MIB, true)]);
    let mut rig = with_lapse(rig, judged(false), |_| {});
    scrub_with(&mut rig, &[]);
    assert_eq!(errors(&rig), [listed(MIB, false), listed(4 * MIB, true)]);
}

#[test]
fn a_dead_sector_in_doubt_is_not_given_what_it_may_once_have_held() {
    let (rig, bytes) = learnt(2, judged(true));
    let mut rig = with_lapse(rig, judged(true), |_| {});
    [MIB, 4 * MIB].into_iter().for_each(|at| kill(&mut rig, at, 512));
    assert_eq!(rig.call(read(MIB, BLOCK)), Err(Errno::IO));
    scrub_with(&mut rig, &[old_file(MIB, MIB)]);
    assert_eq!(rig.disk.tally.written, Size::ZERO);
    remedy(&mut rig, Order::Rebuild);
    assert!(rig.call(read(MIB, BLOCK)).unwrap() == bytes[MIB as usize..][..BLOCK as usize]);
    assert_eq!(rig.call(read(4 * MIB, BLOCK)), Err(Errno::IO), "its file has changed");
}

#[test]
fn without_a_superblock_repair_auto_waits_for_evidence_from_this_mount() {
    let (mut rig, bytes) = learnt(2, protect(true, false));
    rig.unmount();
    poke(&mut rig, MIB, &[7; 512]);
    let mut rig = remount(rig, protect(true, false));
    (0..2).for_each(|_| run_scrub(&mut rig));
    assert_eq!(errors(&rig), [(MIB, BLOCK, DamageKind::Mismatch, false)]);
    assert!(rig.engine.integrity_warnings().concat().contains("without lullfs"));
    poke(&mut rig, 4 * MIB, &[7; 512]);
    assert!(rig.call(read(4 * MIB, 512)).unwrap() == bytes[4 * MIB as usize..][..512]);
}

#[test]
fn lasting_doubt_about_one_block_does_not_excuse_rot_beside_it() {
    let (rig, _) = learnt(2, judged(false));
    let mut rig = with_lapse(rig, judged(false), |rig| poke(rig, MIB, &[7; 512]));
    scrub_with(&mut rig, &[old_file(MIB, MIB)]);
    rig.call(write(2 * MIB, noise(2, MIB))).unwrap();
    let files = [old_file(MIB, MIB), file(2 * MIB, MIB, rig.now, rig.now)];
    rig.rest(Span::secs(1));
    rig.unmount();
    poke(&mut rig, 2 * MIB, &[7; 512]);
    let mut rig = remount(rig, judged(false));
    scrub_with(&mut rig, &files);
    assert_eq!(errors(&rig), [MIB, 2 * MIB].map(|at| (at, BLOCK, DamageKind::Mismatch, false)));
}

#[test]
fn each_block_of_a_file_is_judged_by_its_own_lapse() {
    let (rig, _) = learnt(2, judged(false));
    let mut edited = LONG_AGO;
    let mut rig = with_lapse(rig, protect(false, false), |rig| {
        poke(rig, GROUP, &[7; 512]);
        edited = rig.now;
    });
    run_scrub(&mut rig);
    let mut rig = with_lapse(rig, judged(false), |rig| poke(rig, 2 * MIB, &[7; 512]));
    scrub_with(&mut rig, &[file(2 * MIB, 2 * MIB, edited, edited)]);
    assert_eq!(errors(&rig), [(2 * MIB, BLOCK, DamageKind::Mismatch, false)]);
    assert_eq!(outcome(&rig), [BLOCK, 0]);
}

#[test]
fn a_write_that_was_not_logged_is_no_damage_under_an_earlier_lapse() {
    let mut rig = with_lapse(learnt(2, judged(false)).0, judged(false), |_| {});
    rig.control_scrub(Control::Pause);
    rig.folder.sync_time = Span::millis(200);
    for at in [0, 8 * BLOCK, MIB] {
        rig.call(write(at, noise(at + 2, BLOCK))).unwrap();
        rig.call(Request::Flush).unwrap();
        rig.rest(Span::millis(500));
    }
    let mut rig = cut_power(rig, judged(false));
    scrub_with(&mut rig, &[old_file(MIB, MIB)]);
    assert_eq!((errors(&rig), outcome(&rig)[1]), (vec![], BLOCK));
}

#[test]
fn a_moved_file_is_no_damage_although_its_old_place_cannot_be_found() {
    for is_gone in [false, true] {
        let (rig, bytes) = learnt(4, judged(false));
        let moved = &bytes[MIB as usize..][..9 * BLOCK as usize];
        let mut rig = with_lapse(rig, judged(false), |rig| poke(rig, 7 * MIB, moved));
        if !is_gone {
            rig.call(write(MIB, noise(2, 9 * BLOCK))).unwrap();
            rig.rest(Span::secs(20));
        }
        rig.call(read(7 * MIB, 9 * BLOCK)).unwrap();
        rig.folder.is_gone = is_gone;
        let docket = rig.engine.volume.downcast::<ChecksummedVolume>().unwrap().docket().unwrap();
        let read_disk = &mut |extent| rig.disk.media.apply(&Operation::Read(extent));
        let files = [old_file(7 * MIB, 9 * BLOCK)];
        let verdicts = docket.judge(&files, &mut |own| rig.folder.perform(own), read_disk);
        assert_eq!((verdicts.damaged.count(), verdicts.undecided.count()), (0, 9));
    }
}

#[test]
fn what_was_learnt_of_a_moved_file_does_not_show_that_it_is_in_place() {
    let (rig, bytes) = learnt(2, judged(false));
    let (at, len) = (2 * GROUP - 4 * BLOCK, 9 * BLOCK);
    let mut rig = with_lapse(rig, judged(false), |rig| {
        rig.disk.spec =
            DiskSpec::desktop(DeviceShape { size: Size(3 * GROUP), ..rig.disk.spec.shape });
        poke(rig, at, &bytes[MIB as usize..][..len as usize]);
    });
    rig.call(write(MIB, noise(2, len))).unwrap();
    rig.rest(Span::secs(20));
    for _ in 0..2 {
        scrub_with(&mut rig, &[old_file(at, len)]);
        assert_eq!((errors(&rig), outcome(&rig)[1]), (vec![], 4 * BLOCK));
        rig.unmount();
        rig = remount(rig, judged(false));
    }
}

#[test]
fn a_file_that_has_moved_back_onto_part_of_itself_is_no_damage_and_zeroed_blocks_are() {
    for moves in [false, true] {
        let (rig, bytes) = learnt(2, judged(false));
        let len = 4 * BLOCK as usize;
        let tail = if moves { bytes[4 * MIB as usize..][..len].to_vec() } else { vec![0; len] };
        let mut rig = with_lapse(rig, judged(false), |rig| poke(rig, MIB + 8 * BLOCK, &tail));
        scrub_with(&mut rig, &[old_file(MIB, 12 * BLOCK)]);
        let expected = if moves { (0, 4 * BLOCK) } else { (1, 0) };
        assert_eq!((errors(&rig).len(), outcome(&rig)[1]), expected);
    }
}

#[test]
fn a_pass_ends_although_a_verdict_waits_for_blocks_that_it_had_to_skip() {
    let (rig, _) = learnt(2, judged(false));
    let mut rig = with_lapse(rig, judged(false), |rig| poke(rig, GROUP - BLOCK, &[7; 512]));
    rig.call(read(GROUP - BLOCK, BLOCK)).unwrap();
    rig.folder.is_gone = true;
    scrub_with(&mut rig, &[old_file(GROUP - BLOCK, MIB)]);
    assert_eq!(scrub(&rig).last_pass, Some(lullfs::task::PassEnd::Unverified));
}

#[test]
fn checksums_and_parity_survive_growing_and_shrinking() {
    let (mut rig, bytes) = learnt(3, judged(false));
    // The largest needs another page of the summary.
    for size in [4 * GROUP + 512, 1030 * GROUP, 2 * GROUP - 3 * BLOCK, 1025 * GROUP] {
        rig = with_lapse(rig, judged(false), |rig| {
            poke(rig, MIB, &[7; 512]);
            rig.disk.spec =
                DiskSpec::desktop(DeviceShape { size: Size(size), ..rig.disk.spec.shape });
        });
        let last = size / BLOCK * BLOCK - BLOCK;
        rig.call(write(last, noise(size, BLOCK))).unwrap();
        scrub_with(&mut rig, &[old_file(MIB, MIB)]);
        assert_eq!(rig.call(read(MIB, 512)), Err(Errno::IO), "at {size}");
        remedy(&mut rig, Order::Rebuild);
        assert!(peek(&mut rig, MIB, 512) == bytes[MIB as usize..][..512]);
        rig.unmount();
        rig = remount(rig, judged(false));
        assert_eq!(
            (status(&rig).protected_bytes, status(&rig).parity.unwrap().stale_bytes),
            (size, 0)
        );
        poke(&mut rig, last, &[7; 512]);
        assert_eq!(rig.call(read(last, 512)), Err(Errno::IO));
        remedy(&mut rig, Order::Rebuild);
        assert_eq!(
            (errors(&rig).iter().all(|own| own.3), status(&rig).damaged_checksums_bytes),
            (true, 0)
        );
    }
}
