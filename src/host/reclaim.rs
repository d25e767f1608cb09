//! Keeps memory reclaim from making the daemon wait for write-back that only it can complete.
//!
//! In a memory cgroup of version 1, whoever allocates at the limit may wait for any page that is
//! being written back. An I/O flusher is exempt. Where the daemon cannot be one, the file system
//! is instead allowed so few unwritten pages that reclaim finds clean ones first.

use std::fs;

use super::{memory, priority};
use crate::host::device::SysBlock;
use crate::units::Size;

/// It applies with no limit too, because the daemon may be moved into a cgroup later.
const MOST_UNWRITTEN: Size = Size::mib(32);
const SHARE_OF_LIMIT: f64 = 1.0 / 8.0;

fn is_exposed() -> bool {
    memory::group("memory").is_some() && !priority::may_be_io_flusher()
}

/// What to tell the user of a daemon that this process starts.
pub fn warning() -> Option<&'static str> {
    memory::version_1_limit().filter(|_| is_exposed()).map(|_| {
        "the daemon is under a version 1 memory limit and lacks CAP_SYS_RESOURCE, so reaching the \
         limit could hang the mount; give it that capability, or start it outside the cgroup"
    })
}

/// The bound outlasts the attachment. Setting it takes Linux 6.2.
pub fn bound_unwritten(loop_device: &SysBlock) {
    if is_exposed() {
        let share =
            memory::version_1_limit().map_or(MOST_UNWRITTEN, |limit| limit * SHARE_OF_LIMIT);
        let _ = fs::write(
            loop_device.attribute("bdi/max_bytes"),
            share.min(MOST_UNWRITTEN).0.to_string(),
        );
        let _ = fs::write(loop_device.attribute("bdi/strict_limit"), "1");
    }
}

pub fn lift_bound(loop_device: &SysBlock) {
    let _ = fs::write(loop_device.attribute("bdi/strict_limit"), "0");
    let _ = fs::write(loop_device.attribute("bdi/max_ratio"), "100");
}
