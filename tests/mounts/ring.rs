//! Transfers that are too long for a block device to take whole, or that the kernel puts off.

use std::ffi::OsStr;
use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use fuser::{
    FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, LockOwner, OpenFlags,
    ReplyData, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyWrite, Request, WriteFlags,
};
use lullfs::drive::{Command, CommandId, Operation, Outcome};
use lullfs::host::device::{Access, DeviceFile, IoMethod, Queue, Waker};
use lullfs::units::{DeviceOffset, Extent, Size};
use rustix::io::Errno;

use crate::harness::{PATIENCE, random_bytes, site};

fn queue_on(path: &str) -> Queue {
    let device = Arc::new(DeviceFile::open(Path::new(path), Access::ReadWrite).unwrap());
    Queue::new(device, IoMethod::Uring, Waker::new().unwrap()).unwrap()
}

fn run(queue: &mut Queue, operation: Operation) -> Outcome {
    let start = Instant::now();
    queue.submit(Command { id: CommandId(u64::MAX), operation });
    loop {
        assert!(start.elapsed() < PATIENCE, "the command never completed");
        match queue.poll() {
            Some(completion) => return completion.outcome,
            None => queue.wait(Duration::from_millis(100)),
        }
    }
}

fn read(start: u64, len: u64) -> Operation {
    Operation::Read(Extent::new(DeviceOffset(start), Size(len)))
}

#[test]
fn every_byte_lands_in_its_place_and_a_bad_sector_in_any_part_fails_the_read() {
    let site = site!();
    site.blank("a.img", 64 << 20);
    let bad = 32 << 20;
    let disk = site.disk(&format!("--image a.img --sector 512 --bad {bad}"));
    let mut queue = queue_on(&disk.path);
    for len in [(512 << 10) + 512, 1100 << 10, (5 << 20) + 1536] {
        let data = Bytes::from(random_bytes(len, len as usize));
        let pieces = [0..512, 512..300 << 10, 300 << 10..len as usize].map(|part| data.slice(part));
        let extent = Extent::new(DeviceOffset(1536), Size(len));
        run(&mut queue, Operation::Write(extent, pieces.into_iter().collect())).unwrap();
        run(&mut queue, Operation::Flush).unwrap();
        assert!(fs::read(site.path("a.img")).unwrap()[1536..][..len as usize] == data);
        assert!(run(&mut queue, read(1536, len)).unwrap() == data);
        for before in [0, len / 1024 * 512, len - 512] {
            assert_eq!(run(&mut queue, read(bad - before, len)), Err(Errno::IO));
        }
    }
}

#[test]
fn none_is_left_to_a_worker_where_the_next_command_would_overtake_it() {
    let site = site!();
    site.blank("a.img", 64 << 20);
    let disk = site.disk("--image a.img");
    let has_worker = || {
        let mut queue = queue_on(&disk.path);
        let data = run(&mut queue, read(0, 2 << 20)).unwrap();
        run(&mut queue, Operation::write(DeviceOffset(0), data)).unwrap();
        let name = format!("iou-wrk-{}", rustix::thread::gettid().as_raw_pid());
        let threads = fs::read_dir("/proc/self/task").unwrap().flatten();
        let mut names = threads.flat_map(|thread| fs::read_to_string(thread.path().join("comm")));
        names.any(|own| own.trim() == name)
    };
    // A kernel that is short of memory turns to a worker too, so one clean try is enough.
    let mut tries = (0..10).map(|_| std::thread::scope(|scope| scope.spawn(has_worker).join()));
    assert!(tries.any(|has_worker| !has_worker.unwrap()));
}

/// A file system whose every name is a file of sevens. It answers so many calls with an error.
struct Reluctant(fuser::Errno, Arc<AtomicU32>);

impl Reluctant {
    fn refuses(&self) -> bool {
        self.1.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |left| left.checked_sub(1)).is_ok()
    }
}

fn attributes(ino: INodeNo) -> FileAttr {
    let kind = if ino == INodeNo::ROOT { FileType::Directory } else { FileType::RegularFile };
    let [atime, mtime, ctime, crtime] = [std::time::UNIX_EPOCH; 4];
    FileAttr {
        ino,
        size: 1 << 20,
        blocks: 2048,
        atime,
        mtime,
        ctime,
        crtime,
        kind,
        perm: 0o700,
        nlink: 1,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: 4096,
        flags: 0,
    }
}

impl fuser::Filesystem for Reluctant {
    fn lookup(&self, _: &Request, _: INodeNo, _: &OsStr, reply: ReplyEntry) {
        reply.entry(&Duration::ZERO, &attributes(INodeNo(2)), Generation(0));
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: fuser::ReplyAttr) {
        reply.attr(&Duration::ZERO, &attributes(ino));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_NOFLUSH);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        if self.refuses() { reply.error(self.0) } else { reply.data(&vec![7; len as usize]) }
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        if self.refuses() { reply.error(self.0) } else { reply.written(data.len() as u32) }
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        if self.refuses() { reply.error(self.0) } else { reply.ok() }
    }
}

#[test]
fn what_the_kernel_puts_off_is_retried_with_pauses_and_not_for_ever() {
    let site = site!();
    for (dir, errno) in [("m", fuser::Errno::EAGAIN), ("n", fuser::Errno::EINTR)] {
        let (refusals, config) = (Arc::new(AtomicU32::new(0)), fuser::Config::default());
        let files = Reluctant(errno, refusals.clone());
        let _session = fuser::spawn_mount(files, site.path(dir), &config).unwrap();
        let device = DeviceFile::open(&site.path(dir).join("disk"), Access::ReadWrite);
        let device = Arc::new(device.unwrap());
        for method in [IoMethod::Uring, IoMethod::Threads] {
            let mut queue = Queue::new(device.clone(), method, Waker::new().unwrap()).unwrap();
            let write = Operation::write(DeviceOffset(0), vec![1; 4096].into());
            for (operation, data) in [(read(0, 4096), 4096), (write, 0), (Operation::Flush, 0)] {
                refusals.store(5, Ordering::SeqCst);
                assert_eq!(run(&mut queue, operation), Ok(vec![7; data].into()), "{method:?}");
                assert_eq!(refusals.load(Ordering::SeqCst), 0);
            }
            if errno == fuser::Errno::EAGAIN {
                refusals.store(1000, Ordering::SeqCst);
                let start = Instant::now();
                assert_eq!(run(&mut queue, read(0, 4096)), Err(Errno::IO), "{method:?}");
                assert!(start.elapsed().as_secs() >= 9 && refusals.load(Ordering::SeqCst) > 500);
            }
        }
    }
}
