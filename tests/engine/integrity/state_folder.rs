//! A slow, hung or failing state folder.

use lullfs::sim::load::{self, Closed};
use lullfs::task::PassEnd;

use super::*;

#[test]
fn a_flush_waits_for_the_write_intent_log_and_a_write_does_not() {
    let (mut rig, _) = learnt(4, protect(false, false));
    rig.folder.sync_time = Span::millis(80);
    let start = rig.now;
    rig.call(write(MIB, noise(2, BLOCK))).unwrap();
    assert!(rig.now - start < Span::millis(30));
    rig.call(Request::Flush).unwrap();
    assert!(rig.now - start > Span::millis(80));
    let mut rig = cut_power(rig, protect(false, false));
    run_scrub(&mut rig);
    assert_eq!(status(&rig).doubt.unwrap().undecided_bytes, 0);
}

#[test]
fn flushes_stop_waiting_for_a_slow_folder() {
    let (mut rig, _) = learnt(4, protect(false, false));
    rig.folder.sync_time = Span::millis(80);
    let start = rig.now;
    for index in 0..100 {
        rig.call(write(index * 2 * BLOCK, noise(2, BLOCK))).unwrap();
        rig.call(Request::Flush).unwrap();
    }
    assert!(rig.now - start < Span::secs(2), "{:?}", rig.now - start);
}

#[test]
fn a_write_stays_in_the_log_until_the_disk_has_been_flushed() {
    let (mut rig, _) = learnt(4, protect(false, false));
    rig.call(write(MIB, noise(2, BLOCK))).unwrap();
    rig.rest(Span::secs(4));
    rig.disk.fail_all(Some(Errno::IO));
    rig.rest(Span::secs(60));
    assert_eq!(status(&rig).being_written_bytes, BLOCK);
    rig.disk.fail_all(None);
    rig.rest(Span::secs(10));
    assert_eq!(status(&crash(rig)).unverified_bytes, 0);
}

#[test]
fn the_failure_of_a_checkpoints_flush_goes_to_the_next_flush_of_the_foreground() {
    let (mut rig, _) = learnt(4, protect(false, false));
    rig.call(write(MIB, noise(2, BLOCK))).unwrap();
    rig.rest(Span::secs(4));
    rig.disk.fail_all(Some(Errno::NOSPC));
    rig.rest(Span::secs(8));
    rig.disk.fail_all(None);
    rig.rest(Span::secs(20));
    assert_eq!([(); 2].map(|()| rig.call(Request::Flush).err()), [Some(Errno::NOSPC), None]);
    assert!(rig.engine.integrity_warnings().concat().contains("failed a flush"));
}

#[test]
fn a_folder_that_drops_out_and_comes_back_loses_only_the_checksums_of_what_was_written() {
    for is_cached in [false, true] {
        let (rig, bytes) = learnt(4, protect(false, false));
        let mut rig = if is_cached { rig } else { crash(rig) };
        rig.folder.is_gone = true;
        rig.call(write(MIB, noise(2, BLOCK))).unwrap();
        rig.rest(Span::secs(30));
        poke(&mut rig, MIB + BLOCK, &[7; 512]);
        assert!(rig.call(read(MIB, BLOCK)).unwrap() == noise(2, BLOCK));
        rig.folder.is_gone = false;
        rig.rest(Span::secs(30));
        run_scrub(&mut rig);
        assert_eq!(errors(&rig), [(MIB + BLOCK, BLOCK, DamageKind::Mismatch, false)]);
        remedy(&mut rig, Order::Rebuild);
        assert!(
            peek(&mut rig, MIB + BLOCK, BLOCK) == bytes[(MIB + BLOCK) as usize..][..BLOCK as usize]
        );
        assert_eq!(status(&rig).unverified_bytes, 0);
    }
}

#[test]
fn a_folder_that_drops_out_twice_is_not_taken_for_a_damaged_page() {
    let mut rig = crash(learnt(2, protect(false, false)).0);
    rig.control_scrub(Control::Pause);
    poke(&mut rig, 4 * MIB, &[7; 512]);
    for _ in 0..2 {
        rig.folder.is_gone = true;
        rig.call(read(5 * MIB, BLOCK)).unwrap();
        rig.folder.is_gone = false;
        rig.rest(Span::secs(30));
    }
    run_scrub(&mut rig);
    assert_eq!(errors(&rig), [(4 * MIB, BLOCK, DamageKind::Mismatch, false)]);
}

#[test]
fn a_folder_that_is_put_back_after_a_kill_does_not_go_by_the_newer_volatile_log() {
    let (mut rig, _) = learnt(2, protect(true, false));
    rig.rest(Span::secs(20));
    let backup = rig.folder.clone();
    rig.call(write(MIB, noise(2, BLOCK))).unwrap();
    rig.engine.with_checksummed(rig.now, |volume| volume.save());
    while status(&rig).being_written_bytes > 0 {
        rig.step(None);
    }
    // The trimmed log is stored, and the header is not yet.
    rig.step(Some(rig.now));
    rig.folder.restore(&backup);
    let rig = remount(rig, protect(true, false));
    assert!(status(&rig).doubt.unwrap().cause.contains("writes that were not recorded"));
}

