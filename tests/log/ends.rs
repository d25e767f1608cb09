//! Volumes of real sizes that have lost the ends of their device, or lie on a larger one.
//!
//! `LULLFS_VOLUMES` sets how many are drawn.

use fastrand::Rng;
use lullfs::drive::{DeviceShape, Operation};
use lullfs::engine::{Request, Settings};
use lullfs::sim::{DiskSpec, Media, Rig};
use lullfs::units::{BLOCK, Block, BlockRange, Size, VolumeOffset};
use lullfs::volume::log::{self, Identity, Layout, Log, Signature, Superblock, Tuning};

use crate::{Seed, setting};

fn shape(blocks: u64) -> DeviceShape {
    DeviceShape { size: Size(blocks * BLOCK.0), sector: Size(512) }
}

fn mount(mut media: Media, blocks: u64) -> Rig {
    let device = &mut |command| media.apply(&command);
    let (log, _) = Log::open(device, shape(blocks), Tuning::default(), true).unwrap();
    let settings = Settings { scrub: None, ..Settings::default() };
    let mut rig = Rig::new(DiskSpec::desktop(shape(blocks)), settings, false, 1);
    (rig.disk.media, rig.engine) = (media, rig.engine.with_volume(rig.now, log));
    rig
}

fn identify(media: &mut Media, blocks: u64, signature: Signature) -> Identity {
    log::identify(&mut |command| media.apply(&command), shape(blocks), || signature)
}

fn zero(media: &mut Media, start: u64, count: u64) {
    media.apply(&Operation::Zero(BlockRange::at(Block(start), count).extent())).unwrap();
}

fn copy(media: &Media, shift: u64) -> Media {
    let Media::Memory(blocks) = media else { panic!("it was made so") };
    Media::Memory(blocks.iter().map(|(at, bytes)| (at.plus(shift), bytes.clone())).collect())
}

type Writes = Vec<(VolumeOffset, Vec<u8>)>;

/// A volume on a device of `blocks`, with `run` blocks written at each of its ends.
fn volume(blocks: u64, run: u64, is_closed: bool, random: &mut Rng) -> (Superblock, Media, Writes) {
    let superblock = Superblock::for_device(shape(blocks).size, random.u128(..)).unwrap();
    let mut media = Media::memory();
    log::format(&mut |command| media.apply(&command), superblock).unwrap();
    let mut rig = mount(media, blocks);
    let writes = [0, superblock.volume_blocks - run].map(|first| {
        let mut data = vec![0; (run * BLOCK.0) as usize];
        random.fill(&mut data);
        let offset = VolumeOffset(first * BLOCK.0);
        rig.call(Request::Write { offset, data: data.clone().into() }).unwrap();
        (offset, data)
    });
    rig.call(Request::Flush).unwrap();
    if is_closed {
        rig.unmount();
    }
    (superblock, rig.disk.media, writes.into())
}

#[test]
fn volume_of_any_size_opens_without_its_ends_and_gets_them_back() {
    for seed in (setting("LULLFS_SEED", 1)..).take(setting("LULLFS_VOLUMES", 24) as usize).map(Seed)
    {
        let mut random = Rng::with_seed(seed.0);
        // From 32 MiB to 32 GiB, with data in one segment, in several, or in pages of the map too.
        let blocks = (8192.0 * 1024_f64.powf(random.f64())) as u64;
        let (run, is_closed) = ([3, 300, 1000][seed.0 as usize % 3], random.bool());
        let (superblock, intact, writes) = volume(blocks, run, is_closed, &mut random);
        let larger = blocks + random.u64(1..[500, 3 * blocks][seed.0 as usize % 2]);
        let second = Layout::new(superblock).unwrap().root(1).0;
        let end = (blocks - 256, 256);
        let accidents: [(u64, &[(u64, u64)]); 5] = [
            (blocks, &[(0, 256), end]),
            (blocks, &[(0, 257), end]),
            (blocks, &[(0, 256), (second, 1), end]),
            (larger, &[(0, 256)]),
            (larger, &[(0, 256), end]),
        ];
        for (size, losses) in accidents {
            println!("{blocks} blocks on {size}, without {losses:?}");
            let mut media = copy(&intact, 0);
            losses.iter().for_each(|(start, count)| zero(&mut media, *start, *count));
            let mut rig = mount(media, size);
            for (offset, data) in &writes {
                let found = rig.call(Request::Read { offset: *offset, len: Size::of(data) });
                assert!(found.unwrap() == data);
            }
            rig.unmount();
            let device = &mut |command| rig.disk.media.apply(&command);
            let found = log::label(device, shape(size)).unwrap().superblock.unwrap();
            assert!(found == superblock || (size == larger && losses.contains(&end)));
            let (log, recovery) = Log::open(device, shape(size), Tuning::default(), false).unwrap();
            assert_eq!(recovery.bad_copies, []);
            log.check(device, &mut |fault| panic!("{fault:?}"), &mut |_| {});
        }
    }
}

