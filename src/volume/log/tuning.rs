//! Choices that leave no mark on the format.

use crate::units::Size;

/// Mounts clean in the background; the others are what that is compared with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cleaning {
    Background,
    /// Only while a write waits, with reads of whole segments.
    Foreground,
    /// The same, but the experiment carries out its commands, from `poll_costless`.
    Costless,
}

/// Tests shrink these.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    pub cleaning: Cleaning,
    pub cache_pages: usize,
    /// This many changed pages call for a checkpoint.
    pub dirty_pages: usize,
    /// The most log that recovery reads.
    pub tail: Size,
    /// From 2 up.
    pub chunk_blocks: u64,
}

impl Default for Tuning {
    /// Pages take at most 48 MiB in the cache, 24 MiB changed and 24 MiB being written.
    fn default() -> Self {
        Self {
            cleaning: Cleaning::Background,
            cache_pages: 12_288,
            dirty_pages: 6144,
            tail: Size::mib(256),
            chunk_blocks: 250,
        }
    }
}
