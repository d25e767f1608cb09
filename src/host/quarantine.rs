//! Moves infected files into a folder that only root can enter, and back.
//!
//! The folder is on the same file system, so a file keeps its inode, owner, mode and contents. No
//! link is ever followed, and what was moved is checked afterwards, so a path that is swapped
//! meanwhile takes no other file away.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustix::fs::{
    AtFlags, FlockOperation, Mode, OFlags, RenameFlags, flock, fstat, fsync, mkdirat, openat,
    renameat_with, unlinkat,
};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::gate::Root;
use super::lines;
use super::stamp::Stamp;
use crate::text::{Name, cause, shown};

pub const FOLDER: &str = ".lullfs-quarantine";
const VERSION: u32 = 1;
const NOTE_LIMIT: u64 = 4 << 20;

/// Lies beside each file, as `ID.json`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Note {
    version: u32,
    /// From the root.
    pub path: Name,
    pub rules: Vec<String>,
}

pub struct Quarantine<'a> {
    root: &'a Root,
    folder: OwnedFd,
}

fn plain(error: impl Into<io::Error>) -> anyhow::Error {
    anyhow!(cause(error))
}

/// The empty file that stands for a user's word that this version of a file is to be left alone.
fn pardon(stamp: &Stamp) -> String {
    format!("{:016x}.restored", stamp.version)
}

/// The name under which the file at `path`, from the root, is held, if it looks like a held file.
pub fn id_of(path: &Path) -> Option<&str> {
    let id = path.strip_prefix(FOLDER).ok()?.to_str()?;
    (id.len() == 16 && id.bytes().all(|digit| digit.is_ascii_hexdigit())).then_some(id)
}

impl<'a> Quarantine<'a> {
    /// Refuses a folder that anyone but root could have put files into.
    pub fn open(root: &'a Root) -> Result<Self> {
        let folder = root.open(FOLDER.as_ref(), OFlags::RDONLY | OFlags::DIRECTORY);
        let folder = folder.map_err(|errno| anyhow!("{FOLDER}: {}", cause(errno)))?;
        let found = fstat(&folder).map_err(plain)?;
        let is_private = found.st_uid == 0 && found.st_mode & 0o077 == 0;
        ensure!(is_private, "{FOLDER} is not root's alone; move it out of the way");
        Ok(Self { root, folder })
    }

    /// Moves the file at `path` if it still has `stamp`, and returns its new path.
    pub fn take(root: &'a Root, path: &Path, stamp: &Stamp, rules: &[String]) -> Result<PathBuf> {
        match mkdirat(root, FOLDER, Mode::RWXU) {
            Ok(()) | Err(Errno::EXIST) => {}
            Err(errno) => return Err(plain(errno)),
        }
        let quarantine = Self::open(root)?;
        flock(&quarantine.folder, FlockOperation::LockExclusive).map_err(plain)?;
        let is_pardoned = Stamp::at(root, &quarantine.folder, pardon(stamp)).is_ok();
        ensure!(!is_pardoned, "it was restored, and has not changed since");
        let (parent, name) = quarantine.parent_of(path).map_err(plain)?;
        let unchanged = Stamp::at(root, &parent, name).as_ref() == Ok(stamp);
        ensure!(unchanged, "it has changed since it was scanned");
        let id = format!("{:016x}", fastrand::u64(..));
        let note = Note { version: VERSION, path: Name(path.into()), rules: rules.into() };
        quarantine.move_in(&parent, name, stamp, (&id, &note))?;
        Ok(Path::new(FOLDER).join(id))
    }

