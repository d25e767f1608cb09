//! Held writes, against a byte array, with power cuts, killed daemons and a device that fails.

use std::collections::HashMap;

use lullfs::drive::Operation;
use lullfs::sched::{Event, Work};
use lullfs::sim::{Destage, load};
use lullfs::task::Control;
use lullfs::units::{Block, DeviceOffset, Extent};
use rustix::io::Errno;

use super::*;

const SIZE: Size = Size::gib(4);
const SECTOR: u64 = 512;

fn nearline() -> DiskSpec {
    DiskSpec::nearline(DeviceShape { size: SIZE, sector: Size(SECTOR) })
}

fn held(rig: &Rig) -> Option<u64> {
    rig.engine.status(rig.now).foreground.write_buffer_bytes
}

/// A rig that has seen enough of its drive to hold writes, if it ever will.
fn warmed(spec: DiskSpec, policy: Policy, seed: u64) -> Rig {
    let mut rig = Rig::new(spec, scrubbing(policy), true, seed);
    rig.run_for(&mut load::busy(Time(0), SIZE, seed), Span::secs(2));
    rig.call(Request::Flush).unwrap();
    rig.disk.media = Media::memory();
    rig
}

fn on_disk(rig: &mut Rig, offset: u64, len: u64) -> Vec<u8> {
    let extent = Extent::new(DeviceOffset(offset), Size(len));
    rig.disk.media.apply(&Operation::Read(extent)).unwrap().to_vec()
}

/// Each sector is filled with the number of its write.
fn numbers(data: &[u8]) -> impl Iterator<Item = u32> {
    data.chunks(SECTOR as usize).map(|sector| u32::from_le_bytes(sector[..4].try_into().unwrap()))
}

#[derive(Clone, Default)]
struct History {
    /// The answered writes to a sector from the last that was flushed on, and any that is under way.
    answered: Vec<u32>,
    under_way: Option<u32>,
}

enum Sent {
    Read(std::ops::Range<u64>),
    Write(std::ops::Range<u64>, u32),
    /// With what had been answered.
    Flush(Vec<(u64, u32)>),
}

/// Returns whether writes were in the buffer at the cut.
fn cut_power_at_random(seed: u64) -> bool {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut spec = nearline();
    spec.firmware.destage = Destage::ALL[seed as usize % 3];
    let policy = Policy {
        write_buffer: Size::kib([128, 1024, 16_384][random.usize(..3)]),
        ..Policy::default()
    };
    // The task's reads are checked too. It wants only the places that are written.
    let mut rig = warmed(spec, policy, seed);
    rig.control_scrub(Control::Cancel);
    let places: Vec<u64> = (0..40).map(|_| random.u64(..SIZE.blocks() - 64) * 8).collect();
    let reader = recorder::open(&mut rig, Work::Endless);
    let mut sectors: HashMap<u64, History> = HashMap::new();
    let mut outstanding = HashMap::new();
    let latest = |sectors: &HashMap<u64, History>, sector| {
        sectors.get(&sector).and_then(|own| own.answered.last().copied()).unwrap_or(0)
    };
    for number in 1..random.u32(300..1500) {
        let place = places[random.usize(..places.len())];
        rig.engine.scheduler.tasks.read(reader, lullfs::units::BlockRange::at(Block(place / 8), 8));
        let (kind, start) = (random.u8(..100), place + random.u64(..48));
        let start = if kind >= 60 { random.u64(..SIZE.0 / SECTOR - 32) } else { start };
        let range = start..start + random.u64(1..24);
        let (offset, len) = (VolumeOffset(start * SECTOR), Size((range.end - start) * SECTOR));
        let clashes = |sent: &Sent| matches!(sent, Sent::Read(other) | Sent::Write(other, _) if other.start < range.end && start < other.end);
        if !outstanding.values().any(clashes) {
            let (request, sent) = match kind {
                0 => (
                    Request::Flush,
                    Sent::Flush(sectors.keys().map(|own| (*own, latest(&sectors, *own))).collect()),
                ),
                1..3 => (Request::Zero { offset, len }, Sent::Write(range, 0)),
                3..40 => (
                    write(offset.0, number.to_le_bytes().repeat(len.as_usize() / 4)),
                    Sent::Write(range, number),
                ),
                _ => (Request::Read { offset, len }, Sent::Read(range)),
            };
            if let Sent::Write(range, number) = &sent {
                range.clone().for_each(|sector| {
                    sectors
                        .entry(sector)
                        .or_insert(History { answered: vec![0], under_way: None })
                        .under_way = Some(*number)
                });
            }
            outstanding.insert(rig.submit(request), sent);
        }
        loop {
            rig.step(Some(rig.now + Span::millis(1)));
            for event in recorder::events(&mut rig) {
                let Event::Delivered { blocks, data, .. } = event else { continue };
                for (sector, found) in (blocks.start.0 * 8..).zip(numbers(&data)) {
                    let is_new =
                        sectors.get(&sector).is_some_and(|own| own.under_way == Some(found));
                    assert!(
                        is_new || found == latest(&sectors, sector),
                        "seed {seed}: a task got stale data"
                    );
                }
            }
            while let Some((id, outcome)) = rig.poll_reply() {
                match (outstanding.remove(&id).unwrap(), outcome.unwrap()) {
                    (Sent::Read(range), data) => {
                        assert!(
                            numbers(&data).eq(range.map(|sector| latest(&sectors, sector))),
                            "seed {seed}: a stale read"
                        );
                    }
                    (Sent::Write(range, number), _) => range.for_each(|sector| {
                        let history = sectors.get_mut(&sector).unwrap();
                        history.answered.push(number);
                        history.under_way = None;
                    }),
                    (Sent::Flush(covered), _) => {
                        covered.into_iter().for_each(|(sector, number)| {
                            let answered = &mut sectors.get_mut(&sector).unwrap().answered;
                            answered.drain(
                                ..answered.iter().position(|own| *own == number).unwrap_or(0),
                            );
                        })
                    }
                }
            }
            if outstanding.len() < 5 {
                break;
            }
        }
    }
    // The engine is simply not run again, as when the daemon is killed.
    if random.bool() {
        rig.disk.cut_power(rig.now);
    }
    for (sector, history) in &sectors {
        let found = numbers(&on_disk(&mut rig, sector * SECTOR, SECTOR)).next().unwrap();
        let is_allowed = history.answered.contains(&found) || history.under_way == Some(found);
        assert!(is_allowed, "seed {seed}: sector {sector} lost a flushed write");
    }
    held(&rig) > Some(0)
}

