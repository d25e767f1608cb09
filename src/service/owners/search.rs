//! The helper process that searches a file system for the holders of some stretches of its volume.

use std::collections::{BTreeSet, HashSet};
use std::ffi::OsString;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use rustix::fs::{FileType, OFlags};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::claims::{Owner, Owners, Piece, Stretch};
use super::space_map::SpaceMap;
use crate::host::btrfs;
use crate::host::extents::{self, Holds};
use crate::host::gate::{Gate, Root, is_gone};
use crate::host::helper;
use crate::host::lease::{self, Lease, Pacer};
use crate::host::stamp::Stamp;
use crate::host::walk::{Step, Walk};
use crate::text::{cause, shown};

pub const ROLE: &str = "owners";
/// Of a brief: 10,000 ranges, each of which may have had a file with a long name.
const BRIEF_LIMIT: u64 = 256 << 20;
const UNUSED_BY_BTRFS: &str = "in no file that has a name: contents that were overwritten or deleted, and that btrfs has not freed yet";

/// What the daemon asks for, as one line of JSON.
#[derive(Serialize, Deserialize)]
pub struct Brief {
    pub tag: String,
    pub dir: OsString,
    /// Each with how many pieces it had, if it has been searched for before.
    pub stretches: Vec<(Stretch, Option<usize>)>,
    /// Files that held damage before.
    pub likely: BTreeSet<OsString>,
}

#[derive(Serialize, Deserialize)]
pub enum Report {
    Owners(Stretch, Vec<Piece>),
    Lease(lease::Message),
    Done,
}

/// The quick ways first.
enum Stage {
    Likely(Vec<OsString>),
    SpaceMap(SpaceMap, Vec<Stretch>),
    Walk(Walk),
}

struct Search {
    owners: Owners,
    stage: Stage,
    /// The files that hold a piece, so that their other names are left out.
    named: HashSet<u64>,
    failure: Option<String>,
}

/// The helper's whole work.
pub fn run() -> io::Result<()> {
    let ((mut line, _), pacer) = (helper::join()?, Pacer::start());
    line.limit = BRIEF_LIMIT;
    let brief: Brief = line.hear()?;
    let mut gate = Gate::new(brief.tag, brief.dir.into())?;
    let mut search = Search {
        owners: Owners::new(&brief.stretches),
        stage: Stage::Likely(brief.likely.into_iter().collect()),
        named: HashSet::new(),
        failure: None,
    };
    loop {
        let rest = pacer.lease(&mut line, Report::Lease, |lease| search.some(&mut gate, lease))?;
        let rest = rest.unwrap_or_else(|error| Some(unknown(&cause(error))));
        if rest.is_some() || matches!(search.stage, Stage::Walk(_)) {
            let (all, rest) = (rest.is_some(), rest.clone().unwrap_or_else(Owner::looking));
            for (stretch, pieces) in search.owners.news(&rest, all) {
                line.say(&Report::Owners(stretch, pieces))?;
            }
        }
        if rest.is_some() {
            return line.say(&Report::Done);
        }
    }
}

fn unknown(why: &str) -> Owner {
    Owner::Unknown(format!("cannot tell: {why}"))
}

impl Search {
    /// At the end of the search, returns the owner of what has not been claimed.
    fn some(&mut self, gate: &mut Gate, lease: &Lease) -> io::Result<Option<Owner>> {
        let Some(root) = gate.enter()? else {
            return Ok(Some(unknown("the file system is not mounted where lullfs can reach it")));
        };
        let top = root.open("".as_ref(), OFlags::DIRECTORY)?;
        if !extents::has_volume_addresses(&top) && !btrfs::holds(&top) {
            return Ok(Some(unknown(
                "only ext4, XFS and btrfs say where on the disk their files lie",
            )));
        }
        let (point, mut ended) = (gate.point().to_owned(), false);
        while !ended && !lease.is_over() && gate.is_current() {
            match &mut self.stage {
                Stage::Likely(paths) => match paths.pop() {
                    Some(path) => self.examine(&root, &point, path.as_ref()),
                    None => {
                        let map = SpaceMap::of(top.as_fd(), root.device())?;
                        self.stage = Stage::SpaceMap(map, self.owners.unclaimed());
                    }
                },
                Stage::SpaceMap(map, stretches) => match stretches.pop() {
                    Some(stretch) => {
                        for (held, mut owner) in map.owners_of(top.as_fd(), stretch)? {
                            if let Owner::File { point: own, .. } = &mut owner {
                                *own = point.clone().into();
                            }
                            self.owners.claim(held, || owner.clone(), false);
                        }
                    }
                    None if matches!(map, SpaceMap::Btrfs(_)) => {
                        return Ok(Some(Owner::Unknown(UNUSED_BY_BTRFS.into())));
                    }
                    None => {
                        self.examine(&root, &point, "".as_ref());
                        self.stage = Stage::Walk(Walk::new(PathBuf::new()));
                        ended = self.owners.is_complete();
                    }
                },
                Stage::Walk(walk) => match walk.next(&root) {
                    Some(Step::File(path, _) | Step::Folder(path, _)) => {
                        self.examine(&root, &point, &path)
                    }
                    Some(Step::Failed(path, errno)) => self.fail(&point.join(path), errno),
                    Some(Step::Working) => {}
                    None => ended = true,
                },
            }
        }
        if let Stage::Walk(walk) = &mut self.stage {
            walk.rest();
            ended |= self.owners.is_complete();
        }
        Ok(ended.then(|| self.failure.as_deref().map_or(Owner::NoFile, unknown)))
    }

    fn examine(&mut self, root: &Root, point: &Path, path: &Path) {
        let mut look = || {
            // A name may have passed to a device, which opening could disturb.
            let stamp = Stamp::of(root, root.open(path, OFlags::PATH)?)?;
            if !(stamp.is_file() || stamp.kind == FileType::Directory)
                || self.named.contains(&stamp.id)
            {
                return Ok(());
            }
            let file = root.open(path, OFlags::RDONLY)?;
            if !extents::has_volume_addresses(&file) {
                return Ok(());
            }
            let holds_damage = std::cell::Cell::new(false);
            for run in extents::runs(&file, 0..i64::MAX as u64)? {
                let owner = || {
                    holds_damage.set(true);
                    Owner::File { point: point.into(), path: path.into(), offset: run.offset }
                };
                if run.holds != Holds::Unplaced {
                    self.owners.claim(Stretch::at(run.at, run.len), owner, run.shared);
                }
            }
            self.named.extend(holds_damage.get().then_some(stamp.id));
            Ok(())
        };
        if let Err(errno) = look() {
            self.fail(&point.join(path), errno);
        }
    }

    fn fail(&mut self, path: &Path, errno: Errno) {
        if !is_gone(errno) {
            self.failure.get_or_insert_with(|| {
                format!("{} could not be examined: {}", shown(path), cause(errno))
            });
        }
    }
}
