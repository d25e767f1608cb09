//! The kernel's interfaces for processes, mounts and loop devices, behind safe types.

pub mod file_system;
pub mod freeze;
pub mod loop_device;
pub mod memory;
pub mod mount_table;
pub mod priority;
pub mod reclaim;
pub mod server;
pub mod shared_words;
pub mod signals;