#[test]
fn rescue_of_a_large_disk_to_a_larger_one_is_found() {
    let [blocks, larger] = [976_754_646, 1_953_506_646];
    let (superblock, mut media, _) = volume(blocks, 3, true, &mut Rng::with_seed(1));
    zero(&mut media, 0, 1);
    assert_eq!(identify(&mut media, larger, Signature::None), Identity::Log(Ok(superblock)));
}

#[test]
fn rescue_onto_an_earlier_volume_is_not_taken_for_that() {
    let mut random = Rng::with_seed(1);
    let (superblock, mut source, _) = volume(8192, 300, true, &mut random);
    let (earlier, mut media, _) = volume(4_000_000, 300, true, &mut random);
    // One bad bit in a checkpoint's id does not make it another volume's.
    let mut rotten = copy(&media, 0);
    let Media::Memory(blocks) = &mut rotten else { panic!("it was made so") };
    blocks.get_mut(&Block(256)).unwrap()[9] ^= 1;
    assert_eq!(identify(&mut rotten, 4_000_000, Signature::None), Identity::Log(Ok(earlier)));

    let rescued = BlockRange::new(Block(1), Block(8192)).extent();
    let data = source.apply(&Operation::Read(rescued)).unwrap();
    media.apply(&Operation::write(rescued.start, data)).unwrap();
    assert_eq!(identify(&mut media, 4_000_000, Signature::None), Identity::Log(Ok(superblock)));
    zero(&mut media, 0, 1);
    assert_eq!(identify(&mut media, 4_000_000, Signature::None), Identity::Log(Ok(superblock)));
}

#[test]
fn image_that_lies_further_on_is_not_the_volume() {
    let mut random = Rng::with_seed(1);
    for run in [3, 1000] {
        let (_, image, _) = volume(8192, run, true, &mut random);
        // At some of these, its checkpoints lie where those of a larger volume would.
        for shift in (257..1300).step_by(49).chain([256, 512]) {
            let mut media = copy(&image, shift);
            zero(&mut media, shift, 1);
            assert_eq!(
                identify(&mut media, 200_000, Signature::None),
                Identity::Remains,
                "{shift}"
            );
        }
    }
}

#[test]
fn volume_that_holds_an_image_of_another_is_found_as_itself() {
    let mut random = Rng::with_seed(1);
    let (_, mut image, _) = volume(8192, 3, true, &mut random);
    let data = image.apply(&Operation::Read(shape(8192).whole())).unwrap();
    let (superblock, media, _) = volume(20_000, 3, true, &mut random);
    let mut rig = mount(media, 20_000);
    rig.call(Request::Write { offset: VolumeOffset(0), data }).unwrap();
    rig.unmount();
    let media = &mut rig.disk.media;
    zero(media, 0, 257);
    assert_eq!(identify(media, 50_000, Signature::None), Identity::Log(Ok(superblock)));
    assert_eq!(identify(media, 50_000, Signature::Other), Identity::Covered(0));
}
