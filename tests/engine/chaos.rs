//! Faults, wrong profiles and changes of options, all at once.

use lullfs::sched::{Depth, IdleMode};
use lullfs::sim::load::{self, Closed};
use lullfs::task::Control;
use rustix::io::Errno;

use super::*;

fn random_settings(random: &mut fastrand::Rng) -> Settings {
    let policy = Policy {
        slowdown: [0.0, 0.05, 10.0][random.usize(0..3)],
        max_slowdown: [0.0, 0.25][random.usize(0..2)],
        depth: [Depth::Auto, Depth::Auto, Depth::Fixed(1), Depth::Fixed(128)][random.usize(0..4)],
        idle: if random.u8(0..4) == 0 { IdleMode::Off } else { IdleMode::Adaptive },
        ..Policy::default()
    };
    Settings { policy, scrub: [None, Some(Span::secs(1)), Some(HOUR)][random.usize(0..3)] }
}

fn survive(seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let size = Size(random.u64(100_000..200_000) * 512);
    let mut spec = desktop(size);
    (spec.cache_segments, spec.look_ahead) = (1, Size::kib(64));
    spec.noise.late = Span::millis(random.i64(0..5));
    let profiled = if random.bool() { spec.clone() } else { desktop(size * (0.5 + random.f64())) };
    let profile = Some(Profile::of_simulated(&profiled));
    let engine = Engine::new(Time(0), spec.shape, Settings::default(), profile, Saved::default());
    let mut rig = Rig::of(engine, SimDisk::new(spec, Media::Blank, seed));
    let mut bad: Vec<u64> = (0..8).map(|_| random.u64(0..size.blocks()) / 2 * 8192).collect();
    bad.iter().for_each(|offset| fail_quickly(&mut rig, *offset));

    for round in 0..40 {
        // Each request is followed by its neighbour, so that they merge.
        let pairs = load::uniform(size - Size::kib(8), Size::kib(4), 0.0, seed + round).flat_map(
            |access| [access, load::Access { offset: access.offset + access.len, ..access }],
        );
        let mut load =
            Closed::new(rig.now, random.u32(1..40), Span::millis(random.i64(0..30)), pairs);
        let end = rig.now + Span::millis(500);
        rig.run(&mut load, |rig, _| {
            match random.u32(0..2000) {
                0..8 => rig.engine.set(rig.now, random_settings(&mut random)),
                8..12 => {
                    let controls =
                        [Control::Start, Control::Pause, Control::Resume, Control::Cancel];
                    rig.control_scrub(controls[random.usize(0..4)]);
                }
                12 => rig.engine.note_foreign_traffic(rig.now),
                13..20 => drop(rig.engine.status(rig.now)),
                _ => {}
            }
            rig.now >= end
        });
        rig.disk.fail_all((random.u8(0..8) == 0).then_some(Errno::IO));
        rig.rest(Span::millis(random.i64(0..200)));
    }

    rig.disk.fail_all(None);
    rig.engine.set(rig.now, no_scrub(Policy::default()));
    rig.control_scrub(Control::Cancel);
    rig.control_scrub(Control::Start);
    let passes = rig.passes();
    rig.rest(HOUR);
    bad.sort();
    bad.dedup();
    let reported: Vec<_> = rig
        .engine
        .damage()
        .iter()
        .map(|damage| (damage.offset, damage.length, damage.repaired))
        .collect();
    assert_eq!(
        reported,
        bad.iter().map(|offset| (*offset, 4096, false)).collect::<Vec<_>>(),
        "seed {seed}"
    );
    assert_eq!(rig.passes(), passes + 1, "seed {seed}");
}

#[test]
fn every_request_is_answered_and_only_the_bad_blocks_are_reported() {
    (0..60).for_each(survive);
}
