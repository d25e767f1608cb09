//! The task interface.

use lullfs::drive::Operation;
use lullfs::sched::{Event, IdleMode, Source, TaskId, Work, WriteFailure};
use lullfs::sim::load;
use lullfs::units::{Block, BlockRange, Extent};

use super::recorder::events;
use super::*;

fn range(start: u64, count: u64) -> BlockRange {
    BlockRange::at(Block(start), count)
}

fn open(rig: &mut Rig, work: Work, blocks: BlockRange) -> TaskId {
    let task = recorder::open(rig, work);
    assert!(rig.engine.scheduler.tasks.read(task, blocks));
    task
}

fn delivered(events: &[Event], to: TaskId) -> Vec<BlockRange> {
    let ranges = events.iter().filter_map(|event| match event {
        Event::Delivered { task, blocks, .. } if *task == to => Some(*blocks),
        _ => None,
    });
    ranges.collect()
}

fn joined(ranges: Vec<BlockRange>) -> Vec<BlockRange> {
    let runs = ranges.chunk_by(|one, next| one.end == next.start);
    runs.map(|run| run[0].hull(run[run.len() - 1])).collect()
}

fn count(ranges: &[BlockRange]) -> u64 {
    ranges.iter().map(|range| range.count()).sum()
}

fn quiet_rig(size: Size) -> Rig {
    rig_with_data(desktop(size), no_scrub(Policy::default()), true, 1)
}

#[test]
fn every_block_arrives_once_under_load() {
    let size = Size::gib(1);
    let mut rig = Rig::new(desktop(size), no_scrub(Policy::default()), true, 1);
    let task = open(&mut rig, Work::Endless, range(7, 200_000));
    rig.run(&mut load::busy(Time(0), size, 1), |rig, _| !rig.engine.has_background_work());
    let events = events(&mut rig);
    let mut blocks: Vec<_> = delivered(&events, task).iter().flat_map(|run| run.blocks()).collect();
    assert!(!blocks.is_sorted(), "the order is the scheduler's");
    blocks.sort();
    assert!(blocks.into_iter().eq(range(7, 200_000).blocks()));
    assert_eq!(events.last(), Some(&Event::Finished { task }));
}

#[test]
fn one_read_serves_every_task_that_wants_it() {
    let mut rig = quiet_rig(Size::mib(64));
    let tasks = [(); 2].map(|()| open(&mut rig, Work::Endless, range(0, 4096)));
    rig.rest(Span::secs(5));
    let events = events(&mut rig);
    assert_eq!(tasks.map(|task| count(&delivered(&events, task))), [4096, 4096]);
    assert_eq!(rig.disk.tally.read, Size::mib(16));
}

#[test]
fn foreground_reads_count() {
    let mut rig = quiet_rig(Size::mib(64));
    let task = open(&mut rig, Work::Endless, range(10, 2));
    rig.call(read(9 * 4096 + 512, 3 * 4096)).unwrap();
    rig.rest(Span::secs(1));
    assert!(matches!(
        events(&mut rig)[..],
        [Event::Delivered { blocks, source: Source::Shared, .. }, Event::Finished { task: finished }]
            if blocks == range(10, 2) && finished == task
    ));
    assert_eq!(rig.disk.tally.commands, 1);
}

#[test]
fn an_aborted_block_is_not_delivered() {
    let mut rig = quiet_rig(Size::mib(64));
    let task = open(&mut rig, Work::Endless, range(3, 30));
    rig.engine.scheduler.tasks.abort(task, range(15, 1));
    rig.rest(Span::secs(1));
    assert_eq!(joined(delivered(&events(&mut rig), task)), [range(3, 12), range(16, 17)]);
}

#[test]
fn promoted_blocks_are_read_with_no_budget_at_all() {
    let size = Size::gib(1);
    let policy = Policy { slowdown: 0.0, idle: IdleMode::Off, ..Policy::default() };
    let mut rig = Rig::new(desktop(size), no_scrub(policy), false, 1);
    let task = open(&mut rig, Work::Finite, range(200_000, 5000));
    rig.engine.scheduler.tasks.promote(task, range(201_000, 1000));
    rig.run_for(&mut load::busy(Time(0), size * 0.5, 1), Span::secs(5));
    let ranges = delivered(&events(&mut rig), task);
    assert_eq!(
        (count(&ranges), ranges.into_iter().reduce(BlockRange::hull)),
        (1000, Some(range(201_000, 1000)))
    );
}

