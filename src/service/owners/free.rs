//! The helper process that asks a file system which of some blocks are free, for good.

use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{OFlags, StatVfsMountFlags, fstatvfs, syncfs};

use super::claims::{Owner, Stretch};
use super::space_map::SpaceMap;
use crate::host::gate::Gate;
use crate::host::helper;
use crate::service::site::Site;
use crate::text::{Name, cause};
use crate::units::{BlockRange, BlockSet, DeviceOffset, Extent, VolumeOffset};

pub const ROLE: &str = "free space";
/// How many runs are asked about at once.
const RUN_LIMIT: usize = 50_000;

/// The daemon's tag, where it was mounted, and blocks of its volume.
type Brief = (String, Name, Vec<BlockRange>);
type Report = Result<Vec<BlockRange>, String>;

/// Those of the volume's `blocks` that were free at some moment of this call, and that no crash can
/// give back to a file. It gives up once `goes_on` says no.
pub fn free_among(
    site: &Site,
    blocks: &BlockSet,
    goes_on: impl Fn() -> bool,
) -> io::Result<BlockSet> {
    let brief: Brief =
        (site.tag.to_string(), Name(site.dir.clone()), blocks.runs().take(RUN_LIMIT).collect());
    let (mut child, mut line) = helper::start(helper::command(ROLE), &[])?;
    let report = line.say(&brief).and_then(|()| {
        let second = Timespec { tv_sec: 1, tv_nsec: 0 };
        while poll(&mut [PollFd::new(line.socket(), PollFlags::IN)], Some(&second)) != Ok(1) {
            if !goes_on() {
                return Err(io::ErrorKind::Interrupted.into());
            }
        }
        line.hear::<Report>()?.map_err(io::Error::other)
    });
    // It may be waiting for a disk that has hung.
    std::thread::Builder::new().spawn(move || helper::end(&mut child, Duration::ZERO))?;
    report.map(BlockSet::from_iter)
}

/// The helper's whole work.
pub fn run() -> io::Result<()> {
    let (mut line, _) = helper::join()?;
    let (tag, dir, blocks): Brief = line.hear()?;
    let report: Report = look(&mut Gate::new(tag, dir.0)?, &blocks).map_err(cause);
    line.say(&report)
}

fn look(gate: &mut Gate, blocks: &[BlockRange]) -> io::Result<Vec<BlockRange>> {
    let hidden = || io::Error::other("the file system is not mounted where lullfs can reach it");
    let root = gate.enter()?.ok_or_else(hidden)?;
    let top = root.open("".as_ref(), OFlags::DIRECTORY)?;
    // Its journal may not have been replayed, and may give these blocks to files.
    if fstatvfs(&top)?.f_flag.contains(StatVfsMountFlags::RDONLY) {
        return Err(io::Error::other("the file system is mounted read-only"));
    }
    // The first sync brings the map of free space up to date, and the second makes it durable.
    syncfs(&top)?;
    let (map, mut free) = (SpaceMap::of(top.as_fd(), root.device())?, Vec::new());
    for run in blocks {
        let stretch = Stretch::at(VolumeOffset(run.start.offset().0), run.extent().len);
        for (held, owner) in map.owners_of(top.as_fd(), stretch)? {
            let held = Extent::new(DeviceOffset(held.start.0), held.len()).whole_blocks();
            free.extend((owner == Owner::Free).then(|| held.intersect(*run)));
        }
    }
    syncfs(&top)?;
    Ok(free)
}
