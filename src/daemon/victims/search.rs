//! The helper process that searches a file system for the holders of some stretches of its volume.

use std::collections::{BTreeSet, HashSet};
use std::ffi::OsString;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use rustix::fs::{FileType, OFlags};
use rustix::io::Errno;
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

use super::owners::{Owner, Owners, Piece, Stretch};
use super::space_map;
use crate::scan::extents::{self, Holds};
use crate::scan::gate::{Gate, Root, is_gone};
use crate::scan::stamp::Stamp;
use crate::scan::walk::{Step, Walk};
use crate::text::{cause, shown};
use crate::units::Span;

const ERRAND: Duration = Duration::from_millis(30);
/// Somebody is waiting, so this much of a search goes outside the budget.
const UNPACED: Duration = Duration::from_secs(5);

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
    /// An empty line grants it.
    WantsErrand,
    EndedErrand(Span),
    Done,
}

/// The quick ways first.
enum Stage {
    Likely(Vec<OsString>),
    SpaceMap(Vec<Stretch>),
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
pub fn search() -> ExitCode {
    if serve().is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn tell(report: &Report) -> io::Result<()> {
    writeln!(io::stdout(), "{}", serde_json::to_string(report)?)
}

fn hear() -> io::Result<String> {
    io::stdin().lines().next().unwrap_or(Err(io::ErrorKind::UnexpectedEof.into()))
}

fn processor_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

fn serve() -> io::Result<()> {
    let (brief, began): (Brief, _) = (serde_json::from_str(&hear()?)?, Instant::now());
    let mut gate = Gate::new(brief.tag, brief.dir.into())?;
    let mut search = Search {
        owners: Owners::new(&brief.stretches),
        stage: Stage::Likely(brief.likely.into_iter().collect()),
        named: HashSet::new(),
        failure: None,
    };
    loop {
        let paced = began.elapsed() > UNPACED;
        if paced {
            tell(&Report::WantsErrand)?;
            hear()?;
        }
        let (start, computed) = (Instant::now(), processor_time());
        let rest = search.errand(&mut gate).unwrap_or_else(|error| Some(unknown(&cause(error))));
        if paced {
            tell(&Report::EndedErrand(
                start.elapsed().saturating_sub(processor_time() - computed).into(),
            ))?;
        }
        if rest.is_some() || matches!(search.stage, Stage::Walk(_)) {
            let (all, rest) = (rest.is_some(), rest.clone().unwrap_or_else(Owner::looking));
            for (stretch, pieces) in search.owners.news(&rest, all) {
                tell(&Report::Owners(stretch, pieces))?;
            }
        }
        if rest.is_some() {
            return tell(&Report::Done);
        }
    }
}

fn unknown(why: &str) -> Owner {
    Owner::Unknown(format!("cannot tell: {why}"))
}

impl Search {
    /// At the end of the search, returns the owner of what has not been claimed.
    fn errand(&mut self, gate: &mut Gate) -> io::Result<Option<Owner>> {
        let Some(root) = gate.enter()? else {
            return Ok(Some(unknown("the file system is not mounted where lullfs can reach it")));
        };
        let (top, start) = (root.open("".as_ref(), OFlags::DIRECTORY)?, Instant::now());
        if !extents::has_volume_addresses(&top) {
            return Ok(Some(unknown("only ext4 and XFS say where on the disk their files lie")));
        }
        let (point, mut ended) = (gate.point().to_owned(), false);
        while !ended && start.elapsed() < ERRAND && gate.is_current() {
            match &mut self.stage {
                Stage::Likely(paths) => match paths.pop() {
                    Some(path) => self.examine(&root, &point, path.as_ref()),
                    None => self.stage = Stage::SpaceMap(self.owners.unclaimed()),
                },
                Stage::SpaceMap(stretches) => match stretches.pop() {
                    Some(stretch) => {
                        for (held, owner) in
                            space_map::outside_files(top.as_fd(), root.device(), stretch)
                        {
                            self.owners.claim(held, || owner.clone(), false);
                        }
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
