//! What a stream is told, and what it gives back. Offsets and lengths are plain bytes, as they
//! are on the wire.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::sched::Source;

/// The least and the most bytes in a unit.
pub const UNIT_LIMITS: (u64, u64) = (512, 4 << 20);
pub const EXTENTS_PER_REGISTRATION: usize = 4096;
/// Of the registrations whose `Ended` has not been taken.
pub const EXTENTS_PER_STREAM: usize = 1 << 18;
pub const MARKS_PER_STREAM: usize = 1024;
/// As for a file.
const LONGEST: u64 = i64::MAX as u64;

/// Says that the bytes from `at` of a registration are those from `volume` of the volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    pub at: u64,
    pub volume: u64,
    pub length: u64,
}

impl Placement {
    pub fn own(self) -> Range<u64> {
        self.at..self.at + self.length
    }

    pub fn in_volume(self) -> Range<u64> {
        self.volume..self.volume + self.length
    }

    /// The part of it that lies in `own`, which may be empty.
    pub fn clipped(self, own: &Range<u64>) -> Self {
        let at = own.start.clamp(self.at, self.own().end);
        let end = own.end.clamp(at, self.own().end);
        Self { at, volume: self.volume + (at - self.at), length: end - at }
    }

    /// The part of it that lies in `volume`, which may be empty.
    pub fn clipped_to_volume(self, volume: &Range<u64>) -> Self {
        let own = |offset: u64| self.at + offset.saturating_sub(self.volume).min(self.length);
        self.clipped(&(own(volume.start)..own(volume.end)))
    }
}

/// Bytes to be read in units, which are counted from offset 0. What no extent covers of a unit
/// is zeros, and a unit that no extent touches is not delivered.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Registration {
    pub tag: u64,
    pub unit: u64,
    /// In order of `at`.
    pub extents: Vec<Placement>,
    /// Where the last unit is cut short, if that is after the last extent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub length: Option<u64>,
    /// The share of the units after which it ends.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sample: Option<f64>,
}

impl Registration {
    /// Its offsets are the volume's.
    pub fn range(tag: u64, range: Range<u64>, unit: u64) -> Self {
        let length = range.end.saturating_sub(range.start);
        let extents = vec![Placement { at: range.start, volume: range.start, length }];
        Self { tag, unit, extents, length: None, sample: None }
    }

    /// Returns its length, if it makes sense on a volume of `size` bytes.
    pub(super) fn validate(&self, size: u64) -> Result<u64, Refused> {
        if !(UNIT_LIMITS.0..=UNIT_LIMITS.1).contains(&self.unit) {
            return Err(Refused::Unit(self.unit));
        } else if !(1..=EXTENTS_PER_REGISTRATION).contains(&self.extents.len()) {
            return Err(Refused::ExtentCount(self.extents.len()));
        } else if self.sample.is_some_and(|share| !(0.0..=1.0).contains(&share)) {
            return Err(Refused::Sample);
        }
        let mut end = 0;
        for extent in &self.extents {
            if extent.volume.checked_add(extent.length).is_none_or(|end| end > size) {
                return Err(Refused::Outside { offset: extent.volume, size });
            } else if extent.length == 0 || extent.at < end || extent.at > LONGEST - extent.length {
                return Err(Refused::Disorder);
            }
            end = extent.own().end;
        }
        let length = self.length.unwrap_or(end);
        (end..=LONGEST).contains(&length).then_some(length).ok_or(Refused::Disorder)
    }
}

/// A `range` is in the registration's own offsets, and stands for every unit that it touches.
/// A tag that is not in use is ignored, since its registration may just have ended.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "order", rename_all = "lowercase")]
pub enum Order {
    Read(Registration),
    Abort {
        tag: u64,
        #[serde(default)]
        range: Option<Range<u64>>,
    },
    /// Has the units take turns with the foreground, whatever the slowdown.
    Promote {
        tag: u64,
        #[serde(default)]
        range: Option<Range<u64>>,
    },
    Pause,
    Resume,
    /// Lets the slowdown rise towards `max_slowdown`, if that is needed to be done in time.
    Deadline {
        #[serde(default)]
        seconds: Option<f64>,
    },
    /// Is echoed after every write that has been answered, and before every unit read later.
    Mark {
        mark: u64,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    Data(Bytes),
    Zeros(u64),
    Unreadable(u64),
}

impl Content {
    pub fn len(&self) -> u64 {
        match self {
            Self::Data(data) => data.len() as u64,
            Self::Zeros(length) | Self::Unreadable(length) => *length,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn part(&self, from: u64, length: u64) -> Self {
        match self {
            Self::Data(data) => Self::Data(data.slice(from as usize..(from + length) as usize)),
            Self::Zeros(_) => Self::Zeros(length),
            Self::Unreadable(_) => Self::Unreadable(length),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Delivery {
    /// A run of whole units. Those that needed no read have no source.
    Units {
        tag: u64,
        offset: u64,
        content: Content,
        source: Option<Source>,
    },
    /// Comes once for each registration, after its last unit. Its tag is then free.
    Ended {
        tag: u64,
    },
    /// Ranges of the volume that have changed, rounded out to blocks.
    Written(Vec<Range<u64>>),
    /// More has changed than could be listed.
    Overflowed,
    Mark(u64),
}

/// Why an order was not carried out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refused {
    #[error("a unit of {0} bytes is not possible; choose from 512 bytes to 4 MiB")]
    Unit(u64),
    #[error("a registration has {0} extents; give from 1 to {EXTENTS_PER_REGISTRATION}")]
    ExtentCount(usize),
    #[error("a sample is a share from 0 to 1")]
    Sample,
    #[error("a deadline is a number of seconds from now, not below 0")]
    Deadline,
    #[error("the range from byte {offset} goes past the volume's end, at byte {size}")]
    Outside { offset: u64, size: u64 },
    #[error("extents must be in order of `at`, not empty, apart, and within `length`")]
    Disorder,
    #[error("the tag {0} is in use; wait for its end, or choose another")]
    TagInUse(u64),
    #[error("over {EXTENTS_PER_STREAM} extents are registered; wait for some to end")]
    TooManyExtents,
    #[error("over {MARKS_PER_STREAM} marks are unanswered; read the stream")]
    TooManyMarks,
}
