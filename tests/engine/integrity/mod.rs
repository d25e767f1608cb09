//! Checksums, parity and read-back on a plain volume.

mod doubt;
mod read_back;
mod repair;
mod state_folder;

use lullfs::drive::Operation;
use lullfs::engine::Progress;
use lullfs::engine::Protect;
use lullfs::engine::status::DamageKind;
use lullfs::engine::status::IntegrityStatus;
use lullfs::sim::SimFolder;
use lullfs::task::Control;
use lullfs::units::{DeviceOffset, Extent};
use lullfs::volume::checksums::{Order, Stripes};
use rustix::io::Errno;

use super::*;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const BLOCK: u64 = 4 * KIB;
const GROUP: u64 = 3 * MIB;
/// From a block to the next of its stripe.
const STRIDE: u64 = 23 * BLOCK;

fn noise(seed: u64, len: u64) -> Vec<u8> {
    let mut bytes = vec![0; len as usize];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn protect(repairs_mismatches: bool, verifies_writes: bool) -> Protect {
    let settings = lullfs::volume::checksums::Settings {
        repairs_mismatches,
        ..lullfs::volume::checksums::Settings::default()
    };
    let verifies_writes = verifies_writes.then_some(lullfs::task::ReadBack::FULL_BUFFER);
    Protect { checksums: None, verifies_writes, settings, ..Protect::default() }
}

fn poke(rig: &mut Rig, offset: u64, bytes: &[u8]) {
    rig.disk.media.apply(&Operation::write(DeviceOffset(offset), bytes.to_vec().into())).unwrap();
}

fn extent(offset: u64, len: u64) -> Extent {
    Extent::new(DeviceOffset(offset), Size(len))
}

fn peek(rig: &mut Rig, offset: u64, len: u64) -> Vec<u8> {
    rig.disk.media.apply(&Operation::Read(extent(offset, len))).unwrap().into()
}

/// The sectors fail to read, and their bytes are gone.
fn kill(rig: &mut Rig, offset: u64, len: u64) {
    poke(rig, offset, &vec![0; len as usize]);
    rig.disk.spoil(extent(offset, len));
}

#[track_caller]
fn run_until(rig: &mut Rig, holds: impl Fn(&Rig) -> bool) {
    let limit = rig.now + HOUR;
    while !holds(rig) {
        assert!(rig.now < limit, "it never happened");
        rig.step(Some(rig.now + Span::millis(100)));
    }
}

fn run_scrub(rig: &mut Rig) {
    let passes = rig.passes();
    rig.control_scrub(Control::Start);
    run_until(rig, |rig| rig.passes() > passes);
}

fn remedy(rig: &mut Rig, remedy: Order) {
    rig.engine.repair(rig.now, remedy);
    run_until(rig, |rig| !rig.engine.volume.is_repairing());
}

fn status(rig: &Rig) -> IntegrityStatus {
    rig.engine.status(rig.now).integrity.unwrap()
}

fn errors(rig: &Rig) -> Vec<(u64, u64, DamageKind, bool)> {
    let reports = rig.engine.damage().into_iter();
    reports.map(|report| (report.offset, report.length, report.kind, report.repaired)).collect()
}

/// A disk of random bytes with its checksums and parity learnt, and those bytes.
fn learnt(groups: u64, protect: Protect) -> (Rig, Vec<u8>) {
    let bytes = noise(1, groups * GROUP);
    let mut rig = rig_with_data(desktop(Size::of(&bytes)), no_scrub(Policy::default()), false, 1);
    poke(&mut rig, 0, &bytes);
    let (mut rig, _) = rig.with_checksums(SimFolder::on_ssd(), Stripes::DEFAULT, protect);
    run_scrub(&mut rig);
    (rig, bytes)
}

/// Kills the daemon, and mounts again.
fn crash(rig: Rig) -> Rig {
    remount(rig, protect(false, false))
}

fn cut_power(mut rig: Rig, protect: Protect) -> Rig {
    rig.folder.crash(&mut fastrand::Rng::with_seed(1));
    remount(rig, protect)
}

/// A second later, with a state folder that works.
fn remount(mut rig: Rig, protect: Protect) -> Rig {
    let save = rig.engine.take_save(true).unwrap();
    let Progress::Whole(remaining) = save.progress else { unreachable!() };
    let (saved, spec) = (Saved { record: save.record, remaining }, rig.disk.spec.clone());
    let now = rig.now + Span::secs(1);
    let engine = Engine::new(now, spec.shape, no_scrub(Policy::default()), None, saved);
    let mut next = Rig::of(engine, SimDisk::new(spec, rig.disk.media, 2));
    next.now = now;
    rig.folder.kill();
    (rig.folder.hangs, rig.folder.is_gone, rig.folder.failure) = (false, false, None);
    next.with_checksums(rig.folder, Stripes::DEFAULT, protect).0
}

#[test]
fn parity_follows_a_write_unasked_and_then_nothing_is_left_to_wake_for() {
    let (mut rig, _) = learnt(4, protect(false, false));
    rig.call(write(5 * MIB, noise(2, BLOCK))).unwrap();
    rig.rest(Span::millis(500));
    let parity = status(&rig).parity.unwrap();
    assert_eq!((parity.stale_bytes / BLOCK, parity.stale_seconds), (34, 0.5));
    assert_eq!(status(&rig).being_written_bytes, BLOCK);
    rig.rest(Span::secs(15));
    assert_eq!(
        (status(&rig).parity.unwrap().stale_bytes, status(&rig).being_written_bytes),
        (0, 0)
    );
    assert_eq!(rig.engine.next_wake(), None);
}

#[test]
fn a_stream_gets_its_parity_without_being_read_and_never_waits_for_the_state_folder() {
    let (mut rig, _) = learnt(32, protect(false, false));
    rig.folder.sync_time = Span::millis(20);
    let (read, start, data) = (rig.disk.tally.read, rig.now, noise(2, MIB));
    (0..96).for_each(|mib| drop(rig.call(write(mib * MIB, data.clone())).unwrap()));
    let mut plain = Rig::new(rig.disk.spec.clone(), no_scrub(Policy::default()), false, 1);
    (0..96).for_each(|mib| drop(plain.call(write(mib * MIB, data.clone())).unwrap()));
    assert!(rig.now - start < (plain.now - Time(0)) + Span::millis(100));
    rig.rest(Span::millis(100));
    assert_eq!((rig.disk.tally.read, status(&rig).parity.unwrap().stale_bytes), (read, 0));
}

#[test]
fn the_first_pass_reads_the_disk_only_once_for_checksums_and_parity() {
    let (rig, bytes) = learnt(40, protect(false, false));
    assert!(rig.disk.tally.read / Size::of(&bytes) < 1.05, "{:?}", rig.disk.tally);
    assert_eq!(status(&rig).parity.unwrap().protected_bytes, 40 * GROUP);
}

#[test]
fn a_failed_write_leaves_its_blocks_unverified_and_raises_no_alarm() {
    let (mut rig, _) = learnt(2, protect(true, false));
    rig.disk.fail_all(Some(Errno::IO));
    assert!(rig.call(write(MIB, noise(2, 2 * BLOCK))).is_err());
    rig.disk.fail_all(None);
    poke(&mut rig, MIB, &noise(2, 512));
    assert_eq!(status(&rig).unverified_bytes, 2 * BLOCK);
    run_scrub(&mut rig);
    assert_eq!((errors(&rig), status(&rig).unverified_bytes), (vec![], 0));
    assert_eq!(peek(&mut rig, MIB, 512), noise(2, 512));
}

#[test]
fn checksums_beyond_the_cache_are_fetched_again_even_from_a_frozen_folder() {
    const GROUPS: u64 = 9000;
    let spec = desktop(Size(GROUPS * GROUP));
    let policy = Policy { idle: lullfs::sched::IdleMode::Off, force: false, ..Policy::default() };
    let rig = rig_with_data(spec, no_scrub(policy), false, 1);
    let (mut rig, _) =
        rig.with_checksums(SimFolder::on_hard_disk(), Stripes::NONE, protect(false, false));
    (0..GROUPS)
        .for_each(|group| drop(rig.call(write(group * GROUP, noise(group, BLOCK))).unwrap()));
    (0..GROUPS).step_by(100).for_each(|group| poke(&mut rig, group * GROUP, &[1; 512]));
    for group in 0..GROUPS {
        assert_eq!(
            rig.call(read(group * GROUP, BLOCK)).is_err(),
            group % 100 == 0,
            "group {group}"
        );
    }
    rig.folder.is_frozen = true;
    (1000..GROUPS)
        .for_each(|group| drop(rig.call(write(group * GROUP, noise(group, BLOCK))).unwrap()));
    assert!(rig.engine.integrity_warnings().concat().contains("does not keep up"));
    assert_eq!(
        (rig.call(read(0, BLOCK)).is_ok(), rig.call(read(GROUP, BLOCK)).is_ok()),
        (false, true)
    );
    assert!(rig.call(read(550 * GROUP, BLOCK)).is_ok());

    // A write that could not be recorded costs its own checksum, and not its neighbour's.
    rig.folder.is_frozen = false;
    rig.rest(Span::secs(120));
    rig.call(write(8999 * GROUP + BLOCK, noise(1, BLOCK))).unwrap();
    rig.folder.is_frozen = true;
    (1000..GROUPS)
        .for_each(|group| drop(rig.call(write(group * GROUP, noise(!group, BLOCK))).unwrap()));
    rig.folder.is_frozen = false;
    rig.rest(Span::secs(120));
    poke(&mut rig, 8999 * GROUP + BLOCK, &[1; 512]);
    assert!(rig.call(read(8999 * GROUP, BLOCK)).unwrap() == noise(!8999, BLOCK));
    assert_eq!(rig.call(read(8999 * GROUP + BLOCK, BLOCK)), Err(Errno::IO));
}
