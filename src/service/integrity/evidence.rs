//! The helper process that walks a file system for the files that hold some blocks of its volume,
//! and says what is known of each: its times, or on btrfs whether its own checksums fail.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::fs::{AtFlags, OFlags, StatxFlags, StatxTimestamp, ioctl_getflags, statx};
use rustix::io::{Errno, pread};
use serde::{Deserialize, Serialize};

use crate::drive::Buffer;
use crate::host::btrfs::ChunkMap;
use crate::host::extents::{self, Holds, Run};
use crate::host::gate::{Gate, Root, is_gone};
use crate::host::helper::{self, Line};
use crate::host::lease::{self, Lease, Pacer};
use crate::host::walk::{Step, Walk};
use crate::text::{Name, cause, shown};
use crate::units::{
    BLOCK, Block, BlockRange, BlockSet, DeviceOffset, Extent, Size, Span, Time, VolumeOffset,
};
use crate::volume::checksums::{Evidence, FileTimes};

pub const ROLE: &str = "evidence";
/// The daemon runs before its file system is mounted, and a large journal takes a while to replay.
const MOUNT_TIMEOUT: Duration = Duration::from_secs(20);
/// A folder that is renamed during a walk may be missed, so there is then another, up to this many.
const WALKS: usize = 3;
/// btrfs keeps no checksums of a file with this flag, and compresses this much at a time.
const NO_COPY_ON_WRITE: u32 = 0x80_0000;
const COMPRESSED_EXTENT: Size = Size::kib(128);
const READ_AT_ONCE: u64 = 256;

/// The set of blocks follows it.
#[derive(Serialize, Deserialize)]
pub struct Brief {
    pub tag: String,
    pub dir: Name,
    /// Files that were edited after this are left out.
    pub changed_after: Time,
}

#[derive(Serialize, Deserialize)]
pub enum Report {
    /// As a `FileRun`.
    Run(VolumeOffset, Size, Evidence, bool),
    Lease(lease::Message),
    /// With why some file may have been missed.
    Done(Option<String>),
}

/// Bytes of a btrfs file that are yet to be read through its checksums.
struct Trial {
    path: PathBuf,
    offset: u64,
    len: Size,
    /// Where they are on the disk: exactly, unless they are compressed.
    place: Extent,
    is_compressed: bool,
}

struct Search {
    blocks: BlockSet,
    changed_after: Time,
    walk: Walk,
    began: Instant,
    walks: usize,
    /// Whether a folder has changed since this walk began.
    is_unsettled: bool,
    /// Only on btrfs.
    chunks: Option<ChunkMap>,
    trials: Vec<Trial>,
    reports: Vec<Report>,
    failure: Option<String>,
}

pub fn run() -> io::Result<()> {
    let (mut line, _) = helper::join()?;
    let Brief { tag, dir, changed_after } = line.hear()?;
    let blocks = BlockSet::read_from(&mut line.reader, BlockRange::new(Block(0), Block(1 << 48)))?;
    let (walk, began) = (Walk::new(PathBuf::new()), Instant::now());
    let (chunks, trials, reports, failure) = Default::default();
    let mut search = Search {
        blocks,
        changed_after,
        walk,
        began,
        walks: 1,
        is_unsettled: false,
        chunks,
        trials,
        reports,
        failure,
    };
    let result = search.all(&mut Gate::new(tag, dir.0)?, &mut line);
    line.say(&Report::Done(result.err().map(cause).or(search.failure)))
}

fn times_of(file: impl AsFd) -> Result<FileTimes, Errno> {
    let found = statx(file, c"", AtFlags::EMPTY_PATH, StatxFlags::BASIC_STATS | StatxFlags::BTIME)?;
    let time = |at: StatxTimestamp| {
        Time(0) + Span::secs(at.tv_sec.clamp(0, 1 << 32)) + Span(at.tv_nsec.into())
    };
    let born = (found.stx_mask & StatxFlags::BTIME.bits() != 0).then(|| time(found.stx_btime));
    Ok(FileTimes { born, modified: time(found.stx_mtime), changed: time(found.stx_ctime) })
}

/// The kernel writes one without touching its times.
fn is_swap_file(file: &OwnedFd) -> bool {
    let (mut magic, page) = ([0; 10], rustix::param::page_size() as u64);
    pread(file, &mut magic, page - 10).is_ok() && magic == *b"SWAPSPACE2"
}

impl Search {
    fn all(&mut self, gate: &mut Gate, line: &mut Line) -> io::Result<()> {
        let (pacer, mut seen) = (Pacer::start(), Instant::now());
        loop {
            let has_ended = pacer.lease(line, Report::Lease, |lease| {
                gate.enter()?.map(|root| self.some(&root, gate, lease)).transpose()
            })??;
            self.reports.drain(..).try_for_each(|report| line.say(&report))?;
            match has_ended {
                Some(true) => return Ok(()),
                Some(false) => seen = Instant::now(),
                None if seen.elapsed() < MOUNT_TIMEOUT => {
                    std::thread::sleep(Duration::from_millis(50))
                }
                None => {
                    return Err(io::Error::other(
                        "the file system is not mounted where lullfs can reach it",
                    ));
                }
            }
        }
    }

