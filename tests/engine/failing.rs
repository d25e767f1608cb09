//! A disk that is failing: how gently it is read, and what becomes of its damage.

use lullfs::drive::Kind;
use lullfs::engine::Notice;
use lullfs::engine::status::DamageKind;
use lullfs::sim::Measured;
use lullfs::sim::load::{self, Load};
use lullfs::task::{Control, DamageRecord};
use lullfs::units::{Block, BlockRange, BlockSet};
use rustix::io::Errno;

use super::*;

const MIB: u64 = 1 << 20;
const SCRATCH: Extent = Extent::new(DeviceOffset(300 * MIB + 8192), Size(256 * 4096));

fn scrubbed(size: Size) -> Rig {
    // The ration must hold however much the slowdown allows.
    let policy = Policy { slowdown: 10.0, max_slowdown: 10.0, ..Policy::default() };
    Rig::new(desktop(size), scrubbing(policy), false, 1)
}

/// Five reads a second in the first 64 MiB, where nothing is damaged.
fn light(now: Time) -> impl Load {
    load::paced(now, load::poisson(5.0, 1), load::uniform(Size::mib(64), Size::kib(4), 0.0, 1))
}

fn run_light(rig: &mut Rig, span: Span) -> Measured {
    rig.run_for(&mut light(rig.now), span)
}

fn listed(rig: &Rig) -> Vec<(Extent, bool)> {
    let open = rig.engine.damage().into_iter().filter(|report| report.is_unrepaired());
    open.map(|own| (Extent::new(DeviceOffset(own.offset), Size(own.length)), own.unconfirmed))
        .collect()
}

#[test]
fn a_scratch_is_listed_at_once_skipped_and_narrowed_down_last() {
    let size = Size::mib(512);
    let mut healthy = scrubbed(size);
    let usual = healthy.run_pass(&mut light(Time(0)), HOUR).elapsed;

    let mut rig = scrubbed(size);
    rig.disk.spoil(SCRATCH);
    let mut load = light(Time(0));
    rig.run(&mut load, |rig, _| rig.disk.tally.failed_reads > 0 && !listed(rig).is_empty());
    assert!(matches!(listed(&rig)[..], [(range, true)] if range.overlaps(SCRATCH)));
    rig.run(&mut load, |rig, _| scrub(rig).done_bytes > size.0 - 32 * MIB);
    assert_eq!(rig.disk.tally.failed_reads, 1);
    assert!(rig.now - Time(0) < usual + Span::secs(2 * 7), "{:?} against {usual:?}", rig.now);

    let (began, before) = (rig.now, rig.disk.tally.failed_reads);
    run_light(&mut rig, Span::secs(1500));
    let share = Span::secs(7) * (rig.disk.tally.failed_reads - before) as f64 / (rig.now - began);
    assert!((0.03..=0.05).contains(&share), "{share}");
    let status = rig.engine.status(rig.now);
    assert!((status.retries.share - share).abs() < 0.01, "{:?}", status.retries);
    assert!(scrub(&rig).stalled.unwrap().contains("damaged area"));

    // With nobody to disturb, it goes on at once.
    rig.rest(Span::secs(7 * 260));
    assert_eq!((rig.passes(), listed(&rig)), (1, vec![(SCRATCH, false)]));
    assert!(rig.disk.tally.failed_reads <= 256 + 6, "{:?}", rig.disk.tally);
}

#[test]
fn a_failure_is_not_charged_to_the_slowdown_so_the_healthy_rest_keeps_its_pace() {
    let [usual, scratched] = [None, Some(SCRATCH)].map(|scratch| {
        let mut rig = Rig::new(desktop(Size::mib(512)), Settings::default(), false, 1);
        scratch.into_iter().for_each(|scratch| rig.disk.spoil(scratch));
        rig.run(&mut light(Time(0)), |rig, _| scrub(rig).done_bytes > 480 * MIB).elapsed
    });
    println!("{scratched:?} against {usual:?}");
    assert!(scratched < usual * 1.25 + Span::secs(2 * 7));
}

#[test]
fn scattered_bad_sectors_take_a_twentieth_of_the_time_too() {
    let mut rig = scrubbed(Size::gib(8));
    (1..80).for_each(|n| rig.disk.spoil(Extent::new(DeviceOffset(n * 100 * MIB), Size(512))));
    let elapsed = run_light(&mut rig, Span::secs(1500)).elapsed;
    // The first two could not be foreseen.
    let share = Span::secs(7) * (rig.disk.tally.failed_reads - 2) as f64 / elapsed;
    assert!((0.03..=0.05).contains(&share), "{share}");
}

