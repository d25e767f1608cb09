//! The kernel's list of swap areas.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use rustix::event::{PollFd, PollFlags, poll};

use super::device::SysBlock;
use super::mount_table::{Mount, Tag, unescape};

const LIST: &str = "/proc/swaps";
/// How many devices may lie between a swap area and the mount, so that a circle ends.
const DEEPEST: u32 = 8;

pub struct SwapList(File);

impl SwapList {
    /// It fails on a kernel without swap.
    pub fn open() -> io::Result<Self> {
        File::open(LIST).map(Self)
    }

    /// Returns once an area has come or gone since the last call.
    pub fn await_change(&self) {
        let _ = poll(&mut [PollFd::new(&self.0, PollFlags::PRI)], None);
    }
}

/// The areas that the daemon `tag` serves, directly or through loop and mapped devices. It goes by
/// names alone, since the daemon must not touch its own file system.
pub fn areas_on(tag: &Tag) -> Vec<PathBuf> {
    let list = fs::read(LIST).unwrap_or_default();
    let lines = list.split(|byte| *byte == b'\n').skip(1);
    let names = lines.filter_map(|line| line.split(u8::is_ascii_whitespace).next());
    names.map(unescape).filter(|area| area.is_absolute() && rests_on(area, tag, DEEPEST)).collect()
}

fn rests_on(path: &Path, tag: &Tag, depth: u32) -> bool {
    let Some(depth) = depth.checked_sub(1) else { return false };
    if let Some(device) = path.strip_prefix("/dev").ok().and_then(SysBlock::named) {
        let device = device.whole_disk();
        let mut below = device.members().map(|member| member.node()).chain(device.backing_file());
        return below.any(|path| rests_on(&path, tag, depth));
    }
    let mounts = Mount::all().unwrap_or_default().into_iter();
    let holders = mounts.filter(|mount| path.starts_with(&mount.point));
    holders.max_by_key(|mount| mount.point.as_os_str().len()).is_some_and(|mount| {
        mount.tag().as_ref() == Some(tag)
            || (mount.source.starts_with("/dev") && rests_on(&mount.source, tag, depth))
    })
}
