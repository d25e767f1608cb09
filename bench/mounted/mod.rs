//! Experiments through real mounts, in real time, with fio as the load. They need root.

pub mod fio;
pub mod live;
pub mod log;
pub mod overhead;
pub mod peers;
pub mod sequential;

use std::fs::File;
use std::io::Write;
use std::path::Path;

use anyhow::Result;
use lullfs::daemon::scratch::Image;
use lullfs::device::DeviceShape;
use lullfs::device::sim::DiskSpec;
use lullfs::units::Size;

/// The file in which fio works.
pub const FILE: &str = "load";

/// An ext4 with one file that covers all of it but the metadata and the last 1%.
pub fn filled_image(size: Size) -> Result<Image> {
    Image::ext4(size, |dir: &Path| {
        let space = rustix::fs::statvfs(dir)?;
        let chunk = vec![0x5a; Size::mib(1).as_usize()];
        let mut file = File::create(dir.join(FILE))?;
        for _ in 0..space.f_bavail * space.f_frsize / 100 * 99 / chunk.len() as u64 {
            file.write_all(&chunk)?;
        }
        Ok(file.sync_all()?)
    })
}

pub fn desktop(size: Size) -> DiskSpec {
    DiskSpec::desktop(DeviceShape { size, sector: Size(512) })
}
