//! Random requests against a plain byte array, while tasks read and write behind them.

use std::collections::HashMap;

use lullfs::drive::DeviceShape;
use lullfs::sched::{Depth, Event, Order, Work};
use lullfs::units::{Block, BlockRange, DeviceOffset, Extent};
use rustix::io::Errno;

use super::*;

fn check_against_array(seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let sector = [512, 4096][random.usize(0..2)];
    let size = (24 << 20) + sector * random.u64(0..8);
    let mut spec = DiskSpec::desktop(DeviceShape { size: Size(size), sector: Size(sector) });
    spec.cache_segments = random.usize(0..2);
    spec.look_ahead = Size::kib(64);
    spec.zero_latency = random.bool();
    spec.write_cache = Size::mib(random.u64(0..4) / 3);
    let policy = Policy {
        slowdown: 0.5,
        order: [Order::Fcfs, Order::CLook, Order::Sstf, Order::Sptf, Order::SptfSw(40)]
            [random.usize(0..5)],
        depth: [Depth::Auto, Depth::Auto, Depth::Fixed(1), Depth::Fixed(8)][random.usize(0..4)],
        ..Policy::default()
    };
    let mut rig = rig_with_data(spec, scrubbing(policy), random.u8(0..4) > 0, seed);
    let disk = rig.engine.scheduler.tasks.disk();
    let reader = recorder::open(&mut rig, Work::Endless);
    rig.engine.scheduler.tasks.read(reader, disk);

    let mut model = vec![0; size as usize];
    let mut outstanding: HashMap<_, (std::ops::Range<usize>, Option<Vec<u8>>)> = HashMap::new();
    let (mut sent, mut delivered) = (0, 0);
    while sent < 1500 || !outstanding.is_empty() {
        while sent < 1500 && outstanding.len() < 6 && random.u8(0..3) == 0 {
            // Some land beside an outstanding request: to merge with it, or to share its sector.
            let beside = outstanding
                .values()
                .map(|(range, _)| range.end)
                .max()
                .filter(|_| random.u8(0..4) == 0);
            let grain = if random.u8(0..4) == 0 { 1 } else { 4096 };
            let start = beside.unwrap_or(random.usize(0..size as usize) / grain * grain);
            let range = start..(start + grain * random.usize(1..40)).min(size as usize);
            if outstanding
                .values()
                .any(|(other, _)| other.start < range.end && range.start < other.end)
            {
                continue;
            }
            let (offset, len) = (VolumeOffset(start as u64), Size(range.len() as u64));
            let (request, data) = match random.u8(0..10) {
                0 => (Request::Zero { offset, len }, Some(vec![0; range.len()])),
                1..5 => {
                    let mut data = vec![0; range.len()];
                    random.fill(&mut data);
                    (write(offset.0, data.clone()), Some(data))
                }
                _ => (Request::Read { offset, len }, None),
            };
            outstanding.insert(rig.submit(request), (range, data));
            sent += 1;
        }
        rig.step(Some(rig.now + Span::millis(2)));
        for event in recorder::events(&mut rig) {
            match event {
                Event::Delivered { blocks, data, .. } => {
                    // An unanswered write may or may not be there; an answered one must be.
                    let start = blocks.start.offset().0 as usize;
                    let differing = (start..).zip(&data).filter(|(at, byte)| model[*at] != **byte);
                    for (at, byte) in differing {
                        let pending = outstanding.values().find(|(range, _)| range.contains(&at));
                        let new = pending
                            .and_then(|(range, data)| Some(data.as_ref()?[at - range.start]));
                        assert_eq!(new, Some(*byte), "seed {seed}: stale byte at {at}");
                    }
                    delivered += blocks.count();
                }
                Event::Finished { task } => drop(rig.engine.scheduler.tasks.read(task, disk)),
                other => panic!("seed {seed}: {other:?}"),
            }
        }
        while let Some((id, outcome)) = rig.poll_reply() {
            let (range, written) = outstanding.remove(&id).unwrap();
            match (outcome, written) {
                (Ok(_), Some(data)) => model[range].copy_from_slice(&data),
                (Ok(data), None) => assert!(data == model[range], "seed {seed}: wrong read"),
                (Err(errno), _) => panic!("seed {seed}: {errno}"),
            }
        }
    }
    assert!(delivered > disk.count() / 4, "seed {seed}: the reader was starved");
    rig.call(Request::Flush).unwrap();
    let on_disk =
        rig.disk.media.apply(&lullfs::drive::Operation::Read(rig.disk.spec.shape.whole()));
    assert!(on_disk.unwrap() == model, "seed {seed}: the disk differs");
}

