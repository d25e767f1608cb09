//! Asks a disk whether it is spinning, without spinning it up.

use std::os::fd::{AsFd, AsRawFd};

use super::DeviceFile;

const HDIO_DRIVE_CMD: libc::Ioctl = 0x031f;
/// ATA's CHECK POWER MODE, which a drive answers from its electronics.
const CHECK_POWER_MODE: u8 = 0xe5;
/// The answers with the spindle stopped: Standby_z, Standby_y, and spun down on a flash cache.
const STOPPED: [u8; 3] = [0x00, 0x01, 0x40];
/// Bits of the status register.
const BUSY: u8 = 0x80;
const READY: u8 = 0x40;
const ERROR: u8 = 0x01;

impl DeviceFile {
    /// False for an image, and for a disk that cannot be asked. It may take seconds.
    pub fn is_asleep(&self) -> bool {
        let Some(disk) = self.sys().map(|sys| sys.whole_disk()) else { return false };
        // Any command would make the kernel resume a disk that it has suspended.
        if disk.read("device/power/runtime_status").as_deref() == Some("suspended") {
            return true;
        } else if disk.read("device/vendor").as_deref() != Some("ATA") {
            return false;
        }
        let mut registers = [CHECK_POWER_MODE, 0, 0, 0];
        // SAFETY: the kernel reads and writes these four bytes, and 512 more for each sector that
        // the last of them asks for, which is none.
        let result = unsafe {
            libc::ioctl(self.as_fd().as_raw_fd(), HDIO_DRIVE_CMD, registers.as_mut_ptr())
        };
        result == 0 && says_stopped(registers)
    }
}

/// libata fills in the status, the error and the count only if its reply has them. Otherwise the
/// question is left as it was, whose count of zero would mean standby.
fn says_stopped([status, _, count, _]: [u8; 4]) -> bool {
    status & (BUSY | READY | ERROR) == READY && STOPPED.contains(&count)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_reply_that_fills_the_registers_says_that_the_disk_sleeps() {
        let replies = [
            [0x50, 0, 0, 0],
            [0x50, 0, 0xff, 0],
            [CHECK_POWER_MODE, 0, 0, 0],
            [0; 4],
            [0x51, 4, 0, 0],
        ];
        assert_eq!(replies.map(says_stopped), [true, false, false, false, false]);
    }
}
