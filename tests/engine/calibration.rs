//! The calibrator on simulated drives.

use std::collections::VecDeque;

use lullfs::drive::DeviceShape;
use lullfs::drive::Profile;
use lullfs::drive::calibrate::*;
use lullfs::drive::geometry::{Cylinders, TrackRun};
use lullfs::sim::{DiskSpec, Noise, SimProbe, Zoning};
use lullfs::units::{BLOCK, DeviceOffset, Extent, Size, Span, Time, Turns};
use rustix::io::Errno;

fn shape(mib: u64, sector: u64) -> DeviceShape {
    DeviceShape { size: Size::mib(mib), sector: Size(sector) }
}

fn plan(seconds: i64) -> Plan {
    Plan { time: Span::secs(seconds), earlier: None, seed: 7 }
}

fn learn(spec: &DiskSpec, plan: &Plan) -> Result<Calibration, Refusal> {
    calibrate(&mut SimProbe::new(spec.clone(), plan.seed), plan, &mut |_| true)
}

/// The share of the drive whose boundaries are right to a block, and angles to 0.08 ms.
pub fn true_share(profile: &Profile, spec: &DiskSpec) -> f64 {
    let offsets = (0..1000).map(|index| DeviceOffset(spec.shape.size.0 / 1000 * index + 77));
    let errors: Vec<Turns> = offsets
        .filter_map(|offset| {
            let (found, real) =
                profile.layout.track_of(offset).zip(spec.layout.track_of(offset))?;
            let in_place = found.extent.start.distance(real.extent.start) <= BLOCK;
            in_place.then(|| found.angle_of(offset) - real.angle_of(offset))
        })
        .collect();
    let near = |centre: &Turns| {
        let apart = errors.iter().map(|&error| spec.period * (error - *centre).centred().0.abs());
        apart.filter(|&apart| apart < Span::micros(80)).count()
    };
    errors.iter().step_by(20).map(near).max().unwrap_or(0) as f64 / 1000.0
}

#[track_caller]
fn assert_learned(spec: &DiskSpec, seconds: i64) -> Calibration {
    let found = learn(spec, &plan(seconds)).unwrap();
    let share = true_share(&found.profile, spec);
    assert!(share > 0.97, "{share} of it is right after {:?}", found.took);
    found
}

#[test]
fn desktop_is_learned_within_two_minutes() {
    let spec = DiskSpec::desktop(shape(4096, 512));
    let Calibration { profile, accuracy, cache_entries, .. } = assert_learned(&spec, 120);
    assert!(accuracy.close > 0.93, "{accuracy:?}");
    assert!((profile.period - spec.period).abs() < Span::micros(2));
    assert!((profile.overhead - spec.overhead).abs() < Span::micros(30));
    assert!((profile.look_ahead / spec.look_ahead - 1.0).abs() < 0.1);
    assert!((profile.bus_per_mib / spec.bus_per_mib - 1.0).abs() < 0.1);
    assert_eq!((cache_entries, profile.zero_latency), (spec.cache_segments, false));
    for apart in [1, 3, 10, 100, 1000, 3000] {
        let seek = |it: &Profile| {
            let track = |mib| it.layout.track_of(DeviceOffset(Size::mib(mib).0)).unwrap();
            it.seek.between(&track(500), &track(501 + apart))
        };
        let error = seek(&profile) - seek(&Profile::of_simulated(&spec));
        assert!(error.abs() < Span::micros(70), "{error:?} over {apart} MiB");
    }
}

#[test]
fn serpentines_with_defects_are_learned_with_the_arms_true_positions() {
    let spec = DiskSpec::modern(shape(2048, 4096));
    let found = assert_learned(&spec, 300);
    assert!(found.accuracy.wrong_turn < 0.04, "{:?}", found.accuracy);
}

