//! Learning the drive under a mount.

use lullfs::drive::calibrate::{Learner, Refusal, Timing};
use lullfs::drive::geometry::TrackRun;
use lullfs::drive::{Command, CommandId, DeviceShape, Operation, Profile, profile_file};
use lullfs::engine::Settings;
use lullfs::engine::status::{LearningState, LearningStatus};
use lullfs::sched::Policy;
use lullfs::sim::load::{self, Load};
use lullfs::sim::{Destage, DiskSpec, Media, Rig, SimDisk};
use lullfs::task::Learn;
use lullfs::units::{DeviceOffset, Extent, Size, Span, Time, Turns};

use crate::calibration::true_share;
use crate::{HOUR, no_scrub, read};

fn nearline(size: Size) -> DiskSpec {
    DiskSpec::nearline(DeviceShape { size, sector: Size(512) })
}

/// A large budget, so that few of the load's requests have to be simulated.
fn hurried(spec: &DiskSpec, earlier: Option<Profile>) -> Rig {
    let settings = no_scrub(Policy { slowdown: 1.0, max_slowdown: 1.0, ..Policy::default() });
    Rig::new(spec.clone(), settings, false, 1).learning(earlier, 1)
}

fn status(rig: &Rig) -> LearningStatus {
    rig.engine.task::<Learn>().status()
}

#[track_caller]
fn run_until(rig: &mut Rig, load: &mut dyn Load, is_done: impl Fn(&Rig) -> bool) {
    let end = rig.now + HOUR;
    rig.run(load, |rig, _| is_done(rig) || rig.now > end);
    assert!(rig.now <= end, "{:?}, {:?}", status(rig), rig.engine.scheduler.gaps_off());
}

fn is_learnt(rig: &Rig) -> bool {
    status(rig).state == LearningState::Learnt
}

fn has_gaps(rig: &Rig) -> bool {
    rig.engine.scheduler.gaps_off().is_none()
}

#[track_caller]
fn assert_true(rig: &Rig) {
    let share = true_share(rig.engine.scheduler.profile().unwrap(), &rig.disk.spec);
    assert!(share > 0.95, "{share} of the map is right");
}

#[test]
fn a_gibibyte_is_learnt_in_four_minutes_of_half_and_two_of_rest_within_the_slowdown() {
    let (size, spec) = (Size::gib(1), nearline(Size::gib(1)));
    let half = |rig: &mut Rig| rig.run_for(&mut load::half(rig.now, size, 1), Span::secs(240));
    let bare = half(&mut Rig::new(spec.clone(), no_scrub(Policy::default()), false, 1));
    let mut rig = Rig::new(spec, Settings::default(), false, 1).learning(None, 1);
    let slowdown = half(&mut rig).slowdown_against(&bare);
    assert!(slowdown < 0.065 && status(&rig).probes > 200, "{slowdown} {:?}", status(&rig));
    rig.rest(Span::secs(120));
    assert!(is_learnt(&rig), "{:?}", status(&rig));
    assert_true(&rig);
    let probes = status(&rig).probes;
    rig.run_for(&mut load::half(rig.now, size, 2), Span::secs(60));
    assert!(has_gaps(&rig) && status(&rig).probes == probes);
}

#[test]
fn a_drive_that_never_idles_is_learnt_under_each_destaging_policy() {
    for destage in Destage::ALL {
        let mut spec = nearline(Size::gib(1));
        spec.firmware.destage = destage;
        let (mut rig, mut busy) = (hurried(&spec, None), load::busy(Time(0), spec.shape.size, 1));
        run_until(&mut rig, &mut busy, |rig| is_learnt(rig) && has_gaps(rig));
        assert_true(&rig);
    }
}

#[test]
fn gaps_come_on_first_where_the_load_works() {
    let mut rig = hurried(&nearline(Size::gib(256)), None);
    let accesses = load::uniform(Size::gib(8), Size::kib(8), 0.0, 1).map(|mut access| {
        access.offset += Size::gib(200);
        access
    });
    run_until(&mut rig, &mut load::Closed::new(Time(0), 10, Span::millis(30), accesses), has_gaps);
    assert!(status(&rig).mapped_bytes < Size::gib(96).0, "{:?}", status(&rig));
}

#[test]
fn a_remount_goes_on_from_the_saved_map_and_a_learnt_drive_is_not_read() {
    let spec = nearline(Size::gib(16));
    let remount = |rig: &Rig| {
        let profile = rig.engine.task::<Learn>().profile().unwrap();
        let bytes = profile_file::encode(&profile_file::Identity::of_shape(spec.shape), &profile);
        hurried(&spec, Some(profile_file::decode(&bytes.unwrap()).unwrap().1))
    };
    let mut first = hurried(&spec, None);
    while status(&first).mapped_bytes < Size::gib(12).0 {
        assert!(first.step(None) && first.now < Time(0) + HOUR);
    }
    let mut second = remount(&first);
    assert!(second.engine.scheduler.profile().is_none(), "its seeks have not been timed");
    while !is_learnt(&second) {
        second.rest(Span::secs(1));
        assert!(second.now < Time(0) + HOUR && status(&second).mapped_bytes >= Size::gib(11).0);
    }
    assert_true(&second);
    let mut third = remount(&second);
    third.rest(HOUR);
    assert!(is_learnt(&third) && third.disk.tally.commands == 0);
}

