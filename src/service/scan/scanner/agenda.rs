//! Finds the files that need scanning: by walks, and by looks at the names that have changed.

use std::collections::{HashMap, VecDeque};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::fs::{FileType, OFlags};
use rustix::io::Errno;

use super::Scanner;
use super::backlog::{Backlog, Candidate};
use super::changes::Change;
use crate::host::gate::{Root, is_gone};
use crate::host::quarantine::{self, Quarantine};
use crate::host::stamp::Stamp;
use crate::host::walk::{DEPTH_LIMIT, Step, Walk};
use crate::service::scan::listing::{Entry, Obstacle, Trouble};
use crate::text::cause;
use crate::units::Size;

/// How many names may wait in each way, and how many moved folders. A sweep makes up for the rest.
pub const WAITING_LIMIT: usize = 1 << 16;
const WALK_LIMIT: usize = 1024;
/// A changed file has settled after this long, and as long again for each `SETTLE_BYTES`.
const SETTLE: Duration = Duration::from_secs(1);
const SETTLE_BYTES: Size = Size::mib(8);
const LONGEST_SETTLE: Duration = Duration::from_secs(60);
/// One that never settles is tried after this long all the same.
const LONGEST_SETTLING: Duration = Duration::from_secs(300);

pub enum Subject {
    Change(Change),
    /// A name, and since when it has been waiting to settle.
    Path(PathBuf, Option<Instant>),
    /// A listed name, of which it is only asked whether it is still a file's.
    Listed(PathBuf),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    /// The walk that a pass begins with, which alone counts the unchanged files.
    Census,
    Sweep,
    Folder,
}

/// The work of one kind: that which a pass waits for, or the rest.
#[derive(Default)]
pub struct Agenda {
    pub looks: VecDeque<Subject>,
    pub walks: VecDeque<(Walk, Reach)>,
    pub backlog: Backlog,
}

impl Agenda {
    pub fn is_empty(&self) -> bool {
        self.looks.is_empty() && self.walks.is_empty() && self.backlog.is_empty()
    }

    pub fn can_search(&self) -> bool {
        self.backlog.has_room() && !(self.looks.is_empty() && self.walks.is_empty())
    }
}

/// For each name, when to look again and when it began to wait.
pub type Settling = HashMap<PathBuf, (Instant, Instant)>;

pub fn unreadable(errno: Errno) -> Trouble {
    match errno {
        Errno::NAMETOOLONG => {
            Trouble::new(Obstacle::Limit, format!("it lies over {DEPTH_LIMIT} folders deep"))
        }
        _ => Trouble::new(Obstacle::Unreadable, format!("it cannot be read: {}", cause(errno))),
    }
}

impl Scanner {
    pub(super) fn agenda(&mut self, owed: bool) -> &mut Agenda {
        if owed { &mut self.owed } else { &mut self.fresh }
    }

    /// Begins a walk of everything.
    pub(super) fn sweep(&mut self, owed: bool, reach: Reach) {
        (self.written, self.changes.missed, self.sweep_took) = (false, false, Duration::ZERO);
        self.verdicts.begin_sweep();
        let listed = self.listing.under(Path::new("")).into_iter().map(Subject::Listed);
        self.agenda(owed).looks.extend(listed);
        self.agenda(owed).walks.push_back((Walk::new(PathBuf::new()), reach));
    }

    /// Takes a step in the search. Returns whether there was one to take.
    pub(super) fn search(&mut self, root: &Root, owed: bool) -> bool {
        if !self.agenda(owed).can_search() {
            return false;
        } else if let Some(subject) = self.agenda(owed).looks.pop_front() {
            self.look(root, subject, owed);
            return true;
        }
        let (walk, reach) = self.agenda(owed).walks.front_mut().expect("it can search");
        let (began, reach) = (Instant::now(), *reach);
        let step = walk.next(root);
        if let Some(Step::File(path, stamp)) = &step {
            self.recognise(path, stamp);
        }
        match step {
            Some(Step::File(path, stamp))
                if !owed && reach == Reach::Sweep && self.is_left_to_a_pass(&path, &stamp) =>
            {
                // This keeps any verdict that it has.
                self.verdicts.is_clean(&stamp);
            }
            Some(Step::File(path, stamp)) => {
                if !self.consider(root, path, &stamp, (owed, None)) && reach == Reach::Census {
                    self.tally.total_bytes = self.tally.total_bytes.saturating_add(stamp.size.0);
                    self.count_unchanged(stamp.size);
                }
            }
            Some(Step::Failed(path, errno)) => self.list_trouble(path, unreadable(errno)),
            Some(Step::Folder(..) | Step::Working) => {}
            None => {
                self.agenda(owed).walks.pop_front();
                if reach != Reach::Folder {
                    self.end_sweep();
                }
                if self.owed.walks.is_empty() && self.fresh.walks.is_empty() {
                    std::mem::take(&mut self.in_doubt)
                        .into_iter()
                        .for_each(|path| self.list(path, None));
                }
            }
        }
        self.sweep_took += began.elapsed();
        true
    }

    /// Lists an infected file under a new name at once. It is acted on when it has been scanned.
    fn recognise(&mut self, path: &Path, stamp: &Stamp) {
        if let Some(entry) = self.suspects.entry_for(stamp)
            && self.listing.get(path).is_none_or(|listed| listed.rules.is_empty())
            && !path.starts_with(quarantine::FOLDER)
        {
            self.list(path.into(), Some(entry));
        }
    }

