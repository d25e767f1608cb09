//! Choices that leave no mark on the format.

use crate::units::Size;

#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// Otherwise segments are cleaned only while a write waits, as during an unmount.
    pub cleans_ahead: bool,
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
        let tail = Size::mib(256);
        Self { cleans_ahead: true, cache_pages: 12_288, dirty_pages: 6144, tail, chunk_blocks: 250 }
    }
}
