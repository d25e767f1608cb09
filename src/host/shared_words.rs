//! Memory that two processes share, and that is backed by no disk, so a store never waits for one.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::AtomicU64;

use rustix::fs::{FallocateFlags, MemfdFlags, SealFlags, fallocate, fcntl_add_seals, fstat};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

pub struct SharedWords {
    file: OwnedFd,
    address: usize,
    count: usize,
}

impl SharedWords {
    /// They start as zeros.
    pub fn new(count: usize) -> io::Result<Self> {
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        let file = rustix::fs::memfd_create("lullfs", flags)?;
        fallocate(&file, FallocateFlags::empty(), 0, count as u64 * 8)?;
        Self::map(file)
    }

    /// `file` is that of another process's words.
    pub fn map(file: OwnedFd) -> io::Result<Self> {
        fcntl_add_seals(&file, SealFlags::SHRINK)?;
        let count = fstat(&file)?.st_size as usize / 8;
        let (access, flags) =
            (ProtFlags::READ | ProtFlags::WRITE, MapFlags::SHARED | MapFlags::POPULATE);
        // SAFETY: the kernel chooses the address, so nothing is replaced.
        let start = unsafe { mmap(std::ptr::null_mut(), count * 8, access, flags, &file, 0)? };
        Ok(Self { file, address: start.expose_provenance(), count })
    }
}

impl AsRef<[AtomicU64]> for SharedWords {
    fn as_ref(&self) -> &[AtomicU64] {
        let start = std::ptr::with_exposed_provenance(self.address);
        // SAFETY: the mapping is aligned, lasts as long as `self`, and its file cannot shrink.
        // Every process reaches it through atomics.
        unsafe { std::slice::from_raw_parts(start, self.count) }
    }
}

impl AsFd for SharedWords {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl Drop for SharedWords {
    fn drop(&mut self) {
        // SAFETY: it is this value's own mapping, and no borrow of it is left.
        let _ =
            unsafe { munmap(std::ptr::with_exposed_provenance_mut(self.address), self.count * 8) };
    }
}