#[test]
fn narrowing_begins_at_the_edges_and_with_the_blocks_in_use() {
    let mut rig = Rig::new(desktop(Size::mib(512)), no_scrub(Policy::default()), false, 1);
    let first = SCRATCH.start.block();
    rig.disk.spoil(BlockRange::at(first.plus(4), 24).extent());
    rig.engine.scheduler.suspects.set_unused(BlockRange::at(first.plus(8), 8).into());
    assert_eq!(rig.call(read(SCRATCH.start.0, 32 * 4096)), Err(Errno::IO));
    rig.rest(HOUR);
    let found = rig.notices.iter().filter_map(|notice| match notice {
        Notice::Damage(extent) => Some(extent.start.block().0 - first.0),
        _ => None,
    });
    let found = Vec::from_iter(found);
    assert_eq!((found.len(), &found[..2]), (24, &[4, 27][..]));
    assert!(found[16..].iter().all(|place| (8..16).contains(place)), "{found:?}");
}

#[test]
fn pause_and_cancel_stop_the_failing_reads() {
    for control in [Control::Pause, Control::Cancel] {
        let mut rig = scrubbed(Size::mib(512));
        rig.disk.spoil(SCRATCH);
        rig.rest(Span::secs(60));
        rig.control_scrub(control);
        rig.rest(Span::secs(8));
        let failures = rig.disk.tally.failed_reads;
        rig.rest(Span::secs(3000));
        assert_eq!(rig.disk.tally.failed_reads, failures);
        assert!(listed(&rig).iter().any(|(_, is_unconfirmed)| *is_unconfirmed));
    }
}

#[test]
fn a_hung_device_is_named_with_no_rate_and_no_time_left() {
    let mut rig = scrubbed(Size::gib(4));
    let extent = Extent::new(DeviceOffset(200 * MIB), Size(512));
    rig.disk.defects.add(Defect { retry: Span::secs(100), ..Defect::slow(extent) });
    rig.rest(Span::secs(20));
    assert!(scrub(&rig).stalled.unwrap().contains("has not answered"));
    rig.rest(Span::secs(20));
    let status = scrub(&rig);
    assert_eq!((status.bytes_per_second, status.eta_seconds), (0, None));
    assert_eq!(rig.engine.status(rig.now).failure.unwrap(), "the device does not answer");
    assert!(rig.notices.contains(&Notice::DeviceFailing(Errno::TIMEDOUT)));
    rig.rest(Span::secs(65));
    assert_eq!(rig.engine.status(rig.now).failure, None);
}

#[test]
fn a_dead_device_is_noticed_from_a_write_alone_and_no_block_is_blamed() {
    let mut rig = Rig::new(desktop(Size::mib(64)), no_scrub(Policy::default()), false, 1);
    rig.disk.fail_all(Some(Errno::IO));
    assert!(rig.call(write(0, vec![0; 4096])).is_err());
    rig.rest(Span::secs(1));
    assert!(rig.engine.status(rig.now).failure.is_some());
    assert!(rig.call(read(0, 4096)).is_err());
    rig.disk.fail_all(None);
    rig.rest(Span::secs(60));
    assert_eq!((rig.engine.status(rig.now).failure, listed(&rig)), (None, vec![]));
}

#[test]
fn a_slow_sector_is_listed_and_fails_no_pass_and_one_hiccup_is_not_listed() {
    let mut rig = scrubbed(Size::mib(64));
    rig.disk.defects.add(Defect::slow(Extent::new(DeviceOffset(5 * MIB), Size(512))));
    let hiccup = Extent::new(DeviceOffset(40 * MIB), Size(512));
    rig.disk.defects.add(Defect::slow(hiccup));
    while rig.engine.status(rig.now).retries.reads < 2 {
        rig.step(None);
    }
    rig.disk.defects.remap(hiccup);
    rig.rest(Span::secs(60));
    let reports = rig.engine.damage();
    let found = Vec::from_iter(reports.iter().map(|own| (own.offset, own.length, own.kind)));
    assert_eq!((rig.passes(), found), (1, vec![(5 * MIB, 4096, DamageKind::Slow)]));
    let status = rig.engine.status(rig.now);
    assert_eq!((status.unrepaired_count, status.slow_count), (0, 1));
}

