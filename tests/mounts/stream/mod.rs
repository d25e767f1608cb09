//! Block streams, through `lullfs::client` and as another language would speak to them.

#[allow(dead_code)]
#[path = "../../../examples/mean.rs"]
mod example;
mod wire;

use std::collections::HashMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use lullfs::client::{Client, Error, ReadId, Refusal, Stream, Unit, Units, Via};

use crate::harness::{PATIENCE, Site, eventually, random_bytes, site};

fn stream(site: &Site) -> Stream {
    Client::at(site.path("m")).unwrap().stream().unwrap()
}

fn drain(stream: &mut Stream) -> Vec<Unit> {
    let units = std::iter::from_fn(|| stream.next_within(PATIENCE).unwrap()).collect();
    assert!(stream.is_done());
    units
}

/// Each reading's bytes. Its units must fit together with no gap and no overlap.
fn assemble(mut units: Vec<Unit>, size: u64) -> HashMap<ReadId, Vec<u8>> {
    let mut files: HashMap<_, Vec<u8>> = HashMap::new();
    units.sort_by_key(|unit| unit.offset);
    for unit in units {
        let file = files.entry(unit.id).or_default();
        assert!(unit.offset == file.len() as u64 && unit.offset % size == 0 && unit.length <= size);
        file.extend(unit.bytes().unwrap());
    }
    files
}

/// None of them is flushed, but for the pieces of the fragmented one.
fn odd_files(site: &Site) -> [&'static str; 7] {
    let create = |name: &str| File::create(site.path("m").join(name)).unwrap();
    let (ragged, other, sparse) = (create("ragged"), create("other"), create("sparse"));
    for index in (0..60u64).rev() {
        for file in [&ragged, &other] {
            file.write_all_at(&random_bytes(index, 12_288), index * 12_288).unwrap();
            file.sync_data().unwrap();
        }
    }
    ragged.write_all_at(b"overwritten", 70_000).unwrap();
    sparse.set_len(9_000_001).unwrap();
    rustix::fs::fallocate(&sparse, rustix::fs::FallocateFlags::KEEP_SIZE, 1 << 20, 1 << 20)
        .unwrap();
    for at in [5, 1_500_000, 7_000_000] {
        sparse.write_all_at(&random_bytes(at, 9000), at).unwrap();
    }
    fs::write(site.path("m/large"), random_bytes(7, 5_000_003)).unwrap();
    fs::hard_link(site.path("m/large"), site.path("m/link")).unwrap();
    fs::write(site.path("m/inline"), "a few bytes").unwrap();
    create("empty");
    ["ragged", "other", "sparse", "large", "link", "inline", "empty"]
}

#[test]
fn files_of_every_shape_come_right_on_every_kind_of_volume() {
    let site = site!("mkfs.xfs", "mkfs.btrfs");
    for (make, options, is_streamed) in [
        ("mkfs.ext4 -q -b1024 -Oinline_data", "", true),
        ("lullfs format", "", true),
        ("mkfs.xfs -q", "", true),
        ("mkfs.ext4 -q", ",data=journal", false),
        ("mkfs.btrfs -q", ",compress", false),
    ] {
        site.blank("disk", 320 << 20);
        site.run(&format!("{make} disk")).ok();
        site.mount(&format!("disk m -o scrub=off{options}"));
        let (names, mut stream) = (odd_files(&site), stream(&site));
        for size in [1000, 65_536] {
            let register =
                |name| stream.read_file(site.path("m").join(name), Units::of(size)).unwrap();
            let ids = names.map(register);
            let units = drain(&mut stream);
            let of_large = || units.iter().filter(|unit| unit.id == ids[3]);
            assert_eq!(of_large().any(|unit| unit.via == Via::Idle), is_streamed, "{make}");
            let mut files = assemble(units, size);
            for (name, id) in names.iter().zip(ids) {
                let expected = fs::read(site.path("m").join(name)).unwrap();
                assert!(files.remove(&id).unwrap_or_default() == expected, "{make}: {name}");
            }
        }
        for name in ["large", "sparse"] {
            let path = site.path("m").join(name);
            stream.read_file(&path, Units::of(4096).sample(0.5)).unwrap();
            let (units, length) = (drain(&mut stream), path.metadata().unwrap().len());
            assert_eq!(units.len() as u64, length.div_ceil(4096).div_ceil(2), "{make}: {name}");
        }
        drop(stream);
        site.run("lullfs umount m").ok();
        fs::remove_file(site.path("disk")).unwrap();
    }
}