#[test]
fn blocks_past_16_tib_are_found() {
    let mut spec = desktop(Size::gib(1));
    spec.shape.size = Size::gib(20 * 1024);
    let run = lullfs::drive::geometry::TrackRun { tracks: 20_000_000, ..spec.layout.runs()[0] };
    spec.layout = vec![run].try_into().unwrap();
    let mut rig = Rig::new(spec, no_scrub(Policy::default()), true, 1);
    let task = open(&mut rig, Work::Endless, range((1 << 32) - 4, 16));
    rig.rest(Span::secs(1));
    assert_eq!(joined(delivered(&events(&mut rig), task)), [range((1 << 32) - 4, 16)]);
}

#[test]
fn background_writes_land_in_gaps_and_never_over_newer_foreground_data() {
    let size = Size::gib(1);
    let policy = Policy { idle: IdleMode::Off, force: false, ..Policy::default() };
    let mut rig = rig_with_data(desktop(size), no_scrub(policy), true, 1);
    let task = recorder::open(&mut rig, Work::Finite);
    let starts = (100_000..160_000).step_by(200).map(Block);
    for start in starts.clone() {
        assert!(rig.engine.scheduler.tasks.write(task, start, vec![1; 8192].into()));
    }
    rig.call(write(100_001 * 4096, vec![2; 4096])).unwrap();
    let mut load =
        load::Closed::new(Time(0), 2, Span::ZERO, load::uniform(size, Size(4096), 0.0, 1));
    rig.run(&mut load, |rig, sent| !rig.engine.has_background_work() || sent > 100_000);
    let events = events(&mut rig);
    let superseded =
        Event::Written { task, blocks: range(100_001, 1), outcome: Err(WriteFailure::Superseded) };
    assert_eq!(
        (events.first(), events.last()),
        (Some(&superseded), Some(&Event::Finished { task }))
    );
    for start in starts {
        let data = rig
            .disk
            .media
            .apply(&Operation::Read(Extent::new(start.offset(), Size(8192))))
            .unwrap();
        assert_eq!((data[0], data[8191]), (1, if start.0 == 100_000 { 2 } else { 1 }));
    }
}

#[test]
fn buffered_work_beyond_its_buffer_is_dropped() {
    let mut rig = quiet_rig(Size::mib(64));
    let task = open(&mut rig, Work::Buffered(Size::kib(64)), range(0, 16));
    assert!(!rig.engine.scheduler.tasks.read(task, range(100, 1)));
    rig.rest(Span::secs(1));
    assert!(rig.engine.scheduler.tasks.read(task, range(100, 1)));
}

#[test]
fn finite_work_goes_first_and_endless_tasks_share_evenly() {
    for calibrated in [false, true] {
        let size = Size::gib(16);
        let mut rig = Rig::new(desktop(size), no_scrub(Policy::default()), calibrated, 1);
        let quarter = size.blocks() / 4;
        let endless =
            [1, 2].map(|part| open(&mut rig, Work::Endless, range(part * quarter, quarter)));
        let finite = open(&mut rig, Work::Finite, range(0, 2000));
        rig.run_for(&mut load::half(Time(0), size, 1), Span::secs(60));
        let events = events(&mut rig);
        let finished =
            events.iter().position(|event| *event == Event::Finished { task: finite }).unwrap();
        let early = endless.map(|task| count(&delivered(&events[..finished], task)));
        let [one, other] = endless.map(|task| count(&delivered(&events, task)) as f64);
        assert!((early[0] + early[1]) as f64 <= 0.1 * (one + other), "{early:?}");
        assert!(one > 5000.0 && (0.7..1.4).contains(&(one / other)), "{one} {other}");
    }
}

#[test]
fn finite_work_alone_spends_only_what_it_needs() {
    let size = Size::gib(4);
    let mut rig = Rig::new(desktop(size), no_scrub(Policy::default()), false, 1);
    let task = open(&mut rig, Work::Finite, range(0, 1));
    let mut registered = 1;
    rig.run(&mut load::half(Time(0), size, 1), |rig, sent| {
        if sent > registered * 50 {
            rig.engine.scheduler.tasks.read(task, range(registered * 5000, 1));
            registered += 1;
        }
        sent > 5000
    });
    assert!(count(&delivered(&events(&mut rig), task)) + 3 >= registered);
    assert!(rig.engine.status(rig.now).foreground.slowdown_since_mount < 0.02);
}
