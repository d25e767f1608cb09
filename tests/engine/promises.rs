//! The slowdown is held, its estimate is true, and a pass ends on time.

use lullfs::engine::status::EngineStatus;
use lullfs::sched::Work;
use lullfs::sim::BareDisk;
use lullfs::sim::cases::{Case, LoadKind};
use lullfs::sim::load::{self, Closed, Load};
use lullfs::task::Control;

use super::*;

const SIZE: Size = Size::gib(64);

type MakeLoad<'a> = &'a dyn Fn() -> Box<dyn Load>;

/// The slowdown against the bare disk, and the status at the end.
fn measure(
    size: Size,
    settings: Settings,
    calibrated: bool,
    load: MakeLoad,
    limit: Span,
) -> (f64, EngineStatus) {
    let mut rig = Rig::new(desktop(size), settings, calibrated, 1);
    let with = rig.run_pass(&mut *load(), limit);
    let without = BareDisk::new(desktop(size), 1).run(&mut *load(), with.requests);
    (with.slowdown_against(&without), rig.engine.status(rig.now))
}

/// The short form of `lullfs-bench promise`: each kind of load at each target.
#[test]
fn random_drives_and_loads_are_slowed_by_no_more_than_was_asked_and_the_budget_is_used() {
    const REQUESTS: u64 = 8000;
    let [mut overs, mut misreadings, mut shares, mut idle_mounts] = [const { Vec::new() }; 4];
    for case in (500..521).map(|seed| Case::draw(seed, &[])) {
        let (reference, outcome) = (case.reference(REQUESTS), case.run(REQUESTS));
        let slowdown = reference.slowdown(&outcome);
        idle_mounts.push(reference.passive.measured.slowdown_against(&reference.bare));
        overs.push(slowdown - case.target);
        misreadings.push((outcome.status.slowdown_since_mount - slowdown.max(0.0)).abs());
        // A delay of the target's share of the time buys at least a tenth of that in streaming.
        if case.kind != LoadKind::Sequential {
            shares.push(reference.gain(&outcome) / (case.target * 100e6));
        }
    }
    [&mut overs, &mut misreadings, &mut shares, &mut idle_mounts]
        .into_iter()
        .for_each(|all| all.sort_by(f64::total_cmp));
    // So few requests leave up to three points to luck.
    assert!(overs[10] < 0.0 && overs[18] < 0.01 && overs[20] < 0.04, "{overs:?}");
    assert!(idle_mounts[17] < 0.005 && idle_mounts[20] < 0.03, "{idle_mounts:?}");
    assert!(misreadings[10] < 0.01 && misreadings[17] < 0.03, "{misreadings:?}");
    assert!(shares[0] > 0.03 && shares[shares.len() / 2] > 1.0, "{shares:?}");
}

#[test]
fn half_and_bunched_keep_their_rates_within_the_slowdown() {
    let size = Size::gib(2);
    for is_bunched in [false, true] {
        let runs = (1..=6).map(|seed| {
            let load: MakeLoad = &|| match is_bunched {
                true => Box::new(load::bunched(Time(0), size, seed)),
                false => Box::new(load::half(Time(0), size, seed)),
            };
            let (measured, status) = measure(size, Settings::default(), false, load, HOUR);
            (measured / 6.0, size.0 as f64 / status.tasks["scrub"].last_pass_seconds.unwrap() / 6.0)
        });
        let (measured, rate) = runs.fold((0.0, 0.0), |all, one| (all.0 + one.0, all.1 + one.1));
        assert!(measured < 0.065 && rate > 25e6, "{is_bunched}: {measured}, {rate}");
    }
}

#[test]
fn a_stream_is_not_slowed_for_bytes_that_it_reads_itself() {
    let stream: MakeLoad = &|| Box::new(load::stream(Time(0), SIZE));
    let (measured, status) = measure(SIZE, Settings::default(), false, stream, Span::secs(1500));
    let from = status.tasks["scrub"].bytes_from;
    assert!(measured < 0.015 && from.shared > 15_000_000_000, "{measured}, {from:?}");
}