#[test]
fn zero_latency_and_the_lack_of_a_cache_are_noticed() {
    let desktop = DiskSpec::desktop(shape(512, 4096));
    let spec = DiskSpec { cache_segments: 0, zero_latency: true, ..desktop };
    let Calibration { profile, cache_entries, .. } = assert_learned(&spec, 120);
    assert_eq!((cache_entries, profile.look_ahead, profile.zero_latency), (0, Size::ZERO, true));
    assert!((profile.overhead - spec.overhead).abs() < Span::micros(50), "{:?}", profile.overhead);
}

#[test]
fn a_large_cache_does_not_pass_for_the_platter() {
    let spec = DiskSpec { cache_segments: 100, ..DiskSpec::desktop(shape(4096, 4096)) };
    assert_learned(&spec, 400);
}

#[test]
fn many_late_completions_and_a_wandering_speed_do_not_spoil_the_map() {
    let noise = Noise {
        jitter: Span::micros(25),
        late_share: 0.3,
        late: Span::micros(1500),
        wander: 5e-4,
        ..Noise::TYPICAL
    };
    let spec = DiskSpec { noise, ..DiskSpec::desktop(shape(4096, 512)) };
    let share = true_share(&learn(&spec, &plan(170)).unwrap().profile, &spec);
    assert!(share > 0.9, "{share}");
}

/// Calibrates a Desktop whose cache is replaced by one that holds, at once, from `behind` before
/// each of its latest reads to 1 MiB after. With nothing behind, it lacks the read itself.
fn learn_behind_cache(entries: usize, behind: Size) -> (Result<Calibration, Refusal>, DiskSpec) {
    let spec = DiskSpec { cache_segments: 0, ..DiskSpec::desktop(shape(4096, 512)) };
    let (mut held, mut random) = (VecDeque::<DeviceOffset>::new(), fastrand::Rng::with_seed(1));
    let alter = |inner: &mut SimProbe, extent: Extent| {
        let holds = |&end: &DeviceOffset| {
            end <= extent.start + behind && extent.end() <= end + Size::mib(1)
        };
        if held.iter().any(holds) {
            let (sent, late) =
                (inner.now(), if random.f64() < 0.1 { random.i64(0..2000) } else { 0 });
            inner.wait_until(sent + Span::micros(80 + late));
            return Ok(Timing { sent, done: inner.now() });
        }
        held.push_front(extent.end());
        held.truncate(entries);
        inner.read(extent)
    };
    let mut probe = Altered { inner: SimProbe::new(spec.clone(), 1), shape: spec.shape, alter };
    (calibrate(&mut probe, &plan(170), &mut |_| true), spec)
}

#[test]
fn caches_of_other_kinds_with_late_hits_do_not_pass_for_the_platter() {
    for (entries, behind) in [(1, 0), (8, 0), (1, 4), (32, 4), (16, 600)] {
        let (found, spec) = learn_behind_cache(entries, Size::kib(behind));
        let found = found.unwrap();
        let share = true_share(&found.profile, &spec);
        assert!(share > 0.97, "{share} with {entries} entries and {behind} KiB behind");
    }
    assert_eq!(learn_behind_cache(5000, BLOCK).0.unwrap_err(), Refusal::AllCached);
}

#[test]
fn a_host_that_is_busy_at_first_does_not_spoil_the_rest() {
    let spec = DiskSpec::nearline(shape(2048, 512));
    // Each stretch upsets another measurement: the time of a hit, the entries, or the look-ahead.
    for (from, until) in [(0, 1000), (500, 2500), (0, 6000), (3000, 9000)] {
        let busy = Time(0) + Span::millis(from)..Time(0) + Span::millis(until);
        let mut random = fastrand::Rng::with_seed(1);
        let alter = |inner: &mut SimProbe, extent| {
            let timing = inner.read(extent)?;
            if !busy.contains(&timing.done) || random.f64() < 0.2 {
                return Ok(timing);
            }
            inner.wait_until(timing.done + Span::micros(random.i64(400..4000)));
            Ok(Timing { done: inner.now(), ..timing })
        };
        let mut probe = Altered { inner: SimProbe::new(spec.clone(), 1), shape: spec.shape, alter };
        let found = calibrate(&mut probe, &plan(180), &mut |_| true);
        let share = found.map(|found| true_share(&found.profile, &spec));
        assert!(share.is_ok_and(|share| share > 0.95), "{share:?} when busy from {from} ms");
    }
}

