//! Why a log volume cannot be made or opened.

use rustix::io::Errno;

use crate::text::cause;

/// Each reads as the rest of a sentence that starts with the device's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LogError {
    #[error("is not a log volume; `lullfs format` makes one")]
    NotALog,
    #[error("is a log volume of format {0}, which this lullfs does not know; use a newer lullfs")]
    Newer(u32),
    #[error("is a log volume whose {0} is damaged beyond use; restore it from a backup")]
    Damaged(&'static str),
    #[error("is truncated: its log volume was made on {0} bytes; copy the whole image again")]
    Truncated(u64),
    #[error(
        "is a log volume whose log is damaged at byte {0}, so the last writes before the crash \
         are lost; mount it with -o ro,norecovery and copy the files off"
    )]
    BrokenLog(u64),
    #[error(
        "was a log volume, but something else has been written over its start; to read what is \
         left of the volume use -o ro, to take it back for writing zero the device's first MiB, \
         and to be rid of it run mkfs or `lullfs format --force`"
    )]
    Overwritten,
    #[error("is too small or too large for a log volume, which takes from 32 MiB to 256 TiB")]
    UnfitSize,
    #[error("cannot be written: {}; check the disk and its cable, or use -o ro", cause(*.0))]
    Device(Errno),
}

impl LogError {
    /// Whether the volume may still open on a device that is not writable.
    pub fn allows_reading(self) -> bool {
        matches!(self, Self::BrokenLog(_) | Self::Overwritten | Self::Device(_))
    }
}
