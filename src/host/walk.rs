//! Walks one file system in small steps, in bounded memory, and can let go of it between any two.
//!
//! It follows no link, crosses no mount and changes no access time. Names are taken in the order
//! of their inodes, which is that of the disk.

use std::ffi::{OsStr, OsString};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use rustix::fs::{FileType, OFlags, RawDir, SeekFrom, seek};
use rustix::io::Errno;

use super::gate::{Root, is_gone};
use super::stamp::Stamp;

/// How many levels of folders are entered.
pub const DEPTH_LIMIT: usize = 1024;
/// Beyond this many names in all, each folder holds only those of one `LISTING`.
const NAME_LIMIT: usize = 1 << 16;
/// The bytes of a folder that one step reads.
const LISTING: usize = 8192;

/// Paths are relative to the root.
#[derive(Debug)]
pub enum Step {
    /// A regular file, once for each of its names.
    File(PathBuf, Stamp),
    /// A folder, which the next step enters unless `Walk::skip` is called.
    Folder(PathBuf, Stamp),
    /// It could not be examined, or not to its end. `NAMETOOLONG` stands for `DEPTH_LIMIT`.
    Failed(PathBuf, Errno),
    /// There is more to come.
    Working,
}

#[derive(Default)]
struct Level {
    /// Whether each is known to be a file, and its inode. The next is the last.
    names: Vec<(bool, u64, OsString)>,
    /// Whether `names` is being taken from, rather than added to.
    sorted: bool,
    /// Where the listing goes on. None at its end.
    position: Option<u64>,
}

pub struct Walk {
    levels: Vec<Level>,
    /// That of the last level.
    path: PathBuf,
    folder: Option<OwnedFd>,
    names_held: usize,
}

impl Walk {
    /// Of all that is under the folder `top`, which is empty for the root.
    pub fn new(top: PathBuf) -> Self {
        let level = Level { position: Some(0), ..Level::default() };
        Self { levels: vec![level], path: top, folder: None, names_held: 0 }
    }

    /// Closes what it has open. The next step opens it again.
    pub fn rest(&mut self) {
        self.folder = None;
    }

    /// Leaves the folder that the walk is in.
    pub fn skip(&mut self) {
        self.names_held -= self.levels.pop().map_or(0, |level| level.names.len());
        self.path.pop();
        self.folder = None;
    }

    /// Takes a few reads of the disk at most. None at the end.
    pub fn next(&mut self, root: &Root) -> Option<Step> {
        let level = self.levels.last()?;
        if level.names.is_empty() && level.position.is_none() {
            self.skip();
            return Some(Step::Working);
        }
        Some(self.advance(root).unwrap_or_else(|errno| {
            let path = self.path.clone();
            self.skip();
            if is_gone(errno) { Step::Working } else { Step::Failed(path, errno) }
        }))
    }

    fn advance(&mut self, root: &Root) -> Result<Step, Errno> {
        if self.levels.len() > DEPTH_LIMIT {
            return Err(Errno::NAMETOOLONG);
        }
        let level = self.levels.last_mut().expect("the walk is in a folder");
        let folder = match &self.folder {
            Some(folder) => folder,
            None => {
                let folder = root.open(&self.path, OFlags::RDONLY | OFlags::DIRECTORY)?;
                seek(&folder, SeekFrom::Start(level.position.unwrap_or(0)))?;
                self.folder.insert(folder)
            }
        };
        let Some((_, _, name)) = level.names.pop_if(|_| level.sorted) else {
            self.names_held += level.list_more(folder)?;
            level.sorted = level.position.is_none() || self.names_held >= NAME_LIMIT;
            if level.sorted {
                level.names.sort_unstable_by_key(|(is_file, inode, _)| (*is_file, !*inode));
            }
            return Ok(Step::Working);
        };
        self.names_held -= 1;
        let path = self.path.join(&name);
        Ok(match Stamp::at(root, folder, &name) {
            Ok(stamp) if stamp.is_file() => Step::File(path, stamp),
            Ok(stamp) if stamp.kind == FileType::Directory => {
                self.levels.push(Level { position: Some(0), ..Level::default() });
                (self.path, self.folder) = (path.clone(), None);
                Step::Folder(path, stamp)
            }
            Err(errno) if !is_gone(errno) => Step::Failed(path, errno),
            _ => Step::Working,
        })
    }
}

impl Level {
    /// Returns how many names it added.
    fn list_more(&mut self, folder: &OwnedFd) -> Result<usize, Errno> {
        let (mut buffer, before) = ([MaybeUninit::uninit(); LISTING], self.names.len());
        let mut listing = RawDir::new(folder, &mut buffer);
        loop {
            let Some(entry) = listing.next().transpose()? else {
                self.position = None;
                break;
            };
            self.position = Some(entry.next_entry_cookie());
            let (name, kind) = (OsStr::from_bytes(entry.file_name().to_bytes()), entry.file_type());
            let kinds = [FileType::RegularFile, FileType::Directory, FileType::Unknown];
            if kinds.contains(&kind) && name != "." && name != ".." {
                self.names.push((kind == FileType::RegularFile, entry.ino(), name.to_owned()));
            }
            if listing.is_buffer_empty() {
                break;
            }
        }
        Ok(self.names.len() - before)
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_walk_that_rests_at_every_step_meets_each_name_once() {
        let top = tempfile::tempdir().unwrap();
        let mut expected: Vec<PathBuf> = (0..900).map(|n| format!("a/b/{n:040}").into()).collect();
        expected.push(OsStr::from_bytes(b"a/\xff\n").into());
        fs::create_dir_all(top.path().join("a/b")).unwrap();
        expected.iter().for_each(|path| fs::write(top.path().join(path), "").unwrap());
        std::os::unix::fs::symlink("..", top.path().join("a/loop")).unwrap();
        let root = Root::at(top.path()).unwrap();
        // The second time, its memory is full from the start.
        for names_held in [0, NAME_LIMIT] {
            let (mut walk, mut met) = (Walk { names_held, ..Walk::new("".into()) }, Vec::new());
            while let Some(step) = walk.next(&root) {
                walk.rest();
                assert!(names_held == 0 || walk.names_held < NAME_LIMIT + 200);
                match step {
                    Step::File(path, _) => met.push(path),
                    Step::Failed(path, errno) => panic!("{path:?}: {errno}"),
                    Step::Folder(..) | Step::Working => {}
                }
            }
            met.sort();
            assert_eq!(met, expected);
        }
    }
}