    /// Returns whether that was all.
    fn some(&mut self, root: &Root, gate: &mut Gate, lease: &Lease) -> io::Result<bool> {
        let top = root.open("".as_ref(), OFlags::DIRECTORY)?;
        if self.chunks.is_none() && !extents::has_volume_addresses(&top) {
            let unknown = "only ext4, XFS and btrfs say where on the disk their files lie";
            self.chunks = Some(ChunkMap::of(&top)?.ok_or(io::Error::other(unknown))?);
        }
        while !lease.is_over() && gate.is_current() {
            let (path, result) = match self.trials.pop() {
                Some(trial) => (trial.path.clone(), self.try_reading(root, trial)),
                None => match self.walk.next(root) {
                    Some(Step::File(path, _)) => (path.clone(), self.examine(root, &path)),
                    Some(Step::Failed(path, errno)) => (path, Err(errno)),
                    Some(Step::Folder(_, stamp)) => {
                        self.is_unsettled |=
                            stamp.age().is_none_or(|age| age < self.began.elapsed());
                        continue;
                    }
                    Some(Step::Working) => continue,
                    None if self.walks < WALKS && self.is_unsettled => {
                        (self.walk, self.began) = (Walk::new(PathBuf::new()), Instant::now());
                        (self.walks, self.is_unsettled) = (self.walks + 1, false);
                        continue;
                    }
                    None => return Ok(true),
                },
            };
            if let Some(errno) = result.err().filter(|errno| !is_gone(*errno)) {
                let path = shown(gate.point().join(path));
                self.failure.get_or_insert(format!("{path}: {}", cause(errno)));
            }
        }
        self.walk.rest();
        Ok(false)
    }

    fn examine(&mut self, root: &Root, path: &Path) -> Result<(), Errno> {
        // A name may have passed to a device, which opening could disturb.
        let place = root.open(path, OFlags::PATH)?;
        let (times, stamp) = (times_of(&place)?, crate::host::stamp::Stamp::of(root, &place)?);
        if !stamp.is_file() || times.is_edited_after(self.changed_after) {
            return Ok(());
        }
        let file = root.open(path, OFlags::RDONLY)?;
        if self.chunks.is_none() && !extents::has_volume_addresses(&file) {
            return Ok(());
        }
        let has_checksums =
            self.chunks.is_some() && ioctl_getflags(&file)?.bits() & NO_COPY_ON_WRITE == 0;
        let runs = extents::runs(&file, 0..i64::MAX as u64)?;
        for run in runs.iter().filter(|run| matches!(run.holds, Holds::Data | Holds::Encoded)) {
            for (offset, place) in self.places_of(run) {
                if !self.blocks.overlaps(place.touched_blocks()) {
                } else if has_checksums {
                    self.add_trials(path, run, offset, place);
                } else if !is_swap_file(&file) {
                    let (start, evidence) = (VolumeOffset(place.start.0), Evidence::Times(times));
                    self.reports.push(Report::Run(
                        start,
                        place.len,
                        evidence,
                        runs.len() == 1 && !run.shared,
                    ));
                }
            }
        }
        Ok(())
    }

    /// Each with its offset in the file.
    fn places_of(&self, run: &Run) -> Vec<(u64, Extent)> {
        let Some(chunks) = &self.chunks else {
            return vec![(run.offset, Extent::new(DeviceOffset(run.at.0), run.len))];
        };
        let len = if run.holds == Holds::Data { run.len } else { COMPRESSED_EXTENT };
        chunks
            .places_of(run.at.0, len)
            .map(|(skipped, place)| (run.offset + skipped.0, place))
            .collect()
    }

    fn add_trials(&mut self, path: &Path, run: &Run, offset: u64, place: Extent) {
        let trial = |offset, len, place| Trial {
            path: path.into(),
            offset,
            len,
            place,
            is_compressed: run.holds != Holds::Data,
        };
        if run.holds != Holds::Data {
            return self.trials.push(trial(run.offset, run.len.min(COMPRESSED_EXTENT), place));
        }
        for differing in self.blocks.runs_in(place.whole_blocks()) {
            for first in differing.blocks().step_by(READ_AT_ONCE as usize) {
                let part = BlockRange::at(first, READ_AT_ONCE).intersect(differing).extent();
                self.trials.push(trial(offset + (part.start - place.start).0, part.len, part));
            }
        }
    }

    fn try_reading(&mut self, root: &Root, trial: Trial) -> Result<(), Errno> {
        let file = root.open(&trial.path, OFlags::RDONLY | OFlags::DIRECT)?;
        let mut buffer = Buffer::new(Size(trial.len.0.next_multiple_of(BLOCK.0)));
        let Err(errno) = pread(file, buffer.as_mut(), trial.offset) else { return Ok(()) };
        let Trial { path, offset, len, place, is_compressed } = trial;
        if errno != Errno::IO {
            return Err(errno);
        } else if is_compressed || len <= BLOCK {
            // The length of a compressed extent on the disk is not known.
            let evidence = if is_compressed { Evidence::None } else { Evidence::Corrupt };
            self.reports.push(Report::Run(VolumeOffset(place.start.0), place.len, evidence, false));
        } else {
            self.trials.extend(place.whole_blocks().blocks().map(|block| {
                let (single, path) = (BlockRange::at(block, 1).extent(), path.clone());
                Trial {
                    path,
                    offset: offset + (single.start - place.start).0,
                    len: BLOCK,
                    place: single,
                    is_compressed,
                }
            }));
        }
        Ok(())
    }
}