    fn move_in(
        &self,
        parent: &OwnedFd,
        name: &OsStr,
        stamp: &Stamp,
        (id, note): (&str, &Note),
    ) -> Result<()> {
        // The note is durable first, so that no crash leaves a file without its way back.
        let moved = self.create(&format!("{id}.json")).and_then(|file| {
            lines::write(&file, note).and_then(|()| file.sync_all())?;
            Ok(renameat_with(parent, name, &self.folder, id, RenameFlags::NOREPLACE)?)
        });
        let outcome = match moved {
            Err(error) => plain(error),
            Ok(()) if Stamp::at(self.root, &self.folder, id).is_ok_and(|at| at.id == stamp.id) => {
                return Ok(());
            }
            Ok(()) => {
                renameat_with(&self.folder, id, parent, name, RenameFlags::NOREPLACE)
                    .with_context(|| format!("what took its place is now {FOLDER}/{id}"))?;
                anyhow!("another file took its place")
            }
        };
        let _ = unlinkat(&self.folder, format!("{id}.json"), AtFlags::empty());
        Err(outcome)
    }

    pub fn note(&self, id: &str) -> Result<Note> {
        let name = Path::new(FOLDER).join(format!("{id}.json"));
        let (file, mut text) = (self.root.open(&name, OFlags::RDONLY).map_err(plain)?, Vec::new());
        File::from(file).take(NOTE_LIMIT).read_to_end(&mut text).map_err(plain)?;
        let note: Note = serde_json::from_slice(&text).context("its note is damaged")?;
        ensure!(note.version <= VERSION, "it was put there by a newer lullfs");
        Ok(note)
    }

    /// Moves a file back, where it stays until it changes. Returns that path.
    pub fn restore(&self, id: &str) -> Result<PathBuf> {
        flock(&self.folder, FlockOperation::LockExclusive).map_err(plain)?;
        let path = self.note(id)?.path.0;
        let file = self.root.open(&Path::new(FOLDER).join(id), OFlags::PATH).map_err(plain)?;
        let (parent, name) = self.parent_of(&path).map_err(|errno| match errno {
            Errno::NOENT => anyhow!("its folder is gone; make it again first"),
            Errno::LOOP => anyhow!("a link has taken the place of its folder; remove that first"),
            errno => plain(errno),
        })?;
        match renameat_with(&self.folder, id, &parent, name, RenameFlags::NOREPLACE) {
            Err(Errno::EXIST) => bail!("{} exists; move that out of the way first", shown(name)),
            moved => moved.map_err(plain)?,
        }
        self.create(&pardon(&Stamp::of(self.root, file).map_err(plain)?)).map_err(plain)?;
        let _ = unlinkat(&self.folder, format!("{id}.json"), AtFlags::empty());
        fsync(&self.folder).map_err(plain)?;
        Ok(path)
    }

    fn parent_of<'path>(&self, path: &'path Path) -> Result<(OwnedFd, &'path OsStr), Errno> {
        let (parent, name) = path.parent().zip(path.file_name()).ok_or(Errno::INVAL)?;
        Ok((self.root.open(parent, OFlags::PATH | OFlags::DIRECTORY)?, name))
    }

    fn create(&self, name: &str) -> io::Result<File> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(openat(&self.folder, name, flags, Mode::RUSR | Mode::WUSR)?.into())
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_file_swapped_in_at_the_last_moment_is_put_back() {
        let top = tempfile::tempdir().unwrap();
        let (root, at) = (Root::at(top.path()).unwrap(), |name: &str| top.path().join(name));
        fs::create_dir(at("held")).unwrap();
        ["bad", "good"].into_iter().for_each(|name| fs::write(at(name), name).unwrap());
        let stamp = Stamp::at(&root, &root, "bad").unwrap();
        fs::rename(at("good"), at("bad")).unwrap();
        let folder = root.open("held".as_ref(), OFlags::PATH).unwrap();
        let quarantine = Quarantine { root: &root, folder };
        let (parent, name) = quarantine.parent_of("bad".as_ref()).unwrap();
        let note = Note { version: VERSION, path: Name("bad".into()), rules: Vec::new() };
        assert!(quarantine.move_in(&parent, name, &stamp, ("id", &note)).is_err());
        assert_eq!(fs::read(at("bad")).unwrap(), b"good");
        assert_eq!(fs::read_dir(at("held")).unwrap().count(), 0);
    }
}
