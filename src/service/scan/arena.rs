//! The memory in which files are put together, and which the engines read without a copy.
//!
//! It is one vast sparse file in memory. No address is used twice, so a slot starts as zeros, takes
//! memory only as it fills, and gives it back at once.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use rustix::fs::{FallocateFlags, MemfdFlags, fallocate, memfd_create};
use serde::{Deserialize, Serialize};

use crate::units::Size;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Slot {
    pub at: u64,
    pub len: u64,
}

pub struct Arena {
    memory: File,
    next: u64,
    reserved: Size,
}

impl Slot {
    fn pages(self) -> Size {
        Size(self.len.max(1).next_multiple_of(rustix::param::page_size() as u64))
    }
}

impl Arena {
    pub fn new() -> io::Result<Self> {
        let memory = File::from(memfd_create("lullfs-scan", MemfdFlags::CLOEXEC)?);
        memory.set_len(1 << 62)?;
        Ok(Self { memory, next: 0, reserved: Size::ZERO })
    }

    pub fn for_reading(&self) -> io::Result<File> {
        File::open(format!("/proc/self/fd/{}", self.memory.as_raw_fd()))
    }

    /// What the slots take when they are full.
    pub fn reserved(&self) -> Size {
        self.reserved
    }

    pub fn reserve(&mut self, len: u64) -> Slot {
        let slot = Slot { at: self.next, len };
        self.next += slot.pages().0;
        self.reserved += slot.pages();
        slot
    }

    /// What lies beyond the slot is dropped.
    pub fn fill(&self, slot: Slot, offset: u64, data: &[u8]) -> io::Result<()> {
        let len = data.len().min(slot.len.saturating_sub(offset) as usize);
        self.memory.write_all_at(&data[..len], slot.at + offset)
    }

    pub fn release(&mut self, slot: Slot) -> io::Result<()> {
        self.reserved -= slot.pages();
        let hole = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        Ok(fallocate(&self.memory, hole, slot.at, slot.pages().0)?)
    }
}
