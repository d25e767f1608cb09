//! Asks the kernel to treat a thread as part of the storage stack. All of it is best effort.

use std::io;
use std::num::NonZeroU64;

/// The kernel's `sched_attr`, in its first size.
#[repr(C)]
#[derive(Default)]
struct Attributes {
    size: u32,
    policy: u32,
    flags: u64,
    nice: i32,
    priority: u32,
    slice_ns: u64,
    deadline_ns: u64,
    period_ns: u64,
}

/// Keeps the threads and programs that this thread starts from inheriting the attributes.
const RESET_ON_FORK: u64 = 1;
const PR_SET_IO_FLUSHER: libc::c_int = 57;
const PR_GET_IO_FLUSHER: libc::c_int = 58;

fn schedule(attributes: Attributes) -> bool {
    let attributes = Attributes { size: size_of::<Attributes>() as u32, ..attributes };
    // SAFETY: the kernel only reads `size` bytes from the pointer.
    unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) == 0 }
}

/// Makes the calling thread wake on time. It stays in the fair class, because a scrub of a fast
/// device can keep it busy for minutes.
pub fn be_prompt() {
    let _ = rustix::thread::set_current_timer_slack(NonZeroU64::new(1));
    // From Linux 6.12, a thread with a short slice preempts others when it wakes.
    let short = || Attributes { slice_ns: 100_000, ..Attributes::default() };
    if !schedule(Attributes { nice: -10, ..short() }) {
        schedule(short());
    }
}

/// Puts the calling thread ahead of all ordinary ones, or else does as `be_prompt`.
pub fn be_real_time(priority: u32) {
    be_prompt();
    let policy = libc::SCHED_FIFO as u32;
    schedule(Attributes { policy, priority, flags: RESET_ON_FORK, ..Attributes::default() });
}

/// While on, the allocations of this thread and of those that it starts never wait for
/// write-back, which may be waiting for them. It needs CAP_SYS_RESOURCE.
pub fn set_io_flusher(on: bool) -> io::Result<()> {
    let (on, unused) = (libc::c_ulong::from(on), 0 as libc::c_ulong);
    // SAFETY: this call takes no pointers.
    match unsafe { libc::prctl(PR_SET_IO_FLUSHER, on, unused, unused, unused) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Asking takes the same capability as setting.
pub fn may_be_io_flusher() -> bool {
    let unused = 0 as libc::c_ulong;
    // SAFETY: this call takes no pointers.
    unsafe { libc::prctl(PR_GET_IO_FLUSHER, unused, unused, unused, unused) >= 0 }
}

/// Hides the process from the out-of-memory killer. It needs CAP_SYS_RESOURCE.
pub fn avoid_oom_killer() -> io::Result<()> {
    std::fs::write("/proc/self/oom_score_adj", "-1000")
}

/// Has the out-of-memory killer end this process and its children before any other.
pub fn offer_to_oom_killer() {
    let _ = std::fs::write("/proc/self/oom_score_adj", "1000");
}

/// Undoes what a child inherited from `avoid_oom_killer`.
pub fn expose_to_oom_killer(pid: u32) {
    let _ = std::fs::write(format!("/proc/{pid}/oom_score_adj"), "0");
}