#[test]
fn the_mount_measures_its_own_slowdown_and_says_when_it_cannot_yet() {
    let (size, busy) = (Size::gib(256), || load::busy(Time(0), Size::gib(256), 1));
    let settings = scrubbing(Policy { slowdown: 0.2, ..Policy::default() });
    let (mut rig, mut load) = (Rig::new(desktop(size), settings, false, 1), busy());
    rig.run_for(&mut load, Span::secs(60));
    assert_eq!(rig.engine.status(rig.now).foreground.measured_slowdown, None);
    let with = rig.run_for(&mut load, Span::secs(2700));
    let truth =
        with.slowdown_against(&BareDisk::new(desktop(size), 1).run(&mut busy(), with.requests));
    let status = rig.engine.status(rig.now).foreground;
    let (measured, margin) = status.measured_slowdown.zip(status.measured_margin).unwrap();
    assert!(
        truth > 0.15 && (measured - truth).abs() < margin && margin < 0.07,
        "{truth}, {measured}, {margin}"
    );
}

#[test]
fn the_idle_behaviour_follows_the_load() {
    let behaviour = |pause: &dyn Fn(u32, &mut fastrand::Rng) -> Span| {
        let mut random = fastrand::Rng::with_seed(1);
        let pauses = (0..).map(|index| pause(index, &mut random));
        let mut load = load::paced(Time(0), pauses, load::uniform(SIZE, Size(4096), 0.0, 1));
        let mut rig = Rig::new(
            desktop(SIZE),
            scrubbing(Policy { slowdown: 0.002, ..Policy::default() }),
            false,
            1,
        );
        rig.run_for(&mut load, Span::secs(200));
        rig.engine.status(rig.now).idle.policy
    };
    let mixed = |long: bool, random: &mut fastrand::Rng| {
        load::exponential(random, Span::millis(if long { 600 } else { 25 }))
    };
    assert_eq!(behaviour(&|_, random| Span::millis(random.i64(60..70))), "body");
    assert_eq!(behaviour(&|_, random| mixed(random.u8(0..10) == 0, random)), "tail");
    assert_eq!(behaviour(&|index, random| mixed(index % 200 < 20, random)), "tail+bursty");
}

#[test]
fn a_pass_ends_when_the_disk_is_never_idle_and_the_load_stays_in_a_corner() {
    let size = Size::gib(2);
    for calibrated in [false, true] {
        let corner: MakeLoad = &|| {
            Box::new(Closed::new(
                Time(0),
                4,
                Span::ZERO,
                load::uniform(size * 0.05, Size(4096), 0.3, 1),
            ))
        };
        let (measured, status) = measure(size, Settings::default(), calibrated, corner, HOUR);
        assert_eq!(status.tasks["scrub"].passes, 1);
        assert!(measured < 0.06, "{measured}");
    }
}

#[test]
fn a_deadline_raises_the_slowdown_only_as_far_as_it_must() {
    let size = Size::gib(1);
    let busy: MakeLoad = &|| Box::new(load::busy(Time(0), size, 1));
    let unhurried = measure(size, Settings::default(), false, busy, HOUR).1.tasks["scrub"]
        .last_pass_seconds
        .unwrap();
    let period = Span::from_secs_f64(unhurried / 2.0);
    let (measured, status) =
        measure(size, Settings { scrub: Some(period), ..Settings::default() }, false, busy, HOUR);
    let took = status.tasks["scrub"].last_pass_seconds.unwrap() / period.as_secs_f64();
    assert!((0.8..=1.0).contains(&took), "{took} of the period");
    assert!((0.07..0.15).contains(&measured), "{measured}");
}

#[test]
fn a_deadline_beyond_reach_stops_at_max_slowdown_and_is_called_late() {
    let settings = Settings { scrub: Some(Span::secs(600)), ..Settings::default() };
    let (measured, status) =
        measure(SIZE, settings, false, &|| Box::new(load::busy(Time(0), SIZE, 1)), Span::secs(300));
    assert!(status.tasks["scrub"].late && status.tasks["scrub"].due_seconds > Some(0));
    assert_eq!(status.foreground.allowed, 0.25);
    assert!((0.15..0.26).contains(&measured), "{measured}");
}

#[test]
fn a_load_that_stops_frees_the_disk_whatever_the_debt() {
    let size = Size::gib(4);
    let mut rig =
        Rig::new(desktop(size), scrubbing(Policy { slowdown: 0.0, ..Policy::default() }), false, 1);
    rig.run_for(&mut load::half(Time(0), size, 1), Span::secs(30));
    assert!(scrub(&rig).stalled.is_some() || scrub(&rig).bytes_from.idle < 50 << 20);
    rig.rest(Span::secs(60));
    assert_eq!(rig.passes(), 1);
}

