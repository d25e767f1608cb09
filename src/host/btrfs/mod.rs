//! What btrfs says of its own layout. All of it takes root.
//!
//! btrfs gives files *logical* addresses, which its chunk tree maps onto the device.

mod chunks;
mod holders;
mod tree;

use std::os::fd::AsFd;

pub use self::chunks::ChunkMap;
pub use self::holders::{Holder, Holders};

pub fn holds(file: impl AsFd) -> bool {
    rustix::fs::fstatfs(file)
        .is_ok_and(|found| found.f_type as u32 == libc::BTRFS_SUPER_MAGIC as u32)
}
