//! Choices that leave no mark on the format.

use crate::units::{Size, Span};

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
    /// The most data that the cleaner gathers in memory. The defragmenter may have half as much.
    pub gathered: Size,
    /// The cleaner's foreground reads go over this many dead blocks rather than seek. With none,
    /// they begin with the summary.
    pub bridge: u64,
    /// The work in one turn, in blocks that are hashed or copied. From 1 up.
    pub slice: u64,
    /// How long a range must go unwritten before it is defragmented, if it is read sequentially.
    pub quiet: Span,
}

impl Default for Tuning {
    /// Pages take at most 48 MiB in the cache, 24 MiB changed and 24 MiB being written.
    fn default() -> Self {
        Self {
            cleans_ahead: true,
            cache_pages: 12_288,
            dirty_pages: 6144,
            tail: Size::mib(256),
            chunk_blocks: 250,
            gathered: Size::mib(48),
            bridge: 32,
            slice: 96,
            quiet: Span::secs(10),
        }
    }
}
