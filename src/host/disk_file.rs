//! A FUSE file system of one file, whose reads and writes are handed on as block requests.

use std::ffi::OsStr;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use crossbeam_channel::{Receiver, Sender, bounded};
use fuser::{
    BsdFileFlags, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation,
    INodeNo, InitFlags, KernelConfig, LockOwner, Notifier, OpenAccMode, OpenFlags, ReplyAttr,
    ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyStatfs, ReplyWrite,
    Request as Caller, TimeOrNow, WriteFlags,
};

use crate::drive::{Buffer, Outcome};
use crate::engine::Request;
use crate::units::{BLOCK, Size, VolumeOffset};

/// How many requests a mount's loop device holds, as with a SATA drive's queue. At its usual
/// 1.25 MiB each they fit in `WRITE_SLOTS`, so a read is never stuck behind writes that wait for
/// memory. Smaller requests would do as well, but would falsify the mean response time.
pub const LOOP_REQUESTS: u32 = 32;
/// Writes that have not been answered hold at most this many times `SLOT` of memory: 40 MiB.
const WRITE_SLOTS: usize = 160;
const SLOT: Size = Size::kib(256);
/// More than a loop device sends, so that the scheduler sees every request.
const OUTSTANDING: u16 = 256;
const LARGEST_REQUEST: u32 = 1 << 20;
const FILE: INodeNo = INodeNo(2);
/// The kernel is told when the file grows, and nothing else about it ever changes.
const TIME_TO_LIVE: Duration = Duration::from_secs(86_400);

/// The way to answer one request, from any thread. Dropped unused, it answers with EIO.
pub enum Replier {
    Read(ReplyData),
    Write(ReplyWrite, u32, Slots),
    Other(ReplyEmpty),
}

impl Replier {
    pub fn send(self, outcome: Outcome) {
        // Other codes have meanings of their own to FUSE: ENOSYS would turn flushes off for good.
        let outcome = outcome.map_err(|errno| match errno.raw_os_error() {
            code @ (libc::ENOSPC | libc::EDQUOT | libc::EROFS | libc::EOPNOTSUPP) => {
                Errno::from_i32(code)
            }
            _ => Errno::EIO,
        });
        match (self, outcome) {
            (Self::Read(reply), Ok(data)) => reply.data(&data),
            (Self::Read(reply), Err(errno)) => reply.error(errno),
            (Self::Write(reply, len, _), Ok(_)) => reply.written(len),
            (Self::Write(reply, ..), Err(errno)) => reply.error(errno),
            (Self::Other(reply), Ok(_)) => reply.ok(),
            (Self::Other(reply), Err(errno)) => reply.error(errno),
        }
    }
}

/// A write's share of `WRITE_SLOTS`.
pub struct Slots(Receiver<()>, usize);

impl Drop for Slots {
    fn drop(&mut self) {
        self.0.try_iter().take(self.1).for_each(drop);
    }
}

/// Makes a `DiskFile` larger while it is served.
#[derive(Clone)]
pub struct FileSize {
    pub bytes: Arc<AtomicU64>,
    pub notifier: Notifier,
}

impl FileSize {
    pub fn grow_to(&self, size: Size) -> io::Result<()> {
        self.bytes.fetch_max(size.0, Ordering::SeqCst);
        // A loop device goes by the size that the kernel has cached, which only a store past the end
        // raises. The byte is never read, and leaves the page cache at once.
        let last = size.0 - 1;
        self.notifier.store(FILE, last, &[0])?;
        self.notifier.inval_inode(FILE, last as i64, 0)
    }
}

pub struct DiskFile<Sink> {
    name: String,
    /// For a `FileSize`.
    pub bytes: Arc<AtomicU64>,
    /// Without it, a loop device offers neither discards nor writes of zeros. If it offered them
    /// and they failed, the kernel would log what look like errors of the disk.
    pub offers_zeroing: bool,
    writable: bool,
    created: SystemTime,
    slots: (Sender<()>, Receiver<()>),
    sink: Sink,
}

impl<Sink: Fn(Request, Replier)> DiskFile<Sink> {
    /// `sink` gets requests that lie within `size`, are not empty, and move 1 MiB at most.
    pub fn new(name: String, size: Size, writable: bool, sink: Sink) -> Self {
        let (bytes, created) = (Arc::new(AtomicU64::new(size.0)), SystemTime::now());
        Self {
            name,
            bytes,
            offers_zeroing: true,
            writable,
            created,
            slots: bounded(WRITE_SLOTS),
            sink,
        }
    }

    fn size(&self) -> Size {
        Size(self.bytes.load(Ordering::SeqCst))
    }

    fn attributes(&self, ino: INodeNo) -> FileAttr {
        let (kind, perm, size, nlink) = match ino {
            FILE => {
                (FileType::RegularFile, if self.writable { 0o600 } else { 0o400 }, self.size(), 1)
            }
            _ => (FileType::Directory, 0o500, Size::ZERO, 2),
        };
        FileAttr {
            ino,
            size: size.0,
            blocks: size.0 / 512,
            atime: self.created,
            mtime: self.created,
            ctime: self.created,
            crtime: self.created,
            kind,
            perm,
            nlink,
            uid: rustix::process::geteuid().as_raw(),
            gid: rustix::process::getegid().as_raw(),
            rdev: 0,
            blksize: BLOCK.0 as u32,
            flags: 0,
        }
    }

