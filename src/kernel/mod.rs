//! The kernel's interfaces for processes, files, mounts and loop devices, behind safe types.

pub mod files;
pub mod freeze;
pub mod helper;
pub mod loop_device;
pub mod memory;
pub mod mount_table;
pub mod priority;
pub mod reclaim;
pub mod server;
pub mod shared_words;
pub mod signals;

/// Differs from one start of the machine to the next.
pub fn boot_id() -> Option<String> {
    Some(std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?.trim().to_owned())
}