#[test]
fn many_narrow_zones_are_learned() {
    let zoning = Zoning {
        surfaces: 1,
        zones: 120,
        outer_track: Size(1_200_000),
        inner_track: Size(700_000),
        taper: 1.0,
        track_skew: Turns(0.13),
        cylinder_skew: Turns(0.13),
    };
    let desktop = DiskSpec::desktop(shape(4096, 512));
    let spec = DiskSpec { layout: zoning.layout(desktop.shape), ..desktop };
    assert_learned(&spec, 170);
}

#[test]
fn a_serpentine_that_shows_only_in_seek_times_is_found() {
    // Four zones of 290 cylinders on 4 surfaces, each ending in a band that is cut short.
    let (mut runs, mut tracks) = (Vec::<TrackRun>::new(), 0);
    for zone in 0..4 {
        let size = Size::kib(1100 - 100 * u64::from(zone));
        for (outer, band) in [(0, 120), (120, 120), (240, 50)] {
            for back in [0, 1, 0, 1] {
                runs.push(TrackRun {
                    start: runs.last().map_or(DeviceOffset(0), TrackRun::end),
                    tracks: band,
                    track_size: size,
                    turn_size: size,
                    angle: Turns(0.14 * f64::from(tracks)).wrapped(),
                    skew: Turns(0.14),
                    cylinder: Cylinders(f64::from(290 * zone + outer + back * (band - 1))),
                    step: Cylinders(1.0 - 2.0 * f64::from(back)),
                });
                tracks += band;
            }
        }
    }
    let seek = DiskSpec::arm(Cylinders(1160.0), Span::micros(900), Span::millis(15));
    let desktop = DiskSpec::desktop(shape(4300, 4096));
    let spec = DiskSpec { layout: runs.try_into().unwrap(), seek, ..desktop };
    let found = assert_learned(&spec, 170);
    assert!(found.accuracy.wrong_turn < 0.03, "{:?}", found.accuracy);
}

#[test]
fn tracks_need_not_hold_whole_sectors() {
    let spec = DiskSpec::desktop(shape(4096, 512));
    let mut probe = Altered {
        inner: SimProbe::new(spec.clone(), 1),
        shape: shape(4096, 4096),
        alter: |inner: &mut SimProbe, extent| inner.read(extent),
    };
    let found = calibrate(&mut probe, &plan(170), &mut |_| true).unwrap();
    let share = true_share(&found.profile, &spec);
    assert!(share > 0.9 && found.accuracy.close > 0.9, "{share} {:?}", found.accuracy);
}

#[test]
fn calibration_stops_in_time_and_resumes() {
    let spec = DiskSpec::modern(DeviceShape { size: Size::gib(24), sector: Size::kib(4) });
    let first = learn(&spec, &plan(100)).unwrap();
    let part = first.profile.layout.mapped() / spec.shape.size;
    assert!(
        first.took <= Span::secs(100) && (0.02..0.9).contains(&part),
        "{part} {:?}",
        first.took
    );
    let second = learn(&spec, &Plan { earlier: Some(first.profile.layout), seed: 8, ..plan(900) });
    let second = second.unwrap();
    assert!(second.resumed && true_share(&second.profile, &spec) > 0.97);
}

#[test]
fn a_map_of_another_drive_is_not_resumed() {
    let (spec, other) = (DiskSpec::desktop(shape(512, 4096)), DiskSpec::modern(shape(256, 4096)));
    let found = learn(&spec, &Plan { earlier: Some(other.layout), ..plan(120) }).unwrap();
    assert!(!found.resumed && true_share(&found.profile, &spec) > 0.97);
}

