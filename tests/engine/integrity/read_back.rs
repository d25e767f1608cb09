//! `verify_writes`.

use lullfs::engine::status::ReadBackStatus;
use lullfs::volume::log::{self, Log, Superblock, Tuning};

use super::*;

fn blank() -> Rig {
    rig_with_data(desktop(Size::mib(256)), no_scrub(Policy::default()), false, 1)
}

fn verifying(mut rig: Rig) -> Rig {
    rig.engine = rig.engine.protected(rig.now, protect(false, true));
    rig
}

fn counts(rig: &Rig) -> ReadBackStatus {
    status(rig).verify_writes.unwrap()
}

#[test]
fn without_checksums_a_lost_write_fails_reads_until_it_is_repaired_from_the_copy() {
    let mut rig = verifying(blank());
    rig.call(write(MIB + 512, noise(2, 2 * BLOCK))).unwrap();
    poke(&mut rig, MIB + 2 * BLOCK, &[0; 512]);
    rig.rest(Span::secs(5));
    assert_eq!((counts(&rig).verified_blocks, counts(&rig).failed_blocks), (2, 1));
    assert_eq!(errors(&rig), [(MIB + 2 * BLOCK, BLOCK, DamageKind::Mismatch, false)]);
    assert_eq!(rig.call(read(MIB + 512, 2 * BLOCK)), Err(Errno::IO));
    remedy(&mut rig, Order::Rebuild);
    assert!(rig.call(read(MIB + 512, 2 * BLOCK)).unwrap() == noise(2, 2 * BLOCK));
}

#[test]
fn a_block_that_was_written_and_cannot_be_read_is_rewritten_unasked() {
    let mut rig = verifying(blank());
    rig.call(write(MIB, noise(2, BLOCK))).unwrap();
    kill(&mut rig, MIB, 512);
    rig.rest(Span::secs(30));
    assert_eq!(errors(&rig), [(MIB, BLOCK, DamageKind::Unreadable, true)]);
    assert!(peek(&mut rig, MIB, BLOCK) == noise(2, BLOCK));
}

#[test]
fn every_written_block_is_verified_or_counted_as_dropped() {
    let mut rig = verifying(blank());
    (0..200).for_each(|mib| drop(rig.call(write(mib * MIB, vec![1; MIB as usize])).unwrap()));
    assert!(counts(&rig).waiting_blocks <= counts(&rig).buffer_blocks);
    rig.rest(Span::secs(60));
    let counts = counts(&rig);
    assert!(counts.dropped_blocks > 0 && counts.verified_blocks >= counts.buffer_blocks);
    assert_eq!(counts.verified_blocks + counts.dropped_blocks, 200 * MIB / BLOCK);
}

#[test]
fn on_a_log_volume_a_lost_write_is_made_again_unasked() {
    let mut rig = blank();
    let (shape, media) = (rig.disk.spec.shape, &mut rig.disk.media);
    let perform = &mut |operation| media.apply(&operation);
    log::format(perform, Superblock::for_device(shape.size, 1).unwrap()).unwrap();
    let (log, _) = Log::open(perform, shape, Tuning::default(), true).unwrap();
    rig.engine = rig.engine.with_volume(rig.now, log);
    let (mut rig, data) = (verifying(rig), noise(2, BLOCK));
    rig.call(write(MIB, data.clone())).unwrap();
    rig.call(Request::Flush).unwrap();
    let Media::Memory(blocks) = &rig.disk.media else { unreachable!() };
    let place = blocks.iter().find(|(_, bytes)| **bytes == data).unwrap().0.offset().0;
    poke(&mut rig, place, &[0; 512]);
    rig.rest(Span::secs(20));
    assert_eq!(errors(&rig), [(place, BLOCK, DamageKind::Mismatch, true)]);
    assert!(peek(&mut rig, place, BLOCK) == data);
}
