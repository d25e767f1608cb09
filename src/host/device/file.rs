//! A block device or an image, opened for direct I/O.

use std::fs::{self, File, Metadata};
use std::io::IoSlice;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::fs::{AtFlags, FallocateFlags, FlockOperation, Mode, OFlags, SeekFrom, StatxFlags};
use rustix::io::Errno;

use super::SysBlock;
use super::transfer::{Step, Transfer};
use crate::drive::{DeviceShape, Operation, Outcome};
use crate::text::{cause, shown};
use crate::units::{BLOCK, Extent, Size};

/// The sector of an image, as a loop device would give it.
const IMAGE_SECTOR: Size = Size(512);

/// What an opener may do, and whether it keeps others out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    ReadWrite,
    ReadOnly,
    /// Reads a device whoever else is using it.
    Shared,
}

#[derive(Debug, thiserror::Error)]
#[error("{} {problem}", shown(path))]
pub struct OpenError {
    pub path: PathBuf,
    pub problem: OpenProblem,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum OpenProblem {
    #[error("does not exist (no such file or device); check the name")]
    Missing,
    #[error("is not a block device or an image file")]
    WrongKind,
    #[error("is in use: it is mounted, or another program holds it; release it first")]
    Busy,
    #[error("is in use by {}; unmount and detach that first", shown(.0))]
    HeldBy(PathBuf),
    #[error("is write-protected; use the option ro")]
    WriteProtected,
    #[error("cannot be opened: permission denied; run as root or as its owner")]
    Denied,
    #[error("is empty, so it holds no file system")]
    Empty,
    #[error("has sectors of {0} bytes; lullfs takes up to 4096")]
    Sector(u64),
    #[error("cannot be opened: {}", cause(*.0))]
    Other(Errno),
}

impl From<Errno> for OpenProblem {
    fn from(errno: Errno) -> Self {
        match errno {
            Errno::NOENT | Errno::NXIO | Errno::NOTDIR => Self::Missing,
            Errno::BUSY | Errno::WOULDBLOCK => Self::Busy,
            Errno::ROFS => Self::WriteProtected,
            Errno::ACCESS | Errno::PERM => Self::Denied,
            other => Self::Other(other),
        }
    }
}

impl From<std::io::Error> for OpenProblem {
    fn from(error: std::io::Error) -> Self {
        Errno::from_io_error(&error).unwrap_or(Errno::INVAL).into()
    }
}

#[derive(Debug)]
pub struct DeviceFile {
    file: File,
    path: PathBuf,
    metadata: Metadata,
    /// What is served, in bytes. It follows the device only by `grow_to`.
    size: AtomicU64,
    sector: Size,
    sys: Option<SysBlock>,
    writable: bool,
    direct: bool,
    frees_space: bool,
}

impl DeviceFile {
    /// Any bytes of an image after its last whole sector are left out.
    pub fn open(path: &Path, access: Access) -> Result<Self, OpenError> {
        Self::try_open(path, access).map_err(|problem| OpenError { path: path.into(), problem })
    }

    fn try_open(path: &Path, access: Access) -> Result<Self, OpenProblem> {
        // Opening a pipe or a tape would wait, or have effects of its own.
        let kind = fs::metadata(path)?.file_type();
        if !kind.is_block_device() && !kind.is_file() {
            return Err(OpenProblem::WrongKind);
        }
        let (writable, exclusive) = (access == Access::ReadWrite, access != Access::Shared);
        let mut flags = OFlags::CLOEXEC | OFlags::NOCTTY;
        flags.set(OFlags::RDWR, writable);
        flags.set(OFlags::EXCL, exclusive && kind.is_block_device());
        let file = File::from(rustix::fs::open(path, flags, Mode::empty())?);
        let metadata = file.metadata()?;
        let sys = kind.is_block_device().then(|| SysBlock::of(metadata.rdev())).flatten();
        if exclusive {
            Self::lock(&file, access)?;
            if let Some(holder) = loop_device_over(&metadata) {
                return Err(OpenProblem::HeldBy(holder.node()));
            }
        }
        if writable && sys.as_ref().and_then(|sys| sys.read("ro")).as_deref() == Some("1") {
            return Err(OpenProblem::WriteProtected);
        }

        let len = rustix::fs::seek(&file, SeekFrom::End(0))?;
        let direct_sector = if kind.is_file() {
            image_alignment(&file, len)
        } else {
            Some(Size(rustix::fs::ioctl_blksszget(&file)?.into()))
        };
        let direct_sector =
            direct_sector.filter(|_| rustix::fs::fcntl_setfl(&file, OFlags::DIRECT).is_ok());
        let sector = direct_sector.unwrap_or(IMAGE_SECTOR);
        if sector > BLOCK {
            return Err(OpenProblem::Sector(sector.0));
        } else if len < sector.0 {
            return Err(OpenProblem::Empty);
        }
        // A hard disk would spend hours writing zeros over space that was only to be trimmed.
        // One that can only discard does not promise zeros.
        let can = |limit| {
            let bytes = sys.as_ref().and_then(|sys| sys.whole_disk().read(limit));
            bytes.is_some_and(|bytes| bytes != "0")
        };
        let frees_space = kind.is_file()
            || ["queue/discard_max_bytes", "queue/write_zeroes_max_bytes"].into_iter().all(can);
        Ok(Self {
            file,
            path: std::path::absolute(path)?,
            metadata,
            size: AtomicU64::new(len - len % sector.0),
            sector,
            sys,
            writable,
            direct: direct_sector.is_some(),
            frees_space,
        })
    }