#[test]
fn reads_see_the_latest_write_and_a_power_cut_loses_nothing_that_was_flushed() {
    let cuts = std::env::var("LULLFS_POWER_CUTS").map_or(60, |count| count.parse().unwrap());
    let with_held_writes = (0..cuts).filter(|seed| cut_power_at_random(*seed)).count();
    assert!(with_held_writes as u64 > cuts / 3, "only {with_held_writes} cuts met held writes");
}

/// Writes 4 KiB of `byte` behind a read, so that the disk is not idle. Returns whether it was held.
fn write_behind_a_read(rig: &mut Rig, offset: u64, byte: u8) -> bool {
    rig.submit(read(3 << 30, 4096));
    rig.submit(write(offset, vec![byte; 4096]));
    let was_held = held(rig) > Some(0);
    while rig.poll_reply().is_none() {
        rig.step(None);
    }
    was_held
}

fn settle(rig: &mut Rig) {
    rig.rest(Span::millis(200));
    while rig.poll_reply().is_some() {}
}

#[test]
fn a_failed_write_back_fails_the_next_flush_and_is_tried_again() {
    let mut rig = warmed(nearline(), Policy::default(), 1);
    assert!(write_behind_a_read(&mut rig, 4096, 7));
    rig.disk.fail_all(Some(Errno::NOSPC));
    settle(&mut rig);
    rig.disk.fail_all(None);
    assert_eq!(rig.call(read(4096, 4096)).unwrap(), vec![7; 4096]);
    assert_eq!(on_disk(&mut rig, 4096, 4096), vec![0; 4096]);
    // A later write to a part of it must not be undone by the retry.
    rig.call(write(4096, vec![8; 512])).unwrap();
    assert_eq!(rig.call(Request::Flush), Err(Errno::NOSPC));
    rig.call(Request::Flush).unwrap();
    assert_eq!(on_disk(&mut rig, 4096, 4096), [vec![8; 512], vec![7; 3584]].concat());
}

#[test]
fn an_unmount_writes_all_that_is_held() {
    let mut rig = warmed(nearline(), Policy::default(), 1);
    assert!(write_behind_a_read(&mut rig, 4096, 7));
    rig.unmount();
    assert_eq!(on_disk(&mut rig, 4096, 4096), vec![7; 4096]);
}

#[test]
fn no_write_is_held_unless_the_drive_caches_writes_and_gaps_are_being_filled() {
    let usual = Policy::default();
    let write_through = DiskSpec { write_cache: Size::ZERO, ..nearline() };
    let mut paused = warmed(nearline(), usual, 1);
    paused.control_scrub(Control::Pause);
    // It answers as quickly as a cache does, but says that it needs no flush.
    let (spec, saved) = (nearline(), Saved::default());
    let engine = Engine::new(
        Time(0),
        spec.shape,
        Settings::default(),
        Some(Profile::of_simulated(&spec)),
        saved,
    );
    let mut battery_backed = Rig::of(engine, SimDisk::new(write_through.clone(), Media::Blank, 1));
    battery_backed.disk.spec = spec;
    battery_backed.run_for(&mut load::busy(Time(0), SIZE, 1), Span::secs(2));
    for mut rig in [
        warmed(write_through, usual, 1),
        warmed(nearline(), Policy { write_buffer: Size::ZERO, ..usual }, 1),
        warmed(nearline(), Policy { gaps: false, ..usual }, 1),
        paused,
        battery_backed,
    ] {
        settle(&mut rig);
        assert!(!write_behind_a_read(&mut rig, 4096, 7));
    }
}

#[test]
fn gaps_are_filled_at_no_more_than_the_slowdown_under_each_policy_of_the_drive() {
    for destage in Destage::ALL {
        let mut spec = DiskSpec::nearline(DeviceShape { size: Size::gib(1), sector: Size(SECTOR) });
        spec.firmware.destage = destage;
        let busy = || load::busy(Time(0), Size::gib(1), 7);
        let mut rig = Rig::new(spec.clone(), Settings::default(), true, 7);
        let with = rig.run_pass(&mut busy(), HOUR);
        let bare = lullfs::sim::BareDisk::new(spec, 7).run(&mut busy(), with.requests);
        let rate = (1u64 << 30) as f64 / with.elapsed.as_secs_f64();
        assert!(
            rate > 18e6 && with.slowdown_against(&bare) < 0.05,
            "{destage:?}: {rate}, {with:?}, {bare:?}"
        );
    }
}
