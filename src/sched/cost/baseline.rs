//! What a foreground request would have taken had background work left the head and the
//! drive's look-ahead alone. It is learnt from requests that were left alone.

use std::collections::VecDeque;

use crate::drive::Kind;
use crate::sched::average::{Average, Line};
use crate::units::{DeviceOffset, Extent, Size, Span};

/// How many interleaved streams of reads are followed.
const STREAMS: usize = 16;
/// A read this far past a stream's end still finds its look-ahead.
const STREAM_REACH: Size = Size::kib(256);
/// Within this distance a request gains from the head's exact place, not just a shorter seek.
const NEAR: Size = Size::mib(4);
/// A change in the root of the seek distance, as a share of the disk, that is worth milliseconds.
const LONG_DETOUR: f64 = 0.2;
/// The most that an e-fold longer queue is believed to take off a service, as a share of it. From a
/// depth of 1 to 32, Western Digital's figures for a 22 TB drive give 0.2.
const CHOICE_GAIN: f64 = 0.3;
/// Reads that have run on for this long are a stream, which is likely to go on: several times any
/// file system's read-ahead.
const LONG_RUN: Size = Size::mib(8);
const SIZE_CLASSES: usize = 5;
/// A stream has its look-ahead back after this many of its reads.
const RECOVERY: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Pattern {
    Sequential,
    /// It takes up a stream that other requests came into, after the drive had time to read ahead for it.
    Prefetched,
    /// The same, with no such time.
    Resumed,
    Near,
    Far,
}

#[derive(Clone, Copy, Debug)]
struct SequentialRun {
    start: DeviceOffset,
    last: Extent,
    /// How many more of its reads feel the latest background work.
    disturbed: u8,
    /// Whether the foreground paused after its last read.
    rested: bool,
}

/// The mean service time in seconds, and the mean root of the distance that it was for.
#[derive(Clone, Copy, Debug, Default)]
struct Clean {
    root: Average<256>,
    time: Average<256>,
}

impl Clean {
    fn add(&mut self, root: f64, time: f64) {
        self.root.add(root);
        self.time.add(time);
    }

    fn time_at(&self, root: f64, slope: f64) -> Option<f64> {
        Some((self.time.known()? + slope * (root - self.root.mean())).max(0.0))
    }
}

/// Undisturbed requests that found the disk idle, and that queued.
#[derive(Clone, Copy, Debug, Default)]
struct Class {
    clean: [Clean; 2],
    /// How much longer than those the disturbed ones took.
    excess: [Average<256>; 2],
    /// What being disturbed added.
    harm: Average<32>,
}

/// What background work did to one command.
#[derive(Clone, Copy, Debug, Default)]
pub struct Judgement {
    /// What it added to the service. By luck, or by giving the order more choice, it may be negative.
    pub harm: Span,
    /// What it typically adds to a request of this class when it runs just before.
    pub exposure: Span,
}

/// One command's service.
#[derive(Clone, Copy, Debug)]
pub struct Service {
    pub kind: Kind,
    pub extent: Extent,
    pub time: Span,
    pub queued: bool,
    /// How many requests it was chosen from, and how many there would have been with no lag.
    pub choices: [usize; 2],
    /// Background work was squeezed in among queued requests, or ran alongside.
    pub reordered: bool,
}

