//! Carries out chores on the files of the state folder. See docs/state.md.

use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{self, IoSlice, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use rustix::fs::SeekFrom;
use rustix::io::{Errno, ReadWriteFlags};

use crate::daemon::state::VolumeFolder;
use crate::device::Outcome;
use crate::units::{DeviceOffset, Size};
use crate::volume::checksums::{Chore, File, GROUP_BLOCKS, Kept};

pub const CHECKSUMS: &str = "checksums";
pub const PARITY: &str = "parity";
pub const VOID: &str = "checksums.void";
pub const KEPT: &str = "kept";
/// Parity leaves this share of their file system free, or this much if that is less.
const RESERVE: (f64, Size) = (0.05, Size::gib(1));

pub struct Files {
    folder: Arc<VolumeFolder>,
    /// The most that the checksums may come to take.
    checksums_len: Size,
    /// Each with the reason why it could not be opened, or is not wanted.
    checksums: Result<fs::File, Errno>,
    parity: Result<fs::File, Errno>,
}

pub fn errno(error: io::Error) -> Errno {
    Errno::from_io_error(&error).unwrap_or(Errno::IO)
}

fn open(path: &Path, creates: bool) -> Result<fs::File, Errno> {
    let mut options = OpenOptions::new();
    options.read(true).write(true).create(creates).mode(0o600);
    let file =
        options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path).map_err(errno)?;
    // Parity gives away the disk's contents, so it goes in no file that someone else has laid out.
    let metadata = file.metadata().map_err(errno)?;
    let is_own = metadata.is_file() && metadata.uid() == rustix::process::geteuid().as_raw();
    if is_own { Ok(file) } else { Err(Errno::PERM) }
}

fn sync_folder(path: &Path) -> io::Result<()> {
    fs::File::open(path)?.sync_all()
}

/// Leaves `share` of the reserve free, and `promised` too, up to a quarter of the file system.
fn leave_room(file: &fs::File, len: Size, share: f64, promised: Size) -> io::Result<()> {
    let space = rustix::fs::fstatvfs(file)?;
    let [free, all] = [space.f_bavail, space.f_blocks].map(|blocks| Size(blocks * space.f_frsize));
    let reserve = (all * RESERVE.0).min(RESERVE.1) * share + promised.min(all * 0.25);
    if all > Size::ZERO && free < len + reserve { Err(Errno::NOSPC.into()) } else { Ok(()) }
}

impl Files {
    /// For a mount with no checksums. Those that are stored can be read, and no file is made.
    pub fn as_they_are(folder: Arc<VolumeFolder>) -> Self {
        let (checksums, parity) =
            (open(&folder.file(CHECKSUMS), false), open(&folder.file(PARITY), false));
        Self { folder, checksums_len: Size::ZERO, checksums, parity }
    }

    pub fn create(
        folder: Arc<VolumeFolder>,
        disk: Size,
        has_parity: bool,
        parity_dir: Option<&Path>,
    ) -> Self {
        let parity = match parity_dir.filter(|_| has_parity) {
            Some(dir) => {
                let mut name = folder.path().file_name().unwrap_or_default().to_owned();
                name.push(".parity");
                let made = DirBuilder::new().recursive(true).mode(0o700).create(dir);
                made.map_err(errno).and_then(|()| open(&dir.join(name), true)).and_then(|file| {
                    // Copies of a volume with state folders of their own have the same name.
                    file.try_lock().map_err(|_| Errno::BUSY)?;
                    sync_folder(dir).map_err(errno).map(|()| file)
                })
            }
            None => open(&folder.file(PARITY), has_parity),
        };
        let checksums = open(&folder.file(CHECKSUMS), true);
        let checksums =
            checksums.and_then(|file| sync_folder(&folder.file(".")).map_err(errno).map(|()| file));
        Self {
            folder,
            checksums_len: Size(disk.0 / GROUP_BLOCKS) + Size::kib(72),
            checksums,
            parity,
        }
    }

    pub fn perform(&self, chore: Chore) -> Outcome {
        self.try_to(chore).map(Bytes::from).map_err(errno)
    }