#[test]
fn an_interruption_keeps_what_is_mapped() {
    let spec = DiskSpec::desktop(shape(4096, 4096));
    let mut watch = |progress: Progress| progress.stage != Stage::Tracks || progress.share < 0.3;
    let found = calibrate(&mut SimProbe::new(spec.clone(), 1), &plan(300), &mut watch).unwrap();
    assert!((0.28..0.5).contains(&true_share(&found.profile, &spec)));
}

#[test]
fn a_bad_patch_leaves_only_a_hole_and_a_dead_drive_is_refused() {
    let spec = DiskSpec::desktop(shape(1024, 4096));
    let mut probe = SimProbe::new(spec.clone(), 1);
    probe.disk.spoil(Extent::new(DeviceOffset(300 << 20), Size::kib(600)));
    let found = calibrate(&mut probe, &plan(120), &mut |_| true).unwrap();
    assert!(true_share(&found.profile, &spec) > 0.95);
    probe.disk.fail_all(Some(Errno::IO));
    let refusal = calibrate(&mut probe, &plan(120), &mut |_| true).unwrap_err();
    assert!(matches!(refusal, Refusal::Unreadable { .. }), "{refusal}");
}

#[test]
fn a_drive_that_moves_its_data_is_refused() {
    let spec = DiskSpec::desktop(shape(1024, 4096));
    let mut random = fastrand::Rng::with_seed(1);
    let mut moved = false;
    let alter = |inner: &mut SimProbe, extent: Extent| {
        // The first long read comes after the map has been made.
        if extent.len > BLOCK && !std::mem::replace(&mut moved, true) {
            let shift = |run: &TrackRun| TrackRun { angle: Turns(random.f64()), ..*run };
            let runs: Vec<_> = spec.layout.runs().iter().map(shift).collect();
            inner.disk.spec.layout = runs.try_into().unwrap();
        }
        inner.read(extent)
    };
    let mut probe = Altered { inner: SimProbe::new(spec.clone(), 1), shape: spec.shape, alter };
    let refusal = calibrate(&mut probe, &plan(120), &mut |_| true).unwrap_err();
    assert!(matches!(refusal, Refusal::Inaccurate(_)), "{refusal}");
}

#[test]
fn flash_and_virtual_disks_show_no_rotation_within_seconds() {
    let tick = Span::millis(4).0;
    let delays: [&dyn Fn(Time, f64) -> Span; 4] = [
        &|_, _| Span::micros(90),
        &|_, _| Span::millis(5),
        &|_, chance| Span::millis(12) * chance,
        &|now, _| Span(2 * tick - now.0 % tick),
    ];
    for (index, delay) in delays.into_iter().enumerate() {
        let mut random = fastrand::Rng::with_seed(1);
        let alter = |inner: &mut SimProbe, _| {
            let sent = inner.now();
            inner.wait_until(sent + delay(sent, random.f64()));
            Ok(Timing { sent, done: inner.now() })
        };
        let inner = SimProbe::new(DiskSpec::desktop(shape(64, 512)), 1);
        let mut probe = Altered { inner, shape: shape(4096, 512), alter };
        let refusal = calibrate(&mut probe, &plan(300), &mut |_| true).unwrap_err();
        assert_eq!(refusal, Refusal::NoRotation, "device {index}");
        assert!(probe.now() < Time(0) + Span::secs(6), "device {index}");
    }
}

/// A simulated disk that is made to behave as its description cannot say.
struct Altered<F> {
    inner: SimProbe,
    shape: DeviceShape,
    alter: F,
}

impl<F: FnMut(&mut SimProbe, Extent) -> Result<Timing, Errno>> Probe for Altered<F> {
    fn shape(&self) -> DeviceShape {
        self.shape
    }

    fn now(&self) -> Time {
        self.inner.now()
    }

    fn wait_until(&mut self, time: Time) {
        self.inner.wait_until(time);
    }

    fn read(&mut self, extent: Extent) -> Result<Timing, Errno> {
        assert!((extent.start.0 | extent.len.0).is_multiple_of(self.shape.sector.0));
        (self.alter)(&mut self.inner, extent)
    }
}