#[test]
fn thousands_of_files_are_read_at_once_and_a_changed_one_never_gives_another_files_bytes() {
    let site = site!();
    site.ext4("disk", 128);
    site.mount("disk m -o scrub=off");
    let path = |index: u64| site.path(format!("m/{index}"));
    (0..5000).for_each(|index| fs::write(path(index), random_bytes(index, 5000)).unwrap());
    site.run("sync -f m").ok();
    let mut stream = stream(&site);
    stream.set_paused(true).unwrap();
    let ids: Vec<_> =
        (0..5000).map(|index| stream.read_file(path(index), Units::of(4096)).unwrap()).collect();
    for index in [0, 4000] {
        File::create(path(index)).unwrap();
        site.run("sync -f m").ok();
        fs::write(path(index + 10_000), [1; 5000]).unwrap();
        fs::write(path(index), [2; 5000]).unwrap();
    }
    fs::remove_file(path(4999)).unwrap();
    site.run("sync -f m").ok();
    stream.set_paused(false).unwrap();
    let (gone, units): (Vec<_>, _) =
        drain(&mut stream).into_iter().partition(|unit| unit.id == ids[4999]);
    assert!(gone.len() == 2 && gone.iter().all(|unit| unit.bytes().is_none()));
    let files = assemble(units, 4096);
    assert!((0..4999).all(|index| files[&ids[index as usize]] == fs::read(path(index)).unwrap()));
}

#[test]
fn ranges_are_promoted_and_aborted_and_bad_ones_are_refused() {
    let site = site!();
    let bytes = random_bytes(1, 16 << 20);
    fs::write(site.path("disk"), &bytes).unwrap();
    site.run("lullfs export disk m -o state=state,scrub=off,idle=off,slowdown=0").ok();
    let mut stream = stream(&site);
    for (range, units) in
        [(0..17 << 20, Units::of(4096)), (0..1, Units::of(0)), (0..1, Units::of(512).sample(80.0))]
    {
        let refused = stream.read_range(range, units);
        assert!(matches!(refused, Err(Error::Refused { kind: Refusal::Usage, .. })));
    }
    assert!(
        stream
            .read_file(site.path("disk"), Units::of(512))
            .unwrap_err()
            .to_string()
            .contains("not on")
    );
    let dropped = stream.read_file(site.path("m/disk"), Units::of(4096)).unwrap();
    let id = stream.read_range(777..1_000_777, Units::of(100_000)).unwrap();
    assert!(stream.next_within(Duration::from_millis(300)).unwrap().is_none() && !stream.is_done());
    stream.abort(dropped).unwrap();
    stream.promote_part(id, 200_777..200_778).unwrap();
    assert_eq!(stream.next().unwrap().unwrap().offset, 200_777);
    stream.abort_part(id, 500_776..u64::MAX).unwrap();
    stream.promote(id).unwrap();
    let mut units = drain(&mut stream);
    units.sort_by_key(|unit| unit.offset);
    assert_eq!(units.iter().map(|unit| unit.offset).collect::<Vec<_>>(), [777, 100_777, 300_777]);
    assert!(
        units.iter().all(|unit| unit.bytes().unwrap() == &bytes[unit.offset as usize..][..100_000])
    );
}

#[test]
fn a_client_that_stops_reading_or_dies_costs_the_mount_nothing() {
    let site = site!();
    site.ext4("disk", 256);
    site.mount("disk m -o scrub=off");
    let open = || {
        let mut stream = Client::at(site.path("m")).unwrap().stream()?;
        stream.read_range(0..256 << 20, Units::of(4096)).map(|_| stream)
    };
    let mut idlers: Vec<_> = (0..32).map(|_| open().unwrap()).collect();
    assert!(open().unwrap_err().to_string().contains("32 streams"));
    idlers.truncate(1);
    eventually("their places are free", || open().is_ok());
    site.write_files("m", 1);
    site.run("lullfs scrub start m").ok();
    site.run("lullfs scrub wait m").ok();
    site.run("lullfs umount m").ok();
    let error = idlers[0].find_map(Result::err).unwrap();
    assert!(matches!(error, Error::DaemonGone(_)) && idlers[0].next().is_none(), "{error}");
}

#[test]
fn the_example_estimates_a_mean_from_four_fifths_of_its_records() {
    let site = site!();
    site.ext4("disk", 64);
    site.mount("disk m -o scrub=off");
    let (mount, file) = (Client::at(site.path("m")).unwrap(), site.path("m/records"));
    let truth = example::make_records(&file, 160_000).unwrap();
    let (mean, count) = example::estimate(&mount, &file).unwrap();
    // The standard deviation of the difference is 3.6.
    assert!(count == 128_000 && (mean - truth).abs() < 30.0, "{mean} of {count}, and {truth}");
}
