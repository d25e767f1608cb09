//! A profile with its CRC made right, which then schedules a load and a scrub on a simulated disk.

#![no_main]

use libfuzzer_sys::fuzz_target;
use lullfs::drive::Profile;
use lullfs::drive::profile_file::{Identity, decode, encode};
use lullfs::sim::load;
use lullfs::sim::{DiskSpec, Media};
use lullfs::task::Control;
use lullfs::units::Size;
use lullfs_fuzz::{rig, seed, shape, stored};

const SIZE: Size = Size::mib(256);

/// Returns how many gaps were filled.
fn run(input: &[u8]) -> Option<u64> {
    let (drive, profile) = decode(&[input, &crc32c::crc32c(input).to_le_bytes()].concat()).ok()?;
    let _ = (drive.to_string(), profile.layout.mapped(), encode(&drive, &profile));
    (drive.shape == shape(SIZE)).then_some(())?;
    let mut rig = rig(SIZE, Media::Blank, Some(profile), Default::default());
    rig.control_scrub(Control::Start);
    let measured = rig.run(&mut load::oltp(rig.now, SIZE, 1), |_, sent| sent >= 200);
    assert_eq!(measured.failures, 0);
    Some(rig.engine.status(rig.now).gaps.filled)
}

fn seeds() -> Vec<Vec<u8>> {
    let flawless = |spec| encode(&Identity::of_shape(shape(SIZE)), &Profile::of_simulated(&spec));
    let specs = [DiskSpec::desktop(shape(SIZE)), DiskSpec::modern(shape(SIZE))];
    let mut seeds = Vec::from(specs.map(|spec| flawless(spec).unwrap()));
    seeds.push(stored("profile", "*.profile"));
    seeds.iter_mut().for_each(|seed| seed.truncate(seed.len() - 4));
    assert!(run(&seeds[0]) > Some(0), "the load is too short for gaps to be filled");
    seeds
}

fuzz_target!(init: seed("profile", seeds()), |input: &[u8]| {
    run(input);
});
