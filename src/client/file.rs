//! A file that is read through a stream: where its bytes lie, and whether they still do.

use std::fs::{File, Metadata, OpenOptions};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::host::extents;
use crate::protocol::stream::{Content, EXTENTS_PER_REGISTRATION, Placement};

/// A file is mapped in stretches of about this length, each of which is streamed or not as a whole.
const STRETCH: u64 = 1 << 30;

#[derive(Debug)]
pub struct SourceFile {
    path: PathBuf,
    /// Without it, the file is opened afresh for each use.
    held: Option<Arc<File>>,
    identity: (u64, u64),
    version: [i64; 5],
}

/// A whole number of units, with the extents that hold their data unless they must be read the
/// ordinary way.
pub type Stretch = (Range<u64>, Option<Vec<Placement>>);

fn version(file: &Metadata) -> [i64; 5] {
    [file.len() as i64, file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()]
}

/// It neither waits for a pipe nor, where that is allowed, changes the time of access.
pub fn open(path: &Path) -> io::Result<File> {
    let with = |flags| {
        let flags = flags | libc::O_NONBLOCK | libc::O_NOCTTY;
        OpenOptions::new().read(true).custom_flags(flags).open(path)
    };
    with(libc::O_NOATIME).or_else(|_| with(0))
}

fn placements(file: &File, range: Range<u64>) -> Option<Vec<Placement>> {
    let place =
        |run: extents::Run| Placement { at: run.offset, volume: run.at.0, length: run.len.0 };
    Some(extents::readable_runs(file, range)?.into_iter().map(place).collect())
}

/// Writes back what is cached of the first `length` bytes of `file`, and finds them.
pub fn map(file: &File, length: u64, unit: u64) -> Vec<Stretch> {
    if !extents::has_volume_addresses(file) || extents::write_back(file, 0..length).is_err() {
        return vec![(0..length, None)];
    }
    let step = STRETCH / unit * unit;
    let starts = (0..length.div_ceil(step)).rev().map(|index| index * step);
    let mut waiting: Vec<_> = starts.map(|start| start..length.min(start + step)).collect();
    let mut stretches = Vec::new();
    while let Some(range) = waiting.pop() {
        let found = placements(file, range.clone());
        let middle = range.start + (range.end - range.start).div_ceil(unit) / 2 * unit;
        match found.as_ref().is_some_and(|found| found.len() > EXTENTS_PER_REGISTRATION) {
            true if middle > range.start => {
                waiting.extend([middle..range.end, range.start..middle])
            }
            true => stretches.push((range, None)),
            false => stretches.push((range, found)),
        }
    }
    stretches
}

impl SourceFile {
    pub fn new(path: PathBuf, metadata: &Metadata, held: Option<File>) -> Self {
        let identity = (metadata.dev(), metadata.ino());
        Self { path, held: held.map(Arc::new), identity, version: version(metadata) }
    }

    pub fn is_held(&self) -> bool {
        self.held.is_some()
    }

    /// The file, and whether it is as it was. None if its name now leads elsewhere.
    fn reach(&self) -> Option<(Arc<File>, bool)> {
        let file = self.held.clone().or_else(|| open(&self.path).ok().map(Arc::new))?;
        let now = file.metadata().ok().filter(|now| (now.dev(), now.ino()) == self.identity)?;
        Some((file, version(&now) == self.version))
    }

    pub fn is_unchanged(&self) -> bool {
        self.reach().is_some_and(|(_, is_unchanged)| is_unchanged)
    }

    /// Whether `range` is unchanged and still lies where `extents` say. Defragmenting moves a
    /// file's blocks without changing its times.
    pub fn still_lies_in(&self, range: &Range<u64>, extents: &[Placement]) -> bool {
        let first = extents.partition_point(|extent| extent.own().end <= range.start);
        let parts = extents[first..].iter().map(|extent| extent.clipped(range));
        let found =
            self.reach().and_then(|(file, same)| placements(&file, range.clone()).filter(|_| same));
        found.is_some_and(|found| parts.take_while(|part| part.length > 0).eq(found))
    }

    /// An ordinary read, which comes short if the file has shrunk.
    pub fn read(&self, range: Range<u64>) -> Content {
        let (mut data, mut filled) = (vec![0; (range.end - range.start) as usize], 0);
        let lost = Content::Unreadable(data.len() as u64);
        let Some((file, _)) = self.reach() else { return lost };
        while filled < data.len() {
            match file.read_at(&mut data[filled..], range.start + filled as u64) {
                Ok(0) => data.truncate(filled),
                Ok(length) => filled += length,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(_) => return lost,
            }
        }
        Content::Data(data.into())
    }
}