#[derive(Debug)]
pub struct Baseline {
    disk: Size,
    streams: VecDeque<SequentialRun>,
    foreground_end: DeviceOffset,
    /// Where background work has left the head since then.
    displaced_to: Option<DeviceOffset>,
    classes: [[[Class; SIZE_CLASSES]; 5]; 2],
    /// Of far reads and writes, against the root of the distance as a share of the disk.
    lines: [Line; 2],
    /// Of far requests, against the logarithm of how many there were to choose from.
    by_choice: Line,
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
            by_choice: Line::default(),
        }
    }

    /// Where a long sequential read has got to, if the latest request was part of one.
    pub fn stream(&self) -> Option<DeviceOffset> {
        let run = self.streams.front().filter(|run| run.last.end() - run.start >= LONG_RUN)?;
        Some(run.last.end()).filter(|end| *end == self.foreground_end)
    }

    /// Notes that the head has moved for the foreground's own sake.
    pub fn follow(&mut self, to: DeviceOffset) {
        (self.foreground_end, self.displaced_to) = (to, None);
    }

    pub fn displace(&mut self, to: DeviceOffset) {
        self.displaced_to = Some(to);
        self.disturb_streams();
    }

    /// Notes a background read, which takes a place in the drive's cache.
    pub fn disturb_streams(&mut self) {
        self.streams.iter_mut().for_each(|stream| stream.disturbed = RECOVERY);
    }

    pub fn judge(&mut self, service: Service) -> Judgement {
        let Service { kind, extent, queued, .. } = service;
        if !matches!(kind, Kind::Read | Kind::Write) {
            return Judgement::default();
        }
        let (writes, time) = (usize::from(kind == Kind::Write), service.time.as_secs_f64());
        let previous = std::mem::replace(&mut self.foreground_end, extent.end());
        let displaced_to = self.displaced_to.take();
        if let Some(latest) =
            self.streams.front_mut().filter(|stream| stream.last.end() == previous)
        {
            latest.rested = !queued;
        }
        let stream = if kind == Kind::Read { self.track_run(extent) } else { None };
        let pattern = match extent.start.distance(previous) {
            Size::ZERO => Pattern::Sequential,
            distance if distance < NEAR => Pattern::Near,
            _ => Pattern::Far,
        };
        let pattern = stream.map_or(pattern, |(pattern, _)| pattern);
        let disturbed = displaced_to.is_some()
            || service.reordered
            || stream.is_some_and(|(_, disturbed)| disturbed);
        let size = ((extent.len.blocks().max(1).ilog2() / 2) as usize).min(SIZE_CLASSES - 1);
        let class = &mut self.classes[writes][pattern as usize][size];
        let root = |from: DeviceOffset| (extent.start.distance(from) / self.disk).sqrt();
        let (line, from) = (&mut self.lines[writes], displaced_to.unwrap_or(previous));
        let (far, detour) = (pattern == Pattern::Far, root(from) - root(previous));
        // On a typical disk a full stroke takes about as long as a random access.
        let access = if far { line.mean().max(0.0) } else { 0.0 };
        let slope = line.slope(access).clamp(0.0, 4.0 * access);
        // Rotation makes one far request's time mostly luck, which would drown a small detour.
        let by_seek = far && !service.reordered && detour.abs() < LONG_DETOUR;
        let harm = if disturbed && !by_seek {
            let [same, other] = [queued, !queued].map(|queued| class.clean[usize::from(queued)]);
            let clean =
                [same, other].into_iter().find_map(|clean| clean.time_at(root(previous), slope));
            let excess =
                clean.map_or(if far { slope * detour } else { time }, |clean| time - clean);
            // Being disturbed does not help on average. If it seems to, the disturbed requests of
            // this class are of an easier sort than the others, and that must not earn credit.
            let mean = &mut class.excess[usize::from(queued)];
            mean.add(excess);
            excess - mean.mean().min(0.0)
        } else {
            class.clean[usize::from(queued)].add(root(from), time);
            slope * detour
        };
        if far && !queued && !service.reordered {
            line.add(root(from), time);
        }
        if displaced_to.is_some() && !service.reordered {
            class.harm.add(harm);
        }
        let [choice, unhindered] = service.choices.map(|count| (count.max(1) as f64).ln());
        let mut eased = 0.0;
        if far && !service.reordered {
            self.by_choice.add(choice, time - harm);
            let most = CHOICE_GAIN * self.by_choice.mean().max(0.0);
            eased = self.by_choice.slope(0.0).clamp(-most, 0.0) * (choice - unhindered);
        }
        Judgement {
            harm: Span::from_secs_f64(harm + eased),
            exposure: Span::from_secs_f64(class.harm.mean().max(0.0)),
        }
    }

    /// Notes a read. If it continues a stream, returns how, and whether that stream is disturbed.
    fn track_run(&mut self, extent: Extent) -> Option<(Pattern, bool)> {
        let continues = |stream: &SequentialRun| {
            (stream.last.start..=stream.last.end() + STREAM_REACH).contains(&extent.start)
        };
        let index = self.streams.iter().position(continues);
        let stream = index.and_then(|index| self.streams.remove(index));
        let disturbed = stream.map_or(0, |stream| stream.disturbed);
        self.streams.push_front(SequentialRun {
            start: stream.map_or(extent.start, |stream| stream.start),
            last: extent,
            disturbed: disturbed.saturating_sub(1),
            rested: false,
        });
        self.streams.truncate(STREAMS);
        let pattern = match (index?, stream?.rested) {
            (0, _) => Pattern::Sequential,
            (_, true) => Pattern::Prefetched,
            (_, false) => Pattern::Resumed,
        };
        Some((pattern, disturbed > 0))
    }
}
