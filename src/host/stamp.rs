//! What tells a file from every other, and from its own earlier contents.

use std::os::fd::AsFd;
use std::time::{Duration, SystemTime};

use rustix::fs::{AtFlags, FileType, StatxFlags, StatxTimestamp, statx};
use rustix::io::Errno;
use sha2::{Digest, Sha256};

use super::gate::Root;
use crate::units::Size;

const STATX_SUBVOL: u32 = 0x8000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub kind: FileType,
    pub size: Size,
    /// The same for each name of a file, and across mounts.
    pub id: u64,
    /// Changes with every write. It covers the time of the last change, which no user can set.
    pub version: u64,
    /// The same without that time, so it outlasts a rename.
    pub contents: u64,
    /// That time, since 1970.
    changed: Duration,
}

impl Stamp {
    /// Of `name` in the folder `from`, or of `from` itself if `name` is empty. It follows no link.
    pub fn at(root: &Root, from: impl AsFd, name: impl rustix::path::Arg) -> Result<Self, Errno> {
        let flags = AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
        let wanted = StatxFlags::BASIC_STATS | StatxFlags::from_bits_retain(STATX_SUBVOL);
        let found = statx(from, name, flags, wanted)?;
        // Inode numbers repeat between the subvolumes of btrfs, whose device numbers do not last.
        let subvolume = match rustix::fs::makedev(found.stx_dev_major, found.stx_dev_minor) {
            _ if found.stx_mask & STATX_SUBVOL != 0 => found.stx_subvol,
            device if device == root.device() => 0,
            device => device,
        };
        let parts = |time: StatxTimestamp| [time.tv_sec as u64, time.tv_nsec.into()];
        let facts = [
            [found.stx_ino, subvolume],
            [found.stx_size, 0],
            parts(found.stx_mtime),
            parts(found.stx_ctime),
        ];
        let changed = found.stx_ctime;
        Ok(Self {
            kind: FileType::from_raw_mode(found.stx_mode.into()),
            size: Size(found.stx_size),
            id: found.stx_ino ^ subvolume.wrapping_mul(0x9e37_79b9_7f4a_7c15),
            version: digest(facts.as_flattened().iter().map(|fact| fact.to_le_bytes())),
            contents: twox_hash::XxHash3_64::oneshot(
                &facts[..3]
                    .as_flattened()
                    .iter()
                    .flat_map(|fact| fact.to_le_bytes())
                    .collect::<Vec<_>>(),
            ),
            changed: Duration::new(changed.tv_sec.max(0) as u64, changed.tv_nsec),
        })
    }

    pub fn of(root: &Root, file: impl AsFd) -> Result<Self, Errno> {
        Self::at(root, file, c"")
    }

    pub fn is_file(&self) -> bool {
        self.kind == FileType::RegularFile
    }

    /// The time since the last change. None if that lies in the future.
    pub fn age(&self) -> Option<Duration> {
        SystemTime::UNIX_EPOCH.elapsed().ok()?.checked_sub(self.changed)
    }

    /// For how much longer a write might leave `version` as it is, because clocks tick coarsely.
    pub fn blind_for(&self) -> Duration {
        let tick = Duration::from_millis(if self.changed.subsec_nanos() == 0 { 2100 } else { 30 });
        self.age().map_or(Duration::ZERO, |age| tick.saturating_sub(age))
    }
}

/// 64 bits of SHA-256, so that nobody can choose what it comes to.
pub fn digest(parts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> u64 {
    let mut hash = Sha256::new();
    for part in parts {
        hash.update((part.as_ref().len() as u32).to_le_bytes());
        hash.update(part);
    }
    u64::from_le_bytes(*hash.finalize().first_chunk().expect("it has 32 bytes"))
}