#[test]
fn a_hung_folder_delays_no_request_for_long_and_costs_nothing_once_it_is_back() {
    let (rig, _) = learnt(8, protect(false, false));
    let mut rig = crash(rig);
    rig.folder.hangs = true;
    rig.payload = |len| noise(3, len.0).into();
    let accesses = load::uniform(Size(7 * GROUP), Size::kib(8), 0.5, 1);
    let measured =
        rig.run_for(&mut Closed::new(rig.now, 4, Span::millis(5), accesses), Span::secs(60));
    assert!(measured.longest_response < Span::secs(5) && measured.requests > 4000, "{measured:?}");
    assert_eq!(measured.failures, 0);
    assert!(rig.engine.integrity_warnings().concat().contains("no answer"));
    rig.folder.hangs = false;
    rig.rest(Span::secs(1));
    rig.unmount();
    let mut rig = crash(rig);
    poke(&mut rig, 7 * GROUP, &[7; 512]);
    run_scrub(&mut rig);
    assert_eq!(errors(&rig), [(7 * GROUP, BLOCK, DamageKind::Mismatch, false)]);
}

#[test]
fn a_hung_folder_holds_up_neither_a_pass_nor_the_unmount() {
    let mut rig = crash(learnt(8, protect(false, false)).0);
    rig.folder.hangs = true;
    run_scrub(&mut rig);
    assert_eq!(scrub(&rig).last_pass, Some(PassEnd::Unverified));
    let start = rig.now;
    rig.unmount();
    assert!(rig.now - start < Span::secs(21));
}

#[test]
fn a_pass_that_skipped_comparisons_is_not_complete_but_the_next_is() {
    let mut rig = crash(learnt(8, protect(false, false)).0);
    poke(&mut rig, 7 * GROUP, &[7; 512]);
    rig.folder.hangs = true;
    run_scrub(&mut rig);
    assert_eq!((scrub(&rig).last_pass, errors(&rig)), (Some(PassEnd::Unverified), vec![]));
    rig.folder.hangs = false;
    rig.rest(Span::secs(1));
    run_scrub(&mut rig);
    assert_eq!((scrub(&rig).last_pass, errors(&rig).len()), (Some(PassEnd::Complete), 1));
}

#[test]
fn a_killed_daemon_costs_the_checksums_of_its_last_writes_alone_however_scattered() {
    for is_gone in [false, true] {
        let (mut rig, _) = learnt(40, protect(false, false));
        (rig.folder.sync_time, rig.folder.is_gone) = (Span::millis(100), is_gone);
        (0..40).for_each(|group| drop(rig.call(write(group * GROUP, noise(2, BLOCK))).unwrap()));
        let mut rig = crash(rig);
        assert_eq!((status(&rig).unverified_bytes, status(&rig).doubt), (40 * BLOCK, None));
        poke(&mut rig, GROUP + BLOCK, &[7; 512]);
        run_scrub(&mut rig);
        assert_eq!(errors(&rig), [(GROUP + BLOCK, BLOCK, DamageKind::Mismatch, false)]);
    }
}

#[test]
fn a_kill_leaves_no_doubt_however_long_after_the_log_was_last_empty() {
    for seconds in [1, 6, 11] {
        let (mut rig, _) = learnt(2, protect(false, false));
        rig.call(write(0, noise(2, BLOCK))).unwrap();
        run_scrub(&mut rig);
        rig.call(write(MIB, noise(2, BLOCK))).unwrap();
        rig.rest(Span::secs(seconds));
        assert_eq!(status(&crash(rig)).doubt, None, "after {seconds} s");
    }
}

#[test]
fn a_write_made_while_the_folder_hung_is_not_undone_after_a_power_cut() {
    let (mut rig, _) = learnt(4, protect(true, false));
    rig.folder.hangs = true;
    rig.call(write(MIB, noise(2, BLOCK))).unwrap();
    let mut rig = cut_power(rig, protect(true, false));
    (0..3).for_each(|_| run_scrub(&mut rig));
    remedy(&mut rig, Order::Rebuild);
    assert!(rig.call(read(MIB, BLOCK)).unwrap() == noise(2, BLOCK));
    assert_eq!((status(&rig).doubt.unwrap().undecided_bytes, errors(&rig)), (BLOCK, vec![]));
    remedy(&mut rig, Order::Accept);
    run_scrub(&mut rig);
    poke(&mut rig, MIB, &[7; 512]);
    assert!(rig.call(read(MIB, BLOCK)).unwrap() == noise(2, BLOCK), "the doubt is over");
}
