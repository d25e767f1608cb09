//! What a foreground request would have taken had background work left the head and the
//! drive's look-ahead alone. It is learnt from requests that were left alone.

use std::collections::VecDeque;

use crate::device::Kind;
use crate::sched::average::Average;
use crate::units::{DeviceOffset, Extent, Size, Span};

/// How many interleaved streams of reads are followed.
const STREAMS: usize = 16;
/// A read this far past a stream's end still finds its look-ahead.
const STREAM_REACH: Size = Size::kib(256);
/// Within this distance a request gains from the head's exact place, not just a shorter seek.
const NEAR: Size = Size::mib(4);
const SIZE_CLASSES: usize = 5;
/// A stream has its look-ahead back after this many of its reads.
const RECOVERY: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Pattern {
    Sequential,
    Near,
    Far,
}

#[derive(Clone, Copy, Debug)]
struct Stream {
    last: Extent,
    /// How many more of its reads feel the latest background work.
    disturbed: u8,
}

/// Mean service times in seconds, of requests that found the disk idle and that queued.
#[derive(Clone, Copy, Debug, Default)]
struct Class {
    clean: [Average<128>; 2],
    /// What being disturbed added.
    harm: Average<32>,
}

/// A least-squares line through service time against the square root of the distance.
#[derive(Clone, Copy, Debug, Default)]
struct SeekLine {
    root: Average<512>,
    root_squared: Average<512>,
    time: Average<512>,
    product: Average<512>,
}

impl SeekLine {
    fn add(&mut self, root: f64, time: f64) {
        self.root.add(root);
        self.root_squared.add(root * root);
        self.time.add(time);
        self.product.add(root * time);
    }

    /// Seconds for a full stroke. With little to go on it leans to a typical disk's ratio of a
    /// full stroke to a random access, which is about one.
    fn slope(&self) -> f64 {
        let (root, time) = (self.root.mean(), self.time.mean());
        let lean = 0.25 / f64::from(self.root.samples() + 1);
        let covariance = self.product.mean() - root * time + lean * time;
        (covariance / (self.root_squared.mean() - root * root + lean)).clamp(0.0, 4.0 * time)
    }
}

/// One command's service.
#[derive(Clone, Copy, Debug)]
pub struct Service {
    pub kind: Kind,
    pub extent: Extent,
    pub time: Span,
    pub queued: bool,
    /// Background work was squeezed in among queued requests, or ran alongside.
    pub crowded: bool,
}

#[derive(Debug)]
pub struct Baseline {
    disk: Size,
    streams: VecDeque<Stream>,
    foreground_end: DeviceOffset,
    /// Where background work has left the head since then.
    displaced_to: Option<DeviceOffset>,
    classes: [[[Class; SIZE_CLASSES]; 3]; 2],
    lines: [SeekLine; 2],
}

impl Baseline {
    pub fn new(disk: Size) -> Self {
        Self {
            disk,
            streams: VecDeque::new(),
            foreground_end: DeviceOffset(0),
            displaced_to: None,
            classes: Default::default(),
            lines: Default::default(),
        }
    }

    pub fn displace(&mut self, to: DeviceOffset) {
        if self.displaced_to.replace(to).is_none() {
            self.streams.iter_mut().for_each(|stream| stream.disturbed = RECOVERY);
        }
    }

    /// Returns what background work added to `service`, which by luck may be negative, and what
    /// it typically adds to a request of this class when it runs just before.
    pub fn judge(&mut self, service: Service) -> (Span, Span) {
        let Service { kind, extent, queued, .. } = service;
        if !matches!(kind, Kind::Read | Kind::Write) {
            return (Span::ZERO, Span::ZERO);
        }
        let (writes, time) = (usize::from(kind == Kind::Write), service.time.as_secs_f64());
        let previous = std::mem::replace(&mut self.foreground_end, extent.end());
        let displaced_to = self.displaced_to.take();
        let stream = if kind == Kind::Read { self.follow(extent) } else { None };
        let pattern = match extent.start.distance(previous) {
            _ if stream.is_some() => Pattern::Sequential,
            Size::ZERO => Pattern::Sequential,
            distance if distance < NEAR => Pattern::Near,
            _ => Pattern::Far,
        };
        let disturbed = displaced_to.is_some() || service.crowded || stream == Some(true);
        let size = ((extent.len.blocks().max(1).ilog2() / 2) as usize).min(SIZE_CLASSES - 1);
        let class = &mut self.classes[writes][pattern as usize][size];
        let root = |from: DeviceOffset| (extent.start.distance(from) / self.disk).sqrt();
        let line = &mut self.lines[writes];
        let mut harm = 0.0;
        if pattern == Pattern::Far && !service.crowded {
            // Rotation makes one far request's time mostly luck, so the seek is judged instead.
            let from = displaced_to.unwrap_or(previous);
            harm = line.slope() * (root(from) - root(previous));
            if !queued {
                line.add(root(from), time);
            }
            class.clean[usize::from(queued)].add(time - harm);
        } else if disturbed {
            let [same, other] =
                [queued, !queued].map(|queued| class.clean[usize::from(queued)].known());
            harm = time - same.or(other).unwrap_or(0.0);
        } else {
            class.clean[usize::from(queued)].add(time);
        }
        if displaced_to.is_some() && !service.crowded {
            class.harm.add(harm);
        }
        (Span::from_secs_f64(harm), Span::from_secs_f64(class.harm.mean().max(0.0)))
    }

    /// Notes a read. If it continues a stream, returns whether that stream is disturbed.
    fn follow(&mut self, extent: Extent) -> Option<bool> {
        let continues = |stream: &Stream| {
            (stream.last.start..=stream.last.end() + STREAM_REACH).contains(&extent.start)
        };
        let stream =
            self.streams.iter().position(continues).and_then(|index| self.streams.remove(index));
        let disturbed = stream.map_or(0, |stream| stream.disturbed);
        self.streams.push_front(Stream { last: extent, disturbed: disturbed.saturating_sub(1) });
        self.streams.truncate(STREAMS);
        stream.map(|_| disturbed > 0)
    }
}