#[test]
fn a_closed_load_is_recognised_after_a_pause_and_among_bursts() {
    let run = |settings| {
        let mut rig = Rig::new(desktop(SIZE), settings, true, 1);
        rig.call(read(0, 4096)).unwrap();
        rig.rest(Span::secs(3));
        let mut load = load::busy(rig.now, SIZE, 1);
        let mut bursts = 0;
        let measured = rig.run(&mut load, |rig, sent| {
            if sent > bursts * 200 {
                bursts += 1;
                for index in 0..20 {
                    rig.submit(write(index << 30, vec![0; 4096]));
                }
            }
            sent >= 20_000
        });
        (measured, rig.engine.status(rig.now))
    };
    let ((with, status), (without, _)) =
        (run(Settings::default()), run(no_scrub(Policy::default())));
    assert!(
        with.slowdown_against(&without) < 0.06 && status.foreground.slowdown_since_mount < 0.06
    );
    assert!(
        status.gaps.filled > 10_000 && status.tasks["scrub"].bytes_from.forced > 0,
        "{status:?}"
    );
}

#[test]
fn a_light_regular_load_leaves_the_scrub_most_of_the_disk() {
    let size = Size::gib(4);
    for seed in 1..=4 {
        let mut rig = Rig::new(desktop(size), Settings::default(), false, seed);
        let pauses = std::iter::repeat(Span::millis(200));
        let measured = rig.run_pass(
            &mut load::paced(Time(0), pauses, load::uniform(size, Size(4096), 0.0, seed)),
            HOUR,
        );
        assert!(measured.elapsed < Span::secs(100), "seed {seed}: {:?}", measured.elapsed);
    }
}

#[test]
fn an_idle_disk_is_scrubbed_within_minutes_however_long_its_pauses_have_been() {
    let policy = Policy { slowdown: 0.0, max_slowdown: 0.0, ..Policy::default() };
    let mut rig = Rig::new(desktop(Size::gib(1)), no_scrub(policy), false, 1);
    rig.rest(HOUR);
    rig.call(read(0, 4096)).unwrap();
    let tasks = &mut rig.engine.scheduler.tasks;
    let (task, disk) = (tasks.open(rig.now, Work::Finite), tasks.disk());
    tasks.read(task, disk);
    tasks.promote(task, disk);
    rig.run_for(&mut load::busy(rig.now, Size::gib(1), 1), Span::secs(10));
    rig.engine.scheduler.tasks.close(task);
    rig.control_scrub(Control::Start);
    rig.call(read(0, 4096)).unwrap();
    rig.rest(Span::secs(600));
    assert_eq!(rig.passes(), 1);
}

#[test]
fn a_scrub_does_not_take_the_order_of_a_burst_of_writes_from_the_drive() {
    let bursts: MakeLoad = &|| {
        let pauses =
            (0..).map(|index| Span::micros(if index % 100 == 0 { 1_500_000 } else { 200 }));
        Box::new(load::paced(Time(0), pauses, load::uniform(Size::mib(200), Size(8192), 0.98, 1)))
    };
    let (measured, status) = measure(SIZE, Settings::default(), true, bursts, Span::secs(150));
    assert!(measured < 0.06, "{measured}");
    assert!(status.gaps.enabled && status.tasks["scrub"].done_bytes > 1 << 30);
}

#[test]
fn a_long_pause_that_does_not_come_again_starves_nothing() {
    let pause = |index: u32| match index {
        20 | 40 => Span::secs(100),
        _ => Span::millis(if index.is_multiple_of(4) { 900 } else { 15 }),
    };
    let size = Size::gib(256);
    let mut load = load::paced(Time(0), (0..).map(pause), load::uniform(size, Size(4096), 1.0, 1));
    let policy = Policy { slowdown: 0.02, ..Policy::default() };
    let mut rig = Rig::new(desktop(size), scrubbing(policy), false, 1);
    rig.run_for(&mut load, Span::secs(240));
    let before = scrub(&rig).done_bytes;
    rig.run_for(&mut load, Span::secs(40));
    assert!(scrub(&rig).done_bytes > before + (400 << 20));
}
