//! Block streams. Both ends write lines of JSON, and a daemon's `data` is followed by its bytes.

use std::io::{self, BufRead, Write};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::host::lines;
use crate::sched::Source;
pub use crate::task::stream::{
    Content, Delivery, EXTENTS_PER_REGISTRATION, EXTENTS_PER_STREAM, Order, Placement, Refused,
    Registration, UNIT_LIMITS, gaps, sample_size,
};

/// The longest line either way, with its newline.
pub const LINE_LIMIT: u64 = 1 << 20;
const RANGES_PER_LINE: usize = 4096;

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "lowercase")]
pub enum StreamRequest {
    Stream {
        #[serde(default)]
        watch_writes: bool,
    },
    /// Asks for an I/O lease, which lasts until the client hangs up.
    #[serde(rename = "errand")]
    Lease,
}

/// The answer that opens a stream.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Opened {
    pub size_bytes: u64,
    /// Names what has been added to streams since version 1.
    #[serde(default)]
    pub features: Vec<String>,
}

/// The opportunity in which a unit was read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Via {
    /// While the disk would have waited for its platter.
    Gap,
    Idle,
    /// The foreground read it anyway.
    Shared,
    /// Ahead of waiting foreground requests.
    Forced,
    /// It is a hole, or was in memory, or took an ordinary read.
    #[serde(other)]
    Other,
}

const SOURCES: [(Via, Source); 4] = [
    (Via::Gap, Source::Gap),
    (Via::Idle, Source::Idle),
    (Via::Shared, Source::Shared),
    (Via::Forced, Source::Forced),
];

impl Via {
    pub(crate) fn of(source: Option<Source>) -> Self {
        SOURCES.iter().find(|(_, own)| Some(*own) == source).map_or(Self::Other, |(via, _)| *via)
    }

    fn source(self) -> Option<Source> {
        SOURCES.iter().find(|(via, _)| *via == self).map(|(_, source)| *source)
    }
}

#[derive(Debug, Serialize, Deserialize)]
struct Run {
    tag: u64,
    offset: u64,
    length: u64,
    via: Via,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "lowercase")]
enum Frame {
    Data(Run),
    Zeros(Run),
    Unreadable(Run),
    Ended {
        tag: u64,
    },
    Written {
        ranges: Vec<Range<u64>>,
    },
    Overflowed,
    Mark {
        mark: u64,
    },
    Error {
        message: String,
    },
    #[serde(other)]
    Unknown,
}

pub fn write_delivery(writer: &mut impl Write, delivery: &Delivery) -> io::Result<()> {
    match *delivery {
        Delivery::Units { tag, offset, ref content, source } => {
            let run = Run { tag, offset, length: content.len(), via: Via::of(source) };
            match content {
                Content::Data(data) => {
                    lines::write(&mut *writer, &Frame::Data(run))?;
                    writer.write_all(data)
                }
                Content::Zeros(_) => lines::write(&mut *writer, &Frame::Zeros(run)),
                Content::Unreadable(_) => lines::write(&mut *writer, &Frame::Unreadable(run)),
            }
        }
        Delivery::Ended { tag } => lines::write(&mut *writer, &Frame::Ended { tag }),
        Delivery::Written(ref ranges) => (ranges.chunks(RANGES_PER_LINE)).try_for_each(|ranges| {
            lines::write(&mut *writer, &Frame::Written { ranges: ranges.into() })
        }),
        Delivery::Overflowed => lines::write(&mut *writer, &Frame::Overflowed),
        Delivery::Mark(mark) => lines::write(&mut *writer, &Frame::Mark { mark }),
    }
}

pub fn write_error(writer: &mut impl Write, message: String) -> io::Result<()> {
    lines::write(writer, &Frame::Error { message })
}

/// The next delivery, or the error with which the writer ended the stream.
pub fn read_delivery(reader: &mut impl BufRead) -> io::Result<Result<Delivery, String>> {
    loop {
        let line = lines::read_text(reader, LINE_LIMIT)?;
        if !line.ends_with(b"\n") {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let units = |run: &Run, content| Delivery::Units {
            tag: run.tag,
            offset: run.offset,
            content,
            source: run.via.source(),
        };
        return Ok(Ok(match serde_json::from_slice(&line)? {
            Frame::Data(run) if run.length > UNIT_LIMITS.1 => {
                return Err(io::Error::other(format!("{} bytes of data are too many", run.length)));
            }
            Frame::Data(run) => {
                let mut data = vec![0; run.length as usize];
                reader.read_exact(&mut data)?;
                units(&run, Content::Data(data.into()))
            }
            Frame::Zeros(run) => units(&run, Content::Zeros(run.length)),
            Frame::Unreadable(run) => units(&run, Content::Unreadable(run.length)),
            Frame::Ended { tag } => Delivery::Ended { tag },
            Frame::Written { ranges } => Delivery::Written(ranges),
            Frame::Overflowed => Delivery::Overflowed,
            Frame::Mark { mark } => Delivery::Mark(mark),
            Frame::Error { message } => return Ok(Err(message)),
            Frame::Unknown => continue,
        }));
    }
}