    fn is_left_to_a_pass(&self, path: &Path, stamp: &Stamp) -> bool {
        let watched = self.plan.watch_since.and_then(|since| since.elapsed().ok());
        self.listing.get(path).is_none()
            && watched.zip(stamp.age()).is_some_and(|(span, age)| age > span)
    }

    fn look(&mut self, root: &Root, subject: Subject, owed: bool) {
        let only_prunes = matches!(subject, Subject::Listed(_));
        let written = if let Subject::Change(change) = &subject { change.written } else { None };
        let (path, waiting) = match subject {
            Subject::Path(path, waiting) => (path, waiting),
            Subject::Listed(path) => (path, None),
            Subject::Change(change) => match change.path(root) {
                Ok(Some(path)) => (path, None),
                Ok(None) => return,
                Err(_) => return self.changes.missed = true,
            },
        };
        let found = root.open(&path, OFlags::PATH).and_then(|open| Stamp::of(root, open));
        match found {
            Ok(stamp) if stamp.is_file() && only_prunes => {}
            Ok(stamp) if stamp.is_file() => {
                self.recognise(&path, &stamp);

                // A write sets the stamp as it begins, so a slow one may have outlasted a whole scan.
                if written.zip(stamp.age()).is_some_and(|(end, age)| age > end.elapsed() + SETTLE) {
                    self.verdicts.retract(&stamp);
                }
                self.consider(root, path, &stamp, (owed, waiting));
            }
            Ok(stamp) if stamp.kind == FileType::Directory => {
                self.in_doubt.extend(self.listing.get(&path).map(|_| path.clone()));
                match &mut self.agenda(owed).walks {
                    _ if only_prunes => {}
                    walks if walks.len() >= WALK_LIMIT => self.changes.missed = true,
                    walks => walks.push_back((Walk::new(path), Reach::Folder)),
                }
            }
            Err(errno) if !is_gone(errno) => self.list_trouble(path, unreadable(errno)),
            _ => self.listing.under(&path).into_iter().for_each(|path| self.list(path, None)),
        }
    }

    /// Puts a file in line, now or once it has settled. Returns false if it needs no scanning.
    fn consider(
        &mut self,
        root: &Root,
        path: PathBuf,
        stamp: &Stamp,
        (owed, waiting): (bool, Option<Instant>),
    ) -> bool {
        self.in_doubt.remove(&path);
        if self.is_decided(root, &path, stamp) {
            return false;
        }
        let (now, age, listed) = (Instant::now(), stamp.age(), self.listing.get(&path));

        let restless = listed.is_some_and(|entry| {
            let kind = entry.trouble.as_ref().map(|trouble| trouble.kind);
            entry.round == self.round && kind == Some(Obstacle::Changing)
        });
        let settle = SETTLE.mul_f64(if restless { 5.0 } else { 1.0 } + stamp.size / SETTLE_BYTES);
        let left = age.and_then(|age| settle.min(LONGEST_SETTLE).checked_sub(age));
        let since = self.settling.get(&path).map(|(_, since)| *since).or(waiting).unwrap_or(now);
        match left.filter(|_| restless || !owed && now - since < LONGEST_SETTLING) {
            Some(_) if self.settling.len() >= WAITING_LIMIT => self.changes.missed = true,
            Some(left) => drop(self.settling.insert(path, (now + left, since))),
            None => {
                let file = self.enlist(Candidate { path, size: stamp.size, owed, tries: 0 });
                self.agenda(owed).backlog.push(file);
            }
        }
        true
    }

    /// Adds a file to what the pass has to do.
    pub(super) fn enlist(&mut self, file: Candidate) -> Candidate {
        if file.owed {
            self.tally.total_bytes = self.tally.total_bytes.saturating_add(file.size.0);
        }
        file
    }

    /// Whether scanning this version of a file now could tell nothing new.
    pub(super) fn is_decided(&mut self, root: &Root, path: &Path, stamp: &Stamp) -> bool {
        if path.starts_with(quarantine::FOLDER)
            && let Ok(held) = Quarantine::open(root)
        {
            let id = quarantine::id_of(path).filter(|_| self.listing.get(path).is_none());
            if let Some(note) = id.and_then(|id| held.note(id).ok()) {
                let entry =
                    Entry { rules: note.rules, origin: Some(note.path), ..Entry::default() };
                self.list(path.into(), Some(entry));
            }
            return true;
        } else if self.verdicts.is_clean(stamp) {
            self.list(path.into(), None);
            return true;
        }
        let is_same = |entry: &&Entry| {
            (entry.version, entry.signatures) == (stamp.version, self.health.signatures)
        };
        let Some(entry) = self.listing.get(path).filter(is_same) else { return false };
        let whole = self.pipeline.room.whole.0;
        let too_large = self.health.limit.is_some_and(|limit| stamp.size.0 > limit.min(whole));
        let is_final = match entry.trouble.as_ref().map(|trouble| trouble.kind) {
            Some(Obstacle::Changing) => return false,
            _ if entry.round == self.round => return true,
            kind => kind.is_none() || kind == Some(Obstacle::Limit) && too_large,
        };
        if is_final {
            self.act_on(root, path.into(), stamp, entry.clone());
        }
        is_final
    }
}
