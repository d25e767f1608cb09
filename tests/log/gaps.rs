//! Cleaning in gaps and where blocks end up, on a simulated drive with the real geometry of a volume.

use std::cell::Cell;
use std::rc::Rc;

use lullfs::drive::Profile;
use lullfs::engine::{Engine, Request, Saved, Settings};
use lullfs::sim::{DiskSpec, Media, Rig, SimDisk};
use lullfs::units::{Block, Size, Span, Time, VolumeOffset};
use lullfs::volume::log::{self, Log, Superblock, Tuning};

use crate::disk::BLOCK;

const FILE: usize = 4 * BLOCK;

fn rig(device: Size, tuning: Tuning) -> Rig {
    let (spec, mut media) = (DiskSpec::atlas(), Media::memory());
    let perform = &mut |command| media.apply(&command);
    log::format(perform, Superblock::for_device(device, 1).unwrap()).unwrap();
    let (log, _) = Log::open(perform, spec.shape, tuning, true).unwrap();
    let (settings, profile) =
        (Settings { scrub: None, ..Settings::default() }, Profile::of_simulated(&spec));
    let engine = Engine::new(Time(0), spec.shape, settings, Some(profile), Saved::default());
    Rig::of(engine.with_volume(Time(0), log), SimDisk::new(spec, media, 1))
}

fn contents(file: usize, version: u32) -> Vec<u8> {
    let block = |own: usize| [own as u32, version].map(u32::to_le_bytes).concat().repeat(BLOCK / 8);
    (4 * file..4 * file + 4).flat_map(block).collect()
}

fn write(rig: &mut Rig, file: usize, version: u32) {
    let (offset, data) = (VolumeOffset((file * FILE) as u64), contents(file, version).into());
    rig.call(Request::Write { offset, data }).unwrap();
}

/// The blocks of the device that hold data.
fn stored(rig: &Rig) -> impl Iterator<Item = (u64, &[u8])> {
    let Media::Memory(blocks) = &rig.disk.media else { panic!("it was made so") };
    let layout = rig.engine.volume.downcast::<Log>().unwrap().layout();
    let is_data =
        move |(at, own): &(u64, &[u8])| layout.is_payload(Block(*at)) && own[..8] == own[8..16];
    blocks.iter().map(|(at, own)| (at.0, &own[..])).filter(is_data)
}

#[test]
fn blocks_that_are_moved_from_gaps_are_right_and_stay_together() {
    let (mut rig, mut random) =
        (rig(Size::mib(64), Tuning::default()), fastrand::Rng::with_seed(1));
    let mut versions = vec![1; rig.engine.size().as_usize() * 4 / 5 / FILE];
    (0..versions.len()).for_each(|file| write(&mut rig, file, 1));
    for round in 0..12_000 {
        let file = random.usize(..versions.len());
        if round % 3 == 0 {
            versions[file] += 1;
            write(&mut rig, file, versions[file]);
        } else {
            let (offset, len) = (VolumeOffset((file * FILE) as u64), Size(FILE as u64));
            assert!(
                rig.call(Request::Read { offset, len }).unwrap() == contents(file, versions[file])
            );
        }
    }
    let counts = rig.engine.volume.downcast::<Log>().unwrap().counts();
    assert!(counts.gap > Size::mib(4), "{counts:?}");
    let number = |bytes: &[u8]| u32::from_le_bytes(*bytes.first_chunk().unwrap());
    let blocks: Vec<_> = stored(&rig).map(|(_, bytes)| number(bytes)).collect();
    let cuts = blocks.windows(2).filter(|pair| pair[0] % 4 != 3 && pair[1] != pair[0] + 1).count();
    assert!(cuts < blocks.len() / 4 / 8, "{cuts} cuts among {} blocks", blocks.len());
}

#[test]
fn rewriting_a_little_data_keeps_to_the_start_of_the_disk() {
    let mut rig = rig(Size::mib(250), Tuning { tail: Size::mib(16), ..Tuning::default() });
    (0..12_000).for_each(|round| write(&mut rig, round % 100, 1));
    let (furthest, _) = stored(&rig).last().unwrap();
    assert!(furthest < Size::mib(80).blocks(), "block {furthest} was used");
}

#[test]
fn read_of_blocks_that_lie_together_is_one_command() {
    let mut rig = rig(Size::mib(64), Tuning::default());
    (0..200).for_each(|file| write(&mut rig, file, 1));
    rig.rest(Span::secs(5));
    let commands = Rc::new(Cell::new(0));
    let counter = commands.clone();
    rig.poll = Box::new(move |engine, now| {
        engine.poll_command(now).inspect(|_| counter.set(counter.get() + 1))
    });
    // It crosses from one page of the map to the next.
    rig.call(Request::Read { offset: VolumeOffset(1 << 20), len: Size::mib(1) }).unwrap();
    assert_eq!(commands.get(), 1);
}
