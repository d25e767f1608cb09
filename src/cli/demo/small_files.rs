//! The demo's load: clients that read and rewrite small files, past the page cache.

use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Result, ensure};
use rustix::fs::FallocateFlags;

use super::{DISK, FILE, THINK, WRITE_SHARE};
use crate::drive::Buffer;
use crate::sim::load::exponential;
use crate::units::{Size, Span};

const FILES: u64 = 3500;

fn path(dir: &Path, number: u64) -> PathBuf {
    dir.join(format!("file-{number}"))
}

fn contents(number: u64) -> Buffer {
    Buffer::copy_of(&number.to_le_bytes().repeat(FILE.as_usize() / 8))
}

/// Makes the files, spread over the disk as on one that has long been in use.
pub fn create(dir: &Path) -> Result<()> {
    // Each holds more room than it needs until the others have been placed.
    let room = Size::mib(1).min(DISK.size * (0.9 / FILES as f64));
    for number in 0..FILES {
        let file = File::create(path(dir, number))?;
        rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, room.0)?;
        file.write_all_at(contents(number).as_ref(), 0)?;
    }
    for number in 0..FILES {
        File::options().write(true).open(path(dir, number))?.set_len(FILE.0)?;
    }
    Ok(())
}

/// Brings the names and inodes into memory, so that no run pays for them.
pub fn warm_up(dir: &Path) -> Result<()> {
    (0..FILES).try_for_each(|number| Ok(path(dir, number).metadata().map(drop)?))
}

/// Makes the requests of `seed` while `goes_on` says so for their count. Returns their times.
pub fn client(dir: &Path, seed: u64, goes_on: impl Fn(usize) -> bool) -> Result<Vec<Span>> {
    let (mut random, mut times) = (fastrand::Rng::with_seed(seed), Vec::new());
    let mut read = Buffer::new(FILE);
    while goes_on(times.len()) {
        std::thread::sleep(exponential(&mut random, THINK).to_duration());
        let (number, writes) = (random.u64(..FILES), random.f64() < WRITE_SHARE);
        let (expected, start) = (contents(number), Instant::now());
        let mut options = File::options();
        let file = options
            .read(true)
            .write(writes)
            .custom_flags(libc::O_DIRECT)
            .open(path(dir, number))?;
        if writes {
            file.write_all_at(expected.as_ref(), 0)?;
        } else {
            file.read_exact_at(read.as_mut(), 0)?;
            ensure!(read.as_ref() == expected.as_ref(), "file {number} has the wrong contents");
        }
        times.push(start.elapsed().into());
    }
    Ok(times)
}