#[test]
fn a_region_that_mispredicts_is_mapped_again_and_so_is_another_drives_map() {
    let spec = nearline(Size::gib(2));
    let mut profile = Profile::of_simulated(&spec);
    let within = spec.layout.runs().iter().filter(|run| run.end() <= spec.shape.whole().end());
    let part = Extent::new(DeviceOffset(Size::mib(900).0), Size::mib(200));
    let spoil = |run: &TrackRun| {
        let is_wrong = part.covers(Extent::new(run.start, Size(1)));
        TrackRun { angle: run.angle + Turns(if is_wrong { 0.3 } else { 0.0 }), ..*run }
    };
    let mut runs: Vec<_> = within.map(spoil).collect();
    let last = spec.layout.runs()[runs.len()];
    runs.push(last.part(0..((spec.shape.whole().end() - last.start) / last.track_size) as u32));
    profile.layout = runs.try_into().unwrap();
    assert!(true_share(&profile, &spec) < 0.92);
    let other = Profile::of_simulated(&DiskSpec::desktop(spec.shape));
    let probes = [profile, other].map(|profile| {
        let (mut rig, mut half) =
            (hurried(&spec, Some(profile)), load::half(Time(0), spec.shape.size, 1));
        run_until(&mut rig, &mut half, |rig| !is_learnt(rig) && status(rig).probes > 0);
        run_until(&mut rig, &mut half, is_learnt);
        rig.run_for(&mut half, Span::secs(120));
        assert!(has_gaps(&rig));
        assert_true(&rig);
        status(&rig).probes
    });
    assert!(probes[0] < probes[1], "{probes:?}");
}

#[test]
fn it_sends_nothing_while_off_and_waits_for_a_disk_that_may_be_asleep() {
    let mut rig = hurried(&nearline(Size::gib(64)), None);
    let switch = |rig: &mut Rig, is_on| {
        rig.engine.with_task(rig.now, |learn: &mut Learn, _| learn.switch(is_on));
        rig.rest(Span::secs(10));
        rig.disk.tally.commands
    };
    assert_eq!([switch(&mut rig, false), switch(&mut rig, true)], [0, 0]);
    rig.call(read(0, 4096)).unwrap();
    rig.rest(Span::secs(10));
    assert!(status(&rig).probes > 500, "{:?}", status(&rig));
}

#[test]
fn a_drive_whose_reads_fail_is_soon_left_alone() {
    let mut rig = hurried(&nearline(Size::gib(1)), None);
    rig.disk.spoil(rig.disk.spec.shape.whole());
    rig.rest(HOUR);
    assert!((1..=4).contains(&status(&rig).probes), "{:?}", status(&rig));
}

/// Gives a learner a device on which each read ends when `serve` says. Returns its reads too.
fn refusal_of(size: Size, mut serve: impl FnMut(Time, Extent) -> Time) -> (Refusal, usize) {
    let mut learner = Learner::new(Time(0), DeviceShape { size, sector: Size(512) }, None, 1);
    let (mut now, mut answer, mut reads) = (Time(0), None, 0);
    loop {
        match learner.advance(now, answer.take()) {
            Err(refusal) => return (refusal, reads),
            Ok(None) => now = learner.next_wake().expect("it has not learnt the device"),
            Ok(Some(burst)) => {
                reads += burst.reads.len();
                let timings = burst.reads.into_iter().map(|read| {
                    let sent = now + Span::micros(20);
                    now = serve(sent, read);
                    Ok(Timing { sent, done: now })
                });
                answer = Some(timings.collect());
            }
        }
    }
}

#[test]
fn flash_and_raid_sets_are_given_up() {
    let size = Size::gib(64);
    assert_eq!(refusal_of(size, |sent, _| sent + Span::micros(90)), (Refusal::NoRotation, 30));
    const STRIPE: u64 = 512 << 10;
    let mut members = [1.0, 1.0004, 0.9995].map(|speed| {
        let spec = nearline(size);
        SimDisk::new(DiskSpec { period: spec.period * speed, ..spec }, Media::Blank, 1)
    });
    let (_, reads) = refusal_of(size, |sent, read| {
        let (stripe, within) = (read.start.0 / STRIPE, read.start.0 % STRIPE);
        let own = Extent::new(DeviceOffset(stripe / 3 * STRIPE + within), read.len);
        let member = &mut members[stripe as usize % 3];
        member.submit(sent, Command { id: CommandId(0), operation: Operation::Read(own) });
        std::iter::repeat(())
            .find_map(|()| {
                let at = member.next_event().unwrap();
                member.poll_completion(at).map(|_| at)
            })
            .unwrap()
    });
    assert!(reads < 150_000, "{reads}");
}
