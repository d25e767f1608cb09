//! A file in memory, which outlives the daemon but not the machine. It is there when the state
//! folder is not, and writing to it never waits for a disk.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use rustix::fs::Access;
use twox_hash::XxHash3_64;

pub struct VolatileFile {
    /// None if the machine has no folder for it.
    path: Option<PathBuf>,
    file: Mutex<Option<File>>,
}

fn folder() -> Option<PathBuf> {
    let own = std::env::var_os("XDG_RUNTIME_DIR").filter(|_| !rustix::process::geteuid().is_root());
    let is_usable = |folder: &PathBuf| {
        rustix::fs::statfs(folder)
            .is_ok_and(|found| found.f_type as u32 == libc::TMPFS_MAGIC as u32)
            && rustix::fs::access(folder, Access::WRITE_OK).is_ok()
    };
    [Some("/run".into()), own.map(PathBuf::from), Some("/dev/shm".into())]
        .into_iter()
        .flatten()
        .find(is_usable)
}

impl VolatileFile {
    /// The one of this `kind` that belongs to `owner`. It need not exist.
    pub fn named(owner: &Path, kind: &str) -> Self {
        let name =
            format!("lullfs-{:016x}.{kind}", XxHash3_64::oneshot(owner.as_os_str().as_bytes()));
        Self { path: folder().map(|folder| folder.join(name)), file: Mutex::new(None) }
    }

    fn path(&self) -> io::Result<&Path> {
        self.path.as_deref().ok_or(io::ErrorKind::NotFound.into())
    }

    /// For reading. Anyone may write in `/dev/shm`, so another user's file does not count.
    pub fn open(&self) -> io::Result<File> {
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
        let file = OpenOptions::new().read(true).custom_flags(flags).open(self.path()?)?;
        let is_own = file.metadata()?.uid() == rustix::process::geteuid().as_raw();
        if is_own { Ok(file) } else { Err(io::ErrorKind::PermissionDenied.into()) }
    }

    /// The first call makes the file anew. One that fails removes it, so that it never misleads.
    pub fn store(&self, at: u64, bytes: &[u8]) -> io::Result<()> {
        let mut slot = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        let file = match slot.take() {
            Some(file) => file,
            None => {
                let _ = fs::remove_file(self.path()?);
                OpenOptions::new().write(true).create_new(true).mode(0o600).open(self.path()?)?
            }
        };
        file.write_all_at(bytes, at)
            .inspect_err(|_| drop(self.path().and_then(fs::remove_file)))?;
        *slot = Some(file);
        Ok(())
    }

    pub fn remove(&self) {
        *self.file.lock().unwrap_or_else(PoisonError::into_inner) = None;
        let _ = self.path().and_then(fs::remove_file);
    }
}
