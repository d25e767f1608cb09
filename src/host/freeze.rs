//! Holds a file system still, in a state that needs no repair.

use std::os::fd::{AsFd, AsRawFd};

use rustix::io::Errno;

const FIFREEZE: u32 = 0xc004_5877;
const FITHAW: u32 = 0xc004_5878;

fn ask(file: impl AsFd, request: u32) -> Result<(), Errno> {
    // SAFETY: neither request uses its argument.
    match unsafe { libc::ioctl(file.as_fd().as_raw_fd(), request as _, 0) } {
        0 => Ok(()),
        _ => Err(Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO)),
    }
}

/// The freeze outlasts this process. It fails with `BUSY` if there is one already.
pub fn freeze(file: impl AsFd) -> Result<(), Errno> {
    ask(file, FIFREEZE)
}

/// It fails with `INVAL` if the file system is not frozen.
pub fn thaw(file: impl AsFd) -> Result<(), Errno> {
    ask(file, FITHAW)
}
