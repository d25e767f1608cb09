//! The log volume against a plain byte array, through the engine.
//!
//! `LULLFS_CRASHES` sets the number of power cuts, and `LULLFS_SEED` the first seed.

mod bed;
mod campaign;
mod damage;
mod disk;
mod ends;
mod gaps;
mod recovery;

use bed::{Bed, Geometry};
use disk::BLOCK;
use lullfs::engine::Notice;
use lullfs::volume::log::{self, LogError, Superblock};
use rustix::io::Errno;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}

/// Names the seed if the test fails.
struct Seed(u64);

impl Drop for Seed {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the seed was {}", self.0);
        }
    }
}

fn each_seed(count: u64, mut test: impl FnMut(Bed)) {
    for seed in (setting("LULLFS_SEED", 1)..).take(count as usize).map(Seed) {
        test(full(seed.0));
    }
}

fn full(seed: u64) -> Bed {
    Bed::full(seed, Geometry::Tiny)
}

#[test]
fn power_cuts_lose_nothing_that_was_flushed() {
    let (mut cuts, mut cleaning, mut recovering) = (0, 0, 0);
    each_seed(setting("LULLFS_CRASHES", 1000).div_ceil(20), |mut bed| {
        for _ in 0..20 {
            bed.disk.fuse = bed.random.u64(..60);
            while let Ok(()) = bed.churn().inspect_err(|errno| assert_eq!(*errno, Errno::IO)) {}
            cleaning += u64::from(bed.log().counts().moved().0 > 0);
            bed.disk.fuse = u64::MAX;
            bed.kill();
            // Only the daemon may have died, or the power may go again while it recovers.
            while bed.random.u8(..3) == 0 {
                if bed.random.bool() {
                    bed.disk.lose_power(&mut bed.random);
                }
                bed.disk.fuse = bed.random.u64(..14);
                if bed
                    .mount()
                    .inspect_err(|error| assert_eq!(*error, LogError::Device(Errno::IO)))
                    .is_ok()
                {
                    (0..14).for_each(|_| bed.step());
                }
                bed.kill();
                (bed.disk.fuse, recovering) = (u64::MAX, recovering + 1);
            }
            bed.disk.lose_power(&mut bed.random);
            cuts += 1;
            if cuts % 4 == 0 {
                assert_eq!(bed.check(), Ok(vec![]));
            }
            bed.mount().unwrap();
            bed.verify();
        }
    });
    println!("{cuts} cuts, {cleaning} with the cleaner at work, and {recovering} more in recovery");
    assert!(cleaning > cuts / 5 && recovering > cuts / 5);
}

#[test]
fn full_volume_is_overwritten_five_times_over() {
    each_seed(20, |mut bed| {
        let blocks = bed.model.len() / BLOCK;
        bed.write(0, bed.model.len()).unwrap();
        for _ in 0..5 * blocks {
            let at = bed.random.usize(..blocks) * BLOCK;
            bed.write(at, BLOCK).unwrap();
            if at.is_multiple_of(3) {
                bed.flush().unwrap();
            }
        }
        bed.flush().unwrap();
        bed.unmount();
        assert_eq!(bed.check(), Ok(vec![]));
        bed.mount().unwrap();
        bed.verify();
    });
}

#[test]
fn scrub_raises_no_false_alarm_while_segments_are_reused() {
    each_seed(30, |mut bed| {
        (0..3).for_each(|_| bed.scrub(true));
        assert_eq!(bed.engine.damage(), vec![]);
    });
}

#[test]
fn any_one_lost_block_costs_nothing() {
    let mut bed = full(3);
    bed.unmount();
    let (disk, model) = (bed.disk.clone(), bed.model.clone());
    for (at, unreadable) in
        (0..disk.live.len()).step_by(BLOCK).flat_map(|at| [(at, false), (at, true)])
    {
        bed.disk = disk.clone();
        bed.disk.live[at..][..BLOCK].fill(0xa5);
        bed.disk.unreadable.extend(unreadable.then_some(at / BLOCK));
        assert!(bed.check().unwrap().iter().all(|fault| fault.is_repairable()));
        bed.mount().unwrap();
        assert!(bed.read(0, model.len()).unwrap() == model, "at {at}");
        bed.kill();
    }
}

