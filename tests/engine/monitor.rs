//! The prediction monitor: gaps and positioning-time order are used only while predictions hold.

use lullfs::drive::geometry::TrackRun;
use lullfs::engine::status::EngineStatus;
use lullfs::sim::Noise;
use lullfs::sim::load::{self, Load};
use lullfs::units::Turns;

use super::*;

const SIZE: Size = Size::gib(64);

fn after(rig: &mut Rig, load: &mut dyn Load, seconds: i64) -> EngineStatus {
    rig.run_for(load, Span::secs(seconds));
    rig.engine.status(rig.now)
}

/// Moves every cylinder to an angle that no profile knows, as a shingled drive would.
fn scramble(spec: &mut DiskSpec) {
    let mut random = fastrand::Rng::with_seed(1);
    let runs = spec.layout.runs().iter().map(|run| TrackRun { angle: Turns(random.f64()), ..*run });
    spec.layout = runs.collect::<Vec<_>>().try_into().unwrap();
}

#[test]
fn bad_predictions_switch_gaps_off_within_two_seconds_and_good_ones_back_on() {
    let noisy = |spec: &mut DiskSpec| {
        spec.noise = Noise { late_share: 0.8, late: Span::millis(2), ..spec.noise }
    };
    let slow_arm = |spec: &mut DiskSpec| {
        spec.seek = DiskSpec::arm(
            lullfs::drive::geometry::Cylinders(34_000.0),
            Span::millis(6),
            Span::millis(24),
        );
    };
    let faults: [&dyn Fn(&mut DiskSpec); 3] = [&scramble, &noisy, &slow_arm];
    for (index, fault) in faults.into_iter().enumerate() {
        let loads: [Box<dyn Load>; 2] =
            [Box::new(load::half(Time(0), SIZE, 1)), Box::new(load::busy(Time(0), SIZE, 1))];
        for mut load in loads {
            let mut rig = Rig::new(desktop(SIZE), Settings::default(), true, 1);
            assert!(after(&mut rig, &mut *load, 3).gaps.enabled);
            fault(&mut rig.disk.spec);
            let status = after(&mut rig, &mut *load, 2);
            assert!(
                status.gaps.reason.is_some_and(|why| why.contains("predictions are failing")),
                "fault {index}"
            );
            assert_eq!(status.foreground.order, "clook");
            let later = after(&mut rig, &mut *load, 20);
            let filled = later.gaps.filled - status.gaps.filled;
            // A drive that orders its own queue hides a wrong seek curve, so that one is retried.
            let requests = later.foreground.requests - status.foreground.requests;
            let most = if index == 2 { requests / 10 } else { 0 };
            assert!(filled <= most, "fault {index}: {filled} of {requests}");
            rig.disk.spec = desktop(SIZE);
            let status = after(&mut rig, &mut *load, 5);
            assert_eq!(
                (status.gaps.enabled, status.foreground.order.as_str()),
                (true, "sptf"),
                "fault {index}"
            );
        }
    }
}

#[test]
fn another_drives_profile_is_never_trusted() {
    let mut rig = Rig::new(desktop(SIZE), Settings::default(), true, 1);
    rig.disk.spec.period = Span::micros(11_111);
    let status = after(&mut rig, &mut load::busy(Time(0), SIZE, 1), 60);
    assert_eq!((status.gaps.enabled, status.gaps.filled), (false, 0));
}

#[test]
fn gaps_go_on_through_drift_and_after_a_long_rest() {
    let mut rig = Rig::new(desktop(SIZE), Settings::default(), true, 1);
    rig.disk.spec.period = rig.disk.spec.period * 1.007;
    rig.disk.spec.noise.wander = 1e-3;
    after(&mut rig, &mut load::busy(Time(0), SIZE, 1), 30);
    rig.control_scrub(lullfs::task::Control::Pause);
    rig.rest(HOUR);
    rig.control_scrub(lullfs::task::Control::Resume);
    let (before, mut load) = (rig.engine.status(rig.now).gaps, load::busy(rig.now, SIZE, 2));
    let gaps = after(&mut rig, &mut load, 10).gaps;
    assert!(before.filled > 2000 && gaps.filled > before.filled + 700, "{before:?} {gaps:?}");
    assert!(gaps.missed * 50 < gaps.filled, "{gaps:?}");
}

#[test]
fn conservatism_follows_the_seek_noise() {
    let conservatism = |seek: Span| {
        let mut rig = Rig::new(desktop(SIZE), Settings::default(), true, 1);
        rig.disk.spec.noise.seek = seek;
        let gaps = after(&mut rig, &mut load::busy(Time(0), SIZE, 1), 100).gaps;
        assert!(gaps.enabled && gaps.missed * 40 < gaps.filled, "{gaps:?}");
        gaps.conservatism_ms.unwrap()
    };
    assert!(conservatism(Span::micros(200)) > 2.0 * conservatism(Span::micros(20)));
}

#[test]
fn a_write_cache_leaves_gaps_working_and_the_slowdown_held() {
    let spec = DiskSpec { write_cache: Size::mib(16), ..desktop(SIZE) };
    let run = |settings| {
        let mut rig = Rig::new(spec.clone(), settings, true, 1);
        (
            rig.run_for(&mut load::busy(Time(0), SIZE, 1), Span::secs(200)),
            rig.engine.status(rig.now),
        )
    };
    let ((with, status), (without, _)) =
        (run(Settings::default()), run(no_scrub(Policy::default())));
    assert!(status.gaps.enabled && status.gaps.filled > 1000, "{:?}", status.gaps);
    assert!(with.slowdown_against(&without) < 0.06, "{}", with.slowdown_against(&without));
}

#[test]
fn gaps_are_filled_only_where_the_profile_reaches() {
    let spec = desktop(SIZE);
    let mut profile = Profile::of_simulated(&spec);
    profile.layout =
        spec.layout.runs()[..spec.layout.runs().len() / 2].to_vec().try_into().unwrap();
    let mapped = profile.layout.mapped();
    let engine =
        Engine::new(Time(0), spec.shape, Settings::default(), Some(profile), Saved::default());
    let mut rig = Rig::of(engine, SimDisk::new(spec, Media::Blank, 1));
    assert!(after(&mut rig, &mut load::busy(Time(0), mapped, 1), 10).gaps.filled > 500);
    let outside = load::uniform(SIZE - mapped, Size(4096), 0.0, 1)
        .map(|access| load::Access { offset: access.offset + mapped, ..access });
    let mut outside = load::Closed::new(rig.now, 10, Span::millis(30), outside);
    assert!(
        after(&mut rig, &mut outside, 2).gaps.reason.unwrap().contains("outside the calibrated")
    );
    rig.rest(HOUR);
    assert_eq!(rig.passes(), 1);
}
