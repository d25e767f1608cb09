//! How a stream is asked for units, and what it hands out.

use bytes::Bytes;

pub use crate::protocol::stream::Via;

/// Names a range or a file within its stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ReadId(pub(super) u64);

/// How a range or a file is cut up, and how much of it will do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Units {
    pub(super) bytes: u64,
    pub(super) share: f64,
}

impl Units {
    /// Any number of bytes from 512 to 4 MiB. Small units come soonest, since they fit in a gap.
    pub fn of(bytes: u64) -> Self {
        Self { bytes, share: 1.0 }
    }

    /// Stops after `share`, from 0 to 1, of the units: whichever are cheapest to read.
    #[must_use]
    pub fn sample(self, share: f64) -> Self {
        Self { share, ..self }
    }
}

/// One unit of a range or a file. The last may be short.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Unit {
    pub id: ReadId,
    /// In the file, or for a range in the volume.
    pub offset: u64,
    pub length: u64,
    pub via: Via,
    pub(super) data: Option<Bytes>,
}

impl Unit {
    /// None if some of the unit could not be read.
    pub fn bytes(&self) -> Option<&[u8]> {
        self.data.as_deref()
    }
}
