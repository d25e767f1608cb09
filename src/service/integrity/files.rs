//! Carries out metadata requests on the files of the state folder. See docs/state.md.

use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{self, IoSlice, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use rustix::fs::SeekFrom;
use rustix::io::{Errno, ReadWriteFlags};

use super::volatile::VolatileFile;
use crate::drive::Outcome;
use crate::host::state_folder::VolumeFolder;
use crate::units::{DeviceOffset, Size, Span, Time};
use crate::volume::checksums::{File, Kept, Layout, MetadataRequest, Seal, Stripes};

pub const CHECKSUMS: &str = "checksums";
pub const INTENTS: &str = "checksums.intents";
pub const PARITY: &str = "parity";
/// A symbolic link to the parity, where that is in another folder.
pub const PARITY_LINK: &str = "parity.link";
pub const SEAL: &str = "checksums.seal";
pub const VOID: &str = "checksums.void";
pub const KEPT: &str = "kept";
/// Parity leaves this share of their file system free, or this much if that is less.
const RESERVE: (f64, Size) = (0.05, Size::gib(1));
/// All else leaves this share of that.
const LEAST_RESERVE: f64 = 0.2;

pub struct Files {
    folder: Arc<VolumeFolder>,
    /// The most that the checksums may come to take.
    checksums_len: Size,
    /// Each with the reason why it could not be opened, or is not wanted.
    checksums: Result<fs::File, Errno>,
    parity: Result<fs::File, Errno>,
    intents: Result<fs::File, Errno>,
    volatile_intents: VolatileFile,
}

/// What one file system must yet take, and has room for.
pub struct Room {
    pub needed: Size,
    pub free: Size,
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

fn allocated(file: &fs::File) -> io::Result<Size> {
    Ok(Size(file.metadata()?.blocks() * 512))
}

/// What is free beyond `share` of the reserve and `promised`, which counts up to a quarter of the
/// file system.
fn free(file: &fs::File, share: f64, promised: Size) -> io::Result<Size> {
    let space = rustix::fs::fstatvfs(file)?;
    let [free, all] = [space.f_bavail, space.f_blocks].map(|blocks| Size(blocks * space.f_frsize));
    let reserve = (all * RESERVE.0).min(RESERVE.1) * share + promised.min(all * 0.25);
    Ok(Size(if all == Size::ZERO { u64::MAX } else { free.0.saturating_sub(reserve.0) }))
}

fn ensure_room(free: Size, len: Size) -> io::Result<()> {
    if free < len { Err(Errno::NOSPC.into()) } else { Ok(()) }
}

/// Where the folder's parity is, or would be.
pub fn parity_path(folder: &VolumeFolder) -> PathBuf {
    let linked = fs::read_link(folder.file(PARITY_LINK));
    linked.map_or_else(|_| folder.file(PARITY), |path| folder.file("").join(path))
}

/// The folder that holds the parity, if that is another.
pub fn parity_dir(folder: &VolumeFolder) -> Option<PathBuf> {
    Some(
        fs::read_link(folder.file(PARITY_LINK))
            .ok()?
            .parent()
            .filter(|dir| dir.is_absolute())?
            .to_owned(),
    )
}

/// Where a folder's parity goes in `parity_dir`.
pub fn parity_path_in(dir: &Path, folder: &VolumeFolder) -> PathBuf {
    let linked = Some(parity_path(folder)).filter(|linked| linked.parent() == Some(dir));
    let mut name = folder.path().file_name().unwrap_or_default().to_owned();
    name.push(".parity");
    linked.unwrap_or_else(|| dir.join(name))
}

/// Has later mounts look for the parity at `path`.
pub fn link_parity(folder: &VolumeFolder, path: &Path) -> io::Result<()> {
    let draft = folder.file(&format!("{PARITY_LINK}.new"));
    let _ = fs::remove_file(&draft);
    std::os::unix::fs::symlink(path, &draft)?;
    fs::rename(draft, folder.file(PARITY_LINK))?;
    sync_folder(&folder.file("."))
}

/// Does a load from the checksums or the parity, with no `Files`.
pub fn load_from(folder: &VolumeFolder, request: MetadataRequest) -> Outcome {
    let MetadataRequest::Load(file, at, len) = request else { return Err(Errno::INVAL) };
    let path = if file == File::Parity { parity_path(folder) } else { folder.file(CHECKSUMS) };
    load(&open(&path, false)?, at, len).map(Bytes::from).map_err(errno)
}

pub fn seal(folder: &VolumeFolder) -> Seal {
    let found = fs::metadata(folder.file(SEAL)).ok()?;
    Some(Time(0) + Span::secs(found.ctime()) + Span(found.ctime_nsec()))
}

/// Returns the new seal.
pub fn renew_seal(folder: &VolumeFolder) -> Seal {
    let _ = fs::remove_file(folder.file(SEAL));
    let _ = fs::File::create(folder.file(SEAL)).and_then(|file| file.sync_all());
    let _ = sync_folder(&folder.file("."));
    seal(folder)
}

impl Files {
    /// Those that are stored can be read, and no file is made.
    pub fn as_they_are(folder: Arc<VolumeFolder>) -> Self {
        Self {
            checksums_len: Size::ZERO,
            checksums: open(&folder.file(CHECKSUMS), false),
            parity: open(&parity_path(&folder), false),
            intents: open(&folder.file(INTENTS), false),
            volatile_intents: VolatileFile::named(folder.path(), "intents"),
            folder,
        }
    }

    /// Makes the checksums' files if need be, and that of the parity if `makes_parity`.
    pub fn create(
        folder: Arc<VolumeFolder>,
        disk: Size,
        parity: &Path,
        makes_parity: bool,
    ) -> Self {
        let parity = open(parity, makes_parity).and_then(|file| {
            // Copies of a volume with state folders of their own have the same name.
            file.try_lock().map_err(|_| Errno::BUSY)?;
            sync_folder(&parity.with_file_name(".")).map_err(errno).map(|()| file)
        });
        let [checksums, intents] = [CHECKSUMS, INTENTS].map(|name| open(&folder.file(name), true));
        let checksums =
            checksums.and_then(|file| sync_folder(&folder.file(".")).map_err(errno).map(|()| file));
        let checksums_len = Layout::room(disk, Stripes::NONE)[0];
        Self { checksums_len, checksums, parity, intents, ..Self::as_they_are(folder) }
    }

    /// With a copy that has yet to be given its name.
    pub fn with_checksums(self, draft: fs::File) -> Self {
        Self { checksums: Ok(draft), ..self }
    }

    pub fn perform(&self, request: MetadataRequest) -> Outcome {
        self.try_to(request).map(Bytes::from).map_err(errno)
    }

    /// When the checksums were last written.
    pub fn stored_at(&self) -> Option<SystemTime> {
        self.checksums.as_ref().ok()?.metadata().ok()?.modified().ok()
    }

    /// For the checksums, and for the parity. Where they share a file system, the second is for both.
    pub fn room(&self, disk: Size, stripes: Stripes) -> [Option<Room>; 2] {
        let [checksums, parity] = Layout::room(disk, stripes);
        let room = |file, len: Size, share| -> io::Result<Room> {
            let file = self.file(file)?;
            let needed = Size(len.0.saturating_sub(allocated(file)?.0));
            Ok(Room { needed, free: free(file, share, Size::ZERO)? })
        };
        let both =
            |room: Room| Room { needed: room.needed + self.promised().unwrap_or_default(), ..room };
        let parity = (parity > Size::ZERO).then(|| room(File::Parity, parity, 1.0).map(both).ok());
        [room(File::Checksums, checksums, LEAST_RESERVE).ok(), parity.flatten()]
    }

    /// What the checksums have yet to take of the parity's file system.
    fn promised(&self) -> io::Result<Size> {
        let (checksums, parity) = (self.file(File::Checksums)?, self.file(File::Parity)?);
        let is_together = parity.metadata()?.dev() == checksums.metadata()?.dev();
        Ok(Size(
            self.checksums_len.0.saturating_sub(allocated(checksums)?.0) * u64::from(is_together),
        ))
    }

    fn file(&self, file: File) -> io::Result<&fs::File> {
        let file = match file {
            File::Checksums => &self.checksums,
            File::Parity => &self.parity,
            File::Intents => &self.intents,
            File::VolatileIntents => unreachable!("it is no file of the folder"),
        };
        file.as_ref().map_err(|errno| (*errno).into())
    }

    fn try_to(&self, request: MetadataRequest) -> io::Result<Vec<u8>> {
        use MetadataRequest::*;
        match request {
            Load(File::VolatileIntents, at, len) => {
                return load(&self.volatile_intents.open()?, at, len);
            }
            Store(File::VolatileIntents, at, data) => self.volatile_intents.store(at, &data)?,
            Empty(File::VolatileIntents) => self.volatile_intents.remove(),
            Load(file, at, len) => return load(self.file(file)?, at, len),
            Store(file, at, data) => {
                self.leave_room(file, at, Size::of(&data))?;
                self.file(file)?.write_all_at(&data, at)?;
            }
            Sync(file) => {
                self.file(file)?.sync_data()?;
                // Whatever has taken its place knows nothing of these writes.
                if self.file(file)?.metadata()?.nlink() == 0 {
                    return Err(Errno::NOENT.into());
                }
            }
            Empty(file) => self.file(file)?.set_len(0)?,
            Commit(file, at, data) => {
                // This waits for its own range only, and not for pages on their way to the disk.
                let (file, data) = (self.file(file)?, [IoSlice::new(&data)]);
                if rustix::io::pwritev2(file, &data, at, ReadWriteFlags::DSYNC) != Ok(data[0].len())
                {
                    file.write_all_at(&data[0], at)?;
                    file.sync_data()?;
                }
            }
            Keep(why, offset, data) => self.keep(why, offset, &data)?,
        }
        Ok(Vec::new())
    }

    /// Checksums matter more than parity, so they have the first claim on the room.
    fn leave_room(&self, file: File, at: u64, len: Size) -> io::Result<()> {
        let own = self.file(file)?;
        match file {
            _ if rustix::fs::seek(own, SeekFrom::Hole(at)).is_ok_and(|hole| hole >= at + len.0) => {
                Ok(())
            }
            File::Parity => ensure_room(free(own, 1.0, self.promised()?)?, len),
            _ => ensure_room(free(own, LEAST_RESERVE, Size::ZERO)?, len),
        }
    }

    fn keep(&self, why: Kept, offset: DeviceOffset, data: &[u8]) -> io::Result<()> {
        let folder = self.folder.file(KEPT);
        DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
        ensure_room(free(&fs::File::open(&folder)?, LEAST_RESERVE, Size::ZERO)?, Size::of(data))?;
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

/// Puts the stored checksums in doubt for the next mount. The first system call does it, so on a
/// frozen file system it takes effect at the thaw, even if the daemon has been killed by then.
pub fn void(folder: &VolumeFolder) -> io::Result<()> {
    if fs::File::create(folder.file(VOID)).is_err() {
        fs::remove_file(folder.file(SEAL))?;
    }
    sync_folder(&folder.file("."))
}

/// Removes the checksums and the parity.
pub fn discard(folder: &VolumeFolder) {
    let _ = parity_dir(folder).map(|_| fs::remove_file(parity_path(folder)));
    for name in [CHECKSUMS, INTENTS, PARITY, PARITY_LINK, SEAL] {
        let _ = fs::remove_file(folder.file(name));
    }
    if !folder.file(CHECKSUMS).exists() {
        let _ = fs::remove_file(folder.file(VOID));
    }
    VolatileFile::named(folder.path(), "intents").remove();
}
