//! The slowdown is held, its estimate is true, and a pass ends on time.

use lullfs::engine::status::EngineStatus;
use lullfs::sched::Work;
use lullfs::sim::load::{self, Access, Closed, Load};
use lullfs::task::Control;

use super::*;

const SIZE: Size = Size::gib(64);

type MakeLoad<'a> = &'a dyn Fn() -> Box<dyn Load>;

/// The slowdown as the load measures it, and the status at the end.
fn measure(
    size: Size,
    settings: Settings,
    calibrated: bool,
    load: MakeLoad,
    limit: Span,
) -> (f64, EngineStatus) {
    let mut rig = Rig::new(desktop(size), settings, calibrated, 1);
    let with = rig.run_pass(&mut *load(), limit);
    let mut alone = Rig::new(desktop(size), no_scrub(settings.policy), calibrated, 1);
    let without = alone.run(&mut *load(), |_, sent| sent >= with.requests);
    (with.slowdown_against(&without), rig.engine.status(rig.now))
}

fn sequential(writes: bool, len: Size) -> impl Iterator<Item = Access> {
    (0..).map(move |index| Access { writes, offset: VolumeOffset(index * len.0 % SIZE.0), len })
}

#[test]
fn every_kind_of_load_is_slowed_by_no_more_than_was_asked_and_the_estimate_agrees() {
    let scattered = || load::uniform(SIZE, Size(4096), 0.3, 1);
    let loads: [(&str, MakeLoad); 7] = [
        ("half", &|| Box::new(load::half(Time(0), SIZE, 1))),
        ("busy", &|| Box::new(load::busy(Time(0), SIZE, 1))),
        ("one client", &|| Box::new(Closed::new(Time(0), 1, Span::millis(5), scattered()))),
        ("deep queue", &|| Box::new(Closed::new(Time(0), 16, Span::ZERO, scattered()))),
        ("nearly full", &|| Box::new(load::paced(Time(0), load::poisson(85.0, 1), scattered()))),
        ("reader", &|| {
            Box::new(Closed::new(Time(0), 1, Span::millis(4), sequential(false, Size::kib(256))))
        }),
        ("writer", &|| {
            Box::new(Closed::new(Time(0), 4, Span::ZERO, sequential(true, Size::mib(1))))
        }),
    ];
    let mut faults = Vec::new();
    for (name, load) in loads {
        for (target, calibrated) in [(0.01, true), (0.05, false), (0.05, true), (0.1, false)] {
            let settings = scrubbing(Policy { slowdown: target, ..Policy::default() });
            let (measured, status) = measure(SIZE, settings, calibrated, load, Span::secs(300));
            let (estimate, from) =
                (status.foreground.slowdown_since_mount, status.tasks["scrub"].bytes_from);
            let worked = from.gap + from.idle + from.forced > 0;
            if measured > target + 0.01
                || (measured - estimate).abs() > 0.01 + 0.25 * target
                || !worked
            {
                faults.push(format!("{name}, {target}, {calibrated}: {measured:.4}, estimated {estimate:.4}, {from:?}"));
            }
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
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