    /// Keeps other programs from `file`, which was opened with `access`, or fails if one has it.
    ///
    /// `flock` and `fcntl` do not see each other's locks, and qemu uses `fcntl`, on block devices
    /// too. These locks belong to the open file, so they pass through a fork and outlast the
    /// closing of other descriptors.
    pub fn lock(file: &File, access: Access) -> Result<(), OpenProblem> {
        // udev takes an `flock` on a block device for a moment, and `O_EXCL` guards that instead.
        if file.metadata()?.is_file() {
            rustix::fs::flock(file, FlockOperation::NonBlockingLockExclusive)?;
        }
        let whole_file = |command, kind: libc::c_int| {
            let (l_type, l_whence) = (kind as _, libc::SEEK_SET as _);
            let mut lock = libc::flock { l_type, l_whence, l_start: 0, l_len: 0, l_pid: 0 };
            // SAFETY: both commands take a `flock`, which outlives the call.
            match unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } {
                -1 => Err(Errno::from_io_error(&std::io::Error::last_os_error())),
                _ => Ok(libc::c_int::from(lock.l_type)),
            }
        };
        // A file that is only read can take only a shared lock, so others' are then looked for.
        let kind = if access == Access::ReadWrite { libc::F_WRLCK } else { libc::F_RDLCK };
        let taken = whole_file(libc::F_OFD_SETLK, kind);
        match taken.and_then(|_| whole_file(libc::F_OFD_GETLK, libc::F_WRLCK)) {
            Ok(libc::F_UNLCK) => Ok(()),
            Ok(_) | Err(Some(Errno::AGAIN | Errno::ACCESS)) => Err(OpenProblem::Busy),
            // Its file system has no such locks, so nobody holds one.
            Err(_) => Ok(()),
        }
    }

    /// Absolute, with its symbolic links kept.
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn metadata(&self) -> &Metadata {
        &self.metadata
    }

    pub fn shape(&self) -> DeviceShape {
        DeviceShape { size: Size(self.size.load(Ordering::SeqCst)), sector: self.sector }
    }

    /// The size that it would be opened with now. None if it is gone.
    pub fn present_size(&self) -> Option<Size> {
        let len = rustix::fs::seek(&self.file, SeekFrom::End(0)).ok().filter(|len| *len > 0)?;
        Some(Size(len - len % self.sector.0))
    }

    pub fn grow_to(&self, size: Size) {
        self.size.fetch_max(size.0, Ordering::SeqCst);
    }

    /// The sector that a file system on it was made for, which for an image may be smaller than
    /// the one that direct I/O needs.
    pub fn logical_sector(&self) -> Size {
        if self.is_image() { IMAGE_SECTOR } else { self.sector }
    }

    /// None for an image.
    pub fn sys(&self) -> Option<&SysBlock> {
        self.sys.as_ref()
    }

    pub fn is_image(&self) -> bool {
        self.metadata.is_file()
    }

    pub fn is_writable(&self) -> bool {
        self.writable
    }

    /// False for an image that can only be reached through the page cache.
    pub fn is_direct(&self) -> bool {
        self.direct
    }

    /// The disk that it is, or that holds it.
    pub fn disk(&self) -> Option<SysBlock> {
        self.sys.clone().or_else(|| SysBlock::of(self.metadata.dev())).map(|sys| sys.whole_disk())
    }

    /// Whether `Operation::Zero` may succeed.
    pub fn frees_space(&self) -> bool {
        self.frees_space
    }

    /// Reads whole sectors, and waits for them.
    pub fn read(&self, extent: Extent) -> Outcome {
        self.perform(Operation::Read(extent))
    }

    /// Carries out `operation` on the calling thread.
    pub fn perform(&self, operation: Operation) -> Outcome {
        let mut transfer = Transfer::new(self, operation)?;
        loop {
            let result = match transfer.step() {
                Step::Read(start, buffer) => rustix::io::pread(self, buffer, start.0),
                Step::Write(start, pieces) => {
                    let slices: Vec<_> = pieces.iter().map(|piece| IoSlice::new(piece)).collect();
                    rustix::io::pwritev(self, &slices, start.0)
                }
                Step::Zero(extent) => {
                    rustix::fs::fallocate(self, PUNCH, extent.start.0, extent.len.0).map(|()| 0)
                }
                Step::Flush => rustix::fs::fdatasync(self).map(|()| 0),
            };
            if let Some(outcome) = transfer.advance(result) {
                return outcome;
            }
            transfer.retry_after().into_iter().for_each(std::thread::sleep);
        }
    }
}

/// On a block device too, success means that the range reads as zeros.
pub(super) const PUNCH: FallocateFlags =
    FallocateFlags::PUNCH_HOLE.union(FallocateFlags::KEEP_SIZE);

impl AsFd for DeviceFile {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

/// The alignment with which direct I/O reaches every sector of an image, if there is one.
fn image_alignment(file: &File, len: u64) -> Option<Size> {
    let stated = rustix::fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN)
        .ok()
        .filter(|status| status.stx_mask & StatxFlags::DIOALIGN.bits() != 0)
        .map(|status| Size(status.stx_dio_offset_align.max(status.stx_dio_mem_align).into()));
    // A file system that does not say is content with whole blocks.
    let alignment = stated.unwrap_or(BLOCK);
    let reaches_end = (len - len % IMAGE_SECTOR.0).is_multiple_of(alignment.0);
    (reaches_end && alignment <= BLOCK).then_some(alignment.max(IMAGE_SECTOR))
}

/// A loop device takes no lock on its file, so it has to be looked for.
fn loop_device_over(target: &Metadata) -> Option<SysBlock> {
    SysBlock::all().find(|device| {
        let backing = device.backing_file().and_then(|path| fs::metadata(path).ok());
        backing
            .is_some_and(|backing| (backing.dev(), backing.ino()) == (target.dev(), target.ino()))
    })
}