#[test]
fn random_requests_and_deliveries_agree_with_a_byte_array() {
    (0..24).for_each(check_against_array);
}

#[test]
fn write_during_a_background_read_discards_the_stale_copy() {
    let mut rig = rig_with_data(desktop(Size::mib(64)), no_scrub(Policy::default()), false, 1);
    let task = recorder::open(&mut rig, Work::Endless);
    rig.engine.scheduler.tasks.read(task, BlockRange::at(Block(1000), 4));
    while rig.disk.tally.read == Size::ZERO {
        rig.step(None);
    }
    rig.call(write(1001 * 4096, vec![7; 4096])).unwrap();
    rig.rest(Span::secs(1));
    let delivered: Vec<_> = recorder::events(&mut rig)
        .into_iter()
        .filter_map(|event| match event {
            Event::Delivered { blocks, data, .. } => {
                Some((blocks.start.0, blocks.count(), data[0]))
            }
            _ => None,
        })
        .collect();
    assert_eq!(delivered, [(1000, 1, 0), (1002, 2, 0), (1001, 1, 7)]);
}

#[test]
fn requests_beyond_the_end_fail_and_touch_nothing() {
    let mut rig = rig_with_data(desktop(Size::mib(1)), no_scrub(Policy::default()), false, 1);
    assert_eq!(rig.call(write((1 << 20) - 1, vec![1, 2])), Err(Errno::INVAL));
    assert_eq!(rig.call(read(u64::MAX, 2)), Err(Errno::INVAL));
    assert_eq!(rig.disk.tally.commands, 0);
}

#[test]
fn a_flush_reaches_the_disk_and_its_failure_is_reported() {
    let mut rig = rig_with_data(desktop(Size::mib(1)), no_scrub(Policy::default()), false, 1);
    rig.call(Request::Flush).unwrap();
    assert_eq!(rig.disk.tally.flushes, 1);
    rig.disk.fail_all(Some(Errno::IO));
    assert_eq!(rig.call(Request::Flush), Err(Errno::IO));
}

#[test]
fn a_bad_sector_fails_only_its_own_part_of_a_merged_read() {
    let policy = Policy { depth: Depth::Fixed(1), ..Policy::default() };
    let mut rig = rig_with_data(desktop(Size::mib(8)), no_scrub(policy), false, 1);
    rig.disk.spoil(Extent::new(DeviceOffset(4096), Size(512)));
    let ids = [0, 4096, 8192].map(|offset| rig.submit(read(offset, 4096)));
    rig.rest(Span::secs(20));
    let outcomes: HashMap<_, _> = std::iter::from_fn(|| rig.poll_reply()).collect();
    assert_eq!(ids.map(|id| outcomes[&id].is_ok()), [true, false, true]);
}

#[test]
fn bad_sectors_in_a_gap_never_fail_the_foreground_read_behind_them() {
    let size = Size::gib(1);
    let mut rig = Rig::new(desktop(size), scrubbing(Policy::default()), true, 1);
    // The load reads the last block of each 256 KiB, and the block before it is bad in one of 16.
    let bad = (0..size.0).step_by(4 << 20).map(|base| base + (248 << 10));
    bad.clone().for_each(|offset| fail_quickly(&mut rig, offset));
    let accesses = lullfs::sim::load::uniform(size, Size(4096), 0.0, 1).map(|access| {
        lullfs::sim::load::Access { offset: VolumeOffset(access.offset.0 | (252 << 10)), ..access }
    });
    let mut load = lullfs::sim::load::Closed::new(Time(0), 2, Span::ZERO, accesses);
    let measured = rig.run_pass(&mut load, HOUR);
    assert_eq!((measured.failures, rig.passes()), (0, 1));
    // Gaps stop once every bad place is known, since its surroundings are then skipped.
    assert!(scrub(&rig).bytes_from.gap > size.0 / 50);
    // The last suspects may have yet to be read again.
    rig.rest(Span::secs(60));
    assert_eq!(
        rig.engine.damage().iter().map(|damage| damage.offset).collect::<Vec<_>>(),
        bad.collect::<Vec<_>>()
    );
}
