//! Where a simulated disk keeps its bytes.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use bytes::Bytes;
use rustix::fs::{FallocateFlags, fallocate, fdatasync};
use rustix::io::Errno;

use crate::drive::{Operation, Outcome};
use crate::units::{BLOCK, Block, BlockRange, DeviceOffset, Extent, Size};

pub enum Media {
    /// Forgets writes and reads as zeros, for runs in which only the timing matters.
    Blank,
    /// The blocks that have been written.
    Memory(BTreeMap<Block, Vec<u8>>),
    Image(File),
}

impl Media {
    pub fn memory() -> Self {
        Self::Memory(BTreeMap::new())
    }

    /// Zeros, at no cost up to 16 MiB.
    pub fn zeros(len: Size) -> Bytes {
        static ZEROS: LazyLock<Vec<u8>> = LazyLock::new(|| vec![0; Size::mib(16).as_usize()]);
        match ZEROS.get(..len.as_usize()) {
            Some(zeros) => Bytes::from_static(zeros),
            None => vec![0; len.as_usize()].into(),
        }
    }

    /// Carries out `operation` at once.
    pub fn apply(&mut self, operation: &Operation) -> Outcome {
        match (operation, &mut *self) {
            (Operation::Read(extent), _) => return self.read(*extent),
            (Operation::Write(extent, pieces), _) => {
                let mut start = extent.start;
                for piece in pieces {
                    self.write(start, piece)?;
                    start += Size::of(piece);
                }
            }
            (Operation::Zero(extent), Self::Image(file)) => {
                let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                fallocate(file, mode, extent.start.0, extent.len.0)?;
            }
            (Operation::Zero(extent), Self::Memory(blocks)) => {
                let touched = extent.touched_blocks();
                for (&block, bytes) in blocks.range_mut(touched.start..touched.end) {
                    bytes[shared(block, *extent).0].fill(0);
                }
            }
            (Operation::Flush, Self::Image(file)) => fdatasync(file)?,
            (Operation::Zero(_) | Operation::Flush, _) => {}
        }
        Ok(Bytes::new())
    }

    fn read(&self, extent: Extent) -> Outcome {
        let buffer = || vec![0; extent.len.as_usize()];
        match self {
            Self::Blank => Ok(Self::zeros(extent.len)),
            Self::Memory(blocks) => {
                let (mut data, touched) = (buffer(), extent.touched_blocks());
                for (&block, bytes) in blocks.range(touched.start..touched.end) {
                    let (in_block, in_extent) = shared(block, extent);
                    data[in_extent].copy_from_slice(&bytes[in_block]);
                }
                Ok(data.into())
            }
            Self::Image(file) => {
                let mut data = buffer();
                file.read_exact_at(&mut data, extent.start.0).map_err(errno)?;
                Ok(data.into())
            }
        }
    }

    fn write(&mut self, start: DeviceOffset, data: &[u8]) -> Result<(), Errno> {
        match self {
            Self::Blank => {}
            Self::Memory(blocks) => {
                let extent = Extent::new(start, Size::of(data));
                for block in extent.touched_blocks().blocks() {
                    let bytes = blocks.entry(block).or_insert_with(|| vec![0; BLOCK.as_usize()]);
                    let (in_block, in_extent) = shared(block, extent);
                    bytes[in_block].copy_from_slice(&data[in_extent]);
                }
            }
            Self::Image(file) => file.write_all_at(data, start.0).map_err(errno)?,
        }
        Ok(())
    }
}

/// The bytes that `block` and `extent` share, as indexes into each.
fn shared(block: Block, extent: Extent) -> (std::ops::Range<usize>, std::ops::Range<usize>) {
    let whole = BlockRange::at(block, 1).extent();
    let part = Extent::between(whole.start.max(extent.start), whole.end().min(extent.end()));
    (whole.index_of(part), extent.index_of(part))
}

fn errno(error: std::io::Error) -> Errno {
    Errno::from_io_error(&error).unwrap_or(Errno::IO)
}