    /// How much of `len` bytes from `offset` lies within the file.
    fn clip(&self, offset: u64, len: u64) -> Size {
        Size(len.min(self.size().0.saturating_sub(offset)))
    }

    fn take_slots(&self, len: Size) -> Slots {
        let count = len.0.div_ceil(SLOT.0) as usize;
        (0..count).for_each(|_| self.slots.0.send(()).expect("a receiver is kept here"));
        Slots(self.slots.1.clone(), count)
    }
}

impl<Sink: Fn(Request, Replier) + Send + Sync + 'static> Filesystem for DiskFile<Sink> {
    fn init(&mut self, _: &Caller, config: &mut KernelConfig) -> io::Result<()> {
        // Without this the kernel sends one request at a time.
        let _ = config.add_capabilities(InitFlags::FUSE_ASYNC_DIO);
        let _ = config.set_max_background(OUTSTANDING);
        let _ = config.set_max_write(LARGEST_REQUEST);
        let _ = config.set_max_readahead(LARGEST_REQUEST);
        Ok(())
    }

    fn lookup(&self, _: &Caller, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if *name == *self.name {
            // News of growth is lost on a file that the kernel is only now learning of.
            let attributes = self.attributes(FILE);
            reply.entry_with_ttls(&Duration::ZERO, &TIME_TO_LIVE, &attributes, Generation(0));
        } else {
            reply.error(Errno::ENOENT);
        }
    }

    fn getattr(&self, _: &Caller, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&TIME_TO_LIVE, &self.attributes(ino));
    }

    /// Like a block device, the file ignores truncation, which `dd` and `cp` ask for.
    fn setattr(
        &self,
        _: &Caller,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        _: Option<TimeOrNow>,
        _: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        if mode.or(uid).or(gid).is_some() {
            reply.error(Errno::EPERM);
        } else if size.is_some_and(|size| size > self.size().0) {
            reply.error(Errno::EFBIG);
        } else {
            reply.attr(&TIME_TO_LIVE, &self.attributes(ino));
        }
    }

    fn readdir(
        &self,
        _: &Caller,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let entries = [(INodeNo::ROOT, "."), (INodeNo::ROOT, ".."), (FILE, self.name.as_str())];
        for (next, (ino, name)) in (1..).zip(entries).skip(offset as usize) {
            if reply.add(ino, next, self.attributes(ino).kind, name) {
                break;
            }
        }
        reply.ok();
    }

    fn open(&self, _: &Caller, _: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if !self.writable && flags.acc_mode() != OpenAccMode::O_RDONLY {
            return reply.error(Errno::EROFS);
        }
        let flags = FopenFlags::FOPEN_DIRECT_IO
            | FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES
            | FopenFlags::FOPEN_NOFLUSH;
        reply.opened(FileHandle(0), flags);
    }

    fn read(
        &self,
        _: &Caller,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        match self.clip(offset, len.into()) {
            Size::ZERO => reply.data(&[]),
            len => (self.sink)(
                Request::Read { offset: VolumeOffset(offset), len },
                Replier::Read(reply),
            ),
        }
    }

    fn write(
        &self,
        _: &Caller,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let len = self.clip(offset, Size::of(data).0);
        if len == Size::ZERO {
            return reply.error(Errno::ENOSPC);
        }
        let replier = Replier::Write(reply, len.0 as u32, self.take_slots(len));
        let data = Buffer::copy_of(&data[..len.as_usize()]).freeze();
        (self.sink)(Request::Write { offset: VolumeOffset(offset), data }, replier);
    }

    fn fsync(&self, _: &Caller, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        (self.sink)(Request::Flush, Replier::Other(reply));
    }

    /// A loop device sends both discards and writes of zeros this way.
    fn fallocate(
        &self,
        _: &Caller,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        asked: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let len = self.clip(offset, asked);
        match mode & !libc::FALLOC_FL_KEEP_SIZE {
            _ if len.0 < asked && mode & libc::FALLOC_FL_KEEP_SIZE == 0 => {
                reply.error(Errno::ENOSPC)
            }
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE if len > Size::ZERO => {
                (self.sink)(
                    Request::Zero { offset: VolumeOffset(offset), len },
                    Replier::Other(reply),
                );
            }
            0 | libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => reply.ok(),
            _ => reply.error(Errno::EOPNOTSUPP),
        }
    }

    /// A loop device takes the grain of its discards from here, and has none if this fails.
    fn statfs(&self, _: &Caller, _: INodeNo, reply: ReplyStatfs) {
        if !self.offers_zeroing {
            return reply.error(Errno::EOPNOTSUPP);
        }
        reply.statfs(self.size().blocks(), 0, 0, 2, 0, BLOCK.0 as u32, 255, BLOCK.0 as u32);
    }
}