    fn file(&self, file: File) -> io::Result<&fs::File> {
        let file = if file == File::Checksums { &self.checksums } else { &self.parity };
        file.as_ref().map_err(|errno| (*errno).into())
    }

    fn try_to(&self, chore: Chore) -> io::Result<Vec<u8>> {
        match chore {
            Chore::Load(file, at, len) => return load(self.file(file)?, at, len),
            Chore::Store(file, at, data) => {
                self.leave_room(file, at, Size::of(&data))?;
                self.file(file)?.write_all_at(&data, at)?;
            }
            Chore::Sync(file) => {
                self.file(file)?.sync_data()?;
                if self.file(file)?.metadata()?.nlink() == 0 {
                    // Whatever has taken its place knows nothing of the writes to come.
                    let _ = (file == File::Checksums).then(|| void(&self.folder));
                    return Err(Errno::NOENT.into());
                }
            }
            Chore::Empty(file) => self.file(file)?.set_len(0)?,
            Chore::Commit(data) => {
                // This waits for its own range only, and not for pages on their way to the disk.
                let (file, data) = (self.file(File::Checksums)?, [IoSlice::new(&data)]);
                if rustix::io::pwritev2(file, &data, 0, ReadWriteFlags::DSYNC) != Ok(data[0].len())
                {
                    file.write_all_at(&data[0], 0)?;
                    file.sync_data()?;
                }
            }
            Chore::Void(true) => void(&self.folder)?,
            Chore::Void(false) => {
                fs::remove_file(self.folder.file(VOID))?;
                sync_folder(&self.folder.file("."))?;
            }
            Chore::Keep(why, offset, data) => self.keep(why, offset, &data)?,
        }
        Ok(Vec::new())
    }

    /// Checksums matter more than parity, so they have the first claim on the room.
    fn leave_room(&self, file: File, at: u64, len: Size) -> io::Result<()> {
        let own = self.file(file)?;
        if rustix::fs::seek(own, SeekFrom::Hole(at)).is_ok_and(|hole| hole >= at + len.0) {
            return Ok(());
        } else if file == File::Checksums {
            return leave_room(own, len, 0.2, Size::ZERO);
        }
        let checksums = self.file(File::Checksums)?.metadata()?;
        let to_come = Size(self.checksums_len.0.saturating_sub(checksums.blocks() * 512));
        let is_together = own.metadata()?.dev() == checksums.dev();
        leave_room(own, len, 1.0, if is_together { to_come } else { Size::ZERO })
    }

    fn keep(&self, why: Kept, offset: DeviceOffset, data: &[u8]) -> io::Result<()> {
        let folder = self.folder.file(KEPT);
        DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
        leave_room(&fs::File::open(&folder)?, Size::of(data), 0.2, Size::ZERO)?;
        let time =
            humantime::format_rfc3339_micros(SystemTime::now()).to_string().replace([':', '-'], "");
        let kind = if why == Kept::Replaced { "replaced" } else { "written" };
        let path: PathBuf = folder.join(format!("{}-{time}.{kind}", offset.0));
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path)?;
        if let Err(error) = file.write_all(data).and_then(|()| file.sync_data()) {
            let _ = fs::remove_file(path);
            return Err(error);
        }
        sync_folder(&folder).and_then(|()| sync_folder(&self.folder.file(".")))
    }
}

fn load(file: &fs::File, at: u64, len: Size) -> io::Result<Vec<u8>> {
    let (mut bytes, mut filled) = (vec![0; len.as_usize()], 0);
    while filled < bytes.len()
        && let more @ 1.. = file.read_at(&mut bytes[filled..], at + filled as u64)?
    {
        filled += more;
    }
    bytes.truncate(filled);
    Ok(bytes)
}

/// Sees to it that no later mount believes the stored checksums. The first system call does it, so
/// on a frozen file system it takes effect at the thaw, even if the daemon has been killed by then.
pub fn void(folder: &VolumeFolder) -> io::Result<()> {
    if fs::File::create(folder.file(VOID)).is_err() {
        let removed = fs::remove_file(folder.file(CHECKSUMS));
        removed.or_else(|error| {
            if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) }
        })?;
    }
    sync_folder(&folder.file("."))
}
