//! A slow, hung or failing state folder.

use lullfs::engine::load::{self, Closed};
use lullfs::task::PassEnd;

use super::*;

#[test]
fn a_write_does_not_reach_the_disk_before_its_mark_is_durable() {
    let (mut rig, _) = learnt(4, protect(false, false));
    rig.folder.sync_time = Span::secs(1);
    rig.submit(write(MIB, noise(2, BLOCK)));
    rig.rest(Span::millis(990));
    assert_eq!(rig.disk.tally.written, Size::ZERO);
    rig.rest(Span::millis(50));
    assert_eq!(rig.disk.tally.written, Size(BLOCK));
    assert_eq!(status(&crash(rig)).unverified_bytes, GROUP);
}

#[test]
fn a_mark_is_not_cleared_before_the_disk_has_been_flushed() {
    let (mut rig, _) = learnt(4, protect(false, false));
    rig.call(write(MIB, noise(2, BLOCK))).unwrap();
    rig.rest(Span::secs(4));
    rig.disk.fail_all(Some(Errno::IO));
    rig.rest(Span::secs(60));
    assert_eq!(status(&rig).being_written_bytes, GROUP);
    rig.disk.fail_all(None);
    rig.rest(Span::secs(10));
    assert_eq!(status(&crash(rig)).unverified_bytes, 0);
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
fn writes_that_could_not_be_marked_raise_no_alarm_after_a_crash() {
    let (mut rig, _) = learnt(4, protect(false, false));
    rig.folder.failure = Some(Errno::IO);
    rig.call(write(MIB, noise(2, BLOCK))).unwrap();
    assert!(rig.engine.integrity_warnings().concat().contains("cannot record writes"));
    rig.folder.failure = None;
    let mut rig = crash(rig);
    run_scrub(&mut rig);
    assert_eq!(errors(&rig), []);
}

#[test]
fn writes_within_one_part_of_the_disk_mark_only_that_part_however_slow_the_folder() {
    let (mut rig, _) = learnt(40, protect(false, false));
    rig.folder.sync_time = Span::millis(100);
    let accesses = load::uniform(Size(10 * GROUP), Size::kib(8), 1.0, 1);
    rig.run_for(&mut load::paced(rig.now, load::poisson(20.0, 1), accesses), Span::secs(60));
    assert_eq!(status(&crash(rig)).unverified_bytes, 10 * GROUP);
}

#[test]
fn a_write_made_while_the_folder_hung_is_not_undone_after_a_power_cut() {
    let (mut rig, _) = learnt(4, protect(true, false));
    rig.folder.hangs = true;
    rig.call(write(MIB, noise(2, BLOCK))).unwrap();
    let mut rig = crash_into(rig, protect(true, false));
    (0..3).for_each(|_| run_scrub(&mut rig));
    assert!(peek(&mut rig, MIB, BLOCK) == noise(2, BLOCK));
    assert!(rig.engine.integrity_warnings().concat().contains("--accept"));
    remedy(&mut rig, Remedy::Accept);
    run_scrub(&mut rig);
    poke(&mut rig, 0, &[7; 512]);
    assert!(rig.call(read(0, BLOCK)).is_ok(), "the doubt is over");
}
