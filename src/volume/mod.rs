//! Volumes: how the bytes that the file system sees map onto the device.

mod plain;

use bytes::Bytes;

pub use self::plain::Plain;
use crate::units::{Size, VolumeOffset};

/// Pairs a reply with its request. The caller chooses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub u64);

/// A foreground request, at any byte alignment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    Read {
        offset: VolumeOffset,
        len: Size,
    },
    Write {
        offset: VolumeOffset,
        data: Bytes,
    },
    /// Makes the range read as zeros and frees its space, or fails with `OPNOTSUPP`.
    Zero {
        offset: VolumeOffset,
        len: Size,
    },
    /// Makes every write that has been answered durable.
    Flush,
}