#[test]
fn mangled_images_give_errors_and_never_wrong_bytes() {
    each_seed(150, |mut bed| {
        bed.unmount();
        for _ in 0..bed.random.usize(1..150) {
            let at = bed.random.usize(..340) * BLOCK + bed.random.usize(..100);
            bed.disk.live[at] ^= bed.random.u8(1..);
        }
        let _ = bed.check();
        if bed.mount().is_ok() {
            bed.scrub(false);
            for _ in 0..300 {
                let at = bed.random.usize(..bed.model.len() / BLOCK) * BLOCK;
                let old = bed.model[at..][..BLOCK].to_vec();
                assert!(bed.read(at, BLOCK).ok().is_none_or(|found| found == old));
                if bed.write(at, BLOCK).is_err() {
                    bed.model[at..][..BLOCK].copy_from_slice(&old);
                }
            }
        }
    });
}

#[test]
fn truncated_newer_and_absurd_volumes_are_refused() {
    let mut bed = full(1);
    let (disk, proper) = (bed.disk.clone(), bed.layout.superblock);
    bed.disk.live.truncate(300 * BLOCK);
    assert_eq!(bed.mount(), Err(LogError::Truncated(340 * BLOCK as u64)));
    bed.disk = disk.clone();
    bed.disk.live[8] = 2;
    let sum = twox_hash::XxHash3_64::oneshot(&bed.disk.live[..BLOCK - 4]) as u32;
    bed.disk.live[BLOCK - 4..BLOCK].copy_from_slice(&sum.to_le_bytes());
    assert_eq!((bed.mount(), bed.disk.fuse), (Err(LogError::Newer(2)), disk.fuse));
    let last = bed.disk.live.len() - BLOCK;
    [8, last + 8].into_iter().for_each(|at| bed.disk.live[at] = 3);
    assert_eq!(bed.mount(), Err(LogError::Newer(3)));
    for number in [0, 1 << 40, u64::MAX] {
        let absurd = [
            Superblock { device_blocks: number, ..proper },
            Superblock { volume_blocks: number, ..proper },
            Superblock { segment_blocks: number, ..proper },
            Superblock { page_entries: number, ..proper },
            Superblock { overlay_capacity: number, ..proper },
        ];
        for superblock in absurd {
            bed.disk.live[..BLOCK].copy_from_slice(&superblock.encode());
            assert_eq!(bed.mount(), Err(LogError::Damaged("superblock")));
        }
    }
}

#[test]
fn earlier_format_is_never_replayed() {
    let mut bed = Bed::new(1, Geometry::Tiny);
    bed.write(0, 3 * BLOCK).and_then(|_| bed.flush()).unwrap();
    bed.kill();
    let superblock = Superblock { id: 99, ..bed.layout.superblock };
    log::format(&mut |command| bed.disk.perform(command), superblock).unwrap();
    bed.expect(vec![0; bed.model.len()]);
    for _ in 0..2 {
        bed.mount().unwrap();
        bed.unmount();
        bed.verify();
    }
}

#[test]
fn failed_write_refuses_later_ones_and_reads_go_on() {
    let mut bed = full(2);
    bed.disk.fuse = 0;
    assert_eq!(bed.write(0, BLOCK).and_then(|_| bed.flush()), Err(Errno::IO));
    assert_eq!(bed.notices, [Notice::DeviceFailing(Errno::IO)]);
    bed.disk.fuse = u64::MAX;
    assert_eq!([bed.write(0, BLOCK), bed.flush()], [Err(Errno::IO), Err(Errno::IO)]);
    bed.verify();
}

#[test]
fn failure_of_any_flush_of_its_own_is_reported_and_fails_the_next_foreground_flush() {
    for flushes in 0.. {
        let mut bed = Bed::full(2, Geometry::Small);
        bed.rest();
        bed.disk.wipe(0);
        bed.disk.failing_flush = Some(flushes);
        // Checkpoints, the parity of open segments and a repair all flush, and nothing else does.
        for round in 0..100 {
            let _ = bed.write(round * 7 * BLOCK % bed.model.len(), BLOCK);
        }
        bed.rest();
        bed.scrub(false);
        bed.rest();
        if bed.disk.failing_flush.is_some() {
            assert!(flushes > 6 && bed.disk.block(0).starts_with(b"lullfsLG"), "{flushes}");
            return;
        }
        assert_eq!(bed.flush(), Err(Errno::IO), "after {flushes}");
        assert!(bed.notices.contains(&Notice::DeviceFailing(Errno::IO)), "after {flushes}");
    }
}