#[test]
fn what_the_drive_suspects_is_read_before_the_scrub_gets_there() {
    let mut rig = scrubbed(Size::gib(64));
    let blocks = BlockRange::at(Block(10 << 20), 1);
    rig.disk.spoil(blocks.extent());
    rig.engine.with_task(rig.now, |own: &mut DamageRecord, cx| own.examine(blocks, cx));
    rig.rest(Span::secs(8));
    assert_eq!(listed(&rig), [(blocks.extent(), true)]);
}

#[test]
fn accepted_damage_is_not_read_again_and_only_new_damage_counts() {
    let mut rig = scrubbed(Size::mib(64));
    let [old, new] = [5, 40].map(|mib| Extent::new(DeviceOffset(mib * MIB), Size(4096)));
    rig.disk.spoil(old);
    rig.rest(Span::secs(60));
    rig.engine.repair(rig.now, lullfs::volume::checksums::Order::Accept);
    let failures = rig.disk.tally.failed_reads;
    rig.control_scrub(Control::Start);
    rig.rest(Span::secs(60));
    assert_eq!((rig.passes(), listed(&rig), rig.disk.tally.failed_reads), (2, vec![], failures));
    assert_eq!(rig.call(read(old.start.0, 4096)), Err(Errno::IO));
    rig.disk.spoil(new);
    rig.control_scrub(Control::Start);
    rig.rest(Span::secs(60));
    assert_eq!(listed(&rig), [(new, false)]);
}

/// The file system takes a block that was free, `steps` events after the watch has begun, or is
/// writing it already. The clearing is ordered after ten.
fn a_write_wins_over_clearing(mut make: impl FnMut() -> (Rig, u64)) {
    let mut cleared = 0;
    for steps in -1..24 {
        let (mut rig, offset) = make();
        let free = BlockSet::from(BlockRange::at(Block(offset / 4096), 2));
        let take = |rig: &mut Rig| rig.submit(write(offset, vec![7; 4096]));
        if steps < 0 {
            take(&mut rig);
        }
        rig.engine.with_task(rig.now, |own: &mut DamageRecord, cx| drop(own.watch_lost(cx.volume)));
        for step in 0..24 {
            if step == 10 {
                rig.engine.with_task(rig.now, |own: &mut DamageRecord, cx| {
                    cleared += own.clear(&free, cx).count();
                });
            }
            if step == steps {
                take(&mut rig);
            }
            rig.step(Some(rig.now + Span::micros(300)));
        }
        rig.rest(Span::secs(60));
        while rig.poll_reply().is_some() {}
        let bytes = rig.call(read(offset, 8192)).unwrap();
        assert!(bytes[..4096] == [7; 4096] && bytes[4096..] == [0; 4096], "after {steps} steps");
    }
    assert_eq!(cleared, 11 + 2 * 14);
}

#[test]
fn clearing_free_space_never_covers_a_write() {
    a_write_wins_over_clearing(|| {
        let settings = no_scrub(Policy::default());
        let mut rig = rig_with_data(desktop(Size::mib(8)), settings, false, 1);
        rig.disk.spoil(Extent::new(DeviceOffset(MIB), Size(8192)));
        rig.call(read(MIB, 8192)).unwrap_err();
        rig.rest(Span::secs(200));
        // A drive may carry out two writes in either order, if it has both.
        let mut writes = 0;
        rig.poll = Box::new(move |engine, now| {
            let command = engine.poll_command(now)?;
            let is_whole = command.operation.extent().len == Size(8192);
            if command.operation.kind() == Kind::Write {
                let is_racing = writes > 0 && engine.scheduler.overview().in_flight > 1;
                assert!(!is_racing, "two writes to one block are in flight");
                writes += u32::from(is_whole);
            }
            Some(command)
        });
        (rig, MIB)
    });
}

#[test]
fn a_bad_sector_does_not_use_up_the_slowdown_of_the_healthy_rest() {
    let seconds = |is_bad: bool| {
        let mut rig = Rig::new(desktop(Size::gib(8)), Settings::default(), false, 1);
        is_bad.then(|| rig.disk.spoil(Extent::new(DeviceOffset(300 * MIB), Size(512))));
        rig.run_pass(&mut light(Time(0)), HOUR).elapsed.as_secs_f64()
    };
    // Three failed reads of 7 s, at a twentieth of the time.
    assert!(seconds(true) < seconds(false) + 500.0, "{} {}", seconds(true), seconds(false));
}
