//! The operating system, behind safe types: processes, files, mounts, loop devices and the clock.

pub mod btrfs;
pub mod claim;
pub mod clock;
pub mod device;
pub mod disk_file;
pub mod extents;
pub mod files;
pub mod foreign;
pub mod freeze;
pub mod fstab;
pub mod gate;
pub mod helper;
pub mod lease;
pub mod lines;
pub mod loop_device;
pub mod memory;
pub mod mount_table;
pub mod mounting;
mod origin;
pub mod priority;
pub mod probe;
pub mod profiles;
pub mod quarantine;
pub mod reclaim;
pub mod server;
pub mod shared_words;
pub mod signals;
pub mod simulated;
pub mod stamp;
pub mod state_file;
pub mod state_folder;
pub mod state_root;
pub mod swap;
pub mod systemd;
pub mod twins;
pub mod volume;
pub mod walk;

/// Differs from one start of the machine to the next.
pub fn boot_id() -> Option<String> {
    Some(std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?.trim().to_owned())
}
